r"""EVPPI from a table, by regressing the net benefits on just the columns Y that would be learnt.

.. math:: \text{EVPPI} \approx \overline{\max_k \hat g_k(Y)} - \max_k \overline{\hat g_k(Y)}

Nothing is assumed of the other columns, so they may depend on these in any way. What they do is
noise to the regression. The estimate is what the regression itself promises. The lower end is what
choosing by it gains on rows that it has not seen. For the upper end, the rows are also cut into
cells, each of which gets its own mean residual: the best of such noisy means flatters, as in
Jensen's bound, and shows what a smooth fit has missed.

References
----------
Strong, Oakley and Brennan (2014), "Estimating multiparameter partial expected value of perfect
information from a probabilistic sensitivity analysis sample: a nonparametric regression approach",
Medical Decision Making 34, 311–326.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from ..._data.sample import Sample, nearest_other
from ..._inference.estimates import Bracketed
from ..._inference.held_out_means import sums_by
from ..._models.groups import Factors
from ..._surrogates.catalogue import LEARNERS_UNDER_NOISE, Catalogue
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .analysis import Decision, Differences, Found, best_of, plain_findings
from .bounds import LAST_BITS, Means, gains, most_added, stacked, stake_of

MOST_CELLS, FEWEST_IN_CELL = 32, 12
MISSED = 4.0  # standard errors, by which neighbours' residuals must agree to show a miss
SLIGHT = 1e-3  # of the residuals' variance: a smaller miss is not worth a caveat
MOST_NEIGHBOURS = 20_000


class DecisionByTable(Decision):
    def __init__(
        self,
        sample_of: Callable[[int], Sample],
        factors: Factors,
        wanted: Sequence[Any] | None,
        level: float,
        seed: int,
    ) -> None:
        super().__init__(sample_of, wanted, level, seed)
        self.factors = factors

    def _analyse(self, sample: Sample) -> Found:
        means, values, caveats = means_over(sample, self.level), [], []
        for name, members in zip(self.factors.names, self.factors.members, strict=True):
            known = sample.of_columns(np.flatnonzero(members))
            value, is_short = by_regression(known, means, self.seed)
            values.append(value)
            if is_short:
                caveats.append(too_low(repr(name)))
        return Found({**plain_findings(sample.y, means), "evppi": stacked(values)}, caveats)


def means_over(sample: Sample, level: float) -> Means:
    """For independent runs, where the spread between folds says nothing new."""
    return Means(sample.group_codes, sample.group_codes, level)


def too_low(what: str) -> str:
    return (
        f"The regression misses some of the effect of {what}, so the value of learning it may be "
        f"too low. The interval allows for as much as shows. Use more rows, or a smaller group."
    )


def by_regression(sample: Sample, means: Means, seed: int) -> tuple[Bracketed, bool]:
    """The value of learning the sample's inputs, and whether the regression visibly falls short."""
    f = sample.y - sample.y[best_of(sample.y)]
    with one_blas_thread():
        catalogue = Catalogue(sample.marginals, seed, LEARNERS_UNDER_NOISE)
        differences = Differences.fit(catalogue, sample.with_outputs(f))
        fitted = differences.at(None, sample.x)
    held_out_gains = gains(f - differences.residuals, f)
    cells, left = _cells(sample.x), f - fitted
    by_cell = fitted + (sums_by(cells, left) / np.bincount(cells))[:, cells]
    missed = _missed(sample, left, seed)
    step = stake_of(f)
    low, high = means.of(held_out_gains, step=step), means.of(gains(by_cell, f), step=step)
    ceilings = [
        high.value[:, 0],
        gains(fitted, f).mean(axis=1),
        gains(by_cell, by_cell).mean(axis=1),
    ]
    if missed.any():
        ceilings.append((gains(fitted, fitted) + most_added(fitted, missed)).mean(axis=1))
    high = replace(high, value=np.max(ceilings, axis=0)[:, None])
    guess = gains(fitted, fitted).mean(axis=1)
    return means.least_gain(low, high, guess), bool(missed.any())


def _cells(x: Array) -> Array:
    """Halve the rows again and again, by each input in turn. Equal values stay together."""
    n_cells = np.clip(len(x) // FEWEST_IN_CELL, 1, MOST_CELLS)
    cells = np.zeros(len(x), dtype=int)
    for turn in range(int(np.log2(n_cells))):
        column, upper = x[:, turn % x.shape[1]], np.zeros(len(x), dtype=bool)
        for cell in np.unique(cells):
            own = column[cells == cell]
            median = np.median(own)
            upper[cells == cell] = own > median if median < own.max() else own >= median
        cells = 2 * cells + upper
    return np.unique(cells, return_inverse=True)[1]


def _missed(sample: Sample, residuals: Array, seed: int) -> Array:
    """For each option, the spread of what neighbouring rows' residuals share, if that is clear."""
    rows = np.unique(sample.groups, return_index=True)[1][:MOST_NEIGHBOURS]
    x, residuals = sample.x[rows], residuals[:, rows]
    places = np.where([m.ordered for m in sample.marginals], stats.rankdata(x, axis=0) / len(x), x)
    jitter = np.random.default_rng(seed).random(x.shape) * 1e-3 / len(x)
    products = residuals * residuals[:, nearest_other(places + jitter)]
    shared, error = products.mean(axis=1), products.std(axis=1) * np.sqrt(2 / len(x))
    slight = max(SLIGHT * residuals.var(axis=1).max(), LAST_BITS**2)
    is_clear = shared > np.maximum(MISSED * error, slight)
    return np.sqrt(np.where(is_clear, shared + 2 * error, 0.0))
