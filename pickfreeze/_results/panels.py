"""Figures of several panels. Each function returns the first panel."""

from __future__ import annotations

import itertools
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils.names import with_unit
from .._utils.types import Array
from .numbers import ESTIMATE, plain_number
from .plots import COLOURS, FAILED, PLAIN, along, height_of_bars, pyplot, remarked, short, tidy
from .ticks import Roomy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RARE = 0.01  # a probability
MOST_DOTS, MOST_MARKED = 3000, 3
Cells = Sequence[Sequence[tuple[Any, Array, Array]]]  # by output: an input, its values, the numbers


def grid(count: int, width: float, height: float, most_columns: int, **shared: Any) -> list[Any]:
    """So many panels of that size, in rows of even length."""
    rows = math.ceil(count / most_columns)
    columns = math.ceil(count / rows)
    size = width * columns + 0.7, height * rows + 0.5
    axes = pyplot.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **shared
    )[1]
    axes[0, 0].figure.get_layout_engine().set(w_pad=0.08)
    for unused in axes.flat[count:]:
        unused.remove()
    return list(axes.flat[:count])


def for_bars(count: int, n_labels: int, axis: str) -> list[Any]:
    axes = grid(count, 3.0, height_of_bars(n_labels) - 0.3, 3, sharex=True, sharey=True)
    for ax in axes:
        ax.tick_params(labelbottom=True)
    remarked(axes[0], f"{axis[0].upper()}{axis[1:]}.", whole_figure=True)
    return axes


def with_legend(axes: list[Any]) -> Axes:
    """In the last panel, where the smallest bars are."""
    if len(axes[-1].get_legend_handles_labels()[0]) > 1:
        axes[-1].legend(loc="best", frameon=False, fontsize=9)
    return axes[0]


def strips(x: Array, series: Mapping[Any, Array], axis: str, is_share: bool) -> Axes:
    """A strip for each input along a long series of outputs, all on one scale."""
    axes = grid(len(series), 7.5, 0.8 if len(series) > 4 else 1.3, 1, sharex=True, sharey=True)
    order = np.argsort(x, kind="stable")
    for ax, (name, numbers) in zip(axes, series.items(), strict=True):
        estimate, _, low, high = numbers[order].T
        ax.fill_between(x[order], low, high, color=COLOURS[5], alpha=0.4, linewidth=0)
        ax.plot(x[order], estimate, color=COLOURS[0], linewidth=0.7 if len(x) > 200 else 1.4)
        ax.set_ylabel(short(name), rotation=0, ha="right", va="center", **PLAIN)
        ax.margins(x=0)
        tidy(ax, "y")
    if is_share:
        estimates = np.nan_to_num([numbers[:, ESTIMATE] for numbers in series.values()])
        top = float(np.clip(estimates.max(), 0.01, 1))
        axes[0].set_ylim(-0.08 * top, 1.1 * top)  # so that a line at 0 shows
    along(axes[-1], x)
    axes[0].set_title(axis, loc="left", **PLAIN)
    return axes[0]


def laid_out(
    ax: Axes | None, cells: Cells, names: Sequence[str], remark: str
) -> Iterator[tuple[Axes, Array, Array]]:
    """A panel for each cell, with its labels. One output's panels share their scale."""
    count = sum(map(len, cells))
    if not count:
        raise ValueError("No input varies in these runs, so there is nothing to draw.")
    if len(cells) == 1:
        axes: list[Any] = [ax] if ax is not None else grid(count, 2.4, 2.2, 4, sharey=True)
    else:
        axes = grid(count, 2.1, 2.0, len(cells[0]), sharey="row")
    remarked(axes[0], remark, whole_figure=ax is None)
    flat = [(name, *cell) for name, own in zip(names, cells, strict=True) for cell in own]
    for panel, (output, name, x, numbers) in zip(axes, flat, strict=True):
        panel.set_xlabel(textwrap.fill(with_unit(name, short(name)), 26), **PLAIN)
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(textwrap.fill(output, 22, max_lines=3), **PLAIN)
        yield tidy(panel, "y"), _placed(panel, x), numbers


