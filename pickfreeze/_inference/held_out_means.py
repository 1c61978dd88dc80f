"""Means and ratios over held-out runs, with the errors that cross-fitting calls for."""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from .._utils.types import Array
from .estimates import SAMPLING, Estimate

CHANCE = 2.0  # a correction counts as far as its square exceeds so many times its variance

FEWEST_DEGREES = 2.0  # of freedom


def ratio_of_sums(
    top: Array, bottom: Array, count: Array, fold_of_group: Array, n_ways: int = 1
) -> Estimate:
    """Σ top / Σ bottom over the groups, with its standard error by the delta method.

    ``top`` is ``(..., outputs, groups)``. ``bottom`` and the ``count`` of each group's runs are
    ``(outputs, groups)``. A group's *influence* is how far it moves the ratio. In a crossed design,
    the sums have each run in ``n_ways`` groups, and the variances of the ways add up.

    A good surrogate leaves its error in a few runs, so the degrees of freedom are Satterthwaite's,
    from the influences' own kurtosis. An error that no run has shown may yet make the folds'
    surrogates differ, so the variance between folds counts if it is the greater.
    """
    total = bottom.sum(axis=-1)
    value = top.sum(axis=-1) / total
    influences = (top - value[..., None] * bottom) * (n_ways / total[:, None])
    by_fold = sums_by(fold_of_group, influences)  # (..., outputs, folds)
    n_groups, n_folds = np.maximum(np.count_nonzero(count, axis=-1), 3), by_fold.shape[-1]

    squares = influences**2
    sum_of_squares = squares.sum(axis=-1)
    between_groups = sum_of_squares * n_groups / (n_groups - 1)
    between_folds = np.sum(by_fold**2, axis=-1) * n_folds / (n_folds - 1)
    variance = np.maximum(between_groups, between_folds)

    unevenness = np.nan_to_num(np.sum(squares**2, axis=-1) / sum_of_squares**2) - 1 / n_groups
    freedom = np.clip(2 / np.maximum(unevenness, 1e-12), FEWEST_DEGREES, n_groups - 1)
    return Estimate(value, {SAMPLING: np.sqrt(variance)}, freedom, np.zeros((2, *value.shape)))


def between_scrambles(deviations: Array) -> Array:
    """The standard error of a mean over scrambles, from ``(scrambles, ...)`` deviations from it.

    It is enlarged so that a normal 95% interval is as wide as Student's for so few scrambles.
    """
    n = len(deviations)
    stretch = special.stdtrit(n - 1, 0.975) / special.ndtri(0.975)
    return stretch * np.sqrt(np.sum(deviations**2, axis=0) / (n * (n - 1)))


def sums_by(labels: Array, values: Array) -> Array:
    """Sum ``(..., runs)`` values by the runs' labels, which count from 0: ``(..., labels)``.

    With ``(ways, runs)`` labels, a run is shared equally among its own.
    """
    n_ways, n_runs = np.atleast_2d(labels).shape
    places = labels.ravel(), np.tile(np.arange(n_runs), n_ways)
    members = sparse.csr_matrix((np.full(labels.size, 1 / n_ways), places))  # (labels, runs)
    sums = members @ values.reshape(-1, n_runs).T  # (labels, cells)
    return sums.T.reshape(*values.shape[:-1], -1)


def folds_of_groups(ways: Array, fold_of_run: Array) -> Array:
    """A group of a crossed design lies in several folds, and counts as a fold of its own."""
    folds = np.arange(ways.max() + 1)
    if len(ways) == 1:
        folds[ways[0]] = fold_of_run
    return folds


def mean_over(ways: Array, values: Array, fold_of_run: Array | None = None) -> Estimate:
    """The means of ``(..., outputs, runs)`` values, for runs in the ``(ways, runs)`` groups."""
    count = sums_by(ways, np.ones((1, ways.shape[1])))
    folds = folds_of_groups(ways, ways[0] if fold_of_run is None else fold_of_run)
    with np.errstate(all="ignore"):  # the values may all be 0
        return ratio_of_sums(sums_by(ways, values), count, count, folds, len(ways))
