"""Whether a stretch of the rows is unlike the others.

Rows are alike wherever they stand, unless a paste has slipped or the model was changed half way.
``distances`` and ``changes`` are those of `continuity`.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from .._types import Array
from .continuity import LEAST_NOISE

SHORTEST_STRETCH = 16  # rows
ODD = 6.0  # standard errors
PLAIN_EXCESS = 0.25  # of a rank from 0 to 1


def has_odd_stretch(distances: Array, changes: Array) -> Array:
    """Flag the outputs whose changes are plainly larger in one stretch than elsewhere."""
    n_rows, known = distances.shape[-1], np.isfinite(distances).mean(axis=-1) > 0.9
    flagged = np.zeros(changes.shape[1], dtype=bool)
    if not known.any() or n_rows < 4 * SHORTEST_STRETCH:
        return flagged
    scores = _scores(distances[known], changes[known])
    totals = np.cumsum(np.pad(scores, ((0, 0), (1, 0))), axis=-1)
    for size in 2 ** np.arange(int(np.log2(SHORTEST_STRETCH)), int(np.log2(n_rows))):
        excess = (totals[:, size:] - totals[:, :-size]).max(axis=-1) / size
        error = scores.std(axis=-1) * np.sqrt(1 / size - 1 / n_rows)
        flagged |= (excess > ODD * error) & (excess > PLAIN_EXCESS * (1 - size / n_rows))
    return flagged


def _scores(distances: Array, changes: Array) -> Array:
    """Each row's mean rank of its changes over their distances, centred: ``(outputs, rows)``.

    Only the third of the factors that change an output least count. They show a difference clearly.
    """
    slopes = np.abs(changes) / np.maximum(distances, 1e-12)[:, None]
    slopes = np.nan_to_num(np.where(np.abs(changes) < LEAST_NOISE, 0.0, slopes))
    weakest = np.argsort(np.median(slopes, axis=-1), axis=0)[: (len(slopes) + 2) // 3]
    slopes = np.take_along_axis(slopes, weakest[..., None], axis=0)
    ranks = stats.rankdata(slopes, axis=-1) / slopes.shape[-1]
    return ranks.mean(axis=0) - ranks.mean(axis=(0, 2))[:, None]
