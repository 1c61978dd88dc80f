"""Which surrogate an output's control gets, and from how many rows it learns.

The candidates learn from three quarters of the first rows, the quickest first, and are judged on
the rest. The search ends once one is as good as exact. The winner then learns from four times
as many rows, again and again, for as long as there are any and that pays.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .row_learners import RowLearners
from .rows import TrainingRows

FIRST_ROWS, GROWTH, MOST_ROWS = 512, 4, 8192
RIVAL = 10.0  # the runner-up goes on too, if it is at most so many times worse
BENEFIT_OF_DOUBT = 3.0  # for the logarithm, whose additive fit is not made for the output's errors
GOOD_ENOUGH = 3e-7  # residuals' spread over √rows; the indices' error is about a fifth of that
NEARLY_EXACT = 1e-7  # a residual share of the variance that leaves no kink or product to find
PROGRESS, POOR = 0.67, 0.01  # more rows must cut the residuals to this share, unless they are large


@dataclass(frozen=True)
class Candidate:
    """A way of learning, and of predicting with what was learnt."""

    learn: Callable[[TrainingRows], Any]
    predict: Callable[[TrainingRows, Any], Array] = TrainingRows.predicted
    handicap: float = 1.0  # a factor on its residuals' variance, for what it makes of them
    floor: float = 0.0  # what integrating it adds to them


@dataclass(frozen=True)
class Trial:
    """What a candidate learnt from the first ``n_rows`` rows, with their first quarter held out."""

    candidate: Candidate
    n_rows: int
    fitted: Any
    misfit: float  # the held-out residuals' share of the variance
    overshoot: float  # as a misfit that does as much harm

    @property
    def cost(self) -> float:
        return self.misfit * self.candidate.handicap + self.candidate.floor + self.overshoot


class Search:
    """``weight_of`` says how much each run's residual counts, from its value.

    ``overshoot_of`` gives the `Trial.overshoot` of what a candidate has learnt.
    """

    def __init__(
        self,
        head: TrainingRows,
        weight_of: Callable[[Array], Array] = np.ones_like,
        overshoot_of: Callable[[Any], float] = lambda fitted: 0.0,
    ) -> None:
        self.head, self.weight_of, self.overshoot_of = head, weight_of, overshoot_of
        self.enough = GOOD_ENOUGH**2 * len(head.rows)  # as a misfit
        self.trials: dict[Callable[[TrainingRows], Any], Trial] = {}  # on the first rows
        self._splits: dict[int, tuple[TrainingRows, TrainingRows]] = {}

    def trial(self, candidate: Candidate, n_rows: int) -> Trial:
        """Learn from the last three quarters of the first ``n_rows``, and judge on the rest."""
        if n_rows not in self._splits:
            quarter = n_rows // 4
            self._splits[n_rows] = (
                self.head.only(slice(quarter)),
                self.head.only(slice(quarter, n_rows)),
            )
        held, training = self._splits[n_rows]
        fitted = candidate.learn(training)
        with np.errstate(all="ignore"):
            residuals = held.values - candidate.predict(held, fitted)
            weights = np.where(np.isnan(held.values), 0.0, self.weight_of(held.values))
            squares = np.sum(np.where(weights > 0, residuals**2, 0.0), axis=(0, 2))
            spread = np.nanvar(self.head.values, axis=(0, 2))
            mean_squares = squares / np.maximum(weights.sum(axis=(0, 2)), 1)  # (outputs,)
            misfit = np.mean((mean_squares / spread)[spread > 0])
        misfit = float(np.nan_to_num(misfit, nan=np.inf))
        return Trial(candidate, n_rows, fitted, misfit, self.overshoot_of(fitted))

    def is_settled(self, trial: Trial) -> bool:
        return trial.cost <= self.enough

    def best(self, first: Candidate, others: Iterator[Candidate]) -> Trial:
        """The trial with the least cost.

        First each candidate learns from a few rows, until one is good enough. Then the best one,
        with a close runner-up, learns from more and more rows while that cuts its residuals.
        ``others`` may look at the `trials` so far, to say what else is worth trying.
        """
        n_rows = min(len(self.head.rows), MOST_ROWS)
        for candidate in itertools.chain([first], others):
            self.trials[candidate.learn] = self.trial(candidate, min(n_rows, FIRST_ROWS))
            if self.is_settled(self.leader):
                break
        rivals = sorted(self.trials.values(), key=lambda trial: trial.cost)
        while (best := rivals[0]).n_rows < n_rows and not self.is_settled(best):
            candidates = [each.candidate for each in rivals[:2] if each.cost <= RIVAL * best.cost]
            if best.misfit > POOR and first not in candidates:
                candidates.append(first)
            more = min(GROWTH * best.n_rows, n_rows)
            rivals = sorted(
                (self.trial(candidate, more) for candidate in candidates),
                key=lambda trial: trial.cost,
            )
            if rivals[0].misfit > PROGRESS * best.misfit and best.misfit < POOR:
                return best if more > 2048 else rivals[0]
        return rivals[0]

    @property
    def leader(self) -> Trial:
        return min(self.trials.values(), key=lambda trial: trial.cost)


def worth_trying(
    learners: RowLearners, search: Search, with_stepwise: bool, sampled: float
) -> Iterator[Candidate]:
    """The further candidates, the quickest first, as far as the trials so far call for them.

    ``sampled`` is the `Candidate.floor` of a surrogate that has no quadrature where the others do.
    """
    if with_stepwise:
        yield Candidate(learners.stepwise)
    is_product_like = False
    if learners.has_logarithm(search.head):
        yield Candidate(learners.multiplicative)
        yield Candidate(learners.additive)
        as_product = search.trials[learners.multiplicative].misfit
        as_sum = search.trials[learners.additive].misfit
        is_product_like = as_product < BENEFIT_OF_DOUBT * as_sum
        if is_product_like:
            yield Candidate(learners.scaled)
    if learners.shared.has_many_inputs:
        return
    if not is_product_like or search.leader.misfit > NEARLY_EXACT:
        yield Candidate(learners.sparse)
    if learners.has_shapes() and search.leader.misfit > NEARLY_EXACT:
        yield Candidate(learners.product)
        if search.leader.cost > sampled:
            yield Candidate(learners.ridge, floor=sampled)
