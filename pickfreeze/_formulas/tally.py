"""The stream from f-values to sums, in memory that does not grow with the rows."""

from __future__ import annotations

import contextlib
import copy

import numpy as np

from .._threads import one_blas_thread
from .._types import Array
from .formula import Formula, Seen
from .pooling import pooled_terms
from .scale import Scale
from .sizes import Sizes
from .sums import Sums, merge
from .tails import Tail, widest_jump


class Tally:
    """Reduces rows of f-values to a formula's sums.

    Rows are regrouped into chunks of the tally's own size, so the estimates do not depend on how
    the rows were batched. The first chunk, the head, fixes each output's centre and scale.
    """

    def __init__(self, formula: Formula, n_replicates: int = 1) -> None:
        self.formula = formula
        self.n_replicates = n_replicates
        self.n = 0
        self.scale = Scale.unknown()
        self.sums: dict[str, Sums] = {}
        self.pooled: dict[str, Sums] = {}  # for each share, over all outputs
        self._sizes: dict[str, Sizes] = {}
        self._jump = np.zeros(1)
        self._tails: dict[str, Tail] = {}
        self._waiting: list[tuple[Array, Array]] = []
        self._n_waiting = self._n_reduced = 0

    @property
    def least_rows(self) -> int:
        return max(self.formula.min_rows, 2 * self.n_replicates)

    def seen(self, degree: int) -> Seen:
        """All that is known, for estimates in the output's units to the power ``degree``."""
        shapes = {
            name: tail.shape(
                self._sizes[name].pooled, degree if name == "mean" else 2, self.formula.input_tail
            )
            for name, tail in self._tails.items()
        }
        return Seen(self.sums, self._sizes, self._jump, shapes)

    def add(self, values: Array, rows: Array) -> None:
        """Take ``(columns, outputs, n)`` values, NaN for a failed run, and their row numbers."""
        self._waiting.append((values, rows))
        self.n += len(rows)
        self._n_waiting += len(rows)
        while self._n_waiting >= (size := self._next_size(values)):
            self._absorb(*self._take(size))

    def copy(self) -> Tally:
        twin = copy.copy(self)
        twin._waiting = list(self._waiting)
        twin.sums, twin.pooled, twin._sizes = dict(self.sums), dict(self.pooled), dict(self._sizes)
        return twin

    def flushed(self) -> Tally:
        """A copy with the waiting rows taken in. This tally can go on as if never read."""
        twin = self.copy()
        if twin._n_waiting:
            twin._absorb(*twin._take(twin._n_waiting))
        return twin

    def _next_size(self, values: Array) -> int:
        if self.sums:
            return self.formula.chunk_rows(values)
        return self.formula.head_rows(values.shape[0] * values.shape[1])

    def _take(self, size: int) -> tuple[Array, Array]:
        """The first ``size`` waiting rows, as a new array."""
        parts, missing = [], size
        while missing:
            values, rows = self._waiting.pop(0)
            if len(rows) > missing:
                self._waiting.insert(0, (values[..., missing:], rows[missing:]))
            parts.append((values[..., :missing], rows[:missing]))
            missing -= len(parts[-1][1])
        self._n_waiting -= size
        joined = np.empty((*values.shape[:2], size))
        np.concatenate([part[0] for part in parts], axis=-1, out=joined)
        return joined, np.concatenate([part[1] for part in parts])

    def _absorb(self, values: Array, rows: Array) -> None:
        outputs = values[self.formula.value_columns]
        self.scale = self.scale.updated(outputs, self.formula.centred)
        self.scale.apply(outputs)
        limit = contextlib.nullcontext() if self.formula.runs_user_code else one_blas_thread()
        with limit:
            draws = self.formula.draws(values)
            self._tails = {name: Tail.of(d, self._tails.get(name)) for name, d in draws.items()}
            if not self.sums:
                self._jump = widest_jump(draws["f"])
                self.formula = self.formula.prepare(values, rows, self.scale.offset)
            with np.errstate(all="ignore"):  # an overflow is reported with the estimates
                for chunk in self.formula.chunks(values, rows):
                    self._reduce(*chunk)

    def _reduce(self, values: Array, rows: Array) -> None:
        labels = (rows % self.n_replicates, self.n_replicates) if self.n_replicates > 1 else ()
        self._n_reduced += len(rows)
        tables, factors = self.formula.terms_and_factors(values, rows)
        for table, terms in tables.items():
            merge(self.sums, table, Sums.of(terms, *labels))
        for name, factor in factors.items():
            merge(self._sizes, name, Sizes.of(factor))
        if self.formula.pools_outputs and values.shape[1] > 1:
            for name, terms in pooled_terms(
                self.formula, self.sums, self.scale, tables, self._n_reduced
            ).items():
                merge(self.pooled, name, Sums.of(terms, *labels))
