"""Choosing a sparse set of terms, and their coefficients, from the rows of some folds."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .basis import CONSTANT, MAX_INTERACTION, Basis, View, alone, in_order
from .families import offered_polynomials
from .least_squares import Solution, solve, survivors

MAX_TERMS = 256  # and up to twice that for many inputs
MAX_ROUNDS = 10
SCOUTING_ROUNDS = 2
MAX_PARENTS = 96
ROUNDING = 1e-14  # of the output's spread
WEIGHT_RANGE = 1e6
HURDLE = 2.0  # Akaike's: the squared t-statistic that the plainest term must reach
TAME_KURTOSIS = 5.0
PROGRESS = 0.8  # a round that leaves more than this of the residual variance is the last
MAX_LONE_PARENTS = 24


@dataclass(frozen=True)
class Fit:
    """A weighted least-squares fit over the views."""

    terms: Array
    solution: Solution
    residuals: list[Array]  # (outputs, rows) for each view
    variances: Array  # of each view's residuals

    def by_size(self) -> Array:
        return self.terms[np.argsort(-np.abs(self.solution.coefficients[:, 0]))]


def present_rows(target: Array) -> Array | slice:
    """The rows in which no output of an ``(outputs, rows)`` target has failed."""
    failed = np.asarray(np.isnan(target).any(axis=0))
    return ~failed if failed.any() else slice(None)


def _mean_squares(by_view: list[Array]) -> Array:
    """Each view's mean square. A view without rows counts as the worst of the others."""
    squares = np.array([np.mean(each**2) if each.size else np.nan for each in by_view])
    return np.nan_to_num(squares, nan=np.fmax.reduce(squares, initial=0.0))


