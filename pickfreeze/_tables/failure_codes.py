"""Numbers such as -9999, which simulators write in place of a failed run's output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._checks import listing
from .._types import Array

FAILURE_CODES = (99, 999, 999.9, 999.25, 9999, 9999.9, 99999, 999999, 1e20, 1e30, 1e99)
FEWEST_VALUES = 10  # of the other runs, to tell what is far from them


def failure_code_caveats(values: Array, names: Sequence[Any]) -> list[str]:
    """For the first output that has any, of ``(runs, outputs)`` in the order of ``run_id``."""
    for k in np.flatnonzero(np.isin(np.abs(values), FAILURE_CODES).any(axis=0)).tolist():
        if len(ids := np.flatnonzero(_failure_codes(values[:, k]))):
            return [
                f"Output {names[k]!r} is {values[ids[0], k]:g} at run_id {listing(ids, 5)}, far "
                f"from its other values. If that marks a failed run, empty those cells."
            ]
    return []


def _failure_codes(values: Array) -> Array:
    """Where an output is a number such as -9999, far from all the others."""
    coded = np.isin(np.abs(values), FAILURE_CODES)
    rest = values[~coded & np.isfinite(values)]
    if not coded.any() or len(np.unique(rest)) < FEWEST_VALUES:
        return np.zeros(len(values), dtype=bool)
    far = (values < rest.min() - np.ptp(rest)) | (values > rest.max() + np.ptp(rest))
    return coded & (far | ((values < 0) & (rest.min() >= 0)))
