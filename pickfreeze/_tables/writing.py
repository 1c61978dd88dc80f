"""A design as a table."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._checks import check_count, listing
from .._designs.mixing import SobolDesign
from .cells import KEYS, folded
from .stamp import Stamp

MAX_CELLS = 2**28


def design_table(design: SobolDesign, stamp: Stamp) -> pd.DataFrame:
    """The runs, row after row. ``run_id`` counts them from 0."""
    names, r = design.law.names, design.runs_per_row
    if taken := [name for name in names if folded(name) in KEYS]:
        raise ValueError(
            f"The table of runs has its own columns {listing(KEYS)}, so no input may be named so; "
            f"got {listing(taken)}."
        )
    check_count("The table's number of cells", stamp.n_rows * r * len(names), high=MAX_CELLS)
    x = design.runs(0, stamp.n_rows).swapaxes(0, 1).reshape(-1, len(names))
    run_id = np.arange(len(x))
    blocks = [f"{label} {stamp}" for label in design.labels] * stamp.n_rows
    keys = pd.DataFrame({"run_id": run_id, "row": run_id // r, "block": blocks})
    return pd.concat([keys, pd.DataFrame(design.law.present(x), columns=names)], axis=1)
