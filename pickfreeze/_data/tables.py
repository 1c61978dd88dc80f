"""From a user's inputs X and outputs y to a `Sample`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from .._models.inputs import Inputs, law_of
from .._models.law import Column, Law
from .._models.marginals import Atoms
from .._utils.checks import as_floats, listing
from .._utils.frames import OPTIONS, as_pandas, with_decimals_as_floats
from .._utils.types import Array
from .cells import KEYS, OUTPUTS, places_among
from .design_table import as_output
from .headers import find
from .related_rows import Relations, related_rows
from .sample import ObservedColumns, Sample

MIN_ROWS = 10
MOST_SWITCHED = 50  # values of a column that are each looked at, as those of a switch


class GivenRuns(NamedTuple):
    """A user's table of single runs."""

    sample: Sample
    labels: pd.Index  # of the table's rows
    relations: Relations


def read_sample(X: Any, y: Any, law: Law | None = None, y_name: str = "y") -> GivenRuns:
    """Check the inputs X and the outputs y, and find which of their rows are related.

    With the inputs' ``law``, X's columns are matched to its own.
    """
    X = as_named(X)
    table = as_table(X)
    outputs = np.ascontiguousarray(outputs_beside(X, y, len(table), y_name).T)
    if law is None:
        sample = Sample.of_table(_checked(table), outputs)
    else:
        sample = Sample.of(law, _in_order_of(law, table, _is_named(X)), outputs)
    found = related_rows(sample)
    groups, independent, clusterings = found.groups, found.independent, found.clusterings
    sample = replace(sample, groups=groups, independent=independent, clusterings=clusterings)
    return GivenRuns(sample, table.index, found)


def read_inputs(X: Any, law: Law) -> tuple[Array, pd.Index]:
    """The ``(rows, columns)`` numbers of a table or an array of inputs, and its rows' labels."""
    table = as_table(X := as_named(X))
    return _in_order_of(law, table, _is_named(X)), table.index


def _is_named(X: Any) -> bool:
    return isinstance(X, pd.DataFrame) and X.columns.inferred_type != "integer"


def as_named(table: Any) -> Any:
    """A mapping of names to columns as a DataFrame, as any other table with named columns."""
    if not isinstance(table, Mapping):
        return as_pandas(table)
    return pd.DataFrame({name: as_pandas(column) for name, column in table.items()})


def with_own_distributions(sample: Sample) -> tuple[Inputs, Sample]:
    """Inputs that resample each column of a table on its own, and the sample under their law."""
    assert isinstance(sample.columns, ObservedColumns)
    columns = {}
    for j, name in enumerate(sample.names):
        is_text = sample.marginals[j].is_text
        columns[str(name)] = sample.shown(j, sample.x[:, j]) if is_text else sample.x[:, j].copy()
    inputs = Inputs(columns, as_frame=any(each.is_text for each in sample.marginals))
    law, table = law_of(inputs), pd.DataFrame(columns)
    return inputs, replace(sample, columns=law, x=_in_order_of(law, table, is_named=True))


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    if any(dtype.kind == "O" for dtype in table.dtypes):
        table = table.infer_objects()
        for name in table.columns[[dtype.kind == "O" for dtype in table.dtypes]]:
            table[name] = with_decimals_as_floats(table[name])
    for name, column in table.items():
        if column.dtype.kind == "c":
            raise TypeError(
                f"X's column {name!r} must be real numbers or categories, got complex ones."
            )
        is_bad = column.isna().to_numpy()
        if column.dtype.kind == "f":
            is_bad = ~np.isfinite(column.to_numpy(dtype=float, na_value=np.nan))
        _refuse_missing(table, name, is_bad)
    return table


def _in_order_of(law: Law, table: pd.DataFrame, is_named: bool) -> Array:
    """The ``(rows, columns)`` numbers of the law's columns."""
    given = _by_name(law, table) if is_named else _by_position(law, table)
    x = np.empty((len(table), len(law.columns)))
    for j, column in enumerate(law.columns):
        if column.name in given:
            x[:, j] = _numbers(column, table, given[column.name])
        else:  # a constant
            x[:, j] = column.marginal.quantile(np.array([0.5]))
    return x


