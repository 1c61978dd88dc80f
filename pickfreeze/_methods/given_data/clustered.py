r"""First-order indices of a crossed or repeated design.

An input's conditional means are estimated from its independent draws: a row for each scenario, say,
with the mean output over the policies. All the rows give the variance of y. The errors are those of
each row's influence on the index, summed within each scenario and within each policy:

.. math:: \bigl(y^2 - (y - g(X_j))^2 - S_j\, y^2\bigr) / \operatorname{Var} y

Here y is centred, and g is a smooth fit of E[y | X_j].
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._data.evenness import cells_of
from ..._data.sample import Sample
from ..._inference.estimates import Estimate
from ..._inference.held_out_means import mean_over
from ..._utils.types import Array
from .bins import FirstOrder, Residual
from .even_rows import Axis

NEARLY_ALL = 0.9  # of the combinations of a cluster and a value, which a crossed design has


class ClusteredFirstOrder(FirstOrder):
    def __init__(self, sample: Sample) -> None:
        self.ways = sample.ways
        super().__init__(sample.y)
        self.sample = sample.with_outputs(self.y)

    def _mean_of(self, values: Array) -> Estimate:
        return mean_over(self.ways, values)

    def _bessel_factor(self) -> Array:
        """The rows' variance lacks that of their mean."""
        squares = np.maximum(np.mean(self.y**2, axis=-1), 1e-300)
        return 1 + (self._mean_of(self.y).std_error ** 2 / squares)[:, None]

    def add_columns(self, at: Array, residual_of: Callable[[Sample, bool], Residual]) -> None:
        """``residual_of`` takes some draws, and whether those are clusters."""
        sample, clustering = self.sample, self.sample.clustering_of(at.tolist())
        values = cells_of([np.unique(x, return_inverse=True)[1] for x in sample.x.T[at]])
        is_name = len(at) == 1 and sample.is_categorical(at[0])
        if clustering is None or (is_name and values.max() + 1 == clustering.n_clusters):
            draws, draw_of_row = self._without_crossed_means(values), np.arange(len(sample))
        else:
            draws, draw_of_row = sample.by_cluster(clustering), clustering.codes
        y, m = draws.y - draws.y.mean(axis=1, keepdims=True), len(draws)
        r = residual_of(draws.with_outputs(y), m < len(sample))
        fitted = r.fitted
        if fitted is None:
            fitted = Axis(draws.x[:, at[0]], by_level=is_name).effect(y).values
        spread = y.var(axis=1, ddof=1)
        explained = spread - r.terms.mean(axis=1)
        n_draws = m if clustering is None else clustering.n_clusters
        if n_draws < m:  # the rows hold each cluster's effect exactly, but those are a sample
            explained *= n_draws / (n_draws - 1)
        terms = (self.y - fitted[:, draw_of_row]) ** 2
        terms += (self._variance - explained - terms.mean(axis=1))[:, None]
        weight = spread / np.maximum(self._variance, 1e-300) * len(sample) / n_draws
        self.add(replace(r, y=self.y, terms=terms, doubled=0 * r.doubled, rare_weight=weight))

    def _without_crossed_means(self, values: Array) -> Sample:
        """A cluster that has every value, as of a solver, moves all their means alike."""
        y = self.y
        for each in self.sample.clusterings:
            n_cells = cells_of([each.codes, values]).max() + 1
            if n_cells >= NEARLY_ALL * each.n_clusters * (values.max() + 1):
                y = y - each.means(y)[:, each.codes]
        return self.sample.with_outputs(y)
