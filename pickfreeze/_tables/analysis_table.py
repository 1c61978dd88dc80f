"""The table of a probabilistic analysis: a row for each run, with its inputs and net benefits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._frames import OPTIONS
from .._types import Array
from .cells import KEYS, OUTPUTS
from .observed import as_table, outputs_beside, refuse_missing
from .writing import as_output


def split_outputs(X: Any, net_benefits: Any, options: list[Any] | None) -> tuple[Any, Any]:
    """X without the columns that are no inputs, and the net benefits as a table or an array.

    Those columns are the net benefits themselves; and in a result's runs, its keys and outputs.
    """
    X = pd.DataFrame(X) if isinstance(X, Mapping) else X
    is_table = isinstance(X, pd.DataFrame)
    if isinstance(net_benefits, Mapping):
        has_index = any(isinstance(column, pd.Series) for column in net_benefits.values())
        net_benefits = pd.DataFrame(net_benefits, X.index if is_table and not has_index else None)
    if net_benefits is None and is_table:
        net_benefits = options or X.attrs.get(OPTIONS) or X.attrs.get(OUTPUTS)
    if net_benefits is None:
        raise ValueError("fit_data needs net_benefits, with a column for each option; got None.")
    if not is_table:
        return X, net_benefits
    is_short_list = isinstance(net_benefits, list | tuple) and len(net_benefits) < len(X)
    if is_short_list and all(map(np.isscalar, net_benefits)):
        net_benefits = _columns_named(X, net_benefits)
    in_both = [name for name in getattr(net_benefits, "columns", ()) if name in X]
    own = [
        name
        for name in in_both
        if as_output(name) not in X  # else X's column of that name is an input
        and np.array_equal(X[name].dropna(), net_benefits[name].dropna())
    ]
    keys = list(KEYS) if set(KEYS) <= set(X.columns) else []
    no_inputs = [*keys, *X.attrs.get(OUTPUTS, ()), *own]
    return X.drop(columns=no_inputs, errors="ignore"), net_benefits


def _columns_named(X: pd.DataFrame, names: Sequence[Any]) -> pd.DataFrame:
    """In a result's runs, an output that is named like an input has a suffix."""
    headers = [as_output(name) if as_output(name) in X else name for name in names]
    if missing := [header for header in headers if header not in X]:
        raise ValueError(
            f"The options must be columns of X, {listing(X.columns)}; got {listing(missing)}."
        )
    return X[headers].set_axis(list(names), axis=1)


def read_analysis(X: Any, y: Any) -> tuple[pd.DataFrame, Array, Any]:
    """The inputs, checked; the ``(rows, options)`` net benefits; and those as they came."""
    table = as_table(X).infer_objects()
    values = outputs_beside(X, y, len(table), "net_benefits")
    for name, column in table.items():
        is_bad = column.isna()
        if column.dtype.kind == "f":
            is_bad = is_bad | np.isinf(column)
        refuse_missing(f"X's column {name!r}", is_bad.to_numpy(dtype=bool), table.index)
    return table, values, y
