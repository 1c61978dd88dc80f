"""Reading the runs out of a checkpoint, without the estimator that made them."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._data.design_table import Stamp, design_table, digest_of, key_columns, with_outputs
from .._designs.adaptive import ADAPTIVE_BLOCKS, AdaptiveDesign
from .._designs.morris import MORRIS_BLOCKS, morris_labels
from .._designs.shapley import SHAPLEY_BLOCKS, shapley_labels
from .._designs.single import PAIRED_BLOCKS, SINGLE_BLOCKS, SINGLE_LABELS
from .._designs.sobol import sobol_labels
from .._execution.batch import Batch
from .._execution.checkpoint import Folder, folder_at
from .._models.groups import Factors
from .._models.inputs import Inputs, as_inputs, law_of
from .._models.rounded_cells import affected_inputs, with_rounded_cells
from .._utils.checks import listing
from .._utils.frames import keeping_text
from .._utils.types import Array, Record
from .._utils.warnings import warn
from .identity import BLOCKS, NAMES, changes_since, record_of
from .kept_runs import Outputs


def read_checkpoint(
    folder: str | os.PathLike[str], inputs: Inputs | Mapping[str, Any] | None = None
) -> pd.DataFrame | Array | list[Array]:
    """Return the finished runs in a checkpoint, also after a fit that failed or while one runs.

    Parameters
    ----------
    folder : path
        What was given as ``checkpoint``. Nothing in it is changed.
    inputs : Inputs or mapping, optional
        Those of a study of indices. Without them, its table has no columns for the inputs.

    Returns
    -------
    DataFrame, array or list
        As ``result_.runs`` for the estimators of indices, and as ``result_.values`` for
        the paper's estimators. Rows that were not finished are left out: the table is that of a
        study which ends with its last finished row.
    """
    stored = Folder(path) if (path := folder_at(folder)).is_dir() else None
    if stored is None or stored.study is None or not stored.rows_stored("rows"):
        raise ValueError(f"folder must be a checkpoint with finished runs, got {str(folder)!r}.")
    if stored.damaged:
        warn(f"The checkpoint's damaged files were left out: {listing(stored.damaged, 5)}.")
    record, batches = stored.study["rows"], list(stored.batches("rows"))
    if isinstance(sizes := record.get("n_inner"), list):  # 0.1.0 has them here, not in the batches
        batches = [
            replace(batch, sizes=np.array(sizes[batch.start : batch.stop])) for batch in batches
        ]
    return runs_in(batches, record, inputs, stored.exact_cells)


def runs_in(
    batches: list[Batch], record: Record, inputs: Any, exact_cells: bool = True
) -> pd.DataFrame | Array | list[Array]:
    """As `read_checkpoint` gives them. ``record`` has what the rows depend on."""
    outputs = Outputs.of(batches)
    if "groups" not in record:
        return outputs.by_row()
    table = _table_of(record, batches, outputs.rows, inputs, exact_cells)
    return keeping_text(with_outputs(table, outputs.values, outputs.names))


def _table_of(
    record: Record, batches: list[Batch], rows: Array, inputs: Any, exact_cells: bool
) -> pd.DataFrame:
    """The design's table at the given rows, each of which stands once for each of its runs."""
    members = np.array([np.isin(record[NAMES], group) for group in record["groups"]])
    factors, blocks = Factors(tuple(range(len(members))), members), record.get(BLOCKS)
    labels = sobol_labels(blocks, len(factors)) if blocks else shapley_labels(len(factors))
    sampling = record.get("sampling", "random")
    if tuple(blocks or ()) in (SINGLE_BLOCKS, PAIRED_BLOCKS, ADAPTIVE_BLOCKS):
        labels, sampling = SINGLE_LABELS, "sobol"
    if tuple(blocks or ()) == MORRIS_BLOCKS:
        labels, sampling = morris_labels(len(factors)), "sobol"
    stamp = Stamp(
        sampling,
        int(rows.max()) + 1,
        record.get("n_replicates", 1),
        record["random_state"],
        tuple(blocks or SHAPLEY_BLOCKS),
        digest_of(factors),
    )
    run_ids = rows * len(labels) + np.arange(len(rows)) % len(labels)
    if inputs is None:
        return key_columns(run_ids, labels, stamp)
    now = record_of(inputs := as_inputs(inputs))
    if changes := changes_since({label: record[label] for label in now if label in record}, now):
        raise ValueError(
            f"inputs must be those of the checkpoint's study, but {'; '.join(changes)}. Leave them "
            f"out to get the outputs alone."
        )
    law = law_of(inputs)
    if not exact_cells and affected_inputs(law):
        law = with_rounded_cells(law)
    if isinstance(design := stamp.design(law, factors), AdaptiveDesign):
        for batch in batches:
            design.adopt(batch)
    return design_table(design, stamp.n_rows, run_ids)
