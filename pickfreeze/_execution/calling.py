"""Calling ``func``: plain functions, functions of one draw, and scikit-learn regressors."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._checks import as_floats, in_draw_order, is_regressor, labelled, listing
from .._frames import as_pandas
from .._types import Array
from .columns import Columns

OutputNames = tuple[Any, ...]


def _binds(func: Callable[..., Any], *args: object, **keywords: object) -> bool:
    try:
        inspect.signature(func).bind(*args, **keywords)
    except ValueError:  # a built-in without a signature
        return not keywords
    except TypeError:
        return False
    return True


class PerRow:
    """What `per_row` returns."""

    def __init__(self, func: Callable[..., Any]) -> None:
        self.func = func

    def takes_keywords(self, names: Sequence[Any], stochastic: bool) -> bool:
        keywords = [*names, "rng"] if stochastic else list(names)
        named = all(isinstance(name, str) for name in keywords)
        return named and _binds(self.func, **dict.fromkeys(keywords))

    def __call__(self, x: Any, *rng: np.random.Generator) -> Any:
        if not isinstance(x, pd.DataFrame):
            outputs = [self._one(row, *rng) for row in x]
        elif self.takes_keywords(x.columns, bool(rng)):
            extra = {"rng": rng[0]} if rng else {}
            outputs = [self._one(**row, **extra) for row in x.to_dict("records")]
        else:
            outputs = [self._one(row, *rng) for _, row in x.iterrows()]
        # A failed draw may give a lone NaN or None, whatever the others give.
        failed = [
            not isinstance(out, dict) and out.ndim == 0 and pd.isna(out[()]) for out in outputs
        ]
        if all(failed):
            return np.full(len(outputs), np.nan)
        like = outputs[failed.index(False)]
        blank: Any = {} if isinstance(like, dict) else np.full(np.shape(like), np.nan)
        outputs = [blank if fails else out for out, fails in zip(outputs, failed, strict=True)]
        return pd.DataFrame(outputs) if isinstance(like, dict) else np.array(outputs)

    def _one(self, /, *args: Any, **keywords: Any) -> Any:
        """One draw's output, copied in case ``func`` reuses it."""
        output = self.func(*args, **keywords)
        if isinstance(output, Mapping | pd.Series):
            return dict(output)
        return as_floats("func's output", output) if np.ma.is_masked(output) else np.array(output)


def per_row(func: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt a function of one draw to the batches that estimators pass.

    Parameters
    ----------
    func : callable
        Called with one keyword for each named input, if it takes them, and else with the draw as
        its one argument. A stochastic ``func`` also gets ``rng``. It returns a number, a sequence
        of numbers, or a dict whose keys name the outputs.

    Examples
    --------
    >>> import pandas as pd
    >>> from pickfreeze import per_row
    >>> area = per_row(lambda width, height: width * height)
    >>> area(pd.DataFrame({"height": [1.0, 2.0], "width": [3.0, 4.0]})).tolist()
    [3.0, 8.0]
    """
    if not callable(func):
        raise TypeError(f"per_row needs a callable, got {func!r}.")
    return PerRow(func)


class Caller:
    """``func`` in one form: a batch of draws in, ``(runs, outputs)`` floats and their names out."""

    def __init__(
        self, func: Any, input_names: Sequence[str] | None = None, stochastic: bool = False
    ) -> None:
        self.func, self.input_names, self.stochastic = func, input_names, stochastic
        self.caveats: tuple[str, ...] = ()
        self.predicts = isinstance(func, BaseEstimator) or (
            hasattr(func, "predict") and not callable(func)
        )
        if self.predicts:
            self._check_regressor()
        elif func is not None:
            self._check_callable()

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
        self.columns = Columns.of(self.func, self.input_names)
        self.caveats = self.columns.caveats

    def _check_callable(self) -> None:
        if not callable(self.func):
            raise TypeError(f"func must be a callable or a fitted regressor, got {self.func!r}.")
        inner = self.func.func if isinstance(self.func, PerRow) else self.func
        arguments = ("x", "rng") if self.stochastic else ("x",)
        if self._by_keyword() or _binds(inner, *arguments):
            return
        if inner is not self.func:
            wanted = f"one draw, or the keywords {listing(self.input_names or ['of its columns'])}"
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
            return pd.DataFrame(x, columns=self.input_names)
        return x

    def __call__(self, x: Any, rng: np.random.Generator, returns: list[Any]) -> Any:
        """Run ``func`` on a copy of ``x``, which it may change. Its result joins ``returns``."""
        if self.func is None:
            return x
        x = x.copy()
        if self.predicts:
            returns.append(self.func.predict(self.columns.select(self.named(x))))
            return returns[-1]
        given = labelled(self.named(x) if self._by_keyword() else x)
        returns.append(self.func(given, rng) if self.stochastic else self.func(given))
        return in_draw_order("func", returns[-1], given)


def read_outputs(returned: Any, x: Any, source: str) -> tuple[Array, OutputNames]:
    """Check what came back for the draws ``x``, and copy it."""
    n, returned = len(x), as_pandas(returned)
    if isinstance(returned, Mapping):
        returned = pd.DataFrame({name: np.atleast_1d(item) for name, item in returned.items()})
    if returned is None:
        raise TypeError(f"{source} must be real numbers, got None. Is a return statement missing?")
    outputs = as_floats(source, returned)
    if outputs.ndim not in (1, 2) or len(outputs) != n or not outputs.size:
        if outputs.ndim == 2 and outputs.shape[1] == n:
            hint = "Transpose it: draws run along the first axis."
        elif outputs.ndim > 2:
            hint = "Flatten each draw's outputs into one axis."
        else:
            hint = "Input j of a batch is x[:, j]. If func takes one draw, wrap it in per_row."
        raise ValueError(
            f"{source} must have the shape ({n},) or ({n}, k) for a batch of shape {x.shape}, got "
            f"{outputs.shape}. {hint}"
        )
    outputs = outputs.reshape(n, -1)
    return outputs, output_names(returned, outputs.shape[1])


def output_names(table: Any, count: int) -> OutputNames:
    """A DataFrame's columns; else ``"f"`` for one output, and positions for several."""
    if not isinstance(table, pd.DataFrame):
        return ("f",) if count == 1 else tuple(range(count))
    if table.columns.has_duplicates:
        raise ValueError(f"The outputs' names must be distinct, got {listing(table.columns)}.")
    return tuple(name if np.isscalar(name) else str(name) for name in table.columns.tolist())


def show_draws(x: Any, rows: Sequence[int] | Array) -> str:
    """Some draws as text for a message, with every digit."""
    if isinstance(x, pd.DataFrame):
        shown = [repr(draw) for draw in x.iloc[list(rows)].to_dict("records")]
    else:
        shown = [repr(draw) for draw in np.asarray(x)[list(rows)].tolist()]
    return "\n".join(f"  {line[:2000]}" for line in shown)
