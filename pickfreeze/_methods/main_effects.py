r"""Main effects, E[f | one input], from the runs that a study has made anyway.

.. math:: E[f \mid X_j = x] = E[s \mid X_j = x] + E[e \mid X_j = x]

With f = s + e for a surrogate s, the mean of s given the input takes only cheap runs of s. That of
e comes from the held-out residuals near each value, which keeps the band honest for any s. If the
other inputs cannot be drawn given this one, s is a plain curve through the runs.

References
----------
Oakley and O'Hagan (2004), "Probabilistic sensitivity analysis of complex models: a Bayesian
approach", Journal of the Royal Statistical Society B 66, 751–769.

Lepski, Mammen and Spokoiny (1997), "Optimal spatial adaptation to inhomogeneous smoothness: an
approach based on kernel estimates with variable bandwidth selectors", The Annals of Statistics 25,
929–947.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import interpolate, special, stats

from .._data.sample import Sample
from .._inference.estimates import FoldSurrogates, exponents_of_outputs
from .._inference.intervals import HARMLESS_STEP, score_half_width
from .._inference.tails import size_of
from .._integration.integrator import Integrator
from .._models.law import Law
from .._models.marginals import Marginal
from .._surrogates.kept import folds_of, held_out_predictions
from .._utils.types import Array

# The mean of residuals given one input, with a band that allows for the width of the window.
#
# A mean over a window is that of the window, not of its middle. So the runs just below a value and
# those just above it each give an interval, and the band spans both. That holds where the
# residuals' mean only rises or only falls within the window. Where it clearly varies there, as
# beside a jump, or where narrower windows clearly disagree, those take over (Lepski's rule).

FEWEST_IN_WINDOW, NARROWING = 6, 3
UNEVEN = 3.0  # standard errors of the correlation between neighbours
CLEAR = 2.0  # standard errors, by which a narrower window's mean must lie outside the band


class Band(NamedTuple):
    """Each is ``(outputs, values)``."""

    estimate: Array
    std_error: Array
    low: Array
    high: Array


class _Window(NamedTuple):
    """A band, with what a wider window's band is checked against."""

    band: Band
    side_means: Array  # (sides, outputs, values)
    side_errors: Array
    is_uneven: Array  # (outputs, values)


class _Residuals:
    """In the order of the input. A *stretch* of them is a start and a stop for each value."""

    def __init__(self, residuals: Array, flips: Array | None) -> None:
        def running(terms: Array) -> Array:
            return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))

        changes = np.diff(residuals, prepend=residuals[:, :1])
        self.totals, self.squares = running(residuals), running(residuals**2)
        self.half_changes = running(changes**2 / 2)
        self.step = size_of(residuals)[:, None]
        self.flips = None if flips is None else running(flips)
        self.variance = residuals.var(axis=1, keepdims=True)

    def moments(self, start: Array, stop: Array) -> tuple[Array, Array]:
        """The mean and the variance over a stretch: each is ``(outputs, values)``."""
        count = np.maximum(stop - start, 1)
        total, squares = (each[:, stop] - each[:, start] for each in (self.totals, self.squares))
        return total / count, np.maximum(squares - total**2 / count, 0) / np.maximum(count - 1, 1)

    def window(self, sides: list[tuple[Array, Array]], level: float) -> _Window:
        """From the stretch below and that above each value, or from just one."""
        start, stop = sides[0][0], sides[-1][1]
        count, (mean, variance) = np.maximum(stop - start, 1), self.moments(start, stop)
        # Neighbours that are clearly more alike than others show a trend (von Neumann's ratio).
        alike = count * variance - (self.half_changes[:, stop] - self.half_changes[:, start])
        is_uneven = alike > UNEVEN * np.sqrt(count) * variance
        variance = np.where(count < FEWEST_IN_WINDOW, np.maximum(variance, self.variance), variance)

        # These have the sides along their first axis.
        counts = np.array([np.maximum(end - begin, 1) for begin, end in sides])[:, None]
        means, variances = np.array([self.moments(*side) for side in sides]).swapaxes(0, 1)
        errors = np.sqrt(np.maximum(variances, variance) / counts)
        t = special.stdtrit(np.maximum(count, FEWEST_IN_WINDOW) - 1, (1 + level) / 2)
        step = self.step
        if self.flips is not None:
            step = np.minimum(self.flips[:, stop] - self.flips[:, start], 1.0)
        steps = np.maximum(step / counts - HARMLESS_STEP * errors, 0.0)
        half_width = score_half_width(t * errors, steps, level)
        low, high = (means - half_width).min(axis=0), (means + half_width).max(axis=0)
        return _Window(Band(mean, np.sqrt(variance / count), low, high), means, errors, is_uneven)


