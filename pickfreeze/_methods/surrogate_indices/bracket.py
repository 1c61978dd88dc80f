"""Indices from single runs: the bracket that holds for any surrogate, and the interval within it.

Write f = s + e, for a surrogate s that has not seen the run. The variance behind an index is that
of an ANOVA component P f, and

    Var P f = Var P s + 2 E[(P s) e] + Var P e,      0 ≤ Var P e ≤ Var e.

The first term costs no runs, and the second is a mean over single runs. In the worst case the third
may be anything, so the index is bracketed: between its value with 0 there, and that with Var e. The
calibrated interval takes the range that `unexplained` gives for it instead.

References
----------
Chernozhukov and others (2018), "Double/debiased machine learning for treatment and structural
parameters", The Econometrics Journal 21, C1–C68.

Sobol' (2001), "Global sensitivity indices for nonlinear mathematical models and their Monte Carlo
estimates", Mathematics and Computers in Simulation 55, 271–280.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..._inference.anova import MEAN, ROUNDING, VARIANCE, Anova
from ..._inference.estimates import (
    ANY,
    DISTRIBUTIONS,
    EXTRAPOLATION,
    INTEGRATION,
    NOT_NEGATIVE,
    OF_MEAN,
    SAMPLING,
    SHARE,
    SURROGATE,
    Bracketed,
    Diagnosis,
    Estimate,
    Estimates,
    SurrogateReport,
    at_places,
)
from ..._inference.held_out_means import (
    CHANCE,
    between_scrambles,
    folds_of_groups,
    ratio_of_sums,
    sums_by,
)
from ..._inference.intervals import Z, for_denominator, half_widths
from ..._utils.types import Array
from .unexplained import ResidualEffects, shares_of_unexplained

# What single runs say of a surrogate s and of its residuals e.

BY_GROUP = ("terms", "residual", "noise", "unpaired")
BY_OUTPUT = (
    "own",
    "sampling",
    "bootstrap",
    "quadrature",
    "extrapolation",
    "jump",
    "output_variance",
    "effects",
)


@dataclass(frozen=True)
class Evidence:
    """For some outputs. A *group* is a set of runs that were made from one another."""

    terms: Array  # (components, outputs, groups): sums of Var P s + 2 (P s) e, and the mean's term
    residual: Array  # (outputs, groups): of e²
    noise: Array  # of the noise's variance, where runs with the same inputs show it
    unpaired: Array  # of e², where they do not
    count: Array  # of the runs that succeeded
    fold_of_group: Array
    n_ways: int  # in which the groups cross
    own: Array  # (components, outputs): those of the surrogate that has seen all the runs
    sampling: Array  # (scrambles, components, outputs): how far each is off in Var P s
    bootstrap: Array  # (replicates, components, outputs): Var P s, for other likely marginals
    quadrature: Array  # (components, outputs): what the rule may get wrong
    extrapolation: Array  # (components, outputs): what may be wrong where no run has been
    jump: Array  # (outputs,): the square of a jump that the surrogate may have misplaced
    output_variance: Array  # (outputs,): the runs' own variance
    effects: Array  # (4, factors, outputs): the `ResidualEffects`
    main_member: str  # of the blend

    @classmethod
    def of(
        cls, terms: Array, residuals: Array, noise: Array, ways: Array, folds: Array, **rest: Any
    ) -> Evidence:
        """The ``terms`` are by group. The next four have an entry for each run, or NaN."""
        ran, squares = ~np.isnan(residuals), residuals**2
        by_run = {
            "residual": squares,
            "noise": noise,
            "unpaired": np.where(np.isnan(noise), squares, 0.0),
            "count": ran.astype(float),
        }
        sums = {name: sums_by(ways, np.nan_to_num(v, copy=False)) for name, v in by_run.items()}
        rest |= sums | {"fold_of_group": folds_of_groups(ways, folds), "n_ways": len(ways)}
        return cls(terms, **rest)

    def ratio(self, top: Array, bottom: Array) -> Estimate:
        return ratio_of_sums(top, bottom, self.count, self.fold_of_group, self.n_ways)

    def pooled(self, weights: Array, before: Evidence | None) -> Evidence:
        """The weighted sum of its outputs, and of those ``before``, as one output."""
        n_groups = len(self.fold_of_group)
        per_group = weights * n_groups / self.count.sum(axis=1)
        found: dict[str, Any] = {name: getattr(self, name) @ weights[:, None] for name in BY_OUTPUT}
        found |= {name: (per_group @ getattr(self, name))[..., None, :] for name in BY_GROUP}
        if before is not None:
            found = {name: each + getattr(before, name) for name, each in found.items()}
        return replace(self, count=np.ones((1, n_groups)), **found)


def noise_in(x: Array, y: Array) -> Array:
    """An estimate of the noise's variance from each run: ``(outputs, runs)``, as ``y`` is.

    Runs with the same row of ``x`` form a cell. A run's estimate is its squared distance from its
    cell's mean, with Bessel's correction. It is NaN if no other run of the cell has succeeded.
    """
    cell = np.unique(x, axis=0, return_inverse=True)[1].ravel()  # (runs,)
    ran = ~np.isnan(y)
    counts = sums_by(cell, ran.astype(float))[:, cell]  # (outputs, runs)
    least = np.full((len(y), cell.max() + 1), np.inf)  # (outputs, cells)
    np.fmin.at(least.T, cell, y.T)
    above = y - least[:, cell]  # so that equal runs give exactly 0
    with np.errstate(all="ignore"):
        means = sums_by(cell, np.where(ran, above, 0.0))[:, cell] / counts
        return np.where(counts > 1, (above - means) ** 2 * counts / (counts - 1), np.nan)


# The bracket.


# For calibrated intervals, as set on the tuning models.
OWN_ERROR = 0.85  # the estimate's sampling error, over that of the unbiased one
FAILED, GROWTH = 0.7, 3  # it grows into the worst case as this power of (1 − R²) / FAILED

Cells = slice | int | None
"""Which components of the surrogate a sum holds, if any."""


class _Bracket:
    """Each quantity's two ends, and a best guess of it, from the evidence on some outputs.

    Shares are of the output's variance; without ``with_noise``, of that of its mean response.
    """

    def __init__(
        self, evidence: Evidence, anova: Anova, stochastic: bool, with_noise: bool = True
    ) -> None:
        self.evidence, self.anova, self.stochastic = evidence, anova, stochastic
        self.with_noise = with_noise
        self.n = evidence.count.sum(axis=-1)  # (outputs,)
        self.missed = evidence.residual - evidence.noise  # what is neither s nor known noise
        self.noise = evidence.noise if with_noise else np.zeros_like(evidence.noise)
        self.whole = evidence.terms[VARIANCE] + self.missed + self.noise  # (outputs, groups)
        self.step = self._largest_likely_square() / self.n
        self.unexplained = np.maximum(self.missed.sum(axis=-1) / self.n, 0)
        self.q = self._shares_of_unexplained()
        self.guess = self._best_guess()
        variance = self._mean(self.whole, VARIANCE)
        relative_error = np.where(
            variance.value > 0, half_widths(variance, 0.95)[0] / variance.value, 1.0
        )
        self.for_denominator = for_denominator(relative_error)

    def _largest_likely_square(self) -> Array:
        """The square of a residual that may be too rare to have occurred: ``(outputs,)``.

        It is the size of the squares that were seen, less the share that is known to be noise, and
        at least that of a jump which the surrogate may have misplaced.
        """
        squares = self.evidence.residual.sum(axis=-1)
        size = np.nan_to_num(np.sum(self.evidence.residual**2, axis=-1) / squares)
        size *= self.evidence.n_ways**2
        not_noise = np.clip(np.nan_to_num(self.missed.sum(axis=-1) / squares), 0, 1)
        return np.maximum(size * not_noise, self.evidence.jump)

    def _best_guess(self) -> Array:
        """The point estimate of each component: ``(components, outputs)``.

        It starts from the component of the surrogate that has seen all the runs. The correction
        from the held-out runs is added as far as it stands out from its own error, as in the
        estimator of James and Stein. Last comes the component's share of the variance that the
        surrogate misses.
        """
        own = self.evidence.own
        corrected = self._mean(self.evidence.terms, slice(None))
        correction = corrected.value - own
        by_chance = np.sum(corrected.std_error[VARIANCE:] ** 2, axis=0)  # over all but the mean
        seen = np.sum(correction[VARIANCE:] ** 2, axis=0)
        weight = np.where(seen > CHANCE * by_chance, 1 - CHANCE * by_chance / seen, 0.0)
        guess = own + weight * correction + self.q[1] * self.unexplained
        guess[VARIANCE] += self.noise.sum(axis=-1) / self.n
        return guess

    def _shares_of_unexplained(self) -> Array:
        """An index that the held-out runs do not confirm is no evidence."""
        own = self.evidence.own
        corrected = self.evidence.terms.sum(axis=-1) / self.n
        indices = np.nan_to_num(np.minimum(own, corrected) / own[VARIANCE])
        effects = ResidualEffects(*self.evidence.effects)
        return shares_of_unexplained(self.anova, indices, effects, self.unexplained)

    @property
    def _toward_worst_case(self) -> Array:
        """From 0 to 1. Noise that no pair of runs has shown may be all that is unexplained."""
        unexplained = self.unexplained / (self.evidence.own[VARIANCE] + self.unexplained)
        if self.stochastic:
            unpaired = self.evidence.unpaired.sum(axis=-1) / self.evidence.residual.sum(axis=-1)
            unexplained = np.fmax(unexplained, unpaired)
        return np.fmin(np.nan_to_num(unexplained) / FAILED, 1.0) ** GROWTH

    def _calibrated(
        self, found: Bracketed, unbiased: Estimate, by_q: Array, jump: Array
    ) -> Bracketed:
        """``unbiased`` is the estimate at the likeliest q, and ``by_q`` leads from it to q's ends.

        The interval reaches further on the side where that estimate lies. Of rare rows, it has room
        only for the steps of a ``jump`` that the surrogate may have misplaced.
        """
        gaps = np.maximum(np.multiply.outer([-1, 1], unbiased.value - found.value), 0.0)
        by_side = {
            SAMPLING: np.hypot(OWN_ERROR * unbiased.errors[SAMPLING], gaps / Z),
            SURROGATE: np.abs(by_q) / Z,
            EXTRAPOLATION: np.broadcast_to(found.extrapolation, gaps.shape) / Z,
        }
        errors = ({**unbiased.errors, **{s: e[k] for s, e in by_side.items()}} for k in range(2))
        sides = (Estimate(found.value, own, np.inf, jump, found.bounds) for own in errors)
        return replace(found, calibrated=tuple(sides), toward_worst_case=self._toward_worst_case)

    def index(self, at: slice, as_share: bool) -> Bracketed:
        """The components ``at``, as shares or as variances, with calibrated intervals."""
        terms, q = self.evidence.terms[at], self.q[:, at]
        likeliest, by_q = terms + q[1][..., None] * self.missed, (q[::2] - q[1]) * self.unexplained
        if as_share:
            found = self.share(terms, terms + self.missed, at, self.guess[at])
            # Only the variance of a mean response may be near 0.
            unbiased = self._share(likeliest, at, by_fieller=not self.with_noise)
            by_q /= self.guess[VARIANCE]
        else:
            found = self.variance(terms, terms + self.missed, at, self.guess[at])
            unbiased = self._mean(likeliest, at)
        steps = np.array([found.low.steps[0], found.high.steps[1]])
        return self._calibrated(found, unbiased, by_q, np.where(self.evidence.jump > 0, steps, 0.0))

    def _mean(self, sums: Array, at: Cells) -> Estimate:
        """The mean over the runs, with the error of integrating the components ``at``."""
        found = self.evidence.ratio(sums, self.evidence.count)
        extra = ROUNDING * (
            np.sqrt(self.evidence.output_variance) if at == MEAN else self.evidence.output_variance
        )
        if at is not None:
            extra = (
                extra
                + self.evidence.quadrature[at]
                + between_scrambles(self.evidence.sampling[:, at])
            )
            found = found.plus({DISTRIBUTIONS: self.evidence.bootstrap[:, at].std(axis=0)})
        return found.plus({INTEGRATION: extra})

    def _share(self, sums: Array, at: slice | None, by_fieller: bool = True) -> Estimate:
        """As `_mean`, over the whole variance. Errors of integrating count above and below."""
        found = self.evidence.ratio(sums, self.whole)
        sampling, quadrature = self.evidence.sampling, self.evidence.quadrature
        if at is None:
            deviations = found.value * sampling[:, VARIANCE]  # (scrambles, outputs)
            rule_error = np.zeros(1)
        else:
            deviations = sampling[:, at] - found.value * sampling[:, VARIANCE, None]
            rule_error, bootstrap = quadrature[at], self.evidence.bootstrap
            moves = bootstrap[:, at] - found.value * bootstrap[:, VARIANCE, None]
            found = found.plus({DISTRIBUTIONS: moves.std(axis=0) / self.guess[VARIANCE]})
        extra = (
            between_scrambles(deviations) + rule_error + np.abs(found.value) * quadrature[VARIANCE]
        )
        found = found.plus({INTEGRATION: ROUNDING + extra / self.guess[VARIANCE]})
        if not by_fieller:
            return found
        most = np.maximum(np.abs(found.value), 1.0)  # an error that large says nothing is known
        wider = np.clip(found.std_error * self.for_denominator, found.std_error, most)
        return found.plus({SAMPLING: np.sqrt(np.maximum(wider**2 - found.std_error**2, 0.0))})

    def variance(self, low: Array, high: Array, at: Cells, guess: Array) -> Bracketed:
        """A variance that lies between the means of the sums ``low`` and ``high``."""
        beyond = 0.0 if at is None else self.evidence.extrapolation[at]
        upper = _with_step(self._mean(high, at), self.step)
        return Bracketed(guess, self._mean(low, at), upper, NOT_NEGATIVE, beyond)

    def share(self, low: Array, high: Array, at: slice | None, guess: Array) -> Bracketed:
        """As `variance`, over the whole variance.

        Where no run has been, the surrogate may have made up some variance. The share is lower if
        that lies in this component, and higher if it lies in the others. Likewise a large residual
        that no run has shown would lower the share if it lay outside the component, and else raise
        it.
        """
        whole = np.where(self.evidence.output_variance > 0, self.guess[VARIANCE], np.nan)
        inside, step = np.clip(guess / whole, 0, 1), self.step / whole
        beyond_component = 0.0 if at is None else self.evidence.extrapolation[at]
        beyond_whole = self.evidence.extrapolation[VARIANCE]
        checked = np.maximum(whole - beyond_whole, 1e-300)
        down = np.minimum(beyond_component * (1 - inside) / checked, 1.0)
        up = np.minimum(inside * np.maximum(beyond_whole - beyond_component, 0.0) / checked, 1.0)
        return Bracketed(
            guess / whole,
            _with_step(self._share(low, at), inside * step),
            _with_step(self._share(high, at), (1 - inside) * step),
            SHARE,
            np.array([down, up]),
        )

    def _noise(self) -> tuple[Array, Array, None, Array]:
        """As `share` and `variance` take it."""
        noise = self.evidence.noise
        return noise, noise + self.evidence.unpaired, None, noise.sum(axis=-1) / self.n

    def shares(self) -> dict[str, Bracketed]:
        tables = self.anova.tables.items()
        found = {name: self.index(at, as_share=True) for name, at in tables}
        if self.stochastic:
            found["noise_share"] = self.share(*self._noise())
            of_mean = _Bracket(self.evidence, self.anova, self.stochastic, with_noise=False)
            found |= {name + OF_MEAN: of_mean.index(at, as_share=True) for name, at in tables}
        return found

    def quantities(self) -> dict[str, Bracketed]:
        found = self.shares()
        for name, at in self.anova.tables.items():
            found[f"{name}_variance"] = self.index(at, as_share=False)
        if self.stochastic:
            found["noise_variance"] = self.variance(*self._noise())
        found["total_variance"] = self.variance(
            self.whole, self.whole, VARIANCE, self.guess[VARIANCE]
        )
        mean = self._mean(self.evidence.terms[MEAN], MEAN)
        mean = _with_step(mean, np.sqrt(self.evidence.jump) / self.n)
        beyond = self.evidence.extrapolation[MEAN]
        found["mean"] = Bracketed(self.guess[MEAN], mean, mean, ANY, beyond)
        return found

    def _sums_of_least_totals(self) -> list[Bracketed]:
        """The sums of the least total indices, each treated as the total index of one group.

        They come with the noise in the whole variance, and without it.
        """
        at, evidence = self.anova.tables["total_order"], self.evidence
        order = np.argsort(self.guess[at], axis=0, kind="stable")  # (factors, outputs)

        def summed(values: Array, axis: int = 0) -> Array:
            places = order.reshape(*[1] * axis, *order.shape, *[1] * (values.ndim - axis - 2))
            return np.take_along_axis(values, places, axis).cumsum(axis)

        fields = {}
        for name in ("terms", "own", "quadrature", "extrapolation"):
            fields[name] = getattr(evidence, name).copy()
            fields[name][at] = summed(fields[name][at])
        for name in ("sampling", "bootstrap"):
            fields[name] = getattr(evidence, name).copy()
            fields[name][:, at] = summed(fields[name][:, at], axis=1)
        sets = replace(evidence, effects=summed(evidence.effects, 1), **fields)
        whole = _Bracket(sets, self.anova, self.stochastic).index(at, as_share=True)
        if not self.stochastic:
            return [whole, whole]
        return [whole, _Bracket(sets, self.anova, True, with_noise=False).index(at, as_share=True)]

    def report(self) -> SurrogateReport:
        at = self.anova.tables["total_order"]
        explained = self.share(
            self.evidence.terms[at], self.evidence.terms[at], at, self.evidence.own[at]
        )
        explained = replace(explained, high=replace(explained.high, steps=0 * explained.high.steps))
        missed = self.share(self.missed, self.missed, None, self.missed.sum(axis=-1) / self.n)
        output_variance = np.where(
            self.evidence.output_variance > 0, self.evidence.output_variance, np.nan
        )
        r2 = 1 - self.evidence.residual.sum(axis=-1) / self.n / output_variance
        return SurrogateReport(
            r2,
            self.guess[VARIANCE] / output_variance,
            np.full(len(r2), self.evidence.main_member),
            missed,
            explained,
            *self._sums_of_least_totals(),
        )


def _with_step(end: Estimate, step: Array) -> Estimate:
    return replace(end, steps=end.steps + step)


def _pooling_weights(exponents: Array, constant: Array) -> Array:
    """What brings each output's variances to the scale of the largest one that varies."""
    common = exponents[~constant].max(initial=exponents.min())
    return np.where(constant, 0.0, np.ldexp(1.0, 2 * np.minimum(exponents - common, 0)))


