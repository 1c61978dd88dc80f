"""From a tally's sums to estimates, each with all that its interval needs."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._types import Array
from .delta import Linearized
from .estimates import (
    SHARE,
    Diagnosis,
    Estimate,
    Estimates,
    only_rounding,
    unscale,
)
from .formula import Quantities, Quantity, Share
from .intervals import for_denominator, steps_that_matter
from .pooling import Pool
from .scale import Scale
from .slab import Slab
from .sums import Sums
from .tails import judge_tail
from .tally import Tally

ROUNDING = 4 * np.finfo(float).eps
DOMINANT_MEAN = 3.0  # in standard deviations


class _OfSlab(NamedTuple):
    """A slab's estimates, and what pooling needs of it."""

    estimates: Estimates
    shares: dict[str, tuple[Array, Array, Array]]  # the part, the whole and the floor of each
    scale: Scale


def estimates_of(tally: Tally) -> Estimates:
    """The estimates from all rows so far. Those with too few rows are NaN."""
    slabs, pool = tally.read(partial(_estimate_slab, least_rows=tally.least_rows))
    estimates = Estimates.joined([slab.estimates for slab in slabs])
    if not pool.sums:
        return estimates
    with np.errstate(all="ignore"):
        pooled = {name: _pooled(name, pool, slabs, estimates) for name in pool.sums}
        return replace(estimates, pooled=tally.formula.adjusted(pooled))


def _estimate_slab(slab: Slab, least_rows: int) -> _OfSlab:
    with np.errstate(all="ignore"):  # a cell may have no rows, and an output no variance
        estimation = _Estimation(slab, least_rows)
        shares = {
            name: (share.part.value, share.whole.value, estimation.floor_of(share))
            for name, share in estimation.quantities.items()
            if isinstance(share, Share)
        }
        return _OfSlab(estimation.estimates(), shares, slab.scale)


def _pooled(name: str, pool: Pool, slabs: list[_OfSlab], estimates: Estimates) -> Estimate:
    """The share ``name`` of all outputs together.

    Its steps and its least error are the outputs' own, weighted by their portions of the variance.
    """
    parts, wholes, floors = (
        np.concatenate([slab.shares[name][i] for slab in slabs], axis=-1) for i in range(3)
    )
    x, portions = pool.share(name, parts, wholes, Scale.joined([slab.scale for slab in slabs]))
    each, sums = estimates.quantities[name], pool.sums[name]
    widening = np.median(np.broadcast_to(each.widening, portions.shape), -1, keepdims=True)
    steps = (np.nan_to_num(each.steps) * portions).sum(axis=-1, keepdims=True)
    floor = (np.nan_to_num(floors) * portions).sum(axis=-1, keepdims=True)
    error = _std_error(sums, x, widening, floor)
    return Estimate(x.value + 0.0, error, sums.degrees_of_freedom, steps, SHARE, 0.0, widening)