def _placed(ax: Axes, x: Array) -> Array:
    """Text gets a tick for each value, and numbers that span decades a logarithmic axis."""
    if x.dtype.kind not in "iuf":
        places, labels = pd.factorize(x)
        ticks = [short(label) for label in labels]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if len("".join(ticks)) > 18 else {}
        ax.set_xticks(range(len(labels)), ticks, fontsize=8, **slant, **PLAIN)
        ax.set_xlim(-0.5, len(labels) - 0.5)
        return places
    low, middle, high = np.quantile(x, [0, 0.5, 1])
    if 0 < 30 * low < high and middle < high / 6:
        ax.set_xscale("log")
        ax.locator_params(axis="x", numticks=5)
    else:
        ax.xaxis.set_major_locator(Roomy(integer=bool(np.all(x == np.round(x)))))
    return x


def has_few_values(x: Array) -> bool:
    return len(x) <= 8 or x.dtype.kind == "i"


def mean_along(ax: Axes, x: Array, numbers: Array, colour: str) -> Any:
    """A line with its band; or for a few values, points with their intervals."""
    estimate, _, low, high = numbers.T
    if has_few_values(x):
        ax.vlines(x, low, high, color=colour)
        return ax.plot(x, estimate, "o", color=colour, markersize=4)[0]
    ax.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    return ax.plot(x, estimate, color=colour)[0]


def effects(
    ax: Axes | None,
    cells: Cells,
    names: Sequence[str],
    remark: str,
    held: Sequence[Array | None] = (),
    probabilities: Sequence[float] = (),
) -> Axes:
    """``held`` has any second curve of each cell: that with the other inputs held as they are.

    ``probabilities`` has that of each output's event, if any. A rare one gets a logarithmic axis.
    """
    panels = list(laid_out(ax, cells, names, remark))
    for (panel, x, numbers), alone in itertools.zip_longest(panels, held):
        mean_along(panel, x, numbers, COLOURS[0])
        if alone is not None:
            panel.plot(x, alone, "--", color=COLOURS[3])
    start = 0
    for own, p in zip(cells, probabilities or [1.0] * len(cells), strict=True):
        if own:
            panel, stacked = panels[start][0], np.vstack([numbers for _, _, numbers in own])
            if 0 < p < RARE:
                panel.set(yscale="log", ylim=(p / 100, 2 * np.nanmax([p, *stacked[:, 0]])))
            else:
                _fit_to_most_bands(panel, stacked)
        start += len(own)
    return panels[0][0]


def _fit_to_most_bands(ax: Axes, numbers: Array) -> None:
    """A few very wide bands, at values that were hardly run, may leave the picture."""
    estimate, _, low, high = numbers[np.isfinite(numbers).all(axis=1)].T
    if len(estimate):
        bottom = min(estimate.min(), np.quantile(low, 0.1))
        top = max(estimate.max(), np.quantile(high, 0.9))
        if (margin := (top - bottom) / 2) > 0 and high.max() - low.min() > 6 * margin:
            ax.set_ylim(max(low.min(), bottom - margin), min(high.max(), top + margin))


def runs(
    ax: Axes | None, cells: Cells, names: Sequence[str], threshold: float | None, remark: str
) -> Axes:
    """Failed runs have no output, so they stand as crosses along the top."""
    by_output = [y for own in cells for _, _, y in own[:1]]
    if by_output and (n_runs := len(by_output[0])) > MOST_DOTS:
        remark += f" At most {MOST_DOTS:,} of {n_runs:,} runs are drawn."
    if any(np.isnan(y).any() for y in by_output):
        remark += " Crosses along the top are failed runs."
    panels = list(laid_out(ax, cells, names, remark))
    for panel, x, y in panels:
        rng = np.random.default_rng(0)
        if len(values := np.unique(x)) <= 20:  # spread them, so that they do not hide one another
            x = x + rng.uniform(-0.2, 0.2, len(x)) * np.diff(values).min(initial=np.ptp(values))
        some = rng.permutation(len(x))[:MOST_DOTS]
        x, y, failed = x[some], y[some], np.isnan(y[some])
        size, alpha = np.interp(len(x), [100, MOST_DOTS], [4, 2]), 0.8 if len(x) < 300 else 0.35
        panel.plot(x[~failed], y[~failed], "o", color=COLOURS[0], ms=size, mew=0, alpha=alpha)
        if failed.any():
            top, place = np.ones(failed.sum()), panel.get_xaxis_transform()
            panel.plot(x[failed], top, "x", color=FAILED, ms=4, transform=place, clip_on=False)
        if threshold is not None:
            panel.axhline(threshold, color=COLOURS[1], linewidth=1)
    return panels[0][0]


