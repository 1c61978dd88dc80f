"""What every result has."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._execution.progress import showing_steps
from .._inference.estimates import RARE_ROWS, SOURCES
from .._utils.checks import check_choice, listing
from .._utils.frames import keeping_text
from .._utils.labels import TimeLabels, text_of
from .._utils.names import ELEMENT, Label, Names, unit_of
from .._utils.pickles import Stored
from .._utils.types import Array
from .._utils.warnings import RunsNotKept
from . import display
from .caveats import caveats_on_plot
from .drawing import panels, plots
from .families import Family, families_of, series_of
from .numbers import COLUMNS, ESTIMATE, is_share, largest_first, longer_side, plain_number, widths
from .report import CAPTIONS, Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# The pictures that any result can draw: along its outputs, and as runs were added.

MOST_LINES, MOST_POINTS, MOST_STRIPS = 7, 60, 12


def along_outputs(result: Result, ax: Axes | None, quantity: str, output: Any = None) -> Axes:
    """Lines while they can be told apart, then a strip for each input, then a heat map."""
    series = _chosen_series(result, output)
    if len(result.outputs) == 1:
        raise ValueError("kind='outputs' needs several outputs, got one. Use kind='bars'.")
    labels = result._labels.get(quantity, [quantity])
    curves = _curves(labels, result._numbers[quantity][series.places])
    x, axis = series.axis(), result._axis(quantity)
    axis = axis if series.name is None else f"{series.name}: {axis}"
    outputs = series.members if x is None else x
    if len(curves) == 1 or (len(curves) <= MOST_LINES and len(outputs) <= MOST_POINTS):
        is_dated = x is not None and x.dtype.kind == "M"
        return plots().curves(ax, outputs, curves, ("" if is_dated else "output", axis))
    if ax is None and x is not None and len(curves) <= MOST_STRIPS:
        return panels().strips(x, curves, axis, is_share(quantity))
    return plots().shares_map(ax, list(curves), outputs, np.stack([*curves.values()], 1), axis)


def _chosen_series(result: Result, name: Any) -> Family:
    """The series of that name, or the first. If there is none, all the outputs."""
    series, outputs = series_of(result.outputs), result.outputs
    if named := [family for family in series if name is not None and family.name == name]:
        return named[0]
    result._place_of(name)  # refuses an unknown name
    return series[0] if series else Family(None, list(range(len(outputs))), list(outputs))


def _curves(labels: Sequence[Any], numbers: Array) -> dict[Any, Array]:
    """From ``(x, labels, 4)`` numbers, each label's curve, the highest first."""
    order = largest_first(np.fmax.reduce(numbers[..., ESTIMATE]))
    return {labels[j]: numbers[:, j] for j in order}


def convergence(result: Result, ax: Axes | None, quantity: str, at: int | None) -> Axes:
    """A curve for each input, or for each output. A single look at the runs is drawn as bars."""
    history = (*result._earlier, result)
    numbers = np.array([each._of_output(at)[quantity] for each in history])
    _, n_outputs, n_cells, _ = numbers.shape
    if n_outputs > 1 and n_cells > 1:
        raise ValueError(f"quantity={quantity!r} differs between outputs. Choose one with output=.")
    labels = result._labels.get(quantity, [quantity]) if n_outputs == 1 else result.outputs
    curves = _curves(labels, numbers.reshape(len(history), -1, len(COLUMNS)))
    axis = result._axis(quantity, at)
    if at is None and n_outputs < len(result.outputs):
        axis = f"pooled {axis}"
    if len(history) > 1:
        runs = [each.n_evaluations for each in history]
        return plots().count_axis(plots().curves(ax, runs, curves, ("runs", axis)))
    only = np.vstack(list(curves.values()))
    ax = plots().bars(ax, list(curves), {"": only}, axis)
    return plots().titled(ax, _on_one_look(result, only), fontsize=10)


