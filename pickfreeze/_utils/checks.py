"""Checks of single arguments, with messages that say what came and what would work."""

import difflib
import numbers
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import sklearn.utils
from sklearn.base import BaseEstimator

from .types import Array

DRAW = "_draw"


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def is_regressor(thing: object) -> bool:
    """Whether it is a scikit-learn estimator that predicts, and is of no other declared kind."""
    if not isinstance(thing, BaseEstimator) or not hasattr(thing, "predict"):
        return False
    if hasattr(sklearn.utils, "get_tags"):  # from scikit-learn 1.6 on
        kind = sklearn.utils.get_tags(thing).estimator_type
    else:
        kind = getattr(thing, "_estimator_type", None)
    return kind in (None, "regressor")


def check_count(name: str, value: Any, low: int = 1, high: int | None = None) -> int:
    """Return ``value`` as an int. A whole float such as ``1e4`` is accepted."""
    if not is_number(value):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if not isinstance(value, numbers.Integral) and not float(value).is_integer():
        raise ValueError(f"{name} must be a whole number, got {value!r}.")
    if value < low:
        raise ValueError(f"{name} must be at least {low}, got {value!r}.")
    if high is not None and value > high:
        raise ValueError(f"{name} must be at most {high:,} (the limit), got {value!r}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float) -> float:
    """Return ``value`` as a float strictly between ``low`` and ``high``."""
    if not is_number(value):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not low < value < high:
        raise ValueError(f"{name} must be strictly between {low} and {high}, got {value!r}.")
    return float(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices)}, got {value!r}.")
    return value


def check_known(where: str, name: object, known: Sequence[Any]) -> int:
    """Return the position of an input's name."""
    if name in known:
        return known.index(name)
    close = difflib.get_close_matches(str(name), [str(item) for item in known], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(
        f"{where} names the unknown input {name!r}; the inputs are {listing(known)}.{hint}"
    )


def as_floats(name: str, values: Any) -> Array:
    """Copy real numbers into a float array. Missing values become NaN; text is refused."""
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{name} must be rectangular, got rows of unequal length.") from None
    if array.dtype == object:
        missing = pd.isna(array)
        for item in array[~missing]:
            if not isinstance(item, numbers.Real | np.bool_ | Decimal):
                raise TypeError(f"{name} must be real numbers, got {type(item).__name__} {item!r}.")
        array = np.where(missing, np.nan, array)
    elif array.dtype.kind not in "biuf":
        kind = {"U": "text", "S": "text", "c": "complex numbers"}.get(array.dtype.kind, "values")
        raise TypeError(f"{name} must be real numbers, got {kind} of dtype {array.dtype}.")
    array = array.astype(float)
    if np.ma.is_masked(values):
        array[np.ma.getmaskarray(values)] = np.nan
    return array


def labelled(draws: Any) -> Any:
    """Name the index of a table of draws, so that `in_draw_order` knows it again."""
    if isinstance(draws, pd.Series | pd.DataFrame):
        draws.index = draws.index.rename(DRAW)
    return draws


def in_draw_order(name: str, returned: Any, given: Any) -> Any:
    """Undo a sort or a groupby: the labels say which draw each returned row is for."""
    if not all(isinstance(table, pd.Series | pd.DataFrame) for table in (returned, given)):
        return returned
    index, n = returned.index, len(returned)
    if index.dtype.kind != "i" or index.is_monotonic_increasing:
        return returned
    if not np.array_equal(np.sort(index), np.arange(n)):
        return returned
    if index.name == DRAW:
        return returned.sort_index()
    if n >= 12:  # fewer rows, looked up in another table, could seem shuffled by chance
        raise ValueError(
            f"{name} must keep the order of its draws, got a table whose index is shuffled. End it "
            f"with .sort_index() to go by the labels, or .reset_index(drop=True) to go by position."
        )
    return returned


def flagged(names: Sequence[Any], flags: Any) -> list[Any]:
    return [name for name, flag in zip(names, flags, strict=True) if flag]


def listing(items: Iterable[Any], most: int = 12) -> str:
    """Name the first few items, and count the rest."""
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
