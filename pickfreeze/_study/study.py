"""One call of ``fit``: its seed, its checkpoint, the rows that it runs, and when it stops."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._execution.batch import Batch, Design, Job
from .._execution.calling import Caller, OutputNames
from .._execution.checkpoint import Checkpoint
from .._execution.loop import Loop
from .._execution.progress import Progress
from .._execution.schedule import Schedule
from .._execution.seeds import is_fixed, resolve_seed
from .._results.base import Result
from .._results.findings import with_history
from .._types import Array, Record
from .batch_checks import BatchChecks
from .collector import Collector, same_outputs
from .identity import (
    ChangeDetector,
    caveats_of_model,
    draws_of,
    hints_of,
    moved,
    record_of,
    refuse_other_study,
)
from .options import Options
from .plan import Plan
from .record import differences, plain
from .stopping import is_met, shortfall, stopping_points


@dataclass
class WarmState:
    """What a warm start goes on from."""

    seed: int
    record: Record
    change_detector: ChangeDetector = field(default_factory=ChangeDetector)
    collector: Collector | None = None
    history: tuple[Result, ...] = ()
    pilot: tuple[int, int, int] | None = None  # its rows, its runs a row, its greatest choice
    n_inner: int | None = None  # the pilot's choice


class Study:
    """Use it as a context manager, which holds the checkpoint's lock."""

    def __init__(self, options: Options, model: Any, caller: Caller) -> None:
        self.options, self.model, self.caller = options, model, caller
        self.checkpoint: Checkpoint | None = None
        self._begun = False
        self._checks = BatchChecks(options)

    def __enter__(self) -> Study:
        return self

    def __exit__(self, *error: object) -> None:
        if self._begun:
            self.state.change_detector.after(self.model, self.caller.func)
        if self.checkpoint is not None:
            with contextlib.closing(self.checkpoint), contextlib.suppress(OSError):
                if self.checkpoint.claimed:
                    self.checkpoint.drop_hints(moved(self._hints, hints_of(self.model)))

    def begin(self, rows: Record, analysis: Record, state: WarmState | None) -> None:
        """Settle the seed. The options in ``rows`` decide the runs; those in ``analysis`` not."""
        options, random_state = self.options, self.options.random_state
        rows = {**rows, **record_of(self.model)}
        if options.checkpoint is not None:
            self.checkpoint = Checkpoint(options.checkpoint, differences)
        if state is not None and not is_fixed(random_state):
            seed = state.seed
        elif random_state is None and self.checkpoint and self.checkpoint.study:
            seed = self.checkpoint.study["rows"]["random_state"]
        else:
            seed = resolve_seed(random_state)
        rows["random_state"] = seed
        if state is None:
            self.state = WarmState(seed, {**analysis, **rows})
        else:
            self.state = replace(state)
        self._check_unchanged({**analysis, **rows})
        if self.state.pilot is None and self.checkpoint is not None and self.checkpoint.study:
            self.state.pilot = self.checkpoint.study["rows"].get("the pilot")
            self.state.n_inner = self.checkpoint.runs_per_row()
        size = {"n_samples": options.n_samples, "budget": options.budget}
        batches = {"batch_size": options.batch_size or "auto"}
        self._identity = rows, {**analysis, **size, **batches}
        self._hints = hints_of(self.model) if self.checkpoint else {}
        self._begun = True

    def _check_unchanged(self, record: Record) -> None:
        # A model's own numbers are the change detector's to judge.
        changes = [c for c in differences(self.state.record, record) if not c.startswith("model")]
        changes = changes or self.state.change_detector.before(self.model, self.caller.func)
        if changes:
            raise ValueError(
                f"warm_start=True cannot go on from the earlier rows: {'; '.join(changes[:5])}. "
                f"Undo the change, or start afresh with warm_start=False."
            )

    def _claim(self, checkpoint: Checkpoint, stage: str, n_rows: int) -> None:
        """Just before the first run, when all options have passed their checks."""
        if self.options.warm_start and (stored := checkpoint.rows_stored(stage)) > n_rows:
            _refuse_fewer(n_rows, stored)
        if not checkpoint.claimed:
            rows, others = self._identity
            rows = {**rows, **draws_of(self.model), "the pilot": plain(self.state.pilot)}
            refuse_other_study(checkpoint, rows, others, self._hints, self.options.warm_start)
            checkpoint.claim(rows, others, self._hints)

    @contextlib.contextmanager
    def _loop(self, design: Design, stage: str, n_rows: int, start: int = 0) -> Iterator[Loop]:
        if self.checkpoint is not None:
            self._claim(self.checkpoint, stage, n_rows)
        schedule = Schedule(n_rows, self.options.batch_size, design.min_batch, design.max_batch)
        progress = Progress(
            self.options.progress, design.n_runs(0, n_rows), design.n_runs(0, start)
        )
        job = Job(design, self.caller, self.state.seed, stage)
        with contextlib.closing(progress):
            yield Loop(job, schedule, self.options.n_jobs, self.checkpoint, progress)

    def pilot(self, design: Design, n_rows: int) -> Array:
        """Run rows that the estimate will not use, and return those with any success."""
        parts: list[Array] = []
        names: OutputNames = ()
        with self._loop(design, "pilot", n_rows) as loop:

            def take(batch: Batch) -> None:
                nonlocal names
                values = self._checks.values(batch, design, loop.workers)
                if np.isfinite(values).any():
                    names = same_outputs(names, batch.names)
                    parts.append(np.where(np.isfinite(values), values, np.nan))

            loop.run(0, n_rows, take)
        return np.concatenate(parts, axis=-1) if parts else np.empty((0, 0, 0))

    def run(self, plan: Plan) -> Result:
        state, tol = self.state, self.options.tol
        pilot_runs = state.pilot[0] * state.pilot[1] if state.pilot else 0
        fresh = Collector(plan.formula, plan.n_replicates, pilot_runs)
        collector = state.collector = fresh if state.collector is None else state.collector.copy()
        if collector.n_rows > plan.n_rows:
            _refuse_fewer(plan.n_rows, collector.n_rows)
        if collector.failures.any() and self.options.on_invalid == "raise":
            raise ValueError("warm_start=True needs on_invalid='drop': earlier runs have failed.")

        with self._loop(plan.design, "rows", plan.n_rows, collector.n_rows) as loop:

            def take(batch: Batch) -> None:
                values = self._checks.values(batch, plan.design, loop.workers)
                collector.take(values, batch, plan.design)

            stops = stopping_points(
                collector.n_rows,
                plan.n_rows,
                plan.least_rows_to_stop,
                plan.n_replicates,
                plan.balanced,
            )
            for stop in [plan.n_rows] if tol is None else stops:
                loop.run(collector.n_rows, stop, take)
                if stop < plan.n_rows and not collector.can_estimate():
                    continue
                findings = collector.findings(self.options.confidence_level, plan.design)
                result, state.history = with_history(plan.build(findings), state.history)
                diagnosis = findings.estimates.diagnosis
                if tol is not None and is_met(result, diagnosis, tol, final=stop == plan.n_rows):
                    result = replace(result, converged=True)
                    break
        if tol is not None and not result.converged:
            result = replace(
                result, converged=False, caveats=(*result.caveats, shortfall(result, tol))
            )
        if collector is fresh:
            self._checks.finish(plan.design)
        of_model = caveats_of_model(self.model, not self.checkpoint or self.checkpoint.exact_cells)
        return replace(result, caveats=(*result.caveats, *self.caller.caveats, *of_model))


def _refuse_fewer(wanted: int, done: int) -> None:
    raise ValueError(
        f"warm_start=True can only add rows: {done:,} have been run, but n_samples or budget now "
        f"allows {wanted:,}."
    )
