"""Crossed and repeated designs: columns whose values were drawn together, and then repeated.

Exploratory modelling runs every scenario with every policy. A microsimulation runs every parameter
set with many patients. The draws are then the scenarios, the policies or the sets, however many
rows there are. Each kind makes a `Clustering` of the rows.

Below, ``codes`` is ``(columns, rows)``: each value's place among its column's distinct values.

References
----------
Cameron, Gelbach and Miller (2011), "Robust inference with multiway clustering", Journal of Business
& Economic Statistics 29, 238–249.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._utils.checks import flagged
from .._utils.types import Array
from .evenness import cells_of
from .sample import Clustering, ObservedColumns, Sample

FEWEST_GROUPS, FEWEST_CLUSTERS = 4, 8  # with fewer clusters, they are levels and no sample
MANY_VALUES = 16  # from here on, a shared value is a sign of kinship rather than chance
CROWDED = 0.25  # values that fill more of their grid than this tie by chance, as rounded ones do
MOST_IN_VAIN, MOST_PAIRS = 8, 20_000  # columns that are tried; and pairs of tied rows for each


def clusterings_in(
    codes: Array, columns: Sequence[int], sample: Sample
) -> tuple[tuple[Clustering, ...], list[int]]:
    """Among those of the sample's ``columns``; and the columns whose clusters are too few.

    The column with the most values leads. Those that tie where it does join it, and their joint
    values are the clusters. So columns may be rounded, and rows may be missing or in any order.
    """
    found, too_few = list[Clustering](), list[int]()
    left = sorted(range(len(columns)), key=lambda j: -codes[j].max())
    in_vain: list[int] = []
    while len(in_vain) < MOST_IN_VAIN and (leaders := [j for j in left if j not in in_vain]):
        leader, others = leaders[0], [j for j in left if j != leaders[0]]
        for ties in _tie_with(codes[leader], codes[others]):
            partners = flagged(others, ties)
            labels = cells_of(list(codes[[leader, *partners]])) if partners else codes[leader]
            first = np.unique(labels, return_index=True)[1]
            own = [j for j in left if np.array_equal(codes[j], codes[j][first][labels])]
            at = [columns[j] for j in own]
            values = [sample.x[first, j] for j in at if not sample.is_categorical(j)]
            if len(first) >= FEWEST_CLUSTERS and _are_draws(labels, values):
                inner = Clustering(labels, tuple(sorted(at)))
                found += _with_outer_ones(inner, codes[own], at, sample)
            elif len(first) < FEWEST_CLUSTERS and _count_unrelated(values, len(first)) > 1:
                too_few += at
            else:
                continue
            left = [j for j in left if j not in own]
            break
        else:
            in_vain.append(leader)
    ids = [j for j in left if found and _is_an_id(codes[j], found[0], columns[j], sample)]
    return (*found, *(Clustering(codes[j], (columns[j],)) for j in ids[:1])), sorted(too_few)


def _is_an_id(codes: Array, clustering: Clustering, j: int, sample: Sample) -> bool:
    """Whether column j numbers or names many things that each cluster was run with, as patients.

    Declared inputs and pandas' categories are all the levels that there are, and so no sample.
    """
    if not isinstance(sample.columns, ObservedColumns) or codes.max() + 1 < MANY_VALUES:
        return False
    counts = np.bincount(cells_of([clustering.codes, codes]))
    with_usual_count = np.bincount(counts)[1:].max()
    is_crossed = with_usual_count >= 0.75 * clustering.n_clusters * (codes.max() + 1)
    return bool(is_crossed and sample.columns.table.dtypes.iloc[j] != "category")


def _with_outer_ones(
    inner: Clustering, codes: Array, columns: list[int], sample: Sample
) -> list[Clustering]:
    """The clusters may in turn repeat some of their columns, as in a nested sample."""
    first = inner.first_runs
    repeating = np.flatnonzero(2 * (codes.max(axis=1) + 1) <= len(first))
    outer, _ = clusterings_in(
        codes[np.ix_(repeating, first)], [columns[j] for j in repeating], sample.only(first)
    )
    outer_ones = [each._replace(labels=each.labels[inner.labels]) for each in outer]
    return [*outer_ones, inner._replace(is_nested=bool(outer))]


def _tie_with(leader: Array, others: Array) -> list[Array]:
    """Which of the others tie far more often than by chance, in rows that tie in the leader.

    If others tie just clearly more often, as columns with few values do, a mask with those follows.
    """
    order = np.lexsort((np.random.default_rng(0).random(len(leader)), leader))
    at = np.flatnonzero(np.diff(leader[order]) == 0)
    at = at[:: len(at) // MOST_PAIRS + 1]
    share = np.sum(others[:, order[at]] == others[:, order[at + 1]], axis=1) / max(len(at), 1)
    chance = np.array([np.sum(np.bincount(each) ** 2.0) for each in others]) / len(leader) ** 2
    error = np.sqrt(chance * (1 - chance) / max(len(at), 1))
    clearly = share > chance + 4 * error
    by_far = clearly & (share > np.minimum(2 * chance + 0.02, (1 + chance) / 2))
    return [by_far, clearly] if (clearly != by_far).any() else [by_far]


def _are_draws(labels: Array, values: list[Array]) -> bool:
    """Whether clusters with these values in their columns are a sample, not levels or rounding.

    One column shows that by values that are too fine to tie by chance. Several also do by going
    together without following one another, in clusters that are as even as a design's.
    """
    sizes = np.bincount(labels)
    usual = np.median(sizes[labels])
    if usual < 2 or sizes.max() > len(labels) / FEWEST_GROUPS:
        return False
    fine = [x for x in values if _is_varied(x, len(sizes)) and (x % 1).any() and is_fine(x)]
    if np.mean(np.abs(sizes[labels] - usual) <= max(usual / 3, usual > 2)) < 0.75:  # uneven
        return _count_unrelated(fine, len(sizes)) > 1
    if _count_unrelated(values, len(sizes)) > 1 or _are_scattered(values, len(sizes)):
        return True
    return bool(fine) and len(sizes) >= MANY_VALUES and not _lie_on_a_circle(values)


def _are_scattered(values: list[Array], n_clusters: int) -> bool:
    """Whether columns with few values fill little of their grid, and follow no common order."""
    levels = np.array([len(np.unique(x)) for x in values], dtype=float)
    if len(values) < 2 or _lie_on_a_circle(values) or 2 * n_clusters > levels.prod():
        return False
    order = np.lexsort([values[j] for j in np.argsort(levels)])
    coarse = (k for k, x in enumerate(values) if not _is_varied(x, n_clusters))
    return any(np.count_nonzero(np.diff(values[k][order])) > 1.5 * levels[k] for k in coarse)


def _lie_on_a_circle(values: list[Array]) -> bool:
    """As the sine and the cosine of a month or an hour do."""
    pairs = itertools.combinations(values[:4], 2)
    return any(np.allclose(np.hypot(*pair), 1, atol=0.01) for pair in pairs)


def _is_varied(x: Array, n_clusters: int) -> bool:
    return len(np.unique(x)) >= min(MANY_VALUES, 0.6 * n_clusters + 1)


def _count_unrelated(values: list[Array], n_clusters: int) -> int:
    """The varied columns, without those that follow the first one as a smooth function would."""
    varied = [x for x in values if _is_varied(x, n_clusters)]
    if not varied or _lie_on_a_circle(varied):
        return 0
    order = np.argsort(varied[0])
    steps = (np.abs(np.diff(np.unique(x, return_inverse=True)[1][order])) for x in varied[1:])
    if n_clusters < MANY_VALUES:
        return 1 + sum(each.max() > 1 for each in steps)
    return 1 + sum(np.median(each) > 2 for each in steps)


def is_fine(column: Array) -> bool:
    """Whether the middle half of its values fills little of the grid that they lie on."""
    values = np.unique(column)
    middle_half = np.ptp(np.quantile(values, [0.25, 0.75]))
    return bool(np.diff(values).min() * len(values) / 2 < CROWDED * middle_half)
