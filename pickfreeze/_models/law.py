"""The joint law of the inputs, as the rest of the package uses it.

`Inputs` is what users write. This is what it comes to once it has been checked: a way from
independent uniform numbers to *coordinates*, which designs mix and surrogates learn, and from those
to the *columns* that ``func`` gets. For a plain input, the two are the same.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import as_floats, check_known, listing
from .._utils.types import Array
from .copula import Copula, to_unit
from .groups import Factors, Groups, factors_of
from .marginals import Atoms, Marginal, as_marginal, tail_index
from .quick_quantiles import quickened

# One entry of `Inputs`: what is drawn for it, and the columns that ``func`` gets.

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
        if isinstance(given, numbers.Real | Decimal):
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


# All the entries together.


@dataclass(frozen=True, eq=False)
class Law:
    parts: Sequence[Part]
    marginals: Sequence[Marginal]  # of the coordinates
    copula: Copula | None  # None for independent coordinates
    as_frame: bool

    def __len__(self) -> int:
        return len(self.marginals)

    def __getstate__(self) -> dict[str, Any]:
        self.check_pickling()
        return vars(self)

    def check_pickling(self) -> None:
        for name, marginal in zip(self.owners, self.marginals, strict=True):
            if not (isinstance(marginal, Atoms) or marginal.survives_pickling):
                raise ValueError(
                    f"Input {name!r} does not survive pickling, which worker processes need: it "
                    f"comes back as another distribution. Give it in another form, such as "
                    f"Categorical(values, distribution.pmf(values)), or leave n_jobs unset."
                )

    @cached_property
    def owners(self) -> tuple[str, ...]:
        """For each coordinate, the name of its input."""
        return tuple(part.name for part in self.parts for _ in part.coordinates)

    @cached_property
    def columns(self) -> tuple[Column, ...]:
        return tuple(column for part in self.parts for column in part.columns)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Those of the columns."""
        return tuple(column.name for column in self.columns)

    @cached_property
    def dtypes(self) -> dict[str, np.dtype[Any]]:
        return {column.name: column.dtype for column in self.columns if column.dtype is not None}

    @cached_property
    def text_columns(self) -> list[str]:
        return [column.name for column in self.columns if column.marginal.is_text]

    @cached_property
    def is_plain(self) -> bool:
        """Whether the coordinates are the columns."""
        return all(part.combine is None for part in self.parts)

    @property
    def bounded(self) -> bool:
        return all(marginal.bounded for marginal in self.marginals)

    @property
    def texts(self) -> list[str]:
        """The columns' names, and some of their values that are text."""
        labels: list[Any] = [c.marginal.labels for c in self.columns if c.marginal.is_text]
        return [*self.names, *(str(label) for some in labels for label in some[:50])]

    @cached_property
    def tail_index(self) -> float:
        """That of the column with the heaviest tail."""
        return max(tail_index(column.marginal) for column in self.columns)

    @cached_property
    def for_surrogates(self) -> Law:
        return replace(self, marginals=[quickened(marginal) for marginal in self.marginals])

    @cached_property
    def marginals_for_surrogates(self) -> list[Marginal]:
        """Those of the columns, with quick quantile functions."""
        quick = dict(zip(self.owners, self.for_surrogates.marginals, strict=True))
        return [
            quick[part.name] if part.combine is None else column.marginal
            for part in self.parts
            for column in part.columns
        ]

    def of_columns(self, members: Array) -> Array:
        """From masks of coordinates to masks of columns. A constant is in none."""
        owners = np.array(self.owners, dtype=object)
        by_part = [members[..., owners == part.name].any(axis=-1) for part in self.parts]
        n_columns = [len(part.columns) for part in self.parts]
        return np.stack(by_part, axis=-1).repeat(n_columns, axis=-1)  # (..., columns)

    def find(self, where: str, name: Any) -> int:
        """The position of an input among the parts. A column of a `Joint` is not one."""
        keys = [part.name for part in self.parts]
        if name not in keys and name in self.names:
            joint = next(p.name for p in self.parts if any(c.name == name for c in p.columns))
            raise ValueError(
                f"{where} names {name!r}, a column of the Joint {joint!r}, whose columns are only "
                f"drawn together. Name {joint!r} instead."
            )
        return check_known(where, name, keys)

    def factors(self, groups: Groups | None) -> Factors:
        """With members among the coordinates. What has none, as a constant, is left out."""
        keys = [part.name for part in self.parts]
        if isinstance(groups, Mapping):  # `factors_of` refuses anything else
            for group, listed in groups.items():
                if isinstance(listed, list | tuple):
                    for name in listed:
                        self.find(f"groups[{group!r}]", name)
        by_part = factors_of(keys, groups)
        members = by_part.members.repeat([len(part.coordinates) for part in self.parts], axis=1)
        varies = np.flatnonzero(members.any(axis=1))
        return Factors(tuple(by_part.names[i] for i in varies), members[varies])

    def quantiles(self, u: Array) -> Array:
        """The coordinates at the ``(..., coordinates)`` probabilities u."""
        x = np.empty_like(u)
        for j, marginal in enumerate(self.marginals):
            x[..., j] = marginal.quantile(u[..., j])
        if np.isnan(x).any():
            at = tuple(np.argwhere(np.isnan(x))[0])
            raise ValueError(
                f"Input {self.owners[at[-1]]!r} must have a quantile at every probability, got NaN "
                f"at {float(u[at])!r}."
            )
        return x

    def joint_draws(self, u: Array) -> Array:
        """Draws of all coordinates, with their dependence, from independent uniform numbers."""
        return self.quantiles(u if self.copula is None else to_unit(self.copula.scores(u)))

    def combined(self, coordinates: Array) -> Array:
        """From ``(runs, coordinates)`` to ``(runs, columns)`` numbers."""
        if self.is_plain:
            return coordinates
        ends = np.cumsum([len(part.coordinates) for part in self.parts])
        pairs = zip(self.parts, np.split(coordinates, ends[:-1], axis=1), strict=True)
        return np.hstack([x if part.combine is None else part.combine(x) for part, x in pairs])

    def present(self, x: Array, at: Sequence[int] | None = None) -> Any:
        """Numbers of all columns, or of those ``at``, as ``func`` gets them."""
        if self.as_frame or self.text_columns:
            return self.frame(x, at)
        if len(self.dtypes) == len(self.columns):
            return x.astype(np.result_type(*set(self.dtypes.values())))
        return x

    def frame(self, x: Array, at: Sequence[int] | None = None) -> pd.DataFrame:
        """The same as a table, with each column in its own type."""
        columns = self.columns if at is None else [self.columns[j] for j in at]
        return pd.DataFrame({c.name: c.shown(own) for c, own in zip(columns, x.T, strict=True)})

    def table(self, x: Array) -> pd.DataFrame:
        """As `frame`. If ``func`` gets an array, columns without a ``dtype`` stay floats."""
        if self.as_frame or self.text_columns:
            return self.frame(x)
        return pd.DataFrame(x, columns=self.names).astype(self.dtypes)

    def numbers(self, y: Any, at: Sequence[int]) -> Array:
        """Undo `present`."""
        if not isinstance(y, pd.DataFrame):
            return as_floats("y", y).reshape(len(y), len(at))
        return np.column_stack([self.columns[j].numbers(y[self.names[j]]) for j in at])
