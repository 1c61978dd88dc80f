"""Calling ``func``: plain functions, functions of one draw, and scikit-learn regressors."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._utils.checks import in_draw_order, is_number, is_regressor, labelled, listing
from .._utils.types import Array
from .per_row import PerRow, binds

# Giving a fitted regressor its columns in the order, and the form, that it was fitted with.
#
# scikit-learn asks a Pipeline's first step for their names. ``"passthrough"`` and a user's own
# transformer have none, so the search goes on to the later steps.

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


# The call itself.


class InputForm(NamedTuple):
    """What `Inputs` says of the columns' types."""

    dtypes: Mapping[str, Any] = {}
    types_asked_for: bool = False  # by the user; else they only follow from constants and tables
    text: Sequence[str] = ()
    as_frame: bool = False


class Caller:
    """``func`` in one form: a batch of draws in, ``(runs, outputs)`` floats and their names out."""

    takes_constants = False  # whether a number in a returned dict stands for all the runs

    def __init__(
        self,
        func: Any,
        input_names: Sequence[str] | None = None,
        stochastic: bool = False,
        form: InputForm | None = None,
    ) -> None:
        self.func, self.input_names, self.stochastic = func, input_names, stochastic
        self.form = form or InputForm()
        self.caveats: tuple[str, ...] = ()
        self.predicts = isinstance(func, BaseEstimator) or (
            hasattr(func, "predict") and not callable(func)
        )
        self.columns = Columns()  # only a regressor has any
        if self.predicts:
            self._check_regressor()
            self.columns = Columns.of(func, input_names)
            self.caveats = self.columns.caveats
        elif func is not None:
            self._check_callable()
        if self.form.text and not (self.form.as_frame or self.predicts or isinstance(func, PerRow)):
            raise TypeError(
                f"Input {self.form.text[0]!r} has values that are not numbers, which cannot go "
                f"into a float array. Use Inputs(..., as_frame=True), or per_row."
            )

    def _check_regressor(self) -> None:
        is_sklearn = isinstance(self.func, BaseEstimator)
        if not hasattr(self.func, "predict") or (is_sklearn and not is_regressor(self.func)):
            raise TypeError(
                f"func must be a regressor, got {type(self.func).__name__}. For a classifier, pass "
                f"a function that returns one column of predict_proba."
            )
        if self.stochastic:
            raise TypeError(
                "stochastic=True needs func(x, rng), got a regressor, which has no noise."
            )
        if is_sklearn:
            check_is_fitted(self.func)

    def _check_callable(self) -> None:
        if not callable(self.func):
            raise TypeError(f"func must be a callable or a fitted regressor, got {self.func!r}.")
        inner = self.func
        if isinstance(self.func, PerRow):
            inner = self.func.func
            if self.input_names is not None:
                self.func.check_generator(self.input_names, self.stochastic)
                self.caveats = self.func.caveats(self.input_names, self.stochastic)
        arguments = ("x", "rng") if self.stochastic else ("x",)
        if self._by_keyword() or binds(inner, *arguments):
            return
        if inner is not self.func:
            wanted = f"one draw, or the keywords {listing(self.input_names or ['of its columns'])}"
            wanted += ", and rng, as stochastic=True" if self.stochastic else ""
            if self.input_names is None:  # the samplers may yet return a DataFrame
                return
        elif self.stochastic:
            wanted = "(x, rng), as stochastic=True"
        else:
            wanted = (
                "one argument, a batch of draws. Wrap a function of single inputs in per_row, and "
                "set stochastic=True for one that takes rng"
            )
        raise TypeError(
            f"func has the signature {inspect.signature(inner)}, but must take {wanted}."
        )

    def _by_keyword(self) -> bool:
        return (
            isinstance(self.func, PerRow)
            and self.input_names is not None
            and self.func.takes_keywords(self.input_names, self.stochastic)
        )

    def named(self, x: Any) -> Any:
        """``x`` with the inputs' names on it, where they are known."""
        if isinstance(x, np.ndarray) and self.input_names is not None:
            table = pd.DataFrame(x, columns=self.input_names)
            return table.astype(self.form.dtypes) if self.form.dtypes else table
        return x

    def __call__(self, x: Any, rng: np.random.Generator, returns: list[Any]) -> Any:
        """Run ``func`` on a copy of ``x``, which it may change. Its result joins ``returns``."""
        if self.func is None:
            return x
        x = x.copy()
        if self.predicts:
            returns.append(self.func.predict(self.columns.select(self.named(x))))
            return returns[-1]
        if isinstance(self.func, PerRow):
            return self.func.run(self._for_per_row(x), [rng] if self.stochastic else [], returns)
        given = labelled(x)
        returned = self.func(given, rng) if self.stochastic else self.func(given)
        returns.append(returned)
        if isinstance(returned, Mapping):
            if self.takes_constants and not all(map(is_number, returned.values())):
                returned = {
                    k: np.full(len(x), v) if is_number(v) else v for k, v in returned.items()
                }
            return {key: in_draw_order("func", item, given) for key, item in returned.items()}
        return in_draw_order("func", returned, given)

    def _for_per_row(self, x: Any) -> Any:
        """A draw that is one argument can hold ints or text beside floats only as objects."""
        if self._by_keyword():
            return self.named(x)
        if self.form.as_frame:
            return x.astype(object) if self.form.types_asked_for else x
        if self.form.types_asked_for or self.form.text:
            return self.named(x).astype(object).to_numpy(copy=True)
        return x


def show_draws(x: Any, rows: Sequence[int] | Array) -> str:
    """Some draws as text for a message, with every digit."""
    if isinstance(x, pd.DataFrame):
        shown = [repr(draw) for draw in x.iloc[list(rows)].to_dict("records")]
    else:
        shown = [repr(draw) for draw in np.asarray(x)[list(rows)].tolist()]
    return "\n".join(f"  {line[:2000]}" for line in shown)
