"""Which rows were made from one another, when the inputs' distributions are known.

A surrogate that has seen one row of a pick-freeze block predicts the others far better than it does
a new draw. So such rows form one *unit*, which is held out as a whole, and counts once.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from .._models.marginals import Marginal
from .._types import Array
from .unusable_designs import refuse_search_curves

FEWEST_UNITS = 4
CROWDED = 0.25  # values that fill more of their grid than this tie by chance, as rounded ones do


def units_of(x: Array, marginals: Sequence[Marginal]) -> Array:
    """A number for each row of the ``(rows, inputs)`` x, which related rows share.

    Blocks that still stand in SALib's order are the units. Otherwise rows are linked by their ties,
    under the first of these rules that leaves no unit too large:

    1. they tie in any one column that is too fine to tie by chance;
    2. they tie in all columns but one;
    3. they tie in all columns.

    If there is no such rule, each row is a unit.
    """
    varying: list[int] = np.flatnonzero(np.ptp(x, axis=0) > 0).tolist()
    if len(varying) > 1:
        refuse_search_curves(list(x.T[varying]))
    if (size := _block_size(x[:, varying])) is not None:
        return np.arange(len(x)) // size
    many_valued = [j for j in varying if _seldom_ties(marginals[j], len(x))]
    fine = [j for j in many_valued if _is_fine(x[:, j])]
    rules = []  # each is a list of keys for `_linked`
    if fine:
        rules.append([[j] for j in fine])
    if len(many_valued) > 2:
        rules.append([[k for k in varying if k != j] for j in varying])
    if many_valued:
        rules.append([varying])
    for keys in rules:
        units = _linked(x, keys)
        if np.bincount(units).max() <= len(x) / FEWEST_UNITS:
            return units
    return np.arange(len(x))


def copies_in(table: Array) -> Array:
    """A number for each row, which copies share. Among few values, equal rows are no copies."""
    kinds = np.unique(table, axis=0, return_inverse=True)[1].ravel()
    last_kind = kinds.max()
    if last_kind < 50:
        return np.arange(len(table))
    has_many_values = [len(np.unique(column)) > last_kind / 2 for column in table.T]
    return np.arange(len(table)) if np.mean(has_many_values) < 0.5 else kinds


def _block_size(x: Array) -> int | None:
    """The size of blocks that mix their first and last row in one fixed way, as SALib's do."""
    n, d = x.shape
    for size in range(2 * d + 2, 2, -1):
        if n % size == 0 and n >= FEWEST_UNITS * size:
            blocks = x.reshape(-1, size, d)
            first, last = blocks[:, :1], blocks[:, -1:]
            from_either = (blocks == first).all(axis=0) | (blocks == last).all(axis=0)
            if from_either.all() and (first != last).mean() > 0.2:
                return size
    return None


def _seldom_ties(marginal: Marginal, n_rows: int) -> bool:
    """Whether so many independent draws would mostly differ."""
    if not marginal.discrete:
        return True
    low, high = marginal.cell(marginal.quantile((np.arange(64) + 0.5) / 64))
    return bool(n_rows * np.mean(high - low) < CROWDED)


def _is_fine(column: Array) -> bool:
    """Whether the middle half of its values fills little of the grid that they lie on."""
    values = np.unique(column)
    middle_half = np.ptp(np.quantile(values, [0.25, 0.75]))
    return bool(np.diff(values).min() * len(values) / 2 < CROWDED * middle_half)


def _linked(x: Array, keys: list[list[int]]) -> Array:
    """The connected sets of rows, where two are linked if they agree in all columns of a key."""
    # A sum of hashes stands for a key's values. Each column has its own odd multiplier, so that two
    # values in swapped columns give another sum. Adding 0.0 clears a minus zero.
    hashes = np.array([pd.util.hash_array(column + 0.0) for column in x.T])  # (inputs, rows)
    multipliers = np.random.default_rng(0).integers(2**63, size=(len(hashes), 1), dtype=np.uint64)
    hashes *= multipliers | np.uint64(1)
    first_alike = []  # for each key and row, the first row that agrees with it
    for key in keys:
        _, first, kind = np.unique(hashes[key].sum(axis=0), return_index=True, return_inverse=True)
        first_alike.append(first[kind])
    ends = np.tile(np.arange(len(x)), len(keys)), np.concatenate(first_alike)
    links = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(len(x), len(x)))
    return csgraph.connected_components(links, directed=False)[1]
