"""The one batch loop: stored batches are read, the others are run, and all come out in order."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import joblib
import numpy as np

from .._utils.types import Array
from .batch import Batch, Job
from .outputs import OutputNames
from .progress import Progress
from .store import Store
from .workers import Failure, JoblibWorkers, Span, Workers

# How rows are cut into batches. Neither the workers nor the clock have a say.

BATCHES = 64  # a study has at least this many batches, if it has the rows
FIRST = 16  # batches start this small and grow, so that a large cap does not delay a first look


def power_of_two_below(n: int) -> int:
    """The greatest one that is at most n, and at least 1."""
    return 1 << (max(n, 1).bit_length() - 1)


@dataclass(frozen=True)
class Schedule:
    n_rows: int
    batch_size: int | None  # None for "auto"
    smallest: int
    largest: int

    def stop_after(self, start: int, limit: int) -> int:
        """Where the batch that begins at ``start`` ends, at ``limit`` at the latest."""
        size = self.batch_size
        if size is None:
            size = min(self.n_rows // BATCHES, max(start // 8, FIRST), self.largest)
            size = max(power_of_two_below(size), self.smallest)
            # With batches of two sizes, a transposed or broadcast output cannot pass for valid.
            if start == 0 and self.n_rows >= 16:
                size *= 2
        stop = (start // size + 1) * size
        if self.batch_size is None:  # leave no batch smaller than the smallest
            if stop - start < self.smallest:
                stop += size
            if limit - stop < self.smallest:
                stop = limit
        return min(stop, limit)


# The loop.

WAVE_VALUES = 2**22  # outputs that may wait for their turn, unless the workers need more batches
WAVE_BATCHES_A_WORKER = 8

Check = Callable[[Batch], Array]
"""Refuses a batch, or returns its values. It is quick."""
Take = Callable[[Array, Batch], None]
"""Adds the values to the sums. That can take long, if a control variate is being fitted."""


class Loop:
    def __init__(
        self,
        workers: Workers,
        schedule: Schedule,
        store: Store,
        progress: Progress,
    ) -> None:
        self.workers, self.schedule = workers, schedule
        self.store, self.progress = store, progress
        self.job: Job = workers.job
        self.names: OutputNames = ()  # of the first batch with a success, which sets their order
        self._has_checked = False

    def run(self, start: int, stop: int, check: Check, take: Take) -> None:
        """Go through the rows from ``start`` to ``stop``, or on to the end of a stored batch."""
        # A batch that ends during a long `take` would not be stored, and one that runs in a thread
        # would keep BLAS from being limited. So in those cases the sums wait for the wave's end.
        waits = self.workers.count > 1 and (self.store.is_open or self.workers.shares_process)
        while start < stop:
            wave, checked = self._next_wave(start, stop), []
            for values, batch in self._checked(wave, check):
                if waits:
                    checked.append((values, batch))
                else:
                    take(values, batch)
            while checked:
                take(*checked.pop(0))
            start = wave[-1][1]

    def _next_wave(self, start: int, stop: int) -> list[Span]:
        """The next batches. Workers outrun the sums if ``func`` is cheap, so waves bound memory."""
        wave: list[Span] = []
        values = 0
        least = WAVE_BATCHES_A_WORKER * self.workers.count
        while start < stop and (len(wave) < least or values < WAVE_VALUES):
            end = self.store.align(self.job.stage, start, self.schedule.stop_after(start, stop))
            wave.append((start, end))
            values += self.job.design.n_runs(start, end) * (len(self.names) or 256)
            start = end
            if not self._has_checked and len(wave) == self.workers.count:
                break  # no worker takes a second batch before the outputs have been seen
        self._has_checked = True
        return wave

    def _checked(self, wave: list[Span], check: Check) -> Iterator[tuple[Array, Batch]]:
        """A wave's batches in order. After an error, those that workers have begun are stored."""
        stored = {s for s in wave if self.store.has(self.job.stage, *s)}
        halted = False
        arrivals = self.workers.run(span for span in wave if span not in stored and not halted)
        early: dict[int, Batch] = {}
        with contextlib.closing(arrivals):
            try:
                for span in wave:
                    while span not in stored and span[0] not in early:
                        arrival = self._store(next(arrivals))
                        early[arrival.start] = arrival
                    batch = self._load(span) if span in stored else early.pop(span[0])
                    batch = batch.in_order_of(self.names)
                    if not self.names and np.isfinite(batch.outputs).any():
                        self.names = batch.names
                    yield check(batch), batch
                next(arrivals, None)
            except Exception:
                halted = True
                self._store_running(arrivals)
                raise

    def _store(self, arrival: Batch | Failure) -> Batch:
        if isinstance(arrival, Failure):
            raise arrival.as_error()
        self.store.save(self.job.stage, arrival)
        self.progress.ran(len(arrival.outputs))
        return arrival

    def _load(self, span: Span) -> Batch:
        batch = self.store.load(self.job.stage, *span)
        self.progress.found(len(batch.outputs))
        return replace(batch, sizes=self.job.design.row_sizes(*span))

    def _store_running(self, arrivals: Iterator[Batch | Failure]) -> None:
        if self.store.is_open:
            with contextlib.suppress(Exception):  # the first error is the one to report
                for arrival in arrivals:
                    if isinstance(arrival, Batch):
                        self._store(arrival)


def workers_for(job: Job, n_jobs: int | None) -> Workers:
    backend = joblib.parallel.get_active_backend()[0]
    is_dask, in_threads = hasattr(backend, "client"), getattr(backend, "uses_threads", False)
    if backend.nesting_level and (in_threads or is_dask):
        # Inside another worker, joblib chooses threads by itself. Nobody has then vouched that
        # func is safe in them, and the cores are busy anyway.
        return Workers(job)
    if is_dask:
        from .cluster import DaskWorkers

        return DaskWorkers(job, backend.client, getattr(backend, "submit_kwargs", {}))
    count = joblib.effective_n_jobs(n_jobs)
    return Workers(job) if count == 1 else JoblibWorkers(job, count, backend)
