"""The joint law of the inputs, as the rest of the package uses it.

`Inputs` is what users write. This is what it comes to once it has been checked: a way from
independent uniform numbers to the inputs as numbers, and from those to what ``func`` gets.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats
from .._types import Array
from .copula import Copula, to_unit
from .marginals import Atoms, Marginal, tail_index


@dataclass(frozen=True, eq=False)
class Law:
    names: tuple[str, ...]
    marginals: Sequence[Marginal]
    copula: Copula | None  # None for independent inputs
    as_frame: bool

    def __len__(self) -> int:
        return len(self.names)

    @property
    def bounded(self) -> bool:
        return all(marginal.bounded for marginal in self.marginals)

    @property
    def has_text(self) -> bool:
        return any(marginal.is_text for marginal in self.marginals)

    @property
    def texts(self) -> list[str]:
        """The inputs' names, and some of their values that are text."""
        labels = [
            m.labels[:50]
            for m in self.marginals
            if isinstance(m, Atoms) and m.is_text and m.labels is not None
        ]
        return [*self.names, *(str(label) for some in labels for label in some)]

    @cached_property
    def tail_index(self) -> float:
        """That of the input with the heaviest tail."""
        return max(map(tail_index, self.marginals))

    def quantiles(self, u: Array) -> Array:
        """The inputs at the ``(..., inputs)`` probabilities u. Text stands as its position."""
        x = np.empty_like(u)
        for j, marginal in enumerate(self.marginals):
            x[..., j] = marginal.quantile(u[..., j])
        return x

    def joint_draws(self, u: Array) -> Array:
        """Draws of all inputs, with their dependence, from independent uniform numbers."""
        return self.quantiles(u if self.copula is None else to_unit(self.copula.scores(u)))

    def present(self, x: Array, at: Sequence[int] | None = None) -> Any:
        """``(runs, inputs)`` numbers, of all inputs or of those ``at``, as ``func`` gets them."""
        if not self.as_frame:
            return x
        columns = {}
        for j, column in zip(at or range(len(self)), x.T, strict=True):
            marginal = self.marginals[j]
            if isinstance(marginal, Atoms) and marginal.labels is not None:
                column = marginal.labels[np.searchsorted(marginal.values, column)]
            columns[self.names[j]] = column
        return pd.DataFrame(columns)

    def numbers(self, y: Any, at: Sequence[int]) -> Array:
        """Undo `present`."""
        if not isinstance(y, pd.DataFrame):
            return as_floats("y", y).reshape(len(y), len(at))
        columns = []
        for j in at:
            marginal, column = self.marginals[j], y[self.names[j]]
            if isinstance(marginal, Atoms) and marginal.labels is not None:
                column = column.map(dict(zip(marginal.labels, marginal.values, strict=True)))
            columns.append(as_floats("y", column))
        return np.column_stack(columns)
