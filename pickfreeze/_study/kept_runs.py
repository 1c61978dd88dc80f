"""What a result keeps of its study: the runs, the inputs and the call.

Of a design's runs only the outputs are kept, in memory or in the checkpoint. The inputs follow
from the seed, and are made again when they are asked for.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._data.cells import KEYS
from .._data.design_table import Stamp, design_table, with_outputs
from .._data.sample import Clustering, Sample
from .._designs.adaptive import AdaptiveDesign
from .._designs.pick_freeze import PickFreezeDesign
from .._execution.batch import Batch
from .._execution.checkpoint import Folder
from .._execution.outputs import OutputNames
from .._execution.store import MOST_VALUES, reason_not_to_keep
from .._models.groups import Factors
from .._models.inputs import Inputs, law_of
from .._models.law import Law
from .._models.marginals import Categorical
from .._models.rounded_cells import with_rounded_cells
from .._utils.frames import keeping_text, without_row_labels
from .._utils.names import Names, with_unit
from .._utils.pickles import Stored
from .._utils.types import Array
from .._utils.warnings import RunsNotKept

# Inputs as a pickle within a result's pickle.
#
# They may be made of a user's classes, which cannot be pickled, or are missing where the result is
# opened. Neither must keep the result itself from being stored or read.


def packed(inputs: Inputs) -> bytes | None:
    """None if they cannot be pickled."""
    try:
        return pickle.dumps(inputs)
    except (pickle.PicklingError, AttributeError, TypeError, ValueError):
        return None


def unpacked(inputs: Inputs | bytes) -> Inputs:
    try:
        return pickle.loads(inputs) if isinstance(inputs, bytes) else inputs
    except (AttributeError, ImportError) as error:
        raise RunsNotKept(f"The runs need the study's inputs, but: {error}.") from error


# The runs of a design.

MOST_ROWS_SHOWN = 2**14  # in plots of the runs and of main effects
MANY_RUNS = 2**15  # beyond which a design's independent runs serve as well as all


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
class Kept(Stored):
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
        if reason := reason_not_to_keep(n_runs, n_values, keep_runs):
            return Kept(reason=reason)
        batches = (*self.batches, (batch.start, batch.stop, batch.outputs, batch.sizes))
        return Kept(batches, names, n_values, n_runs)

    def __call__(self) -> Outputs:
        if self.reason:
            raise RunsNotKept(
                f"The runs were not kept, since {self.reason}. Set keep_runs=True or a checkpoint "
                f"before the first fit."
            )
        return Outputs.of(self.as_batches())

    def as_batches(self) -> list[Batch]:
        return [
            Batch(start, stop, out, self.names if np.isfinite(out).any() else (), sizes=sizes)
            for start, stop, out, sizes in self.batches
        ]


@dataclass(frozen=True)
class InCheckpoint(Stored):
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
class Values(Stored):
    """Makes ``result.values``."""

    outputs: Callable[[], Outputs]

    def __call__(self) -> Array | list[Array]:
        return self.outputs().by_row()


@dataclass(frozen=True)
class Beside(Stored):
    """Makes ``result.runs`` for a conditional model: its draws of Y, and the outputs."""

    y: pd.DataFrame
    outputs: Callable[[], Outputs]

    def __call__(self) -> pd.DataFrame:
        outputs = self.outputs()
        return keeping_text(with_outputs(self.y, outputs.values, outputs.names))

    def made(self, brief: bool = False) -> Sample:
        return Sample.of_table(self.y, self.outputs().values.T)


@dataclass(frozen=True)
class Table(Stored):
    """Makes ``result.runs``, and the same runs as numbers."""

    outputs: Callable[[], Outputs]
    inputs: Inputs | bytes | pd.DataFrame  # see __getstate__
    members: Array  # of the factors
    stamp: str
    exact_cells: bool = True
    chosen: Array | None = None  # as an `AdaptiveDesign` has them

    def __call__(self) -> pd.DataFrame:
        outputs = self.outputs()
        return keeping_text(with_outputs(self._design_table(), outputs.values, outputs.names))

    def made(self, brief: bool = False) -> Sample:
        """The runs of the first rows. If ``brief``, only the independent ones of a large design."""
        outputs, n_rows = self.outputs(), min(Stamp.parse(self.stamp).n_rows, MOST_ROWS_SHOWN)
        rows = outputs.rows[outputs.rows < n_rows]
        y = outputs.values[: len(rows)].T
        if isinstance(self.inputs, pd.DataFrame) or not self.exact_cells:
            sample = Sample.of_table(self._design_table().iloc[: len(rows), len(KEYS) :], y, rows)
            if self.chosen is None:
                return sample
            return replace(sample, independent=np.isnan(self.chosen[: len(rows), 0]))
        design = self._design(self.inputs)
        is_large = len(rows) > MANY_RUNS and len(rows) * len(design.law) > MOST_VALUES
        if brief and is_large and design.independent_runs:
            return Sample.of_draws(design, n_rows, y)
        return Sample.of_design(design, n_rows, y)

    def _design(self, inputs: Inputs | bytes) -> PickFreezeDesign:
        law = law_of(unpacked(inputs))
        factors = Factors(tuple(range(len(self.members))), self.members)
        law = law if self.exact_cells else with_rounded_cells(law)
        design = Stamp.parse(self.stamp).design(law, factors)
        if isinstance(design, AdaptiveDesign) and self.chosen is not None:
            design.chosen = self.chosen
        return design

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


# For a report: the call, the inputs, and runs from a table.

MOST_TEXT = 80


class PackedInputs(Stored):
    """Inputs that never keep a result from being pickled, or from being opened elsewhere."""

    def __init__(self, inputs: Inputs | None) -> None:
        self._inputs: Inputs | bytes | None = inputs

    def __call__(self) -> Inputs | None:
        try:
            return None if self._inputs is None else unpacked(self._inputs)
        except RunsNotKept:
            return None

    def __getstate__(self) -> dict[str, Any]:
        inputs = self._inputs
        return {"_inputs": packed(inputs) if isinstance(inputs, Inputs) else inputs}


@dataclass(frozen=True)
class Provenance(Stored):
    call: str  # that repeats the study, with its seed
    version: str
    inputs: PackedInputs
    then: str = ""  # what was called on the result, to get this one
    progress: bool | str = "auto"  # the estimator's, for reports and main effects

    def tables(self, names: Names) -> dict[str, pd.DataFrame]:
        """The inputs' distributions, and their correlation if they have one."""
        if (inputs := self.inputs()) is None:
            return {}
        table, law = inputs.describe(), law_of(inputs)
        given = [inputs.marginals[part.name] for part in law.parts for _ in part.columns]
        table.insert(0, "distribution", [_in_words(each) for each in given])
        shown = names.of_all(inputs.names)
        tables = {"Distributions": table.set_axis(list(map(with_unit, shown)))}
        if law.copula is not None:
            matrix = pd.DataFrame(inputs.correlation, shown, shown)
            linked = (matrix != 0).sum() > 1
            tables["Correlation"] = matrix.loc[linked, linked]
        return tables


