"""The estimator of Shapley effects."""

from __future__ import annotations

import os
from typing import Any

from .._designs.shapley import ShapleyDesign
from .._diagnostics.rare_values import least_rows_to_stop
from .._methods.control_variate.formula import controlled
from .._methods.shapley import ShapleyFormula
from .._models.groups import Groups
from .._models.inputs import Inputs, law_of
from .._study.options import Options
from .._study.plan import Plan
from .._utils.types import RandomStateLike
from .indices import IndexEstimator

DEFAULT_ROWS = 4096


class ShapleyEffects(IndexEstimator):
    """Shapley effects: shares of the variance that sum to 1, also for dependent inputs.

    Up to four inputs or groups, a row runs every subset of them. With g more, it runs the g + 1
    steps of one random permutation. Rows are sampled at random.

    Parameters
    ----------
    groups : mapping of name to input names, optional
        Groups that get one effect each. They must not overlap. Inputs in no group stand alone.
    control : "auto", None or a scikit-learn regressor, default "auto"
        The control variate, as in `SobolIndices`.
    {shared}

    Attributes
    ----------
    result_ : IndexResult
        With the table ``shapley``; from 4,096 rows, unless a size is given.

    Examples
    --------
    >>> from pickfreeze import ShapleyEffects, problems
    >>> problem = problems.dependent_sum()
    >>> result = ShapleyEffects(random_state=0).fit(problem.inputs, problem.func).result_
    >>> result.shapley["estimate"].round(1).tolist()
    [0.1, 0.3, 0.6]
    """

    control: Any = "auto"  # also for an estimator that 0.1.0 has pickled
    _stamped_as = "ShapleyEffects"
    _analysis_options = ("control",)

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        control: Any = "auto",
        n_samples: int | None = None,
        budget: int | None = None,
        confidence_level: float = 0.95,
        random_state: RandomStateLike = None,
        batch_size: int | str = "auto",
        on_invalid: str = "raise",
        n_jobs: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | str = "auto",
        keep_runs: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def _design(self, inputs: Inputs, seed: int) -> ShapleyDesign:
        factors = self._factors(inputs)
        factors.refuse_overlap(law_of(inputs).owners, "ShapleyEffects")
        return ShapleyDesign(law_of(inputs), factors, seed)

    def _rows(self, options: Options, design: ShapleyDesign) -> int:
        return options.rows(design.runs_per_row, 2, DEFAULT_ROWS)

    def _plan_for(self, inputs: Inputs, design: ShapleyDesign, n_rows: int) -> Plan:
        formula = ShapleyFormula(len(design.factors), design.enumerated, design.law.tail_index)
        build = self._builder("Shapley effects", inputs, design)
        return Plan(
            design,
            controlled(self.control, formula, design, n_rows),
            n_rows,
            build,
            least_rows_to_stop(inputs),
        )
