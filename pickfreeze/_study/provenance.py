"""What a result keeps of its study, for a report: the call, the inputs, and runs from a table.

Results hold these objects, so their names and fields are part of the pickled format.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._models.inputs import Inputs, law_of
from .._models.marginals import Categorical
from .._models.runs_made import RunsMade, first_of_each
from .._results.base import RunsNotKept
from .._tables.observed import Observed
from .._types import Array
from .kept_runs import MOST_VALUES
from .packing import packed, unpacked

MOST_ROWS = 2**14  # of a user's table
MOST_TEXT = 80


class PackedInputs:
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
class Provenance:
    call: str  # that repeats the study, with its seed
    version: str
    inputs: PackedInputs
    then: str = ""  # what was called on the result, to get this one

    def tables(self) -> dict[str, pd.DataFrame]:
        """The inputs' distributions, and their correlation if they have one."""
        if (inputs := self.inputs()) is None:
            return {}
        table, law = inputs.describe(), law_of(inputs)
        given = [inputs.marginals[part.name] for part in law.parts for _ in part.columns]
        table.insert(0, "distribution", [_in_words(each) for each in given])
        tables = {"Distributions": table}
        if law.copula is not None:
            matrix = pd.DataFrame(inputs.correlation, inputs.names, inputs.names)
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
    return f"{number:.6g}" if isinstance(number, float) else str(number)


@dataclass(frozen=True)
class FromTable:
    """Gives the runs that came in a user's table, or a random part of a long one."""

    table: pd.DataFrame  # of the inputs, as they are shown
    x: Array | None  # the same as numbers, if the inputs are known
    y: Array  # (outputs, rows)
    units: Array
    inputs: PackedInputs

    @staticmethod
    def rows_to_keep(n_rows: int, n_values_a_row: int, seed: int) -> Array:
        count = min(n_rows, MOST_ROWS, max(MOST_VALUES // n_values_a_row, 1))
        return np.random.default_rng(seed).choice(n_rows, count, replace=False)

    @classmethod
    def of(cls, data: Observed, seed: int) -> FromTable:
        """For independent rows of unknown distributions."""
        rows = cls.rows_to_keep(len(data.table), len(data.columns) + len(data.outputs), seed)
        y, units = data.outputs[:, rows], np.arange(len(rows))
        return cls(data.table.iloc[rows], None, y, units, PackedInputs(None))

    def __call__(self) -> RunsMade:
        if self.x is None or (inputs := self.inputs()) is None:
            return RunsMade.observed(self.table, self.y, self.units)
        independent = first_of_each(self.units)
        return RunsMade.drawn_from(law_of(inputs), self.x, self.y, self.units, independent)


def not_kept() -> RunsMade:
    raise RunsNotKept("The runs were not kept, since keep_runs=False.")
