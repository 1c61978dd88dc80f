"""Finished runs of Morris' method, as SALib, SAFE and R's sensitivity order them.

They come in blocks of one run more than there are factors. In a *trajectory* each run differs from
the one before it in one factor. In a *radial* block it differs from the first run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._utils.types import Array

FEWEST_BLOCKS = 3  # for a table to be taken for Morris' runs unasked


class Moves(NamedTuple):
    """The positions of the runs on both sides of each move: ``(factors, blocks)``."""

    before: Array
    after: Array


def moves_in(x: Array, members: Array) -> Moves:
    """Find each factor's moves in the ``(runs, columns)`` x, or say why there are none.

    A discrete input may have kept its value. Its move is then one in which nothing has changed.
    """
    n_factors, size = len(members), len(members) + 1
    if len(x) % size or len(x) < 2 * size:
        raise ValueError(
            f"X must hold at least two whole trajectories of {size} runs, one more than the "
            f"{n_factors} inputs and groups; got {len(x):,} rows. Keep failed runs, with NaN for "
            f"their outputs. If inputs have moved together, give them as groups."
        )
    places = np.arange(len(x)).reshape(-1, size)
    after, faults = places[:, 1:], []
    for before in (places[:, :-1], places[:, :1].repeat(n_factors, axis=1)):
        moved = (x[after] != x[before]) @ members.T  # (blocks, moves, factors)
        is_faulty = (moved.sum(axis=1) > 1).any(axis=1) | (moved.sum(axis=2) > 1).any(axis=1)
        if not is_faulty.any():
            empty_move = moved.any(axis=2).argmin(axis=1)[:, None]
            own = np.where(moved.any(axis=1), moved.argmax(axis=1), empty_move)
            return Moves(*(np.take_along_axis(each, own, axis=1).T for each in (before, after)))
        faults.append(np.flatnonzero(is_faulty))
    first, *_, last = places[min(faults, key=len)[0]]
    raise ValueError(
        f"X must hold Morris trajectories in their own order, in which each input or group moves "
        f"once, and alone. Its rows at the positions {first} to {last} do not. If inputs have "
        f"moved together, give them as groups. For other samples, use SurrogateIndices.fit_data."
    )


def are_morris_runs(x: Array) -> bool:
    """Whether every column moves once in each block of some size, and some column in each run."""
    n, d = x.shape
    for size in range(d + 1, 2, -1):
        if n % size == 0 and n >= FEWEST_BLOCKS * size:
            blocks = x.reshape(-1, size, d)[:64]
            for moved in (blocks[:, 1:] != blocks[:, :-1], blocks[:, 1:] != blocks[:, :1]):
                are_copies = not moved.any(axis=2).mean() > 0.5
                if moved.sum(axis=1).max() == 1 and moved.mean() > 0.6 / size and not are_copies:
                    return bool(np.ptp(blocks[:, 0], axis=0).any())
    return False
