"""A sparse orthonormal expansion as the control variate.

With f = s + e, every variance of f is that of s, plus twice a covariance of s and e, plus that of
e. The first is a sum of squared coefficients. The second is a sum of coefficients times E[Φ e],
which each view of a row estimates without bias. Only the third, which is of second order in e, is
left to the pick-freeze formula.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._formulas.estimates import root_mean_square
from .._formulas.indices import Components, IndexFormula
from .._formulas.sums import Terms, join_terms, map_terms
from .._formulas.tails import POWER_TAIL
from .._models.designs import SobolDesign
from .._types import Array
from .basis import CONSTANT, Basis, in_order
from .selection import MAX_TERMS, Fit, Training

MAX_ALONE = 8  # up to so many outputs get a basis each; more share that of their main components
MAIN_COMPONENTS = 4
ROUNDING = 1e-12  # what solving for the coefficients may leave in an index


class Expansion:
    """The fitted terms of some outputs."""

    def __init__(self, basis: Basis, formula: IndexFormula, fit: Fit, scale: Array) -> None:
        self.basis, self.formula, self.terms = basis, formula, fit.terms
        self.coefficients = fit.solution.coefficients * scale
        masks = self._masks()
        self.exact = masks @ self.coefficients**2
        # Views count by their precision. E[Φ²] is 1 in a block and 2 in a difference.
        seen = [
            np.ones(len(self.terms))
            if view.base is None
            else 2.0 * basis.touches(self.terms, view.moved)
            for view in basis.views
        ]
        self.information = np.array(seen).T / fit.variances  # (terms, views)
        information = self.information.sum(axis=1)
        self.readouts = []  # each view's parts, and its terms' weights in them
        for sees, variance in zip(seen, fit.variances, strict=True):
            weights = (masks * (2 / variance / information))[:, sees > 0]
            parts = np.flatnonzero(weights.any(axis=1))
            self.readouts.append((parts, weights[parts]))

    def _masks(self) -> Array:
        """The terms of the squared mean, the variance, and each first, total and second order."""
        members, (i, j) = self.basis.design.factors.members, self.formula.pairs
        varies = self.terms[:, 0] > 0
        total = self.basis.touches(self.terms, members)
        first = varies & ~self.basis.touches(self.terms, ~members)
        second = total[i] & total[j] & ~self.basis.touches(self.terms, ~(members[i] | members[j]))
        return np.vstack([~varies, varies, first, total, second]).astype(float)

    def adjust(self, values: Array, rows: Array) -> tuple[dict[str, Terms], Array]:
        seen = self.basis.in_views(self.basis.table(rows, self.terms), self.terms, self.basis.views)
        residuals = values - self._predict(seen, values.shape)
        parts = np.repeat(self.exact[..., None], len(rows), axis=-1)
        if np.isnan(values).any():
            for outputs in by_failed_runs(values):
                parts[:, outputs] += self._cross_terms(seen, residuals[:, outputs], outputs)
        else:
            parts += self._cross_terms(seen, residuals, slice(None))
        g, mean = len(self.basis.design.factors), self.coefficients[-1][:, None]
        known = self.formula.expectations(
            Components(mean, *parts[:2], *np.split(parts[2:], [g, 2 * g]))
        )
        tables = self.formula.terms(residuals, rows).items()
        adjusted: dict[str, Terms] = {
            table: {name: term + known[table][name] for name, term in terms.items()}
            for table, terms in tables
        }
        return adjusted, residuals

    def _cross_terms(
        self, seen: list[tuple[Array, Array]], residuals: Array, outputs: Array | slice
    ) -> Array:
        """Twice the covariance of s and e in each part: ``(parts, outputs, rows)``.

        In a row in which some views have failed, the others make up for them.
        """
        in_views = [view.of(residuals) for view in self.basis.views]
        present = ~np.isnan([each[0] for each in in_views])  # (views, rows)
        if not present.all():
            left = self.information @ present  # (terms, rows)
            share = left / self.information.sum(axis=1, keepdims=True)
            seen = [(at, values / np.where(left > 0, share, 1.0)[at]) for at, values in seen]
            in_views = [np.nan_to_num(each) for each in in_views]
        parts = np.zeros((len(self.exact), *residuals.shape[1:]))
        coefficients = self.coefficients[:, outputs]
        for e, (at, features), (which, weights) in zip(in_views, seen, self.readouts, strict=True):
            parts[which] += _partial_sums(weights, coefficients[at], features) * e
        return parts

    def _predict(self, seen: list[tuple[Array, Array]], shape: tuple[int, ...]) -> Array:
        predicted = np.empty(shape)
        for view, (at, features) in zip(self.basis.views, seen, strict=True):
            base = 0.0 if view.base is None else predicted[view.base]
            predicted[view.block] = base + self.coefficients[at].T @ features
        if "A2" in self.formula.columns:
            predicted[self.formula.columns["A2"]] = predicted[self.formula.columns["A"]]
        return predicted


def _partial_sums(weights: Array, coefficients: Array, features: Array) -> Array:
    """Σ_p weights[c, p]·coefficients[p, k]·features[p, n], with the smaller factor formed first."""
    (c, p), k, n = weights.shape, coefficients.shape[1], features.shape[1]
    if k <= n:
        return ((weights[:, None] * coefficients.T).reshape(c * k, p) @ features).reshape(c, k, n)
    return coefficients.T @ (weights[..., None] * features)


def by_failed_runs(values: Array) -> list[Array]:
    """The outputs in sets that have failed in the same runs, those with fewest failures first."""
    failed = np.isnan(values).swapaxes(0, 1)  # (outputs, blocks, rows)
    sets: dict[bytes, list[int]] = {}
    for k in np.argsort(failed.sum(axis=(1, 2)), kind="stable").tolist():
        sets.setdefault(failed[k].tobytes(), []).append(k)
    return [np.array(outputs) for outputs in sets.values()]


@dataclass
class Expansions:
    """One expansion for each output, or for each set of outputs."""

    parts: list[Expansion]
    outputs: list[Array]  # those of each part
    accuracy: float

    def adjust(self, values: Array, rows: Array) -> tuple[dict[str, Terms], Array]:
        if len(self.parts) == 1:
            return self.parts[0].adjust(values, rows)
        pairs = zip(self.parts, self.outputs, strict=True)
        tables, residuals = zip(
            *(part.adjust(values[:, k], rows) for part, k in pairs), strict=True
        )
        order = np.argsort(np.concatenate(self.outputs))
        joined = map_terms(lambda term: term[..., order, :], join_terms(tables, axis=-2))
        return joined, np.concatenate(residuals, axis=1)[:, order]


def _sets_with_one_basis(values: Array) -> list[Array]:
    """A few outputs stand alone. Many share a basis, as long as the same runs have failed."""
    if values.shape[1] <= MAX_ALONE:
        return list(np.arange(values.shape[1])[:, None])
    sets = by_failed_runs(values)
    if len(sets) > MAX_ALONE:
        sets[MAX_ALONE - 1 :] = [np.concatenate(sets[MAX_ALONE - 1 :])]
    return sets


class ExpansionLearner:
    """Fits `Expansions`."""

    width = MAX_TERMS
    runs_user_code = False

    def __init__(self, design: SobolDesign, formula: IndexFormula) -> None:
        self.basis, self.formula = Basis(design), formula
        self.follows_tails = not design.bounded and formula.input_tail < POWER_TAIL

    def fit(self, values: Array, rows: Array) -> Expansions:
        table = self.basis.table(rows)
        scale = root_mean_square(values)
        values = values / np.where(scale > 0, scale, 1.0)[:, None]
        sets = _sets_with_one_basis(values)
        fits = [self._fit(table, values[:, outputs]) for outputs in sets]
        parts = [
            Expansion(self.basis, self.formula, fit, scale[outputs])
            for fit, outputs in zip(fits, sets, strict=True)
        ]
        accuracy = ROUNDING + max(self.basis.error_of(fit.terms) for fit in fits)
        return Expansions(parts, sets, accuracy)

    def _fit(self, table: Array, values: Array) -> Fit:
        if values.shape[1] == 1:
            return self._select(table, values[:, 0])
        terms, training = self._shared_terms(table, values), Training(self.basis, table, values)
        return training.solve(terms, training.solve(terms).variances)

    def _select(self, table: Array, values: Array) -> Fit:
        return Training(self.basis, table, values[:, None]).select()

    def _shared_terms(self, table: Array, values: Array) -> Array:
        """The greatest terms of the outputs' main principal components."""
        _, sizes, axes = linalg.svd(np.nan_to_num(values[0].T[:256]), full_matrices=False)
        terms, weights = [CONSTANT], [np.array([np.inf])]
        for size, axis in zip(sizes[:MAIN_COMPONENTS], axes, strict=False):
            if size > 1e-8 * sizes[0]:
                component = axis @ values
                spread = root_mean_square(component[:, None])[0] or 1.0
                fit = self._select(table, component / spread)
                terms.append(fit.terms)
                weights.append(np.abs(fit.solution.coefficients[:, 0]) * spread)
        ranked = np.vstack(terms)[np.argsort(-np.concatenate(weights))]
        _, first = np.unique(ranked, axis=0, return_index=True)
        limit = min(MAX_TERMS // 2, values.shape[-1] * len(self.basis.views) // 4 + 1)
        return in_order(ranked[np.sort(first)[:limit]])
