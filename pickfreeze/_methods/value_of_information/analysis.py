"""What the analyses of a decision share: its options, and the form of their findings."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ..._data.sample import Sample
from ..._inference.analysis import SampleAnalysis, diagnose
from ..._inference.estimates import SHARE, Bracketed, Estimates, exponent_of
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import Criterion, CrossFit, cross_fit
from ..._surrogates.outputs import output_sets
from ..._surrogates.training import SingleRuns, predicted
from ..._utils.checks import flagged, listing
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .bounds import Means, contenders, gains, is_best, stake_of
from .outcomes import Outcomes
from .totals import Totals

MIN_ROWS = 16
POOR = 0.7  # a held-out R² below which a surrogate gets a caveat


@dataclass
class Found:
    """Estimates by name, each with one output. A cell is an option, or something to learn."""

    estimates: dict[str, Bracketed]
    caveats: list[str] = field(default_factory=list)


class DecisionSettings(NamedTuple):
    """The estimator's options that every analysis of a decision needs."""

    outcomes: Outcomes
    stochastic: bool
    level: float
    seed: int


class Valuation(ABC):
    """What has been learnt from the runs, for any net benefit that is a weighted sum of parts.

    ``parts`` is ``(parts, options, runs)``. The first is the net benefit itself, which is also the
    sample's output. Any second one is the costs or the effects, and is learnt when it is needed.
    """

    totals: Totals

    def __init__(self, sample: Sample, parts: Array, settings: DecisionSettings) -> None:
        self.sample, self.parts = sample, parts
        _, self.stochastic, self.level, self.seed = settings

    @abstractmethod
    def values(self, weights: Array) -> list[Found]:
        """For each row of ``(net benefits, parts)`` weights: all but the options' means."""

    def surrogates(self) -> Differences | None:
        """Of the net benefit, if they can be integrated."""
        return None


@dataclass(frozen=True)
class FittedDecision:
    """A valuation, with what brings its numbers back to the user's units."""

    valuation: Valuation
    options: list[Any]
    exponent: Array  # the net benefit was divided by 2 to this power
    cost_and_effect: Array | None  # (2, parts): their weights, on that scale

    def at(self, weights: Array) -> list[Found]:
        found = self.valuation.values(weights)
        for own, each in zip(weights, found, strict=True):
            each.estimates = self.valuation.totals.net_benefits(own) | each.estimates
        return found

    def unscaled(self, estimates: dict[str, Bracketed]) -> dict[str, Bracketed]:
        return {
            name: each if each.bounds == SHARE else each.unscaled(self.exponent)[0]
            for name, each in estimates.items()
        }


class Decision(SampleAnalysis):
    min_rows, width = MIN_ROWS, 8

    def __init__(self, sample_of: Callable[[int], Sample], settings: DecisionSettings) -> None:
        super().__init__(sample_of)
        self.settings, self._names = settings, list[Any]()

    def check_outputs(self, names: Sequence[Any]) -> None:
        self.settings.outcomes.check(names)
        self._names = list(names)

    def fitted(self, sample: Sample) -> FittedDecision:
        """A run counts only if it has succeeded for all the options."""
        outcomes = self.settings.outcomes
        sample = sample.only(outcomes.have_run(sample.y, self._names))
        parts, cost_and_effect = outcomes.parts(sample.y, self._names)
        exponents = exponent_of(np.abs(parts).max(axis=(1, 2)))
        parts = np.ldexp(parts, -exponents[:, None, None])
        if cost_and_effect is not None:
            cost_and_effect = np.ldexp(cost_and_effect, exponents - exponents[0])
        with one_blas_thread():
            valuation = self._valuation(sample.with_outputs(parts[0]), parts)
        options = outcomes.options_among(self._names)
        return FittedDecision(valuation, options, exponents[:1], cost_and_effect)

    def estimates(self, sample: Sample) -> Estimates:
        ran, none = (
            self.settings.outcomes.have_run(sample.y, self._names),
            np.zeros(len(sample.y), bool),
        )
        diagnosis = replace(diagnose(np.zeros((len(none), 2)), none), constant=none)
        counts = np.full(len(none), ran.sum())
        if ran.sum() < MIN_ROWS:
            return Estimates({}, diagnosis, np.zeros_like(counts))
        fitted = self.fitted(sample)
        found, f, options = self._found(fitted), fitted.valuation.sample.y, fitted.options
        differences, is_close = f - f[best_of(f)], contenders(f)
        of_differences = diagnose(differences, np.zeros(len(f), dtype=bool))
        diagnosis = replace(diagnosis, few_rows=none | (of_differences.few_rows & is_close).any())
        if names := flagged(options, of_differences.doubtful & is_close):
            found.caveats.append(
                f"A few runs carry most of the difference between {options[best_of(f)]!r} and "
                f"{listing(names, 5)} (a heavy tail, or a rare event). The intervals were widened "
                f"for that, but may still miss. Try {4 * f.shape[1]:,} runs."
            )
        if not differences.any():
            found.caveats.append(
                f"The options {listing(options)} had the same net benefit in every run. So "
                f"there is nothing to decide, and no information has any value."
            )
        unscaled, caveats = fitted.unscaled(found.estimates), tuple(found.caveats)
        return Estimates({}, diagnosis, counts, unscaled, caveats=caveats, decision=fitted)

    def _found(self, fitted: FittedDecision) -> Found:
        return fitted.at(np.ones((1, 1)))[0]

    @abstractmethod
    def _valuation(self, sample: Sample, parts: Array) -> Valuation:
        """The largest number in each part is about 1."""


