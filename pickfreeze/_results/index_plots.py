"""Which picture a result with indices draws, and of which numbers."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.sample import Sample
from .._utils.checks import flagged, listing
from .._utils.labels import text_of
from .._utils.names import with_unit
from .._utils.types import Array
from .drawing import panels, plots
from .families import FEW, families_of, series_of, variances_of
from .index_text import IMPORTANT, SEEN, ceiling
from .index_views import BY_INPUT, IndexData, View, largest_pairs, notable_pairs, on_other_pairs
from .numbers import ENDS, ESTIMATE, LOW, given_number, largest_first
from .surrogate import FittedSurrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PANELS = 12  # of inputs, for one output
MOST_BESIDE = 5  # for each of several
NORMAL_SWING = 2.563  # from P10 to P90, in standard deviations
WITH_PARTNERS = {  # captions
    "effects": "The mean of the output if one input is known, with what that tells of others.",
    "tornado": "The mean of the output if one input is known to be low, or to be high.",
}
SHARE_AXIS = (-0.3, 1.3)
FAN = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
CURVE = np.r_[0.01, np.arange(1, 40) / 40, 0.99]


def bars(result: IndexData, ax: Axes | None, views: Sequence[View]) -> Axes:
    """A panel for each view. Many views, or several on one given Axes, make a heat map."""
    main, names = views[0].main, [name for name in BY_INPUT if name in views[0].numbers]
    sizes = np.array([view.numbers[main] for view in views])
    order = largest_first(np.fmax.reduce([view.sizes for view in views]))
    labels = [result.inputs[j] for j in order]
    if len(views) > (FEW if ax is None else 1):
        columns = [view.label for view in views]
        return plots().shares_map(ax, labels, columns, sizes[:, order], result._axis(main))
    axis = result._axis("share of variance" if len(names) > 1 else main)
    axes: list[Any] = [ax] if len(views) == 1 else panels().for_bars(len(views), len(labels), axis)
    for i, view in enumerate(views):
        series = {name.replace("_", " "): view.numbers[name][order] for name in names}
        behind = {}
        if result._worst_case and len(view.places) == 1:
            ends = (result._worst_case[name][view.places[0], order] for name in names)
            behind = dict(zip(series, ends, strict=True))
        noise = view.numbers.get("noise_share")
        axes[i] = plots().bars(axes[i], labels, series, axis, noise, len(views) > 1, behind)
        if len(result.outputs) > 1 or result.threshold is not None:
            plots().titled(axes[i], _subject(result, view.label))
    _within_reach_of_shares(axes[0], [view.numbers[name] for view in views for name in names])
    return axes[0] if len(views) == 1 else panels().with_legend(axes)


def _within_reach_of_shares(ax: Axes, numbers: Sequence[Array]) -> None:
    """Cut off intervals that go far beyond 0 or 1. Panels share their axis with such an output."""
    low, high = np.nan_to_num(np.vstack(numbers)[:, ENDS]).T
    if low.min() < SHARE_AXIS[0] or high.max() > SHARE_AXIS[1]:
        ax.set_xlim(np.clip(ax.get_xlim(), *SHARE_AXIS).tolist())


def _subject(result: IndexData, label: Any) -> str:
    name = text_of(label)
    return name if result.threshold is None else f"{name} > {given_number(result.threshold)}"


def interactions(result: IndexData, ax: Axes | None, views: Sequence[View]) -> Axes:
    """Only of the inputs that are in a pair which is clearly there."""
    any_there = any(len(notable_pairs(view.numbers["second_order"])) for view in views)
    if len(views) > (FEW if ax is None and any_there else 1):
        views = [largest_pairs(views)]
    axes: list[Any] = (
        [ax] if len(views) == 1 else panels().grid(len(views), 5.2, 4.2, most_columns=2)
    )
    i, j = np.triu_indices(len(result.inputs), k=1)
    for k, view in enumerate(views):
        pairs = view.numbers["second_order"]
        notable = notable_pairs(pairs)
        shown = np.union1d(i[notable], j[notable])
        among = np.isin(i, shown) & np.isin(j, shown)
        title = result._axis("second_order")
        title = f"{view.label}\n{title}" if len(result.outputs) > 1 else title
        remark = on_other_pairs(view.pair_limits[~among], len(shown) > 0)
        labels = [result.inputs[each] for each in shown]
        axes[k] = plots().heat_map(axes[k], labels, pairs[among], title, remark)
    return axes[0]


def effects(result: IndexData, ax: Axes | None, at: int | None) -> Axes:
    made = result._made()
    outputs, columns, remark = _chosen(result, made, ax, at)
    follow_up, cells, held = result._follow_up(), [], []
    partners = follow_up.partners(made)
    for k, own in zip(outputs, columns, strict=True):
        curves = follow_up.along(made, k, own)
        cells.append([(made.names[j], curves[j][0], curves[j][1][0]) for j in own])
        for j, (_, values, numbers) in zip(own, cells[-1], strict=True):
            alone = follow_up.held_effect(made, k, j, values) if partners[j] else None
            held.append(None if alone is None else alone + np.nanmean(numbers[:, ESTIMATE] - alone))
    remarks = [
        f"Bands are {result._level}.",
        *on_partners(made, partners, np.ravel(columns).tolist()),
    ]
    if any(each is not None for each in held):
        remarks.append(
            "A dashed curve is the surrogate's effect with the other inputs held as they are."
        )
    names = [_mean_of(result, k) for k in outputs]
    of_events = (
        result._numbers["mean"][outputs, 0, ESTIMATE].tolist() if follow_up.is_of_event else []
    )
    return panels().effects(ax, cells, names, " ".join([*remarks, remark]), held, of_events)


def _mean_of(result: IndexData, k: int) -> str:
    label = result._output_label(k)
    if result.threshold is None:
        return with_unit(label, f"mean of {text_of(label)}")
    return f"P({_subject(result, label)})"


def on_partners(
    made: Sample, partners: Sequence[Sequence[int]], columns: Sequence[int]
) -> Iterator[str]:
    """On the columns whose mean output is not their own effect."""
    if linked := [made.names[j] for j in dict.fromkeys(columns) if partners[j]]:
        yield (
            f"Because of correlation, the mean shown for {listing(linked, 4)} includes the effect "
            f"of the inputs that vary with it. It is not the effect of changing one input alone."
        )


def tornado(result: IndexData, ax: Axes | None, at: int | None) -> Axes:
    made = result._made()
    if not made.varying:
        raise ValueError("No input varies in these runs, so there is nothing to draw.")
    (outputs, remarks), count = (
        _outputs(result, ax, at),
        min(len(made.varying), result._most_columns),
    )
    height = plots().height_of_bars(count) + 0.3
    axes: list[Any] = [ax] if ax is not None else panels().grid(len(outputs), 6.4, height, 2)
    for panel, k in zip(axes, outputs, strict=True):
        curves = result._follow_up().at_deciles(made, k, _ranked(result, made, k)[:count])
        swings = [
            _swing(made.names[j], values, numbers[0], made.is_categorical(j))
            for j, (values, numbers) in curves.items()
        ]
        remarks += _on_swings(result, k, swings)
        remarks += on_partners(made, result._follow_up().partners(made), list(curves))
        if "mean" in result._numbers:
            mean = result._numbers["mean"][k, 0, ESTIMATE]
        else:
            mean = np.nanmean(made.y[k])
        plots().tornado(panel, swings, mean, f"{_mean_of(result, k)}, with {result._level}")
    if len(made.varying) > count:
        remarks.append(f"Inputs that matter less are left out: {len(made.varying) - count}.")
    if any(made.is_categorical(j) for j in made.varying):
        remarks.append("A category is shown at its values with the least and the greatest mean.")
    return plots().remarked(axes[0], " ".join(dict.fromkeys(remarks)), whole_figure=ax is None)


def _on_swings(result: IndexData, k: int, swings: Sequence[tuple[Any, ...]]) -> Iterator[str]:
    """On inputs whose bars do not show how much they matter."""
    names, _, numbers, _ = zip(*swings, strict=True)
    means = np.array(numbers)[..., ESTIMATE]
    if lacking := flagged(names, np.isnan(means).any(axis=1)):
        yield f"No run has succeeded at one end of {listing(lacking, 3)}."
    view, variance = result._views(k)[0], variances_of(result._numbers)[k]
    surely = dict(zip(result.inputs, np.nan_to_num(view.numbers[view.main][:, LOW]), strict=True))
    least = np.array([surely.get(name, 0.0) for name in names])
    shown = (
        np.ptp(means, axis=1) ** 2 / NORMAL_SWING**2
    )  # the variance that such a swing stands for
    if missed := flagged(names, (least > IMPORTANT) & (shown < SEEN * least * variance)):
        yield (
            f"The bars understate {listing(missed, 3)}: see the indices. That happens if an effect "
            f"is not monotone, lies beyond P10 or P90, needs an interaction, or is cancelled by a "
            f"correlated input."
        )


def _swing(name: Any, values: Array, numbers: Array, is_categorical: bool) -> tuple[Any, ...]:
    """As `plots.tornado` takes it. ``numbers`` has the output's mean at each of the values."""
    means, ends = numbers[:, ESTIMATE], (0, -1)
    if is_categorical:
        ends = largest_first(-means)[0], largest_first(means)[0]
    span = np.fmin.reduce(means), np.fmax.reduce(means)
    return name, values[list(ends)], numbers[list(ends)], span


