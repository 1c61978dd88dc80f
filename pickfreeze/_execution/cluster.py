"""Batches on a Dask cluster, through its client's futures.

joblib's own backend never reports a task that Dask has given up on, and fixes the number of workers
at the start, when a cluster's jobs may still be queuing.
"""

from __future__ import annotations

import itertools
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

from distributed import KilledWorker

from .._utils.warnings import warn
from .batch import Batch, Job
from .settings import packed
from .workers import Arrivals, Failure, Span, Workers, run_in_process

BATCHES_A_THREAD = 2  # that are submitted at a time
POLL_SECONDS = 1.0
FETCH_SECONDS = 10.0  # for a finished batch at first, before the others get a turn
WARNING_SECONDS = 60.0  # without any worker
PATIENCE_SECONDS = 600.0  # after all the workers that there were have gone


class DaskWorkers(Workers):
    shares_process = False

    def __init__(self, job: Job, client: Any, submit_options: Mapping[str, Any]) -> None:
        super().__init__(job)
        self.client, self.options = client, {**submit_options, "pure": False}
        self._parcel: Any = None
        self._any_done = threading.Event()  # Dask's own `wait` needs a default client
        self._fetch_seconds = FETCH_SECONDS
        self._had_workers, self._warned, self._last_seen = False, False, time.monotonic()
        self.count = 2
        self._count_workers()

    def _count_workers(self) -> None:
        threads, now = sum(self.client.nthreads().values()), time.monotonic()
        self.count = max(threads, 2)
        if threads:
            self._had_workers, self._last_seen = True, now
        elif self._had_workers and now - self._last_seen > PATIENCE_SECONDS:
            raise RuntimeError(
                "The cluster has lost all its workers, and none has come back. Does func end its "
                "process, or run out of memory? With a checkpoint, the same call resumes."
            )
        elif now - self._last_seen > WARNING_SECONDS and not self._warned:
            self._warned = True
            warn("The cluster has no workers. The fit waits for one.")

    def _submit(self, span: Span) -> Any:
        if self._parcel is None:
            # As a task rather than scattered data, it outlives the loss of any worker.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                self._parcel = self.client.submit(bytes, packed(self.job), pure=False)
        future = self.client.submit(
            run_in_process, self.job.token, self._parcel, *span, **self.options
        )
        future.add_done_callback(lambda _: self._any_done.set())
        return future

    def run(self, spans: Iterator[Span]) -> Arrivals:
        running: dict[Any, Span] = {}
        counted = time.monotonic()
        try:
            while True:
                room = max(BATCHES_A_THREAD * self.count - len(running), 0)
                running |= {self._submit(span): span for span in itertools.islice(spans, room)}
                if not running:
                    return
                if not any(future.done() for future in running):
                    self._any_done.wait(POLL_SECONDS)
                self._any_done.clear()
                for future in [future for future in running if future.done()]:
                    if (outcome := self._outcome(future, running[future])) is not None:
                        del running[future]
                        yield outcome
                if time.monotonic() - counted > POLL_SECONDS:
                    self._count_workers()
                    counted = time.monotonic()
        finally:
            if running:
                self.client.cancel(list(running))

    def _outcome(self, future: Any, span: Span) -> Batch | Failure | None:
        """None if it cannot be fetched yet, as when its worker has died since it was done."""
        try:
            return future.result(timeout=self._fetch_seconds)
        except TimeoutError:
            if future.status == "error":  # the batch's own
                raise
            if future.done():  # it is not lost, but slow to arrive
                self._fetch_seconds *= 2
            return None
        except KilledWorker as error:
            killed = RuntimeError(
                f"The batch of rows {span[0]} to {span[1] - 1} has killed its worker again and "
                f"again, so Dask gave up on it. Does func crash there, or run out of memory?"
            )
            killed.__cause__ = error
            return Failure(killed)

    def close(self) -> None:
        self._parcel = None
