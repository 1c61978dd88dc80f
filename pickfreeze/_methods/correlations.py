r"""Partial rank correlations, Spearman's correlations and standardised regression coefficients.

Let C be the inputs' correlation matrix, and c their correlations with the output. Then

.. math::
    \beta = C^{-1} c, \qquad R^2 = c^\top \beta, \qquad
    \rho_j = \frac{\beta_j}{\sqrt{\beta_j^2 + (1 - R^2)\,(C^{-1})_{jj}}}

The SRC is β for the values. For their ranks, c is Spearman's correlation and ρ the PRCC. Standard
errors are those of a delete-a-group jackknife that ranks the runs anew each time. For the two
correlations, it works on Fisher's z = artanh ρ. If the output has a heavy tail, the runs understate
its variance, and so the interval of an SRC reaches to 0.

References
----------
Marino, Hogue, Ray and Kirschner (2008), "A methodology for performing global uncertainty and
sensitivity analysis in systems biology", Journal of Theoretical Biology 254, 178–196.

Efron and Stein (1981), "The jackknife estimate of variance", The Annals of Statistics 9, 586–596.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._data.sample import Sample
from .._inference.analysis import diagnose
from .._inference.estimates import exponents_of_outputs
from .._results.indices import MEASURES
from .._utils.types import Array

MOST_GROUPS = 50  # of the jackknife
SPARE_RUNS = 5  # beyond the number of a regression's coefficients
MOST_LEVELS = 50  # of a category, which the regressions allow for
ROUNDING = 1e-10  # in a correlation


def correlations(sample: Sample, level: float, seed: int) -> Array:
    """``(outputs, measures, varying columns, 4)``. A category without an order has NaN.

    The runs of a crossed or repeated design count by their clusters. Of others, only the
    independent ones are used.
    """
    columns = sample.varying
    numbers = np.full((len(sample.y), len(MEASURES), len(columns), 4), np.nan)
    if not sample.clusterings:
        sample = sample.only(sample.independent)
        sample = Sample.of(sample.columns, sample.x, sample.y)
    sample = sample.renumbered(np.random.default_rng(seed))
    ordered = np.flatnonzero([not sample.is_categorical(j) for j in columns])
    patterns, pattern_of = np.unique(~np.isnan(sample.y), axis=0, return_inverse=True)
    for i, ran in enumerate(patterns):
        if ran.sum() >= SPARE_RUNS and len(ordered):
            outputs, own = np.flatnonzero(pattern_of.ravel() == i), sample.only(ran)
            found = _with_intervals(_regressors(own, columns), own.y[outputs], own.ways, level)
            numbers[np.ix_(outputs, np.arange(len(MEASURES)), ordered)] = found[
                :, :, : len(ordered)
            ]
    return numbers


def _regressors(sample: Sample, columns: list[int]) -> Array:
    """``(regressors, runs)``: the ordered inputs, then indicators of the categories' values."""
    found = [sample.x[:, j] for j in columns if not sample.is_categorical(j)]
    for column in (sample.x[:, j] for j in columns if sample.is_categorical(j)):
        values, counts = np.unique(column, return_counts=True)
        found += [1.0 * (column == each) for each in values[np.argsort(-counts)[1:MOST_LEVELS]]]
    return np.array(found)


def _with_intervals(x: Array, y: Array, ways: Array, level: float) -> Array:
    """``(outputs, measures, regressors, 4)``. The variances of a crossed design's ways add up."""
    values = np.vstack([x, y])
    values = np.ldexp(values, -exponents_of_outputs(values)[:, None])
    codes = np.array([np.unique(each, return_inverse=True)[1] for each in values])

    def without(left_out: Array) -> Array:
        return _measures(values[:, ~left_out], _ranks(codes[:, ~left_out]), len(x))

    with np.errstate(all="ignore"):  # an output may be constant, or the regression singular
        estimate = without(np.zeros(ways.shape[1], dtype=bool))
        variance, fewest_groups = np.zeros_like(estimate), MOST_GROUPS
        for way in ways:
            groups = np.unique(way, return_inverse=True)[1] % MOST_GROUPS
            n_groups = int(groups.max()) + 1
            replicates = [without(groups == g) for g in range(n_groups)]
            variance += (n_groups - 1) * np.var(replicates, axis=0)
            fewest_groups = min(fewest_groups, n_groups)
    error = np.sqrt(np.where(np.isnan(variance), np.inf, variance)) + ROUNDING
    half_width = special.stdtrit(fewest_groups - 1, (1 + level) / 2) * error
    numbers = np.stack([estimate, error, estimate - half_width, estimate + half_width], axis=-1)
    is_heavy = diagnose(y, np.zeros(len(y), dtype=bool)).doubtful
    numbers[is_heavy, 2, :, 2:] = np.clip(numbers[is_heavy, 2, :, 2:], [-np.inf, 0], [0, np.inf])
    correlation = np.tanh(numbers[:, :2])
    correlation[..., 1] = error[:, :2] / np.cosh(estimate[:, :2]) ** 2
    return np.concatenate([correlation, numbers[:, 2:] + 0 * estimate[:, 2:, :, None]], axis=1)


def _ranks(codes: Array) -> Array:
    """Mid-ranks, up to a shift, from each value's place among the distinct ones of its variable."""
    codes = codes + np.arange(len(codes))[:, None] * (codes.max() + 1)
    counts = np.bincount(codes.ravel())
    return (counts.cumsum() - counts / 2)[codes]


def _measures(values: Array, ranks: Array, n_regressors: int) -> Array:
    """``(outputs, measures, regressors)``, with Fisher's z for the correlations."""
    spearman, _, prcc = _regression(ranks, n_regressors)
    z = np.arctanh(np.clip([prcc, spearman], ROUNDING - 1, 1 - ROUNDING))
    return np.array([*z, _regression(values, n_regressors)[1]]).transpose(2, 0, 1)


def _regression(variables: Array, n_regressors: int) -> tuple[Array, Array, Array]:
    """c, β and ρ, each ``(regressors, outputs)``. Collinear regressors have no β or ρ."""
    centred = variables - variables.mean(axis=1, keepdims=True)
    sizes = np.sqrt(np.einsum("ij,ij->i", centred, centred))
    sizes[np.ptp(variables, axis=1) == 0] = np.nan
    products = centred[:n_regressors] @ centred.T / np.outer(sizes[:n_regressors], sizes)
    between, c = np.nan_to_num(products[:, :n_regressors]), products[:, n_regressors:]
    inverse = np.linalg.pinv(between, ROUNDING, hermitian=True)
    beta = inverse @ np.nan_to_num(c) + 0 * c
    unexplained = np.maximum(1 - np.nansum(beta * c, axis=0), ROUNDING)
    is_identified = np.sum(inverse * between, axis=1) > 1 - ROUNDING**0.5
    beta[~is_identified | (variables.shape[1] < n_regressors + SPARE_RUNS)] = np.nan
    return c, beta, beta / np.sqrt(beta**2 + np.outer(inverse.diagonal(), unexplained))
