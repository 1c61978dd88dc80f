"""Where batches run: here, or in the workers of joblib's active backend."""

from __future__ import annotations

import itertools
import pickle
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import joblib

from .batch import Batch, Job
from .settings import packed

# A job on its way to a worker, and an error on its way back.

_last_opened: dict[str, Job] = {}
_opening = threading.Lock()


class WorkerTraceback(Exception):
    """The cause of an error that happened in another process: its traceback there, as text."""


@dataclass(frozen=True)
class Failure:
    """An error comes back as a value, so that the other workers can finish their batches."""

    error: Exception
    traceback: str = ""

    def as_error(self) -> Exception:
        if self.traceback:
            self.error.__cause__ = WorkerTraceback(f"\n{self.traceback}")
        return self.error


def run_in_thread(job: Job, start: int, stop: int) -> Batch | Failure:
    try:
        return job.run_in_worker(start, stop)
    except Exception as error:
        return Failure(error)


def run_in_process(token: str, parcel: bytes | Path, start: int, stop: int) -> Batch | Failure:
    """``parcel`` is a `packed` job, or a file with one. Each process opens it only once."""
    try:
        with _opening:
            if token not in _last_opened:
                _last_opened.clear()
                data = parcel.read_bytes() if isinstance(parcel, Path) else parcel
                _last_opened[token] = pickle.loads(data)
            job = _last_opened[token]
        return job.run_in_worker(start, stop)
    except Exception as error:
        return Failure(_picklable(error), traceback.format_exc())


def _picklable(error: Exception) -> Exception:
    """The error, or a RuntimeError that says the same if it would not survive the way back."""
    try:
        type(error)(*error.args)
        pickle.dumps((error.args, vars(error)))
    except Exception:
        stand_in = RuntimeError(f"{type(error).__name__}: {error}")
        for name in ("__notes__", "batch_inputs"):
            if hasattr(error, name):
                setattr(stand_in, name, getattr(error, name))
        return stand_in
    return error


# The workers.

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
