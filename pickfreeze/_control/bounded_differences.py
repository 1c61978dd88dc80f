"""Surrogates of the options' differences, for draws from a user's sampler.

Their polynomials are made for the values that the runs had. They may explode beyond those, or in a
wide gap between them. Unless they fit almost exactly, they are kept from both.
"""

from __future__ import annotations

import numpy as np

from .._surrogates.learners import Learner
from .._types import Array
from .deciding import Differences, best_of
from .held_out import TRUSTED_MISFIT, predicted


class BoundedDifferences:
    """From the ``(runs, inputs)`` x and ``(options, runs)`` f that the differences have learnt."""

    def __init__(self, differences: Differences, learner: Learner, x: Array, f: Array) -> None:
        self.differences, self.learner = differences, learner
        self.is_trusted = differences.misfit <= TRUSTED_MISFIT
        self.ends = x.min(axis=0), x.max(axis=0)
        seen = f - f[best_of(f)]
        low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)
        self.limits = low - (high - low) / 2, high + (high - low) / 2
        self.residuals = differences.residuals
        if not self.is_trusted:
            self.residuals = seen - np.clip(seen - self.residuals, *self.limits)

    def __call__(self, fold: int, x: Array) -> Array:
        """``(options, draws)``.

        Beyond an end of the runs, the surrogate is turned half a circle about that end. So it goes
        on as it went before, and a straight line stays as it is.
        """
        if self.is_trusted:
            return self._predicted(fold, x)
        nearest = np.clip(x, *self.ends)
        values = np.clip(self._predicted(fold, nearest), *self.limits)
        if (beyond := (nearest != x).any(axis=1)).any():
            mirrored = np.clip(2 * nearest[beyond] - x[beyond], *self.ends)
            before = np.clip(self._predicted(fold, mirrored), *self.limits)
            values[:, beyond] = 2 * values[:, beyond] - before
        return values

    def _predicted(self, fold: int, x: Array) -> Array:
        surrogates = self.differences.surrogates(fold)
        return self.differences.by_option([predicted([s], self.learner, x)[0] for s in surrogates])
