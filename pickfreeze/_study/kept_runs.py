"""The runs that a result can give back: kept in memory, or read from the checkpoint.

Only the outputs are kept. The inputs follow from the seed, and are made again when they are asked
for. Results hold these objects, so their names and fields are part of the pickled format.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._designs.mixing import MixingDesign
from .._execution.batch import Batch
from .._execution.checkpoint import Folder
from .._execution.outputs import OutputNames
from .._frames import keeping_text
from .._models.groups import Factors
from .._models.inputs import Inputs, law_of
from .._models.rounded_cells import with_rounded_cells
from .._models.runs_made import RunsMade
from .._results.base import RunsNotKept
from .._tables.cells import KEYS
from .._tables.stamp import Stamp
from .._tables.writing import design_table, with_outputs
from .._types import Array
from .packing import packed, unpacked

MOST_RUNS, MOST_VALUES = 2**18, 2**22  # that keep_runs="auto" keeps
MOST_ROWS_SHOWN = 2**14  # in plots of the runs and of main effects


class Outputs(NamedTuple):
    values: Array  # (runs, outputs), one row after another
    names: OutputNames
    rows: Array  # the row of each run

    @classmethod
    def of(cls, batches: Sequence[Batch]) -> Outputs:
        """A batch in which every run has failed may lack some outputs."""
        names = next((b.names for b in batches if np.isfinite(b.outputs).any()), batches[0].names)
        batches = [batch.in_order_of(names) for batch in batches]
        values = np.vstack(
            [
                b.outputs if b.names == names else np.full((len(b.outputs), len(names)), np.nan)
                for b in batches
            ]
        )
        rows = np.concatenate([batch.row_of_runs() for batch in batches])
        order = np.argsort(rows, kind="stable")
        return cls(values[order], names, rows[order])

    def by_row(self) -> Array | list[Array]:
        """As ``fit_values`` takes them."""
        values = self.values[:, 0] if len(self.names) == 1 else self.values
        sizes = np.unique(self.rows, return_counts=True)[1]
        if np.ptp(sizes) > 0:
            return np.split(values, np.cumsum(sizes)[:-1])
        return values.reshape(len(sizes), sizes[0], *values.shape[1:])


@dataclass(frozen=True)
class Kept:
    """The batches so far, or none once there is a reason not to keep them."""

    batches: tuple[tuple[int, int, Array, Array | None], ...] = ()  # rows, outputs, rows' sizes
    names: OutputNames = ()
    n_values: int = 0
    n_runs: int = 0
    reason: str = ""

    def after(self, batch: Batch, names: OutputNames, keep_runs: bool | str) -> Kept:
        if self.reason:
            return self
        n_runs, n_values = self.n_runs + len(batch.outputs), self.n_values + batch.outputs.size
        if not keep_runs:
            return Kept(reason="keep_runs=False")
        if keep_runs == "auto" and (n_runs > MOST_RUNS or n_values > MOST_VALUES):
            return Kept(reason=f"there are over {MOST_RUNS:,} runs or {MOST_VALUES:,} values")
        batches = (*self.batches, (batch.start, batch.stop, batch.outputs, batch.sizes))
        return Kept(batches, names, n_values, n_runs)

    def __call__(self) -> Outputs:
        if self.reason:
            raise RunsNotKept(
                f"The runs were not kept, since {self.reason}. Set keep_runs=True or a checkpoint "
                f"before the first fit."
            )
        return Outputs.of(
            [
                Batch(start, stop, out, self.names if np.isfinite(out).any() else (), sizes=sizes)
                for start, stop, out, sizes in self.batches
            ]
        )


@dataclass(frozen=True)
class InCheckpoint:
    folder: Path
    id: str | None
    n_rows: int

    def __call__(self) -> Outputs:
        folder = Folder(self.folder) if self.folder.is_dir() else None
        if folder and folder.study and folder.id == self.id:
            outputs = Outputs.of(list(folder.batches("rows", self.n_rows)))
            wanted = outputs.rows < self.n_rows
            if len(np.unique(outputs.rows[wanted])) == self.n_rows:
                return Outputs(outputs.values[wanted], outputs.names, outputs.rows[wanted])
        raise RunsNotKept(
            f"The checkpoint {str(self.folder)!r} no longer has all of these runs, and they were "
            f"not kept in memory. For that, set keep_runs=True."
        )


@dataclass(frozen=True)
class Values:
    """Makes ``result.values``."""

    outputs: Callable[[], Outputs]

    def __call__(self) -> Array | list[Array]:
        return self.outputs().by_row()


@dataclass(frozen=True)
class Beside:
    """Makes ``result.runs`` for a conditional model: its draws of Y, and the outputs."""

    y: pd.DataFrame
    outputs: Callable[[], Outputs]

    def __call__(self) -> pd.DataFrame:
        outputs = self.outputs()
        return keeping_text(with_outputs(self.y, outputs.values, outputs.names))


@dataclass(frozen=True)
class Table:
    """Makes ``result.runs``, and the same runs as numbers."""

    outputs: Callable[[], Outputs]
    inputs: Inputs | bytes | pd.DataFrame  # see __getstate__
    members: Array  # of the factors
    stamp: str
    exact_cells: bool = True

    def __call__(self) -> pd.DataFrame:
        outputs = self.outputs()
        return keeping_text(with_outputs(self._design_table(), outputs.values, outputs.names))

    def made(self) -> RunsMade:
        """The runs of the first rows."""
        outputs, n_rows = self.outputs(), min(Stamp.parse(self.stamp).n_rows, MOST_ROWS_SHOWN)
        rows = outputs.rows[outputs.rows < n_rows]
        y = outputs.values[: len(rows)].T
        if isinstance(self.inputs, pd.DataFrame):
            return RunsMade.observed(self.inputs.iloc[: len(rows), len(KEYS) :], y, rows)
        design = self._design(self.inputs)
        x = design.columns_of(design.runs(0, n_rows).swapaxes(0, 1))
        made = RunsMade.drawn_from(design.law, x, y, *design.units_of_runs(n_rows))
        return made if self.exact_cells else replace(made, law=None)

    def _design(self, inputs: Inputs | bytes) -> MixingDesign:
        law = law_of(unpacked(inputs))
        factors = Factors(tuple(range(len(self.members))), self.members)
        law = law if self.exact_cells else with_rounded_cells(law)
        return Stamp.parse(self.stamp).design(law, factors)

    def _design_table(self) -> pd.DataFrame:
        if isinstance(self.inputs, pd.DataFrame):
            return self.inputs
        return design_table(self._design(self.inputs), Stamp.parse(self.stamp).n_rows)

    def __getstate__(self) -> dict[str, Any]:
        """If the inputs cannot be pickled, the design's table takes their place."""
        if not isinstance(self.inputs, Inputs):
            return vars(self)
        if (inputs := packed(self.inputs)) is not None:
            return vars(replace(self, inputs=inputs))
        if isinstance(self.outputs, Kept) and not self.outputs.reason:
            return vars(replace(self, inputs=self._design_table()))
        lost = Kept(reason="the result was pickled, and its inputs cannot be")
        return vars(replace(self, inputs=pd.DataFrame(), outputs=lost))
