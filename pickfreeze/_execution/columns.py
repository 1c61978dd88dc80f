"""Giving a fitted regressor its columns in the order, and the form, that it was fitted with.

scikit-learn asks a Pipeline's first step for their names. ``"passthrough"`` and a user's own
transformer have none, so the search goes on to the later steps.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing

WRAPPED = ("best_estimator_", "regressor_", "estimator_")  # by a search, or another wrapper


@dataclass(frozen=True)
class Columns:
    names: tuple[Any, ...] | None = None  # None if the regressor takes an array
    complete: bool = True  # else they are a later step's, and may be more or fewer than it takes
    caveats: tuple[str, ...] = ()

    @classmethod
    def of(cls, regressor: Any, inputs: Sequence[str] | None) -> Columns:
        """``inputs`` are the names on offer, if they are known before the first run."""
        silent: list[Any] = []  # transformers that say nothing of their columns
        for step in _steps(regressor):
            if hasattr(step, "feature_names_in_"):
                found = cls(tuple(step.feature_names_in_), complete=not silent)
                if inputs is not None:
                    found._order(inputs)
                return found
            if hasattr(step, "n_features_in_"):
                break
            if hasattr(step, "transform") and not hasattr(step, "predict"):
                silent.append(step)
        if not silent or inputs is None or len(inputs) == 1:
            return cls()
        return cls._by_trial(silent[0], inputs)

    @classmethod
    def _by_trial(cls, transformer: Any, inputs: Sequence[str]) -> Columns:
        """No step knows the names. See whether the first one picks its columns by name."""
        table = pd.DataFrame(np.linspace(0.1, 0.9, 2 * len(inputs)).reshape(2, -1), columns=inputs)
        in_order, reversed_ = (_tried(transformer, table.iloc[:, ::step]) for step in (1, -1))
        takes_arrays = _tried(transformer, table.to_numpy()) is not None
        if not takes_arrays and in_order is not None and np.array_equal(in_order, reversed_):
            return cls((), complete=False)
        caveat = (
            f"func starts with {type(transformer).__name__}, which keeps no names of the columns "
            f"that it was fitted with. It got them in the order {listing(inputs)}: if it was "
            f"fitted with another, the indices are swapped."
        )
        return cls(None if takes_arrays else (), complete=False, caveats=(caveat,))

    def _order(self, offered: Sequence[Any]) -> list[Any]:
        names = self.names or ()
        if not self.complete:
            known = [name for name in names if name in offered]
            return known + [name for name in offered if name not in known]
        if missing := [name for name in names if name not in offered]:
            raise ValueError(
                f"func was fitted with the columns {listing(missing)}, which are not among the "
                f"inputs {listing(offered)}."
            )
        return list(names)

    def select(self, x: Any) -> Any:
        """A batch of draws, as the regressor takes it."""
        if self.names is not None and isinstance(x, pd.DataFrame):
            return x[self._order(list(x.columns))]
        array = np.asarray(x).reshape(len(x), -1)
        if self.names is not None and (self.complete or len(self.names) == array.shape[1]):
            return pd.DataFrame(array, columns=list(self.names))
        return array


def _steps(estimator: Any) -> Iterator[Any]:
    """The fitted estimators that the data reaches one after another, wrappers left out."""
    if estimator is None or isinstance(estimator, str):
        return
    if hasattr(estimator, "feature_names_in_"):
        yield estimator
    elif isinstance(getattr(estimator, "steps", None), list):
        for _, step in estimator.steps:
            yield from _steps(step)
    elif inner := _wrapped(estimator):
        yield from _steps(inner[0])
    else:
        yield estimator


def _wrapped(estimator: Any) -> list[Any]:
    """What a wrapper passes the data on to. Of several members, one that has names comes first."""
    members = getattr(estimator, "estimators_", None)
    inner = list(members) if isinstance(members, list) else []
    inner += [getattr(estimator, name) for name in WRAPPED if hasattr(estimator, name)]
    inner += [step for _, step in getattr(estimator, "transformer_list", ())]
    named = [e for e in inner[:8] if any(hasattr(s, "feature_names_in_") for s in _steps(e))]
    return named or ([] if hasattr(estimator, "n_features_in_") else inner)


def _tried(transformer: Any, x: Any) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return np.asarray(transformer.transform(x.copy()))
        except Exception:  # whatever a transformer raises for a form of input that it does not take
            return None
