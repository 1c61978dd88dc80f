"""The estimator for screening by Morris' method."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from .._designs.morris import MorrisDesign
from .._diagnostics.rare_values import least_rows_to_stop, rare_value_caveats
from .._methods.morris import ElementaryEffects
from .._models.groups import Factors, Groups
from .._models.inputs import Inputs, as_inputs, law_of
from .._models.law import Law
from .._results.findings import Findings, morris_result
from .._results.morris import MorrisResult
from .._study.existing_runs import findings_of_trajectories
from .._study.identity import BLOCKS
from .._study.options import Options
from .._study.plan import Plan
from .._utils.checks import flagged, listing
from .._utils.types import RandomStateLike, Record
from .indices import FactorEstimator

DEFAULT_ROWS = LEAST_ROWS_TO_STOP = 10


class MorrisScreening(FactorEstimator):
    """Morris' elementary effects, which rank independent inputs from few runs.

    A row has a base run on a Sobol' point, and one more run for each input or group, in which that
    alone has moved. An elementary effect is the change of the output over the step, with the step
    measured in probability. For a uniform input, it is the change over the input's whole range at
    that slope, as in SALib.

    Parameters
    ----------
    groups : mapping of name to input names, optional
        Groups that move together. They must not overlap. Inputs in no group stand alone.
    {shared}

    Attributes
    ----------
    result_ : MorrisResult
        From 10 rows, unless a size is given.

    Examples
    --------
    >>> from scipy import stats
    >>> from pickfreeze import MorrisScreening
    >>> inputs = {"a": stats.uniform(0, 2), "b": stats.uniform(0, 1)}
    >>> estimator = MorrisScreening(n_samples=10, random_state=0)
    >>> result = estimator.fit(inputs, lambda x: 3 * x[:, 0] - x[:, 1]).result_
    >>> result.mu["estimate"].round(6).to_dict()
    {'a': 6.0, 'b': -1.0}
    """

    result_: MorrisResult
    _stamped_as = "MorrisScreening"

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
        keep_runs: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def fit_data(self, inputs: Inputs | Mapping[str, Any], X: Any, y: Any) -> Self:
        """Set ``result_`` from finished trajectories, as from SALib, SAFE or R's sensitivity.

        Radial blocks are read too. Each step is measured from the values in X.

        Parameters
        ----------
        inputs : Inputs or mapping
            The distributions that the design was made for. Give its ``groups`` too.
        X : DataFrame or array of shape (n, d)
            The inputs of each run, in the design's own order.
        y : array, Series or DataFrame of shape (n,) or (n, k)
            The outputs.
        """
        self._forget()
        options, inputs = self._options_without_runs("fit_data"), as_inputs(inputs)
        self._warm_state, law, factors = None, law_of(inputs), self._checked_factors(inputs)
        formula = ElementaryEffects(len(factors), law.tail_index)
        findings = findings_of_trajectories(X, y, law, factors, formula, options)
        return self._publish(self._result(inputs, findings), None, inputs)

    def _checked_factors(self, inputs: Inputs) -> Factors:
        law, factors = law_of(inputs), self._factors(inputs)
        if law.copula is not None:
            linked = flagged(law.owners, np.count_nonzero(law.copula.matrix, axis=0) > 1)
            raise ValueError(
                f"MorrisScreening needs independent inputs, since it moves one at a time; got a "
                f"correlation of {listing(linked)}. Make those one Joint, which moves as a whole, "
                f"or use SurrogateIndices."
            )
        factors.refuse_overlap(law.owners, "MorrisScreening")
        return factors

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        return rows | {BLOCKS: list(self._design(model, 0).blocks)}, analysis

    def _design(self, inputs: Inputs, seed: int) -> MorrisDesign:
        return MorrisDesign(law_of(inputs), self._checked_factors(inputs), seed)

    def _rows(self, options: Options, design: MorrisDesign) -> int:
        return options.rows(design.runs_per_row, 2, DEFAULT_ROWS)

    def _plan_for(self, inputs: Inputs, design: MorrisDesign, n_rows: int) -> Plan:
        def build(findings: Findings) -> MorrisResult:
            runs = self._table_of_runs(inputs, design, findings)
            return self._result(inputs, replace(findings, runs=runs))

        formula = ElementaryEffects(len(design.factors), design.law.tail_index)
        return Plan(
            design, formula, n_rows, build, least_rows_to_stop(inputs, 2, LEAST_ROWS_TO_STOP)
        )

    def _result(self, inputs: Inputs, findings: Findings) -> MorrisResult:
        factors = self._factors(inputs)
        findings = findings.with_caveats(*rare_value_caveats(inputs, findings.n_samples))
        return morris_result(findings, factors.names, _have_direction(law_of(inputs), factors))


def _have_direction(law: Law, factors: Factors) -> list[bool]:
    """Whether all of each factor's inputs have values with an order."""
    is_ordered = [m.ordered and p.combine is None for p in law.parts for m in p.coordinates]
    return [all(flagged(is_ordered, members)) for members in factors.members]
