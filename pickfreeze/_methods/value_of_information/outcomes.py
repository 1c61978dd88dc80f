"""Which outputs make up the options' net benefits: themselves, or costs and effects at a price."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._utils.checks import check_between, listing
from ..._utils.pickles import Stored
from ..._utils.types import Array

MAX_OPTIONS = 100


@dataclass(frozen=True)
class Outcomes(Stored):
    """With costs and effects, a net benefit is price × effect − cost."""

    options: tuple[Any, ...] | None = None  # None if all the outputs are
    costs: tuple[Any, ...] = ()  # the output for each option
    effects: tuple[Any, ...] = ()
    price: float | None = None

    @classmethod
    def of(cls, outputs: Any, costs: Any, effects: Any, price: Any) -> Outcomes:
        """Check the estimator's options."""
        if costs is None and effects is None and price is None:
            return cls(None if outputs is None else _checked_outputs(outputs))
        if outputs is not None:
            raise ValueError(
                f"Set either outputs, for net benefits, or costs and effects; got both, with "
                f"outputs={outputs!r}."
            )
        for name, given in {"costs": costs, "effects": effects}.items():
            if not isinstance(given, Mapping) or not all(map(np.isscalar, given.values())):
                raise TypeError(
                    f"{name} must map each option to the name of a column, as in {{'old': "
                    f"'{name[:-1]} old', 'new': '{name[:-1]} new'}}; got {given!r:.200}."
                )
        if set(costs) != set(effects) or not 2 <= len(costs) <= MAX_OPTIONS:
            raise ValueError(
                f"costs and effects must name the same 2 to {MAX_OPTIONS} options, got "
                f"{listing(costs)} and {listing(effects)}."
            )
        if both := set(costs.values()) & set(effects.values()):
            raise ValueError(
                f"costs and effects must be other columns, got {listing(both)} in both."
            )
        by_option = tuple(effects[option] for option in costs)
        return cls(
            tuple(costs),
            tuple(costs.values()),
            by_option,
            checked_price("willingness_to_pay", price),
        )

    @property
    def columns(self) -> list[Any] | None:
        """The outputs that are needed; None for all."""
        if self.price is not None:
            return list(dict.fromkeys(self.costs + self.effects))
        return None if self.options is None else list(self.options)

    def options_among(self, names: Sequence[Any]) -> list[Any]:
        return list(self.options or names)

    def check(self, names: Sequence[Any]) -> None:
        if missing := [name for name in self.columns or () if name not in names]:
            argument = "outputs" if self.price is None else "costs and effects"
            raise ValueError(f"{argument} must be among {listing(names)}, got {listing(missing)}.")
        if not 2 <= (count := len(self.options_among(names))) <= MAX_OPTIONS:
            raise ValueError(
                f"A decision needs a net benefit for each of 2 to {MAX_OPTIONS} options, in a "
                f"column each; got {count}. If that is what one option gains over "
                f"another, add a column of zeros for the other."
            )

    # Below, y is ``(outputs, runs)``, and ``names`` are those of the outputs.

    def have_run(self, y: Array, names: Sequence[Any]) -> Array:
        return ~np.isnan(_named(y, names, self.columns or names)).max(axis=0)

    def net_benefits(self, y: Array, names: Sequence[Any]) -> Array:
        if self.price is None:
            return _named(y, names, self.options_among(names))
        return self.price * _named(y, names, self.effects) - _named(y, names, self.costs)

    def costs_and_effects(self, y: Array, names: Sequence[Any]) -> Array:
        return np.array([_named(y, names, self.costs), _named(y, names, self.effects)])

    def parts(self, y: Array, names: Sequence[Any]) -> tuple[Array, Array | None]:
        """``(parts, options, runs)``, and the ``(2, parts)`` weights that give costs and effects.

        The second part is whichever of the two does less to set the options apart. The other one
        follows from it and the net benefit, and so takes on the least of its error.
        """
        f, price = self.net_benefits(y, names), self.price
        if price is None:
            return f[None], None
        costs, effects = self.costs_and_effects(y, names)
        spread_of_costs, spread_of_effects = (
            np.std(v - v[0], axis=1).sum() for v in (costs, effects)
        )
        if spread_of_costs < price * spread_of_effects:
            return np.array([f, costs]), np.array([[0, 1], [1 / price, 1 / price]])
        return np.array([f, effects]), np.array([[-1, price], [0, 1]])


def checked_price(name: str, price: Any) -> float:
    if price is None:
        raise ValueError(
            f"costs and effects need {name}, the price of one unit of effect, such as 30_000."
        )
    if check_between(name, price, -math.inf, math.inf) < 0:
        raise ValueError(f"{name} must be at least 0, got {price!r}.")
    return float(price)


def _checked_outputs(outputs: Any) -> tuple[Any, ...]:
    if isinstance(outputs, str) or not np.iterable(outputs):
        raise TypeError(f"outputs must be a list of the options' names, got {outputs!r}.")
    if len(set(names := list(outputs))) < max(len(names), 2):
        raise ValueError(f"outputs must name two or more distinct options, got {names!r}.")
    return tuple(names)


def _named(y: Array, names: Sequence[Any], wanted: Sequence[Any]) -> Array:
    return y[[list(names).index(name) for name in wanted]]
