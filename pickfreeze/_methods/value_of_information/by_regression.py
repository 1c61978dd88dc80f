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

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._data.sample import Sample
from ..._inference.estimates import Bracketed
from ..._models.groups import Factors
from ..._surrogates.catalogue import LEARNERS_UNDER_NOISE, Catalogue
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .analysis import (
    Decision,
    DecisionSettings,
    Differences,
    Found,
    Valuation,
    best_of,
    combined,
    plain_values,
)
from .bounds import Means, gains, most_added, stacked, stake_of
from .noise import AlikeRuns, chances_without_noise, undeclared_noise_caveats
from .totals import Totals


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

    def _valuation(self, sample: Sample, parts: Array) -> Valuation:
        return ByRegression(sample, parts, self.settings, self.factors, self.factors is not None)


class ByRegression(Valuation):
    """If ``has_inputs``, the sample's columns are all the inputs that there are."""

    def __init__(
        self,
        sample: Sample,
        parts: Array,
        settings: DecisionSettings,
        factors: Factors | None,
        has_inputs: bool,
    ) -> None:
        super().__init__(sample, parts, settings)
        self.factors, self.has_inputs = factors, has_inputs
        self.means = Means(sample.ways, None, self.level)
        self.totals = Totals(parts, parts.mean(axis=-1), None, self.means)
        self._fits: dict[tuple[int, ...], Regressions] = {}

    def regressions(self, columns: Iterable[int]) -> Regressions:
        if (at := tuple(columns)) not in self._fits:
            sample = self.sample.of_columns(np.array(at))
            self._fits[at] = Regressions(sample, self.parts, self.means, self.seed)
        return self._fits[at]

    def values(self, weights: Array) -> list[Found]:
        return [self._values(own) for own in weights]

    def _values(self, weights: Array) -> Found:
        f, every = combined(weights, self.parts), range(len(self.sample.names))
        found = Found(plain_values(f, self.means))
        if self.stochastic:
            whole = self.regressions(every).of(weights)
            found.estimates["evpi"] = whole.value()
            found.estimates["chance_best"] = chances_without_noise(
                whole.fitted, whole.residuals, whole.missed, self.means, are_the_runs=True
            )
            found.caveats += whole.caveats("all the inputs")
        elif self.has_inputs and len(weights) == 1:
            residuals, evpi = self.regressions(every).of(weights).residuals, found.estimates["evpi"]
            found.caveats += undeclared_noise_caveats(
                self.sample, residuals, evpi.value.item(), self.seed
            )
        if self.factors is not None:
            values = []
            for name, members in zip(self.factors.names, self.factors.members, strict=True):
                regression = self.regressions(np.flatnonzero(members).tolist()).of(weights)
                values.append(regression.value())
                found.caveats += regression.caveats(repr(name))
            found.estimates["evppi"] = stacked(values)
        return found


class Regressions:
    """Of the options' differences on the sample's inputs. Clusters of them count by their means."""

    def __init__(self, sample: Sample, parts: Array, means: Means, seed: int) -> None:
        self.best = best_of(parts[0])
        self.parts, self.means, self.seed = parts - parts[:, [self.best]], means, seed
        self.sample, self.clustering = sample, sample.clustering_of(range(len(sample.names)))
        self.at = np.arange(len(sample)) if self.clustering is None else self.clustering.codes
        self.alike = AlikeRuns(self._draws(0), seed)
        self._fits: list[tuple[Array, Array, Array]] = []  # of each part: draws, fitted, held out

    def _draws(self, part: int) -> Sample:
        draws = self.sample.with_outputs(self.parts[part])
        return draws if self.clustering is None else draws.by_cluster(self.clustering)

    def of(self, weights: Array) -> Regression:
        """That of the parts' weighted sum."""
        for part in range(len(self._fits), len(weights)):
            draws = self._draws(part)
            differences = fit_under_noise(draws, self.best, self.seed)
            self._fits.append(
                (draws.y, differences.at(None, draws.x), draws.y - differences.residuals)
            )
        y, fitted, held_out = (combined(weights, each) for each in zip(*self._fits, strict=True))
        f, by_cell = combined(weights, self.parts), fitted + self.alike.cell_means(y - fitted)
        missed, at = self.alike.missed_spread(y - fitted), self.at
        return Regression(f, fitted[:, at], by_cell[:, at], f - held_out[:, at], missed, self.means)


def fit_under_noise(draws: Sample, best: int, seed: int) -> Differences:
    """Most of the error is noise, so a learner that takes only a little off it may be right."""
    catalogue = Catalogue(draws.marginals, seed, LEARNERS_UNDER_NOISE, least_gain=1.0)
    with one_blas_thread():
        return Differences.fit(catalogue, draws, best)


@dataclass(frozen=True)
class Regression:
    """Each array is ``(options, runs)``."""

    f: Array
    fitted: Array
    by_cell: Array  # the fit, plus its cell's mean residual
    residuals: Array  # held out
    missed: Array  # (options,): the spread of what the fit visibly misses
    means: Means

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
            f"be too low. The interval allows for as much as shows. Try "
            f"{4 * self.f.shape[1]:,} rows, or a smaller group."
        ]
