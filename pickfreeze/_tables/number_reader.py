"""The numbers in the columns of a returned table.

A file's numbers may be in either notation. The inputs' values are known, so they show which one the
file uses, and that settles an output such as 1,234. A DataFrame has been read already, and its text
must be plain.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .cells import comma_hint, could_be_rounded, numbers_in, trimmed
from .notation import COMMA, POINT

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
        misfits = {n: np.sum(~could_be_rounded(seen, exact)) for n, (seen, _) in readings.items()}
        if misfits[POINT] != misfits[COMMA] and len(self._notations) > 1:
            self._notations = {min(misfits, key=misfits.__getitem__)}
        return self._without_text(name, column, *readings[min(misfits, key=misfits.__getitem__)])


def _could_be_thousands(column: pd.Series, values: Array) -> bool:
    """Whether numbers that were read with decimals look like 842, 1.105, 1.340 instead."""
    fraction = values % 1
    if not ((fraction == 0) & (values != 0)).any() or np.count_nonzero(fraction > 0) < TELLING:
        return False
    marked = [bool(re.search(r"[.,]\d{3}$", trimmed(cell))) for cell in column]
    bare = [bool(re.fullmatch(r"-?[1-9]\d{0,2}", trimmed(cell))) for cell in column]
    return bool(np.all(marked | ~(fraction > 0))) and any(bare)
