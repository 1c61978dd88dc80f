"""A job on its way to a worker, and an error on its way back."""

from __future__ import annotations

import pickle
import threading
import traceback
from dataclasses import dataclass
from pathlib import Path

import joblib

from .batch import Batch, Job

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


def packed(job: Job) -> bytes:
    """With lambdas and a notebook's functions."""
    return pickle.dumps(joblib.wrap_non_picklable_objects(job, keep_wrapper=False))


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
