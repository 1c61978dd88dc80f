"""Runs that exist already, on their way to an analysis.

They come as f-values (`fit_values`), as the stamped table of a design (`fit_runs`), as any table
of single runs (`fit_data`, and `GivenDataSobol`), or as Morris' trajectories. Each is analysed as
one batch of a study.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.run_table import RunTable
from .._data.sample import Sample
from .._data.tables import GivenRuns, as_named, outputs_beside, read_inputs
from .._data.trajectories import moves_in
from .._designs.adaptive import AdaptiveDesign
from .._designs.morris import as_moves
from .._designs.pick_freeze import PickFreezeDesign
from .._diagnostics.conformity import conformity_caveats
from .._diagnostics.failed_runs import refuse_invalid
from .._diagnostics.failure_codes import failure_code_caveats
from .._diagnostics.rare_values import few_values_caveats, unrun_value_caveats
from .._diagnostics.samplers import column_caveats
from .._execution.batch import Batch, Draws
from .._execution.outputs import OutputNames, output_names
from .._execution.progress import showing_steps
from .._inference.analysis import Analysis
from .._inference.formula import Formula
from .._models.groups import Factors
from .._models.inputs import Inputs, caveats_of_inputs, law_of
from .._models.law import Law
from .._models.rounded_cells import affected_inputs, rounding_caveats, with_rounded_cells
from .._results.findings import Findings
from .._surrogates.runs import Values
from .._utils.checks import as_floats, listing
from .._utils.types import Array
from .collector import Collector
from .options import Options
from .plan import Build, Plan


def _as_one_batch(
    collector: Collector, values: Array, batch: Batch, options: Options, design: Any = None
) -> Findings:
    collector.check(batch)
    with showing_steps(options.progress):
        collector.take(values, batch, design)
        return collector.findings(options.confidence_level, design)


# The f-values of `fit_values`.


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
        findings = _as_one_batch(collector, self.table, batch, options)
        rows = np.arange(len(sizes)).repeat(sizes)
        findings = findings.with_caveats(*failure_code_caveats(runs.T, names, rows))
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


# The stamped table of `fit_runs`.


def checked_design(table: RunTable, law: Law, factors: Factors, complete: bool) -> PickFreezeDesign:
    """The design that the table's stamp names, once every run has been found to be its own.

    Release 0.1.0 drew some inputs wrongly. If the runs are not today's, they may be those.
    """
    design = table.stamp.design(law, factors)
    if isinstance(design, AdaptiveDesign):
        table.give_chosen_runs_to(design)
    try:
        table.check(design, complete)
    except ValueError as error:
        if not affected_inputs(law):
            raise
        design = table.stamp.design(with_rounded_cells(law), factors)
        try:
            table.check(design, complete)
        except ValueError:
            raise error from None
        table.caveats += rounding_caveats(law)
    return design


def findings_of_table(
    table: RunTable,
    outputs: str | Sequence[str] | None,
    inputs: Inputs,
    plan: Plan,
    options: Options,
) -> Findings:
    """Analyse the columns ``outputs`` as one batch. The plan has the `checked_design`."""
    design, formula, n_rows = plan.design, plan.formula, plan.n_rows
    assert isinstance(design, PickFreezeDesign)
    exact_cells = design.law is law_of(inputs)
    if not exact_cells:  # no control can mend that
        formula = formula.without_control() or formula
    values, names = table.outputs(outputs, empty_is_failed=options.on_invalid == "drop")
    failed = ~np.isfinite(values)
    if failed.any() and options.on_invalid == "raise":
        where = f"Their run_id: {listing(np.flatnonzero(failed.any(axis=1)))}."
        refuse_invalid(failed, names, f"the {len(values):,} runs", where)
    by_block = values.reshape(n_rows, design.runs_per_row, -1).swapaxes(0, 1)
    batch = Batch(0, n_rows, by_block.reshape(values.shape), names)
    collector = Collector(
        formula, options.keep_runs, plan.n_replicates, by_hand=True, threshold=plan.threshold
    )
    arranged = design.arrange(batch.outputs, 0, n_rows)
    findings = _as_one_batch(collector, arranged, batch, options, design)
    findings = replace(findings, exact_cells=exact_cells)
    groups = design.groups_of_runs(n_rows)[0]
    on_codes = failure_code_caveats(values.T, names, groups, "run_id")
    return findings.with_caveats(*table.caveats, *on_codes, *caveats_of_inputs(inputs))


# Morris' trajectories.

LEAST_SPAN = 0.2  # in probability, of the values that a continuous input has had


def findings_of_trajectories(
    X: Any, y: Any, law: Law, factors: Factors, formula: Formula, options: Options
) -> Findings:
    """Each trajectory is a row."""
    X, y, members = as_named(X), as_named(y), law.of_columns(factors.members)
    if np.ndim(X) == 2 and np.isinf(pd.DataFrame(X).select_dtypes("number")).any(axis=None):
        raise ValueError(
            "X must have finite values, got an infinity. A grid of levels has the ends of each "
            "input's range, so it needs bounded inputs. MorrisScreening's own design does not."
        )
    x, labels = read_inputs(X, law)
    before, after = moves_in(x, members)
    outputs = outputs_beside(X, y, len(x), least_rows=0)
    names, failed = output_names(y, outputs.shape[1]), ~np.isfinite(outputs)
    if failed.any() and options.on_invalid == "raise":
        where = f"Such rows are {listing(labels[failed.any(axis=1)], 5)}."
        refuse_invalid(failed, names, f"the {len(x):,} rows", where)
    u, caveats = _probabilities(law, x)
    steps = (u[after] - u[before]).sum(axis=0)  # (trajectories, columns)
    values = as_moves(outputs[before].swapaxes(1, 2), outputs[after].swapaxes(1, 2), members, steps)

    n_rows, size = len(steps), len(factors) + 1
    by_block = np.arange(len(x)).reshape(n_rows, size).T.ravel()
    batch = Batch(0, n_rows, outputs[by_block], names, draws=Draws(x[by_block], law.names))
    findings = _as_one_batch(Collector(formula, False), values, batch, options)
    caveats += failure_code_caveats(outputs.T, names, np.arange(len(x)) // size)
    return replace(findings, n_evaluations=0, runs=None).with_caveats(*caveats)


def _probabilities(law: Law, x: Array) -> tuple[Array, list[str]]:
    """Each value's place in its input's distribution, and caveats on those that do not fit it."""
    u, caveats = np.empty_like(x), []
    for j, column in enumerate(law.columns):
        marginal, values = column.marginal, x[:, j]
        u[:, j] = Values(marginal, values).u
        low, high = marginal.moments()[2:]
        rounding = 1e-3 * np.ptp(values) + 1e-6 * np.abs(values).max()
        had = f"from {values.min():.6g} to {values.max():.6g}"
        if values.min() < low - rounding or values.max() > high + rounding:
            raise ValueError(
                f"X's column {column.name!r} must lie in its input's range, from {low:.6g} to "
                f"{high:.6g}; got values {had}. Give the distributions that the design was made "
                f"for, and the columns in their order."
            )
        if not marginal.discrete and np.ptp(u[:, j]) < LEAST_SPAN:
            caveats.append(
                f"Input {column.name!r} was run only {had}, which is {np.ptp(u[:, j]):.0%} of its "
                f"distribution. Its effects say nothing of the rest. Is X in the inputs' units?"
            )
    return u, caveats


# Any table of single runs.

FEW_GROUPS = 0.6  # for each row; with fewer, the result notes that the rows are related


def findings_of_sample(
    sample: Sample,
    labels: pd.Index,
    outputs: OutputNames,
    analysis: Analysis,
    options: Options,
    threshold: float | None = None,
) -> Findings:
    """``labels`` are those of the table's rows. The runs cost nothing, and are not kept here."""
    n_rows, failed = len(sample), np.isnan(sample.y.T)
    if failed.any() and options.on_invalid == "raise":
        where = f"Such rows are {listing(labels[np.sort(sample.rows[failed.any(axis=1)])], 5)}."
        refuse_invalid(failed, outputs, f"the {n_rows:,} rows", where)
    batch = Batch(0, n_rows, sample.y.T, outputs, draws=Draws(sample.x, tuple(sample.names)))
    findings = _as_one_batch(
        Collector(analysis, False, threshold=threshold), sample.y[None], batch, options
    )
    n_groups, notes = sample.n_groups, findings.notes
    findings = findings.with_caveats(*failure_code_caveats(sample.y, outputs, sample.groups))
    if sample.clusterings:
        notes += (_on_clusters(sample),)
    elif n_groups < FEW_GROUPS * n_rows:
        notes += (
            f"The rows share values, as those of a pick-freeze sample do. They were held out and "
            f"counted as {n_groups:,} independent sets.",
        )
    n_draws = (findings.n_draws or 0) * n_groups // n_rows
    return replace(findings, n_evaluations=0, n_draws=n_draws, runs=None, notes=notes)


def _on_clusters(sample: Sample) -> str:
    each = []
    for own in sample.clusterings:
        names = listing((sample.names[j] for j in own.columns), 3)
        each.append(f"{own.n_clusters:,} independent sets of {names}")
    return f"The rows repeat {' and '.join(each)}. The intervals count those, not the rows."


def caveats_of_rows(given: GivenRuns, inputs: Inputs | None) -> list[str]:
    """On how the rows were drawn."""
    sample, caveats = given.sample, list(given.relations.caveats)
    caveats += few_values_caveats(sample)
    if inputs is not None:
        caveats += conformity_caveats(law_of(inputs), sample.x, sample.n_groups)
        caveats += caveats_of_inputs(inputs) + unrun_value_caveats(inputs, sample.x)
    return caveats
