"""Plots of estimates with their intervals. They change no global style, and never call ``show``.

Users' names are drawn as plain text, never as mathematics.
"""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._utils.labels import text_of
from .._utils.names import unit_of
from .._utils.types import Array
from .numbers import ESTIMATE, HIGH, LOW, largest_first, longer_side, plain_number

try:
    from matplotlib import dates, pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import FuncFormatter

    from .ticks import Roomy, in_full
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install it with 'pip install matplotlib', or with the plot extra: "
        "pip install 'pickfreeze[plot]' (in a clone, pip install '.[plot]')."
    ) from error

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777")
FAILED, CAVEAT = COLOURS[3], "#9A5B00"
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LEAST_POINTS_A_ROW = 9
MAX_LABEL = 40
TURNS = 0.03  # of the widest swing: a curve that goes so far beyond its ends gets a grey bar
MAX_ANNOTATED = 12
MOST_LABELLED, NEAR_ORIGIN = 15, 0.05  # points; and a share of the axes


def height_of_bars(n_labels: int) -> float:
    return 1.1 + n_labels * float(np.interp(n_labels, [5, 40], [0.45, 0.17]))


def bars(
    ax: Axes | None,
    labels: Sequence[Any],
    series: Mapping[str, Array],
    axis: str,
    noise: Array | None = None,
    among: bool = False,
    worst_case: Mapping[str, Array] | None = None,
) -> Axes:
    """A group of bars for each label, from the top. ``series`` holds ``(labels, 4)`` numbers.

    If it is ``among`` other panels, the figure has the legend and the axis' label. ``worst_case``
    has ``(labels, 2)`` ends, which are drawn lightly behind each series.
    """
    n, width = len(labels), 0.8 / len(series)
    if ax is None:
        ax = new_axes(6.4, height_of_bars(n + (noise is not None)))
    elif not among and n > (room := max(int(_height_in_points(ax) / LEAST_POINTS_A_ROW), 1)):
        axis, n = f"{axis} (the first {room} of {n})", room
    lines = {"ecolor": ax.xaxis.label.get_color(), "elinewidth": 1, "capsize": 2 if n <= 20 else 0}

    def draw(y: Array, numbers: Array, **style: Any) -> None:
        estimate, _, low, high = numbers.T
        errors = np.abs([estimate - low, high - estimate])
        ax.barh(y, estimate, width, xerr=errors, error_kw=lines, **style)

    ticks = [short(label) for label in labels[:n]]
    if noise is not None:
        draw(np.array([n]), noise, color="0.65")
        ticks.append("(noise)")
    for i, (name, numbers) in enumerate(series.items()):
        y = np.arange(n) + (i - (len(series) - 1) / 2) * width
        draw(y, numbers[:n], color=COLOURS[i], label=name)
        if worst_case:
            low, high = worst_case[name][:n].T
            label = "worst case" if i == len(series) - 1 else ""
            ax.hlines(y, low, high, "0.5", label=label, alpha=0.35, linewidth=4, zorder=1.5)
    size = 7 if n > 30 or _height_in_points(ax) < 12 * n else None
    ax.set_yticks(range(len(ticks)), ticks, fontsize=size, **PLAIN)
    ax.set_ylim(len(ticks) - 0.4, -0.6)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.tick_params(axis="x", top=n > 30, labeltop=n > 30)
    if not among:
        ax.set_xlabel(axis, **PLAIN)
    if not among and len(series) > 1:
        inside = {"loc": "lower right" if n <= 30 else "center right"}
        above: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "ncols": 3}
        ax.legend(frameon=False, **(above if noise is not None and n <= 30 else inside))
    return tidy(ax, "x")


