"""A study's runs as plain numbers, whatever design or table they came from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .law import Law
from .marginals import Atoms, Marginal
from .observed_columns import ObservedColumns


@dataclass(frozen=True)
class RunsMade:
    x: Array  # (runs, columns)
    y: Array  # (outputs, runs), with NaN for a failed run
    units: Array  # runs with one number were made from one another
    independent: Array  # a mask of runs that share no draw
    names: list[Any]
    marginals: list[Marginal]
    law: Law | None  # None if it is not known how the columns depend on one another

    @classmethod
    def drawn_from(cls, law: Law, x: Array, y: Array, units: Array, independent: Array) -> RunsMade:
        y = np.where(np.isfinite(y), y, np.nan)
        return cls(x, y, units, independent, list(law.names), law.marginals_for_surrogates, law)

    @classmethod
    def observed(cls, table: pd.DataFrame, y: Array, units: Array) -> RunsMade:
        found, y = ObservedColumns.of(table), np.where(np.isfinite(y), y, np.nan)
        return cls(found.x, y, units, first_of_each(units), found.names, [*found.marginals], None)

    def only(self, runs: Array) -> RunsMade:
        x, units, independent = self.x[runs], self.units[runs], self.independent[runs]
        return replace(self, x=x, y=self.y[:, runs], units=units, independent=independent)

    @property
    def varying(self) -> list[int]:
        """The columns that are no constants."""
        return np.flatnonzero(np.ptp(self.x, axis=0) > 0).tolist()

    def shown(self, j: int, values: Array) -> Array:
        """Values of column j as the user knows them: text as text."""
        marginal = self.marginals[j]
        if not isinstance(marginal, Atoms) or marginal.labels is None:
            return values
        return marginal.labels.to_numpy()[np.searchsorted(marginal.values, values)]


def first_of_each(units: Array) -> Array:
    """A mask of one run from each unit."""
    mask = np.zeros(len(units), dtype=bool)
    mask[np.unique(units, return_index=True)[1]] = True
    return mask
