"""A sparse orthonormal expansion as the control variate.

With f = s + e, every variance of f is that of s, plus twice a covariance of s and e, plus that of
e. The first is a sum of squared coefficients. The second, the cross term, is a sum of coefficients
times E[Φ e], which each view of a row estimates without bias. Only the third, which is of second
order in e, is left to the pick-freeze formula.

The variances, called parts here, are in this order: the squared mean, the whole variance, then each
first-order, total and second-order one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._designs.mixing import SobolDesign
from .._formulas.estimates import root_mean_square
from .._formulas.formula import Unseen
from .._formulas.indices import Components, IndexFormula
from .._formulas.sums import join_terms, map_terms
from .._formulas.tails import POWER_TAIL
from .._surrogates.basis import Basis
from .._surrogates.expansion import Expansion, by_failed_runs, fit_expansions
from .._surrogates.runs import Runs
from .._surrogates.selection import MAX_TERMS
from .._surrogates.views import BlockBasis, InView
from .._types import Array
from .beyond_runs import Tails
from .crossfit import Adjusted

ROUNDING = 1e-12  # what solving for the coefficients may leave in an index


class ExpansionLearner:
    width = MAX_TERMS
    runs_user_code = False

    def __init__(self, design: SobolDesign, formula: IndexFormula) -> None:
        self.design, self.formula = design, formula
        self.basis = BlockBasis(Basis.of(design.law.marginals, further=False), design)
        self.follows_tails = not design.law.bounded and formula.input_tail < POWER_TAIL

    def table(self, rows: Array, terms: Array | None = None) -> Array:
        u = self.design.unit_points(int(rows[0]), int(rows[-1]) + 1)[:, rows - rows[0]]
        return self.basis.table([Runs.at_ranks(self.basis.marginals, side) for side in u], terms)

    def fit(self, values: Array, rows: Array) -> ExpansionControl:
        expansions = fit_expansions(self.basis, self.table(rows), values, root_mean_square(values))
        return ExpansionControl(
            [_Decomposition(self, expansion) for expansion in expansions],
            ROUNDING + max(self.basis.error_of(expansion.terms) for expansion in expansions),
        )

    def unseen(self, controls: Sequence[ExpansionControl], n_rows: int) -> Unseen | None:
        if not (tails := Tails(self.basis, self.design.factors.members, n_rows)).x:
            return None
        by_control = [control.unseen(tails) for control in controls]
        return Unseen(*(np.max(each, axis=0) for each in zip(*by_control, strict=True)))


@dataclass(frozen=True)
class ExpansionControl:
    """One expansion for each output, or for each set of outputs."""

    decompositions: list[_Decomposition]
    accuracy: float

    def unseen(self, tails: Tails) -> Unseen:
        order = np.argsort(np.concatenate([d.expansion.outputs for d in self.decompositions]))
        fields = zip(*(tails.of(d.expansion) for d in self.decompositions), strict=True)
        return Unseen(*(np.concatenate(each, axis=-1)[..., order] for each in fields))

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        if len(self.decompositions) == 1:
            return self.decompositions[0].adjust(values, rows)
        each = [d.adjust(values[:, d.expansion.outputs], rows) for d in self.decompositions]
        order = np.argsort(np.concatenate([d.expansion.outputs for d in self.decompositions]))
        terms = join_terms([adjusted.terms for adjusted in each], axis=-2)
        residuals = np.concatenate([adjusted.residuals for adjusted in each], axis=1)
        return Adjusted(map_terms(lambda term: term[..., order, :], terms), residuals[:, order])


class _Decomposition:
    """One expansion's parts, and how much each view says of its cross terms."""

    def __init__(self, learner: ExpansionLearner, expansion: Expansion) -> None:
        self.learner, self.formula, self.expansion = learner, learner.formula, expansion
        self.basis = basis = learner.basis
        in_part = self._terms_of_parts()  # (parts, terms)
        self.exact = in_part @ expansion.coefficients**2  # (parts, outputs)
        # Views count by their precision. E[Φ²] is 1 in a block, and 2 or 0 in a difference.
        mean_squares = np.array(
            [
                np.ones(len(expansion.terms))
                if view.base is None
                else 2.0 * basis.touches(expansion.terms, view.moved)
                for view in basis.views
            ]
        )
        self.information = mean_squares.T / expansion.variances  # (terms, views)
        self.readouts = []  # for each view: the parts that it bears on, and its terms' weights
        for mean_square, variance in zip(mean_squares, expansion.variances, strict=True):
            weights = (in_part * (2 / variance / self.information.sum(axis=1)))[:, mean_square > 0]
            parts = np.flatnonzero(weights.any(axis=1))
            self.readouts.append((parts, weights[parts]))

    def _terms_of_parts(self) -> Array:
        terms, touches = self.expansion.terms, self.basis.touches
        members, (i, j) = self.learner.design.factors.members, self.formula.pairs
        varies = terms[:, 0] > 0
        total = touches(terms, members)
        first = varies & ~touches(terms, ~members)
        second = total[i] & total[j] & ~touches(terms, ~(members[i] | members[j]))
        return np.vstack([~varies, varies, first, total, second]).astype(float)

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        terms = self.expansion.terms
        in_views = self.basis.in_views(self.learner.table(rows, terms), terms, self.basis.views)
        residuals = values - self._predict(in_views, values.shape)
        parts = np.repeat(self.exact[..., None], len(rows), axis=-1)  # (parts, outputs, rows)
        sets = by_failed_runs(values)
        for outputs in sets if len(sets) > 1 else [slice(None)]:
            parts[:, outputs] += self._cross_terms(in_views, residuals[:, outputs], outputs)
        n_factors, mean = len(self.learner.design.factors), self.expansion.coefficients[-1][:, None]
        by_order = np.split(parts[2:], [n_factors, 2 * n_factors])
        known = self.formula.expectations(Components(mean, parts[0], parts[1], *by_order))
        return Adjusted(map_terms(np.add, self.formula.terms(residuals, rows), known), residuals)

    def _predict(self, in_views: list[InView], shape: tuple[int, ...]) -> Array:
        """The surrogate's ``(blocks, outputs, rows)`` values. A difference adds to its base."""
        predicted, blocks = np.empty(shape), self.formula.columns
        for view, (at, values) in zip(self.basis.views, in_views, strict=True):
            base = 0.0 if view.base is None else predicted[view.base]
            predicted[view.block] = base + self.expansion.coefficients[at].T @ values
        if "A2" in blocks:
            predicted[blocks["A2"]] = predicted[blocks["A"]]
        return predicted

    def _cross_terms(
        self, in_views: list[InView], residuals: Array, outputs: Array | slice
    ) -> Array:
        """Twice the covariance of s and e in each part: ``(parts, outputs, rows)``.

        In a row in which some views have failed, the others make up for them.
        """
        errors = [view.of(residuals) for view in self.basis.views]  # each (outputs, rows)
        present = ~np.isnan([error[0] for error in errors])  # (views, rows)
        if not present.all():
            left = self.information @ present / self.information.sum(axis=1, keepdims=True)
            left[left == 0] = 1.0  # (terms, rows): the share of its information that a row has left
            in_views = [InView(at, values / left[at]) for at, values in in_views]
            errors = [np.nan_to_num(error) for error in errors]
        parts = np.zeros((len(self.exact), *residuals.shape[1:]))
        coefficients = self.expansion.coefficients[:, outputs]
        for error, (at, values), (which, weights) in zip(
            errors, in_views, self.readouts, strict=True
        ):
            parts[which] += _partial_sums(weights, coefficients[at], values) * error
        return parts


def _partial_sums(weights: Array, coefficients: Array, values: Array) -> Array:
    """Σ_p weights[c, p]·coefficients[p, k]·values[p, n], with the smaller factor formed first."""
    (c, p), k, n = weights.shape, coefficients.shape[1], values.shape[1]
    if k <= n:
        return ((weights[:, None] * coefficients.T).reshape(c * k, p) @ values).reshape(c, k, n)
    return coefficients.T @ (weights[..., None] * values)
