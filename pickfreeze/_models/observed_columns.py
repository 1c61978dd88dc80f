"""Columns without stated distributions. Each gets the distribution of its own values."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .marginals import Atoms, observed


@dataclass(frozen=True)
class ObservedColumns:
    x: Array  # (rows, columns); text stands as its position among a marginal's labels
    marginals: list[Atoms]
    names: list[Any]

    @classmethod
    def of(cls, table: pd.DataFrame) -> ObservedColumns:
        """The table must have no missing values."""
        found = [observed(f"The column {name!r}", _plain(column)) for name, column in table.items()]
        x = np.column_stack([atoms.values[codes] for atoms, codes in found])
        return cls(x, [atoms for atoms, _ in found], list(table.columns))

    @classmethod
    def of_draws(cls, draws: Any, name: str) -> ObservedColumns | None:
        """From what a sampler returned. None if that is no table of finite numbers or text."""
        table = as_table(draws, name)
        numbers = table.select_dtypes("number").to_numpy()
        kinds = {pd.api.types.infer_dtype(column) for _, column in table.items()}
        usable = kinds <= {"floating", "integer", "boolean", "string", "categorical"}
        if (
            not usable
            or table.isna().any(axis=None)
            or not np.isfinite(numbers.astype(float)).all()
        ):
            return None
        return cls.of(table)

    def numbers(self, draws: Any) -> Array:
        """Further draws of the same columns. Text that is new counts as the column's first."""
        if isinstance(draws, np.ndarray) and draws.dtype.kind in "biuf":
            return draws.reshape(len(draws), -1).astype(float)
        table = as_table(draws, "")
        table = table[self.names] if isinstance(draws, pd.DataFrame) else table
        columns = []
        for (_, column), atoms in zip(table.items(), self.marginals, strict=True):
            labels: Any = atoms.labels
            columns.append(labels.get_indexer(column).clip(0) if atoms.is_text else column)
        return np.column_stack(columns).astype(float)


def as_table(draws: Any, name: str) -> pd.DataFrame:
    """An array's columns are called ``name``, with a number if there are several."""
    if isinstance(draws, pd.DataFrame):
        return draws.infer_objects()
    array = np.asarray(draws).reshape(len(draws), -1)
    names = [name] if array.shape[1] == 1 else [f"{name}[{j}]" for j in range(array.shape[1])]
    return pd.DataFrame(array, columns=names).infer_objects()


def _plain(column: pd.Series) -> pd.Series:
    """Dates and durations as numbers."""
    if column.dtype.kind in "mM":
        return column.astype("int64").astype(float)
    return column
