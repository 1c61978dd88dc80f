"""Whether failed runs lie anywhere among the inputs, or in a region of their own.

Both arguments are ``(runs, inputs)``, and the runs of each must be independent of one another.
``usual`` is a sample of all runs, failed or not.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import special, stats

from .._types import Array

FALSE_ALARM = 1e-3
MOST_PAIRED = 12  # up to so many inputs, their sums and differences are searched too
TAILS = 2.0 ** -np.arange(1, 11)
# Stretches of a column, as its quantiles: both tails at many depths, then ever shorter ones.
STRETCHES = np.array(
    [
        *((0, tail) for tail in TAILS),
        *((1 - tail, 1) for tail in TAILS),
        *((k / n, (k + 2) / n) for n in (8, 32, 128) for k in range(1, n - 2)),
    ]
)


def drivers_of(failed: Array, usual: Array, level: float = FALSE_ALARM) -> list[int]:
    """The inputs that failures follow, the clearest first. It is empty if there is no sign of any.

    Each input is searched for a stretch that holds too many failures. Then come the pairs, for a
    solver that fails where two rates meet, and last a slight lean towards many inputs at once.
    """
    ranks = stats.rankdata(np.vstack([failed, usual]), axis=0) / (len(failed) + len(usual))
    failed, usual, d = ranks[: len(failed)], ranks[len(failed) :], ranks.shape[1]
    chances = _chance_of_crowding(failed, usual)
    if (clear := np.count_nonzero(chances < level / 2 / d)) > 0:
        return np.argsort(chances, kind="stable")[:clear].tolist()
    if 2 <= d <= MOST_PAIRED:
        i, j = np.array(list(itertools.combinations(range(d), 2))).T
        chances = _chance_of_crowding(
            *(np.hstack([u[:, i] - u[:, j], u[:, i] + u[:, j]]) for u in (failed, usual))
        )
        if chances.min() < level / 4 / len(chances):
            pair = chances.argmin() % len(i)
            return [int(i[pair]), int(j[pair])]
    return _leaning(failed, usual, level / 4)


def _chance_of_crowding(failed: Array, usual: Array) -> Array:
    """For each column, a bound on the chance that any of its stretches is so full by accident."""
    n, everything = len(failed), np.sort(np.vstack([failed, usual]), axis=0)
    at = np.rint(STRETCHES * (len(everything) - 1)).astype(int)
    chances = []
    for own, both in zip(np.sort(failed, axis=0).T, everything.T, strict=True):
        low, high = both[at].T
        hits, size = (
            np.searchsorted(x, high, "right") - np.searchsorted(x, low) for x in (own, both)
        )
        # Fisher's test, by the tighter of two binomial bounds on the hypergeometric tail.
        by_failure = special.bdtrc(hits - 1, n, size / len(both))
        by_place = special.bdtrc(hits - 1, size, n / len(both))
        chances.append(np.minimum(by_failure, by_place).min() * len(STRETCHES))
    return np.array(chances)


def _leaning(failed: Array, usual: Array, level: float) -> list[int]:
    """The inputs that failures lean towards, if Hotelling's test finds their mean ranks off.

    An input is named if it leans at least half as much as the one that leans most.
    """
    d = failed.shape[1]
    if len(usual) < 10 * d or len(failed) < 4:
        return []
    lean = (failed.mean(axis=0) - usual.mean(axis=0)) / np.sqrt(1 / len(failed) + 1 / len(usual))
    precision = np.linalg.pinv(np.atleast_2d(np.cov(usual.T)), hermitian=True)
    free = len(usual) - d
    if special.fdtrc(d, free, lean @ precision @ lean * free / (d * (len(usual) - 1))) >= level:
        return []
    order = np.argsort(-np.abs(lean), kind="stable")
    return order[np.abs(lean[order]) >= np.abs(lean).max() / 2].tolist()
