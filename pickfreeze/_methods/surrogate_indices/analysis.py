"""Indices from single runs: fitting and integrating surrogates, for the `bracket` to bound."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._data.sample import Sample
from ..._inference.analysis import SampleAnalysis, diagnose
from ..._inference.anova import MEAN, VARIANCE, sizes_of
from ..._inference.estimates import Estimates, FoldSurrogates, exponents_of_outputs
from ..._inference.held_out_means import sums_by
from ..._inference.tails import widest_jump
from ..._integration.integrator import Integrator
from ..._surrogates.catalogue import LEARNERS, Catalogue
from ..._surrogates.cross_fit import cross_fit
from ..._surrogates.forms import SumOfProducts, Surrogate
from ..._surrogates.outputs import MOST_SHARING, output_sets
from ..._surrogates.training import SingleRuns
from ..._utils.threads import one_blas_thread_unless
from ..._utils.types import Array
from .bracket import Evidence, bracketed_estimates, noise_in
from .unexplained import residual_effects

MIN_ROWS = 8
MOST_TERMS = 2**24  # numbers held for the outputs that share their surrogates
MOST_SUMS, FEWEST_GROUPS = 2**22, 512  # for one output, over the components and the groups
REPLICATES = 64  # of a bootstrap
SAMPLING_SHARE = 0.3  # of the error that the runs leave, which sampling a surrogate may add
CHEAP_ROWS_A_RUN, MOST_CHEAP_ROWS = 2, 8192  # to compare the folds' surrogates with the final one


class HeldOutFit(Protocol):
    """What the bracket takes of a `CrossFit`."""

    @property
    def by_fold(self) -> Sequence[Surrogate]: ...
    @property
    def final(self) -> tuple[Surrogate, str]: ...
    @property
    def fold_of_run(self) -> Array: ...
    @property
    def residuals(self) -> Array: ...


class BracketedIndices(SampleAnalysis):
    min_rows, fills_gaps = MIN_ROWS, True

    def __init__(
        self,
        sample_of: Callable[[int], Sample],
        integrator: Integrator,
        catalogue: Catalogue,
        stochastic: bool,
        has_estimated_law: bool = False,
        most_cheap_runs: int | None = None,
    ) -> None:
        """The law may be that of the sample's own columns, whose error then counts too."""
        super().__init__(sample_of)
        self.integrator, self.catalogue, self.stochastic = integrator, catalogue, stochastic
        self.width, self.has_estimated_law = integrator.anova.count, has_estimated_law
        self.most_cheap_runs = most_cheap_runs

    def estimates(self, sample: Sample) -> Estimates:
        integrator = self.integrator
        exponents = exponents_of_outputs(sample.y)
        y = np.ldexp(sample.y, -exponents[:, None])
        counts = np.array([len(np.unique(sample.groups[~np.isnan(each)])) for each in y])
        diagnosis = diagnose(y, counts < MIN_ROWS // 2, integrator.law.tail_index)
        kept: list[FoldSurrogates] = []
        scales = np.ldexp(1.0, exponents)

        def evidence_by_set() -> Iterator[tuple[Array, Evidence]]:
            for outputs in self._sets(y, ~diagnosis.too_few_rows):
                own = sample.with_outputs(y[outputs])
                criterion = integrator.criterion(own.y, own.n_groups, self._cheap_runs(len(own)))
                fit = cross_fit(self.catalogue, SingleRuns.of(own), criterion=criterion)
                kept.append(fit.kept(outputs, own.rows).rescaled(0 * scales, scales))
                yield outputs, self.evidence(fit, own)

        with one_blas_thread_unless(self.catalogue.runs_user_code):
            found = bracketed_estimates(
                evidence_by_set(), integrator.anova, exponents, self.stochastic, diagnosis
            )
        return replace(found, fold_surrogates=tuple(kept))

    def _sets(self, y: Array, usable: Array) -> Iterator[Array]:
        """Outputs that are learnt together, as many at a time as memory allows."""
        size = int(np.clip(MOST_TERMS // (self.width * y.shape[1]), 1, MOST_SHARING))
        at = np.flatnonzero(usable)
        for outputs in output_sets(y[at]):
            yield from np.array_split(at[outputs], -(-len(outputs) // size))

    def evidence(self, fit: HeldOutFit, sample: Sample) -> Evidence:
        """What the bracket needs to know of the sample's outputs.

        The final surrogate is integrated. Each run then gives terms that correct those variances by
        its residual. With them go the errors that no run shows: of sampling, of quadrature, and of
        extrapolation.
        """
        y, integrator, (surrogate, main_learner) = sample.y, self.integrator, fit.final
        varies = np.nanmax(y, axis=1) > np.nanmin(y, axis=1)
        output_variance, centre = np.where(varies, np.nanvar(y, axis=1), 0.0), np.nanmean(y, axis=1)
        residuals = fit.residuals - np.nanmean(fit.residuals, axis=1, keepdims=True)
        residuals *= varies[:, None]  # 0 for a constant output, but a failed run stays NaN
        unexplained = np.nanvar(residuals, axis=1) / np.maximum(output_variance, 1e-300)

        usual_error = np.sqrt(unexplained / len(sample)) + unexplained / 4  # of an index
        wanted = output_variance * (SAMPLING_SHARE * usual_error + 1e-9)
        wanted[~varies] += 1.0  # a constant output asks for no precision
        own, _ = integrator.variances(surrogate, centre, wanted, self._cheap_runs(len(sample)))
        groups = self._groups(sample.ways, fit.fold_of_run)
        terms, by_scramble = self._terms(fit, own, sample.x, residuals, centre, groups)
        for each in (own.swapaxes(0, 1), by_scramble.swapaxes(0, 1), np.moveaxis(terms, -1, 1)):
            each[VARIANCE:] *= varies  # rounding would give a constant output some variance

        ran = sample.only(~np.isnan(y).max(axis=0))
        errors = integrator.errors(surrogate, ran.x, ran.n_groups, unexplained)
        quadrature, extrapolation = sizes_of(own.mean(axis=0)) * errors
        is_discrete = all(m.discrete for m in sample.marginals) and not self.has_estimated_law
        may_jump = not (is_discrete or isinstance(surrogate, SumOfProducts))
        effects = residual_effects(sample, residuals, integrator.anova.members)
        return Evidence.of(
            terms,
            residuals,
            noise_in(sample.x, y) if self.stochastic else np.zeros_like(y),
            groups,
            fit.fold_of_run,
            own=own.mean(axis=0),
            sampling=by_scramble - by_scramble.mean(axis=0),
            bootstrap=self._bootstrap(surrogate, sample) if self.has_estimated_law else 0 * own[:1],
            quadrature=quadrature,
            extrapolation=extrapolation,
            jump=widest_jump(y) ** 2 if may_jump else np.zeros(len(y)),
            output_variance=output_variance,
            effects=np.array(effects),
            main_member=main_learner,
        )

    def _groups(self, groups: Array, folds: Array) -> Array:
        """``(ways, runs)``. With very many components, a fold's neighbours are joined."""
        if len(groups) > 1:
            return groups
        count = min(max(MOST_SUMS // self.width, FEWEST_GROUPS), groups.max() + 1)
        joined = groups[0] * count // (groups.max() + 1) + folds
        return np.unique(joined, return_inverse=True)[1][None]

    def _bootstrap(self, surrogate: Surrogate, sample: Sample) -> Array:
        """The surrogate's variances if the groups get random weights: the Bayesian bootstrap."""
        quickest = replace(self.catalogue, learners=LEARNERS[:1], runs_user_code=False)
        anchor = surrogate.anchor or cross_fit(quickest, SingleRuns.of(sample)).final[0].anchor
        assert anchor is not None
        rng = np.random.default_rng(self.integrator.seed)
        draws = rng.exponential(size=(REPLICATES, sample.ways.max() + 1))
        return np.array(
            [
                self.integrator.reweighted(anchor, sample.x, each[sample.ways].prod(axis=0))
                for each in draws
            ]
        )

    def _terms(
        self, fit: HeldOutFit, own: Array, x: Array, residuals: Array, centre: Array, groups: Array
    ) -> tuple[Array, Array]:
        """Each group's sum of Var P s + 2 (P s) e, for its fold's s; and Var P s by scramble.

        ``own`` are the variances of the final surrogate.
        """
        integrator, (n_outputs, n_runs) = self.integrator, residuals.shape
        rows = min(CHEAP_ROWS_A_RUN * n_runs, MOST_CHEAP_ROWS) / len(fit.by_fold)
        terms, by_scramble = np.zeros((self.width, n_outputs, groups.max() + 1)), np.zeros_like(own)
        for fold, surrogate in enumerate(fit.by_fold):
            at = fit.fold_of_run == fold
            variances = integrator.variances_beside(
                surrogate, fit.final[0], own, centre, rows, fold
            )
            by_run = integrator.components_at(surrogate, x[at], n_outputs, n_runs, fold)
            by_run *= 2 * residuals[:, at]
            by_run[MEAN] = fit.residuals[:, at]
            by_run += variances.mean(axis=0)[..., None]
            own_groups, labels = np.unique(groups[:, at], return_inverse=True)
            sums = sums_by(labels.reshape(len(groups), -1), np.nan_to_num(by_run, copy=False))
            terms[..., own_groups] += sums
            by_scramble += variances * at.mean()
        return terms, by_scramble

    def _cheap_runs(self, n_runs: int) -> int:
        return self.most_cheap_runs or (2**20 if n_runs < 1000 else 2**21)
