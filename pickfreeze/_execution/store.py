"""Finished batches, by their rows: what a checkpoint and an estimator's own memory share."""

from __future__ import annotations

import bisect
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._utils.pickles import Stored
from .batch import Batch, Draws

MOST_RUNS, MOST_VALUES = 2**18, 2**22  # that keep_runs="auto" keeps


def reason_not_to_keep(n_runs: int, n_values: int, keep_runs: bool | str) -> str:
    """Empty if that option keeps so many."""
    if not keep_runs:
        return "keep_runs=False"
    if keep_runs == "auto" and (n_runs > MOST_RUNS or n_values > MOST_VALUES):
        return f"there are over {MOST_RUNS:,} runs or {MOST_VALUES:,} values"
    return ""


class Store(ABC):
    """A *stage* is ``"pilot"`` or ``"rows"``."""

    is_open = True  # whether it takes further batches

    def __init__(self) -> None:
        self._spans: dict[str, list[tuple[int, int]]] = {"rows": [], "pilot": []}

    @abstractmethod
    def load(self, stage: str, start: int, stop: int) -> Batch: ...

    def save(self, stage: str, batch: Batch) -> None:
        raise NotImplementedError

    def rows_stored(self, stage: str) -> int:
        """Where the last stored batch ends."""
        return max((stop for _, stop in self._spans[stage]), default=0)

    def runs_per_row(self) -> int | None:
        """That of the first stored batch, if there is one."""
        batch = next(self.batches("rows"), None)
        return None if batch is None else len(batch.outputs) // (batch.stop - batch.start)

    def align(self, stage: str, start: int, stop: int) -> int:
        """The end of the stored batch at ``start``; else ``stop``, or the next stored start."""
        spans = self._spans[stage]
        at = bisect.bisect_left(spans, (start, 0))
        if at == len(spans):
            return stop
        return spans[at][1] if spans[at][0] == start else min(stop, spans[at][0])

    def has(self, stage: str, start: int, stop: int) -> bool:
        spans = self._spans[stage]
        at = bisect.bisect_left(spans, (start, stop))
        return spans[at : at + 1] == [(start, stop)]

    def covers(self, stage: str, start: int, stop: int) -> bool:
        """Whether it has all those rows."""
        for first, last in self._spans[stage]:
            start = last if first == start else start
        return start >= stop

    def batches(self, stage: str, before: float = math.inf) -> Iterator[Batch]:
        return (self.load(stage, *span) for span in self._spans[stage] if span[0] < before)


class InMemory(Store, Stored):
    """Without a checkpoint, this holds a fit's batches until it has ended well."""

    def __init__(self, keep_runs: bool | str) -> None:
        super().__init__()
        self.keep_runs, self.n_runs, self.n_values = keep_runs, 0, 0
        self._batches: dict[tuple[str, int, int], dict[str, Any]] = {}  # as plain data

    @property
    def is_open(self) -> bool:  # type: ignore[override]
        return not reason_not_to_keep(self.n_runs, self.n_values, self.keep_runs)

    def save(self, stage: str, batch: Batch) -> None:
        if self.is_open:
            fields = vars(batch) | {"draws": batch.draws and tuple(batch.draws)}
            self._batches[stage, batch.start, batch.stop] = fields
            bisect.insort(self._spans[stage], (batch.start, batch.stop))
            self.n_runs += len(batch.outputs)
            self.n_values += batch.outputs.size

    def load(self, stage: str, start: int, stop: int) -> Batch:
        batch = Batch(**self._batches[stage, start, stop])
        return replace(batch, draws=batch.draws and Draws(*batch.draws))

    def without_failed_runs(self) -> InMemory:
        """The batches that have none."""
        others = InMemory(self.keep_runs)
        for stage in self._spans:
            for batch in self.batches(stage):
                if np.isfinite(batch.outputs).all():
                    others.save(stage, batch)
        return others
