r"""Adjusting a row's terms by a surrogate that has not seen the row.

For any term T of a pick-freeze formula and any surrogate s,

.. math:: T(f) - T(s) + E\,T(s)

has the mean of T(f), and far less variance if s is close to f. E T(s) follows from the variances of
the surrogate's ANOVA components, which the `Integrator` gives.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..._designs.pick_freeze import PickFreezeDesign
from ..._inference.anova import sizes_of
from ..._inference.formula import ControlErrors
from ..._inference.sums import Terms, join_terms, map_terms
from ..._integration.integrator import Integrator
from ..._integration.sampling import Redrawer
from ..._models.marginals import Marginal
from ..._surrogates.forms import Surrogate
from ..._surrogates.runs import Runs
from ..._utils.types import Array
from ..shapley import ShapleyFormula
from ..sobol import IndexFormula
from .cross_terms import CrossTerms

HEAD_ROWS = 2048  # that every control learns from, and is judged on
SAMPLING_SHARE = 0.2  # of the error that the residuals leave, which sampling may add
CHEAP_ROWS_A_ROW = 8  # to compare the other folds' surrogates with the first one's

Plain = IndexFormula | ShapleyFormula
"""The formulas that can take a control."""


class Adjusted(NamedTuple):
    """Some rows, steadied by a surrogate."""

    terms: dict[str, Terms]  # with the same expectations as the formula's own
    residuals: Array  # (columns, outputs, rows)


class Control(Protocol):
    """A fitted surrogate, and the way in which it adjusts terms."""

    def adjust(self, values: Array, rows: Array) -> Adjusted: ...

    def errors(self, n_rows: int, with_bounds: bool = True) -> ControlErrors | None:
        """Its errors that so many rows cannot show. The bounds take some time."""


@dataclass(frozen=True)
class NoControl:
    """For outputs that give a surrogate nothing to learn."""

    formula: Plain

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        return Adjusted(self.formula.terms(values, rows), values[self.formula.value_columns])

    def errors(self, n_rows: int, with_bounds: bool = True) -> None:
        return None


@dataclass(frozen=True)
class CheapRows:
    """The inputs of a design's rows, as a surrogate takes them."""

    design: PickFreezeDesign  # with quick quantile functions
    redrawer: Redrawer

    @property
    def marginals(self) -> Sequence[Marginal]:
        return self.redrawer.marginals

    def sides(self, rows: Array) -> list[Runs]:
        """The rows' two independent draws of all the inputs, A and B."""
        u = self.design.unit_points(int(rows[0]), int(rows[-1]) + 1)[:, rows - rows[0]]
        return [self.redrawer.draws(side) for side in u]

    def blocks(self, rows: Array) -> list[Runs]:
        """The rows' first runs, their second runs, and so on."""
        design, start, stop = self.design, int(rows[0]), int(rows[-1]) + 1
        if design.law.copula is not None:
            x = design.runs(start, stop)[:, rows - start]
            return [Runs.at(self.marginals, design.columns_of(block)) for block in x]
        (a, b), (keeps_b, kept) = self.sides(rows), design.kept(start, stop)
        from_b = design.law.of_columns(kept == keeps_b[:, None, None])
        return [b.mixed(mask[0] if len(mask) == 1 else mask[rows - start], a) for mask in from_b]


@dataclass(frozen=True, eq=False)
class Exceeds(Surrogate):
    """Whether a surrogate exceeds ``level``: 1 or 0, less ``offset``."""

    surrogate: Surrogate
    level: Array  # (outputs,)
    offset: Array

    def __call__(self, runs: Runs) -> Array:
        return (self.surrogate(runs) > self.level[:, None]) - self.offset[:, None]


