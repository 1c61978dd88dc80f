"""One call of ``fit``: its seed, its checkpoint, the rows that it runs, and when it stops."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._designs.adaptive import AdaptiveDesign
from .._execution.batch import Batch, Design, Job
from .._execution.calling import Caller
from .._execution.checkpoint import Checkpoint
from .._execution.loop import Loop, Schedule, workers_for
from .._execution.outputs import OutputNames
from .._execution.progress import Progress
from .._execution.seeds import is_fixed, resolve_seed
from .._execution.store import InMemory
from .._models.inputs import Given, Inputs, caveats_of_inputs, law_of
from .._models.rounded_cells import rounding_caveats
from .._results.base import Result
from .._results.findings import Findings, with_history
from .._utils.pickles import Stored
from .._utils.types import Array, Record
from .collector import BatchChecks, Collector, same_outputs
from .identity import ChangeDetector, Identity, moved, record_of, settled_study, weak_signs_of
from .kept_runs import InCheckpoint, PackedInputs
from .options import Options
from .plan import Plan, is_met, shortfall, stopping_points
from .record import differences, plain

OF_FUNC = re.compile(r"(the code of )?func\b")  # how a change in func is worded


@dataclass(frozen=True)
class Unfinished(Stored):
    """What a fit has left that ended in an error."""

    batches: InMemory
    rows: Record  # what they depend on
    inputs: PackedInputs
    func_failed: bool  # so that it may have to be mended before the fit can go on


@dataclass
class WarmState(Stored):
    """What a warm start goes on from."""

    seed: int
    record: Record
    change_detector: ChangeDetector = field(default_factory=ChangeDetector)
    collector: Collector | None = None
    history: tuple[Result, ...] = ()
    pilot: tuple[int, int, int] | None = None  # its rows, its runs a row, its greatest choice
    n_inner: int | None = None  # the pilot's choice
    unfinished: Unfinished | None = None
    caveats: tuple[str, ...] = ()  # on the runs so far
    chosen: Array | None = None  # as an `AdaptiveDesign` has them


@contextlib.contextmanager
def open_study(
    options: Options,
    model: Any,
    caller: Caller,
    records: tuple[Record, Record],
    state: WarmState | None,
) -> Iterator[Study]:
    """Holds the checkpoint's lock. ``records``: the options that decide the runs; the rest."""
    with contextlib.ExitStack() as stack:
        checkpoint = None
        if options.checkpoint is not None:
            checkpoint = stack.enter_context(contextlib.closing(Checkpoint(options.checkpoint)))
        study = Study(options, model, caller, checkpoint, *records, state)
        stack.callback(study.forget_counters)
        yield study


