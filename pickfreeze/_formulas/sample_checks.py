"""What can be said of outputs that are all at hand, before any estimate is made of them."""

from __future__ import annotations

import numpy as np

from .._types import Array
from .estimates import Diagnosis, only_rounding
from .scale import Scale
from .sizes import Sizes
from .tails import Tail, judge_tail


def diagnose(y: Array, too_few_rows: Array, input_tail: float = 0.0) -> Diagnosis:
    """Flag constant and heavy-tailed outputs in ``(outputs, runs)`` y. A failed run is NaN."""
    values = y[None].copy()  # (1, outputs, runs), to be centred and scaled in place
    none = np.zeros(len(y), dtype=bool)
    with np.errstate(all="ignore"):
        scale = Scale.unknown().updated(values, centred=True)
        scale.apply(values)
        sizes = Sizes.of(values[0])
        tail = Tail.of(values[0]).shape(sizes, input_tail=input_tail)
        few_rows, doubtful = judge_tail(sizes, {"f": tail}, 2, y.shape[1])
    return Diagnosis(
        constant=~scale.varies & ~too_few_rows,
        rounding_only=only_rounding(scale.spread, scale.centre),
        few_rows=few_rows & scale.varies,
        doubtful=doubtful & scale.varies,
        too_few_rows=too_few_rows,
        mean_dominates=none,
        out_of_range=none,
    )
