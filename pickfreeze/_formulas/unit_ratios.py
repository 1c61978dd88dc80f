"""Means and ratios over held-out runs, with the errors that cross-fitting calls for."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._types import Array
from .estimates import Estimate
from .evidence import sums_by

FEWEST_DEGREES = 2.0  # of freedom


def ratio_of_sums(top: Array, bottom: Array, count: Array, fold_of_unit: Array) -> Estimate:
    """Units run along the last axis. ``bottom`` and the ``count`` of their runs are by output.

    A good surrogate leaves its error in a few runs, so the degrees of freedom are Satterthwaite's,
    from the pulls' own kurtosis. An error that no run has shown may yet make the folds' surrogates
    differ, so the variance between folds counts if it is the greater.
    """
    total, n_units = bottom.sum(axis=-1), np.maximum(np.count_nonzero(count, axis=-1), 3)
    value = top.sum(axis=-1) / total
    pulls = (top - value[..., None] * bottom) / total[:, None]
    squares, folds = pulls**2, sums_by(fold_of_unit, pulls)
    sum_of_squares, n_folds = squares.sum(axis=-1), folds.shape[-1]
    variance = np.maximum(
        sum_of_squares * n_units / (n_units - 1),
        np.sum(folds**2, axis=-1) * n_folds / (n_folds - 1),
    )
    unevenness = np.nan_to_num(np.sum(squares**2, axis=-1) / sum_of_squares**2) - 1 / n_units
    freedom = np.clip(2 / np.maximum(unevenness, 1e-12), FEWEST_DEGREES, n_units - 1)
    return Estimate(value, np.sqrt(variance), freedom, np.zeros((2, *value.shape)))


def between_scrambles(deviations: Array) -> Array:
    """The standard error of their mean, along the first axis, stretched to Student's interval."""
    n = len(deviations)
    stretch = special.stdtrit(n - 1, 0.975) / special.ndtri(0.975)
    return stretch * np.sqrt(np.sum(deviations**2, axis=0) / (n * (n - 1)))
