"""Any scikit-learn regressor as the control variate.

A row's terms are those of f, less those of the surrogate s, plus the mean of the terms of s over
cheap rows that belong to this row alone. So the cheap sample grows with the study, and its error
is part of each row's variance, where the interval counts it.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._formulas.estimates import root_mean_square
from .._formulas.indices import IndexFormula
from .._formulas.sums import Terms, join_terms, map_terms
from .._models.designs import SobolDesign
from .._types import Array

FEWEST_RUNS = 24  # that must have succeeded for a regressor to be fitted
CHEAP_ROWS = 64
CHEAP_RUNS_AT_ONCE = 2**17


class RegressorLearner:
    """Fits a clone of the regressor to each output."""

    width = 0
    runs_user_code = True
    follows_tails = False

    def __init__(self, design: SobolDesign, formula: IndexFormula, regressor: Any) -> None:
        self.design, self.formula, self.regressor = design, formula, seeded(regressor, design.seed)
        self.cheap = design.cheap_twin(max(design.n_scrambles, 1))
        if any(marginal.is_text for marginal in design.inputs._marginals):
            self._try_on_text()

    def _try_on_text(self) -> None:
        """Fail before any run of ``func``, not after them all."""
        x = self.runs_at(self.cheap, np.arange(64))
        try:
            clone(self.regressor).fit(x, np.arange(len(x)) % 2.0)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"control cannot be fitted to these inputs, some of which are text: {error}. Pass "
                f"a Pipeline that encodes them."
            ) from error

    def runs_at(self, design: SobolDesign, rows: Array) -> Any:
        """The runs of the given rows, as ``func`` gets them."""
        x = design.runs(int(rows.min()), int(rows.max()) + 1)[:, rows - rows.min()]
        return design.inputs._present(x.reshape(-1, x.shape[-1]))

    def fit(self, values: Array, rows: Array) -> Regressors:
        scale, x, fitted = root_mean_square(values), self.runs_at(self.design, rows), []
        for k, size in enumerate(scale):
            y = values[:, k].ravel()
            ran = ~np.isnan(y)
            learnable = size > 0 and ran.sum() >= FEWEST_RUNS
            fitted.append(clone(self.regressor).fit(x[ran], y[ran] / size) if learnable else None)
        return Regressors(self, fitted, scale)


@dataclass
class Regressors:
    learner: RegressorLearner
    fitted: list[Any]
    scale: Array

    accuracy = 0.0

    def adjust(self, values: Array, rows: Array) -> tuple[dict[str, Terms], Array]:
        learner = self.learner
        predicted = np.where(np.isnan(values), np.nan, self._predict(learner.design, rows))
        own, cheap = learner.formula.terms(predicted, rows), self._cheap_means(rows)
        adjusted: dict[str, Terms] = {
            table: {name: t - own[table][name] + cheap[table][name] for name, t in terms.items()}
            for table, terms in learner.formula.terms(values, rows).items()
        }
        return adjusted, values - predicted

    def _predict(self, design: SobolDesign, rows: Array) -> Array:
        x = self.learner.runs_at(design, rows)
        predicted = np.zeros((design.runs_per_row, len(self.fitted), len(rows)))
        for k, model in enumerate(self.fitted):
            if model is not None:
                predicted[:, k] = (
                    np.reshape(model.predict(x.copy()), (-1, len(rows))) * self.scale[k]
                )
        if not np.isfinite(predicted).all():
            raise ValueError("control must predict finite values, got NaN or infinite ones.")
        return predicted

    def _cheap_means(self, rows: Array) -> dict[str, Terms]:
        """Each row gets its own stretch of a second sequence, on its own scramble."""
        design, pieces = self.learner.cheap, []
        r = design.n_scrambles
        step = max(CHEAP_RUNS_AT_ONCE // (CHEAP_ROWS * design.runs_per_row * len(self.fitted)), 1)
        for at in range(0, len(rows), step):
            position, scramble = np.divmod(rows[at : at + step, None], r)
            cheap = ((position * CHEAP_ROWS + np.arange(CHEAP_ROWS)) * r + scramble).ravel()
            tables = self.learner.formula.terms(self._predict(design, cheap), cheap)
            pieces.append(
                map_terms(lambda t: t.reshape(*t.shape[:-1], -1, CHEAP_ROWS).mean(-1), tables)
            )
        return join_terms(pieces, axis=-1)


def seeded(regressor: Any, seed: int) -> Any:
    """A clone in which every unset ``random_state`` follows from ``seed``."""
    twin = clone(regressor)
    _seed_in_place(twin, seed % 2**32)
    return twin


def _seed_in_place(part: Any, seed: int) -> None:
    """Reach estimators and cross-validation splitters at any depth, in a search's grid too."""
    inner: Iterable[Any] = ()
    if isinstance(part, type):
        return
    if hasattr(part, "get_params"):
        parameters = part.get_params(deep=False)
        if parameters.get("random_state", seed) is None:
            part.set_params(random_state=seed)
        inner = parameters.values()
    elif hasattr(part, "split") and getattr(part, "random_state", seed) is None:
        part.random_state = seed
    elif isinstance(part, dict):
        inner = part.values()
    elif isinstance(part, list | tuple):
        inner = part
    for each in inner:
        _seed_in_place(each, seed)
