"""What the tables and the plots of indices have in common."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .._types import Array
from .four_numbers import ESTIMATE, HIGH, LOW, largest_first

BY_INPUT = ("first_order", "total_order", "shapley")
RANKED_BY = ["total_order", "shapley", "first_order"]
VISIBLE = 0.001  # a smaller interaction is not worth a line
MOST_PAIRS = 15


class View(NamedTuple):
    """The indices of one output, or of a family of outputs together."""

    label: str
    numbers: Mapping[str, Array]  # each quantity's (cells, 4)
    dependent: bool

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
    bound = max(float(np.nanmax(limits)), 1e-6)
    n_digits = 2 if bound >= 0.01 else 1  # to which it is rounded up
    unit = 10.0 ** (math.floor(math.log10(bound)) + 1 - n_digits)
    shown = np.format_float_positional(round(math.ceil(bound / unit - 1e-9) * unit, 8))
    return f"No {'other ' if any_shown else ''}pair exceeds {shown}."
