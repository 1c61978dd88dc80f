"""The expected conditional variance of random rows, from bins of one input.

Rows that agree in an input, or nearly so, stand in for runs that share a draw of Y. The variance
among them estimates E Var[y | X_j], and the index is one less its share of Var y.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._inference.estimates import (
    ANY,
    BINNING,
    NOT_NEGATIVE,
    SAMPLING,
    SHARE,
    Bounds,
    Diagnosis,
    Estimate,
    Estimates,
    centre_of,
    exponent_of,
    one_above_another,
    only_rounding,
    unscale,
)
from ..._inference.intervals import on_a_share, steps_that_matter
from ..._inference.tails import NORMAL_KURTOSIS, Sizes, Tail, judge_tail
from ..._utils.types import Array

ALONE, ALONE_MAX = 4.0, 1.5  # the weight of a lone far-out row: times the index, and at most
SURE = 3.0  # standard errors
TOLERATED_BIAS = 0.3  # in standard errors of the residual variance
UP_ONLY = np.array([[0], [1]])  # of the steps down and up: a far-out row only raises a variance


@dataclass(frozen=True)
class Residual:
    """E Var[y | X] as the mean of ``terms``, which belong to the rows with the values ``y``.

    The terms of one bin are not independent. ``paired`` is what their spread lacks of their mean's
    variance, and ``doubled`` is twice what it lacks of that mean's covariance with Var y. ``bias``
    is the size of a bias from rows that only nearly agree.
    """

    y: Array  # (outputs, rows)
    terms: Array
    paired: Array
    doubled: Array
    bias: Array
    bin_size: float = np.inf  # the usual one
    value_means: Array | None = None  # (outputs, bins), if each bin is one value
    fitted: Array | None = None  # E[y | X] at each row, if they are still in their own order
    rare_weight: Array | float = 1.0  # how many rows one far-out draw of X counts for


def within_values(x: Array, y: Array) -> Residual:
    """Sort the rows by ``x`` into bins, as wide as each output allows.

    Wide bins add the least noise, but count the change of E[y | x] within them as noise. So bins
    start at n^(1/3) rows, and narrow down to pairs for as long as that change shows.
    """
    order, n = np.argsort(x), len(x)
    ordered, y = x[order], y.take(order, axis=-1)
    changes = np.flatnonzero(ordered[1:] != ordered[:-1]) + 1

    def binned(y: Array, size: int) -> Residual:
        starts = bin_starts(changes, size, n)
        return within_bins(y, starts, ordered[starts] != ordered[np.append(starts[1:], n) - 1])

    size = max(round(n ** (1 / 3)), 2) if 2 * len(changes) > n else 2  # ties are the best bins
    found = binned(y, size)
    while size > 2:
        again = found.bias > TOLERATED_BIAS * found.terms.mean(axis=-1) / n**0.5
        if not again.any():
            break
        size = max(size // 4, 2)
        finer = binned(y[again], size)
        for part in ("terms", "paired", "doubled", "bias"):
            getattr(found, part)[again] = getattr(finer, part)
    return found


def bin_starts(changes: Array, size: int, n: int) -> Array:
    """Bins of about ``size`` rows, given where the sorted values change.

    Ties are never split, so the rows' order cannot matter. A value that would fill a bin gets one
    of its own. No bin has a single row, which has no variance to show.
    """
    cuts = np.arange(size, n - 1, size)
    if len(changes) == n - 1:
        return np.concatenate([[0], cuts])
    edges = np.concatenate([[0], changes, [n]])
    at = np.searchsorted(edges, cuts, side="right")
    filled = edges[at] - edges[at - 1] >= size
    bounds = np.zeros(n + 1, dtype=bool)
    bounds[edges[at - 1]] = bounds[edges[at[filled]]] = True
    starts = [0]
    for start in np.flatnonzero(bounds).tolist():
        if start - starts[-1] >= 2 and n - start >= 2:
            starts.append(start)
    return np.array(starts)


def within_bins(y: Array, starts: Array, mixed: Array) -> Residual:
    """From ``y`` sorted into bins. ``mixed`` marks the bins that hold more than one value."""
    n = y.shape[-1]
    sizes = np.diff(starts, append=n)
    means = np.add.reduceat(y, starts, axis=-1) / sizes
    terms = np.repeat(means, sizes, axis=-1)
    terms -= y
    terms *= terms
    terms *= np.repeat(sizes / (sizes - 1.0), sizes)
    variances = np.add.reduceat(terms, starts, axis=-1) / sizes
    fourth = variances**2 / (sizes + 1.0) / n**2  # times (size − 1), it is unbiased for σ⁴ / n²
    # A step of Δ between two bins adds Δ²/12 to their variance if it is a trend, and up to Δ²/4 if
    # it is a jump or a tail. Only what stands out from the means' own noise is counted.
    noise, weights = variances / sizes, (sizes * mixed)[1:] / (4 * n)
    noise = noise[:, 1:] + noise[:, :-1]
    bias_error = np.sqrt(3) * noise.mean(axis=-1) * np.linalg.norm(weights) if len(weights) else 0.0
    bias = np.maximum((np.diff(means) ** 2 - noise) @ weights - 2 * bias_error, 0.0)
    return Residual(
        y,
        terms,
        2 * fourth @ sizes,
        4 * fourth @ (sizes - 1),
        bias,
        n / len(sizes),
        None if mixed.any() else means,
    )


def beside_neighbours(y: Array, residuals: Array, neighbour: Array) -> tuple[Residual, Array]:
    """From a regressor's out-of-fold residuals, and each row's nearest neighbour in its fold.

    The residuals' mean square counts what the regressor missed as noise. Neighbours share what it
    missed but not the noise, so their product takes it out again. The second result is the variance
    that the regressor has missed for sure.
    """
    n = y.shape[-1]
    shared = residuals * residuals[:, neighbour] * (neighbour != np.arange(n))  # it may have none
    mutual = neighbour[neighbour] == np.arange(n)
    uncounted = (shared**2 @ mutual) / n**2
    seen = np.sqrt((shared**2).sum(axis=-1) / n**2 + uncounted)
    bias = np.maximum(np.abs(shared.mean(axis=-1)) - seen / 2, 0.0)
    missed = shared.mean(axis=-1) - SURE * seen
    terms = residuals**2 - shared
    return Residual(y, terms, uncounted, 0 * uncounted, bias, 2, fitted=y - residuals), missed


class FirstOrder:
    """Collects the indices of one set of outputs, factor by factor."""

    def __init__(self, outputs: Array) -> None:
        """``outputs`` is ``(outputs, rows)``. ``y`` is that, centred and scaled."""
        self.n = outputs.shape[-1]
        self._centre = centre_of(outputs[None])
        centred = outputs - self._centre[:, None]
        self._spread = np.abs(centred).max(axis=-1)
        self._exponent = exponent_of(self._spread)
        self.y = np.ldexp(centred, -self._exponent[:, None])
        self._bessel = self._bessel_factor()
        self._squares = self.y**2 * self._bessel
        self._variance = self._squares.mean(axis=-1)
        self._whole = np.where(self._spread > 0, self._variance, np.nan)
        relative = np.minimum(self._exponent - self._exponent[self._spread.argmax()], 0)
        self._weights = np.where(self._spread > 0, np.ldexp(1.0, 2 * relative), 0.0)
        self._sizes = Sizes.of(self.y)
        with np.errstate(all="ignore"):
            self._tail = Tail.of(self.y).shape(self._sizes)
        self._far = self._sizes.extent * self._tail.stretch[:, None]  # (outputs, 2)
        self._far_square = (self._far**2).max(axis=-1)
        self._found: dict[str, list[Estimate]] = {"share": [], "variance": [], "pooled": []}

    def _bessel_factor(self) -> Array | float:
        return self.n / (self.n - 1)

    def _mean_of(self, values: Array) -> Estimate:
        """With its sampling error."""
        error = values.std(axis=-1, ddof=1) / np.sqrt(self.n)
        return Estimate(values.mean(axis=-1), {SAMPLING: error}, self.n - 1, np.zeros(1))

    def add(self, r: Residual) -> None:
        squares, w = r.y * r.y, self._weights
        squares *= self._bessel
        rare = self._rare_squares(r) * r.rare_weight
        share, variance = self._estimate(squares, r, self._whole, rare)
        self._found["share"].append(share)
        self._found["variance"].append(variance)
        if len(w) > 1:
            w, ww = w[None], w[None] ** 2
            pooled = Residual(r.y, w @ r.terms, ww @ r.paired, ww @ r.doubled, w @ r.bias)
            whole = np.where(w.any(), w @ self._variance, np.nan)
            self._found["pooled"].append(self._estimate(w @ squares, pooled, whole, rare @ w.T)[0])

    def _rare_squares(self, r: Residual) -> Array:
        """What a far-out row adds to the variance if it is noise, and if the input explains it.

        Bins see an effect only where two far-out rows meet. In a tail longer than a normal one, a
        row may well stand alone, and is the likelier to be this input's the more that explains.
        """
        share = np.fmax(1 - r.terms.mean(axis=-1) / self._whole, 0.0)
        beyond_normal = self._far_square - NORMAL_KURTOSIS * self._variance
        alone = beyond_normal * np.minimum(0.1 + ALONE * share, ALONE_MAX)
        if r.value_means is not None:  # no effect hides within a bin: the row only moves its mean
            ends = np.column_stack([r.value_means.min(axis=-1), r.value_means.max(axis=-1)])
            alone = np.minimum(2 * (ends * self._far).max(axis=-1), self._far_square)
        pair = self._sizes.size**2 * min(4 / r.bin_size, 1)
        return np.array([self._far_square * (1 + self._tail.heavy), np.maximum(pair, alone)])

    def _estimate(
        self, squares: Array, r: Residual, whole: Array, rare: Array
    ) -> tuple[Estimate, Estimate]:
        """The share and the variance that an input explains."""
        total, left = squares.mean(axis=-1), r.terms.mean(axis=-1)
        rest = left / whole

        def estimate(value: Array, slope: Any, unit: Any, moves: Array, bounds: Bounds) -> Estimate:
            """Its error is that of the mean of slope·squares − terms."""
            mean = self._mean_of(np.reshape(slope, (-1, 1)) * squares - r.terms)
            variance = np.maximum(mean.std_error**2 + r.paired - slope * r.doubled, r.paired / 2)
            errors = {SAMPLING: np.sqrt(variance) / unit, BINNING: r.bias / unit}
            return self._with_steps(replace(mean, value=value, errors=errors), moves, bounds)

        moves = on_a_share(rare * np.array([1 - rest, rest]) / whole, rare / whole / self.n)
        return (
            estimate(1 - rest, rest, whole, moves, SHARE),
            estimate(total - left, 1.0, 1.0, rare * UP_ONLY, NOT_NEGATIVE),
        )

    def _with_steps(self, estimate: Estimate, influences: Array, bounds: Bounds) -> Estimate:
        steps = steps_that_matter(influences / self.n, estimate.std_error)
        return replace(estimate, steps=steps, bounds=bounds)

    def estimates(self) -> Estimates:
        found = {
            kind: Estimate.combined(each, one_above_another)
            for kind, each in self._found.items()
            if each
        }
        varies = self._spread > 0
        parts, lost = unscale(found["variance"], 2 * self._exponent)
        total = self._mean_of(self._squares)
        total = self._with_steps(total, self._far_square * UP_ONLY, NOT_NEGATIVE)
        total, lost_too = unscale(total, 2 * self._exponent)
        shift = self._with_steps(
            replace(self._mean_of(self.y), value=0 * self._centre), np.abs(self._far.T), ANY
        )
        few_rows, doubtful = judge_tail(self._sizes, {"f": self._tail}, 2, self.n)
        diagnosis = Diagnosis(
            constant=~varies,
            rounding_only=only_rounding(self._spread, self._centre),
            few_rows=few_rows & varies,
            mean_dominates=np.zeros_like(varies),
            out_of_range=lost | lost_too,
            doubtful=doubtful & varies,
            too_few_rows=np.zeros_like(varies),
        )
        quantities = {
            "first_order": found["share"],
            "first_order_variance": parts,
            "total_variance": total,
            "mean": replace(unscale(shift, self._exponent)[0], value=self._centre),
        }
        pooled = {"first_order": found["pooled"]} if "pooled" in found else {}
        return Estimates(quantities, diagnosis, np.full(len(varies), self.n), pooled)
