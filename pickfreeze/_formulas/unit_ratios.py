"""Means and ratios over held-out runs, with the errors that cross-fitting calls for."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._types import Array
from .estimates import Estimate
from .evidence import sums_by

FEWEST_DEGREES = 2.0  # of freedom


def ratio_of_sums(top: Array, bottom: Array, count: Array, fold_of_unit: Array) -> Estimate:
    """Σ top / Σ bottom over the units, with its standard error by the delta method.

    ``top`` is ``(..., outputs, units)``. ``bottom`` and the ``count`` of each unit's runs are
    ``(outputs, units)``. A unit's *pull* is how far it moves the ratio.

    A good surrogate leaves its error in a few runs, so the degrees of freedom are Satterthwaite's,
    from the pulls' own kurtosis. An error that no run has shown may yet make the folds' surrogates
    differ, so the variance between folds counts if it is the greater.
    """
    total = bottom.sum(axis=-1)
    value = top.sum(axis=-1) / total
    pulls = (top - value[..., None] * bottom) / total[:, None]  # (..., outputs, units)
    fold_pulls = sums_by(fold_of_unit, pulls)  # (..., outputs, folds)
    n_units, n_folds = np.maximum(np.count_nonzero(count, axis=-1), 3), fold_pulls.shape[-1]

    squares = pulls**2
    sum_of_squares = squares.sum(axis=-1)
    between_units = sum_of_squares * n_units / (n_units - 1)
    between_folds = np.sum(fold_pulls**2, axis=-1) * n_folds / (n_folds - 1)
    variance = np.maximum(between_units, between_folds)

    unevenness = np.nan_to_num(np.sum(squares**2, axis=-1) / sum_of_squares**2) - 1 / n_units
    freedom = np.clip(2 / np.maximum(unevenness, 1e-12), FEWEST_DEGREES, n_units - 1)
    return Estimate(value, np.sqrt(variance), freedom, np.zeros((2, *value.shape)))


def between_scrambles(deviations: Array) -> Array:
    """The standard error of a mean over scrambles, from ``(scrambles, ...)`` deviations from it.

    It is enlarged so that a normal 95% interval is as wide as Student's for so few scrambles.
    """
    n = len(deviations)
    stretch = special.stdtrit(n - 1, 0.975) / special.ndtri(0.975)
    return stretch * np.sqrt(np.sum(deviations**2, axis=0) / (n * (n - 1)))
