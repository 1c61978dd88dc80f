"""Rows that were drawn from known inputs, as the numbers that those inputs' columns hold."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats, listing
from .._frames import as_pandas
from .._models.law import Law
from .._models.marginals import Atoms
from .._models.parts import Column
from .._types import Array
from .cells import as_label
from .columns import find
from .observed import as_table, outputs_beside, refuse_missing


def read_drawn(law: Law, X: Any, y: Any) -> tuple[Array, Array, pd.Index]:
    """The ``(rows, columns)`` inputs, the ``(rows, outputs)`` outputs, and the rows' labels."""
    X = pd.DataFrame(X) if isinstance(X, Mapping) else as_pandas(X)
    table = as_table(X)
    outputs = outputs_beside(X, y, len(table))
    is_named = isinstance(X, pd.DataFrame) and any(isinstance(name, str) for name in X.columns)
    given = _by_name(law, table) if is_named else _by_position(law, table)
    x = np.empty((len(table), len(law.columns)))
    for j, column in enumerate(law.columns):
        if column.name in given:
            x[:, j] = _numbers(column, table[given[column.name]])
        else:  # a constant
            x[:, j] = column.marginal.quantile(np.array([0.5]))
    return x, outputs, table.index


def _uncertain(law: Law) -> list[str]:
    return [column.name for part in law.parts if part.coordinates for column in part.columns]


def _by_name(law: Law, table: pd.DataFrame) -> dict[str, Any]:
    """Other columns are left alone, and a constant may be missing."""
    uncertain = _uncertain(law)
    names = [name for name in law.names if name in uncertain or name in table.columns]
    return dict(zip(names, find(table, names, "X"), strict=True))


def _by_position(law: Law, table: pd.DataFrame) -> dict[str, Any]:
    for names in (law.names, _uncertain(law)):
        if len(names) == table.shape[1]:
            return dict(zip(names, table.columns, strict=True))
    raise ValueError(
        f"X must have a column for each of the {len(law.names)} inputs {listing(law.names)}, got "
        f"{table.shape[1]} columns. A DataFrame is matched by name, and may have others."
    )


def _numbers(column: Column, cells: pd.Series) -> Array:
    """The cells as floats. Text stands as its position among the input's values."""
    where = f"X's column {column.name!r}"
    refuse_missing(where, cells.isna().to_numpy(), cells.index)
    atoms = column.marginal
    if not (isinstance(atoms, Atoms) and atoms.is_text):
        x = as_floats(where, cells.astype(object).infer_objects())
        refuse_missing(where, ~np.isfinite(x), cells.index)
        return x
    labels: Any = atoms.labels
    codes, seen = pd.factorize(cells)
    known = dict(zip(map(as_label, labels), atoms.values, strict=True))
    if unknown := [cell for cell in seen if as_label(cell) not in known]:
        raise ValueError(
            f"{where} must hold the input's values {listing(labels)}, got {listing(unknown, 5)}."
        )
    return np.array([known[as_label(cell)] for cell in seen])[codes]