def runs(result: IndexData, ax: Axes | None, at: int | None) -> Axes:
    made = result._made()
    outputs, columns, remark = _chosen(result, made, ax, at)

    cells = [[runs_along(made, j, k) for j in own] for k, own in zip(outputs, columns, strict=True)]
    names = [with_unit(result._output_label(k)) for k in outputs]
    return panels().runs(ax, cells, names, result.threshold, remark)


def runs_along(made: Sample, j: int, k: int) -> tuple[Any, Array, Array]:
    """A column's name, its values, and those of one output."""
    order = np.argsort(made.x[:, j], kind="stable")  # text keeps the order that it was given in
    return made.names[j], made.shown(j, made.x[order, j]), made.y[k, order]


def fit(result: IndexData, surrogate: FittedSurrogate, ax: Axes | None, at: int | None) -> Axes:
    (outputs, remarks), (rows, actual, predicted) = _outputs(result, ax, at), surrogate._held_out()
    r2 = (result._surrogate or result._control)["r2"]
    if result._control and result.threshold is not None:  # that of the control is the event's
        r2 = 1 - np.nanvar(actual - predicted, axis=1) / np.maximum(
            np.nanvar(actual, axis=1), 1e-300
        )
    titles = [
        f"{plots().short(result.outputs[k])}: held-out R² {r2[k]:z.4f}{ceiling(result, k)}"
        for k in outputs
    ]
    cells = [(actual[k], predicted[k]) for k in outputs]
    return panels().fits(ax, rows, cells, titles, result.threshold, " ".join(remarks))


