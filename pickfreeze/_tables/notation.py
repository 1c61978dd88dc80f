"""Numbers as they are written in different countries: 1,234.5 or 1.234,5."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array
from .cells import as_number, numbers_in, trimmed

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
