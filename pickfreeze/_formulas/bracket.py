"""Indices from single runs, with intervals that hold however poor the surrogate is.

Write f = s + e, for a surrogate s that has not seen the run. The variance behind an index is that
of a part P f of the function, and

    Var P f = Var P s + 2 E[(P s) e] + Var P e,      0 ≤ Var P e ≤ Var e.

The first term costs no runs, and the second is a mean over single runs. Single runs say nothing of
the third, so the index is bracketed: between its value with 0 there, and that with Var e.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._types import Array
from .estimates import (
    ANY,
    NOT_NEGATIVE,
    OF_MEAN,
    SHARE,
    Bracketed,
    Diagnosis,
    Estimate,
    Estimates,
    SurrogateReport,
)
from .evidence import Evidence
from .intervals import for_denominator, reach
from .parts import MEAN, WHOLE, Parts
from .unit_ratios import between_scrambles, ratio_of_sums

ROUNDING = 1e-12  # what fitting and integrating may leave in an index
CHANCE = 2.0  # a correction counts as far as its square exceeds so many times its variance

Cells = slice | int | None
"""Which parts of the surrogate a sum holds, if any."""


class _Bracket:
    def __init__(self, evidence: Evidence, parts: Parts, with_noise: bool = True) -> None:
        """The whole variance is that of the output, or else that of its mean response."""
        self.e, self.parts, self.n = evidence, parts, evidence.count.sum(axis=-1)
        self.missed = evidence.residual - evidence.noise  # what is neither s nor known noise
        self.noise = evidence.noise if with_noise else np.zeros_like(evidence.noise)
        self.whole = evidence.terms[WHOLE] + self.missed + self.noise  # (outputs, units)
        self.step = self._largest_likely_square() / self.n
        self.guess = self._best_guess()
        variance = self._mean(self.whole, WHOLE)
        doubt = np.where(variance.value > 0, reach(variance, 0.95)[0] / variance.value, 1.0)
        self.for_denominator = for_denominator(doubt)

    def _largest_likely_square(self) -> Array:
        """Of a residual that the runs may have missed. Noise with a twin cancels."""
        squares = self.e.residual.sum(axis=-1)
        size = np.nan_to_num(np.sum(self.e.residual**2, axis=-1) / squares)
        not_noise = np.clip(np.nan_to_num(self.missed.sum(axis=-1) / squares), 0, 1)
        return np.maximum(size * not_noise, self.e.jump)

    def _best_guess(self) -> Array:
        """Each part's variance: the final surrogate's own, moved by what its folds clearly show.

        What it misses is shared out as in a product of two copies of it: mostly as interactions
        among the inputs that matter.
        """
        own, at = self.e.own, self.parts.tables
        of_missed = np.clip(np.nan_to_num(own / own[WHOLE]), 0, 1)
        of_missed[:, own[WHOLE] <= 0] = 1 / len(self.parts.members)
        of_missed[at["first_order"]] **= 2
        of_missed[at["total_order"]] = 1 - (1 - of_missed[at["total_order"]]) ** 2
        of_missed[MEAN], of_missed[WHOLE] = 0.0, 1.0
        corrected = self._mean(self.e.terms, slice(None))
        shift = corrected.value - own
        by_chance, seen = (
            np.sum(each[WHOLE:] ** 2, axis=0) for each in (corrected.std_error, shift)
        )
        trust = np.where(seen > CHANCE * by_chance, 1 - CHANCE * by_chance / seen, 0.0)
        guess = own + trust * shift + of_missed * np.maximum(self.missed.sum(axis=-1) / self.n, 0)
        guess[WHOLE] += self.noise.sum(axis=-1) / self.n
        return guess

    def _mean(self, sums: Array, at: Cells) -> Estimate:
        """Over the runs, with the error of integrating the surrogate."""
        found = ratio_of_sums(sums, self.e.count, self.e.count, self.e.fold_of_unit)
        extra = ROUNDING * (np.sqrt(self.e.spread) if at == MEAN else self.e.spread)
        if at is not None:
            extra = extra + self.e.quadrature[at] + between_scrambles(self.e.sampling[:, at])
        return replace(found, std_error=np.hypot(found.std_error, extra))

    def _share(self, sums: Array, at: slice | None) -> Estimate:
        found = ratio_of_sums(sums, self.whole, self.e.count, self.e.fold_of_unit)
        sampling, quadrature = self.e.sampling, self.e.quadrature
        if at is None:
            off, rule = found.value * sampling[:, WHOLE], np.zeros(1)
        else:
            off, rule = sampling[:, at] - found.value * sampling[:, WHOLE, None], quadrature[at]
        extra = between_scrambles(off) + rule + np.abs(found.value) * quadrature[WHOLE]
        error = np.hypot(found.std_error, ROUNDING + extra / self.guess[WHOLE])
        return replace(found, std_error=np.minimum(error * self.for_denominator, 1.0))

    def variance(self, low: Array, high: Array, at: Cells, guess: Array) -> Bracketed:
        """Between the means of two sums."""
        beyond = 0.0 if at is None else self.e.beyond[at]
        ends = _moved(self._mean(low, at), -beyond), _moved(self._mean(high, at), beyond, self.step)
        return Bracketed(guess, *ends, NOT_NEGATIVE)

    def share(self, low: Array, high: Array, at: slice | None, guess: Array) -> Bracketed:
        """The same, over the whole variance."""
        whole = np.where(self.e.spread > 0, self.guess[WHOLE], np.nan)
        inside, step = np.clip(guess / whole, 0, 1), self.step / whole
        own, of_all = 0.0 if at is None else self.e.beyond[at], self.e.beyond[WHOLE]
        left = np.maximum(whole - of_all, 1e-300)
        down = np.minimum(own * (1 - inside) / left, 1.0)
        up = np.minimum(inside * np.maximum(of_all - own, 0.0) / left, 1.0)
        return Bracketed(
            guess / whole,
            _moved(self._share(low, at), -down, inside * step),
            _moved(self._share(high, at), up, (1 - inside) * step),
            SHARE,
        )

    def _ranges(self, stochastic: bool) -> dict[str, tuple[Array, Array, slice | None, Array]]:
        """What `share` and `variance` take, for each table."""
        terms, noise = self.e.terms, self.e.noise
        found: dict[str, tuple[Array, Array, slice | None, Array]] = {
            name: (terms[at], terms[at] + self.missed, at, self.guess[at])
            for name, at in self.parts.tables.items()
        }
        if stochastic:
            found["noise"] = noise, noise + self.e.unpaired, None, noise.sum(axis=-1) / self.n
        return found

    def shares(self, stochastic: bool) -> dict[str, Bracketed]:
        found = {
            "noise_share" if name == "noise" else name: self.share(*each)
            for name, each in self._ranges(stochastic).items()
        }
        if stochastic:
            of_mean = _Bracket(self.e, self.parts, with_noise=False).shares(stochastic=False)
            found |= {name + OF_MEAN: share for name, share in of_mean.items()}
        return found

    def quantities(self, stochastic: bool) -> dict[str, Bracketed]:
        found = self.shares(stochastic)
        for name, each in self._ranges(stochastic).items():
            found[f"{name}_variance"] = self.variance(*each)
        found["total_variance"] = self.variance(self.whole, self.whole, WHOLE, self.guess[WHOLE])
        mean, beyond = self._mean(self.e.terms[MEAN], MEAN), self.e.beyond[MEAN]
        step = np.sqrt(self.e.jump) / self.n
        ends = (_moved(mean, shift, step) for shift in (-beyond, beyond))
        return {**found, "mean": Bracketed(self.guess[MEAN], next(ends), next(ends), ANY)}

    def report(self) -> SurrogateReport:
        at = self.parts.tables["total_order"]
        explained = self.share(self.e.terms[at], self.e.terms[at], at, self.e.own[at])
        explained = replace(explained, high=replace(explained.high, steps=0 * explained.high.steps))
        missed = self.share(self.missed, self.missed, None, self.missed.sum(axis=-1) / self.n)
        r2 = 1 - self.e.residual.sum(axis=-1) / self.n / np.where(
            self.e.spread > 0, self.e.spread, np.nan
        )
        return SurrogateReport(r2, np.full(len(r2), self.e.main_member), missed, explained)


def _moved(end: Estimate, shift: Array | float, step: Array | float = 0.0) -> Estimate:
    return replace(end, value=end.value + shift, steps=end.steps + step)


def bracketed_estimates(
    found: Iterable[tuple[Array, Evidence]],
    parts: Parts,
    exponents: Array,
    stochastic: bool,
    diagnosis: Diagnosis,
) -> Estimates:
    """From the evidence on sets of outputs, each of which was divided by 2 to its exponent."""
    places, quantities, reports, pool = [], [], [], None
    common = exponents[~diagnosis.constant].max(initial=exponents.min())
    weights = np.where(
        diagnosis.constant, 0.0, np.ldexp(1.0, 2 * np.minimum(exponents - common, 0))
    )
    rows = np.zeros(len(exponents), dtype=int)
    for outputs, evidence in found:
        with np.errstate(all="ignore"):  # a constant output has no shares
            bracket = _Bracket(evidence, parts)
            quantities.append(bracket.quantities(stochastic))
            reports.append(bracket.report())
        places.append(outputs)
        rows[outputs], pool = bracket.n, evidence.pooled(weights[outputs], pool)
    if pool is None:
        return Estimates({}, diagnosis, rows)
    with np.errstate(all="ignore"):
        pooled = _Bracket(pool, parts).shares(stochastic) if len(exponents) > 1 else {}
    order = np.full(len(exponents), -1)
    order[np.concatenate(places)] = np.arange(sum(map(len, places)))
    joined = {}
    for name in quantities[0]:
        joined[name] = Bracketed.joined([each[name] for each in quantities]).taken(order)
        if joined[name].bounds != SHARE:
            joined[name], lost = joined[name].unscaled(exponents * (1 if name == "mean" else 2))
            diagnosis = replace(diagnosis, out_of_range=diagnosis.out_of_range | lost)
    report = SurrogateReport.joined(reports, order)
    return Estimates(joined, diagnosis, rows, pooled, surrogate=report)
