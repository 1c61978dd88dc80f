"""Calling ``func``: plain functions, functions of one draw, and scikit-learn regressors."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._checks import in_draw_order, is_regressor, labelled, listing
from .._types import Array
from .columns import Columns
from .per_row import PerRow, binds


class InputForm(NamedTuple):
    """What `Inputs` says of the columns' types."""

    dtypes: Mapping[str, Any] = {}
    types_asked_for: bool = False  # by the user; else they only follow from constants and tables
    text: Sequence[str] = ()
    as_frame: bool = False


class Caller:
    """``func`` in one form: a batch of draws in, ``(runs, outputs)`` floats and their names out."""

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
