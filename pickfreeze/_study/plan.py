"""What an estimator asks of a study."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._execution.batch import Design
from .._formulas.formula import Formula
from .._formulas.whole_sample import Analysis
from .._results.base import Result
from .._results.findings import Findings

Build = Callable[[Findings], Result]


@dataclass(frozen=True)
class Plan:
    """Which runs to make, and how the result is made of them."""

    design: Design
    formula: Formula | Analysis
    n_rows: int
    build: Build
    least_rows_to_stop: int = 512  # fewer give too rough an interval for tol
    n_replicates: int = 1
    balanced: bool = False  # on Sobol' points, where powers of two are the places to stop
    threshold: float | None = None  # if the event that the output exceeds it is analysed
