"""The stream from f-values to sums to estimates, in memory that does not grow with the rows.

A `Tally` has one `Slab` of sums for every few thousand outputs, and a `Pool` for the shares of all
outputs together.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from .._utils.pickles import Stored
from .._utils.threads import one_blas_thread_unless
from .._utils.types import Array
from .estimates import (
    SAMPLING,
    SHARE,
    Diagnosis,
    Errors,
    Estimate,
    Estimates,
    only_rounding,
    unscale,
)
from .formula import Formula, Quantities, Quantity, SampleSummary, Share
from .intervals import on_a_share, steps_that_matter
from .scale import Scale
from .sums import Linearized, Sums, Terms, join_terms, map_terms, merge
from .tails import Sizes, Tail, judge_tail, widest_jump

# Shares of all outputs together: the sum of their parts over the sum of their variances.


def pooled_terms(
    formula: Formula,
    sums: Mapping[str, Sums],
    scale: Scale,
    tables: Mapping[str, Terms],
    n_rows: int,
) -> dict[str, Terms]:
    """Each row's influence on the shares' parts and wholes, summed over the outputs.

    The gradients are taken at the head's centre instead of at the final mean. That moves the
    standard errors by a fraction of a percent, and spares a covariance between outputs.
    """
    at_centre = {table: replace(s, mean=np.zeros_like(s.mean)) for table, s in sums.items()}
    weights = scale.pooling_weights

    def pool(x: Linearized, terms: list[Array]) -> Array:
        slopes = np.moveaxis(np.nan_to_num(x.gradient) * weights[:, None], -1, 0)  # (p, *cells)
        pairs = zip(slopes, terms, strict=True)
        return np.sum([slope[..., None, :] @ term for slope, term in pairs], axis=0)

    found: dict[str, Terms] = {}
    for name, share in formula.quantities(at_centre, scale.offset).items():
        if isinstance(share, Share):
            terms = _without_gaps(tables[share.table], sums[share.table], n_rows)
            found[name] = {"part": pool(share.part, terms), "whole": pool(share.whole, terms)}
    return found


def _without_gaps(terms: Terms, sums: Sums, n_rows: int) -> list[Array]:
    """A row that a cell lacks has no influence on it, and the cell's other rows have more."""
    if (sums.n == n_rows).all():
        return list(terms.values())
    stacked = np.array(np.broadcast_arrays(*terms.values()))  # (p, *cells, rows)
    mean, weight = np.moveaxis(sums.mean, -1, 0)[..., None], n_rows / np.maximum(sums.n, 1)
    deviations = np.where(np.isnan(stacked).any(axis=0), 0.0, stacked - mean)
    return list(mean + deviations * weight[..., None])


@dataclass(frozen=True)
class Pool(Stored):
    """The sums of `pooled_terms` over all slabs, for each share."""

    sums: Mapping[str, Sums] = field(default_factory=dict)
    exponent: int | None = None  # of the common scale, which the first outputs to vary decide

    def after(
        self, slabs: Sequence[tuple[dict[str, Terms], int | None]], rows: Array, n_replicates: int
    ) -> Pool:
        """With more rows, from each slab's terms and the exponent of their scale."""
        if not slabs[0][0]:
            return self
        exponent = self.exponent
        if exponent is None:
            exponent = max((own for _, own in slabs if own is not None), default=None)
        shifts = [2 * ((own or 0) - (exponent or 0)) for _, own in slabs]
        sums = dict(self.sums)
        with np.errstate(all="ignore"):
            total = map_terms(
                lambda *terms: sum(map(np.ldexp, terms, shifts), np.zeros(1)),
                *(terms for terms, _ in slabs),
            )
            for name, terms in total.items():
                merge(sums, name, Sums.of_rows(terms, rows, n_replicates))
        return Pool(sums, exponent)

    def share(
        self, name: str, parts: Array, wholes: Array, scale: Scale
    ) -> tuple[Linearized, Array]:
        """The share of all outputs, from each one's part and whole; and how much each makes up."""
        known, sums = np.isfinite(parts) & np.isfinite(wholes), self.sums[name]
        weights = replace(scale, common_exponent=self.exponent).pooling_weights
        parts, wholes = (np.where(known, x, 0.0) * weights for x in (parts, wholes))
        part = Linearized(parts.sum(axis=-1, keepdims=True), sums["part"].gradient)
        whole = Linearized(wholes.sum(axis=-1, keepdims=True), sums["whole"].gradient)
        return Share(name, part, whole).value, wholes / whole.value


