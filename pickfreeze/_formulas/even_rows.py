"""First-order indices from rows that are spread evenly: quasi-random points, or a grid.

On independent rows, the other inputs add a known amount of noise to the means of an input's bins,
and that is taken off. On even rows they add less, often nothing, and now and then far more. So the
other inputs' own effects are fitted and removed first, and an input's effect is then fitted with
as few numbers as it needs. What noise those could still hold goes into the standard error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._types import Array
from .evenness import cells_of, independent_pairs
from .given_data import Residual, bin_starts

MOST_LEVELS = 32  # an input with more values is fitted by straight pieces
LEAST_ROWS = 12  # in a piece
FINE, FAINT = 16, 0.25  # pieces, and a share of what the other inputs leave
MOST_ALIASED = 4096  # rows in a piece; longer stretches of points are even in several inputs
PENALTY = 3.0  # one more number must explain so many times what it would explain of noise
SWEEPS = 3
LEAK = 2.0  # what even rows let through is mostly far less than noise, and now and then more


@dataclass(frozen=True)
class Effect:
    values: Array  # (outputs, rows), centred
    doubt: Array  # (outputs,): how much variance it may hold in error, or lack


class Axis:
    """One input, sorted."""

    def __init__(self, x: Array, by_level: bool) -> None:
        self.order = np.argsort(x)
        self.x = x[self.order].astype(float)
        is_new = x[self.order][1:] != x[self.order][:-1]
        self.changes = np.flatnonzero(is_new) + 1
        self.codes = np.concatenate([[0], np.cumsum(is_new)])  # in sorted order
        self.by_level = by_level or len(self.changes) < min(MOST_LEVELS, len(x) / LEAST_ROWS)

    @property
    def codes_by_row(self) -> Array:
        return self.codes[np.argsort(self.order)]

    def effect(self, y: Array, most_pieces: int | None = None) -> Effect:
        """Fit ``(outputs, rows)`` values by the levels' means, or by straight pieces."""
        y = y.take(self.order, axis=-1)
        y = y - y.mean(axis=-1, keepdims=True)
        if self.by_level:
            fit, numbers = self._pieces(y, np.append(0, self.changes))
            doubt = numbers * ((y - fit) ** 2).mean(axis=-1) / max(len(self.x) - numbers - 1, 1)
        else:
            fit, doubt = self._best_pieces(y, most_pieces or len(self.x) // LEAST_ROWS)
        values = np.empty_like(fit)
        values[:, self.order] = fit
        return Effect(values, doubt)

    def _best_pieces(self, y: Array, most: int) -> tuple[Array, Array]:
        """Double the pieces until that has failed to pay a few times in a row."""
        n, whole = len(self.x), (y**2).mean(axis=-1)
        best, best_score = np.zeros_like(y), np.full(len(y), np.inf)
        doubt, sudden, kept, since = np.zeros((4, len(y)))
        pieces = 1
        while pieces <= max(most, 1) and since.min() < 3:
            fit, numbers = self._pieces(y, bin_starts(self.changes, -(-n // pieces), n))
            explained = (fit**2).mean(axis=-1)
            noise = numbers * np.maximum(whole - explained, 0.0) / (n - numbers - 1)
            score = whole - explained + PENALTY * noise
            better = score < best_score
            # What the next finer fit would add is a measure of what the chosen one lacks.
            doubt = np.where(~better & (since == 0), np.hypot(doubt, explained - kept), doubt)
            # A fine or faint pattern that coarser fits hardly saw may be that of an interaction.
            faint = (explained < FAINT * whole) & (pieces > 1) & (n / pieces <= MOST_ALIASED)
            suspect = better & (explained > 2 * kept) & (faint | (pieces >= FINE))
            sudden += np.where(suspect, explained - kept, 0.0)
            best[better], best_score[better] = fit[better], score[better]
            doubt[better], kept[better] = noise[better], explained[better]
            since, pieces = np.where(better, 0, since + 1), 2 * pieces
        return best, np.hypot(doubt, sudden / 2 / LEAK)

    def _pieces(self, y: Array, starts: Array) -> tuple[Array, int]:
        """A line through each bin, and how many numbers that takes beside the overall mean."""
        sizes = np.diff(starts, append=len(self.x))
        mixed = self.x[starts] != self.x[starts + sizes - 1]

        def mean(values: Array) -> Array:
            return np.repeat(np.add.reduceat(values, starts, axis=-1) / sizes, sizes, axis=-1)

        fit = mean(y)
        if mixed.any():
            x = (self.x - mean(self.x)) / np.ptp(self.x) * np.repeat(mixed, sizes)
            fit += x * (mean(x * y) / np.maximum(mean(x * x), 1e-300))
        return fit, len(starts) + int(mixed.sum()) - 1


class EvenRows:
    """Each input's own effect on ``(outputs, rows)`` centred values, found by backfitting."""

    def __init__(self, columns: Sequence[Array], by_level: Sequence[bool], y: Array) -> None:
        self.y, self.axes = y, [Axis(*pair) for pair in zip(columns, by_level, strict=True)]
        self.independent = independent_pairs(
            *zip(*((a.order, a.codes) for a in self.axes), strict=True)
        )
        self.effects, rest = [np.zeros_like(y) for _ in columns], y.copy()
        for sweep in range(SWEEPS):  # coarse at first, or one input could stand in for another
            for j, axis in enumerate(self.axes):
                rest += self.effects[j]
                self.effects[j] = axis.effect(rest, 4**sweep if sweep < SWEEPS - 1 else None).values
                rest -= self.effects[j]

    def without_others(self, at: Array) -> Array:
        """The values less the effects of all inputs that are independent of those ``at``."""
        others = np.flatnonzero(self.independent[at].all(axis=0))
        return self.y - sum(self.effects[k] for k in others if k not in at)

    def residual(self, at: Array) -> Residual | None:
        """What the inputs ``at`` leave unexplained; None for a group that needs a regressor."""
        axes, n = [self.axes[j] for j in at], self.y.shape[-1]
        if len(axes) > 1:
            cells = cells_of([axis.codes_by_row for axis in axes])
            if not all(axis.by_level for axis in axes) or cells.max() >= n / 2:
                return None
            axes = [Axis(cells, by_level=True)]
        own = self.without_others(at)
        effect = axes[0].effect(own)
        # The error is that of independent rows, with or without the others' effects: the greater.
        terms, others = (self.y - effect.values) ** 2, 2 * effect.values * (self.y - own)
        terms += others.mean(axis=-1, keepdims=True)
        squares = self.y**2
        rest = terms.sum(axis=-1) / np.maximum(squares.sum(axis=-1), 1e-300)
        influence = terms - rest[:, None] * squares
        further = np.maximum((influence + others).var(axis=-1) - influence.var(axis=-1), 0.0) / n
        doubt = np.hypot(LEAK * effect.doubt, squares.mean(axis=-1) / n / 2)  # half a row at least
        return Residual(self.y, terms * (n / (n - 1)), further, 0 * doubt, doubt)
