"""The stream from f-values to sums, in memory that does not grow with the rows."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from .._types import Array
from .formula import Formula
from .pooling import Pool
from .slab import Slab, slabs_of

T = TypeVar("T")
Part = tuple[Array, Array]  # (columns, outputs, n) values, and their n row numbers


class Tally:
    """Reduces rows of f-values to a formula's sums.

    Rows are regrouped into chunks of the tally's own size, so the estimates do not depend on how
    the rows were batched. Outputs are taken a slab at a time, which bounds the temporaries.
    """

    def __init__(self, formula: Formula, n_replicates: int = 1) -> None:
        self.formula = formula
        self.n_replicates = n_replicates
        self.n = 0
        self._slabs: list[Slab] = []
        self._outputs: list[slice] = []  # of each slab
        self._pool = Pool()
        self._waiting: list[Part] = []
        self._n_waiting = 0

    @property
    def least_rows(self) -> int:
        return max(self.formula.min_rows, 2 * self.n_replicates)

    def add(self, values: Array, rows: Array) -> None:
        """Take ``(columns, outputs, n)`` values, NaN for a failed run, and their row numbers."""
        if not self._slabs:
            self._outputs = slabs_of(*values.shape[:2])
            pools = self.formula.pools_outputs and values.shape[1] > 1
            self._slabs = [Slab(self.formula, self.n_replicates, pools) for _ in self._outputs]
        self._waiting.append((values, rows))
        self.n += len(rows)
        self._n_waiting += len(rows)
        while self._n_waiting >= (size := self._next_size(values)):
            self._slabs, self._pool = self._absorb(self._take(size), lambda slab: slab)

    def copy(self) -> Tally:
        twin = copy.copy(self)
        twin._waiting = list(self._waiting)
        return twin

    def read(self, reader: Callable[[Slab], T]) -> tuple[list[T], Pool]:
        """Apply ``reader`` to each slab with the waiting rows in it. The tally stays as it is."""
        if not self._waiting:
            return [reader(slab) for slab in self._slabs], self._pool
        return self._absorb(self._waiting, reader)

    def _next_size(self, values: Array) -> int:
        if self._slabs[0].n:
            return self._slabs[0].formula.chunk_rows(values[:, self._outputs[0]])
        return self.formula.head_rows(values.shape[0] * values.shape[1])

    def _take(self, size: int) -> list[Part]:
        """The first ``size`` waiting rows."""
        parts, missing = [], size
        while missing:
            values, rows = self._waiting.pop(0)
            if len(rows) > missing:
                self._waiting.insert(0, (values[..., missing:], rows[missing:]))
            parts.append((values[..., :missing], rows[:missing]))
            missing -= len(parts[-1][1])
        self._n_waiting -= size
        return parts

    def _absorb(self, parts: list[Part], keep: Callable[[Slab], T]) -> tuple[list[T], Pool]:
        """What ``keep`` makes of a copy of each slab with these rows in it, and the new pool."""
        rows = np.concatenate([rows for _, rows in parts])
        kept, pooled = [], []
        for outputs, slab in zip(self._outputs, map(Slab.copy, self._slabs), strict=True):
            joined = np.empty((len(parts[0][0]), outputs.stop - outputs.start, len(rows)))
            np.concatenate([values[:, outputs] for values, _ in parts], axis=-1, out=joined)
            pooled.append((slab.absorb(joined, rows), slab.scale.common_exponent))
            kept.append(keep(slab))
        return kept, self._pool.after(pooled, rows, self.n_replicates)
