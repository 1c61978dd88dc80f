"""One entry of `Inputs`: what is drawn for it, and the columns that ``func`` gets."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._checks import as_floats, listing
from .._types import Array
from .marginals import Atoms, Marginal, as_marginal

WHOLE_AT = np.array([1e-4, 0.013, 0.17, 0.31, 0.53, 0.71, 0.89, 0.987, 1 - 1e-4])


@dataclass(frozen=True)
class Column:
    """As a number, text stands as its position among the labels."""

    name: str
    marginal: Marginal
    dtype: np.dtype[Any] | None = None  # of whole numbers or truth values

    def shown(self, x: Array) -> Any:
        """The numbers x as a DataFrame holds them."""
        if self.dtype is not None:
            return x.astype(self.dtype)
        if isinstance(self.marginal, Atoms) and self.marginal.labels is not None:
            return self.marginal.labels[np.searchsorted(self.marginal.values, x)]
        return x

    def numbers(self, shown: pd.Series) -> Array:
        """Undo `shown`."""
        if isinstance(atoms := self.marginal, Atoms) and atoms.is_text:
            shown = shown.map(dict(zip(atoms.labels, atoms.values, strict=True)))  # type: ignore[arg-type]
        return as_floats("y", shown)

    def as_type(self, given: Any) -> Column:
        """With a type from ``dtypes``, if that changes none of its values."""
        where = f"dtypes[{self.name!r}]"
        if self.marginal.is_text and given in (str, object, "str", "object"):
            return self
        try:
            dtype = np.dtype(given)
        except TypeError:
            dtype = np.dtype(object)
        if self.marginal.is_text or not (dtype.kind in "biu" or dtype == np.dtype(float)):
            wanted = (
                "str, as its values are text" if self.marginal.is_text else "int, bool or float"
            )
            raise TypeError(f"{where} must be {wanted}, got {given!r}.")
        marginal = self.marginal
        x = marginal.values if isinstance(marginal, Atoms) else marginal.quantile(WHOLE_AT)
        with np.errstate(invalid="ignore"):
            changed = x[x.astype(dtype) != x]
        if len(changed):
            raise ValueError(
                f"{where} is {dtype}, but the input takes values such as {listing(changed[:2])}. "
                f"Give it a discrete distribution, such as stats.randint(low, high + 1)."
            )
        return replace(self, dtype=dtype)


@dataclass(frozen=True)
class Part:
    """A plain input has one coordinate, which is its column. A constant has none.

    A `Joint` has independent coordinates, which ``combine`` turns into its dependent columns.
    """

    name: str
    coordinates: tuple[Marginal, ...]
    columns: tuple[Column, ...]
    combine: Callable[[Array], Array] | None = None  # from (n, coordinates) to (n, columns)

    @classmethod
    def of(cls, name: str, given: Any) -> Part:
        if isinstance(given, np.ndarray | np.generic) and np.ndim(given) == 0:
            given = given.item()
        if isinstance(given, numbers.Real):
            return cls._constant(name, given)
        marginal = as_marginal(name, given)
        return cls(name, (marginal,), (Column(name, marginal),))

    @classmethod
    def _constant(cls, name: str, value: Any) -> Part:
        if np.isnan(float(value)):
            raise ValueError(f"Input {name!r} must be a number or a distribution, got {value!r}.")
        is_whole = isinstance(value, int) and abs(value) <= 2**53
        column = Column(name, fixed_at(value), np.dtype(type(value)) if is_whole else None)
        return cls(name, (), (column,), partial(_repeated, float(value)))


def fixed_at(value: float) -> Atoms:
    return Atoms(np.array([float(value)]), np.ones(1))


def _repeated(value: float, coordinates: Array) -> Array:
    return np.full((len(coordinates), 1), value)