def shares_map(
    ax: Axes | None,
    inputs: Sequence[Any],
    outputs: Sequence[Any] | Array,
    shares: Array,
    title: str,
) -> Axes:
    """A row for each input, from ``(outputs, inputs, 4)`` shares. An array is a true axis."""
    n, count = len(inputs), len(outputs)
    is_named = not isinstance(outputs, np.ndarray)
    width = float(np.clip(3 + 0.55 * count, 5, 10)) if is_named else 9.0
    ax = ax or new_axes(width, 2 + n * float(np.interp(n, [5, 40], [0.38, 0.16])))
    x = np.arange(count) if is_named else np.asarray(outputs)
    order, top = np.argsort(x, kind="stable"), max(np.nan_to_num(shares[..., ESTIMATE]).max(), 0.01)
    colours: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "vmax": top, "rasterized": True}
    mesh = ax.pcolormesh(
        x[order], np.arange(n), shares[order, :, ESTIMATE].T, shading="nearest", **colours
    )
    ax.figure.colorbar(mesh, ax=ax, shrink=0.8, aspect=30)
    size = 7 if n > 30 or _height_in_points(ax) < 12 * n else None
    ax.set_yticks(range(n), [short(name) for name in inputs], fontsize=size, **PLAIN)
    ax.set_ylim(n - 0.5, -0.5)
    if is_named:
        _name_ticks(ax, outputs, 40)
    else:
        along(ax, x)
    in_full(ax)
    reaches = np.nan_to_num(longer_side(shares))
    if is_named and count <= MAX_ANNOTATED and n <= 30:
        for (k, j), estimate in np.ndenumerate(shares[..., ESTIMATE]):
            colour = _text_colour(estimate, top, is_faint=not estimate >= 0.005)
            ax.text(k, j, f"{estimate:z.2f}", ha="center", va="center", fontsize=8, color=colour)
    ends = f"typically ±{np.median(reaches.max(axis=1)):.2g}, at most ±{reaches.max():.2g}"
    ax.spines[:].set_visible(False)
    return titled(ax, f"{title}\n{ends}", fontsize=10)


def _text_colour(value: float, top: float, is_faint: bool) -> str:
    """For a number in a cell whose blue is darkest at ``top``."""
    if value > 0.6 * top:
        return "white"
    return "0.5" if is_faint else "black"


def heat_map(ax: Axes | None, labels: Sequence[Any], pairs: Array, title: str, remark: str) -> Axes:
    """``pairs`` holds four numbers for each pair, in the order of the upper triangle."""
    n = len(labels)
    if not n:
        ax = ax or new_axes(5.2, 1.6)
        ax.text(0.5, 0.5, remark, ha="center", va="center", fontsize=13, transform=ax.transAxes)
        ax.set_axis_off()
        return titled(ax, title, fontsize=10)
    side = float(np.clip(2.5 + 0.4 * n, 4, 9) if n <= 50 else 0.13 * n + 2)
    ax = ax or new_axes(side + 1.2, side)
    i, j = np.triu_indices(n, k=1)
    grid = np.full((n, n), np.nan)
    grid[j, i] = pairs[:, ESTIMATE]
    top = max(float(np.nan_to_num(pairs[:, ESTIMATE]).max()), 0.01)
    image = ax.imshow(grid[1:, :-1], cmap="Blues", vmin=0, vmax=top)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="pure interaction")
    names, size = [short(label) for label in labels], 7 if n > 25 else None
    upright = n <= 12 and max(map(len, names)) <= 5
    ax.set_xticks(range(n - 1), names[:-1], rotation=0 if upright else 90, fontsize=size, **PLAIN)
    ax.set_yticks(range(n - 1), names[1:], fontsize=size, **PLAIN)
    cells = zip(i.tolist(), (j - 1).tolist(), pairs, strict=True)
    for column, row, (estimate, _, low, high) in cells if n <= MAX_ANNOTATED else ():
        text = f"{estimate:z.3f}\n±{max(high - estimate, estimate - low):.3f}"
        colour = _text_colour(estimate, top, is_faint=low <= 0 <= high)
        ax.text(
            column, row, text, ha="center", va="center", fontsize=7 if n > 6 else 9, color=colour
        )
    ax.set_xlabel(remark)
    ax.spines[:].set_visible(False)
    return titled(ax, title, fontsize=10)


