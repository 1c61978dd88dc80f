"""What the result of a decision is asked after its fit, and answers without a new run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._data.sample import Sample
from ..._inference.intervals import with_interval
from ..._models.groups import Factors
from ..._surrogates.kept import KeptSurrogates
from ..._utils.checks import listing
from ..._utils.pickles import Stored
from ..._utils.types import Array
from ..._utils.warnings import warn
from ..follow_up import FollowUp
from ..main_effects import Curves, partners_in
from .analysis import Decision, DecisionSettings, FittedDecision, best_of
from .by_regression import DecisionByTable
from .of_inputs import BySurrogates, DecisionByInputs
from .of_study import FromSurrogates, Study, from_table
from .outcomes import Outcomes, checked_price
from .totals import Increments, increments_of


@dataclass
class DecisionFollowUp(Stored):
    """A pickle holds the runs, and what was learnt from them is learnt again."""

    made: Callable[..., Sample]
    outputs: tuple[Any, ...]
    outcomes: Outcomes
    stochastic: bool
    level: float
    seed: int
    names: tuple[Any, ...]  # of the inputs and groups; none if there are no inputs
    members: Array  # (names, columns)
    known: FittedDecision | None
    _at_prices: dict[float, dict[str, Array]] = field(default_factory=dict)

    _transient = ("known",)

    @property
    def _fitted(self) -> FittedDecision:
        if self.known is None:
            sample = self.made()
            settings = DecisionSettings(self.outcomes, self.stochastic, self.level, self.seed)
            analysis: Decision
            if sample.law is not None:
                analysis = DecisionByInputs(lambda n: sample, sample.law, self.members, settings)
            else:
                factors = Factors(self.names, self.members) if self.names else None
                analysis = DecisionByTable(lambda n: sample, factors, settings)
            analysis.check_outputs(self.outputs)
            self.known = analysis.fitted(sample)
        return self.known

    def increments(self) -> Increments | None:
        fitted = self._fitted
        if fitted.cost_and_effect is None:
            return None
        return increments_of(fitted.valuation.totals, fitted.cost_and_effect, fitted.exponent)

    def at_prices(self, given: Sequence[Any]) -> dict[str, Array]:
        """By quantity, the ``(prices, cells, 4)`` numbers."""
        prices = [checked_price("prices", price) for price in given]
        if new := [price for price in dict.fromkeys(prices) if price not in self._at_prices]:
            fitted, caveats = self._fitted, dict[float, str]()
            assert fitted.cost_and_effect is not None
            weights = np.c_[-np.ones(len(new)), new] @ fitted.cost_and_effect
            for price, found in zip(new, fitted.at(weights), strict=True):
                estimates = fitted.unscaled(found.estimates).items()
                self._at_prices[price] = {
                    q: with_interval(e, self.level)[:, 0] for q, e in estimates
                }
                caveats |= {price: found.caveats[0]} if found.caveats else {}
            for price, caveat in list(caveats.items())[:1]:
                others = f" and {len(caveats) - 1} more" if len(caveats) > 1 else ""
                warn(f"At the price {price:,g}{others}: {caveat}")
        by_price = [self._at_prices[price] for price in prices]
        return {name: np.array([each[name] for each in by_price]) for name in by_price[0]}

    def evsi(self, simulate: Any, sizes: Sequence[Any], n_draws: int) -> Array:
        """``(sizes, 4)``."""
        fitted, numbers, caveats = self._fitted, [], dict[str, list[Any]]()
        valuation = fitted.valuation
        surrogates = (
            FromSurrogates(valuation, n_draws) if isinstance(valuation, BySurrogates) else None
        )
        for size in sizes:
            study = Study(simulate, size, self.seed)
            value, own = surrogates.value(study) if surrogates else from_table(valuation, study)
            numbers.append(with_interval(value.unscaled(fitted.exponent)[0], self.level)[0, 0])
            for caveat in own:
                caveats.setdefault(caveat, []).append(size)
        for caveat, at in caveats.items():
            warn(f"At the size{'s' * (len(at) > 1)} {listing(at)}: {caveat}")
        return np.array(numbers)

    partners = staticmethod(partners_in)

    def net_benefits(self) -> Sample:
        """The runs, with the failed ones."""
        sample = self.made()
        return sample.with_outputs(self.outcomes.net_benefits(sample.y, self.outputs))

    def costs_and_effects(self) -> Array:
        """``(2, options, runs)``."""
        return self.outcomes.costs_and_effects(self.made().y, self.outputs)

    def effects(self, best: int, columns: Sequence[int]) -> Curves:
        """The mean of each option's net benefit less that of ``best``, along some inputs."""
        valuation, unit = self._fitted.valuation, np.ldexp(1.0, self._fitted.exponent)
        f, kept = valuation.sample.y, None
        sample = valuation.sample.with_outputs(unit * (f - f[best]))
        if (differences := valuation.surrogates()) is not None and best == best_of(f):
            pairs, units = zip(differences.sets, differences.fits, strict=True), unit.repeat(len(f))
            fits = [fit.kept(at, sample.rows).rescaled(0 * units, units) for at, fit in pairs]
            kept = KeptSurrogates(sample.law, fits)
        others = [k for k in range(len(f)) if k != best]
        follow_up = FollowUp(lambda: sample, self.seed, self.level, None, kept)
        by_option = [follow_up.along(sample, k, columns) for k in others]
        return {
            j: (x, np.insert(np.vstack([each[j][1] for each in by_option]), best, 0.0, axis=0))
            for j, (x, _) in by_option[0].items()
        }
