"""The numbers that the formulas hand to the results."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from .._utils.types import Array

Bounds = tuple[float, float]
ANY: Bounds = (-np.inf, np.inf)
NOT_NEGATIVE: Bounds = (0.0, np.inf)
SHARE: Bounds = (0.0, 1.0)
OF_MEAN = "_of_mean"  # after an index's name: as a share of the variance without the noise


# The sources of a standard error.
SAMPLING = "sampling"  # other runs would have given another estimate
INTEGRATION = "integration"  # of a surrogate, by quadrature or by sampling; and rounding
EXTRAPOLATION = "extrapolation"  # a surrogate is integrated beyond the range of the runs
SURROGATE = "surrogate"  # the variance that it leaves unexplained may belong to any input
BINNING = "binning"  # rows that only nearly agree in an input are taken to agree
DISTRIBUTIONS = "distributions"  # those of the inputs are estimated from the rows
RARE_ROWS = "rare_rows"  # no standard error, but a source of width: see `intervals`
SOURCES = [SAMPLING, RARE_ROWS, SURROGATE, EXTRAPOLATION, INTEGRATION, BINNING, DISTRIBUTIONS]

Errors = Mapping[str, Array | float]
"""Standard errors by their source. They are independent, so their squares add up."""


@dataclass(frozen=True)
class Estimate:
    """Values, their standard errors, and what else their intervals need.

    Outputs run along the last axis. ``steps`` has a first axis of two: how far one row of a kind
    that is rare so far would move the estimate down, and up.
    """

    value: Array
    errors: Errors
    degrees_of_freedom: Array | float
    steps: Array
    bounds: Bounds = ANY  # between which the true value lies, by theory

    @cached_property
    def std_error(self) -> Array:
        return reduce(np.hypot, self.errors.values(), np.zeros(self.value.shape))

    def plus(self, errors: Errors) -> Estimate:
        """With further errors."""
        joined = {name: np.hypot(self.errors.get(name, 0.0), e) for name, e in errors.items()}
        return replace(self, errors={**self.errors, **joined})

    @classmethod
    def combined(cls, parts: Sequence[Estimate], how: Callable[[list[Array]], Array]) -> Estimate:
        """Each field is ``how`` of the parts' own, which must leave the first axis of ``steps``."""

        def of(fields: Sequence[Array | float]) -> Array:
            pairs = zip(fields, parts, strict=True)
            return how([np.broadcast_to(each, part.value.shape) for each, part in pairs])

        sources = dict.fromkeys(name for part in parts for name in part.errors)
        return cls(
            how([part.value for part in parts]),
            {name: of([part.errors.get(name, 0.0) for part in parts]) for name in sources},
            of([part.degrees_of_freedom for part in parts]),
            how([part.steps for part in parts]),
            parts[0].bounds,
        )


@dataclass(frozen=True)
class Bracketed:
    """Values whose truth lies between two ends, each of which is an estimate of its own.

    That is the worst case. If there is evidence of where the truth lies, ``calibrated`` has the
    value with its errors downward, and with those upward. Its interval grows into the worst case as
    the weight ``toward_worst_case`` goes from 0 to 1.
    """

    value: Array
    low: Estimate
    high: Estimate
    bounds: Bounds
    extrapolation: Array | float = 0.0  # (2, *cells): how much further down, and up, it may lie
    calibrated: tuple[Estimate, ...] = ()
    toward_worst_case: Array | float = 0.0

    @property
    def to_ends(self) -> Array:
        """From the value down to the lower end, and up to the upper one: ``(2, *cells)``."""
        return np.array([self.value - self.low.value, self.high.value - self.value])

    @property
    def worst_case(self) -> Bracketed:
        return replace(self, calibrated=())

    @classmethod
    def combined(cls, parts: Sequence[Bracketed], how: Callable[[list[Array]], Array]) -> Bracketed:
        """As `Estimate.combined`."""
        return cls(
            how([part.value for part in parts]),
            Estimate.combined([part.low for part in parts], how),
            Estimate.combined([part.high for part in parts], how),
            parts[0].bounds,
            how([np.broadcast_to(part.extrapolation, part.low.steps.shape) for part in parts]),
            tuple(
                Estimate.combined(side, how)
                for side in zip(*(p.calibrated for p in parts), strict=True)
            ),
            how([np.broadcast_to(part.toward_worst_case, part.value.shape) for part in parts]),
        )

    def unscaled(self, exponent: Array) -> tuple[Bracketed, Array]:
        """Apply `unscale` to the value and to both ends."""
        beyond = np.broadcast_to(self.extrapolation, self.low.steps.shape)
        own, value_lost = unscale(replace(self.low, value=self.value, steps=beyond), exponent)
        low, low_lost = unscale(self.low, exponent)
        high, high_lost = unscale(self.high, exponent)
        lost = value_lost | low_lost | high_lost
        calibrated = tuple(unscale(side, exponent)[0] for side in self.calibrated)
        return Bracketed(
            own.value, low, high, self.bounds, own.steps, calibrated, self.toward_worst_case
        ), lost


