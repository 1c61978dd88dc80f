r"""The output's distribution: the probability of exceeding a value, and quantiles.

With a surrogate s there are two estimates of P(f > t).

1. P(s > t), which costs no runs. Its interval moves t by the held-out residuals near t.
2. An unbiased one, for any s. K is a normal distribution function as wide as those residuals:

   .. math:: E[K(s - t)] + \frac1n \sum_i \bigl(1\{y_i > t\} - K(s_i - t)\bigr)

Each counts by its precision, and the narrower interval is given. Quantiles invert both. Without a
useful surrogate, the intervals are Wilson's and those of order statistics.

References
----------
Bonett and Price (2012), "Adjusted Wald confidence interval for a difference of binomial proportions
based on paired data", Journal of Educational and Behavioral Statistics 37, 479–488.

Woodruff (1952), "Confidence intervals for medians and other position measures", Journal of the
American Statistical Association 47, 635–646.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy import special, stats

from .._data.sample import Sample
from .._inference.estimates import INTEGRATION, SAMPLING, SHARE, Bracketed, Estimate
from .._inference.held_out_means import between_scrambles, mean_over
from .._inference.intervals import Z, half_widths
from .._inference.tails import widest_jump
from .._integration.extrapolation import share_to_allow_for
from .._integration.importance import WeightedDraws
from .._integration.sampling import SCRAMBLES
from .._surrogates.cross_fit import TRUSTED
from .._utils.types import Array

NEAREST_RUNS = (8, 40)  # to a value; the greater of their mean squares counts
OF_CHOSEN = 0.5  # of an error across the limit, in runs that were chosen to lie near it
MOST_UNEXPLAINED = 0.5  # the 1 − R² up to which a surrogate is used
OFFSETS = special.ndtri((np.arange(16) + 0.5) / 16)  # K has a step at each
GRID = np.linspace(0, 1, 257)  # probabilities, at whose quantiles the unbiased estimate is inverted
MANY = 1e6  # degrees of freedom


def proportion(value: float, error: float = 0.0, step: float = 0.0) -> Estimate:
    """For one output. The error is that of sampling a surrogate."""
    errors = {SAMPLING: 0.0, INTEGRATION: error}
    return Estimate(np.array([value]), errors, MANY, np.full((2, 1), step), SHARE)


class SampleDistribution:
    """Of the one output of a sample without failed runs, from those runs alone.

    Runs that were chosen near a limit, and so have no independent run in their group, do not count.
    """

    def __init__(self, sample: Sample, level: float) -> None:
        self.is_draw = np.isin(sample.groups, sample.groups[sample.independent])
        self.y, self.draws, self.level = sample.y[0], sample.only(self.is_draw), level
        self.z = float(special.ndtri((1 + level) / 2))
        own = sample.y[0, sample.independent]
        values, counts = np.unique(own, return_counts=True)
        self.is_discrete = len(values) < len(own) / 2 and counts.max() < np.sum(counts[counts > 1])
        # A least or greatest value that many runs share, as the 0 of a loss, is the output's own.
        is_bound = counts[[0, -1]] > (len(own) / 10 if self.is_discrete else 2)
        is_bound &= values[[0, -1]] == [self.y.min(), self.y.max()]
        self.bounds = np.where(is_bound, values[[0, -1]], [-np.inf, np.inf])

    def _mean(self, terms: Array) -> Estimate:
        return mean_over(self.draws.ways, terms[None])

    def _effective_size(self, t: float) -> float:
        """The independent draws that would give the share of runs above t as precisely."""
        n_groups = self.draws.n_groups
        if n_groups == len(self.draws):
            return n_groups
        found = self._mean(1.0 * (self.draws.y[0] > t))
        p, variance = found.value.item(), found.std_error.item() ** 2
        if not 0 < p < 1 or not variance:
            return n_groups
        stretch = special.stdtrit(found.degrees_of_freedom, (1 + self.level) / 2).item() / self.z
        return float(np.clip(p * (1 - p) / variance / stretch**2, n_groups, len(self.draws)))

    def exceedance(self, t: float) -> Bracketed:
        p, n, z = float(np.mean(self.draws.y > t)), self._effective_size(t), self.z
        middle, half = p + z**2 / (2 * n), z * np.sqrt(p * (1 - p) / n + (z / (2 * n)) ** 2)
        low, high = (proportion((middle + side * half) / (1 + z**2 / n)) for side in (-1, 1))
        return Bracketed(np.array([p]), low, high, SHARE)

    def quantile(self, p: float) -> Array:
        """The estimate and the ends of its interval, which is open where the runs do not reach."""
        ordered = np.r_[-np.inf, np.sort(self.draws.y[0]), np.inf]
        method: Any = "inverted_cdf" if self.is_discrete else "hazen"
        estimate = np.quantile(ordered[1:-1], p, method=method)
        n = round(self._effective_size(float(estimate)))
        below, above = stats.binom.ppf([(1 - self.level) / 2, (1 + self.level) / 2], n, p)
        ranks = np.array([below, above + 1]) * (len(ordered) - 1) / (n + 1)
        return np.r_[estimate, ordered[np.rint(ranks).astype(int)]].clip(*self.bounds)


class GuidedDistribution(SampleDistribution):
    """With the folds' surrogates: their held-out ``predicted`` values, and ``cheap`` draws."""

    def __init__(
        self, sample: Sample, level: float, predicted: Array, cheap: WeightedDraws, may_jump: bool
    ) -> None:
        super().__init__(sample, level)
        self.sample, self.predicted, self.cheap = sample, predicted, cheap
        self.unexplained = np.mean((self.y - predicted) ** 2) / max(self.y.var(), 1e-300)
        self.is_useful = self.unexplained <= MOST_UNEXPLAINED and np.ptp(self.y) > 0
        self.jump = widest_jump(self.draws.y).item() if may_jump else 0.0

    @cached_property
    def _ordered(self) -> tuple[Array, Array]:
        """The cheap values, and the weight from each one up."""
        order = np.argsort(self.cheap.values)
        return self.cheap.values[order], np.r_[self.cheap.weights[order][::-1].cumsum()[::-1], 0.0]

    def above(self, t: Array | float) -> Array:
        """P(s > t)."""
        values, weights = self._ordered
        return np.minimum(weights[np.searchsorted(values, t, "right")], 1.0)

    def _cheap_quantile(self, p: Array | float) -> Array:
        values, weights = self._ordered
        return values[np.searchsorted(-weights[1:], p - 1).clip(max=len(values) - 1)]

    def sampled(self, t: float) -> Estimate:
        """P(s > t) with its error."""
        return sampled_exceedance(self.cheap, t)

    def errors_near(self, t: float) -> tuple[float, float]:
        """The residuals' root mean square there, and how far t is moved for the interval.

        That is at least as far as the surrogate has been on the wrong side of t, and as a jump
        that it may have misplaced. Beyond the runs it grows, as the error of extrapolating does.
        """
        off = np.abs(self.predicted - t)
        squares = (self.y - self.predicted)[np.argsort(np.minimum(np.abs(self.y - t), off))] ** 2
        spread = float(np.sqrt(max(squares[:count].mean() for count in NEAREST_RUNS)))
        wrong = off * ((self.y > t) != (self.predicted > t)) * np.where(self.is_draw, 1, OF_CHOSEN)
        shift = max(spread, self.jump, wrong.max())
        share = share_to_allow_for(0.0, self.draws.n_groups, self.unexplained)
        beyond = max(t - self.y.max(), self.y.min() - t, 0.0)
        shift += beyond * (1.0 if self.unexplained > TRUSTED else float(share))
        return spread, max(shift * self.z / Z, between_ties(t, self.sample)[1])

    def _unbiased(self, t: Array, spread: float) -> Array:
        shifted = t[:, None] - spread * OFFSETS
        y, predicted = np.sort(self.draws.y[0]), np.sort(self.predicted[self.is_draw])
        up_to = np.searchsorted(predicted, shifted, "right").mean(axis=1)
        return self.above(shifted).mean(axis=1) + (up_to - np.searchsorted(y, t, "right")) / len(y)

    def _corrected(self, t: float, spread: float) -> Estimate:
        """The unbiased estimate. Its error has one more run on either wrong side of t."""
        passed = np.searchsorted(spread * OFFSETS, self.predicted[self.is_draw] - t)
        found = self._mean((self.draws.y[0] > t) - passed / len(OFFSETS))
        error = np.hypot(found.std_error, np.sqrt(2) / self.draws.n_groups)
        value = self._unbiased(np.array([t]), spread)
        return Estimate(value, {SAMPLING: error}, self.draws.n_groups - 1, found.steps, SHARE)

    def _by_runs(self, t: float, spread: float, own: Estimate) -> Bracketed:
        corrected = self._corrected(t, spread).plus(own.errors)
        return Bracketed(corrected.value, corrected, corrected, SHARE)

    def exceedance(self, t: float) -> Bracketed:
        if not self.is_useful or not self.bounds[0] <= t < self.bounds[1]:
            return super().exceedance(t)
        t = between_ties(t, self.sample)[0]
        spread, shift = self.errors_near(t)
        low, own, high = (self.sampled(t + each) for each in (shift, 0.0, -shift))
        if self.unexplained > TRUSTED:  # the output may end where the runs do
            low = proportion(0.0) if t >= self.y.max() else low
            high = proportion(1.0) if t < self.y.min() else high
        other = self._by_runs(t, spread, own)
        by_shift, by_runs = (
            (high.value - low.value) / 2,
            half_widths(other, self.level).mean(axis=0),
        )
        value = _by_precision(own.value, by_shift, other.value, by_runs).clip(0, 1)
        if by_runs < by_shift:
            low, high = other.low, other.high
        return Bracketed(value, low, high, SHARE)

    def quantile(self, p: float) -> Array:
        plain = super().quantile(p)
        if not self.is_useful or plain[1] == plain[2]:  # many runs have that very value
            return plain
        if self.is_discrete and self.unexplained > TRUSTED:
            return plain
        own = float(self._cheap_quantile(p))
        t = plain[0] if np.isfinite(plain).all() else own
        spread, shift = self.errors_near(t)
        ends = p + np.array([-1, 1]) * half_widths(self.sampled(own), self.level)[::-1, 0]
        by_shift = np.where(ends % 1 == ends, self._cheap_quantile(ends), [-np.inf, np.inf])
        by_shift += [-shift, shift]

        grid = np.union1d(self._cheap_quantile(GRID), np.quantile(self.draws.y, GRID))
        curve = np.sort(1 - self._unbiased(grid, spread))
        half = half_widths(self._corrected(t, spread), self.level).max()
        by_runs = np.interp([p - half, p + half], curve, grid, left=-np.inf, right=np.inf)
        widths = np.ptp(by_shift), np.ptp(by_runs)
        estimate = own
        if np.isfinite(widths[1]):
            estimate = _by_precision(own, shift, np.interp(p, curve, grid), widths[1] / 2)
        low, high = by_shift if widths[0] <= widths[1] else by_runs
        found = np.array([estimate, min(low, estimate), max(high, estimate)])
        return found.clip(*self.bounds)


