"""The estimator of indices from single runs."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._data.design_table import Stamp
from .._data.sample import Sample
from .._data.tables import as_named, read_sample, with_own_distributions
from .._designs.adaptive import AdaptiveDesign
from .._designs.single import PAIRED_BLOCKS, SingleRunDesign
from .._diagnostics.conformity import dependent_columns_caveats
from .._diagnostics.rare_values import least_rows_to_stop, unrun_value_caveats
from .._execution.outputs import output_names
from .._execution.seeds import resolve_seed
from .._inference.anova import Anova
from .._integration.integrator import Integrator
from .._methods.surrogate_indices.analysis import MIN_ROWS, BracketedIndices
from .._methods.surrogate_indices.event import EventIndices
from .._models.groups import Groups
from .._models.inputs import Inputs, as_inputs, law_of
from .._results.base import Result
from .._results.findings import Findings
from .._results.index_views import BY_INPUT
from .._results.numbers import given_number
from .._study.existing_runs import caveats_of_rows, findings_of_sample
from .._study.identity import single_run_record
from .._study.kept_runs import FromTable, NotKept
from .._study.options import Options
from .._study.plan import Plan
from .._study.record import plain
from .._study.study import Study
from .._surrogates.catalogue import catalogue_for
from .._utils.checks import check_between, check_flag
from .._utils.types import RandomStateLike, Record
from .indices import IndexEstimator

TITLE = "Indices by a surrogate"
OWN_DISTRIBUTIONS = (
    "The inputs are taken to be independent, each with the distribution of its column. The "
    "intervals allow for that being estimated from the rows."
)
FEWEST_DEFAULT_ROWS, ROWS_AN_INPUT = 128, 16
LEAST_ROWS_TO_STOP = 32


class SurrogateIndices(IndexEstimator):
    """First-order and total indices and Shapley effects from few runs, or from runs that exist.

    A surrogate of the model is fitted to single runs, and checked on runs that it has not seen.
    The intervals share out what it leaves unexplained by the evidence. The result's ``worst_case``
    has wider ones, which hold whichever input that belongs to.

    Parameters
    ----------
    groups : mapping of name to input names, optional
        Groups that get one index each. Inputs in no group stand alone. Groups that overlap have
        no Shapley effects.
    second_order : bool, default False
        Compute the pure interaction of every pair. It takes no further runs.
    surrogate : "auto" or a scikit-learn regressor, default "auto"
        ``"auto"`` blends sparse polynomial chaos expansions and forms for products, kinks and
        jumps by their held-out errors. A regressor is cloned, and gets the inputs as ``func`` does.
    stochastic : bool, default False
        ``func(x, rng)`` draws noise of its own. Each point is then run twice. Indices are those of
        the mean response, over the total variance.
    threshold : float, optional
        Give the probability that the output exceeds it, and the indices of that event. `fit` then
        makes most of its runs near that limit, on whichever side is the rare one.
    {shared}

    Attributes
    ----------
    result_ : IndexResult
        With ``surrogate_r2`` and ``worst_case``. A row is one run. Unless a size is given, there
        are 16 for each input, and at least 128.

    Examples
    --------
    >>> from pickfreeze import SurrogateIndices, problems
    >>> problem = problems.borehole()
    >>> estimator = SurrogateIndices(budget=60, random_state=0)
    >>> result = estimator.fit(problem.inputs, problem.func).result_
    >>> result.total_order["estimate"].round(2).tolist()
    [0.87, 0.0, 0.0, 0.05, 0.0, 0.05, 0.05, 0.01]
    >>> result.negligible(0.001)
    ['r', 'Tu', 'Tl']
    """

    second_order: bool
    surrogate: Any
    stochastic: bool
    threshold: float | None = None  # also for an estimator that 0.3.0 has pickled
    _stamped_as = "SurrogateIndices"
    _design_options = ("stochastic",)
    _analysis_options = ("second_order", "surrogate", "threshold")

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        second_order: bool = False,
        surrogate: Any = "auto",
        stochastic: bool = False,
        threshold: float | None = None,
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

    def fit_data(self, inputs: Any = None, X: Any = None, y: Any = None) -> Self:
        """Set ``result_`` from runs that exist: ``fit_data(inputs, X, y)`` or ``fit_data(X, y)``.

        The rows may be random, a Latin hypercube, quasi-random, a pick-freeze sample such as
        SALib's, or a crossed or repeated design. Rows that plainly do not follow ``inputs`` get a
        caveat.

        Parameters
        ----------
        inputs : Inputs or mapping, optional
            What the rows were drawn from. Without it, each column of X is an input with the
            distribution of its own values. The columns are taken to be independent, and get a
            caveat if they plainly are not.
        X : DataFrame or array of shape (n, d)
            The inputs of each run. A table is matched to ``inputs`` by name, and may have other
            columns.
        y : array, Series or DataFrame of shape (n,) or (n, k)
            The outputs.
        """
        self._forget()
        options = self._options_without_runs("fit_data")
        if X is None or y is None:
            inputs, X, y = None, *_table_and_outputs(inputs, X, y)
        self._warm_state, seed, y = None, resolve_seed(options.random_state), as_named(y)
        is_bare, threshold = inputs is None, self._threshold()
        if is_bare and threshold is not None:
            raise ValueError(
                "threshold needs the inputs' distributions, since a table shows nothing of their "
                "tails: fit_data(inputs, X, y). Or pass y > threshold as the output."
            )
        given = read_sample(X, y, None if is_bare else law_of(inputs := as_inputs(inputs)))
        sample, caveats = given.sample, caveats_of_rows(given, inputs)
        if is_bare:
            caveats += dependent_columns_caveats(sample)
            inputs, sample = with_own_distributions(sample)
        sample, outputs = sample.shuffled(seed), output_names(y, len(sample.y))
        analysis = self._analysis(inputs, lambda n_rows: sample, 0, seed, is_bare)
        findings = findings_of_sample(sample, given.labels, outputs, analysis, options, threshold)
        notes = (*findings.notes, OWN_DISTRIBUTIONS) if is_bare else findings.notes
        findings = replace(findings, notes=notes).with_caveats(*caveats)
        made = FromTable.of(sample, inputs, seed) if options.keep_runs else NotKept()
        result = self._index_result(
            self._title(), inputs, _for_event(findings), made, seed, not is_bare
        )
        return self._publish(result, seed, inputs)

    def predict(self, X: Any) -> pd.Series | pd.DataFrame:
        """Return the surrogate's outputs at some inputs, as ``result_.surrogate.predict`` does."""
        check_is_fitted(self)
        surrogate = self.result_.surrogate
        assert surrogate is not None
        return surrogate.predict(X)

    def _title(self) -> str:
        threshold = self._threshold()
        return TITLE if threshold is None else f"{TITLE} of the event f > {given_number(threshold)}"

    def _threshold(self) -> float | None:
        if self.threshold is None:
            return None
        if self._is_stochastic():
            raise ValueError(
                "threshold does not work with stochastic=True here, since noise alone can cross "
                "it. Use SobolIndices(threshold=..., stochastic=True)."
            )
        return check_between("threshold", self.threshold, -math.inf, math.inf)

    def _is_stochastic(self) -> bool:
        return check_flag("stochastic", self.stochastic)

    def _options_in(self, stamp: Stamp) -> dict[str, Any]:
        return {"stochastic": stamp.blocks == PAIRED_BLOCKS}

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        analysis["the groups"] = plain(rows["groups"])
        return rows | single_run_record(self._design_to_run(model, 0)), analysis

    def _design(self, inputs: Inputs, seed: int) -> SingleRunDesign:
        return SingleRunDesign(law_of(inputs), seed, self._is_stochastic())

    def _design_to_run(self, inputs: Inputs, seed: int) -> SingleRunDesign:
        """Only `fit` sees outputs in time to choose runs by them."""
        if self._threshold() is None:
            return self._design(inputs, seed)
        return AdaptiveDesign(law_of(inputs), seed)

    def _plan(self, study: Study) -> Plan:
        design = self._design_to_run(study.model, study.state.seed)
        return self._plan_for(study.model, design, self._rows(study.options, design))

    def _rows(self, options: Options, design: SingleRunDesign) -> int:
        runs_a_point = 2 if design.paired else 1
        default = runs_a_point * max(FEWEST_DEFAULT_ROWS, ROWS_AN_INPUT * len(design.law))
        return options.single_runs(runs_a_point * MIN_ROWS, default)

    def _plan_for(self, inputs: Inputs, design: SingleRunDesign, n_rows: int) -> Plan:
        if isinstance(design, AdaptiveDesign) and self.threshold is None:
            raise ValueError(
                "runs is from a fit that chose them near a threshold, so they are no sample of the "
                "inputs. Set threshold."
            )
        analysis = self._analysis(inputs, partial(Sample.of_design, design), n_rows, design.seed)
        analysis.draws_per_row = 0.5 if design.paired else 1
        least = least_rows_to_stop(inputs, analysis.draws_per_row, LEAST_ROWS_TO_STOP)
        with_runs = self._builder(self._title(), inputs, design)

        def build(findings: Findings) -> Result:
            x = Sample.of_design(design, findings.n_samples + findings.n_dropped).x
            return with_runs(_for_event(findings).with_caveats(*unrun_value_caveats(inputs, x)))

        plan = Plan(design, analysis, n_rows, build, least, balanced=True)
        if not isinstance(analysis, EventIndices):
            return plan
        return replace(plan, threshold=analysis.threshold, next_runs=analysis.next_runs)

    def _analysis(
        self,
        inputs: Inputs,
        sample_of: Callable[[int], Sample],
        n_runs: int,
        seed: int,
        is_bare: bool = False,
    ) -> BracketedIndices | EventIndices:
        law, factors = law_of(inputs), self._factors(inputs)
        pairs = ["second_order"] if self._has_pairs(inputs, self.second_order) else []
        anova = Anova(law.of_columns(factors.members), [*BY_INPUT, *pairs])
        catalogue = catalogue_for("surrogate", self.surrogate, law, seed, n_runs)
        integrator = Integrator(law, seed, anova)
        if (threshold := self._threshold()) is not None:
            return EventIndices(sample_of, integrator, catalogue, threshold, self.confidence_level)
        return BracketedIndices(sample_of, integrator, catalogue, self._is_stochastic(), is_bare)


def _for_event(findings: Findings) -> Findings:
    """Its probability does not come from counting events among draws."""
    return findings if findings.threshold is None else replace(findings, events=None, n_draws=None)


def _table_and_outputs(*arguments: Any) -> list[Any]:
    """The two that are given, of the three of `SurrogateIndices.fit_data`."""
    given = [each for each in arguments if each is not None]
    first = given[0] if given else None
    values = first.values() if isinstance(first, Mapping) else ()
    if len(given) < 2 or isinstance(first, Inputs) or any(np.ndim(each) != 1 for each in values):
        raise ValueError("fit_data needs the outputs y as well as X: (inputs, X, y), or (X, y).")
    return given
