"""What the estimators with an index for each input share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._data.design_table import Stamp, design_table
from .._data.run_table import RunTable
from .._data.sample import Sample
from .._designs.adaptive import ADAPTIVE_BLOCKS, AdaptiveDesign
from .._designs.pick_freeze import PickFreezeDesign
from .._designs.sobol import SobolDesign
from .._diagnostics.estimates import impossible_sums, no_noise_seen
from .._diagnostics.rare_values import rare_value_caveats
from .._execution.seeds import is_fixed, resolve_seed
from .._methods.cramer_von_mises import IndexSetup
from .._methods.follow_up import FollowUp
from .._models.groups import Factors, Groups
from .._models.inputs import Inputs, as_inputs, caveats_of_inputs, law_of
from .._results.findings import Findings, index_result
from .._results.indices import IndexResult
from .._study.existing_runs import checked_design, findings_of_table
from .._study.kept_runs import Table
from .._study.options import Options
from .._study.plan import Build, Plan
from .._study.study import Study
from .._surrogates.kept import KeptSurrogates
from .._utils.checks import check_count, check_flag, flagged
from .._utils.frames import keeping_text
from .._utils.types import Record
from .._utils.warnings import warn
from .base import SamplingEstimator, caller_for

MAX_PAIRED_FACTORS = 200


class FactorEstimator(SamplingEstimator):
    """An estimator with a number for each input or group, whose runs can be made elsewhere."""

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
        return self._fit(inputs, caller_for(func, inputs, self._is_stochastic()))

    def design(self, inputs: Inputs | Mapping[str, Any], done: Any = None) -> pd.DataFrame:
        """Return the runs that `fit` would make, to be run elsewhere.

        The columns are ``run_id``, ``row``, ``block``, then the inputs. Each ``block`` ends in a
        stamp of the design, which `fit_runs` reads: keep the column as it is.

        Parameters
        ----------
        inputs : Inputs or mapping
            What is uncertain.
        done : path or DataFrame, optional
            Runs that exist, in any form that `fit_runs` takes. Only the others are returned: those
            that finish their study, or that enlarge it to ``n_samples`` or ``budget``. A run with
            an empty output has failed, and counts as done.
        """
        options, inputs = self._options_without_runs("design"), as_inputs(inputs)
        if done is None:
            design = self._design(inputs, resolve_seed(options.random_state))
            n_rows, run_ids = self._rows(options, design), None
            self._plan_for(inputs, design, n_rows)  # refuses now what could not be analysed later
        else:
            design, n_rows, run_ids = self._missing_runs(inputs, done, options)
        for caveat in caveats_of_inputs(inputs):
            warn(caveat)
        return keeping_text(design_table(design, n_rows, run_ids))

    def _missing_runs(
        self, inputs: Inputs, done: Any, options: Options
    ) -> tuple[PickFreezeDesign, int, Any]:
        """The design of the runs that are ``done``, its rows from now on, and the ids they lack."""
        table = RunTable(done, law_of(inputs), "done")
        if table.stamp.blocks == ADAPTIVE_BLOCKS:
            raise ValueError(
                "done is from a fit that chose runs near a threshold, and only fit can choose "
                "more. Go on with warm_start=True, or from its checkpoint."
            )
        as_designed = self._as_designed(table.stamp, inputs, may_grow=True)
        design = checked_design(table, law_of(inputs), self._factors(inputs), complete=False)
        has_size = bool(options.n_samples or options.budget)
        n_rows = as_designed._rows(options, design) if has_size else table.stamp.n_rows
        if n_rows < table.stamp.n_rows:
            raise ValueError(
                f"done is from a study of {table.stamp.n_rows:,} rows, which can only grow, but "
                f"n_samples or budget allows {n_rows:,}. Leave both unset to finish it."
            )
        as_designed._plan_for(inputs, design, n_rows)
        run_ids = np.setdiff1d(np.arange(design.n_runs(0, n_rows)), table.ids)
        if not len(run_ids) and (n_failed := table.n_failed()):
            warn(
                f"No run is missing, but {n_failed:,} have no output, and so count as failed. To "
                f"run them again, leave them out of done."
            )
        elif not len(run_ids) and not has_size:
            warn(
                f"No run is missing from the {n_rows:,} rows of done. If they are the start of a "
                f"larger study, as from a checkpoint, set its n_samples or budget."
            )
        return design, n_rows, run_ids

    def fit_runs(
        self,
        inputs: Inputs | Mapping[str, Any],
        runs: Any,
        outputs: str | Sequence[str] | None = None,
    ) -> Self:
        """Set ``result_`` from the table of `design`, with output columns added.

        The size, the seed and the kind of design come from the table. Give ``groups`` again.

        Parameters
        ----------
        inputs : Inputs or mapping
            The same as for `design`.
        runs : path, or a pandas or polars DataFrame
            A CSV, TSV or Excel file, or a table such as ``result_.runs``. The runs may be in any
            order, and may be joined from several calls of `design`.
        outputs : str or list of str, optional
            The output columns. By default, all that were added.
        """
        self._forget()
        options, inputs = self._options_without_runs("fit_runs"), as_inputs(inputs)
        self._warm_state = None
        table = RunTable(runs, law_of(inputs))
        as_designed, n_rows = self._as_designed(table.stamp, inputs), table.stamp.n_rows
        design = checked_design(table, law_of(inputs), self._factors(inputs), complete=True)
        plan = as_designed._plan_for(inputs, design, n_rows)
        findings = findings_of_table(table, self._outputs_to_read(outputs), inputs, plan, options)
        result = plan.build(findings)
        settled = as_designed.get_params(deep=False) | {"budget": None}  # the table gives the rows
        return self._publish(result, design.seed, inputs, **settled)

    def _as_designed(self, stamp: Stamp, inputs: Inputs, may_grow: bool = False) -> Self:
        """A copy with the table's options. Any that were set here must agree with them."""
        if stamp.estimator != self._stamped_as:
            raise ValueError(
                f"runs is from the design of {stamp.estimator}. Use that estimator, or "
                f"{self._takes_any_runs}().fit_data, which takes any runs."
            )
        made_with = {"random_state": stamp.seed, **self._options_in(stamp)}
        if not may_grow:
            made_with["n_samples"] = stamp.n_rows
        given, defaults = self.get_params(deep=False), type(self)().get_params()
        seed = given["random_state"]
        given["random_state"] = resolve_seed(seed) if is_fixed(seed) else None
        for name, value in made_with.items():
            if given[name] not in (defaults[name], value):
                raise ValueError(
                    f"runs is from another design: every run_id in it was made with "
                    f"{name}={value!r}, not {given[name]!r}. Leave {name} at its default."
                )
        as_designed = type(self)(**given | made_with)
        needed = as_designed._design(inputs, stamp.seed).blocks
        if not set(needed) <= set(stamp.blocks) and stamp.blocks != ADAPTIVE_BLOCKS:
            raise ValueError(
                f"runs is from another design: it has the blocks {', '.join(stamp.blocks)}, but "
                f"these options need {', '.join(needed)}. Use the same method, total_order and "
                f"correlation as for design()."
            )
        return as_designed

    # What a subclass provides.

    _stamped_as: str
    _takes_any_runs = "SurrogateIndices"

    def _design(self, inputs: Inputs, seed: int) -> PickFreezeDesign:
        """Check the subclass's options, and say which runs they need."""
        raise NotImplementedError

    def _rows(self, options: Options, design: Any) -> int:
        raise NotImplementedError

    def _plan_for(self, inputs: Inputs, design: Any, n_rows: int) -> Plan:
        raise NotImplementedError

    def _options_in(self, stamp: Stamp) -> dict[str, Any]:
        """The subclass's own options that a stamp gives away."""
        return {}

    def _outputs_to_read(self, outputs: Any) -> Any:
        return outputs

    def _is_stochastic(self) -> bool:
        return False

    def _plan(self, study: Study) -> Plan:
        design = self._design(study.model, study.state.seed)
        return self._plan_for(study.model, design, self._rows(study.options, design))

    def _factors(self, inputs: Inputs) -> Factors:
        return law_of(inputs).factors(inputs.groups if self.groups is None else self.groups)

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        if isinstance(model, Inputs):
            owners = law_of(model).owners
            rows["groups"] = [flagged(owners, mask) for mask in self._factors(model).members]
        return rows, analysis

    @staticmethod
    def _table_of_runs(inputs: Inputs, design: PickFreezeDesign, findings: Findings) -> Table:
        stamp = str(Stamp.of(design, findings.n_samples + findings.n_dropped))
        chosen = design.chosen if isinstance(design, AdaptiveDesign) else None
        members = design.factors.members
        return Table(findings.runs, inputs, members, stamp, findings.exact_cells, chosen)


