"""For an estimate that is no sum over rows, but needs all of them at once."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._types import Array
from .estimates import Estimates


class Analysis(ABC):
    """Takes the place of a `Formula`, for rows of one run."""

    width: int  # about how many estimates an output has
    min_rows: int
    draws_per_row: float = 1
    value_columns = slice(None)
    fills_gaps = False  # whether a surrogate stands in for the model, also where that fails

    def without_control(self) -> None:
        return None

    def check_outputs(self, names: Sequence[Any]) -> None:
        """Called with the outputs' names, as soon as they are known."""
        return

    @abstractmethod
    def estimates(self, y: Array, rows: Array) -> Estimates:
        """From ``(outputs, rows)`` values, NaN for a failed run, and their row numbers."""


class WholeSample:
    """Takes the place of a `Tally`. It keeps the rows, and analyses them when it is asked to."""

    def __init__(self, formula: Analysis) -> None:
        self.formula, self.least_rows, self.n = formula, formula.min_rows, 0
        self._parts: tuple[tuple[Array, Array], ...] = ()
        self._estimates: Estimates | None = None

    def add(self, values: Array, rows: Array) -> None:
        self._parts += ((values[0], rows),)
        self.n, self._estimates = self.n + len(rows), None

    def copy(self) -> WholeSample:
        return copy.copy(self)

    def estimates(self) -> Estimates:
        if self._estimates is None:
            y, rows = (np.concatenate(each, axis=-1) for each in zip(*self._parts, strict=True))
            self._estimates = self.formula.estimates(np.ascontiguousarray(y), rows)
        return self._estimates
