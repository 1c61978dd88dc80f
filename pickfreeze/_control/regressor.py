"""Any scikit-learn regressor as the control variate.

A row's terms are those of f, less those of the surrogate s, plus the mean of the terms of s over
cheap rows that belong to this row alone. So the cheap sample grows with the study, and its error
is part of each row's variance, where the interval counts it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._designs.mixing import SobolDesign
from .._formulas.estimates import root_mean_square
from .._formulas.indices import IndexFormula
from .._formulas.sums import Terms, join_terms, map_terms
from .._surrogates.regressors import Regressors, seeded, try_on_text
from .._types import Array
from .crossfit import Adjusted

CHEAP_ROWS = 64
CHEAP_RUNS_AT_ONCE = 2**17


class RegressorLearner:
    """Fits a clone of the regressor to each output."""

    width = 0
    runs_user_code = True
    follows_tails = False

    def __init__(self, design: SobolDesign, formula: IndexFormula, regressor: Any) -> None:
        self.design, self.formula, self.regressor = design, formula, seeded(regressor, design.seed)
        self.cheap_design = design.cheap_twin(max(design.n_scrambles, 1))
        try_on_text("control", regressor, design.law)

    def fit(self, values: Array, rows: Array) -> RegressorControl:
        by_output = values.swapaxes(0, 1).reshape(values.shape[1], -1)  # (outputs, runs)
        x, scales = _runs_of(self.design, rows), root_mean_square(values)
        return RegressorControl(self, Regressors.fit(self.regressor, x, by_output, scales))

    def unseen(self, controls: Sequence[RegressorControl], n_rows: int) -> None:
        """Nothing is known of how a regressor goes on beyond the runs."""


@dataclass(frozen=True)
class RegressorControl:
    learner: RegressorLearner
    regressors: Regressors

    @property
    def accuracy(self) -> float:
        return 0.0

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        formula = self.learner.formula
        predicted = np.where(np.isnan(values), np.nan, self._predict(self.learner.design, rows))
        adjusted = map_terms(
            lambda of_f, of_s, cheap_mean: of_f - of_s + cheap_mean,
            formula.terms(values, rows),
            formula.terms(predicted, rows),
            self._cheap_means(rows),
        )
        return Adjusted(adjusted, values - predicted)

    def _predict(self, design: SobolDesign, rows: Array) -> Array:
        """The surrogate's values at some rows of a design: ``(blocks, outputs, rows)``."""
        by_output = self.regressors.predict(_runs_of(design, rows), "control")
        by_block = by_output.reshape(len(by_output), design.runs_per_row, len(rows)).swapaxes(0, 1)
        return np.ascontiguousarray(by_block)

    def _cheap_means(self, rows: Array) -> dict[str, Terms]:
        """Each row gets its own stretch of a second sequence, on its own scramble."""
        design, n_outputs = self.learner.cheap_design, len(self.regressors.fitted)
        step = max(CHEAP_RUNS_AT_ONCE // (CHEAP_ROWS * design.runs_per_row * n_outputs), 1)
        pieces = []
        for at in range(0, len(rows), step):
            position, scramble = np.divmod(rows[at : at + step, None], design.n_scrambles)
            cheap_positions = position * CHEAP_ROWS + np.arange(CHEAP_ROWS)  # (rows, CHEAP_ROWS)
            cheap_rows = (cheap_positions * design.n_scrambles + scramble).ravel()
            tables = self.learner.formula.terms(self._predict(design, cheap_rows), cheap_rows)
            pieces.append(map_terms(_mean_of_each_stretch, tables))
        return join_terms(pieces, axis=-1)


def _mean_of_each_stretch(term: Array) -> Array:
    return term.reshape(*term.shape[:-1], -1, CHEAP_ROWS).mean(axis=-1)


def _runs_of(design: SobolDesign, rows: Array) -> Any:
    """The runs of the given rows, block after block, as ``func`` gets them."""
    x = design.runs(int(rows.min()), int(rows.max()) + 1)[:, rows - rows.min()]
    return design.law.present(design.columns_of(x))
