"""The surrogates that a control variate may use, each as a way of learning from pick-freeze rows.

They are those of `AutoLearner`, with less effort for the kernel: a row's runs are many, and sort
the terms out by themselves. One kernel serves all folds, since it only says which terms to try.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._designs.sobol import SobolDesign
from .._surrogates.exponential import MainFactors, Scaled, logarithm_of
from .._surrogates.forms import Polynomial, Surrogate
from .._surrogates.learners import AutoLearner
from .._surrogates.process import MOST_INPUTS, Process
from .._surrogates.runs import Runs
from .._surrogates.views import BlockBasis
from .._types import Array
from .rows import RowRuns, TrainingRows

KERNEL_RUNS_AN_INPUT, FEWEST_KERNEL_RUNS, MOST_KERNEL_RUNS = 8, 112, 160
RUNS_A_TERM, FEWEST_TERMS, MOST_TERMS = 12, 384, 1000
RUNS_FOR_FACTORS = 768
RUNS_FOR_SHAPES = 1024  # or a quarter of all, if that is more


class SharedParts:
    """What the learners for all outputs share."""

    def __init__(self, source: RowRuns) -> None:
        self.source, self.design = source, source.design
        self.has_many_inputs = len(source.marginals) > MOST_INPUTS  # for a Gaussian process

    @cached_property
    def learner(self) -> AutoLearner:
        return AutoLearner(self.source.marginals, self.design.seed)

    @cached_property
    def in_views(self) -> BlockBasis | None:
        """The basis for fitting the differences between a row's runs, if the design allows that."""
        if not isinstance(self.design, SobolDesign) or self.design.law.copula is not None:
            return None
        return BlockBasis(self.learner.basis, self.design, self.design.law.of_columns)


class RowLearners:
    """For one output, or for many that share their terms. ``offset`` was taken off their values."""

    def __init__(self, shared: SharedParts, offset: Array, enough: float) -> None:
        """No time is spent on bringing the residuals' variance below ``enough``."""
        self.shared, self.offset, self.enough = shared, offset, enough
        self._processes: dict[str, Process] = {}

    def has_logarithm(self, training: TrainingRows) -> bool:
        return len(self.offset) == 1 and logarithm_of(training.values + self.offset) is not None

    def has_shapes(self) -> bool:
        """Whether a product or a ridge can be fitted, once `sparse` has been."""
        return len(self.offset) == 1 and all(each.numbers for each in self._processes.values())

    def stepwise(self, training: TrainingRows) -> Polynomial:
        return self._stepwise(training, training.values)

    def additive(self, training: TrainingRows) -> Polynomial:
        return self._stepwise(training, training.values, additive=True)

    def _stepwise(
        self, training: TrainingRows, values: Array, additive: bool = False
    ) -> Polynomial:
        learner = self.shared.learner
        if (basis := self.shared.in_views) is None:
            return learner.stepwise(training.runs, training.singly(values), additive)
        return learner.stepwise_in_views(
            basis, training.source.sides(training.rows), values, additive
        )

    def sparse(self, training: TrainingRows) -> Polynomial:
        return self._sparse("output", training.runs, training.singly(training.values), self.enough)

    def _sparse(
        self, of: str, runs: Runs, y: Array, enough: float = 0.0, sizes: Array | None = None
    ) -> Polynomial:
        count = int(np.clip(runs.size // RUNS_A_TERM, FEWEST_TERMS, MOST_TERMS))
        process = self._process(of, runs, y)
        return self.shared.learner.expansions(process, runs, y, count, enough, sizes)[1]

    def multiplicative(self, training: TrainingRows) -> Scaled:
        """From an additive fit to the logarithm."""
        exponent = self._stepwise(
            training, np.log(np.abs(training.values + self.offset)), additive=True
        )
        one = replace(exponent.only(np.zeros(0, dtype=int)), constant=np.ones(1))
        return Scaled(self._factors(training, exponent), one, -self.offset.item())

    def scaled(self, training: TrainingRows) -> Scaled:
        """The main factors of a fit to the logarithm, times a polynomial for what they leave."""
        y = training.values + self.offset
        if self.shared.has_many_inputs:
            factors = self.multiplicative(training).factors
            rest = self._stepwise(training, y / training.predicted(factors))
            return Scaled(factors, rest, -self.offset.item())
        y, some = training.singly(y), training.runs.first(RUNS_FOR_FACTORS)
        factors = self._factors(training, self._sparse("logarithm", some, np.log(np.abs(y))))
        sizes = factors(training.runs)
        rest = self._sparse("ratio", training.runs, y / sizes, self.enough / np.mean(y**2), sizes)
        return Scaled(factors, rest, -self.offset.item())

    def _factors(self, training: TrainingRows, exponent: Polynomial) -> MainFactors:
        return MainFactors(
            exponent, np.sign(np.nanmean(training.values + self.offset)), training.runs
        )

    def product(self, training: TrainingRows) -> Surrogate:
        y = training.singly(training.values)
        numbers = self._process("output", training.runs, y).numbers
        return self.shared.learner.product(numbers, training.runs.first(_for_shapes(y)), y)

    def ridge(self, training: TrainingRows) -> Surrogate:
        y = training.singly(training.values)
        inputs = list(self._process("output", training.runs, y).numbers)
        return self.shared.learner.ridge(inputs, training.runs.first(_for_shapes(y)), y)

    def _process(self, of: str, runs: Runs, y: Array) -> Process:
        if of not in self._processes:
            count = KERNEL_RUNS_AN_INPUT * len(runs.values)
            runs = runs.first(int(np.clip(count, FEWEST_KERNEL_RUNS, MOST_KERNEL_RUNS)))
            self._processes[of] = self.shared.learner.process(runs, y)
        return self._processes[of]


def _for_shapes(y: Array) -> int:
    return max(RUNS_FOR_SHAPES, y.shape[1] // 4)
