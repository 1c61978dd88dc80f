"""Headers and cells as spreadsheets and CSV files give them back."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

KEYS = ("run_id", "row", "block")
OUTPUTS = "pickfreeze outputs"  # under this key, the attrs of a result's runs list its outputs
TIMES = "pickfreeze times"  # and under this one the dtype of their names, if those are times
STAMPED = re.compile(r"pf\d+-", re.IGNORECASE)
FAILED = {"", "na", "n/a", "nan", "<na>", "null", "none", "error", "failed", "fail"}
SHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/. ]*[!?]|#(n/[ad]|nv|n/b|н/д|brak)")  # in any language
RUNTIME_NAN = re.compile(r"[+-]?(nan\(\w*\)|1\.#(qnan|snan|ind|inf)0*)")  # as C libraries print it
WITH_COMMA = re.compile(r"[+-]?[\d. ']*,[\d,. ]+(e[+-]?\d+)?")
INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b"))


def trimmed(cell: Any) -> str:
    text = "" if pd.isna(cell) is True else str(cell)
    return unicodedata.normalize("NFC", text).translate(INVISIBLE).strip()


def folded(header: Any) -> str:
    """A header without regard to letter case, or to spaces in place of underscores."""
    return re.sub(r"[\s_]+", "_", trimmed(header).strip('"').casefold())


def as_number(cell: Any) -> float | None:
    """NaN for a cell that marks a failure; None for text that is no number."""
    if isinstance(cell, numbers.Real | np.bool_):
        return float(cell)
    text = trimmed(cell).strip("'\"").casefold().replace("−", "-")
    if text in FAILED or SHEET_ERROR.fullmatch(text) or RUNTIME_NAN.fullmatch(text):
        return np.nan
    if text in ("true", "false"):
        return float(text == "true")
    try:
        return None if "_" in text else float(text)
    except ValueError:
        return None


def numbers_in(
    column: pd.Series, number: Callable[[Any], float | None] = as_number
) -> tuple[Array, Array]:
    """The column as floats, and where it holds text that is no number."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan), np.zeros(len(column), dtype=bool)
    read = [number(cell) for cell in column]
    return np.array(read, dtype=float), np.array([value is None for value in read], dtype=bool)


def comma_hint(cell: Any) -> str:
    if not WITH_COMMA.fullmatch(trimmed(cell).casefold()):
        return ""
    return (
        " That is a decimal comma or a thousands separator: pass the file's path, or read it "
        "with decimal=',' or with thousands=','."
    )


def as_label(cell: Any) -> str:
    """A category's value, in a form that a trip through a file does not change."""
    number = as_number(cell)
    return trimmed(cell).casefold() if number is None else repr(number)


def could_be_rounded(seen: Array, exact: Array) -> Array:
    """Where ``seen`` is ``exact``, or that rounded about as finely as the rest of its column.

    A rounded value has at most eight digits, and is off by at most half of its last one. Its error
    must also be slight beside the column's spread, or no more than ten times the usual one.
    """
    size, off = np.abs(exact), np.abs(seen - exact)
    equal = off <= 2e-7 * size  # single precision
    finite = np.isfinite(off)
    if equal.all() or not finite.any():
        return equal
    seen, off = np.where(finite, seen, 0.0), np.where(finite, off, np.inf)
    lead = 10.0 ** np.floor(np.log10(np.abs(np.where(seen == 0, 1.0, seen))))
    on_grid = seen == 0
    for unit in (lead / 10**digit for digit in range(8)):
        on_grid |= (np.abs(seen / unit - np.round(seen / unit)) < 1e-6) & (off <= 0.5001 * unit)
    usual = np.quantile(off[finite], 0.75)
    relative = np.quantile(off[finite] / np.maximum(size, off + 1e-300)[finite], 0.75)
    allowed = np.maximum(max(0.01 * exact.std(), 10 * usual), 10 * relative * size)
    return equal | (on_grid & (off <= allowed))
