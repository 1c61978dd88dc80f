"""The estimator of first-order indices from existing rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_between, is_regressor, listing
from .._control.effects import MainEffects
from .._execution.outputs import output_names
from .._execution.seeds import resolve_seed
from .._formulas.even_rows import EvenRows
from .._formulas.evenness import is_even, is_full_factorial
from .._formulas.events import Events
from .._formulas.given_data import (
    FirstOrder,
    Residual,
    beside_neighbours,
    within_bins,
    within_values,
)
from .._frames import as_pandas
from .._models.groups import Groups, factors_of
from .._results.findings import Findings, index_result
from .._results.indices import IndexResult
from .._study.provenance import FromTable
from .._study.reporting import caveats_of
from .._surrogates.group_regression import FOLDS, cross_fit
from .._tables.observed import MIN_ROWS, Observed
from .._tables.related_rows import (
    columns_that_repeat_together,
    one_row_for_each_value,
    unrelated_rows,
)
from .._types import Array, RandomStateLike
from .base import Estimator

MOST_LONE_ROWS = 0.02  # the share of rows that may be alone in their category without a warning
MOST_MISSED = 0.1  # the share of the variance that a regressor may visibly miss without one


class GivenDataSobol(Estimator):
    """First-order indices from rows that already exist, with no model and no design.

    Each index is Var E[y | X_j] / Var y under the data's own joint distribution, so correlated
    inputs share credit. The rows may be a random, Latin hypercube, quasi-random or pick-freeze
    sample, or a full factorial table, in any order.

    Parameters
    ----------
    groups : mapping of name to column names, optional
        Groups that get one index each. Columns in no group stand alone.
    regressor : scikit-learn regressor, optional
        Cloned and cross-fitted for each group; by default gradient boosting. It gets numbers, with
        categories one-hot encoded. A Pipeline gets the group's columns as they are.
    confidence_level : float, default 0.95
        That of every interval.
    random_state : None, int, SeedSequence, Generator or RandomState
        Decides the folds for groups. Single inputs need no randomness.

    Attributes
    ----------
    result_ : IndexResult
        With the table ``first_order``.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray
        Their names, if X was a DataFrame with text for names.

    Examples
    --------
    >>> import numpy as np
    >>> from pickfreeze import GivenDataSobol
    >>> X = np.random.default_rng(0).normal(size=(20_000, 2))
    >>> result = GivenDataSobol().fit(X, 2 * X[:, 0] + X[:, 1]).result_
    >>> result.first_order["estimate"].round(1).to_dict()
    {'x0': 0.8, 'x1': 0.2}
    """

    result_: IndexResult

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        regressor: Any = None,
        confidence_level: float = 0.95,
        random_state: RandomStateLike = None,
    ) -> None:
        self.groups = groups
        self.regressor = regressor
        self.confidence_level = confidence_level
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Set ``result_``.

        Parameters
        ----------
        X : DataFrame or array of shape (n, d)
            Numeric, boolean or categorical inputs. An array's columns are named x0, x1, ...
        y : array, Series or DataFrame of shape (n,) or (n, k)
            The outputs.
        """
        self._forget()
        level = check_between("confidence_level", self.confidence_level, 0, 1)
        if self.regressor is not None and not is_regressor(self.regressor):
            raise TypeError(f"regressor must be a scikit-learn regressor, got {self.regressor!r}.")
        X, y = as_pandas(X), as_pandas(y)
        seed, given = resolve_seed(self.random_state), Observed.read(X, y)
        factors = factors_of(list(given.table.columns), self.groups)
        caveats: list[str] = []
        notes: list[str] = []
        data = _without_related_rows(given, notes)
        is_design = data is not None
        data = data or _without_copies(given, caveats)
        if together := columns_that_repeat_together(data.columns):
            caveats.append(
                f"The columns {listing(data.table.columns[together])} repeat together, as a site's "
                f"coordinates or a nested sample's outer inputs do. So each gets the credit for "
                f"all that sets those clusters of rows apart. To avoid that, use one row of each."
            )
        indices = FirstOrder(data.outputs)
        even = _even_rows(data, indices.y, is_design, notes)
        for name, members in zip(factors.names, factors.members, strict=True):
            at = np.flatnonzero(members)
            if (
                even is not None
                and not _has_lone_rows(data, at)
                and (residual := even.residual(at)) is not None
            ):
                indices.add(residual)
            elif len(at) > 1:
                indices.add(self._by_regressor(name, data, at, indices.y, even, seed, caveats))
            elif data.categorical[at[0]]:
                indices.add(_by_category(name, data.columns[at[0]], indices.y, caveats))
            else:
                indices.add(within_values(data.columns[at[0]], indices.y))
        estimates, outputs = indices.estimates(), output_names(y, len(data.outputs))
        self._describe_features(X, given)
        findings = Findings(
            estimates,
            outputs,
            level,
            n_samples=indices.n,
            n_evaluations=0,
            n_dropped=len(given.table) - indices.n,
            caveats=(*caveats_of(estimates, outputs), *caveats),
            events=Events.of(data.outputs.T),
            notes=tuple(notes),
        )
        title = "First-order indices from given data"
        effects = MainEffects(FromTable.of(data, seed), seed, level, None)
        return self._publish(index_result(findings, title, factors.names, effects), seed)

    def _by_regressor(
        self,
        name: Any,
        data: Observed,
        at: Array,
        y: Array,
        even: EvenRows | None,
        seed: int,
        caveats: list[str],
    ) -> Residual:
        target = y if even is None else even.without_others(at)
        group = (
            data.table.iloc[:, at],
            [data.columns[j] for j in at],
            [data.categorical[j] for j in at],
        )
        residual, missed = beside_neighbours(y, *cross_fit(*group, target, self.regressor, seed))
        if np.any(missed > MOST_MISSED * y.var(axis=-1)):
            caveats.append(
                f"The regressor misses much of the effect of group {name!r}, so its index may be "
                f"too low. Use more rows, a smaller group or another regressor."
            )
        if even is None:
            return residual
        # Even rows leave each fold opposite to the others, which inflates its residuals by anything
        # up to the fold's share of the rows. The middle of that range is taken off.
        excess = np.maximum(residual.terms.mean(axis=-1), 0.0) / FOLDS / 2
        terms = residual.terms - excess[:, None] + y**2 - target**2
        return replace(residual, terms=terms, blur=np.hypot(residual.blur, excess))

    def _describe_features(self, X: Any, data: Observed) -> None:
        self.n_features_in_ = len(data.columns)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = X.columns.to_numpy(dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_


def _has_lone_rows(data: Observed, at: Array) -> bool:
    """Whether it is one categorical input, with some categories that only one row has."""
    return len(at) == 1 and data.categorical[at[0]] and 1 in np.bincount(data.columns[at[0]])


def _without_related_rows(given: Observed, notes: list[str]) -> Observed | None:
    keep = unrelated_rows(given.columns)
    if keep is None and (keep := _lone_column_of_a_design(given)) is None:
        return None
    cause = "The rows share values with one another, as those of a pick-freeze sample do"
    if keep.sum() < MIN_ROWS:
        raise ValueError(f"{cause}. Only {keep.sum()} are independent; it takes {MIN_ROWS}.")
    notes.append(f"{cause}. Of the {len(keep):,}, the {keep.sum():,} that share none were used.")
    return given.only(keep)


def _lone_column_of_a_design(given: Observed) -> Array | None:
    """Without the other columns, only the outputs can show that rows with one value are related.

    They are if all the rows give another index than one row for each value does.
    """
    if given.categorical[0] or (keep := one_row_for_each_value(given.columns)) is None:
        return None
    found = []
    for data in (given, given.only(keep)):
        indices = FirstOrder(data.outputs)
        indices.add(within_values(data.columns[0], indices.y))
        found.append(indices.estimates().quantities["first_order"])
    differs = np.abs(found[0].value - found[1].value) > 2.5 * found[1].std_error
    return keep if differs.any() else None


def _without_copies(given: Observed, caveats: list[str]) -> Observed:
    data = given.without_copies()
    if copies := len(given.table) - len(data.table):
        caveats.append(
            f"{copies:,} rows repeat the inputs of an earlier row, as copies or replications do. "
            f"They are not independent draws, and were left out."
        )
    return data


def _even_rows(data: Observed, y: Array, is_design: bool, notes: list[str]) -> EvenRows | None:
    """What is left of a design may be even in part, and is read so. That suits random rows too."""
    if is_design:
        return EvenRows(data.columns, data.categorical, y)
    if is_full_factorial(data.columns):
        notes.append("The rows are a full factorial table: each input's levels count alike.")
        return EvenRows(data.columns, [True] * len(data.columns), y)
    if is_even(data.columns, y[np.argmax(y.any(axis=-1))]):
        notes.append("The rows are spread evenly, as quasi-random points are, and were read so.")
        return EvenRows(data.columns, data.categorical, y)
    return None


def _by_category(name: Any, codes: Array, y: Array, caveats: list[str]) -> Residual:
    """A bin for each category. Those with a single row are pooled, having no variance to show."""
    counts = np.bincount(codes)
    lone = counts[codes] == 1
    if lone.sum() > max(MOST_LONE_ROWS * len(codes), 1):
        caveats.append(
            f"Input {name!r} has {lone.sum():,} categories with a single row. They were pooled, so "
            f"its index may be too low. If it holds numbers as text, convert it."
        )
    codes = np.where(lone, counts.argmax() if lone.sum() == 1 else -1, codes)
    order = np.argsort(codes)
    starts = np.flatnonzero(np.diff(codes[order], prepend=-2))
    return within_bins(y.take(order, axis=-1), starts, np.zeros(len(starts), dtype=bool))
