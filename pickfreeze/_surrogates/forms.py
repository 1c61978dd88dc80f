"""The forms that a fitted surrogate takes.

Each gives ``(outputs, runs)`` values at some `Runs`. Those that are a sum of products of functions
of one input can be integrated input by input. The others may have an *anchor*: a sum of products
that comes close to them, so that only the difference has to be sampled.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array
from .basis import Basis, descending, products_of
from .runs import Runs

REACH = 2.0  # how far a part of an exponent may go beyond the values it had, in their range


class Surrogate(ABC):
    may_jump = False  # between two near values of a continuous input

    @abstractmethod
    def __call__(self, runs: Runs) -> Array: ...

    @property
    def anchor(self) -> SumOfProducts | None:
        return None


class Factor(NamedTuple):
    """What one input contributes to each of some products."""

    functions: Array  # (functions, runs)
    of_term: Array  # (terms,): which of them


class SumOfProducts(Surrogate):
    """``constant`` plus the ``(terms, outputs)`` ``coefficients`` times the factors' products."""

    constant: Array
    coefficients: Array

    @property
    def anchor(self) -> SumOfProducts:
        return self

    @property
    @abstractmethod
    def inputs(self) -> set[int]:
        """Those that it depends on."""

    @property
    def order(self) -> int:
        """The most inputs in one product."""
        return len(self.inputs)

    @abstractmethod
    def factor(self, runs: Runs, j: int) -> Factor: ...


@dataclass(frozen=True, eq=False)
class Polynomial(SumOfProducts):
    basis: Basis
    terms: Array  # the longer ones first, and without the constant
    coefficients: Array
    constant: Array

    @classmethod
    def of(cls, basis: Basis, terms: Array, coefficients: Array) -> Polynomial:
        """From terms in any order. They may repeat, and the constant may be among them."""
        distinct, at = np.unique(descending(terms), axis=0, return_inverse=True)
        summed = np.zeros((len(distinct), coefficients.shape[1]))
        np.add.at(summed, at.ravel(), coefficients)
        lengths = np.count_nonzero(distinct, axis=1)
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        width = max(lengths.max(initial=0), 1)
        return cls(basis, distinct[order, :width], summed[order], summed[lengths == 0].sum(axis=0))

    @cached_property
    def _in_table(self) -> tuple[Array, Array]:
        """The numbers that occur, and the terms as positions among them."""
        numbers = np.union1d(self.terms, 0)
        return numbers, np.searchsorted(numbers, self.terms)

    def __call__(self, runs: Runs) -> Array:
        numbers, terms = self._in_table
        values = products_of(self.basis.at(runs, numbers), terms)
        return self.coefficients.T @ values + self.constant[:, None]

    @property
    def inputs(self) -> set[int]:
        return set(self.basis.input_of[self._in_table[0][1:]].tolist())

    @property
    def order(self) -> int:
        return self.terms.shape[1]

    def factor(self, runs: Runs, j: int) -> Factor:
        own = np.where(self.basis.input_of[self.terms] == j, self.terms, 0).sum(axis=1)
        numbers, of_term = np.unique(own, return_inverse=True)
        return Factor(self.basis.at(runs, numbers), of_term)

    def only(self, keep: Array) -> Polynomial:
        """With some of its terms, and no constant."""
        return Polynomial(self.basis, self.terms[keep], self.coefficients[keep], 0 * self.constant)


@dataclass(frozen=True, eq=False)
class Product(SumOfProducts):
    """A constant plus a multiple of the product of 1 + g_j, with a polynomial g_j of each input."""

    basis: Basis
    curves: dict[int, tuple[Array, Array]]  # for each input: the numbers, and their coefficients
    coefficients: Array  # (1, 1)
    constant: Array

    def __call__(self, runs: Runs) -> Array:
        product = np.ones((1, runs.size))
        for j in self.curves:
            product *= self.factor(runs, j).functions
        return self.coefficients * product + self.constant

    @property
    def inputs(self) -> set[int]:
        return set(self.curves)

    def factor(self, runs: Runs, j: int) -> Factor:
        numbers, weights = self.curves.get(j, (np.zeros(0, dtype=int), np.zeros(0)))
        return Factor(1 + weights[None] @ self.basis.at(runs, numbers), np.zeros(1, dtype=int))


