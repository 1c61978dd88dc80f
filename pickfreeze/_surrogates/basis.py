"""Products of the inputs' polynomials, evaluated on the blocks of a pick-freeze design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._designs.mixing import SobolDesign
from .._types import Array
from .polynomials import families_of

MAX_INTERACTION = 5
CONSTANT = np.zeros((1, MAX_INTERACTION), dtype=int)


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


class Basis:
    """All the polynomials on offer, numbered from 1; number 0 is the constant.

    A term is a row of `MAX_INTERACTION` such numbers, in descending order, no two of one input.
    """

    def __init__(self, design: SobolDesign) -> None:
        self.design, self.from_b = design, design.from_b
        self.families = [
            (j, family)
            for j, marginal in enumerate(design.law.marginals)
            for family in families_of(marginal)
            if len(family)
        ]
        sizes = [len(family) for _, family in self.families]
        # Each family's first number. Then, by number: the family and the input, which are -1 for
        # the constant; the degree; and the kurtosis.
        self.starts = 1 + np.cumsum([0, *sizes])
        self.family_of = np.repeat(np.arange(-1, len(sizes)), [1, *sizes])
        self.input_of = np.array([*(j for j, _ in self.families), -1])[self.family_of]
        self.degree_of = np.concatenate([[0], *(np.arange(1, size + 1) for size in sizes)])
        self.kurtosis_of = np.concatenate(
            [[1.0], *(family.kurtosis for _, family in self.families)]
        )
        # Degree k resolves about 1/k² of an input's range at its ends. Where the range has no end,
        # stay well above the rows' own resolution, so that the residuals still show the tails.
        bounded = np.array([*(m.bounded for m in design.law.marginals), True])
        margin = np.where(bounded[self.input_of], 0.25, 2)
        self.rows_needed = np.where(self.degree_of > 4, margin * self.degree_of**2, 0)
        for start, (_, family) in zip(self.starts, self.families, strict=False):
            if family.rows_needed is not None:
                own = self.rows_needed[start : start + len(family)]
                np.maximum(own, family.rows_needed, out=own)
        self.has_choice = len(self.families) > len({j for j, _ in self.families})
        self.views = self._views()

    def _views(self) -> list[View]:
        blocks = {name: range(at.start, at.stop) for name, at in self.design.columns.items()}
        every = np.ones(len(self.design.law), dtype=bool)
        if "A" not in blocks:
            return [View(block, None, every) for block in range(self.design.runs_per_row)]
        views = [View(blocks[name][0], None, every) for name in ("A", "B")]
        for name, base in (("AB", blocks["A"][0]), ("BA", blocks["B"][0])):
            for block in blocks.get(name, ()):
                views.append(View(block, base, self.from_b[block] != self.from_b[base]))
        return views

    def table(self, rows: Array, terms: Array | None = None) -> Array:
        """The polynomials at A and at B, ``(2, polynomials, rows)``: all, or those in ``terms``."""
        u = self.design.unit_points(int(rows[0]), int(rows[-1]) + 1)[:, rows - rows[0]]
        degrees = np.append(np.diff(self.starts), 0)
        if terms is not None:
            degrees[:] = 0
            np.maximum.at(degrees, self.family_of[terms], self.degree_of[terms])
        table = np.empty((2, self.starts[-1], len(rows)))
        table[:, 0] = 1.0
        for (j, family), start, degree in zip(self.families, self.starts, degrees, strict=False):
            if degree:
                rank = np.ascontiguousarray(u[..., j])
                needs_x = family.variable == "x"
                x = self.design.law.marginals[j].quantile(rank) if needs_x else rank
                table[:, start : start + degree] = family(rank, x, degree).swapaxes(0, 1)
        return table

    def polynomials_at(self, table: Array, numbers: Array, block: int) -> Array:
        """Single polynomials at one block's runs: ``(numbers, rows)``."""
        side = self.from_b[block][self.input_of[numbers]].astype(int)  # 0 for A and 1 for B
        return table[side, numbers]

    def at_block(self, table: Array, terms: Array, block: int) -> Array:
        """The terms at one block's runs: ``(terms, rows)``.

        Longer terms must come first, so that those with a second, third... polynomial are a slice.
        """
        values = self.polynomials_at(table, terms[:, 0], block)
        for place in range(1, MAX_INTERACTION):
            if count := np.count_nonzero(terms[:, place]):
                values[:count] *= self.polynomials_at(table, terms[:count, place], block)
        return values

    def in_views(self, table: Array, terms: Array, views: list[View]) -> list[InView]:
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

    def touches(self, terms: Array, inputs: Array) -> Array:
        """Which terms depend on any input in the mask ``inputs``, or in each of several masks."""
        padded = np.concatenate([inputs, np.zeros_like(inputs[..., :1])], axis=-1)  # for input -1
        return np.asarray(padded[..., self.input_of[terms]].any(axis=-1))

    def error_of(self, terms: Array) -> float:
        """How far from orthonormal the terms may be."""
        errors = np.array([*(family.error for _, family in self.families), 0.0])
        return float(errors[self.family_of[terms]].sum(axis=1).max())


def descending(terms: Array) -> Array:
    """With each term's numbers in their proper order."""
    return -np.sort(-terms, axis=1)


def first_occurrences(terms: Array) -> Array:
    """Without repeats, and otherwise in the same order."""
    return terms[np.sort(np.unique(terms, axis=0, return_index=True)[1])]


def in_order(terms: Array) -> Array:
    """Distinct terms, the longer ones first. So the constant comes last."""
    terms = np.unique(descending(terms), axis=0)
    return terms[np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")]


def alone(numbers: Array) -> Array:
    """Terms of one polynomial each."""
    return np.pad(numbers[:, None], ((0, 0), (0, MAX_INTERACTION - 1)))
