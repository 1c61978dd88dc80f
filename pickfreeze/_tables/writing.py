"""A design as a table."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count, listing
from .._designs.mixing import MixingDesign
from .._labels import time_dtype
from .._types import Array
from .cells import KEYS, OUTPUTS, TIMES, folded
from .stamp import Stamp

MAX_CELLS = 2**28
MOST_NOTED = 1000  # outputs in the attrs, which pandas copies in every operation


def key_columns(run_ids: Array, labels: Sequence[str], stamp: Stamp) -> pd.DataFrame:
    """``run_id`` counts the runs from 0, row after row. ``labels`` name the runs of one row."""
    rows, places = np.divmod(run_ids, len(labels))
    blocks = np.array([f"{label} {stamp}" for label in labels], dtype=object)[places]
    return pd.DataFrame({"run_id": run_ids, "row": rows, "block": blocks.tolist()})


def design_table(design: MixingDesign, n_rows: int, run_ids: Array | None = None) -> pd.DataFrame:
    """All the runs of so many rows, or those with the given ids."""
    law = design.law
    if taken := [name for name in law.names if folded(name) in KEYS]:
        raise ValueError(
            f"The table of runs has its own columns {listing(KEYS)}, so no input may be named so; "
            f"got {listing(taken)}."
        )
    n_runs = design.n_runs(0, n_rows)
    check_count("The table's number of cells", n_runs * len(law.names), high=MAX_CELLS)
    run_ids = np.arange(n_runs) if run_ids is None else run_ids
    by_row = design.runs(0, n_rows).swapaxes(0, 1)  # (rows, runs of a row, coordinates)
    x = by_row.reshape(n_runs, len(law))[run_ids]
    keys = key_columns(run_ids, design.labels, Stamp.of(design, n_rows))
    return pd.concat([keys, law.table(law.combined(x))], axis=1)


def as_output(name: Any) -> str:
    return f"{name} (output)"


def with_outputs(table: pd.DataFrame, outputs: Array, names: Sequence[Any]) -> pd.DataFrame:
    """With a column for each output. One that is named like another column gets a suffix."""
    taken = {folded(header) for header in table.columns}
    headers = [as_output(name) if folded(name) in taken else name for name in names]
    runs = pd.concat([table, pd.DataFrame(outputs, table.index, headers, copy=True)], axis=1)
    if len(headers) <= MOST_NOTED:
        runs.attrs[OUTPUTS] = headers
    if (dtype := time_dtype(names)) is not None:
        runs.attrs[TIMES] = dtype, headers[0], headers[-1], len(headers)
    return runs
