"""A progress bar that counts runs, and names the step that is under way between and after them."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any, Self

AUTO_DELAY, INTERVAL = 3.0, 0.1  # seconds before it first shows, and between updates
LINE = "pickfreeze [{elapsed}{postfix}]"


_active: ContextVar[Progress | None] = ContextVar("progress", default=None)


def working_on(step: str) -> None:
    """Tell the bar, if there is one. A long computation calls this about once a second or more."""
    if (progress := _active.get()) is not None:
        progress.show(step)


@contextlib.contextmanager
def showing_steps(setting: bool | str) -> Iterator[None]:
    """For work that makes no runs. Within other such work, it adds nothing."""
    with Progress(setting) if _active.get() is None else contextlib.nullcontext():
        yield


class Progress:
    """Shows nothing unless it is asked for, or ``"auto"`` finds someone watching.

    Without a ``total`` of runs, it is a line that shows from the first step on.
    """

    def __init__(self, setting: bool | str, total: int | None = None, done: int = 0) -> None:
        self._bar: Any = None
        self.source = "the checkpoint"  # of the runs that are found
        self.n_ran = self.n_found = 0
        automatic = setting == "auto"
        if _someone_is_watching() if automatic else setting:
            if total is None or (_in_notebook() and automatic):
                # The widget shows at once whatever the delay, and needs ipywidgets.
                from tqdm import tqdm
            else:
                from tqdm.auto import tqdm
            delay = AUTO_DELAY if automatic else 0
            bar = partial(tqdm, miniters=0, mininterval=INTERVAL)
            if total is None:
                self._bar = bar(bar_format=LINE, delay=delay or 1e-9)
            else:
                self._bar = bar(total=total, initial=done, unit="run", delay=delay, smoothing=0.05)
            if self._bar.disable:  # by TQDM_DISABLE
                self._bar = None

    def __enter__(self) -> Self:
        self._token = _active.set(self)
        return self

    def __exit__(self, *error: object) -> None:
        _active.reset(self._token)
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.close()
            if self.n_found:
                print(self.on_resuming(self.n_found, self.n_ran, self.source), file=sys.stderr)

    def show(self, step: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(step, refresh=False)
            self._bar.update(0)

    @staticmethod
    def on_resuming(n_found: int, n_ran: int, source: str) -> str:
        return f"Resumed: {n_found:,} runs were read from {source}, and {n_ran:,} were new."

    def ran(self, runs: int) -> None:
        self.n_ran += runs
        if self._bar is not None:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.update(runs)

    def found(self, runs: int) -> None:
        """Count stored runs as done, without letting them into the estimate of the speed."""
        self.n_found += runs
        if self._bar is not None:
            self._bar.n += runs
            self._bar.last_print_n += runs
            self._bar.initial += runs


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _someone_is_watching() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())
