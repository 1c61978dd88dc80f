"""Weighted least squares for an expansion, on single runs or on the blocks of pick-freeze rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._designs.sobol import SobolDesign
from .._utils.types import Array
from .basis import MAX_INTERACTION, Basis
from .runs import Runs

# A basis on the blocks of a pick-freeze design, and the views in which it is fitted to them.


@dataclass(frozen=True)
class View:
    """One block of runs, or the difference of two blocks that differ in the inputs ``moved``.

    A difference sees only the terms with those inputs, and only the part of the residual that
    depends on them. That makes it sparse, and sharp for weak inputs.
    """

    block: int
    base: int | None
    moved: Array

    @property
    def start(self) -> int:
        """The block in which the inputs have not moved."""
        return self.block if self.base is None else self.base

    def of(self, values: Array) -> Array:
        """From ``(blocks, outputs, rows)`` to ``(outputs, rows)``."""
        return values[self.block] - (0.0 if self.base is None else values[self.base])


class InView(NamedTuple):
    """Some terms in one view."""

    at: Array  # the positions of those that it sees
    values: Array  # (those terms, rows)


class BlockBasis(Basis):
    """Each run takes every input from one of two sides, A and B. Single runs are one block of A."""

    def __init__(self, basis: Basis, design: SobolDesign | None) -> None:
        vars(self).update(vars(basis))
        if design is None:
            self.from_b = np.zeros((1, len(self.marginals)), dtype=bool)
            self.views = [View(0, None, ~self.from_b[0])]
        else:
            self.from_b = design.law.of_columns(design.from_b)
            self.views = self._views(design)

    def _views(self, design: SobolDesign) -> list[View]:
        blocks = {name: range(at.start, at.stop) for name, at in design.columns.items()}
        every = np.ones(len(self.marginals), dtype=bool)
        if "A" not in blocks:
            return [View(block, None, every) for block in range(design.runs_per_row)]
        views = [View(blocks[name][0], None, every) for name in ("A", "B")]
        for name, base in (("AB", blocks["A"][0]), ("BA", blocks["B"][0])):
            for block in blocks.get(name, ()):
                views.append(View(block, base, self.from_b[block] != self.from_b[base]))
        return views

    def table(self, sides: list[Runs]) -> Array:
        """All the polynomials on each side: ``(sides, polynomials, rows)``."""
        tables = [self.at(runs, np.arange(self.starts[-1])) for runs in sides]
        return tables[0][None] if len(tables) == 1 else np.array(tables)

    def polynomials_at(self, table: Array, numbers: Array, block: int) -> Array:
        """From the ``(sides, polynomials, rows)`` table to one block's ``(numbers, rows)``."""
        inputs = self.input_of[numbers]  # -1 for the constant, which is 1 on either side
        side = self.from_b[block][inputs].astype(int)  # (numbers,): 0 for A and 1 for B
        return table[side, numbers]

    def at_block(self, table: Array, terms: Array, block: int) -> Array:
        """The terms at one block's runs: ``(terms, rows)``.

        ``terms`` is ``(terms, MAX_INTERACTION)``, padded with the constant's number, 0. The product
        is built up place by place. Longer terms must come first, so that those which still have a
        polynomial at a place are the first so many.
        """
        values = self.polynomials_at(table, terms[:, 0], block)
        for place in range(1, MAX_INTERACTION):
            count = np.count_nonzero(terms[:, place])
            if count:
                numbers = terms[:count, place]
                values[:count] *= self.polynomials_at(table, numbers, block)  # (count, rows)
        return values

    def in_views(self, table: Array, terms: Array, views: list[View]) -> list[InView]:
        """The terms in each view. In a difference, those without a moved input cancel out."""
        starts = {block: self.at_block(table, terms, block) for block in {v.start for v in views}}
        found = []
        for view in views:
            if view.base is None:
                found.append(InView(np.arange(len(terms)), starts[view.block]))
            else:
                at = np.flatnonzero(self.touches(terms, view.moved))
                values = self.at_block(table, terms[at], view.block)
                values -= starts[view.base][at]
                found.append(InView(at, values))
        return found


# Solving normal equations, and dropping the unknowns that the data do not support.

COLLINEAR = 20.0  # the variance inflation at which a term's insignificance may be another's doing
INDISTINCT = 1e9  # and that at which the rows cannot tell it from the others at all
CAREFUL_STEPS = 4


