"""Main effects, E[f | one input], from the runs that a study has made anyway.

With f = s + e for a surrogate s, the mean of s given the input takes only cheap runs of s. That of
e comes from the held-out residuals near each value, which keeps the band honest for any s. If the
other inputs cannot be drawn given this one, s is a plain curve through the runs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import interpolate, special

from .._designs.mixing import CHEAP
from .._designs.points import SobolPoints
from .._formulas.estimates import exponent_of
from .._formulas.local_means import Band, is_amid_successes, local_means
from .._models.law import Law
from .._models.runs_made import RunsMade
from .._surrogates.expansion import MAX_ALONE
from .._surrogates.learners import AutoLearner
from .._surrogates.runs import Runs, Values
from .._threads import one_blas_thread
from .._types import Array
from .held_out import HeldOut, Sample
from .overshoot import Overshoot
from .redraws import Redrawer, Redraws

N_VALUES = 25  # along an input
BEYOND, MARGINS = 16, (0.01, 0.05)  # the runs beyond the last value, and their least and most share
MOST_CATEGORIES = 50
CHEAP_POINTS = 2048  # for each value, over all folds
ENOUGH_RUNS, MOST_RUNS = 1024, 2**14
MOST_SHARING = 512  # outputs that are learnt together
FEWEST_FOR_SURROGATE = 16
ROUNDING = 1e-12  # of the largest output

Curves = dict[int, tuple[Array, Array]]  # by column: its values, and (outputs, values, 4) numbers


@dataclass
class MainEffects:
    """Results hold one, so its name and fields are part of the pickled format."""

    made: Callable[[], RunsMade]
    seed: int
    level: float
    threshold: float | None
    _found: dict[int, Curves] = field(default_factory=dict)  # by the first output of each set

    def of(self, runs: RunsMade, outputs: Sequence[int]) -> Curves:
        """``runs`` is what `made` gives."""
        size = 1 if len(runs.y) <= MAX_ALONE else MOST_SHARING
        for start in {k - k % size for k in outputs} - self._found.keys():
            with one_blas_thread():
                self._found[start] = self._curves(_useful(runs, self.seed), start, start + size)
        sets = [(self._found[k - k % size], k % size) for k in outputs]  # and the places in them
        return {
            j: (values, np.array([curves[j][1][place] for curves, place in sets]))
            for j, (values, _) in sets[0][0].items()
        }

    def _curves(self, runs: RunsMade, start: int, stop: int) -> Curves:
        """Of some outputs. The four numbers are an estimate, its error, and its band's ends."""
        y, keep = runs.y[start:stop], runs.independent
        exponents = exponent_of(np.fmax.reduce(np.abs(y), axis=1, initial=0.0))[:, None]
        if self.threshold is not None:  # a chance has no unit
            exponents = np.zeros_like(exponents)
        y, by_surrogate = np.ldexp(y, -exponents), None
        if runs.law is not None and not np.isnan(y).any() and keep.sum() >= FEWEST_FOR_SURROGATE:
            by_surrogate = _BySurrogate(runs, runs.law, y, self._response, self.seed)
        curves, in_joint = {}, _joint_columns(runs.law)
        for j in runs.varying:
            x = runs.x[keep, j]
            at, is_exact = _values_along(x, runs.marginals[j].ordered)
            # In a short table, the next value may have quite other partners.
            is_exact |= j in in_joint and len(np.unique(x)) < len(x) / 2
            if by_surrogate is not None and j in by_surrogate.columns:
                guesses, residuals = by_surrogate.given(j, at), by_surrogate.residuals[:, keep]
                numbers = self._corrected(guesses, x, residuals, at, is_exact)
            else:
                numbers = self._of_successes(x, self._response(y[:, keep]), at, is_exact)
            numbers = np.ldexp(numbers, exponents[..., None])
            curves[j] = runs.shown(j, at), numbers if self.threshold is None else numbers.clip(0, 1)
        return curves

    def _of_successes(self, x: Array, y: Array, at: Array, is_exact: bool) -> Array:
        """From this input alone. Where an output's runs have all failed, it has no mean."""
        numbers = np.full((len(y), len(at), 4), np.nan)
        patterns, pattern_of = np.unique(~np.isnan(y), axis=0, return_inverse=True)
        for i, ran in enumerate(patterns):
            outputs, known = pattern_of.ravel() == i, is_amid_successes(x, ran, at, is_exact)
            if ran.sum() > 1 and known.any():
                guesses, residuals = _by_curve(x[ran], y[outputs][:, ran], at[known], is_exact)
                found = self._corrected(guesses, x[ran], residuals, at[known], is_exact)
                numbers[np.ix_(outputs, known)] = found
        return numbers

    def _corrected(
        self, guesses: Array, x: Array, residuals: Array, at: Array, is_exact: bool
    ) -> Array:
        least_step = 0.0 if self.threshold is None else 1.0  # an event that no run had
        band = local_means(x, residuals, at, is_exact, self.level, least_step)
        return _joined(guesses, band, self.level)

    def _response(self, y: Array) -> Array:
        """The output itself, or whether it exceeds the threshold."""
        if self.threshold is None:
            return y
        return np.where(np.isnan(y), np.nan, y > self.threshold)


