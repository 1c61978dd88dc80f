"""A design as a table of runs, with the stamp that lets the table say what design it is."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._designs.adaptive import ADAPTIVE_BLOCKS, AdaptiveDesign
from .._designs.morris import MORRIS_BLOCKS, MorrisDesign
from .._designs.pick_freeze import PickFreezeDesign
from .._designs.shapley import SHAPLEY_BLOCKS, ShapleyDesign
from .._designs.single import PAIRED_BLOCKS, SINGLE_BLOCKS, SingleRunDesign
from .._designs.sobol import SobolDesign
from .._models.groups import Factors
from .._models.law import Law
from .._utils.checks import check_count, listing
from .._utils.labels import time_dtype
from .._utils.types import Array
from .cells import KEYS, OUTPUTS, TIMES, folded

FORMAT_VERSION = 1
VERSION = re.compile(r"pf(\d+)-")
PATTERN = re.compile(r"pf1-(sobol|random)-n(\d+)-r(\d+)-s(\d+)-([a-z0-9.]+)-g([0-9a-f]{6})")


@dataclass(frozen=True)
class Stamp:
    sampling: str
    n_rows: int
    n_replicates: int
    seed: int
    blocks: tuple[str, ...]
    groups: str  # a digest of which inputs each factor has

    @classmethod
    def of(cls, design: PickFreezeDesign, n_rows: int) -> Stamp:
        sampling, groups = "sobol" if design.balanced else "random", digest_of(design.factors)
        return cls(sampling, n_rows, design.n_replicates, design.seed, design.blocks, groups)

    def __str__(self) -> str:
        return (
            f"pf{FORMAT_VERSION}-{self.sampling}-n{self.n_rows}-r{self.n_replicates}-s{self.seed}-"
            f"{'.'.join(self.blocks).lower()}-g{self.groups}"
        )

    @classmethod
    def parse(cls, text: str) -> Stamp:
        if (version := VERSION.match(text)) and int(version[1]) != FORMAT_VERSION:
            raise ValueError(
                f"runs must have format version {FORMAT_VERSION}, got {version[1]}. Upgrade "
                f"pickfreeze."
            )
        if not (match := PATTERN.fullmatch(text)):
            raise ValueError(
                f"runs must have the column 'block' as design() wrote it, with a stamp such as "
                f"'pf1-sobol-n512-...' in each cell, got {text!r}."
            )
        sampling, n_rows, n_replicates, seed, blocks, groups = match.groups()
        blocks = tuple(blocks.upper().split("."))
        return cls(sampling, int(n_rows), int(n_replicates), int(seed), blocks, groups)

    def same_study(self, text: str) -> Stamp | None:
        """The stamp in ``text``, if it differs from this one in its rows at most."""
        other = Stamp.parse(text) if PATTERN.fullmatch(text) else None
        return other if other and replace(other, n_rows=self.n_rows) == self else None

    @property
    def estimator(self) -> str:
        if self.blocks in (SINGLE_BLOCKS, PAIRED_BLOCKS, ADAPTIVE_BLOCKS):
            return "SurrogateIndices"
        others = {SHAPLEY_BLOCKS: "ShapleyEffects", MORRIS_BLOCKS: "MorrisScreening"}
        return others.get(self.blocks, "SobolIndices")

    def design(self, law: Law, factors: Factors) -> PickFreezeDesign:
        if self.estimator == "SurrogateIndices":
            factors = law.factors(None)
        if digest_of(factors) != self.groups:
            raise ValueError(
                "runs is from another design: every run_id in it was made for other groups, or for "
                "another number of inputs. Pass the same inputs and groups as to design()."
            )
        if self.blocks == SHAPLEY_BLOCKS:
            return ShapleyDesign(law, factors, self.seed)
        if self.blocks == MORRIS_BLOCKS:
            return MorrisDesign(law, factors, self.seed)
        if self.blocks == ADAPTIVE_BLOCKS:
            return AdaptiveDesign(law, self.seed)
        if self.estimator == "SurrogateIndices":
            return SingleRunDesign(law, self.seed, self.blocks == PAIRED_BLOCKS)
        return SobolDesign(law, factors, self.seed, self.blocks, self.sampling, self.n_replicates)


def digest_of(factors: Factors) -> str:
    members = factors.members
    return hashlib.sha256(b"%d:" % len(members) + members.tobytes()).hexdigest()[:6]


# Writing the table.

MAX_CELLS = 2**28
MOST_NOTED = 1000  # outputs in the attrs, which pandas copies in every operation


def key_columns(run_ids: Array, labels: Sequence[str], stamp: Stamp) -> pd.DataFrame:
    """``run_id`` counts the runs from 0, row after row. ``labels`` name the runs of one row."""
    rows, places = np.divmod(run_ids, len(labels))
    blocks = np.array([f"{label} {stamp}" for label in labels], dtype=object)[places]
    return pd.DataFrame({"run_id": run_ids, "row": rows, "block": blocks.tolist()})


def design_table(
    design: PickFreezeDesign, n_rows: int, run_ids: Array | None = None
) -> pd.DataFrame:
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
    x = design.columns_of(by_row.reshape(n_runs, -1)[run_ids])
    keys = key_columns(run_ids, design.labels, Stamp.of(design, n_rows))
    return pd.concat([keys, law.table(x)], axis=1)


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