def fits(
    ax: Axes | None,
    runs: Array,
    cells: Sequence[tuple[Array, Array]],
    titles: Sequence[str],
    threshold: float | None,
    remark: str,
) -> Axes:
    """Each cell has an output's actual and predicted values."""
    axes: list[Any] = [ax] if ax is not None else grid(len(cells), 4.2, 3.8, 3)
    for panel, (actual, predicted), title in zip(axes, cells, titles, strict=True):
        errors = np.nan_to_num(np.abs(actual - predicted), nan=-1.0)
        worst = np.argsort(-errors, kind="stable")[:MOST_MARKED]
        worst = worst[errors[worst] > 0]
        some = np.random.default_rng(0).permutation(len(runs))[:MOST_DOTS]
        panel.plot(actual[some], predicted[some], "o", color=COLOURS[0], ms=3.5, mew=0, alpha=0.6)
        panel.plot(actual[worst], predicted[worst], "o", color=FAILED, ms=6, mfc="none")
        for rank, i in enumerate(worst.tolist()):  # one below another, as they may be close
            place = {"xytext": (6, -3 - 9 * rank), "textcoords": "offset points"}
            panel.annotate(str(runs[i]), (actual[i], predicted[i]), fontsize=8, **place)
        if len(known := actual[~np.isnan(actual)]):
            panel.axline((known[0], known[0]), slope=1, color="0.6", linewidth=0.8, zorder=0)
        if threshold is not None:
            panel.axhline(threshold, color=COLOURS[1], linewidth=1)
            panel.axvline(threshold, color=COLOURS[1], linewidth=1)
        panel.set(xlabel="actual", ylabel="predicted")
        tidy(panel, "both").set_title(title, loc="left", fontsize=9, **PLAIN)
    remark = f"The runs that were missed most have their numbers. {remark}"
    return axes[0] if ax is not None else remarked(axes[0], remark, whole_figure=True)


def distributions(
    ax: Axes | None,
    levels: Array,
    quantiles: Array,
    names: Sequence[Any],
    threshold: float | None,
    remark: str,
) -> Axes:
    """From ``(outputs, levels, 4)`` numbers. An interval that is open runs to the panel's edge."""
    axes: list[Any] = [ax] if ax is not None else grid(len(names), 4.6, 3.2, 3, sharey=True)
    for panel, numbers, name in zip(axes, quantiles, names, strict=True):
        estimate, _, low, high = numbers.T
        values = np.array([estimate, low, high])
        if len(known := values[np.isfinite(values)]):
            low, high = np.clip([low, high], known.min(), known.max())
        panel.plot(estimate, levels, color=COLOURS[0])
        panel.fill_betweenx(levels, low, high, color=COLOURS[0], alpha=0.2, linewidth=0)
        for i in np.flatnonzero(np.isin(levels, [0.1, 0.5, 0.9])).tolist():
            panel.plot(estimate[i], levels[i], "o", color=COLOURS[0], ms=4)
            text, place = (
                f"P{100 * levels[i]:g}: {plain_number(estimate[i])}",
                (estimate[i], levels[i]),
            )
            panel.annotate(text, place, xytext=(6, -9), textcoords="offset points", fontsize=8)
        if threshold is not None:
            panel.axvline(threshold, color=COLOURS[1], linewidth=1)
        panel.set_xlabel(with_unit(name, short(name)), **PLAIN)
        tidy(panel, "y").set_ylim(0, 1)
    axes[0].set_ylabel("cumulative probability")
    return remarked(axes[0], remark, whole_figure=ax is None)
