"""A surrogate's mean given some of the inputs, for a sum of products.

Inputs that are independent of the known ones are averaged out by quadrature, which leaves a far
smaller sum. Only inputs that are correlated with the known ones are sampled, for each run anew.
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from .._designs.pick_freeze import CHEAP
from .._designs.points import RandomPoints, SobolPoints
from .._execution.progress import working_on
from .._models.copula import Copula
from .._models.law import Law
from .._surrogates.forms import SumOfProducts
from .._surrogates.runs import Runs
from .._utils.types import Array
from .quadrature import Rule, rules_by_block
from .sampling import SCRAMBLES, Redrawer, Redraws

RULE_POINTS = 2**14  # for inputs that depend on one another
SAMPLED_AT_ONCE = 1024  # runs, where inputs must be sampled for each
INNER_POINTS = 8  # in each half of the draws for one run; each is also used mirrored
NUMBERS_AT_ONCE = 2**19


class InputBlocks:
    """The inputs in independent blocks, each with a rule. Correlated inputs are one block."""

    def __init__(self, law: Law, redrawer: Redrawer, by_column: list[Rule], seed: int) -> None:
        self.redrawer, self.seed, self.linked = redrawer, seed, redrawer.columns
        rules, to_sample = rules_by_block(law, by_column)
        self.exact = [rule for rule in rules if rule.inputs[0] not in self.linked]
        self.sampled: list[Rule] = []
        if to_sample := [*filter(None, [self.linked]), *to_sample]:
            points = self.draws(0, RULE_POINTS, key=3)
            self.sampled = [self._on(points, inputs) for inputs in to_sample]
        if self.linked:
            self.among_linked = _for_linked(law, self.linked, redrawer.copula)
        self._last: tuple[Any, Runs] | None = None

    def draws(self, start: int, stop: int, key: int = 4) -> Runs:
        """Sobol' points of all the inputs. The scrambles take turns."""
        points = SobolPoints(len(self.redrawer.law), self.seed, (CHEAP, key), SCRAMBLES)
        return self.redrawer.draws(points(start, stop))

    def _on(self, points: Runs, inputs: list[int]) -> Rule:
        return Rule(
            Runs({j: points[j] for j in inputs}, points.size), np.full(points.size, 1 / points.size)
        )

    def splits_linked(self, known: Array) -> bool:
        """Whether some of the correlated inputs are known, and some are not."""
        return bool(known[self.linked].any() and not known[self.linked].all())

    def redrawn(self, known: Array, runs: Runs, some: slice, key: int) -> Runs:
        """Draws of the correlated inputs, given the known ones of some runs. The last are kept.

        Each half has a small net of Sobol' points, shifted at random for each run, and its mirror.
        """
        asked = known.tobytes(), runs, some, key
        if self._last is not None and self._last[0] == asked:
            return self._last[1]
        redrawer, seed = self.among_linked, self.seed
        net = SobolPoints(redrawer.width, seed, (CHEAP, 5), 1)(0, INNER_POINTS)
        shifts = RandomPoints(redrawer.width, seed, (CHEAP, 6, key))(2 * some.start, 2 * some.stop)
        # (runs × halves, points, width), and then with the mirrored points as one long list
        u = np.clip((shifts[:, None] + net) % 1, 2.0**-53, 1 - 2.0**-53)
        u = np.concatenate([u, 1 - u], axis=1).reshape(-1, redrawer.width)
        repeated = {i: runs[j].repeated(some, 4 * INNER_POINTS) for i, j in enumerate(self.linked)}
        moved = Redraws(redrawer, Runs(repeated, len(u)), u).keeping(known[self.linked])
        self._last = asked, Runs({j: moved[i] for i, j in enumerate(self.linked)}, len(u))
        return self._last[1]


def _for_linked(law: Law, columns: list[int], copula: Copula | None) -> Redrawer:
    """A `Redrawer` of only the correlated inputs."""
    parts = [
        part for part in law.parts if part.combine is None and law.names.index(part.name) in columns
    ]
    marginals = [law.marginals_for_surrogates[j] for j in columns]
    return Redrawer(replace(law, parts=parts, marginals=marginals, copula=copula), marginals)


