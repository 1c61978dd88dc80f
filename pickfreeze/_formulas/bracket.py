"""Indices from single runs, with intervals that hold however poor the surrogate is.

Write f = s + e, for a surrogate s that has not seen the run. The variance behind an index is that
of a part P f of the function, and

    Var P f = Var P s + 2 E[(P s) e] + Var P e,      0 ≤ Var P e ≤ Var e.

The first term costs no runs, and the second is a mean over single runs. Single runs say nothing of
the third, so the index is bracketed: between its value with 0 there, and that with Var e.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._types import Array
from .estimates import (
    ANY,
    NOT_NEGATIVE,
    SHARE,
    Bounds,
    Bracketed,
    Diagnosis,
    Estimate,
    Estimates,
    SurrogateReport,
)
from .intervals import reach
from .parts import MEAN, WHOLE, Parts

ROUNDING = 1e-12  # what fitting and integrating may leave in an index
COPIES = 2  # what a surrogate misses is taken to be shared out like a product of its copies
CHANCE = 2.0  # a correction counts as far as its square exceeds so many times its variance
TUNE = dict(step=1.0, fold=1.0, least=2.0)


def noise_in(x: Array, y: Array) -> Array:
    """For each output and run, an estimate of the noise's variance; NaN if it has no twin."""
    cell = np.unique(x, axis=0, return_inverse=True)[1].ravel()
    ran = ~np.isnan(y)
    counts = _sums(ran, cell)[:, cell]
    with np.errstate(all="ignore"):
        y = y - np.nanmean(y, axis=1, keepdims=True)
        means = _sums(np.where(ran, y, 0.0), cell)[:, cell] / counts
        return np.where(counts > 1, (y - means) ** 2 * counts / (counts - 1), np.nan)


def _sums(values: Array, labels: Array) -> Array:
    """Along the last axis, for each label from 0 on."""
    members = sparse.csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    return (members @ values.reshape(-1, len(labels)).T).T.reshape(*values.shape[:-1], -1)


@dataclass(frozen=True)
class Evidence:
    """What the runs say of some outputs. A *unit* is a set of runs made from one another."""

    terms: Array  # (parts, outputs, units): sums of Var P s + 2 (P s) e, and of the mean's term
    residual: Array  # (outputs, units): of e²
    noise: Array  # of the noise's variance, where twins show it
    unpaired: Array  # of e², where they do not
    count: Array  # of the runs that succeeded
    own: Array  # (parts, outputs): those of the surrogate that has seen all the runs
    sampling: Array  # (scrambles, parts, outputs): how far each is off in Var P s
    quadrature: Array  # (parts, outputs): what the rule may get wrong
    beyond: Array  # (parts, outputs): what rests on inputs' values that no run has had
    jump: Array  # (outputs,): the square of a jump that the surrogate may have misplaced
    spread: Array  # (outputs,): the runs' own variance
    fold_of_unit: Array
    members: dict[str, float]  # of the surrogate, with their weights

    @classmethod
    def of(
        cls, terms: Array, residuals: Array, noise: Array, units: Array, folds: Array, **rest: Any
    ) -> Evidence:
        """From arrays with an entry for each run."""
        ran, squares = ~np.isnan(residuals), residuals**2
        by_run = [terms, squares, noise, np.where(np.isnan(noise), squares, 0.0), ran * 1.0]
        fold_of_unit = np.zeros(units.max() + 1, dtype=int)
        fold_of_unit[units] = folds
        sums = (_sums(np.nan_to_num(each, copy=False), units) for each in by_run)
        return cls(*sums, fold_of_unit=fold_of_unit, **rest)

    def pooled(self, weights: Array, before: Evidence | None) -> Evidence:
        """The weighted sum of its outputs, and of those ``before``, as one output."""
        per_run = weights / self.count.sum(axis=1) * self.count.shape[1]
        found = {}
        for name in [field.name for field in fields(self)][:-2]:
            if name in ("terms", "residual", "noise", "unpaired", "count"):
                found[name] = (per_run @ getattr(self, name))[..., None, :]
            else:
                found[name] = getattr(self, name) @ weights[:, None]
            found[name] += 0.0 if before is None else getattr(before, name)
        return replace(self, **{**found, "count": np.ones_like(found["count"])})


class _Range(NamedTuple):
    """Sums for each unit, between whose means a variance lies."""

    low: Array
    high: Array


