"""The estimator of Sobol' indices."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_choice, check_count, check_flag, is_auto, is_regressor, listing
from .._control.expansion import ExpansionLearner
from .._control.formula import ControlToFit
from .._control.regressor import RegressorLearner
from .._designs.mixing import SobolDesign
from .._designs.points import MAX_SOBOL_BITS
from .._execution.batch import Batch
from .._execution.schedule import power_of_two_below
from .._execution.seeds import is_fixed, resolve_seed
from .._formulas.formula import Formula
from .._formulas.indices import IndexFormula
from .._formulas.variance import check_rows_for
from .._models.groups import Groups
from .._models.inputs import Inputs, as_inputs, caveats_of_inputs, law_of
from .._models.law import Law
from .._models.rounded_cells import affected_inputs, rounding_caveats, with_rounded_cells
from .._study.collector import Collector
from .._study.failures import refuse_invalid
from .._study.options import Options
from .._study.plan import Plan
from .._study.rare_values import least_rows_to_stop
from .._study.study import Study
from .._tables.reading import RunTable
from .._tables.stamp import Stamp
from .._tables.writing import design_table
from .._types import RandomStateLike, Record
from .._warnings import warn
from .indices import IndexEstimator
from .variance import check_weights

DEFAULT_ROWS = 1024
MAX_REPLICATES = 256
MAX_PAIRED_FACTORS = 200


class SobolIndices(IndexEstimator):
    r"""Sobol' indices of first, total and second order.

    .. math::

        S_j = \frac{\operatorname{Var} E[f \mid X_j]}{\operatorname{Var} f}, \qquad
        T_j = \frac{E \operatorname{Var}[f \mid X_{-j}]}{\operatorname{Var} f}

    With d inputs or groups a row costs d + 2 runs. It costs 2d + 2 with ``second_order``, or for
    the total indices of dependent inputs, and one more run if ``stochastic``.

    Parameters
    ----------
    method : "saltelli", or any ``weights`` of PickFreezeVariance, default "saltelli"
        The first-order estimator. The default is the paper's U, centred. Total indices are
        Jansen's.
    total_order : bool, default True
        Compute total indices.
    second_order : bool, default False
        Compute the pure interaction of every pair.
    groups : mapping of name to input names, optional
        Groups that get one index each. They may overlap. Inputs in no group stand alone.
    sampling : {"sobol", "random"}, default "sobol"
        Scrambled Sobol' points or independent ones.
    n_replicates : int, default 1
        Independent scrambles that share the rows. On one, intervals are conservative. Several give
        a tight Student interval, at some cost in accuracy.
    control : "auto", None or a scikit-learn regressor, default "auto"
        The control variate, cross-fitted on the runs at no extra cost in them. ``"auto"`` is a
        sparse polynomial expansion, and is none for dependent inputs. A regressor is cloned.
    stochastic : bool, default False
        ``func(x, rng)`` draws noise of its own. Indices are then those of the mean response, over
        the total variance.
    {shared}

    Attributes
    ----------
    result_ : IndexResult
        From 1,024 rows, unless a size is given. On Sobol' points, ``budget`` buys the greatest
        power of two that it can.

    Examples
    --------
    >>> from pickfreeze import SobolIndices, problems
    >>> problem = problems.ishigami()
    >>> estimator = SobolIndices(n_samples=256, random_state=0)
    >>> result = estimator.fit(problem.inputs, problem.func).result_
    >>> result.total_order["estimate"].round(4).tolist()
    [0.5576, 0.4424, 0.2437]
    """

    method: Any
    total_order: bool
    second_order: bool
    sampling: str
    n_replicates: int
    control: Any
    stochastic: bool
    _design_options = ("second_order", "sampling", "n_replicates", "stochastic")
    _analysis_options = ("method", "total_order", "control")

    def __init__(
        self,
        *,
        method: str | Sequence[float] = "saltelli",
        total_order: bool = True,
        second_order: bool = False,
        groups: Groups | None = None,
        sampling: str = "sobol",
        n_replicates: int = 1,
        control: Any = "auto",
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
    ) -> None:
        self._store(locals())

    def design(self, inputs: Inputs | Mapping[str, Any]) -> pd.DataFrame:
        """Return the runs that `fit` would make, to be run elsewhere.

        The columns are ``run_id``, ``row``, ``block``, then the inputs. Each ``block`` ends in a
        stamp of the design, which `fit_runs` reads: keep the column as it is.
        """
        options, inputs = self._options_without_runs("design"), as_inputs(inputs)
        design = self._design(inputs, resolve_seed(options.random_state))
        n_rows = self._rows(options, design)
        plan = self._plan_for(
            inputs, design, n_rows
        )  # refuses now what could not be analysed later
        for caveat in caveats_of_inputs(inputs):
            warn(caveat)
        return design_table(design, Stamp.of(design, n_rows, plan.n_replicates))

    def fit_runs(
        self,
        inputs: Inputs | Mapping[str, Any],
        runs: pd.DataFrame,
        outputs: str | Sequence[str] | None = None,
    ) -> Self:
        """Set ``result_`` from the table of `design`, with output columns added.

        The size, the seed and the kind of design come from the table. Give ``groups`` again,
        and ``method`` and ``total_order`` if they changed which runs are made.

        Parameters
        ----------
        inputs : Inputs or mapping
            The same as for `design`.
        runs : DataFrame
            In any order, also after a trip through CSV or Excel.
        outputs : str or list of str, optional
            The output columns. By default, all that were added.
        """
        self._forget()
        if not isinstance(runs, pd.DataFrame):
            raise TypeError(
                f"runs, the second argument, must be the DataFrame from design(), got "
                f"{type(runs).__name__}. Read a file with pandas.read_csv or pandas.read_excel."
            )
        options, inputs = self._options_without_runs("fit_runs"), as_inputs(inputs)
        self._warm_state = None
        table = RunTable(runs, inputs.names)
        stamp = table.stamp
        as_designed = self._as_designed(stamp, options)
        design = as_designed._design(inputs, stamp.seed)
        stamp.check_blocks(design)
        try:
            values, names = table.outputs(design, outputs)
        except ValueError as error:
            if not affected_inputs(law_of(inputs)):
                raise
            design = as_designed._design(inputs, stamp.seed, with_rounded_cells(law_of(inputs)))
            try:
                values, names = table.outputs(design, outputs)
            except ValueError:
                raise error from None
            table.caveats += rounding_caveats(law_of(inputs))
        plan = as_designed._plan_for(inputs, design, stamp.n_rows)
        failed = ~np.isfinite(values)
        if failed.any() and options.on_invalid == "raise":
            where = f"Their run_id: {listing(np.flatnonzero(failed.any(axis=1)))}."
            refuse_invalid(failed, names, f"the {len(values):,} runs", where)
        by_block = values.reshape(stamp.n_rows, design.runs_per_row, -1).swapaxes(0, 1)
        batch = Batch(0, stamp.n_rows, by_block.reshape(values.shape), names)
        collector = Collector(plan.formula, plan.n_replicates, by_hand=True)
        collector.take(design.arrange(batch.outputs, 0, stamp.n_rows), batch, design)
        result = plan.build(collector.findings(options.confidence_level, design))
        caveats = (*result.caveats, *table.caveats, *caveats_of_inputs(inputs))
        return self._publish(replace(result, caveats=caveats))

    def _as_designed(self, stamp: Stamp, options: Options) -> SobolIndices:
        """A copy with the table's options. Any that were set here must agree with them."""
        made_with = {
            "n_samples": stamp.n_rows,
            "random_state": stamp.seed,
            "sampling": stamp.sampling,
            "n_replicates": stamp.n_replicates,
            "second_order": "BA" in stamp.blocks,
            "stochastic": "A2" in stamp.blocks,
        }
        given, defaults = self.get_params(deep=False), SobolIndices().get_params()
        given["random_state"] = (
            resolve_seed(options.random_state) if is_fixed(options.random_state) else None
        )
        for name, value in made_with.items():
            if given[name] not in (defaults[name], value):
                raise ValueError(
                    f"runs is from another design: every run_id in it was made with "
                    f"{name}={value!r}, not {given[name]!r}. Leave {name} at its default."
                )
        return SobolIndices(**given | made_with)

    def _replicates(self) -> int:
        return check_count("n_replicates", self.n_replicates, 1, MAX_REPLICATES)

    def _is_stochastic(self) -> bool:
        return check_flag("stochastic", self.stochastic)

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        rows["the blocks, which method and total_order decide,"] = list(
            self._design(model, 0).columns
        )
        return rows, analysis

    def _design(self, inputs: Inputs, seed: int, law: Law | None = None) -> SobolDesign:
        sampling = check_choice("sampling", self.sampling, ["sobol", "random"])
        law, factors = law or law_of(inputs), self._factors(inputs)
        n_replicates = self._replicates()
        if second_order := check_flag("second_order", self.second_order):
            if law.copula is not None:
                raise ValueError(
                    "second_order=True does not work with correlation: dependent inputs have no "
                    "pure interactions. Use groups for the joint effect of a pair."
                )
            factors.refuse_overlap(inputs.names, "second_order=True")
            name = "With second_order=True, the number of inputs and groups"
            check_count(name, len(factors), 2, MAX_PAIRED_FACTORS)
        return SobolDesign(
            law,
            factors,
            seed,
            n_scrambles=n_replicates if sampling == "sobol" else 0,
            total_order=check_flag("total_order", self.total_order),
            second_order=second_order,
            needs_a=check_weights("method", self.method, ["saltelli"]) == "saltelli",
            stochastic=self._is_stochastic(),
        )

    def _rows(self, options: Options, design: SobolDesign) -> int:
        n_replicates = self._replicates()

        def balanced(n: int) -> int:
            return n_replicates * power_of_two_below(n // n_replicates)

        n = options.rows(design.runs_per_row, 2 * n_replicates, DEFAULT_ROWS)
        if not design.balanced:
            return n
        if options.n_samples is None:
            n = balanced(n)
        check_count("On Sobol' points, the number of rows", n, high=2**MAX_SOBOL_BITS)
        if n != balanced(n):
            wanted = "n_replicates times a power of two" if n_replicates > 1 else "a power of two"
            warn(
                f"n_samples={n} is not {wanted}, so the Sobol' points are not balanced. "
                f"{balanced(n)} or {2 * balanced(n)} would give more accuracy for each run."
            )
        return n

    def _plan(self, study: Study) -> Plan:
        design = self._design(study.model, study.state.seed)
        return self._plan_for(study.model, design, self._rows(study.options, design))

    def _plan_for(self, inputs: Inputs, design: SobolDesign, n_rows: int) -> Plan:
        method, balanced = check_weights("method", self.method, ["saltelli"]), design.balanced
        if not balanced:
            check_rows_for(method, n_rows)
        plain = IndexFormula(
            design.columns,
            method,
            bool(self.total_order),
            not balanced,
            design.law.tail_index,
        )
        build = self._builder("Sobol' indices", inputs, design.factors)
        return Plan(
            design,
            self._controlled(plain, design),
            n_rows,
            build,
            least_rows_to_stop(inputs),
            self._replicates(),
            balanced,
        )

    def _controlled(self, plain: IndexFormula, design: SobolDesign) -> Formula:
        if is_regressor(self.control):
            return ControlToFit(plain, RegressorLearner(design, plain, self.control), design)
        if not is_auto(self.control) and self.control is not None:
            raise (ValueError if isinstance(self.control, str) else TypeError)(
                f"control must be 'auto', None or a scikit-learn regressor, got {self.control!r}."
            )
        if self.control is None or design.law.copula is not None:
            return plain
        return ControlToFit(plain, ExpansionLearner(design, plain), design)
