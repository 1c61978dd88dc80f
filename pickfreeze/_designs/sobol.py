"""The blocks of runs for Sobol' indices."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from .._models.groups import Factors
from .._models.law import Law
from .._utils.types import Array
from .pick_freeze import Pairs, PickFreezeDesign


def sobol_labels(blocks: Sequence[str], n_factors: int) -> list[str]:
    by_factor = [str(number) for number in range(1, n_factors + 1)]
    return [b + suffix for b in blocks for suffix in ([""] if b in ("A", "B", "A2") else by_factor)]


def columns_of_blocks(blocks: Sequence[str], n_factors: int) -> dict[str, slice]:
    """Where each block's runs stand in a row."""
    ends = np.cumsum([0, *(len(sobol_labels([block], n_factors)) for block in blocks)]).tolist()
    return {block: slice(*at) for block, at in zip(blocks, itertools.pairwise(ends), strict=True)}


class SobolDesign(PickFreezeDesign):
    """Some of the blocks that `IndexFormula` describes."""

    def __init__(
        self,
        law: Law,
        factors: Factors,
        seed: int,
        blocks: tuple[str, ...],
        sampling: str,
        n_replicates: int,
    ) -> None:
        labels = sobol_labels(blocks, len(factors))
        super().__init__(law, factors, seed, blocks, labels, sampling, n_replicates)
        every = np.ones((1, len(law)), dtype=bool)
        masks = {"AB": factors.members, "BA": factors.members, "T": ~factors.members}
        self.columns = columns_of_blocks(blocks, len(factors))
        keeps_b: list[bool] = []
        kept: list[Array] = []
        for block in blocks:
            own = list(masks.get(block, every))
            keeps_b += [block in ("B", "AB")] * len(own)
            kept += own
        self._kept = np.array(keeps_b), np.array(kept)[:, None]

    def kept(self, start: int, stop: int) -> tuple[Array, Array]:
        return self._kept

    def near_pairs(self, values: Array) -> Pairs | None:
        f, moved = {block: values[at] for block, at in self.columns.items()}, self.factors.members
        n_rows, independent = values.shape[-1], self.law.copula is None
        if "A2" in f:  # the noise is declared
            return None
        if "T" in f:
            return Pairs(self._distances(n_rows, moved), f["T"] - f["A"])
        if not independent:
            return None
        if "A" in f:
            return Pairs(self._distances(n_rows, moved), f["AB"] - f["A"], f["B"][0])
        if len(moved) <= 2:
            return Pairs(self._distances(n_rows, ~moved), f["AB"] - f["B"])
        return Pairs(self._distances(n_rows, moved[1:] ^ moved[:-1]), np.diff(f["AB"], axis=0))

    @property
    def from_b(self) -> Array:
        """Which inputs of each run are B's, for independent inputs: ``(runs, inputs)``."""
        keeps_b, kept = self._kept  # (runs,) and (runs, 1, inputs)
        return kept[:, 0] == keeps_b[:, None]
