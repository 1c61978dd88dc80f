"""The estimator of Sobol' indices."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from typing import Any

from .._data.design_table import Stamp
from .._designs.points import MAX_SOBOL_BITS
from .._designs.sobol import SobolDesign
from .._diagnostics.rare_values import least_rows_to_stop
from .._execution.loop import power_of_two_below
from .._methods.control_variate.formula import controlled
from .._methods.sobol import IndexFormula
from .._methods.variance import check_rows_for, check_weights
from .._models.groups import Groups
from .._models.inputs import Inputs, law_of
from .._results.numbers import given_number
from .._study.identity import BLOCKS
from .._study.options import Options
from .._study.plan import Plan
from .._utils.checks import check_between, check_choice, check_count, check_flag
from .._utils.types import RandomStateLike, Record
from .._utils.warnings import warn
from .indices import IndexEstimator

DEFAULT_ROWS = 1024
MAX_REPLICATES = 256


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
        The first-order estimator. The default is that of Saltelli and others (2010), centred.
        ``"v2"`` is asymptotically that of Janon and others (2014). Total indices are Jansen's.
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
        The control variate, cross-fitted on the runs at no extra cost in them. ``"auto"`` takes
        the best of several kinds of surrogate. A regressor is cloned.
    threshold : float, optional
        Analyse the event that the output exceeds this, and give its ``probability``. The control
        learns the output itself, which takes far fewer runs than if ``func`` returned 0 or 1.
    stochastic : bool, default False
        ``func(x, rng)`` draws noise of its own. Indices are then those of the mean response, over
        the total variance; ``result_.of_mean_response()`` has them over its own.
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
    threshold: float | None = None  # also for an estimator that 0.1.0 has pickled
    stochastic: bool
    _stamped_as = "SobolIndices"
    _design_options = ("second_order", "sampling", "n_replicates", "stochastic")
    _analysis_options = ("method", "total_order", "control", "threshold")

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
        threshold: float | None = None,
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

    def _options_in(self, stamp: Stamp) -> dict[str, Any]:
        return {
            "sampling": stamp.sampling,
            "n_replicates": stamp.n_replicates,
            "second_order": "BA" in stamp.blocks,
            "stochastic": "A2" in stamp.blocks,
        }

    def _replicates(self) -> int:
        return check_count("n_replicates", self.n_replicates, 1, MAX_REPLICATES)

    def _is_stochastic(self) -> bool:
        return check_flag("stochastic", self.stochastic)

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = super()._records(model)
        rows[BLOCKS] = list(self._design(model, 0).blocks)
        return rows, analysis

    def _design(self, inputs: Inputs, seed: int) -> SobolDesign:
        sampling = check_choice("sampling", self.sampling, ["sobol", "random"])
        law, factors = law_of(inputs), self._factors(inputs)
        n_replicates = self._replicates()
        second_order = self._has_pairs(inputs, self.second_order)
        total_order, stochastic = check_flag("total_order", self.total_order), self._is_stochastic()
        is_saltelli = check_weights("method", self.method, ["saltelli"]) == "saltelli"
        needed = {
            "A": is_saltelli or total_order or second_order or stochastic,
            "B": True,
            "AB": True,
            "BA": second_order,
            "T": total_order and law.copula is not None,
            "A2": stochastic,
        }
        blocks = tuple(block for block, is_needed in needed.items() if is_needed)
        return SobolDesign(law, factors, seed, blocks, sampling, n_replicates)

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
        threshold, title = self._threshold(), "Sobol' indices"
        if threshold is not None:
            title += f" of the event f > {given_number(threshold)}"
        return Plan(
            design,
            controlled(self.control, plain, design, n_rows, threshold),
            n_rows,
            self._builder(title, inputs, design),
            least_rows_to_stop(inputs),
            self._replicates(),
            balanced,
            threshold,
        )

    def _threshold(self) -> float | None:
        if self.threshold is None:
            return None
        return check_between("threshold", self.threshold, -math.inf, math.inf)
