"""One BLAS thread for our own sums, without the limit ever reaching the user's code.

Our matrices are small. BLAS threads gain nothing on them, and stall if workers hold the cores. But
the limit holds for the whole process. So it is set only while no model is running in any thread,
a model waits until it is lifted, and one thread at a time sets it.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Gate:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.lock = threading.RLock()  # held for as long as the limit is set
        self.models: list[int] = []  # the thread of each model that is running


_gate = _Gate()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_gate.reset)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS for the duration, unless another thread is running a model."""
    with _gate.lock:
        if set(_gate.models) <= {threading.get_ident()}:
            before = [(library, library.num_threads) for library in _libraries()]
            try:
                for library, _ in before:
                    library.set_num_threads(1)
                yield
            finally:
                for library, n_threads in before:
                    library.set_num_threads(n_threads)
            return
    yield


@contextlib.contextmanager
def running_user_code() -> Iterator[None]:
    with _gate.lock:
        models = _gate.models
        models.append(threading.get_ident())
    try:
        yield
    finally:
        models.remove(threading.get_ident())


def one_blas_thread_unless(runs_user_code: bool) -> contextlib.AbstractContextManager[None]:
    """A user's regressor keeps its own threads."""
    return contextlib.nullcontext() if runs_user_code else one_blas_thread()
