"""The four numbers of an estimate, which results hold along the last axis of their arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._utils.frames import keeping_text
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
    return quantity not in ("mean", "mu_star", "mu", "sigma") and "variance" not in quantity


def rounded_up(share: float) -> str:
    """To two digits, or to one below 0.01."""
    share = max(share, 1e-6)
    unit = 10.0 ** (math.floor(math.log10(share)) + 1 - (2 if share >= 0.01 else 1))
    return np.format_float_positional(round(math.ceil(share / unit - 1e-9) * unit, 8))


def complement(numbers: Array) -> Array:
    """From ``(..., COLUMNS)`` probabilities to those of the opposite events."""
    estimate, error, low, high = np.moveaxis(numbers, -1, 0)
    return np.stack([1 - estimate, error, 1 - high, 1 - low], axis=-1)


def flat_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Tables with one index side by side. An estimate's column has its table's name."""
    columns = {
        name if column == "estimate" else f"{name}_{column}": table[column].to_numpy()
        for name, table in tables.items()
        for column in COLUMNS
    }
    return keeping_text(pd.DataFrame(columns, index=next(iter(tables.values())).index))


def plain_number(value: float, digits: int = 4) -> str:
    """To so many significant digits, as 135,600 and not 1.356e+05."""
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:z,.12g}" if 1e-4 <= abs(rounded) < 1e12 else f"{rounded:z.{digits}g}"


def given_number(value: float) -> str:
    """A user's own, such as a limit or a price: whole if it is, and else to six digits."""
    return plain_number(value, 12 if float(value).is_integer() else 6)
