"""Events: counting those of outputs that take just two values, and placing a threshold."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._utils.pickles import Stored
from .._utils.types import Array


@dataclass(frozen=True)
class Events(Stored):
    """For each output. Counts are valid only as long as it has shown no third value."""

    low: Array
    high: Array
    n_low: Array
    n_high: Array  # of runs at ``high``, if that is another value than ``low``
    at_most_two: Array

    @classmethod
    def of(cls, outputs: Array) -> Events:
        """From ``(runs, outputs)`` values, with NaN for a failed run."""
        if len(outputs) > 4096 and not (first := cls.of(outputs[:64])).at_most_two.any():
            return first
        low, high = np.fmin.reduce(outputs), np.fmax.reduce(outputs)
        n_low, n_high = (outputs == low).sum(axis=0), ((outputs == high) & (high > low)).sum(axis=0)
        return cls(low, high, n_low, n_high, n_low + n_high == (~np.isnan(outputs)).sum(axis=0))

    def __add__(self, other: Events) -> Events:
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        values = np.array([self.low, self.high, other.low, other.high])
        counts = np.array([self.n_low, self.n_high, other.n_low, other.n_high])
        n_low = counts.sum(axis=0, where=values == low)
        n_high = counts.sum(axis=0, where=(values == high) & (high > low))
        still = self.at_most_two & other.at_most_two & (n_low + n_high == counts.sum(axis=0))
        return Events(low, high, n_low, n_high, still)

    @property
    def two_valued(self) -> Array:
        return self.at_most_two & (self.high > self.low)


def clear_of_ties(threshold: float, values: Array) -> Array:
    """The threshold for each output. If runs lie right at it, it moves half way to the next.

    ``values`` is ``(columns, outputs, rows)``.
    """
    above = np.min(values, axis=(0, 2), where=values > threshold, initial=np.inf)
    has_ties = (values == threshold).any(axis=(0, 2)) & np.isfinite(above)
    return np.where(has_ties, threshold / 2 + above / 2, threshold)


def near(level: Array, share: float, y: Array) -> Array:
    """Flags that share of the runs, the nearest to each output's level, in ``(outputs, runs)``."""
    distances = np.nan_to_num(np.abs(y - level[:, None]), nan=np.inf)
    return distances <= np.quantile(distances, share, 1, method="higher", keepdims=True)