def _useful(runs: RunsMade, seed: int) -> RunsMade:
    """The independent runs first, and shuffled. If they are many, the others add little."""
    independent = np.random.default_rng(seed).permutation(np.flatnonzero(runs.independent))
    if len(independent) >= ENOUGH_RUNS:
        return runs.only(independent[:MOST_RUNS])
    return runs.only(np.r_[independent, np.flatnonzero(~runs.independent)][:ENOUGH_RUNS])


def _joint_columns(law: Law | None) -> set[int]:
    if law is None:
        return set()
    joints = (part for part in law.parts if part.combine is not None)
    return {law.names.index(column.name) for part in joints for column in part.columns}


def _values_along(x: Array, is_ordered: bool) -> tuple[Array, bool]:
    """Values that runs have had, and whether each is to be judged by its own runs alone."""
    values, counts = np.unique(x, return_counts=True)
    if not is_ordered or (len(values) <= N_VALUES and len(values) < len(x) / 2):
        return np.sort(values[np.argsort(-counts, kind="stable")[:MOST_CATEGORIES]]), True
    margin = np.clip(BEYOND / len(x), *MARGINS)
    places = np.linspace(margin, 1 - margin, N_VALUES)
    return np.unique(np.quantile(x, places, method="nearest")), False


def _by_curve(x: Array, y: Array, at: Array, is_exact: bool) -> tuple[Array, Array]:
    """Straight lines through the means of some bins, at those values; and the residuals."""
    mean = y.mean(axis=1, keepdims=True)
    edges = np.quantile(x, np.linspace(0, 1, max(round(len(x) ** (1 / 3) / 2), 2) + 1)[1:-1])
    bins = np.searchsorted(edges, x)
    members = np.unique(bins)[:, None] == bins
    if is_exact or len(members) < 2:
        return np.repeat([mean], len(at), axis=-1), y - mean
    shares = (members / members.sum(axis=1, keepdims=True)).T
    curve = interpolate.make_interp_spline(x @ shares, y @ shares, 1, axis=1)
    return curve(at)[None], y - curve(x)


class _BySurrogate:
    """Each fold's surrogate gets its own scramble, so their spread shows the sampling error."""

    def __init__(
        self, runs: RunsMade, law: Law, y: Array, response: Callable[[Array], Array], seed: int
    ) -> None:
        self.marginals, self.response = runs.marginals, response
        self.redrawer, learner = Redrawer(law, runs.marginals), AutoLearner(runs.marginals, seed)
        overshoot = Overshoot(law, seed, self.redrawer.draws, y[None])
        self.held = HeldOut.fit(learner, Sample(runs.x, runs.units), y, overshoot)
        self.residuals = response(y) - response(y - self.held.residuals)
        self.columns = set(range(len(law.names))) - _joint_columns(law)
        n_folds = len(self.held.by_fold)
        self.n_points = 2 ** int(np.log2(CHEAP_POINTS / n_folds))
        points = SobolPoints(self.redrawer.width, seed, (CHEAP, 7), n_folds)
        self.u = points(0, self.n_points * n_folds).reshape(self.n_points, n_folds, -1)

    def given(self, j: int, at: Array) -> Array:
        """``(folds, outputs, values)``."""
        found, known = [], np.arange(len(self.marginals)) == j
        for fold, surrogate in enumerate(self.held.by_fold):
            u = np.tile(self.u[:, fold], (len(at), 1))
            base = dict(self.redrawer.draws(u[:, : len(self.redrawer.law)]).values)
            base[j] = Values(self.marginals[j], at.repeat(self.n_points))
            values = surrogate(Redraws(self.redrawer, Runs(base, len(u)), u).keeping(known))
            found.append(self.response(values).reshape(len(values), len(at), -1).mean(axis=-1))
        return np.array(found)


def _joined(guesses: Array, band: Band, level: float) -> Array:
    """``(outputs, values, 4)``, from each fold's guess and the band of the residuals."""
    n_folds, guess = len(guesses), guesses.mean(axis=0)
    error = guesses.std(axis=0) / np.sqrt(max(n_folds - 1, 1)) + ROUNDING
    reach = special.stdtrit(max(n_folds - 1, 1), (1 + level) / 2) * error
    value = guess + band.estimate
    below, above = (np.hypot(end - band.estimate, reach) for end in (band.low, band.high))
    return np.stack([value, np.hypot(band.std_error, error), value - below, value + above], axis=-1)
