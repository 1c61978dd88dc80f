"""Indices from single runs: fitting and integrating surrogates, for the bracket to bound."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._formulas.bracket import bracketed_estimates
from .._formulas.estimates import Estimates, exponent_of
from .._formulas.evidence import Evidence, noise_in
from .._formulas.parts import MEAN, WHOLE, Parts
from .._formulas.sample_checks import diagnose
from .._formulas.tails import widest_jump
from .._formulas.whole_sample import Analysis
from .._models.law import Law
from .._surrogates.expansion import sets_that_share_terms
from .._surrogates.learners import Learner
from .._threads import one_blas_thread
from .._types import Array
from .held_out import TRUSTED_MISFIT, HeldOut, Sample
from .integration import Integrator
from .overshoot import Overshoot
from .sampling import SCRAMBLES

MIN_ROWS = 8
MOST_SHARING, MOST_TERMS = 512, 2**24  # outputs that share their surrogates; numbers held for them
SAMPLING_SHARE = 0.3  # of the error that the runs leave, which sampling a surrogate may add
CHEAP_ROWS_A_RUN, MOST_CHEAP_ROWS = 4, 8192  # to compare the folds' surrogates with the final one


@dataclass
class SingleRuns(Analysis):
    law: Law
    parts: Parts
    learner: Learner
    sample_of: Callable[[int], Sample]  # the first so many rows
    stochastic: bool
    seed: int

    min_rows, fills_gaps = MIN_ROWS, True

    def __post_init__(self) -> None:
        self.width = self.parts.count

    def estimates(self, y: Array, rows: Array) -> Estimates:
        sample = self.sample_of(int(rows[-1]) + 1).only(rows)
        exponents = exponent_of(np.fmax.reduce(np.abs(y), axis=1, initial=0.0))
        scaled = np.ldexp(y, -exponents[:, None])
        units = np.unique(sample.units, return_inverse=True)[1]
        counts = np.array([len(np.unique(units[~np.isnan(each)])) for each in y])
        diagnosis = diagnose(scaled, counts < MIN_ROWS // 2, self.law.tail_index)
        integrator = Integrator(self.law, self.learner.marginals, self.parts, self.seed)
        with contextlib.nullcontext() if self.learner.runs_user_code else one_blas_thread():
            found = (
                (outputs, self._evidence(integrator, replace(sample, units=units), scaled[outputs]))
                for outputs in self._sets(scaled, ~diagnosis.too_few_rows)
            )
            return bracketed_estimates(found, self.parts, exponents, self.stochastic, diagnosis)

    def _sets(self, y: Array, usable: Array) -> Iterator[Array]:
        """Outputs that are learnt together. They must have enough runs in common."""
        size = int(np.clip(MOST_TERMS // (self.parts.count * y.shape[1]), 1, MOST_SHARING))
        at = np.flatnonzero(usable)
        for outputs in sets_that_share_terms(y[None, at]) if len(at) else ():
            for some in np.array_split(at[outputs], -(-len(outputs) // size)):
                failed = np.isnan(y[some])
                if np.sum(~failed.any(axis=0)) >= np.sum(~failed, axis=1).min() / 2:
                    yield some
                else:
                    yield from some[:, None]

    def _evidence(self, integrator: Integrator, sample: Sample, y: Array) -> Evidence:
        """What the bracket needs to know of the ``(outputs, runs)`` values y.

        Surrogates are cross-fitted, and the final one is integrated. Each run then gives terms that
        correct those variances by its residual. With them go the errors that no run shows: of
        sampling, of quadrature, and from beyond the runs.
        """
        overshoot = Overshoot(
            self.law, self.seed, integrator.sampling.redrawer.draws, y[None], integrator
        )
        held = HeldOut.fit(self.learner, sample, y, overshoot)
        varies = np.nanmax(y, axis=1) > np.nanmin(y, axis=1)
        spread, centre = np.where(varies, np.nanvar(y, axis=1), 0.0), np.nanmean(y, axis=1)
        residuals = held.residuals - np.nanmean(held.residuals, axis=1, keepdims=True)
        residuals *= varies[:, None]  # 0 for a constant output, but a failed run stays NaN
        misfit = np.nanvar(residuals, axis=1) / np.maximum(spread, 1e-300)
        wanted = spread * (SAMPLING_SHARE * np.sqrt(misfit / y.shape[1]) + 1e-9)
        wanted[~varies] += 1.0  # a constant output asks for no precision
        own, _ = integrator.variances(held.surrogate, centre, wanted, _most_cheap_runs(y.shape[1]))
        terms, by_scramble = _terms(integrator, held, own, sample.x, residuals, centre)
        for each in (own.swapaxes(0, 1), by_scramble.swapaxes(0, 1), np.moveaxis(terms, -1, 1)):
            each[WHOLE:] *= varies  # rounding would give a constant output some variance
        size = np.abs(own.mean(axis=0))
        size[MEAN] = np.sqrt(size[WHOLE])
        ran = sample.only(~np.isnan(y).max(axis=0))
        n_draws = len(np.unique(ran.units))
        quadrature, beyond = size * integrator.error_bounds(held.surrogate, ran.x, n_draws, misfit)
        if (in_doubt := misfit > TRUSTED_MISFIT).any():
            absurd = np.where(in_doubt, overshoot.of_folds(held.surrogate, held.by_fold), 0.0)
            beyond[WHOLE:] = np.maximum(beyond[WHOLE:], np.minimum(absurd, size[WHOLE:]))
        may_jump = held.surrogate.may_jump and not all(m.discrete for m in self.learner.marginals)
        return Evidence.of(
            terms,
            residuals,
            noise_in(sample.x, y) if self.stochastic else np.zeros_like(y),
            sample.units,
            held.fold_of_run,
            own=own.mean(axis=0),
            sampling=by_scramble - by_scramble.mean(axis=0),
            quadrature=quadrature,
            beyond=beyond,
            jump=widest_jump(y) ** 2 if may_jump else np.zeros(len(y)),
            spread=spread,
            main_member=max(held.weights, key=held.weights.__getitem__),
        )


def _most_cheap_runs(n_runs: int) -> int:
    return 2**20 if n_runs < 1000 else 2**21


def _terms(
    integrator: Integrator, held: HeldOut, own: Array, x: Array, residuals: Array, centre: Array
) -> tuple[Array, Array]:
    """Each run's Var P s + 2 (P s) e, for its fold's s; and the mean of Var P s by scramble.

    A fold's surrogate that must be sampled differs little from the final one, whose variances are
    ``own``. So only the difference is sampled.
    """
    n_outputs, n_runs = residuals.shape
    cheap_rows = min(CHEAP_ROWS_A_RUN * n_runs, MOST_CHEAP_ROWS)
    points = 2 ** int(np.ceil(np.log2(max(cheap_rows / SCRAMBLES / len(held.by_fold), 8))))
    terms, by_scramble = np.empty((integrator.parts.count, n_outputs, n_runs)), np.zeros_like(own)
    for fold, surrogate in enumerate(held.by_fold):
        at = held.fold_of_run == fold
        if (quadrature := integrator.quadrature(surrogate)) is not None:
            variances, parts = quadrature.variances()[None], quadrature.at(x[at])
        else:
            variances = own + integrator.beside(surrogate, held.surrogate, centre, points, fold)
            parts = integrator.sampled_at(surrogate, x[at], n_outputs, n_runs, fold)
        parts *= 2 * residuals[:, at]
        parts[MEAN] = held.residuals[:, at]
        terms[..., at] = parts + variances.mean(axis=0)[..., None]
        by_scramble += variances * at.mean()
    return terms, by_scramble
