"""How large the factors of a formula's terms get.

Every term is a product: of two outputs, say, or of an output and its change. If the factors are
sparse or skewed, the large products that carry the estimate may not have occurred yet, and the
terms' own variance shows nothing. Each factor alone occurs far more often, and does show it.

A factor's *size* is √(Σa⁴ / Σa²): that of the values which carry its variance. It is 1 for a rare
event, and √3 standard deviations for a normal variable.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._types import Array

NORMAL_KURTOSIS = 3.0
EXCESS = 1.5  # times the size beyond a normal one; about the skewness for an exponential variable
ORDINARY_KURTOSIS, GROWTH = 4.0, 0.5  # of a change; and the power by which it grows beyond that


@dataclass(frozen=True)
class Sizes:
    """The mergeable power sums and extremes of a factor. Outputs run along the last axis."""

    powers: Array  # (5, *cells): the sums of the powers 0 to 4, without failed runs
    low: Array  # (*cells,)
    high: Array

    @classmethod
    def of(cls, factor: Array) -> Sizes:
        """From ``(*cells, rows)`` values."""
        total = factor.sum(axis=-1)
        count = np.full(total.shape, float(factor.shape[-1]))
        low, high = np.fmin.reduce(factor, axis=-1), np.fmax.reduce(factor, axis=-1)
        if np.isnan(total).any():
            failed = np.isnan(factor)
            factor = np.where(failed, 0.0, factor)
            total, count = factor.sum(axis=-1), count - failed.sum(axis=-1)
        square = factor * factor
        higher = [_dot(factor, factor), _dot(square, factor), _dot(square, square)]
        return cls(np.array([count, total, *higher]), low, high)

    def __add__(self, other: Sizes) -> Sizes:
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Sizes(self.powers + other.powers, low, high)

    @cached_property
    def pooled(self) -> Sizes:
        """The cells along the first axis as one."""
        return Sizes(self.powers.sum(axis=1), np.fmin.reduce(self.low), np.fmax.reduce(self.high))

    @cached_property
    def mean(self) -> Array:
        return self.powers[1] / np.maximum(self.powers[0], 1)

    @cached_property
    def central_moments(self) -> tuple[Array, Array, Array]:
        """The second, third and fourth. The second is never quite zero."""
        _, m1, m2, m3, m4 = self.powers / np.maximum(self.powers[0], 1)
        second = np.maximum(m2 - m1**2, 1e-150)
        third = m3 - 3 * m1 * m2 + 2 * m1**3
        fourth = np.maximum(m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4, 0.0)
        return second, third, fourth

    @property
    def effective_count(self) -> Array:
        """How many equal values would carry the sum of squares as evenly (Kish's count)."""
        count, _, squares, _, fourth = self.powers
        return np.where(fourth > 0, squares**2 / np.where(fourth > 0, fourth, 1.0), count)

    @property
    def root_mean_square(self) -> Array:
        return np.sqrt(self.powers[2] / np.maximum(self.powers[0], 1))

    @property
    def kurtosis(self) -> Array:
        """About 0, which is the mean of a change."""
        return self.powers[0] / np.maximum(self.effective_count, 1)

    @cached_property
    def reach(self) -> Array:
        """The size below and above the mean, but no further than was seen: ``(*cells, 2)``."""
        second, _, fourth = self.central_moments
        return self._within_range(np.sqrt(fourth / second))

    def skewed_reach(self) -> Array:
        """As `reach`, but only what a normal variable lacks.

        Products of three or more loosely related normal factors take both signs alike, so their
        large values cancel. Those of skewed or sparse factors do not.
        """
        second, third, fourth = self.central_moments
        excess = np.sqrt(fourth / second) - np.sqrt(NORMAL_KURTOSIS * second)
        return self._within_range(np.maximum(np.abs(third) / second, EXCESS * excess))

    def _within_range(self, size: Array) -> Array:
        ends = [np.fmax(-size, self.low - self.mean), np.fmin(size, self.high - self.mean)]
        return np.stack(ends, axis=-1)

    @cached_property
    def size(self) -> Array:
        """The greater side of `reach`: ``(*cells,)``."""
        return np.abs(self.reach).max(axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return (a[..., None, :] @ b[..., :, None])[..., 0, 0]


def change_size(changes: Sizes, values: Sizes, jump: Array) -> Array:
    """How far moving an input may move the output: ``(factors, outputs)``.

    That is what its changes show, and at least a jump that the output is known to make. An input
    that has changed nothing so far may yet do as much as the output does.
    """
    size, whole = changes.size + np.abs(changes.mean), values.size
    return np.where(size > 0, np.maximum(size, np.minimum(jump, whole)), whole)


def change_in_corner(changes: Sizes, size: Array, values: Sizes) -> Array:
    """How far it may get where no row has been yet, from its `change_size`.

    If an input matters only where several others are large at once, its change is a product of many
    factors. The rows then show a high kurtosis, and yet far less than there is. So the size grows
    with the kurtosis, up to that of the output itself.
    """
    return np.minimum(size * (changes.kurtosis / ORDINARY_KURTOSIS) ** GROWTH, values.size)
