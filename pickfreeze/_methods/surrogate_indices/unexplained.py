r"""Whose is the variance that a surrogate leaves unexplained?

Each ANOVA component has a share q = Var P e / Var e of it. The `bracket` takes 0 ≤ q ≤ 1. Here q
gets an estimate and a 95% range, from three kinds of evidence:

- **The residuals' main effects.** The mean product of residuals that are neighbours in X_j
  estimates Var E[e | X_j]. That is all that a first-order index lacks, and a part of the others.
- **The surrogate's own indices.** What it cannot learn is mostly an interaction of the inputs that
  it finds important: an input with the total index T takes part in about √T of it.
- **The residuals' sizes.** If they depend on an input, it takes part, however idle it seems.

The range is set on the scale that stabilises the variance of a proportion:

.. math:: \sin^2(\theta \pm \delta), \qquad \theta = \arcsin\sqrt{\hat q}

The high end of a total index has θ + θ² in place of θ, and that of a first-order index comes from
the main effect's own error. Single runs cannot identify a total index, so δ is calibrated, on the
tuning models.

References
----------
Gamboa, Gremaud, Klein and Lagnoux (2022), "Global sensitivity analysis: a novel generation of
mighty estimators based on rank statistics", Bernoulli 28, 2345–2374.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._inference.anova import VARIANCE, Anova
from ..._utils.types import Array

NEIGHBOURS = (1, 8)  # on each side: few for a fine effect, and more for a faint one
CLEAR = 3.5  # standard errors, from which an effect on the residuals is believed
ANGLE = 0.38  # δ, at which an idle input may have a seventh of the unexplained variance


class ResidualEffects(NamedTuple):
    """Each is ``(factors, outputs)``, and a part of the residuals' variance."""

    main: Array  # the main effect, as far as it is clear
    raw_main: Array  # the same, clear or not
    main_error: Array  # its standard error; infinite for a factor of several columns
    on_size: Array  # that variance, times the main effect's share in the variance of their sizes


def residual_effects(sample: Sample, residuals: Array, members: Array) -> ResidualEffects:
    """From the sample's runs in a random order. A factor has the most that any of its columns has.

    ``residuals`` is ``(outputs, runs)``, with NaN for a failed run. A column is judged on its
    independent draws: on the means of its clusters, if it has any.
    """
    draws = np.ones(len(sample), dtype=bool) if sample.clusterings else sample.independent
    both = np.array([residuals, np.abs(residuals)])[..., draws]
    both -= np.nanmean(both, axis=-1, keepdims=True)
    variances = np.nanmean(both**2, axis=-1)

    def of_column(j: int) -> list[tuple[Array, Array]]:
        x, values = sample.x[draws, j], both
        if (clustering := sample.clustering_of([j])) is not None:
            x, values = x[clustering.first_runs], clustering.means(both)
        return [_by_neighbours(x, values, k) for k in NEIGHBOURS]

    found = np.array([of_column(j) for j in range(sample.x.shape[1])]).swapaxes(0, 1)
    effects, errors = found[:, :, 0], found[:, :, 1]  # (NEIGHBOURS, columns, both, outputs)
    raw_main, raw_errors = np.array([effects[0, own, 0].max(axis=0) for own in members]), errors[0]
    effects = np.where(effects > CLEAR * errors, effects, 0.0).max(axis=0)
    effects[:, 1] *= variances[0] / np.fmax(variances[1], 1e-300)
    main, on_size = np.array([effects[own].max(axis=0) for own in members]).swapaxes(0, 1)
    is_alone = members.sum(axis=1, keepdims=True) == 1
    main_error = np.where(is_alone, raw_errors[members.argmax(axis=1), 0], np.inf)
    return ResidualEffects(main, raw_main, main_error, on_size)


def _by_neighbours(x: Array, values: Array, k: int) -> tuple[Array, Array]:
    """Var E[values | x] for centred ``(..., runs)`` values, and its standard error if it is 0."""
    ordered = values[..., np.argsort(x, kind="stable")]
    lags = range(1, k + 1)
    products = np.concatenate([ordered[..., i:] * ordered[..., :-i] for i in lags], axis=-1)
    count = np.maximum(np.count_nonzero(~np.isnan(products), axis=-1), 1)
    return np.nansum(products, axis=-1) / count, np.sqrt(np.nansum(products**2, axis=-1)) / count


def shares_of_unexplained(
    anova: Anova, indices: Array, effects: ResidualEffects, unexplained: Array
) -> Array:
    """The low end of q, its estimate and its high end: ``(3, components, outputs)``.

    ``indices`` are the surrogate's own, and ``unexplained`` is Var e without any known noise.
    """
    main, raw_main, main_error, on_size = np.array(effects) / np.fmax(unexplained, 1e-300)
    at = anova.tables
    first, total = at["first_order"], at["total_order"]
    main = np.minimum(main, 1.0)
    rest = np.maximum(1 - main.sum(axis=0), 0.0)

    def importance(index: Array) -> Array:
        return np.clip(np.maximum(index, np.maximum(on_size, main)), 0, 1)

    shares = np.clip(indices, 0, 1)  # which is the share of a pair
    shares[first] = main + rest * shares[first] ** 2 * np.isinf(main_error)
    shares[total] = main + rest * np.sqrt(importance(indices[total]))
    if "shapley" in at:  # they add up to 1
        weights = importance(indices[at["shapley"]]) + 1e-12
        alone = main / np.maximum(main.sum(axis=0), 1.0)
        shares[at["shapley"]] = alone + rest * weights / weights.sum(axis=0)

    angles = np.arcsin(np.sqrt(np.clip(shares, 0, 1))) + ANGLE * np.reshape([-1, 0, 1], (3, 1, 1))
    angles[2, total] += angles[1, total] ** 2  # a solver's error has all the inputs that matter
    found = np.sin(np.clip(angles, 0, np.pi / 2)) ** 2
    # A range that ends at 1 would put the worst case at its very edge. The bracket cuts this one.
    found[2] += np.maximum(angles[2] - np.pi / 2, 0.0)

    # A main effect has a standard error. If it is clear, its finest part may still be in the rest.
    high = np.maximum(np.maximum(raw_main, 0) + 2 * main_error, found[2, total] * (main > 0))
    found[2, first] = np.where(np.isinf(main_error), found[2, first], np.minimum(high, 1.0))
    found[:, :VARIANCE], found[:, VARIANCE] = 0.0, 1.0
    return found
