r"""The event f > t from single runs: where to make them, its probability, and its indices.

The surrogate s learns f itself, and is judged by the runs near t. Its `TailSampler` is sampled with
importance weights, and the probability's interval is that of the output's `distribution`.

Let I be the indicator of the rarer side of t, and p its mean. An ANOVA component P I has

.. math:: \operatorname{Var} P I = E[I \cdot P I] = p\, E[P I \mid I = 1]

So an index is a mean over points beyond the limit, and its error does not grow as p shrinks. If the
surrogate misplaces the probability x p (1 − p), a total index moves by at most about x. A
first-order index S is nearly a square, and moves by about (3 S + x) x.

References
----------
Perrin and Defaux (2019), "Efficient evaluation of reliability-oriented sensitivity indices",
Journal of Scientific Computing 79, 1433–1455.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import spatial, special

from ..._data.sample import Sample
from ..._inference.analysis import SampleAnalysis
from ..._inference.anova import VARIANCE
from ..._inference.estimates import (
    INTEGRATION,
    NOT_NEGATIVE,
    SAMPLING,
    SHARE,
    Bounds,
    Bracketed,
    Diagnosis,
    Estimate,
    Estimates,
    FoldSurrogates,
    SurrogateReport,
    at_places,
    exponents_of_outputs,
)
from ..._inference.events import near
from ..._inference.intervals import with_interval
from ..._integration.importance import TailSampler
from ..._integration.integrator import Integrator
from ..._models.copula import to_unit
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import TRUSTED, Criterion, CrossFit, cross_fit
from ..._surrogates.forms import Surrogate
from ..._surrogates.outputs import FEW_OUTPUTS
from ..._surrogates.runs import Runs
from ..._surrogates.training import SingleRuns
from ..._utils.checks import flagged, listing
from ..._utils.threads import one_blas_thread_unless
from ..._utils.types import Array
from ..distribution import MANY, FinalDistribution, between_ties, sampled_exceedance
from .analysis import MIN_ROWS

NEAR_THRESHOLD = 0.4  # the share of the runs by which a surrogate is judged
DRAWS, DRAWS_TO_CHOOSE, DRAWS_FOR_AN_EFFECT = 2**17, 2**14, 2**11
CHEAP_RUNS, FEWEST_POINTS, MOST_POINTS = 2**19, 2**10, 2**13  # for the indices
LEARNERS_TO_CHOOSE, FOLDS_TO_CHOOSE = 2, 3  # the quickest ones, since the band is wide
TAILS = (1e-2, 3e-4, 1e-5, 1e-7)  # the rarest that each round aims at, by an inexact surrogate
BAND = (0.2, 10.0)  # runs are chosen where the tail's probability is within these factors of p
WIDEST_BAND = 0.15  # and within this distance of it
EXPLORE_EVERY = 4  # of the chosen runs, every fourth looks for other regions of failure
CANDIDATES = 4  # for each run
VAGUE = 0.25  # an x from which the indices say little
HIDDEN_REGION = "A separate region of failure, of which no run gave a hint, can be missed."


class Event:
    """Of a sample's one output, which has no failed runs. Values have the sign of ``tail``."""

    def __init__(self, sample: Sample, predicted: Array, tail: TailSampler, level: float) -> None:
        self.tail, (self.scores, self.cheap) = tail, tail.draws(DRAWS)
        signed = sample.with_outputs(tail.sign * sample.y)
        self.output = FinalDistribution(signed, level, tail.sign * predicted, self.cheap, False)
        self.shift = self.output.errors_near(tail.level)[1]

    def probability(self) -> Bracketed:
        """Of f > t."""
        return self._of_exceeding(self.output.exceedance(self.tail.level))

    def _of_exceeding(self, found: Bracketed) -> Bracketed:
        if self.tail.sign > 0:
            return found
        low, high = (
            replace(e, value=1 - e.value, steps=e.steps[::-1]) for e in (found.high, found.low)
        )
        return Bracketed(1 - found.value, low, high, SHARE)

    def ranks_into_tails(self, coordinate: int, ranks: Array) -> Array:
        """As many ranks, which also span that input's P5 to P95 given that the event occurs."""
        weights = self.cheap.weights * (self.cheap.values > self.tail.level)
        if not weights.any():
            return ranks
        order = np.argsort(own := self.scores[:, coordinate])
        below = weights[order].cumsum() / weights.sum()
        given = own[order[np.searchsorted(below, [0.05, 0.95])]]
        scores = np.r_[special.ndtri(ranks), given]
        return special.ndtr(np.linspace(scores.min(), scores.max(), len(ranks)))

    def main_effect(self, coordinate: int, ranks: Array) -> Array:
        """The probability with one independent input at each of its ranks: ``(ranks, 4)``."""
        found = []
        for score in special.ndtri(ranks).tolist():
            cheap = self.tail.draws(DRAWS_FOR_AN_EFFECT, (coordinate, score))[1]
            shifts = (self.shift, 0.0, -self.shift)
            low, own, high = (sampled_exceedance(cheap, self.tail.level + s) for s in shifts)
            chance = self._of_exceeding(Bracketed(own.value, low, high, SHARE))
            found.append(with_interval(chance, self.output.level)[0])
        return np.array(found)

    @property
    def misplaced(self) -> float:
        """x: the probability that the surrogate may have on the wrong side, over the variance."""
        low, p, high = self.output.above(self.tail.level + self.shift * np.array([1, 0, -1]))
        if not self.output.is_useful or not 0 < p < 1:
            return 1.0
        return float(min((high - low) / 2 / (p * (1 - p)), 1.0))

    @property
    def has_runs_near(self) -> bool:
        p, beyond_runs = self.output.above(self.tail.level), self.output.above(self.output.y)
        y, level = self.output.y, self.tail.level
        return bool(y.max() > level >= y.min() or (p > 0 and (beyond_runs <= BAND[1] * p).any()))

    def shares(self, integrator: Integrator, inputs: set[int] | None) -> tuple[Array, Array, float]:
        """Each component over the variance; its standard error; and the share of one point."""
        weights = self.cheap.weights * (self.cheap.values > self.tail.level)
        if not weights.any():
            unknown = np.full(integrator.anova.count, np.nan)
            return unknown, unknown, 0.0
        n = int(np.clip(integrator.most_rows(CHEAP_RUNS), FEWEST_POINTS, MOST_POINTS))
        at = np.searchsorted(weights.cumsum(), (np.arange(n) + 0.5) / n * weights.sum())
        x = self.tail.runs(self.scores[at]).x
        terms = integrator.sampling.at(_Beyond(self.tail, inputs), x, 1, 1, 0)[:, 0]
        terms /= max(terms[VARIANCE].mean(), 1e-300)
        shares, step = terms.mean(axis=1), float(np.sum(np.bincount(at) ** 2)) / n**2
        errors = np.std(terms - shares[:, None] * terms[VARIANCE], axis=1) * np.sqrt(step)
        return shares, errors, step


