"""The estimator of the value of information."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from .._data.design_table import Stamp
from .._data.sample import Sample, table_of_draws
from .._data.tables import read_sample, split_outputs
from .._designs.adaptive import AdaptiveDesign
from .._designs.conditional import DrawnDesign
from .._designs.single import PAIRED_BLOCKS, SingleRunDesign
from .._diagnostics.rare_values import least_rows_to_stop, unrun_value_caveats
from .._execution.calling import Caller
from .._execution.outputs import output_names
from .._execution.seeds import resolve_seed
from .._methods.value_of_information.analysis import MIN_ROWS, Decision, DecisionSettings
from .._methods.value_of_information.by_regression import DecisionByTable
from .._methods.value_of_information.follow_up import DecisionFollowUp
from .._methods.value_of_information.of_data import DecisionByModel
from .._methods.value_of_information.of_inputs import DecisionByInputs
from .._methods.value_of_information.outcomes import Outcomes
from .._models.groups import Factors, Groups, factors_of
from .._models.inputs import Given, Inputs, as_inputs, law_of
from .._models.protocol import ConditionalModel
from .._results.findings import Findings, value_result
from .._results.value import ValueResult
from .._study.existing_runs import caveats_of_rows, findings_of_sample
from .._study.identity import single_run_record
from .._study.kept_runs import Beside, FromTable, NotKept
from .._study.options import Options
from .._study.plan import Plan
from .._study.record import plain
from .._study.study import Study
from .._utils.checks import check_flag
from .._utils.types import RandomStateLike, Record
from .base import caller_for
from .indices import FactorEstimator

DEFAULT_RUNS, LEAST_ROWS_TO_STOP = 1024, 64


class ValueOfInformation(FactorEstimator):
    r"""What it is worth to learn something before choosing among options.

    .. math::

        E \max_k E[f_k \mid Y] - \max_k E f_k

    Here f_k is the net benefit of option k. Y is all the inputs (EVPI), one input or group (EVPPI),
    or data that are not yet collected (EVSI). All come from one set of runs, with no nested loops.

    Parameters
    ----------
    groups : mapping of name to input names, optional
        Inputs that would be learnt together. They may overlap. Inputs in no group stand alone.
    outputs : list, optional
        The outputs that are the options' net benefits; by default all. Others are only kept in the
        result's ``runs``.
    costs, effects : mapping of option to output, optional
        Instead of ``outputs``: the columns with each option's cost and its effect, such as QALYs.
        The result then has ``increments``, and ``curves`` over the willingness to pay.
    willingness_to_pay : float, optional
        The price of one unit of effect. A net benefit is that times the effect, less the cost.
    stochastic : bool, default False
        The net benefits have noise of their own, which cannot be learnt. The EVPI is then that of
        the inputs, and an option is best where its mean is. ``func(x, rng)`` draws the noise, and
        is run twice at each draw of `Inputs`.
    {shared}

    Attributes
    ----------
    result_ : ValueResult
        A row is one run. Unless a size is given, there are 1,024.

    Examples
    --------
    >>> from pickfreeze import ValueOfInformation, problems
    >>> problem = problems.two_options()
    >>> estimator = ValueOfInformation(budget=32, random_state=0)
    >>> result = estimator.fit(problem.inputs, problem.func).result_
    >>> result.summary()["estimate"].round(2).tolist()
    [0.56, 0.4, 0.4]
    """

    result_: ValueResult
    groups: Groups | None
    outputs: Sequence[Any] | None
    stochastic: bool = False  # also for an estimator that 0.3.0 has pickled
    costs: Mapping[Any, Any] | None = None  # likewise
    effects: Mapping[Any, Any] | None = None
    willingness_to_pay: float | None = None
    _stamped_as, _takes_any_runs = "SurrogateIndices", "ValueOfInformation"
    _analysis_options = ("outputs", "confidence_level")

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        outputs: Sequence[Any] | None = None,
        costs: Mapping[Any, Any] | None = None,
        effects: Mapping[Any, Any] | None = None,
        willingness_to_pay: float | None = None,
        stochastic: bool = False,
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

    def fit(self, model: Inputs | Mapping[str, Any] | ConditionalModel, func: Any = None) -> Self:
        """Draw from ``model``, run ``func``, and set ``result_``.

        Parameters
        ----------
        model : Inputs, mapping or ConditionalModel
            Inputs give ``evppi``. Any object with ``sample_y`` and ``sample_x_given_y`` gives
            ``evsi``; its samplers then make about two million draws more, which ``func`` does not
            get. Without a ``func``, X is the net benefits, and is drawn only for the runs.
        func : callable, optional
            Maps n draws to the net benefits, or to the costs and effects: a DataFrame, a dict or an
            ``(n, k)`` array. In a dict, a column may be one number. By default a conditional
            model's ``f``.
        """
        self._forget()
        self._outcomes()
        if isinstance(model, Inputs | Mapping | pd.DataFrame):
            model = as_inputs(model)
            return self._fit(model, self._caller(func, model))
        DrawnDesign(model, 0, False)  # refuses what is not a model
        if self.groups is not None:
            raise ValueError("groups needs Inputs. With a conditional model, Y is what is learnt.")
        func = getattr(model, "f", None) if func is None else func
        return self._fit(
            model, self._caller(func, model.inputs if isinstance(model, Given) else None)
        )

    def fit_data(
        self, X: Any, net_benefits: Any = None, inputs: Inputs | Mapping[str, Any] | None = None
    ) -> Self:
        """Set ``result_`` from the table of a probabilistic analysis, or from a result's ``runs``.

        Parameters
        ----------
        X : DataFrame or array of shape (n, d)
            The inputs of each run. They may depend on one another in any way. With None, the
            result has the options and the EVPI alone.
        net_benefits : DataFrame, dict or array of shape (n, k), or a list of X's columns
            One for each option; in a dict, that may be one number. By default the columns in
            ``outputs``, or, if X is the ``runs`` of a result, that result's options. With ``costs``
            and ``effects``, it is a table that has those columns; by default X.
        inputs : Inputs or mapping, optional
            What the rows were drawn from. With it, they give far more accurate values.
        """
        self._forget()
        options = self._options_without_runs("fit_data")
        self._warm_state, seed = None, resolve_seed(options.random_state)
        outcomes = self._outcomes()
        X, y = split_outputs(X, net_benefits, outcomes.columns)
        if isinstance(X, pd.DataFrame) and X.columns.empty:
            X = None
        settings, has_inputs = self._settings(seed), X is not None
        if not has_inputs:
            if inputs is not None or settings.stochastic or self.groups is not None:
                raise ValueError("inputs, groups and stochastic=True need the table X, got X=None.")
            X = pd.DataFrame({"row": np.arange(len(y))}, y.index if hasattr(y, "iloc") else None)
        inputs = None if inputs is None else as_inputs(inputs)
        given = read_sample(X, y, None if inputs is None else law_of(inputs), "net_benefits")
        sample, outputs = given.sample.shuffled(seed), output_names(y, len(given.sample.y))
        analysis: Decision
        if inputs is None:
            factors = factors_of(sample.names, self.groups) if has_inputs else None
            analysis = DecisionByTable(lambda n: sample, factors, settings)
        else:
            factors = self._by_column(inputs)
            analysis = DecisionByInputs(lambda n: sample, law_of(inputs), factors.members, settings)
        findings = findings_of_sample(sample, given.labels, outputs, analysis, options)
        findings = findings.with_caveats(*caveats_of_rows(given, inputs))
        made = FromTable.of(sample, inputs, seed, in_order=True) if options.keep_runs else NotKept()
        return self._publish(self._result(findings, made, factors, seed), seed, inputs)

    def _is_stochastic(self) -> bool:
        return check_flag("stochastic", self.stochastic)

    def _outcomes(self) -> Outcomes:
        return Outcomes.of(self.outputs, self.costs, self.effects, self.willingness_to_pay)

    def _settings(self, seed: int) -> DecisionSettings:
        return DecisionSettings(
            self._outcomes(), self._is_stochastic(), self.confidence_level, seed
        )

    def _caller(self, func: Any, inputs: Inputs | None) -> Caller:
        if func is None and self._is_stochastic():
            raise ValueError("stochastic=True needs func(x, rng), got no func.")
        caller = caller_for(func, inputs, self._is_stochastic())
        caller.takes_constants = True
        return caller

    def _by_column(self, inputs: Inputs) -> Factors:
        factors = self._factors(inputs)
        return Factors(factors.names, law_of(inputs).of_columns(factors.members))

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        if isinstance(model, Inputs):
            rows |= single_run_record(self._design(model, 0))
        elif self._is_stochastic():
            rows["stochastic"] = True
        for name in ("costs", "effects", "willingness_to_pay") if self.costs else ():
            analysis[name] = plain(getattr(self, name))
        return rows, {**analysis, "groups": plain(self.groups)}

    def _options_in(self, stamp: Stamp) -> dict[str, Any]:
        return {"stochastic": stamp.blocks == PAIRED_BLOCKS}

    def _outputs_to_read(self, outputs: Any) -> Any:
        return self._outcomes().columns if outputs is None else outputs

    def _design(self, inputs: Inputs, seed: int) -> SingleRunDesign:
        return SingleRunDesign(law_of(inputs), seed, self._is_stochastic())

    def _rows(self, options: Options, design: Any) -> int:
        return options.single_runs(MIN_ROWS, DEFAULT_RUNS)

    def _plan(self, study: Study) -> Plan:
        if isinstance(study.model, Inputs):
            return super()._plan(study)
        design = DrawnDesign(study.model, study.state.seed, fixes_x=study.caller.func is not None)
        n_rows, analysis = (
            self._rows(study.options, design),
            DecisionByModel(design, self._settings(design.seed)),
        )

        def build(findings: Findings) -> ValueResult:
            y = table_of_draws(design.y(0, findings.n_samples + findings.n_dropped), "Y")
            runs = Beside(y, findings.runs)
            return self._result(replace(findings, runs=runs), runs.made, None, design.seed)

        return Plan(design, analysis, n_rows, build, 16 * LEAST_ROWS_TO_STOP, balanced=True)

    def _plan_for(self, inputs: Inputs, design: SingleRunDesign, n_rows: int) -> Plan:
        if isinstance(design, AdaptiveDesign):
            raise ValueError(
                "runs is from a fit that chose them near a threshold, so they are no sample of the "
                "inputs. Use the runs of design()."
            )
        factors, sample_of = self._by_column(inputs), partial(Sample.of_design, design)
        analysis = DecisionByInputs(
            sample_of, law_of(inputs), factors.members, self._settings(design.seed)
        )
        analysis.draws_per_row = 0.5 if design.paired else 1

        def build(findings: Findings) -> ValueResult:
            runs, x = (
                self._table_of_runs(inputs, design, findings),
                sample_of(findings.n_samples + findings.n_dropped).x,
            )
            findings = replace(findings, runs=runs).with_caveats(*unrun_value_caveats(inputs, x))
            return self._result(findings, runs.made, factors, design.seed)

        least = least_rows_to_stop(inputs, analysis.draws_per_row, LEAST_ROWS_TO_STOP)
        return Plan(design, analysis, n_rows, build, least, balanced=True)

    def _result(
        self, findings: Findings, made: Callable[[], Sample], factors: Factors | None, seed: int
    ) -> ValueResult:
        """``factors`` are masks of the columns; None if there are no inputs."""
        factors, outcomes = factors or Factors((), np.zeros((0, 0), dtype=bool)), self._outcomes()
        follow_up = DecisionFollowUp(
            made,
            findings.outputs,
            outcomes,
            self._is_stochastic(),
            findings.confidence_level,
            seed,
            factors.names,
            factors.members,
            findings.estimates.decision,
        )
        options = outcomes.options_among(findings.outputs)
        return value_result(findings, options, factors.names, follow_up, outcomes.price)
