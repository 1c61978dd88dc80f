"""What the tables and the plots of indices have in common."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._utils.types import Array
from .base import Result
from .families import Family, families_of, pooled_over
from .numbers import ESTIMATE, HIGH, LOW, is_share, largest_first, rounded_up

BY_INPUT = ("first_order", "total_order", "shapley")
RANKED_BY = ["total_order", "shapley", "first_order"]
VISIBLE = 0.001  # a smaller interaction is not worth a line
MOST_PAIRS = 15


class View(NamedTuple):
    """The indices of one output, or of a family of outputs together."""

    label: str
    numbers: Mapping[str, Array]  # each quantity's (cells, 4)
    dependent: bool
    places: Sequence[int] = ()  # of its outputs

    @property
    def main(self) -> str:
        """The index by which inputs are ranked. Correlated inputs' totals omit all they share."""
        order = ["shapley", "first_order"] if self.dependent else RANKED_BY
        return next(name for name in order if name in self.numbers)

    @property
    def pair_limits(self) -> Array:
        """What each second-order index is at most. It is a part of both inputs' total indices."""
        limits = self.numbers["second_order"][:, HIGH]
        if (totals := self.numbers.get("total_order")) is None:
            return limits
        i, j = np.triu_indices(len(totals), k=1)
        return np.fmin(limits, np.fmin(totals[i, HIGH], totals[j, HIGH]))

    @property
    def sizes(self) -> Array:
        """Correlated inputs that offset one another have small first-order, but large totals."""
        sizes = self.numbers[self.main][:, ESTIMATE]
        if self.main == "first_order" and "total_order" in self.numbers:
            return np.fmax(sizes, self.numbers["total_order"][:, ESTIMATE])
        return sizes

    @property
    def ranking(self) -> Array:
        return largest_first(self.sizes)


def largest_pairs(views: Sequence[View]) -> View:
    """Each pair in the view where it is largest, with the greatest upper end of any."""
    pairs = np.array([view.numbers["second_order"] for view in views])  # (views, pairs, 4)
    where = np.nan_to_num(pairs[..., LOW], nan=-np.inf).argmax(axis=0)
    largest = pairs[where, np.arange(pairs.shape[1])]
    largest[:, HIGH] = np.fmax.reduce([largest[:, ESTIMATE], *(view.pair_limits for view in views)])
    return View("the largest over the outputs", {"second_order": largest}, dependent=False)


def notable_pairs(pairs: Array) -> Array:
    """Of ``(pairs, 4)`` second-order indices, those that are clearly there, the largest first."""
    order = largest_first(pairs[:, ESTIMATE])
    return order[(pairs[order, LOW] > 0) & (pairs[order, HIGH] >= VISIBLE)]


def on_other_pairs(limits: Array, any_shown: bool) -> str:
    """A sentence on the pairs that are not shown, from the upper ends of their intervals."""
    if not np.isfinite(limits).any():
        return ""
    return f"No {'other ' if any_shown else ''}pair exceeds {rounded_up(float(np.nanmax(limits)))}."


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IndexData(Result):
    """The fields of an `IndexResult`, as its text and its plots read them."""

    inputs: tuple[Any, ...]
    dependent: bool = False
    threshold: float | None = None
    _pooled: Mapping[str, Array] = field(default_factory=dict)
    _control: Mapping[str, Array] = field(default_factory=dict)
    _surrogate: Mapping[str, Array] | None = None
    _worst_case: Mapping[str, Array] | None = None  # (outputs, cells, 2), where that differs
    _is_without_noise: bool = False  # if it is from `of_mean_response`

    def _views(self, at: int | None = None, pooled: bool = False) -> list[View]:
        """One output; all together; or by default each family of outputs."""
        if at is not None:
            families = [Family(self.outputs[at], [at], [])]
        elif pooled and len(self.outputs) > 1:
            families = [Family(None, list(range(len(self.outputs))), [])]
        else:
            families = families_of(self.outputs)
        views = [
            View(family.label, pooled_over(family, self._numbers), self.dependent, family.places)
            for family in families
        ]
        if len(families[0].places) == len(self.outputs):  # these have exact intervals
            if len(self.outputs) > 1 and (name := self._names.labels.get("f")):
                views[0] = views[0]._replace(label=f"{name}, {views[0].label}")
            shares = {q: each[0] for q, each in self._pooled.items() if is_share(q)}
            return [views[0]._replace(numbers={**views[0].numbers, **shares})]
        return views

    def _axis(self, quantity: str, at: int | None = None) -> str:
        return super()._axis(
            quantity.replace("_order", "-order index").replace("shapley", "Shapley effect"), at
        )
