"""Ticks whose numbers are written in full, and never run together."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, MaxNLocator, ScalarFormatter

from .numbers import plain_number

STEPS = [1, 2, 5, 10]
LETTER, GAP = 6.5, 12  # in points
GROUPED_FROM = 10_000  # smaller ticks may be years


def texts_of(values: Any) -> list[str]:
    """With no offset or power of ten, and with the same decimals."""
    values = np.asarray(values, dtype=float)
    size = np.abs(values).max(initial=0)
    if size and not 1e-4 <= size < 1e12:
        texts = [plain_number(value, 10) for value in values.tolist()]
    else:
        step = np.diff(np.unique(values)).min(initial=size or 1.0)
        exact = (
            n for n in range(16) if np.abs(values.round(n) - values).max(initial=0) <= 1e-3 * step
        )
        form = f"z{',' * bool(size >= GROUPED_FROM)}.{next(exact, 15)}f"
        texts = [format(value, form) for value in values.tolist()]
    return [text.replace("-", "−") for text in texts]


class InFull(Formatter):
    def __call__(self, x: float, pos: int | None = None) -> str:
        return plain_number(x, 10)

    def format_ticks(self, values: Any) -> list[str]:
        return texts_of(values)


class Roomy(MaxNLocator):
    """As many ticks as the axis has room for, when it is drawn."""

    def __init__(self, integer: bool = False) -> None:
        super().__init__(steps=STEPS, integer=integer)

    def __call__(self) -> Any:
        axis: Any = self.axis
        width = axis.axes.bbox.width * 72 / axis.axes.figure.dpi
        low, high = sorted(axis.get_view_interval())
        for count in range(7, 1, -1):
            self.set_params(nbins=count)
            ticks = np.asarray(super().__call__())
            ticks = ticks[(ticks >= low) & (ticks <= high)]
            needed = (
                (LETTER * max(map(len, texts_of(ticks)), default=0) + GAP) / width * (high - low)
            )
            if len(ticks) < 2 or ticks[1] - ticks[0] >= needed:
                return ticks
        ends = np.asarray(MaxNLocator(10, steps=STEPS).tick_values(low, high))
        ends = ends[(ends >= low) & (ends <= high)][[0, -1]]
        return (
            ticks[[0, -1]]
            if np.ptp(ticks) >= needed
            else ends
            if np.ptp(ends) >= needed
            else ticks[:1]
        )


def in_full(ax: Axes) -> None:
    """For each axis that has plain numbers."""
    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_formatter(), ScalarFormatter):
            axis.set_major_formatter(InFull())
            if axis is ax.xaxis and not isinstance(axis.get_major_locator(), Roomy):
                axis.set_major_locator(Roomy())
