"""Where f-values join the flow, whether from the batch loop, `fit_values` or `fit_runs`."""

from __future__ import annotations

import copy

import numpy as np

from .._checks import listing
from .._execution.batch import Batch, Design
from .._execution.outputs import OutputNames
from .._formulas.estimates import Estimates
from .._formulas.estimating import estimates_of
from .._formulas.events import Events
from .._formulas.formula import Formula
from .._formulas.tally import Tally
from .._formulas.whole_sample import Analysis, WholeSample
from .._results.findings import Findings
from .._types import Array
from .failures import Drivers, Failures
from .kept_runs import Kept
from .noise import NoiseCheck
from .reporting import caveats_of

MAX_OUTPUTS = 10**6
MAX_TERMS = 4 * 10**7  # of a row, over all outputs: about four for each input and output


class Collector:
    """Counts rows, runs, failures and events, and feeds the tally.

    A control variate takes its mean over the inputs' whole range. That is the wrong mean if failed
    runs leave a hole in it, so the plain formula's tally is kept too.
    """

    def __init__(
        self,
        formula: Formula | Analysis,
        keep_runs: bool | str,
        n_replicates: int = 1,
        runs_spent: int = 0,
        by_hand: bool = False,
        threshold: float | None = None,
    ) -> None:
        self.threshold = threshold
        self.tally = (
            WholeSample(formula) if isinstance(formula, Analysis) else Tally(formula, n_replicates)
        )
        plain = formula.without_control()
        self.plain = None if plain is None else Tally(plain, n_replicates)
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

    def check_size(self, batch: Batch) -> None:
        n_outputs, plain = batch.outputs.shape[1], (self.plain or self.tally).formula
        if n_outputs > (limit := min(MAX_OUTPUTS, MAX_TERMS // plain.width)):
            raise ValueError(
                f"The number of outputs must be at most {limit:,} (the limit for this study), got "
                f"{n_outputs:,}. Analyse a part of them at a time, or a coarser grid."
            )

    def take(self, values: Array, batch: Batch, design: Design | None = None) -> None:
        """Take the next batch, whose outputs ``values`` has as ``(columns, outputs, rows)``."""
        rows, outputs = np.arange(self.n_rows, self.n_rows + values.shape[-1]), batch.outputs
        self.n_rows += len(rows)
        self.n_runs += len(outputs)
        succeeded = np.isfinite(outputs)
        if succeeded.any():  # failed runs may have any shape
            self.names = same_outputs(self.names, batch.names)
            if isinstance(self.tally, WholeSample):
                self.tally.formula.check_outputs(self.names)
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
        tally = self.tally
        estimates = estimates_of(tally) if isinstance(tally, Tally) else tally.estimates()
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
            filled = isinstance(self.tally, WholeSample) and self.tally.formula.fills_gaps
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
            runs=self.kept,
            threshold=self.threshold,
            n_draws=int(self.tally.formula.draws_per_row * (self.n_rows - n_dropped)),
        )

    def _for_where_it_works(self, estimates: Estimates, drivers: list[Drivers]) -> Estimates:
        """Do without the control variate for outputs whose failures follow the inputs."""
        follows_inputs = np.array([bool(inputs) for inputs in drivers])
        if self.plain is None or not follows_inputs.any():
            return estimates
        return estimates.with_plain(estimates_of(self.plain), follows_inputs)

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
