"""First-order indices from rows that are spread evenly: quasi-random points, or a grid.

On independent rows, the other inputs add a known amount of noise to the means of an input's bins,
and that is taken off. On even rows they add less, often nothing, and now and then far more. So the
other inputs' own effects are fitted and removed first, and an input's effect is then fitted with
as few numbers as it needs. What noise those could still hold goes into the standard error.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._data.evenness import cells_of, independent_pairs, is_chequered
from ..._utils.types import Array
from .bins import Residual, bin_starts

MOST_LEVELS = 32  # an input with more values is fitted by straight pieces
LEAST_ROWS, LEAST_AT_LEVEL = 4, 12  # in a piece, and on average at a level
FINE, FAINT = 16, 0.25  # pieces, and a share of what the other inputs leave
MOST_ALIASED = 4096  # rows in a piece; longer stretches of points are even in several inputs
PENALTY = 3.0  # one more number must explain so many times what it would explain of noise
# With fewer rows than this times the inputs squared, the points tie some inputs together. What one
# then explains only by standing in for another may not be its own.
ROWS_FOR_PAIRS = 4
SWEEPS = (1, 1, 1, 4, 4, 16, None)  # the most pieces in each
NEARLY_ALL = 8.0  # times what is left: more than the points let through of an interaction
LEAK = 2.0  # what even rows let through is mostly far less than noise, and now and then more


@dataclass(frozen=True)
class Effect:
    values: Array  # (outputs, rows), centred
    error_bound: Array  # (outputs,): how much variance it may hold in error, or lack


class Axis:
    """One input, sorted."""

    def __init__(self, x: Array, by_level: bool) -> None:
        self.order = np.argsort(x)
        self.x = x[self.order].astype(float)
        is_new = x[self.order][1:] != x[self.order][:-1]
        self.changes = np.flatnonzero(is_new) + 1
        self.codes = np.concatenate([[0], np.cumsum(is_new)])  # in sorted order
        self.by_level = by_level or len(self.changes) < min(MOST_LEVELS, len(x) / LEAST_AT_LEVEL)

    @cached_property
    def codes_by_row(self) -> Array:
        return self.codes[np.argsort(self.order)]

    def effect(self, y: Array, most_pieces: int | None = None) -> Effect:
        """Fit ``(outputs, rows)`` values by the levels' means, or by straight pieces."""
        y = y.take(self.order, axis=-1)
        y = y - y.mean(axis=-1, keepdims=True)
        if self.by_level:
            fit, numbers = self._pieces(y, np.append(0, self.changes))
            error_bound = (
                numbers * ((y - fit) ** 2).mean(axis=-1) / max(len(self.x) - numbers - 1, 1)
            )
        else:
            fit, error_bound = self._best_pieces(y, most_pieces or len(self.x) // LEAST_ROWS)
        values = np.empty_like(fit)
        values[:, self.order] = fit
        return Effect(values, error_bound)

    def _best_pieces(self, y: Array, most: int) -> tuple[Array, Array]:
        """The number of pieces doubles, and the fit with the least penalised error is taken.

        At some fine scale, the points confuse any input with a part of an interaction. The rest of
        it is then left unexplained. Such a pattern is not believed, but counts in the error bound.
        """
        n, whole = len(self.x), (y**2).mean(axis=-1)
        # Of the best fit so far, for each output:
        best, best_score = np.zeros_like(y), np.full(len(y), np.inf)
        best_explained, error_bound, fits_since = np.zeros((3, len(y)))
        suspect = np.zeros(len(y))  # the variance that it may owe to such a pattern
        pieces = 1
        while pieces <= max(most, 1):
            fit, numbers = self._pieces(y, bin_starts(self.changes, -(-n // pieces), n))
            if pieces > 1 and numbers >= n - 1:  # no residual is left to judge it by
                break
            explained = (fit**2).mean(axis=-1)
            gain, left = explained - best_explained, np.maximum(whole - explained, 0.0)
            by_noise = numbers * left / (n - numbers - 1)  # what so many numbers explain anyway
            score, follows_best = left + PENALTY * by_noise, fits_since == 0

            is_better = score < best_score
            if pieces >= FINE:
                leaves_little = gain > NEARLY_ALL * left
                only_refines = follows_best & (gain < best_explained)
                is_better &= leaves_little | only_refines
            elif pieces > 1 and n / pieces <= MOST_ALIASED:
                is_new_and_faint = (gain > best_explained) & (explained < FAINT * whole)
                suspect += np.where(is_better & is_new_and_faint, gain, 0.0)

            # The best fit lacks what the next finer one adds, and what stands out in any other.
            stands_out = (gain - by_noise * (1 + 6 / np.sqrt(numbers or 1))) / 2 / LEAK
            lacking = np.where(
                follows_best, np.hypot(error_bound, gain), np.maximum(error_bound, stands_out)
            )
            error_bound = np.where(is_better, by_noise, lacking)

            best[is_better] = fit[is_better]
            best_explained = np.where(is_better, explained, best_explained)
            best_score = np.where(is_better, score, best_score)
            fits_since = np.where(is_better, 0, fits_since + 1)
            may_skip = fits_since.min() >= 2 and 4 * pieces <= most
            pieces *= 4 if may_skip else 2
        suspect = np.minimum(suspect, NEARLY_ALL * (whole - best_explained))
        return best, np.hypot(error_bound, suspect / 2 / LEAK)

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
        orders, codes = [a.order for a in self.axes], [a.codes for a in self.axes]
        self.independent = independent_pairs(orders, codes)
        for j, k in zip(*np.nonzero(np.triu(~self.independent, k=1)), strict=True):
            if not (self.axes[j].by_level or self.axes[k].by_level):
                aliased = is_chequered(self.axes[j].codes_by_row, self.axes[k].codes_by_row)
                self.independent[j, k] = self.independent[k, j] = aliased
        self.effects, rest = [np.zeros_like(y) for _ in columns], y.copy()
        for most_pieces in SWEEPS:  # coarse at first, or one input could stand in for another
            for j, axis in enumerate(self.axes):
                rest += self.effects[j]
                self.effects[j] = axis.effect(rest, most_pieces).values
                rest -= self.effects[j]
        # Independent inputs' effects have no covariance. What the rows show is an error in Var y.
        effects = np.array(self.effects).swapaxes(0, 1)  # (outputs, inputs, rows)
        products = effects @ effects.swapaxes(1, 2)  # (outputs, inputs, inputs)
        self.stray = (products * self.independent).sum(axis=(1, 2)) / y.shape[-1]

    def without_others(self, at: Array) -> Array:
        """The values less the effects of all inputs that are independent of those ``at``."""
        others = np.flatnonzero(self.independent[at].all(axis=0))
        return self.y - sum(self.effects[k] for k in others if k not in at)

    def of_regression(self, residual: Residual, target: Array, n_folds: int) -> Residual:
        """Correct what a cross-fitted regressor has left of ``target``, from `without_others`.

        Even rows leave each fold opposite to the others, which inflates its residuals by anything
        up to the fold's share of the rows. The middle of that range is taken off.
        """
        excess = np.maximum(residual.terms.mean(axis=-1), 0.0) / n_folds / 2
        terms = residual.terms - excess[:, None] + self.y**2 - target**2
        return replace(residual, terms=terms, bias=np.hypot(residual.bias, excess))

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
        half_a_row = squares.mean(axis=-1) / n / 2
        error_bound = np.sqrt(
            (LEAK * effect.error_bound) ** 2 + half_a_row**2 + ((1 - rest) * self.stray) ** 2
        )
        if len(at) == 1 and n < ROWS_FOR_PAIRS * len(self.axes) ** 2:
            borrowed = (effect.values**2 - self.effects[at[0]] ** 2).mean(axis=-1)
            error_bound = np.hypot(error_bound, borrowed / 2)
        terms *= n / (n - 1)
        return Residual(self.y, terms, further, 0 * error_bound, error_bound, fitted=effect.values)