def side_by_side(arrays: list[Array]) -> Array:
    """The outputs of some arrays, one after another."""
    return np.concatenate(arrays, axis=-1) if len(arrays) > 1 else arrays[0]


def one_above_another(arrays: list[Array]) -> Array:
    """The arrays as the cells of one table, with the outputs still last."""
    return np.stack(arrays, axis=-2)


def at_places(places: Array, arrays: list[Array]) -> Array:
    """The arrays' outputs, which are side by side, in another order. The place −1 gives NaN."""
    return np.where(places < 0, np.nan, side_by_side(arrays)[..., places])


AnyEstimate = Estimate | Bracketed


@dataclass(frozen=True)
class Diagnosis:
    """One flag for each output."""

    constant: Array
    rounding_only: Array  # it varies in its last bits alone
    few_rows: Array  # a few rows carry most of the variance
    mean_dominates: Array
    out_of_range: Array  # an estimate is too large or too small for a float
    doubtful: Array  # its tail is too heavy, or its events too few, for any interval
    too_few_rows: Array  # so many runs have failed that an estimate is NaN


@dataclass(frozen=True)
class ControlReport:
    """For each output, on the rows that were cross-fitted."""

    r2: Array
    gain: Array
    weight: Array


@dataclass(frozen=True)
class SurrogateReport:
    """For each output, on held-out runs."""

    r2: Array
    inflation: Array  # the estimate of the variance, over the runs' own
    members: Array  # the name of the main one in its blend
    missed: Bracketed  # the share of the variance that is neither the surrogate's nor known noise
    explained: Bracketed  # the total indices without that share
    weakest: Bracketed  # the total index of the weakest input, of the two weakest, and so on
    weakest_of_mean: Bracketed  # the same without the noise

    @classmethod
    def joined(cls, parts: Sequence[SurrogateReport], places: Array) -> SurrogateReport:
        """The parts' outputs `at_places`."""
        r2, inflation, members, *shares = zip(*(vars(part).values() for part in parts), strict=True)
        how = partial(at_places, places)
        return cls(
            how(list(r2)),
            how(list(inflation)),
            np.concatenate(members)[places],
            *(Bracketed.combined(each, how) for each in shares),
        )


@dataclass(frozen=True)
class FoldSurrogates:
    """The cross-fitted surrogates of some outputs, which are ``centre + scale × surrogate``."""

    outputs: Array
    last_groups: Array  # of each fold. Later groups belong to the first.
    by_fold: Sequence[Any]
    centre: Array
    scale: Array
    ends: Array  # (2, inputs): the range of the runs that they have learnt from
    is_users: bool  # whether they are a user's regressor
    final: Any = None  # the surrogate of all the runs, if the fit needed one
    fold_of_row: Array | None = None  # by a sample's ``rows``, in place of ``last_groups``

    def rescaled(self, centre: Array, scale: Array) -> FoldSurrogates:
        """For outputs that are ``centre + scale ×`` those. Both have an entry for every output."""
        centre, scale = centre[self.outputs], scale[self.outputs]
        return replace(self, centre=centre + scale * self.centre, scale=scale * self.scale)


