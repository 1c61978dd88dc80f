"""The paper's design: rows of runs that share one draw of Y."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .._models.protocol import Sampler, join, take
from .._types import Array

Draw = Callable[[Sampler, Any], Any]
"""Calls a sampler with the batch's generator."""


class ConditionalDesign:
    """Rows of ``sizes`` draws of X given one Y, and perhaps one more from X's marginal law."""

    follows_from_seed = False
    min_batch = 2  # many samplers drop an axis when asked for a single draw

    def __init__(self, model: Any, sizes: int | Array, marginal_run: bool = False) -> None:
        self.sample_y = Sampler(model, "sample_y")
        self.sample_x_given_y = Sampler(model, "sample_x_given_y")
        has_marginal = marginal_run and getattr(model, "sample_x", None) is not None
        self.sample_x = Sampler(model, "sample_x") if has_marginal else None
        self.sizes, self.marginal_run = sizes, marginal_run
        self.runs_per_row = int(np.ceil(np.mean(sizes))) + (1 if marginal_run else 0)
        self.max_batch = max(2**15 // self.runs_per_row, 2)

    def n_runs(self, start: int, stop: int) -> int:
        if isinstance(self.sizes, int):
            return (stop - start) * self.runs_per_row
        return int(self.sizes[start:stop].sum())

    def row_sizes(self, start: int, stop: int) -> Array | None:
        return None if isinstance(self.sizes, int) else self.sizes[start:stop]

    def draw(self, start: int, stop: int, draw: Draw) -> Any:
        """The runs' x: column after column, or row after row if the rows' sizes differ."""
        n = stop - start
        y = draw(self.sample_y, n)
        if isinstance(self.sizes, int):
            given = join([y] * self.sizes)
        else:
            given = take(y, np.repeat(np.arange(n), self.sizes[start:stop]))
        if self.marginal_run and self.sample_x is None:
            given = join([given, draw(self.sample_y, n)])
        x = draw(self.sample_x_given_y, given)
        if self.sample_x is None:
            return x
        marginal = draw(self.sample_x, n)
        labels = [list(getattr(part, "columns", ())) for part in (x, marginal)]
        if marginal.shape[1:] != x.shape[1:] or set(labels[0]) != set(labels[1]):
            raise ValueError(
                f"sample_x must return draws like those of sample_x_given_y, got a "
                f"{type(marginal).__name__} of shape {marginal.shape} beside a "
                f"{type(x).__name__} of shape {x.shape}; their columns are "
                f"{labels[1]} and {labels[0]}."
            )
        return join([x, marginal])

    def arrange(self, outputs: Array, start: int, stop: int) -> Array:
        """From ``(runs, outputs)`` to ``(columns, outputs, rows)``, for rows of one size."""
        return outputs.reshape(self.runs_per_row, stop - start, -1).swapaxes(1, 2)
