"""Outputs that are named by dates, periods or durations.

Within a study and in its files, such a name is text. A result turns it back into what it was.
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .pickles import Stored

TIMES = (pd.DatetimeIndex, pd.PeriodIndex, pd.TimedeltaIndex)
INDEX_FOR = {
    "date": pd.DatetimeIndex,
    "datetime": pd.DatetimeIndex,
    "datetime64": pd.DatetimeIndex,
    "period": pd.PeriodIndex,
    "timedelta": pd.TimedeltaIndex,
}


class TimeNames(Stored, tuple[str, ...]):
    """Names as text, with the pandas dtype of the times that they stand for."""

    dtype: str

    def __new__(cls, names: Iterable[str], dtype: str = "") -> Self:
        self = super().__new__(cls, names)
        self.dtype = dtype
        return self


def time_dtype(names: Sequence[Any]) -> str | None:
    return names.dtype if isinstance(names, TimeNames) else None


def names_with(dtype: str | None, names: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(names) if dtype is None else TimeNames(names, dtype)


def names_of(columns: pd.Index) -> tuple[Any, ...]:
    """Text and numbers stay as they are. Anything else becomes text."""
    names = map(_as_name, columns.tolist())
    if not isinstance(columns, TIMES) and (make := INDEX_FOR.get(columns.inferred_type)):
        try:
            columns = make(columns)
        except (ValueError, TypeError):  # such as times of several zones
            return tuple(names)
    is_time = isinstance(columns, TIMES) and not columns.hasnans
    return names_with(str(columns.dtype) if is_time else None, names)


def _as_name(label: Any) -> Any:
    if isinstance(label, np.datetime64 | np.timedelta64):
        return str(pd.Index([label])[0])
    if isinstance(label, np.generic):
        return label.item()
    return label if np.isscalar(label) else str(label)


class TimeLabels(Stored, tuple[Any, ...]):
    """A result's outputs as times. Each can also be looked up by its text."""

    texts: tuple[str, ...]

    def __new__(cls, times: Iterable[Any], texts: Sequence[str] = ()) -> Self:
        self = super().__new__(cls, times)
        self.texts = tuple(texts)
        return self

    def index(self, label: Any, *span: Any) -> int:
        if isinstance(label, str) and label in self.texts:
            return self.texts.index(label, *span)
        if isinstance(label, str | datetime.date):
            label = _like(self[0], label)
        return super().index(label, *span)

    def __contains__(self, label: object) -> bool:
        try:
            return self.index(label) >= 0
        except (ValueError, TypeError):
            return False


def _like(time: Any, label: Any) -> Any:
    if isinstance(time, pd.Period):
        return pd.Period(label, time.freq)
    read = type(time)(label)
    return read.tz_localize(time.tz) if getattr(time, "tz", None) and not read.tz else read


def labels_of(names: tuple[Any, ...]) -> tuple[Any, ...]:
    """What a result calls its outputs. Times stay text if their text would no longer find them."""
    if (dtype := time_dtype(names)) is None:
        return tuple(names)
    try:
        times = _times_in(list(names), dtype)
        is_found = all(times.get_loc(names[k]) == k for k in (0, len(names) - 1))
    except (KeyError, ValueError):  # pandas cannot look a week up by its own text
        is_found = False
    return TimeLabels(times, names) if is_found else tuple(names)


def _times_in(texts: list[str], dtype: str) -> pd.Index:
    if dtype.startswith("period"):
        return pd.PeriodIndex(texts, dtype=dtype)
    if dtype.startswith("timedelta"):
        return pd.to_timedelta(texts)
    times = pd.to_datetime(texts, format="ISO8601", utc="," in dtype)
    try:
        return times.astype(dtype)
    except (TypeError, ValueError):  # a zone without a name stays as UTC
        return times


def text_of(label: Any) -> str:
    """For reading: a day has no time of day."""
    is_day = isinstance(label, pd.Timestamp) and label == label.normalize()
    return f"{label:%Y-%m-%d}" if is_day else str(label)
