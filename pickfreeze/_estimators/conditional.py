"""What the paper's four estimators share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._checks import as_floats, listing
from .._execution.batch import Batch
from .._execution.calling import Caller
from .._formulas.formula import Formula
from .._formulas.inner_size import MAX_INNER, best_inner_size, pilot_shape, rows_for_interval
from .._models.conditional import ConditionalDesign
from .._models.inputs import Given
from .._models.protocol import ConditionalModel
from .._results.base import Result
from .._types import Array
from .base import SamplingEstimator
from .collector import Collector
from .failures import refuse_invalid
from .options import Options
from .study import Study


class Reading(NamedTuple):
    """Existing f-values, and what to make of them."""

    table: Array  # (columns, outputs, rows), as the formula takes it
    runs: Array  # (runs, outputs), one row after another
    sizes: Array  # the runs in each row
    formula: Formula
    build: Callable[..., Result]

    @classmethod
    def of(cls, table: Array, formula: Formula, build: Callable[..., Result]) -> Reading:
        """For a table with a column for each run."""
        runs = table.transpose(2, 0, 1).reshape(-1, table.shape[1])
        return cls(table, runs, np.full(table.shape[-1], len(table)), formula, build)


DEFAULT_ROWS = 10_000
MAX_GIVEN_INNER = 2**20
MAX_INNER_BY_ROWS = 64  # with n_samples set, "auto" multiplies the cost by what it chooses
PILOT_BUDGET_WITH_TOL = 50_000  # a cap says little of what will be spent


class ConditionalEstimator(SamplingEstimator):
    """An estimator of a moment of E[f | Y]."""

    def fit(self, model: ConditionalModel, func: Any = None) -> Self:
        """Draw from ``model``, run ``func``, and set ``result_``.

        Parameters
        ----------
        model : ConditionalModel
            Any object with ``sample_y`` and ``sample_x_given_y``, or ``inputs.given(...)``.
        func : callable or fitted regressor, optional
            Maps n draws of X to ``(n,)``, ``(n, k)`` or a DataFrame. By default ``model.f``, and
            without that the identity.
        """
        self._forget()
        ConditionalDesign(model, 1)  # refuses what is not a model
        names = model.inputs.names if isinstance(model, Given) else None
        return self._fit(model, Caller(getattr(model, "f", None) if func is None else func, names))

    def fit_values(self, values: Any) -> Self:
        """Set ``result_`` from f-values that already exist.

        Parameters
        ----------
        values : array or DataFrame of shape (N, r), or array of shape (N, r, k)
            A row for each draw of Y, a column for each run, and for several outputs a third axis.
            `MauntzVariance` takes the columns f(x), f(x') and f(x''). `NestedVariance` also takes
            a list of rows of unequal length.
        """
        self._forget()
        options = self._options_without_runs("fit_values")
        self.__dict__.pop("_memory", None)
        table, runs, sizes, formula, build = self._read_values(values)
        names = ("f",) if runs.shape[1] == 1 else tuple(range(runs.shape[1]))
        if options.on_invalid == "raise" and not np.isfinite(runs).all():
            failed = np.logical_or.reduceat(~np.isfinite(runs), np.cumsum(sizes) - sizes)
            rows = np.flatnonzero(failed.any(axis=1))
            labels = values.index[rows] if isinstance(values, pd.DataFrame) else rows
            where = f"The first such rows of values: {listing(labels, 5)}."
            refuse_invalid(failed, names, f"the {len(failed):,} rows", where)
        collector = Collector(formula)
        collector.take(table, Batch(0, table.shape[-1], runs, names))
        return self._publish(collector.report(options.confidence_level, build))

    def _read_values(self, values: Any) -> Reading:
        raise NotImplementedError


def as_table(values: Any, least: int, most: int | None = None) -> Array:
    """``values`` as ``(columns, outputs, rows)``."""
    table = as_floats("values", values)
    if (
        table.ndim not in (2, 3)
        or not table.size
        or not least <= table.shape[1] <= (most or np.inf)
    ):
        columns = f"{least}" if least == most else f"at least {least}"
        raise ValueError(
            f"values must have a row for each draw of Y and {columns} columns, got the shape "
            f"{table.shape}."
        )
    return np.atleast_3d(table).transpose(1, 2, 0)


def rows_and_inner(study: Study, order: int, central: bool, least_rows: int) -> tuple[int, int]:
    """Resolve ``n_inner="auto"``: the rows to run, and the runs in each.

    The pilot has rows of its own, so the estimate stays unbiased. Without a size, the budget is
    that of the non-nested default.
    """
    options, memory = study.options, study.memory
    if options.n_samples is None and options.budget is None:
        options = replace(options, budget=DEFAULT_ROWS * order)
    options.rows(order, least_rows, DEFAULT_ROWS)  # refuses too small a size before the pilot
    if memory.pilot is None:
        memory.pilot = _plan_pilot(options, order)
    rows, inner, most = memory.pilot
    if memory.n_inner is None:
        memory.n_inner = order
        if rows:
            pilot = study.pilot(ConditionalDesign(study.model, inner), rows)
            if pilot.size:
                memory.n_inner = best_inner_size(pilot, order, central, most, options.tol)
    return options.rows(memory.n_inner, least_rows, DEFAULT_ROWS, rows * inner), memory.n_inner


def _plan_pilot(options: Options, order: int) -> tuple[int, int, int]:
    """The pilot's rows, its runs a row, and the greatest n_inner that it may choose."""
    budget = options.budget or (options.n_samples or 0) * 4 * order
    rows, inner = pilot_shape(min(budget, PILOT_BUDGET_WITH_TOL) if options.tol else budget, order)
    most = min((budget - rows * inner) // rows_for_interval(order), MAX_INNER)
    return rows * (order > 1), inner, MAX_INNER_BY_ROWS if options.budget is None else most