# The sums of some of the outputs. A study has one slab, unless it has thousands of outputs.

SLAB_VALUES, FEWEST_OUTPUTS = 2**14, 256  # in one row of a slab


def slabs_of(n_columns: int, n_outputs: int) -> list[slice]:
    """Runs of outputs that are about equally long, and few enough to work on at once."""
    count = -(-n_outputs // max(SLAB_VALUES // n_columns, FEWEST_OUTPUTS))
    return [slice(n_outputs * i // count, n_outputs * (i + 1) // count) for i in range(count)]


class Slab(Stored):
    """Its first rows, the head, fix each output's centre and scale, and prepare the formula."""

    _transient = ("formula",)
    head: tuple[Array, Array, Array] | None = None  # as `prepare` got it, if that fitted a control

    def __init__(self, formula: Formula, n_replicates: int, pools: bool) -> None:
        self.formula, self.n_replicates, self.pools = formula, n_replicates, pools
        self.n = 0
        self.scale = Scale.unknown()
        self.sums: dict[str, Sums] = {}
        self._sizes: dict[str, Sizes] = {}
        self._jump = np.zeros(1)
        self._tails: dict[str, Tail] = {}

    def copy(self) -> Slab:
        twin = copy.copy(self)
        twin.sums, twin._sizes = dict(self.sums), dict(self._sizes)
        return twin

    def summary(self, degree: int) -> SampleSummary:
        """All that is known, for estimates in the output's units to the power ``degree``."""
        shapes = {
            name: tail.shape(
                self._sizes[name].pooled, degree if name == "mean" else 2, self.formula.input_tail
            )
            for name, tail in self._tails.items()
        }
        return SampleSummary(self.sums, self._sizes, self._jump, shapes)

    def absorb(self, values: Array, rows: Array) -> dict[str, Terms]:
        """Use up ``(columns, outputs, rows)`` values. Return the rows' `pooled_terms`, if any."""
        outputs = values[self.formula.value_columns]
        self.scale = self.scale.updated(outputs, self.formula.centred)
        self.scale.apply(outputs)
        with one_blas_thread_unless(self.formula.runs_user_code):
            draws = self.formula.draws(values)
            self._tails = {name: Tail.of(d, self._tails.get(name)) for name, d in draws.items()}
            if not self.sums:
                self._jump = widest_jump(draws["f"])
                if self.formula.without_control() is not None:
                    self.head = values, rows, self.scale.offset
                self.formula = self.formula.prepare(values, rows, self.scale.offset)
            with np.errstate(all="ignore"):  # an overflow is reported with the estimates
                pooled = [self._reduce(*chunk) for chunk in self.formula.chunks(values, rows)]
        return join_terms(pooled, axis=-1)

    def _reduce(self, values: Array, rows: Array) -> dict[str, Terms]:
        self.n += len(rows)
        tables, factors = self.formula.terms_and_factors(values, rows)
        for table, terms in tables.items():
            merge(self.sums, table, Sums.of_rows(terms, rows, self.n_replicates))
        for name, factor in factors.items():
            merge(self._sizes, name, Sizes.of(factor))
        if not self.pools:
            return {}
        return pooled_terms(self.formula, self.sums, self.scale, tables, self.n)


# The tally.

T = TypeVar("T")
Part = tuple[Array, Array]  # (columns, outputs, n) values, and their n row numbers


class Tally(Stored):
    """Reduces rows of f-values to a formula's sums.

    Rows are regrouped into chunks of the tally's own size, so the estimates do not depend on how
    the rows were batched. Outputs are taken a slab at a time, which bounds the temporaries.
    """

    _transient = ("formula",)

    def __init__(self, formula: Formula, n_replicates: int = 1) -> None:
        self.formula = formula
        self.n_replicates = n_replicates
        self.n = 0
        self._slabs: list[Slab] = []
        self._outputs: list[slice] = []  # of each slab
        self._pool = Pool()
        self._waiting: list[Part] = []
        self._n_waiting = 0

    @property
    def least_rows(self) -> int:
        return max(self.formula.min_rows, 2 * self.n_replicates)

    def add(self, values: Array, rows: Array) -> None:
        """Take ``(columns, outputs, n)`` values, NaN for a failed run, and their row numbers."""
        if not self._slabs:
            self._outputs = slabs_of(*values.shape[:2])
            pools = self.formula.pools_outputs and values.shape[1] > 1
            self._slabs = [Slab(self.formula, self.n_replicates, pools) for _ in self._outputs]
        self._waiting.append((values, rows))
        self.n += len(rows)
        self._n_waiting += len(rows)
        while self._n_waiting >= (size := self._next_size(values)):
            self._slabs, self._pool = self._absorb(self._take(size), lambda slab: slab)

    def estimates(self) -> Estimates:
        """The estimates from all rows so far. Those with too few rows are NaN."""
        slabs, pool = self.read(partial(_estimate_slab, least_rows=self.least_rows))
        estimates = Estimates.joined([slab.estimates for slab in slabs])
        if not pool.sums:
            return estimates
        with np.errstate(all="ignore"):
            pooled = {name: _pooled(name, pool, slabs, estimates) for name in pool.sums}
            return replace(estimates, pooled=self.formula.adjusted(pooled))

    def attach(self, formula: Formula) -> None:
        """Give it back what a pickle lacks. A control variate is fitted to its head again."""
        self.formula, self._slabs = formula, [slab.copy() for slab in self._slabs]
        for slab in self._slabs:
            with one_blas_thread_unless(formula.runs_user_code):
                slab.formula = formula if slab.head is None else formula.prepare(*slab.head)

    @property
    def lacks_head(self) -> bool:
        """Whether rows have been summed, and those that a control learnt from are gone."""
        return any(slab.n and slab.head is None for slab in self._slabs)

    def copy(self) -> Tally:
        twin = copy.copy(self)
        twin._waiting = list(self._waiting)
        return twin

    def read(self, reader: Callable[[Slab], T]) -> tuple[list[T], Pool]:
        """Apply ``reader`` to each slab with the waiting rows in it. The tally stays as it is."""
        if not self._waiting:
            return [reader(slab) for slab in self._slabs], self._pool
        return self._absorb(self._waiting, reader)

    def _next_size(self, values: Array) -> int:
        if self._slabs[0].n:
            return self._slabs[0].formula.chunk_rows(values[:, self._outputs[0]])
        return self.formula.head_rows(values.shape[0] * values.shape[1])

    def _take(self, size: int) -> list[Part]:
        """The first ``size`` waiting rows."""
        parts, missing = [], size
        while missing:
            values, rows = self._waiting.pop(0)
            if len(rows) > missing:
                self._waiting.insert(0, (values[..., missing:], rows[missing:]))
            parts.append((values[..., :missing], rows[:missing]))
            missing -= len(parts[-1][1])
        self._n_waiting -= size
        return parts

    def _absorb(self, parts: list[Part], keep: Callable[[Slab], T]) -> tuple[list[T], Pool]:
        """What ``keep`` makes of a copy of each slab with these rows in it, and the new pool."""
        rows = np.concatenate([rows for _, rows in parts])
        kept, pooled = [], []
        for outputs, slab in zip(self._outputs, map(Slab.copy, self._slabs), strict=True):
            joined = np.empty((len(parts[0][0]), outputs.stop - outputs.start, len(rows)))
            np.concatenate([values[:, outputs] for values, _ in parts], axis=-1, out=joined)
            pooled.append((slab.absorb(joined, rows), slab.scale.common_exponent))
            kept.append(keep(slab))
        return kept, self._pool.after(pooled, rows, self.n_replicates)


# From a tally's sums to estimates, each with all that its interval needs.

LAST_BITS = 4 * np.finfo(float).eps
DOMINANT_MEAN = 3.0  # in standard deviations


class _OfSlab(NamedTuple):
    """A slab's estimates, and what pooling needs of it."""

    estimates: Estimates
    shares: dict[str, tuple[Array, Array, Errors]]  # the part, the whole and the hidden errors
    scale: Scale


def _estimate_slab(slab: Slab, least_rows: int) -> _OfSlab:
    with np.errstate(all="ignore"):  # a cell may have no rows, and an output no variance
        estimation = _Estimation(slab, least_rows)
        shares = {
            name: (share.part.value, share.whole.value, slab.formula.hidden_errors(share, slab.n))
            for name, share in estimation.quantities.items()
            if isinstance(share, Share)
        }
        return _OfSlab(estimation.estimates(), shares, slab.scale)


def _pooled(name: str, pool: Pool, slabs: list[_OfSlab], estimates: Estimates) -> Estimate:
    """The share ``name`` of all outputs together.

    Its steps and its hidden errors are the outputs' own, weighted by their portions of the
    variance.
    """
    parts, wholes, hidden = zip(*(slab.shares[name] for slab in slabs), strict=True)
    scale = Scale.joined([slab.scale for slab in slabs])
    x, portions = pool.share(name, np.concatenate(parts, -1), np.concatenate(wholes, -1), scale)
    each, sums = estimates.quantities[name], pool.sums[name]

    def weighted(by_output: Array) -> Array:
        return (np.nan_to_num(by_output) * portions).sum(axis=-1, keepdims=True)

    errors = {SAMPLING: _sampling_error(sums, x)}
    for source in dict.fromkeys(source for own in hidden for source in own):
        by_slab = [0 * part + own.get(source, 0.0) for part, own in zip(parts, hidden, strict=True)]
        errors[source] = weighted(np.concatenate(by_slab, axis=-1))
    freedom = sums.degrees_of_freedom
    return Estimate(x.value + 0.0, errors, freedom, weighted(each.steps), SHARE)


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
                found[name] = replace(self._estimate(quantity), bounds=SHARE)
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
            fold_surrogates=self.formula.fold_surrogates(self.scale),
        )

    def _quantity(self, quantity: Quantity) -> Estimate:
        estimate = self._estimate(quantity).plus({SAMPLING: quantity.extra_error})
        return replace(estimate, bounds=quantity.bounds)

    def _estimate(self, quantity: Quantity | Share) -> Estimate:
        table, x = quantity.table, quantity.value
        hidden = self.formula.hidden_errors(quantity, self.n_rows)
        sums = self.summary.sums[table]
        x = x * np.where(sums.n >= self.least_rows, 1.0, np.nan)
        return Estimate(
            x.value + 0.0,  # adding 0.0 clears a minus zero
            {SAMPLING: _sampling_error(sums, x), **hidden},
            sums.degrees_of_freedom,
            self._steps(table, x, quantity.whole if isinstance(quantity, Share) else None),
        )

    def _steps(self, table: str, x: Linearized, whole: Linearized | None) -> Array:
        """How far the formula's rare rows would move x down and up, where that is not harmless.

        With replicates, a smooth output's true error is far below that of independent rows, by
        which harm is judged, and the steps shrink with it. A jump keeps its size.
        """
        sums = self.summary.sums[table]
        influences = sums.influence(x, self.rare_rows[table]) / sums.n[..., None]
        if whole is not None:
            rises = sums.influence(whole, self.rare_rows[table]) / (sums.n * whole.value)[..., None]
            influences = on_a_share(influences, np.nan_to_num(rises))
        steps = np.maximum([-influences.min(axis=-1), influences.max(axis=-1)], 0.0)
        error = sums.std_error(x)
        if sums.labelled:
            independent = np.sqrt(np.maximum(sums.covariance(x, x), 0.0))
            smooth = (self.summary.jump == 0) & (independent > error)
            steps = np.where(smooth, steps * error / independent, steps)
        return steps_that_matter(steps, error)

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


def _sampling_error(sums: Sums, x: Linearized) -> Array:
    varies = (sums.comoment != 0).any(axis=(-1, -2))
    return np.hypot(sums.std_error(x), np.where(varies, LAST_BITS * x.value, 0.0))
