"""Tables on their way in from other libraries, and on their way out to a spreadsheet."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from .pickles import Stored

OPTIONS = "pickfreeze options"  # under this key, the attrs of a decision's runs list its options
SHEET_ERRORS = {"#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#N/A"}


def as_pandas(table: Any) -> Any:
    """Any table with named columns as a pandas one, or an error. Anything else stays as it is."""
    if isinstance(table, pd.DataFrame | pd.Series | Mapping):
        return table
    if type(table).__module__.partition(".")[0] == "polars":
        return _of_polars(table)
    if (names := _column_names(table)) is None:
        return table
    if isinstance(table, list | tuple):
        return pd.DataFrame(list(table), columns=names)
    for method in ("compute", "to_pandas", "to_dataframe", "toPandas", "df"):
        if hasattr(table, method) and isinstance(found := getattr(table, method)(), pd.DataFrame):
            return found
    try:
        return pd.DataFrame({name: _as_column(table[name]) for name in names})
    except (TypeError, KeyError, IndexError, ValueError) as error:
        raise TypeError(
            f"A {type(table).__name__} has named columns, which cannot be read by their names. "
            f"Convert it to a pandas DataFrame."
        ) from error


def _of_polars(table: Any) -> Any:
    if hasattr(table, "collect"):  # a lazy table
        table = table.collect()
    if hasattr(table, "get_columns"):
        return pd.DataFrame({column.name: column.to_numpy() for column in table.get_columns()})
    return pd.Series(table.to_numpy(), name=table.name or None)


def _column_names(table: Any) -> list[Any] | None:
    if isinstance(table, np.ndarray | list | tuple):
        first = None if isinstance(table, np.ndarray) else next(iter(table), None)
        names = getattr(getattr(table, "dtype", None), "names", getattr(first, "_fields", None))
        return None if names is None else list(names)
    for attribute in ("column_names", "colnames", "columns"):
        if (names := getattr(table, attribute, None)) is not None:
            return list(names() if callable(names) else names)
    dimensions: Any = getattr(table, "dims", ())  # of a labelled array, as xarray's
    if len(dimensions) == 2 and dimensions[1] in getattr(table, "indexes", ()):
        labels = list(table.indexes[dimensions[1]])
        return labels if all(isinstance(label, str) for label in labels) else None
    return None


def _as_column(cells: Any) -> Any:
    return cells if isinstance(cells, np.ndarray) else list(cells)


def with_decimals_as_floats(column: pd.Series) -> pd.Series:
    """Databases and Arrow give numbers as Decimals, which pandas takes for any other objects."""
    if column.dtype.kind != "O" or not len(cells := column.dropna()):
        return column
    is_number = (isinstance(cell, numbers.Real | Decimal) for cell in cells)
    if all(is_number) and any(isinstance(cell, Decimal | Fraction) for cell in cells):
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    return column


def without_row_labels(table: Any) -> Any:
    """They may name people, and nothing needs them. Anything but a pandas table stays as it is."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    table = table.reset_index(drop=True)
    table.attrs = {}
    return table


def keeping_text(table: pd.DataFrame) -> pd.DataFrame:
    """The table, as a `TextFrame` if it has text that a spreadsheet would take for a formula."""
    if not any(map(_looks_like_formula, _labels(table))):
        return table
    text = TextFrame(table)
    text.attrs = table.attrs
    return text


def _labels(table: pd.DataFrame) -> Iterator[Any]:
    for axis in (table.index, table.columns):
        yield from axis.names
        for level in axis.levels if isinstance(axis, pd.MultiIndex) else [axis]:
            if level.dtype.kind == "O":
                yield from level.unique()
    for _, column in table.select_dtypes(exclude="number").items():
        yield from column.unique()


def _looks_like_formula(label: Any) -> bool:
    return isinstance(label, str) and (label.startswith(("=", "{=")) or label in SHEET_ERRORS)


class TextFrame(pd.DataFrame, Stored):
    """A DataFrame whose ``to_excel`` writes text as text, even if it begins with ``=``."""

    @property
    def _constructor(self) -> type[TextFrame]:  # pandas' documented hook for subclasses
        return TextFrame

    @property
    def _constructor_sliced(self) -> type[TextSeries]:
        return TextSeries

    def to_excel(self, excel_writer: Any, sheet_name: str = "Sheet1", **options: Any) -> None:
        if not isinstance(excel_writer, pd.ExcelWriter):
            names = options.keys() & {"engine", "engine_kwargs", "storage_options"}
            with pd.ExcelWriter(excel_writer, **{n: options.pop(n) for n in names}) as writer:
                self.to_excel(writer, sheet_name, **options)
            return
        if excel_writer.engine == "xlsxwriter":
            book = excel_writer.book
            sheet = book.get_worksheet_by_name(sheet_name) or book.add_worksheet(sheet_name)
            sheet.add_write_handler(str, _write_as_text)
        super().to_excel(excel_writer, sheet_name=sheet_name, **options)
        if excel_writer.engine == "openpyxl":
            texts = set(filter(_looks_like_formula, _labels(self)))
            for row in excel_writer.sheets[sheet_name].iter_rows():
                for cell in row:
                    if cell.value in texts:
                        cell.data_type, cell.quotePrefix = "s", True


class TextSeries(pd.Series, Stored):
    """A column or a row of a `TextFrame`."""

    @property
    def _constructor(self) -> type[TextSeries]:
        return TextSeries

    @property
    def _constructor_expanddim(self) -> type[TextFrame]:
        return TextFrame

    def to_excel(self, *arguments: Any, **options: Any) -> None:
        self.to_frame().to_excel(*arguments, **options)


def _write_as_text(sheet: Any, row: int, column: int, text: str, *style: Any) -> Any:
    """None leaves the cell to xlsxwriter."""
    return sheet.write_string(row, column, text, *style) if _looks_like_formula(text) else None
