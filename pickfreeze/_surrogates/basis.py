"""The polynomials of all the inputs, and terms that are products of them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._models.marginals import Marginal
from .._utils.types import Array
from .polynomials import Family, families_of, further_families
from .runs import Runs, Values

MAX_INTERACTION = 5
CONSTANT = np.zeros((1, MAX_INTERACTION), dtype=int)


class Basis:
    """All the polynomials on offer, numbered from 1; number 0 is the constant.

    A term is a row of such numbers, in descending order, no two of one input.
    """

    def __init__(self, marginals: Sequence[Marginal], families: list[tuple[int, Family]]) -> None:
        """``families`` holds each family with the position of its input."""
        self.marginals, self.families = marginals, families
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
        self.rows_needed = np.zeros(len(self.degree_of))
        for start, (_, family) in zip(self.starts, self.families, strict=False):
            if family.rows_needed is not None:
                self.rows_needed[start : start + len(family)] = family.rows_needed
        is_text = np.array([*(marginal.is_text for marginal in marginals), False])
        self._roughness = np.where(is_text[self.input_of], 1, self.degree_of)
        self.has_choice = len(self.families) > len({j for j, _ in self.families})

    @classmethod
    def of(cls, marginals: Sequence[Marginal]) -> Basis:
        """An input's first family is linear in the input itself, if that has a variance."""
        families = [
            (j, family)
            for j, marginal in enumerate(marginals)
            for family in families_of(marginal) + further_families(marginal)
            if len(family)
        ]
        return cls(marginals, families)

    def families_of_input(self, j: int, most: int, runs: Runs | None = None) -> list[Array]:
        """The numbers of each of its families: up to the degree ``most``, but all contrasts.

        With ``runs``, only the degrees that the values which it has there can tell apart.
        """
        resolved = np.inf if runs is None else len(np.unique(runs[j].x[:1024])) - 1
        if resolved == 0:
            return []
        own = np.flatnonzero(self.input_of[self.starts[:-1]] == j)
        numbers = [np.arange(self.starts[f], self.starts[f + 1]) for f in own]
        if self.marginals[j].is_text:
            return numbers
        return [each[: int(min(most, resolved))] for each in numbers]

    def roughness_of(self, numbers: Array) -> Array:
        """Their degrees. Contrasts have no order, and all count as 1."""
        return self._roughness[numbers]

    def by_input(self, numbers: Array, weights: Array | None = None) -> dict[int, Curves]:
        """Those polynomials, or the ``(curves, numbers)`` sums of them, without the constant."""
        inputs = self.input_of[numbers]
        return {
            j: Curves(
                self, numbers[inputs == j], None if weights is None else weights[:, inputs == j]
            )
            for j in np.unique(inputs[inputs >= 0]).tolist()
        }

    def at(self, runs: Runs, numbers: Array) -> Array:
        """Single polynomials at some runs: ``(numbers, runs)``."""
        values, inputs = np.ones((len(numbers), runs.size)), self.input_of[numbers]
        for j, curves in self.by_input(numbers).items():
            values[inputs == j] = curves(runs[j])
        return values

    def terms_at(self, runs: Runs, terms: Array) -> Array:
        """``(terms, runs)``. The longer terms must come first."""
        numbers = np.union1d(terms, 0)
        return products_of(self.at(runs, numbers), np.searchsorted(numbers, terms))

    def touches(self, terms: Array, inputs: Array) -> Array:
        """Which terms depend on any input in the mask ``inputs``, or in each of several masks."""
        padded = np.concatenate([inputs, np.zeros_like(inputs[..., :1])], axis=-1)  # for input -1
        in_mask = padded[..., self.input_of[terms]]  # (..., terms, polynomials of a term)
        return np.asarray(in_mask.any(axis=-1))


class Curves:
    """Some polynomials of one input, or the ``(curves, polynomials)`` weighted sums of them."""

    def __init__(self, basis: Basis, numbers: Array, weights: Array | None) -> None:
        self.count, self.weights = len(numbers), weights
        family_of, degrees = basis.family_of[numbers], basis.degree_of[numbers]
        self.pieces = [
            (basis.families[f][1], family_of == f, degrees[family_of == f])
            for f in set(family_of.tolist())
        ]

    def __call__(self, values: Values) -> Array:
        table = np.empty((self.count, len(values)))
        for family, places, degrees in self.pieces:
            table[places] = values.polynomials(family, degrees.max())[degrees - 1]
        return table if self.weights is None else self.weights @ table


def products_of(table: Array, terms: Array) -> Array:
    """The terms' values, ``(terms, runs)``, from a ``(polynomials, runs)`` table.

    ``terms`` holds rows of the table, whose row 0 is the constant. Longer terms must come first, so
    that those which still have a polynomial at a place are the first so many.
    """
    values = table[terms[:, 0]]
    for place in terms.T[1:]:
        if count := np.count_nonzero(place):
            values[:count] *= table[place[:count]]
    return values


def descending(terms: Array) -> Array:
    """With each term's numbers in their proper order."""
    return -np.sort(-terms, axis=1)


def distinct(terms: Array) -> tuple[Array, Array]:
    """As ``np.unique(terms, axis=0)``, but quicker: where each first occurs, and which each is."""
    order = np.lexsort(terms.T[::-1])
    ordered, is_new = terms[order], np.ones(len(terms), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty_like(order)
    which[order] = is_new.cumsum() - 1
    return order[is_new], which


def first_occurrences(terms: Array) -> Array:
    """Without repeats, and otherwise in the same order."""
    return terms[np.sort(distinct(terms)[0])]


def in_order(terms: Array) -> Array:
    """Distinct terms, the longer ones first. So the constant comes last."""
    terms = descending(terms)
    terms = terms[distinct(terms)[0]]
    return terms[np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")]


def alone(numbers: Array) -> Array:
    """Terms of one polynomial each."""
    return np.pad(numbers[:, None], ((0, 0), (0, MAX_INTERACTION - 1)))
