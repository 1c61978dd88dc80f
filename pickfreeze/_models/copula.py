"""A Gaussian copula: inputs are functions of correlated normal scores."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._utils.checks import as_floats, listing
from .._utils.types import Array
from .marginals import Marginal

TOLERANCE = 1e-8
FORGETTING = 1e-4  # how much of its starting point a redrawn set of scores may keep
MAX_SWEEPS = 500


def check_correlation(given: Any, names: Sequence[str]) -> Array:
    """The matrix in the inputs' order. A labelled one may leave independent inputs out."""
    d = len(names)
    if isinstance(given, pd.DataFrame):
        rows, columns = list(given.index), list(given.columns)
        if (
            set(rows) != set(columns)
            or not set(rows) <= set(names)
            or len(set(rows)) < max(given.shape)
        ):
            raise ValueError(
                f"correlation must have the same input names, once each, on both axes, out of "
                f"{listing(names)}; got rows {listing(rows)} and columns {listing(columns)}."
            )
        at = [names.index(name) for name in rows]
        matrix = np.eye(d)
        matrix[np.ix_(at, at)] = as_floats("correlation", given[rows])
    elif isinstance(given, dict):
        raise TypeError(
            "correlation must be a matrix, or a DataFrame with input names on both axes, got a "
            "dict. For one pair, pass pd.DataFrame([[1, r], [r, 1]], names, names)."
        )
    else:
        matrix = as_floats("correlation", given)
    if matrix.shape != (d, d):
        raise ValueError(f"correlation must have the shape {(d, d)}, got {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("correlation must be finite, got missing or infinite entries.")
    i, j = divmod(int(np.abs(matrix - matrix.T).argmax()), d)
    if abs(matrix[i, j] - matrix[j, i]) > TOLERANCE:
        raise ValueError(
            f"correlation must be symmetric, got {matrix[i, j]} for ({names[i]!r}, {names[j]!r}) "
            f"and {matrix[j, i]} the other way round."
        )
    i = int(np.abs(matrix.diagonal() - 1).argmax())
    if abs(matrix[i, i] - 1) > TOLERANCE:
        raise ValueError(
            f"correlation must have a unit diagonal, got {matrix[i, i]} for {names[i]!r}. If this "
            f"is a covariance matrix, divide it by the standard deviations."
        )
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1.0)
    if (least := np.linalg.eigvalsh(matrix)[0]) < TOLERANCE:
        raise ValueError(
            f"correlation must be positive definite, got a smallest eigenvalue of {least:.3g}. "
            f"No inputs can have these correlations, unless one is a function of the others."
        )
    return matrix


def to_unit(scores: Array) -> Array:
    return np.clip(special.ndtr(scores), 2.0**-53, 1 - 2.0**-53)


class Copula:
    """Joint and conditional draws of the normal scores.

    A continuous input fixes its score. A discrete one only confines it to a cell, so a conditional
    draw first redraws those scores within their cells. For one such input that is exact. For
    several it takes Gibbs sweeps, enough of them to forget the start (see `FORGETTING`).
    """

    def __init__(self, matrix: Array, marginals: Sequence[Marginal]) -> None:
        self.matrix, self.marginals = matrix, marginals
        self.factor = np.linalg.cholesky(matrix)
        linked = np.count_nonzero(matrix, axis=0) > 1
        self.confined = linked & np.array([marginal.discrete for marginal in marginals])
        self.n_sweeps = self._sweeps_needed()
        self.n_spare = self.n_sweeps * int(self.confined.sum())

    def scores(self, u: Array) -> Array:
        """Correlated scores from independent uniforms."""
        return np.einsum("...j,ij->...i", special.ndtri(u), self.factor)

    def cells(self, x: Array, given: Array) -> tuple[Array, Array]:
        """The least and greatest score of each value in ``x``. Other columns come out as zero."""
        low, high = np.zeros((2, *x.shape))
        for j in np.flatnonzero(given).tolist():
            bounds = np.clip(self.marginals[j].cell(x[:, j]), 2.0**-53, 1 - 2.0**-53)
            low[:, j], high[:, j] = special.ndtri(bounds)
        return low, high

    def conditional(
        self, given: Array, known: Array, fresh: Array, cells: tuple[Array, Array], spare: Array
    ) -> Array:
        """Scores with ``known``'s inputs where ``given``, and the rest drawn given those.

        ``given`` is one mask, or one for each row. ``fresh`` are independent scores, which kriging
        moves to the conditional law. ``spare`` holds `n_spare` uniforms a row.
        """
        both = given[..., :, None] & given[..., None, :]
        precision = np.linalg.inv(np.where(both, self.matrix, np.eye(len(self.matrix)))) * both
        if (given & self.confined).any():
            known = self._redraw(given, known.copy(), precision, cells, spare)
        pull = np.einsum("...ij,...j->...i", precision, known - fresh)
        return np.where(given, known, fresh + np.einsum("nj,ij->ni", pull, self.matrix))

    def _redraw(
        self, given: Array, z: Array, precision: Array, cells: tuple[Array, Array], spare: Array
    ) -> Array:
        """Gibbs sweeps: draw each confined score in its cell, given the other given scores."""
        order = np.tile(np.flatnonzero(self.confined), self.n_sweeps)
        for j, u in zip(order, spare.T, strict=True):
            if not given[..., j].any():
                continue
            own = np.where(given[..., j], precision[..., j, j], 1.0)
            mean = z[:, j] - (z * precision[..., j, :]).sum(axis=-1) / own
            low, high = ((bound[:, j] - mean) * np.sqrt(own) for bound in cells)
            drawn = mean + _truncated_normal(low, high, u) / np.sqrt(own)
            z[:, j] = np.where(given[..., j], drawn, z[:, j])
        return z

    def _sweeps_needed(self) -> int:
        """From the rate at which a sweep contracts, with every input given.

        A score confined to a cell of width w follows its conditional mean with a slope of at most
        w² / 12σ², and never more than 1.
        """
        at = np.flatnonzero(self.confined)
        if len(at) <= 1:
            return len(at)
        precision = np.linalg.inv(self.matrix)[np.ix_(at, at)]
        u = (np.arange(1024) + 0.5) / 1024
        x = np.column_stack([marginal.quantile(u) for marginal in self.marginals])
        low, high = self.cells(x, self.confined)
        slope = np.minimum((high - low)[:, at] ** 2 * precision.diagonal() / 12, 1).mean(axis=0)
        step = (np.eye(len(at)) - precision / precision.diagonal()[:, None]) * slope[:, None]
        sweep = np.linalg.solve(np.eye(len(at)) - np.tril(step), np.triu(step))
        rate = np.clip(np.abs(np.linalg.eigvals(sweep)).max(), FORGETTING, 1 - 1e-12)
        sweeps = 1 + int(np.ceil(np.log(FORGETTING) / np.log(rate)))
        if sweeps > MAX_SWEEPS:
            raise ValueError(
                f"correlation ties discrete inputs so closely that a conditional draw would take "
                f"{sweeps:,} sweeps; the limit is {MAX_SWEEPS}. Merge them into one Categorical."
            )
        return sweeps


def _truncated_normal(low: Array, high: Array, u: Array) -> Array:
    """The quantile of a truncated standard normal, worked out in the lower tail."""
    flip = low + high > 0
    a, b = np.where(flip, -high, low), np.where(flip, -low, high)
    top = special.log_ndtr(b)
    z = special.ndtri_exp(top + np.log(u + (1 - u) * np.exp(special.log_ndtr(a) - top)))
    return np.where(flip, -1.0, 1.0) * np.clip(z, a, b)
