r"""Morris' method: the mean, the mean size and the spread of each factor's elementary effects.

An elementary effect is the change of the output as one factor moves, over its step Δ in
probability. For a uniform input, that is the step as a share of the input's range.

.. math::
    d_j = \frac{f(\text{after}) - f(\text{before})}{\Delta_j}, \quad
    \mu_j = E\,d_j, \quad \mu^*_j = E\,|d_j|, \quad \sigma_j^2 = \operatorname{Var} d_j

Each input of a group is credited with the whole change, over its own step, and the group has their
mean.

References
----------
Morris (1991), "Factorial sampling plans for preliminary computational experiments", Technometrics
33, 161–174.

Campolongo, Cariboni and Saltelli (2007), "An effective screening design for sensitivity analysis of
large models", Environmental Modelling and Software 22, 1509–1518.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._inference.estimates import NOT_NEGATIVE, Estimate
from .._inference.formula import Formula, Quantities, Quantity, SampleSummary, variance_from
from .._inference.intervals import Z
from .._inference.sums import Linearized, Sums, Terms
from .._utils.types import Array

BEYOND_SEEN = 2.0  # a few rows understate the tails of the effects, on which σ rests


class ElementaryEffects(Formula):
    """Its columns are the outputs before each factor's move and after it, 1 / Δ, and 1 / |Δ|."""

    def __init__(self, n_factors: int, input_tail: float = 0.0) -> None:
        self.value_columns, self.width = slice(2 * n_factors), 4 * n_factors
        self.input_tail = input_tail

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        return _terms_of(*_effects(values))

    def factors(self, values: Array) -> dict[str, Array]:
        effects, sizes = _effects(values)
        return {"f": values[:1], "effect": np.copysign(sizes, effects)}

    def rare_rows(self, summary: SampleSummary) -> dict[str, Terms]:
        """Effects far below and above their mean, and the largest that the factor may have."""
        effects = summary.sizes["effect"]
        mean = effects.mean[..., None]  # (factors, outputs, 1)
        largest = summary.change("effect") * np.where(mean == 0, [-1, 1], np.sign(mean))
        far = mean + BEYOND_SEEN * effects.size[..., None] * [-1, 1]
        return {
            "means": _terms_of(np.concatenate([mean + effects.extent, largest], axis=-1))["means"],
            "spread": _terms_of(np.concatenate([far, largest], axis=-1))["spread"],
        }

    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        means, s = sums["means"], sums["spread"]
        variance = variance_from(s["square"], s["effect"] ** 2) * (s.n / (s.n - 1))
        return {
            "mu_star": Quantity("means", means["size"], 1, bounds=NOT_NEGATIVE),
            "mu": Quantity("means", means["effect"], 1),
            "sigma": Quantity("spread", _root(variance), 1, bounds=NOT_NEGATIVE),
        }

    def adjusted(self, shares: dict[str, Estimate]) -> dict[str, Estimate]:
        """At σ = 0 there is no gradient. One effect e among n zeros would make it e / √n."""
        size, sigma = shares["mu_star"], shares["sigma"]
        is_idle = (size.value == 0) & (sigma.value == 0)
        steps = np.where(
            is_idle, size.steps * np.sqrt(size.degrees_of_freedom + 1) / Z, sigma.steps
        )
        return shares | {"sigma": replace(sigma, steps=steps)}


def _effects(values: Array) -> tuple[Array, Array]:
    """With their sign, and without. In a group, signs may cancel."""
    before, after, over_step, over_length = np.split(values, 4)
    return (after - before) * over_step, np.abs(after - before) * over_length


def _terms_of(effects: Array, sizes: Array | None = None) -> dict[str, Terms]:
    sizes = np.abs(effects) if sizes is None else sizes
    return {
        "means": {"effect": effects, "size": sizes},
        "spread": {"effect": effects, "square": sizes**2},
    }


def _root(x: Linearized) -> Linearized:
    root = np.sqrt(np.maximum(x.value, 0.0))
    return Linearized(root, x.gradient / np.where(root > 0, 2 * root, np.inf)[..., None])