@dataclass(frozen=True)
class _Beyond(Surrogate):
    tail: TailSampler
    used: set[int] | None

    def __call__(self, runs: Runs) -> Array:
        return 1.0 * (self.tail.sign * self.tail.function(runs) > self.tail.level)[None]

    @property
    def inputs(self) -> set[int] | None:
        return self.used


class EventIndices(SampleAnalysis):
    """Each output has an event of its own, and is learnt alone."""

    min_rows, fills_gaps = MIN_ROWS, True

    def __init__(
        self,
        sample_of: Callable[[int], Sample],
        integrator: Integrator,
        catalogue: Catalogue,
        threshold: float,
        level: float,
    ) -> None:
        super().__init__(sample_of)
        self.catalogue, self.threshold, self.level = catalogue, threshold, level
        self.integrator, self.width, self.seed = integrator, integrator.anova.count, integrator.seed

    def _fit(
        self, sample: Sample, k: int, to_choose: bool = False
    ) -> tuple[Sample, CrossFit, float, float]:
        """Output k's successes over a scale, in a random order; their fit; the level; the scale."""
        own = sample.with_outputs(sample.y[[k]]).only(~np.isnan(sample.y[k])).shuffled(self.seed)
        scale = np.ldexp(1.0, exponents_of_outputs(own.y)).item()
        level = np.array([between_ties(self.threshold, own)[0] / scale])
        own = own.with_outputs(own.y / scale)
        data = SingleRuns.of(own)
        if own.n_groups == len(own):  # a chosen run teaches as much as a drawn one
            data = replace(data, independent=np.ones(len(own), dtype=bool))
        criterion = Criterion(weights=partial(near, level, NEAR_THRESHOLD), n_served=own.n_groups)
        learners = self.catalogue.learners[: LEARNERS_TO_CHOOSE if to_choose else None]
        catalogue = replace(self.catalogue, learners=learners)
        fit = cross_fit(catalogue, data, FOLDS_TO_CHOOSE if to_choose else None, criterion)
        return own, fit, level.item(), scale

    def _tail(
        self, fit: CrossFit, level: float, seed: int, *least_probability: float
    ) -> TailSampler:
        final = fit.final[0]
        redrawer = self.integrator.redrawer
        return TailSampler(lambda runs: final(runs)[0], level, redrawer, seed, *least_probability)

    # Choosing runs.

    def next_runs(self, sample: Sample | None, number: int, count: int) -> Array:
        """So many ``(runs, columns)`` inputs for the round of that number, from those before it."""
        law, seed = self.integrator.law, self.seed + number
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(count, len(law)))  # where there is nothing to learn from
        y = np.empty((0, 0)) if sample is None else sample.y
        usable = [k for k, own in enumerate(y) if len(np.unique(own[~np.isnan(own)])) > 1]
        usable = [k for k in usable if np.sum(~np.isnan(y[k])) >= MIN_ROWS]
        outputs = rng.permutation(usable)[:FEW_OUTPUTS].tolist()
        n_explored = 0 if sample is None else int(np.sum(~sample.independent)) // EXPLORE_EVERY
        for turn, k in enumerate(outputs[:count]):
            assert sample is not None
            with one_blas_thread_unless(self.catalogue.runs_user_code):
                _, fit, level, _ = self._fit(sample, k, to_choose=True)
                rarest = TAILS[-1 if fit.unexplained < TRUSTED else min(number, len(TAILS)) - 1]
                tail = self._tail(fit, level, seed, rarest)
                places = z[turn :: len(outputs)]
                explores = np.arange(len(places)) % EXPLORE_EVERY == EXPLORE_EVERY - 1
                places[~explores], p = _near_the_limit(tail, rarest, sample, int(np.sum(~explores)))
                places[explores] = _exploring(places[explores], n_explored, p, rng)
                n_explored += int(explores.sum())
        return law.combined(law.joint_draws(to_unit(z)))

    # The estimates.

    def estimates(self, sample: Sample) -> Estimates:
        rows = np.count_nonzero(~np.isnan(sample.y), axis=1)
        draws = np.count_nonzero(~np.isnan(sample.y[:, sample.independent]), axis=1)
        too_few = (rows < MIN_ROWS // 2) | (draws < 2)
        with one_blas_thread_unless(self.catalogue.runs_user_code):
            each = [None if few else self._of_output(sample, k) for k, few in enumerate(too_few)]
        none = np.zeros(len(rows), dtype=bool)
        found = [own for own in each if own is not None]
        far = np.array([own is not None and not own.has_runs_near for own in each])
        diagnosis = Diagnosis(none, none, far, none, none, none, too_few)
        if not found:
            return Estimates({}, diagnosis, 0 * rows)
        places = np.where(too_few, -1, np.cumsum(~too_few) - 1)

        in_place = partial(at_places, places)
        quantities = {
            name: Bracketed.combined([own.quantities[name] for own in found], in_place)
            for name in found[0].quantities
        }
        vague = np.array([own is not None and own.misplaced > VAGUE for own in each])
        return Estimates(
            quantities,
            diagnosis,
            rows * ~too_few,
            self._pooled(quantities) if len(rows) > 1 else {},
            surrogate=SurrogateReport.joined([own.report for own in found], places),
            caveats=(*_on_outputs(far, FAR), *_on_outputs(vague & ~far, ROUGH)),
            notes=(HIDDEN_REGION,),
            fold_surrogates=tuple(own.kept for own in found),
        )

    def _pooled(self, quantities: dict[str, Bracketed]) -> dict[str, Bracketed]:
        """Weighted by the variances. So are the errors, as if they all went one way."""
        weights = np.nan_to_num(quantities["total_variance"].value)
        weights = weights[:, None] / (weights.sum() or np.nan)
        return {
            name: Bracketed.combined(
                [quantities[name]], lambda one: np.nan_to_num(one[0]) @ weights
            )
            for name in self.integrator.anova.tables
        }

    def _of_output(self, sample: Sample, k: int) -> _Found:
        own, fit, level, scale = self._fit(sample, k)
        tail, (final, learner) = self._tail(fit, level, self.seed), fit.final
        event = Event(own, own.y[0] - fit.residuals[0], tail, self.level)
        x, p = event.misplaced, event.probability()
        shares, errors, step = event.shares(self.integrator, final.inputs)
        shares, errors = shares[:, None], errors[:, None]
        ends = with_interval(p, self.level)[0, [2, 0, 3]].clip(0, 1)
        variances = ends * (1 - ends)
        least, most = variances.min(), 0.25 if ends[0] < 0.5 < ends[2] else variances.max()

        quantities, tables = {}, self.integrator.anova.tables
        for name, at in tables.items():
            share = shares[at].clip(0, 1)
            is_linear = name in ("total_order", "shapley")
            half_width = x if is_linear else x * np.minimum(3 * share + x, 1.0)
            low, high = (share - half_width).clip(0, 1), (share + half_width).clip(0, 1)
            quantities[name] = _between(low, share, high, errors[at], step)
            quantities[f"{name}_variance"] = _between(
                low * least,
                share * variances[1],
                high * most,
                errors[at] * most,
                step * most,
                NOT_NEGATIVE,
            )
        quantities["total_variance"] = _between(
            np.r_[least], variances[1:2], np.r_[most], 0, 0, NOT_NEGATIVE
        )
        quantities["mean"] = p

        totals, total_errors = (each[tables["total_order"]] for each in (shares, errors))
        order = np.argsort(totals[:, 0], kind="stable")
        sums, sum_errors = totals[order].cumsum(axis=0), total_errors[order].cumsum(axis=0)
        weakest = _between(sums, sums, sums + x, sum_errors, step)
        report = SurrogateReport(
            np.array([1 - event.output.unexplained]),
            np.ones(1),
            np.array([learner]),
            _between(np.r_[x], np.r_[x], np.r_[x], 0, 0),
            _between(totals, totals, totals, total_errors, step),
            weakest,
            weakest,
        )
        n_outputs = len(sample.y)
        kept = fit.kept(np.array([k]), own.rows).rescaled(
            np.zeros(n_outputs), np.full(n_outputs, scale)
        )
        return _Found(quantities, report, kept, x, event.has_runs_near)


@dataclass(frozen=True)
class _Found:
    """For one output."""

    quantities: dict[str, Bracketed]
    report: SurrogateReport
    kept: FoldSurrogates
    misplaced: float
    has_runs_near: bool


def _between(
    low: Array, value: Array, high: Array, error: Any, step: Any, bounds: Bounds = SHARE
) -> Bracketed:
    """Each end has the error of sampling the surrogate."""
    errors, steps = {SAMPLING: 0.0, INTEGRATION: error}, np.zeros((2, *value.shape)) + step
    ends = [Estimate(end, errors, MANY, steps, bounds) for end in (low, high)]
    return Bracketed(value, ends[0], ends[1], bounds)


FAR = (
    "No run is near the threshold{}, so the probability and the indices rest on extrapolating the "
    "surrogate. SurrogateIndices.fit with a threshold, or a larger budget, makes runs there."
)
ROUGH = (
    "The surrogate is too rough near the threshold{} to rank the inputs of the event, and its "
    "probability may be off. Use more runs, and an output that is not clipped at the limit; if the "
    "event is common, or the model noisy, use SobolIndices."
)


def _on_outputs(flags: Array, message: str) -> list[str]:
    places = listing(flagged(range(len(flags)), flags), 5)
    where = f" for the outputs at the positions {places}" if len(flags) > 1 else ""
    return [message.format(where)] if flags.any() else []


def _near_the_limit(
    tail: TailSampler, rarest: float, sample: Sample, count: int
) -> tuple[Array, float]:
    """Scores from the inputs' distribution in a band around the limit, spread among the runs.

    If the limit lies further out than ``rarest``, the band lies there. It is even in the logarithm
    of the probability. Of several candidates, each time the one furthest from all runs is taken.
    With them comes the probability of the tail.
    """
    z, (values, weights) = tail.draws(DRAWS_TO_CHOOSE)
    order = np.argsort(-values, kind="stable")
    beyond = weights[order].cumsum()
    probability = float(weights[values > tail.level].sum())
    p = max(probability, rarest)
    low, high = np.clip(np.multiply(BAND, p), p - WIDEST_BAND, p + WIDEST_BAND)
    wanted = np.geomspace(low, high, CANDIDATES * count)
    candidates = z[order[np.searchsorted(beyond, wanted).clip(max=len(z) - 1)]]

    def places(runs: Runs) -> Array:
        ranks = Runs.at(sample.marginals, runs.x).values.values()
        return special.ndtri(np.column_stack([each.u for each in ranks]))

    new, old = places(tail.runs(candidates)), places(Runs.at(sample.marginals, sample.x))
    distances, taken = spatial.KDTree(old).query(new)[0], []
    for _ in range(count):
        taken.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(new - new[taken[-1]], axis=1))
    return candidates[taken], probability


def _exploring(z: Array, n_before: int, p: float, rng: np.random.Generator) -> Array:
    """Ordinary scores, moved out as far as a region with a third of the probability p would lie.

    They go along each input in turn, to either side, and after that in random directions.
    """
    d, distance = z.shape[1], -special.ndtri(np.clip(p / 3, TAILS[-1], 0.1))
    turns, directions = n_before + np.arange(len(z)), rng.normal(size=z.shape)
    on_axis = turns < 2 * d
    directions[on_axis] = (
        np.eye(d)[turns[on_axis] % d] * np.where(turns[on_axis] < d, 1, -1)[:, None]
    )
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return z + (distance - np.sum(z * directions, axis=1, keepdims=True)) * directions
