"""Solving normal equations, and dropping the unknowns that the data do not support."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._types import Array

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
    factor = linalg.cholesky(ridged, lower=True, overwrite_a=True, check_finite=False)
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
