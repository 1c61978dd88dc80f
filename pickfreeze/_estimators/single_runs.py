"""What the estimators share in which a row is one run."""

from __future__ import annotations

from .._checks import check_count
from .._control.held_out import Sample
from .._designs.single import SingleRunDesign
from .._models.inputs import Inputs
from .._results.findings import Findings
from .._study.identity import BLOCKS
from .._study.options import Options
from .._study.rare_values import unrun_value_caveats
from .._types import Array, Record

MAX_RUNS = 2**20


def number_of_runs(options: Options, least: int, default: int) -> int:
    n_runs = options.rows(1, least, default)
    if options.tol is not None:  # a cap that is far too high is no mistake
        return min(n_runs, MAX_RUNS)
    return check_count("The number of runs", n_runs, high=MAX_RUNS)


def single_run_record(design: SingleRunDesign) -> Record:
    """What a checkpoint needs to make the design again. The same runs serve any groups."""
    return {"groups": [[name] for name in design.factors.names], BLOCKS: list(design.blocks)}


def rows_of(design: SingleRunDesign, n_rows: int) -> Sample:
    return Sample(design.columns_of(design.runs(0, n_rows)), design.point_of_rows(0, n_rows))


def with_unrun_values(findings: Findings, inputs: Inputs, x: Array) -> Findings:
    return findings.with_caveats(*unrun_value_caveats(inputs, x))
