"""A cross-fitted regression on a group of observed inputs, and each row's nearest neighbour.

``columns`` holds the group's inputs, as numbers or as their categories' codes.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import spatial, stats

from .._types import Array
from .regressors import Regressors, seeded

FOLDS = 5
MAX_LEVELS = 64  # of a category, each with a column; rarer ones share the last


def cross_fit(
    table: pd.DataFrame,
    columns: Sequence[Array],
    categorical: Sequence[bool],
    y: Array,
    regressor: Any,
    seed: int,
) -> tuple[Array, Array]:
    """The out-of-fold residuals of ``y``, which is ``(outputs, rows)``, and each row's neighbour.

    Neighbours are from the same fold, so neither has had a say in the other's prediction.
    ``table`` has the columns as the user gave them, for a Pipeline that does its own encoding.
    """
    rng, n = np.random.default_rng(seed), y.shape[-1]
    numbers, places = _encoded(columns, categorical)
    places = places + rng.random(places.shape) * (1e-3 / n)  # ties are broken at random
    features = table if hasattr(regressor, "steps") else numbers
    regressor = seeded(_default_regressor(n) if regressor is None else regressor, seed)
    fold_of_row = rng.permutation(n) % FOLDS
    residuals, neighbour = np.empty_like(y), np.empty(n, dtype=int)
    for fold in range(FOLDS):
        held = fold_of_row == fold
        fitted = Regressors.fit(regressor, features[~held], y[:, ~held], y.std(axis=-1))
        residuals[:, held] = y[:, held] - fitted.predict(features[held], "regressor")
        neighbour[held] = np.flatnonzero(held)[nearest_other(places[held])]
    return residuals, neighbour


def _default_regressor(n_rows: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

    leaf = int(np.clip(n_rows // 15, 2, 20))  # with the usual 20, a few dozen rows allow two splits
    return HistGradientBoostingRegressor(early_stopping=n_rows >= 100, min_samples_leaf=leaf)


def _encoded(columns: Sequence[Array], categorical: Sequence[bool]) -> tuple[Array, Array]:
    """``(rows, features)`` for the regressor, and the same with ranks for measuring distances."""
    numbers, places = [], []
    for column, is_category in zip(columns, categorical, strict=True):
        numbers.append(_one_hot(column) if is_category else column[:, None])
        places.append(numbers[-1] if is_category else stats.rankdata(column)[:, None] / len(column))
    return np.hstack(numbers).astype(float), np.hstack(places)


def _one_hot(codes: Array) -> Array:
    by_frequency = np.argsort(np.argsort(-np.bincount(codes), kind="stable"))
    level = np.minimum(by_frequency[codes], MAX_LEVELS - 1)
    return np.eye(level.max() + 1)[level]


def nearest_other(places: Array) -> Array:
    """For each of the ``(rows, features)`` places, a row that is about the nearest other one."""
    first, second = spatial.KDTree(places).query(places, k=2, eps=0.2)[1].T
    return np.where(first == np.arange(len(places)), second, first)