def curves(
    ax: Axes | None, x: Sequence[Any] | Array, series: Mapping[Any, Array], axes: tuple[str, str]
) -> Axes:
    """A line with its band for each of the first few series of ``(x, 4)`` numbers."""
    ax = ax or new_axes(7, 4)
    numeric = np.asarray(x).dtype.kind in "iufM"
    at = np.asarray(x) if numeric else np.arange(len(x))
    order = np.argsort(at, kind="stable")
    lines = []
    for k, (colour, numbers) in enumerate(zip(COLOURS, series.values(), strict=False)):
        estimate, _, low, high = numbers[order].T
        if numeric or len(x) > MAX_ANNOTATED:
            style = ("-", "--", "-.")[k % 3]
            lines += ax.plot(
                at[order], estimate, style, color=colour, marker="." if len(x) <= 30 else ""
            )
            ax.fill_between(at[order], low, high, color=colour, alpha=0.2, linewidth=0)
        else:  # a few named outputs have no trend between them
            beside = at + 0.08 * (k - (min(len(series), len(COLOURS)) - 1) / 2)
            lines += ax.plot(beside, estimate, "osD^vPX"[k], color=colour)
            ax.vlines(beside, low, high, color=colour)
    if not numeric:
        _name_ticks(ax, x, 15)
    else:
        along(ax, at)
    if len(series) > 1:
        title = f"{len(lines)} largest of {len(series)}" if len(series) > len(lines) else None
        legend_of(ax, lines, list(series), title)
    ax.set_xlabel(axes[0], **PLAIN)
    ax.set_ylabel(axes[1], **PLAIN)
    return tidy(ax, "y")


def legend_of(
    ax: Axes,
    marks: Sequence[Any],
    names: Sequence[Any],
    title: str | None = None,
    of_figure: bool = False,
) -> None:
    """Beside the Axes. The names are set afterwards, since a legend would skip one such as "_x"."""
    style: dict[str, Any] = {"labels": ["."] * len(marks), "title": title, "frameon": False}
    if of_figure:
        legend = ax.figure.legend(handles=marks, loc="outside right upper", **style)
    else:
        legend = ax.legend(handles=marks, loc="upper left", bbox_to_anchor=(1, 1), **style)
    for text, name in zip(legend.get_texts(), names, strict=False):
        text.set(text=short(name), **PLAIN)


def tornado(ax: Axes, swings: Sequence[tuple[Any, ...]], mean: float, axis: str) -> Axes:
    """Bars from the mean, the widest pair at the top.

    Each swing has an input's name, its low and its high value, the ``(2, 4)`` means of the output
    there, and the least and the greatest mean between them.
    """
    sizes = np.array([[np.ptp(each[2][:, ESTIMATE]), np.ptp(each[3])] for each in swings])
    order = largest_first(np.where(np.isnan(sizes[:, 0]), sizes[:, 1], sizes[:, 0]))
    names, values, numbers, spans = zip(*(swings[i] for i in order), strict=True)
    y, lines = np.arange(len(names)), {"ecolor": ax.xaxis.label.get_color(), "elinewidth": 1}
    for i, label in enumerate(["input low (P10)", "input high (P90)"]):
        estimate, _, low, high = np.array(numbers)[:, i].T
        style: dict[str, Any] = {
            "xerr": np.abs([estimate - low, high - estimate]),
            "color": COLOURS[i],
        }
        ax.barh(
            y + 0.38 * (i - 0.5), estimate - mean, 0.38, mean, label=label, error_kw=lines, **style
        )
    least, most = np.transpose(spans)
    if (sizes[:, 1] - np.nan_to_num(sizes[:, 0]) > TURNS * np.nan_to_num(sizes).max()).any():
        ax.barh(y, most - least, 0.76, least, color="0.87", label="input in between", zorder=0.8)
    ax.axvline(mean, color="0.4", linewidth=0.8)
    ax.set_yticks(y, [short(name) for name in names], **PLAIN)
    ax.set_ylim(len(y) - 0.4, -0.6)
    for place, (low, high) in enumerate(values):
        text = " to ".join(
            plain_number(v, 3) if isinstance(v, float) else short(v) for v in (low, high)
        )
        text, where = f"{text} {unit_of(names[place])}".rstrip(), ax.get_yaxis_transform()
        ax.text(1.01, place, text, transform=where, va="center", fontsize=8, color="0.35", **PLAIN)
    ax.use_sticky_edges = False
    ax.set_xlabel(axis, **PLAIN)
    ax.legend(frameon=False, fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3)
    return tidy(ax, "x")


