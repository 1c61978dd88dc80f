"""What an estimator asks of a study, and when the study may stop."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._data.sample import Sample
from .._execution.batch import Design
from .._inference.analysis import Analysis
from .._inference.estimates import Diagnosis
from .._results.base import Result
from .._results.findings import Findings, longest_sides
from .._utils.types import Array

Build = Callable[[Findings], Result]


@dataclass(frozen=True)
class Plan:
    """Which runs to make, and how the result is made of them."""

    design: Design
    formula: Analysis
    n_rows: int
    build: Build
    least_rows_to_stop: int = 512  # fewer give too rough an interval for tol
    n_replicates: int = 1
    balanced: bool = False  # on Sobol' points, where powers of two are the places to stop
    threshold: float | None = None  # if the event that the output exceeds it is analysed
    next_runs: Callable[[Sample | None, int, int], Array] | None = None  # of an `AdaptiveDesign`


# When ``tol`` is checked, and when it is met.

CONSTANT_AFTER = 1024  # rows after which an output that never varied no longer holds up the others


def stopping_points(done: int, plan: Plan) -> Iterator[int]:
    """Row counts at which to check: once in each doubling on Sobol' points, else four times."""
    n_rows, first, n_replicates = plan.n_rows, plan.least_rows_to_stop, plan.n_replicates
    octave = n_replicates * 2 ** math.ceil(math.log2(max(first / n_replicates, 2)))
    if octave <= done < n_rows:
        yield done
    while octave < n_rows:
        step = octave if plan.balanced else max(octave // 4, 1)
        for stop in range(octave, 2 * octave, step):
            if done < stop < n_rows:
                yield stop
        octave *= 2
    yield n_rows


def is_met(result: Result, diagnosis: Diagnosis, tol: float, final: bool) -> bool:
    """Whether every interval is narrow enough. Before the cap it must also be believable."""
    half = longest_sides(result)
    varies = ~(diagnosis.constant | diagnosis.too_few_rows)
    if not varies.any() or (not final and diagnosis.few_rows.any()):
        return False
    if not final and not varies.all() and result.n_samples < CONSTANT_AFTER:
        return False
    return bool(np.all((half <= tol) | ~varies))


def shortfall(result: Result, tol: float) -> str:
    half = longest_sides(result)
    start = f"tol={tol:g} was not met within the cap of {result.n_evaluations:,} runs"
    if not (half > tol).any():
        return f"{start}: an output has not varied enough to judge."
    widest = float(np.nanmax(half))
    more = result.n_evaluations * (min(widest / tol, 1e100) ** 2 - 1)
    more = math.ceil(float(f"{more:.1e}"))  # to two digits
    return (
        f"{start}: the widest interval has a half-width of {widest:.3g}. About {more:,} more runs "
        f"are probably needed: set budget={result.n_evaluations + more:_}, and warm_start=True to "
        f"keep these. In SobolIndices, n_replicates=8 may show that far fewer do."
    )
