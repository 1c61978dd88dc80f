"""The errors of a control that no row shows, as a standard error of each estimate."""

from __future__ import annotations

import numpy as np

from .._formulas.formula import Quantity, Share, Unseen
from .._formulas.parts import MEAN, WHOLE, Parts
from .._formulas.unit_ratios import between_scrambles
from .._types import Array
from .weights import Weights


def hidden_error(
    quantity: Quantity | Share, unseen: Unseen, parts: Parts, weights: Weights
) -> Array:
    """The sum of three errors: of rounding, of sampling the surrogate, and of doubting it.

    The doubt is a bound, so half of it counts as a standard error. For a share, the errors of its
    part and of the whole variance are both carried through the ratio.
    """
    value = quantity.value.value
    at: slice | int | None = parts.tables.get(quantity.table)
    if isinstance(quantity, Quantity) and quantity.table == "all":
        at = WHOLE if quantity.degree > 1 else MEAN
    doubt = 0 * value if at is None else unseen.doubt[at]
    scatter = 0 * unseen.scatter[:, WHOLE] if at is None else unseen.scatter[:, at]
    if isinstance(quantity, Quantity):
        sampled, rounding = between_scrambles(scatter), unseen.accuracy * np.abs(value)
    else:
        whole, share = quantity.whole.value, np.clip(value, 0, 1)
        of_whole = unseen.scatter[:, WHOLE, None] if scatter.ndim > 2 else unseen.scatter[:, WHOLE]
        sampled, rounding = between_scrambles(scatter - share * of_whole) / whole, unseen.accuracy
        # The share falls if its own part is off, and rises if the others are.
        moves = np.maximum(doubt * (1 - share), share * (unseen.doubt[WHOLE] - doubt))
        left = np.maximum(whole - unseen.doubt[WHOLE], 1e-300)
        doubt = np.minimum(moves / left, np.maximum(share, 1 - share))
    return rounding + weights.if_rare[quantity.table] * sampled + (weights.mean > 0) * doubt / 2
