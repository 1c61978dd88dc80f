"""Single runs that a user already has, on their way to an analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._execution.batch import Batch
from .._execution.draws import Draws
from .._execution.outputs import OutputNames, output_names
from .._formulas.whole_sample import Analysis
from .._frames import as_pandas
from .._models.inputs import Inputs, law_of
from .._models.law import Law
from .._models.observed_columns import ObservedColumns
from .._results.findings import Findings
from .._tables.conformity import conformity_caveats
from .._tables.drawn import read_drawn
from .._tables.units import copies_in, units_of
from .._types import Array
from .collector import Collector
from .failures import refuse_invalid
from .options import Options
from .provenance import FromTable, PackedInputs

FEW_UNITS = 0.6  # for each row; with fewer, the result notes that the rows are related


@dataclass(frozen=True)
class Existing:
    """A user's runs as numbers.

    They may come sorted in any way, so the rows are shuffled, and so are the numbers of the units.
    """

    x: Array  # (rows, inputs)
    y: Array  # (rows, outputs)
    units: Array  # (rows,): rows with one number were made from one another
    inputs: tuple[Any, ...]
    outputs: OutputNames
    labels: pd.Index  # of the rows
    caveats: list[str]

    @classmethod
    def drawn_from(cls, law: Law, X: Any, y: Any, seed: int) -> Existing:
        y = pd.DataFrame(y) if isinstance(y, Mapping) else as_pandas(y)
        x, values, labels = read_drawn(law, X, y)
        units = units_of(x, law.marginals_for_surrogates)
        caveats = conformity_caveats(law, x, units.max() + 1)
        names = output_names(y, values.shape[1])
        return cls(x, values, units, law.names, names, labels, caveats).shuffled(seed)

    @classmethod
    def observed(
        cls, table: pd.DataFrame, values: Array, y: Any, seed: int
    ) -> tuple[ObservedColumns, Existing]:
        """For inputs of unknown distributions. ``values`` are the numbers in ``y``."""
        columns, names = ObservedColumns.of(table), output_names(y, values.shape[1])
        units = copies_in(np.column_stack([columns.x, np.nan_to_num(values)]))
        data = cls(columns.x, values, units, tuple(columns.names), names, table.index, [])
        return columns, data.shuffled(seed)

    def shuffled(self, seed: int) -> Existing:
        rng = np.random.default_rng(seed)
        order, renumbered = rng.permutation(len(self.x)), rng.permutation(self.units.max() + 1)
        x, y, units, labels = (each[order] for each in (self.x, self.y, self.units, self.labels))
        return replace(self, x=x, y=y, units=renumbered[units], labels=labels)

    def kept(self, inputs: Inputs, seed: int) -> FromTable:
        """The runs that the result keeps: all of them, or a random part of a long table."""
        rows = FromTable.rows_to_keep(len(self.x), self.x.shape[1] + self.y.shape[1], seed)
        x, y, units = self.x[rows], self.y[rows].T, self.units[rows]
        return FromTable(law_of(inputs).table(x), x, y, units, PackedInputs(inputs))

    def findings(self, analysis: Analysis, options: Options) -> Findings:
        """Analyse the rows as one batch, which cost no runs."""
        n_rows, n_units = len(self.x), int(self.units.max()) + 1
        failed = ~np.isfinite(self.y)
        if failed.any() and options.on_invalid == "raise":
            where = f"Such rows are {listing(self.labels[failed.any(axis=1)], 5)}."
            refuse_invalid(failed, self.outputs, f"the {n_rows:,} rows", where)
        batch = Batch(0, n_rows, self.y, self.outputs, draws=Draws(self.x, self.inputs))
        collector = Collector(analysis, keep_runs=False)
        collector.check_size(batch)
        collector.take(self.y.T[None], batch)  # (1, outputs, rows)
        findings = collector.findings(options.confidence_level)
        notes: tuple[str, ...] = ()
        if n_units < FEW_UNITS * n_rows:
            notes = (
                f"The rows share values, as those of a pick-freeze sample do. They were held out "
                f"and counted as {n_units:,} independent sets.",
            )
        return replace(
            findings,
            n_evaluations=0,
            n_draws=n_units * findings.n_samples // n_rows,
            runs=None,
            notes=notes,
        ).with_caveats(*self.caveats)
