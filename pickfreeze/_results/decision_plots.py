"""The pictures of a decision, in the forms that health economics uses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._utils.types import Array
from . import panels
from .numbers import ESTIMATE, HIGH, LOW, plain_number
from .plots import COLOURS, PLAIN, curves, legend_of, new_axes, remarked, tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PRICE = "willingness to pay for one unit of effect"
MOST_DOTS = 1500  # for each option


def colour_of(option: int) -> str:
    return COLOURS[option % len(COLOURS)]


def crossings(x: Array, means: Array) -> list[tuple[float, float, int]]:
    """Where the best of the ``(options, x)`` means changes: x, the mean there, the new best."""
    known = np.isfinite(means).all(axis=0)
    x, means, found = x[known], means[:, known], []
    best = means.argmax(axis=0)
    for i in np.flatnonzero(np.diff(best)).tolist():
        (now, start), (before, after) = (best[i], 0.0), means[:, i : i + 2].T
        while now != best[i + 1]:  # another option may be best in between
            gain = (after - before) - (after - before)[now]
            shares = np.divide(
                before[now] - before, gain, out=np.full(len(gain), np.inf), where=gain > 0
            )
            if np.isinf(shares).all():
                break
            now, start = shares.argmin(), max(shares.min(), start)
            level = before[now] + start * (after - before)[now]
            found.append((float(x[i] + start * (x[i + 1] - x[i])), float(level), int(now)))
    return found


def _clear_crossings(x: Array, numbers: Array, best: int) -> list[tuple[float, float]]:
    """Those between stretches in which a rival's band clears 0, or ``best`` itself leads."""
    found = crossings(x, numbers[..., ESTIMATE])
    leaders, stretch = (
        np.nan_to_num(numbers[..., ESTIMATE]).argmax(axis=0),
        np.searchsorted([at for at, *_ in found], x),
    )
    is_clear = (leaders == best) | (numbers[leaders, np.arange(len(x)), LOW] > 0)
    holds = [is_clear[stretch == i].any() or i not in stretch for i in range(len(found) + 1)]
    return [(at, level) for i, (at, level, _) in enumerate(found) if holds[i] and holds[i + 1]]


def _at_price(ax: Axes, price: float, prices: Array) -> Axes:
    if prices[0] <= price <= prices[-1]:
        ax.axvline(price, color="0.5", linewidth=0.8, linestyle=":")
    ax.margins(x=0)
    return ax


def acceptability(
    ax: Axes | None,
    options: Sequence[Any],
    prices: Array,
    numbers: Mapping[str, Array],
    price: float,
    level: str,
) -> Axes:
    """The frontier follows the curve of the option with the greatest expected net benefit."""
    ax, chances = ax or new_axes(7.5, 4.2), numbers["chance_best"].swapaxes(0, 1)
    lines = []
    for k, own in enumerate(chances):
        style = ("-", "--", "-.")[k % 3]
        lines += ax.plot(prices, own[:, ESTIMATE], style, color=colour_of(k))
        ax.fill_between(
            prices, own[:, LOW], own[:, HIGH], color=colour_of(k), alpha=0.2, linewidth=0
        )
    benefits = numbers["net_benefit"][..., ESTIMATE].T
    switches = crossings(prices, benefits)
    ends = [prices[0], *(at for at, _, _ in switches), prices[-1]]
    x, y = list[float](), list[float]()
    for start, stop, k in zip(
        ends, ends[1:], [int(benefits[:, 0].argmax()), *(k for *_, k in switches)], strict=False
    ):
        x += (stretch := [start, *prices[(prices > start) & (prices < stop)], stop])
        y += [*np.interp(stretch, prices, chances[k, :, ESTIMATE])]
    lines += ax.plot(x, y, color="0.2", linewidth=6, alpha=0.3, solid_capstyle="butt")
    legend_of(ax, lines, [*options, "frontier: best on average"])
    ax.set(xlabel=PRICE, ylabel=f"probability of being best, with {level}", ylim=(-0.02, 1.02))
    return _at_price(tidy(ax, "y"), price, prices)


def values_by_price(
    ax: Axes | None, values: Mapping[Any, Array], prices: Array, price: float, axis: str
) -> Axes:
    ax = curves(ax, prices, values, (PRICE, axis))
    ax.set_ylim(bottom=0)
    return _at_price(ax, price, prices)


def plane(
    ax: Axes | None,
    options: Sequence[Any],
    runs: Array,
    means: Array,
    frontier: Sequence[int],
    price: float,
) -> Axes:
    """Costs and effects over those of the frontier's first option.

    ``runs`` is ``(2, options, runs)``, and ``means`` is ``(2, options)``.
    """
    ax, first = ax or new_axes(7.5, 4.6), frontier[0]
    some = np.random.default_rng(0).permutation(runs.shape[-1])[:MOST_DOTS]
    (costs, effects), (cost, effect) = (
        (runs - runs[:, [first]])[..., some],
        means - means[:, [first]],
    )
    marks = []
    for k in range(len(options)):
        if k != first:
            ax.plot(effects[k], costs[k], "o", color=colour_of(k), ms=2.5, mew=0, alpha=0.4)
        marks += ax.plot(effect[k], cost[k], "D", color=colour_of(k), mec="black", zorder=4)
    marks += ax.plot(effect[list(frontier)], cost[list(frontier)], color="0.2", linewidth=1.2)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.axvline(0, color="0.5", linewidth=0.8)
    line = ax.axline((0, 0), slope=price, color="0.4", linewidth=1, linestyle="--")
    legend_of(
        ax,
        [*marks, line],
        [*options, "frontier of the means", f"willingness to pay {plain_number(price)}"],
    )
    ax.set_xlabel(f"incremental effect over {options[first]}", **PLAIN)
    ax.set_ylabel("incremental cost")
    return tidy(ax, "both")


def effects(
    ax: Axes | None,
    cells: Sequence[tuple[Any, Array, Array]],
    options: Sequence[Any],
    best: int,
    axis: str,
    remark: str,
) -> Axes:
    """Each cell has an input, its values, and the ``(options, values, 4)`` numbers there."""
    drawn = list(panels.laid_out(ax, [cells], [axis], remark))
    for panel, x, numbers in drawn:
        lines = [panels.mean_along(panel, x, own, colour_of(k)) for k, own in enumerate(numbers)]
        flips = [] if panels.has_few_values(x) else _clear_crossings(x, numbers, best)
        digits = 3 + max(int(np.log10(np.abs(x).max() / np.ptp(x))), 0) if flips else 0
        for i, (at, level) in enumerate(flips):
            panel.plot(at, level, "o", color="black", mfc="white", ms=5, zorder=4)
            place: dict[str, Any] = {
                "xytext": (0, -12 if i % 2 else 6),
                "textcoords": "offset points",
            }
            panel.annotate(plain_number(at, digits), (at, level), fontsize=8, ha="center", **place)
    legend_of(drawn[0][0], lines, options, of_figure=ax is None)
    return drawn[0][0]


def study_sizes(
    ax: Axes | None, sizes: Array, values: Mapping[str, Array], axis: str, best: Any, remark: str
) -> Axes:
    ax = curves(ax, sizes, values, ("size of the study", axis))
    ax.axhline(0, color="0.5", linewidth=0.8)
    if best is not None:
        ax.axvline(best, color="0.5", linewidth=0.8, linestyle=":")
        remarked(ax, remark, whole_figure=False)
    return ax
