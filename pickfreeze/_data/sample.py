"""Runs as plain numbers, whatever design or table they came from."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial

from .._designs.pick_freeze import PickFreezeDesign
from .._models.law import Law
from .._models.marginals import Atoms, Marginal, observed
from .._utils.frames import without_row_labels
from .._utils.types import Array


class Clustering(NamedTuple):
    """Columns that were drawn together, and then repeated: scenarios, policies, parameter sets."""

    labels: Array  # (runs,): the number of each one's cluster
    columns: tuple[int, ...]
    is_nested: bool = False  # within the clusters of another clustering

    @property
    def codes(self) -> Array:
        """The labels in their order, numbered from 0 without gaps."""
        return _without_gaps(self.labels)

    @property
    def n_clusters(self) -> int:
        return int(self.codes.max()) + 1

    @property
    def first_runs(self) -> Array:
        return np.unique(self.labels, return_index=True)[1]

    def means(self, values: Array) -> Array:
        """From ``(..., runs)`` to ``(..., clusters)``, without any NaN among the values."""
        order, ran = np.argsort(self.labels, kind="stable"), ~np.isnan(values)
        starts = np.flatnonzero(np.diff(self.labels[order], prepend=-1))
        sums, counts = (
            np.add.reduceat(each[..., order], starts, axis=-1)
            for each in (np.where(ran, values, 0.0), ran.astype(float))
        )
        return sums / np.where(counts > 0, counts, np.nan)


def _without_gaps(labels: Array) -> Array:
    return np.cumsum(np.bincount(labels) > 0)[labels] - 1


@dataclass(frozen=True, eq=False)
class Sample:
    """Some runs: their inputs, their outputs, and which of them are independent of one another.

    A *group* holds runs that were made from one another, such as a pick-freeze row or the
    replications of one point. It is held out as a whole, and counts once in a standard error.

    In a *crossed* design, such as every scenario with every policy, a run belongs to a group in
    each of several *ways*. ``groups`` is then the way that has the fewest.
    """

    columns: Law | ObservedColumns  # what x holds
    x: Array  # (runs, columns); text stands as its position among a marginal's labels
    y: Array  # (outputs, runs), with NaN for a failed run
    groups: Array  # (runs,): each one's number
    independent: Array  # a mask of runs that share no draw with one another
    rows: Array  # (runs,): each one's position in its table or design
    clusterings: tuple[Clustering, ...] = ()
    labels: Sequence[Any] | None = None  # of the columns, in place of their names

    @classmethod
    def of(
        cls,
        columns: Law | ObservedColumns,
        x: Array,
        y: Array | None = None,
        groups: Array | None = None,
        independent: Array | None = None,
    ) -> Sample:
        """By default there are no outputs yet, and each run is a group of its own."""
        rows = np.arange(len(x))
        y = np.empty((0, len(x))) if y is None else np.where(np.isfinite(y), y, np.nan)
        if groups is None:
            return cls(columns, x, y, rows, np.ones(len(x), dtype=bool), rows)
        if independent is None:
            independent = np.isin(rows, np.unique(groups, return_index=True)[1])
        return cls(columns, x, y, groups, independent, rows)

    @classmethod
    def of_design(cls, design: PickFreezeDesign, n_rows: int, y: Array | None = None) -> Sample:
        """The runs of the first rows, one row after another."""
        x = design.columns_of(design.runs(0, n_rows).swapaxes(0, 1))
        return cls.of(design.law, x, y, *design.groups_of_runs(n_rows))

    @classmethod
    def of_draws(cls, design: PickFreezeDesign, n_rows: int, y: Array) -> Sample:
        """Only the draws A and B of those rows. ``y`` has all their runs."""
        places = design.independent_runs
        sides = [int(design.labels[place] == "B") for place in places]
        u = design.unit_points(0, n_rows)[sides].swapaxes(0, 1).reshape(-1, len(design.law))
        runs = np.add.outer(np.arange(n_rows) * design.runs_per_row, places).ravel()
        x, groups = design.columns_of(design.law.joint_draws(u)), runs // design.runs_per_row
        return replace(cls.of(design.law, x, y[:, runs], groups, runs >= 0), rows=runs)

    @classmethod
    def of_table(cls, table: pd.DataFrame, y: Array, groups: Array | None = None) -> Sample:
        columns = ObservedColumns(table)
        return cls.of(columns, columns.x, y, groups)

    def __len__(self) -> int:
        return len(self.x)

    @property
    def law(self) -> Law | None:
        """None if the inputs' distributions are unknown."""
        return self.columns if isinstance(self.columns, Law) else None

    @property
    def names(self) -> Sequence[Any]:
        return self.labels or self.columns.names

    @property
    def marginals(self) -> Sequence[Marginal]:
        return self.columns.marginals_for_surrogates

    @cached_property
    def group_codes(self) -> Array:
        """The groups in their order, numbered from 0 without gaps."""
        return _without_gaps(self.groups)

    @cached_property
    def ways(self) -> Array:
        """``(ways, runs)``: each run's groups, with the numbers going on from way to way."""
        crossed = [each.codes for each in self.clusterings if not each.is_nested]
        codes = np.array(crossed if len(crossed) > 1 else [self.group_codes])
        counts = codes.max(axis=1, keepdims=True) + 1
        return codes + counts.cumsum(axis=0) - counts

    def clustering_of(self, columns: Iterable[int]) -> Clustering | None:
        """The coarsest one within whose clusters all those columns are constant."""
        having = [each for each in self.clusterings if set(columns) <= set(each.columns)]
        return min(having, key=lambda each: each.n_clusters, default=None)

    def by_cluster(self, clustering: Clustering) -> Sample:
        """A run for each cluster, with its mean outputs. Only its own columns mean anything."""
        first = clustering.first_runs
        is_in_groups = clustering.is_nested and len(self.ways) == 1
        groups = self.groups[first] if is_in_groups else np.arange(len(first))
        sample = Sample.of(self.columns, self.x[first], clustering.means(self.y), groups)
        return replace(sample, rows=self.rows[first])

    @property
    def n_groups(self) -> int:
        return int(self.group_codes.max()) + 1

    @cached_property
    def varying(self) -> list[int]:
        """The columns that are no constants."""
        return np.flatnonzero(np.ptp(self.x, axis=0) > 0).tolist()

    def is_categorical(self, j: int) -> bool:
        """Whether the values of that column have no order."""
        if isinstance(self.columns, ObservedColumns):
            return self.columns.categorical[j]
        return self.marginals[j].is_text

    def only(self, runs: Array) -> Sample:
        """Those at some positions, or in a mask."""
        keeps_all = runs.all() if runs.dtype == bool else np.array_equal(runs, np.arange(len(self)))
        if keeps_all:
            return self
        groups, independent, rows = self.groups[runs], self.independent[runs], self.rows[runs]
        clusterings = tuple(each._replace(labels=each.labels[runs]) for each in self.clusterings)
        x, y = self.x[runs], self.y[:, runs]
        return Sample(self.columns, x, y, groups, independent, rows, clusterings)

    def with_outputs(self, y: Array) -> Sample:
        return replace(self, y=y)

    def of_columns(self, at: Array) -> Sample:
        """With some of a table's columns."""
        assert isinstance(self.columns, ObservedColumns)
        columns = ObservedColumns(self.columns.table.iloc[:, at])
        clusterings = tuple(
            each._replace(columns=tuple(np.flatnonzero(np.isin(at, each.columns)).tolist()))
            for each in self.clusterings
        )
        return replace(self, columns=columns, x=self.x[:, at], clusterings=clusterings)

    def shuffled(self, seed: int) -> Sample:
        """A table may be sorted in any way. Then the first runs, and groups, are a fair sample."""
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(self))
        return self.renumbered(rng).only(order)

    def renumbered(self, rng: np.random.Generator) -> Sample:
        """With its groups and its clusters in a random order."""
        groups = rng.permutation(self.n_groups)[self.group_codes]
        clusterings = tuple(
            each._replace(labels=rng.permutation(each.n_clusters)[each.codes])
            for each in self.clusterings
        )
        return replace(self, groups=groups, clusterings=clusterings)

    def shown(self, j: int, values: Array) -> Array:
        """Values of column j as the user knows them: text as text."""
        marginal = self.marginals[j]
        if not isinstance(marginal, Atoms) or marginal.labels is None:
            return values
        return marginal.labels.to_numpy()[np.searchsorted(marginal.values, values)]


