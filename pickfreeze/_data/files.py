"""Finding the table of runs in a file, as people and spreadsheets save it.

Nothing about the file is guessed from statistics. The header has the known cells ``run_id``,
``row`` and ``block``, which give away the sheet, the first line and the separator; and the inputs'
names give away an old code page. Cells stay as they were written: see `notation` for numbers.
"""

from __future__ import annotations

import bz2
import codecs
import csv
import gzip
import io
import lzma
import os
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.checks import listing
from .cells import KEYS, STAMPED, folded, trimmed

WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx or .ods, and .xls files begin
COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh9": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
NO_TABLE = re.compile(r"/$|(^|/)(\.|__MACOSX/)")  # in an archive: a folder, or a hidden file
MARKS = {  # UTF-32 first, since its little-endian mark begins with that of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("mac_roman", "cp850", "iso8859_2", "iso8859_15", "koi8_r"),
    *("cp932", "gb18030", "cp949", "cp950", "latin_1"),
)
SEPARATORS = (",", ";", "\t", "|", " ")
LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n|$)")
BLOCK_CELL = re.compile(r"(\s|^)(\w+ pf\d+-[\w.-]+)(?=\s|$)")
CELL = re.compile(r'"[^"]*"|\w+ pf\d+-[\w.-]+|\S+')  # between blanks
NO_HEADER = "has no header with the columns 'run_id', 'row' and 'block' that design() wrote"


class Found(NamedTuple):
    table: pd.DataFrame
    separator: str | None  # None for a workbook


def is_file(thing: Any) -> bool:
    return isinstance(thing, str | os.PathLike) or hasattr(thing, "read")


def read_table(source: Any, known_texts: Sequence[str], n_inputs: int) -> Found:
    """``source`` is a path or an open file. ``known_texts`` are words that it should contain."""
    is_open = hasattr(source, "read")
    name = "The file" if is_open else repr(os.fspath(source))
    data = source.read() if is_open else Path(source).expanduser().read_bytes()
    if isinstance(data, bytes):
        data = _unpacked(data, name)
        if data.startswith(WORKBOOKS):
            return Found(_from_workbook(data, name, n_inputs), None)
        data = _decoded(data, known_texts)
    return _from_text(data, name, n_inputs)


