"""The table of runs that `fit_runs` takes, on its way to the sums."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._checks import listing
from .._designs.mixing import MixingDesign
from .._execution.batch import Batch
from .._models.groups import Factors
from .._models.inputs import Inputs, caveats_of_inputs, law_of
from .._models.law import Law
from .._models.rounded_cells import affected_inputs, rounding_caveats, with_rounded_cells
from .._results.findings import Findings
from .._tables.reading import RunTable
from .collector import Collector
from .failures import refuse_invalid
from .options import Options
from .plan import Plan


def checked_design(table: RunTable, law: Law, factors: Factors, complete: bool) -> MixingDesign:
    """The design that the table's stamp names, once every run has been found to be its own.

    Release 0.1.0 drew some inputs wrongly. If the runs are not today's, they may be those.
    """
    design = table.stamp.design(law, factors)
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
    assert isinstance(design, MixingDesign)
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
    collector.check_size(batch)
    collector.take(design.arrange(batch.outputs, 0, n_rows), batch, design)
    findings = replace(
        collector.findings(options.confidence_level, design), exact_cells=exact_cells
    )
    return findings.with_caveats(*table.caveats, *caveats_of_inputs(inputs))
