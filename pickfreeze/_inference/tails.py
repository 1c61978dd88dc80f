"""How large the rows may be that are still to come: the sizes, tails and jumps of a term's factors.

References
----------
Hill (1975), "A simple general approach to inference about the tail of a distribution", The Annals
of Statistics 3, 1163–1174.

Dekkers, Einmahl and de Haan (1989), "A moment estimator for the index of an extreme-value
distribution", The Annals of Statistics 17, 1833–1855.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._utils.pickles import Stored
from .._utils.types import Array

# How large the factors of a formula's terms get.
#
# Every term is a product: of two outputs, say, or of an output and its change. If the factors are
# sparse or skewed, the large products that carry the estimate may not have occurred yet, and the
# terms' own variance shows nothing. Each factor alone occurs far more often, and does show it.
#
# A factor's *size* is √(Σa⁴ / Σa²): that of the values which carry its variance. It is 1 for a rare
# event, and √3 standard deviations for a normal variable.

NORMAL_KURTOSIS = 3.0
ORDINARY_KURTOSIS, GROWTH = 4.0, 0.5  # of a change; and the power by which it grows beyond that


@dataclass(frozen=True)
class Sizes(Stored):
    """The mergeable power sums and extremes of a factor. Outputs run along the last axis."""

    powers: Array  # (5, *cells): the sums of the powers 0 to 4, without failed runs
    low: Array  # (*cells,)
    high: Array

    def __setstate__(self, state: dict[str, Array]) -> None:
        """Without what an earlier release has cached."""
        vars(self).update({name: state[name] for name in ("powers", "low", "high")})

    @classmethod
    def of(cls, factor: Array) -> Sizes:
        """From ``(*cells, rows)`` values."""
        total = factor.sum(axis=-1)
        count = np.full(total.shape, float(factor.shape[-1]))
        low, high = np.fmin.reduce(factor, axis=-1), np.fmax.reduce(factor, axis=-1)
        if np.isnan(total).any():
            failed = np.isnan(factor)
            factor = np.where(failed, 0.0, factor)
            total, count = factor.sum(axis=-1), count - failed.sum(axis=-1)
        square = factor * factor
        higher = [_dot(factor, factor), _dot(square, factor), _dot(square, square)]
        return cls(np.array([count, total, *higher]), low, high)

    def __add__(self, other: Sizes) -> Sizes:
        low, high = np.fmin(self.low, other.low), np.fmax(self.high, other.high)
        return Sizes(self.powers + other.powers, low, high)

    @cached_property
    def pooled(self) -> Sizes:
        """The cells along the first axis as one."""
        return Sizes(self.powers.sum(axis=1), np.fmin.reduce(self.low), np.fmax.reduce(self.high))

    @cached_property
    def mean(self) -> Array:
        return self.powers[1] / np.maximum(self.powers[0], 1)

    @cached_property
    def central_moments(self) -> tuple[Array, Array]:
        """The second and the fourth. The second is never quite zero."""
        _, m1, m2, m3, m4 = self.powers / np.maximum(self.powers[0], 1)
        second = np.maximum(m2 - m1**2, 1e-150)
        fourth = np.maximum(m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4, 0.0)
        return second, fourth

    @property
    def effective_count(self) -> Array:
        """How many equal values would carry the sum of squares as evenly (Kish's count)."""
        count, _, squares, _, fourth = self.powers
        return np.where(fourth > 0, squares**2 / np.where(fourth > 0, fourth, 1.0), count)

    @property
    def root_mean_square(self) -> Array:
        return np.sqrt(self.powers[2] / np.maximum(self.powers[0], 1))

    @property
    def kurtosis(self) -> Array:
        """About 0, which is the mean of a change."""
        return self.powers[0] / np.maximum(self.effective_count, 1)

    @cached_property
    def extent(self) -> Array:
        """The size below and above the mean, but no further than was seen: ``(*cells, 2)``."""
        second, fourth = self.central_moments
        size = np.sqrt(fourth / second)
        ends = [np.fmax(-size, self.low - self.mean), np.fmin(size, self.high - self.mean)]
        return np.stack(ends, axis=-1)

    @cached_property
    def size(self) -> Array:
        """The greater side of `extent`: ``(*cells,)``."""
        return np.abs(self.extent).max(axis=-1)


def _dot(a: Array, b: Array) -> Array:
    return (a[..., None, :] @ b[..., :, None])[..., 0, 0]


def change_size(changes: Sizes, values: Sizes, jump: Array) -> Array:
    """How far moving an input may move the output: ``(factors, outputs)``.

    That is what its changes show, and at least a jump that the output is known to make. An input
    that has changed nothing so far may yet do as much as the output does.
    """
    size, whole = changes.size + np.abs(changes.mean), values.size
    return np.where(size > 0, np.maximum(size, np.minimum(jump, whole)), whole)


def change_in_corner(changes: Sizes, size: Array, values: Sizes) -> Array:
    """How far it may get where no row has been yet, from its `change_size`.

    If an input matters only where several others are large at once, its change is a product of many
    factors. The rows then show a high kurtosis, and yet far less than there is. So the size grows
    with the kurtosis, up to that of the output itself.
    """
    return np.minimum(size * (changes.kurtosis / ORDINARY_KURTOSIS) ** GROWTH, values.size)


# Tails and jumps.

MOST_KEPT = 128
# A tail's weight is Hill's index over what an exponential tail would give at the same depth. It is
# about 0.6 for a normal variable, 1 for an exponential one, and 1.5 or more for a lognormal one.
HEAVY_WEIGHTS = (0.95, 1.35)  # from where a tail is extrapolated at all, to where it is in full
HEAVY_KURTOSES = (4.5, 7.0)  # the same for the kurtosis, which keeps small samples from misleading
POWER_TAIL = 0.25  # from this index on, the fourth moment is infinite
BEND = 0.25  # how much of a tail's visible bend is believed
STEEPEST = 0.4  # a greater index is not extrapolated any further
LOOK_AHEAD = 1.5  # to the end of a sample this many times as long, and twice that for each power

# The index of the terms' own tail, beyond which intervals are in doubt. From 1 on their mean would
# be infinite. Higher moments get the lower bar, since samples understate their tails the most.
DOUBTFUL_VARIANCE, DOUBTFUL_MOMENT = 1.2, 0.8
FEW_ROWS, HANDFUL = 16, 2.5

GAP_NEIGHBOURS = 4
GAP_RATIO = 8.0


@dataclass(frozen=True)
class Tail(Stored):
    """The largest magnitudes among some independent, centred draws of each output."""

    largest: Array  # (outputs, kept), in descending order; 0 in place of a failed run
    n_draws: int

    @classmethod
    def of(cls, draws: Array, before: Tail | None = None) -> Tail:
        """From ``(outputs, draws)`` values, and the tail of the earlier ones."""
        sizes, n_draws = np.abs(draws), draws.shape[-1]
        if before is not None:
            n_draws += before.n_draws
            least = before.largest[:, -1:]
            new = np.flatnonzero((sizes > least).any(axis=0) | (before.n_draws < MOST_KEPT))
            if not len(new):
                return cls(before.largest, n_draws)
            sizes = np.concatenate([before.largest, sizes.take(new, axis=1)], axis=1)
        sizes = np.fmax(sizes, 0.0)
        if sizes.shape[-1] > MOST_KEPT:
            sizes = np.partition(sizes, -MOST_KEPT, axis=-1)[:, -MOST_KEPT:]
        return cls(np.sort(sizes, axis=-1)[:, ::-1], n_draws)

    def shape(self, sizes: Sizes, degree: int = 2, input_tail: float = 0.0) -> TailShape:
        """Fit a power law to the largest values, and extend it for a moment of order ``degree``.

        An input that is known to have a power tail, with the index ``input_tail``, settles what
        the sample leaves open.
        """
        variance, fourth = sizes.central_moments
        depth, foot, index, bend = self._power_law(np.sqrt(variance))
        if input_tail >= POWER_TAIL:
            slope, heavy = np.maximum(index, min(input_tail, 0.5)), np.where(index > 0, 1.0, 0.0)
        else:
            slope = np.maximum(index + BEND * bend, 0.0)
            heavy = np.interp(index * np.log(self.n_draws / depth), HEAVY_WEIGHTS, [0, 1])
        heavy *= np.interp(fourth / variance**2, HEAVY_KURTOSES, [0, 1])
        ahead = foot * (LOOK_AHEAD * 2 ** (degree - 1) * depth) ** np.minimum(slope, STEEPEST)
        further = np.maximum(ahead, self.largest[:, 0]) / sizes.size - 1
        stretch = 1 + np.where(heavy > 0, heavy * np.fmax(further, 0), 0.0)
        return TailShape(index, heavy, stretch, largest=self.largest[:, 0] / sizes.size)

    def _power_law(self, std: Array) -> tuple[Array, Array, Array, Array]:
        """How many values are used, the next below them, Hill's index, and the tail's bend.

        They are about √n / 2 of n, and at most a third of those beyond one standard deviation, so
        that the zeros of a rare event are not taken for the foot of its tail. The bend is what the
        estimator of Dekkers, Einmahl and de Haan takes off Hill's if the tail is no power law.
        """
        kept = self.largest.shape[-1]
        beyond = np.count_nonzero(self.largest > std[:, None], axis=-1)
        most = min(int(np.sqrt(self.n_draws) / 2) + 4, kept - 1)
        depth = np.where(beyond == kept, most, np.minimum(beyond // 3, most))[:, None]
        foot = np.take_along_axis(self.largest, depth, axis=-1)
        logs = np.log(np.where(np.arange(kept) < depth, self.largest / foot, 1.0))
        depth = np.maximum(depth[:, 0], 1)
        index, square = logs.sum(axis=-1) / depth, (logs**2).sum(axis=-1) / depth
        bend = 1 - 0.5 / np.maximum(1 - index**2 / np.maximum(square, 1e-300), 1e-3)
        return depth, foot[:, 0], index, np.minimum(bend, 0.0)


@dataclass(frozen=True)
class TailShape:
    """For each output."""

    index: Array  # moments of order 1 / index and above are infinite, if the tail goes on like this
    heavy: Array  # from 0 for a tail no longer than an exponential one, to 1
    stretch: Array  # how much further than its size the output must be expected to reach
    largest: Array  # the largest value seen, in units of its size


def judge_tail(
    sizes: Sizes, tails: Mapping[str, TailShape], degree: int, n_rows: int
) -> tuple[Array, Array]:
    """Whether few rows carry each output's variance, and whether its intervals are in doubt.

    They are if the moment that is estimated may well be infinite, or if only a handful of runs
    carry the variance. Short of that, the intervals have been widened to fit.
    """
    variance, fourth = sizes.central_moments
    carriers = variance**2 / np.maximum(fourth, 1e-300)  # as a share of the runs
    few_rows = carriers * n_rows < min(FEW_ROWS, n_rows / 12)
    handful = carriers * n_rows < min(HANDFUL, n_rows / 40)
    f = tails["f"]
    doubtful = handful | ((2 * f.index * f.heavy > DOUBTFUL_VARIANCE) & (n_rows >= 40))
    if degree > 2:  # a higher moment is that of what a row's runs share
        shared = tails["mean"]
        doubtful |= (degree * shared.index * shared.heavy > DOUBTFUL_MOMENT) & (f.heavy > 0)
    return few_rows | doubtful, doubtful


def widest_jump(draws: Array) -> Array:
    """The widest gap between two dense clusters of each output's draws, or 0: ``(outputs,)``.

    A gap counts if it dwarfs the span of the few values on both sides of it, which no gap in the
    thinning tail of a continuous output does. A lone outlier is no cluster.
    """
    ordered = np.sort(draws, axis=-1)  # failed runs come last
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=-1) - 1, 0)[:, None]
    gaps = np.fmax(np.diff(ordered[:, 1:-1], axis=-1), 0.0)
    if not gaps.size:
        return np.zeros(len(draws))
    candidates = min(8, gaps.shape[1])
    below = 1 + np.argpartition(gaps, -candidates, axis=-1)[:, -candidates:]
    offsets = np.array([-GAP_NEIGHBOURS, 0, 1, 1 + GAP_NEIGHBOURS])[:, None, None]
    places = np.clip(below + offsets, 0, last)  # (4, outputs, candidates)
    start, low, high, end = ordered[np.arange(len(draws))[:, None], places]
    is_jump = (high - low > GAP_RATIO * (low - start + end - high)) & (below + 1 < last)
    return np.where(is_jump, high - low, 0.0).max(axis=-1)


def size_of(terms: Array) -> Array:
    """√(Σa⁴ / Σa²) of the centred terms a, along the last axis. `sizes` explains it."""
    squares = (terms - terms.mean(axis=-1, keepdims=True)) ** 2
    return np.sqrt(np.sum(squares**2, axis=-1) / np.maximum(squares.sum(axis=-1), 1e-300))
