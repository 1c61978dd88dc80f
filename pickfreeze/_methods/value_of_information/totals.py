r"""The options' expected net benefits, costs and effects, and their incremental analysis.

An option is *dominated* if another costs no more and does no less. It is *extendedly dominated* if
a mixture of two others does. The rest form the efficiency frontier, along which each has the
incremental cost-effectiveness ratio, ICER = Δ cost / Δ effect, over the one before it. Its interval
is Fieller's: the ratios R at which R Δ effect − Δ cost cannot be told from zero.

References
----------
Fieller (1954), "Some problems in interval estimation", Journal of the Royal Statistical Society B
16, 175–185.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._inference.estimates import Bracketed
from ..._inference.intervals import half_widths, with_interval
from ..._inference.tails import size_of
from ..._utils.types import Array
from .bounds import Means

ROUNDING = 1e-12  # of the largest cost or effect, within which two options are equal


@dataclass(frozen=True)
class Totals:
    """The mean of each part of the net benefit, for each option."""

    terms: Array  # (parts, options, runs), whose means are unbiased
    guess: Array  # (parts, options)
    scatter: Array | None  # (parts, scrambles, options), if the terms are a surrogate's
    means: Means

    def of(self, weights: Array, contrasts: Array | None = None) -> Bracketed:
        """Of the first parts' weighted sum: for each option, or each row of weights on them."""
        contrasts = np.eye(self.guess.shape[1]) if contrasts is None else contrasts

        def weighted(parts: Array) -> Array:
            return sum(
                (w * (contrasts @ p) for w, p in zip(weights, parts, strict=False)), np.zeros(1)
            )

        terms = weighted(self.terms)
        if self.scatter is None:
            return self.means.around(weighted(self.guess), self.means.of(terms))
        scatter = weighted(self.scatter.swapaxes(1, 2)).T
        return self.means.around(
            weighted(self.guess), self.means.of(terms, scatter, size_of(terms))
        )

    def net_benefits(self, weights: Array) -> dict[str, Bracketed]:
        benefits, each = self.of(weights), np.eye(self.guess.shape[1])
        return {
            "net_benefit": benefits,
            "shortfall": self.of(weights, each[benefits.value.argmax()] - each),
        }


class Increments(NamedTuple):
    """For each option."""

    numbers: dict[str, Array]  # by name: (options, 4)
    compared_with: Array  # an option's position; −1 for the cheapest
    is_dominated: Array
    is_extendedly_dominated: Array


def increments_of(totals: Totals, cost_and_effect: Array, exponent: Array) -> Increments:
    """Each option is compared with the last one on the frontier that does not cost more."""
    level, (of_cost, of_effect) = totals.means.level, cost_and_effect
    cost, effect = (_rounded(totals.of(own).value[:, 0]) for own in cost_and_effect)
    is_dominated, frontier = frontier_of(cost, effect)
    others = [[j for j in frontier if j != k and cost[j] <= cost[k]] for k in range(len(cost))]
    compared = np.array([before[-1] if before else -1 for before in others])
    compared[frontier[0]] = -1
    contrasts = (np.eye(len(cost)) - np.eye(len(cost))[compared]) * (compared >= 0)[:, None]
    estimates = {
        "cost": totals.of(of_cost),
        "effect": totals.of(of_effect),
        "incremental_cost": totals.of(of_cost, contrasts),
        "incremental_effect": totals.of(of_effect, contrasts),
    }
    numbers = {q: np.ldexp(with_interval(e, level)[:, 0], exponent) for q, e in estimates.items()}
    numbers["icer"] = np.full((len(cost), 4), np.nan)
    for name in ("incremental_cost", "incremental_effect"):
        numbers[name][compared < 0] = np.nan
    for k in frontier[1:]:
        numbers["icer"][k] = _fieller(totals, of_cost, of_effect, contrasts[[k]])
    is_equal = (compared >= 0) & (cost == cost[compared]) & (effect == effect[compared])
    is_extended = ~is_dominated & ~is_equal & ~np.isin(np.arange(len(cost)), frontier)
    return Increments(numbers, compared, is_dominated, is_extended)


def _rounded(values: Array) -> Array:
    """Each is replaced by the first that differs from it only by rounding."""
    is_near = np.abs(values[:, None] - values) <= ROUNDING * np.abs(values).max()
    return values[is_near.argmax(axis=1)]


def frontier_of(cost: Array, effect: Array) -> tuple[Array, list[int]]:
    """A mask of the dominated options, and the frontier from its cheapest option on."""
    more_cost, more_effect = cost[:, None] - cost, effect[:, None] - effect
    is_worse = (more_cost >= 0) & (more_effect <= 0) & ((more_cost > 0) | (more_effect < 0))
    frontier = [int(np.lexsort((-effect, cost))[0])]
    while len(better := np.flatnonzero(effect > effect[last := frontier[-1]])):
        ratios = more_cost[better, last] / more_effect[better, last]
        frontier.append(int(better[np.lexsort((effect[better], ratios))[0]]))
    return np.asarray(is_worse.any(axis=1)), frontier


def _fieller(totals: Totals, of_cost: Array, of_effect: Array, contrast: Array) -> Array:
    """The ratio's four numbers. If the effect may be 0, the interval has no ends."""

    def squared_half_width(weights: Array) -> float:
        return float(half_widths(totals.of(weights, contrast), totals.means.level).max() ** 2)

    cost, effect = (totals.of(own, contrast).value.item() for own in (of_cost, of_effect))
    ratio = cost / effect
    at_ratio, of_slope = (
        squared_half_width(of_cost - ratio * of_effect),
        squared_half_width(of_effect),
    )
    if effect**2 <= of_slope:
        return np.array([ratio, np.inf, -np.inf, np.inf])
    # A step d from the ratio has the squared half-width at_ratio + 2 d cross + d² of_slope.
    error = np.sqrt(at_ratio) / effect
    below, above = (squared_half_width(of_cost - (ratio + d) * of_effect) for d in (-error, error))
    cross = (above - below) / (4 * error) if error else 0.0
    root = np.sqrt(cross**2 + at_ratio * (effect**2 - of_slope))
    ends = ratio + (cross + np.array([-root, root])) / (effect**2 - of_slope)
    std_error = (
        with_interval(totals.of(of_cost - ratio * of_effect, contrast), 0.95)[0, 0, 1] / effect
    )
    return np.array([ratio, std_error, *ends])
