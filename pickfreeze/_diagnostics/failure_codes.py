"""Numbers such as −1, 0 or −9999, which simulators write in place of a failed run's output."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._utils.checks import listing
from .._utils.types import Array
from .estimates import subject_of

# These count even if they stand only once.
USUAL_CODES = (99, 999, 999.9, 999.25, 9999, 9999.9, 99999, 999999, 1e20, 1e30, 1e99)
FEWEST_VALUES = 10  # of the other runs, to tell what is far from them
MOST_CODES = 3  # at each end of an output's values
FAR, FAR_FOR_ZERO = 3.0, 5.0  # standard deviations of the other values, from the nearest one
MOST_ROWS = 2**17


def failure_code_caveats(y: Array, names: Sequence[Any], groups: Array, key: str = "") -> list[str]:
    """One caveat for the ``(outputs, runs)`` y. ``key`` names the column that counts the runs."""
    y, groups = y[:, :MOST_ROWS], groups[:MOST_ROWS]
    found = {k: own for k, each in enumerate(y) if len(own := _codes_in(each, groups))}
    if not found:
        return []
    codes = [f"{code:zg}" for code in np.unique(np.hstack(list(found.values())))[:5]]
    where = "in some rows"
    if len(found) == 1:
        ((k, own),) = found.items()
        runs = np.flatnonzero(np.isin(y[k], own))
        where = f"at {key} {listing(runs, 5)}" if key else f"in {len(runs):,} rows"
    subject = subject_of([names[k] for k in found], names, always_named=bool(key))
    return [
        f"{subject} is {' or '.join(codes)} {where}, far from its other values. If that marks a "
        f"failed run, the result is wrong: put NaN in its place, as by replace({codes[0]}, "
        f"numpy.nan), and set on_invalid='drop'."
    ]


def _codes_in(y: Array, groups: Array) -> Array:
    """The extreme values that repeat among independent runs, and lie far from all the others."""
    values = np.unique(y[np.isfinite(y)])
    if len(values) <= FEWEST_VALUES:
        return values[:0]

    def may_be_code(value: float) -> bool:
        return abs(value) in USUAL_CODES or len(np.unique(groups[y == value])) > 1

    def depth(outermost_first: Array) -> int:
        some = outermost_first[:MOST_CODES].tolist()
        return next((i for i, value in enumerate(some) if not may_be_code(value)), MOST_CODES)

    n_low, n_high = depth(values), depth(values[::-1])
    inner = values[n_low : len(values) - n_high]
    if not n_low + n_high:
        return values[:0]
    spread = np.std(inner / np.abs(inner).max()) * np.abs(inner).max()
    gaps, codes = np.diff(values / 2), []  # halves cannot overflow
    for i in range(n_low):  # each with the gap above it
        is_far = gaps[i] > spread / 2 * (FAR_FOR_ZERO if values[i] == 0 else FAR)
        is_only_negative = values[i] < 0 <= values[i + 1] and values[i] % 1 == 0
        if is_far or (is_only_negative and (inner % 1).any()):
            codes = values[: i + 1].tolist()
    for i in reversed(range(len(values) - n_high, len(values))):
        if gaps[i - 1] > spread / 2 * (FAR_FOR_ZERO if values[i] == 0 else FAR):
            codes += values[i:].tolist()
    # An output that is mostly 0 is a loss that seldom occurs.
    return np.unique([code for code in codes if code != 0 or np.mean(y == 0) < 0.5])
