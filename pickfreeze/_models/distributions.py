"""Distributions of one variable: SciPy's, and any other object with a quantile function."""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special, stats

from .._utils.checks import listing
from .._utils.types import Array

PROBES = (np.arange(256) + 0.5) / 256
HALVINGS = 53  # of the range of u, to invert a quantile function


class Distribution:
    """What has ``ppf`` or ``icdf``, and ``cdf`` and ``support`` too, as SciPy's have."""

    labels = None
    is_text = False
    ordered = True

    def __init__(self, source: Any) -> None:
        self.source, self.frozen = source, hasattr(source, "ppf")
        self.shortcut = _shortcut(source)  # stands in for the source's own quantile function
        self.discrete, self.bounded = self._is_discrete(), bool(np.isfinite(self.ends()).all())

    def _is_discrete(self) -> bool:
        if self.frozen or not hasattr(self.source, "pmf"):
            return isinstance(getattr(self.source, "dist", self.source), stats.rv_discrete)
        # The newer kind has a pmf in any case, which for a transformed one calls itself for ever.
        x = self.quantile(np.array([0.31, 0.53]))
        return bool(np.all((x == np.rint(x)) & (abs(x) < 2**40)) and self.source.pmf(x[0]) > 0)

    def ends(self) -> tuple[float, float]:
        low, high = self.source.support()
        return low, high

    def quantile(self, u: Array) -> Array:
        if self.shortcut is not None:
            return self.shortcut(u)
        try:
            return np.asarray((self.source.ppf if self.frozen else self.source.icdf)(u), float)
        except RuntimeError:  # SciPy's search gives up in the long tail of some counts
            if not (self.frozen and self.discrete and np.isfinite(self.ends()[0])):
                raise
            return self._quantile_by_summing(u)

    def _quantile_by_summing(self, u: Array) -> Array:
        for size in 2 ** np.arange(10, 24, 2):
            values = self.ends()[0] + np.arange(size)
            if (steps := np.cumsum(self.probability(values)))[-1] >= np.max(u):
                return values[np.searchsorted(steps, u)]
        raise RuntimeError(
            f"SciPy finds no quantile at {np.max(u)}, and it is beyond {values[-1]}."
        )

    def far_quantile(self, u: Array) -> Array:
        """The same, or NaN where a numerical quantile function gives up."""
        with suppress(ValueError, RuntimeError, ArithmeticError), np.errstate(all="ignore"):
            return self.quantile(u)
        return np.full(np.shape(u), np.nan)

    @cached_property
    def survives_pickling(self) -> bool:
        """SciPy's ``poisson_binom`` comes back as another distribution. A deep copy shows that."""
        try:
            twin = copy.deepcopy(self)
        except (TypeError, pickle.PicklingError):  # a pickle will say why
            return True
        u = PROBES[4::31]
        return np.allclose(twin.far_quantile(u), self.far_quantile(u), 1e-9, 0, equal_nan=True)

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
        """The mean, the standard deviation and the two ends."""
        spread = getattr(self.source, "std" if self.frozen else "standard_deviation", None)
        if spread is None or not hasattr(self.source, "mean"):
            return (*self._moments_by_quadrature(), *self.ends())
        return self.source.mean(), spread(), *self.ends()

    def _moments_by_quadrature(self) -> tuple[float, float]:
        z = np.linspace(-6, 6, 2**14)
        x, weights = self.far_quantile(special.ndtr(z)), special.softmax(-(z**2) / 2)
        return float(weights @ x), float(weights @ (x - weights @ x) ** 2) ** 0.5


