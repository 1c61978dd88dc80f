"""The draws of a user's samplers as plain numbers, to find out where runs fail."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array

MOST_COLUMNS = 1000


class Draws(NamedTuple):
    x: Array  # (runs, columns)
    names: tuple[str, ...]


def as_numbers(x: Any, y: Any = None) -> Draws:
    """The columns of X, and of the Y that they were drawn for. Text becomes a number of its own."""
    columns = _columns("X", x) | (_columns("Y", y) if y is not None and len(y) == len(x) else {})
    numbers = [
        column
        if column.dtype.kind in "biuf"
        else pd.util.hash_array(column.astype(str).astype("O"))
        for column in columns.values()
    ]
    return Draws(np.array(numbers, dtype=float).reshape(-1, len(x)).T, tuple(columns))


def _columns(symbol: str, draws: Any) -> dict[str, Array]:
    if isinstance(draws, pd.DataFrame):
        return {str(name): c.to_numpy() for name, c in draws.iloc[:, :MOST_COLUMNS].items()}
    if np.ndim(draws) == 1:
        return {symbol: np.asarray(draws)}
    flat = np.asarray(draws).reshape(len(draws), -1)[:, :MOST_COLUMNS]
    return {f"{symbol}[{j}]": column for j, column in enumerate(flat.T)}
