"""The ANOVA components of a sum of products, by quadrature over one input at a time.

Each product's factor for an input is its mean plus its deviation from that mean. Multiplying out,
a component of the function is a sum of products in which given inputs contribute their deviation,
and the others their mean or both. The same holds for the component's variance, with the pairs'
products of means and their covariances. So one routine, `_add_components`, gives both.

An input that shares no product with another only adds a curve. It needs none of that, so hundreds
of such inputs cost little.

References
----------
Chen, Jin and Sudjianto (2005), "Analytical variance-based global sensitivity analysis in
simulation-based design under uncertainty", Journal of Mechanical Design 127, 875–886.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from scipy import special

from .._execution.progress import working_on
from .._inference.anova import MEAN, VARIANCE, Anova
from .._models.law import Law
from .._models.marginals import Marginal, RowNumbers, atoms_of
from .._surrogates.forms import Factor, SumOfProducts
from .._surrogates.polynomials import RULE, normal_rule, rule_of
from .._surrogates.runs import Runs, Values
from .._utils.types import Array

MOST_NODES = 8  # for Shapley effects: exact up to interactions of 16 factors, and close beyond
NUMBERS_AT_ONCE, RUNS_AT_ONCE = 2**17, 4096


class Rule(NamedTuple):
    """Nodes and weights for some inputs that are independent of all the others."""

    nodes: Runs
    weights: Array

    @property
    def inputs(self) -> list[int]:
        return list(self.nodes.values)


def marginal_rules(marginals: Sequence[Marginal], size: tuple[float, int] = RULE) -> list[Rule]:
    """A rule for each input, as if they were independent."""
    rules = []
    for j, marginal in enumerate(marginals):
        if (atoms := atoms_of(marginal)) is not None:
            values, weights = Values(marginal, atoms.values), atoms.probabilities
        elif marginal.discrete:  # its quantile function has steps, which only more nodes resolve
            x, weights = rule_of(marginal, size[0], 16 * size[1])
            values = Values(marginal, x)
        else:
            x, weights = rule_of(marginal, *size)
            values = Values(marginal, x, normal_rule(*size)[0])
        rules.append(Rule(Runs({j: values}, len(weights)), weights))
    return rules


def rules_by_block(law: Law, by_column: list[Rule]) -> tuple[list[Rule], list[list[int]]]:
    """A rule for each plain input and each `Joint` table; and the columns of each other `Joint`."""
    rules, to_sample = [], []
    for part in law.parts:
        at = [law.names.index(column.name) for column in part.columns]
        if part.combine is None or not part.coordinates:
            rules.append(by_column[at[0]])
        elif isinstance(rows := part.coordinates[0], RowNumbers):
            columns = zip(at, part.columns, part.combine(rows.values[:, None]).T, strict=True)
            nodes = {j: Values(column.marginal, x) for j, column, x in columns}
            rules.append(Rule(Runs(nodes, len(rows.values)), rows.probabilities))
        else:
            to_sample.append(at)
    return rules, to_sample


class _Split(NamedTuple):
    """What some inputs contribute: ``off`` if they are averaged out, plus ``step`` if not."""

    off: Array
    step: Array

    def times(self, other: _Split) -> _Split:
        step = self.step * (other.off + other.step) + self.off * other.step
        return _Split(self.off * other.off, step)


class _Moments(NamedTuple):
    """The means and covariances of a rule's factors. Terms with the same factor share an entry."""

    inputs: list[int]
    kinds: Array  # (inputs, factors): which function of each input a factor is a product of
    mean: Array
    covariance: Array
    varies: Array
    of_term: Array


