"""Points in the unit cube, any stretch of which can be had without those before it.

Stored checkpoints and design tables must match these points in every later release. So they rest
only on what NumPy and SciPy keep fixed: the raw stream of PCG64 and the unscrambled Sobol' points.
SciPy's own scramble is not promised to stay, and skipping ahead in it takes linear time.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.stats import qmc

from .._utils.types import Array

BITS = 52
KEPT_NUMBERS = 2**14
MAX_SOBOL_BITS = 30
_first_engine = threading.Lock()  # before 1.15, SciPy loads its direction numbers without one


def _stream(seed: int, *key: int) -> np.random.PCG64:
    return np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key))


def _random_digits(stream: np.random.PCG64, *shape: int) -> Array:
    return stream.random_raw(shape) >> np.uint64(64 - BITS)


def _to_unit(digits: Array) -> Array:
    """The midpoints of the digits' cells, so never 0 or 1."""
    return (digits.view(np.int64) + 0.5) * 2.0**-BITS


class RandomPoints:
    """Independent uniform points."""

    def __init__(self, dimension: int, seed: int, key: tuple[int, ...]) -> None:
        self.dimension, self.seed, self.key = dimension, seed, key

    def __call__(self, start: int, stop: int) -> Array:
        stream = _stream(self.seed, *self.key)
        stream.advance(start * self.dimension)
        return _to_unit(_random_digits(stream, stop - start, self.dimension))


@dataclass(frozen=True)
class SobolPoints:
    """Scrambled Sobol' points. Row i is point ``i // R`` of scramble ``i % R``."""

    dimension: int
    seed: int
    key: tuple[int, ...]
    n_replicates: int

    def __call__(self, start: int, stop: int) -> Array:
        """Short stretches are cut from a longer one, which costs hardly more to make."""
        size = max(KEPT_NUMBERS // self.dimension // 256 * 256, 1)
        first = start // size * size
        if stop > first + size or 4 * (stop - start) > size:
            return self.make(start, stop)
        return _stretch(self, first, first + size)[start - first : stop - first].copy()

    def make(self, start: int, stop: int) -> Array:
        r = self.n_replicates
        first, last = start // r, (stop - 1) // r
        bits = max(last.bit_length(), 12)
        shift, directions = _scrambled(self.dimension, bits, self.seed, self.key, r)
        # In Gray-code order, a point differs from the one before by a single direction number.
        # That is the one of its index's lowest set bit. The first point is made from all its bits.
        index = np.arange(first, last + 1)
        lowest_bit = np.frexp(index & -index)[1] - 1
        steps = directions[lowest_bit]  # (points, scrambles, dimension)
        gray = first ^ (first >> 1)
        is_set = ((gray >> np.arange(bits)) & 1) == 1
        steps[0] = shift ^ np.bitwise_xor.reduce(directions[is_set])
        digits = np.bitwise_xor.accumulate(steps).reshape(-1, self.dimension)
        return _to_unit(digits[start - first * r : stop - first * r])


@lru_cache(maxsize=2)
def _stretch(points: SobolPoints, start: int, stop: int) -> Array:
    return points.make(start, stop)


@lru_cache(maxsize=512)
def _direction(dimension: int, bit: int) -> Array:
    """The direction numbers of one bit: the step from point 2**bit − 1 to the next."""
    with _first_engine:
        engine = qmc.Sobol(dimension, scramble=False)
    pair = (engine.fast_forward(2**bit - 1) if bit else engine).random(2)
    return np.bitwise_xor.reduce((pair * 2.0**BITS).astype(np.uint64))


@lru_cache(maxsize=8)
def _scrambled(
    dimension: int, bits: int, seed: int, key: tuple[int, ...], n_replicates: int
) -> tuple[Array, Array]:
    """Matoušek's linear scramble of the direction numbers, and a digital shift."""
    noise = _random_digits(_stream(seed, *key), MAX_SOBOL_BITS + 1, n_replicates, dimension)
    plain = np.array([_direction(dimension, bit) for bit in range(bits)])[:, None]
    directions = np.zeros((bits, n_replicates, dimension), dtype=np.uint64)
    for digit in range(bits):
        place = np.uint64(1 << (BITS - 1 - digit))
        lower_places = place - np.uint64(1)
        column = place | (noise[digit + 1] & lower_places)  # of a lower triangular matrix
        directions ^= np.where(plain & place, column, np.uint64(0))
    return noise[0], directions