def labelled_points(
    ax: Axes, labels: Sequence[Any], x: Array, y: Array, axes: tuple[str, str]
) -> Axes:
    """From ``(labels, 4)`` numbers that are not negative, the largest x first.

    Points near the origin go without a label, and no label is put on another.
    """
    known = np.flatnonzero(np.isfinite(x[:, ESTIMATE] + y[:, ESTIMATE]))
    x, y, labels = x[known], y[known], [labels[j] for j in known.tolist()]
    ax.hlines(y[:, ESTIMATE], x[:, LOW], x[:, HIGH], COLOURS[5], linewidth=0.8, alpha=0.6)
    ax.vlines(x[:, ESTIMATE], y[:, LOW], y[:, HIGH], COLOURS[5], linewidth=0.8, alpha=0.6)
    ax.plot(x[:, ESTIMATE], y[:, ESTIMATE], "o", color=COLOURS[0], ms=5, clip_on=False)
    ax.axline((0, 0), slope=1, color="0.6", linewidth=0.8, linestyle="--", zorder=0)
    width = 1.45 * x[:, ESTIMATE].max(initial=0) or 1.0
    height = max(1.3 * y[:, ESTIMATE].max(initial=0), width / 3)
    ax.set(xlim=(0, width), ylim=(0, height))
    places = np.c_[x[:, ESTIMATE] / width, y[:, ESTIMATE] / height]  # as shares of the axes
    line, letter = 11 / _height_in_points(ax), 5.5 * ax.figure.dpi / 72 / ax.bbox.width
    taken: list[tuple[float, float, float]] = []  # each label's left end, right end and height
    for j in np.flatnonzero(places.max(axis=1, initial=0) > NEAR_ORIGIN)[:MOST_LABELLED]:
        text = short(labels[j])
        left, level = min(places[j, 0] + letter, 1 - letter * len(text)), places[j, 1] + line / 3
        right = left + letter * len(text)
        while any(a < right and left < b and abs(level - h) < line for a, b, h in taken):
            level += line / 2
        taken.append((left, right, level))
        is_far = level > places[j, 1] + line
        leader = {"arrowstyle": "-", "color": "0.5", "linewidth": 0.5, "relpos": (0, 0.5)}
        style = {"fontsize": 8, "arrowprops": leader if is_far else None, **PLAIN}
        ax.annotate(text, places[j], (left, level), "axes fraction", **style)
    if len(taken) < len(labels):
        axes = f"{axes[0]}\n({len(labels) - len(taken)} weak inputs have no label)", axes[1]
    ax.set_xlabel(axes[0], **PLAIN)
    ax.set_ylabel(axes[1], **PLAIN)
    return tidy(ax, "both")


