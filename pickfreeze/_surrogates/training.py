"""The runs that surrogates learn from: single ones, or whole pick-freeze rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from .._data.sample import Sample
from .._designs.sobol import SobolDesign
from .._models.marginals import Marginal
from .._utils.types import Array
from .forms import Surrogate
from .runs import Runs

RUNS_AT_ONCE = 2048  # that are predicted, so that temporaries stay near the cache
PROCESS_RUNS = 160


class Effort(NamedTuple):
    """How much of a training set the costly learners use."""

    kernel_runs: int  # for a Gaussian process's hyperparameters, whose time grows as their cube
    n_terms: int  # of the expansion that stands for that process
    shape_runs: int  # for a product or a ridge
    shares_kernel: bool  # whether all folds use the first one's hyperparameters


class Blocks(NamedTuple):
    """Runs that take each input from one of two draws, as `least_squares.BlockBasis` has them."""

    design: SobolDesign | None  # None for single runs, which are one block
    sides: list[Runs]
    values: Array  # (blocks, outputs, rows)


@dataclass(frozen=True, eq=False)
class TrainingSet(ABC):
    y: Array  # (outputs, runs), with NaN for a failed run
    offset: Array  # (outputs,): what was taken off y
    groups: Array  # (runs,), as in a `Sample`. Their order is a random one.
    independent: Array

    has_single_runs = True

    @property
    def ways(self) -> Array:
        """As a `Sample` has them."""
        return self.groups[None]

    @property
    def has_kernel(self) -> bool:
        """Whether a Gaussian process can take so many inputs."""
        return True

    @abstractmethod
    def only(self, runs: Array) -> Self:
        """The whole groups in a mask of runs."""

    def of_outputs(self, outputs: Array | list[int]) -> Self:
        return replace(self, y=self.y[outputs], offset=self.offset[outputs])

    @abstractmethod
    def predicted(self, surrogates: Sequence[Surrogate]) -> Array:
        """``(surrogates, outputs, runs)``."""

    @property
    @abstractmethod
    def seen(self) -> Runs:
        """Runs that have every value of each input that any run has."""

    @property
    @abstractmethod
    def runs(self) -> Runs:
        """Those in `order`."""

    @property
    @abstractmethod
    def effort(self) -> Effort: ...

    @cached_property
    def order(self) -> Array:
        """The runs that succeeded for all outputs, the independent ones first."""
        order = np.argsort(~self.independent, kind="stable")
        return order[~np.isnan(self.y).max(axis=0)[order]]

    @cached_property
    def n_groups(self) -> int:
        return len(np.unique(self.groups))

    def in_blocks(self, y: Array, most_runs: int) -> Blocks:
        """Values like `y`, for a stepwise fit."""
        order = self.order[:most_runs]
        return Blocks(None, [self.runs.first(most_runs)], y[None, :, order])


@dataclass(frozen=True, eq=False)
class SingleRuns(TrainingSet):
    marginals: Sequence[Marginal]
    x: Array  # (runs, inputs)
    crossed: Array | None = None  # the `ways`, if there are several

    @classmethod
    def of(cls, sample: Sample) -> SingleRuns:
        offset = np.zeros(len(sample.y))
        crossed = sample.ways if len(sample.ways) > 1 else None
        groups, independent = sample.groups, sample.independent
        return cls(sample.y, offset, groups, independent, sample.marginals, sample.x, crossed)

    @property
    def ways(self) -> Array:
        return self.groups[None] if self.crossed is None else self.crossed

    def only(self, runs: Array) -> Self:
        groups, independent = self.groups[runs], self.independent[runs]
        x, y = self.x[runs], self.y[:, runs]
        crossed = None if self.crossed is None else self.crossed[:, runs]
        return replace(self, y=y, groups=groups, independent=independent, x=x, crossed=crossed)

    def predicted(self, surrogates: Sequence[Surrogate]) -> Array:
        return predicted(surrogates, self.marginals, self.x)

    @cached_property
    def seen(self) -> Runs:
        return Runs.at(self.marginals, self.x[self.order])

    @property
    def runs(self) -> Runs:
        return self.seen

    @property
    def effort(self) -> Effort:
        n_runs = len(self.order)
        n_terms = int(np.clip(5 * n_runs, 300, 800))
        shares_kernel = n_runs > PROCESS_RUNS and self.crossed is None
        return Effort(PROCESS_RUNS, n_terms, 2048, shares_kernel)


def predicted(surrogates: Sequence[Surrogate], marginals: Sequence[Marginal], x: Array) -> Array:
    """At the ``(runs, inputs)`` x: ``(surrogates, outputs, runs)``."""
    pieces = (x[start : start + RUNS_AT_ONCE] for start in range(0, len(x), RUNS_AT_ONCE))
    runs = (Runs.at(marginals, piece) for piece in pieces)
    return np.concatenate([[s(each) for s in surrogates] for each in runs], axis=-1)
