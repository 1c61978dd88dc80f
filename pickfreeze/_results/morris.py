"""The result of Morris' method."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._utils.checks import flagged, listing
from .._utils.labels import text_of
from .._utils.names import unit_of, with_unit
from .._utils.types import Array
from .base import Result
from .display import Section, Sheet, with_interval_text
from .drawing import panels, plots
from .families import FEW, families_of
from .numbers import COLUMNS, ESTIMATE, HIGH, LOW, flat_table, largest_first

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SYMBOLS = {"mu_star": "μ*", "mu": "μ", "sigma": "σ"}
MEANING = (
    "mu star ranks the inputs, in the output's unit. mu has the direction of the effect. A sigma "
    "near mu star means a curved effect, or interactions."
)
DEFINITION = (
    "An elementary effect is the change of the output as one input moves, scaled to the input's "
    "whole range. μ* (mu star) is the mean size of an input's effects, μ (mu) their mean with the "
    "sign, and σ (sigma) their standard deviation."
)
WEAK = 0.1  # of the largest μ*
MOST_NAMED = 5


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MorrisResult(Result):
    """The statistics of the elementary effects, in the output's unit.

    Each table has the columns ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``, and is
    indexed by input, or by (output, input) if there are several outputs. A group's μ is the mean
    over its inputs, and its σ includes how they differ. A `Joint` and a category without an order
    move in no direction, so they have NaN for both.

    Attributes
    ----------
    inputs : tuple
        The names of the inputs and groups.
    """

    inputs: tuple[Any, ...]

    @property
    def mu_star(self) -> pd.DataFrame:
        """μ*, the mean absolute elementary effect, which ranks the inputs."""
        return self._table("mu_star")

    @property
    def mu(self) -> pd.DataFrame:
        """μ, the mean elementary effect. It is positive if the output rises with the input."""
        return self._table("mu")

    @property
    def sigma(self) -> pd.DataFrame:
        """σ, their standard deviation. It is large for a curved effect, or for interactions."""
        return self._table("sigma")

    @property
    def runs(self) -> pd.DataFrame:
        """The table of ``design`` with a column for each output, as ``fit_runs`` takes it."""
        return self._read_runs()

    def summary(self) -> pd.DataFrame:
        """Return a row for each input, or for each output and input, with flat column names."""
        return flat_table({name: self._table(name) for name in SYMBOLS})

    def _table(self, name: str) -> pd.DataFrame:
        index = pd.Index(self.inputs, name="input", tupleize_cols=False)
        return self._frame(self._numbers[name], index)

    def _shown(self, at: int | None = None, room: int = FEW) -> tuple[list[int], str]:
        """The outputs to show, and a remark on the others."""
        if at is not None:
            return [at], ""
        sizes = np.nan_to_num(self._numbers["mu_star"][..., ESTIMATE]).max(axis=1)
        families = [family.places for family in families_of(self.outputs)][:room]
        shown = [places[sizes[places].argmax()] for places in families]
        remark = f"Shown: {len(shown)} of the {len(self.outputs):,} outputs."
        if any(len(places) > 1 for places in families):
            remark += " A series is shown where its effects are largest."
        return shown, remark if len(shown) < len(self.outputs) else ""

    def _ranking(self, k: int) -> Array:
        return largest_first(self._numbers["mu_star"][k, :, ESTIMATE])

    def _axis(self, quantity: str, at: int | None = None) -> str:
        return super()._axis(with_unit(self._output_label(at or 0), SYMBOLS[quantity]), at)

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind not in ("bars", "sigma"):
            return super()._plot(kind, ax, at)
        outputs, remark = self._shown(at, FEW if ax is None else 1)
        height = plots().height_of_bars(len(self.inputs)) if kind == "bars" else 4.2
        axes = [ax] if ax is not None else panels().grid(len(outputs), 5.6, height - 0.3, 2)
        for panel, k in zip(axes, outputs, strict=True):
            order, named = self._ranking(k), k if len(self.outputs) > 1 else None
            labels = [self.inputs[j] for j in order]
            mu_star, sigma = (self._numbers[name][k, order] for name in ("mu_star", "sigma"))
            if kind == "bars":
                plots().bars(panel, labels, {"": mu_star}, self._axis("mu_star", named))
            else:
                plots().labelled_points(
                    panel, labels, mu_star, sigma, (self._axis("mu_star", named), "σ")
                )
        if kind == "sigma":
            remark += " Near or above the line σ = μ*, an effect is curved or has interactions."
            lacking = np.isnan(self._numbers["sigma"][outputs, :, ESTIMATE]).any(axis=0)
            if names := flagged(self.inputs, lacking):
                remark += f" Left out, since they have no σ: {listing(names, MOST_NAMED)}."
        return plots().remarked(axes[0], remark, whole_figure=ax is None)

    def _output_to_follow(self, quantity: str) -> int | None:
        return self._shown(room=1)[0][0] if len(self.outputs) > 1 else None

    def _pictures(self) -> list[dict[str, Any]]:
        bars, *history = super()._pictures()
        has_sigma = np.isfinite(self._numbers["sigma"][..., ESTIMATE]).any()
        return [bars, *([{"kind": "sigma"}] if has_sigma else []), *history]

    def _definitions(self) -> list[str]:
        return [DEFINITION]

    def _captions(self) -> Mapping[str, str]:
        return {**super()._captions(), "bars": "How far each input moves the output."}

    def _leading(self) -> tuple[Self, str]:
        numbers = np.nan_to_num(self._numbers["mu_star"][self._shown()[0], :, ESTIMATE])
        shares = (numbers / np.maximum(numbers.max(axis=1, keepdims=True), 1e-300)).max(axis=0)
        leading, is_weak = self._only(shares, WEAK / 2)
        if not is_weak.any():
            return self, ""
        return leading, (
            f"None of the other {is_weak.sum():,} inputs showed a μ* above "
            f"{np.ceil(100 * shares[is_weak].max()):.0f}% of the largest."
        )

    def _findings(self) -> list[str]:
        return [" ".join(self._sentences(k)) for k in self._shown()[0]]

    def _sentences(self, k: int) -> Iterator[str]:
        order = self._ranking(k)
        (first, *others), numbers = (
            [self.inputs[j] for j in order],
            self._numbers["mu_star"][k, order],
        )
        name = "the output" if self.outputs == ("f",) else repr(text_of(self._output_label(k)))
        if not numbers[0, ESTIMATE] > 0:
            yield f"These runs do not show that any input moves {name}."
            return
        rivals = flagged(others, numbers[1:, HIGH] >= numbers[0, LOW])
        claim = "seems to move" if rivals else "moves"
        size = with_interval_text(numbers[0], unit_of(self._output_label(k)))
        doubt = f", but these runs cannot tell it from {listing(rivals, MOST_NAMED)}" * bool(rivals)
        yield f"{first!r} {claim} {name} most, with a mean effect of {size}{doubt}."
        mu, is_large = (
            self._numbers["mu"][k, order],
            numbers[:, ESTIMATE] >= WEAK * numbers[0, ESTIMATE],
        )
        ways = {"rises": mu[:, LOW] > 0, "falls": mu[:, HIGH] < 0}
        clauses = [
            f"{way} with {listing(names, MOST_NAMED)}"
            for way, flags in ways.items()
            if (names := flagged([first, *others], flags & is_large))
        ]
        if clauses:
            yield f"On average, {name} {', and '.join(clauses)}."
        if weak := flagged(others, numbers[1:, ESTIMATE] < WEAK * numbers[0, ESTIMATE]):
            yield f"Under a tenth of that effect on {name} was seen for {listing(weak, 3)}."

    def _sheet(self) -> Sheet:
        outputs, remark = self._shown()
        cells = [(k, j) for k in outputs for j in self._ranking(k)]
        keys = [(with_unit(self._output_label(k)), self.inputs[j]) for k, j in cells]
        index = pd.MultiIndex.from_tuples(keys, names=["output", "input"])
        index = index if len(self.outputs) > 1 else index.droplevel(0)
        at = tuple(np.transpose(cells))
        tables = {name: pd.DataFrame(self._numbers[name][at], index, COLUMNS) for name in SYMBOLS}
        largest = np.fmax.reduce(self._numbers["mu_star"][..., ESTIMATE], axis=1)[at[0]]
        section = Section(tables, marks_zero=False, finest=dict.fromkeys(tables, largest / 100))
        notes = [MEANING, *filter(None, [remark]), *self._notes]
        return Sheet(self._title, self._facts(), [section], notes, self.caveats)