class _Bracket:
    def __init__(self, evidence: Evidence, parts: Parts) -> None:
        self.e, self.parts, self.n = evidence, parts, evidence.count.sum(axis=-1)
        self.whole = evidence.terms[WHOLE] + evidence.residual  # (outputs, units)
        self.missed = evidence.residual - evidence.noise
        self.variance = np.maximum(self.whole.sum(axis=-1) / self.n, evidence.spread / 4)
        self.missed_variance = np.maximum(self.missed.sum(axis=-1) / self.n, 0.0)
        squares = evidence.residual
        usual_size = np.nan_to_num((squares**2).sum(axis=-1) / squares.sum(axis=-1))
        paired = evidence.noise.sum(axis=-1) / squares.sum(axis=-1)
        size = np.maximum(usual_size * np.clip(1 - np.nan_to_num(paired), 0, 1), evidence.jump)
        self.step = (
            TUNE["step"] * size / self.n
        )  # what one more run with a large residual adds to Var e
        self.guess = self._best_guess()

    def _best_guess(self) -> Array:
        """Each part's variance: the final surrogate's own, moved by what its folds clearly show.

        What it misses is shared out in the way of a product of `COPIES` of it: mostly as
        interactions among the inputs that matter.
        """
        own, at = self.e.own, self.parts.tables
        shares = np.clip(np.nan_to_num(own / own[WHOLE]), 0, 1)
        shares[:, own[WHOLE] <= 0] = 1 / len(self.parts.members)
        of_missed = shares.copy()
        of_missed[at["first_order"]] = shares[at["first_order"]] ** COPIES
        of_missed[at["total_order"]] = 1 - (1 - shares[at["total_order"]]) ** COPIES
        of_missed[MEAN], of_missed[WHOLE] = 0.0, 1.0
        corrected = self._ratio(self.e.terms, self.e.count, slice(None))
        shift = corrected.value - own
        by_chance = CHANCE * np.sum(corrected.std_error[WHOLE:] ** 2, axis=0)
        trust = np.clip(
            1 - np.nan_to_num(by_chance / np.sum(shift[WHOLE:] ** 2, axis=0), nan=1), 0, 1
        )
        guess = own + trust * shift + of_missed * self.missed_variance
        guess[WHOLE] += self.e.noise.sum(axis=-1) / self.n
        return guess

    def _ratio(
        self, top: Array, bottom: Array, at: slice | int | None, of_whole: bool = False
    ) -> Estimate:
        """Of two sums over the units. ``at`` says which parts' sampled variances are in the top."""
        total, n_units = bottom.sum(axis=-1), np.maximum(np.count_nonzero(self.e.count, axis=-1), 2)
        value = top.sum(axis=-1) / total
        pulls = (top - value[..., None] * bottom) / total[:, None]
        squares = pulls**2
        by_unit = squares.sum(axis=-1) * n_units / (n_units - 1)
        folds = _sums(pulls, self.e.fold_of_unit)
        by_fold = TUNE["fold"] * np.sum(folds**2, axis=-1) * folds.shape[-1] / (folds.shape[-1] - 1)
        unevenness = (
            np.nan_to_num((squares**2).sum(axis=-1) / squares.sum(axis=-1) ** 2) - 1 / n_units
        )
        freedom = np.clip(2 / np.maximum(unevenness, 1e-12), TUNE["least"], n_units - 1)
        off = 0.0 * self.e.sampling[:, WHOLE] if at is None else self.e.sampling[:, at]
        rule = 0.0 if at is None else self.e.quadrature[at]
        if of_whole:
            of_bottom = self.e.sampling[:, WHOLE]
            off = off - value * (of_bottom[:, None] if off.ndim == 3 else of_bottom)
            rule = rule + np.abs(value) * self.e.quadrature[WHOLE]
        sampled = 1.5 * np.sum(off**2, axis=0) / (len(off) * (len(off) - 1))
        integration = (sampled + rule**2) * (self.n / total) ** 2
        rounding = ROUNDING * (1.0 if of_whole else np.maximum(np.abs(value), self.variance))
        error = np.sqrt(np.maximum(by_unit, by_fold) + integration + rounding**2)
        return Estimate(value, error, freedom, np.zeros((2, *value.shape)))

    def of_part(self, at: slice) -> _Range:
        return _Range(self.e.terms[at], self.e.terms[at] + self.missed)

    def variance_of(
        self, sums: _Range, at: slice | int | None, guess: Array, bounds: Bounds = NOT_NEGATIVE
    ) -> Bracketed:
        low, high = (self._ratio(each, self.e.count, at) for each in sums)
        beyond = 0.0 if at is None else self.e.beyond[at]
        if bounds == ANY:
            return Bracketed(guess, _moved(low, -beyond), _moved(high, beyond), bounds)
        return Bracketed(guess, _moved(low, -beyond), _moved(high, 0.0, self.step), bounds)

    def share_of(self, sums: _Range, at: slice | None, guess: Array) -> Bracketed:
        low, high = (self._ratio(each, self.whole, at, of_whole=True) for each in sums)
        share = guess / np.where(self.guess[WHOLE] > 0, self.guess[WHOLE], np.nan)
        inside, step = np.clip(share, 0, 1), self.step / self.variance
        own, whole = 0.0 if at is None else self.e.beyond[at], self.e.beyond[WHOLE]
        left = np.maximum(self.variance - whole, 1e-300)
        down = np.minimum(own * (1 - inside) / left, 1.0)
        up = np.minimum(inside * np.maximum(whole - own, 0.0) / left, 1.0)
        ends = _moved(low, -down, inside * step), _moved(high, up, (1 - inside) * step)
        return Bracketed(share, *(self._for_denominator(end) for end in ends), SHARE)

    def _for_denominator(self, share: Estimate) -> Estimate:
        """As in Fieller's interval, a ratio is the less certain the nearer its bottom may be to 0."""
        whole = self._ratio(self.whole, self.e.count, WHOLE)
        doubt = np.where(whole.value > 0, reach(whole, 0.95)[0] / whole.value, 1.0)
        return replace(share, std_error=share.std_error / np.sqrt(np.maximum(1 - doubt**2, 1e-6)))

    def shares(self) -> dict[str, Estimate]:
        return {
            name: self.share_of(self.of_part(at), at, self.guess[at])
            for name, at in self.parts.tables.items()
        }

    def noise(self) -> tuple[_Range, None, Array]:
        noise = self.e.noise
        return _Range(noise, noise + self.e.unpaired), None, noise.sum(axis=-1) / self.n

    def quantities(self, stochastic: bool) -> dict[str, Estimate]:
        found = self.shares()
        if stochastic:
            found["noise_share"] = self.share_of(*self.noise())
        for name, at in self.parts.tables.items():
            found[f"{name}_variance"] = self.variance_of(self.of_part(at), at, self.guess[at])
        if stochastic:
            found["noise_variance"] = self.variance_of(*self.noise())
        whole, mean = _Range(self.whole, self.whole), _Range(*[self.e.terms[MEAN]] * 2)
        found["total_variance"] = self.variance_of(whole, WHOLE, self.guess[WHOLE])
        found["mean"] = self.variance_of(mean, MEAN, self.guess[MEAN], ANY)
        return found

    def report(self) -> SurrogateReport:
        at, none = self.parts.tables["total_order"], np.zeros_like(self.missed)
        explained = self.share_of(_Range(*[self.e.terms[at]] * 2), at, self.e.own[at])
        explained = replace(explained, high=replace(explained.high, steps=0 * explained.high.steps))
        r2 = 1 - self.e.residual.sum(axis=-1) / self.n / self.e.spread
        missed = self.share_of(_Range(none + self.missed, self.missed), None, self.missed_variance)
        return SurrogateReport(r2, np.array([self.e.members] * len(r2)), missed, explained)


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
    with np.errstate(all="ignore"):  # a constant output has no shares
        for outputs, evidence in found:
            bracket = _Bracket(evidence, parts)
            places.append(outputs)
            quantities.append(bracket.quantities(stochastic))
            reports.append(bracket.report())
            if len(exponents) > 1:
                pool = evidence.pooled(
                    np.ldexp(1.0, 2 * np.minimum(exponents[outputs] - common, 0)), pool
                )
        pooled = {} if pool is None else _Bracket(pool, parts).shares()
        if pool is not None and stochastic:
            pooled["noise_share"] = (b := _Bracket(pool, parts)).share_of(*b.noise())
    order = np.full(len(exponents), -1)
    order[np.concatenate(places)] = np.arange(sum(map(len, places)))
    joined, out_of_range = {}, diagnosis.out_of_range
    for name in quantities[0]:
        joined[name] = Bracketed.joined([each[name] for each in quantities]).taken(order)
        if joined[name].bounds != SHARE:
            joined[name], lost = joined[name].unscaled(exponents * (1 if name == "mean" else 2))
            out_of_range = out_of_range | lost
    return Estimates(
        joined,
        replace(diagnosis, out_of_range=out_of_range),
        np.zeros(len(exponents), dtype=int),
        pooled,
        surrogate=SurrogateReport.joined(reports, order),
    )
