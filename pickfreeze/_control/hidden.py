"""The errors of a control that no row shows, as a standard error of each estimate."""

from __future__ import annotations

import numpy as np

from .._formulas.formula import ControlErrors, Quantity, Share
from .._formulas.parts import MEAN, WHOLE, Parts
from .._formulas.unit_ratios import between_scrambles
from .._types import Array
from .weights import Weights


def hidden_error(
    quantity: Quantity | Share, errors: ControlErrors, parts: Parts, weights: Weights
) -> Array:
    """The sum of three errors: of rounding, of sampling the surrogate, and of its integrals.

    The last is a bound, so half of it counts as a standard error. For a share, the errors of its
    part and of the whole variance are both carried through the ratio.
    """
    value = quantity.value.value
    at: slice | int | None = parts.tables.get(quantity.table)
    if isinstance(quantity, Quantity) and quantity.table == "all":
        at = WHOLE if quantity.degree > 1 else MEAN
    bound = 0 * value if at is None else errors.bound[at]
    whole_bound = errors.bound[WHOLE] + errors.overshoot
    if at != MEAN:  # any part may hold the overshoot, as far as it is large enough
        part = value if isinstance(quantity, Quantity) else quantity.part.value
        bound = bound + np.fmin(errors.overshoot, np.abs(part))
    scatter = 0 * errors.scatter[:, WHOLE] if at is None else errors.scatter[:, at]
    if isinstance(quantity, Quantity):
        sampled, rounding = between_scrambles(scatter), errors.accuracy * np.abs(value)
    else:
        whole, share = quantity.whole.value, np.clip(value, 0, 1)
        of_whole = errors.scatter[:, WHOLE, None] if scatter.ndim > 2 else errors.scatter[:, WHOLE]
        sampled, rounding = between_scrambles(scatter - share * of_whole) / whole, errors.accuracy
        # The share falls if its own part is off, and rises if the others are.
        moves = np.maximum(bound * (1 - share), share * (whole_bound - bound))
        left = np.maximum(whole - whole_bound, 1e-300)
        bound = np.minimum(moves / left, np.maximum(share, 1 - share))
    return rounding + weights.if_rare[quantity.table] * sampled + (weights.mean > 0) * bound / 2