class Exponential(Surrogate):
    """``sign`` times the exponential of a polynomial that was fitted to a logarithm at ``seen``.

    A polynomial that strays beyond the runs would swamp the variance once it is an exponent. So
    each input's straight part, its curved part and the interactions are each held within `REACH`.
    """

    def __init__(self, exponent: Polynomial, sign: float, seen: Runs) -> None:
        self.basis, self.level = exponent.basis, sign * np.exp(exponent.constant)
        is_lone = np.count_nonzero(exponent.terms, axis=1) == 1
        self.interactions = exponent.only(~is_lone)
        numbers, weights = exponent.terms[is_lone, 0], exponent.coefficients[is_lone, 0]
        is_straight = self.basis.roughness_of(numbers) == 1
        self._curves: dict[int, tuple[Array, Array, Array]] = {}
        for j in set(self.basis.input_of[numbers].tolist()):
            own = self.basis.input_of[numbers] == j
            parts = np.array([weights * is_straight, weights * ~is_straight])[:, own]
            limits = _limits(parts @ self.basis.at(seen, numbers[own]))
            self._curves[j] = numbers[own], parts, limits
        self._limits = _limits(self.interactions(seen))

    @property
    def inputs(self) -> set[int]:
        return set(self._curves) | self.interactions.inputs

    def effect(self, runs: Runs, j: int) -> Array:
        """What input j adds to the exponent by itself."""
        if j not in self._curves:
            return np.zeros(runs.size)
        numbers, parts, limits = self._curves[j]
        return np.clip(parts @ self.basis.at(runs, numbers), *limits).sum(axis=0)

    def product(self, runs: Runs) -> Array:
        """The surrogate without its interactions."""
        exponent = sum((self.effect(runs, j) for j in self._curves), np.zeros(runs.size))
        return self.level[:, None] * np.exp(np.minimum(exponent, 100))

    def __call__(self, runs: Runs) -> Array:
        return self.product(runs) * np.exp(np.clip(self.interactions(runs), *self._limits))

    @cached_property
    def anchor(self) -> SumOfProducts:
        return _FirstOrderOf(self)


def _limits(seen: Array) -> Array:
    low, high = seen.min(axis=-1, keepdims=True), seen.max(axis=-1, keepdims=True)
    return np.clip([low - REACH * (high - low), high + REACH * (high - low)], -700, 30)


class _FirstOrderOf(SumOfProducts):
    """An `Exponential` with 1 + I for the exponential of its interactions I."""

    def __init__(self, source: Exponential) -> None:
        self.source, self.constant = source, np.zeros(1)
        self.coefficients = source.level * np.vstack([source.interactions.coefficients, 1.0])

    def __call__(self, runs: Runs) -> Array:
        return self.source.product(runs) * (1 + self.source.interactions(runs))

    @property
    def inputs(self) -> set[int]:
        return self.source.inputs

    def factor(self, runs: Runs, j: int) -> Factor:
        functions, of_term = self.source.interactions.factor(runs, j)
        with_one = np.vstack([functions, np.ones(runs.size)])
        scale = np.exp(self.source.effect(runs, j))
        return Factor(with_one * scale, np.append(of_term, len(functions)))


@dataclass(frozen=True, eq=False)
class Anchored(Surrogate):
    """A rough surrogate, with an anchor that was fitted to the same runs."""

    surrogate: Surrogate
    near: SumOfProducts

    may_jump = True

    def __call__(self, runs: Runs) -> Array:
        return self.surrogate(runs)

    @property
    def anchor(self) -> SumOfProducts:
        return self.near


Weighted = Sequence[tuple[float, Surrogate]]


def blend(members: Weighted) -> Surrogate:
    """The weighted sum. It is a sum of products if all its members are."""
    polynomials = [(w, s) for w, s in members if isinstance(s, Polynomial)]
    members = [(w, s) for w, s in members if not isinstance(s, Polynomial)]
    if polynomials:
        members.append((1.0, _sum_of_polynomials(polynomials)))
    if len(members) == 1 and members[0][0] == 1:
        return members[0][1]
    exact = [(w, s) for w, s in members if isinstance(s, SumOfProducts)]
    return _BlendOfProducts(exact) if len(exact) == len(members) else _Blend(members)


def _sum_of_polynomials(members: Sequence[tuple[float, Polynomial]]) -> Polynomial:
    width = max(s.order for _, s in members)
    terms = np.vstack([np.pad(s.terms, ((0, 0), (0, width - s.order))) for _, s in members])
    joined = Polynomial.of(
        members[0][1].basis, terms, np.vstack([w * s.coefficients for w, s in members])
    )
    return replace(joined, constant=np.sum([w * s.constant for w, s in members], axis=0))


class _Blend(Surrogate):
    def __init__(self, members: Weighted) -> None:
        self.members, self.may_jump = members, any(s.may_jump for _, s in members)

    def __call__(self, runs: Runs) -> Array:
        return np.sum([weight * surrogate(runs) for weight, surrogate in self.members], axis=0)

    @cached_property
    def anchor(self) -> SumOfProducts | None:
        anchors = [(w, s.anchor) for w, s in self.members if s.anchor is not None]
        return blend(anchors).anchor if len(anchors) == len(self.members) else None


class _BlendOfProducts(SumOfProducts):
    def __init__(self, members: Sequence[tuple[float, SumOfProducts]]) -> None:
        self.members = members
        self.constant = np.sum([w * s.constant for w, s in members], axis=0)
        self.coefficients = np.vstack([w * s.coefficients for w, s in members])

    def __call__(self, runs: Runs) -> Array:
        return _Blend(self.members)(runs)

    @property
    def inputs(self) -> set[int]:
        return set().union(*(s.inputs for _, s in self.members))

    @property
    def order(self) -> int:
        return max(s.order for _, s in self.members)

    def factor(self, runs: Runs, j: int) -> Factor:
        each = [s.factor(runs, j) for _, s in self.members]
        starts = np.cumsum([0, *(len(factor.functions) for factor in each)])
        return Factor(
            np.vstack([factor.functions for factor in each]),
            np.concatenate([f.of_term + start for f, start in zip(each, starts, strict=False)]),
        )
