"""Which surrogate an output's control gets, and from how many rows it learns.

The candidates learn from three quarters of the first rows, the quickest first, and are judged on the
other quarter. The search ends once one is as good as exact. The winner then learns from four times
as many rows, again and again, for as long as there are any and that pays.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array
from .recipes import Recipes
from .rows import Lesson

FIRST_ROWS, GROWTH = 512, 4
GOOD_ENOUGH = 1e-7  # an error of the indices at which no further time is spent
NEARLY_EXACT = 1e-7  # a residual share of the variance that leaves no kink or product to find
PROGRESS, POOR = 0.67, 0.01  # more rows must cut the residuals to this share, unless they are large
MOST_INPUTS = 64  # for the learners that start from a Gaussian process


@dataclass(frozen=True)
class Way:
    """A way of learning, and of predicting with what was learnt."""

    learn: Callable[[Lesson], Any]
    predict: Callable[[Lesson, Any], Array] = Lesson.predicted
    handicap: float = 1.0  # a factor on its residuals' variance, for what it makes of them
    floor: float = 0.0  # what integrating it adds to them


@dataclass(frozen=True)
class Trial:
    """A way's first fold, of the first ``n_rows``."""

    way: Way
    n_rows: int
    fitted: Any
    misfit: float  # the held-out residuals' share of the variance

    @property
    def cost(self) -> float:
        return self.misfit * self.way.handicap + self.way.floor


class Search:
    """``weight_of`` says how much each run's residual counts, from its value."""

    def __init__(self, head: Lesson, weight_of: Callable[[Array], Array] = np.ones_like) -> None:
        self.head, self.weight_of = head, weight_of
        self._lessons: dict[int, tuple[Lesson, Lesson]] = {}

    def trial(self, way: Way, n_rows: int) -> Trial:
        if n_rows not in self._lessons:
            parts = slice(n_rows // 4), slice(n_rows // 4, n_rows)
            self._lessons[n_rows] = self.head.only(parts[0]), self.head.only(parts[1])
        held, lesson = self._lessons[n_rows]
        fitted = way.learn(lesson)
        with np.errstate(all="ignore"):
            residuals = held.values - way.predict(held, fitted)
            weights = self.weight_of(held.values) * ~np.isnan(held.values)
            squares = np.sum(np.where(weights > 0, residuals**2, 0.0), axis=(0, 2))
            spread = np.nanvar(self.head.values, axis=(0, 2))
            misfit = np.mean(
                (squares / np.maximum(weights.sum(axis=(0, 2)), 1) / spread)[spread > 0]
            )
        return Trial(way, n_rows, fitted, float(np.nan_to_num(misfit, nan=np.inf)))

    def is_settled(self, trial: Trial) -> bool:
        return trial.cost <= GOOD_ENOUGH**2 * len(self.head.rows)

    def best(self, first: Way, others: Callable[[Search, Trial], Trial]) -> Trial:
        """``others`` tries what may beat a trial of the ``first`` way, on the same rows."""
        n_rows = len(self.head.rows)
        best = self.trial(first, min(n_rows, FIRST_ROWS))
        best = best if self.is_settled(best) else others(self, best)
        while best.n_rows < n_rows and not self.is_settled(best):
            before, more = best, min(GROWTH * best.n_rows, n_rows)
            ways = [best.way, first] if best.misfit > POOR and best.way is not first else [best.way]
            best = min((self.trial(way, more) for way in ways), key=lambda trial: trial.cost)
            if PROGRESS * before.misfit < best.misfit < POOR:
                break
        return best


def among_recipes(
    recipes: Recipes, with_stepwise: bool, sampled: float, search: Search, best: Trial
) -> Trial:
    """``sampled`` is the `Way.floor` of a surrogate that has no quadrature where the others do."""

    def tried(learn: Callable[[Lesson], Any], floor: float = 0.0) -> float:
        nonlocal best
        if search.is_settled(best):
            return np.inf
        trial = search.trial(Way(learn, floor=floor), best.n_rows)
        best = min(best, trial, key=lambda each: each.cost)
        return trial.misfit

    plain = min(best.misfit, tried(recipes.stepwise)) if with_stepwise else best.misfit
    scaled = tried(recipes.scaled_stepwise) if recipes.has_logarithm(search.head) else np.inf
    if len(search.head.source.marginals) > MOST_INPUTS:
        return best
    tried(recipes.scaled_sparse if scaled < plain / 2 else recipes.sparse)
    if recipes.has_shapes() and best.misfit > NEARLY_EXACT:
        tried(recipes.product)
        if best.cost > sampled:
            tried(recipes.ridge, sampled)
    return best
