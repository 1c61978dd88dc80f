"""Holding the first rows of a study, to see whether its outputs follow from its inputs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import flagged
from .._execution.batch import Design
from .._formulas.continuity import breaks_continuity
from .._formulas.estimates import centre_of, root_mean_square
from .._models.designs import MixingDesign
from .._types import Array
from .reporting import subject_of

MOST_ROWS = 1024
MOST_VALUES = 2**20


@dataclass(frozen=True)
class NoiseCheck:
    """It judges once it has rows enough. A table of runs is one batch, and is judged whole."""

    parts: tuple[tuple[Array, Array], ...] = ()  # values, and their row numbers
    n_rows: int = 0
    verdict: Array | None = None  # a flag for each output

    def after(self, values: Array, rows: Array, design: Design | None) -> NoiseCheck:
        if self.verdict is not None or not isinstance(design, MixingDesign):
            return self
        more = NoiseCheck((*self.parts, (values, rows)), int(rows[-1]) + 1)
        if more.n_rows < MOST_ROWS and more.n_rows * values[..., 0].size < MOST_VALUES:
            return more
        return NoiseCheck(verdict=more._judge(design))

    def _judge(self, design: MixingDesign) -> Array:
        values = np.full((*self.parts[0][0].shape[:2], self.n_rows), np.nan)
        values[..., np.concatenate([rows for _, rows in self.parts])] = np.concatenate(
            [part for part, _ in self.parts], axis=-1
        )
        centre = centre_of(values[:1])[:, None]
        values -= centre
        with np.errstate(all="ignore"):  # a constant output becomes NaN, and is never flagged
            size = np.fmax.reduce(np.abs(values[0]), axis=-1, keepdims=True)
            size[size < 1e3 * np.spacing(np.abs(centre))] = np.nan
            values /= size * root_mean_square(values[:1] / size)[:, None]
        pairs = design.near_pairs(values)
        return np.zeros(len(size), dtype=bool) if pairs is None else breaks_continuity(*pairs)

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