def fan(
    ax: Axes | None, x: Sequence[Any] | Array, levels: Array, numbers: Array, name: Any, level: str
) -> Axes:
    """Bands between the ``(x, levels, 4)`` quantiles, the median, and their intervals in grey."""
    ax, numeric = ax or new_axes(7.5, 4), isinstance(x, np.ndarray)
    at = np.asarray(x) if numeric else np.arange(len(x))
    order, middle = np.argsort(at, kind="stable"), len(levels) // 2
    at, (estimate, _, low, high) = at[order], numbers[order].T
    for i in range(middle):
        label = f"P{100 * levels[i]:g} to P{100 * levels[-1 - i]:g}"
        style: dict[str, Any] = {"alpha": 0.2 * (i + 1), "linewidth": 0, "label": label}
        ax.fill_between(at, estimate[i], estimate[-1 - i], color=COLOURS[0], **style)
    ax.plot(at, estimate[middle], color=COLOURS[0], label="median")
    for i in (0, middle, -1):
        ends = np.where(np.isinf([low[i], high[i]]), np.nan, [low[i], high[i]])
        ax.plot(at, ends.T, ":", color="0.4", linewidth=0.8, label=[level if i == 0 else "", ""])
    if numeric:
        along(ax, at)
    else:
        _name_ticks(ax, x, 15)
    ax.legend(frameon=False, fontsize=9)
    ax.set_ylabel(short(name), **PLAIN)
    return tidy(ax, "y")


def along(ax: Axes, x: Array) -> None:
    """Give the x axis the ticks that suit dates, or whole numbers."""
    if x.dtype.kind == "M":
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=9))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    elif x.dtype.kind != "f":
        ax.xaxis.set_major_locator(Roomy(integer=True))


def _name_ticks(ax: Axes, names: Sequence[Any] | Array, most: int) -> None:
    shown = range(0, len(names), -(-len(names) // most))
    ticks = [short(names[k]) for k in shown]
    ax.set_xticks(shown, ticks, rotation=40, ha="right", rotation_mode="anchor", **PLAIN)


def titled(ax: Axes, title: str, **style: Any) -> Axes:
    ax.set_title(title, loc="left", **style, **PLAIN)
    return ax


def remarked(ax: Axes, remark: str, whole_figure: bool) -> Axes:
    """Put a line under a figure of ours. A user's figure is left alone, but for that Axes."""
    if not (remark := remark.strip()):
        return ax
    if whole_figure:
        width = int(14 * ax.figure.bbox.width / ax.figure.dpi)
        ax.figure.supxlabel(textwrap.fill(remark, width), fontsize=9, **PLAIN)
        return ax
    return titled(
        ax, textwrap.fill(remark, max(int(15 * ax.bbox.width / ax.figure.dpi), 20)), fontsize=8
    )


def with_caveats(ax: Axes, caveats: Sequence[str], whole_figure: bool) -> Axes:
    """A picture is handed on without its result, so it must show that there are some."""
    if not caveats:
        return ax
    count = "a caveat" if len(caveats) == 1 else f"{len(caveats)} caveats"
    style: dict[str, Any] = {"fontsize": 8, "color": CAVEAT, **PLAIN}
    if not whole_figure:
        ax.text(0.99, 0.99, f"has {count}", ha="right", va="top", transform=ax.transAxes, **style)
        return ax
    width = int(15 * ax.figure.bbox.width / ax.figure.dpi)
    first = caveats[0].split(". ")[0].rstrip(".")
    text = f"This result has {count}{'.' if len(caveats) == 1 else '. The first:'} {first}."
    ax.figure.suptitle(textwrap.fill(text, width, max_lines=2), x=0.01, ha="left", **style)
    return ax


def count_axis(ax: Axes) -> Axes:
    """Make the x axis logarithmic, with plain counts for labels."""
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:,.0f}"))
    return ax


def new_axes(width: float, height: float) -> Axes:
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _height_in_points(ax: Axes) -> float:
    return ax.bbox.height * 72 / ax.figure.dpi


def short(label: Any) -> str:
    text = text_of(label)
    return text if len(text) <= MAX_LABEL else f"{text[: MAX_LABEL - 11]}…{text[-10:]}"


def tidy(ax: Axes, axis: Any) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=axis, alpha=0.3, linewidth=0.6)
    ax.set_axisbelow(True)
    in_full(ax)
    return ax
