"""The value of data Y that are not yet collected, for any conditional model.

A surrogate of ``func`` is fitted to single runs. Its mean given Y comes from the model's own
sampler, which is taken to be cheap beside ``func``. If there is no ``func``, or X is no short list
of numbers, the net benefits are regressed on Y instead.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._designs.drawn import DrawnDesign
from .._formulas.decision import Gains, Means, contenders, likely_gains, size_of, stake_of
from .._formulas.estimates import Bracketed
from .._models.observed_columns import ObservedColumns
from .._surrogates.learners import SUMS_OF_PRODUCTS, AutoLearner, Restricted
from .._surrogates.process import MOST_INPUTS
from .._threads import one_blas_thread
from .._types import Array
from .bounded_differences import BoundedDifferences
from .deciding import Decision, Differences, Found, plain_findings
from .decision_by_regression import by_regression, means_over, too_low
from .held_out import Sample

FEWEST_OUTER = 2**15  # draws of Y
INNER = 64  # draws of X for each
FEW_VALUES = 2  # as a switch has, or a loss that is mostly 0
OUTER_AT_ONCE, REPLICATES = 1024, 64


class DecisionByModel(Decision):
    def __init__(self, design: DrawnDesign, wanted: Sequence[Any] | None, level: float) -> None:
        super().__init__(wanted, level, design.seed)
        self.design = design

    def _analyse(self, f: Array, rows: Array) -> Found:
        design, units, n_rows = self.design, np.arange(len(rows)), int(rows[-1]) + 1
        means = means_over(Sample(rows, units), self.level)
        found = plain_findings(f, means)
        x = ObservedColumns.of_draws(design.x(0, n_rows), "X") if design.fixes_x else None
        if x is not None and len(x.marginals) <= MOST_INPUTS:
            found["evsi"], caveats = self._by_surrogate(x, rows, f)
            return Found(found, caveats)
        y = ObservedColumns.of_draws(design.y(0, n_rows), "Y")
        assert y is not None  # the design has checked that
        found["evsi"], is_short = by_regression(
            Sample(y.x[rows], units), y.marginals, f, means, self.seed
        )
        return Found(found, [too_low("Y")] if is_short else [])

    def _by_surrogate(
        self, x: ObservedColumns, rows: Array, f: Array
    ) -> tuple[Bracketed, list[str]]:
        """The value of Y, and its caveats.

        For each of many draws of Y, the surrogate is averaged over two halves of some draws of X
        given that Y. The two means give a low and a high end of each option's gain, and the
        held-out residuals of the real runs correct both.
        """
        units = np.arange(len(rows))
        with one_blas_thread():
            learner = Restricted(AutoLearner(x.marginals, self.seed), {*SUMS_OF_PRODUCTS, "ridge"})
            differences = Differences.fit(learner, Sample(x.x[rows], units), f)
        bounded = BoundedDifferences(differences, learner, x.x[rows], f)
        # The first draws of Y are the runs' own. The others go to the folds in the same proportion.
        n_outer = -(-max(int(rows[-1]) + 1, FEWEST_OUTER) // OUTER_AT_ONCE) * OUTER_AT_ONCE
        fold_of_draw = np.arange(n_outer) * differences.n_folds // n_outer
        fold_of_draw[rows] = differences.fold_of_run
        halves = np.empty((2, len(f), n_outer))  # (halves, options, draws of Y)
        unrun = _Unrun(x, rows)
        for start in range(0, n_outer, OUTER_AT_ONCE):
            draws = x.numbers(self.design.more_x(start, start + OUTER_AT_ONCE, INNER))
            unrun.count(draws)
            by_y = draws.reshape(OUTER_AT_ONCE, INNER, -1)  # (draws of Y, draws of X, inputs)
            for fold in np.unique(fold_of_draw[start : start + OUTER_AT_ONCE]).tolist():
                at = np.flatnonzero(fold_of_draw[start : start + OUTER_AT_ONCE] == fold)
                own = by_y[at].reshape(len(at) * INNER, -1)
                with one_blas_thread():
                    # (options, draws of Y, halves, draws of X in a half)
                    values = bounded(fold, own).reshape(len(f), len(at), 2, -1)
                halves[..., start + at] = np.moveaxis(values.mean(axis=-1), -1, 0)
        cheap = Gains.of_guess(halves)
        by_run = Gains.of_residuals(halves[..., rows], bounded.residuals)
        means = Means(units, differences.fold_of_run, self.level)
        step = size_of(bounded.residuals)[contenders(f)].max()
        step += stake_of(f) * len(rows) / n_outer
        ends = []
        for terms, corrections in zip(cheap, by_run, strict=True):
            replicates = terms.reshape(len(f), -1, REPLICATES).mean(axis=1).T
            mean = replicates.mean(axis=0)
            ends.append(means.of(mean[:, None] + corrections, replicates - mean, step))
        guess = likely_gains(halves) + by_run.low.mean(axis=1)
        return means.least_gain(ends[0], ends[1], guess), differences.caveats() + unrun.caveats()


class _Unrun:
    """Counts the sampler's draws with a value that no run had, in columns of few values."""

    def __init__(self, x: ObservedColumns, rows: Array) -> None:
        seen = {j: np.unique(column) for j, column in enumerate(x.x[rows].T)}
        self.seen = {j: values for j, values in seen.items() if len(values) <= FEW_VALUES}
        self.names, self.found, self.n_draws = x.names, np.zeros(len(x.names)), 0

    def count(self, draws: Array) -> None:
        self.n_draws += len(draws)
        for j, values in self.seen.items():
            self.found[j] += np.sum(~np.isin(draws[:, j], values))

    def caveats(self) -> list[str]:
        return [
            f"In {100 * found / self.n_draws:.2g}% of the sampler's draws, {name!r} has a value "
            f"that no run had. The intervals cannot allow for what those values do. Use more runs."
            for name, found in zip(self.names, self.found, strict=True)
            if found
        ]
