"""What a result with indices is asked after its fit, and answers from its runs and surrogates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from .._data.sample import Sample
from .._designs.pick_freeze import CHEAP
from .._designs.points import SobolPoints
from .._inference.estimates import Estimates, FoldSurrogates, exponents_of_outputs
from .._inference.intervals import with_interval
from .._integration.importance import TailSampler, WeightedDraws
from .._integration.integrator import Integrator
from .._integration.sampling import ROWS_AT_ONCE, SCRAMBLES, Redrawer
from .._models.law import Law
from .._results.caveats import caveats_on_ranks
from .._results.findings import distribution_result
from .._results.indices import IndexResult
from .._surrogates.catalogue import Catalogue
from .._surrogates.cross_fit import cross_fit
from .._surrogates.forms import SumOfProducts
from .._surrogates.kept import (
    KeptSurrogates,
    final_of,
    final_predictions,
    folds_of,
    held_out_predictions,
)
from .._surrogates.many_inputs import MANY_INPUTS
from .._surrogates.outputs import FEW_OUTPUTS, MOST_SHARING, output_sets
from .._surrogates.runs import Values
from .._surrogates.training import SingleRuns
from .._utils.pickles import Stored
from .._utils.threads import one_blas_thread
from .._utils.types import Array
from .._utils.warnings import RunsNotKept, warn
from . import cramer_von_mises
from .correlations import correlations
from .cramer_von_mises import PROBABILITIES, IndexSetup, IndicatorFit, sample_quantiles
from .distribution import GuidedDistribution, SampleDistribution, between_ties
from .main_effects import (
    FEWEST_FOR_SURROGATE,
    Along,
    Curves,
    MainEffects,
    deciles_of,
    local_effects,
    partners_in,
    values_along,
)
from .surrogate_indices.event import Event

ENOUGH_RUNS, MOST_RUNS = 1024, 2**14  # for main effects, and for surrogates that the fit lacks
MOST_RELATED = 2**15  # runs, beyond which the distribution takes only the independent ones
CHEAP_VALUES, FEWEST_DRAWS, MOST_DRAWS = 2**22, 2**12, 2**16  # of the outputs' surrogates
RARE = 0.005  # a probability below which ordinary draws of a surrogate are too few
WELL_LEARNT = 0.02  # 1 − R² of the indicators, up to which the output's ranks are not tried


@dataclass
class FollowUp(Stored):
    """Each answer is computed when it is first asked for."""

    made: Callable[..., Sample]  # with brief=True, it may leave out runs that are not independent
    seed: int
    level: float
    threshold: float | None
    kept: KeptSurrogates | None = None  # the fit's own, if it had any
    has_known_law: bool = True  # False if the inputs' distributions are the table's own
    is_of_event: bool = False  # whether the surrogates are those of `EventIndices`
    setup: IndexSetup | None = None
    _found: dict[int, Curves] = field(default_factory=dict)  # by the first output of each set
    _refitted: tuple[FoldSurrogates, ...] | None = None

    _transient = ("_refitted",)

    def __getstate__(self) -> dict[str, Any]:
        """A surrogate may give runs away, so it stays behind if they were not kept."""
        try:
            if self.kept is not None:
                self.made(brief=True)
        except RunsNotKept:
            return vars(self) | {"kept": None}
        return vars(self)

    # The surrogates.

    def _own(self) -> tuple[FoldSurrogates, ...]:
        return self.kept.fits if self.kept else ()

    def _fits(self, sample: Sample, outputs: Array, users: bool = False) -> list[FoldSurrogates]:
        """Those that serve the outputs. A user's regressor may be too slow to sample."""
        known = [each for each in self._own() if users or not each.is_users]
        lacking = np.setdiff1d(outputs, [k for fit in known for k in fit.outputs])
        known += [fit for fit in self._refitted or () if np.isin(fit.outputs, lacking).any()]
        if len(lacking := np.setdiff1d(lacking, [k for fit in known for k in fit.outputs])):
            known += (new := self._refit(_useful(sample, self.seed), lacking))
            self._refitted = (*(self._refitted or ()), *new)
        return [fit for fit in known if np.isin(fit.outputs, outputs).any()]

    def _refit(self, sample: Sample, outputs: Array, quick: bool = False) -> list[FoldSurrogates]:
        assert sample.law is not None
        scales = np.ldexp(1.0, exponents_of_outputs(sample.y))
        integrator, fits = Integrator(sample.law, self.seed), []
        sample, catalogue = replace(sample, clusterings=()), Catalogue(sample.marginals, self.seed)
        if quick or len(sample.marginals) > MANY_INPUTS:  # the others take seconds
            catalogue = replace(catalogue, learners=catalogue.learners[:1])
        for at in (outputs[each] for each in output_sets(sample.y[outputs])):
            data = SingleRuns.of(sample.with_outputs(sample.y[at] / scales[at, None]))
            criterion = integrator.criterion(data.y, data.n_groups, most_runs=np.inf)
            with one_blas_thread():
                fit = cross_fit(catalogue, data, criterion=criterion).kept(at)
            fits.append(fit.rescaled(0 * scales, scales))
        return fits

    def for_user(self, n_outputs: int) -> KeptSurrogates:
        """Surrogates of all the outputs that have enough runs."""
        if self.kept and sum(len(fit.outputs) for fit in self.kept.fits) == n_outputs:
            return self.kept
        sample = self.made()
        if sample.law is None:
            raise RunsNotKept("The surrogate needs the study's inputs, which could not be pickled.")
        if not self._own() and self._refitted is None:
            warn(
                "The study's own surrogate is not at hand, as in a pickle of another release. One "
                "was fitted to the runs again, and may differ a little."
            )
        usable = np.sum(~np.isnan(sample.y), axis=1) >= FEWEST_FOR_SURROGATE / 2
        return KeptSurrogates(sample.law, self._fits(sample, np.flatnonzero(usable), users=True))

    @staticmethod
    def predicted(kept: KeptSurrogates, n_outputs: int, x: Array) -> Array:
        values = np.full((n_outputs, len(x)), np.nan)
        for fit in reversed(kept.fits) if len(x) else ():
            assert kept.law is not None
            values[fit.outputs] = final_predictions(fit, kept.law, x)
        return values

    def held_out(self, kept: KeptSurrogates) -> tuple[Sample, Array]:
        """The runs in their own order, and the ``(outputs, runs)`` held-out predictions."""
        sample = self.made()
        sample, values = sample.only(np.argsort(sample.rows)), np.full_like(sample.y, np.nan)
        for fit in reversed(kept.fits):
            values[fit.outputs] = held_out_predictions(fit, sample)
        return sample, values

    # Main effects.

    def main_effects(self, sample: Sample, outputs: Sequence[int]) -> Curves:
        """``sample`` is what `made` gives."""
        size = 1 if len(sample.y) <= FEW_OUTPUTS or self.is_of_event else MOST_SHARING
        for start in {k - k % size for k in outputs} - self._found.keys():
            wanted = np.arange(start, min(start + size, len(sample.y)))
            self._found[start] = self._along(sample, wanted)
        sets = [(self._found[k - k % size], k % size) for k in outputs]  # and the places in them
        return {
            j: (values, np.array([curves[j][1][place] for curves, place in sets]))
            for j, (values, _) in sets[0][0].items()
        }

    def along(self, sample: Sample, k: int, columns: Sequence[int]) -> Curves:
        """As `main_effects`, for one output and only some columns."""
        return self._along(sample, np.array([k]), columns)

    def _along(
        self, sample: Sample, outputs: Array, columns: Sequence[int] | None = None
    ) -> Curves:
        """By default along all the columns that vary."""
        drawn = _useful(sample, self.seed)
        x, columns = drawn.x[drawn.independent], drawn.varying if columns is None else columns
        along = {j: values_along(x[:, j], drawn.marginals[j].ordered) for j in columns}
        return self._curves(sample, outputs, along)

    partners = staticmethod(partners_in)

    def held_effect(self, sample: Sample, k: int, j: int, values: Array) -> Array | None:
        """The `local_effects` of a column, up to a constant. None if no surrogate gives them."""
        law, is_whole = sample.law, not np.isnan(sample.y[k]).any()
        if law is None or law.copula is None or not is_whole or values.dtype.kind not in "iuf":
            return None
        if sample.independent.sum() < FEWEST_FOR_SURROGATE or len(values) < 2:
            return None
        fit = self._fits(sample, np.array([k]))[0]

        def response(x: Array) -> Array:
            s = final_predictions(fit, law, x)[np.flatnonzero(fit.outputs == k)[0]]
            return s if self.threshold is None else 1.0 * (s > self.threshold)

        draws = law.combined(
            law.joint_draws(SobolPoints(len(law), self.seed, (CHEAP, 12), 1)(0, FEWEST_DRAWS))
        )
        return local_effects(response, draws, j, values.astype(float))

    def at_deciles(self, sample: Sample, k: int, columns: Sequence[int]) -> Curves:
        """The main effects of some columns on one output, from their P10 to their P90."""
        x = sample.x[sample.independent]
        along = {j: deciles_of(x[:, j], sample.marginals[j]) for j in columns}
        return self._curves(sample, np.array([k]), along, into_tails=False)

    def _curves(
        self, sample: Sample, outputs: Array, along: Along, into_tails: bool = True
    ) -> Curves:
        method = MainEffects(self.seed, self.level, self.threshold, partial(self._fits, sample))
        with one_blas_thread():
            curves = self.is_of_event and self._on_event(sample, outputs[0], along, into_tails)
            return curves or method.curves(_useful(sample, self.seed), outputs, along)

    def _on_event(self, sample: Sample, k: int, along: Along, into_tails: bool) -> Curves | None:
        """By importance sampling, if the surrogate is good and the inputs are independent.

        With ``into_tails``, a curve goes on as far as the values at which the event mostly occurs.
        """
        law = sample.law
        if law is None or law.copula is not None or not set(law.owners) <= set(law.names):
            return None
        if np.sum(~np.isnan(sample.y[k])) < FEWEST_FOR_SURROGATE or self.threshold is None:
            return None
        event = self._event(sample, self._fits(sample, np.array([k]))[0], k, self.threshold)
        if event.misplaced == 1:
            return None
        curves = {}
        for j, (at, is_exact) in along.items():
            marginal, coordinate = sample.marginals[j], law.owners.index(law.names[j])
            if into_tails and not is_exact:
                ranks = event.ranks_into_tails(coordinate, Values(marginal, at).u)
                at = np.unique(marginal.quantile(ranks))
            numbers = event.main_effect(coordinate, Values(marginal, at).u)
            curves[j] = sample.shown(j, at), numbers[None].clip(0, 1)
        return curves

    def _event(self, sample: Sample, fit: FoldSurrogates, k: int, threshold: float) -> Event:
        assert sample.law is not None
        i, final = int(np.flatnonzero(fit.outputs == k)[0]), final_of(fit)
        own = sample.with_outputs(sample.y[[k]]).only(~np.isnan(sample.y[k]))
        centre, scale = fit.centre[i], fit.scale[i]
        level = between_ties(threshold, own)[0]
        redrawer = Redrawer(sample.law, sample.marginals)
        tail = TailSampler(lambda runs: centre + scale * final(runs)[i], level, redrawer, self.seed)
        return Event(own, held_out_predictions(fit, own)[i], tail, self.level)

    def correlations(self, sample: Sample) -> Array:
        with one_blas_thread():
            return correlations(sample, self.level, self.seed)

    # The indices of the distribution.

    def of_distribution(self, result: IndexResult, k: int) -> IndexResult:
        if self.setup is None:
            raise ValueError(
                "of_distribution needs a result of release 0.4.0 or later. Fit its runs again."
            )
        sample = self.made()
        if np.sum(~np.isnan(sample.y[k, sample.independent])) < len(PROBABILITIES):
            raise ValueError(
                f"of_distribution needs at least {len(PROBABILITIES)} independent runs that have "
                f"succeeded, one for each quantile."
            )
        with one_blas_thread():
            estimates, limits = self._of_indicators(sample, k, result.total_order is not None)
        by_probability = dict(zip(PROBABILITIES.tolist(), limits, strict=True))
        caveats = caveats_on_ranks(result.caveats)
        return distribution_result(estimates, result, result.outputs[k], by_probability, caveats)

    def _of_indicators(self, sample: Sample, k: int, total_order: bool) -> tuple[Estimates, Array]:
        """With the quantiles. Pick-freeze rows need no surrogate, and use only a good one.

        Its unexplained share adds to the error of an index, which is about 1 / √rows without it.
        """
        own, setup = sample.with_outputs(sample.y[[k]]), self.setup
        assert setup is not None
        limits = sample_quantiles(own)
        if setup.is_given_data:
            return cramer_von_mises.by_given_data(own, limits, setup, self.seed), limits
        has_control = sample.law is not None and bool(self._own()) and not np.isnan(own.y).any()
        if has_control or not setup.blocks:
            fit, guided = self._indicator_fit(sample, k, quick=bool(setup.blocks))
            if not setup.blocks or fit.unexplained < sample.n_groups**-0.5:
                found = cramer_von_mises.by_surrogate(fit, setup, self.has_known_law, self.seed)
                return (
                    replace(found, rows=0 * found.rows + sample.n_groups) if setup.blocks else found
                ), guided
        return cramer_von_mises.by_pick_freeze(own, limits, setup, total_order), limits

    def _indicator_fit(self, sample: Sample, k: int, quick: bool) -> tuple[IndicatorFit, Array]:
        """By the output's surrogate; or by one of its normal scores, which no heavy tail spoils."""
        if sample.law is None:
            raise RunsNotKept("That needs the study's inputs, which could not be pickled.")
        fit = self._fits(sample, np.array([k]))[0]
        runs = (
            sample
            if len(sample) <= ENOUGH_RUNS or sample.clusterings
            else _useful(sample, self.seed)
        )
        runs = runs.with_outputs(runs.y[[k]]).only(~np.isnan(runs.y[k]))
        found, limits = self._at_quantiles(fit, int(np.flatnonzero(fit.outputs == k)[0]), runs)
        if found.unexplained <= WELL_LEARNT:
            return found, limits
        y = runs.y[0]
        scores = special.ndtri(stats.rankdata(y) / (len(y) + 1))
        ranked = runs.with_outputs(scores[None])
        other, levels = self._at_quantiles(self._refit(ranked, np.array([0]), quick)[0], 0, ranked)
        if other.unexplained >= found.unexplained:
            return found, limits
        return other, np.interp(levels, np.sort(scores), np.sort(y))

    def _at_quantiles(
        self, fit: FoldSurrogates, place: int, runs: Sample
    ) -> tuple[IndicatorFit, Array]:
        """Runs that were chosen near a threshold are no sample, and are left out."""
        draws = runs.only(np.isin(runs.groups, runs.groups[runs.independent]))
        limits = sample_quantiles(draws)
        if self.has_known_law and len(np.unique(limits)) == len(limits):
            cheap = self._cheap(fit, draws)[place]
            weighted = WeightedDraws(cheap, np.full(len(cheap), 1 / len(cheap)))
            predicted = held_out_predictions(fit, draws)[place]
            guided = GuidedDistribution(draws, self.level, predicted, weighted, may_jump=False)
            limits = np.sort([guided.quantile(p)[0] for p in PROBABILITIES.tolist()])
        return IndicatorFit.of(fit, place, draws, limits), limits

    # The distribution.

    def quantiles(self, probabilities: Array, outputs: Sequence[int]) -> Array:
        """``(outputs, probabilities, 4)``. They rise with the probability, and so do their ends."""
        numbers, order = (
            np.full((len(outputs), len(probabilities), 4), np.nan),
            np.argsort(probabilities),
        )
        for place, unit, distribution, _ in self._distributions(self.made(brief=True), outputs):
            found = np.sort([distribution.quantile(p) for p in probabilities[order]], axis=0) * unit
            estimate, low, high = found.T
            numbers[place, order] = np.c_[estimate, (high - low) / (2 * distribution.z), low, high]
        return numbers

    def exceedance(self, thresholds: Array, outputs: Sequence[int]) -> Array:
        sample, numbers = self.made(brief=True), np.full((len(outputs), len(thresholds), 4), np.nan)
        for place, unit, distribution, fit in self._distributions(sample, outputs):
            for i, t in enumerate(thresholds.tolist()):
                found = distribution.exceedance(t / unit)
                is_rare = min(found.low.value, 1 - found.high.value) < RARE
                is_smooth = isinstance(distribution, GuidedDistribution) and not distribution.jump
                if fit and is_rare and is_smooth and len(outputs) <= FEW_OUTPUTS:
                    found = self._event(sample, fit, outputs[place], t).probability()
                numbers[place, i] = with_interval(found, self.level)[0].clip(0, 1)
        order = np.argsort(-thresholds, kind="stable")  # they rise as the threshold falls
        for column in (0, 2, 3):
            numbers[:, order, column] = np.sort(numbers[:, order, column], axis=1)
        return numbers

    def _distributions(
        self, sample: Sample, outputs: Sequence[int]
    ) -> Iterator[tuple[int, float, SampleDistribution, FoldSurrogates | None]]:
        """For each output that has runs: its place, the unit of its values, and its surrogates.

        Where runs have failed, it is the distribution of the others, which no surrogate knows.
        """
        if len(sample) > MOST_RELATED:
            sample = sample.only(sample.independent)
        units = np.ldexp(1.0, exponents_of_outputs(sample.y))
        left, ran = {k: place for place, k in enumerate(outputs)}, ~np.isnan(sample.y)
        guided = np.array([k for k in outputs if ran[k].all()], dtype=int)
        has_guide = self.has_known_law and sample.independent.sum() >= FEWEST_FOR_SURROGATE
        for fit in self._fits(sample, guided) if has_guide and sample.law is not None else ():
            with one_blas_thread():
                predicted, cheap = held_out_predictions(fit, sample), self._cheap(fit, sample)
            weights = np.full(cheap.shape[1], 1 / cheap.shape[1])
            may_jump = not all(isinstance(each, SumOfProducts) for each in fit.by_fold)
            for i, k in enumerate(fit.outputs.tolist()):
                if k in left and ran[k].all():
                    own, draws = (
                        sample.with_outputs(sample.y[[k]] / units[k]),
                        WeightedDraws(cheap[i] / units[k], weights),
                    )
                    found = GuidedDistribution(
                        own, self.level, predicted[i] / units[k], draws, may_jump
                    )
                    yield left.pop(k), units[k], found, fit
        for k, place in left.items():
            if (ran[k] & sample.independent).sum() > 1:
                own = sample.with_outputs(sample.y[[k]] / units[k]).only(ran[k])
                yield place, units[k], SampleDistribution(own, self.level), None

    def _cheap(self, fit: FoldSurrogates, sample: Sample) -> Array:
        """``(outputs, draws)`` on Sobol' points, of which each fold has its share of the runs."""
        law: Law = sample.law  # type: ignore[assignment]
        n = 2 ** int(np.log2(np.clip(CHEAP_VALUES / len(sample.y), FEWEST_DRAWS, MOST_DRAWS)))
        redrawer, points = (
            Redrawer(law, sample.marginals),
            SobolPoints(len(law), self.seed, (CHEAP, 10), SCRAMBLES),
        )
        counts = np.bincount(folds_of(fit, sample), minlength=len(fit.by_fold))
        ends, pieces = np.r_[0, n * counts.cumsum() // len(sample)], []
        for surrogate, first, last in zip(
            fit.by_fold, ends.tolist(), ends[1:].tolist(), strict=False
        ):
            for start in range(first, last, ROWS_AT_ONCE):
                runs = redrawer.draws(points(start, min(start + ROWS_AT_ONCE, last)))
                pieces.append(surrogate(runs))
        return fit.centre[:, None] + fit.scale[:, None] * np.hstack(pieces)


def _useful(runs: Sample, seed: int) -> Sample:
    """The independent runs first, and shuffled. If they are many, the others add little."""
    independent = np.random.default_rng(seed).permutation(np.flatnonzero(runs.independent))
    if len(independent) >= ENOUGH_RUNS:
        return runs.only(independent[:MOST_RUNS])
    return runs.only(np.r_[independent, np.flatnonzero(~runs.independent)][:ENOUGH_RUNS])
