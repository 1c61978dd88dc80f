"""What single runs say of a surrogate s and of its residuals e. `bracket` explains the terms."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array

BY_UNIT = ("terms", "residual", "noise", "unpaired")
BY_OUTPUT = ("own", "sampling", "quadrature", "beyond", "jump", "spread")


@dataclass(frozen=True)
class Evidence:
    """For some outputs. A *unit* is a set of runs that were made from one another."""

    terms: Array  # (parts, outputs, units): sums of Var P s + 2 (P s) e, and of the mean's term
    residual: Array  # (outputs, units): of e²
    noise: Array  # of the noise's variance, where runs with the same inputs show it
    unpaired: Array  # of e², where they do not
    count: Array  # of the runs that succeeded
    fold_of_unit: Array
    own: Array  # (parts, outputs): those of the surrogate that has seen all the runs
    sampling: Array  # (scrambles, parts, outputs): how far each is off in Var P s
    quadrature: Array  # (parts, outputs): what the rule may get wrong
    beyond: Array  # (parts, outputs): what may be wrong at inputs' values that no run has had
    jump: Array  # (outputs,): the square of a jump that the surrogate may have misplaced
    spread: Array  # (outputs,): the runs' own variance
    main_member: str  # of the blend

    @classmethod
    def of(
        cls, terms: Array, residuals: Array, noise: Array, units: Array, folds: Array, **rest: Any
    ) -> Evidence:
        """From arrays with an entry for each run, which is NaN where that has none."""
        ran, squares = ~np.isnan(residuals), residuals**2
        by_run = {
            "terms": terms,
            "residual": squares,
            "noise": noise,
            "unpaired": np.where(np.isnan(noise), squares, 0.0),
            "count": ran.astype(float),
        }
        fold_of_unit = np.zeros(units.max() + 1, dtype=int)
        fold_of_unit[units] = folds
        sums = {name: sums_by(units, np.nan_to_num(v, copy=False)) for name, v in by_run.items()}
        rest |= sums
        return cls(fold_of_unit=fold_of_unit, **rest)

    def pooled(self, weights: Array, before: Evidence | None) -> Evidence:
        """The weighted sum of its outputs, and of those ``before``, as one output."""
        n_units = len(self.fold_of_unit)
        per_unit = weights * n_units / self.count.sum(axis=1)
        found: dict[str, Any] = {name: getattr(self, name) @ weights[:, None] for name in BY_OUTPUT}
        found |= {name: (per_unit @ getattr(self, name))[..., None, :] for name in BY_UNIT}
        if before is not None:
            found = {name: each + getattr(before, name) for name, each in found.items()}
        return replace(self, count=np.ones((1, n_units)), **found)


def noise_in(x: Array, y: Array) -> Array:
    """An estimate of the noise's variance from each run: ``(outputs, runs)``, as ``y`` is.

    Runs with the same row of ``x`` form a cell. A run's estimate is its squared distance from its
    cell's mean, with Bessel's correction. It is NaN if no other run of the cell has succeeded.
    """
    cell = np.unique(x, axis=0, return_inverse=True)[1].ravel()  # (runs,)
    ran = ~np.isnan(y)
    counts = sums_by(cell, ran.astype(float))[:, cell]  # (outputs, runs)
    least = np.full((len(y), cell.max() + 1), np.inf)  # (outputs, cells)
    np.fmin.at(least.T, cell, y.T)
    above = y - least[:, cell]  # so that equal runs give exactly 0
    with np.errstate(all="ignore"):
        means = sums_by(cell, np.where(ran, above, 0.0))[:, cell] / counts
        return np.where(counts > 1, (above - means) ** 2 * counts / (counts - 1), np.nan)


def sums_by(labels: Array, values: Array) -> Array:
    """Sum ``(..., runs)`` values by the runs' labels, which count from 0: ``(..., labels)``."""
    n_runs = len(labels)
    members = sparse.csr_matrix((np.ones(n_runs), (labels, np.arange(n_runs))))  # (labels, runs)
    sums = members @ values.reshape(-1, n_runs).T  # (labels, cells)
    return sums.T.reshape(*values.shape[:-1], -1)
