"""Pick-freeze designs: each row mixes two independent draws of the inputs, A and B."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple, Self

import numpy as np

from .._models.copula import to_unit
from .._models.groups import Factors
from .._models.law import Law
from .._utils.types import Array
from .points import RandomPoints, SobolPoints

# The streams that one seed feeds. Batches have their own, numbered from 100.
POINTS, SPARE, PERMUTATIONS, CHEAP, USUAL = range(5)
MOST_MOVED = 3  # more inputs than this are never all near their old values at once
COARSE = 0.02  # a discrete input that repeats its value more often has no near values


class Pairs(NamedTuple):
    """What `breaks_continuity` takes."""

    distances: Array  # (pairs, rows)
    changes: Array  # (pairs, outputs, rows)
    at_b: Array | None = None  # (outputs, rows), if its product with a change is a first-order term


class PickFreezeDesign:
    """Runs that keep some inputs of A or of B. The other inputs are the other draw's.

    If the inputs depend, the other draw is moved to its law given the kept inputs. The runs of a
    row depend on the seed and the row's number alone, never on how rows are batched.
    """

    follows_from_seed = True
    min_batch = 1

    def __init__(
        self,
        law: Law,
        factors: Factors,
        seed: int,
        blocks: tuple[str, ...],
        labels: list[str],
        sampling: str = "random",
        n_replicates: int = 1,
    ) -> None:
        """``blocks`` names the kinds of run in a row, and ``labels`` each run."""
        self.law, self.factors, self.seed = law, factors, seed
        self.blocks, self.labels, self.runs_per_row = blocks, labels, len(labels)
        self.n_replicates = n_replicates
        self.n_scrambles = n_replicates if sampling == "sobol" else 0
        self.max_batch = max(
            min(2**18 // max(len(law), len(law.columns)), 2**15) // self.runs_per_row, 1
        )
        self.family: tuple[int, ...] = ()  # of streams; a cheap twin has its own

    @property
    def balanced(self) -> bool:
        """Whether the rows are Sobol' points."""
        return self.n_scrambles > 0

    def n_runs(self, start: int, stop: int) -> int:
        return (stop - start) * self.runs_per_row

    def kept(self, start: int, stop: int) -> tuple[Array, Array]:
        """For each run of a row: whether it keeps inputs of B (else of A), and which ones.

        The second array is ``(runs, 1, inputs)``, or ``(runs, rows, inputs)`` if rows differ.
        """
        raise NotImplementedError

    def unit_points(self, start: int, stop: int) -> Array:
        """The uniforms behind A and B: ``(2, rows, inputs)``.

        An input takes two neighbouring dimensions, so the first inputs get the best balanced ones.
        """
        d, key = len(self.law), (*self.family, POINTS)
        if self.n_scrambles:
            points = SobolPoints(2 * d, self.seed, key, self.n_scrambles)(start, stop)
        else:
            points = RandomPoints(2 * d, self.seed, key)(start, stop)
        return points.reshape(-1, d, 2).transpose(2, 0, 1)

    def runs(self, start: int, stop: int) -> Array:
        """The coordinates of every run: ``(runs, rows, coordinates)``."""
        keeps_b, kept = self.kept(start, stop)
        u, copula = self.unit_points(start, stop), self.law.copula
        if copula is None:
            a, b = self.law.quantiles(u)
            return _mixed(kept == keeps_b[:, None, None], a, b)
        z = copula.scores(u)
        x = self.law.quantiles(to_unit(z))
        cells = [copula.cells(draw, copula.confined) for draw in x]
        spare = RandomPoints(copula.n_spare, self.seed, (*self.family, SPARE))(start, stop)
        source = keeps_b.astype(int)
        scores = [
            copula.conditional(given, z[own], z[1 - own], cells[own], spare)
            for own, given in zip(source, kept, strict=True)
        ]
        return np.where(kept, x[source], self.law.quantiles(to_unit(np.array(scores))))

    def row_sizes(self, start: int, stop: int) -> None:
        return None

    def usual_draws(self, n: int) -> Array:
        """Draws of the inputs that are in no run, as ``(n, columns)`` numbers."""
        u = RandomPoints(len(self.law), self.seed, (USUAL,))(0, n)
        return self.law.combined(self.law.joint_draws(u))

    def near_pairs(self, values: Array) -> Pairs | None:
        """Pairs of runs that differ in few inputs, from the arranged values of the first rows."""
        raise NotImplementedError

    def _distances(self, n_rows: int, moved: Array) -> Array:
        """How far the inputs in each mask of ``moved`` go if they alone are drawn anew.

        The result is ``(masks, rows)``: 0 if they stay, and infinite if they cannot be near.
        """
        u, copula = self.unit_points(0, n_rows), self.law.copula
        if copula is None:
            apart = np.abs(u[0] - u[1])
        else:
            a, b = copula.scores(u)
            precision = np.linalg.inv(copula.matrix)
            apart = np.abs((a - b) @ precision / precision.diagonal())
            apart[:, copula.confined] = np.inf
        for j, marginal in enumerate(self.law.marginals):
            if marginal.discrete and (copula is None or not copula.confined[j]):
                stays = np.equal(*marginal.quantile(u[..., j]))
                has_near_values = marginal.ordered and stays.mean() <= COARSE
                apart[:, j] = np.where(stays, 0, apart[:, j] if has_near_values else np.inf)
        distances = np.full((len(moved), n_rows), np.inf)
        for distance, mask in zip(distances, moved, strict=True):
            if (at := np.flatnonzero(mask)).size <= (MOST_MOVED if copula is None else 1):
                distance[:] = apart[:, at].max(axis=1, initial=0.0)
        return distances

    def draw(self, start: int, stop: int, draw: object = None) -> Any:
        """The runs as ``func`` gets them, one block after another."""
        return self.law.present(self.columns_of(self.runs(start, stop)))

    def columns_of(self, runs: Array) -> Array:
        """From ``(..., coordinates)`` to ``(runs, columns)`` numbers."""
        return self.law.combined(runs.reshape(-1, len(self.law)))

    def arrange(self, outputs: Array, start: int, stop: int) -> Array:
        """From ``(runs, outputs)`` to ``(columns, outputs, rows)``."""
        by_run = outputs.reshape(self.runs_per_row, stop - start, -1).swapaxes(1, 2)
        return self.arranged(by_run, np.arange(start, stop))

    def arranged(self, by_run: Array, rows: Array) -> Array:
        """From ``(runs of a row, outputs, rows)`` to the formula's columns."""
        return by_run

    def by_run(self, values: Array, rows: Array) -> Array:
        """Undo `arranged`."""
        return values

    @property
    def independent_runs(self) -> list[int]:
        """The places in a row of A and B."""
        return [place for place, label in enumerate(self.labels) if label in ("A", "B")]

    def groups_of_runs(self, n_rows: int) -> tuple[Array, Array]:
        """For the first rows' runs, one row after another.

        Runs that were made from one another get one number. With that comes a mask of runs that
        share no draw.
        """
        rows, places = np.divmod(np.arange(self.n_runs(0, n_rows)), self.runs_per_row)
        return rows, np.isin(places, self.independent_runs)

    def for_surrogates(self) -> Self:
        """The same design, with stand-ins for slow quantile functions."""
        twin = copy.copy(self)
        twin.law = self.law.for_surrogates
        return twin


def _mixed(from_b: Array, a: Array, b: Array) -> Array:
    """``np.where(from_b, b, a)``. Copying whole blocks and then single columns is quicker."""
    if from_b.shape[1] > 1 or len(a) < 64:
        return np.where(from_b, b, a)
    runs = np.empty((len(from_b), *a.shape))
    for block, (mask,) in zip(runs, from_b, strict=True):
        most, rest, at = (b, a, ~mask) if mask.mean() > 0.5 else (a, b, mask)
        block[:] = most
        for j in np.flatnonzero(at):
            block[:, j] = rest[:, j]
    return runs
