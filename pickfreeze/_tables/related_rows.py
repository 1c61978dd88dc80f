"""Rows that were made from one another, and so are no independent draws.

A pick-freeze sample, such as Saltelli's, builds each row from the values of two draws. Rows that
agree in one input then agree in others too, so every input seems to explain what the others do.
Rows with no value in common are draws of their own, and those are kept.

``columns`` holds each input's numbers, or its categories' codes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._types import Array
from .unusable_designs import (
    MANY_VALUES,
    refuse_neighbours_on_a_grid,
    refuse_one_at_a_time,
    refuse_search_curves,
)

PROBES = 12
MOST_TRIED = 3  # columns, those with the most values


def unrelated_rows(columns: Sequence[Array]) -> Array | None:
    """A mask of rows that share no values, or None if the rows do not seem to be related."""
    if len(columns) < 2:
        return None
    refuse_search_curves(columns)
    repeating = [j for j, column in enumerate(columns) if _mostly_repeats(column)]
    if not repeating:
        return None
    codes = np.array([pd.factorize(columns[j], sort=True)[0] for j in repeating])
    n_values = codes.max(axis=1) + 1
    if len(repeating) == len(columns):
        refuse_one_at_a_time(codes)
        if (ends := _ends_of_saltelli_blocks(codes)) is not None:
            return ends
    if n_values.max() < MANY_VALUES:
        if len(repeating) == len(columns):
            refuse_neighbours_on_a_grid(codes)
        return None
    ranks = _random_ranks(columns)
    for j in np.argsort(-n_values, kind="stable")[:MOST_TRIED].tolist():
        if n_values[j] >= MANY_VALUES:
            telling = _telling_columns(codes, j, ranks, len(repeating) < len(columns))
            if telling is not None:
                return _without_shared_values(codes[telling], ranks)
    return None


def _mostly_repeats(column: Array) -> bool:
    """Whether most of a few values occur again. A continuous column fails at once."""
    alone = 0
    for value in column[np.linspace(0, len(column) - 1, PROBES).astype(int)]:
        alone += np.count_nonzero(column == value) == 1
        if alone > PROBES // 2:
            return False
    return True


def _random_ranks(columns: Sequence[Array]) -> Array:
    """A random rank for each row, which depends neither on its values' size nor on its place."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    ranks = np.empty(len(hashes), dtype=int)
    ranks[np.argsort(hashes.to_numpy())] = np.random.default_rng(0).permutation(len(hashes))
    return ranks


def _telling_columns(codes: Array, j: int, ranks: Array, has_unique_column: bool) -> Array | None:
    """If a tie in column j shows related rows, a mask of all the columns in which a tie does.

    It does if it makes ties in other columns likelier than a near miss does. Observed data can do
    that too, by a person's or a place's number. So the ties must also come in the even or small
    numbers that a design gives, and dropping rows then favours no value.
    """
    if (ties := _ties_beside(codes, j, ranks)) is None:
        return None
    often, always = ties
    if always.all() and not has_unique_column:  # copies, which are dealt with elsewhere
        return None
    counts = [np.bincount(column) for column in codes]  # of rows, for each value
    least_values = max(MANY_VALUES, 0.4 * len(counts[j]))
    has_many_values = np.array([len(each) >= least_values for each in counts])
    if (often & ~always).any():
        is_small = counts[j].max() <= 2 * len(codes) + 4 and not has_unique_column
        return has_many_values & often if is_small or _repeats_evenly(counts[j]) else None
    # With just two inputs or groups, each value occurs twice, and no two columns tie together.
    in_twos = has_many_values & np.array([np.mean(each == 2) >= 0.85 for each in counts])
    return in_twos if in_twos[j] and in_twos.sum() > 1 else None


def _ties_beside(codes: Array, j: int, ranks: Array) -> tuple[Array, Array] | None:
    """Masks of the columns that tie more often where column j does, and of those that always do."""
    order = np.lexsort((ranks, codes[j]))  # by column j, and at random within its ties
    agree = np.diff(codes[:, order], axis=1) == 0  # (columns, neighbours)
    tied = agree[j]
    if not tied.any():
        return None
    if_tied, if_near = agree[:, tied].mean(axis=1), agree[:, ~tied].mean(axis=1)
    error = 0.5 * np.sqrt(1 / tied.sum() + 1 / (~tied).sum())  # of their difference, at most
    return if_tied - if_near > max(0.1, 2.5 * error), if_tied > 0.97


