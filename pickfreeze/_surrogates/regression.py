"""Bayesian regression, linear and nonlinear, in which each coefficient has its own normal prior.

References
----------
MacKay (1992), "Bayesian interpolation", Neural Computation 4, 415–447.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._utils.types import Array

JITTER = 1e-14  # of a matrix's diagonal, below which it could not be factorised
AKAIKE = 2.0  # the squared t-statistic from which one more coefficient pays
FEATURES_A_RUN = 1.4  # up to here, a matrix of the features is cheaper than one of the runs


class Posterior(NamedTuple):
    coefficients: Array  # (features, outputs): their means
    determined: Array  # (features,): from 0 if the prior alone decides one, to 1 if the runs do


class Regression:
    """``features`` is ``(features, runs)``, and ``y`` is ``(outputs, runs)``."""

    def __init__(self, features: Array, y: Array) -> None:
        self.features, self.y = features, y
        self._right = features @ y.T  # of the normal equations: (features, outputs)

    @cached_property
    def _gram(self) -> Array:
        return self.features @ self.features.T

    def for_outputs(self, y: Array) -> Regression:
        """With the same features, and what has been computed from them."""
        twin = copy.copy(self)
        twin.y, twin._right = y, self.features @ y.T
        return twin

    def solve(self, variances: Array, noise: float) -> Posterior:
        """With those prior variances. A feature that could not show above the noise is left out."""
        n_runs = self.y.shape[1]
        used = np.flatnonzero(variances * self._squares > 1e-3 * noise)
        coefficients, determined = np.zeros((len(variances), len(self.y))), np.zeros(len(variances))
        if len(used):
            way = self._by_features if len(used) < FEATURES_A_RUN * n_runs else self._by_runs
            scale = np.sqrt(variances[used])[:, None]
            scaled, determined[used] = way(used, scale, noise)
            coefficients[used] = scaled * scale
        return Posterior(coefficients, np.clip(determined, 0, 1))

    def residuals(self, coefficients: Array) -> Array:
        return self.y - coefficients.T @ self.features

    def noise_after(self, posterior: Posterior, before: float) -> float:
        """MacKay's update of the noise's variance."""
        squares = np.sum(self.residuals(posterior.coefficients) ** 2) / len(self.y)
        free = max(self.y.shape[1] - posterior.determined.sum(), 0.0)
        return max(float(relearnt(np.array(squares), np.array(free), before, 1e-3)), 1e-22)

    @cached_property
    def _squares(self) -> Array:
        return np.einsum("pn,pn->p", self.features, self.features)

    def _by_features(self, used: Array, scale: Array, noise: float) -> Posterior:
        is_whole = len(used) == len(self._gram)
        matrix = scale * (self._gram if is_whole else self._gram.take(used, 0).take(used, 1))
        matrix *= scale.T
        ridge = noise + JITTER * len(used) ** 0.5 * matrix.diagonal()
        root = _inverse_root(matrix, ridge)
        right = self._right[used] * scale
        return Posterior(root.T @ (root @ right), 1 - ridge * np.einsum("qp,qp->p", root, root))

    def _by_runs(self, used: Array, scale: Array, noise: float) -> Posterior:
        scaled = self.features[used] * scale
        matrix = scaled.T @ scaled
        root = _inverse_root(matrix, noise + JITTER * matrix.trace())
        whitened = scaled @ root.T
        return Posterior(whitened @ (root @ self.y.T), np.einsum("pn,pn->p", whitened, whitened))


def _inverse_root(matrix: Array, ridge: Array | float) -> Array:
    """The inverse of Cholesky's factor, after ``ridge`` has been added to the diagonal."""
    matrix.flat[:: len(matrix) + 1] += ridge
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def relearnt(squares: Array, determined: Array, usual: Array | float, prior_count: float) -> Array:
    """MacKay's update of prior variances, from coefficients' squares and how determined they are.

    It is drawn towards ``usual`` as if ``prior_count`` more coefficients of that size had been
    seen.
    """
    return (squares + prior_count * usual) / (determined + prior_count)


# Fitting a model that is not linear in its parameters, by the Gauss–Newton method.
#
# The parameters have normal priors. Their variances are learnt along the way, for each group and
# for each parameter, so that those which the runs do not call for shrink to nothing.

Model = Callable[[Array], tuple[Array, Callable[[], Array]]]
"""From parameters to its values at the runs, and a function for the Jacobian."""

STEP_LENGTHS = (1.0, 0.4, 0.15, 0.04)
GROUP_PRIOR_COUNT, OWN_PRIOR_COUNT = 0.1, 0.3  # as `relearnt` takes them
FASTEST_FALL = 0.03  # of the noise's variance in one step
SETTLED = 0.003  # three steps that gain less than this share of the error are the last


class GaussNewton:
    """``y`` has unit variance. ``groups`` numbers the parameters whose variances move together."""

    def __init__(
        self, model: Model, start: Array, variances: Array, groups: Array, y: Array
    ) -> None:
        self.model, self.parameters, self.y = model, start, y
        self.usual, self.groups, self.variances = variances, groups, variances
        self.by_group = np.ones(groups.max() + 1)
        self.values, self.jacobian = model(start)
        self.noise = max(float(np.var(y - self.values)), 1e-3)
        self.errors = [np.inf] * 3  # at new runs, as estimated after each step

    @property
    def error(self) -> float:
        return self.errors[-1]

    def go_on(self, steps: int) -> GaussNewton:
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
        jacobian = self.jacobian()
        linearised = self.y - self.values + self.parameters @ jacobian
        best, determined = Regression(jacobian, linearised[None]).solve(self.variances, self.noise)
        self._move_towards(best[:, 0])
        free = max(len(self.y) - determined.sum(), 1.0)
        squares = float(np.sum((self.y - self.values) ** 2))
        self.noise = max(squares / free, FASTEST_FALL * self.noise, 1e-22)
        self.errors.append(self.noise * len(self.y) / free)
        own = self.parameters**2
        group_squares = np.bincount(self.groups, own / self.variances)
        group_determined = np.bincount(self.groups, determined)
        self.by_group *= relearnt(group_squares, group_determined, 1.0, GROUP_PRIOR_COUNT)
        usual = self.usual * self.by_group[self.groups]
        self.variances = np.maximum(relearnt(own, determined, usual, OWN_PRIOR_COUNT), 1e-30)

    def _move_towards(self, best: Array) -> None:
        """Take the longest of the `STEP_LENGTHS` that lowers the loss, or stay."""
        before = self._loss(self.parameters, self.values)
        for length in STEP_LENGTHS:
            parameters = self.parameters + length * (best - self.parameters)
            values, jacobian = self.model(parameters)
            if self._loss(parameters, values) < before:
                self.parameters, self.values, self.jacobian = parameters, values, jacobian
                return

    def _loss(self, parameters: Array, values: Array) -> float:
        chi_square = np.sum((self.y - values) ** 2) / self.noise
        return float(chi_square + np.sum(parameters**2 / self.variances))


def additive_fit(features: Array, degrees: Array, y: Array) -> Array:
    """The coefficients of a rough fit by a sum of curves, to start from."""
    variances = 1 / (degrees**4.0 * np.count_nonzero(degrees == 1))
    return Regression(features, y[None]).solve(variances, 0.1).coefficients[:, 0]
