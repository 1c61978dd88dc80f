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

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._inference.estimates import SHARE, Bracketed, Estimate
from ..._inference.held_out_means import CHANCE
from ..._inference.tails import size_of
from ..._integration.integrator import Integrator
from ..._integration.sampling import SCRAMBLES
from ..._models.law import Law
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import cross_fit
from ..._surrogates.runs import Runs
from ..._surrogates.training import SingleRuns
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
    poor_fit_caveats,
    unexplained_of,
)
from .bounds import Gains, Means, contenders, is_best, likely_gains, most_added, stacked
from .noise import AlikeRuns, alike_in, chances_without_noise, undeclared_noise_caveats
from .totals import Totals

DRAWS, FEWER_DRAWS = 2**16, 2**13  # of the known inputs; fewer where others must be drawn for each
FOR_ONE, FEWER_FOR_ONE = 2**13, 2**10  # a single input is stratified, and needs fewer
FOR_ALL_SINGLE = 2**17  # which a few inputs share, if that gives each more
FOR_MANY, MANY_KNOWN = 2**15, 7  # so many inputs are slow to draw
BEYOND_DRAWS = 0.25  # the mean excess of a normal variable over its greatest draws, over its spread
GOOD = 0.01  # a 1 − R² below which a surrogate's own means are better than the corrected ones
MANY_GROUPS, FEW_FOLDS = 128, 4  # with more groups, more folds gain little for their time
FEW_TERMS = 400  # of a sparse expansion, or four for every five runs if that is more
MISSES_THE_MEAN = (
    "The surrogate visibly misses some of the mean response, so the values may be too low. The "
    "intervals allow for as much as shows. Use more runs."
)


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

    def _valuation(self, sample: Sample, parts: Array) -> Valuation:
        return BySurrogates(sample, parts, self.settings, self.integrator, self.members)


class Guesses(NamedTuple):
    """The differences' means given some inputs. Each is ``(halves, options, draws or runs)``.

    There are two halves if other inputs had to be sampled, and else one.
    """

    by_folds: Array  # at cheap draws, which the folds' surrogates share as they do the runs
    at_runs: Array  # by the surrogate that has not seen each
    final: Array  # at the cheap draws, by the surrogate of all the runs


class _Part:
    """The surrogates of one part of the net benefit, and their conditional means."""

    def __init__(self, differences: Differences, integrator: Integrator) -> None:
        self.differences = differences
        self.conditional = {
            fold: [integrator.conditional_means(each) for each in differences.surrogates(fold)]
            for fold in (None, *range(differences.n_folds))
        }

    def mean(self, fold: int | None) -> Array:
        """``(scrambles, options)``."""
        by_set = [each.mean()[..., None] for each in self.conditional[fold]]
        return self.differences.by_option(by_set)[..., 0]

    def given(self, fold: int | None, known: Array, runs: Runs, key: int) -> Array:
        by_set = [each.given(known, runs, key) for each in self.conditional[fold]]
        return self.differences.by_option(by_set)


class _NetBenefit(NamedTuple):
    """A weighted sum of the parts. Each array has the options along its first axis."""

    differences: Array
    residuals: Array
    rule_scatter: Array  # (scrambles, 1): how far a difference's mean is off, where it was sampled
    step: float  # the size of a residual that may be too rare to have occurred


