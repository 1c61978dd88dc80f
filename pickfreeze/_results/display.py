"""A result as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from .._types import Array

MAX_ROWS = 60
MARK = "~"
CAVEAT_STYLE = "border-left:3px solid #e69f00;padding-left:.5em;"
LEGEND = f"{MARK} cannot be told from zero."


@dataclass(frozen=True)
class Section:
    """Tables of estimates with one index, shown side by side."""

    tables: Mapping[str, pd.DataFrame]
    shares: bool = False  # shares get the same decimals throughout
    marks_zero: bool = True


@dataclass(frozen=True)
class Sheet:
    title: str
    facts: Sequence[str]
    sections: Sequence[Section]
    notes: Sequence[str]
    caveats: Sequence[str]


@dataclass(frozen=True)
class Grid:
    """Cells of text. The first ``n_labels`` columns are labels, and the first row is the header."""

    rows: list[list[str]]
    n_labels: int
    marked: bool


def _grid(section: Section) -> Grid:
    index = next(iter(section.tables.values())).index
    header = [str(name) for name in index.names]
    for name in section.tables:
        header += [name.replace("_", " "), "interval"]
    rows, marked, previous = [header], False, None
    numbers = [table.to_numpy() for table in section.tables.values()]
    decimals = _share_decimals(section) if section.shares else None
    for i, key in enumerate(index[:MAX_ROWS]):
        labels = [str(label) for label in (key if index.nlevels > 1 else [key])]
        row = ["", *labels[1:]] if index.nlevels > 1 and labels[0] == previous else list(labels)
        previous = labels[0]
        for estimate, _, low, high in (table[i] for table in numbers):
            shown = _formatted((estimate, low, high), decimals)
            mark = f"{MARK} " if section.marks_zero and low <= 0 <= high else ""
            marked = marked or bool(mark)
            row += [mark + shown[0], f"[{shown[1]}, {shown[2]}]"]
        rows.append(row)
    if len(index) > MAX_ROWS:
        rows.append([f"({len(index) - MAX_ROWS:,} more rows)", *[""] * (len(header) - 1)])
    return Grid(rows, index.nlevels, marked)


def _share_decimals(section: Section) -> int:
    """Enough to show the widest interval, from three to six."""
    widest = max((t["ci_high"] - t["ci_low"]).fillna(0).max() for t in section.tables.values())
    return min(max(1 - math.floor(math.log10(widest)), 3), 6) if widest > 0 else 3


def _formatted(numbers: tuple[float, float, float], decimals: int | None) -> list[str]:
    """An estimate and its bounds, to two digits of the interval's half-width."""
    if decimals is not None:
        return [f"{number:z.{decimals}f}" for number in numbers]
    size, half = max(map(abs, numbers)), (numbers[2] - numbers[1]) / 2
    if not (0 < half < math.inf and size < math.inf):
        return [f"{number:z.6g}" for number in numbers]
    lead = math.floor(math.log10(size))
    last = max(math.floor(math.log10(half)) - 1, lead - 12)
    form = f".{max(-last, 0)}f" if -5 <= lead < 12 else f".{max(lead - last, 1)}e"
    return [f"{number:z{form}}" for number in numbers]


def with_interval_text(numbers: Array) -> str:
    """From an estimate, its standard error and its bounds."""
    estimate, low, high = _formatted((numbers[0], numbers[2], numbers[3]), None)
    return f"{estimate} [{low}, {high}]"


def _remarks(sheet: Sheet, grids: Sequence[Grid]) -> list[str]:
    legend = [LEGEND] if any(grid.marked for grid in grids) else []
    return [*legend, *sheet.notes, *(f"Caveat: {caveat}" for caveat in sheet.caveats)]


def as_text(sheet: Sheet) -> str:
    grids = [_grid(section) for section in sheet.sections]
    lines = [f"{sheet.title}: {', '.join(sheet.facts)}"]
    for grid in grids:
        widths = [max(map(len, column)) for column in zip(*grid.rows, strict=True)]
        lines.append("")
        for row in grid.rows:
            cells = [
                cell.ljust(width) if i < grid.n_labels else cell.rjust(width)
                for i, (cell, width) in enumerate(zip(row, widths, strict=True))
            ]
            lines.append("  ".join(cells).rstrip())
    if remarks := _remarks(sheet, grids):
        lines += ["", *(textwrap.fill(remark, 88) for remark in remarks)]
    return "\n".join(lines)


def as_html(sheet: Sheet) -> str:
    """Colours are inherited, so it suits any theme. The classes keep MathJax off users' names."""
    grids = [_grid(section) for section in sheet.sections]
    parts = [
        '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.4">',
        f"<div><strong>{html.escape(sheet.title)}</strong> "
        f'<span style="opacity:.75">{html.escape(" · ".join(sheet.facts))}</span></div>',
    ]
    for grid in grids:
        header, *body = (_html_row(row, grid.n_labels, i == 0) for i, row in enumerate(grid.rows))
        parts.append(
            '<table style="border-collapse:collapse;margin:.5em 0;color:inherit;'
            f'font-variant-numeric:tabular-nums"><thead>{header}</thead>'
            f"<tbody>{''.join(body)}</tbody></table>"
        )
    for remark in _remarks(sheet, grids):
        flag = CAVEAT_STYLE if remark.startswith("Caveat") else ""
        style = f"{flag}font-size:.9em;margin:.2em 0;max-width:48em"
        parts.append(f'<div style="{style}">{html.escape(remark)}</div>')
    return "\n".join([*parts, "</div>"])


def _html_row(row: list[str], n_labels: int, is_header: bool) -> str:
    cells = []
    for i, cell in enumerate(row):
        tag = "th" if is_header or i < n_labels else "td"
        style = f"padding:.15em .6em;text-align:{'left' if i < n_labels else 'right'}"
        if is_header:
            style += ";border-bottom:1px solid #888"
        if i >= n_labels and (i - n_labels) % 2 == 1:  # an interval
            style += ";opacity:.75"
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
