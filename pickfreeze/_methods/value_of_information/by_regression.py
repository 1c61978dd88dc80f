r"""EVPPI from a table, by regressing the net benefits on just the columns Y that would be learnt.

.. math:: \text{EVPPI} \approx \overline{\max_k \hat g_k(Y)} - \max_k \overline{\hat g_k(Y)}

Nothing is assumed of the other columns, so they may depend on these in any way. What they do is
noise to the regression. The estimate is what the regression itself promises. The lower end is what
choosing by it gains on rows that it has not seen. For the upper end, the rows are also cut into
cells, each of which gets its own mean residual: the best of such noisy means flatters, as in
Jensen's bound, and shows what a smooth fit has missed.

References
----------
Strong, Oakley and Brennan (2014), "Estimating multiparameter partial expected value of perfect
information from a probabilistic sensitivity analysis sample: a nonparametric regression approach",
Medical Decision Making 34, 311–326.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._data.sample import Sample
from ..._inference.estimates import Bracketed
from ..._models.groups import Factors
from ..._surrogates.catalogue import LEARNERS_UNDER_NOISE, Catalogue
from ..._utils.threads import one_blas_thread
from .analysis import Decision, DecisionSettings, Differences, Found, best_of, plain_findings
from .bounds import Means, gains, most_added, stacked, stake_of
from .noise import cell_means, chances_without_noise, missed_spread, undeclared_noise_caveats


class DecisionByTable(Decision):
    """Without ``factors``, the table has no inputs."""

    def __init__(
        self,
        sample_of: Callable[[int], Sample],
        factors: Factors | None,
        settings: DecisionSettings,
    ) -> None:
        super().__init__(sample_of, settings)
        self.factors = factors

    def _analyse(self, sample: Sample) -> Found:
        means = Means(sample.ways, None, self.level)
        if self.factors is None:
            return Found(plain_findings(sample.y, means))
        found, values = with_or_without_noise(sample, means, self.stochastic, self.seed), []
        for name, members in zip(self.factors.names, self.factors.members, strict=True):
            regression = Regression(sample.of_columns(np.flatnonzero(members)), means, self.seed)
            values.append(regression.value())
            found.caveats += regression.caveats(repr(name))
        found.estimates["evppi"] = stacked(values)
        return found


def with_or_without_noise(sample: Sample, means: Means, stochastic: bool, seed: int) -> Found:
    """All but the value of partial information. The sample's inputs are all that there are."""
    found, regression = plain_findings(sample.y, means), Regression(sample, means, seed)
    if not stochastic:
        evpi = found["evpi"].value.item()
        return Found(found, undeclared_noise_caveats(sample, regression.residuals, evpi, seed))
    found["evpi"] = regression.value()
    found["chance_best"] = chances_without_noise(
        regression.fitted, regression.residuals, regression.missed, means, are_the_runs=True
    )
    return Found(found, regression.caveats("all the inputs"))


class Regression:
    """Of the options' differences on the sample's inputs. Clusters of them count by their means."""

    def __init__(self, sample: Sample, means: Means, seed: int) -> None:
        self.f, self.means = sample.y - sample.y[best_of(sample.y)], means
        draws, at = sample.with_outputs(self.f), np.arange(len(sample))
        if (clustering := sample.clustering_of(range(len(sample.names)))) is not None:
            draws, at = draws.by_cluster(clustering), clustering.codes
        with one_blas_thread():
            catalogue = Catalogue(sample.marginals, seed, LEARNERS_UNDER_NOISE)
            differences = Differences.fit(catalogue, draws, best_of(sample.y))
            fitted = differences.at(None, draws.x)
        self.missed = missed_spread(draws, draws.y - fitted, seed)
        self.by_cell = (fitted + cell_means(draws.x, draws.y - fitted))[:, at]
        self.fitted = fitted[:, at]
        self.residuals = self.f - (draws.y - differences.residuals)[:, at]  # held out

    def value(self) -> Bracketed:
        """That of learning the inputs."""
        f, fitted, by_cell, step = self.f, self.fitted, self.by_cell, stake_of(self.f)
        low, high = (self.means.of(gains(by, f), step=step) for by in (f - self.residuals, by_cell))
        promised = gains(fitted, fitted)
        ceilings = [gains(by_cell, f), gains(fitted, f), gains(by_cell, by_cell)]
        if self.missed.any():
            ceilings.append(promised + most_added(fitted, self.missed))
        high = replace(high, value=np.mean(ceilings, axis=-1).max(axis=0)[:, None])
        return self.means.least_gain(low, high, promised.mean(axis=1))

    def caveats(self, what: str) -> list[str]:
        if not self.missed.any():
            return []
        return [
            f"The regression misses some of the effect of {what}, so the value of learning it may "
            f"be too low. The interval allows for as much as shows. Use more rows, or a smaller "
            f"group."
        ]
