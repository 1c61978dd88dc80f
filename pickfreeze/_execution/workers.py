"""Where batches run: here, or in the workers of joblib's active backend."""

from __future__ import annotations

import itertools
import tempfile
import warnings
from collections.abc import Callable, Generator, Iterator
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import joblib

from .batch import Batch, Job
from .parcel import Failure, packed, run_in_process, run_in_thread

Span = tuple[int, int]
Arrivals = Generator[Batch | Failure, None, None]
LARGE_PARCEL = 2**18  # bytes, from which local workers read a job from a file


class Workers:
    """No workers: batches run one after another, in this thread."""

    count = 1
    shares_process = True

    def __init__(self, job: Job) -> None:
        self.job = job

    def run(self, spans: Iterator[Span]) -> Arrivals:
        """Run batches, and yield each as it ends. Only a few spans are taken ahead."""
        yield from (self.job.run(*span) for span in spans)

    def close(self) -> None:
        pass


def workers_for(job: Job, n_jobs: int | None) -> Workers:
    backend = joblib.parallel.get_active_backend()[0]
    is_dask, in_threads = hasattr(backend, "client"), getattr(backend, "uses_threads", False)
    if backend.nesting_level and (in_threads or is_dask):
        # Inside another worker, joblib chooses threads by itself. Nobody has then vouched that
        # func is safe in them, and the cores are busy anyway.
        return Workers(job)
    if is_dask:
        from .cluster import DaskWorkers  # which imports distributed

        return DaskWorkers(job, backend.client, getattr(backend, "submit_kwargs", {}))
    count = joblib.effective_n_jobs(n_jobs)
    return Workers(job) if count == 1 else JoblibWorkers(job, count, backend)


class JoblibWorkers(Workers):
    def __init__(self, job: Job, count: int, backend: Any) -> None:
        super().__init__(job)
        self.count, self.shares_process = count, bool(getattr(backend, "uses_threads", False))
        kind = type(backend).__name__
        self._is_local = kind in ("LokyBackend", "MultiprocessingBackend")
        self._streams = self._is_local or backend.supports_return_generator
        # A multiprocessing pool hands over no batch until all have ended, and waits for ever if a
        # worker dies. loky's processes do the same job without either fault.
        self._backend = "loky" if kind == "MultiprocessingBackend" else None
        self._scratch: tempfile.TemporaryDirectory[str] | None = None

    @cached_property
    def _task(self) -> Callable[[int, int], Batch | Failure]:
        if self.shares_process:
            return partial(run_in_thread, self.job)
        parcel = packed(self.job)
        if not self._is_local or len(parcel) < LARGE_PARCEL:
            return partial(run_in_process, self.job.token, parcel)
        self._scratch = tempfile.TemporaryDirectory(
            prefix="pickfreeze-", ignore_cleanup_errors=True
        )
        (path := Path(self._scratch.name, "job")).write_bytes(parcel)
        return partial(run_in_process, self.job.token, path)

    def run(self, spans: Iterator[Span]) -> Arrivals:
        if (first := next(spans, None)) is None:
            return
        task = joblib.delayed(self._task)
        tasks = (task(*span) for span in itertools.chain([first], spans))
        parallel = partial(
            joblib.Parallel, self.count, self._backend, batch_size=1, max_nbytes=None
        )
        if not self._streams:
            while some := list(itertools.islice(tasks, self.count)):
                yield from parallel()(some)
            return
        arrivals = parallel(return_as="generator_unordered")(tasks)
        try:
            while (arrival := next(arrivals, None)) is not None:
                yield arrival
        finally:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", ".*tasks", UserWarning, "joblib")
                arrivals.close()

    def close(self) -> None:
        if self._scratch is not None:
            self._scratch.cleanup()
