"""The indices of a whole distribution: those of f ≤ q along the output's quantiles q."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.types import Array
from .display import Section, Sheet
from .index_text import with_percent
from .index_views import BY_INPUT
from .indices import IndexResult
from .numbers import COLUMNS, ESTIMATE, LOW, plain_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PLACES = {"the low end": 0.1, "the middle": 0.5, "the high end": 0.9}
AXIS = "quantile of the output, from its low end to its high end"
DEFINITION = (
    "The Cramér–von Mises index says how far an input decides where in its range the output lies, "
    "from 0 to 1. The first-order one is for the input alone, and any total one for the input "
    "together with the others."
)
MEANING = (
    "The first table has the Cramér–von Mises indices. The second has the first-order indices of "
    "whether the output is at most its P10, P50 and P90. summary() has every quantile."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DistributionResult(IndexResult):
    """Its outputs are named by the quantiles' probabilities."""

    _limits: Array  # the quantiles themselves

    @property
    def thresholds(self) -> pd.Series:
        """The value q behind each output."""
        return pd.Series(self._limits, pd.Index(self.outputs, name="output"), name="q", copy=True)

    def _follow_up(self) -> Any:
        return self._read_runs()

    def _read_runs(self) -> Any:
        raise ValueError("Ask the result itself for that, not the one from of_distribution().")

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind == "bars" and at is None:
            return self._plot_outputs(ax, "first_order", None)
        return super()._plot(kind, ax, at)

    def _plot_outputs(self, ax: Axes | None, quantity: str, output: Any) -> Axes:
        drawn = super()._plot_outputs(ax, quantity, output)
        panels = drawn.get_shared_x_axes().get_siblings(drawn) if ax is None else [drawn]
        min(panels, key=lambda panel: panel.get_position().y0).set_xlabel(AXIS)
        return drawn

    def _pictures(self) -> list[dict[str, Any]]:
        return [{"kind": "pooled"}, {"kind": "outputs", "quantity": "first_order"}]

    def _findings(self) -> list[str]:
        whole = {"the whole distribution": self._pooled["first_order"][0]}
        lines = []
        for place, numbers in (whole | self._at_places()).items():
            j = int(np.nan_to_num(numbers[:, ESTIMATE]).argmax())
            if numbers[j, LOW] > 0:
                lines.append(
                    f"In {place}, {self.inputs[j]!r} explains most: {with_percent(numbers[j])}."
                )
        return [" ".join(lines) or "These runs do not show that any input matters on its own."]

    def _answers(self) -> list[str]:
        return self._findings()

    def _definitions(self) -> list[str]:
        return [DEFINITION]

    def _has_partners(self) -> bool:
        return False

    def _at_places(self) -> dict[str, Array]:
        first = self._numbers["first_order"]
        return {place: first[self.outputs.index(p)] for place, p in PLACES.items()}

    def _on_ties(self) -> Iterator[str]:
        values, first, counts = np.unique(self._limits, return_index=True, return_counts=True)
        if counts[i := counts.argmax()] > 1:
            low, high = (100 * self.outputs[first[i] + step] for step in (0, counts[i] - 1))
            is_top = np.isnan(self._numbers["first_order"][first[i], :, ESTIMATE]).all()
            yield (
                f"The output is {plain_number(values[i])} from P{low:g} to P{high:g}. "
                + (
                    "No run exceeds that, so those have no indices."
                    if is_top
                    else "Those are all one event."
                )
            )

    def _sheet(self) -> Sheet:
        order = self._views()[0].ranking
        index = pd.Index([self.inputs[j] for j in order], name="input", tupleize_cols=False)
        pooled = {name: self._pooled[name][0] for name in BY_INPUT if name in self._pooled}
        by_place = {f"P{100 * PLACES[place]:g}": n for place, n in self._at_places().items()}
        sections = [
            Section(
                {name: pd.DataFrame(n[order], index, COLUMNS) for name, n in each.items()}, True
            )
            for each in (pooled, by_place)
        ]
        return Sheet(
            self._title,
            self._facts(),
            sections,
            [MEANING, *self._on_ties(), *self._notes],
            self.caveats,
        )

    def of_mean_response(self) -> IndexResult:
        """Not for a distribution, of which the noise is a part."""
        return self._read_runs()