def bracketed_estimates(
    found: Iterable[tuple[Array, Evidence]],
    anova: Anova,
    exponents: Array,
    stochastic: bool,
    diagnosis: Diagnosis,
) -> Estimates:
    """The estimates of all outputs, from pairs of some outputs' positions and their evidence.

    Each output was divided by 2 to its exponent, which is undone here. One that is in no pair gets
    NaN. With several outputs, the shares of all of them together are estimated too.
    """
    places, quantities, reports, pool = [], [], [], None
    weights = _pooling_weights(exponents, diagnosis.constant)
    rows = np.zeros(len(exponents), dtype=int)
    for outputs, evidence in found:
        with np.errstate(all="ignore"):  # a constant output has no shares
            bracket = _Bracket(evidence, anova, stochastic)
            quantities.append(bracket.quantities())
            reports.append(bracket.report())
        places.append(outputs)
        rows[outputs] = bracket.n
        pool = evidence.pooled(weights[outputs], pool)
    if pool is None:
        return Estimates({}, diagnosis, rows)
    with np.errstate(all="ignore"):
        pooled = _Bracket(pool, anova, stochastic).shares() if len(exponents) > 1 else {}
    order = np.full(len(exponents), -1)  # each output's place among those that were found
    order[np.concatenate(places)] = np.arange(sum(map(len, places)))
    joined = {}
    for name in quantities[0]:
        joined[name] = Bracketed.combined(
            [own[name] for own in quantities], partial(at_places, order)
        )
        if joined[name].bounds != SHARE:
            joined[name], lost = joined[name].unscaled(exponents * (1 if name == "mean" else 2))
            diagnosis = replace(diagnosis, out_of_range=diagnosis.out_of_range | lost)
    report = SurrogateReport.joined(reports, order)
    return Estimates(joined, diagnosis, rows, pooled, surrogate=report)
