"""What a formula is: per-row terms, and the quantities that their means give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._utils.types import Array
from .analysis import Analysis
from .estimates import ANY, NOT_NEGATIVE, Bounds, ControlReport, Errors, Estimate, FoldSurrogates
from .scale import Scale
from .sums import Linearized, Sums, Terms
from .tails import Sizes, TailShape, change_in_corner, change_size

SIGNAL_WEIGHT, LEAST_WEIGHT = 2.0, 0.25


@dataclass(frozen=True)
class Quantity:
    """An estimate from one table of terms, in the output's units to the power ``degree``.

    ``extra_error`` is a standard error that the gradient cannot see.
    """

    table: str
    value: Linearized
    degree: int
    extra_error: Array | float = 0.0
    bounds: Bounds = ANY


def variance(table: str, value: Linearized, extra_error: Array | float = 0.0) -> Quantity:
    return Quantity(table, value, 2, extra_error, bounds=NOT_NEGATIVE)


@dataclass(frozen=True)
class Share:
    """A part of a variance, over that variance. It is NaN where nothing varies."""

    table: str
    part: Linearized
    whole: Linearized
    is_main: bool = True  # of its table. Any other has a whole that may be near 0.

    @property
    def value(self) -> Linearized:
        whole = np.where(self.whole.value > 0, self.whole.value, np.nan)
        return self.part / Linearized(whole, self.whole.gradient)


Quantities = dict[str, Quantity | Share]


@dataclass(frozen=True)
class SampleSummary:
    """What is known of the rows so far, for the intervals to go on."""

    sums: Mapping[str, Sums]
    sizes: Mapping[str, Sizes]
    jump: Array  # the widest that each output is known to make
    tails: Mapping[str, TailShape]  # of the factors that the formula has draws of

    @property
    def output(self) -> Sizes:
        return self.sizes["f"].pooled

    @property
    def mean(self) -> Array:
        """Each output's, as ``(outputs, 1)``."""
        return self.output.mean[:, None]

    def far(self, name: str = "f") -> Array:
        """How far below and above its mean a factor gets, with its tail: ``(outputs, 2)``."""
        return self.sizes[name].pooled.extent * self.tails[name].stretch[:, None]

    def far_mean(self, signal: Array, order: int) -> Array:
        """The same for a row's mean, of whose variance the share ``signal`` is E[f | Y].

        A higher power is carried by larger values, as it is for a normal variable. The tail counts
        as far as it is signal: a large run that stands alone adds little to a moment.
        """
        tail, f = self.tails["mean"], self.output
        in_tail = np.fmax(tail.stretch, tail.largest * (order > 2))
        weight = np.clip(SIGNAL_WEIGHT * np.nan_to_num(signal), LEAST_WEIGHT, 1.0)
        stretch = np.fmax(1 + weight * (in_tail - 1), np.sqrt((2 * order + 1) / 3))
        limits = (np.array([f.low, f.high]) - f.mean).T * self.tails["f"].stretch[:, None]
        far = self.sizes["mean"].pooled.extent * stretch[:, None]
        return np.clip(far, limits[:, :1], limits[:, 1:])

    def change(self, name: str) -> Array:
        """The same for the size of a change: ``(factors, outputs, 1)``."""
        size = change_size(self.sizes[name], self.output, self.jump)
        in_corner = change_in_corner(self.sizes[name], size, self.output)
        return np.maximum(size * self.tails["f"].stretch, in_corner)[..., None]


class ControlErrors(NamedTuple):
    """A control's errors that no row shows. `Anova` gives the order of the parts."""

    bound: Array  # (components, outputs): how far each may be off, mostly by extrapolation
    scatter: Array  # (scrambles, components, outputs): the deviations of a sample of the surrogate
    flips: Array  # (outputs,): the chance that it puts a run on the wrong side of a threshold


class Formula(Analysis, ABC):
    """Turns f-values into mergeable terms, and the terms' means into estimates.

    ``values`` has the shape ``(columns, outputs, rows)``, and comes centred and scaled.
    ``offset`` is the centre that was taken off, on that scale. A failed run is NaN, and so are
    the terms that need it.
    """

    centred: bool = True  # False asks for values that are scaled only
    pools_outputs: bool = False  # whether shares are also wanted over all outputs together
    depends_on_shift: bool = False
    runs_user_code: bool = False
    control_report: ControlReport | None = None
    input_tail: float = 0.0  # the greatest tail index among the inputs, if they are known

    def head_rows(self, floats_per_row: int) -> int:
        """How many rows `prepare` wants to see."""
        return 1024 if floats_per_row <= 1024 else 256

    def chunk_rows(self, values: Array) -> int:
        """How many rows to work on at once, so that temporaries stay near the cache."""
        floats_per_row = (self.width + len(values)) * values.shape[1]
        return 2 ** min(max(19 - floats_per_row.bit_length(), 5), 13)

    def chunks(self, values: Array, rows: Array) -> Iterator[tuple[Array, Array]]:
        step = self.chunk_rows(values)
        for at in range(0, len(rows), step):
            yield values[..., at : at + step], rows[at : at + step]

    def prepare(self, values: Array, rows: Array, offset: Array) -> Formula:
        """Return the formula to go on with, after a look at the first rows."""
        return self

    @abstractmethod
    def terms(self, values: Array, rows: Array) -> dict[str, Terms]:
        """Tables of terms. Covariances are kept within a table, not between tables."""

    @abstractmethod
    def quantities(self, sums: Mapping[str, Sums], offset: Array) -> Quantities:
        """The estimates, by name."""

    def factors(self, values: Array) -> dict[str, Array]:
        """What the terms are products of. ``"f"`` is the output: ``(columns, outputs, rows)``."""
        return {"f": values}

    def draws(self, values: Array) -> dict[str, Array]:
        """Independent ``(outputs, draws)`` values of the factors whose tails count."""
        return {"f": values[0]}

    def terms_and_factors(
        self, values: Array, rows: Array
    ) -> tuple[dict[str, Terms], dict[str, Array]]:
        return self.terms(values, rows), self.factors(values)

    def rare_rows(self, summary: SampleSummary) -> dict[str, Terms]:
        """The terms of a few made-up rows, in which the factors are large at the same time.

        The interval allows for such rows having been drawn less often than they are due. By
        default, all of a row's runs are low, or all are high.
        """
        values = [summary.mean + summary.far()] * len(summary.sizes["f"].low)
        return self.terms(np.array(values), np.arange(2))

    def hidden_errors(self, quantity: Quantity | Share, n_rows: int) -> Errors:
        """The standard errors that no row shows."""
        return {}

    def fold_surrogates(self, scale: Scale) -> tuple[FoldSurrogates, ...]:
        """Those of its control variate."""
        return ()

    def adjusted(self, shares: dict[str, Estimate]) -> dict[str, Estimate]:
        """A last word on the estimates, for a formula that knows how they must add up."""
        return shares


def variance_from(square: Linearized, squared_mean: Linearized) -> Linearized:
    """E f² − (E f)², with a difference that is only rounding set to zero."""
    difference = square - squared_mean
    real = np.abs(difference.value) > 1e-13 * np.abs(square.value)
    return Linearized(np.where(real, difference.value, 0.0), difference.gradient)
