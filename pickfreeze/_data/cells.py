"""Headers and cells as spreadsheets and CSV files give them back."""

from __future__ import annotations

import numbers
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._utils.types import Array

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


def places_among(labels: Sequence[Any], cells: pd.Series) -> Array:
    """Each cell's position among an input's distinct ``labels``, or −1.

    A cell counts as it is, then as its text, and last by `as_label`. So another spelling is taken
    only if it fits one label alone: "aa" stands for "AA", unless there is an "Aa" too.
    """
    codes, seen = pd.factorize(cells.astype(object), use_na_sentinel=False)
    places = np.full(len(seen), -1)
    for spelling in (lambda cell: cell, trimmed, as_label):
        known = defaultdict(list)
        for place, label in enumerate(labels):
            known[spelling(label)].append(place)
        for k in np.flatnonzero(places < 0).tolist():
            # A float has lost its spelling: 1.1 may have been "1.10".
            is_misread = spelling is trimmed and isinstance(seen[k], float)
            if len(found := known.get(spelling(seen[k]), [])) == 1 and not is_misread:
                places[k] = found[0]
    return places[codes]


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


# Numbers as they are written in different countries: 1,234.5 or 1.234,5.

OTHER_GROUP_MARKS = " '’\u00a0\u2009\u202f"


@dataclass(frozen=True)
class Notation:
    decimal_mark: str
    group_mark: str

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """Digits in groups of three, or of two before the last as in India; then the decimals."""
        marks, point = re.escape(self.group_mark + OTHER_GROUP_MARKS), re.escape(self.decimal_mark)
        whole = rf"[1-9]\d{{0,2}}(?:[{marks}]\d{{2,3}})*[{marks}]\d{{3}}|\d*"
        return re.compile(rf"([+-]?)({whole})(?:{point}(\d*))?(?:[ed]([+-]?\d+))? ?(%?)")

    def number(self, cell: Any) -> float | None:
        """As `as_number`, for a cell in this notation."""
        if not isinstance(cell, str) or not re.search(r"\d", cell) or "#" in cell:
            return as_number(cell)
        text = trimmed(cell).strip("'\"").casefold().replace("−", "-")
        if not (match := self._pattern.fullmatch(text)) or not (match[2] or match[3]):
            return None
        sign, whole, decimals, exponent, percent = match.groups(default="")
        power = int(exponent or 0) - (2 if percent else 0)
        return float(f"{sign}{re.sub(r'[^0-9]', '', whole) or 0}.{decimals or 0}e{power}")

    def numbers_in(self, column: pd.Series) -> tuple[Array, Array]:
        """The column as floats, and where it holds text that is no number in this notation."""
        if self.decimal_mark == ".":
            try:  # most columns are plain
                return np.array(column.tolist(), dtype=float), np.zeros(len(column), dtype=bool)
            except (TypeError, ValueError):
                pass
        return numbers_in(column, self.number)


POINT, COMMA = Notation(".", ","), Notation(",", ".")


# The numbers in the columns of a returned table.
#
# A file's numbers may be in either notation. The inputs' values are known, so they show which one
# the file uses, and that settles an output such as 1,234. A DataFrame has been read already, and
# its text must be plain.

TELLING = 10  # cells, from which a pattern in them counts
OUTPUT_HINT = " Leave a failed run's cell empty; if this is no output, pass outputs=[...]."

Refuse = Callable[[Array, str, str], None]
"""Raises an error from a mask of the runs at fault, what they have, and a hint."""


class NumberReader:
    """Give it the keys and the inputs first, and then the outputs."""

    def __init__(self, from_file: bool, separator: str | None, refuse: Refuse) -> None:
        self.from_file, self._refuse = from_file, refuse
        self._notations = {POINT, COMMA}  # those that the known values leave possible
        self._usual_notation = POINT if separator == "," else None

    def whole_numbers(self, column: pd.Series) -> Array:
        """A key column, in which a mark before three digits can only group them."""
        if not self.from_file:
            return numbers_in(column)[0]
        values = POINT.numbers_in(column)[0]
        if (values != np.round(values)).any():
            other = COMMA.numbers_in(column)[0]
            if (other == np.round(other)).all():
                self._notations.discard(POINT)
                return other
        return values

    def output(self, header: Any, column: pd.Series) -> Array:
        """Read by the notation that its own cells need, or else by the one that the inputs had."""
        if not self.from_file:
            return self._without_text(header, column, *numbers_in(column), OUTPUT_HINT)
        by_point, no_number = POINT.numbers_in(column)
        is_plain = self._notations == {POINT} and not no_number.any()
        if is_plain and not _could_be_thousands(column, by_point):
            return by_point
        by_comma, no_comma_number = COMMA.numbers_in(column)
        if no_number.any() or no_comma_number.any():
            if no_comma_number.sum() < no_number.sum():
                return self._without_text(header, column, by_comma, no_comma_number, OUTPUT_HINT)
            return self._without_text(header, column, by_point, no_number, OUTPUT_HINT)
        likely = by_comma if self._notations == {COMMA} else by_point
        is_known = len(self._notations) == 1 or self._usual_notation is not None
        differ = (by_point != by_comma) & ~np.isnan(by_point)
        if differ.any() and (not is_known or _could_be_thousands(column, likely)):
            at = np.argmax(differ)
            self._refuse(
                differ,
                f"numbers such as {column.iloc[at]!r} in the column {header!r}",
                f" That is {by_point[at]:g} with a decimal point and {by_comma[at]:g} with a "
                f"decimal comma, and the inputs do not tell which is meant. Read the column with "
                f"pandas.read_csv and its options decimal and thousands, and pass the DataFrame.",
            )
        return likely

    def _without_text(
        self, name: Any, column: pd.Series, values: Array, text: Array, hint: str = ""
    ) -> Array:
        if text.any():
            if not self.from_file:
                hint = next(filter(None, map(comma_hint, column[text])), hint)
            elif comma_hint(column[text].iloc[0]):
                hint = " The column mixes decimal points and decimal commas."
            self._refuse(
                text, f"text such as {column[text].iloc[0]!r} in the column {name!r}", hint
            )
        return values

    def input(self, name: str, column: pd.Series, exact: Array) -> Array:
        """The reading of an input's column that comes nearest to the design's values."""
        if not self.from_file:
            return self._without_text(name, column, *numbers_in(column))
        readings = {}
        for notation in (POINT, COMMA):
            readings[notation] = notation.numbers_in(column)
            if len(self._notations) == 1 and could_be_rounded(readings[notation][0], exact).all():
                return readings[notation][0]
        mismatches = {
            n: np.sum(~could_be_rounded(seen, exact)) for n, (seen, _) in readings.items()
        }
        if mismatches[POINT] != mismatches[COMMA] and len(self._notations) > 1:
            self._notations = {min(mismatches, key=mismatches.__getitem__)}
        return self._without_text(
            name, column, *readings[min(mismatches, key=mismatches.__getitem__)]
        )


def _could_be_thousands(column: pd.Series, values: Array) -> bool:
    """Whether numbers that were read with decimals look like 842, 1.105, 1.340 instead."""
    fraction = values % 1
    if not ((fraction == 0) & (values != 0)).any() or np.count_nonzero(fraction > 0) < TELLING:
        return False
    marked = [bool(re.search(r"[.,]\d{3}$", trimmed(cell))) for cell in column]
    bare = [bool(re.fullmatch(r"-?[1-9]\d{0,2}", trimmed(cell))) for cell in column]
    return bool(np.all(marked | ~(fraction > 0))) and any(bare)