@dataclass(frozen=True)
class Solution:
    coefficients: Array  # (terms, outputs)
    significance: Array  # each squared t-statistic, at its greatest over the outputs
    inflation: Array  # each variance, over what it would be without the other terms


def solve(gram: Array, right: Array) -> Solution:
    """By Cholesky, with a faint ridge for terms that the rows cannot tell apart.

    A step of refinement takes the ridge's bias out of all the other terms.
    """
    scale = 1 / np.sqrt(gram.diagonal() + 1e-6)[:, None]
    gram, right = gram * scale * scale.T, right * scale
    ridged = gram.copy()
    np.fill_diagonal(ridged, 1 + 1e-15 * len(gram))
    factor = linalg.cholesky(ridged.T, lower=True, overwrite_a=True, check_finite=False)
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
    scaled = inverse.T @ (inverse @ right)
    scaled += inverse.T @ (inverse @ (right - gram @ scaled))
    inflation = (inverse**2).sum(axis=0)
    return Solution(scaled * scale, (scaled**2).max(axis=1) / inflation, inflation)


def significant_terms(
    gram: Array, right: Array, solution: Solution, threshold: Array, most: int
) -> Array:
    """The positions of the terms that reach their threshold: at most ``most``, and always the last.

    Terms that stand in for one another all look insignificant, though some are needed. Of those,
    the half with the highest thresholds is dropped first, and the rest are solved for again.
    """
    keep = np.arange(len(gram))
    merit = _merit(solution, threshold)
    for _ in range(CAREFUL_STEPS):
        collinear = np.flatnonzero((merit <= 1) & (solution.inflation > COLLINEAR))
        if len(collinear) < 2:
            break
        plainest_first = collinear[np.argsort(threshold[keep[collinear]])]
        stays = merit > 1
        stays[plainest_first[: len(collinear) // 2]] = True
        keep = keep[stays]
        solution = solve(gram[np.ix_(keep, keep)], right[keep])
        merit = _merit(solution, threshold[keep])
    n_kept = min(np.count_nonzero(merit > 1), most + 1)
    return np.sort(keep[np.argsort(-merit)[:n_kept]])


def distinct_terms(gram: Array, threshold: Array, most_inflation: Array) -> Array:
    """The positions of the plainest terms that the rows can tell apart. The last one stays.

    If no row has some combination of discrete values, the fit may do anything there at no cost.
    Of the terms above their ``most_inflation``, the one with the highest threshold goes first.
    """
    keep = np.arange(len(gram))
    while True:
        inflation = solve(gram[np.ix_(keep, keep)], np.zeros((len(keep), 1))).inflation
        if not len(tied := keep[:-1][(inflation > most_inflation[keep])[:-1]]):
            return keep
        keep = keep[keep != tied[threshold[tied].argmax()]]


def _merit(solution: Solution, threshold: Array) -> Array:
    """Each term's significance over its threshold. The last term, the constant, always stays."""
    return np.append(solution.significance[:-1] / threshold[:-1], np.inf)


# The fit, with each view weighted by its precision.

LEAST_RESIDUAL = 1e-14  # of the output's spread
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


class ViewedRows:
    """The rows that one expansion is fitted to, in each view.

    ``table`` is the basis' table for those rows. ``values`` is ``(blocks, outputs, rows)``, each
    output scaled to about unit variance. A view goes without the rows in which it needs a run that
    has failed for any output.
    """

    def __init__(self, basis: BlockBasis, table: Array, values: Array) -> None:
        self.basis, self.table, self.values, self.views = basis, table, values, basis.views
        targets = [view.of(values) for view in self.views]
        self.present = [_present_rows(target) for target in targets]
        self.targets = [t[:, at] for t, at in zip(targets, self.present, strict=True)]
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


def variances_by_view(residuals: list[Array]) -> Array:
    return _floored(_mean_squares(residuals))


def _mean_squares(by_view: list[Array]) -> Array:
    """Each view's mean square. A view without rows counts as the worst of the others."""
    squares = np.array([np.mean(each**2) if each.size else np.nan for each in by_view])
    return np.nan_to_num(squares, nan=np.fmax.reduce(squares, initial=0.0))


def _floored(variances: Array) -> Array:
    return np.maximum(variances, max(variances.max() / WEIGHT_RANGE, LEAST_RESIDUAL**2))
