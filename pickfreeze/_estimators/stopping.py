"""When ``tol`` is checked, and when it is met."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._results.base import Result

CONSTANT_AFTER = 1024  # rows after which an output that never varied no longer holds up the others


def looks(done: int, n_rows: int, first: int, n_replicates: int, balanced: bool) -> Iterator[int]:
    """Row counts at which to check: each doubling on Sobol' points, else four times a doubling."""
    octave = n_replicates * 2 ** math.ceil(math.log2(max(first / n_replicates, 2)))
    if octave <= done < n_rows:
        yield done
    while octave < n_rows:
        for stop in range(octave, 2 * octave, octave if balanced else max(octave // 4, 1)):
            if done < stop < n_rows:
                yield stop
        octave *= 2
    yield n_rows


def within(result: Result, tol: float, final: bool) -> bool:
    """Whether every interval is narrow enough. Before the cap it must also be believable."""
    half = result._half_widths()
    varies = ~(result._diagnosis.constant | result._diagnosis.too_few_rows)
    if not varies.any() or (not final and result._diagnosis.few_rows.any()):
        return False
    if not final and not varies.all() and result.n_samples < CONSTANT_AFTER:
        return False
    return bool(np.all(half[varies] <= tol))


def shortfall(result: Result, tol: float) -> str:
    half = result._half_widths()
    start = f"tol={tol:g} was not met within the cap of {result.n_evaluations:,} runs"
    if not (half > tol).any():
        return f"{start}: an output has not varied enough to judge."
    widest = float(np.nanmax(half))
    more = result.n_evaluations * (min(widest / tol, 1e100) ** 2 - 1)
    more = math.ceil(float(f"{more:.1e}"))
    return (
        f"{start}: the widest interval has a half-width of {widest:.3g}. About {more:,} more runs "
        f"are probably needed; raise n_samples or budget, with warm_start=True to keep these. On "
        f"Sobol' points with n_replicates=8, far fewer may do."
    )


def with_history(result: Result, history: tuple[Result, ...]) -> tuple[Result, tuple[Result, ...]]:
    """The result with the looks before it, and the looks with it."""
    earlier = tuple(look for look in history if look.n_evaluations < result.n_evaluations)
    return replace(result, _earlier=earlier), (*earlier, result)
