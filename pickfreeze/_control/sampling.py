"""The parts of the variance of any surrogate, for any inputs, from cheap pick-freeze rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from .._designs.mixing import CHEAP
from .._designs.points import RandomPoints, SobolPoints
from .._formulas.parts import Parts
from .._surrogates.forms import Surrogate
from .._surrogates.runs import Runs
from .._types import Array
from .redraws import Redrawer, Redraws

SCRAMBLES = 8
ROWS_AT_ONCE, NUMBERS_AT_ONCE = 2048, 2**21


class Sampling:
    def __init__(self, redrawer: Redrawer, parts: Parts, seed: int) -> None:
        self.redrawer, self.parts, self.seed = redrawer, parts, seed
        self.n_coordinates = len(redrawer.law)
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
        for first, last in self._chunks(start * SCRAMBLES, stop * SCRAMBLES, len(centre)):
            u = points(first, last)
            # An input's two draws take neighbouring dimensions, which are the best balanced.
            base, others = u[:, : 2 * d : 2], np.hstack([u[:, 1 : 2 * d : 2], u[:, 2 * d :]])
            both = [surrogate] if less is None else [surrogate, less]
            rows = self._rows(both, self.redrawer.draws(base), others)
            terms = rows[0].variances(centre) - (0.0 if less is None else rows[1].variances(centre))
            total += terms.reshape(*total.shape[:2], -1, SCRAMBLES).sum(axis=2)
        return np.moveaxis(total, -1, 0) / (stop - start)

    def at(self, surrogate: Surrogate, x: Array, n_outputs: int, repeats: int, key: int) -> Array:
        """As `Quadrature.at`, but with a noise of mean zero, which ``repeats`` averages down."""
        points, found = RandomPoints(self.width, self.seed, (CHEAP, 2, key)), []
        for first, last in self._chunks(0, len(x) * repeats, n_outputs):
            base = Runs.at(self.redrawer.marginals, x[np.arange(first, last) // repeats])
            (rows,) = self._rows([surrogate], base, points(first, last))
            found.append(
                rows.parts().reshape(self.parts.count, n_outputs, -1, repeats).mean(axis=-1)
            )
        return np.concatenate(found, axis=-1)

    def _chunks(self, start: int, stop: int, n_outputs: int) -> Iterator[tuple[int, int]]:
        size = int(np.clip(NUMBERS_AT_ONCE // (self.parts.count * n_outputs), 64, ROWS_AT_ONCE))
        size -= size % 64
        return ((first, min(first + size, stop)) for first in range(start, stop, size))

    def _rows(self, surrogates: Sequence[Surrogate], base: Runs, u: Array) -> list[_Rows]:
        members, (own, keys) = self.parts.members, np.split(u, [self.redrawer.width], axis=1)
        redraws, places = Redraws(self.redrawer, base, own), keys.argsort().argsort()
        masks = [np.ones_like(members[0]), np.zeros_like(members[0]), *members, *~members]
        if self.parts.disjoint:
            of_column = places[:, members.argmax(axis=0)]
            masks += [of_column < step for step in range(1, len(members))]
        masks += list(members[self.parts.pairs[0]] | members[self.parts.pairs[1]])
        values = np.array([[s(runs) for s in surrogates] for runs in map(redraws.keeping, masks)])
        return [_Rows(self.parts, each, places) for each in values.swapaxes(0, 1)]


class _Rows:
    """A surrogate at some runs, and at redraws of them. Arrays end in ``(outputs, rows)``."""

    def __init__(self, layout: Parts, values: Array, places: Array) -> None:
        g = len(layout.members)
        self.layout, self.places = layout, places.T[:, None]
        self.base, self.fresh = values[:2]
        sizes = [g, g, g - 1 if layout.disjoint else 0]
        self.alone, self.all_but, steps, self.pairs = np.split(values[2:], np.cumsum(sizes))
        self.path = np.concatenate([values[1:2], steps, values[:1]])  # as the factors join

    def _as_each_joins(self, along_path: Array) -> Array:
        if not self.layout.disjoint:
            return along_path[:0]
        return np.take_along_axis(np.diff(along_path, axis=0), self.places, axis=0)

    def _differences(self) -> dict[str, Array]:
        i, j = self.layout.pairs
        return {
            "first_order": self.alone - self.fresh,
            "total_order": self.base - self.all_but,
            "second_order": self.pairs - self.alone[i] - self.alone[j] + self.fresh,
        }

    def parts(self) -> Array:
        """Given the base run, each has the expectation of that part of the surrogate."""
        tables = {**self._differences(), "shapley": self._as_each_joins(self.path)}
        return self.layout.stacked(0 * self.base, self.base - self.fresh, tables)

    def variances(self, centre: Array) -> Array:
        """Each has the expectation of that part's variance."""
        differences, centred = self._differences(), self.base - centre[:, None]
        tables = {name: centred * differences[name] for name in ("first_order", "second_order")}
        tables["total_order"] = differences["total_order"] ** 2 / 2
        tables["shapley"] = -self._as_each_joins((self.base - self.path) ** 2 / 2)
        whole = (self.base - self.fresh) ** 2 / 2
        return self.layout.stacked((self.base + self.fresh) / 2, whole, tables)
