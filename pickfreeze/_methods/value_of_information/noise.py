"""A simulator's own noise in a decision. Nobody can learn it, so it has no value.

The residuals of a surrogate then hold both noise and what the surrogate has missed. Runs that are
alike in what would be learnt share only the latter.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from ..._data.sample import Sample, nearest_other
from ..._inference.estimates import SHARE, Bracketed
from ..._inference.held_out_means import sums_by
from ..._utils.types import Array
from .bounds import LAST_BITS, Means, gains, is_best

MOST_CELLS, FEWEST_IN_CELL = 32, 12
MISSED = 4.0  # standard errors, by which neighbours' residuals must agree to show a miss
SLIGHT = 1e-3  # of the residuals' variance: a smaller miss is not worth a caveat
MOST_NEIGHBOURS = 20_000
LOCAL_ERROR = 3.0  # how far a fit may be off where options tie, in standard errors of its mean
NOTABLE = 0.05  # of the EVPI
EVERYWHERE = 0.3  # the median residual over their root mean square: less for a rough model


class AlikeRuns:
    """The runs of a sample that are alike in its inputs. Values are ``(options, runs)``."""

    def __init__(self, sample: Sample, seed: int) -> None:
        self.sample, self.seed, self._cells = sample, seed, dict[int, Array]()

    def cell_means(self, values: Array, most_cells: int = MOST_CELLS) -> Array:
        """For each run, the mean over its cell."""
        if most_cells not in self._cells:
            self._cells[most_cells] = _cells(self.sample.x, most_cells)
        cells = self._cells[most_cells]
        return (sums_by(cells, values) / np.bincount(cells))[:, cells]

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """A run of each group, and the nearest other such run."""
        rows = np.unique(self.sample.groups, return_index=True)[1][:MOST_NEIGHBOURS]
        x, is_ordered = self.sample.x[rows], [m.ordered for m in self.sample.marginals]
        places = np.where(is_ordered, stats.rankdata(x, axis=0) / len(x), x)
        jitter = np.random.default_rng(self.seed).random(x.shape) * 1e-3 / len(x)
        return rows, rows[nearest_other(places + jitter)]

    def shared(self, residuals: Array) -> tuple[Array, Array]:
        """For each option, the mean product of neighbours' residuals, and its standard error."""
        rows, neighbours = self._pairs
        products = residuals[:, rows] * residuals[:, neighbours]
        return products.mean(axis=1), products.std(axis=1) * np.sqrt(2 / len(rows))

    def missed_spread(self, residuals: Array) -> Array:
        """For each option, the spread of what neighbours' residuals share, if that is clear."""
        shared, error = self.shared(residuals)
        slight = max(SLIGHT * residuals.var(axis=1).max(), LAST_BITS**2)
        is_clear = shared > np.maximum(MISSED * error, slight)
        return np.sqrt(np.where(is_clear, shared + 2 * error, 0.0))


def alike_in(x: Array, groups: Array | None, seed: int) -> AlikeRuns:
    """For ``(runs, columns)`` numbers."""
    return AlikeRuns(Sample.of_table(pd.DataFrame(x), np.empty((0, len(x))), groups), seed)


def _cells(x: Array, most: int) -> Array:
    """Halve the rows again and again, by each input in turn. Equal values stay together."""
    n_cells = np.clip(len(x) // FEWEST_IN_CELL, 1, most)
    cells = np.zeros(len(x), dtype=int)
    for turn in range(int(np.log2(n_cells))):
        column = x[:, turn % x.shape[1]]
        by_cell = pd.Series(column).groupby(cells)
        median, most_in_cell = (by_cell.transform(how).to_numpy() for how in ("median", "max"))
        cells = 2 * cells + np.where(median < most_in_cell, column > median, column >= median)
    return np.unique(cells, return_inverse=True)[1]


def chances_without_noise(
    guess: Array, residuals: Array, missed: Array, means: Means, are_the_runs: bool
) -> Bracketed:
    """Of each option having the greatest mean given the inputs, from a ``guess`` at some draws.

    The ends are those if its guess is lower, or higher, by as much as the noise may have moved it.
    """
    errors = LOCAL_ERROR * means.of(residuals).std_error[:, 0] + missed
    chances = np.empty((2, *guess.shape))
    for k, own in enumerate(np.eye(len(guess))[..., None]):
        shift = own * (errors[k] + np.delete(errors, k).max())
        chances[:, k] = [is_best(guess + sign * shift)[k] for sign in (-1, 1)]
    if not are_the_runs:
        chances = np.broadcast_to(chances.mean(axis=-1, keepdims=True), (2, *residuals.shape))
    low, high = (means.of(each, step=float(are_the_runs)) for each in chances)
    return Bracketed(is_best(guess).mean(axis=1)[:, None], low, high, SHARE)


def undeclared_noise_caveats(sample: Sample, residuals: Array, evpi: float, seed: int) -> list[str]:
    """If a notable part of the EVPI rests on held-out ``residuals`` that look like noise."""
    f = sample.y
    at_stake = gains(f, f)[0].mean() - gains(f - residuals, f)[0].mean()
    if at_stake <= NOTABLE * evpi + LAST_BITS:
        return []
    k = int(residuals.var(axis=1).argmax())
    own = residuals[k] - residuals[k].mean()
    is_unshared = AlikeRuns(sample, seed).shared(own[None])[0] < own.var() / 3
    if len(sample.ways) > 1:  # noise is no effect of a scenario or of a policy
        effects = sum(
            each.means(own)[each.codes] for each in sample.clusterings if not each.is_nested
        )
        is_unshared &= np.var(own - effects) > own.var() / 2
    if _has_unequal_twins(sample):
        sign = "Runs with the same inputs have different net benefits."
    elif is_unshared and np.median(np.abs(own)) > EVERYWHERE * own.std():
        sign = "The inputs leave a part of the net benefits unexplained that looks like noise."
    else:
        return []
    return [
        f"{sign} The EVPI counts it as if it could be learnt, and is then too high. If it is the "
        f"simulator's own noise, set stochastic=True. If it comes from further inputs, or from a "
        f"rough model, the values stand."
    ]


def _has_unequal_twins(sample: Sample) -> bool:
    """Among the differences between the options."""
    _, first, cell = np.unique(sample.x, axis=0, return_index=True, return_inverse=True)
    differences = sample.y - sample.y[0]
    apart = differences - differences[:, first[cell.ravel()]]
    return bool(np.any(np.abs(apart) > 1e-6 * np.ptp(differences, axis=1, keepdims=True)))