def distribution(result: IndexData, ax: Axes | None, output: Any) -> Axes:
    """A fan chart of the first series, or of the named one; else a panel for each output."""
    level = result._level
    series = [each for each in series_of(result.outputs) if output in (None, each.name)]
    if series and output not in result.outputs:
        numbers = result._follow_up().quantiles(FAN, series[0].places)
        x, name = series[0].axis(), series[0].name
        labels = series[0].members if x is None else x
        name = result._names.labels.get("f", "output") if name is None else name
        axis = with_unit(result._output_label(series[0].places[0]), name)
        return plots().fan(ax, labels, FAN, numbers, axis, level)
    outputs, remarks = _outputs(result, ax, result._place_of(output))
    numbers = result._follow_up().quantiles(CURVE, outputs)
    remark = " ".join([f"Bands are {level}.", *remarks])
    names = [result._output_label(k) for k in outputs]
    return panels().distributions(ax, CURVE, numbers, names, result.threshold, remark)


def _outputs(result: IndexData, ax: Axes | None, at: int | None) -> tuple[list[int], list[str]]:
    """Those to draw, and what was left out."""
    remarks, variances = [], variances_of(result._numbers)
    families = [[at]] if at is not None else [each.places for each in families_of(result.outputs)]
    if len(families) > (room := FEW if ax is None else 1):
        remarks.append("There are more outputs; choose with output=.")
    outputs = [places[variances[places].argmax()] for places in families[:room]]
    if any(len(places) > 1 for places in families[:room]):
        remarks.append("A series is shown where it varies most.")
    return outputs, remarks


def _chosen(
    result: IndexData, made: Sample, ax: Axes | None, at: int | None
) -> tuple[list[int], list[list[int]], str]:
    """The outputs to draw; for each, the columns that matter most; and what was left out."""
    outputs, remarks = _outputs(result, ax, at)
    count = min(MOST_PANELS if len(outputs) == 1 else MOST_BESIDE, result._most_columns)
    if ax is not None:
        count = 1
    if len(made.varying) > count:
        remarks.append(f"Inputs that matter less are left out: {len(made.varying) - count}.")
    return outputs, [_ranked(result, made, k)[:count] for k in outputs], " ".join(remarks)


def _ranked(result: IndexData, made: Sample, k: int) -> list[int]:
    return ranked_columns(made, result.inputs, result._views(k)[0].sizes)


def ranked_columns(made: Sample, inputs: Sequence[Any], sizes: Array) -> list[int]:
    """A column in a group or a Joint has no size. It counts as the largest of those does."""
    size_of = dict(zip(inputs, np.nan_to_num(sizes), strict=True))
    in_groups = max((size for name, size in size_of.items() if name not in made.names), default=0)
    return sorted(made.varying, key=lambda j: -size_of.get(made.names[j], in_groups))
