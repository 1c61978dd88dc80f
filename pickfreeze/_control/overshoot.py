"""Surrogates that shoot far beyond the output's values, somewhere that no run has been.

A polynomial that follows a kink or a cap may take absurd values in an input's tail, or where
several inputs are far out at once. No held-out run shows that, yet its variances hold it. Cheap
runs of the surrogate do show it, if many of them lie in the tails.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._designs.mixing import CHEAP, MixingDesign
from .._designs.points import SobolPoints
from .._formulas.formula import ControlErrors
from .._surrogates.forms import Surrogate
from .._surrogates.runs import Runs
from .._types import Array
from .crossfit import Adjusted, Control

FEWEST_POINTS, MOST_POINTS, MOST_VALUES = 2**9, 2**13, 2**19
FURTHEST, NEAREST = 1e-9, 0.1  # tail probabilities, between which points are added
TAIL_RUNS, TAIL_LENGTHS = 16, 6.0
FADING = 0.5  # a true tail holds less variance beyond the limits than this share of that before


class Overshoot:
    """For surrogates of the ``(runs of a row, outputs, rows)`` values, which are centred.

    ``draws`` makes a surrogate's runs from the design's uniform numbers.
    """

    def __init__(self, design: MixingDesign, draws: Callable[[Array], Runs], values: Array) -> None:
        self.design, self.draws, self.values = design, draws, values

    @cached_property
    def _points(self) -> tuple[Runs, Array]:
        """With their weights. In every second one, one input in turn is moved into a tail."""
        d, room = len(self.design.law), MOST_VALUES // self.values.shape[1]
        n = int(np.clip(2 ** room.bit_length() // 2, FEWEST_POINTS, MOST_POINTS))
        u = SobolPoints(d, self.design.seed, (CHEAP, 8), 2)(0, n)
        moved = np.arange(1, n, 2), np.arange(n // 2) % d
        span, own = np.log(NEAREST / FURTHEST), u[moved]
        tail = NEAREST * np.exp(-span * np.abs(2 * own - 1))
        u[moved] = np.where(own < 0.5, tail, 1 - tail)
        tails = np.minimum(u, 1 - u)
        density = np.where(tails <= NEAREST, 1 / (2 * span * np.maximum(tails, FURTHEST)), 0.0)
        return self.draws(u), 2 / (1 + density.mean(axis=1)) / n

    @cached_property
    def _ranges(self) -> tuple[Array, Array]:
        """That of the runs, and the limits beyond it. Each is ``(2, outputs, 1)``.

        A limit lies further out by half the range, or by several times the span of the outermost
        few runs, if that is more.
        """
        by_output = np.nan_to_num(self.values).swapaxes(0, 1).reshape(self.values.shape[1], -1)
        ordered, depth = np.sort(by_output, axis=1), min(TAIL_RUNS, by_output.shape[1] // 2)
        ends, inner = ordered.T[[0, -1]], ordered.T[[depth, -1 - depth]]
        margins = np.maximum((ends[1] - ends[0]) / 2, TAIL_LENGTHS * np.abs(ends - inner))
        return ends[..., None], (ends + margins * [[-1], [1]])[..., None]

    def variance(self, surrogate: Surrogate) -> Array:
        """For each output, what the surrogate holds beyond the limits, unless its tail fades."""
        # So far out, a surrogate may overflow, and SciPy's quantile functions may warn.
        quiet = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
        with quiet, np.errstate(all="ignore"):
            (points, weights), (seen, limits) = self._points, self._ranges
            values = surrogate(points)
            if not np.any((values < limits[0]) | (values > limits[1])):
                return np.zeros(len(values))
            within = np.clip(values, *limits) ** 2
            beyond = (values**2 - within) @ weights
            before = (within - np.clip(values, *seen) ** 2) @ weights
            return np.where(beyond > FADING * before, beyond, 0.0)

    def as_misfit(self, surrogate: Surrogate) -> float:
        """The misfit that does as much harm: it gives an index an error of √(misfit / rows)."""
        spread = np.maximum(np.nanvar(self.values, axis=(0, 2)), 1e-300)
        shares = np.minimum(self.variance(surrogate), spread) / spread
        return self.values.shape[-1] * float(np.mean(shares**2))

    def noted(self, control: Control, by_fold: Sequence[Surrogate]) -> Control:
        """The control, with its folds' overshoot among its errors. Later rows get the first."""
        each = [self.variance(surrogate) for surrogate in by_fold]
        return _WithOvershoot(control, np.maximum(each[0], np.mean(each, axis=0)))


@dataclass(frozen=True)
class _WithOvershoot:
    control: Control
    variance: Array

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        return self.control.adjust(values, rows)

    def errors(self, n_rows: int, with_bounds: bool = True) -> ControlErrors | None:
        errors = self.control.errors(n_rows, with_bounds)
        return None if errors is None else errors._replace(overshoot=self.variance)