def _sides(ordered: Array, at: Array, width: int) -> list[tuple[Array, Array]]:
    """So many runs below and above each value. Those with the very value are all in both."""
    first, after = np.searchsorted(ordered, at), np.searchsorted(ordered, at, "right")
    below = np.clip(after - width, 0, first), after
    above = first, np.clip(first + width, after, len(ordered))
    return [below, above]


def local_means(
    x: Array, residuals: Array, at: Array, is_exact: bool, level: float, flips: Array | None = None
) -> Band:
    """From independent runs in a random order, with ``(outputs, runs)`` residuals.

    If ``is_exact``, only the runs with the very value count. For an event, ``flips`` has each
    run's chance of the other outcome. A window has room for a rare row as far as those add up.
    """
    order = np.argsort(x, kind="stable")
    flips = None if flips is None else flips[:, order]
    ordered, in_order = x[order], _Residuals(residuals[:, order], flips)
    if is_exact:
        return in_order.window(_sides(ordered, at, 0)[:1], level).band
    width, windows = max(round(len(x) ** (2 / 3)), FEWEST_IN_WINDOW), []
    while width >= FEWEST_IN_WINDOW:
        windows.append(in_order.window(_sides(ordered, at, width), level))
        width //= NARROWING
    return _widest_that_holds(windows)


def _widest_that_holds(windows: list[_Window]) -> Band:
    """Cell by cell, from windows that grow narrower."""
    chosen = np.array(windows[-1].band)
    for i in reversed(range(len(windows) - 1)):
        band, holds = windows[i].band, ~windows[i].is_uneven
        for narrower in windows[i + 1 :]:
            means, margin = narrower.side_means, CLEAR * narrower.side_errors
            holds &= np.all((means + margin >= band.low) & (means - margin <= band.high), axis=0)
        chosen = np.where(holds, band, chosen)
    return Band(*chosen)


def is_amid_successes(x: Array, succeeded: Array, at: Array, is_exact: bool) -> Array:
    """For each value, whether a run has succeeded at it, or closely on both sides of it."""
    order = np.argsort(x, kind="stable")
    running = np.r_[0, succeeded[order].cumsum()]
    sides = _sides(x[order], at, 0 if is_exact else FEWEST_IN_WINDOW)
    return np.all([running[stop] > running[start] for start, stop in sides], axis=0)


# The curves.

N_VALUES = 25  # along an input
BEYOND, MARGINS = 16, (0.01, 0.05)  # the runs beyond the last value, and their least and most share
MOST_CATEGORIES = 50
NOTABLE_CORRELATION = 0.2  # between the columns of a table
CHEAP_POINTS = 2048  # for each value, over all folds
FEWEST_FOR_SURROGATE = 16
FEWEST_FOLDS = 4  # each gives a sampled mean one degree of freedom
LEAST_ERROR = 1e-12  # of the largest output

Curves = dict[int, tuple[Array, Array]]  # by column: its values, and (outputs, values, 4) numbers
Along = dict[int, tuple[Array, bool]]  # by column, what `values_along` gives