@dataclass(frozen=True, eq=False)
class ObservedColumns:
    """Columns without stated distributions. Each gets the empirical one of its own values."""

    table: pd.DataFrame  # with no missing values

    @classmethod
    def of_draws(cls, draws: Any, name: str) -> ObservedColumns | None:
        """From what a sampler returned. None if that is no table of finite numbers or text."""
        table = table_of_draws(draws, name)
        numbers = table.select_dtypes("number").to_numpy().astype(float)
        kinds = {pd.api.types.infer_dtype(column) for _, column in table.items()}
        is_usable = kinds <= {"floating", "integer", "boolean", "string", "categorical"}
        is_whole = not table.isna().any(axis=None) and np.isfinite(numbers).all()
        return cls(table) if is_usable and is_whole else None

    @property
    def names(self) -> list[Any]:
        return list(self.table.columns)

    @cached_property
    def marginals_for_surrogates(self) -> list[Atoms]:
        return [_empirical(name, column)[0] for name, column in self.table.items()]

    @cached_property
    def x(self) -> Array:
        x = np.empty(self.table.shape, order="F")
        for j, (name, column) in enumerate(self.table.items()):
            if column.dtype.kind in "biuf":
                x[:, j] = column.to_numpy(dtype=float)
            else:
                atoms, codes = _empirical(name, column)
                x[:, j] = atoms.values[codes]
        return x

    @cached_property
    def categorical(self) -> list[bool]:
        """For each column, whether its values have no order."""
        return [
            dtype.kind not in "biufmM" and not getattr(dtype, "ordered", False)
            for dtype in self.table.dtypes
        ]

    def frame(self, x: Array) -> pd.DataFrame:
        """Undo `x`: numbers that occur in the table, with each column in its own type."""
        cells = {}
        for j, (name, column) in enumerate(self.table.items()):
            values, first_rows = np.unique(self.x[:, j], return_index=True)
            cells[name] = column.array[first_rows[np.searchsorted(values, x[:, j])]]
        return pd.DataFrame(cells)

    def numbers(self, draws: Any) -> Array:
        """Further draws of the same columns. Text that is new counts as the column's first."""
        if isinstance(draws, np.ndarray) and draws.dtype.kind in "biuf":
            return draws.reshape(len(draws), -1).astype(float)
        table = table_of_draws(draws, "")
        table = table[self.names] if isinstance(draws, pd.DataFrame) else table
        columns = []
        for (_, column), atoms in zip(table.items(), self.marginals_for_surrogates, strict=True):
            labels: Any = atoms.labels
            columns.append(labels.get_indexer(column).clip(0) if atoms.is_text else column)
        return np.column_stack(columns).astype(float)