class IndexEstimator(FactorEstimator):
    """An estimator of shares of the variance."""

    result_: IndexResult

    def _has_pairs(self, inputs: Inputs, second_order: Any) -> bool:
        """Check that option."""
        if not check_flag("second_order", second_order):
            return False
        law, factors = law_of(inputs), self._factors(inputs)
        if law.copula is not None:
            raise ValueError(
                "second_order=True does not work with correlation: dependent inputs have no "
                "pure interactions. Use groups for the joint effect of a pair."
            )
        factors.refuse_overlap(law.owners, "second_order=True")
        name = "With second_order=True, the number of inputs and groups"
        check_count(name, len(factors), 2, MAX_PAIRED_FACTORS)
        return True

    def _builder(self, title: str, inputs: Inputs, design: PickFreezeDesign) -> Build:
        """Results with their table of runs."""

        def build(findings: Findings) -> IndexResult:
            runs = self._table_of_runs(inputs, design, findings)
            findings = replace(findings, runs=runs)
            return self._index_result(
                title, inputs, findings, runs.made, design.seed, design=design
            )

        return build

    def _index_result(
        self,
        title: str,
        inputs: Inputs,
        findings: Findings,
        made: Callable[[], Sample],
        seed: int,
        has_known_law: bool = True,
        design: PickFreezeDesign | None = None,
    ) -> IndexResult:
        """With the caveats that only the inputs can show."""
        factors, dependent = self._factors(inputs), law_of(inputs).copula is not None
        estimates, outputs = findings.estimates, findings.outputs
        caveats = no_noise_seen(estimates) if findings.threshold is None else []
        if not dependent and not caveats:  # noise that a batch shares would explain these
            disjoint = bool(factors.members.sum(axis=0).max() == 1)
            caveats += impossible_sums(estimates, factors.names, outputs, disjoint)
        if estimates.surrogate is None:
            caveats += rare_value_caveats(inputs, findings.n_samples)
        kept = KeptSurrogates(law_of(inputs), estimates.fold_surrogates)
        is_of_event = findings.threshold is not None and estimates.surrogate is not None
        members = law_of(inputs).of_columns(factors.members)
        setup = IndexSetup(factors.names, members, stochastic=self._is_stochastic())
        if isinstance(design, SobolDesign):
            setup = replace(
                setup,
                blocks=design.blocks,
                balanced=design.balanced,
                n_replicates=design.n_replicates,
            )
        follow_up = FollowUp(
            made,
            seed,
            findings.confidence_level,
            findings.threshold,
            kept if estimates.fold_surrogates else None,
            has_known_law and findings.exact_cells,
            is_of_event,
            setup,
        )
        return index_result(
            findings.with_caveats(*caveats), title, factors.names, follow_up, dependent
        )
