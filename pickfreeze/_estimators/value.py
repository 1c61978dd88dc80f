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
from .._designs.conditional import DrawnDesign
from .._designs.single import SingleRunDesign
from .._diagnostics.rare_values import least_rows_to_stop, unrun_value_caveats
from .._execution.calling import Caller
from .._execution.outputs import output_names
from .._execution.seeds import resolve_seed
from .._methods.value_of_information.analysis import MIN_ROWS, Decision, DecisionSettings
from .._methods.value_of_information.by_regression import DecisionByTable
from .._methods.value_of_information.of_data import DecisionByModel
from .._methods.value_of_information.of_inputs import DecisionByInputs
from .._models.groups import Factors, Groups, factors_of
from .._models.inputs import Given, Inputs, as_inputs, law_of
from .._models.protocol import ConditionalModel
from .._results.findings import Findings, value_result
from .._results.value import ValueResult
from .._study.existing_runs import caveats_of_rows, findings_of_sample
from .._study.identity import single_run_record
from .._study.kept_runs import Beside, Table
from .._study.options import Options
from .._study.plan import Plan
from .._study.record import plain
from .._study.study import Study
from .._utils.checks import check_flag
from .._utils.types import RandomStateLike, Record
from .base import SamplingEstimator, caller_for

DEFAULT_RUNS, LEAST_ROWS_TO_STOP = 1024, 64


class ValueOfInformation(SamplingEstimator):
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
        The outputs that are the options' net benefits; by default all. Others, such as costs and
        effects, are only kept in the result's ``runs``.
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
    _analysis_options = ("outputs", "confidence_level")

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        outputs: Sequence[Any] | None = None,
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
            Maps n draws to the net benefits: a DataFrame, a dict or an ``(n, k)`` array with a
            column for each option. In a dict, an option may be one number. By default a conditional
            model's ``f``.
        """
        self._forget()
        self._options_named()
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
            ``outputs``, or, if X is the ``runs`` of a result, that result's options.
        inputs : Inputs or mapping, optional
            What the rows were drawn from. With it, they give far more accurate values.
        """
        self._forget()
        options = self._options_without_runs("fit_data")
        self._warm_state, seed = None, resolve_seed(options.random_state)
        X, y = split_outputs(X, net_benefits, self._options_named())
        settings, has_inputs = self._settings(options, seed), X is not None
        if not has_inputs:
            if inputs is not None or settings.stochastic or self.groups is not None:
                raise ValueError("inputs, groups and stochastic=True need the table X, got X=None.")
            X = pd.DataFrame({"row": np.arange(len(y))}, y.index if hasattr(y, "iloc") else None)
        inputs = None if inputs is None else as_inputs(inputs)
        given = read_sample(X, y, None if inputs is None else law_of(inputs), "net_benefits")
        sample, outputs = given.sample.shuffled(seed), output_names(y, len(given.sample.y))
        analysis: Decision
        if inputs is None:
            factors = factors_of(sample.names, self.groups)
            analysis = DecisionByTable(lambda n: sample, factors if has_inputs else None, settings)
        else:
            factors = self._factors(inputs)
            analysis = self._by_inputs(inputs, lambda n: sample, options, seed)
        findings = findings_of_sample(sample, given.labels, outputs, analysis, options)
        findings = findings.with_caveats(*caveats_of_rows(given, inputs))
        names = factors.names if has_inputs else ()
        return self._publish(value_result(findings, analysis.options, names), seed, inputs)

    def _is_stochastic(self) -> bool:
        return check_flag("stochastic", self.stochastic)

    def _settings(self, options: Options, seed: int) -> DecisionSettings:
        return DecisionSettings(
            self._options_named(), self._is_stochastic(), options.confidence_level, seed
        )

    def _caller(self, func: Any, inputs: Inputs | None) -> Caller:
        if func is None and self._is_stochastic():
            raise ValueError("stochastic=True needs func(x, rng), got no func.")
        caller = caller_for(func, inputs, self._is_stochastic())
        caller.takes_constants = True
        return caller

    def _options_named(self) -> list[Any] | None:
        if self.outputs is None:
            return None
        if isinstance(self.outputs, str) or not np.iterable(self.outputs):
            raise TypeError(f"outputs must be a list of the options' names, got {self.outputs!r}.")
        if len(set(names := list(self.outputs))) < max(len(names), 2):
            raise ValueError(f"outputs must name two or more distinct options, got {names!r}.")
        return names

    def _factors(self, inputs: Inputs) -> Factors:
        return law_of(inputs).factors(inputs.groups if self.groups is None else self.groups)

    def _by_inputs(
        self, inputs: Inputs, sample_of: Callable[[int], Sample], options: Options, seed: int
    ) -> DecisionByInputs:
        law = law_of(inputs)
        members = law.of_columns(self._factors(inputs).members)
        return DecisionByInputs(sample_of, law, members, self._settings(options, seed))

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        if isinstance(model, Inputs):
            rows |= single_run_record(SingleRunDesign(law_of(model), 0, self._is_stochastic()))
        elif self._is_stochastic():
            rows["stochastic"] = True
        return rows, {**analysis, "groups": plain(self.groups)}

    def _plan(self, study: Study) -> Plan:
        n_rows = study.options.single_runs(MIN_ROWS, DEFAULT_RUNS)
        if isinstance(study.model, Inputs):
            return self._plan_for_inputs(study, n_rows)
        design = DrawnDesign(study.model, study.state.seed, fixes_x=study.caller.func is not None)
        analysis = DecisionByModel(design, self._settings(study.options, design.seed))

        def build(findings: Findings) -> ValueResult:
            y = table_of_draws(design.y(0, findings.n_samples + findings.n_dropped), "Y")
            findings = replace(findings, runs=Beside(y, findings.runs))
            return value_result(findings, self._options_in(findings))

        return Plan(design, analysis, n_rows, build, 16 * LEAST_ROWS_TO_STOP, balanced=True)

    def _plan_for_inputs(self, study: Study, n_rows: int) -> Plan:
        inputs, seed = study.model, study.state.seed
        design = SingleRunDesign(law_of(inputs), seed, self._is_stochastic())
        analysis = self._by_inputs(inputs, partial(Sample.of_design, design), study.options, seed)
        analysis.draws_per_row = 0.5 if design.paired else 1
        names = self._factors(inputs).names

        def build(findings: Findings) -> ValueResult:
            n_made = findings.n_samples + findings.n_dropped
            stamp, x = str(Stamp.of(design, n_made)), Sample.of_design(design, n_made).x
            runs = Table(findings.runs, inputs, design.factors.members, stamp)
            findings = replace(findings, runs=runs).with_caveats(*unrun_value_caveats(inputs, x))
            return value_result(findings, self._options_in(findings), names)

        least = least_rows_to_stop(inputs, analysis.draws_per_row, LEAST_ROWS_TO_STOP)
        return Plan(design, analysis, n_rows, build, least, balanced=True)

    def _options_in(self, findings: Findings) -> list[Any]:
        return self._options_named() or list(findings.outputs)
