"""The result of a decision's analysis."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.checks import flagged, listing
from .._utils.frames import OPTIONS, keeping_text
from .._utils.types import Array
from .base import Result
from .display import Section, Sheet, with_interval_text
from .drawing import plots
from .numbers import COLUMNS, ESTIMATE, HIGH, LOW, largest_first

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EVERYTHING, DATA = "everything", "the data Y"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValueResult(Result):
    """Which option is best now, and what it is worth to learn more before choosing.

    Values are in the net benefits' own unit, for one such decision. Each has ``estimate``,
    ``std_error``, ``ci_low`` and ``ci_high``.

    Attributes
    ----------
    inputs : tuple
        The names of the inputs and groups; empty for a conditional model.
    """

    inputs: tuple[Any, ...] = ()

    @property
    def options(self) -> pd.DataFrame:
        """A row for each option. The four numbers are those of its expected net benefit.

        Four more, from ``chance_best`` on, are the probability that it turns out best. The four
        from ``shortfall`` on say how far its expected net benefit is behind that of `best_option`.
        """
        table = self._table("net_benefit", "option")
        for name in ("chance_best", "shortfall"):
            columns = [name, *(f"{name}_{column}" for column in COLUMNS[1:])]
            table[columns] = self._numbers[name][0]
        return table

    @property
    def best_option(self) -> Any:
        """That with the greatest expected net benefit."""
        return self._labels["shortfall"][int(self._numbers["shortfall"][0, :, ESTIMATE].argmin())]

    @property
    def evpi(self) -> pd.Series:
        """The expected value of perfect information: of learning all that is uncertain."""
        return self._four("evpi")

    @property
    def evppi(self) -> pd.DataFrame | None:
        """The value of learning each input or group alone; None if there are no inputs."""
        return self._table("evppi", "input") if "evppi" in self._numbers else None

    @property
    def evsi(self) -> pd.Series | None:
        """The value of the data Y of a conditional model; None otherwise."""
        return self._four("evsi") if "evsi" in self._numbers else None

    @property
    def runs(self) -> pd.DataFrame:
        """Each run's inputs, or its Y, and all its outputs, as ``fit_data`` takes them."""
        runs = self._read_runs()
        runs.attrs[OPTIONS] = list(self._labels["shortfall"])
        return runs

    def _four(self, quantity: str) -> pd.Series:
        return pd.Series(self._numbers[quantity][0, 0], COLUMNS, name=quantity, copy=True)

    def _table(self, quantity: str, by: str) -> pd.DataFrame:
        index = pd.Index(self._labels[quantity], name=by, tupleize_cols=False)
        return self._frame(self._numbers[quantity], index)

    def _values(self) -> tuple[list[Any], Array]:
        """What could be learnt, the most valuable first, and its ``(things, 4)`` numbers."""
        if (name := self._headline[0]) == "evpi":
            return [EVERYTHING], self._numbers["evpi"][0]
        labels, numbers = self._labels.get(name, [DATA]), self._numbers[name][0]
        order = largest_first(numbers[:, ESTIMATE])
        return [EVERYTHING, *(labels[i] for i in order)], np.vstack(
            [self._numbers["evpi"][0], numbers[order]]
        )

    def summary(self) -> pd.DataFrame:
        """Return what it is worth to learn everything, and then each input, the greatest first."""
        labels, numbers = self._values()
        index = pd.Index(labels, name="learning", tupleize_cols=False)
        return keeping_text(pd.DataFrame(numbers, index, COLUMNS, copy=True))

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        labels, numbers = self._values()
        ax = plots().bars(ax, labels, {"": numbers}, self._axis("value of learning it"))
        return plots().titled(ax, textwrap.fill(f"Best now: {self.best_option}", 60))

    def _sheet(self) -> Sheet:
        options = {"expected net benefit": "net_benefit", "chance of being best": "chance_best"}
        tables = {title: self._table(name, "option") for title, name in options.items()}
        sections = [Section(tables, marks_zero=False), Section({"is worth": self.summary()})]
        return Sheet(
            self._title, self._facts(), sections, [self._choice(), *self._notes], self.caveats
        )

    def _findings(self) -> list[str]:
        everything = with_interval_text(self._values()[1][0])
        return [
            self._choice(),
            f"To know everything is worth {everything}. {self._best_to_learn()}".strip(),
        ]

    def _best_to_learn(self) -> str:
        labels, numbers = self._values()
        labels, numbers = labels[1:], numbers[1:]  # without that of everything
        if not labels:
            return ""
        best = with_interval_text(numbers[0])
        if not self.inputs:
            return f"The study is worth {best}."
        if not (numbers[:, LOW] > 0).any():
            return "These runs do not show that any one input is worth learning."
        rivals = flagged(labels[1:], numbers[1:, HIGH] > numbers[0, LOW])
        if not rivals:
            return f"{labels[0]!r} alone is worth the most: {best}."
        return (
            f"{labels[0]!r} alone seems to be worth the most, {best}, but these runs cannot tell "
            f"it from {listing(rivals, 3)}."
        )

    def _choice(self) -> str:
        shortfalls, names = self._numbers["shortfall"][0], self._labels["shortfall"]
        first, second = np.argsort(shortfalls[:, ESTIMATE], kind="stable")[:2]
        chance = 100 * self._numbers["chance_best"][0, first, ESTIMATE]
        text = (
            f"Best now is {names[first]!r}, ahead of {names[second]!r} by "
            f"{with_interval_text(shortfalls[second])}. It turns out best in {chance:.0f}% of "
            f"cases."
        )
        is_close = shortfalls[second, LOW] <= 0
        return f"{text} These runs cannot tell which of the two is ahead." if is_close else text
