"""The forms that a fitted surrogate takes.

Each gives ``(outputs, runs)`` values at some `Runs`. Those that are a sum of products of functions
of one input can be integrated input by input. The others are sampled. They may have an *anchor*: a
sum of products that comes close to them, on which the error of extrapolation is judged.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.types import Array
from .basis import Basis, Curves, descending, distinct, products_of
from .runs import Runs


class Surrogate(ABC):
    @abstractmethod
    def __call__(self, runs: Runs) -> Array: ...

    @property
    def inputs(self) -> set[int] | None:
        """Those that it depends on, if that is known."""
        return None

    @property
    def anchor(self) -> SumOfProducts | None:
        return None

    @property
    def expansion(self) -> Polynomial | None:
        """A polynomial chaos expansion that is close to it, or to a part of it."""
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
    def inputs(self) -> set[int]: ...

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
        first, which = distinct(descending(terms))
        terms, summed = descending(terms[first]), np.zeros((len(first), coefficients.shape[1]))
        np.add.at(summed, which, coefficients)
        lengths = np.count_nonzero(terms, axis=1)
        order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
        width = max(lengths.max(initial=0), 1)
        return cls(basis, terms[order, :width], summed[order], summed[lengths == 0].sum(axis=0))

    @cached_property
    def _nested(self) -> _Nested:
        return _Nested(self)

    def __call__(self, runs: Runs) -> Array:
        return self._nested(runs) + self.constant[:, None]

    @property
    def inputs(self) -> set[int]:
        return set(self._nested.curves)

    @property
    def expansion(self) -> Polynomial:
        return self

    @property
    def is_lone(self) -> Array:
        """Which terms have one input."""
        return np.count_nonzero(self.terms, axis=1) == 1

    @property
    def order(self) -> int:
        return self.terms.shape[1]

    def factor(self, runs: Runs, j: int) -> Factor:
        own = np.where(self.basis.input_of[self.terms] == j, self.terms, 0).sum(axis=1)
        numbers, of_term = np.unique(own, return_inverse=True)
        return Factor(self.basis.at(runs, numbers), of_term)


class _Nested:
    """A polynomial's terms, gathered by their *stem*: what is left without the roughest factor.

    There are far fewer stems than terms, and one matrix product gives what multiplies each.
    """

    def __init__(self, polynomial: Polynomial) -> None:
        basis, self.coefficients = polynomial.basis, polynomial.coefficients
        numbers = np.union1d(polynomial.terms, 0)
        self.curves = basis.by_input(numbers)
        self.terms = np.searchsorted(numbers, polynomial.terms)  # as rows of a table of ``numbers``
        every = np.arange(len(self.terms))
        roughest = basis.degree_of[polynomial.terms].argmax(axis=1)  # (terms,): its place in each
        stems = self.terms.copy()
        stems[every, roughest] = 0
        first, stem_of = distinct(descending(stems))
        stems = descending(stems[first])
        # For each stem and polynomial, the coefficient of their product, for the first output.
        weights = np.zeros((len(stems), len(numbers)))
        weights[stem_of, self.terms[every, roughest]] = self.coefficients[:, 0]
        longest_first = np.argsort(-np.count_nonzero(stems, axis=1), kind="stable")
        self.stems, self.weights = stems[longest_first], weights[longest_first]

    def __call__(self, runs: Runs) -> Array:
        each = (runs[j].under(curves) for j, curves in self.curves.items())
        table = np.vstack([np.ones(runs.size), *each])
        if self.coefficients.shape[1] > 1:
            return self.coefficients.T @ products_of(table, self.terms)
        return np.einsum("sn,sn->n", self.weights @ table, products_of(table, self.stems))[None]


@dataclass(frozen=True, eq=False)
class Product(SumOfProducts):
    """A constant plus a multiple of the product of 1 + g_j, with a curve g_j of each input."""

    curves: dict[int, Curves]
    coefficients: Array  # (1, 1)
    constant: Array

    def __call__(self, runs: Runs) -> Array:
        product = np.ones((1, runs.size))
        for j, curve in self.curves.items():
            product *= 1 + runs[j].under(curve)
        return self.coefficients * product + self.constant

    @property
    def inputs(self) -> set[int]:
        return set(self.curves)

    def factor(self, runs: Runs, j: int) -> Factor:
        curve = runs[j].under(self.curves[j]) if j in self.curves else np.zeros((1, runs.size))
        return Factor(1 + curve, np.zeros(1, dtype=int))


@dataclass(frozen=True, eq=False)
class Anchored(Surrogate):
    """A rough surrogate, with an anchor that was fitted to the same runs."""

    surrogate: Surrogate
    near: SumOfProducts

    def __call__(self, runs: Runs) -> Array:
        return self.surrogate(runs)

    @property
    def inputs(self) -> set[int] | None:
        return self.surrogate.inputs

    @property
    def anchor(self) -> SumOfProducts:
        return self.near

    @property
    def expansion(self) -> Polynomial | None:
        return self.near.expansion


Weight = float | Array
"""A number; or one for each output, which makes several outputs of a surrogate's one."""

