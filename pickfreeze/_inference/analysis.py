"""What turns a study's runs into estimates: batches in, estimates out.

There are two kinds. A `Formula` is a function of sums over rows, which a `Tally` keeps in flat
memory. A `SampleAnalysis` needs all the runs at once, which a `WholeSample` keeps.
"""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._utils.pickles import Stored
from .._utils.types import Array
from .estimates import Diagnosis, Estimates, only_rounding
from .scale import Scale
from .tails import Sizes, Tail, judge_tail


class Analysis:
    """What a study needs to know of a method."""

    width: int = 8  # about how many numbers one row of one output gives
    min_rows: int = 2
    draws_per_row: float = 1  # that are independent of one another
    value_columns: slice = slice(None)  # any others are neither centred nor scaled
    fills_gaps: bool = False  # whether a surrogate stands in for the model, also where that fails

    def without_control(self) -> Analysis | None:
        """The plain formula, if this one has a control variate."""
        return None

    def check_outputs(self, names: Sequence[Any]) -> None:
        """Called with the outputs' names, as soon as they are known."""


class SampleAnalysis(Analysis, ABC):
    """For rows of one run each. ``sample_of(n)`` gives the inputs of the first n."""

    def __init__(self, sample_of: Callable[[int], Sample]) -> None:
        self.sample_of = sample_of

    @abstractmethod
    def estimates(self, sample: Sample) -> Estimates: ...


class WholeSample(Stored):
    """Keeps the rows, and analyses them when it is asked to."""

    _transient = ("formula", "_estimates")

    def __init__(self, formula: SampleAnalysis) -> None:
        self.formula, self.least_rows, self.n = formula, formula.min_rows, 0
        self._parts: tuple[tuple[Array, Array], ...] = ()
        self._estimates: Estimates | None = None

    def add(self, values: Array, rows: Array) -> None:
        self._parts += ((values[0], rows),)
        self.n, self._estimates = self.n + len(rows), None

    def attach(self, formula: SampleAnalysis) -> None:
        """Give it back what a pickle lacks."""
        self.formula, self._estimates = formula, None

    def copy(self) -> WholeSample:
        return copy.copy(self)

    def sample(self) -> Sample:
        y, rows = (np.concatenate(each, axis=-1) for each in zip(*self._parts, strict=True))
        sample = self.formula.sample_of(int(rows[-1]) + 1).only(rows)
        return sample.with_outputs(np.ascontiguousarray(y))

    def estimates(self) -> Estimates:
        if self._estimates is None:
            self._estimates = self.formula.estimates(self.sample())
        return self._estimates


# What can be said of outputs that are all at hand, before any estimate is made of them.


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
