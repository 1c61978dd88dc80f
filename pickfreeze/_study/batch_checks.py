"""The checks that batches pass on their way to the sums."""

from __future__ import annotations

import numpy as np

from .._designs.conditional import ConditionalDesign
from .._designs.single import SingleRunDesign
from .._designs.sobol import SobolDesign
from .._execution.batch import Batch, Design
from .._types import Array
from .._warnings import warn
from .failures import refuse_invalid
from .options import Options
from .sampler_checks import check_shared_noise, check_unseeded

STORED = (
    " The runs so far, failed ones too, are in the checkpoint: 'drop' goes on from them, but a "
    "fixed model needs a new folder."
)


class BatchChecks:
    """Sees all the batches of one fit."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self._probed: set[str] = set()
        self._square = True  # every batch so far had as many outputs as runs
        self._twins = True  # in every row so far, the first two runs were equal

    def values(self, batch: Batch, design: Design, workers: int) -> Array:
        """A batch's f-values, once it has passed."""
        if isinstance(design, ConditionalDesign) and (unseeded := batch.unseeded - self._probed):
            self._probed |= unseeded
            check_unseeded(design, set(unseeded), self._replayed_by(workers))
        if batch.invalid and self.options.on_invalid == "raise":
            refuse_invalid(
                ~np.isfinite(batch.outputs),
                batch.names,
                f"the {len(batch.outputs):,} runs in rows {batch.start} to {batch.stop - 1}",
                f"The first such inputs:\n{batch.invalid}",
                STORED if self.options.checkpoint else "",
            )
        values = design.arrange(batch.outputs, batch.start, batch.stop)
        if isinstance(design, SobolDesign) and "func" in batch.unseeded:
            _refuse_foreign_noise(values[design.columns["A"]], values[design.columns["A2"]])
        if isinstance(design, SingleRunDesign) and "func" in batch.unseeded:
            pairs = values[..., batch.start % 2 :]
            _refuse_foreign_noise(pairs[..., :-1:2], pairs[..., 1::2])
        self._square &= batch.outputs.shape[0] == batch.outputs.shape[1] > 1
        self._twins = self._twins and np.array_equal(values[:1], values[1:2])
        return values

    def _replayed_by(self, workers: int) -> str | None:
        """The option, if any, under which a sampler's own generator may start over."""
        is_set = {
            "n_jobs": workers > 1,
            "checkpoint": self.options.checkpoint is not None,
            "warm_start": self.options.warm_start,
        }
        return next((name for name in is_set if is_set[name]), None)

    def finish(self, design: Design) -> None:
        """Check what only all the batches together can show."""
        uses_rng = "sample_x_given_y" not in self._probed
        if self._twins and uses_rng and isinstance(design, ConditionalDesign):
            check_shared_noise(design)
        if self._square:
            warn(
                "func returned as many outputs as runs in every batch, so a transposed or "
                "broadcast array would go unnoticed. Draws run along its first axis."
            )


def _refuse_foreign_noise(once: Array, again: Array) -> None:
    """Noise from another source may repeat between batches, and only paid runs could tell."""
    if not np.allclose(once, again, rtol=1e-12, atol=0, equal_nan=True):
        raise ValueError(
            "With stochastic=True, func must draw its noise from the rng that it is given: noise "
            "from a generator of its own may repeat itself between batches. For an external "
            "simulator, draw a seed for each run with rng.integers(2**31, size=len(x))."
        )
