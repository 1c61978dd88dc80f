"""Whether the outputs follow from their inputs, judged at no cost in runs.

In some pick-freeze pairs the moved input has hardly moved. A function that is continuous almost
everywhere then hardly changes, however strong its interactions. Noise, and outputs that stand on
the wrong runs, change as much as ever, and do so for every input.

``distances`` is ``(factors, rows)``: how far the factor moved in each pair. It is 0 if both runs
have the same inputs, and infinite where the pair says nothing. ``changes`` is ``(factors, outputs,
rows)``: the difference of the pair's outputs, in standard deviations, or NaN if one has failed.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._types import Array

FEWEST_PAIRS = 8  # in the nearest quarter
LEAST_NOISE = 1e-4  # a smaller share of the variance misleads nobody
FALSE_ALARM = 1e-4  # for each output
CLEAR = 3.0  # standard errors
# A smooth function's log change grows with the log distance at a slope of 1, and noise's at 0.
LEAST_SLOPE = 0.8
# A jump lies between two runs with a chance in proportion to their distance, give or take this.
JUMP_MARGIN = 1.75


def breaks_continuity(distances: Array, changes: Array, at_b: Array | None = None) -> Array:
    """Flag the outputs that change where their inputs do not.

    ``at_b``, the centred ``(outputs, rows)`` values of B, lets a rapid oscillation clear itself.
    """
    flagged = _differ_at_equal_inputs(distances, changes)
    usable = np.where(distances > 0, distances, np.inf)
    counts = np.isfinite(usable).sum(axis=-1)
    factors = np.flatnonzero(counts >= max(0.75 * counts.max(), 4 * FEWEST_PAIRS))
    if not len(factors):
        return flagged
    order = np.argsort(usable[factors], axis=-1)[:, : counts[factors].min() // 4]
    near = np.take_along_axis(usable[factors], order, axis=-1)  # (factors, pairs), nearest first
    every = np.abs(changes[factors])
    moved = np.take_along_axis(every, order[:, None], axis=-1)  # (factors, outputs, pairs)
    level = FALSE_ALARM / max(changes.shape[1] / 10, 1)
    with np.errstate(all="ignore"):
        noise = _level_that_does_not_shrink(near, moved, level)
        if np.count_nonzero(distances == 0) >= FEWEST_PAIRS:  # these would have shown noise
            noise[:] = 0.0
        large = moved > np.maximum(_mean(every), LEAST_NOISE**0.5)[..., None]
        strays = _too_many_in_nearest(near, large, level)
        for k in np.flatnonzero(~flagged & (strays | (noise**2 > LEAST_NOISE))).tolist():
            flagged[k] = _shows_in_every_factor(
                moved[:, k], changes[:, k], noise[k], large[:, k], strays[k]
            ) and not _is_an_effect(moved[:, k], changes[factors, k], at_b, k)
    return flagged


def _mean(values: Array) -> Array:
    """Along the last axis, without NaN."""
    mean = values.mean(axis=-1)
    if np.isnan(mean).any():
        return np.nansum(values, axis=-1) / np.count_nonzero(~np.isnan(values), axis=-1)
    return mean


def _differ_at_equal_inputs(distances: Array, changes: Array) -> Array:
    squares = np.nan_to_num(changes.swapaxes(0, 1)[:, distances == 0] ** 2)  # (outputs, pairs)
    return squares.sum(axis=-1) / 2 > LEAST_NOISE * squares.shape[-1]


def _level_that_does_not_shrink(near: Array, moved: Array, level: float) -> Array:
    """For each output, the typical change at which changes stop shrinking with the distance; or 0.

    Slight noise shows only in weak inputs and in the very nearest pairs. So the slope is pooled
    over the weakest one, two, three... factors, in ever narrower windows.
    """
    found, size = np.zeros(moved.shape[1]), near.shape[-1]
    logs = np.log(moved)
    has_ties = np.isinf(logs).mean(axis=-1) > 0.1  # as a count has; the other test is for those
    logs[np.isinf(logs)] = np.nan
    while size >= FEWEST_PAIRS:
        y = logs[..., :size]
        x = np.log(near[:, None, :size]) + 0 * y
        typical = _mean(y)  # (factors, outputs)
        x, y = x - _mean(x)[..., None], y - typical[..., None]
        pairs = np.count_nonzero(~np.isnan(y), axis=-1)
        x, y = np.nan_to_num(x), np.nan_to_num(y)
        products = [np.einsum("jkn,jkn->jk", a, b) for a, b in ((x, x), (x, y), (y, y))]
        sums = np.where(has_ties, 0.0, [*products, np.maximum(pairs - 1, 0)])
        weakest_first = np.argsort(np.where(has_ties, np.inf, typical), axis=0)
        xx, xy, yy, free = np.take_along_axis(sums, weakest_first[None], axis=1).cumsum(axis=1)
        slope = xy / xx
        error = np.sqrt(np.maximum(yy - slope * xy, free) / (free - 1) / xx)
        is_flat = special.stdtr(free - 1, (slope - LEAST_SLOPE) / error) < level
        least = np.exp(np.take_along_axis(typical, weakest_first[:1], axis=0)[0])
        found = np.where(is_flat.any(axis=0), least, found)
        size //= 4
    return found


def _too_many_in_nearest(near: Array, large: Array, level: float) -> Array:
    """Whether large changes are about as common in the very nearest pairs as in the next ones."""
    quarter = near.shape[-1] // 4
    due = min(JUMP_MARGIN * (near[:, :quarter].sum(axis=-1) / near.sum(axis=-1)).mean(), 1.0)
    in_nearest = large[..., :quarter].sum(axis=(0, 2))
    return special.bdtrc(in_nearest - 1, large.sum(axis=(0, 2)), due) < level


def _shows_in_every_factor(
    moved: Array, changes: Array, noise: float, large: Array, strays: bool
) -> bool:
    """One output's suspect changes must spare no factor, or they are a rough input's doing."""
    nearest = max(moved.shape[-1] // 4, 4)
    if strays:
        # Each factor is due its part of the large changes, in its nearest pairs and in all.
        bar = np.quantile(moved[:, :nearest][large[:, :nearest]], 0.25)
        due = (moved[:, :nearest] >= bar).mean()
        if _none_falls_short(moved[:, :nearest], bar, due / 2) and _none_falls_short(
            np.abs(changes), bar, due / 2
        ):
            return True
    # Noise exceeds half its typical size in three pairs of four.
    windows = [np.abs(changes), *(moved[:, :size] for size in (4, nearest, moved.shape[-1]))]
    return noise > 0 and all(_none_falls_short(each, noise / 2, 0.7) for each in windows)


def _none_falls_short(sizes: Array, bar: float, share: float) -> bool:
    """Whether about ``share`` of each factor's ``sizes``, or more, reach the bar."""
    reached, pairs = (sizes >= bar).sum(axis=-1), np.count_nonzero(~np.isnan(sizes), axis=-1)
    return bool(special.bdtr(reached, pairs, share).min() > 0.02 / len(sizes))


def _is_an_effect(moved: Array, changes: Array, at_b: Array | None, k: int) -> bool:
    """Noise is part of every factor's total effect, and of no first-order effect.

    So if the nearest pairs change by more than the difference of the two, it is no noise.
    """
    if at_b is None:
        return False
    beyond_first = changes**2 / 2 - at_b[k] * changes  # (factors, rows)
    apparent = moved[:, : max(moved.shape[-1] // 2, 4)] ** 2 / 2
    weakest = apparent[_mean(apparent) <= 3 * np.nanmin(_mean(apparent))].reshape(1, -1)
    (noise,), (doubt,) = _mean_and_error(weakest)
    room, error = _mean_and_error(np.vstack([beyond_first, beyond_first.mean(axis=0)]))
    return bool(np.any(noise - room > CLEAR * np.hypot(doubt, error)))


def _mean_and_error(values: Array) -> tuple[Array, Array]:
    mean = _mean(values)
    return mean, np.sqrt(_mean((values - mean[:, None]) ** 2) / values.shape[-1])
