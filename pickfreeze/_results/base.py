"""What every result has."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_choice, listing
from .._frames import keeping_text
from .._types import Array
from . import display

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COLUMNS = ["estimate", "std_error", "ci_low", "ci_high"]
FEW_SAMPLES = 50


class RunsNotKept(ValueError, AttributeError):
    """A result cannot give back its runs. As an AttributeError, it lets ``hasattr`` say so."""


def plots() -> ModuleType:
    """The module that draws. It imports matplotlib, so it is loaded on first use."""
    return importlib.import_module(".plots", __package__)


def _largest_first(labels: Sequence[Any], numbers: Array) -> dict[Any, Array]:
    """From ``(x, labels, COLUMNS)``, each label's curve."""
    order = np.argsort(-np.nan_to_num(numbers[..., 0]).max(axis=0), kind="stable")
    return {labels[j]: numbers[:, j] for j in order}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result:
    """The part that all results share.

    Attributes
    ----------
    n_samples : int
        The rows behind the estimates, without a pilot's. If runs have failed, those behind the
        estimate that has the fewest.
    n_evaluations : int
        All runs of ``func`` that the result cost.
    n_dropped : int
        The rows that ``on_invalid="drop"`` cost that estimate.
    confidence_level : float
        That of ``ci_low`` and ``ci_high``.
    outputs : tuple
        The outputs' names.
    caveats : tuple of str
        The warnings that bear on these numbers.
    converged : bool or None
        Whether ``tol`` was met; None without ``tol``.
    """

    n_samples: int
    n_evaluations: int
    n_dropped: int
    confidence_level: float
    outputs: tuple[Any, ...]
    caveats: tuple[str, ...]
    converged: bool | None = None
    _title: str
    _numbers: Mapping[str, Array]  # quantity to (outputs, cells, COLUMNS)
    _labels: Mapping[str, list[Any]] = field(default_factory=dict)  # quantity to its cells' inputs
    _headline: tuple[str, ...]  # the quantities that tol applies to
    _earlier: tuple[Result, ...] = ()
    _notes: tuple[str, ...] = ()  # plain lines under the printed tables
    _runs: Callable[[], Any] | None = None

    def summary(self) -> pd.DataFrame:
        """Return the table for reading."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return every estimate in long form: ``output``, ``quantity``, ``input``, four numbers."""
        keys = [
            (output, quantity, label)
            for output in self.outputs
            for quantity in self._numbers
            for label in self._labels.get(quantity, [None])
        ]
        numbers = np.concatenate(list(self._numbers.values()), axis=1).reshape(-1, len(COLUMNS))
        table = pd.DataFrame(keys, columns=["output", "quantity", "input"])
        return keeping_text(table.assign(**dict(zip(COLUMNS, numbers.T, strict=True))))

    @property
    def history(self) -> pd.DataFrame:
        """The main estimates at each check of ``tol``, at each earlier warm start, and now."""
        frames = []
        for result in (*self._earlier, self):
            frame = result.to_frame()
            frame.insert(0, "n_samples", result.n_samples)
            frame.insert(0, "n_evaluations", result.n_evaluations)
            frames.append(frame[frame["quantity"].isin(self._headline)])
        return pd.concat(frames, ignore_index=True)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "bars",
        output: Any = None,
        quantity: str | None = None,
    ) -> Axes:
        """Draw the estimates with their intervals, and return the Axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure, sized for the number of inputs.
        kind : {"bars", "interactions", "outputs", "convergence"}, default "bars"
            Bars; a heat map of second-order indices; the estimates along several outputs, such
            as a time series; or `history` against the number of runs.
        output : optional
            Which of several outputs to draw. By default, indices are those of all outputs
            together, weighted by their variances.
        quantity : str, optional
            What ``"outputs"`` and ``"convergence"`` draw, by its name in `to_frame`. By default
            the total indices if there are any, else the main estimate.
        """
        check_choice("kind", kind, ["bars", "interactions", "outputs", "convergence"])
        at = self._place_of(output)
        default = "total_order" if "total_order" in self._numbers else self._headline[0]
        quantity = check_choice("quantity", quantity or default, list(self._numbers))
        if kind == "bars":
            return self._plot_bars(ax, at)
        if kind == "interactions":
            return self._plot_interactions(ax, at)
        if kind == "outputs":
            return self._plot_outputs(ax, quantity)
        return self._plot_convergence(ax, at, quantity)

    def _place_of(self, output: Any) -> int | None:
        if output is not None and output not in self.outputs:
            raise ValueError(f"output must be one of {listing(self.outputs)}, got {output!r}.")
        return None if output is None else self.outputs.index(output)

    def _read_runs(self) -> Any:
        if self._runs is None:
            raise RunsNotKept(
                "This result has no runs: it is from given data, or from before keep_runs existed."
            )
        return self._runs()

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        raise NotImplementedError

    def _plot_interactions(self, ax: Axes | None, at: int | None) -> Axes:
        raise ValueError("kind='interactions' needs a result of SobolIndices(second_order=True).")

    def _plot_outputs(self, ax: Axes | None, quantity: str) -> Axes:
        if len(self.outputs) == 1:
            raise ValueError("kind='outputs' needs several outputs, got one. Use kind='bars'.")
        series = _largest_first(self._labels.get(quantity, [quantity]), self._numbers[quantity])
        return plots().curves(ax, self.outputs, series, ("output", self._axis(quantity)))

    def _plot_convergence(self, ax: Axes | None, at: int | None, quantity: str) -> Axes:
        if not self._earlier and self.converged is None:
            raise ValueError(
                "kind='convergence' needs a history: fit with tol, or with warm starts."
            )
        results = (*self._earlier, self)
        numbers = np.array([result._of_output(at)[quantity] for result in results])
        if min(numbers.shape[1:3]) > 1:
            raise ValueError(
                f"quantity={quantity!r} differs between outputs. Choose one with output=."
            )
        labels = self._labels.get(quantity, [quantity]) if numbers.shape[1] == 1 else self.outputs
        series = _largest_first(labels, numbers.reshape(len(results), -1, len(COLUMNS)))
        runs = [result.n_evaluations for result in results]
        return plots().count_axis(
            plots().curves(ax, runs, series, ("runs", self._axis(quantity, at)))
        )

    def _of_output(self, at: int | None) -> Mapping[str, Array]:
        """The numbers of one output, or of all."""
        return self._numbers if at is None else {q: n[[at]] for q, n in self._numbers.items()}

    def _axis(self, quantity: str, at: int | None = None) -> str:
        of = "" if at is None else f" of {self.outputs[at]}"
        return f"{quantity.replace('_', ' ')}{of}, with {100 * self.confidence_level:g}% intervals"

    def _by_output(self, values: Array, name: str) -> float | pd.Series:
        if len(self.outputs) == 1:
            return float(values[0])
        return pd.Series(values, pd.Index(self.outputs, name="output"), name=name, copy=True)

    def _frame(self, numbers: Array, index: pd.Index) -> pd.DataFrame:
        """A table of ``(outputs, cells, COLUMNS)``, with an index level for several outputs."""
        if len(numbers) > 1:
            levels = [
                np.tile(index.get_level_values(i), len(numbers)) for i in range(index.nlevels)
            ]
            outputs = pd.Index(self.outputs).repeat(len(index))
            index = pd.MultiIndex.from_arrays([outputs, *levels], names=["output", *index.names])
        return keeping_text(
            pd.DataFrame(numbers.reshape(-1, len(COLUMNS)), index, COLUMNS, copy=True)
        )

    def _sheet(self) -> display.Sheet:
        """What is printed."""
        raise NotImplementedError

    def _facts(self) -> list[str]:
        facts = [f"{self.n_samples:,} rows"]
        if self.n_evaluations:
            facts.append(f"{self.n_evaluations:,} runs")
        facts.append(f"{100 * self.confidence_level:g}% intervals")
        if self.n_samples < FEW_SAMPLES:
            facts[-1] += " (rough, from so few rows)"
        return [*facts, "tol met"] if self.converged else facts

    def __repr__(self) -> str:
        return display.as_text(self._sheet())

    def _repr_html_(self) -> str:
        return display.as_html(self._sheet())
