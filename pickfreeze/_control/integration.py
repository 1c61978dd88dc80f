"""Integrating surrogates in the cheapest way that they and the inputs allow."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from .._formulas.parts import MEAN, WHOLE, Parts
from .._models.law import Law
from .._models.marginals import Marginal
from .._surrogates.forms import SumOfProducts, Surrogate
from .._surrogates.polynomials import CHECK
from .._surrogates.runs import Runs, Values
from .._types import Array
from .beyond_runs import LONG_TAIL, TIMES_PROBABILITY
from .quadrature import Quadrature, Rule, marginal_rules, rules_of
from .redraws import Redrawer
from .sampling import SCRAMBLES, Sampling

FIRST_POINTS = 32  # of each scramble
MOST_RUNS = 2**18  # of a surrogate, for one integral; twice that from a thousand real runs on
RUNS_FOR_PARTS, MOST_REPEATS = 2**16, 16


class Integrator:
    """``marginals`` are those of the law's columns."""

    def __init__(self, law: Law, marginals: Sequence[Marginal], parts: Parts, seed: int) -> None:
        self.law, self.marginals, self.parts = law, marginals, parts
        self.sampling = Sampling(Redrawer(law, marginals), parts, seed)

    @cached_property
    def by_column(self) -> list[Rule]:
        return marginal_rules(self.marginals)

    @cached_property
    def rules(self) -> list[Rule] | None:
        return rules_of(self.law, self.by_column)

    def quadrature(self, surrogate: Surrogate | None) -> Quadrature | None:
        if not isinstance(surrogate, SumOfProducts) or self.rules is None:
            return None
        return Quadrature(surrogate, self.rules, self.parts)

    def variances(self, surrogate: Surrogate, centre: Array, wanted: Array, n_runs: int) -> Array:
        """``(scrambles, parts, outputs)``. The scrambles differ as far as it had to be sampled.

        The points are doubled until each output's error is at most ``wanted``, or time is up.
        """
        anchor = self.quadrature(surrogate.anchor)
        known = 0.0 if anchor is None else anchor.variances()
        if anchor is not None and anchor.surrogate is surrogate:
            return np.repeat([known], SCRAMBLES, axis=0)
        less, n = anchor and anchor.surrogate, FIRST_POINTS
        most = MOST_RUNS * (1 if n_runs < 1000 else 2) // (SCRAMBLES * self.parts.count)
        sampled = self.sampling.variances(surrogate, less, centre, 0, n)
        while 2 * n <= (most if less is None else most / 2) and np.any(
            sampled[:, WHOLE:].std(axis=0, ddof=1) > wanted * np.sqrt(SCRAMBLES)
        ):
            sampled = (sampled + self.sampling.variances(surrogate, less, centre, n, 2 * n)) / 2
            n *= 2
        return known + sampled

    def beside(
        self, surrogate: Surrogate, other: Surrogate, centre: Array, points: int, key: int
    ) -> Array:
        """The difference from the `variances` of a similar surrogate, on the key's own points."""
        start = 2**20 + key * points
        return self.sampling.variances(surrogate, other, centre, start, start + points)

    def sampled_at(
        self, surrogate: Surrogate, x: Array, n_outputs: int, n_runs: int, key: int
    ) -> Array:
        most = np.clip(RUNS_FOR_PARTS // (n_runs * self.parts.count), 1, MOST_REPEATS)
        return self.sampling.at(surrogate, x, n_outputs, 2 ** int(np.log2(most)), key)

    def doubts(self, surrogate: Surrogate, x: Array) -> tuple[Array, Array] | None:
        """What the rule may get wrong of each part, and what rests on values beyond the runs x.

        Both are shares of that part, judged on the anchor and as if the inputs were independent.
        The second counts only from where a tail is long: see `beyond_runs`.
        """
        if (anchor := surrogate.anchor) is None:
            return None
        usual, checked, flat = (
            Quadrature(anchor, rules, self.parts).variances()
            for rules in (self.by_column, marginal_rules(self.marginals, CHECK), self._flat(x))
        )
        size = np.maximum(np.abs(usual), 1e-300)
        size[MEAN] = np.sqrt(size[WHOLE])
        error, lost = np.abs(checked - usual) / size, np.abs(usual - flat) / size
        is_long = lost > max(LONG_TAIL, TIMES_PROBABILITY / len(x))
        totals = self.parts.tables["total_order"]
        in_long_tails = (lost * size * is_long)[totals].sum(axis=0) / size[WHOLE]
        is_long[MEAN] = in_long_tails > 0
        beyond = np.where(is_long, lost, 0.0)
        beyond[WHOLE] = np.minimum(lost[WHOLE], in_long_tails)
        return np.minimum(error, 1.0), np.minimum(beyond, 1.0)

    def _flat(self, x: Array) -> list[Rule]:
        """Rules under which a surrogate stays as it is at each input's outermost runs."""
        rules = []
        for (nodes, weights), (j, seen) in zip(self.by_column, enumerate(x.T), strict=True):
            if (marginal := self.marginals[j]).ordered:
                clipped = np.clip(nodes[j].x, seen.min(), seen.max())
                nodes = Runs({j: Values(marginal, clipped)}, nodes.size)
            rules.append(Rule(nodes, weights))
        return rules
