"""The formula of Sobol' indices, with its terms steadied by a control variate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._designs.mixing import SobolDesign
from .._formulas.estimates import ControlReport
from .._formulas.formula import Formula, Quantities, Seen, Unseen
from .._formulas.indices import IndexFormula
from .._formulas.sums import Sums, Terms, map_terms, merge
from .._types import Array
from .crossfit import Adjusted, Folds, Learner
from .weights import STRETCHES, choose_weights, side_by_side
from .widening import widening_for_few_rows, widening_for_tails

HEAD_ROWS = 2048
HEAD_VALUES = 2**20  # wide rows get a shorter head, down to a quarter
KEPT_VALUES = 2**22  # up to this size, the head's adjusted terms are kept between passes
MIN_ROWS = 16
# Far out in a heavy tail, f² is off by twice f times the residual, which grows faster than f does.
MISFIT_IN_TAILS = 6.0
FOLLOWED_INDICES = (0.45, 0.6)  # from where polynomials start to lose a tail, to where they have
RESIDUAL = "residual "  # before the name of a factor, marks that of the surrogate's residuals


class ControlToFit(Formula):
    """The plain formula, until `prepare` has seen the first rows and fitted the control."""

    pools_outputs, draws_per_row = True, 2

    def __init__(self, plain: IndexFormula, learner: Learner, design: SobolDesign) -> None:
        self.plain, self.learner, self.design = plain, learner, design
        self.width, self.depends_on_shift = plain.width + learner.width, plain.depends_on_shift
        self.runs_user_code, self.input_tail = learner.runs_user_code, plain.input_tail

    def without_control(self) -> Formula:
        return self.plain

    def head_rows(self, floats_per_row: int) -> int:
        fitting = 2 ** (HEAD_VALUES // floats_per_row).bit_length() // 2
        return min(max(fitting, HEAD_ROWS // 4), HEAD_ROWS)

    def prepare(self, values: Array, rows: Array, offset: Array) -> Formula:
        if len(rows) < MIN_ROWS:
            return self.plain
        # The paper's corrections of V assume the variance of plain means. That of U adapts.
        corrected = self.plain.corrected and self.plain.method == "saltelli"
        plain = replace(self.plain, corrected=corrected)
        return FittedControl(plain, self.learner, self.design, values, rows, offset)

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return self.plain.terms(values, rows)

    def draws(self, values: Array) -> dict[str, Array]:
        return self.plain.draws(values)

    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        return self.plain.quantities(sums, offset)


class FittedControl(ControlToFit):
    """Each term is a blend of the plain one and the adjusted one, by the weight that it has earned.

    The surrogates and the weights both come from the first rows, the head.
    """

    def __init__(
        self,
        plain: IndexFormula,
        learner: Learner,
        design: SobolDesign,
        values: Array,
        rows: Array,
        offset: Array,
    ) -> None:
        super().__init__(plain, learner, design)
        self.folds = Folds.fit(learner, values, rows)
        self.accuracy = self.folds.accuracy
        self._head: dict[int, Adjusted] = {}  # by the first row of each chunk
        with np.errstate(all="ignore"):  # failed runs may leave an estimate no rows
            sums, squares, fourth_powers = self._compare_on_head(values, rows)
            self.weights = choose_weights(plain, sums, offset, design.balanced)
        spread = np.nansum(values**2, axis=(0, 2))
        r2 = 1 - squares / np.where(spread > 0, spread, np.nan)
        self.control_report = ControlReport(r2, self.weights.gain, self.weights.mean)
        n_runs = np.isfinite(values).sum(axis=(0, 2))
        kurtosis = fourth_powers * n_runs / np.maximum(squares**2, 1e-300)
        self._for_tails = (
            1.0 if design.law.bounded else widening_for_tails(self.weights.gain, kurtosis)
        )

    def _compare_on_head(self, values: Array, rows: Array) -> tuple[dict[str, Sums], Array, Array]:
        """Sums of adjusted beside plain terms; each output's residuals to the powers 2 and 4."""
        sums: dict[str, Sums] = {}
        (squares, fourth_powers), done = np.zeros((2, values.shape[1])), 0
        for chunk, chunk_rows in self.chunks(values, rows):
            adjusted = self.folds.adjust(chunk, chunk_rows)
            if self.plain.width * values[0].size <= KEPT_VALUES:
                self._head[chunk_rows[0]] = adjusted
            squared = np.nan_to_num(adjusted.residuals**2)
            squares += squared.sum(axis=(0, 2))
            fourth_powers += np.einsum("ckn,ckn->k", squared, squared)
            stretch_of_row = (done + np.arange(len(chunk_rows))) * STRETCHES // len(rows)
            done += len(chunk_rows)
            for table, plain_terms in self.plain.terms(chunk, chunk_rows).items():
                both = side_by_side(adjusted.terms[table], plain_terms)
                merge(sums, table, Sums.of(both, stretch_of_row, STRETCHES))
        return sums, squares, fourth_powers

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return self.terms_and_factors(values, rows)[0]

    def terms_and_factors(
        self, values: Array, rows: Array
    ) -> tuple[dict[str, Terms], dict[str, Array]]:
        """Beside the output's factors: those of the residuals, and each row's influence."""
        tables, factors = self.plain.terms_and_factors(values, rows)
        adjusted = self._head.pop(rows[0], None)
        if self.weights.any():
            adjusted = adjusted or self.folds.adjust(values, rows)
            tables = self.weights.blend(adjusted.terms, tables)
            of_residuals = self.plain.factors(adjusted.residuals)
            factors |= {RESIDUAL + name: factor for name, factor in of_residuals.items()}
        for table, terms in tables.items():
            factors[f"influence on {table}"] = self.weights.influence(table, terms)
        return tables, factors

    def rare_rows(self, seen: Seen) -> dict[str, Terms]:
        """As far as the control counts, what is rare is a large residual, not a large output.

        In a heavy tail, though, the surrogate misses a part of the output's own rare rows.
        """
        of_output = self.plain.rare_rows(seen)
        if not self.weights.any():
            return of_output
        sizes = {
            name.removeprefix(RESIDUAL): size
            for name, size in seen.sizes.items()
            if name.startswith(RESIDUAL)
        }
        residuals = replace(seen, sizes=sizes)
        usual: dict[str, Terms] = {
            table: {name: sums[name].value[..., None] for name in sums.names}
            for table, sums in seen.sums.items()
        }
        missed = self._missed_in_tails(seen, residuals)[:, None]
        adjusted = map_terms(
            lambda mean, of_e, of_f: mean + (1 - missed) * of_e + missed * (of_f - mean),
            usual,
            self.plain.rare_rows(residuals),
            of_output,
        )
        return self.weights.for_rare_rows().blend(adjusted, of_output)

    def _missed_in_tails(self, seen: Seen, residuals: Seen) -> Array:
        tail, misfit = seen.tails["f"], MISFIT_IN_TAILS * residuals.output.size / seen.output.size
        missed = np.fmin(misfit, 1.0) * tail.heavy
        if self.learner.follows_tails:
            return missed * np.interp(tail.index, FOLLOWED_INDICES, (0, 1))
        return missed

    def unseen(self, n_rows: int) -> Unseen | None:
        unseen = self.learner.unseen(self.folds.controls, n_rows)
        return unseen and Unseen(*(np.where(self.weights.mean > 0, each, 0.0) for each in unseen))

    def widening(self, table: str, seen: Seen) -> Array:
        effective_rows = seen.sizes[f"influence on {table}"].effective_count
        return widening_for_few_rows(effective_rows) * self._for_tails
