"""Whether the columns of existing f-values are related as an estimator takes them to be."""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._types import Array

MOST_ROWS, MOST_OUTPUTS, FEWEST_ROWS = 4096, 8, 30
CLEAR = 4.5  # standard errors


def column_caveats(table: Array, last_is_independent: bool) -> list[str]:
    """``table`` is ``(columns, outputs, rows)``. On ranks, heavy tails cannot mislead."""
    some = table[:, :MOST_OUTPUTS, :MOST_ROWS]
    some = some[..., np.isfinite(some).all(axis=(0, 1))]
    if len(some) < 3 or some.shape[-1] < FEWEST_ROWS:
        return []
    ranks = stats.rankdata(some[[0, 1, -1]], axis=-1)
    first, second, last = ranks - ranks.mean(axis=-1, keepdims=True)
    terms = (first + second) * last if last_is_independent else first * (second - last)
    if not (abs(terms.mean(axis=-1)) > CLEAR * terms.std(axis=-1) / terms.shape[-1] ** 0.5).any():
        return []
    if last_is_independent:
        return [
            "The third column of values goes with the first two, but MauntzVariance needs it to be "
            "an independent draw. If all three share their Y, this result is wrong: use "
            "NestedVariance."
        ]
    return [
        "The last column of values does not go with the first as the second does, but this "
        "estimator needs all of a row to share its Y. If they are MauntzVariance's, this result "
        "is wrong: use that, or the first two columns."
    ]
