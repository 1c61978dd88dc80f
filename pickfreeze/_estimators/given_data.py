"""The estimator of first-order indices from existing rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._data.tables import as_named, read_sample
from .._execution.outputs import output_names
from .._execution.seeds import resolve_seed
from .._methods.cramer_von_mises import IndexSetup
from .._methods.follow_up import FollowUp
from .._methods.given_data.analysis import GivenData
from .._models.groups import Groups, factors_of
from .._results.findings import index_result
from .._results.indices import IndexResult
from .._study.existing_runs import caveats_of_rows, findings_of_sample
from .._study.kept_runs import FromTable
from .._study.options import ON_INVALID, Options
from .._utils.checks import check_between, check_choice, is_regressor, listing
from .._utils.types import RandomStateLike
from .base import Estimator


class GivenDataSobol(Estimator):
    """First-order indices from rows that already exist, with no model and no design.

    Each index is Var E[y | X_j] / Var y under the data's own joint distribution, so correlated
    inputs share credit. The rows may be a random, Latin hypercube, quasi-random or pick-freeze
    sample, a full factorial table, or a crossed or repeated design, in any order.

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
    on_invalid : {"raise", "drop"}, default "raise"
        What a NaN or infinite output does: stop the fit, or cost that output the row, with a
        warning.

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
    on_invalid: str = "raise"  # also for an estimator that 0.3.0 has pickled

    def __init__(
        self,
        *,
        groups: Groups | None = None,
        regressor: Any = None,
        confidence_level: float = 0.95,
        random_state: RandomStateLike = None,
        on_invalid: str = "raise",
    ) -> None:
        self.groups = groups
        self.regressor = regressor
        self.confidence_level = confidence_level
        self.random_state = random_state
        self.on_invalid = on_invalid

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
        options = Options(level, on_invalid=check_choice("on_invalid", self.on_invalid, ON_INVALID))
        if self.regressor is not None and not is_regressor(self.regressor):
            raise TypeError(f"regressor must be a scikit-learn regressor, got {self.regressor!r}.")
        X, y, seed = as_named(X), as_named(y), resolve_seed(self.random_state)
        given = read_sample(X, y)
        if options.on_invalid == "raise" and (failed := np.isnan(given.sample.y).max(axis=0)).any():
            raise ValueError(
                f"y must have no missing (NaN) or infinite values, got {failed.sum():,}, first in "
                f"the rows {listing(given.labels[failed], 5)}. If those runs have failed, set "
                f"on_invalid='drop'."
            )
        factors = factors_of(given.sample.names, self.groups)
        analysis = GivenData(given, factors, self.regressor, seed)
        used, outputs = analysis.sample, output_names(y, len(given.sample.y))
        findings = findings_of_sample(used, given.labels, outputs, analysis, options)
        findings = replace(findings, n_dropped=findings.n_dropped + len(given.sample) - len(used))
        self._describe_features(X, len(given.sample.names))
        shown = used if used.clusterings else replace(used, groups=used.rows)
        setup = IndexSetup(factors.names, factors.members, is_given_data=True)
        result = index_result(
            findings.with_caveats(*caveats_of_rows(given, None)),
            "First-order indices from given data",
            factors.names,
            FollowUp(FromTable.of(shown, None, seed), seed, level, None, setup=setup),
        )
        return self._publish(result, seed)

    def _describe_features(self, X: Any, n_columns: int) -> None:
        self.n_features_in_ = n_columns
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = X.columns.to_numpy(dtype=object)
        elif hasattr(self, "feature_names_in_"):
            del self.feature_names_in_
