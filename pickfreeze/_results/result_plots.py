"""The pictures that any result can draw: along its outputs, and as runs were added."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._types import Array
from .drawing import panels, plots
from .families import Family, series_of
from .four_numbers import COLUMNS, ESTIMATE, is_share, largest_first, longer_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .base import Result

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
    return f"{look}, after {size}.\nThe widest interval here is ±{widest:.2g}."
