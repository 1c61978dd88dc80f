"""The mean of residuals given one input, with a band that allows for the width of the window.

A mean over a window is that of the window, not of its middle. So the runs just below a value and
those just above it each give an interval, and the band spans both. That holds where the residuals'
mean only rises or only falls within the window. Where it clearly varies there, as beside a jump, or
where narrower windows clearly disagree, those take over (Lepski's rule).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .._types import Array
from .decision import size_of
from .intervals import HARMLESS_STEP

FEWEST_IN_WINDOW, NARROWING = 6, 3
UNEVEN = 3.0  # standard errors of the correlation between neighbours
CLEAR = 2.0  # standard errors, by which a narrower window's mean must lie outside the band


class Band(NamedTuple):
    """Each is ``(outputs, values)``."""

    estimate: Array
    std_error: Array
    low: Array
    high: Array


class _Sums:
    """Of sorted runs' residuals, over any stretch of them."""

    def __init__(self, residuals: Array, least_step: float) -> None:
        filled = np.nan_to_num(residuals)
        changes = np.diff(filled, prepend=filled[:, :1])
        powers = np.array([~np.isnan(residuals), filled, filled**2, changes**2 / 2])
        self.running = np.concatenate([0 * powers[..., :1], powers.cumsum(axis=-1)], axis=-1)
        self.step = np.maximum(size_of(filled), least_step)[:, None]
        self.variance = self.over(np.array([0]), np.array([filled.shape[1]]))[2]

    def over(self, start: Array, stop: Array) -> tuple[Array, Array, Array]:
        """The count, the mean and the variance."""
        count, total, squares = self.running[:3, :, stop] - self.running[:3, :, start]
        mean = total / np.where(count > 0, count, np.nan)
        return count, mean, np.maximum(squares - total * mean, 0.0) / np.maximum(count - 1, 1)

    def is_uneven(self, start: Array, stop: Array) -> Array:
        """Whether neighbours are clearly more alike than others (von Neumann's ratio)."""
        count, _, variance = self.over(start, stop)
        between_neighbours = self.running[3][:, stop] - self.running[3][:, start]
        return count * variance - between_neighbours > UNEVEN * np.sqrt(count) * variance

    def band(self, sides: list[tuple[Array, Array]], level: float) -> tuple[Band, Array, Array]:
        """From the stretches below and above. With it come their means and standard errors."""
        count, mean, variance = self.over(sides[0][0], sides[-1][1])
        is_few = count < FEWEST_IN_WINDOW
        variance = np.where(is_few, np.fmax(variance, self.variance), variance)
        counts, means, variances = np.array([self.over(*side) for side in sides]).swapaxes(0, 1)
        counts = np.maximum(counts, 1)
        errors = np.sqrt(np.fmax(variances, variance) / counts)
        quantile = (1 + level) / 2
        t = special.stdtrit(np.maximum(count, FEWEST_IN_WINDOW) - 1, quantile)
        steps = np.maximum(self.step / counts - HARMLESS_STEP * errors, 0.0)
        half_step = special.ndtri(quantile) ** 2 * steps / 2
        reach = half_step + np.hypot(t * errors, half_step)
        ends = np.fmin.reduce(means - reach), np.fmax.reduce(means + reach)
        return Band(mean, np.sqrt(variance / np.maximum(count, 1)), *ends), means, errors


def local_means(
    x: Array, residuals: Array, at: Array, is_exact: bool, level: float, least_step: float = 0.0
) -> Band:
    """From independent runs in a random order, with ``(outputs, runs)`` residuals.

    If ``is_exact``, only the runs with the very value count. ``least_step`` is the size of a
    residual that is known to be possible, even if no run had it.
    """
    order = np.argsort(x, kind="stable")
    sums, n = _Sums(residuals[:, order], least_step), len(x)
    first, after = np.searchsorted(x[order], at), np.searchsorted(x[order], at, "right")
    if is_exact:
        return sums.band([(first, after)], level)[0]
    width, found = max(round(n ** (2 / 3)), FEWEST_IN_WINDOW), []
    is_uneven = []
    while width >= FEWEST_IN_WINDOW:
        below = np.minimum(np.maximum(after - width, 0), first), after
        above = first, np.maximum(np.minimum(first + width, n), after)
        found.append(sums.band([below, above], level))
        is_uneven.append(sums.is_uneven(below[0], above[1]))
        width //= NARROWING
    chosen = np.array(found[-1][0])
    for i in reversed(range(len(found) - 1)):
        band = found[i][0]
        agrees = ~is_uneven[i]
        for _, means, errors in found[i + 1 :]:
            is_out = (means + CLEAR * errors < band.low) | (means - CLEAR * errors > band.high)
            agrees &= ~is_out.any(axis=0)
        chosen = np.where(agrees, band, chosen)
    return Band(*chosen)