class SurrogateControl:
    """A surrogate for each fold, which ends at its ``last_rows``. Later rows get the first one."""

    def __init__(
        self,
        integrator: Integrator,
        source: CheapRows,
        formula: Plain,
        by_fold: Sequence[Surrogate],
        last_rows: Array,
        cross_terms: Sequence[CrossTerms | None],
        *,
        n_rows: int,
        output_variance: Array,
        unexplained: Array,
        flips: Array,
        most_runs: float,
    ) -> None:
        """The first surrogate is integrated in full, the more precisely the better it fits.

        For each output, ``output_variance`` is its variance in the ``n_rows`` rows of the head,
        ``unexplained`` is 1 − R², and ``flips`` is as in `ControlErrors`. Sampling takes at most
        ``most_runs`` runs of the surrogate.
        """
        self.integrator, self.source, self.formula = integrator, source, formula
        self.by_fold, self.last_rows, self.cross_terms = by_fold, last_rows, cross_terms
        self.unexplained, self.flips = unexplained, flips
        # More rows may follow a long head, so then it is sampled for as long as time allows.
        wanted = (
            output_variance * SAMPLING_SHARE * np.sqrt(unexplained / n_rows) * (n_rows <= HEAD_ROWS)
        )
        centre = np.zeros_like(output_variance)
        first, cheap_rows = integrator.variances(by_fold[0], centre, wanted, most_runs)
        rows = min(CHEAP_ROWS_A_ROW * np.diff(last_rows).max(initial=1), cheap_rows / 4)
        self.variances = (
            [first]
            + [  # each is (scrambles, components, outputs)
                integrator.variances_beside(surrogate, by_fold[0], first, centre, rows, fold)
                for fold, surrogate in enumerate(by_fold[1:], start=1)
            ]
        )
        # Beyond so many rows, the runs themselves do better than the surrogate's sample.
        self.most_rows = max(cheap_rows / 2, n_rows)

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        fold_of_row = np.searchsorted(self.last_rows, rows) % len(self.by_fold)
        starts = np.flatnonzero(np.diff(fold_of_row, prepend=-1))
        each = [
            self._adjust(fold_of_row[start], values[..., start:stop], rows[start:stop])
            for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True)
        ]
        if len(each) == 1:
            return each[0]
        residuals = np.concatenate([adjusted.residuals for adjusted in each], axis=-1)
        return Adjusted(join_terms([adjusted.terms for adjusted in each], axis=-1), residuals)

    def _adjust(self, fold: int, values: Array, rows: Array) -> Adjusted:
        formula, surrogate = self.formula, self.by_fold[fold]
        if rows[0] >= self.most_rows:
            return NoControl(formula).adjust(values, rows)
        values = values[formula.value_columns]
        blocks = self.source.blocks(rows)
        by_run = np.array([surrogate(block) for block in blocks])
        predicted = self.source.design.arranged(by_run, rows)
        residuals = values - predicted
        np.copyto(predicted, np.nan, where=np.isnan(residuals))
        known = formula.expectations(
            self.integrator.anova.moments(self.variances[fold].mean(axis=0))
        )
        of_f, of_s = formula.terms(values, rows), formula.terms(predicted, rows)
        terms = map_terms(lambda f, s, mean: f - s + mean, of_f, of_s, known)
        if (cross_terms := self.cross_terms[fold]) is not None:
            terms = map_terms(np.add, terms, cross_terms.correction(blocks, residuals))
        return Adjusted(terms, residuals)

    def errors(self, n_rows: int, with_bounds: bool = True) -> ControlErrors:
        """The folds' errors count by their rows."""
        shares = np.minimum(np.diff(self.last_rows) / n_rows, 1.0)
        shares = np.r_[1 - shares.sum(), shares]
        variances = np.tensordot(shares, self.variances, axes=1)
        scatter = (variances - variances.mean(axis=0)) * min(self.most_rows / n_rows, 1.0)
        bound = self._bound(n_rows, shares) if with_bounds else 0 * scatter[0]
        return ControlErrors(bound, scatter, self.flips)

    def _bound(self, n_rows: int, shares: Array) -> Array:
        """Beyond the range that the rows' draws are expected to have; half as many for a count.

        The first fold stands for all, unless a count may make them differ beyond its values.
        """
        marginals = self.source.marginals
        is_count = np.array([each.discrete and each.ordered for each in marginals])
        tails = np.where(is_count, 1 / n_rows, 1 / (2 * n_rows))
        ends = np.column_stack([tails, 1 - tails])
        x = np.column_stack([m.quantile(u) for m, u in zip(marginals, ends, strict=True)])
        shares = shares if is_count.any() else np.ones(1)
        errors = [
            share * self.integrator.errors(surrogate, x, 2 * n_rows, self.unexplained).sum(axis=0)
            for share, surrogate in zip(shares, self.by_fold, strict=False)
        ]
        return sizes_of(self.variances[0].mean(axis=0)) * np.sum(errors, axis=0)


@dataclass(frozen=True)
class ByOutput:
    """A control for each set of outputs."""

    sets: Sequence[Array]
    controls: Sequence[Control]

    @property
    def _order(self) -> Array:
        return np.argsort(np.concatenate(self.sets))

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        if len(self.sets) == 1:
            return self.controls[0].adjust(values, rows)
        pairs, order = zip(self.sets, self.controls, strict=True), self._order
        each = [control.adjust(values[:, outputs], rows) for outputs, control in pairs]
        terms = join_terms([adjusted.terms for adjusted in each], axis=-2)
        residuals = np.concatenate([adjusted.residuals for adjusted in each], axis=1)
        return Adjusted(map_terms(lambda term: term[..., order, :], terms), residuals[:, order])

    def errors(self, n_rows: int, with_bounds: bool = True) -> ControlErrors | None:
        each = [control.errors(n_rows, with_bounds) for control in self.controls]
        if (some := next(filter(None, each), None)) is None:
            return None
        joined = [np.zeros((*field.shape[:-1], len(self._order))) for field in some]
        for outputs, errors in zip(self.sets, each, strict=True):
            if errors is not None:
                for field, own in zip(joined, errors, strict=True):
                    field[..., outputs] = own
        return ControlErrors(*joined)
