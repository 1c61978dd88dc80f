"""The one way in to a surrogate's integrals. It takes the cheapest back end that is allowed.

A sum of products of one-input functions is integrated by `quadrature`, if the inputs are
independent. Everything else is integrated by `sampling`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._inference.anova import VARIANCE, Anova
from .._models.law import Law
from .._surrogates.cross_fit import Criterion
from .._surrogates.forms import SumOfProducts, Surrogate
from .._surrogates.runs import Runs, Values
from .._utils.types import Array
from .conditional_means import ConditionalMeans, InputBlocks
from .extrapolation import IntegralErrors, Overshoot, tail_points
from .quadrature import Quadrature, Rule, marginal_rules, rules_by_block
from .sampling import SCRAMBLES, Redrawer, Sampling

LONGEST_TABLE = 2**13  # rows of a Joint that are summed for the indices; a longer one is sampled
FIRST_POINTS = 32  # of each scramble
RUNS_FOR_COMPONENTS, MOST_REPEATS = 2**16, 16
SAMPLING_GAIN = 20.0  # of Sobol' points over random ones, in the variance of a sampled ridge
ANCHOR_GAIN = 2.0  # on a standard error; it must pay for running the anchor too


class Integrator:
    """For surrogates of the law's columns. Without an ``anova``, it has only mean and variance."""

    def __init__(self, law: Law, seed: int, anova: Anova | None = None) -> None:
        self.law, self.seed, self.marginals = law, seed, law.marginals_for_surrogates
        self._bare = Anova(np.eye(len(self.marginals), dtype=bool), ())
        self.anova, self.redrawer = anova or self._bare, Redrawer(law, self.marginals)
        self.sampling = Sampling(self.redrawer, self.anova, seed)

    @cached_property
    def _by_column(self) -> list[Rule]:
        return marginal_rules(self.marginals)

    @cached_property
    def rules(self) -> list[Rule] | None:
        """One for each independent input or table. None if some input has to be sampled."""
        if self.law.copula is not None:
            return None
        exact, to_sample = rules_by_block(self.law, self._by_column)
        too_long = any(len(r.inputs) > 1 and r.nodes.size > LONGEST_TABLE for r in exact)
        return None if to_sample or too_long else exact

    def quadrature(self, surrogate: Surrogate, anova: Anova | None = None) -> Quadrature | None:
        if not isinstance(surrogate, SumOfProducts) or self.rules is None:
            return None
        return Quadrature(surrogate, self.rules, anova or self.anova)

    # The ANOVA components.

    def most_rows(self, most_runs: float) -> float:
        """The cheap rows that take the time of so many runs of a surrogate."""
        return most_runs / self.anova.count / self.redrawer.cost

    def variances(
        self, surrogate: Surrogate, centre: Array, wanted: Array, most_runs: float
    ) -> tuple[Array, float]:
        """``(scrambles, components, outputs)``. Scrambles differ as far as it was sampled.

        With them comes the number of cheap rows, which is infinite for a quadrature. The points are
        doubled until each output's error is at most ``wanted``, or the runs of the surrogate would
        exceed ``most_runs``. ``centre`` is near each output's mean. The surrogate's anchor serves
        as a control variate, if it clearly helps on the first points.
        """
        if (quadrature := self.quadrature(surrogate)) is not None:
            return np.repeat([quadrature.variances()], SCRAMBLES, axis=0), np.inf
        n, most = FIRST_POINTS, self.most_rows(most_runs) / SCRAMBLES
        sampled = self.sampling.variances(surrogate, None, centre, 0, n)
        less, known = None, np.zeros(1)
        if surrogate.anchor is not None and (exact := self.quadrature(surrogate.anchor)):
            beside = sampled - self.sampling.variances(surrogate.anchor, None, centre, 0, n)
            if np.all(ANCHOR_GAIN * _worst_error(beside) <= _worst_error(sampled)):
                sampled, less, known = beside, surrogate.anchor, exact.variances()
        # An error of 0 is no reason to stop if none is wanted: a rare event may not have shown yet.
        while 2 * n <= most and np.any(_worst_error(sampled) >= wanted):
            sampled = (sampled + self.sampling.variances(surrogate, less, centre, n, 2 * n)) / 2
            n *= 2
        return known + sampled, n * SCRAMBLES

    def variances_beside(
        self,
        surrogate: Surrogate,
        other: Surrogate,
        known: Array,
        centre: Array,
        rows: float,
        key: int,
    ) -> Array:
        """The same, for one that differs little from an ``other``, whose variances are ``known``.

        If it must be sampled, only the difference is, on about so many rows of the key's own.
        """
        if (quadrature := self.quadrature(surrogate)) is not None:
            return np.repeat([quadrature.variances()], SCRAMBLES, axis=0)
        points = 2 ** int(np.ceil(np.log2(max(rows / SCRAMBLES, 8))))
        start = 2**20 + key * points
        return known + self.sampling.variances(surrogate, other, centre, start, start + points)

    def components_at(
        self, surrogate: Surrogate, x: Array, n_outputs: int, n_runs: int, key: int
    ) -> Array:
        """``(components, outputs, runs)`` at the x, which are some of ``n_runs`` runs in all.

        If they must be sampled, they have a noise of mean zero.
        """
        if (quadrature := self.quadrature(surrogate)) is not None:
            return quadrature.at(x)
        most = np.clip(self.most_rows(RUNS_FOR_COMPONENTS) // n_runs, 1, MOST_REPEATS)
        return self.sampling.at(surrogate, x, n_outputs, 2 ** int(np.log2(most)), key)

    def reweighted(self, surrogate: SumOfProducts, x: Array, weights: Array) -> Array:
        """Its variances, if each input has the values of its column of x with these weights."""
        rules = list(self._by_column)
        for j in surrogate.inputs:
            nodes = rules[j].nodes
            by_value = np.bincount(np.searchsorted(nodes[j].x, x[:, j]), weights, nodes.size)
            rules[j] = Rule(nodes, by_value / weights.sum())
        return Quadrature(surrogate, rules, self.anova).variances()

    # Conditional means.

    @cached_property
    def blocks(self) -> InputBlocks:
        return InputBlocks(self.law, self.redrawer, self._by_column, self.seed)

    def conditional_means(self, surrogate: Surrogate) -> ConditionalMeans:
        assert isinstance(surrogate, SumOfProducts)
        return ConditionalMeans(surrogate, self.blocks)

    def main_effects(
        self,
        surrogate: Surrogate,
        values: dict[int, Array],
        response: Callable[[Array], Array] | None,
        key: int,
        n_points: int,
    ) -> dict[int, Array]:
        """For each input, its mean at those values: ``(2, outputs, values)``.

        The two estimates differ as far as it was sampled, each on so many points of the key's own.
        With a ``response``, it is the mean of that function of the surrogate.
        """
        if response is not None or self.rules is None or not isinstance(surrogate, SumOfProducts):
            return {
                j: self.sampling.main_effect(surrogate, j, at, response, key, n_points)
                for j, at in values.items()
            }
        means, inputs = self.conditional_means(surrogate), np.arange(len(self.marginals))
        return {
            j: means.given(inputs == j, Runs({j: Values(self.marginals[j], at)}, len(at)), key)
            for j, at in values.items()
        }

    # What no held-out run can show.

    def errors(self, surrogate: Surrogate, x: Array, n_draws: int, unexplained: Array) -> Array:
        """Those of quadrature, and of extrapolating beyond the x: ``(2, components, outputs)``.

        Each is a share of its component's `sizes_of`.
        """
        if (anchor := surrogate.anchor) is None:
            return np.zeros((2, self.anova.count, len(unexplained)))
        errors = IntegralErrors(anchor, self.marginals, self._by_column, self.anova)
        of_rules = errors.of_quadrature() + errors.of_grid(x, n_draws)
        return np.array([of_rules, errors.of_extrapolation(x, n_draws, unexplained)])

    def criterion(self, y: Array, n_groups: int, most_runs: float) -> Criterion:
        """For choosing surrogates of the ``(outputs, runs)`` y that this is to integrate."""

        def moments(surrogate: Surrogate) -> Array | None:
            quadrature = self.quadrature(surrogate, self._bare)
            return None if quadrature is None else quadrature.variances()

        overshoot = Overshoot(lambda n: tail_points(self.redrawer, self.seed, n), y, moments)
        floor = 0.0 if self.rules is None else n_groups / self.most_rows(most_runs) / SAMPLING_GAIN
        return Criterion(overshoot, floor, n_served=n_groups)


def _worst_error(sampled: Array) -> Array:
    """For each output, the greatest standard error of any variance's mean over the scrambles."""
    return sampled[:, VARIANCE:].std(axis=0, ddof=1).max(axis=0) / np.sqrt(SCRAMBLES)
