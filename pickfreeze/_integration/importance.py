r"""Importance sampling of a surrogate where it passes a level, however rare that is.

Draws are made in the independent normal scores z behind the inputs. Subset simulation finds points
beyond the level, in each region where the surrogate has any. Their cluster means μ_k then centre a
mixture of standard normal densities, and a draw from that has the weight

.. math:: w(z) = 1 \Big/ \sum_k \alpha_k \exp\bigl(\mu_k \cdot z - |\mu_k|^2 / 2\bigr)

One centre is 0, which bounds the weights and serves the rest of the distribution.

References
----------
Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset
simulation", Probabilistic Engineering Mechanics 16, 263–277.

Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions",
Technometrics 37, 185–194.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import cluster, special

from .._designs.pick_freeze import CHEAP
from .._designs.points import SobolPoints
from .._execution.progress import working_on
from .._models.copula import to_unit
from .._surrogates.runs import Runs
from .._utils.types import Array
from .sampling import ROWS_AT_ONCE, SCRAMBLES, Redrawer

CHAINS, CHAIN_LENGTH = 512, 8  # so each subset is an eighth of the one before
LEAST_PROBABILITY = 1e-12  # at which the search gives up
N_CENTRES, DEFENSIVE = 8, 1 / 8  # and the share of the draws that are ordinary ones
MOST_SCORES = 2**23  # that are held at once


class WeightedDraws(NamedTuple):
    """Draw i belongs to the scramble ``i % SCRAMBLES``. The weights add up to about 1."""

    values: Array
    weights: Array


class TailSampler:
    """The rarer side of a level. ``function`` is one output of a surrogate.

    All values here are the surrogate's times ``sign``, so that the tail lies above `level`.
    """

    def __init__(
        self,
        function: Callable[[Runs], Array],
        level: float,
        redrawer: Redrawer,
        seed: int,
        least_probability: float = LEAST_PROBABILITY,
    ) -> None:
        self.function, self.redrawer, self.seed, self.sign = function, redrawer, seed, 1.0
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(CHAINS * CHAIN_LENGTH, len(redrawer.law)))
        values = self._at(z)
        self.sign = 1.0 if np.mean(values > level) <= 0.5 else -1.0
        self.level = self.sign * level
        beyond = self._subset_simulation(z, self.sign * values, least_probability, rng)
        self.centres, self.shares = _mixture_for(beyond, rng)

    def runs(self, z: Array) -> Runs:
        return self.redrawer.draws(to_unit(z))

    def _at(self, z: Array) -> Array:
        working_on("sampling near the limit")
        pieces = (z[start : start + ROWS_AT_ONCE] for start in range(0, len(z), ROWS_AT_ONCE))
        return self.sign * np.concatenate([self.function(self.runs(each)) for each in pieces])

    def _subset_simulation(
        self, z: Array, values: Array, least_probability: float, rng: np.random.Generator
    ) -> Array:
        """Points beyond the level, or as far toward it as the surrogate goes."""
        probability, step = 1.0, 0.6
        while True:
            bound = min(float(np.quantile(values, 1 - 1 / CHAIN_LENGTH)), self.level)
            inside = np.flatnonzero(values > bound)
            if not len(inside):
                return z[values >= bound]
            probability *= len(inside) / len(z)
            if probability < least_probability or (
                bound == self.level and len(inside) > CHAINS / 2
            ):
                return z[inside]
            starts = np.resize(rng.permutation(inside), CHAINS)
            chain = [(z[starts], values[starts])]
            for _ in range(CHAIN_LENGTH):  # preconditioned Crank–Nicolson steps
                now, value = chain[-1]
                proposed = np.sqrt(1 - step**2) * now + step * rng.normal(size=now.shape)
                moves = (new := self._at(proposed)) > bound
                chain.append((np.where(moves[:, None], proposed, now), np.where(moves, new, value)))
                step = min(step * np.exp(moves.mean() - 0.4), 1.0)
            z, values = (np.concatenate(each) for each in zip(*chain[1:], strict=True))

    def draws(self, n: int, fixed: tuple[int, float] | None = None) -> tuple[Array, WeightedDraws]:
        """At most n scores, and the surrogate there. ``fixed`` gives one coordinate's score."""
        centres = self.centres.copy()
        n = min(n, 2 ** int(np.log2(MOST_SCORES / centres.shape[1])))
        u = SobolPoints(1 + centres.shape[1], self.seed, (CHEAP, 9), SCRAMBLES)(0, n)
        z = special.ndtri(u[:, 1:])
        if fixed is not None:
            centres[:, fixed[0]], z[:, fixed[0]] = 0.0, fixed[1]
        z += centres[np.searchsorted(self.shares.cumsum()[:-1], u[:, 0])]
        ratios = np.exp(z @ centres.T - np.sum(centres**2, axis=1) / 2)  # (draws, centres)
        return z, WeightedDraws(self._at(z), 1 / (ratios @ self.shares) / n)


def _mixture_for(z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Its centres and their shares. A coordinate that is still standard normal is not moved."""
    is_moved = (np.abs(z.mean(axis=0)) > 0.25) | (np.mean(z**2, axis=0) > 1.4)
    if not is_moved.any() or len(np.unique(z[:, is_moved], axis=0)) < N_CENTRES:
        return np.zeros((1, z.shape[1])), np.ones(1)
    with warnings.catch_warnings(action="ignore"):  # a cluster may end up empty
        means, labels = cluster.vq.kmeans2(z[:, is_moved], N_CENTRES, minit="++", seed=rng)
    centres = np.zeros((1 + N_CENTRES, z.shape[1]))
    centres[1:, is_moved] = means
    # By the root, a small region gets more than its due.
    sizes = np.sqrt(np.bincount(labels, minlength=N_CENTRES))
    return centres, np.r_[DEFENSIVE, (1 - DEFENSIVE) * sizes / sizes.sum()]
