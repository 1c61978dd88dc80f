"""Which inputs can be fixed together.

For independent inputs, the total index of a set is at most the sum of its members' total indices.
The set is chosen after the estimates have been seen, so their upper limits must hold all at once.
A surrogate's unexplained variance counts once for the whole set, not for each member.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .._utils.types import Array
from .numbers import ESTIMATE, HIGH

LEAST_SIZE = 1e-15  # so that sums of sizes rise


class Screening(NamedTuple):
    """For each output, a size of each input, and a rising curve from sums of sizes to shares."""

    sizes: Array  # (outputs, inputs)
    sums: Array  # (outputs, points)
    shares: Array  # the upper limit of the total index of a set whose sizes have that sum

    @classmethod
    def of(
        cls, totals: Array, surrogate: Mapping[str, Array], level: float, worst_case: bool
    ) -> Screening:
        """``totals`` are the total indices, and ``surrogate`` is what a result knows of one."""
        if "weakest" in surrogate and not worst_case:
            sizes = np.maximum(totals[..., ESTIMATE], LEAST_SIZE)
            limits = np.maximum.accumulate(surrogate["weakest"][..., HIGH], axis=1)
            return cls(sizes, np.sort(sizes).cumsum(axis=1), limits)
        line, missed = np.tile([0.0, 1.0], (len(totals), 1)), np.zeros(1)
        if "missed" in surrogate:
            totals, missed = surrogate["explained"], surrogate["missed"][..., HIGH]
        return cls(joint_upper_limits(totals, level), line, line + missed)

    def most_within(self, threshold: float) -> Array:
        """Flags the inputs of the largest set whose total index is at most that in each output."""
        curves = zip(self.shares, self.sums, strict=True)
        room = np.array([np.interp(threshold, *curve, left=-1.0) for curve in curves])
        return most_that_fit(self.sizes, room * (1 + 1e-9))

    def least_threshold(self) -> float:
        """At which any input is within it."""
        alone = [np.interp(*each) for each in zip(self.sizes, self.sums, self.shares, strict=True)]
        return float(np.nan_to_num(alone, nan=np.inf).max(axis=0).min())


def joint_upper_limits(numbers: Array, level: float) -> Array:
    """From ``(outputs, inputs, 4)`` intervals at that level, stretched by Bonferroni's rule."""
    estimate, high = numbers[..., ESTIMATE], numbers[..., HIGH]
    at_once, alone = special.ndtri([1 - (1 - level) / 2 / numbers.shape[1], (1 + level) / 2])
    return np.maximum(estimate + (high - estimate) * at_once / alone, 0.0)


def most_that_fit(limits: Array, room: Array) -> Array:
    """Flags for the most inputs whose ``(outputs, inputs)`` limits fit in each output's room.

    Of sets that are equally large, it takes the one with the least sum.
    """
    limits = np.where(np.isnan(limits), np.inf, limits)
    fits_alone = np.asarray((limits <= room[:, None]).all(axis=0))
    at, flags = np.flatnonzero(fits_alone), np.zeros(limits.shape[1], dtype=bool)
    if not len(at):
        return flags
    shares = limits[:, at] / np.maximum(room[:, None], 1e-300)
    tight = shares[shares.sum(axis=1) > 1]
    order = np.argsort(shares.max(axis=0), kind="stable")
    chosen = order[(np.cumsum(tight[:, order], axis=1) <= 1).all(axis=0)]
    if len(tight) > 1:  # with several outputs, the smallest first need not be the most
        best = optimize.milp(
            shares.max(axis=0) / (len(at) + 1) - 1,
            integrality=np.ones(len(at)),
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(tight, ub=1 - 1e-5),
            options={"node_limit": 1000},
        )
        if best.x is not None and np.count_nonzero(best.x > 0.5) > len(chosen):
            chosen = np.flatnonzero(best.x > 0.5)
    flags[at[chosen]] = True
    return flags