class _Estimation:
    """Gives each of a slab's quantities its standard error and steps, and flags its outputs."""

    def __init__(self, slab: Slab, least_rows: int) -> None:
        self.formula, self.scale = slab.formula, slab.scale
        self.n_rows, self.least_rows = slab.n, least_rows
        self.quantities: Quantities = self.formula.quantities(slab.sums, self.scale.offset)
        self.degree = max(q.degree for q in self.quantities.values() if isinstance(q, Quantity))
        self.summary = slab.summary(self.degree)
        self._refuse_overflow()
        self.rare_rows = self.formula.rare_rows(self.summary)

    def _refuse_overflow(self) -> None:
        f = self.summary.sizes["f"]
        too_large = np.isinf(np.fmax(-f.low, f.high) ** (2 * self.degree)).any()
        if too_large or not all(np.isfinite(s.comoment).all() for s in self.summary.sums.values()):
            raise ValueError(
                "Some outputs exceed those of the first runs by so many orders of magnitude that "
                "their moments overflow. Analyse a transform of the output, such as its logarithm."
            )

    def estimates(self) -> Estimates:
        found = {}
        out_of_range = np.zeros_like(self.scale.varies)
        for name, quantity in self.quantities.items():
            if isinstance(quantity, Share):
                found[name] = self._share(quantity)
            else:
                exponent = quantity.degree * self.scale.exponent
                found[name], lost = unscale(self._quantity(quantity), exponent)
                out_of_range |= lost
        counts = np.vstack([s.n.reshape(-1, s.n.shape[-1]) for s in self.summary.sums.values()])
        enough = counts >= self.least_rows  # (cells, outputs)
        rows = np.where(enough.any(axis=0), counts.min(axis=0, where=enough, initial=np.inf), 0)
        return Estimates(
            self.formula.adjusted(found),
            self._diagnose(out_of_range, np.asarray(~enough.all(axis=0))),
            rows.astype(int),
            control=self.formula.control_report,
        )

    def _share(self, share: Share) -> Estimate:
        estimate = self._estimate(share.table, share.value, self.floor_of(share))
        if share.is_main:
            return replace(estimate, bounds=SHARE)
        factor = for_denominator(
            2 * self.summary.sums[share.table].std_error(share.whole) / share.whole.value
        )
        return replace(
            estimate,
            std_error=np.minimum(estimate.std_error * factor, 1 + np.abs(estimate.value)),
            bounds=SHARE,
        )

    def floor_of(self, share: Share) -> Array:
        return np.zeros_like(share.part.value) + self.formula.hidden_error(share, self.n_rows)

    def _quantity(self, quantity: Quantity) -> Estimate:
        floor = quantity.extra_error + self.formula.hidden_error(quantity, self.n_rows)
        estimate = self._estimate(quantity.table, quantity.value, floor)
        return replace(estimate, bounds=quantity.bounds, skewness=quantity.skewness)

    def _estimate(self, table: str, x: Linearized, extra_error: Array | float) -> Estimate:
        sums, widening = self.summary.sums[table], self.formula.widening(table, self.summary)
        x = x * np.where(sums.n >= self.least_rows, 1.0, np.nan)
        return Estimate(
            x.value + 0.0,  # adding 0.0 clears a minus zero
            _std_error(sums, x, widening, extra_error),
            sums.degrees_of_freedom,
            self._steps(table, x),
            widening=widening,
        )

    def _steps(self, table: str, x: Linearized) -> Array:
        """How far the formula's rare rows would pull x down and up, where that is not harmless.

        With replicates, a smooth output's true error is far below that of independent rows, by
        which harm is judged, and the steps shrink with it. A jump keeps its size.
        """
        sums = self.summary.sums[table]
        pulls = sums.influence(x, self.rare_rows[table]) / sums.n[..., None]
        steps = np.maximum([-pulls.min(axis=-1), pulls.max(axis=-1)], 0.0)
        error = sums.std_error(x)
        if sums.labelled:
            independent = np.sqrt(np.maximum(sums.covariance(x, x), 0.0))
            smooth = (self.summary.jump == 0) & (independent > error)
            steps = np.where(smooth, steps * error / independent, steps)
        return steps_that_matter(steps, error, sums.n, self.degree)

    def _diagnose(self, out_of_range: Array, too_few_rows: Array) -> Diagnosis:
        varies, f = self.scale.varies, self.summary.output
        dominates = np.zeros_like(varies)
        if self.formula.depends_on_shift:
            variance = self.quantities["total_variance"].value.value
            dominates = np.abs(self.scale.offset) > DOMINANT_MEAN * np.sqrt(np.abs(variance))
        few_rows, doubtful = judge_tail(f, self.summary.tails, self.degree, self.n_rows)
        return Diagnosis(
            constant=~varies & ~too_few_rows,
            rounding_only=only_rounding(self.scale.spread, self.scale.centre),
            few_rows=few_rows & varies,
            doubtful=doubtful & varies,
            too_few_rows=too_few_rows,
            mean_dominates=dominates & varies,
            out_of_range=out_of_range,
        )


def _std_error(
    sums: Sums, x: Linearized, widening: Array | float, extra_error: Array | float
) -> Array:
    varies = (sums.comoment != 0).any(axis=(-1, -2))
    floor = np.hypot(extra_error, np.where(varies, ROUNDING * x.value, 0.0))
    return np.hypot(sums.std_error(x) * widening, floor)
