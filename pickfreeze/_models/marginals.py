"""One input's distribution, behind one interface: a quantile function and its inverse."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from .._checks import as_floats, listing
from .._types import Array

MAX_ATOMS = 2**12  # a SciPy distribution with more likely values than this is not tabulated


class Categorical:
    """An input that takes one of a few values, which may be text.

    Parameters
    ----------
    values : sequence
        The distinct values. Text reaches ``func`` under ``Inputs(..., as_frame=True)``.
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

    def quantile(self, u: Array) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.probabilities)[:-1], u)]

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The range of u that `quantile` maps to x."""
        edges = np.minimum(np.cumsum([0.0, *self.probabilities]), 1.0)
        at = np.searchsorted(self.values[:-1], x)
        return edges[at], edges[at + 1]

    def moments(self) -> tuple[float, float, float, float]:
        if self.is_text:
            return np.nan, np.nan, np.nan, np.nan
        mean = float(self.values @ self.probabilities)
        spread = float((self.values - mean) ** 2 @ self.probabilities) ** 0.5
        return mean, spread, self.values[0], self.values[-1]


class Distribution:
    """A SciPy distribution of either kind: frozen with ``ppf``, or the newer one with ``icdf``."""

    labels = None
    is_text = False

    def __init__(self, source: Any) -> None:
        self.source = source
        self.frozen = hasattr(source, "ppf")
        family = getattr(source, "dist", source)
        self.discrete = isinstance(family, stats.rv_discrete) or (
            not self.frozen and hasattr(source, "pmf") and bool(source.pmf(source.icdf(0.5)) > 0)
        )
        self.bounded = bool(np.isfinite(source.support()).all())
        # SciPy spends far longer on checking its arguments than on these two families.
        self._standard: Callable[[Array], Array] | None = None
        if type(family) is type(stats.uniform):
            low, high = source.support()
            self._standard, self._loc, self._scale = np.asarray, low, high - low
        elif type(family) is type(stats.norm):
            self._standard, self._loc, self._scale = special.ndtri, source.mean(), source.std()

    def quantile(self, u: Array) -> Array:
        if self._standard is not None:
            return self._standard(u) * self._scale + self._loc
        return np.asarray(self.source.ppf(u) if self.frozen else self.source.icdf(u), dtype=float)

    def cell(self, x: Array) -> tuple[Array, Array]:
        """The range of u that `quantile` maps to x."""
        if self.discrete:
            unshifted, k = self._unshifted(x)
            high = unshifted.cdf(k)
            return high - unshifted.pmf(k), high
        high = self.source.cdf(x)
        return high, high

    def probability(self, x: Array) -> Array:
        """That of a discrete input's values."""
        unshifted, k = self._unshifted(x)
        return np.asarray(unshifted.pmf(k))

    @property
    def shift(self) -> float:
        """The ``loc`` of a frozen discrete distribution."""
        if not (self.discrete and hasattr(self.source, "dist")):
            return 0.0
        positional = self.source.args[self.source.dist.numargs :]
        return float(positional[0] if positional else self.source.kwds.get("loc", 0))

    def _unshifted(self, x: Array) -> tuple[Any, Array]:
        """The distribution without its ``loc``, and its values behind x.

        SciPy subtracts ``loc`` from x itself. Rounding then misses some values, and they seem to
        have no probability.
        """
        if not self.shift:
            return self.source, x
        family, k = self.source.dist, x - self.shift
        shapes = {name: value for name, value in self.source.kwds.items() if name != "loc"}
        unshifted = family(*self.source.args[: family.numargs], **shapes)
        if hasattr(family, "xk"):
            return unshifted, family.xk[np.searchsorted((family.xk[1:] + family.xk[:-1]) / 2, k)]
        return unshifted, np.rint(k)

    def moments(self) -> tuple[float, float, float, float]:
        spread = self.source.std() if self.frozen else self.source.standard_deviation()
        low, high = self.source.support()
        return self.source.mean(), spread, low, high


Marginal = Atoms | Distribution


def atoms_of(marginal: Marginal) -> Atoms | None:
    """A discrete marginal as a table of its values, if that table is short."""
    if isinstance(marginal, Atoms):
        return marginal
    if not marginal.discrete:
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
    if marginal.bounded or marginal.discrete:
        return 0.0
    with np.errstate(all="ignore"):
        x = marginal.quantile(np.array([0.5, 1e-4, 1 - 1e-4, 1e-6, 1 - 1e-6]))
        near, far = np.abs(x[1:] - x[0]).reshape(2, 2)
        return float(np.fmax.reduce(np.log(far / near) / np.log(100), initial=0.0))


def as_marginal(name: str, given: Any) -> Marginal:
    """Check what the user gave for one input."""
    where = f"Input {name!r}"
    if isinstance(given, Categorical):
        return _tabulate(where, pd.Index(given.values, tupleize_cols=False), given.probabilities)
    if isinstance(given, list | tuple | range | np.ndarray | pd.Series | pd.Index | pd.Categorical):
        return _empirical(where, given)
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return _distribution(where, given)
    kind = "a multivariate distribution" if hasattr(given, "rvs") else repr(given)
    raise TypeError(
        f"{where} must be a SciPy distribution of one variable, a Categorical or a column of "
        f"observed values, got {kind}. For dependent inputs, give each its own marginal and pass "
        f"correlation; for a fixed value, use Categorical([value])."
    )


def _distribution(where: str, given: Any) -> Marginal:
    if isinstance(given, type) or getattr(stats, str(getattr(given, "name", "")), None) is given:
        name = getattr(given, "__name__" if isinstance(given, type) else "name")
        raise TypeError(
            f"{where} must be a frozen distribution, got the unfrozen {name}. Call it with its "
            f"parameters, as in stats.{name}(...)."
        )
    if isinstance(given, stats.rv_discrete) and hasattr(given, "xk"):
        return _tabulate(where, pd.Index(given.xk), given.pk)
    try:
        with np.errstate(all="ignore"):
            median = given.ppf(0.5) if hasattr(given, "ppf") else given.icdf(0.5)
    except TypeError as error:
        raise TypeError(
            f"{where} must be a frozen distribution, with its parameters set."
        ) from error
    if np.ndim(median) > 0:
        raise ValueError(
            f"{where} must be a distribution of one variable, got parameters of shape "
            f"{np.shape(median)}. Give each variable its own name."
        )
    if not np.isfinite(median):
        parameters = (*getattr(given, "args", ()), *getattr(given, "kwds", {}).items())
        raise ValueError(
            f"{where} must have valid parameters, got {listing(parameters) or given}, for which "
            f"its median is {median}. Scales and most shapes must be positive."
        )
    return Distribution(given)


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
    codes, values = pd.factorize(column, sort=True)
    labels = pd.Index(values.tolist(), tupleize_cols=False)
    atoms = _tabulate(where, labels, np.bincount(codes) / len(codes))
    return atoms if labels.dtype.kind not in "iuf" else Atoms(atoms.values, atoms.probabilities)


def _tabulate(where: str, labels: pd.Index, probabilities: Any) -> Atoms:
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
