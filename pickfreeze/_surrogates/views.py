"""A basis on the blocks of a pick-freeze design, and the views in which it is fitted to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._designs.sobol import SobolDesign
from .._types import Array
from .basis import MAX_INTERACTION, Basis
from .runs import Runs


@dataclass(frozen=True)
class View:
    """One block of runs, or the difference of two blocks that differ in the inputs ``moved``.

    A difference sees only the terms with those inputs, and only the part of the residual that
    depends on them. That makes it sparse, and sharp for weak inputs.
    """

    block: int
    base: int | None
    moved: Array

    @property
    def start(self) -> int:
        """The block in which the inputs have not moved."""
        return self.block if self.base is None else self.base

    def of(self, values: Array) -> Array:
        """From ``(blocks, outputs, rows)`` to ``(outputs, rows)``."""
        return values[self.block] - (0.0 if self.base is None else values[self.base])


class InView(NamedTuple):
    """Some terms in one view."""

    at: Array  # the positions of those that it sees
    values: Array  # (those terms, rows)


class BlockBasis(Basis):
    """Each run takes every input from one of two sides, A and B. Single runs are one block of A."""

    def __init__(
        self,
        basis: Basis,
        design: SobolDesign | None = None,
        of_inputs: Callable[[Array], Array] = np.asarray,
    ) -> None:
        """``of_inputs`` turns masks of the design's coordinates into masks of the basis' inputs."""
        super().__init__(basis.marginals, basis.families)
        if design is None:
            self.from_b = np.zeros((1, len(self.marginals)), dtype=bool)
            self.views = [View(0, None, ~self.from_b[0])]
        else:
            self.from_b = of_inputs(design.from_b)
            self.views = self._views(design)

    def _views(self, design: SobolDesign) -> list[View]:
        blocks = {name: range(at.start, at.stop) for name, at in design.columns.items()}
        every = np.ones(len(self.marginals), dtype=bool)
        if "A" not in blocks:
            return [View(block, None, every) for block in range(design.runs_per_row)]
        views = [View(blocks[name][0], None, every) for name in ("A", "B")]
        for name, base in (("AB", blocks["A"][0]), ("BA", blocks["B"][0])):
            for block in blocks.get(name, ()):
                views.append(View(block, base, self.from_b[block] != self.from_b[base]))
        return views

    def table(self, sides: list[Runs], terms: Array | None = None) -> Array:
        """The polynomials on each side, ``(sides, polynomials, rows)``: all, or the ``terms``'."""
        numbers = np.arange(self.starts[-1]) if terms is None else np.union1d(terms, 0)
        table = np.empty((len(sides), self.starts[-1], sides[0].size))
        for own, runs in zip(table, sides, strict=True):
            own[numbers] = self.at(runs, numbers)
        return table

    def polynomials_at(self, table: Array, numbers: Array, block: int) -> Array:
        """From the ``(sides, polynomials, rows)`` table to one block's ``(numbers, rows)``."""
        inputs = self.input_of[numbers]  # -1 for the constant, which is 1 on either side
        side = self.from_b[block][inputs].astype(int)  # (numbers,): 0 for A and 1 for B
        return table[side, numbers]

    def at_block(self, table: Array, terms: Array, block: int) -> Array:
        """The terms at one block's runs: ``(terms, rows)``.

        ``terms`` is ``(terms, MAX_INTERACTION)``, padded with the constant's number, 0. The product
        is built up place by place. Longer terms must come first, so that those which still have a
        polynomial at a place are the first so many.
        """
        values = self.polynomials_at(table, terms[:, 0], block)
        for place in range(1, MAX_INTERACTION):
            count = np.count_nonzero(terms[:, place])
            if count:
                numbers = terms[:count, place]
                values[:count] *= self.polynomials_at(table, numbers, block)  # (count, rows)
        return values

    def in_views(self, table: Array, terms: Array, views: list[View]) -> list[InView]:
        """The terms in each view. In a difference, those without a moved input cancel out."""
        starts = {block: self.at_block(table, terms, block) for block in {v.start for v in views}}
        found = []
        for view in views:
            if view.base is None:
                found.append(InView(np.arange(len(terms)), starts[view.block]))
            else:
                at = np.flatnonzero(self.touches(terms, view.moved))
                values = self.at_block(table, terms[at], view.block)
                values -= starts[view.base][at]
                found.append(InView(at, values))
        return found
