"""The one batch loop: stored batches are read, the others are run, and all come out in order."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

import joblib

from .batch import Batch, Job
from .checkpoint import Checkpoint
from .progress import Progress
from .schedule import Schedule

Span = tuple[int, int]
WAVE_VALUES = 2**22  # outputs that may wait for their turn, unless the workers need more batches
WAVE_BATCHES_A_WORKER = 8


def _nested_in_threads() -> bool:
    """Whether joblib would choose threads by itself, as it does inside one of its own workers.

    Nobody has then vouched that ``func`` is safe in threads, and the cores are busy anyway.
    """
    backend = joblib.parallel.get_active_backend()[0]
    return bool(backend.nesting_level and getattr(backend, "uses_threads", False))


@dataclass
class Loop:
    job: Job
    schedule: Schedule
    n_jobs: int | None
    checkpoint: Checkpoint | None
    progress: Progress

    def __post_init__(self) -> None:
        self.workers = 1 if _nested_in_threads() else joblib.effective_n_jobs(self.n_jobs)
        self._n_outputs = 0  # not known before the first batch

    def run(self, start: int, stop: int, take: Callable[[Batch], None]) -> int:
        """Hand the rows from ``start`` to ``take``, and return where they ended.

        That is ``stop``, or beyond it if a stored batch reaches further.
        """
        while start < stop:
            wave = self._next_wave(start, stop)
            self._run_wave(wave, take)
            start = wave[-1][1]
        return start

    def _next_wave(self, start: int, stop: int) -> list[Span]:
        """The next batches. Workers outrun the sums if ``func`` is cheap, so waves bound memory."""
        wave: list[Span] = []
        values = 0
        least = WAVE_BATCHES_A_WORKER * self.workers
        while start < stop and (len(wave) < least or values < WAVE_VALUES):
            end = self.schedule.stop_after(start, stop)
            if self.checkpoint is not None:
                end = self.checkpoint.align(self.job.stage, start, end)
            wave.append((start, end))
            values += self.job.design.n_runs(start, end) * (self._n_outputs or 256)
            start = end
        return wave

    def _run_wave(self, wave: list[Span], take: Callable[[Batch], None]) -> None:
        stored = {s for s in wave if self.checkpoint and self.checkpoint.has(self.job.stage, *s)}
        halted = False
        arrivals = self._execute(span for span in wave if span not in stored and not halted)
        early: dict[int, Batch] = {}
        try:
            for span in wave:
                batch = self._load(span) if span in stored else None
                while batch is None and (batch := early.pop(span[0], None)) is None:
                    arrival = self._keep(next(arrivals))
                    early[arrival.start] = arrival
                self._n_outputs = batch.outputs.shape[1]
                try:
                    take(batch)
                except Exception:
                    halted = True
                    self._save_running(arrivals)
                    raise
            next(arrivals, None)
        finally:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*tasks", UserWarning, "joblib")
                arrivals.close()

    def _execute(self, spans: Iterator[Span]) -> Generator[Batch, None, None]:
        if self.workers == 1:
            yield from (self.job.run(*span) for span in spans)
            return
        parallel = joblib.Parallel(
            self.n_jobs, return_as="generator_unordered", batch_size=1, max_nbytes=None
        )
        yield from parallel(joblib.delayed(self.job.run_elsewhere)(*span) for span in spans)

    def _keep(self, batch: Batch) -> Batch:
        if self.checkpoint is not None:
            self.checkpoint.save(self.job.stage, batch)
        self.progress.ran(len(batch.outputs))
        return batch

    def _load(self, span: Span) -> Batch:
        assert self.checkpoint is not None
        batch = self.checkpoint.load(self.job.stage, *span)
        self.progress.found(len(batch.outputs))
        return batch

    def _save_running(self, arrivals: Iterator[Batch]) -> None:
        """The fit has failed, but the batches that workers have begun are paid for."""
        if self.checkpoint is not None:
            with contextlib.suppress(Exception):  # the first error is the one to report
                for batch in arrivals:
                    self._keep(batch)