class BySurrogates(Valuation):
    """Each estimate is a surrogate's own, plus a mean over the runs that it has not seen."""

    def __init__(
        self,
        sample: Sample,
        parts: Array,
        settings: DecisionSettings,
        integrator: Integrator,
        members: Array,
    ) -> None:
        super().__init__(sample, parts, settings)
        self.integrator, self.members = integrator, members
        catalogue = Catalogue(sample.marginals, self.seed).with_quadrature()
        self.catalogue = replace(catalogue, most_terms=max(FEW_TERMS, 0.8 * len(sample)))
        self.n_folds = FEW_FOLDS if sample.n_groups > MANY_GROUPS else None
        self._learnt = [self._learn(parts[0])]
        tried = [
            each
            for each in catalogue.learners
            if any(each.applies(fit.data) for fit in self.surrogates().fits)
        ]
        self.catalogue = replace(self.catalogue, learners=tried)  # for a second part
        fold_of_run = self.surrogates().fold_of_run
        self.held = [fold_of_run == fold for fold in range(self.surrogates().n_folds)]
        self.means = Means(sample.ways, fold_of_run, self.level)
        self.totals = self._totals()

    def surrogates(self) -> Differences:
        return self._learnt[0].differences

    def _learn(self, part: Array) -> _Part:
        sample, best = self.sample.with_outputs(part), best_of(self.parts[0])
        criterion = partial(self.integrator.criterion, n_groups=sample.n_groups, most_runs=np.inf)
        return _Part(
            Differences.fit(self.catalogue, sample, best, criterion, self.n_folds), self.integrator
        )

    def _totals(self) -> Totals:
        """The quickest learner serves for the steadiest option, and for any second part."""
        first, f = self._learnt[0], self.parts[0]
        steadiest = int(f.var(axis=1).argmin())
        terms, scatter = self._controlled(f[[steadiest]])
        differences, by_scramble = first.differences.residuals.copy(), first.mean(None)
        for fold, held in enumerate(self.held):
            differences[:, held] += first.mean(fold).mean(axis=0)[:, None]
        is_good = unexplained_of(first.differences.differences, first.differences.residuals) < GOOD
        own = by_scramble.mean(axis=0) if is_good else differences.mean(axis=1)
        by_scramble -= by_scramble.mean(axis=0)
        found = [
            (
                terms + differences - differences[steadiest],
                terms.mean() + own - own[steadiest],
                scatter + by_scramble - by_scramble[:, [steadiest]],
            )
        ]
        for part in self.parts[1:]:
            terms, scatter = self._controlled(np.vstack([part[:1], part[1:] - part[0]]))
            terms[1:] += terms[0]
            scatter[:, 1:] += scatter[:, :1]
            found.append((terms, terms.mean(axis=1), scatter))
        terms, guess, scatter = map(np.array, zip(*found, strict=True))
        return Totals(terms, guess, scatter, self.means)

    def _controlled(self, y: Array) -> tuple[Array, Array]:
        """Each run's residual plus its surrogate's mean; and how far each scramble is off."""
        quickest = replace(self.catalogue, learners=self.catalogue.learners[:1])
        fit = cross_fit(quickest, SingleRuns.of(self.sample.with_outputs(y)), self.n_folds)
        terms, by_scramble = fit.residuals.copy(), np.zeros((SCRAMBLES, len(y)))
        for surrogate, held in zip(fit.by_fold, self.held, strict=True):
            means = self.integrator.conditional_means(surrogate).mean()
            terms[:, held] += means.mean(axis=0)[:, None]
            by_scramble += means * held.mean()
        return terms, by_scramble - by_scramble.mean(axis=0)

    def values(self, weights: Array) -> list[Found]:
        """The conditional means are taken once for each part, however many the weights are."""
        with one_blas_thread():
            self._learnt += map(self._learn, self.parts[len(self._learnt) : weights.shape[1]])
            draws, learnt = _Draws(self), self._learnt[: weights.shape[1]]
            benefits = [self._net_benefit(own, learnt) for own in weights]
            found, values = [Found({}) for _ in weights], [list[Bracketed]() for _ in weights]
            for i, known in enumerate([np.ones(self.sample.x.shape[1], dtype=bool), *self.members]):
                by_part = list(zip(*draws.guesses(learnt, known), strict=True))
                alike = alike_in(self.sample.x[:, known], self.sample.groups, self.seed)
                for own, benefit, each, column in zip(
                    weights, benefits, found, values, strict=True
                ):
                    guesses = Guesses(*(combined(own, field) for field in by_part))
                    column.append(self._value(benefit, guesses, known, alike, each))
                    if i == 0:
                        each.estimates["chance_best"] = self._chances(benefit, guesses, alike)
        for benefit, each, (evpi, *evppi) in zip(benefits, found, values, strict=True):
            each.estimates |= {"evpi": evpi, "evppi": stacked(evppi)}
            if not self.stochastic:
                each.caveats = poor_fit_caveats(benefit.differences, benefit.residuals)
            if not self.stochastic and not each.caveats and len(learnt) == 1:
                each.caveats = undeclared_noise_caveats(
                    self.sample, benefit.residuals, evpi.value.item(), self.seed
                )
        return found

    def _net_benefit(self, weights: Array, learnt: Sequence[_Part]) -> _NetBenefit:
        by_scramble = combined(weights, [part.mean(None) for part in learnt])
        residuals = combined(weights, [part.differences.residuals for part in learnt])
        return _NetBenefit(
            combined(weights, [part.differences.differences for part in learnt]),
            residuals,
            np.abs(by_scramble - by_scramble.mean(axis=0)).max(axis=1, keepdims=True),
            size_of(residuals)[contenders(combined(weights, self.parts))].max(),
        )

    def shares_of(self, count: int) -> list[tuple[int, int]]:
        """Each fold's stretch of so many cheap draws, in proportion to its runs."""
        shares = np.cumsum([0, *map(np.mean, self.held)])
        ends = SCRAMBLES * np.rint(shares * count / SCRAMBLES).astype(int)
        return list(itertools.pairwise(ends.tolist()))

    def given(self, fold: int, known: Array, runs: Runs) -> Array:
        """A fold's guess of the differences, given whole blocks of the inputs."""
        return self._learnt[0].given(fold, known, runs, 0)[0]

    def mean_of(
        self, cheap: Array, by_run: Array, step: float, benefit: _NetBenefit | None = None
    ) -> Estimate:
        """Of the terms at the cheap draws, plus those at the runs."""
        benefit = benefit or self._net_benefit(np.ones(1), self._learnt[:1])
        by_scramble = cheap.reshape(len(cheap), -1, SCRAMBLES).mean(axis=1).T
        scatter = np.hypot(by_scramble - by_scramble.mean(axis=0), benefit.rule_scatter)
        return self.means.of(by_run + by_scramble.mean(axis=0)[:, None], scatter, step)

    def _value(
        self, benefit: _NetBenefit, guesses: Guesses, known: Array, alike: AlikeRuns, found: Found
    ) -> Bracketed:
        """The value of learning the inputs in the mask ``known``.

        The surrogates' means given those inputs, at cheap draws, give a low and a high end of each
        option's gain. The held-out residuals correct both. The estimate is the final surrogate's
        own gain, moved towards those ends as far as the runs clearly call for it.
        """
        cheap, knowable, step = Gains.of_guess(guesses.by_folds), benefit.residuals, benefit.step
        # The decision may also flip beyond the last cheap draw.
        step += (
            BEYOND_DRAWS
            * guesses.final[0].std(axis=1).max()
            * len(self.sample)
            / cheap.low.shape[1]
        )
        if self.stochastic:
            knowable, missed = alike.cell_means(knowable), alike.missed_spread(knowable)
            cheap = Gains(cheap.low, cheap.high + most_added(-cheap.high, missed))
            found.caveats = [MISSES_THE_MEAN] if missed.any() else found.caveats
        by_run = Gains.of_residuals(guesses.at_runs, benefit.residuals, knowable)
        low = high = self.mean_of(cheap.high, by_run.high, step, benefit)
        # If nothing is left to average over, Jensen's bound is exact.
        if self.stochastic or not known[self.sample.varying].all():
            low = self.mean_of(cheap.low, by_run.low, step, benefit)
        own = likely_gains(guesses.final)
        shift = np.clip(own, low.value[:, 0], np.maximum(low.value, high.value)[:, 0]) - own
        weight = np.clip(1 - CHANCE * low.std_error[:, 0] ** 2 / np.maximum(shift**2, 1e-300), 0, 1)
        return self.means.least_gain(low, high, own + weight * shift)

    def _chances(self, benefit: _NetBenefit, guesses: Guesses, alike: AlikeRuns) -> Bracketed:
        """Of each option being the best, from the guesses given all the inputs."""
        differences, residuals, *_ = benefit
        if self.stochastic:
            missed = alike.missed_spread(residuals)
            return chances_without_noise(guesses.final[0], residuals, missed, self.means, False)
        wrong, n_runs = is_best(differences) - is_best(differences - residuals), len(self.sample)
        # A run on the wrong side is about as likely as the residuals are large beside the spread.
        unexplained, fewest = (
            unexplained_of(differences, residuals),
            n_runs / guesses.final.shape[-1],
        )
        step = max(min(n_runs * np.sqrt(unexplained), 1.0), fewest)
        step = step if differences.var(axis=1).any() else 0.0
        mean = self.mean_of(is_best(guesses.by_folds[0]), wrong, step, benefit)
        own = is_best(guesses.final[0]).mean(axis=1) if unexplained < GOOD else mean.value[:, 0]
        return self.means.around(own, mean, SHARE)


