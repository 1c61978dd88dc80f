"""Where f-values join the flow, whether from the batch loop, `fit_values` or `fit_runs`."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._designs.conditional import ConditionalDesign
from .._designs.single import SingleRunDesign
from .._designs.sobol import SobolDesign
from .._diagnostics.estimates import caveats_of
from .._diagnostics.failed_runs import Drivers, Failures, refuse_invalid
from .._diagnostics.noise import NoiseCheck
from .._diagnostics.samplers import check_shared_noise, check_unseeded
from .._execution.batch import Batch, Design
from .._execution.outputs import OutputNames
from .._inference.analysis import Analysis, SampleAnalysis, WholeSample
from .._inference.estimates import Estimates
from .._inference.events import Events
from .._inference.formula import Formula
from .._inference.tally import Tally
from .._results.findings import Findings
from .._utils.checks import listing
from .._utils.pickles import Stored
from .._utils.types import Array
from .._utils.warnings import warn
from .kept_runs import Kept
from .options import Options

# The checks that batches pass on their way to the sums.

STORED = (
    " The runs so far, failed ones too, are in the checkpoint: 'drop' goes on from them, but a "
    "fixed model needs a new folder."
)


class BatchChecks:
    """Sees all the batches of one fit."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.has_refused_a_run = False  # for its output being NaN or infinite
        self._probed: set[str] = set()
        self._square = True  # every batch so far had as many outputs as runs
        self._twins = True  # in every row so far, the first two runs were equal

    def values(self, batch: Batch, design: Design, workers: int) -> Array:
        """A batch's f-values, once it has passed."""
        if isinstance(design, ConditionalDesign) and (unseeded := batch.unseeded - self._probed):
            self._probed |= unseeded
            check_unseeded(design, set(unseeded), self._replayed_by(workers))
        if batch.invalid and self.options.on_invalid == "raise":
            self.has_refused_a_run = True
            refuse_invalid(
                ~np.isfinite(batch.outputs),
                batch.names,
                f"the {len(batch.outputs):,} runs in rows {batch.start} to {batch.stop - 1}",
                f"The first such inputs:\n{batch.invalid}",
                STORED if self.options.checkpoint else "",
            )
        values = design.arrange(batch.outputs, batch.start, batch.stop)
        if isinstance(design, SobolDesign) and "func" in batch.unseeded:
            _refuse_foreign_noise(values[design.columns["A"]], values[design.columns["A2"]])
        if isinstance(design, SingleRunDesign) and "func" in batch.unseeded:
            pairs = values[..., batch.start % 2 :]
            _refuse_foreign_noise(pairs[..., :-1:2], pairs[..., 1::2])
        self._square &= batch.outputs.shape[0] == batch.outputs.shape[1] > 1
        self._twins = self._twins and np.array_equal(values[:1], values[1:2])
        return values

    def _replayed_by(self, workers: int) -> str | None:
        """The option, if any, under which a sampler's own generator may start over."""
        is_set = {
            "n_jobs": workers > 1,
            "checkpoint": self.options.checkpoint is not None,
            "warm_start": self.options.warm_start,
        }
        return next((name for name in is_set if is_set[name]), None)

    def finish(self, design: Design) -> None:
        """Check what only all the batches together can show."""
        uses_rng = "sample_x_given_y" not in self._probed
        if self._twins and uses_rng and isinstance(design, ConditionalDesign):
            check_shared_noise(design)
        if self._square:
            warn(
                "func returned as many outputs as runs in every batch, so a transposed or "
                "broadcast array would go unnoticed. Draws run along its first axis."
            )


def _refuse_foreign_noise(once: Array, again: Array) -> None:
    """Noise from another source may repeat between batches, and only paid runs could tell."""
    if not np.allclose(once, again, rtol=1e-12, atol=0, equal_nan=True):
        raise ValueError(
            "With stochastic=True, func must draw its noise from the rng that it is given: noise "
            "from a generator of its own may repeat itself between batches. For an external "
            "simulator, draw a seed for each run with rng.integers(2**31, size=len(x))."
        )


