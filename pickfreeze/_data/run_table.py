"""A returned table, checked run by run against the design that its stamp names."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from .._designs.adaptive import AdaptiveDesign
from .._designs.pick_freeze import PickFreezeDesign
from .._models.law import Law
from .._models.marginals import Atoms
from .._utils.checks import is_number, listing
from .._utils.frames import as_pandas
from .._utils.labels import names_of, names_with, time_dtype
from .._utils.types import Array
from .cells import (
    KEYS,
    OUTPUT_HINT,
    POINT,
    TIMES,
    NumberReader,
    comma_hint,
    could_be_rounded,
    places_among,
    trimmed,
)
from .design_table import Stamp, design_table
from .files import is_file, read_table
from .headers import find, output_headers, tidy

COARSE, TOO_COARSE = 0.02, 0.5  # rounding errors, in standard deviations of the input


class RunTable:
    """It finds the stamp. `check` then compares each run, and `outputs` reads the rest."""

    def __init__(self, runs: Any, law: Law, argument: str = "runs") -> None:
        runs, separator = as_pandas(runs), None
        from_file = not isinstance(runs, pd.DataFrame)
        if from_file and is_file(runs):
            runs, separator = read_table(runs, law.texts, len(law.names))
        elif from_file:
            raise TypeError(
                f"{argument} must be the table from design(): a path, or a pandas or polars "
                f"DataFrame. Got {type(runs).__name__}."
            )
        self.runs, self.inputs = tidy(runs), law.names
        self.headers = dict(
            zip([*KEYS, *law.names], find(self.runs, [*KEYS, *law.names]), strict=True)
        )
        self.caveats: list[str] = []
        self._numbers = NumberReader(from_file, separator, self._refuse)
        self.ids = self._read_ids()
        cells = [" ".join(trimmed(cell).lower().split()) for cell in self._column("block")]
        self._labels = np.array([cell.rpartition(" ")[0] for cell in cells])
        self.stamp, self._ours = _study_of([cell.rpartition(" ")[2] for cell in cells])

    def _column(self, name: str) -> pd.Series:
        return self.runs[self.headers[name]]

    def _read_ids(self) -> Array:
        column = self._column("run_id")
        ids = self._numbers.whole_numbers(column)
        if (bad := ~(np.abs(ids) < 2**53) | (ids != np.round(ids))).any():
            raise ValueError(
                f"Each run_id must be the whole number that design() gave, got "
                f"{listing(column[bad])} at the table's positions {listing(column.index[bad])}."
                f"{comma_hint(column[bad].iloc[0])}"
            )
        return ids.astype(int)

    def check(self, design: PickFreezeDesign, complete: bool) -> None:
        """Every run must be the design's. If ``complete``, each of the design's must be there."""
        self._check_ids(design.n_runs(0, self.stamp.n_rows), complete)
        expected = design_table(design, self.stamp.n_rows, self.ids)
        labels = np.char.lower(design.labels)[self.ids % design.runs_per_row]
        rows = self._numbers.whole_numbers(self._column("row"))
        misplaced = (self._labels != labels) | (rows != expected["row"])
        self._refuse(np.asarray(misplaced), "runs whose row or block is not the design's")
        self.caveats.clear()
        for name in self.inputs:
            self._check_input(name, expected[name])

    def give_chosen_runs_to(self, design: AdaptiveDesign) -> None:
        """Only the table knows them."""
        self._check_ids(self.stamp.n_rows, complete=True)
        columns = []
        for column in design.law.columns:
            cells, atoms = self._column(column.name), column.marginal
            if isinstance(atoms, Atoms) and atoms.is_text:
                places = places_among(list(column.shown(atoms.values)), cells)
                columns.append(np.where(places < 0, np.nan, atoms.values[places]))
            else:
                columns.append(self._numbers.output(column.name, cells))
            self._refuse(np.isnan(columns[-1]), f"no valid value of input {column.name!r}")
        design.choose(self.ids, np.column_stack(columns))

    def _check_ids(self, n_runs: int, complete: bool) -> None:
        ours = self._ours & (self.ids >= 0) & (self.ids < n_runs)
        faults = {
            "foreign (from another design, or with a changed block)": np.unique(self.ids[~ours])
        }
        if complete:
            what = (
                "missing (keep a failed run, with an empty output; design(done=...) gives others)"
            )
            faults[what] = np.setdiff1d(np.arange(n_runs), self.ids[ours])
        _refuse_ids(faults, n_runs)

    def n_failed(self) -> int:
        """The runs that have output columns, and nothing in them."""
        added = self.runs.drop(columns=list(self.headers.values()))
        if added.empty:
            return 0
        return int(added.map(lambda cell: np.isnan(POINT.number(cell) or 0)).all(axis=1).sum())

    def outputs(self, wanted: Any, empty_is_failed: bool) -> tuple[Array, tuple[Any, ...]]:
        """The outputs in the order of ``run_id``, and their names."""
        headers = output_headers(self.runs, self.inputs, wanted)
        values = np.column_stack(
            [self._numbers.output(header, self.runs[header]) for header in headers]
        )
        empty = np.isnan(values).all(axis=0)
        if empty.all() or (empty.any() and not empty_is_failed):
            header = headers[np.argmax(empty)]
            raise ValueError(f"runs has no values in the column {header!r}.{OUTPUT_HINT}")
        # A run may stand twice if it failed, and was tried again.
        n_failed = (~np.isfinite(values)).sum(axis=1)
        order = np.lexsort((n_failed, self.ids))
        again = np.diff(self.ids[order], prepend=-1) == 0
        repeated = np.unique(self.ids[order][again & (n_failed[order] == 0)])
        _refuse_ids({"repeated": repeated}, int(np.sum(~again)))
        values = values[order[~again]]
        return values, self._names(headers)

    def _names(self, headers: list[Any]) -> tuple[Any, ...]:
        """A result's runs have times as text, and note what they were."""
        dtype, *span = self.runs.attrs.get(TIMES, [None])
        if span == [headers[0], headers[-1], len(headers)]:
            return names_with(dtype, headers)
        times = names_of(pd.Index(headers, tupleize_cols=False))
        return times if time_dtype(times) else tuple(headers)

    def _check_input(self, name: str, expected: pd.Series) -> None:
        column = self._column(name)
        if expected.dtype.kind == "M" or pd.api.types.infer_dtype(expected) == "date":
            dates = pd.to_datetime(column, errors="coerce", format="ISO8601")
            wrong = dates.to_numpy() != pd.to_datetime(expected).to_numpy()
        elif expected.dtype.kind == "m":  # a spreadsheet holds a duration as days
            spans = [pd.Timedelta(days=c) if is_number(c) and np.isfinite(c) else c for c in column]
            apart = pd.to_timedelta(spans, errors="coerce") - pd.TimedeltaIndex(expected)
            wrong = ~(abs(apart) < pd.Timedelta(milliseconds=1))
        elif expected.dtype.kind not in "biuf":
            places, labels = pd.factorize(expected)
            wrong = places_among(list(labels), column) != places
        else:
            exact = expected.to_numpy(dtype=float)
            wrong = self._beyond_rounding(name, self._numbers.input(name, column, exact), exact)
        if wrong.any():
            at = np.flatnonzero(wrong)[self.ids[wrong].argmin()]
            self._refuse(
                wrong,
                f"values of input {name!r} that do not match the design",
                f" The first has {listing([column.iloc[at]])} in place of "
                f"{listing([expected.iloc[at]])}. Are the inputs and their order as designed?",
            )

    def _beyond_rounding(self, name: str, seen: Array, exact: Array) -> Array:
        wrong = ~could_be_rounded(seen, exact)
        if wrong.any() or np.ptp(exact) == 0:
            return wrong
        error = np.sqrt(np.mean((seen - exact) ** 2)) / exact.std()
        if error > COARSE:
            self.caveats.append(
                f"Input {name!r} came back rounded by {error:.0%} of its spread. If the model was "
                f"run on the rounded values, the indices are biased."
            )
        return (seen != exact) & (error > TOO_COARSE)

    def _refuse(self, where: Array, what: str, hint: str = "") -> None:
        if where.any():
            raise ValueError(
                f"runs has {what}, at run_id {listing(np.sort(self.ids[where]))}.{hint}"
            )


def _study_of(stamps: list[str]) -> tuple[Stamp, Array]:
    """The commonest stamp, at the greatest size of its study; and which runs are of that study."""
    counts = Counter(stamps)
    commonest = Stamp.parse(counts.most_common(1)[0][0])
    family = {text: stamp for text in counts if (stamp := commonest.same_study(text))}
    largest = max(family.values(), key=lambda stamp: stamp.n_rows)
    return largest, np.array([text in family for text in stamps])


def _refuse_ids(faults: dict[str, Array], n_runs: int) -> None:
    if found := [f"{what}: run_id {listing(ids)}" for what, ids in faults.items() if len(ids)]:
        raise ValueError(
            f"runs must have each of the design's {n_runs:,} runs once. Some are "
            f"{'; some are '.join(found)}."
        )
