"""Pick-freeze designs: each row mixes two independent draws of the inputs, A and B."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from .._models.copula import to_unit
from .._models.groups import Factors
from .._models.law import Law
from .._types import Array
from .points import RandomPoints, SobolPoints

# The streams that one seed feeds. Batches have their own, numbered from 100.
POINTS, SPARE, PERMUTATIONS, CHEAP, USUAL = range(5)
MOST_MOVED = 3  # more inputs than this are never all near their old values at once
COARSE = 0.02  # a discrete input that repeats its value more often has no near values
MAX_ENUMERATED = 4
SHAPLEY_BLOCKS = ("SHAPLEY",)


class Pairs(NamedTuple):
    """What `breaks_continuity` takes."""

    distances: Array  # (pairs, rows)
    changes: Array  # (pairs, outputs, rows)
    at_b: Array | None = None  # (outputs, rows), if its product with a change is a first-order term


class MixingDesign:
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
        return self.columns_of(self.law.joint_draws(u))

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

    def for_surrogates(self) -> Self:
        """The same design, with stand-ins for slow quantile functions."""
        twin = copy.copy(self)
        twin.law = self.law.for_surrogates
        return twin

    def cheap_twin(self, n_scrambles: int) -> Self:
        """The same blocks on other Sobol' points, for runs of a surrogate."""
        twin = copy.copy(self)
        twin.family, twin.n_scrambles = (CHEAP,), n_scrambles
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


def sobol_labels(blocks: Sequence[str], n_factors: int) -> list[str]:
    by_factor = [str(number) for number in range(1, n_factors + 1)]
    return [b + suffix for b in blocks for suffix in ([""] if b in ("A", "B", "A2") else by_factor)]


class SobolDesign(MixingDesign):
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
        self.columns: dict[str, slice] = {}
        keeps_b: list[bool] = []
        kept: list[Array] = []
        for block in blocks:
            own = list(masks.get(block, every))
            self.columns[block] = slice(len(kept), len(kept) + len(own))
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


def shapley_labels(n_factors: int) -> list[str]:
    """S for a subset, numbered by its bits; P for a step of a permutation."""
    if n_factors <= MAX_ENUMERATED:
        return [f"S{subset}" for subset in range(2**n_factors)]
    return [f"P{step}" for step in range(n_factors + 1)]


class ShapleyDesign(MixingDesign):
    """A run for every subset of the factors, or for every step of one random permutation."""

    def __init__(self, law: Law, factors: Factors, seed: int) -> None:
        super().__init__(law, factors, seed, SHAPLEY_BLOCKS, shapley_labels(len(factors)))
        self.enumerated = len(factors) <= MAX_ENUMERATED

    def _places(self, start: int, stop: int) -> Array:
        """Each factor's place in its row's permutation: ``(rows, factors)``."""
        points = RandomPoints(len(self.factors), self.seed, (*self.family, PERMUTATIONS))
        return points(start, stop).argsort()

    def kept(self, start: int, stop: int) -> tuple[Array, Array]:
        run = np.arange(self.runs_per_row)[:, None, None]
        if self.enumerated:
            bits = (run >> np.arange(len(self.factors))) & 1
            joined = bits == 1  # (runs, 1, factors)
        else:
            joined = self._places(start, stop) < run  # (runs, rows, factors)
        factor_of_input = self.factors.members.argmax(axis=0)
        return np.ones(len(run), dtype=bool), joined[..., factor_of_input]

    def near_pairs(self, values: Array) -> Pairs:
        """The runs before and after a factor joins. Dependent ones move too, unless it is last."""
        g, n_rows = len(self.factors), values.shape[-1]
        distances = self._distances(n_rows, self.factors.members)
        if self.enumerated:
            all_but_one = 2**g - 1 - 2 ** np.arange(g)  # the subset that lacks each factor
            return Pairs(distances, values[-1] - values[all_but_one])
        if self.law.copula is not None:
            distances[g - 1 != self._places(0, n_rows).T] = np.inf
        return Pairs(distances, values[g + 1 : -1] - values[1 : g + 1])

    @property
    def independent_runs(self) -> list[int]:
        return [0, self.runs_per_row - 1]

    def _places_at(self, rows: Array) -> Array:
        """`_places` for any rows, as ``(factors, 1, rows)``."""
        first, last = int(rows.min()), int(rows.max())
        places = self._places(first, last + 1)[rows - first]  # (rows, factors)
        return places.T[:, None]

    def arranged(self, by_run: Array, rows: Array) -> Array:
        """The columns that `ShapleyFormula` describes."""
        if self.enumerated:
            return by_run
        places = self._places_at(rows)
        before, after = (np.take_along_axis(by_run, places + step, axis=0) for step in (0, 1))
        return np.concatenate([by_run[:1], before, after, by_run[-1:]])

    def by_run(self, values: Array, rows: Array) -> Array:
        if self.enumerated:
            return values
        after = values[len(self.factors) + 1 : -1]
        in_order = np.take_along_axis(after, self._places_at(rows).argsort(axis=0), axis=0)
        return np.concatenate([values[:1], in_order])
