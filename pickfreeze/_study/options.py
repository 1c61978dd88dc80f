"""The options that all sampling estimators share, checked."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._execution.checkpoint import folder_at
from .._utils.checks import check_between, check_choice, check_count, check_flag, is_auto

MAX_ROWS, MAX_SINGLE_RUNS = 2**40, 2**20
ON_INVALID = ["raise", "drop"]


@dataclass(frozen=True)
class Options:
    confidence_level: float
    n_samples: int | None = None
    budget: int | None = None
    random_state: Any = None
    batch_size: int | None = None  # None for "auto"
    on_invalid: str = "raise"
    n_jobs: int | None = None
    tol: float | None = None
    warm_start: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    progress: bool | str = "auto"
    keep_runs: bool | str = "auto"

    @classmethod
    def of(cls, given: Any) -> Options:
        def count(name: str, low: int = 1) -> int | None:
            value = getattr(given, name)
            return None if value is None else check_count(name, value, low, MAX_ROWS)

        if given.n_samples is not None and given.budget is not None:
            raise ValueError(
                f"Set n_samples (rows) or budget (runs), not both; got n_samples="
                f"{given.n_samples!r} and budget={given.budget!r}."
            )
        if given.n_jobs == 0:
            raise ValueError("n_jobs must be None, a number of workers, or -1 for all; got 0.")
        if not isinstance(given.checkpoint, str | os.PathLike | None) or given.checkpoint == "":
            raise TypeError(
                f"checkpoint must be a folder's path or None, got {given.checkpoint!r}."
            )
        if given.checkpoint is not None and folder_at(given.checkpoint).is_file():
            raise ValueError(f"checkpoint must be a folder, got the file {given.checkpoint!r}.")
        for name in ("progress", "keep_runs"):
            value = getattr(given, name)
            if not is_auto(value) and not isinstance(value, bool | np.bool_):
                raise ValueError(f"{name} must be 'auto', True or False, got {value!r}.")
        if not is_auto(given.batch_size) and isinstance(given.batch_size, str | None):
            raise ValueError(
                f"batch_size must be 'auto' or a number of rows, got {given.batch_size!r}."
            )
        return cls(
            n_samples=count("n_samples"),
            budget=count("budget"),
            confidence_level=check_between("confidence_level", given.confidence_level, 0, 1),
            random_state=given.random_state,
            batch_size=None if is_auto(given.batch_size) else count("batch_size"),
            on_invalid=check_choice("on_invalid", given.on_invalid, ON_INVALID),
            n_jobs=count("n_jobs", low=-MAX_ROWS),
            tol=None if given.tol is None else check_between("tol", given.tol, 0, math.inf),
            warm_start=check_flag("warm_start", given.warm_start),
            checkpoint=given.checkpoint,
            progress=given.progress,
            keep_runs=given.keep_runs,
        )

    def rows(self, runs_per_row: int, least: int, default: int, spent: int = 0) -> int:
        """The rows to run, after ``spent`` runs of the budget went on a pilot."""
        if self.budget is None:
            return check_count("n_samples", self.n_samples or max(default, least), least)
        if self.budget - spent < least * runs_per_row:
            raise ValueError(
                f"budget must be at least {least * runs_per_row + spent}, for {least} rows of "
                f"{runs_per_row} run{'s' if runs_per_row > 1 else ''}, got {self.budget}."
            )
        return (self.budget - spent) // runs_per_row

    def single_runs(self, least: int, default: int) -> int:
        """`rows` for a design in which a row is one run, and all are analysed at once."""
        n_runs = self.rows(1, least, default)
        if self.tol is not None:  # a cap that is far too high is no mistake
            return min(n_runs, MAX_SINGLE_RUNS)
        return check_count("The number of runs", n_runs, high=MAX_SINGLE_RUNS)