def _unpacked(data: bytes, name: str) -> bytes:
    """The one file in an archive. A workbook is a zip file too, and stays as it is."""
    try:
        for start, decompress in COMPRESSED.items():
            if data.startswith(start):
                return decompress(data)
        if not data.startswith(WORKBOOKS[0]):
            return data
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                return data
            files = [each for each in archive.namelist() if not NO_TABLE.search(each)]
            only = archive.read(files[0]) if len(files) == 1 else None
    except (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise ValueError(
            f"{name} is a compressed file or a workbook that is truncated or damaged ({error}). "
            f"Copy it or write it again."
        ) from error
    if only is None:
        raise ValueError(f"{name} must hold one table of runs, got the files [{listing(files)}].")
    return only


def _decoded(data: bytes, known_texts: Sequence[str]) -> str:
    for encoding, marks in MARKS.items():
        if data.startswith(marks):
            return data.decode(encoding, errors="replace")
    if (stamp := re.search(b"p\x00f\x00[0-9]\x00-", data)) is not None:  # UTF-16 without its mark
        return data.decode("utf-16-be" if stamp.start() % 2 else "utf-16-le", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        telling = [unicodedata.normalize("NFC", text) for text in known_texts if not text.isascii()]
        return max(_readings(data), key=lambda text: sum(word in text for word in telling))


def _readings(data: bytes) -> Iterator[str]:
    for encoding in CODE_PAGES:
        try:
            yield data.decode(encoding)
        except UnicodeDecodeError:
            continue


def _is_header(cells: Sequence[Any]) -> bool:
    return set(KEYS) <= {folded(cell) for cell in cells if isinstance(cell, str)}


def _from_text(text: str, name: str, n_inputs: int) -> Found:
    lines = LINE.findall(text.lstrip("\ufeff").rstrip("\x1a\x00"))
    declared = re.match(r'"?sep=(.)', lines[0], re.IGNORECASE)
    separators = (declared[1], *SEPARATORS) if declared else SEPARATORS
    for first, line in enumerate(lines):
        if "block" in line.lower():
            for separator in separators:
                if _is_header(next(_split([line], separator, name))):
                    rows = list(_split(lines[first:], separator, name))
                    if separator == " ":
                        rows = _with_empty_cells(rows, lines[first:], n_inputs, name)
                    _refuse_split_numbers(rows, separator, first, name)
                    return Found(_as_frame(rows), separator)
    raise ValueError(f"{name} {NO_HEADER}. It begins with {text[:80]!r}.")


def _split(lines: list[str], separator: str, name: str) -> Iterator[list[str]]:
    if separator == " ":  # any run of blanks, but not the one within a block's cell
        lines = [BLOCK_CELL.sub(r'\1"\2"', s.strip()) for s in lines]
    try:
        yield from csv.reader(lines, delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise ValueError(f"{name} cannot be split into cells: {error}. Is a quote open?") from None


def _with_empty_cells(
    rows: list[list[str]], lines: list[str], n_inputs: int, name: str
) -> list[list[str]]:
    """Between blanks, an empty cell shows only by one more blank, or by where the others stand."""
    width, n_known = len(rows[0]), len(KEYS) + n_inputs
    short = [i for i, row in enumerate(rows) if n_known < len(row) < width]
    if not short:
        return rows
    if len(rows) == len(lines):
        quoted = (BLOCK_CELL.sub(r'\1"\2"', line.rstrip("\r\n")) for line in lines)
        by_single_blanks = list(csv.reader(quoted, delimiter=" "))
        if all(len(row) == width for row in by_single_blanks if row):
            return by_single_blanks[: len(rows)]
        spans = [[cell.span() for cell in CELL.finditer(line)] for line in lines]
        whole = np.reshape([own for own in spans if len(own) == width], (-1, width, 2))
        starts, ends = (
            whole[..., 0].min(axis=0, initial=10**9),
            whole[..., 1].max(axis=0, initial=0),
        )
        places = {
            i: np.searchsorted(ends, [start for start, _ in spans[i]], "right") for i in short
        }
        is_aligned = len(whole) > 1 and np.all(starts[1:] > ends[:-1])
        if is_aligned and all(len(set(at[at < width])) == len(rows[i]) for i, at in places.items()):
            cells = {i: dict(zip(at.tolist(), rows[i], strict=True)) for i, at in places.items()}
            filled = {i: [own.get(j, "") for j in range(width)] for i, own in cells.items()}
            return [filled.get(i, row) for i, row in enumerate(rows)]
    raise ValueError(
        f"{name} has spaces between its cells, and {len(short):,} lines with fewer cells than its "
        f"{width} headers, such as {lines[short[0]].strip()[:200]!r}. Which one is empty cannot "
        f"be told. Write NaN for a failed run, or use another separator."
    )


def _refuse_split_numbers(rows: list[list[str]], separator: str, first: int, name: str) -> None:
    for number, row in enumerate(rows, start=first + 1):
        beyond = row[len(rows[0]) :]
        if any(re.match(r"\s*-?\d", cell) for cell in beyond) and any(map(STAMPED.search, row)):
            cause = " Do its numbers hold commas? Then save it with another separator."
            raise ValueError(
                f"{name} has {len(row)} cells in line {number}, under {len(rows[0])} headers."
                f"{cause if separator == ',' else ' Give every column a header.'}"
            )


def _as_frame(rows: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """The first row is the header. Other rows are cut or padded to its length."""
    header, width = [cell if trimmed(cell) else "" for cell in rows[0]], len(rows[0])
    body = [[*row[:width], *[""] * (width - len(row))] for row in rows[1:]]
    return pd.DataFrame(body, columns=pd.Index(header, dtype=object), dtype=object)


def _from_workbook(data: bytes, name: str, n_inputs: int) -> pd.DataFrame:
    """The sheet with outputs, beside any with the design alone; or sheets that continue it."""
    try:
        sheets = pd.read_excel(io.BytesIO(data), None, header=None, dtype=object, na_filter=False)
    except ImportError:
        raise
    except Exception as error:  # each kind of workbook has a reader with errors of its own
        raise ValueError(f"{name} cannot be read as a workbook: {error}") from error
    tables = {}
    for sheet, grid in sheets.items():
        rows = grid.to_numpy().tolist()
        if (first := next((i for i, row in enumerate(rows) if _is_header(row)), None)) is not None:
            tables[sheet] = _as_frame(rows[first:])
    if not tables:
        raise ValueError(f"{name} {NO_HEADER}, on any of its sheets {listing(sheets)}.")
    with_outputs = {
        sheet: table
        for sheet, table in tables.items()
        if (table.columns != "").sum() > len(KEYS) + n_inputs
    }
    return _as_one(with_outputs or tables, name)


def _as_one(tables: dict[str, pd.DataFrame], name: str) -> pd.DataFrame:
    first, *others = tables.values()
    if all(table.equals(first) for table in others):
        return first
    named = [table.loc[:, table.columns != ""] for table in tables.values()]
    if all(table.columns.equals(named[0].columns) for table in named):
        joined = pd.concat(named, ignore_index=True)
        ids = joined.loc[:, [folded(header) == "run_id" for header in joined.columns]].iloc[:, 0]
        if not pd.to_numeric(ids, errors="coerce").dropna().duplicated().any():
            return joined
    raise ValueError(
        f"{name} has different tables of runs on the sheets {listing(tables)}. Keep one, or pass "
        f"pandas.read_excel(path, sheet_name=...) in place of the path."
    )
