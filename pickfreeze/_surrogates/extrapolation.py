r"""The one rule for what a surrogate does beyond the range of the runs.

A polynomial of degree m that is off by ε within that range may be off by ε T_m(t) outside it, where
T_m is Chebyshev's polynomial and t runs from −1 to 1 over the range. So each input's polynomials
are followed only as far as that bound stays below the output's standard deviation:

.. math:: |t| \le \cosh\bigl(\operatorname{arcosh}(1 / \varepsilon) / m\bigr), \qquad
          \varepsilon^2 = 1 - R^2

From there on they are straight lines in their own variable (the value, its logarithm or its normal
score), as a natural spline is. An exact fit thus stays exact, and so does a power law. A sum of
products stays one, so quadrature still works. Nothing changes at the runs themselves.

`_integration.extrapolation` has what the intervals allow for the rule being wrong.

References
----------
Demanet and Townsend (2019), "Stable extrapolation of analytic functions", Foundations of
Computational Mathematics 19, 297–331.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.types import Array
from .forms import Factor, Polynomial, SumOfProducts, Surrogate
from .polynomials import Family
from .runs import Runs, Values


class Range(NamedTuple):
    """For each input, the least and the greatest value of any run, and how many values."""

    ends: dict[int, Values]
    n_values: dict[int, int]

    @classmethod
    def of(cls, runs: Runs) -> Range:
        distinct = {j: np.unique(values.x) for j, values in runs.values.items()}
        ends = {j: Values(runs[j].marginal, x[[0, -1]]) for j, x in distinct.items()}
        return cls(ends, {j: len(x) for j, x in distinct.items()})


def continued(surrogate: Surrogate, seen: Range, unexplained: float) -> Surrogate:
    """The surrogate under the rule. ``unexplained`` is its 1 − R² on held-out runs."""
    growth = float(np.arccosh(max(unexplained**-0.5, 1.0)))
    rules = {j: _Rule(ends, seen.n_values[j], growth) for j, ends in seen.ends.items()}
    if isinstance(surrogate, SumOfProducts):
        return _ContinuedSum(surrogate, rules)
    return _Continued(surrogate, rules)


@dataclass(frozen=True, eq=False)
class _Rule:
    """For one input."""

    ends: Values
    n_values: int
    growth: float  # arcosh(1 / ε)

    def polynomials(self, values: Values, family: Family, degree: int) -> Array:
        table = values.polynomials(family, degree)
        if degree == 1 or family.contrasts is not None or self.n_values < 2:
            return table
        low, high = self.ends.variable(family)
        # A curve through all the values of a count fits exactly, whatever comes next.
        growth = self.growth if degree < self.n_values - 1 else 0.0
        margin = (high - low) / 2 * (np.cosh(growth / degree) - 1)
        limits, t = np.array([low - margin, high + margin]), values.variable(family)
        beyond = np.flatnonzero((t < limits[0]) | (t > limits[1]))
        if not len(beyond) or low == high:
            return table
        step = (high - low) / (self.n_values - 1) * np.array([-1, 1])  # outwards
        at_limits, inside = np.split(family(np.r_[limits, limits - step], degree), 2, axis=1)
        side, table = (t[beyond] > limits[1]).astype(int), table[:degree].copy()
        slopes = (at_limits - inside) / step
        table[:, beyond] = at_limits[:, side] + slopes[:, side] * (t[beyond] - limits[side])
        return table


class _ContinuedValues(Values):
    """An input's values, whose polynomials follow a rule."""

    def __init__(self, values: Values, rule: _Rule) -> None:
        self.marginal, self.values, self.rule = values.marginal, values, rule

    @cached_property
    def x(self) -> Array:
        return self.values.x

    def __len__(self) -> int:
        return len(self.values)

    def polynomials(self, family: Family, degree: int) -> Array:
        return self.rule.polynomials(self.values, family, degree)

    def under(self, function: Callable[[Values], Array]) -> Array:
        return self.values.under(_ContinuedFunction(function, self.rule))


@dataclass(frozen=True)
class _ContinuedFunction:
    """Equal ones have one hash, so that the plain values keep what it makes of them."""

    function: Callable[[Values], Array]
    rule: _Rule

    def __call__(self, values: Values) -> Array:
        return self.function(_ContinuedValues(values, self.rule))


class _Continued(Surrogate):
    def __init__(self, surrogate: Surrogate, rules: dict[int, _Rule]) -> None:
        self.surrogate, self.rules, used = surrogate, rules, surrogate.inputs
        self._in_use = rules if used is None else {j: rules[j] for j in used}

    def __call__(self, runs: Runs) -> Array:
        ruled = {j: _ContinuedValues(runs[j], rule) for j, rule in self._in_use.items()}
        return self.surrogate(Runs(ruled, runs.size))

    @property
    def inputs(self) -> set[int] | None:
        return self.surrogate.inputs

    @cached_property
    def anchor(self) -> SumOfProducts | None:
        anchor = self.surrogate.anchor
        return None if anchor is None else _ContinuedSum(anchor, self.rules)

    @property
    def expansion(self) -> Polynomial | None:
        return self.surrogate.expansion


class _ContinuedSum(SumOfProducts, _Continued):
    surrogate: SumOfProducts

    def __init__(self, surrogate: SumOfProducts, rules: dict[int, _Rule]) -> None:
        super().__init__(surrogate, rules)
        self.constant, self.coefficients = surrogate.constant, surrogate.coefficients

    @property
    def inputs(self) -> set[int]:
        return self.surrogate.inputs

    @property
    def order(self) -> int:
        return self.surrogate.order

    def factor(self, runs: Runs, j: int) -> Factor:
        return self.surrogate.factor(
            Runs({j: _ContinuedValues(runs[j], self.rules[j])}, runs.size), j
        )
