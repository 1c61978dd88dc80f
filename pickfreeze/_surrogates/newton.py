"""Fitting a model that is not linear in its parameters, by Gauss and Newton's method.

The parameters have normal priors. Their variances are learnt along the way, for each group and for
each parameter, so that those which the runs do not call for shrink to nothing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._types import Array
from .posterior import Regression, relearnt

Model = Callable[[Array], tuple[Array, Callable[[], Array]]]
"""From parameters to its values at the runs, and a function for their slopes in each parameter."""

STEP_LENGTHS = (1.0, 0.4, 0.15, 0.04)
TRUST_IN_GROUP, TRUST_IN_OWN = 0.1, 0.3  # as `relearnt` takes them
FASTEST_FALL = 0.03  # of the noise's variance in one step
SETTLED = 0.003  # three steps that gain less than this share of the error are the last


class Descent:
    """``y`` has unit variance. ``groups`` numbers the parameters whose variances move together."""

    def __init__(
        self, model: Model, start: Array, variances: Array, groups: Array, y: Array
    ) -> None:
        self.model, self.parameters, self.y = model, start, y
        self.usual, self.groups, self.variances = variances, groups, variances
        self.by_group = np.ones(groups.max() + 1)
        self.values, self.slopes = model(start)
        self.noise = max(float(np.var(y - self.values)), 1e-3)
        self.errors = [np.inf] * 3  # at new runs, as estimated after each step

    @property
    def error(self) -> float:
        return self.errors[-1]

    def go_on(self, steps: int) -> Descent:
        for _ in range(steps):
            self._step()
            if abs(self.errors[-4] - self.error) < SETTLED * self.error:
                break
        return self

    def _step(self) -> None:
        """One step of the parameters, then of the noise's variance, then of the priors'.

        The model is linearised, and the parameters move towards that regression's posterior mean.
        The priors follow by MacKay's update: first a factor for each group, then each variance.
        """
        slopes = self.slopes()
        linearised = self.y - self.values + self.parameters @ slopes
        best, determined = Regression(slopes, linearised[None]).solve(self.variances, self.noise)
        self._move_towards(best[:, 0])
        free = max(len(self.y) - determined.sum(), 1.0)
        squares = float(np.sum((self.y - self.values) ** 2))
        self.noise = max(squares / free, FASTEST_FALL * self.noise, 1e-22)
        self.errors.append(self.noise * len(self.y) / free)
        own = self.parameters**2
        group_squares = np.bincount(self.groups, own / self.variances)
        group_determined = np.bincount(self.groups, determined)
        self.by_group *= relearnt(group_squares, group_determined, 1.0, TRUST_IN_GROUP)
        usual = self.usual * self.by_group[self.groups]
        self.variances = np.maximum(relearnt(own, determined, usual, TRUST_IN_OWN), 1e-30)

    def _move_towards(self, best: Array) -> None:
        """Take the longest of the `STEP_LENGTHS` that lowers the loss, or stay."""
        before = self._loss(self.parameters, self.values)
        for length in STEP_LENGTHS:
            parameters = self.parameters + length * (best - self.parameters)
            values, slopes = self.model(parameters)
            if self._loss(parameters, values) < before:
                self.parameters, self.values, self.slopes = parameters, values, slopes
                return

    def _loss(self, parameters: Array, values: Array) -> float:
        misfit = np.sum((self.y - values) ** 2) / self.noise
        return float(misfit + np.sum(parameters**2 / self.variances))


def additive_fit(features: Array, degrees: Array, y: Array) -> Array:
    """The coefficients of a rough fit by a sum of curves, to start from."""
    variances = 1 / (degrees**4.0 * np.count_nonzero(degrees == 1))
    return Regression(features, y[None]).solve(variances, 0.1).coefficients[:, 0]
