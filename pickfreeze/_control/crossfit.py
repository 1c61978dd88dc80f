"""Cross-fitting: no row is adjusted by a surrogate that has seen it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._formulas.formula import Formula, Quantities, Seen
from .._formulas.indices import IndexFormula
from .._formulas.sums import Sums, Terms, join_terms, map_terms, merge
from .._models.designs import SobolDesign
from .._types import Array
from .weights import (
    STRETCHES,
    Weights,
    choose_weights,
    side_by_side,
    widening_for,
    widening_for_tails,
)

HEAD_ROWS = 2048
HEAD_VALUES = 2**20  # wide rows get a shorter head, down to a quarter
KEPT_VALUES = 2**22  # up to this size, the head's adjusted terms are kept between passes
MIN_ROWS = 16
# Far out in a heavy tail, f² is off by twice f times the residual, which grows faster than f does.
MISFIT_IN_TAILS = 6.0
FOLLOWED_INDICES = (0.45, 0.6)  # from where polynomials start to lose a tail, to where they have
RESIDUAL = "residual "  # before the name of a factor, marks that of the surrogate's residuals

Adjusted = tuple[dict[str, Terms], Array]
"""Terms with the same expectations as the formula's own, and the surrogate's residuals."""


class Surrogate(Protocol):
    accuracy: float

    def adjust(self, values: Array, rows: Array) -> Adjusted: ...


class Learner(Protocol):
    width: int
    runs_user_code: bool
    follows_tails: bool  # whether `widening_for_tails` is enough for its error beyond the last row

    def fit(self, values: Array, rows: Array) -> Surrogate: ...


@dataclass(frozen=True)
class ControlReport:
    """For each output, on the rows that were cross-fitted."""

    r2: Array
    gain: Array
    weight: Array


class Controlled(Formula):
    """An `IndexFormula` whose terms are steadied by a surrogate.

    The first rows, the head, are split into folds, and each fold gets a surrogate fitted on the
    others. All later rows share the first fold's surrogate.
    """

    pools_outputs, draws_per_row = True, 2

    def __init__(self, plain: IndexFormula, learner: Learner, design: SobolDesign) -> None:
        self.plain, self.learner, self.design = plain, learner, design
        self.width, self.depends_on_shift = plain.width + learner.width, plain.depends_on_shift
        self.runs_user_code, self.input_tail = learner.runs_user_code, plain.input_tail

    def without_control(self) -> Formula:
        return self.plain

    def head_rows(self, floats_per_row: int) -> int:
        fitting = 2 ** (HEAD_VALUES // floats_per_row).bit_length() // 2
        return int(np.clip(fitting, HEAD_ROWS // 4, HEAD_ROWS))

    def prepare(self, values: Array, rows: Array, offset: Array) -> Formula:
        if len(rows) < MIN_ROWS:
            return self.plain
        # The paper's corrections of V assume the variance of plain means. That of U adapts.
        corrected = self.plain.corrected and self.plain.method == "saltelli"
        fitted = Controlled(replace(self.plain, corrected=corrected), self.learner, self.design)
        fitted._cross_fit(values, rows)
        with np.errstate(all="ignore"):  # failed runs may leave an estimate no rows
            fitted._weigh(values, rows, offset)
        return fitted

    def _cross_fit(self, values: Array, rows: Array) -> None:
        n_folds = 8 if len(rows) <= 256 else 4
        self._edges = rows[np.arange(1, n_folds + 1) * len(rows) // n_folds - 1]
        folds = self._fold_of(rows)
        self._surrogates = [
            self.learner.fit(values[..., folds != fold], rows[folds != fold])
            for fold in range(n_folds)
        ]
        self.accuracy = max(surrogate.accuracy for surrogate in self._surrogates)
        self._kept: dict[int, Adjusted] = {}

    def _fold_of(self, rows: Array) -> Array:
        """Folds are stretches of the sequence, so each is a balanced set of Sobol' points."""
        return np.searchsorted(self._edges, rows) % len(self._edges)

    def _adjust(self, values: Array, rows: Array) -> Adjusted:
        if rows[0] in self._kept:
            return self._kept[rows[0]]
        folds = self._fold_of(rows)
        starts = np.flatnonzero(np.diff(folds, prepend=-1))
        spans = zip(starts, [*starts[1:], len(rows)], strict=True)
        parts = [self._surrogates[folds[a]].adjust(values[..., a:b], rows[a:b]) for a, b in spans]
        tables, residuals = zip(*parts, strict=True)
        return join_terms(tables, axis=-1), np.concatenate(residuals, axis=-1)

    def _weigh(self, values: Array, rows: Array, offset: Array) -> None:
        sums: dict[str, Sums] = {}
        (misfit, fourth), done = np.zeros((2, values.shape[1])), 0
        for chunk in self.chunks(values, rows):
            (adjusted, residuals), plain = self._adjust(*chunk), self.plain.terms(*chunk)
            if self.plain.width * values[0].size <= KEPT_VALUES:
                self._kept[chunk[1][0]] = adjusted, residuals
            squares = np.nan_to_num(residuals**2)
            misfit += squares.sum(axis=(0, 2))
            fourth += np.einsum("ckn,ckn->k", squares, squares)
            stretch = (done + np.arange(len(chunk[1]))) * STRETCHES // len(rows)
            done += len(stretch)
            for table, terms in adjusted.items():
                merge(sums, table, Sums.of(side_by_side(terms, plain[table]), stretch, STRETCHES))
        self._weights: Weights = choose_weights(self.plain, sums, offset, self.design.balanced)
        spread = np.nansum(values**2, axis=(0, 2))
        r2 = 1 - misfit / np.where(spread > 0, spread, np.nan)
        self.report = ControlReport(r2, self._weights.gain, self._weights.mean)
        kurtosis = fourth * np.isfinite(values).sum(axis=(0, 2)) / np.maximum(misfit**2, 1e-300)
        self._tails = (
            1.0 if self.design.bounded else widening_for_tails(self._weights.gain, kurtosis)
        )

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return self.terms_and_factors(values, rows)[0]

    def draws(self, values: Array) -> dict[str, Array]:
        return self.plain.draws(values)

    def terms_and_factors(
        self, values: Array, rows: Array
    ) -> tuple[dict[str, Terms], dict[str, Array]]:
        """Beside the output's factors: those of the residuals, and each row's influence."""
        tables, factors = self.plain.terms_and_factors(values, rows)
        if self._weights.any():
            adjusted, residuals = self._adjust(values, rows)
            tables = self._weights.blend(adjusted, tables)
            factors |= {RESIDUAL + name: f for name, f in self.plain.factors(residuals).items()}
        for table, terms in tables.items():
            factors[f"influence on {table}"] = self._weights.influence(table, terms)
        return tables, factors

    def rare_rows(self, seen: Seen) -> dict[str, Terms]:
        """As far as the control counts, what is rare is a large residual, not a large output."""
        plain = self.plain.rare_rows(seen)
        if not self._weights.any():
            return plain
        sizes = {
            name.removeprefix(RESIDUAL): size
            for name, size in seen.sizes.items()
            if name.startswith(RESIDUAL)
        }
        usual: dict[str, Terms] = {
            table: {name: sums[name].value[..., None] for name in sums.names}
            for table, sums in seen.sums.items()
        }
        residuals = replace(seen, sizes=sizes)
        misfit = MISFIT_IN_TAILS * residuals.output.size / seen.output.size
        crossed = (np.fmin(misfit, 1.0) * seen.tails["f"].heavy)[:, None]
        if self.learner.follows_tails:
            crossed *= np.interp(seen.tails["f"].index, FOLLOWED_INDICES, (0, 1))[:, None]
        adjusted = map_terms(
            lambda mean, of_e, of_f: mean + (1 - crossed) * of_e + crossed * (of_f - mean),
            usual,
            self.plain.rare_rows(residuals),
            plain,
        )
        return self._weights.blend(adjusted, plain)

    def widening(self, table: str, seen: Seen) -> Array:
        return widening_for(seen.sizes[f"influence on {table}"].effective_count) * self._tails

    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        return self.plain.quantities(sums, offset)
