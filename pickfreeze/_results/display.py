"""A result as text for a terminal, and as HTML for a notebook."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pandas as pd

from .._utils.labels import text_of
from .._utils.types import Array
from .numbers import ESTIMATE, HIGH, LOW, plain_number

MAX_ROWS = 60
MARK = "~"
CAVEAT_STYLE = "border-left:3px solid #e69f00;padding-left:.5em;"
EXACT = "exact"
LEGEND = f"{MARK} cannot be told from zero."
ON_EXACT = f'"{EXACT}" means exact to the digits shown: the interval is narrower than those.'
MOST_DIGITS = 7  # of a number whose error is mere rounding
ROUNDING = 1e-9  # of a number


@dataclass(frozen=True)
class Section:
    """Tables of estimates with one index, shown side by side."""

    tables: Mapping[str, pd.DataFrame]
    shares: bool = False  # shares get the same decimals throughout
    marks_zero: bool = True
    finest: Mapping[str, Array] = field(default_factory=dict)  # by row: no finer error matters

    def has_rows_of(self, other: Section) -> bool:
        own, others = (next(iter(each.tables.values())).index for each in (self, other))
        return self.tables.keys() == other.tables.keys() and own.equals(others)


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
    legend: Sequence[str] = ()


def _grid(section: Section, most_rows: int) -> Grid:
    index = next(iter(section.tables.values())).index
    header = [str(name) for name in index.names]
    for name in section.tables:
        header += [name.replace("_", " "), "interval"]
    rows, legend, previous = [header], set[str](), None
    numbers = {name: table.to_numpy() for name, table in section.tables.items()}
    decimals = _share_decimals(section) if section.shares else None
    for i, key in enumerate(index[:most_rows]):
        labels = [text_of(label) for label in (key if isinstance(index, pd.MultiIndex) else [key])]
        row = ["", *labels[1:]] if index.nlevels > 1 and labels[0] == previous else list(labels)
        previous = labels[0]
        for name, table in numbers.items():
            estimate, _, low, high = table[i]
            finest = section.finest[name][i] if name in section.finest else 0.0
            shown = _formatted((estimate, low, high), decimals, finest)
            mark = f"{MARK} " if section.marks_zero and low <= 0 <= high else ""
            interval = "" if math.isnan(estimate) else _interval(shown) or EXACT
            legend |= {
                line for line, is_used in ((LEGEND, mark), (ON_EXACT, interval == EXACT)) if is_used
            }
            row += [mark + shown[0], interval]
        rows.append(row)
    if len(index) > most_rows:
        rows.append([f"({len(index) - most_rows:,} more rows)", *[""] * (len(header) - 1)])
    return Grid(rows, index.nlevels, list(legend))


def _interval(shown: Sequence[str]) -> str:
    """Nothing if both ends read as the estimate does."""
    return "" if len(set(shown)) == 1 else f"[{shown[1]}, {shown[2]}]"


def _share_decimals(section: Section) -> int:
    """Enough for two digits of the widest interval, from two to four."""
    widest = max((t["ci_high"] - t["ci_low"]).fillna(0).max() for t in section.tables.values())
    return min(max(1 - math.floor(math.log10(widest)), 2), 4) if widest > 0 else 3


def _formatted(
    numbers: tuple[float, float, float], decimals: int | None, finest: float = 0.0
) -> list[str]:
    """An estimate and its bounds, to two digits of the interval's half-width."""
    if decimals is not None:
        return [f"{number:z.{decimals}f}" for number in numbers]
    size, half = max(map(abs, numbers)), max((numbers[2] - numbers[1]) / 2, finest)
    if not (0 < half < math.inf and 0 < size < math.inf):
        return [plain_number(number, 6) for number in numbers]
    lead = math.floor(math.log10(max(size, finest)))
    last = max(math.floor(math.log10(half)) - 1, lead - 12)
    if half < ROUNDING * size and not finest:
        return [plain_number(number, MOST_DIGITS) for number in numbers]
    if not -5 <= lead < 12:
        return [f"{number:z.{max(lead - last, 1)}e}" for number in numbers]
    return [f"{round(number, -last):z,.{max(-last, 0)}f}" for number in numbers]


def with_interval_text(numbers: Array, unit: str = "") -> str:
    """From an estimate, its standard error and its bounds."""
    shown = _formatted((numbers[ESTIMATE], numbers[LOW], numbers[HIGH]), None)
    return " ".join(filter(None, [shown[0], unit, _interval(shown)]))


def _grids(sheet: Sheet, most_rows: int) -> tuple[list[Grid], list[str]]:
    """With the legend of their marks."""
    grids = [_grid(section, most_rows) for section in sheet.sections]
    return grids, [line for line in (LEGEND, ON_EXACT) if any(line in g.legend for g in grids)]


def _caveats(sheet: Sheet) -> list[str]:
    return [f"Caveat: {caveat}" for caveat in sheet.caveats]


def as_text(sheet: Sheet) -> str:
    grids, legend = _grids(sheet, MAX_ROWS)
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
    if remarks := [*legend, *sheet.notes, *_caveats(sheet)]:
        lines += ["", *(textwrap.fill(remark, 88) for remark in remarks)]
    return "\n".join(lines)


def as_html(sheet: Sheet) -> str:
    """Colours are inherited, so it suits any theme. The classes keep MathJax off users' names."""
    tables, legend = tables_as_html(sheet, MAX_ROWS)
    parts = [
        '<div class="tex2jax_ignore mathjax_ignore" style="line-height:1.4">',
        f"<div><strong>{html.escape(sheet.title)}</strong> "
        f'<span style="opacity:.75">{html.escape(" · ".join(sheet.facts))}</span></div>',
        *tables,
    ]
    for remark in [*legend, *sheet.notes, *_caveats(sheet)]:
        flag = CAVEAT_STYLE if remark.startswith("Caveat") else ""
        style = f"{flag}font-size:.9em;margin:.2em 0;max-width:48em"
        parts.append(f'<div style="{style}">{html.escape(remark)}</div>')
    return "\n".join([*parts, "</div>"])


def tables_as_html(sheet: Sheet, most_rows: int) -> tuple[list[str], list[str]]:
    """With the legend of their marks, as plain text."""
    grids, legend = _grids(sheet, most_rows)
    return [html_table(grid, has_intervals=True) for grid in grids], legend


def html_table(grid: Grid, has_intervals: bool) -> str:
    header, *body = (
        _html_row(row, grid.n_labels, i == 0, has_intervals) for i, row in enumerate(grid.rows)
    )
    return (
        '<table style="border-collapse:collapse;margin:.8em 0;color:inherit;'
        f'font-variant-numeric:tabular-nums"><thead>{header}</thead>'
        f"<tbody>{''.join(body)}</tbody></table>"
    )


def _html_row(row: list[str], n_labels: int, is_header: bool, has_intervals: bool) -> str:
    cells = []
    for i, cell in enumerate(row):
        tag = "th" if is_header or i < n_labels else "td"
        style = f"padding:.15em .6em;text-align:{'left' if i < n_labels else 'right'}"
        if is_header:
            style += ";border-bottom:1px solid #888"
        if has_intervals and i >= n_labels and (i - n_labels) % 2 == 1:
            style += ";opacity:.75"
        cells.append(f'<{tag} style="{style}">{html.escape(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"