def _in_words(given: Any) -> str:
    if hasattr(given, "dist") and hasattr(given, "kwds"):  # one of SciPy's frozen distributions
        arguments = [*map(_short, given.args), *(f"{k}={_short(v)}" for k, v in given.kwds.items())]
        return f"{given.dist.name}({', '.join(arguments)})"
    if isinstance(given, Categorical):
        chances = zip(given.values, given.probabilities, strict=True)
        return _cut(", ".join(f"{value} ({100 * p:.3g}%)" for value, p in chances))
    if isinstance(given, str | int | float | np.generic):
        return f"the constant {given}"
    if isinstance(given, list | tuple | np.ndarray | pd.Series):
        return f"one of {len(given):,} given values"
    return type(given).__name__ if " at 0x" in repr(given) else _cut(" ".join(str(given).split()))


def _cut(text: str) -> str:
    return text if len(text) <= MOST_TEXT else f"{text[: MOST_TEXT - 1]}…"


def _short(number: Any) -> str:
    return f"{float(f'{number:.6g}'):_.12g}" if isinstance(number, float) else str(number)


@dataclass(frozen=True)
class FromTable(Stored):
    """Gives the runs that came in a user's table, or a random part of a long one."""

    table: pd.DataFrame  # of the inputs, as they are shown
    x: Array | None  # the same as numbers, if the inputs are known
    y: Array  # (outputs, rows)
    units: Array  # the sample's groups
    inputs: PackedInputs
    rows: Array | None = None  # their positions in the user's table
    clusterings: tuple[tuple[Any, ...], ...] = ()

    @classmethod
    def of(
        cls, sample: Sample, inputs: Inputs | None, seed: int, in_order: bool = False
    ) -> FromTable:
        most = min(MOST_ROWS_SHOWN, max(MOST_VALUES // (sample.x.shape[1] + len(sample.y)), 1))
        rng = np.random.default_rng(seed)
        rows = rng.choice(len(sample), min(len(sample), most), replace=False)
        kept = sample.only(np.sort(rows) if in_order else rows)
        places = kept.rows, tuple(map(tuple, kept.clusterings))
        if isinstance(columns := kept.columns, Law):
            return cls(
                columns.table(kept.x), kept.x, kept.y, kept.groups, PackedInputs(inputs), *places
            )
        table = without_row_labels(columns.table.iloc[kept.rows])
        return cls(table, None, kept.y, kept.groups, PackedInputs(None), *places)

    def __call__(self, brief: bool = False) -> Sample:
        if self.x is None or (inputs := self.inputs()) is None:
            sample = Sample.of_table(self.table, self.y, self.units)
        else:
            sample = Sample.of(law_of(inputs), self.x, self.y, self.units)
        rows = sample.rows if self.rows is None or sample.law is None else self.rows
        return replace(
            sample, rows=rows, clusterings=tuple(Clustering(*c) for c in self.clusterings)
        )


class NotKept(Stored):
    """Stands in for a `FromTable`."""

    def __call__(self, brief: bool = False) -> Sample:
        raise RunsNotKept("The runs were not kept, since keep_runs=False.")