@dataclass(frozen=True)
class Estimates:
    quantities: dict[str, Any]  # each `AnyEstimate`
    diagnosis: Diagnosis
    rows: Array  # for each output, the fewest rows behind any of its estimates; 0 for none
    pooled: dict[str, Any] = field(default_factory=dict)
    control: ControlReport | None = None
    surrogate: SurrogateReport | None = None
    caveats: tuple[str, ...] = ()  # that only the analysis itself can word
    notes: tuple[str, ...] = ()
    fold_surrogates: tuple[FoldSurrogates, ...] = ()  # for the result to use again
    decision: Any = None  # a `FittedDecision`, likewise

    @classmethod
    def joined(cls, parts: Sequence[Estimates]) -> Estimates:
        """The parts' outputs, one after another."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0, *(len(part.rows) for part in parts)])
        return cls(
            {
                name: Estimate.combined([part.quantities[name] for part in parts], side_by_side)
                for name in parts[0].quantities
            },
            _joined_records([part.diagnosis for part in parts]),
            np.concatenate([part.rows for part in parts]),
            control=parts[0].control and _joined_records([part.control for part in parts]),
            fold_surrogates=tuple(
                replace(each, outputs=start + each.outputs)
                for start, part in zip(starts, parts, strict=False)
                for each in part.fold_surrogates
            ),
        )

    def in_order(self, outputs: Array) -> Estimates:
        """Those of the outputs at these positions, each on its own."""
        found = {
            name: Estimate.combined([each], partial(at_places, outputs))
            for name, each in self.quantities.items()
        }
        flags = Diagnosis(*(each[outputs] for each in vars(self.diagnosis).values()))
        return Estimates(found, flags, self.rows[outputs])

    def for_too_few_rows(self) -> Estimates:
        """With NaN for all."""
        found, none = self.in_order(np.full(len(self.rows), -1)), np.zeros(len(self.rows), bool)
        flags = replace(self.diagnosis, constant=none, too_few_rows=~none)
        return replace(found, diagnosis=flags, rows=0 * self.rows, pooled=self.pooled)

    def with_plain(self, plain: Estimates, outputs: Array) -> Estimates:
        """With the estimates of ``plain`` for the flagged outputs, and for all outputs together."""

        found = {
            name: Estimate.combined(
                [plain.quantities[name], own], lambda two: np.where(outputs, *two)
            )
            for name, own in self.quantities.items()
        }
        control = self.control and ControlReport(
            self.control.r2,
            gain=np.where(outputs, 1.0, self.control.gain),
            weight=np.where(outputs, 0.0, self.control.weight),
        )
        return replace(self, quantities=found, pooled=plain.pooled, control=control)


def _joined_records(parts: Sequence[Any]) -> Any:
    """Join records whose every field has an entry for each output."""
    fields = zip(*(vars(part).values() for part in parts), strict=True)
    return type(parts[0])(*(np.concatenate(each, axis=-1) for each in fields))


def centre_of(values: Array) -> Array:
    """Each output's mean, exact for a constant one. ``values`` is ``(columns, outputs, rows)``.

    Failed runs are left out. An output that has nothing else gets NaN.
    """
    first = values[0, :, 0]
    centre = first + (values - first[:, None]).mean(axis=(0, 2))
    for k in np.flatnonzero(np.isnan(centre)):
        succeeded = values[:, k][~np.isnan(values[:, k])]
        if len(succeeded):
            centre[k] = succeeded[0] + (succeeded - succeeded[0]).mean()
    return centre


def root_mean_square(values: Array) -> Array:
    """That of each output in ``(columns, outputs, rows)`` values, without failed runs."""
    count = np.count_nonzero(~np.isnan(values), axis=(0, 2))
    return np.sqrt(np.nansum(values**2, axis=(0, 2)) / np.maximum(count, 1))


def exponent_of(size: Array) -> Array:
    """The power of two just above ``size``. Scaling by it is exact."""
    return np.clip(np.frexp(size)[1], -1020, 1020)


def only_rounding(spread: Array, centre: Array) -> Array:
    """Whether each output varies, but only in the last bits of its centre."""
    return (spread > 0) & (spread < 8 * np.spacing(np.abs(centre)))


def unscale(estimate: Estimate, exponent: Array) -> tuple[Estimate, Array]:
    """Multiply by ``2**exponent``, and flag the outputs for which that leaves the floats."""
    with np.errstate(over="ignore", under="ignore"):
        value, error = np.ldexp(estimate.value, exponent), np.ldexp(estimate.std_error, exponent)
        steps = np.ldexp(estimate.steps, exponent)
        errors = {name: np.ldexp(each, exponent) for name, each in estimate.errors.items()}
    lost = np.isinf(value) | np.isinf(error) | np.isinf(steps).any(axis=0)
    lost |= (np.abs(value) < np.finfo(float).tiny) & (np.abs(estimate.value) > 1e-100)
    value, steps = np.where(lost, np.nan, value), np.where(lost, 0.0, steps)
    errors = {name: np.where(lost, np.nan, each) for name, each in errors.items()}
    unscaled = replace(estimate, value=value, errors=errors, steps=steps)
    return unscaled, np.asarray(lost.reshape(-1, lost.shape[-1]).any(axis=0))


def exponents_of_outputs(y: Array) -> Array:
    """`exponent_of` each output's largest value, in ``(outputs, runs)``. A NaN is left out."""
    return exponent_of(np.fmax.reduce(np.abs(y), axis=1, initial=0.0))