Weighted = Sequence[tuple[Weight, Surrogate]]


def blend(members: Weighted) -> Surrogate:
    """The weighted sum. It is a sum of products if all its members are."""
    polynomials = [(w, s) for w, s in members if isinstance(s, Polynomial)]
    members = [(w, s) for w, s in members if not isinstance(s, Polynomial)]
    for basis in dict.fromkeys(s.basis for _, s in polynomials):
        members.append(
            (1.0, _sum_of_polynomials([(w, s) for w, s in polynomials if s.basis is basis]))
        )
    if len(members) == 1 and np.array_equal(members[0][0], 1):
        return members[0][1]
    exact = [(w, s) for w, s in members if isinstance(s, SumOfProducts)]
    return _BlendOfProducts(exact) if len(exact) == len(members) else _Blend(members)


def inputs_of(surrogates: Sequence[Surrogate]) -> set[int] | None:
    """Those that any of them depends on, if that is known."""
    known = [own for each in surrogates if (own := each.inputs) is not None]
    return set().union(*known) if len(known) == len(surrogates) else None


def _sum_of_polynomials(members: Sequence[tuple[Weight, Polynomial]]) -> Polynomial:
    width = max(s.order for _, s in members)
    terms = np.vstack([np.pad(s.terms, ((0, 0), (0, width - s.order))) for _, s in members])
    joined = Polynomial.of(
        members[0][1].basis, terms, np.vstack([w * s.coefficients for w, s in members])
    )
    return replace(joined, constant=np.sum([w * s.constant for w, s in members], axis=0))


class _Blend(Surrogate):
    def __init__(self, members: Weighted) -> None:
        self.members = members

    def __call__(self, runs: Runs) -> Array:
        terms = (np.reshape(weight, (-1, 1)) * each(runs) for weight, each in self.members)
        return sum(terms, np.zeros(1))

    @property
    def inputs(self) -> set[int] | None:
        return inputs_of([each for _, each in self.members])

    @cached_property
    def anchor(self) -> SumOfProducts | None:
        anchors = [(w, s.anchor) for w, s in self.members if s.anchor is not None]
        return blend(anchors).anchor if len(anchors) == len(self.members) else None

    @property
    def expansion(self) -> Polynomial | None:
        own = [(w, each) for w, s in self.members if (each := s.expansion) is not None]
        return _sum_of_polynomials(own) if own else None


class _BlendOfProducts(SumOfProducts, _Blend):
    members: Sequence[tuple[Weight, SumOfProducts]]

    def __init__(self, members: Sequence[tuple[Weight, SumOfProducts]]) -> None:
        self.members = members
        self.constant = np.sum([w * s.constant for w, s in members], axis=0)
        self.coefficients = np.vstack([w * s.coefficients for w, s in members])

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


@dataclass(frozen=True)
class Standardisation:
    """Outputs as standard scores, which is how learners take them."""

    centre: Array  # (outputs, 1)
    std: Array

    @classmethod
    def of(cls, y: Array) -> Standardisation:
        if not y.size:
            return cls(np.zeros((len(y), 1)), np.ones((len(y), 1)))
        centre = y[:, :1] + (y - y[:, :1]).mean(axis=1, keepdims=True)  # exact for a constant
        std = np.sqrt(np.mean((y - centre) ** 2, axis=1, keepdims=True))
        return cls(centre, np.where(std > 0, std, 1.0))

    def apply(self, y: Array) -> Array:
        return (y - self.centre) / self.std

    def undo(self, fitted: Polynomial) -> Polynomial:
        constant = fitted.constant * self.std[:, 0] + self.centre[:, 0]
        return replace(fitted, coefficients=fitted.coefficients * self.std.T, constant=constant)