class BareQuantiles(Distribution):
    """Any other object with ``ppf`` or ``icdf``. All else is found out from that function."""

    def __init__(self, source: Any) -> None:
        self.function = source.ppf if hasattr(source, "ppf") else source.icdf
        try:
            takes_arrays = np.size(self.function(np.array([0.25, 0.5, 0.75]))) == 3
        except (TypeError, ValueError):
            takes_arrays = False
        if not takes_arrays:
            self.function = np.vectorize(self.function, otypes=[float])
        super().__init__(source)

    @cached_property
    def probed(self) -> Array:
        """The quantiles at `PROBES`."""
        return self.quantile(PROBES)

    def _is_discrete(self) -> bool:
        """Whether any value has a probability of its own."""
        return bool((np.diff(self.probed) == 0).any())

    def ends(self) -> tuple[float, float]:
        low, high = (self.far_quantile(np.array([u]))[0] for u in (0.0, 1.0))
        low = low if low <= self.probed[0] else -np.inf  # also if it is NaN
        high = high if high >= self.probed[-1] else np.inf
        return low, high

    def quantile(self, u: Array) -> Array:
        if self.shortcut is not None:
            return self.shortcut(u)
        return np.array(self.function(np.array(u).ravel()), dtype=float).reshape(np.shape(u))

    def cell(self, x: Array) -> tuple[Array, Array]:
        high = self._last_rank(np.less_equal, x)
        return (self._last_rank(np.less, x) if self.discrete else high), high

    def _last_rank(self, compare: np.ufunc, x: Array) -> Array:
        """By bisection, the greatest u whose quantile compares so with x."""
        values, at = np.unique(x, return_inverse=True)
        u = np.zeros(len(values))
        for step in 0.5 ** np.arange(1, HALVINGS + 1):
            u += np.where(compare(self.quantile(u + step), values), step, 0.0)
        return u[at].reshape(np.shape(x))

    def moments(self) -> tuple[float, float, float, float]:
        return (*self._moments_by_quadrature(), *self.ends())


def _shortcut(source: Any) -> Callable[[Array], Array] | None:
    """SciPy spends far longer on checking its arguments than on these two families."""
    family = type(getattr(source, "dist", source))
    if family is type(stats.uniform):
        low, high = source.support()
        return partial(_moved, np.asarray, low, high - low)
    if family is type(stats.norm):
        return partial(_moved, special.ndtri, source.mean(), source.std())
    return None


def _moved(standard: Callable[[Array], Array], loc: float, scale: float, u: Array) -> Array:
    return standard(u) * scale + loc


def as_distribution(where: str, given: Any) -> Distribution:
    """Check an object that has ``ppf`` or ``icdf``."""
    _check_median(where, given)
    if all(callable(getattr(given, name, None)) for name in ("support", "cdf")):
        return Distribution(given)
    found = BareQuantiles(given)
    x = found.probed
    with np.errstate(invalid="ignore"):
        falls = np.diff(x, prepend=x[0]) < -1e-9 * np.ptp(x)
    if (bad := falls | ~np.isfinite(x)).any():
        at = max(int(bad.argmax()), 1)
        raise ValueError(
            f"{where} must have a quantile function that is finite and never falls, got "
            f"{listing(x[at - 1 : at + 1])} at {listing(PROBES[at - 1 : at + 1])}."
        )
    return found


def _check_median(where: str, given: Any) -> None:
    if isinstance(given, type) or getattr(stats, str(getattr(given, "name", "")), None) is given:
        name = getattr(given, "__name__" if isinstance(given, type) else "name")
        raise TypeError(
            f"{where} must be a frozen distribution, got the unfrozen {name}. Call it with its "
            f"parameters, as in stats.{name}(...)."
        )
    try:
        with np.errstate(all="ignore"):
            median = (given.ppf if hasattr(given, "ppf") else given.icdf)(np.float64(0.5))
    except TypeError as error:
        raise TypeError(
            f"{where} must be a frozen distribution, with its parameters set."
        ) from error
    if np.size(median) != 1 or (np.ndim(median) > 0 and hasattr(given, "support")):
        raise ValueError(
            f"{where} must be a distribution of one variable, got parameters of shape "
            f"{np.shape(median)}. Give each variable its own name."
        )
    if not np.isfinite(median).all():
        parameters = (*getattr(given, "args", ()), *getattr(given, "kwds", {}).items())
        raise ValueError(
            f"{where} must have valid parameters, got {listing(parameters) or given}, for which "
            f"its median is {median}. Scales and most shapes must be positive; for a fixed "
            f"value, give the number itself."
        )
