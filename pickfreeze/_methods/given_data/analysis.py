r"""First-order indices from a table whose distributions are unknown.

.. math:: S_j = 1 - \frac{E \operatorname{Var}[y \mid X_j]}{\operatorname{Var} y}

The expected conditional variance comes from `bins` for one input, from `even_rows` for quasi-random
or factorial rows, and from a cross-fitted regression for a group of inputs.

References
----------
Plischke, Borgonovo and Smith (2013), "Global sensitivity measures from given data", European
Journal of Operational Research 226, 536–550.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from ..._data.evenness import is_even, is_full_factorial
from ..._data.related_rows import one_row_for_each_value
from ..._data.sample import ObservedColumns, Sample, nearest_other, nearest_unrelated
from ..._data.tables import MIN_ROWS, GivenRuns
from ..._execution.progress import working_on
from ..._inference.analysis import SampleAnalysis
from ..._inference.estimates import Estimates
from ..._models.groups import Factors
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import cross_fit
from ..._surrogates.training import SingleRuns
from ..._utils.types import Array
from .bins import FirstOrder, Residual, beside_neighbours, within_bins, within_values
from .clustered import ClusteredFirstOrder
from .even_rows import EvenRows

FOLDS = 5
MAX_LEVELS = 64  # of a category, each with a column; rarer ones share the last
MOST_LONE_ROWS = 0.02  # the share of rows that may be alone in their category without a caveat
MOST_MISSED = 0.1  # the share of the variance that a regressor may visibly miss without a caveat


class GivenData(SampleAnalysis):
    """Its ``sample`` has all the rows of a crossed or repeated design, and else the independent."""

    width, min_rows, draws_per_row = 1, 2, 0

    def __init__(self, given: GivenRuns, factors: Factors, regressor: Any, seed: int) -> None:
        self.factors, self.regressor, self.seed = factors, regressor, seed
        self.caveats: list[str] = []
        self.notes: list[str] = []
        keep = given.sample.independent | bool(given.sample.clusterings)
        self.is_design = not keep.all() and not given.relations.are_copies
        if (
            not given.sample.is_categorical(0)
            and (lone := _lone_column_of_a_design(given.sample)) is not None
        ):
            self.is_design, keep = True, lone
        self._on_rows_left_out(keep)
        self.sample = given.sample.only(keep)
        super().__init__(lambda n_rows: self.sample)

    def _on_rows_left_out(self, keep: Array) -> None:
        cause = "The rows share values with one another, as those of a pick-freeze sample do"
        if keep.sum() < MIN_ROWS:
            raise ValueError(f"{cause}. Only {keep.sum()} are independent; it takes {MIN_ROWS}.")
        if self.is_design:
            self.notes.append(
                f"{cause}. Of the {len(keep):,}, the {keep.sum():,} that share none were used."
            )
        elif not keep.all():
            self.caveats.append(
                f"{np.sum(~keep):,} rows repeat the inputs of another row, as copies or "
                f"replications do. They are not independent draws, and were left out."
            )

    def estimates(self, sample: Sample) -> Estimates:
        """Outputs that have failed in the same rows are analysed together."""
        failed = np.isnan(sample.y)
        if not failed.any():
            found = self._of_successes(sample)
        else:
            found = self._with_failures(sample, failed)
        return replace(
            found,
            caveats=tuple(dict.fromkeys(self.caveats)),
            notes=tuple(dict.fromkeys(self.notes)),
        )

    def _with_failures(self, sample: Sample, failed: Array) -> Estimates:
        """All outputs together are judged on the rows in which none has failed."""
        patterns, pattern_of = np.unique(failed, axis=0, return_inverse=True)
        sets = [np.flatnonzero(pattern_of.ravel() == i) for i in range(len(patterns))]
        parts = [
            self._of_successes(sample.with_outputs(sample.y[outputs]).only(~pattern))
            for outputs, pattern in zip(sets, patterns, strict=True)
        ]
        found = Estimates.joined(parts).in_order(np.argsort(np.concatenate(sets)))
        if len(parts) == 1:
            return replace(found, pooled=parts[0].pooled)
        usable = found.rows > 0
        every = sample.with_outputs(np.where(usable[:, None], sample.y, 0.0))
        return replace(
            found, pooled=self._of_successes(every.only(failed[usable].sum(0) == 0)).pooled
        )

    def _of_successes(self, sample: Sample) -> Estimates:
        if len(sample) < MIN_ROWS:  # a constant has no indices either
            nothing = self._of_successes(
                self.sample.with_outputs(np.zeros((len(sample.y), len(self.sample))))
            )
            return nothing.for_too_few_rows()
        indices = ClusteredFirstOrder(sample) if sample.clusterings else FirstOrder(sample.y)
        sample = sample.with_outputs(indices.y)
        even = None if sample.clusterings else self._even_rows(sample)
        for name, members in zip(self.factors.names, self.factors.members, strict=True):
            working_on("computing indices")
            at = np.flatnonzero(members)
            if isinstance(indices, ClusteredFirstOrder):
                indices.add_columns(at, partial(self._of_draws, name, at))
            else:
                indices.add(self._residual(name, at, sample, even))
        return indices.estimates()

    def _of_draws(self, name: Any, at: Array, draws: Sample, are_clusters: bool) -> Residual:
        """Clusters may be spread evenly in their own columns."""
        clustering = self.sample.clustering_of(at.tolist())
        if not are_clusters or clustering is None:
            return self._residual(name, at, draws, None)
        own = np.array(clustering.columns)
        draws = draws.of_columns(own)
        return self._residual(name, np.searchsorted(own, at), draws, self._even_rows(draws))

    def _even_rows(self, sample: Sample) -> EvenRows | None:
        """None for random rows. Those of a design may be even in part, and are read so anyway."""
        columns, y = list(sample.x.T), sample.y
        categorical = [sample.is_categorical(j) for j in range(len(columns))]
        if self.is_design:
            return EvenRows(columns, categorical, y)
        if is_full_factorial(columns):
            self.notes.append(
                "The rows are a full factorial table: each input's levels count alike."
            )
            return EvenRows(columns, [True] * len(columns), y)
        first_that_varies = y[np.argmax(y.any(axis=-1))]
        if is_even(columns, first_that_varies):
            self.notes.append(
                "The rows are spread evenly, as quasi-random points are, and were read so."
            )
            return EvenRows(columns, categorical, y)
        return None

    def _residual(self, name: Any, at: Array, sample: Sample, even: EvenRows | None) -> Residual:
        """What the columns ``at`` leave unexplained."""
        if len(at) > 1:
            return (even and even.residual(at)) or self._by_regressor(name, at, sample, even)
        column, is_categorical = sample.x[:, at[0]], sample.is_categorical(at[0])
        codes = np.unique(column, return_inverse=True)[1] if is_categorical else None
        has_lone_rows = codes is not None and 1 in np.bincount(codes)
        if even is not None and not has_lone_rows and (residual := even.residual(at)):
            return residual
        if codes is not None:
            return self._by_category(name, codes, sample.y)
        return within_values(np.ascontiguousarray(column), sample.y)

    def _by_category(self, name: Any, codes: Array, y: Array) -> Residual:
        """A bin for each category. Those with one row are pooled, having no variance to show."""
        counts = np.bincount(codes)
        lone = counts[codes] == 1
        if lone.sum() > max(MOST_LONE_ROWS * len(codes), 1):
            self.caveats.append(
                f"Input {name!r} has {lone.sum():,} categories with a single row. They were "
                f"pooled, so its index may be too low. If it holds numbers as text, convert it."
            )
        pool = counts.argmax() if lone.sum() == 1 else -1  # a single one joins the commonest
        codes = np.where(lone, pool, codes)
        order = np.argsort(codes)
        starts = np.flatnonzero(np.diff(codes[order], prepend=-2))
        return within_bins(y.take(order, axis=-1), starts, np.zeros(len(starts), dtype=bool))

    def _by_regressor(
        self, name: Any, at: Array, sample: Sample, even: EvenRows | None
    ) -> Residual:
        """From each row's out-of-fold residual, and that of its nearest neighbour in the fold.

        Within a fold, neither has had a say in the other's prediction.
        """
        y, n, rng = sample.y, len(sample), np.random.default_rng(self.seed)
        target = y if even is None else even.without_others(at)
        own = sample.of_columns(at).with_outputs(target)
        if not own.clusterings:
            own = replace(own, groups=rng.permutation(n))
        else:
            own = own.renumbered(rng)
        n_folds = min(FOLDS, own.n_groups // 2)
        assert isinstance(own.columns, ObservedColumns)
        encode = _encoder(own.x, own.columns.categorical)
        regressor = _default_regressor(n) if self.regressor is None else self.regressor
        present = own.columns.frame if hasattr(regressor, "steps") else encode
        catalogue = Catalogue.of_regressor(
            "regressor", regressor, own.marginals, present, self.seed
        )
        # The default trees' threads wait for one another if the cores are shared.
        with threadpool_limits(1 if self.regressor is None else None, "openmp"):
            fit = cross_fit(catalogue, SingleRuns.of(own), n_folds)
            residuals = fit.residuals

        places = encode(np.where(own.columns.categorical, own.x, stats.rankdata(own.x, axis=0) / n))
        places += rng.random(places.shape) * (1e-3 / n)  # ties are broken at random
        neighbours = np.empty(n, dtype=int)
        for fold in fit.folds:
            rows = np.flatnonzero(fold.held_out)
            if own.clusterings:
                neighbours[rows] = rows[nearest_unrelated(places[rows], own.ways[:, rows])]
            else:
                neighbours[rows] = rows[nearest_other(places[rows])]
        residual, missed = beside_neighbours(y, residuals, neighbours)
        if np.any(missed > MOST_MISSED * y.var(axis=-1)):
            self.caveats.append(
                f"The regressor misses much of the effect of group {name!r}, so its index may be "
                f"too low. Use more rows, a smaller group or another regressor."
            )
        return residual if even is None else even.of_regression(residual, target, n_folds)


def _lone_column_of_a_design(sample: Sample) -> Array | None:
    """Without the other columns, only the outputs can show that rows with one value are related.

    They are if all the rows give another index than one row for each value does.
    """
    if (keep := one_row_for_each_value(list(sample.x.T))) is None:
        return None
    sample = sample.with_outputs(np.where(np.isnan(sample.y), np.nanmedian(sample.y), sample.y))
    found = []
    for rows in (sample, sample.only(keep)):
        indices = FirstOrder(rows.y)
        indices.add(within_values(rows.x[:, 0], indices.y))
        found.append(indices.estimates().quantities["first_order"])
    of_all, of_kept = found
    differs = np.abs(of_all.value - of_kept.value) > 2.5 * of_kept.std_error
    return keep if differs.any() else None


def _default_regressor(n_rows: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

    leaf = int(np.clip(n_rows // 15, 2, 20))  # with the usual 20, a few dozen rows allow two splits
    return HistGradientBoostingRegressor(early_stopping=n_rows >= 100, min_samples_leaf=leaf)


def _encoder(seen: Array, categorical: list[bool]) -> Callable[[Array], Array]:
    """A function that gives each category of the ``(rows, inputs)`` seen a column of its own."""
    levels = {}
    for j in np.flatnonzero(categorical).tolist():
        values, counts = np.unique(seen[:, j], return_counts=True)
        by_frequency = np.argsort(np.argsort(-counts, kind="stable"))
        levels[j] = values, np.minimum(by_frequency, MAX_LEVELS - 1)

    def encoded(j: int, column: Array) -> Array:
        if j not in levels:
            return column[:, None]
        values, level = levels[j]
        return np.eye(level.max() + 1)[level[np.searchsorted(values, column)]]

    return lambda x: np.hstack([encoded(j, column) for j, column in enumerate(x.T)])
