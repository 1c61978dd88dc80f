"""The table of a probabilistic analysis: a row for each run, with its inputs and net benefits."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._types import Array
from .cells import KEYS, OUTPUTS
from .observed import as_table, outputs_beside, refuse_missing


def split_outputs(X: Any, net_benefits: Any) -> tuple[Any, Any]:
    """X without the columns that are no inputs, and the net benefits as a table or an array.

    Those columns are the net benefits themselves; and in a result's runs, its keys and outputs.
    """
    X = pd.DataFrame(X) if isinstance(X, Mapping) else X
    if isinstance(net_benefits, Mapping):
        index = X.index if isinstance(X, pd.DataFrame) else None
        given = net_benefits.values()
        net_benefits = pd.DataFrame(
            net_benefits, None if any(isinstance(c, pd.Series) for c in given) else index
        )
    is_table = isinstance(X, pd.DataFrame)
    outputs = [name for name in X.attrs.get(OUTPUTS, ()) if name in X] if is_table else []
    if net_benefits is None and not outputs:
        raise ValueError("fit_data needs net_benefits, with a column for each option; got None.")
    if not is_table:
        return X, net_benefits
    names = outputs if net_benefits is None else net_benefits
    if isinstance(names, list | tuple) and all(map(np.isscalar, names)) and len(names) < len(X):
        if missing := [name for name in names if name not in X]:
            raise ValueError(
                f"net_benefits must name columns of X, {listing(X.columns)}; "
                f"got {listing(missing)}."
            )
        net_benefits = X[list(names)]
    own = [
        name
        for name in getattr(net_benefits, "columns", ())
        if isinstance(name, str) or name in outputs
    ]
    keys = list(KEYS) if set(KEYS) <= set(X.columns) else []
    return X.drop(columns=[*keys, *outputs, *own], errors="ignore"), net_benefits


def read_analysis(X: Any, y: Any) -> tuple[pd.DataFrame, Array, Any]:
    """The inputs, checked; the ``(rows, options)`` net benefits; and those as they came."""
    table = as_table(X).infer_objects()
    values = outputs_beside(X, y, len(table), "net_benefits")
    for name, column in table.items():
        is_bad = column.isna() | (np.isinf(column) if column.dtype.kind == "f" else False)
        refuse_missing(f"X's column {name!r}", is_bad.to_numpy(dtype=bool), table.index)
    return table, values, y
