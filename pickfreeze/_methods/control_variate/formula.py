r"""The control variate: a formula of indices, less the variance that a surrogate explains.

With a cross-fitted surrogate s and a weight w from 0 to 1, each term T of a row becomes

.. math:: T(f) - w\,\bigl(T(s) - E\,T(s)\bigr)

`surrogates` fits s, `adjustment` gives T(s) and its mean, `cross_terms` takes more of the variance
off, `weights` chooses w, and `rare_rows` has what the intervals allow for.

References
----------
Owen (2013), "Monte Carlo theory, methods and examples", section 8.9.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._designs.pick_freeze import PickFreezeDesign
from ..._inference.anova import MEAN, ROUNDING, VARIANCE, Anova
from ..._inference.estimates import (
    EXTRAPOLATION,
    INTEGRATION,
    ControlReport,
    Errors,
    Estimate,
    FoldSurrogates,
)
from ..._inference.formula import ControlErrors, Formula, Quantities, Quantity, SampleSummary, Share
from ..._inference.held_out_means import between_scrambles
from ..._inference.scale import Scale
from ..._inference.sums import Sums, Terms, merge
from ..._surrogates.catalogue import catalogue_for
from ..._utils.types import Array
from ..sobol import IndexFormula
from .adjustment import HEAD_ROWS, Adjusted, Plain
from .rare_rows import RESIDUAL, RareRows
from .surrogates import ControlLearner
from .weights import SEGMENTS, Weights, choose_weights, side_by_side

# The errors of a control that no row shows, as a standard error of each estimate.


def hidden_errors(
    quantity: Quantity | Share, errors: ControlErrors, anova: Anova, weights: Weights
) -> Errors:
    """Those of integrating the surrogate, and of extrapolating it.

    The latter is a bound, so half of it counts as a standard error. For a share, the errors of its
    part and of the whole variance are both carried through the ratio.
    """
    value = quantity.value.value
    at: slice | int | None = anova.tables.get(quantity.table)
    if isinstance(quantity, Quantity) and quantity.table == "all":
        at = VARIANCE if quantity.degree > 1 else MEAN
    bound = 0 * value if at is None else errors.bound[at]
    whole_bound = errors.bound[VARIANCE]
    scatter = 0 * errors.scatter[:, VARIANCE] if at is None else errors.scatter[:, at]
    if isinstance(quantity, Quantity):
        sampled, rounding = between_scrambles(scatter), ROUNDING * np.abs(value)
    else:
        whole, share = quantity.whole.value, np.clip(value, 0, 1)
        of_whole = (
            errors.scatter[:, VARIANCE, None] if scatter.ndim > 2 else errors.scatter[:, VARIANCE]
        )
        sampled = between_scrambles(scatter - share * of_whole) / whole
        rounding = np.array(ROUNDING)
        # The share falls if its own part is off, and rises if the others are.
        moves = np.maximum(bound * (1 - share), share * (whole_bound - bound))
        left = np.maximum(whole - whole_bound, 1e-300)
        bound = np.minimum(moves / left, np.maximum(share, 1 - share))
    is_used = weights.mean > 0
    return {
        INTEGRATION: weights.if_rare[quantity.table] * sampled + is_used * rounding,
        EXTRAPOLATION: is_used * bound / 2,
    }


# The formula.

HEAD_VALUES = 2**20  # wide rows get a shorter head, down to a quarter
KEPT_VALUES = 2**22  # up to this size, the head's adjusted terms are kept between passes
MIN_ROWS = 16
SELDOM = 0.25  # runs on the wrong side of a threshold, for each event
SURROGATE_WIDTH = 128  # about how many numbers a surrogate holds for a row, to size chunks by


class ControlToFit(Formula):
    """The plain formula, until `prepare` has seen the first rows and fitted the control."""

    pools_outputs, draws_per_row = True, 2

    def __init__(self, plain: Plain, learner: ControlLearner, design: PickFreezeDesign) -> None:
        self.plain, self.learner, self.design = plain, learner, design
        self.width, self.depends_on_shift = plain.width + SURROGATE_WIDTH, plain.depends_on_shift
        self.runs_user_code, self.input_tail = learner.catalogue.runs_user_code, plain.input_tail
        self.value_columns = plain.value_columns  # for an event, the output's own values follow

    def without_control(self) -> Formula:
        return self.plain

    def head_rows(self, floats_per_row: int) -> int:
        fitting = 2 ** (HEAD_VALUES // floats_per_row).bit_length() // 2
        least = min(max(fitting, HEAD_ROWS // 4), HEAD_ROWS)
        return max(least, self.learner.head_rows(floats_per_row))

    def prepare(self, values: Array, rows: Array, offset: Array) -> Formula:
        plain = self.plain
        if len(rows) < MIN_ROWS:
            return plain
        if isinstance(plain, IndexFormula):
            # The paper's corrections of V assume the variance of plain means. That of U adapts.
            plain = replace(plain, corrected=plain.corrected and plain.method == "saltelli")
        return FittedControl(plain, self.learner, self.design, values, rows, offset)

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return self.plain.terms(values, rows)

    def draws(self, values: Array) -> dict[str, Array]:
        return self.plain.draws(values)

    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        return self.plain.quantities(sums, offset)

    def adjusted(self, shares: dict[str, Estimate]) -> dict[str, Estimate]:
        return self.plain.adjusted(shares)


class FittedControl(ControlToFit):
    """Each term is a blend of the plain one and the adjusted one, by the weight that it has earned.

    The surrogates and the weights both come from the first rows, the head.
    """

    def __init__(
        self,
        plain: Plain,
        learner: ControlLearner,
        design: PickFreezeDesign,
        values: Array,
        rows: Array,
        offset: Array,
    ) -> None:
        super().__init__(plain, learner, design)
        self.control, self._surrogates = learner.fit(values, rows, offset)
        values, rows = values[plain.value_columns, :, :HEAD_ROWS], rows[:HEAD_ROWS]
        self._head: dict[tuple[int, int], Adjusted] = {}  # by each chunk's first row and length
        self._errors: dict[int, ControlErrors | None] = {}  # for the latest number of rows
        with np.errstate(all="ignore"):  # failed runs may leave an estimate no rows
            self._mostly_noise = self._are_mostly_noise(values, rows)
            sums, squares = self._compare_on_head(values, rows)
            certain = self._mostly_noise | self._seldom_flip(values)
            self.weights = choose_weights(plain, sums, offset, design.balanced, certain)
        total = np.nansum(values**2, axis=(0, 2))
        r2 = 1 - squares / np.where(total > 0, total, np.nan)
        self.control_report = ControlReport(r2, self.weights.gain, self.weights.mean)

    def _are_mostly_noise(self, values: Array, rows: Array) -> Array:
        """For each output, whether over half of its residuals' variance is."""
        if not isinstance(self.plain, IndexFormula) or not self.plain.has_noisy_totals:
            return np.zeros(values.shape[1], dtype=bool)
        residuals = self.control.adjust(values[..., :256], rows[:256]).residuals
        once, again = (residuals[self.plain.columns[block]][0] for block in ("A", "A2"))
        return np.nansum((once - again) ** 2, axis=-1) > np.nansum(once**2 + again**2, axis=-1) / 2

    def _seldom_flip(self, values: Array) -> Array:
        """For each output, whether its event is far likelier than a run on the wrong side.

        A few events cannot show what the control gains, but the surrogate's residuals do.
        """
        if self.learner.threshold is None or not (
            errors := self.control.errors(1, with_bounds=False)
        ):
            return np.zeros(values.shape[1], dtype=bool)
        return errors.flips < SELDOM * np.nanvar(values, axis=(0, 2))

    def _adjust(self, values: Array, rows: Array) -> Adjusted:
        terms, residuals = self.control.adjust(values, rows)
        if isinstance(self.plain, IndexFormula) and self._mostly_noise.any():
            change = self.plain.without_squares(residuals)
            change = np.where(self._mostly_noise[:, None] & ~np.isnan(change), change, 0.0)
            total = terms["total_order"]
            terms = {**terms, "total_order": {**total, "part": total["part"] + change}}
        return Adjusted(terms, residuals)

    def _compare_on_head(self, values: Array, rows: Array) -> tuple[dict[str, Sums], Array]:
        """Sums of adjusted beside plain terms, and of each output's squared residuals."""
        sums: dict[str, Sums] = {}
        squares, done = np.zeros(values.shape[1]), 0
        for chunk, chunk_rows in self.chunks(values, rows):
            adjusted = self._adjust(chunk, chunk_rows)
            if self.plain.width * values[0].size <= KEPT_VALUES:
                self._head[chunk_rows[0], len(chunk_rows)] = adjusted
            squares += np.nansum(adjusted.residuals**2, axis=(0, 2))
            segment_of_row = (done + np.arange(len(chunk_rows))) * SEGMENTS // len(rows)
            done += len(chunk_rows)
            for table, plain_terms in self.plain.terms(chunk, chunk_rows).items():
                both = side_by_side(adjusted.terms[table], plain_terms)
                merge(sums, table, Sums.of(both, segment_of_row, SEGMENTS))
        return sums, squares

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return self.terms_and_factors(values, rows)[0]

    def terms_and_factors(
        self, values: Array, rows: Array
    ) -> tuple[dict[str, Terms], dict[str, Array]]:
        """Beside the output's factors: those of the residuals."""
        tables, factors = self.plain.terms_and_factors(values, rows)
        adjusted = self._head.pop((rows[0], len(rows)), None)
        if self.weights.any():
            adjusted = adjusted or self._adjust(values, rows)
            tables = self.weights.blend(adjusted.terms, tables)
            of_residuals = self.plain.factors(adjusted.residuals)
            factors |= {RESIDUAL + name: factor for name, factor in of_residuals.items()}
        return tables, factors

    def rare_rows(self, summary: SampleSummary) -> dict[str, Terms]:
        if not self.weights.any():
            return self.plain.rare_rows(summary)
        rows = RareRows(self.plain, summary, self.design.law.bounded)
        missed = rows.missed_in_tails(self.learner.follows_tails)
        return self.weights.for_rare_rows().blend(
            *rows.adjusted_and_plain(missed, self._mostly_noise)
        )

    def hidden_errors(self, quantity: Quantity | Share, n_rows: int) -> Errors:
        if n_rows not in self._errors:
            self._errors = {n_rows: self.control.errors(n_rows, self.weights.any())}
        if (errors := self._errors[n_rows]) is None:
            return {}
        return hidden_errors(quantity, errors, self.plain.anova, self.weights)

    def fold_surrogates(self, scale: Scale) -> tuple[FoldSurrogates, ...]:
        """On the output's own scale. Behind a threshold, the tally has not scaled it."""
        if self.learner.threshold is not None:
            return tuple(self._surrogates)
        factor = np.ldexp(1.0, scale.exponent)
        return tuple(each.rescaled(scale.centre, factor) for each in self._surrogates)


def controlled(
    control: Any,
    plain: Plain,
    design: PickFreezeDesign,
    n_rows: int,
    threshold: float | None = None,
) -> Formula:
    """The formula for the option ``control``."""
    if control is None:
        return plain
    n_runs = design.n_runs(0, max(n_rows, MIN_ROWS))
    catalogue = catalogue_for("control", control, design.law, design.seed, n_runs, or_else=", None")
    return ControlToFit(plain, ControlLearner(catalogue, design, plain, threshold), design)
