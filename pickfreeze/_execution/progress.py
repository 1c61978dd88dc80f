"""A progress bar that counts runs."""

from __future__ import annotations

import sys
from typing import Any

AUTO_DELAY = 3.0  # seconds


class Progress:
    """Shows nothing unless it is asked for, or ``"auto"`` finds someone watching."""

    def __init__(self, setting: bool | str, total: int, done: int) -> None:
        self._bar: Any = None
        self.n_ran = self.n_found = 0
        automatic = setting == "auto"
        if _someone_is_watching() if automatic else setting:
            if _in_notebook() and automatic:
                # The widget shows at once whatever the delay, and needs ipywidgets.
                from tqdm import tqdm
            else:
                from tqdm.auto import tqdm
            delay = AUTO_DELAY if automatic else 0
            self._bar = tqdm(
                total=total, initial=done, unit="run", delay=delay, smoothing=0.05, miniters=1
            )
            if self._bar.disable:  # by TQDM_DISABLE
                self._bar = None

    @staticmethod
    def on_resuming(n_found: int, n_ran: int) -> str:
        return f"Resumed: {n_found:,} runs were read from the checkpoint, and {n_ran:,} were new."

    def ran(self, runs: int) -> None:
        self.n_ran += runs
        if self._bar is not None:
            self._bar.update(runs)

    def found(self, runs: int) -> None:
        """Count stored runs as done, without letting them into the estimate of the speed."""
        self.n_found += runs
        if self._bar is not None:
            self._bar.n += runs
            self._bar.last_print_n += runs
            self._bar.initial += runs

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            if self.n_found:
                print(self.on_resuming(self.n_found, self.n_ran), file=sys.stderr)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _someone_is_watching() -> bool:
    return _in_notebook() or bool(getattr(sys.stderr, "isatty", bool)())
