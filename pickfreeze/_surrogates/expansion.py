"""Sparse orthonormal expansions of one output or of many.

A few outputs get their own terms each. Many outputs, such as a time series, share the terms of
their main principal components, and differ only in their coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._types import Array
from .basis import CONSTANT, first_occurrences, in_order
from .selection import MAX_TERMS, select_lone_terms, select_terms, without_frail_interactions
from .training import Fit, Training
from .views import BlockBasis

MAX_ALONE = 8  # up to so many outputs get their own terms
MAIN_COMPONENTS = 4


@dataclass(frozen=True)
class Expansion:
    terms: Array  # as `Basis` describes them
    coefficients: Array  # (terms, outputs)
    variances: Array  # of the residuals in each of the basis' views


def fit_expansion(
    basis: BlockBasis, table: Array, values: Array, scales: Array, additive: bool = False
) -> Expansion:
    """From ``(blocks, outputs, rows)`` values, and each output's root mean square.

    All the outputs get one set of terms. Only one output can be ``additive``.
    """
    training = Training(basis, table, values / np.where(scales > 0, scales, 1.0)[:, None])
    fit = select_lone_terms(training) if additive else _fit(training)
    coefficients = fit.solution.coefficients * scales
    return Expansion(fit.terms, coefficients, fit.variances)


def by_failed_runs(values: Array) -> list[Array]:
    """The outputs in sets that have failed in the same runs, those with fewest failures first."""
    failed = np.isnan(values).swapaxes(0, 1)  # (outputs, blocks, rows)
    if not failed.any():
        return [np.arange(len(failed))]
    sets: dict[bytes, list[int]] = {}
    for k in np.argsort(failed.sum(axis=(1, 2)), kind="stable").tolist():
        sets.setdefault(failed[k].tobytes(), []).append(k)
    return [np.array(outputs) for outputs in sets.values()]


def sets_that_share_terms(values: Array) -> list[Array]:
    """Outputs share terms only if the same runs have failed, as far as time allows."""
    if values.shape[1] <= MAX_ALONE:
        return list(np.arange(values.shape[1])[:, None])
    sets = by_failed_runs(values)
    if len(sets) > MAX_ALONE:
        sets[MAX_ALONE - 1 :] = [np.concatenate(sets[MAX_ALONE - 1 :])]
    return sets


def _fit(training: Training) -> Fit:
    if training.values.shape[1] == 1:
        return select_terms(training)
    terms = _terms_of_main_components(training)
    fit = training.solve(terms, training.solve(terms).variances)
    return without_frail_interactions(training, fit)


def _terms_of_main_components(training: Training) -> Array:
    """Those with the greatest coefficients, as many as the rows can bear.

    Polynomials are orthonormal only within a family. So each input keeps the family that the first
    component to use it has chosen.
    """
    values, n_rows = training.values, training.values.shape[-1]
    _, sizes, axes = linalg.svd(np.nan_to_num(values[0].T[:256]), full_matrices=False)
    terms, weights = [CONSTANT], [np.array([np.inf])]
    for size, axis in zip(sizes[:MAIN_COMPONENTS], axes, strict=False):
        component = axis @ values  # (blocks, rows)
        if size > 1e-8 * sizes[0] and np.nansum(component**2) > 0:
            spread = np.sqrt(np.nanmean(component**2))
            own = Training(training.basis, training.table, component[:, None] / spread)
            fit = select_terms(own, beside=np.vstack(terms))
            terms.append(fit.terms)
            weights.append(np.abs(fit.solution.coefficients[:, 0]) * spread)
    ranked = first_occurrences(np.vstack(terms)[np.argsort(-np.concatenate(weights))])
    return in_order(ranked[: min(MAX_TERMS // 2, n_rows * len(training.views) // 4 + 1)])