def outputs_beside(
    X: Any, y: Any, n_rows: int, name: str = "y", least_rows: int = MIN_ROWS
) -> Array:
    """``y`` as ``(rows, outputs)``, once its rows have been found to be those of X."""
    if y is None:
        raise ValueError("fit needs the outputs y as well as X, got y=None.")
    outputs = as_floats(name, y)
    if outputs.ndim not in (1, 2) or len(outputs) != n_rows or not outputs.size:
        raise ValueError(
            f"{name} must have the shape ({n_rows},) or ({n_rows}, k), to match X, "
            f"got {outputs.shape}."
        )
    if n_rows < least_rows:
        raise ValueError(f"X must have at least {least_rows} rows, got {n_rows}.")
    both_indexed = all(isinstance(each, pd.Series | pd.DataFrame) for each in (X, y))
    if both_indexed and not X.index.equals(y.index):
        raise ValueError(
            f"X and {name} must have the same index, in the same order, or their rows may not "
            f"belong together. Align them by {name}.loc[X.index], or pair by position with "
            f"{name}.to_numpy()."
        )
    return outputs.reshape(n_rows, -1)


def as_table(X: Any) -> pd.DataFrame:
    if sparse.issparse(X):
        X = X.toarray()
    if isinstance(X, pd.Series):
        X = X.to_frame(X.name or "x0")
    if not isinstance(X, pd.DataFrame):
        if np.ndim(X) != 2:
            raise ValueError(
                f"X must have the shape (rows, inputs), got {np.shape(X)}. For a single input, use "
                f"X.reshape(-1, 1)."
            )
        if np.ma.is_masked(X):
            X = as_floats("X", X)
        X = pd.DataFrame(X, columns=[f"x{j}" for j in range(np.shape(X)[1])], copy=False)
    if X.columns.has_duplicates or X.columns.empty:
        raise ValueError(f"X must have columns with distinct names, got [{listing(X.columns)}].")
    return X


def _refuse_missing(table: pd.DataFrame, name: Any, missing: Array) -> None:
    if not missing.any():
        return
    advice = "Drop those rows or fill them in."
    if switch := _switch_for(table.drop(columns=[name]), missing):
        advice = (
            f"They follow {listing(switch)}, so dropping them would cut off a part of the study. "
            f"If the input has no effect there, fill them in with random draws of it, as by "
            f"column[column.isna()] = rng.choice(column.dropna(), column.isna().sum())."
        )
    raise ValueError(
        f"X's column {name!r} must have no missing (NaN) or infinite values, got "
        f"{missing.sum():,}, first in the rows {listing(table.index[missing], 5)}. {advice}"
    )


def _switch_for(others: pd.DataFrame, missing: Array) -> list[Any]:
    """The columns of which some values, or some stretch, go only with ``missing`` cells."""
    found = []
    for name, column in others.items():
        codes, values = pd.factorize(column, sort=column.dtype.kind in "biuf")
        if len(values) <= MOST_SWITCHED:
            n_rows, n_missing = (np.bincount(codes + 1, w)[1:] for w in (None, missing))
            count = n_rows[n_rows == n_missing].sum()
        else:
            in_order = missing[codes >= 0][np.argsort(codes[codes >= 0], kind="stable")]
            count = np.diff(np.flatnonzero(np.r_[True, ~in_order, True])).max() - 1
        if missing.sum() > 2 and not missing.all() and count >= 0.9 * missing.sum():
            found.append(name)
    return found


# Matching a table to known inputs.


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


def _numbers(column: Column, table: pd.DataFrame, header: Any) -> Array:
    """The cells as floats. Text stands as its position among the input's values."""
    where, cells, atoms = f"X's column {column.name!r}", table[header], column.marginal
    if not (isinstance(atoms, Atoms) and atoms.is_text):
        x = as_floats(where, cells.astype(object).infer_objects())
        _refuse_missing(table, header, ~np.isfinite(x))
        return x
    _refuse_missing(table, header, cells.isna().to_numpy())
    labels: Any = atoms.labels
    places = places_among(list(labels), cells)
    if (places < 0).any():
        raise ValueError(
            f"{where} must hold the input's values {listing(labels)}, got "
            f"{listing(cells[places < 0].unique(), 5)}. If a file was read as numbers, read it "
            f"again with dtype=str."
        )
    return atoms.values[places]


# The table of a probabilistic analysis: a row for each run, with its inputs and net benefits.


def split_outputs(X: Any, net_benefits: Any, options: list[Any] | None) -> tuple[Any, Any]:
    """X without the columns that are no inputs, and the net benefits as a table or an array.

    Those columns are the net benefits themselves; and in a result's runs, its keys and outputs.
    """
    X, net_benefits = as_named(X), as_pandas(net_benefits)
    is_table = isinstance(X, pd.DataFrame)
    if isinstance(net_benefits, Mapping):
        if all(map(np.isscalar, net_benefits.values())):
            raise ValueError("net_benefits must have a column for some option, got only numbers.")
        has_index = any(isinstance(column, pd.Series) for column in net_benefits.values())
        net_benefits = pd.DataFrame(
            dict(net_benefits), X.index if is_table and not has_index else None
        )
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
