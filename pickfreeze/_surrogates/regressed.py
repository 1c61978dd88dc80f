"""A scikit-learn regressor as a surrogate."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from .._models.marginals import Marginal
from .._types import Array
from .forms import Surrogate
from .regressors import Regressors
from .runs import Runs
from .scale import Scale


@dataclass(frozen=True, eq=False)
class Regressed(Surrogate):
    """A scikit-learn regressor for each output, fitted to that output's standard scores."""

    regressors: Regressors
    present: Callable[[Array], Any]  # from ``(runs, inputs)`` numbers to what it takes
    centre: Array

    may_jump = True

    @classmethod
    def fit(
        cls, regressor: Any, present: Callable[[Array], Any], runs: Runs, y: Array
    ) -> Regressed:
        scale = Scale.of(y)
        spread, centre = scale.spread[:, 0], scale.centre[:, 0]
        fitted = Regressors.fit(regressor, present(runs.x), y - scale.centre, spread, centre)
        return cls(fitted, present, scale.centre)

    def __call__(self, runs: Runs) -> Array:
        return self.regressors.predict(self.present(runs.x), "surrogate") + self.centre


@dataclass
class RegressorLearner:
    """A user's regressor, which gets the inputs as ``func`` does."""

    marginals: Sequence[Marginal]
    regressor: Any
    present: Callable[[Array], Any]
    runs_user_code: bool = True

    def candidates(
        self, runs: Runs, y: Array, wanted: set[str] | None = None
    ) -> dict[str, Surrogate]:
        return {type(self.regressor).__name__: Regressed.fit(self.regressor, self.present, runs, y)}
