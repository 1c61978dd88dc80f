"""What ``func`` returns for a batch, as a table of floats with a name for each output."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import as_floats, listing
from .._utils.frames import as_pandas
from .._utils.labels import names_of
from .._utils.names import NamedOutput
from .._utils.types import Array

OutputNames = tuple[Any, ...]
_last_named: list[tuple[pd.Index, OutputNames]] = [(pd.Index([]), ())]  # dates are slow to write


def element_names(key: Any, axes: Sequence[Any]) -> list[Any]:
    """Names such as ``level[3, north]``, with the last axis running fastest."""
    if not axes:
        return [key]
    texts = [
        axis.astype(str) if isinstance(axis, pd.DatetimeIndex) else map(str, axis) for axis in axes
    ]
    return [f"{key}[{', '.join(cell)}]" for cell in itertools.product(*texts)]


def read_outputs(returned: Any, x: Any, source: str) -> tuple[Array, OutputNames]:
    """Check what came back for the draws ``x``, and copy it."""
    if not (isinstance(returned, list | tuple) or hasattr(returned, "dims")):  # these are arrays
        returned = as_pandas(returned)
    if isinstance(returned, Mapping) and returned:
        return _of_mapping(returned, x, source)
    outputs = _checked(returned, x, source)
    if outputs.ndim > 2:
        names = tuple(element_names("f", [range(size) for size in outputs.shape[1:]]))
    else:
        names = output_names(returned, outputs.size // len(x))
    return outputs.reshape(len(x), -1), names


def _checked(returned: Any, x: Any, source: str) -> Array:
    if returned is None:
        raise TypeError(f"{source} must be real numbers, got None. Is a return statement missing?")
    outputs, n = as_floats(source, returned), len(x)
    if outputs.ndim == 0 or len(outputs) != n or not outputs.size:
        if outputs.ndim > 1 and n in outputs.shape[1:]:
            hint = "Transpose it: draws run along the first axis."
        else:
            hint = "Input j of a batch is x[:, j]. If func takes one draw, wrap it in per_row."
        raise ValueError(
            f"{source} must have the shape ({n},) or ({n}, k) for a batch of shape {x.shape}, got "
            f"{outputs.shape}. {hint}"
        )
    return outputs


def _of_mapping(returned: Mapping[Any, Any], x: Any, source: str) -> tuple[Array, OutputNames]:
    parts, names = [], []
    for key, item in returned.items():
        item = as_pandas(item)
        values = _checked(
            np.atleast_1d(item) if np.isscalar(item) else item, x, f"{source} {key!r}"
        )
        axes = [item.columns] if isinstance(item, pd.DataFrame) else map(range, values.shape[1:])
        parts.append(values.reshape(len(x), -1))
        names += element_names(key, list(axes))
    return np.hstack(parts), _names_in(pd.Index(names, dtype=object, tupleize_cols=False))


def output_names(table: Any, count: int) -> OutputNames:
    """A DataFrame's columns; else ``"f"`` for one output, and positions for several."""
    if isinstance(table, pd.DataFrame):
        return _names_in(table.columns)
    if isinstance(table, pd.Series) and isinstance(table.name, str) and table.name:
        return NamedOutput(("f",), table.name)
    return ("f",) if count == 1 else tuple(range(count))


def _names_in(columns: pd.Index) -> OutputNames:
    last, names = _last_named[0]
    if columns.dtype != object and columns.dtype == last.dtype and columns.equals(last):
        return names
    if columns.has_duplicates:
        raise ValueError(f"The outputs' names must be distinct, got {listing(columns)}.")
    names = names_of(columns)
    _last_named[0] = columns, names
    return names
