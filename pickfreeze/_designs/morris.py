"""The radial design of Morris' method: a base run, and one run for each factor that moves alone.

The base is a Sobol' point u. An input moves to u + s modulo 1, where the shift s lies between 1/4
and 3/4 and comes from a further Sobol' coordinate. So the moved value has the input's own
distribution, and no step is shorter than 1/4. A short step would turn a jump into a huge elementary
effect, and a fixed one would miss an effect with that period.

References
----------
Campolongo, Saltelli and Cariboni (2011), "From screening to quantitative sensitivity analysis. A
unified approach", Computer Physics Communications 182, 978–988.
"""

from __future__ import annotations

import numpy as np

from .._models.groups import Factors
from .._models.law import Law
from .._utils.types import Array
from .pick_freeze import Pairs, PickFreezeDesign

MORRIS_BLOCKS: tuple[str, ...] = ("MORRIS",)
LEAST_STEP = 0.25  # in probability
NEAREST_TO_ENDS = 2.0**-53  # since an unbounded input has no quantile at 0 or 1


def morris_labels(n_factors: int) -> list[str]:
    return ["A", *(f"M{number}" for number in range(1, n_factors + 1))]


def as_moves(before: Array, after: Array, members: Array, steps: Array) -> Array:
    """The columns that `ElementaryEffects` takes.

    The outputs ``before`` and ``after`` each factor's move are ``(factors, outputs, rows)``. The
    ``(rows, inputs)`` steps are in probability. An input that has not moved does not count.
    """
    inverse = np.divide(1, steps.T, out=np.zeros(steps.T.shape), where=steps.T != 0)
    counts = np.maximum(members @ np.abs(np.sign(inverse)), 1)
    means = (members @ each / counts for each in (inverse, np.abs(inverse)))
    return np.concatenate(np.broadcast_arrays(before, after, *(each[:, None] for each in means)))


class MorrisDesign(PickFreezeDesign):
    """For independent inputs. The moved values take the place of the draw B."""

    def __init__(self, law: Law, factors: Factors, seed: int) -> None:
        super().__init__(law, factors, seed, MORRIS_BLOCKS, morris_labels(len(factors)), "sobol")

    def kept(self, start: int, stop: int) -> tuple[Array, Array]:
        members = self.factors.members
        kept = np.vstack([np.ones_like(members[:1]), members])
        return np.arange(len(kept)) > 0, kept[:, None]

    def unit_points(self, start: int, stop: int) -> Array:
        base, other = super().unit_points(start, stop)
        moved = (base + LEAST_STEP + (1 - 2 * LEAST_STEP) * other) % 1
        return np.array([base, moved.clip(NEAREST_TO_ENDS, 1 - NEAREST_TO_ENDS)])

    def arrange(self, outputs: Array, start: int, stop: int) -> Array:
        by_run, (base, moved) = super().arrange(outputs, start, stop), self.unit_points(start, stop)
        return as_moves(by_run[:1], by_run[1:], self.factors.members, moved - base)

    def near_pairs(self, values: Array) -> Pairs:
        """No step is short, but a discrete input may keep its value."""
        before, after, *_ = np.split(values, 4)
        distances = self._distances(values.shape[-1], self.factors.members)
        return Pairs(np.where(distances == 0, 0.0, np.inf), after - before)
