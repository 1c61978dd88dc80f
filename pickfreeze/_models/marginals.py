"""One input's distribution, behind one interface: a quantile function and its inverse."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._utils.checks import as_floats, listing
from .._utils.frames import with_decimals_as_floats
from .._utils.pickles import Stored
from .._utils.types import Array
from .distributions import BareQuantiles, Distribution, as_distribution

MAX_ATOMS = 2**12  # a SciPy distribution with more likely values than this is not tabulated


class Categorical(Stored):
    """An input that takes one of a few values, which may be text.

    Parameters
    ----------
    values : sequence
        The distinct values. Text needs ``Inputs(..., as_frame=True)``, or `per_row`.
    probabilities : sequence of float, optional
        One for each value, summing to 1. By default all values are equally likely.

    Examples
    --------
    >>> from pickfreeze import Categorical
    >>> Categorical(["clay", "sand"], [0.3, 0.7])
    Categorical(['clay', 'sand'], [0.3, 0.7])
    """

    def __init__(self, values: Sequence[Any], probabilities: Sequence[float] | None = None) -> None:
        if isinstance(values, str | set | dict) or not np.iterable(values):
            raise TypeError(f"values must be a sequence such as ['a', 'b'], got {values!r}.")
        index = pd.Index(list(values), tupleize_cols=False)
        if index.empty or index.has_duplicates or index.hasnans:
            raise ValueError(f"values must be distinct and none missing, got {list(values)!r}.")
        n = len(index)
        p = (
            np.full(n, 1 / n)
            if probabilities is None
            else as_floats("probabilities", probabilities)
        )
        if p.shape != (n,) or not (p >= 0).all() or not abs(p.sum() - 1) < 1e-6:
            raise ValueError(
                f"probabilities must be {n} numbers that are not negative and sum to 1, got "
                f"{probabilities!r}."
            )
        self.values: list[Any] = index.tolist()
        self.probabilities: list[float] = p.tolist()

    def __repr__(self) -> str:
        return f"Categorical({self.values!r}, {self.probabilities!r})"


@dataclass(frozen=True)
class Atoms:
    """A finite distribution. ``labels`` are what a DataFrame shows in place of ``values``."""

    values: Array  # increasing; for text, the labels' positions
    probabilities: Array
    labels: pd.Index | None = None

    discrete = bounded = True

    @property
    def is_text(self) -> bool:
        return self.labels is not None and self.labels.dtype.kind not in "biuf"

    @property
    def ordered(self) -> bool:
        """Whether near probabilities give near values."""
        return not self.is_text

    @cached_property
    def _edges(self) -> Array:
        """Of the values' ranges of u, from 0 to 1."""
        return np.minimum(np.r_[0.0, np.cumsum(self.probabilities)], 1.0)

    def quantile(self, u: Array) -> Array:
        return self.values[np.searchsorted(self._edges[1:-1], u)]

    def nearest(self, x: Array) -> Array:
        """Of the values, to each x."""
        return self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)]

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The range of u that `quantile` maps to x."""
        at = np.searchsorted(self.values[:-1], x)
        return self._edges[at], self._edges[at + 1]

    def moments(self) -> tuple[float, float, float, float]:
        if self.is_text:
            return np.nan, np.nan, np.nan, np.nan
        mean = float(self.values @ self.probabilities)
        spread = float((self.values - mean) ** 2 @ self.probabilities) ** 0.5
        return mean, spread, self.values[0], self.values[-1]


class RowNumbers(Atoms):
    """The rows of a table. Neighbouring rows need not be alike."""

    @property
    def ordered(self) -> bool:
        return False


Marginal = Atoms | Distribution


def atoms_of(marginal: Marginal) -> Atoms | None:
    """A discrete marginal as a table of its values, if that table is short."""
    if isinstance(marginal, Atoms):
        return marginal
    if not marginal.discrete or isinstance(marginal, BareQuantiles):
        return None
    listed = getattr(getattr(marginal.source, "dist", None), "xk", None)
    if listed is None:
        least = np.rint(marginal.quantile(np.array([1e-16])) - marginal.shift)
        listed = least + np.arange(MAX_ATOMS)
    values = listed + marginal.shift
    probabilities = marginal.probability(values)
    if not probabilities.sum() > 1 - 1e-12:
        return None
    likely = probabilities > 1e-17
    return Atoms(values[likely], probabilities[likely] / probabilities[likely].sum())


def tail_index(marginal: Marginal) -> float:
    """The power ξ at which the longer tail grows, as in p^−ξ, around the probability 10⁻⁵."""
    if isinstance(marginal, Atoms) or marginal.bounded:
        return 0.0
    if marginal.discrete and not isinstance(marginal, BareQuantiles):
        return 0.0
    for p in (1e-4, 1e-2):  # the second, if the quantile function does not reach so far
        x = marginal.far_quantile(np.array([0.5, p, 1 - p, p / 100, 1 - p / 100]))
        if not np.isnan(x).any():
            break
    near, far = np.abs(x[1:] - x[0]).reshape(2, 2)
    with np.errstate(all="ignore"):
        return float(np.fmax.reduce(np.log(far / near)[near > 0] / np.log(100), initial=0.0))


def as_marginal(name: str, given: Any) -> Marginal:
    """Check what the user gave for one input."""
    where = f"Input {name!r}"
    if isinstance(given, Categorical):
        return tabulate(where, pd.Index(given.values, tupleize_cols=False), given.probabilities)
    if isinstance(given, list | tuple | range | np.ndarray | pd.Series | pd.Index | pd.Categorical):
        return _empirical(where, given)
    if isinstance(given, stats.rv_discrete) and hasattr(given, "xk"):
        return tabulate(where, pd.Index(given.xk), given.pk)
    if isinstance(given, pd.DataFrame) or not (hasattr(given, "ppf") or hasattr(given, "icdf")):
        kind = "a table" if isinstance(given, pd.DataFrame) else repr(given)
        raise TypeError(
            f"{where} must be a number, a distribution of one variable with ppf or icdf, a "
            f"Categorical or a column of observed values, got "
            f"{'a multivariate distribution' if hasattr(given, 'rvs') else kind}. Wrap a table or "
            f"a multivariate distribution in Joint, and give fixed text to func yourself."
        )
    return as_distribution(where, given)


def _empirical(where: str, given: Any) -> Atoms:
    if np.ndim(given) != 1 or len(given) == 0:
        raise ValueError(f"{where} must be one column of values, got the shape {np.shape(given)}.")
    if len(given) == 2 or (isinstance(given, tuple) and len(given) <= 4):
        raise ValueError(
            f"{where} got the values {listing(given)}, which could be parameters or observations. "
            f"Use stats.uniform(low, high - low) for bounds, or Categorical for these values alone."
        )
    column = pd.Series(given)
    if column.isna().any():
        raise ValueError(
            f"{where} must have no missing values, got {column.isna().sum()} of {len(column)}. "
            f"Drop or fill them."
        )
    return observed(where, column)[0]


def observed(where: str, column: pd.Series) -> tuple[Atoms, Array]:
    """The distribution of a column's values, and the position of each among them."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.dtype.kind in "biuf":
        column = column.astype(column.cat.categories.dtype)
    codes, values = pd.factorize(with_decimals_as_floats(column), sort=True)
    labels = pd.Index(values.tolist(), tupleize_cols=False)
    atoms = tabulate(where, labels, np.bincount(codes) / len(codes))
    return (atoms if labels.dtype.kind not in "iuf" else replace(atoms, labels=None)), codes


def tabulate(where: str, labels: pd.Index, probabilities: Any) -> Atoms:
    p = np.asarray(probabilities, dtype=float)
    labels, p = labels[p > 0], p[p > 0] / p.sum()
    if labels.dtype.kind not in "biuf":
        return Atoms(np.arange(len(p), dtype=float), p, labels)
    values = labels.to_numpy(dtype=float)
    if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
        raise ValueError(
            f"{where} must have finite values that differ as floats, got {listing(labels)}."
        )
    order = np.argsort(values)
    return Atoms(values[order], p[order], labels[order])
