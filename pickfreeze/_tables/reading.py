"""A returned table, checked run by run against the design that its stamp names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._designs.mixing import SobolDesign
from .._types import Array
from .cells import KEYS, as_label, comma_hint, could_be_rounded, numbers_in, trimmed
from .columns import find, output_headers, tidy
from .stamp import Stamp
from .writing import design_table

COARSE, TOO_COARSE = 0.02, 0.5  # rounding errors, in standard deviations of the input


class RunTable:
    """Reading it finds the stamp; `outputs` then checks every run."""

    def __init__(self, runs: Any, inputs: Sequence[str]) -> None:
        self.runs, self.inputs = tidy(runs), inputs
        self.headers = dict(zip([*KEYS, *inputs], find(self.runs, [*KEYS, *inputs]), strict=True))
        self.caveats: list[str] = []
        if self.runs.empty:
            raise ValueError("runs has no rows.")
        self.ids = self._read_ids()
        self.blocks = np.array(
            [" ".join(trimmed(c).lower().split()) for c in self._column("block")]
        )
        stamps = Counter(block.rpartition(" ")[2] for block in self.blocks)
        self.stamp = Stamp.parse(stamps.most_common(1)[0][0])

    def _column(self, name: str) -> pd.Series:
        return self.runs[self.headers[name]]

    def _read_ids(self) -> Array:
        column = self._column("run_id")
        ids = numbers_in(column)[0]
        if (bad := ~(np.abs(ids) < 2**53) | (ids != np.round(ids))).any():
            raise ValueError(
                f"Each run_id must be the whole number that design() gave, got "
                f"{listing(column[bad])} at the table's positions {listing(column.index[bad])}."
                f"{comma_hint(column[bad].iloc[0])}"
            )
        return ids.astype(int)

    def outputs(self, design: SobolDesign, outputs: Any) -> tuple[Array, tuple[Any, ...]]:
        """The outputs in the order of ``run_id``, and their names."""
        headers = output_headers(self.runs, self.inputs, outputs)
        expected = design_table(design, self.stamp)
        self._check_ids(len(expected))
        expected = expected.take(self.ids)
        misplaced = self.blocks != expected["block"].str.lower().to_numpy()
        misplaced |= self._numbers("row", self._column("row")) != expected["row"].to_numpy()
        self._refuse(misplaced, "runs whose row or block is not the design's")
        for name in self.inputs:
            self._check_input(name, expected[name])
        hint = " Leave a failed run's cell empty; if this is no output, pass outputs=[...]."
        values = np.column_stack([self._numbers(h, self.runs[h], hint) for h in headers])
        if (empty := np.isnan(values).all(axis=0)).any():
            raise ValueError(
                f"runs has no values in the column {headers[np.argmax(empty)]!r}.{hint}"
            )
        return values[np.argsort(self.ids)], tuple(headers)

    def _check_ids(self, n_runs: int) -> None:
        ours = (
            np.char.endswith(self.blocks, str(self.stamp)) & (self.ids >= 0) & (self.ids < n_runs)
        )
        counts = np.bincount(self.ids[ours], minlength=n_runs)
        faults = {
            "foreign (from another design, or from none)": np.unique(self.ids[~ours]),
            "repeated": np.flatnonzero(counts > 1),
            "missing (keep a failed run, with an empty output)": np.flatnonzero(counts == 0),
        }
        found = [f"{what}: run_id {listing(ids)}" for what, ids in faults.items() if len(ids)]
        if found:
            raise ValueError(
                f"runs must have each of the design's {n_runs:,} runs once. Some are "
                f"{'; some are '.join(found)}."
            )

    def _numbers(self, name: Any, column: pd.Series, hint: str = "") -> Array:
        values, text = numbers_in(column)
        if text.any():
            cell = column[text].iloc[0]
            hint = next(filter(None, map(comma_hint, column[text])), hint)
            self._refuse(text, f"text such as {cell!r} in the column {name!r}", hint)
        return values

    def _check_input(self, name: str, expected: pd.Series) -> None:
        column = self._column(name)
        if expected.dtype.kind == "M":
            dates = pd.to_datetime(column, errors="coerce", format="ISO8601")
            wrong = dates.to_numpy() != expected.to_numpy()
        elif expected.dtype.kind not in "biuf":
            wrong = np.array(
                [as_label(a) != as_label(b) for a, b in zip(column, expected, strict=True)]
            )
        else:
            seen, exact = self._numbers(name, column), expected.to_numpy(dtype=float)
            wrong = ~could_be_rounded(seen, exact)
            if not wrong.any() and np.ptp(exact) > 0:
                error = np.sqrt(np.mean((seen - exact) ** 2)) / exact.std()
                wrong = (seen != exact) & (error > TOO_COARSE)
                if error > COARSE:
                    self.caveats.append(
                        f"Input {name!r} came back rounded by {error:.0%} of its spread. If the "
                        f"model was run on the rounded values, the indices are biased."
                    )
        if wrong.any():
            at = np.flatnonzero(wrong)[self.ids[wrong].argmin()]
            self._refuse(
                wrong,
                f"values of input {name!r} that do not match the design",
                f" The first has {listing([column.iloc[at]])} in place of "
                f"{listing([expected.iloc[at]])}. Are the inputs the same as for design()?",
            )

    def _refuse(self, where: Array, what: str, hint: str = "") -> None:
        if where.any():
            raise ValueError(
                f"runs has {what}, at run_id {listing(np.sort(self.ids[where]))}.{hint}"
            )
