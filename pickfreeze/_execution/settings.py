"""The settings of the fit's own thread that decide what ``func`` does, for workers to take on."""

from __future__ import annotations

import contextlib
import os
import pickle
import re
import socket
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import joblib
import numpy as np
import sklearn


def packed(thing: Any) -> bytes:
    """A pickle, also of lambdas and of what a notebook defines."""
    return pickle.dumps(joblib.wrap_non_picklable_objects(thing, keep_wrapper=False))


def _this_process() -> tuple[str, int]:
    return socket.gethostname(), os.getpid()


class Settings:
    """scikit-learn's configuration, NumPy's error state and the warning filters."""

    def __init__(self) -> None:
        self.process, self.filters = _this_process(), list[Any](warnings.filters)
        self.sklearn, self.numpy = sklearn.get_config(), dict[str, Any](np.geterr())
        if {"call", "log"} & set(self.numpy.values()):
            self.numpy["call"] = np.geterrcall()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"filters": _each_that_works(packed, self.filters)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A warning whose class a worker cannot import will not be raised there either."""
        vars(self).update(state | {"filters": _each_that_works(pickle.loads, state["filters"])})

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        is_elsewhere = self.process != _this_process()
        with (
            sklearn.config_context(**self.sklearn),
            np.errstate(**self.numpy),
            _filters.of(self) if is_elsewhere else contextlib.nullcontext(),
        ):
            yield


def _each_that_works(convert: Any, items: list[Any]) -> list[Any]:
    converted = []
    for item in items:
        with contextlib.suppress(pickle.PickleError, ImportError, AttributeError, TypeError):
            converted.append(convert(item))
    return converted


class _Filters:
    """A process has one list of filters. So a worker's own return only after its last batch."""

    def __init__(self) -> None:
        self.lock, self.n_running, self.restore = threading.Lock(), 0, contextlib.ExitStack()

    @contextlib.contextmanager
    def of(self, settings: Settings) -> Iterator[None]:
        with self.lock:
            if not self.n_running:
                self.restore.enter_context(warnings.catch_warnings())
                warnings.resetwarnings()
                for action, message, category, module, line in settings.filters:
                    message, module = _as_pattern(message), _as_pattern(module)
                    warnings.filterwarnings(action, message, category, module, line, append=True)
            self.n_running += 1
        try:
            yield
        finally:
            with self.lock:
                self.n_running -= 1
                if not self.n_running:
                    self.restore.close()


def _as_pattern(matcher: re.Pattern[str] | str | None) -> str:
    """Python's own filters hold text, which must match whole."""
    if isinstance(matcher, str):
        return re.escape(matcher) + r"\Z"
    return "" if matcher is None else matcher.pattern


_filters = _Filters()
