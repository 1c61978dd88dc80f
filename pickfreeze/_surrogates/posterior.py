"""Linear regression in which each coefficient has a normal prior of its own."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._types import Array

JITTER = 1e-14  # of a matrix's diagonal, below which it could not be factorised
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

    @cached_property
    def _squares(self) -> Array:
        return np.einsum("pn,pn->p", self.features, self.features)

    def _by_features(self, used: Array, scale: Array, noise: float) -> Posterior:
        matrix = self._gram[np.ix_(used, used)] * scale * scale.T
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
    factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    return linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def relearnt(squares: Array, determined: Array, usual: Array | float, trust: float) -> Array:
    """MacKay's update of prior variances, from coefficients' squares and how determined they are.

    It is drawn towards ``usual`` as if ``trust`` more coefficients of that size had been seen.
    """
    return (squares + trust * usual) / (determined + trust)
