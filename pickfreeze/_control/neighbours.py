"""A cross-fitted regression on a group of observed inputs, and each row's nearest neighbour."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import spatial, stats
from sklearn.base import clone

from .._models.observed import Observed
from .._types import Array
from .regressor import seeded

FOLDS = 5
MAX_LEVELS = 64  # of a category, each with a column; rarer ones share the last


def cross_fit(
    data: Observed, at: Array, y: Array, regressor: Any, seed: int
) -> tuple[Array, Array]:
    """The out-of-fold residuals of ``y`` on the columns ``at``, and a neighbour for each row.

    Neighbours are from the same fold, so neither has had a say in the other's prediction.
    """
    rng, n = np.random.default_rng(seed), y.shape[-1]
    parts = [
        _one_hot(data.columns[j]) if data.categorical[j] else data.columns[j][:, None] for j in at
    ]
    features = np.hstack(parts).astype(float)
    places = np.hstack(
        [
            p if data.categorical[j] else stats.rankdata(p, axis=0) / n
            for j, p in zip(at, parts, strict=True)
        ]
    )
    places = places + rng.random(places.shape) * (1e-3 / n)  # ties are broken at random
    if regressor is None:
        from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

        leaf = int(np.clip(n // 15, 2, 20))  # with the usual 20, a few dozen rows allow two splits
        regressor = HistGradientBoostingRegressor(early_stopping=n >= 100, min_samples_leaf=leaf)
    elif hasattr(regressor, "steps"):  # a Pipeline does its own encoding
        features = data.table.iloc[:, at]
    regressor, fold = seeded(regressor, seed), rng.permutation(n) % FOLDS
    residuals, neighbour = np.zeros_like(y), np.empty(n, dtype=int)
    for held in (fold == k for k in range(FOLDS)):
        for output, residual in zip(y, residuals, strict=True):
            if spread := output.std():
                fitted = clone(regressor).fit(features[~held], output[~held] / spread)
                residual[held] = output[held] - np.ravel(fitted.predict(features[held])) * spread
        nearest = spatial.KDTree(places[held]).query(places[held], k=2, eps=0.2)[1]
        itself = nearest[:, 0] == np.arange(len(nearest))
        neighbour[held] = np.flatnonzero(held)[np.where(itself, nearest[:, 1], nearest[:, 0])]
    if not np.isfinite(residuals).all():
        raise ValueError("regressor must predict finite values, got NaN or infinite ones.")
    return residuals, neighbour


def _one_hot(codes: Array) -> Array:
    by_frequency = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    level = np.minimum(by_frequency[codes], MAX_LEVELS - 1)
    return np.eye(level.max() + 1)[level]
