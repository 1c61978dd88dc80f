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
from .intervals import HARMLESS_STEP, score_reach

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

    def __init__(self, residuals: Array, least_step: float) -> None:
        def running(terms: Array) -> Array:
            return np.pad(terms.cumsum(axis=1), ((0, 0), (1, 0)))

        changes = np.diff(residuals, prepend=residuals[:, :1])
        self.totals, self.squares = running(residuals), running(residuals**2)
        self.half_changes = running(changes**2 / 2)
        self.step = np.maximum(size_of(residuals), least_step)[:, None]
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
        steps = np.maximum(self.step / counts - HARMLESS_STEP * errors, 0.0)
        reach = score_reach(t * errors, steps, level)
        low, high = (means - reach).min(axis=0), (means + reach).max(axis=0)
        return _Window(Band(mean, np.sqrt(variance / count), low, high), means, errors, is_uneven)


def _sides(ordered: Array, at: Array, width: int) -> list[tuple[Array, Array]]:
    """So many runs below and above each value. Those with the very value are all in both."""
    first, after = np.searchsorted(ordered, at), np.searchsorted(ordered, at, "right")
    below = np.clip(after - width, 0, first), after
    above = first, np.clip(first + width, after, len(ordered))
    return [below, above]


def local_means(
    x: Array, residuals: Array, at: Array, is_exact: bool, level: float, least_step: float = 0.0
) -> Band:
    """From independent runs in a random order, with ``(outputs, runs)`` residuals.

    If ``is_exact``, only the runs with the very value count. ``least_step`` is the size of a
    residual that is known to be possible, even if no run had it.
    """
    order = np.argsort(x, kind="stable")
    ordered, in_order = x[order], _Residuals(residuals[:, order], least_step)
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
