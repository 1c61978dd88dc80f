"""The parts of the variance of any surrogate, for any inputs, from cheap pick-freeze rows.

A row has a base run, and redraws of it that keep some of its inputs. Given the base run, a
difference of redraws has the expectation of a part of the surrogate there. Its product with the
surrogate's own value then has the expectation of that part's variance.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._designs.mixing import CHEAP
from .._designs.points import RandomPoints, SobolPoints
from .._formulas.parts import Parts
from .._surrogates.forms import Surrogate
from .._surrogates.runs import Runs
from .._types import Array
from .redraws import Redrawer, Redraws

SCRAMBLES = 8
ROWS_AT_ONCE, NUMBERS_AT_ONCE = 4096, 2**21
MOST_ENUMERATED = 5  # factors, for Shapley effects from all their subsets; more take a permutation


class _Differences(NamedTuple):
    """Each array ends in ``(outputs, rows)``."""

    base: Array
    fresh: Array  # with no input kept
    tables: dict[str, Array]


class Sampling:
    def __init__(self, redrawer: Redrawer, parts: Parts, seed: int) -> None:
        self.redrawer, self.parts, self.seed = redrawer, parts, seed
        self.n_coordinates, self.independent = len(redrawer.law), redrawer.copula is None
        self.width = redrawer.width + len(parts.members)  # with the keys of a permutation

    def variances(
        self, surrogate: Surrogate, less: Surrogate | None, centre: Array, start: int, stop: int
    ) -> Array:
        """As `Quadrature.variances`, once for each scramble, from its points in that range.

        With ``less``, those of that surrogate are taken off, on the same points. ``centre`` is near
        each output's mean.
        """
        d, total = self.n_coordinates, np.zeros((self.parts.count, len(centre), SCRAMBLES))
        points = SobolPoints(d + self.width, self.seed, (CHEAP, 1), SCRAMBLES)
        both = [surrogate] if less is None else [surrogate, less]
        names = [
            name for name in self.parts.tables if name != "first_order" or not self.independent
        ]
        for first, last in self._chunks(start * SCRAMBLES, stop * SCRAMBLES, len(centre)):
            u = points(first, last)
            # An input's two draws take neighbouring dimensions, which are the best balanced.
            pairs, rest = u[:, : 2 * d], u[:, 2 * d :]
            base, others = pairs[:, 0::2], np.hstack([pairs[:, 1::2], rest])
            found = self._differences(both, self.redrawer.draws(base), others, names)
            terms = self._terms(found, centre[:, None])  # (parts, surrogates, outputs, rows)
            net = terms[:, 0] - terms[:, 1:].sum(axis=1)
            total += net.reshape(*total.shape[:2], -1, SCRAMBLES).sum(axis=2)
        return np.moveaxis(total, -1, 0) / (stop - start)

    def _terms(self, found: _Differences, centre: Array) -> Array:
        """For each row, terms whose means are the surrogate's mean and its parts' variances."""
        base, fresh, tables = found
        terms = {name: (base - centre) * each for name, each in tables.items()}
        if "total_order" in tables:
            terms["total_order"] = tables["total_order"] ** 2 / 2
            terms.setdefault("first_order", (centre - fresh) * tables["total_order"])
        # For independent inputs the two ends of a path are alike, and both serve (Goda, 2021).
        weight = (base - fresh) / 2 if self.independent else base - centre
        if "shapley" in tables:
            terms["shapley"] = weight * tables["shapley"]
        return self.parts.stacked((base + fresh) / 2, weight * (base - fresh), terms)

    def at(self, surrogate: Surrogate, x: Array, n_outputs: int, repeats: int, key: int) -> Array:
        """As `Quadrature.at`, but with a noise of mean zero, which ``repeats`` averages down."""
        points, pieces = RandomPoints(self.width, self.seed, (CHEAP, 2, key)), []
        for first, last in self._chunks(0, len(x) * repeats, n_outputs):
            runs = Runs.at(self.redrawer.marginals, x[np.arange(first, last) // repeats])
            names = list(self.parts.tables)
            base, fresh, tables = self._differences([surrogate], runs, points(first, last), names)
            parts = self.parts.stacked(np.zeros_like(base), base - fresh, tables)
            pieces.append(parts.reshape(self.parts.count, n_outputs, -1, repeats).mean(axis=-1))
        return np.concatenate(pieces, axis=-1)

    def _chunks(self, start: int, stop: int, n_outputs: int) -> Iterator[tuple[int, int]]:
        size = int(np.clip(NUMBERS_AT_ONCE // (self.parts.count * n_outputs), 64, ROWS_AT_ONCE))
        size -= size % 64
        return ((first, min(first + size, stop)) for first in range(start, stop, size))

    def _differences(
        self, surrogates: Sequence[Surrogate], base: Runs, u: Array, names: list[str]
    ) -> _Differences:
        """For the tables that are named, as ``(cells, surrogates, outputs, rows)``."""
        members, (own, keys) = self.parts.members, np.split(u, [self.redrawer.width], axis=1)
        varying = members.max(axis=0)
        at = _AtRedraws(surrogates, Redraws(self.redrawer, base, own), varying)
        every, none = at(varying), at(np.zeros_like(members[0]))
        ways = {
            "first_order": lambda: [at(one) - none for one in members],
            "total_order": lambda: [every - at(~one) for one in members],
            "second_order": lambda: [
                at(members[i] | members[j]) - at(members[i]) - at(members[j]) + none
                for i, j in zip(*self.parts.pairs, strict=True)
            ],
            "shapley": lambda: (
                _by_subsets(at, members)
                if len(members) <= MOST_ENUMERATED
                else _by_permutation(at, members, keys)
            ),
        }
        return _Differences(every, none, {name: np.array(ways[name]()) for name in names})


class _AtRedraws:
    """The surrogates where a mask of columns is kept. No mask is run twice."""

    def __init__(self, surrogates: Sequence[Surrogate], redraws: Redraws, varying: Array) -> None:
        self.surrogates, self.redraws, self.varying = surrogates, redraws, varying
        self._found: dict[bytes, Array] = {}

    def __call__(self, kept: Array) -> Array:
        if (key := (kept & self.varying).tobytes()) not in self._found:
            runs = self.redraws.keeping(kept)
            self._found[key] = np.array([surrogate(runs) for surrogate in self.surrogates])
        return self._found[key]


def _by_subsets(at: _AtRedraws, members: Array) -> Array:
    """Each factor's Shapley value: the weighted mean change as it joins each subset of the others.

    A subset's value counts for the factors in it, and against those outside it.
    """
    g = len(members)
    bits = (np.arange(2**g)[:, None] >> np.arange(g)) & 1
    joined = bits == 1  # (subsets, factors): whether the factor is in the subset
    others = joined.sum(axis=1, keepdims=True) - joined  # in the subset, beside each factor
    weights = np.array([1 / (g * math.comb(g - 1, size)) for size in range(g)])[others]
    values = np.array([at(members[subset].any(axis=0)) for subset in joined])
    return np.tensordot(np.where(joined, weights, -weights).T, values, axes=1)


def _by_permutation(at: _AtRedraws, members: Array, keys: Array) -> Array:
    """The change as each factor joins, in the order of each row's keys."""
    places = keys.argsort().argsort()  # (rows, factors)
    of_column = places[:, members.argmax(axis=0)]  # (rows, columns): when each one's factor joins
    none, every = np.zeros_like(members[0]), members.max(axis=0)
    masks = [none, *(of_column < step for step in range(1, len(members))), every]
    changes = np.diff([at(mask) for mask in masks], axis=0)  # (steps, surrogates, outputs, rows)
    return np.take_along_axis(changes, places.T[:, None, None], axis=0)  # by factor, not by step