class FinalDistribution(GuidedDistribution):
    """For cheap draws of the final surrogate, which the folds' residuals cannot correct."""

    def _by_runs(self, t: float, spread: float, own: Estimate) -> Bracketed:
        return SampleDistribution.exceedance(self, t)


def between_ties(t: float, sample: Sample) -> tuple[float, float]:
    """A level that stands for t, and how far off it may be.

    Next to a value that unrelated runs share, as that of a count or a plateau, a surrogate's least
    error would move all of those across t. So the level is the middle of the gap between the runs.
    """
    y = sample.y[0]
    below, above = y.max(where=y <= t, initial=-np.inf), y.min(where=y > t, initial=np.inf)
    is_shared = any(len(np.unique(sample.groups[y == each])) > 1 for each in (below, above))
    if not is_shared or np.isinf(above - below):
        return t, 0.0
    return below / 2 + above / 2, 0.49 * (above - below)


def sampled_exceedance(cheap: WeightedDraws, t: float) -> Estimate:
    """P(s > t). One more draw beyond t would add about the weight of those that are."""
    is_above = cheap.values > t
    by_scramble = SCRAMBLES * (cheap.weights * is_above).reshape(-1, SCRAMBLES).sum(axis=0)
    step = np.median(cheap.weights[is_above]) if is_above.any() else cheap.weights.min()
    error = between_scrambles(by_scramble - by_scramble.mean())
    return proportion(min(by_scramble.mean(), 1.0), float(error), float(step))


def _by_precision(one: Any, its_error: Any, other: Any, error_of_other: Any) -> Any:
    weight = (its_error / np.maximum(np.hypot(its_error, error_of_other), 1e-300)) ** 2
    return one + weight * (other - one)
