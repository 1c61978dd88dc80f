"""What the estimators with an index for each input share."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Self

from .._execution.calling import Caller
from .._models.groups import Factors, Groups, factors_of
from .._models.inputs import Inputs, as_inputs, law_of
from .._results.findings import Findings, index_result
from .._results.indices import IndexResult
from .._study.plan import Build
from .._study.rare_values import rare_value_caveats
from .._study.reporting import impossible_sums, no_noise_seen
from .._types import Record
from .base import SamplingEstimator


class IndexEstimator(SamplingEstimator):
    """An estimator that mixes draws of named inputs."""

    result_: IndexResult
    groups: Groups | None

    def fit(self, inputs: Inputs | Mapping[str, Any], func: Any = None) -> Self:
        """Draw from ``inputs``, run ``func``, and set ``result_``.

        Parameters
        ----------
        inputs : Inputs, or a mapping of names to distributions
            What is uncertain.
        func : callable or fitted regressor, optional
            Maps n draws to ``(n,)``, ``(n, k)`` or a DataFrame. By default the identity.
        """
        self._forget()
        inputs = as_inputs(inputs)
        return self._fit(inputs, Caller(func, inputs.names, self._is_stochastic()))

    def _is_stochastic(self) -> bool:
        return False

    def _factors(self, inputs: Inputs) -> Factors:
        return factors_of(inputs.names, inputs.groups if self.groups is None else self.groups)

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        members = self._factors(model).members
        rows["groups"] = [
            [n for n, has in zip(model.names, m, strict=True) if has] for m in members
        ]
        return rows, analysis

    def _builder(self, title: str, inputs: Inputs, factors: Factors) -> Build:
        """Results with the caveats that only the inputs can show."""
        dependent = law_of(inputs).copula is not None

        def build(findings: Findings) -> IndexResult:
            estimates, outputs = findings.estimates, findings.outputs
            caveats = no_noise_seen(estimates)
            if not dependent and not caveats:  # noise that a batch shares would explain these
                disjoint = bool(factors.members.sum(axis=0).max() == 1)
                caveats += impossible_sums(estimates, factors.names, outputs, disjoint)
            caveats += rare_value_caveats(inputs, findings.n_samples)
            return index_result(findings.with_caveats(*caveats), title, factors.names, dependent)

        return build