@dataclass(frozen=True)
class MainEffects:
    seed: int
    level: float
    threshold: float | None
    fits_for: Callable[[Array], list[FoldSurrogates]]  # some outputs of the study

    def curves(self, sample: Sample, outputs: Array, along: Along) -> Curves:
        """Of some outputs. The four numbers are an estimate, its error, and its band's ends."""
        y, draws = sample.y[outputs], sample.only(sample.independent)
        exponents = exponents_of_outputs(y)[:, None]
        if self.threshold is not None:  # a chance has no unit
            exponents = np.zeros_like(exponents)
        sample = sample.with_outputs(np.ldexp(y, -exponents))
        y, in_joint = sample.y[:, sample.independent], _joint_columns(sample.law)

        guesses: dict[int, Array] = {}
        if (
            sample.law is not None
            and not np.isnan(sample.y).any()
            and len(draws) >= FEWEST_FOR_SURROGATE
        ):
            integrator = Integrator(sample.law, self.seed)
            fits = self._surrogates(outputs, np.ldexp(1.0, -exponents[:, 0]))
            values = {j: at for j, (at, _) in along.items() if j not in in_joint}
            guesses, residuals, flips = self._by_surrogates(
                integrator, fits, draws.with_outputs(y), values
            )

        curves = {}
        for j, (at, is_exact) in along.items():
            x = draws.x[:, j]
            # In a short table, the next value may have quite other partners.
            is_exact |= j in in_joint and len(np.unique(x)) < len(x) / 2
            if j in guesses:
                numbers = self._corrected(guesses[j], x, residuals, at, is_exact, flips)
            else:
                numbers = self._of_successes(x, self._response(y), at, is_exact)
            numbers = np.ldexp(numbers, exponents[..., None])
            curves[j] = (
                sample.shown(j, at),
                numbers if self.threshold is None else numbers.clip(0, 1),
            )
        return curves

    def _surrogates(self, outputs: Array, factors: Array) -> list[FoldSurrogates]:
        """For ``factors`` times those outputs of the study. Any other has the place −1."""
        fits = []
        for fit in self.fits_for(outputs):
            own = np.where(np.isin(fit.outputs, outputs), fit.outputs - outputs[0], -1)
            fits.append(replace(fit, outputs=own).rescaled(0 * factors, factors))
        return fits

    def _by_surrogates(
        self,
        integrator: Integrator,
        fits: list[FoldSurrogates],
        draws: Sample,
        values: dict[int, Array],
    ) -> tuple[dict[int, Array], Array, Array | None]:
        """The surrogates' means at each input's values; independent runs' residuals and flips.

        Each mean is ``(2, outputs, values)``, with its standard error. A fold counts by its runs.
        """
        n_outputs = len(draws.y) + 1  # the last takes those that are not wanted
        means = {j: np.zeros((2, n_outputs, len(at))) for j, at in values.items()}
        fitted = np.zeros((n_outputs, len(draws)))
        for fit in fits:
            centre, scale, n_folds = fit.centre[:, None], fit.scale[:, None], len(fit.by_fold)
            fold_of_run = folds_of(fit, draws)
            fitted[fit.outputs] = held_out_predictions(fit, draws)
            n_points = 2 ** int(np.log2(CHEAP_POINTS / n_folds / 2))

            def event(s: Array, centre: Array = centre, scale: Array = scale) -> Array:
                return self._response(centre + scale * s)

            for fold in np.unique(fold_of_run).tolist():
                surrogate, held_out = fit.by_fold[fold], np.flatnonzero(fold_of_run == fold)
                response, share = (
                    None if self.threshold is None else event,
                    len(held_out) / len(draws),
                )
                for j, two in integrator.main_effects(
                    surrogate, values, response, fold, n_points
                ).items():
                    two = centre + scale * two if response is None else two
                    means[j][0, fit.outputs] += share * two.mean(axis=0)
                    means[j][1, fit.outputs] += (share * (two[0] - two[1]) / 2) ** 2
        if self.threshold is not None:  # two halves of a sample of 0s and 1s may agree by chance
            for chance, variance in means.values():
                binomial = (chance * (1 - chance) + 1 / CHEAP_POINTS) / CHEAP_POINTS
                np.maximum(variance, binomial, out=variance)
        guesses = {
            j: np.array([mean[:-1], np.sqrt(variance[:-1])])
            for j, (mean, variance) in means.items()
        }
        residuals = self._response(draws.y) - self._response(fitted[:-1])
        return guesses, residuals, self._chances_of_flipping(draws.y, fitted[:-1])

    def _chances_of_flipping(self, y: Array, fitted: Array) -> Array | None:
        """Chebyshev's bound on each run's chance of lying on the other side of the threshold."""
        if self.threshold is None:
            return None
        squares = np.mean((y - fitted) ** 2, axis=1, keepdims=True)
        return squares / np.maximum((fitted - self.threshold) ** 2, squares + 1e-300)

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
        self,
        guesses: Array,
        x: Array,
        residuals: Array,
        at: Array,
        is_exact: bool,
        flips: Array | None = None,
    ) -> Array:
        if flips is None and self.threshold is not None:
            flips = np.ones_like(residuals)  # without a surrogate, any run may have had the event
        band = local_means(x, residuals, at, is_exact, self.level, flips)
        return _joined(guesses, band, self.level)

    def _response(self, y: Array) -> Array:
        """The output itself, or whether it exceeds the threshold."""
        if self.threshold is None:
            return y
        return np.where(np.isnan(y), np.nan, y > self.threshold)