def _on_one_look(result: Result, numbers: Array) -> str:
    widest = np.nan_to_num(longer_side(numbers)).max()
    look = "tol was met at the first look" if result.converged else "There was one look"
    size = (
        f"{result.n_evaluations:,} runs" if result.n_evaluations else f"{result.n_samples:,} rows"
    )
    return f"{look}, after {size}.\nThe widest interval here is ±{plain_number(widest, 2)}."


# The class.

KINDS = [
    "bars",
    "pooled",
    "interactions",
    "outputs",
    "effects",
    "runs",
    "fit",
    "distribution",
    "tornado",
    "sigma",
    "acceptability",
    "prices",
    "plane",
    "convergence",
]
FEW_SAMPLES = 50
ALONG_INPUTS = ("tornado", "effects", "runs")
NO_NAMES = Names()
MOST_LEADING, FEWEST_WEAK = 12, 3  # inputs in a report's first table, and in its line on the rest


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Stored):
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
    _budget: Mapping[str, Mapping[str, Array]] | None = None  # sources' shares of each width
    _runs: Callable[[], Any] | None = None
    _effects: Any = None  # the `FollowUp`, where there are inputs and runs
    _provenance: Any = None  # the call and the inputs, for a report
    _names: Names = NO_NAMES  # the labels and units
    _most_columns: int = 15  # in a plot along the inputs
    _is_labelled: bool = False  # if it is from `_for_reading`

    def summary(self) -> pd.DataFrame:
        """Return the table for reading."""
        raise NotImplementedError

    def to_frame(self) -> pd.DataFrame:
        """Return every estimate in long form: ``output``, ``quantity``, ``input``, four numbers."""
        keys = self._keys(self._numbers)
        numbers = np.concatenate(list(self._numbers.values()), axis=1).reshape(-1, len(COLUMNS))
        table = pd.DataFrame(keys, columns=["output", "quantity", "input"])
        return keeping_text(table.assign(**dict(zip(COLUMNS, numbers.T, strict=True))))

    def _keys(self, quantities: Iterable[str]) -> list[tuple[Any, str, Any]]:
        return [
            (output, quantity, label)
            for output in self.outputs
            for quantity in quantities
            for label in self._labels.get(quantity, [None])
        ]

    def _by_quantity(self, cells: Mapping[str, Array], columns: Sequence[str]) -> pd.DataFrame:
        """From ``(outputs, cells, columns)`` arrays. A quantity without inputs has "" for one."""
        keys = [(o, q, "" if label is None else label) for o, q, label in self._keys(cells)]
        index = pd.MultiIndex.from_tuples(keys, names=["output", "quantity", "input"])
        numbers = np.concatenate(list(cells.values()), axis=1).reshape(-1, len(columns))
        index = index if len(self.outputs) > 1 else index.droplevel(0)
        return keeping_text(pd.DataFrame(numbers, index, columns))

    @property
    def error_budget(self) -> pd.DataFrame:
        """The width of each interval by its source. A row adds up to ``ci_high - ci_low``.

        It is indexed by (``quantity``, ``input``), after ``output`` if there are several. The
        columns are ``sampling``, ``rare_rows``, ``surrogate``, ``extrapolation``, ``integration``,
        ``binning`` and ``distributions``.
        """
        if self._budget is None:
            raise ValueError(
                "error_budget needs a result of release 0.4.0 or later. Fit its runs again."
            )
        return self._by_quantity({q: self._widths_by_source(q) for q in self._numbers}, SOURCES)

    def _widths_by_source(self, quantity: str) -> Array:
        """``(outputs, cells, SOURCES)``. A width that no source claims is that of rare rows."""
        width, own = widths(self._numbers[quantity]), (self._budget or {}).get(quantity, {})
        shares = np.stack([own.get(source, 0.0) + 0 * width for source in SOURCES], axis=-1)
        shares[..., SOURCES.index(RARE_ROWS)] += ~shares.any(axis=-1)
        return shares * (width / shares.sum(axis=-1))[..., None]

    @property
    def history(self) -> pd.DataFrame:
        """The main estimates at each check of ``tol``, at each earlier warm start, and now."""
        frames = []
        for result in (*self._earlier, self):
            frame = result.to_frame()
            frame.insert(0, "n_samples", result.n_samples)
            frame.insert(0, "n_evaluations", result.n_evaluations)
            frames.append(frame[frame["quantity"].isin(self._headline)])
        return keeping_text(pd.concat(frames, ignore_index=True))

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
            - ``"fit"``: the surrogate's held-out predictions against the runs, the worst marked.
            - ``"distribution"``: the output's quantiles; for a series, a fan chart.
            - ``"tornado"``: the mean of the output with each input at its P10 and at its P90.
            - ``"sigma"``: for Morris' method, σ against μ*.
            - ``"acceptability"``, ``"prices"``, ``"plane"``: see `ValueResult.plot`.
            - ``"convergence"``: `history` against the number of runs.
        output : optional
            Which of several outputs to draw. For ``"outputs"`` or a fan chart, which series.
        quantity : str, optional
            What ``"outputs"`` and ``"convergence"`` draw, by its name in `to_frame`. By default
            the total indices if there are any, else the main estimate.
        """
        check_choice("kind", kind, KINDS)
        default = "total_order" if "total_order" in self._numbers else self._headline[0]
        quantity = check_choice("quantity", quantity or default, list(self._numbers))
        shown = self._for_reading()
        with self._showing_steps():
            drawn = shown._draw(kind, ax, self._names(output), quantity)
        return self._with_caveats(drawn, kind, output, whole_figure=ax is None)

    def _draw(self, kind: str, ax: Axes | None, output: Any, quantity: str) -> Axes:
        if kind == "outputs":
            return self._plot_outputs(ax, quantity, output)
        if kind == "convergence":
            at = self._output_to_follow(quantity) if output is None else self._place_of(output)
            return convergence(self, ax, quantity, at)
        if kind == "distribution":
            return self._plot_distribution(ax, output)
        return self._plot(kind, ax, self._place_of(output))

    def _with_caveats(self, ax: Axes, kind: str, output: Any, whole_figure: bool) -> Axes:
        caveats = caveats_on_plot(self.caveats, kind, self.outputs, self._drawn(kind, output))
        return plots().with_caveats(ax, caveats, whole_figure)

    def _drawn(self, kind: str, output: Any) -> list[list[int]]:
        """The places of the outputs in each panel of a plot."""
        if output is not None and output in self.outputs:
            return [[self.outputs.index(output)]]
        if kind == "outputs" or (kind == "distribution" and series_of(self.outputs)):
            return [_chosen_series(self, output).places]
        return [family.places for family in families_of(self.outputs)]

    def with_labels(
        self, labels: Mapping[Any, str] | None = None, units: Mapping[Any, str] | None = None
    ) -> Self:
        """Return the result with labels and units for its printout, its plots and its report.

        They add to any that its `Inputs` had. Its DataFrames keep the names.

        Parameters
        ----------
        labels, units : mapping of name to text, optional
            For inputs, groups, outputs, series and options. A single output is ``"f"``.
        """
        names = Names.of(labels, units)
        series = [
            parts[1] for o in self.outputs if isinstance(o, str) and (parts := ELEMENT.fullmatch(o))
        ]
        known = {
            *self.outputs,
            *series,
            *(label for each in self._labels.values() for label in each),
        }
        if unknown := [name for name in (*names.labels, *names.units) if name not in known | {"f"}]:
            with contextlib.suppress(RunsNotKept):  # a column of a group has no estimate of its own
                known |= set(self._made().names)
            if unknown := [name for name in unknown if name not in known]:
                raise ValueError(
                    f"labels and units must name inputs or outputs, such as "
                    f"{listing(sorted(known, key=str))}; got {listing(unknown)}."
                )
        return replace(self, _names=self._names.then(names))

    def _for_reading(self) -> Self:
        """A copy with labels in place of the names, for all that is printed or drawn."""
        if self._is_labelled:
            return self
        names, changes = self._names, dict[str, Any]()
        if names:
            changes["_labels"] = {q: names.of_all(each) for q, each in self._labels.items()}
        if names and hasattr(self, "inputs"):
            changes["inputs"] = tuple(names.of_all(self.inputs))
        if names and not isinstance(self.outputs, TimeLabels):
            changes["outputs"] = tuple(names.of_all(self.outputs))
        subject = text_of(names(self.outputs[0])) if len(self.outputs) == 1 else "output"
        title = self._title.replace("event f >", f"event {subject} >")
        return replace(self, _is_labelled=True, _title=title, **changes)

    def _output_label(self, k: int) -> Any:
        """With its unit. The outputs of a series without a name take those of ``"f"``."""
        whole, own = self._names("f"), self.outputs[k]
        if isinstance(own, str) or not isinstance(whole, Label):
            return own
        label = Label(text_of(own) if whole == "f" else f"{whole} at {text_of(own)}")
        label.unit = unit_of(whole)
        return label

    def _made(self) -> Sample:
        """The runs as numbers, with the inputs' labels."""
        made: Sample = self._follow_up().made(brief=True)
        return replace(made, labels=self._names.of_all(made.names)) if self._is_labelled else made

    def to_html(self, path: str | os.PathLike[str] | None = None, title: str | None = None) -> str:
        """Write a report as one self-contained page, and return its text.

        It opens with the answer and one picture. The caveats, the tables and further pictures
        follow, and then the inputs' distributions and the call that repeats the study.

        Parameters
        ----------
        path : path, optional
            The file to write.
        title : str, optional
            The page's heading.
        """
        leading, weak = self._leading()
        shown, (first, *others) = self._for_reading(), self._pictures()
        with self._showing_steps():
            page = Page(
                title=title,
                findings=shown._answers(),
                first_picture=partial(leading.plot, **first),
                definitions=shown._definitions(),
                sheet=leading._for_reading()._sheet(),
                on_the_rest=weak,
                whole_sheet=shown._sheet(),
                pictures=[
                    partial((leading if each["kind"] in ALONG_INPUTS else self).plot, **each)
                    for each in others
                ],
                captions=shown._captions(),
                provenance=self._provenance,
                names=self._names,
                made_runs=self.n_evaluations > 0,
            ).html()
        if path is not None:
            Path(path).expanduser().write_text(page, encoding="utf-8", errors="xmlcharrefreplace")
        return page

    def _showing_steps(self) -> AbstractContextManager[None]:
        return showing_steps(self._provenance.progress if self._provenance else "auto")

    def _findings(self) -> list[str]:
        """What it found, in a sentence or two."""
        raise NotImplementedError

    def _answers(self) -> list[str]:
        """The findings, with all else that a report opens with."""
        return self._findings()

    def _definitions(self) -> list[str]:
        """Of the measures that it shows."""
        return []

    def _leading(self) -> tuple[Self, str]:
        """The result without its weak inputs, and a sentence on those."""
        return self, ""

    def _only(self, sizes: Array, least: float) -> tuple[Self, Array]:
        """With the largest inputs of at least that size; and a mask of the others, if enough."""
        inputs: tuple[Any, ...] = vars(self)["inputs"]
        kept = [
            j
            for i, j in enumerate(largest_first(sizes)[:MOST_LEADING])
            if not i or sizes[j] >= least
        ]
        if len(inputs) - len(kept) < FEWEST_WEAK:
            return self, np.zeros(len(inputs), dtype=bool)
        names = tuple(inputs[j] for j in kept)
        by_input = {q for q, labels in self._labels.items() if labels == list(inputs)}

        def only(numbers: Mapping[str, Array]) -> dict[str, Array]:
            wanted = (q for q in numbers if not q.startswith("second_order"))
            return {q: numbers[q][:, kept] if q in by_input else numbers[q] for q in wanted}

        changes: dict[str, Any] = {
            "inputs": names,
            "_budget": None,
            "_most_columns": max(len(names), 4),
        }
        changes |= {
            f: only(own)
            for f in ("_numbers", "_pooled", "_worst_case")
            if (own := vars(self).get(f))
        }
        labels = {q: list(names) if q in by_input else each for q, each in self._labels.items()}
        return replace(self, _labels=labels, **changes), ~np.isin(np.arange(len(inputs)), kept)

    def _pictures(self) -> list[dict[str, Any]]:
        """The options of each plot in a report."""
        has_history = bool(self._earlier) and len(self.outputs) == 1
        return [{"kind": kind} for kind in (["bars", "convergence"] if has_history else ["bars"])]

    def _captions(self) -> Mapping[str, str]:
        return CAPTIONS

    def _place_of(self, output: Any) -> int | None:
        if output is not None and output not in self.outputs:
            raise ValueError(f"output must be one of {listing(self.outputs)}, got {output!r}.")
        return None if output is None else self.outputs.index(output)

    def _follow_up(self) -> Any:
        if self._effects is None:
            raise RunsNotKept("This result is from a release that kept no runs.")
        return self._effects

    def _read_runs(self) -> Any:
        if self._runs is None:
            raise RunsNotKept(
                "This result has no runs: it is from given data, or from before keep_runs existed."
            )
        return self._runs()

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind == "bars":
            return self._plot_bars(ax, at)
        needs = {"interactions": "SobolIndices(second_order=True)", "sigma": "MorrisScreening"}
        needs |= dict.fromkeys(
            ["acceptability", "prices", "plane"], "ValueOfInformation with costs"
        )
        raise ValueError(f"kind={kind!r} needs a result of {needs.get(kind, 'indices')}.")

    def _plot_outputs(self, ax: Axes | None, quantity: str, output: Any) -> Axes:
        return along_outputs(self, ax, quantity, output)

    def _plot_distribution(self, ax: Axes | None, output: Any) -> Axes:
        return self._plot("distribution", ax, None)

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        raise NotImplementedError

    def _output_to_follow(self, quantity: str) -> int | None:
        """The one whose convergence is drawn, unless the user chooses. None is for all."""
        return None

    def _of_output(self, at: int | None) -> Mapping[str, Array]:
        """The numbers of one output, or of all."""
        return self._numbers if at is None else {q: n[[at]] for q, n in self._numbers.items()}

    def _axis(self, quantity: str, at: int | None = None) -> str:
        of = "" if at is None else f" of {text_of(self._output_label(at))}"
        return f"{quantity.replace('_', ' ')}{of}, with {self._level}"

    def _by_output(self, values: Array, name: str) -> float | pd.Series:
        if len(self.outputs) == 1:
            return float(values[0])
        table = pd.DataFrame({name: values}, pd.Index(self.outputs, name="output"))
        return keeping_text(table)[name]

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

    @property
    def _level(self) -> str:
        return f"{100 * self.confidence_level:g}% intervals"

    def _facts(self) -> list[str]:
        facts = [] if self.n_samples == self.n_evaluations else [f"{self.n_samples:,} rows"]
        if self.n_evaluations:
            facts.append(f"{self.n_evaluations:,} runs")
        facts.append(self._level)
        if self.n_samples < FEW_SAMPLES:
            facts[-1] += f" (rough, from so few {facts[0].split()[-1]})"
        return [*facts, "tol met"] if self.converged else facts

    def __repr__(self) -> str:
        return display.as_text(self._for_reading()._sheet())

    def _repr_html_(self) -> str:
        return display.as_html(self._for_reading()._sheet())
