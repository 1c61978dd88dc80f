"""A result as one HTML page that needs no other file, no network and no script."""

from __future__ import annotations

import base64
import html
import io
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd

from .._execution.progress import working_on
from .._utils.warnings import RunsNotKept
from . import display
from .drawing import plots

MOST_ROWS = 1000
CAPTIONS = {
    "bars": "The estimates, with their intervals.",
    "pooled": "The estimates for all outputs together, with their intervals.",
    "outputs": "The estimates along the outputs.",
    "interactions": "What pairs of inputs do together, beyond what each does alone.",
    "effects": "How each input moves the output, on average over the other inputs.",
    "tornado": "The mean of the output with each input low and high, while the others vary.",
    "sigma": "The size of each input's effect, and how much that effect varies.",
    "runs": "The runs themselves.",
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
h1 { font-size: 1.7em; margin-bottom: 0 }
h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd }
h3 { font-size: 1em; margin-bottom: 0 }
.facts, figcaption { color: #555 }
.finding { font-size: 1.15em }
.caveats { border-left: 4px solid #e69f00; background: #fff8e8; padding: .1em 1em }
.tables { overflow-x: auto; font-size: .9em }
tbody th { font-weight: normal }
td { white-space: nowrap }
figure { margin: 1.5em 0; break-inside: avoid }
img { max-width: 100%; height: auto }
pre { background: #f4f4f4; padding: .7em; white-space: pre-wrap }
"""


def page_of(
    sheet: display.Sheet,
    title: str | None,
    findings: list[str],
    pictures: list[partial[Any]],
    captions: Mapping[str, str],
    provenance: Any,
    made_runs: bool,
) -> str:
    """``pictures`` are calls of a result's ``plot``."""
    title = sheet.title if title is None else str(title)
    facts = [sheet.title, *sheet.facts] if title != sheet.title else sheet.facts
    parts = [
        _tag("h1", title),
        _tag("p", " · ".join(facts), "facts"),
        *(_tag("p", line, "finding") for line in findings),
    ]
    if sheet.caveats:
        caveats = (_tag("p", f"Caveat: {caveat}") for caveat in sheet.caveats)
        parts += ['<div class="caveats">', *caveats, "</div>"]
    tables, remarks = display.tables_as_html(sheet, MOST_ROWS)
    parts += [_tag("h2", "Estimates"), '<div class="tables">', *tables, "</div>"]
    parts += [_tag("p", remark) for remark in remarks]
    parts += [_tag("h2", "Pictures"), *_figures(pictures, captions), *_study(provenance, made_runs)]
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{_tag('title', title)}\n<style>{STYLE}</style>\n</head>\n<body>\n"
        + "\n".join(parts)
        + "\n</body>\n</html>\n"
    )


def _tag(name: str, text: str, kind: str = "") -> str:
    opening = f'{name} class="{kind}"' if kind else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def _figures(pictures: list[partial[Any]], captions: Mapping[str, str]) -> Iterator[str]:
    try:
        pyplot = plots().pyplot
    except ImportError as error:
        yield _tag("p", str(error))
        return
    for draw in pictures:
        caption = captions[kind := draw.keywords["kind"]]
        working_on(f"drawing the {kind}")
        try:
            with pyplot.ioff():
                figure: Any = draw().figure
        except RunsNotKept as error:
            yield _tag("p", f"There is no picture of the {kind}. {error}")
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


def _study(provenance: Any, made_runs: bool) -> Iterator[str]:
    if provenance is None:
        yield _tag("h2", "Method")
        yield _tag("p", "This result is from a release that did not record its options and seed.")
        return
    if tables := provenance.tables():
        yield _tag("h2", "Inputs")
    for name, table in tables.items():
        yield f'{_tag("h3", name)}<div class="tables">{_table(table)}</div>'
    yield _tag("h2", "Method")
    same = "model" if made_runs else "data"
    yield _tag(
        "p", f"To repeat it, fit this to the same {same}, with pickfreeze {provenance.version}:"
    )
    yield _tag("pre", provenance.call)
    if provenance.then:
        yield _tag("p", f"Then take result_{provenance.then}.")


def _table(table: pd.DataFrame) -> str:
    def cell(value: Any) -> str:
        return value if isinstance(value, str) else "" if pd.isna(value) else f"{value:z.4g}"

    rows = [["input", *map(str, table.columns)]]
    rows += [[str(name), *map(cell, values)] for name, *values in table.itertuples()]
    n_labels = 2 if table.dtypes.iloc[0].kind == "O" else 1
    return display.html_table(display.Grid(rows, n_labels, marked=False), has_intervals=False)
