"""Cross-fitting: no row is adjusted by a surrogate that has seen it.

The first rows of a study are split into folds, and each fold gets a surrogate that was fitted on
the others. Folds are stretches of the sequence, so each is a balanced set of Sobol' points. All
later rows share the first fold's surrogate.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._formulas.formula import Unseen
from .._formulas.sums import Terms, join_terms
from .._types import Array


class Adjusted(NamedTuple):
    """Some rows, steadied by a surrogate."""

    terms: dict[str, Terms]  # with the same expectations as the formula's own
    residuals: Array  # (blocks, outputs, rows)


class Control(Protocol):
    """A fitted surrogate, and the way in which it adjusts terms."""

    @property
    def accuracy(self) -> float:
        """An error of every share that no number of rows removes."""

    def adjust(self, values: Array, rows: Array) -> Adjusted: ...


class Learner(Protocol):
    width: int  # about how many numbers it holds for a row, to size chunks by
    runs_user_code: bool
    follows_tails: bool  # whether `widening_for_tails` is enough for its error beyond the last row

    def fit(self, values: Array, rows: Array) -> Control: ...

    def unseen(self, controls: Sequence[Any], n_rows: int) -> Unseen | None:
        """The most that any of the controls which it has fitted takes from beyond the runs."""


@dataclass(frozen=True)
class Folds:
    last_rows: Array  # of each fold
    controls: list[Control]

    @classmethod
    def fit(cls, learner: Learner, values: Array, rows: Array) -> Folds:
        """From ``(blocks, outputs, rows)`` values. Few rows get more folds, to learn from more."""
        n_folds = 8 if len(rows) <= 256 else 4
        last_rows = rows[np.arange(1, n_folds + 1) * len(rows) // n_folds - 1]
        fold_of_row = np.searchsorted(last_rows, rows)
        others = [fold_of_row != fold for fold in range(n_folds)]
        return cls(last_rows, [learner.fit(values[..., at], rows[at]) for at in others])

    @property
    def accuracy(self) -> float:
        return max(control.accuracy for control in self.controls)

    def adjust(self, values: Array, rows: Array) -> Adjusted:
        fold_of_row = np.searchsorted(self.last_rows, rows) % len(self.controls)
        starts = np.flatnonzero(np.diff(fold_of_row, prepend=-1))
        parts = [
            self.controls[fold_of_row[start]].adjust(values[..., start:stop], rows[start:stop])
            for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True)
        ]
        residuals = np.concatenate([part.residuals for part in parts], axis=-1)
        return Adjusted(join_terms([part.terms for part in parts], axis=-1), residuals)
