"""A result as one HTML page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import html
import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from .._execution.progress import working_on
from .._utils.names import Names
from .._utils.warnings import RunsNotKept
from . import display
from .drawing import plots
from .numbers import plain_number

MOST_ROWS = 1000
FURTHER_DOWN = "The full table is further down."
SENTENCE = re.compile(r"(?<=[.?]) (?=[A-Z'])")
CAPTIONS = {
    "bars": "The estimates, with their intervals.",
    "pooled": "The estimates for all outputs together, with their intervals.",
    "outputs": "How the estimates change along the series.",
    "interactions": "What pairs of inputs do together, beyond what each does alone.",
    "effects": "How each input moves the output, on average over the other inputs.",
    "tornado": "The mean of the output with each input low and high, while the others vary.",
    "sigma": "The size of each input's effect, and how much that effect varies.",
    "runs": "The runs themselves, against each input.",
    "acceptability": (
        "The cost-effectiveness acceptability curves: each option's probability of being best. The "
        "frontier marks the option to choose, which need not be the likeliest to be best."
    ),
    "prices": "What it is worth to learn everything, and each input, at each willingness to pay.",
    "plane": "The cost-effectiveness plane. Each dot is a run, and each diamond a mean.",
    "convergence": "The estimates as runs were added.",
}
STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 58em; margin: 2em auto; padding: 0 1em; overflow-wrap: break-word }
h1 { font-size: 1.7em }
h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd }
h3 { font-size: 1em; margin-bottom: 0 }
.facts, .terms, figcaption { color: #555 }
.terms p { font-size: .9em; margin: .3em 0 }
.finding { font-size: 1.15em }
.caveats { border-left: 4px solid #e69f00; background: #fff8e8; padding: .1em 1em }
.tables { overflow-x: auto; font-size: .9em }
tbody th { font-weight: normal }
td { white-space: nowrap }
figure { margin: 1.5em 0; break-inside: avoid }
img { max-width: 100%; height: auto }
pre { background: #f4f4f4; padding: .7em; white-space: pre-wrap }
"""


@dataclass(frozen=True, kw_only=True)
class Page:
    """The pictures are calls of a result's ``plot``."""

    title: str | None
    findings: list[str]
    first_picture: partial[Any]
    definitions: list[str]
    sheet: display.Sheet  # of the leading inputs
    on_the_rest: str  # empty if the sheet has all the inputs
    whole_sheet: display.Sheet
    pictures: list[partial[Any]]
    captions: Mapping[str, str]
    provenance: Any
    names: Names
    made_runs: bool

    def html(self) -> str:
        title = self.sheet.title if self.title is None else str(self.title)
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            f"{_tag('title', title)}\n<style>{STYLE}</style>\n</head>\n<body>\n"
            + "\n".join([_tag("h1", title), *self._body()])
            + "\n</body>\n</html>\n"
        )

    def _body(self) -> Iterator[str]:
        sheet, said = self.whole_sheet, set[str]()

        def once(lines: Iterable[str]) -> Iterator[str]:
            for line in lines:
                new = [each for each in SENTENCE.split(line) if each not in said]
                said.update(new)
                yield from [_tag("p", " ".join(new))] if new else []

        for line in self.findings:
            said.update(SENTENCE.split(line))
            yield _tag("p", line, "finding")
        if sheet.caveats:
            yield from [
                '<div class="caveats">',
                *once(f"Caveat: {c}" for c in sheet.caveats),
                "</div>",
            ]
        yield from _figures([self.first_picture], self.captions, says_why=True)
        yield from [
            '<div class="terms">',
            *once([*self.definitions, _on_intervals(sheet)]),
            "</div>",
        ]

        tables, legend = display.tables_as_html(self.sheet, MOST_ROWS)
        yield from [_tag("h2", "Estimates"), '<div class="tables">', *tables, "</div>"]
        yield from once(
            filter(None, [self.on_the_rest and f"{self.on_the_rest} {FURTHER_DOWN}", *legend])
        )
        if self.pictures:
            yield from [_tag("h2", "In more detail"), *_figures(self.pictures, self.captions)]
        if self.on_the_rest:
            first = self.sheet.sections
            rest = [each for each in sheet.sections if not any(map(each.has_rows_of, first))]
            tables, legend = display.tables_as_html(replace(sheet, sections=rest), MOST_ROWS)
            yield from [_tag("h2", "All estimates"), '<div class="tables">', *tables, "</div>"]
            yield from once(legend)
        yield from _inputs(self.provenance, self.names)
        yield _tag("h2", "Method")
        yield _tag("p", f"{sheet.title}: {', '.join(sheet.facts)}.", "facts")
        yield from once(sheet.notes)
        yield from _call(self.provenance, self.made_runs)


def _on_intervals(sheet: display.Sheet) -> str:
    level = next(fact for fact in sheet.facts if "% intervals" in fact).partition("%")[0]
    return (
        f"Brackets and whiskers are {level}% confidence intervals. They show the error that comes "
        f"from having only so many runs, and take the model and its inputs as given."
    )


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def _figures(
    pictures: list[partial[Any]], captions: Mapping[str, str], says_why: bool = False
) -> Iterator[str]:
    try:
        pyplot = plots().pyplot
    except ImportError as error:
        yield from [_tag("p", str(error))] if says_why else []
        return
    lacking: dict[str, list[str]] = {}  # the kinds, by the reason
    for draw in pictures:
        caption = captions[kind := draw.keywords["kind"]]
        if (series := draw.keywords.get("output")) is not None:
            caption = f"{caption[:-1]}, for {series}."
        working_on(f"drawing the {kind}")
        try:
            with pyplot.ioff():
                figure: Any = draw().figure
        except RunsNotKept as error:
            lacking[str(error)] = [*lacking.get(str(error), []), kind]
            continue
        try:
            figure.savefig(buffer := io.BytesIO(), format="png", dpi=150)
        finally:
            pyplot.close(figure)
        data, width = base64.b64encode(buffer.getvalue()).decode(), 96 * figure.get_figwidth()
        yield (
            f'<figure><img alt="{html.escape(caption)}" width="{width:.0f}" '
            f'src="data:image/png;base64,{data}">'
            f"{_tag('figcaption', caption)}</figure>"
        )
    for reason, kinds in lacking.items():
        yield _tag("p", f"There is no picture of the {', the '.join(kinds)}. {reason}")


def _inputs(provenance: Any, names: Names) -> Iterator[str]:
    if tables := provenance and provenance.tables(names):
        yield _tag("h2", "Inputs")
        for name, table in tables.items():
            yield f'{_tag("h3", name)}<div class="tables">{_table(table)}</div>'


def _call(provenance: Any, made_runs: bool) -> Iterator[str]:
    if provenance is None:
        yield _tag("p", "This result is from a release that did not record its options and seed.")
        return
    same = "model" if made_runs else "data"
    yield _tag(
        "p", f"To repeat it, fit this to the same {same}, with pickfreeze {provenance.version}:"
    )
    yield _tag("pre", provenance.call)
    if provenance.then:
        yield _tag("p", f"Then take result_{provenance.then}.")


def _table(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else "" if pd.isna(value) else plain_number(value)

    rows = [["input", *map(str, table.columns)]]
    rows += [[str(name), *map(cell, values)] for name, *values in table.itertuples()]
    n_labels = 2 if table.dtypes.iloc[0].kind == "O" else 1
    return display.html_table(display.Grid(rows, n_labels), has_intervals=False)
