"""What every result has."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._checks import check_choice, listing
from .._frames import keeping_text
from .._labels import text_of
from .._types import Array
from . import display, result_plots
from .drawing import plots
from .four_numbers import COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ["bars", "pooled", "interactions", "outputs", "effects", "runs", "convergence"]
FEW_SAMPLES = 50


class RunsNotKept(ValueError, AttributeError):
    """A result cannot give back its runs. As an AttributeError, it lets ``hasattr`` say so."""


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
        The outputs' names. Dates and periods stay what they are.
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
    _effects: Any = None  # makes the main effects, where there are inputs and runs
    _provenance: Any = None  # the call and the inputs, for a report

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
        """Draw the estimates with their intervals, and return the Axes, or the first of several.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure, with as many panels as it takes.
        kind : str, default "bars"
            - ``"bars"``: the estimates. Named outputs get a panel each, or a heat map.
            - ``"pooled"``: the same for all outputs together, weighted by their variances.
            - ``"outputs"``: the estimates along the outputs, such as the days of a series.
            - ``"interactions"``: the second-order indices that are clearly there.
            - ``"effects"``: the mean of the output along each input; see `main_effects`.
            - ``"runs"``: the output against each input, with failed runs marked.
            - ``"convergence"``: `history` against the number of runs.
        output : optional
            Which of several outputs to draw. For ``"outputs"``, which of several series.
        quantity : str, optional
            What ``"outputs"`` and ``"convergence"`` draw, by its name in `to_frame`. By default
            the total indices if there are any, else the main estimate.
        """
        check_choice("kind", kind, KINDS)
        default = "total_order" if "total_order" in self._numbers else self._headline[0]
        quantity = check_choice("quantity", quantity or default, list(self._numbers))
        if kind == "outputs":
            drawn = result_plots.along_outputs(self, ax, quantity, output)
        elif kind == "convergence":
            at = self._output_to_follow(quantity) if output is None else self._place_of(output)
            drawn = result_plots.convergence(self, ax, quantity, at)
        else:
            drawn = self._plot(kind, ax, self._place_of(output))
        return plots().with_caveats(drawn, self.caveats, whole_figure=ax is None)

    def to_html(self, path: str | os.PathLike[str] | None = None, title: str | None = None) -> str:
        """Write a report as one self-contained page, and return its text.

        It has the finding, the caveats, the tables, the plots, the inputs' distributions, and the
        call that repeats the study.

        Parameters
        ----------
        path : path, optional
            The file to write.
        title : str, optional
            The page's heading.
        """
        from .report import page_of  # which needs this module

        page = page_of(self, title)
        if path is not None:
            Path(path).write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
        return page

    def _findings(self) -> list[str]:
        """What it found, in a sentence or two."""
        raise NotImplementedError

    def _pictures(self) -> list[dict[str, Any]]:
        """The options of each plot in a report."""
        has_history = bool(self._earlier) and len(self.outputs) == 1
        return [{"kind": kind} for kind in (["bars", "convergence"] if has_history else ["bars"])]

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

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind == "bars":
            return self._plot_bars(ax, at)
        needs = "SobolIndices(second_order=True)" if kind == "interactions" else "indices"
        raise ValueError(f"kind={kind!r} needs a result of {needs}.")

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        raise NotImplementedError

    def _output_to_follow(self, quantity: str) -> int | None:
        """The one whose convergence is drawn, unless the user chooses. None is for all."""
        return None

    def _of_output(self, at: int | None) -> Mapping[str, Array]:
        """The numbers of one output, or of all."""
        return self._numbers if at is None else {q: n[[at]] for q, n in self._numbers.items()}

    def _axis(self, quantity: str, at: int | None = None) -> str:
        of = "" if at is None else f" of {text_of(self.outputs[at])}"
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