# The collector.

MAX_OUTPUTS = 10**6
MAX_TERMS = 4 * 10**7  # of a row, over all outputs: about four for each input and output


class Collector(Stored):
    """Counts rows, runs, failures and events, and feeds the tally.

    A control variate takes its mean over the inputs' whole range. That is the wrong mean if failed
    runs leave a hole in it, so the plain formula's tally is kept too.
    """

    def __init__(
        self,
        formula: Analysis,
        keep_runs: bool | str,
        n_replicates: int = 1,
        runs_spent: int = 0,
        by_hand: bool = False,
        threshold: float | None = None,
    ) -> None:
        self.threshold = threshold
        self.tally = _tally_for(formula, n_replicates)
        plain = formula.without_control()
        self.plain = None if plain is None else _tally_for(plain, n_replicates)
        self.n_rows, self.n_runs, self.runs_spent = 0, 0, runs_spent  # failed ones included
        self.names: OutputNames = ()
        self.keep_runs, self.kept = keep_runs, Kept()
        self.failures = Failures()
        self.events: Events | None = None
        self.noise = NoiseCheck(by_hand)

    def copy(self) -> Collector:
        twin = copy.copy(self)
        twin.tally, twin.plain = self.tally.copy(), self.plain and self.plain.copy()
        return twin

    def resumed(self, formula: Analysis, design: Design) -> Collector:
        """A copy to go on with. It is given the plan's formula, unless its own has been fitted.

        A pickle holds none, and a `SampleAnalysis` must read the new runs from the plan's design.
        """
        twin = self.copy()
        if isinstance(self.tally.formula, Formula):
            return twin
        plain = formula.without_control() or formula
        if twin.plain is not None and twin.tally.lacks_head:  # release 0.3.0 pickled none
            if not self.kept.reason:
                return self._of_kept_runs(formula, design)
            twin.tally, twin.plain = twin.plain, None
        twin.tally.attach(plain if twin.plain is None else formula)
        if twin.plain is not None:
            twin.plain.attach(plain)
        formula.check_outputs(self.names)
        return twin

    def _of_kept_runs(self, formula: Analysis, design: Design) -> Collector:
        anew = Collector(formula, True, self.tally.n_replicates, threshold=self.threshold)
        for batch in self.kept.as_batches():
            anew.check(batch)
            anew.take(design.arrange(batch.outputs, batch.start, batch.stop), batch, design)
        return anew

    def check(self, batch: Batch) -> None:
        """Refuse too many outputs, or the wrong ones. Failed runs may have any shape."""
        if np.isfinite(batch.outputs).any():
            self.names = same_outputs(self.names, batch.names)
            self.tally.formula.check_outputs(self.names)
        n_outputs, plain = batch.outputs.shape[1], (self.plain or self.tally).formula
        if n_outputs > (limit := min(MAX_OUTPUTS, MAX_TERMS // plain.width)):
            raise ValueError(
                f"The number of outputs must be at most {limit:,} (the limit for this study), got "
                f"{n_outputs:,}. Analyse a part of them at a time, or a coarser grid."
            )

    def take(self, values: Array, batch: Batch, design: Design | None = None) -> None:
        """Take the next checked batch, with its outputs as ``(columns, outputs, rows)``."""
        rows, outputs = np.arange(self.n_rows, self.n_rows + values.shape[-1]), batch.outputs
        self.n_rows += len(rows)
        self.n_runs += len(outputs)
        succeeded = np.isfinite(outputs)
        self.kept = self.kept.after(batch, self.names, self.keep_runs)
        if not succeeded.all():
            self.failures = self.failures.after(batch, design)
            values, outputs = (np.where(np.isfinite(v), v, np.nan) for v in (values, outputs))
            any_left = ~np.isnan(values[self.tally.formula.value_columns]).all(axis=(0, 1))
            values, rows = values[..., any_left], rows[any_left]
        if not len(rows):
            return
        self.noise = self.noise.after(values, rows, design)
        for_tally = values
        if self.threshold is not None:
            raw = values
            outputs, values = _exceeding(outputs, self.threshold), _exceeding(raw, self.threshold)
            # A control variate learns the output itself, so it gets that after the event's columns.
            for_tally = values if self.plain is None else np.concatenate([values, raw])
            for_tally = raw if isinstance(self.tally, WholeSample) else for_tally
        if self.events is None:
            self.events = Events.of(outputs)
        elif self.events.at_most_two.any():
            self.events += Events.of(outputs)
        self.tally.add(for_tally, rows)
        if self.plain is not None:
            self.plain.add(values, rows)

    def estimates(self) -> Estimates | None:
        """The estimates so far; None if no output has rows enough."""
        if self.tally.n < self.tally.least_rows:
            return None
        estimates = self.tally.estimates()
        return estimates if estimates.rows.max() > 0 else None

    def can_estimate(self) -> bool:
        if self.failures.any():
            return self.estimates() is not None
        return self.tally.n >= self.tally.least_rows

    def findings(self, level: float, design: Design | None = None) -> Findings:
        if (estimates := self.estimates()) is None:
            raise ValueError(self._too_few_rows())
        n_dropped, on_failures = 0, []
        if self.failures.any():
            drivers, lost = self.failures.drivers(len(self.names)), self._lost(estimates)
            estimates = self._for_where_it_works(estimates, drivers)
            n_dropped = int(lost[estimates.rows > 0].max())
            filled = self.tally.formula.fills_gaps
            on_failures = self.failures.caveats(
                self.names, drivers, self.n_runs, lost, self.n_rows, filled
            )
        on_noise = self.noise.caveats(design, self.names)
        return Findings(
            estimates,
            self.names,
            level,
            n_samples=self.n_rows - n_dropped,
            n_evaluations=self.n_runs + self.runs_spent,
            n_dropped=n_dropped,
            caveats=(
                *caveats_of(estimates, self.names, self.threshold is not None),
                *on_failures,
                *on_noise,
            ),
            events=self.events,
            notes=estimates.notes,
            runs=self.kept,
            threshold=self.threshold,
            n_draws=int(self.tally.formula.draws_per_row * (self.n_rows - n_dropped)),
        )

    def _for_where_it_works(self, estimates: Estimates, drivers: list[Drivers]) -> Estimates:
        """Do without the control variate for outputs whose failures follow the inputs."""
        follows_inputs = np.array([bool(inputs) for inputs in drivers])
        if self.plain is None or not follows_inputs.any():
            return estimates
        return estimates.with_plain(self.plain.estimates(), follows_inputs)

    def _lost(self, estimates: Estimates) -> Array:
        """The rows that each output has lost. Shortened rows count by the runs that they lack."""
        by_runs = -(-self.failures.counts * self.n_rows // self.n_runs)
        return np.maximum(self.n_rows - estimates.rows, by_runs)

    def _too_few_rows(self) -> str:
        start = f"The estimate needs at least {self.tally.least_rows} rows, got"
        if not self.failures.any():
            return f"{start} {self.n_rows}."
        lost = f"{self.n_rows:,}" if not self.tally.n else f"nearly all of {self.n_rows:,}"
        return f"{start} fewer after {lost} were dropped for NaN or infinite outputs."


def _tally_for(formula: Analysis, n_replicates: int) -> Any:
    if isinstance(formula, Formula):
        return Tally(formula, n_replicates)
    assert isinstance(formula, SampleAnalysis)
    return WholeSample(formula)


def _exceeding(values: Array, threshold: float) -> Array:
    """1 above the threshold, and else 0. A failed run stays NaN."""
    return np.where(np.isnan(values), np.nan, values > threshold)


def same_outputs(before: OutputNames, now: OutputNames) -> OutputNames:
    if before and now != before:
        raise ValueError(
            f"func must return the same outputs for every batch, got {listing(before)} and then "
            f"{listing(now)}. Is its result transposed, or was an (n, 1) column broadcast against "
            f"an (n,) one? Or has func changed since a checkpoint's runs were made?"
        )
    return now
