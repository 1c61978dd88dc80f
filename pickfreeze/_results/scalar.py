"""Results with one main estimate for each output: a variance or a moment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._utils.labels import text_of
from .._utils.types import Array
from .base import Result, along_outputs
from .display import Section, Sheet, with_interval_text
from .drawing import plots
from .families import FEW
from .numbers import COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_BARS = 30  # more outputs are drawn as a curve


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScalarResult(Result):
    n_inner: int | None

    def _column(self, name: str) -> float | pd.Series:
        return self._by_output(self._numbers[self._headline[0]][:, 0, COLUMNS.index(name)], name)

    @property
    def estimate(self) -> float | pd.Series:
        """A float, or a Series by output if there are several."""
        return self._column("estimate")

    @property
    def std_error(self) -> float | pd.Series:
        """The standard error of `estimate`."""
        return self._column("std_error")

    @property
    def ci_low(self) -> float | pd.Series:
        """The lower end of the interval."""
        return self._column("ci_low")

    @property
    def ci_high(self) -> float | pd.Series:
        """The upper end of the interval."""
        return self._column("ci_high")

    @property
    def values(self) -> Array | list[Array]:
        """The runs as ``fit_values`` takes them: ``(rows, runs)`` or ``(rows, runs, outputs)``.

        Rows of unequal length come as a list. A pilot's rows are left out.
        """
        return self._read_runs()

    def summary(self) -> pd.DataFrame:
        """Return a row for each quantity, or for each output and quantity."""
        numbers = np.concatenate(list(self._numbers.values()), axis=1)
        return self._frame(numbers, pd.Index(list(self._numbers), name="quantity"))

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        shown = [q for q in self._numbers if q in (*self._headline, "residual_variance")]
        numbers = {q.removesuffix("_variance"): self._of_output(at)[q][:, 0] for q in shown}
        axis = self._axis("variance" if len(shown) > 1 else self._title, at)
        if at is None and len(self.outputs) > MAX_BARS:
            return along_outputs(self, ax, self._headline[0])
        if at is None and len(self.outputs) > 1:
            return plots().bars(ax, self.outputs, numbers, axis)
        labels = list(numbers) if len(shown) > 1 else ["estimate"]
        return plots().bars(ax, labels, {"": np.vstack(list(numbers.values()))}, axis)

    def _findings(self) -> list[str]:
        lines = []
        for k, output in enumerate(self.outputs[:FEW]):
            start = f"{text_of(output)}: " if len(self.outputs) > 1 else ""
            value = with_interval_text(self._numbers[self._headline[0]][k, 0])
            lines.append(f"{start}{self._title}: {value}.")
            if "explained_share" in self._numbers:
                share = with_interval_text(100 * self._numbers["explained_share"][k, 0])
                lines[-1] += f" So Y explains {share} percent of the variance."
        return lines

    def _definitions(self) -> list[str]:
        if "explained_share" not in self._numbers:
            return ["E[f | Y] is the mean of the output once Y is known."]
        return [
            "The explained variance is that of E[f | Y], the mean of the output once Y is known. "
            "The residual variance is what would be left then."
        ]

    def _sheet(self) -> Sheet:
        facts = self._facts()
        if self.n_inner is not None:
            facts.insert(1, f"n_inner={self.n_inner}")
        sections = [Section({"estimate": self.summary()})]
        return Sheet(self._title, facts, sections, self._notes, self.caveats)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class VarianceResult(ScalarResult):
    """Var E[f | Y] as `estimate`; `summary` adds the rest of the variance decomposition.

    Attributes
    ----------
    n_inner : int or None
        The runs that share a draw of Y, as given or as chosen; None if rows differ.
    """


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MomentResult(ScalarResult):
    """A moment of E[f | Y] as `estimate`.

    Attributes
    ----------
    order : int
        The moment's order.
    central : bool
        Whether it is taken about the mean.
    n_inner : int
        The runs that share a draw of Y, as given or as chosen.
    """

    order: int
    central: bool