class ConditionalMeans:
    """One surrogate, and its means given any inputs."""

    def __init__(self, surrogate: SumOfProducts, blocks: InputBlocks) -> None:
        self.surrogate, self.blocks, self.used = surrogate, blocks, surrogate.inputs
        self.means: dict[tuple[int, ...], Array] = {}  # for each block: (terms, scrambles or 1)
        self.kind_of: dict[int, Array] = {}  # for each input: which function each term has
        for rules, n_scrambles in ((blocks.exact, 1), (blocks.sampled, SCRAMBLES)):
            for nodes, weights in rules:
                if inputs := tuple(j for j in nodes.values if j in self.used):
                    factors = {j: surrogate.factor(nodes, j) for j in inputs}
                    self.kind_of |= {j: factor.of_term for j, factor in factors.items()}
                    kinds, of_term = self._kinds(inputs)
                    each = (factors[j].functions[own] for j, own in zip(inputs, kinds, strict=True))
                    weighted = reduce(np.multiply, each, weights * n_scrambles)
                    # (kinds, nodes of a scramble, scrambles)
                    by_scramble = weighted.reshape(len(weighted), -1, n_scrambles)
                    self.means[inputs] = by_scramble.sum(axis=1)[of_term]

    def _kinds(self, inputs: tuple[int, ...] | list[int]) -> tuple[Array, Array]:
        """The distinct products of those inputs' functions, and which of them each term has.

        The first is ``(inputs, kinds)``: the function that each input contributes to each product.
        """
        if not inputs:
            n_terms = len(self.surrogate.coefficients)
            return np.zeros((0, 1), dtype=int), np.zeros(n_terms, dtype=int)
        kinds, of_term = np.unique([self.kind_of[j] for j in inputs], axis=1, return_inverse=True)
        return kinds, of_term.ravel()

    def mean(self) -> Array:
        """Given nothing: ``(scrambles, outputs)``. They differ as far as it was sampled."""
        c = self.surrogate.coefficients
        by_term = reduce(np.multiply, self.means.values(), np.ones((len(c), SCRAMBLES)))
        return self.surrogate.constant + by_term.T @ c

    def given(self, known: Array, runs: Runs, key: int) -> Array:
        """Two unbiased guesses, ``(2, outputs, runs)``. They differ if any input had to be sampled.

        ``known`` is a mask of the inputs, and ``key`` picks the random numbers.

        The means of the unknown blocks are multiplied into the coefficients. Terms that are then
        alike are summed. What is left is evaluated at the runs: directly for the ``outer`` inputs,
        and by sampling for the ``inner`` ones, which are correlated and only partly known.
        """
        blocks, c = self.blocks, self.surrogate.coefficients
        if known[sorted(self.used)].all():
            return np.array([self.surrogate(runs)] * 2)
        is_split = blocks.splits_linked(known)
        for inputs, means in self.means.items():
            if not known[list(inputs)].any() and not (is_split and inputs[0] in blocks.linked):
                c = c * means.mean(axis=1, keepdims=True)
        inner = [j for j in blocks.linked if j in self.used] if is_split else []
        outer = [j for j in sorted(self.used) if known[j] and j not in inner]
        kinds, of_term = self._kinds(outer + inner)
        summed = np.zeros((kinds.shape[1], c.shape[1]))  # (kinds, outputs)
        np.add.at(summed, of_term, c)
        outer_functions = [self.surrogate.factor(runs, j).functions for j in outer]
        found = np.empty((2, c.shape[1], runs.size))
        size = SAMPLED_AT_ONCE if inner else max(NUMBERS_AT_ONCE // max(len(summed), 16), 8)
        for start in range(0, runs.size, size):
            working_on("integrating surrogates")
            some = slice(start, min(start + size, runs.size))
            each = (
                functions[:, some][own]
                for functions, own in zip(outer_functions, kinds, strict=False)
            )
            products = reduce(np.multiply, each, np.ones((len(summed), some.stop - start)))
            if inner:
                products = products * self._inner_means(
                    inner, kinds[len(outer) :], known, runs, some, key
                )
            found[..., some] = summed.T @ products + self.surrogate.constant[:, None]
        return found

    def _inner_means(
        self, inner: list[int], kinds: Array, known: Array, runs: Runs, some: slice, key: int
    ) -> Array:
        """The conditional means of the correlated inputs' products: ``(2, kinds, runs)``."""
        n_runs, at = some.stop - some.start, self.blocks.redrawn(known, runs, some, key)
        distinct, of_kind = np.unique(kinds, axis=1, return_inverse=True)
        each = (
            self.surrogate.factor(at, j).functions[own]
            for j, own in zip(inner, distinct, strict=True)
        )
        products = reduce(np.multiply, each).reshape(-1, n_runs, 2, 2 * INNER_POINTS)
        means = products.mean(axis=-1)  # (distinct kinds, runs, halves)
        return np.moveaxis(means[of_kind.ravel()], -1, 0)
