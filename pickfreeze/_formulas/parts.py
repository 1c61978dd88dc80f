"""The parts of a function's variance that an analysis of single runs needs, in one fixed order."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from .._types import Array

MEAN, WHOLE = 0, 1  # the first two places; the parts behind the indices follow


class Parts:
    """``members`` is ``(factors, inputs)``. Factors that overlap have no Shapley effects."""

    def __init__(self, members: Array, second_order: bool = False) -> None:
        self.members, self.disjoint = members, bool(members.sum(axis=0).max() <= 1)
        self.pairs = np.triu_indices(len(members) if second_order else 0, k=1)
        sizes = {
            "first_order": len(members),
            "total_order": len(members),
            "shapley": len(members) if self.disjoint else 0,
            "second_order": len(self.pairs[0]),
        }
        ends = WHOLE + 1 + np.cumsum(list(sizes.values()))
        self.tables = {
            name: slice(end - size, end)
            for (name, size), end in zip(sizes.items(), ends, strict=True)
            if size
        }
        self.count = int(ends[-1])

    def stacked(self, mean: Array, whole: Array, tables: Mapping[str, Array]) -> Array:
        """Along a first axis."""
        return np.concatenate([mean[None], whole[None], *(tables[name] for name in self.tables)])
