"""The value of a study at several sizes, as a table that knows its best size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.checks import check_between, listing
from .._utils.pickles import Stored
from .._utils.types import Array
from .drawing import decision_plots
from .numbers import COLUMNS, STD_ERROR, flat_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVES = {"population_evsi": "EVSI of the population", "enbs": "less the study's cost (ENBS)"}


class StudySizes(pd.DataFrame, Stored):
    """A DataFrame indexed by ``size``, from `ValueResult.evsi_by_size`.

    Its first four columns are the EVSI for one decision. Four from ``population_evsi`` on are that
    for the whole population, if one is given. Four from ``enbs`` on are the expected net benefit of
    sampling, which is the latter less the study's cost, if that is given.
    """

    @property
    def best_size(self) -> Any:
        """That with the greatest ``enbs``; 0 if no study is worth its cost."""
        if "enbs" not in self:
            raise AttributeError("best_size needs the study's cost. Give cost to evsi_by_size.")
        return self.index.tolist()[int(self["enbs"].argmax())] if self["enbs"].max() > 0 else 0

    def plot_sizes(self, ax: Axes | None = None) -> Axes:
        """Draw the values against the size, with their intervals and the best size."""
        values = {
            label: self[[name, *(f"{name}_{column}" for column in COLUMNS[1:])]].to_numpy()
            for name, label in CURVES.items()
            if name in self
        }
        axis = "value of the study" if values else "EVSI for one decision"
        best, remark = (self.best_size or None) if "enbs" in self else None, ""
        if best is not None:
            rivals = self.index[self["enbs_ci_high"] >= self["enbs_ci_low"][best]].drop(best)
            doubt = f", but its interval overlaps that of {listing(rivals, 4)}" * (len(rivals) > 0)
            remark = f"The best of these sizes is {best:,}{doubt}."
        values = values or {"EVSI": self[COLUMNS].to_numpy()}
        return decision_plots().study_sizes(ax, self.index.to_numpy(), values, axis, best, remark)


def by_size(name: str, given: float | Callable[[Any], float], sizes: Sequence[Any]) -> Array:
    """A number, or a function of the size, as ``(sizes, 1)``."""
    values = [given(size) if callable(given) else given for size in sizes]
    found = np.array([[check_between(name, value, -np.inf, np.inf)] for value in values])
    if found.min() < 0:
        raise ValueError(f"{name} must be at least 0, got {found.min():g}.")
    return found


def study_sizes(
    sizes: Sequence[Any], evsi: Array, people: Array, costs: Array | None
) -> StudySizes:
    index, further = pd.Index(sizes, name="size"), {}
    if costs is not None or np.any(people != 1):
        further["population_evsi"] = people * evsi
    if costs is not None:
        further["enbs"] = people * evsi - costs * (np.arange(len(COLUMNS)) != STD_ERROR)
    table = pd.DataFrame(evsi, index, COLUMNS)
    if further:
        table = table.join(
            flat_table({q: pd.DataFrame(n, index, COLUMNS) for q, n in further.items()})
        )
    return StudySizes(table)
