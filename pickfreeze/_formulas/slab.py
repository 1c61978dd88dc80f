"""The sums of some of the outputs. A study has one slab, unless it has thousands of outputs."""

from __future__ import annotations

import contextlib
import copy

import numpy as np

from .._threads import one_blas_thread
from .._types import Array
from .formula import Formula, SampleSummary
from .pooling import pooled_terms
from .scale import Scale
from .sizes import Sizes
from .sums import Sums, Terms, join_terms, merge
from .tails import Tail, widest_jump

SLAB_VALUES, FEWEST_OUTPUTS = 2**14, 256  # in one row of a slab


def slabs_of(n_columns: int, n_outputs: int) -> list[slice]:
    """Runs of outputs that are about equally long, and few enough to work on at once."""
    count = -(-n_outputs // max(SLAB_VALUES // n_columns, FEWEST_OUTPUTS))
    return [slice(n_outputs * i // count, n_outputs * (i + 1) // count) for i in range(count)]


class Slab:
    """Its first rows, the head, fix each output's centre and scale, and prepare the formula."""

    def __init__(self, formula: Formula, n_replicates: int, pools: bool) -> None:
        self.formula, self.n_replicates, self.pools = formula, n_replicates, pools
        self.n = 0
        self.scale = Scale.unknown()
        self.sums: dict[str, Sums] = {}
        self._sizes: dict[str, Sizes] = {}
        self._jump = np.zeros(1)
        self._tails: dict[str, Tail] = {}

    def copy(self) -> Slab:
        twin = copy.copy(self)
        twin.sums, twin._sizes = dict(self.sums), dict(self._sizes)
        return twin

    def summary(self, degree: int) -> SampleSummary:
        """All that is known, for estimates in the output's units to the power ``degree``."""
        shapes = {
            name: tail.shape(
                self._sizes[name].pooled, degree if name == "mean" else 2, self.formula.input_tail
            )
            for name, tail in self._tails.items()
        }
        return SampleSummary(self.sums, self._sizes, self._jump, shapes)

    def absorb(self, values: Array, rows: Array) -> dict[str, Terms]:
        """Use up ``(columns, outputs, rows)`` values. Return the rows' `pooled_terms`, if any."""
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
                pooled = [self._reduce(*chunk) for chunk in self.formula.chunks(values, rows)]
        return join_terms(pooled, axis=-1)

    def _reduce(self, values: Array, rows: Array) -> dict[str, Terms]:
        self.n += len(rows)
        tables, factors = self.formula.terms_and_factors(values, rows)
        for table, terms in tables.items():
            merge(self.sums, table, Sums.of_rows(terms, rows, self.n_replicates))
        for name, factor in factors.items():
            merge(self._sizes, name, Sizes.of(factor))
        if not self.pools:
            return {}
        return pooled_terms(self.formula, self.sums, self.scale, tables, self.n)