def table_of_draws(draws: Any, name: str) -> pd.DataFrame:
    """An array's columns are called ``name``, with a number if there are several."""
    if isinstance(draws, pd.DataFrame):
        return without_row_labels(draws).infer_objects()
    array = np.asarray(draws).reshape(len(draws), -1)
    names = [name] if array.shape[1] == 1 else [f"{name}[{j}]" for j in range(array.shape[1])]
    return pd.DataFrame(array, columns=names).infer_objects()


def _empirical(name: Any, column: pd.Series) -> tuple[Atoms, Array]:
    """Dates and durations count as numbers."""
    if column.dtype.kind in "mM":
        column = column.astype("int64").astype(float)
    return observed(f"The column {name!r}", column)


def nearest_other(places: Array) -> Array:
    """For each of the ``(rows, features)`` places, a row that is about the nearest other one."""
    first, second = spatial.KDTree(places).query(places, k=2, eps=0.2)[1].T
    return np.where(first == np.arange(len(places)), second, first)


def nearest_unrelated(places: Array, ways: Array) -> Array:
    """The same among rows that share no group with it; or itself, if there is none.

    An odd group is never an even one. So it looks among those of the other parity in every way.
    """
    parities = np.array([np.unique(way, return_inverse=True)[1] % 2 for way in ways]).T
    nearest = np.arange(len(places))
    for parity in np.unique(parities, axis=0):
        own, others = (parities == parity).all(axis=1), np.flatnonzero((parities != parity).all(1))
        if len(others):
            nearest[own] = others[spatial.KDTree(places[others]).query(places[own], eps=0.2)[1]]
    return nearest