def _joint_columns(law: Law | None) -> set[int]:
    if law is None:
        return set()
    joints = (part for part in law.parts if part.combine is not None)
    return {law.names.index(column.name) for part in joints for column in part.columns}


def partners_in(sample: Sample) -> list[list[int]]:
    """For each column, the others that go with it: by the law, or else clearly in the rows."""
    n_columns, law = sample.x.shape[1], sample.law
    if law is None:
        x = sample.x[sample.independent]
        with np.errstate(all="ignore"):  # a column may be constant
            rho = np.atleast_2d(np.corrcoef(stats.rankdata(x, axis=0).T))
        is_linked = np.abs(np.nan_to_num(rho)) > max(NOTABLE_CORRELATION, 4 / np.sqrt(len(x)))
    else:
        own = np.eye(len(law), dtype=bool) if law.copula is None else law.copula.matrix != 0
        of_columns = law.of_columns(np.eye(len(law), dtype=bool))  # (coordinates, columns)
        is_linked = of_columns.T.astype(float) @ own @ of_columns > 0
    return [np.flatnonzero(row).tolist() for row in is_linked & ~np.eye(n_columns, dtype=bool)]


def local_effects(function: Callable[[Array], Array], draws: Array, j: int, at: Array) -> Array:
    """Accumulated local effects (Apley and Zhu, 2020): the input j moves, and the others stay.

    Each step between two values is taken from the draws that lie there, so that it meets no
    combination of the inputs which does not occur.
    """
    step = np.searchsorted(at, draws[:, j]).clip(1, len(at) - 1)
    low, high = draws.copy(), draws.copy()
    low[:, j], high[:, j] = at[step - 1], at[step]
    sums, counts = (np.bincount(step, w, len(at)) for w in (function(high) - function(low), None))
    return np.cumsum(sums / np.maximum(counts, 1))


def values_along(x: Array, is_ordered: bool) -> tuple[Array, bool]:
    """Values that runs have had, and whether each is to be judged by its own runs alone."""
    values, counts = np.unique(x, return_counts=True)
    if not is_ordered or (len(values) <= N_VALUES and len(values) < len(x) / 2):
        return np.sort(values[np.argsort(-counts, kind="stable")[:MOST_CATEGORIES]]), True
    margin = np.clip(BEYOND / len(x), *MARGINS)
    places = np.linspace(margin, 1 - margin, N_VALUES)
    return np.unique(np.quantile(x, places, method="nearest")), False


def deciles_of(x: Array, marginal: Marginal) -> tuple[Array, bool]:
    """As `values_along`, from P10 to P90. A category without an order has all its values.

    If P10 and P90 are equal, the commonest other value of the runs comes beside it.
    """
    values, is_exact = values_along(x, marginal.ordered)
    deciles = np.unique(marginal.quantile(np.arange(1, 10) / 10))
    if len(deciles) == 1 and len(others := x[x != deciles[0]]):
        distinct, counts = np.unique(others, return_counts=True)
        deciles = np.union1d(deciles, distinct[counts.argmax()] if is_exact else np.median(others))
    return deciles if marginal.ordered else values, is_exact


def _by_curve(x: Array, y: Array, at: Array, is_exact: bool) -> tuple[Array, Array]:
    """Straight lines through the means of some bins, with no error; and the residuals."""
    mean = y.mean(axis=1, keepdims=True)
    edges = np.quantile(x, np.linspace(0, 1, max(round(len(x) ** (1 / 3) / 2), 2) + 1)[1:-1])
    bins = np.searchsorted(edges, x)
    members = np.unique(bins)[:, None] == bins
    if is_exact or len(members) < 2:
        return np.repeat([mean, 0 * mean], len(at), axis=-1), y - mean
    shares = (members / members.sum(axis=1, keepdims=True)).T
    curve = interpolate.make_interp_spline(x @ shares, y @ shares, 1, axis=1)
    return np.array([curve(at), 0 * curve(at)]), y - curve(x)


def _joined(guesses: Array, band: Band, level: float) -> Array:
    """``(outputs, values, 4)``, from a guess with its error, and the band of the residuals."""
    value, error = guesses[0] + band.estimate, guesses[1] + LEAST_ERROR
    half_width = special.stdtrit(FEWEST_FOLDS, (1 + level) / 2) * error
    below, above = (np.hypot(end - band.estimate, half_width) for end in (band.low, band.high))
    return np.stack([value, np.hypot(band.std_error, error), value - below, value + above], axis=-1)
