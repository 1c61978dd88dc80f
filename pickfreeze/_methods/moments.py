r"""Moments of E[f | Y] of any order: Goda's Z_m, and an unbiased form for all orders.

.. math::
    Z_m = \frac1N \sum_n \prod_{j=1}^m \bigl(f(x_n^{(j)}) - \hat\mu^{(j)}\bigr), \qquad
    \mu_m = \sum_{k=0}^m \binom mk (-\mu)^{m-k}\, E h_k

With h_k a row's mean product over all subsets of k runs, E h_k = E g^k for g = E[f | Y].

References
----------
Goda (2017), "Computing the variance of a conditional expectation via non-nested Monte Carlo",
Operations Research Letters 45, 63–67, section 4. Its corrected fourth moment is the cumulant; the
manual has ours.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from math import comb

import numpy as np

from .._inference.estimates import ANY, NOT_NEGATIVE
from .._inference.formula import Formula, Quantities, Quantity, SampleSummary
from .._inference.sums import Linearized, Sums, Terms, mean_of_available
from .._utils.types import Array

MAX_ORDER = 12


def subset_means(values: Array, order: int) -> Array:
    """h_0 to h_order of each row, as running means so that nothing large is formed."""
    h = np.zeros((order + 1, *values.shape[1:]))
    h[0] = 1.0
    if np.isnan(values).any():
        return _subset_means_of_successes(values, h)
    for seen, column in enumerate(values, start=1):
        top = min(seen, order)
        share = np.arange(1, top + 1)[:, None, None] / seen
        h[1 : top + 1] += share * (h[:top] * column - h[1 : top + 1])
    return h


def _subset_means_of_successes(values: Array, h: Array) -> Array:
    """The same over the runs that did not fail. A row with too few of them is NaN."""
    seen, k = np.zeros(values.shape[1:]), np.arange(1, len(h))[:, None, None]
    for column in values:
        succeeded = ~np.isnan(column)
        seen += succeeded
        share = np.where(succeeded & (k <= seen), k / np.maximum(seen, 1), 0.0)
        h[1:] += share * (h[:-1] * np.where(succeeded, column, 0.0) - h[1:])
    return np.where(seen >= len(k), h, np.nan)


def subset_products(values: Array) -> Array:
    """The product of each subset of the columns. Bit j of the position stands for column j."""
    products = np.ones((1, *values.shape[1:]))
    for column in values:
        products = np.concatenate([products, products * column])
    return products


def unbiased_central_moment(mixed: Array, n: Array) -> Array:
    """Σ_k C(m, k) (−1)^(m−k) T_k, from ``mixed[k, j]``, the mean over rows of h_k·b^j.

    T_k is the mean of h_k(i)·b_j1⋯b_j(m−k) over distinct rows, and b is a row's mean.
    """
    m = len(mixed) - 1
    # e[q] is the mean product of q distinct row means, by Newton's identities.
    e = [np.ones_like(mixed[0, 0])]

    def leave_one_out(powers: Array, q: int) -> Array:
        """The mean over rows i of w_i · (the mean product of q row means other than b_i)."""
        total, factor = np.zeros_like(e[0]), n / (n - q)
        for j in range(q + 1):
            total = total + factor * e[q - j] * powers[j]
            factor = factor * -(q - j) / (n - q + j + 1)
        return total

    for q in range(m):
        e.append(leave_one_out(mixed[1], q))
    terms = [comb(m, k) * (-1) ** (m - k) * leave_one_out(mixed[k], m - k) for k in range(1, m + 1)]
    return (-1) ** m * e[m] + np.sum(terms, axis=0)


def column_centred_moment(products: Array, order: int, n: Array, corrected: bool) -> Array:
    """Z_m, or its correction for orders 2 to 4, from the means of `subset_products`.

    The fourth order is not the paper's, which estimates the cumulant: see the manual.
    """
    z = products.copy()
    for j in range(order):  # centre column j in every subset that holds it
        halves = z.reshape(-1, 2, 2**j, z.shape[-1])  # (higher bits, bit j, lower bits, outputs)
        halves[:, 1] -= halves[:, 0] * products[2**j]
    if not corrected:
        return z[-1]
    if order == 2:
        return z[-1] * (n / (n - 1))
    if order == 3:
        return z[-1] * (n**2 / ((n - 1) * (n - 2)))
    pairs = z[0b0011] * z[0b1100] + z[0b0101] * z[0b1010] + z[0b1001] * z[0b0110]
    factor = n / ((n - 1) * (n - 2) * (n - 3))
    return ((n**2 - 2 * n + 3.0) * z[-1] - (2 * n - 3) * pairs) * factor


@dataclass
class MomentFormula(Formula):
    """The crude or central moment, from rows of at least ``order`` runs."""

    order: int
    central: bool
    corrected: bool
    non_nested: bool  # the paper's setting: ``order`` runs a row, by default

    def __post_init__(self) -> None:
        self.centred = self.central
        self.min_rows = max(2, self.order) if self.central else 2
        self.by_column = self.non_nested and (2 <= self.order <= 4 or not self.corrected)
        self.width = 4 * (2**self.order if self.by_column else self.order**2)

    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        h = subset_means(values, self.order)
        tables: dict[str, Terms] = {"rows": {f"h{k}": h[k] for k in range(1, self.order + 1)}}
        if self.central and self.by_column:
            tables["products"] = {"all": subset_products(values) * h[0]}  # NaN if a run failed
        elif self.central and self.corrected:
            powers = np.cumprod([h[0], *[h[1]] * (self.order - 1)], axis=0)
            tables["products"] = {"all": h[:, None] * powers}
        return tables

    def factors(self, values: Array) -> dict[str, Array]:
        return {"f": values, "mean": mean_of_available(list(values))[None]}

    def draws(self, values: Array) -> dict[str, Array]:
        return {"f": values[0], "mean": mean_of_available(list(values))}

    def rare_rows(self, summary: SampleSummary) -> dict[str, Terms]:
        """All of a row's runs are as far out as rows' means get; or, for a variance, two are."""
        order, f = self.order, summary.output
        values = np.zeros((len(summary.sizes["f"].low), len(f.mean), 4))
        n_runs = max(len(values), 2)
        noise = (
            summary.output.central_moments[0] / summary.sizes["mean"].pooled.central_moments[0] - 1
        )
        values[..., :2] = summary.far_mean(1 - noise / (n_runs - 1), order)
        values[:order, :, 2:] = f.extent * (order <= 2)
        return self.terms(summary.mean + values, np.arange(4))

    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        s, m = sums["rows"], self.order
        bounds = ANY if m % 2 else NOT_NEGATIVE
        if not self.central:
            return {"crude_moment": Quantity("rows", s[f"h{m}"], m, bounds=bounds)}
        shift = s["h1"] * -1.0
        moment = shift**m
        for k in range(1, m + 1):
            moment += comb(m, k) * s[f"h{k}"] * shift ** (m - k)
        if "products" in sums and m > 1:
            products = sums["products"].mean[..., 0]
            value = (
                column_centred_moment(products, m, s.n, self.corrected)
                if self.by_column
                else unbiased_central_moment(products, s.n)
            )
            moment = Linearized(value, moment.gradient)
        # As for the variances: the error of order 1/n that the gradient leaves out.
        extra_error = comb(m, 2) * 2**0.5 * moment.value / s.n
        return {"central_moment": Quantity("rows", moment, m, extra_error, bounds)}