def _repeats_evenly(counts: Array) -> bool:
    """Whether most rows' values occur one of two numbers of times. ``counts`` is by value."""
    n_rows = counts.sum()
    shares = np.bincount(counts, weights=counts)[2:] / n_rows  # occurring twice, three times...
    return bool(np.sort(shares)[-2:].sum() >= 0.75 and counts.max() <= n_rows / 8)


def one_row_for_each_value(columns: Sequence[Array]) -> Array | None:
    """A mask of such rows, for a lone column whose values repeat as evenly as a design's do."""
    if len(columns) > 1 or not _mostly_repeats(columns[0]):
        return None
    _, codes, counts = np.unique(columns[0], return_inverse=True, return_counts=True)
    with_usual_counts = np.sort(np.bincount(counts))[-2:].sum()  # values with the two commonest
    if len(counts) < 2 * MANY_VALUES or with_usual_counts < 0.75 * len(counts):
        return None
    return _without_shared_values(codes[None], _random_ranks(columns))


def columns_that_repeat_together(columns: Sequence[Array]) -> list[int]:
    """Continuous columns whose values each go with just one value of the other, in a cluster.

    That is so for a site's coordinates, and for the outer inputs of a nested sample. With them come
    any other columns that have one value in each cluster.
    """
    codes = {
        j: pd.factorize(column, sort=True)[0]
        for j, column in enumerate(columns)
        if column.dtype.kind == "f" and _mostly_repeats(column)
    }
    by_clusters: dict[bytes, list[int]] = {}
    for j, column in codes.items():
        if column.max() >= MANY_VALUES and np.median(np.bincount(column)) >= 2:
            by_clusters.setdefault(pd.factorize(column)[0].tobytes(), []).append(j)
    leaders = [
        codes[same[0]]
        for same in by_clusters.values()
        if any(not _follows(codes[k], codes[same[0]]) for k in same[1:])
    ]
    return [j for j, column in enumerate(columns) if any(_is_set_by(column, by) for by in leaders)]


def _is_set_by(column: Array, clusters: Array) -> bool:
    """Whether a column varies, but not within any of the clusters, which count from 0."""
    first_rows = np.unique(clusters, return_index=True)[1]
    return bool(np.ptp(column) > 0 and np.array_equal(column, column[first_rows][clusters]))


def _follows(column: Array, by: Array) -> bool:
    """Whether a column moves in small steps as another one grows, as a function of it would."""
    first_rows = np.unique(by, return_index=True)[1]  # one for each value of ``by``, in order
    steps = np.abs(np.diff(column[first_rows]))
    return bool(np.median(steps) <= 2)


def _without_shared_values(codes: Array, ranks: Array) -> Array:
    """Take rows greedily, first those whose values are used most: they are the original draws."""
    uses = np.sum([np.bincount(column)[column] for column in codes], axis=0)
    turn = np.argsort(np.lexsort((ranks, -uses)))
    kept, left = np.zeros(len(ranks), dtype=bool), np.arange(len(ranks))
    while len(left):
        leads = np.ones(len(left), dtype=bool)  # no row that shares a value has an earlier turn
        for column in codes:
            earliest = np.full(column.max() + 1, len(ranks))
            np.minimum.at(earliest, column[left], turn[left])
            leads &= earliest[column[left]] == turn[left]
        kept[left[leads]] = True
        is_taken = [np.isin(column[left], column[left[leads]]) for column in codes]
        left = left[~np.any(is_taken, axis=0)]
    return kept


def _ends_of_saltelli_blocks(codes: Array) -> Array | None:
    """A and B, if the rows still stand in SALib's order. That shows even for discrete inputs."""
    d, n = codes.shape
    for size in (d + 2, 2 * d + 2):
        if n % size == 0 and n >= 8 * size:
            blocks = codes.T.reshape(-1, size, d)
            a, b = blocks[:, :1], blocks[:, -1:]
            mixed = np.where(np.eye(d, dtype=bool), b, a)
            if (a != b).mean() > 0.2 and np.array_equal(blocks[:, 1 : d + 1], mixed):
                return np.isin(np.arange(n) % size, [0, size - 1])
    return None
