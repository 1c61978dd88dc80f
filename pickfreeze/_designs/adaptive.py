"""Single runs of which most are chosen near a limit, in rounds, by the runs before them."""

from __future__ import annotations

import numpy as np

from .._execution.batch import Batch, Draws, StoresInputs
from .._models.law import Law
from .._utils.types import Array
from .single import SingleRunDesign

ADAPTIVE_BLOCKS = ("XT",)
# Stored checkpoints and tables rest on these.
FEWEST_FIRST, FIRST_FOR_EACH_INPUT = 32, 4
DRAWN_EVERY = 3  # after the first round, every third row is the next Sobol' point
GROWTH = 1.5  # of the study, in each round


class AdaptiveDesign(SingleRunDesign, StoresInputs):
    """Which rows are chosen does not depend on the study's size, so a study can grow.

    Its `runs` are columns, since those of a `Joint` do not give its coordinates back.
    """

    def __init__(self, law: Law, seed: int) -> None:
        super().__init__(law, seed, paired=False)
        self.blocks, self._sobol = ADAPTIVE_BLOCKS, SingleRunDesign(law, seed, paired=False)
        self.n_first = max(FEWEST_FIRST, FIRST_FOR_EACH_INPUT * (len(law) + 2))
        self.chosen = np.empty((0, len(law.columns)))  # by row; NaN for a Sobol' point

    def is_drawn(self, rows: Array) -> Array:
        return (rows < self.n_first) | ((rows - self.n_first) % DRAWN_EVERY == DRAWN_EVERY - 1)

    def round_of(self, row: int) -> tuple[int, int, int]:
        """Its number, its first row, and that of the next round."""
        number, start, stop = 0, 0, self.n_first
        while stop <= row:
            number, start, stop = number + 1, stop, 2 * round(GROWTH * stop / 2)
        return number, start, stop

    def choose(self, rows: Array, x: Array) -> None:
        """Give those rows the ``(rows, columns)`` x, unless they are Sobol' points."""
        more = max(rows.max(initial=-1) + 1 - len(self.chosen), 0)
        self.chosen = np.pad(self.chosen, ((0, more), (0, 0)), constant_values=np.nan)
        self.chosen[rows] = np.where(self.is_drawn(rows)[:, None], np.nan, x)

    def adopt(self, batch: Batch) -> None:
        """A finished run stays what it was, whatever would be chosen today."""
        if batch.draws is not None:
            self.choose(np.arange(batch.start, batch.stop), batch.draws.x)

    def runs(self, start: int, stop: int) -> Array:
        rows = np.arange(start, stop)
        x, drawn = np.full((len(rows), len(self.law.columns)), np.nan), self.is_drawn(rows)
        x[: max(len(self.chosen) - start, 0)] = self.chosen[start:stop]
        if drawn.any():
            first = int(self.is_drawn(np.arange(start)).sum())
            x[drawn] = self._sobol.columns_of(self._sobol.runs(first, first + int(drawn.sum())))
        return x[None]

    def columns_of(self, runs: Array) -> Array:
        return runs.reshape(-1, len(self.law.columns))

    def inputs_of(self, start: int, stop: int) -> Draws:
        return Draws(self.runs(start, stop)[0], self.law.names)

    def groups_of_runs(self, n_rows: int) -> tuple[Array, Array]:
        return np.arange(n_rows), self.is_drawn(np.arange(n_rows))