class Training:
    """The rows that one surrogate learns from."""

    def __init__(self, basis: Basis, table: Array, values: Array) -> None:
        """``values`` is ``(blocks, outputs, rows)``, each output scaled to about unit variance.

        A view goes without the rows in which it needs a run that has failed for any output.
        """
        self.basis, self.table, self.views = basis, table, basis.views
        targets = [view.of(values) for view in self.views]
        self.present = [present_rows(target) for target in targets]
        self.targets = [t[:, rows] for t, rows in zip(targets, self.present, strict=True)]
        self.n_values = sum(target.shape[-1] for target in self.targets)
        room = int(np.clip(5 * len(self.views), MAX_TERMS, 2 * MAX_TERMS))
        self.max_terms = min(room, self.n_values // 4)

    def _in_views(self, terms: Array) -> list[tuple[Array, Array]]:
        seen = self.basis.in_views(self.table, terms, self.views)
        return [(at, each[:, rows]) for (at, each), rows in zip(seen, self.present, strict=True)]

    def solve(self, terms: Array, variances: Array | None = None) -> Fit:
        """Fit ``terms``, weighting each view by the inverse of its residuals' variance."""
        seen = self._in_views(terms)
        if variances is None:
            variances = self._floored(_mean_squares(self.targets))
        return self._fit(terms, seen, *self._normal_equations(len(terms), seen, variances))

    def _normal_equations(
        self, size: int, seen: list[tuple[Array, Array]], variances: Array
    ) -> tuple[Array, Array]:
        gram, right = np.zeros((size, size)), np.zeros((size, len(self.targets[0])))
        for (at, values), target, variance in zip(seen, self.targets, variances, strict=True):
            where = np.ix_(at, at) if len(at) < size else slice(None)
            gram[where] += values @ values.T / variance
            right[at] += values @ target.T / variance
        return gram, right

    def _fit(self, terms: Array, seen: list[tuple[Array, Array]], gram: Array, right: Array) -> Fit:
        solution = solve(gram, right)
        residuals = [
            target - solution.coefficients[at].T @ values
            for (at, values), target in zip(seen, self.targets, strict=True)
        ]
        # As in generalised cross-validation, allow for the rows that the fit has used up.
        left = max(1 - len(terms) / max(self.n_values, 1), 0.1)
        variances = _mean_squares(residuals) / left**2
        return Fit(terms, solution, residuals, self._floored(variances))

    @staticmethod
    def _floored(variances: Array) -> Array:
        return np.maximum(variances, max(variances.max() / WEIGHT_RANGE, ROUNDING**2))

    def select(self) -> Fit:
        """Fit the one output. A short first fit shows the interactions, to choose families by."""
        offered = offered_polynomials(self.basis, self.table, self.targets, self.present, CONSTANT)
        fit = self.solve(CONSTANT)
        if self.basis.has_choice:
            fit = self._grow(fit, offered, SCOUTING_ROUNDS)
            offered = offered_polynomials(
                self.basis, self.table, self.targets, self.present, fit.by_size()
            )
            still = np.isin(fit.terms, np.concatenate([[0], *offered.values()])).all(axis=1)
            fit = self.solve(fit.terms[still], fit.variances)
        return self._grow(fit, offered, MAX_ROUNDS)

    def _grow(self, fit: Fit, offered: dict[int, Array], rounds: int) -> Fit:
        """Add the terms that the residuals point to and drop the idle ones, while that helps."""
        for _ in range(rounds):
            new = self._candidates(fit, offered)
            if not len(new):
                break
            before, fit = fit, self._prune(in_order(np.vstack([fit.terms, new])), fit.variances)
            if np.mean(np.log(fit.variances / before.variances)) > np.log(PROGRESS):
                break
        return self._prune(fit.terms, fit.variances)

    def _prune(self, terms: Array, variances: Array) -> Fit:
        """Fit ``terms``, then again without those that fail their hurdle."""
        seen = self._in_views(terms)
        gram, right = self._normal_equations(len(terms), seen, variances)
        fit = self._fit(terms, seen, gram, right)
        # A term that is wild in the tails must earn more: no row has checked it there.
        wildness = 1 + self.basis.kurtosis_of[terms].prod(axis=-1) / TAME_KURTOSIS
        hurdle = self._hurdle(terms) * wildness * np.median(fit.variances / variances)
        keep = survivors(gram, right, fit.solution, hurdle, self.max_terms)
        if len(keep) == len(terms):
            return fit
        position = np.full(len(terms), -1)
        position[keep] = np.arange(len(keep))
        seen = [(position[at][position[at] >= 0], values[position[at] >= 0]) for at, values in seen]
        return self._fit(terms[keep], seen, gram[np.ix_(keep, keep)], right[keep])

    def _hurdle(self, terms: Array) -> Array:
        """The squared t-statistic that a term must reach: higher, the more terms are like it."""
        degrees = np.log(np.maximum(self.basis.degree_of[terms], 1)).sum(axis=-1)
        partners = np.maximum(np.count_nonzero(terms, axis=-1) - 1, 0)
        return HURDLE + degrees + partners * np.log(len(self.basis.design.inputs))

    def _candidates(self, fit: Fit, offered: dict[int, Array]) -> Array:
        """The terms that best match the residuals, among a parent times one more polynomial."""
        parents = self._parents(fit, offered)
        bases = {}
        found, merits = [CONSTANT[:0]], [np.empty(0)]
        for scout, numbers in offered.items():
            view = self.views[scout]
            base = view.block if view.base is None else view.base
            if base not in bases:
                bases[base] = self.basis.at_block(self.table, parents, base)
            residual = np.zeros(self.table.shape[-1])
            residual[self.present[scout]] = fit.residuals[scout][0]
            match = (
                self._match(view, parents, bases[base], numbers, residual) / fit.variances[scout]
            )
            match[
                (self.basis.input_of[parents][..., None] == self.basis.input_of[numbers]).any(1)
            ] = 0
            p, k = np.nonzero(match > HURDLE)
            terms = np.column_stack([numbers[k], parents[p, :-1]])
            found.append(terms)
            merits.append(match[p, k] / self._hurdle(terms))
        merit = np.concatenate(merits)
        room = min(32 + 2 * len(fit.terms), self.max_terms // 2)
        best = np.argsort(-merit)[: min(np.count_nonzero(merit > 1), 3 * room)]
        terms = -np.sort(-np.vstack(found)[best], axis=1)
        _, first = np.unique(terms, axis=0, return_index=True)
        return terms[np.sort(first)[:room]]

    def _parents(self, fit: Fit, offered: dict[int, Array]) -> Array:
        """The greatest terms, whole or less one polynomial.

        The first two degrees of the worst-fitted inputs join them, or an interaction of inputs
        that do nothing alone would never be found.
        """
        worst = sorted(offered, key=lambda scout: -fit.variances[scout])
        lone = np.concatenate([CONSTANT[0, :1], *(offered[scout] for scout in worst)])
        lone = alone(lone[self.basis.degree_of[lone] <= 2][: MAX_LONE_PARENTS + 1])
        terms = fit.by_size()
        less_one = terms[:, None] * (1 - np.eye(MAX_INTERACTION + 1, MAX_INTERACTION, dtype=int))
        parents = -np.sort(-less_one.reshape(-1, MAX_INTERACTION), axis=1)
        parents = parents[parents[:, -1] == 0]
        _, first = np.unique(parents, axis=0, return_index=True)
        return in_order(np.vstack([parents[np.sort(first)[:MAX_PARENTS]], lone]))

    def _match(
        self, view: View, parents: Array, at_base: Array, numbers: Array, residual: Array
    ) -> Array:
        """How much of the residuals' sum of squares each parent times each polynomial explains."""

        def polynomials(block: int) -> Array:
            side = self.basis.from_b[block][self.basis.input_of[numbers]].astype(int)
            return self.table[side, numbers]

        step = polynomials(view.block) - (0.0 if view.base is None else polynomials(view.base))
        inner, norm = at_base @ (step * residual).T, at_base**2 @ (step**2).T
        moved = self.basis.touches(parents, view.moved)
        if view.base is not None and view.moved.sum() > 1 and moved.any():  # a group moves both
            new = self.basis.at_block(self.table, parents[moved], view.block)
            old, p, q = at_base[moved], polynomials(view.block), polynomials(view.base)
            inner[moved] = new @ (p * residual).T - old @ (q * residual).T
            norm[moved] = new**2 @ (p**2).T + old**2 @ (q**2).T - 2 * (new * old) @ (p * q).T
        return inner**2 / np.maximum(norm, 1e-6)
