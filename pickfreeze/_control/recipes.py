"""The surrogates that a control variate may use, each as a way of learning from pick-freeze rows.

They are those of `AutoLearner`, with less effort for the kernel: a row's runs are many, and sort the
terms out by themselves. One kernel serves all folds, since it only says which terms to try.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._designs.mixing import SobolDesign
from .._surrogates.exponential import MainFactors, Scaled, logarithm_of
from .._surrogates.forms import Polynomial, Surrogate
from .._surrogates.learners import AutoLearner
from .._surrogates.process import Process
from .._surrogates.views import BlockBasis
from .._types import Array
from .rows import Lesson, RowRuns

KERNEL_RUNS_AN_INPUT, FEWEST_KERNEL_RUNS, MOST_KERNEL_RUNS = 8, 96, 160
RUNS_A_TERM, FEWEST_TERMS, MOST_TERMS = 8, 400, 1000
RUNS_FOR_SHAPES = 1024  # or a quarter of all, if that is more

Recipe = Callable[[Lesson], Surrogate]


class Cookbook:
    """What the recipes for all outputs share."""

    def __init__(self, source: RowRuns) -> None:
        self.source, self.design = source, source.design

    @cached_property
    def learner(self) -> AutoLearner:
        return AutoLearner(self.source.marginals, self.design.seed)

    @cached_property
    def in_views(self) -> BlockBasis | None:
        """Where the differences between a row's runs can be fitted."""
        if not isinstance(self.design, SobolDesign) or self.design.law.copula is not None:
            return None
        return BlockBasis(self.learner.basis, self.design, self.design.law.of_columns)


class Recipes:
    """For one output, or for many that share their terms. ``offset`` was taken off their values."""

    def __init__(self, book: Cookbook, offset: Array) -> None:
        self.book, self.offset = book, offset
        self._processes: dict[str, Process] = {}

    def has_logarithm(self, lesson: Lesson) -> bool:
        return len(self.offset) == 1 and logarithm_of(lesson.values + self.offset) is not None

    def has_shapes(self) -> bool:
        """Whether a product or a ridge can be fitted, once `sparse` has been."""
        return len(self.offset) == 1 and all(each.numbers for each in self._processes.values())

    def stepwise(self, lesson: Lesson, values: Array | None = None) -> Polynomial:
        values, learner = lesson.values if values is None else values, self.book.learner
        if (basis := self.book.in_views) is None:
            return learner.stepwise(lesson.runs, lesson.singly(values))
        return learner.stepwise_in_views(basis, lesson.source.sides(lesson.rows), values)

    def sparse(self, lesson: Lesson, values: Array | None = None) -> Polynomial:
        y = lesson.singly(lesson.values if values is None else values)
        process = self._process("output" if values is None else "ratio", lesson, y)
        count = int(np.clip(lesson.runs.size // RUNS_A_TERM, FEWEST_TERMS, MOST_TERMS))
        return self.book.learner.expansions(process, lesson.runs, y, count)[1]

    def scaled_stepwise(self, lesson: Lesson) -> Scaled:
        return self._scaled(lesson, self.stepwise)

    def scaled_sparse(self, lesson: Lesson) -> Scaled:
        return self._scaled(lesson, self.sparse)

    def _scaled(self, lesson: Lesson, fit: Callable[[Lesson, Array], Polynomial]) -> Scaled:
        """The main factors from the logarithm, times a polynomial that is fitted to what is left."""
        y = lesson.values + self.offset
        exponent = self.stepwise(lesson, np.log(np.abs(y)))
        factors = MainFactors(exponent, np.sign(np.nanmean(y)), lesson.runs)
        return Scaled(factors, fit(lesson, y / lesson.predicted(factors)), -self.offset.item())

    def product(self, lesson: Lesson) -> Surrogate:
        y = lesson.singly(lesson.values)
        numbers = self._process("output", lesson, y).numbers
        return self.book.learner.product(numbers, lesson.runs.first(_for_shapes(y)), y)

    def ridge(self, lesson: Lesson) -> Surrogate:
        y = lesson.singly(lesson.values)
        inputs = list(self._process("output", lesson, y).numbers)
        return self.book.learner.ridge(inputs, lesson.runs.first(_for_shapes(y)), y)

    def _process(self, of: str, lesson: Lesson, y: Array) -> Process:
        if of not in self._processes:
            count = KERNEL_RUNS_AN_INPUT * len(lesson.source.marginals)
            runs = lesson.runs.first(int(np.clip(count, FEWEST_KERNEL_RUNS, MOST_KERNEL_RUNS)))
            self._processes[of] = self.book.learner.process(runs, y)
        return self._processes[of]


def _for_shapes(y: Array) -> int:
    return max(RUNS_FOR_SHAPES, y.shape[1] // 4)
