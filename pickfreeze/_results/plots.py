"""Plots of estimates with their intervals. They change no global style, and never call ``show``.

Users' names are drawn as plain text, never as mathematics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._types import Array

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.ticker import FuncFormatter, MaxNLocator
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install it with 'pip install matplotlib', or with the plot extra: "
        "pip install 'pickfreeze[plot]' (in a clone, pip install '.[plot]')."
    ) from error

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#777777")
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
LEAST_POINTS_A_ROW = 9
MAX_LABEL = 40
MAX_ANNOTATED = 12


def bars(ax: Axes | None, labels: Sequence[Any], series: Mapping[str, Array], axis: str) -> Axes:
    """A group of bars for each label, from the top. ``series`` holds ``(labels, 4)`` numbers."""
    n, width = len(labels), 0.8 / len(series)
    if ax is None:
        ax = _new_axes(6.4, 1.1 + n * float(np.interp(n, [5, 40], [0.45, 0.17])))
    elif n > (room := max(int(_height_in_points(ax) / LEAST_POINTS_A_ROW), 1)):
        axis, n = f"{axis} (the first {room} of {n})", room
    for i, (name, numbers) in enumerate(series.items()):
        estimate, _, low, high = numbers[:n].T
        y = np.arange(n) + (i - (len(series) - 1) / 2) * width
        lines = {
            "ecolor": ax.xaxis.label.get_color(),
            "elinewidth": 1,
            "capsize": 2 if n <= 20 else 0,
        }
        errors = np.abs([estimate - low, high - estimate])
        ax.barh(y, estimate, width, xerr=errors, color=COLOURS[i], label=name, error_kw=lines)
    size = 7 if n > 30 or _height_in_points(ax) < 12 * n else None
    ax.set_yticks(range(n), [_short(label) for label in labels[:n]], fontsize=size, **PLAIN)
    ax.set_ylim(n - 0.4, -0.6)
    ax.axvline(0, color="0.5", linewidth=0.8)
    ax.tick_params(axis="x", top=n > 30, labeltop=n > 30)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    ax.set_xlabel(axis, **PLAIN)
    if len(series) > 1:
        ax.legend(loc="lower right" if n <= 30 else "center right", frameon=False)
    return _tidy(ax, "x")


def heat_map(ax: Axes | None, labels: Sequence[Any], pairs: Array, title: str) -> Axes:
    """``pairs`` holds four numbers for each pair, in the order of the upper triangle."""
    n = len(labels)
    side = float(np.clip(2.5 + 0.4 * n, 4, 9) if n <= 50 else 0.13 * n + 2)
    ax = ax or _new_axes(side + 1.2, side)
    i, j = np.triu_indices(n, k=1)
    grid = np.full((n, n), np.nan)
    grid[j, i] = pairs[:, 0]
    top = max(float(np.nan_to_num(pairs[:, 0]).max()), 0.01)
    image = ax.imshow(grid[1:, :-1], cmap="Blues", vmin=0, vmax=top)
    ax.figure.colorbar(image, ax=ax, shrink=0.7, label="pure interaction")
    names, size = [_short(label) for label in labels], 7 if n > 25 else None
    upright = n <= 12 and max(map(len, names)) <= 5
    ax.set_xticks(range(n - 1), names[:-1], rotation=0 if upright else 90, fontsize=size, **PLAIN)
    ax.set_yticks(range(n - 1), names[1:], fontsize=size, **PLAIN)
    cells = zip(i.tolist(), (j - 1).tolist(), pairs, strict=True)
    for column, row, (estimate, _, low, high) in cells if n <= MAX_ANNOTATED else ():
        text = f"{estimate:z.3f}\n±{max(high - estimate, estimate - low):.3f}"
        colour = "white" if estimate > 0.6 * top else "0.45" if low <= 0 <= high else "black"
        ax.text(
            column, row, text, ha="center", va="center", fontsize=7 if n > 6 else 9, color=colour
        )
    ax.set_title(title, **PLAIN)
    ax.spines[:].set_visible(False)
    return ax


def curves(
    ax: Axes | None, x: Sequence[Any], series: Mapping[Any, Array], axes: tuple[str, str]
) -> Axes:
    """A line with its band for each of the first few series of ``(x, 4)`` numbers."""
    ax = ax or _new_axes(7, 4)
    numeric = np.asarray(x).dtype.kind in "iuf"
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
        shown = at[:: max(len(x) // 8, 1)]
        ax.set_xticks(shown, [_short(x[k]) for k in shown], rotation=30, ha="right", **PLAIN)
    elif at.dtype.kind != "f":
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(series) > 1:
        title = f"{len(lines)} largest of {len(series)}" if len(series) > len(lines) else None
        legend = ax.legend(
            lines,
            ["."] * len(lines),
            title=title,
            frameon=False,
            loc="upper left",
            bbox_to_anchor=(1, 1),
        )
        for text, name in zip(legend.get_texts(), series, strict=False):
            text.set(text=_short(name), **PLAIN)  # a legend would skip a name such as "_x"
    ax.set_xlabel(axes[0], **PLAIN)
    ax.set_ylabel(axes[1], **PLAIN)
    return _tidy(ax, "y")


def titled(ax: Axes, title: str) -> Axes:
    ax.set_title(title, loc="left", **PLAIN)
    return ax


def count_axis(ax: Axes) -> Axes:
    """Make the x axis logarithmic, with plain counts for labels."""
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda count, _: f"{count:,.0f}"))
    return ax


def _new_axes(width: float, height: float) -> Axes:
    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _height_in_points(ax: Axes) -> float:
    return ax.bbox.height * 72 / ax.figure.dpi


def _short(label: Any) -> str:
    text = str(label)
    return text if len(text) <= MAX_LABEL else f"{text[: MAX_LABEL - 11]}…{text[-10:]}"


def _tidy(ax: Axes, axis: Any) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis=axis, alpha=0.3, linewidth=0.6)
    ax.set_axisbelow(True)
    return ax