class Quadrature:
    """For one surrogate. Only the rules for inputs that it depends on are looked at."""

    def __init__(self, surrogate: SumOfProducts, rules: Iterable[Rule], anova: Anova) -> None:
        self.surrogate, self.anova, used = surrogate, anova, surrogate.inputs
        rules = [rule for rule in rules if used.intersection(rule.inputs)]
        self.marginals = {j: rule.nodes[j].marginal for rule in rules for j in rule.inputs}
        every = [self._moments(rule, [j for j in rule.inputs if j in used]) for rule in rules]
        c, shape = surrogate.coefficients, (len(every), len(surrogate.coefficients))
        means = np.reshape([each.mean[each.of_term] for each in every], shape)
        varies = np.reshape([each.varies[each.of_term] for each in every], shape).astype(bool)
        only_adds = ~(varies & (varies.sum(axis=0) > 1)).any(axis=1)  # (rules,)
        self.mean, self.n_outputs = surrogate.constant + means.prod(axis=0) @ c, c.shape[1]
        self.curves = []  # for each rule that only adds: its moments, and its functions' weights
        for i in np.flatnonzero(only_adds):
            weights, own = np.zeros((len(every[i].mean), c.shape[1])), np.flatnonzero(varies[i])
            others = np.delete(means[:, own], i, axis=0).prod(axis=0)
            np.add.at(weights, every[i].of_term[own], others[:, None] * c[own])
            self.curves.append((every[i], weights))
        self.terms = np.flatnonzero(varies[~only_adds].any(axis=0))  # of the other rules
        self.coefficients = (means[only_adds].prod(axis=0)[:, None] * c)[self.terms]
        self.moments = [each for each, flag in zip(every, only_adds, strict=True) if not flag]
        self.members = anova.members[
            :, [each.inputs[0] for each in self.moments]
        ]  # (factors, rules)

    def _moments(self, rule: Rule, inputs: list[int]) -> _Moments:
        working_on("integrating surrogates")
        each = [self.surrogate.factor(rule.nodes, j) for j in inputs]
        kinds, of_term = np.arange(len(each[0].functions))[None], each[0].of_term
        if len(inputs) > 1:
            kinds, of_term = np.unique([f.of_term for f in each], axis=1, return_inverse=True)
        functions = _products(each, kinds)
        mean = functions @ rule.weights
        deviations = (functions - mean[:, None]) * np.sqrt(rule.weights)
        varies = np.ptp(functions, axis=1) != 0
        return _Moments(inputs, kinds, mean, deviations @ deviations.T, varies, of_term.ravel())

    def _deviations(self, moments: _Moments, runs: Runs) -> Array:
        """Of a rule's factors from their means: ``(factors, runs)``."""
        working_on("integrating surrogates")
        each = [self.surrogate.factor(runs, j) for j in moments.inputs]
        return _products(each, moments.kinds) - moments.mean[:, None]

    def variances(self) -> Array:
        """The surrogate's mean and each component's variance: ``(components, outputs)``."""
        found = np.zeros((self.anova.count, self.n_outputs))
        of_terms = [each.of_term[self.terms] for each in self.moments]
        for some in self._chunks(len(self.terms)):
            splits = [
                _Split(
                    np.outer(each.mean[at[some]], each.mean[at]), each.covariance[at[some]][:, at]
                )
                for each, at in zip(self.moments, of_terms, strict=True)
            ]
            self._add_components(found, splits, partial(_quadratic_form, self.coefficients, some))
        for moments, weights in self.curves:
            self._add_curve(
                found, moments, _quadratic_form(weights, slice(None), moments.covariance)
            )
        found[MEAN] = self.mean
        return found

    def at(self, x: Array) -> Array:
        """Each ANOVA component at the ``(runs, inputs)`` x: ``(components, outputs, runs)``."""
        pieces = np.array_split(x, -(-len(x) // RUNS_AT_ONCE))
        values = (
            {j: Values(m, piece[:, j].copy()) for j, m in self.marginals.items()}
            for piece in pieces
        )
        runs = map(Runs, values, map(len, pieces))
        return np.concatenate([self._at(each) for each in runs], axis=-1)

    def _at(self, runs: Runs) -> Array:
        found = np.zeros((self.anova.count, self.n_outputs, runs.size))
        of_terms = [each.of_term[self.terms] for each in self.moments]
        deviations = [self._deviations(each, runs) for each in self.moments]
        for some in self._chunks(runs.size):
            splits = [
                _Split(each.mean[at, None], own[:, some][at])
                for each, at, own in zip(self.moments, of_terms, deviations, strict=True)
            ]
            self._add_components(found[..., some], splits, lambda m: self.coefficients.T @ m)
        for moments, weights in self.curves:
            self._add_curve(found, moments, weights.T @ self._deviations(moments, runs))
        return found

    def _add_curve(self, found: Array, moments: _Moments, curve: Array) -> None:
        """It is a part of the whole, and of every index of its factors, but of no pair."""
        found[VARIANCE] += curve
        factors = np.flatnonzero(self.anova.members[:, moments.inputs[0]])
        for name in self.anova.tables.keys() - {"second_order"}:
            found[self.anova.tables[name]][factors] += curve

    def _chunks(self, count: int) -> list[slice]:
        if not self.moments:
            return []
        size = max(NUMBERS_AT_ONCE // (len(self.moments) * len(self.terms)), 8)
        return [slice(start, start + size) for start in range(0, count, size)]

    def _add_components(
        self, found: Array, splits: list[_Split], summed: Callable[[Array], Array]
    ) -> None:
        """Add every component but the mean to ``found``, from one split for each rule.

        In a first-order component the other factors are averaged out, and in a total one they are
        not. Factors that overlap are taken one by one. Disjoint ones share the products of the
        others. ``summed`` adds up an array with an axis for the terms, by their coefficients.
        """
        working_on("integrating surrogates")
        found[VARIANCE] += summed(reduce(_Split.times, splits).step)
        if not (tables := {name: found[at] for name, at in self.anova.tables.items()}):
            return
        active = np.flatnonzero(self.members.any(axis=1))
        by_factor = [_joined(splits, self.members[f]) for f in active]
        if not self.anova.disjoint:
            for f, own in zip(active, by_factor, strict=True):
                rest = _joined(splits, ~self.members[f])
                tables["first_order"][f] += summed(own.step * rest.off)
                tables["total_order"][f] += summed(own.step * (rest.off + rest.step))
            return
        off = np.array([split.off for split in by_factor])  # (active factors, terms, ...)
        step = np.array([split.step for split in by_factor])
        # A factor's interactions with k others count t^k: none for t = 0, and all for t = 1. In
        # a Shapley effect they count 1 / (k + 1), which is the integral of that.
        n_nodes = min(-(-min(self.surrogate.order, len(active)) // 2), MOST_NODES)
        nodes = {"first_order": ([0], [1]), "total_order": ([1], [1]), "shapley": _gauss(n_nodes)}
        for name in nodes.keys() & tables:
            for t, weight in zip(*nodes[name], strict=True):
                tables[name][active] += weight * summed(step * _others(off + t * step))
        if "second_order" in tables:
            place = np.zeros((len(self.members),) * 2, dtype=int)
            place[self.anova.pairs] = np.arange(len(self.anova.pairs[0]))
            for i, f in enumerate(active[:-1]):
                others = _others(np.delete(off, i, axis=0))[i:]
                tables["second_order"][place[f, active[i + 1 :]]] += summed(
                    step[i] * step[i + 1 :] * others
                )


_gauss = cache(special.roots_sh_legendre)


def _products(factors: Sequence[Factor], kinds: Array) -> Array:
    return reduce(np.multiply, (f.functions[own] for f, own in zip(factors, kinds, strict=True)))


def _joined(splits: list[_Split], flags: Array) -> _Split:
    """The product of the flagged splits."""
    chosen = [splits[i] for i in np.flatnonzero(flags)]
    return reduce(_Split.times, chosen) if chosen else _Split(np.ones(1), np.zeros(1))


def _quadratic_form(coefficients: Array, some: slice, matrices: Array) -> Array:
    """For each output, the part of cᵀ M c from ``some`` terms, which are the matrices' rows."""
    return ((matrices @ coefficients) * coefficients[some]).sum(axis=-2)


def _others(factors: Array) -> Array:
    """For each entry along the first axis, the product of all the other entries."""
    products = np.empty_like(factors)
    products[0] = 1.0
    for i in range(1, len(factors)):
        np.multiply(products[i - 1], factors[i - 1], out=products[i])
    later = factors[-1].copy()
    for i in range(len(factors) - 2, -1, -1):
        products[i] *= later
        later *= factors[i]
    return products
