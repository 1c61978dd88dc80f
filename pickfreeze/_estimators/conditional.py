"""What the paper's four estimators share."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from .._checks import as_floats, listing
from .._designs.conditional import ConditionalDesign
from .._execution.batch import Batch
from .._formulas.formula import Formula
from .._frames import as_pandas
from .._models.inputs import Given
from .._models.protocol import ConditionalModel
from .._study.collector import Collector
from .._study.failures import refuse_invalid
from .._study.kept_runs import Values
from .._study.plan import Build
from .._study.value_checks import column_caveats
from .._types import Array
from .base import SamplingEstimator, caller_for


class Reading(NamedTuple):
    """Existing f-values, and what to make of them."""

    table: Array  # (columns, outputs, rows), as the formula takes it
    runs: Array  # (runs, outputs), one row after another
    sizes: Array  # the runs in each row
    formula: Formula
    build: Build

    @classmethod
    def of(cls, table: Array, formula: Formula, build: Build) -> Reading:
        """For a table with a column for each run."""
        runs = table.transpose(2, 0, 1).reshape(-1, table.shape[1])
        return cls(table, runs, np.full(table.shape[-1], len(table)), formula, build)


MAX_GIVEN_INNER = 2**20


class ConditionalEstimator(SamplingEstimator):
    """An estimator of a moment of E[f | Y]."""

    _last_is_independent = False  # of a row's runs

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
        inputs = model.inputs if isinstance(model, Given) else None
        return self._fit(
            model, caller_for(getattr(model, "f", None) if func is None else func, inputs)
        )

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
        self._warm_state = None
        values = as_pandas(values)
        table, runs, sizes, formula, build = self._read_values(values)
        names = ("f",) if runs.shape[1] == 1 else tuple(range(runs.shape[1]))
        if options.on_invalid == "raise" and not np.isfinite(runs).all():
            failed = np.logical_or.reduceat(~np.isfinite(runs), np.cumsum(sizes) - sizes)
            rows = np.flatnonzero(failed.any(axis=1))
            labels = values.index[rows] if isinstance(values, pd.DataFrame) else rows
            where = f"The first such rows of values: {listing(labels, 5)}."
            refuse_invalid(failed, names, f"the {len(failed):,} rows", where)
        collector = Collector(formula, options.keep_runs)
        batch = Batch(0, len(sizes), runs, names, sizes=sizes)
        collector.check_size(batch)
        collector.take(table, batch)
        findings = collector.findings(options.confidence_level)
        if np.ptp(sizes) == 0:
            by_column = runs.reshape(len(sizes), sizes[0], -1).transpose(1, 2, 0)
            findings = findings.with_caveats(*column_caveats(by_column, self._last_is_independent))
        return self._publish(build(findings), None)

    def _read_values(self, values: Any) -> Reading:
        raise NotImplementedError


def with_values(build: Build) -> Build:
    """Results that give their runs back as `fit_values` takes them."""
    return lambda findings: build(replace(findings, runs=Values(findings.runs)))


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
