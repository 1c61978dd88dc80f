"""The four numbers of an estimate, which results hold along the last axis of their arrays."""

from __future__ import annotations

import math

import numpy as np

from .._utils.types import Array

COLUMNS = ["estimate", "std_error", "ci_low", "ci_high"]
ESTIMATE, STD_ERROR, LOW, HIGH = range(4)
ENDS = slice(LOW, None)


def longer_side(numbers: Array) -> Array:
    """How far each interval reaches from its estimate, at most."""
    return np.abs(numbers[..., ENDS] - numbers[..., [ESTIMATE]]).max(axis=-1)


def widths(numbers: Array) -> Array:
    return numbers[..., HIGH] - numbers[..., LOW]


def largest_first(values: Array) -> Array:
    """The order of some estimates. NaN comes last."""
    return np.argsort(-np.nan_to_num(values, nan=-np.inf), kind="stable")


def is_share(quantity: str) -> bool:
    """Whether it has no unit, unlike a mean or a variance."""
    return quantity != "mean" and "variance" not in quantity


def rounded_up(share: float) -> str:
    """To two digits, or to one below 0.01."""
    share = max(share, 1e-6)
    unit = 10.0 ** (math.floor(math.log10(share)) + 1 - (2 if share >= 0.01 else 1))
    return np.format_float_positional(round(math.ceil(share / unit - 1e-9) * unit, 8))


def complement(numbers: Array) -> Array:
    """From ``(..., COLUMNS)`` probabilities to those of the opposite events."""
    estimate, error, low, high = np.moveaxis(numbers, -1, 0)
    return np.stack([1 - estimate, error, 1 - high, 1 - low], axis=-1)
