"""The estimator of Shapley effects."""

from __future__ import annotations

import os

from .._designs.mixing import ShapleyDesign
from .._formulas.shapley import ShapleyFormula
from .._models.groups import Groups
from .._models.inputs import law_of
from .._study.plan import Plan
from .._study.rare_values import least_rows_to_stop
from .._study.study import Study
from .._types import RandomStateLike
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

    def __init__(
        self,
        *,
        groups: Groups | None = None,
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
    ) -> None:
        self._store(locals())

    def _plan(self, study: Study) -> Plan:
        factors = self._factors(study.model)
        factors.refuse_overlap(study.model.names, "ShapleyEffects")
        law = law_of(study.model)
        design = ShapleyDesign(law, factors, study.state.seed)
        return Plan(
            design,
            ShapleyFormula(len(factors), design.enumerated, law.tail_index),
            study.options.rows(design.runs_per_row, 2, DEFAULT_ROWS),
            self._builder("Shapley effects", study.model, factors),
            least_rows_to_stop(study.model),
        )
