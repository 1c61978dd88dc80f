"""Weighted least squares over the views of some pick-freeze rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .least_squares import Solution, solve
from .views import BlockBasis, InView

ROUNDING = 1e-14  # of the output's spread
WEIGHT_RANGE = 1e6  # no view counts more than so many times another


@dataclass(frozen=True)
class Fit:
    terms: Array
    solution: Solution
    residuals: list[Array]  # (outputs, rows) for each view
    variances: Array  # of each view's residuals

    def by_size(self) -> Array:
        """The terms, those with the greatest coefficients first."""
        return self.terms[np.argsort(-np.abs(self.solution.coefficients[:, 0]))]


@dataclass(frozen=True)
class Equations:
    """The normal equations for some terms, and the terms' values that they were made of."""

    terms: Array
    in_views: list[InView]
    gram: Array  # (terms, terms)
    right: Array  # (terms, outputs)

    def only(self, keep: Array) -> Equations:
        """Those for the terms at the positions ``keep``, with nothing computed again."""
        new_position = np.full(len(self.terms), -1)
        new_position[keep] = np.arange(len(keep))
        in_views = []
        for at, values in self.in_views:
            stays = new_position[at] >= 0
            in_views.append(InView(new_position[at][stays], values[stays]))
        return Equations(
            self.terms[keep], in_views, self.gram[np.ix_(keep, keep)], self.right[keep]
        )


class Training:
    """The rows that one surrogate learns from.

    ``table`` is the basis' table for those rows. ``values`` is ``(blocks, outputs, rows)``, each
    output scaled to about unit variance. A view goes without the rows in which it needs a run that
    has failed for any output.
    """

    def __init__(self, basis: BlockBasis, table: Array, values: Array) -> None:
        self.basis, self.table, self.values, self.views = basis, table, values, basis.views
        targets = [view.of(values) for view in self.views]
        self.present = [_present_rows(target) for target in targets]
        self.targets = [t[:, rows] for t, rows in zip(targets, self.present, strict=True)]
        self.n_values = sum(target.shape[-1] for target in self.targets)

    def solve(self, terms: Array, variances: Array | None = None) -> Fit:
        """Fit ``terms``. Until residuals' variances are known, the targets' own stand in."""
        if variances is None:
            variances = _floored(_mean_squares(self.targets))
        return self.fit(self.equations(terms, variances))

    def equations(self, terms: Array, variances: Array) -> Equations:
        """With each view weighted by the inverse of its variance."""
        size = len(terms)
        gram, right = np.zeros((size, size)), np.zeros((size, self.values.shape[1]))
        in_views = []
        for v, (at, values) in enumerate(self.basis.in_views(self.table, terms, self.views)):
            values = values[:, self.present[v]]
            products = values @ values.T / variances[v]  # of the terms that this view sees
            if len(at) < size:
                gram[np.ix_(at, at)] += products
            else:
                gram += products
            right[at] += values @ self.targets[v].T / variances[v]
            in_views.append(InView(at, values))
        return Equations(terms, in_views, gram, right)

    def fit(self, equations: Equations) -> Fit:
        solution = solve(equations.gram, equations.right)
        residuals = [
            target - solution.coefficients[at].T @ values
            for (at, values), target in zip(equations.in_views, self.targets, strict=True)
        ]
        # As in generalised cross-validation, allow for the rows that the fit has used up.
        left = max(1 - len(equations.terms) / max(self.n_values, 1), 0.1)
        return Fit(
            equations.terms, solution, residuals, _floored(_mean_squares(residuals) / left**2)
        )


def _present_rows(target: Array) -> Array | slice:
    failed = np.asarray(np.isnan(target).any(axis=0))
    return ~failed if failed.any() else slice(None)


def _mean_squares(by_view: list[Array]) -> Array:
    """Each view's mean square. A view without rows counts as the worst of the others."""
    squares = np.array([np.mean(each**2) if each.size else np.nan for each in by_view])
    return np.nan_to_num(squares, nan=np.fmax.reduce(squares, initial=0.0))


def _floored(variances: Array) -> Array:
    return np.maximum(variances, max(variances.max() / WEIGHT_RANGE, ROUNDING**2))
