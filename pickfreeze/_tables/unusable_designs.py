"""Designs that have no independent rows to keep, and so are refused as given data.

``codes`` is ``(inputs, rows)``: each value's place among its column's distinct values.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._types import Array

MANY_VALUES = 16  # from here on, a shared value is a sign of kinship rather than chance
MOST_SEARCHED = 200_000  # rows, for neighbours on a grid
OTHER_WAYS = "Sample the inputs at random or quasi-randomly, or use SobolIndices."


def refuse_one_at_a_time(codes: Array) -> None:
    d, n = codes.shape
    base = np.array([np.bincount(column).argmax() for column in codes])[:, None]
    most_moved, with_three_levels = (codes != base).sum(axis=0).max(), codes.max(axis=1) >= 2
    if most_moved == 1 and with_three_levels.sum() >= 2:
        raise ValueError(
            f"X moves one input at a time from a base case, so it does not show how the output "
            f"varies when all inputs do. {OTHER_WAYS}"
        )
    if n % (d + 1) == 0 and n >= 3 * (d + 1) and codes.max() < MANY_VALUES:
        moves = np.diff(codes.T.reshape(-1, d + 1, d), axis=1) != 0  # (paths, steps, inputs)
        if (moves.sum(axis=1) == 1).all() and (moves.sum(axis=2) == 1).all():
            raise ValueError(
                f"X holds Morris trajectories, whose rows differ in one input at a time and are "
                f"not independent draws. {OTHER_WAYS}"
            )


def refuse_neighbours_on_a_grid(codes: Array) -> None:
    """Unrelated columns, yet nearly every row has a twin but for one input: no sample is so."""
    codes = codes[codes.max(axis=1) > 0]
    d, n = codes.shape
    n_cells = np.prod(codes.max(axis=1) + 1.0)
    if d < 3 or n > MOST_SEARCHED or np.unique(codes, axis=1).shape[1] > n_cells / 4:
        return
    share, count = _neighbours(codes)
    if share < 0.7:
        return
    shuffled = np.random.default_rng(0).permuted(np.sort(codes), axis=1)  # each column on its own
    _, count_by_chance = _neighbours(shuffled)
    ratio = count / max(count_by_chance, 1)
    correlation = np.abs(np.corrcoef(codes)[np.triu_indices(d, k=1)]).max()
    are_too_many = ratio > (1.5 if share == 1 else 3)
    are_unrelated = correlation < min(4.5 * np.sqrt((d + 2) / n), 0.7)
    if are_too_many and are_unrelated:
        raise ValueError(
            f"Nearly every row of X equals another in all inputs but one, as in Morris paths or "
            f"a pick-freeze sample of discrete inputs. The rows are not independent draws, and "
            f"which belong together cannot be told. {OTHER_WAYS}"
        )


def _neighbours(codes: Array) -> tuple[float, int]:
    """Of distinct rows that are equal in all columns but one: their share, and their pairs."""
    keys = np.random.default_rng(0).integers(2**63, size=(len(codes), 1), dtype=np.uint64)
    parts = codes.astype(np.uint64) * keys  # they add up to a hash of the row
    whole, first = np.unique(parts.sum(axis=0), return_index=True)
    twins = np.zeros(len(whole), dtype=int)
    for part in parts:
        _, rest, counts = np.unique(whole - part[first], return_inverse=True, return_counts=True)
        twins += counts[rest] - 1
    return float(np.mean(twins > 0)), int(twins.sum()) // 2


def refuse_search_curves(columns: Sequence[Array]) -> None:
    """In the i-th stretch of a FAST sample, input i swings to and fro, and the others slowly."""
    d, n = len(columns), len(columns[0])
    if n % d or n < 32 * d:
        return
    for i in range(d):
        stretch = np.array([column[i * n // d : (i + 1) * n // d][:4096] for column in columns])
        turns = np.count_nonzero(np.diff(np.diff(stretch) > 0), axis=1)
        if turns[i] < 8 or np.delete(turns, i).max() > turns[i] / 3:
            return
    raise ValueError(
        f"X is a FAST sample, whose rows lie along curves that tie the inputs to one another. "
        f"{OTHER_WAYS}"
    )
