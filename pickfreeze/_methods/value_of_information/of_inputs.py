r"""EVPI and EVPPI of inputs whose distributions are known, from one set of single runs.

.. math:: \text{EVPPI}_u = E \max_k E[f_k \mid X_u] - \max_k E f_k

The conditional means are a surrogate's, from the `Integrator`. Held-out residuals then give the
`bounds`.

References
----------
Oakley (2009), "Decision-theoretic sensitivity analysis for complex computer models", Technometrics
51, 121–129.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from ..._data.sample import Sample
from ..._inference.estimates import SHARE, Bracketed, Estimate
from ..._inference.held_out_means import CHANCE
from ..._inference.tails import size_of
from ..._integration.integrator import Integrator
from ..._integration.sampling import SCRAMBLES
from ..._models.law import Law
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import CrossFit, cross_fit
from ..._surrogates.runs import Runs
from ..._surrogates.training import SingleRuns
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .analysis import Decision, DecisionSettings, Differences, Found, best_of
from .bounds import Gains, Means, contenders, is_best, likely_gains, most_added, stacked
from .noise import cell_means, chances_without_noise, missed_spread, undeclared_noise_caveats

DRAWS, FEWER_DRAWS = 2**16, 2**13  # of the known inputs; fewer where others must be drawn for each
GOOD = 0.01  # a 1 − R² below which a surrogate's own means are better than the corrected ones


class DecisionByInputs(Decision):
    fills_gaps = True

    def __init__(
        self,
        sample_of: Callable[[int], Sample],
        law: Law,
        members: Array,
        settings: DecisionSettings,
    ) -> None:
        """``members`` has a mask of the columns for each input or group."""
        super().__init__(sample_of, settings)
        self.members, self.integrator = members, Integrator(law, settings.seed)

    def _analyse(self, sample: Sample) -> Found:
        f, catalogue = sample.y, Catalogue(sample.marginals, self.seed).with_quadrature()
        criterion_for = partial(
            self.integrator.criterion, n_groups=sample.n_groups, most_runs=np.inf
        )
        with one_blas_thread():
            differences = Differences.fit(catalogue, sample, best_of(f), criterion_for)
            steadiest = int(f.var(axis=1).argmin())
            quickest = replace(catalogue, learners=catalogue.learners[:1])
            common = cross_fit(quickest, SingleRuns.of(sample.with_outputs(f[[steadiest]])))
            means = Means(sample.ways, differences.fold_of_run, self.level)
            valuation = _Valuation(differences, self.integrator, sample, means, self.stochastic)
            found = {
                **valuation.expected(steadiest, common),
                "chance_best": valuation.chances(f),
                "evpi": valuation.value_of(np.ones(sample.x.shape[1], dtype=bool)),
                "evppi": stacked([valuation.value_of(known) for known in self.members]),
            }
        if self.stochastic:
            return Found(found, valuation.caveats)
        evpi = found["evpi"].value.item()
        on_noise = undeclared_noise_caveats(sample, differences.residuals, evpi, self.seed)
        return Found(found, differences.caveats() or on_noise)


class _Valuation:
    """Each estimate is a surrogate's own, plus a mean over the runs that it has not seen.

    The folds' surrogates share one sequence of cheap draws, in proportion to their runs.
    """

    def __init__(
        self,
        differences: Differences,
        integrator: Integrator,
        sample: Sample,
        means: Means,
        stochastic: bool,
    ) -> None:
        x, f, self.sample, self.stochastic = sample.x, sample.y, sample, stochastic
        self.caveats: list[str] = []
        self.differences, self.integrator, self.x, self.means = differences, integrator, x, means
        self.residuals, self.folds = differences.residuals, range(differences.n_folds)
        self.conditional = {
            fold: [
                integrator.conditional_means(surrogate)
                for surrogate in differences.surrogates(fold)
            ]
            for fold in (None, *self.folds)
        }
        self.held = [differences.fold_of_run == fold for fold in self.folds]
        self.runs = [Runs.at(integrator.marginals, x[held]) for held in self.held]
        self._draws: dict[tuple[int, int], Runs] = {}
        by_scramble = self._means_of(None)
        self.rule_scatter = by_scramble - by_scramble.mean(axis=0)
        self.step = size_of(self.residuals)[contenders(f)].max()

    def _means_of(self, fold: int | None) -> Array:
        """Of the differences: ``(scrambles, options)``."""
        return self.differences.by_option([k.mean()[..., None] for k in self.conditional[fold]])[
            ..., 0
        ]

    def _given(self, fold: int | None, known: Array, runs: Runs, key: int) -> Array:
        """Two guesses of the differences' means given ``known``: ``(2, options, runs)``."""
        return self.differences.by_option(
            [k.given(known, runs, key) for k in self.conditional[fold]]
        )

    def _stretch(self, start: int, stop: int) -> Runs:
        if (start, stop) not in self._draws:
            self._draws[start, stop] = self.integrator.blocks.draws(start, stop)
        return self._draws[start, stop]

    def _cheap(self, known: Array, count: int) -> Iterator[Array]:
        """Each fold's guesses at its stretch of the draws."""
        shares = np.cumsum([0, *map(np.mean, self.held)])
        ends = SCRAMBLES * np.rint(shares * count / SCRAMBLES).astype(int)
        for fold in self.folds:
            start, stop = int(ends[fold]), int(max(ends[fold + 1], ends[fold] + SCRAMBLES))
            yield self._given(fold, known, self._stretch(start, stop), 2 * fold + 1)

    def _mean(self, cheap: list[Array], by_run: list[Array], step: float) -> Estimate:
        """Of each fold's terms at its cheap draws, plus its terms at its runs."""
        joined = np.concatenate(cheap, axis=-1)
        by_scramble = joined.reshape(len(joined), -1, SCRAMBLES).mean(axis=1).T
        terms = np.empty_like(self.residuals)
        for held, own in zip(self.held, by_run, strict=True):
            terms[:, held] = own + by_scramble.mean(axis=0)[:, None]
        scatter = by_scramble - by_scramble.mean(axis=0)
        return self.means.of(
            terms, np.hypot(scatter, np.abs(self.rule_scatter).max(axis=1, keepdims=True)), step
        )

    def value_of(self, known: Array) -> Bracketed:
        """The value of learning the inputs in the mask ``known``.

        The surrogates' means given those inputs, at cheap draws, give a low and a high end of each
        option's gain. The held-out residuals correct both. The estimate is the final surrogate's
        own gain, moved towards those ends as far as the runs clearly call for it.
        """
        count = FEWER_DRAWS if self.integrator.blocks.splits_linked(known) else DRAWS
        cheap = [Gains.of_guess(halves) for halves in self._cheap(known, count)]
        knowable = self.residuals
        if self.stochastic:
            knowable, missed = self._without_noise(known)
            cheap = [Gains(own.low, own.high + most_added(-own.high, missed)) for own in cheap]
        by_run = [
            Gains.of_residuals(
                self._given(fold, known, runs, 2 * fold + 2),
                self.residuals[:, held],
                knowable[:, held],
            )
            for fold, runs, held in zip(self.folds, self.runs, self.held, strict=True)
        ]
        high = self._mean([g.high for g in cheap], [g.high for g in by_run], self.step)
        low = self._mean([g.low for g in cheap], [g.low for g in by_run], self.step)
        if known[self.sample.varying].all() and not self.stochastic:
            low = high  # nothing is left to average over, so Jensen's bound is exact
        own = likely_gains(self._given(None, known, self._stretch(0, count), 0))
        # The final surrogate's own gains are the best guess, unless the runs clearly say otherwise.
        shift = np.clip(own, low.value[:, 0], np.maximum(low.value, high.value)[:, 0]) - own
        weight = np.clip(1 - CHANCE * low.std_error[:, 0] ** 2 / np.maximum(shift**2, 1e-300), 0, 1)
        return self.means.least_gain(low, high, own + weight * shift)

    def _without_noise(self, known: Array) -> tuple[Array, Array]:
        """The residuals' means among runs that are alike in ``known``, and what those may lack."""
        sample, columns = self.sample, np.flatnonzero(known)
        draws = Sample.of_table(pd.DataFrame(self.x[:, columns]), sample.y, sample.groups)
        missed = missed_spread(draws, self.residuals, self.integrator.seed)
        if missed.any() and not self.caveats:
            self.caveats.append(
                "The surrogate visibly misses some of the mean response, so the values may be too "
                "low. The intervals allow for as much as shows. Use more runs."
            )
        return cell_means(draws.x, self.residuals), missed

    def chances(self, f: Array) -> Bracketed:
        """Of each option being the best."""
        every = np.ones(self.x.shape[1], dtype=bool)
        if self.stochastic:
            guess = self._given(None, every, self._stretch(0, DRAWS), 0)[0]
            missed = self._without_noise(every)[1]
            return chances_without_noise(guess, self.residuals, missed, self.means, False)
        cheap = [is_best(halves[0]) for halves in self._cheap(every, DRAWS)]
        differences = f - f[best_of(f)]
        wrong = is_best(differences) - is_best(differences - self.residuals)
        # A run on the wrong side is about as likely as the residuals are large beside the spread.
        step = min(f.shape[1] * np.sqrt(self.differences.unexplained), 1.0)
        step = max(step, f.shape[1] / DRAWS) if self.differences.variance.any() else 0.0
        mean = self._mean(cheap, [wrong[:, held] for held in self.held], step)
        own = is_best(self._given(None, every, self._stretch(0, DRAWS), 0)[0]).mean(axis=1)
        return self.means.around(
            own if self.differences.unexplained < GOOD else mean.value[:, 0], mean, SHARE
        )

    def expected(self, steadiest: int, common: CrossFit) -> dict[str, Bracketed]:
        """Each option's net benefit and shortfall. ``common`` is the ``steadiest`` one's fit."""
        # Each run's residual plus the mean of its fold's surrogate: (options, runs) and (1, runs).
        differences, baseline = self.residuals.copy(), common.residuals.copy()
        by_scramble = np.zeros((SCRAMBLES, 1))  # the baseline's mean, over all folds
        for fold, held in zip(self.folds, self.held, strict=True):
            differences[:, held] += self._means_of(fold).mean(axis=0)[:, None]
            means = self.integrator.conditional_means(common.by_fold[fold]).mean()
            baseline[:, held] += means.mean()
            by_scramble += means * held.mean()
        if self.differences.unexplained < GOOD:
            own = self._means_of(None).mean(axis=0)
        else:
            own = differences.mean(axis=1)

        def lead_over(option: int, start: Array | float, scatter: Array | float) -> Estimate:
            """``start``, plus what each option gains over that one."""
            terms = start + differences - differences[option]
            scatter = np.hypot(scatter, self.rule_scatter - self.rule_scatter[:, [option]])
            return self.means.of(terms, scatter, size_of(terms))

        best = int(own.argmax())
        leads = lead_over(best, 0.0, 0.0)
        benefits = lead_over(steadiest, baseline, by_scramble - by_scramble.mean())
        return {
            "net_benefit": self.means.around(baseline.mean() + own - own[steadiest], benefits),
            "shortfall": self.means.around(own[best] - own, replace(leads, value=-leads.value)),
        }
