"""Holding the first rows of a study, to see whether its outputs follow from its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import flagged
from .._designs.mixing import MixingDesign
from .._execution.batch import Design
from .._formulas.continuity import breaks_continuity
from .._formulas.estimates import centre_of, root_mean_square
from .._formulas.odd_stretch import has_odd_stretch
from .._formulas.slab import slabs_of
from .._types import Array
from .reporting import subject_of

MOST_ROWS = 1024
FEWEST_ROWS, MOST_VALUES = 128, 2**17  # with many outputs or inputs


@dataclass(frozen=True)
class NoiseCheck:
    """It judges once it has rows enough. A table of runs is one batch, and is judged whole."""

    by_hand: bool = False  # whether someone has put the outputs beside their inputs
    parts: tuple[tuple[Array, Array], ...] = ()  # values, and their row numbers
    n_rows: int = 0
    verdict: Array | None = None  # a flag for each output

    def after(self, values: Array, rows: Array, design: Design | None) -> NoiseCheck:
        if self.verdict is not None or not isinstance(design, MixingDesign):
            return self
        more = replace(self, parts=(*self.parts, (values, rows)), n_rows=int(rows[-1]) + 1)
        values_per_row = values[..., 0].size
        enough_rows = min(max(MOST_VALUES // values_per_row, FEWEST_ROWS), MOST_ROWS)
        if more.n_rows < enough_rows:
            return more
        return NoiseCheck(verdict=more._judge(design))

    def _judge(self, design: MixingDesign) -> Array:
        n_columns, n_outputs, _ = self.parts[0][0].shape
        slabs = slabs_of(n_columns, n_outputs)
        return np.concatenate([self._judge_some(design, outputs, n_outputs) for outputs in slabs])

    def _judge_some(self, design: MixingDesign, outputs: slice, n_outputs: int) -> Array:
        known = np.concatenate([part[:, outputs] for part, _ in self.parts], axis=-1)
        values = np.full((*known.shape[:2], self.n_rows), np.nan)
        values[..., np.concatenate([rows for _, rows in self.parts])] = known
        centre = centre_of(values[:1])[:, None]
        values -= centre
        with np.errstate(all="ignore"):  # a constant output becomes NaN, and is never flagged
            size = np.fmax.reduce(np.abs(values[0]), axis=-1, keepdims=True)
            size[size < 1e3 * np.spacing(np.abs(centre))] = np.nan
            values /= size * root_mean_square(values[:1] / size)[:, None]
        if (pairs := design.near_pairs(values)) is None:
            return np.zeros(len(size), dtype=bool)
        if not self.by_hand:
            return breaks_continuity(*pairs, n_outputs)
        # A first-order effect shows that an output is no noise, but a shifted column has some too.
        distances, changes, _ = pairs
        is_noisy = breaks_continuity(distances, changes, None, n_outputs)
        return is_noisy | has_odd_stretch(distances, changes)

    def caveats(self, design: Design | None, outputs: Sequence[Any]) -> list[str]:
        flags = self.verdict
        if flags is None and isinstance(design, MixingDesign):
            flags = self._judge(design)
        if flags is None or not flags.any():
            return []
        names = flagged(outputs, flags)
        return [
            f"{subject_of(names, outputs)} does not seem to follow from its inputs: it changes "
            f"between runs whose inputs are all but the same, which makes idle inputs look "
            f"important. Are the outputs on the wrong runs, as after sorting file names or pasting "
            f"a column? Or is the model noisy? Then use SobolIndices(stochastic=True). If neither, "
            f"it varies faster than these rows can resolve, and the result stands."
        ]