class Study:
    """Settles the seed, refuses what may not change since an earlier fit, and then runs a plan."""

    def __init__(
        self,
        options: Options,
        model: Any,
        caller: Caller,
        checkpoint: Checkpoint | None,
        design_options: Record,
        analysis_options: Record,
        state: WarmState | None,
    ) -> None:
        self.options, self.model, self.caller, self.checkpoint = options, model, caller, checkpoint
        stored = settled_study(checkpoint) if checkpoint else None
        seed = _seed(options.random_state, state, stored)
        rows = {**design_options, **record_of(model), "random_state": seed}
        self.state = (
            WarmState(seed, {**analysis_options, **rows}) if state is None else replace(state)
        )
        if self.state.collector is None:  # the runs have not been analysed, and serve any analysis
            self.state.record = self.state.record | {
                k: v for k, v in analysis_options.items() if k not in rows
            }
        self._refuse_changes({**analysis_options, **rows})
        self._at_start, unfinished = replace(self.state), self.state.unfinished
        self._memory = unfinished.batches if unfinished else InMemory(options.keep_runs)
        if options.on_invalid == "raise":  # what made those runs fail may have passed
            self._memory = self._memory.without_failed_runs()
        self._memory.keep_runs = options.keep_runs
        if checkpoint and stored and self.state.pilot is None:
            self.state.pilot = stored["rows"].get("the pilot")
            self.state.n_inner = checkpoint.runs_per_row()
        sizes = {"n_samples": options.n_samples, "budget": options.budget}
        sizes_and_analysis = {
            **analysis_options,
            **sizes,
            "batch_size": options.batch_size or "auto",
        }
        self._identity = Identity(
            rows, sizes_and_analysis, weak_signs_of(model) if checkpoint else {}
        )
        self._checks = BatchChecks(options)
        self._notes: list[str] = []
        self._stages: list[Progress] = []

    def _refuse_changes(self, record: Record) -> None:
        # A model's own numbers are the change detector's to judge.
        changes = [c for c in differences(self.state.record, record) if not c.startswith("model")]
        changes = changes or self.state.change_detector.before(self.model, self.caller.func)
        unfinished = self.state.unfinished
        if changes and unfinished and unfinished.func_failed and all(map(OF_FUNC.match, changes)):
            self._go_on_with_mended_func(unfinished, changes)
        elif changes:
            raise ValueError(
                f"warm_start=True cannot go on from the earlier rows: {'; '.join(changes[:5])}. "
                f"Undo the change to keep them, or start afresh with warm_start=False."
            )

    def _go_on_with_mended_func(self, unfinished: Unfinished, changes: list[str]) -> None:
        self.state.unfinished = replace(
            unfinished, batches=unfinished.batches.without_failed_runs()
        )
        self.state.change_detector = ChangeDetector()
        self.state.change_detector.before(self.model, self.caller.func)
        self.state.caveats += (
            f"func has changed since the fit that failed: {'; '.join(changes[:5])}. The runs from "
            f"before were kept. If it would now give other outputs for them, this result is wrong: "
            f"fit again with warm_start=False.",
        )

    def after_error(self, error: BaseException) -> WarmState | None:
        """Note on the error where the finished runs are. Return the state, if they are in it."""
        if self.checkpoint is not None:
            if any(stage.n_ran or stage.n_found for stage in self._stages):
                _add_to_note(
                    error,
                    "The finished runs are in the checkpoint. The same call goes on from them, and "
                    "pickfreeze.read_checkpoint gives them.",
                )
            return None
        if not self._memory.n_runs:
            return None
        _add_to_note(
            error,
            f"The estimator keeps {self._memory.n_runs:,} finished runs, which its finished_runs() "
            f"gives. To go on from them, use set_params(warm_start=True) and make the same call.",
        )
        func_failed = hasattr(error, "batch_inputs") or self._checks.has_refused_a_run
        inputs = PackedInputs(self._inputs)
        unfinished = Unfinished(self._memory, self._identity.rows, inputs, func_failed)
        pilot, n_inner = self.state.pilot, self.state.n_inner
        return replace(self._at_start, pilot=pilot, n_inner=n_inner, unfinished=unfinished)

    def forget_counters(self) -> None:
        """What has moved during the fit is no setting, and is not compared next time."""
        self.state.change_detector.after(self.model, self.caller.func)
        if self.checkpoint and self.checkpoint.claimed:
            with contextlib.suppress(OSError):
                self.checkpoint.drop_weak_signs(
                    moved(self._identity.weak_signs, weak_signs_of(self.model))
                )

    def _claim(self, checkpoint: Checkpoint) -> None:
        """Just before the first run, when all options have passed their checks."""
        if not checkpoint.claimed:
            rows = {**self._identity.rows, "the pilot": plain(self.state.pilot)}
            identity = replace(self._identity, rows=rows)
            self._notes += identity.claim(checkpoint, self.model, self.options.warm_start)

    @contextlib.contextmanager
    def _loop(self, design: Design, stage: str, n_rows: int, start: int = 0) -> Iterator[Loop]:
        store = self.checkpoint or self._memory
        if self.options.warm_start and (stored := store.rows_stored(stage)) > n_rows:
            _refuse_fewer(n_rows, stored)
        if self.checkpoint is not None:
            self._claim(self.checkpoint)
            for batch in self._memory.batches(stage):
                if not self.checkpoint.rows_stored(stage) > batch.start:
                    self.checkpoint.adopt(stage, batch)
        schedule = Schedule(n_rows, self.options.batch_size, design.min_batch, design.max_batch)
        workers = workers_for(Job(design, self.caller, self.state.seed, stage), self.options.n_jobs)
        progress = Progress(
            self.options.progress, design.n_runs(0, n_rows), design.n_runs(0, start)
        )
        progress.source = "the checkpoint" if self.checkpoint else "the unfinished fit"
        self._stages.append(progress)
        loop = Loop(workers, schedule, store, progress)
        with progress:
            try:
                yield loop
            finally:
                loop.workers.close()

    def pilot(self, design: Design, n_rows: int) -> Array:
        """Run rows that the estimate will not use, and return those with any success."""
        parts: list[Array] = []
        names: OutputNames = ()

        def take(values: Array, batch: Batch) -> None:
            nonlocal names
            if np.isfinite(values).any():
                names = same_outputs(names, batch.names)
                parts.append(np.where(np.isfinite(values), values, np.nan))

        with self._loop(design, "pilot", n_rows) as loop:
            loop.run(0, n_rows, lambda b: self._checks.values(b, design, loop.workers.count), take)
        return np.concatenate(parts, axis=-1) if parts else np.empty((0, 0, 0))

    def run(self, plan: Plan) -> Result:
        """Run the plan's rows; with ``tol``, only up to the first stop at which it is met."""
        is_fresh, tol = self.state.collector is None, self.options.tol
        collector = self.state.collector = self._collector(plan)
        if isinstance(plan.design, AdaptiveDesign) and self.state.chosen is not None:
            plan.design.chosen = self.state.chosen
        stops = [plan.n_rows] if tol is None else stopping_points(collector.n_rows, plan)
        with self._loop(plan.design, "rows", plan.n_rows, collector.n_rows) as loop:
            loop.names = collector.names

            def check(batch: Batch) -> Array:
                values = self._checks.values(batch, plan.design, loop.workers.count)
                collector.check(batch)
                return values

            def take(values: Array, batch: Batch) -> None:
                if isinstance(plan.design, AdaptiveDesign):
                    plan.design.adopt(batch)
                    self.state.chosen = plan.design.chosen[: batch.stop]
                collector.take(values, batch, plan.design)

            for stop in stops:
                while collector.n_rows < stop:
                    loop.run(
                        collector.n_rows, self._next_round(plan, collector, loop, stop), check, take
                    )
                if stop < plan.n_rows and not collector.can_estimate():
                    continue
                findings = self._findings(collector, plan)
                result, self.state.history = with_history(plan.build(findings), self.state.history)
                diagnosis, is_last = findings.estimates.diagnosis, stop == plan.n_rows
                if tol is not None and is_met(result, diagnosis, tol, is_last):
                    result = replace(result, converged=True)
                    break
        if tol is not None and not result.converged:
            caveats = (*result.caveats, shortfall(result, tol))
            result = replace(result, converged=False, caveats=caveats)
        if is_fresh:
            self._checks.finish(plan.design)
        self.state.unfinished = None
        return result

    def _next_round(self, plan: Plan, collector: Collector, loop: Loop, stop: int) -> int:
        """Choose the runs that are due, if the design has rounds. Return where they end."""
        design, start = plan.design, collector.n_rows
        if not isinstance(design, AdaptiveDesign) or plan.next_runs is None:
            return stop
        number, first, last = design.round_of(start)
        if number and not loop.store.covers("rows", start, min(last, stop)):
            before = collector.tally.sample() if collector.tally.n else None
            rows = np.arange(first, last)[~design.is_drawn(np.arange(first, last))]
            x = plan.next_runs(before and before.only(before.rows < first), number, len(rows))
            design.choose(rows[rows >= start], x[rows >= start])
            loop.workers.close()  # they have the design as it was
            job = Job(design, self.caller, self.state.seed)
            loop.workers = workers_for(job, self.options.n_jobs)
        return min(last, stop)

    def _collector(self, plan: Plan) -> Collector:
        """A new one, or a copy of the last fit's."""
        if self.state.collector is None:
            pilot_runs = self.state.pilot[0] * self.state.pilot[1] if self.state.pilot else 0
            formula = plan.formula
            if self._on_rounding():
                formula = formula.without_control() or formula
            return Collector(
                formula,
                self.options.keep_runs,
                plan.n_replicates,
                pilot_runs,
                threshold=plan.threshold,
            )
        collector = self.state.collector.resumed(plan.formula, plan.design)
        collector.keep_runs = self.options.keep_runs
        if collector.n_rows > plan.n_rows:
            _refuse_fewer(plan.n_rows, collector.n_rows)
        if collector.failures.any() and self.options.on_invalid == "raise":
            raise ValueError("warm_start=True needs on_invalid='drop': earlier runs have failed.")
        return collector

    @property
    def _inputs(self) -> Inputs | None:
        inputs = self.model.inputs if isinstance(self.model, Given) else self.model
        return inputs if isinstance(inputs, Inputs) else None

    def _on_rounding(self) -> list[str]:
        """The caveats on runs that release 0.1.0 drew wrongly. No control can mend those."""
        if self._inputs is None or not self.checkpoint or self.checkpoint.exact_cells:
            return []
        return rounding_caveats(law_of(self._inputs))

    def _findings(self, collector: Collector, plan: Plan) -> Findings:
        findings = collector.findings(self.options.confidence_level, plan.design)
        caveats, notes, runs = (
            [*self.caller.caveats, *self.state.caveats],
            [*findings.notes, *self._notes],
            findings.runs,
        )
        if (inputs := self._inputs) is not None:
            on_rounding = self._on_rounding()
            caveats += caveats_of_inputs(inputs) + on_rounding
            findings = replace(findings, exact_cells=not on_rounding)
        if self.checkpoint and collector.kept.reason:
            runs = InCheckpoint(self.checkpoint.path, self.checkpoint.id, collector.n_rows)
        if n_read := sum(stage.n_found for stage in self._stages):
            n_new = sum(stage.n_ran for stage in self._stages)
            notes.append(Progress.on_resuming(n_read, n_new, self._stages[-1].source))
        return replace(findings, notes=tuple(notes), runs=runs).with_caveats(*caveats)


def _add_to_note(error: BaseException, text: str) -> None:
    """An error in ``func`` has our note already, and keeps it as one."""
    if hasattr(error, "batch_inputs"):
        text = f"{error.__notes__.pop()}\n{text}"
    error.add_note(text)


def _seed(random_state: Any, state: WarmState | None, stored: Record | None) -> int:
    """A seed that would be drawn anew is the warm start's, or else the checkpoint's."""
    if state is not None and not is_fixed(random_state):
        return state.seed
    if random_state is None and stored is not None:
        return int(stored["rows"]["random_state"])
    return resolve_seed(random_state)


def _refuse_fewer(wanted: int, done: int) -> None:
    raise ValueError(
        f"warm_start=True can only add rows: {done:,} have been run, but n_samples or budget now "
        f"allows {wanted:,}. Raise it to keep them."
    )
