"""The f-values that `fit_values` takes, on their way to the sums."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import as_floats, listing
from .._execution.batch import Batch
from .._formulas.formula import Formula
from .._results.findings import Findings
from .._types import Array
from .collector import Collector
from .failures import refuse_invalid
from .options import Options
from .plan import Build
from .value_checks import column_caveats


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

    def findings(
        self, options: Options, labels: pd.Index | None, last_is_independent: bool
    ) -> Findings:
        """Analyse the rows as one batch. ``labels`` are the user's for them, if there are any."""
        runs, sizes = self.runs, self.sizes
        names = ("f",) if runs.shape[1] == 1 else tuple(range(runs.shape[1]))
        if options.on_invalid == "raise" and not np.isfinite(runs).all():
            failed = np.logical_or.reduceat(~np.isfinite(runs), np.cumsum(sizes) - sizes)
            rows = np.flatnonzero(failed.any(axis=1))
            shown = listing(rows if labels is None else labels[rows], 5)
            where = f"The first such rows of values: {shown}."
            refuse_invalid(failed, names, f"the {len(failed):,} rows", where)
        collector = Collector(self.formula, options.keep_runs)
        batch = Batch(0, len(sizes), runs, names, sizes=sizes)
        collector.check_size(batch)
        collector.take(self.table, batch)
        findings = collector.findings(options.confidence_level)
        if np.ptp(sizes) > 0:
            return findings
        by_column = runs.reshape(len(sizes), sizes[0], -1).transpose(1, 2, 0)
        return findings.with_caveats(*column_caveats(by_column, last_is_independent))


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