class _Draws:
    """One sequence of cheap draws, and the runs. Each stretch is kept with its polynomials."""

    def __init__(self, valuation: BySurrogates) -> None:
        integrator, x = valuation.integrator, valuation.sample.x
        self.blocks, self.held, self.shares_of = (
            integrator.blocks,
            valuation.held,
            valuation.shares_of,
        )
        self.runs = [Runs.at(integrator.marginals, x[own]) for own in self.held]
        self._stretches: dict[tuple[int, int], Runs] = {}

    def _stretch(self, start: int, stop: int) -> Runs:
        if (start, stop) not in self._stretches:
            self._stretches[start, stop] = self.blocks.draws(start, stop)
        return self._stretches[start, stop]

    def guesses(self, parts: Sequence[_Part], known: Array) -> list[Guesses]:
        is_split = self.blocks.splits_linked(known)
        count = FEWER_DRAWS if is_split else DRAWS
        if known.sum() == 1:
            share = FOR_ALL_SINGLE // 2 ** (len(known) - 1).bit_length()
            count = FEWER_FOR_ONE if is_split else int(np.clip(share, FOR_ONE, DRAWS))
        elif known.sum() >= MANY_KNOWN:
            count = min(count, FOR_MANY)

        def given(fold: int | None, runs: Runs, key: int) -> Array:
            return np.array([part.given(fold, known, runs, key)[: 1 + is_split] for part in parts])

        cheap, at_runs, final = [], [], []
        for fold, (start, stop) in enumerate(self.shares_of(count)):
            stretch = self._stretch(start, max(stop, start + SCRAMBLES))
            cheap.append(given(fold, stretch, 2 * fold + 1))
            final.append(given(None, stretch, 2 * fold + 1)[..., : stop - start])
            at_runs.append(given(fold, self.runs[fold], 2 * fold + 2))
        order = np.argsort(np.concatenate([np.flatnonzero(own) for own in self.held]))
        joined = [np.concatenate(each, axis=-1) for each in (cheap, at_runs, final)]
        return list(map(Guesses, joined[0], joined[1][..., order], joined[2]))
