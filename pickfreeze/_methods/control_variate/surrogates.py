"""Fitting the control's surrogates to the first rows of a study, its *head*.

The learners are screened on the first 512 rows. Those that are left then learn from four times as
many, again and again, for as long as there are any and that pays. Folds are segments of the
sequence, so each is a balanced set of Sobol' points.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from ..._designs.pick_freeze import PickFreezeDesign
from ..._designs.sobol import SobolDesign
from ..._inference.anova import Anova
from ..._inference.estimates import FoldSurrogates, centre_of
from ..._inference.events import clear_of_ties, near
from ..._inference.tails import POWER_TAIL
from ..._integration.integrator import Integrator
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import NEARLY_EXACT, Criterion, CrossFit, Fold, cross_fit, equal_folds
from ..._surrogates.forms import Surrogate
from ..._surrogates.outputs import output_sets
from ..._surrogates.runs import Runs
from ..._surrogates.sparse import MOST_INPUTS
from ..._surrogates.training import Blocks, Effort, TrainingSet
from ..._utils.types import Array
from ..sobol import IndexFormula
from .adjustment import (
    HEAD_ROWS,
    ByOutput,
    CheapRows,
    Control,
    Exceeds,
    NoControl,
    Plain,
    SurrogateControl,
)
from .cross_terms import CrossTerms

MOST_HEAD_ROWS, MOST_HEAD_VALUES = 2**14, 2**18
FIRST_ROWS, GROWTH, MOST_ROWS, N_FOLDS = 512, 4, 8192, 4
PROGRESS, POOR = 0.67, 0.01  # more rows must cut 1 − R² to this share, unless it is above that
LEAST_SUCCESS = 0.3  # the share of the first runs that must have succeeded
CHEAP_RUNS_A_RUN, FEWEST_CHEAP_RUNS, MOST_CHEAP_RUNS = 128, 2**20, 2**22
REGRESSOR_ROWS = 64  # cheap rows for each real one, since a user's regressor may be slow
LEAST_CHEAP_ROWS = 4  # for each real one; if time allows fewer, a sampled surrogate gains little
NEAR_THRESHOLD = 0.1  # the share of the runs by which a surrogate for an event is judged
NEAREST_RUNS = 32  # to a threshold, which show how often a surrogate errs across it
FEW_VALUES = 4


@dataclass(frozen=True, eq=False)
class PickFreezeRows(TrainingSet):
    """Whole rows of a design, one after another. Each is a group."""

    source: CheapRows
    whole: PickFreezeRows | None = None  # that they are a part of

    has_single_runs = False

    @classmethod
    def of(cls, source: CheapRows, values: Array, rows: Array, offset: Array) -> PickFreezeRows:
        """From ``(runs of a row, outputs, rows)`` values."""
        is_draw = np.isin(np.arange(len(values)), source.design.independent_runs)
        y, groups = _one_after_another(values), rows.repeat(len(values))
        return cls(y, offset, groups, np.tile(is_draw, len(rows)), source)

    @property
    def rows(self) -> Array:
        return self.groups[:: self.source.design.runs_per_row]

    @property
    def has_kernel(self) -> bool:
        return len(self.source.marginals) <= MOST_INPUTS

    def only(self, runs: Array) -> Self:
        y, groups, independent = self.y[:, runs], self.groups[runs], self.independent[runs]
        return replace(self, y=y, groups=groups, independent=independent, whole=self.whole or self)

    @cached_property
    def _blocks(self) -> list[Runs]:
        if self.whole is None or self.source.design.law.copula is None:
            return self.source.blocks(self.rows)
        at = np.searchsorted(self.whole.rows, self.rows)  # conditional draws are slow to make again
        return [Runs.at(self.source.marginals, block.x[at]) for block in self.whole._blocks]

    def predicted(self, surrogates: Sequence[Surrogate]) -> Array:
        by_block = (np.array([each(block) for block in self._blocks]) for each in surrogates)
        return np.array([_one_after_another(values) for values in by_block])

    @cached_property
    def seen(self) -> Runs:
        is_mixed = self.source.design.law.copula is None
        draws = self.source.sides(self.rows) if is_mixed else self._blocks
        return Runs.at(self.source.marginals, np.vstack([each.x for each in draws]))

    @cached_property
    def runs(self) -> Runs:
        x = np.stack([block.x for block in self._blocks], axis=1)  # (rows, runs of a row, inputs)
        return Runs.at(self.source.marginals, x.reshape(-1, x.shape[-1])[self.order])

    @property
    def effort(self) -> Effort:
        """A row's runs are many, and sort the terms out. The kernel only says which to try."""
        n_runs, kernel_runs = len(self.order), np.clip(8 * len(self.source.marginals), 112, 160)
        n_terms = np.clip(n_runs // 12, 384, 1000)
        return Effort(int(kernel_runs), int(n_terms), max(1024, n_runs // 4), shares_kernel=True)

    def in_blocks(self, y: Array, most_runs: int) -> Blocks:
        design = self.source.design
        if not isinstance(design, SobolDesign) or design.law.copula is not None:
            return super().in_blocks(y, most_runs)
        values = y.reshape(len(y), -1, design.runs_per_row).transpose(2, 0, 1)
        return Blocks(design, self.source.sides(self.rows), np.ascontiguousarray(values))


def _one_after_another(values: Array) -> Array:
    """From ``(runs of a row, outputs, rows)`` to ``(outputs, runs)``."""
    return values.transpose(1, 2, 0).reshape(values.shape[1], -1)


class ControlLearner:
    """Makes the control of a formula, from a catalogue of learners."""

    def __init__(
        self,
        catalogue: Catalogue,
        design: PickFreezeDesign,
        formula: Plain,
        threshold: float | None,
    ) -> None:
        self.catalogue, self.design = catalogue, design
        self.formula, self.threshold, law = formula, threshold, design.law
        anova = Anova(law.of_columns(design.factors.members), formula.anova.tables)
        self.integrator = Integrator(law, design.seed, anova)
        self.source = CheapRows(design.for_surrogates(), self.integrator.redrawer)
        # Whether the allowance for extrapolation covers the error beyond the last row.
        self.follows_tails = not (
            catalogue.runs_user_code or law.bounded or formula.input_tail >= POWER_TAIL
        )

    def head_rows(self, floats_per_row: int) -> int:
        """How many rows it could make use of. A regressor's time may grow with them in any way."""
        most = min(2 ** (MOST_HEAD_VALUES // floats_per_row).bit_length() // 2, MOST_HEAD_ROWS)
        return 0 if self.catalogue.runs_user_code else most

    def fit(
        self, values: Array, rows: Array, offset: Array
    ) -> tuple[Control, list[FoldSurrogates]]:
        """From the head's ``(columns, outputs, rows)`` values, less their ``offset``.

        With a threshold, they have the event's columns and then the output's own. The surrogates
        learn the latter.
        """
        centre, scale, level = np.zeros_like(offset), np.ones_like(offset), None
        if self.threshold is None:
            head = PickFreezeRows.of(self.source, self.design.by_run(values, rows), rows, offset)
        else:
            own = values[self.design.runs_per_row :]
            centre = np.nan_to_num(centre_of(own))
            scale = np.fmax.reduce(np.abs(own - centre[:, None]), axis=(0, 2), initial=1e-300)
            with np.errstate(over="ignore"):  # a constant output has no scale
                scaled = (own - centre[:, None]) / scale[:, None]
                head = PickFreezeRows.of(self.source, scaled, rows, centre / scale)
                level = (clear_of_ties(self.threshold, own) - centre) / scale
        sets, controls, kept = output_sets(head.y), list[Control](), []
        for outputs in sets:
            data = head if len(sets) == 1 else head.of_outputs(outputs)
            own_level = None if level is None else level[outputs]
            if (fit := self._cross_fit(data, own_level)) is None:
                controls.append(NoControl(self.formula))
            else:
                controls.append(self._control(fit, data, own_level, offset[outputs]))
                kept.append(fit.kept(outputs).rescaled(centre, scale))
        return ByOutput(sets, controls), kept

    def _most_cheap_runs(self, head: PickFreezeRows) -> float:
        if self.catalogue.runs_user_code:
            return REGRESSOR_ROWS * len(head.rows) / self.integrator.most_rows(1)
        return float(
            np.clip(CHEAP_RUNS_A_RUN * len(head.groups), FEWEST_CHEAP_RUNS, MOST_CHEAP_RUNS)
        )

    def _cross_fit(self, head: PickFreezeRows, level: Array | None) -> CrossFit | None:
        """None if the runs give nothing to learn, or if a surrogate would be too slow to sample."""
        n_rows, most_runs = len(head.rows), self._most_cheap_runs(head)
        first_runs = head.y[:, : FIRST_ROWS * self.design.runs_per_row]
        ran = ~np.isnan(first_runs).any(axis=0)
        if np.mean(ran) < LEAST_SUCCESS or not np.nan_to_num(head.y).any():
            return None
        is_sampled = self.integrator.rules is None or level is not None
        if is_sampled and self.integrator.most_rows(most_runs) < LEAST_CHEAP_ROWS * n_rows:
            return None
        if level is None:
            criterion = self.integrator.criterion(head.y, n_rows, most_runs)
        else:  # it does not matter how far beyond a threshold a surrogate goes
            criterion = Criterion(weights=partial(near, level, NEAR_THRESHOLD), n_served=n_rows)

        most = min(n_rows, MOST_ROWS)
        n = most if self.catalogue.runs_user_code or most <= 2 * FIRST_ROWS else FIRST_ROWS
        fit = cross_fit(self.catalogue, *_split(head, n), criterion)
        while n < most and fit.unexplained > fit.enough:
            n = min(GROWTH * n, most)
            larger = fit.on_more(*_split(head, n))
            if larger.unexplained > PROGRESS * fit.unexplained and fit.unexplained < POOR:
                return fit if n > HEAD_ROWS else larger
            fit = larger
        return fit

    def _control(
        self, fit: CrossFit, head: PickFreezeRows, level: Array | None, event_offset: Array
    ) -> SurrogateControl:
        output_variance, most_runs = np.nanvar(head.y, axis=1), self._most_cheap_runs(head)
        flips, unexplained, by_fold = (
            np.zeros_like(output_variance),
            np.zeros_like(output_variance),
            fit.by_fold,
        )
        residuals, is_inexact = fit.residuals_of(0), fit.unexplained > NEARLY_EXACT
        if level is None:
            squares = residuals**2
            counts = np.maximum(np.isfinite(squares).sum(axis=1), 1)
            unexplained = np.nansum(squares, axis=1) / counts / np.maximum(output_variance, 1e-300)
        else:
            flips, most_runs = _chance_of_erring(fit, level), 2 * most_runs
            by_fold = [Exceeds(each, level, event_offset) for each in by_fold]
        return SurrogateControl(
            self.integrator,
            self.source,
            self.formula,
            by_fold,
            fit.last_groups,
            [self._cross_terms(each, residuals) if is_inexact else None for each in by_fold],
            n_rows=len(head.rows),
            output_variance=output_variance,
            unexplained=unexplained,
            flips=flips,
            most_runs=most_runs,
        )

    def _cross_terms(self, surrogate: Surrogate, residuals: Array) -> CrossTerms | None:
        """They take Sobol' indices, and an expansion in independent inputs."""
        design, formula, expansion = self.design, self.formula, surrogate.expansion
        if not isinstance(design, SobolDesign) or not isinstance(formula, IndexFormula):
            return None
        if expansion is None or not len(expansion.terms):
            return None
        if (rules := self.integrator.rules) is None or len(rules) < len(self.source.marginals):
            return None
        by_row = residuals.reshape(len(residuals), -1, design.runs_per_row)
        return CrossTerms(expansion, design, formula, by_row.transpose(2, 0, 1))


def _split(head: PickFreezeRows, n_rows: int) -> tuple[PickFreezeRows, list[Fold]]:
    """Folds for the first so many rows. The first fold's surrogate serves all later rows too.

    If there are rows to spare, one more surrogate serves all those that the first has learnt from.
    """
    place = np.arange(len(head.groups)) // head.source.design.runs_per_row
    if len(head.rows) < 2 * n_rows:
        data = head if len(head.rows) == n_rows else head.only(place < n_rows)
        return data, equal_folds(data.groups, N_FOLDS)
    used = place < 2 * n_rows - n_rows // N_FOLDS
    first, spare = place[used] < n_rows // N_FOLDS, place[used] >= n_rows
    return head.only(used), [Fold(~first & ~spare, first), Fold(spare, ~first & ~spare)]


# A threshold.


def _chance_of_erring(fit: CrossFit, level: Array) -> Array:
    """For a run, of lying on the wrong side of the threshold, from all the held-out runs.

    That is the density there, times the usual residual there. A few large residuals further off may
    stand for a region that reaches it, so each also counts by the square of how far it gets. And
    nothing is known of a count's other values, if the runs have had only a few.
    """
    held_out = ~np.isnan(fit.residuals).any(axis=0)
    y, residuals = fit.data.y[:, held_out], fit.residuals[:, held_out]
    distances, residuals = np.abs(y - residuals - level[:, None]), np.abs(residuals)
    nearest = np.argsort(distances, axis=1)[:, :NEAREST_RUNS]
    window = np.take_along_axis(distances, nearest[:, -1:], axis=1)[:, 0]
    near_residuals = np.take_along_axis(residuals, nearest, axis=1)  # (outputs, NEAREST_RUNS)
    close = near_residuals.sum(axis=1) / np.maximum(2 * window, 1e-300)
    further = np.sum((residuals / np.maximum(distances, residuals + 1e-300)) ** 2, axis=1) / 4
    return np.maximum(close, further) / distances.shape[1] + _unrun_mass(fit.data.seen)


def _unrun_mass(runs: Runs) -> float:
    """The probability of the values that no run had, of the inputs that had only a few."""
    mass = 0.0
    for values in runs.values.values():
        if values.marginal.discrete and len(seen := np.unique(values.x)) <= FEW_VALUES:
            low, high = values.marginal.cell(seen)
            mass += max(1 - float(np.sum(high - low)), 0.0)
    return mass