def best_of(f: Array) -> int:
    return int(f.mean(axis=1).argmax())


def combined(weights: Array, parts: Sequence[Array] | Array) -> Array:
    """The weighted sum of the first parts. Options that are equal in each stay exactly equal."""
    return sum(
        (w * part for w, part in zip(weights[1:], parts[1:], strict=False)), weights[0] * parts[0]
    )


def plain_values(f: Array, means: Means) -> dict[str, Bracketed]:
    """What plain means over independent runs give."""
    perfect, can_differ = gains(f, f), float(np.ptp(f - f[0], axis=1).any())
    evpi = means.of(perfect, step=stake_of(f))
    return {
        "chance_best": means.around(
            is_best(f).mean(axis=1), means.of(is_best(f), step=can_differ), SHARE
        ),
        "evpi": means.least_gain(evpi, evpi, perfect.mean(axis=1)),
    }


@dataclass(frozen=True)
class Differences:
    """Surrogates of each option's net benefit, less that of the one which is best on average.

    What moves all options alike has no bearing on the choice, and need not be learnt.
    """

    sets: list[Array]  # of options that share their surrogates; the best one is in none
    fits: list[CrossFit]
    residuals: Array  # (options, runs)
    differences: Array  # (options, runs)

    @classmethod
    def fit(
        cls,
        catalogue: Catalogue,
        sample: Sample,
        best: int,
        criterion_for: Callable[[Array], Criterion | None] = lambda y: None,
        n_folds: int | None = None,
    ) -> Differences:
        f = sample.y
        differences, others = f - f[best], np.delete(np.arange(len(f)), best)
        sets, fits = [others[at] for at in output_sets(differences[others])], []
        residuals = np.zeros_like(f)
        for options in sets:
            data = SingleRuns.of(sample.with_outputs(differences[options]))
            fits.append(cross_fit(catalogue, data, n_folds, criterion_for(data.y)))
            residuals[options] = fits[-1].residuals
        return cls(sets, fits, residuals, differences)

    @property
    def fold_of_run(self) -> Array:
        return self.fits[0].fold_of_run

    @property
    def n_folds(self) -> int:
        return len(self.fits[0].by_fold)

    def surrogates(self, fold: int | None) -> list[Any]:
        """One for each set. None is for those that have seen all the runs."""
        return [fit.final[0] if fold is None else fit.by_fold[fold] for fit in self.fits]

    def by_option(self, by_set: Sequence[Array]) -> Array:
        """From each set's ``(..., its options, runs)``, with 0 for the best option."""
        shape = by_set[0].shape
        joined = np.zeros((*shape[:-2], len(self.residuals), shape[-1]))
        for options, own in zip(self.sets, by_set, strict=True):
            joined[..., options, :] = own
        return joined

    def at(self, fold: int | None, x: Array) -> Array:
        """At the ``(draws, inputs)`` x: ``(options, draws)``."""
        marginals = self.fits[0].catalogue.marginals
        return self.by_option([predicted([s], marginals, x)[0] for s in self.surrogates(fold)])


def unexplained_of(differences: Array, residuals: Array) -> float:
    """The greatest 1 − R² among the differences."""
    variance = differences.var(axis=1)
    varies = variance > 1e-28
    return float(np.max(residuals.var(axis=1)[varies] / variance[varies], initial=0.0))


def poor_fit_caveats(differences: Array, residuals: Array) -> list[str]:
    if (unexplained := unexplained_of(differences, residuals)) <= 1 - POOR:
        return []
    return [
        f"The differences between the options are poorly predicted by the surrogate: its "
        f"held-out R² is {1 - unexplained:z.2f}. The intervals allow for that, and are "
        f"wide. Try {4 * residuals.shape[1]:,} runs. If the model is noisy, set stochastic=True."
    ]
