"""What the analyses of a decision share: its options, and the form of their findings."""

from __future__ import annotations

from abc import abstractmethod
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
from ..._utils.types import Array
from .bounds import Means, contenders, gains, is_best, stake_of

MIN_ROWS = 16
MAX_OPTIONS = 100
POOR = 0.7  # a held-out R² below which a surrogate gets a caveat


@dataclass
class Found:
    """Estimates by name, each with one output. A cell is an option, or something to learn."""

    estimates: dict[str, Bracketed]
    caveats: list[str] = field(default_factory=list)


class DecisionSettings(NamedTuple):
    """The estimator's options that every analysis of a decision needs."""

    wanted: Sequence[Any] | None  # the outputs that are options; by default all
    stochastic: bool
    level: float
    seed: int


class Decision(SampleAnalysis):
    min_rows, width = MIN_ROWS, 8

    def __init__(self, sample_of: Callable[[int], Sample], settings: DecisionSettings) -> None:
        super().__init__(sample_of)
        self.wanted, self.stochastic, self.level, self.seed = settings
        self.options: list[Any] = []
        self._places: list[int] = []

    def check_outputs(self, names: Sequence[Any]) -> None:
        self.options = list(names if self.wanted is None else self.wanted)
        if missing := [name for name in self.options if name not in names]:
            raise ValueError(f"outputs must be among {listing(names)}, got {listing(missing)}.")
        if not 2 <= len(self.options) <= MAX_OPTIONS:
            raise ValueError(
                f"A decision needs a net benefit for each of 2 to {MAX_OPTIONS} options, in a "
                f"column each; got {len(self.options)}. If that is what one option gains over "
                f"another, add a column of zeros for the other."
            )
        self._places = [list(names).index(name) for name in self.options]

    def estimates(self, sample: Sample) -> Estimates:
        """A run counts only if it has succeeded for all the options."""
        y = sample.y
        ran = ~np.isnan(y[self._places]).max(axis=0)
        none = np.zeros(len(y), dtype=bool)
        diagnosis, counts = diagnose(np.zeros((len(y), 2)), none), np.full(len(y), ran.sum())
        diagnosis = replace(diagnosis, constant=none)
        if ran.sum() < MIN_ROWS:
            return Estimates({}, diagnosis, np.zeros_like(counts))
        f = y[self._places][:, ran]
        exponent = exponent_of(np.abs(f).max(keepdims=True)[0])
        f = np.ldexp(f, -exponent)
        differences = f - f[best_of(f)]
        found = self._analyse(sample.only(ran).with_outputs(f))
        of_differences = diagnose(differences, np.zeros(len(f), dtype=bool))
        few_rows, is_close = none.copy(), contenders(f)
        few_rows[self._places] = of_differences.few_rows & is_close
        diagnosis = replace(diagnosis, few_rows=few_rows)
        if names := flagged(self.options, of_differences.doubtful & is_close):
            found.caveats.append(
                f"A few runs carry most of the difference between {self.options[best_of(f)]!r} and "
                f"{listing(names, 5)} (a heavy tail, or a rare event). The intervals were widened "
                f"for that, but may still miss. Use more runs."
            )
        if not differences.any():
            found.caveats.append(
                f"The options {listing(self.options)} had the same net benefit in every run. So "
                f"there is nothing to decide, and no information has any value."
            )
        unscaled = {
            name: each if each.bounds == SHARE else each.unscaled(exponent)[0]
            for name, each in found.estimates.items()
        }
        return Estimates({}, diagnosis, counts, unscaled, caveats=tuple(found.caveats))

    @abstractmethod
    def _analyse(self, sample: Sample) -> Found:
        """The sample's outputs are the options' net benefits, the largest of which is about 1."""


def best_of(f: Array) -> int:
    return int(f.mean(axis=1).argmax())


def plain_findings(f: Array, means: Means) -> dict[str, Bracketed]:
    """What plain means over independent runs give: all but the value of partial information."""
    shortfalls, perfect = f[best_of(f)] - f, gains(f, f)
    evpi = means.of(perfect, step=stake_of(f))
    can_differ = float(np.ptp(shortfalls, axis=1).any())
    return {
        "net_benefit": means.around(f.mean(axis=1), means.of(f, step=0.0)),
        "shortfall": means.around(shortfalls.mean(axis=1), means.of(shortfalls)),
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
    variance: Array  # (options,), of each difference

    @classmethod
    def fit(
        cls,
        catalogue: Catalogue,
        sample: Sample,
        best: int,
        criterion_for: Callable[[Array], Criterion | None] = lambda y: None,
    ) -> Differences:
        f = sample.y
        differences, others = f - f[best], np.delete(np.arange(len(f)), best)
        sets, fits = [others[at] for at in output_sets(differences[others])], []
        residuals = np.zeros_like(f)
        for options in sets:
            data = SingleRuns.of(sample.with_outputs(differences[options]))
            fits.append(cross_fit(catalogue, data, criterion=criterion_for(data.y)))
            residuals[options] = fits[-1].residuals
        return cls(sets, fits, residuals, differences.var(axis=1))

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

    @property
    def unexplained(self) -> float:
        """The greatest 1 − R² among the differences."""
        varies = self.variance > 1e-28
        return float(
            np.max(self.residuals.var(axis=1)[varies] / self.variance[varies], initial=0.0)
        )

    def caveats(self) -> list[str]:
        if self.unexplained <= 1 - POOR:
            return []
        return [
            f"The differences between the options are poorly predicted by the surrogate: its "
            f"held-out R² is {1 - self.unexplained:z.2f}. The intervals allow for that, and are "
            f"wide. Use more runs. If the model is noisy, set stochastic=True."
        ]
