"""What the estimators with an index for each input share."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np

from .._control.crossfit import Controlled
from .._execution.calling import Caller
from .._execution.record import Record
from .._formulas.estimates import Estimates
from .._formulas.formula import Formula
from .._models.groups import Factors, Groups, factors_of
from .._models.inputs import Inputs, as_inputs
from .._models.marginals import Categorical, atoms_of
from .._results.indices import BY_INPUT, IndexResult, index_labels
from .base import SamplingEstimator
from .reporting import impossible_sums, numbers_of

FIRST_LOOK = 128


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


def index_result(
    title: str,
    factors: tuple[Any, ...],
    inputs: Inputs | None,
    estimates: Estimates,
    formula: Formula | None,
    **fields: Any,
) -> IndexResult:
    report = formula.report if isinstance(formula, Controlled) else None
    shares = (*BY_INPUT, "second_order", "noise_share")
    fields["caveats"] += tuple(_caveats(inputs, estimates, fields["n_samples"]))
    control = {name: np.array(each) for name, each in vars(report).items()} if report else {}
    if control and estimates.uncontrolled is not None:
        control["gain"][estimates.uncontrolled], control["weight"][estimates.uncontrolled] = 1, 0
    if inputs is not None and inputs._copula is None:
        disjoint = all(name in inputs.names for name in factors)
        fields["caveats"] += tuple(impossible_sums(estimates, factors, fields["outputs"], disjoint))
    return IndexResult(
        inputs=factors,
        dependent=inputs is not None and inputs._copula is not None,
        _title=title,
        _labels=index_labels(factors, list(estimates.quantities)),
        _headline=tuple(name for name in estimates.quantities if name in shares),
        _pooled=numbers_of(estimates, fields["confidence_level"], pooled=True),
        _control=control,
        **fields,
    )


def _rarest_values(inputs: Inputs) -> dict[str, float]:
    """The least probability of each input that is a choice or a switch: any value may matter."""
    tables = {name: atoms_of(m) for name, m in zip(inputs.names, inputs._marginals, strict=True)}
    return {
        name: float(atoms.probabilities.min())
        for name, atoms in tables.items()
        if atoms is not None
        and (isinstance(inputs.marginals[name], Categorical) or len(atoms.values) == 2)
    }


def first_look(inputs: Inputs) -> int:
    """The rows before which ``tol`` may not stop: enough to draw the rarest value ten times."""
    return max(FIRST_LOOK, round(5 / min(_rarest_values(inputs).values(), default=1.0)))


def _caveats(inputs: Inputs | None, estimates: Estimates, n: int) -> Iterator[str]:
    for name, chance in _rarest_values(inputs).items() if inputs else ():
        if n * chance < 1:
            yield (
                f"Input {name!r} has a value of probability {chance:.2g}, which {n:,} rows hardly "
                f"draw, so the intervals may not allow for its effect. Use {5 / chance:,.0f} rows."
            )
    noise = estimates.quantities.get("noise_variance")
    if noise is not None and not noise.value.any():
        yield (
            "stochastic=True, but runs at the same inputs never differed. If func is noisy, it "
            "repeats itself: do not seed inside it, and draw the noise anew for each run."
        )
