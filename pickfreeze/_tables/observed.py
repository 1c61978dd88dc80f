"""Rows that already exist, checked and coded as numbers."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._checks import as_floats, listing
from .._types import Array

MIN_ROWS = 10
FEWEST_COPIES = 5


@dataclass(frozen=True)
class Observed:
    table: pd.DataFrame  # as given, with text for names
    columns: list[Array]  # numbers, or for categories their codes
    categorical: list[bool]
    outputs: Array  # (outputs, rows)

    @classmethod
    def read(cls, X: Any, y: Any) -> Observed:
        table = as_table(X)
        outputs = outputs_beside(X, y, len(table))
        refuse_missing("y", ~np.asarray(np.isfinite(outputs).all(axis=1)), table.index)
        columns, categorical = zip(*(_coded(name, table[name]) for name in table), strict=True)
        return cls(table, list(columns), list(categorical), np.ascontiguousarray(outputs.T))

    def without_copies(self) -> Observed:
        """Keep the first of rows with the same inputs, if they are copies or replications.

        Such rows agree in every input, so each input would seem to explain all that the others do.
        Among inputs with few values equal rows are natural. They are taken for copies only if a
        tie in the most varied input all but implies a tie in the others.
        """
        ordered = np.sort(max(self.columns, key=lambda column: len(np.unique(column[:1000]))))
        if np.count_nonzero(ordered[1:] == ordered[:-1]) < FEWEST_COPIES:  # quick, for most tables
            return self
        table = pd.DataFrame(dict(enumerate(self.columns)), copy=False)
        is_repeat = pd.util.hash_pandas_object(table, index=False).duplicated().to_numpy()
        if is_repeat.sum() < FEWEST_COPIES or not self._are_copies(is_repeat):
            return self
        return self.only(~is_repeat)

    def _are_copies(self, is_repeat: Array) -> bool:
        finest = max(self.columns, key=lambda column: len(np.unique(column)))
        if _shares(finest[is_repeat]).max() > 0.5:
            return False  # one value that is common by nature, such as no rain
        *of_others, of_finest = sorted((_shares(c[~is_repeat]) for c in self.columns), key=len)
        chance_of_tie = np.prod([np.sum(shares**2) for shares in of_others])  # in all the others
        n_ties = len(finest) - len(of_finest)  # rows that repeat a value of the finest input
        return len(of_finest) >= 30 and chance_of_tie <= 0.6 and is_repeat.sum() >= 0.9 * n_ties

    def only(self, keep: Array) -> Observed:
        columns = [column[keep] for column in self.columns]
        return replace(self, table=self.table[keep], columns=columns, outputs=self.outputs[:, keep])


def _shares(column: Array) -> Array:
    """Of the rows, for each distinct value."""
    return np.unique(column, return_counts=True)[1] / len(column)


def outputs_beside(X: Any, y: Any, n_rows: int, name: str = "y") -> Array:
    """``y`` as ``(rows, outputs)``, once its rows have been found to be those of X."""
    if y is None:
        raise ValueError("fit needs the outputs y as well as X, got y=None.")
    outputs = as_floats(name, y)
    if outputs.ndim not in (1, 2) or len(outputs) != n_rows or not outputs.size:
        raise ValueError(
            f"{name} must have the shape ({n_rows},) or ({n_rows}, k), to match X, "
            f"got {outputs.shape}."
        )
    if n_rows < MIN_ROWS:
        raise ValueError(f"X must have at least {MIN_ROWS} rows, got {n_rows}.")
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


def _coded(name: Any, column: pd.Series) -> tuple[Array, bool]:
    if column.dtype == object:
        column = column.infer_objects()
    kind = column.dtype.kind
    if kind == "c":
        raise TypeError(
            f"X's column {name!r} must be real numbers or categories, got complex ones."
        )
    if kind == "f":
        values = np.ascontiguousarray(column.to_numpy(dtype=float, na_value=np.nan))
        refuse_missing(f"X's column {name!r}", ~np.isfinite(values), column.index)
        return values, False
    refuse_missing(f"X's column {name!r}", column.isna().to_numpy(), column.index)
    if kind in "biumM":
        return column.astype("int64").to_numpy(), False
    return pd.factorize(column, sort=True)[0], not getattr(column.dtype, "ordered", False)


def refuse_missing(what: str, missing: Array, index: pd.Index) -> None:
    if missing.any():
        raise ValueError(
            f"{what} must have no missing (NaN) or infinite values, got {missing.sum():,}, first "
            f"in the rows {listing(index[missing], 5)}. Drop those rows or fill them in."
        )
