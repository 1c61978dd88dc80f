"""What a result with indices prints."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._formulas.estimates import OF_MEAN
from .._types import Array
from .display import Section
from .families import FEW
from .four_numbers import COLUMNS, ESTIMATE, largest_first
from .index_views import BY_INPUT, MOST_PAIRS, View, notable_pairs, on_other_pairs
from .index_words import hidden_by_pooling

if TYPE_CHECKING:
    from .indices import IndexResult

DEPENDENT = (
    "The inputs are dependent. First order is what an input explains, also through the inputs it "
    "is correlated with; total is what is left unexplained when all the others are known. So "
    "first order may exceed total."
)
POOLED = (
    "Pooled outputs count by their variances, and their mean and variance are averages. "
    "summary() has each output."
)


def sections_of(result: IndexResult) -> tuple[list[Section], list[str]]:
    """With the notes that go under them."""
    views, inputs = result._views(), result.inputs
    if len(views) > FEW:
        note = (
            f"Of the {len(result.outputs):,} outputs, each input is shown with the one in which it "
            f"matters most. summary() has them all."
        )
        return [_where_largest(views, inputs)], [note, *_on_the_method(result)]
    sections, notes = [], []
    if "total_variance" in views[0].numbers:
        sections.append(_moments(views, result.threshold is not None))
    rankings = [view.ranking for view in views]
    keys = [(name,) for name in inputs]
    for names in (BY_INPUT, [name + OF_MEAN for name in BY_INPUT]):
        if shown := [name for name in names if name in views[0].numbers]:
            sections.append(_shares(views, shown, keys, ["input"], rankings))
    if "first_order" + OF_MEAN in views[0].numbers:
        notes.append('"Of mean" is as a share of the variance that is left without the noise.')
    if "second_order" in views[0].numbers:
        pairs = [view.numbers["second_order"] for view in views]
        listed = [notable_pairs(each)[:MOST_PAIRS] for each in pairs]
        if any_listed := any(map(len, listed)):
            both = list(itertools.combinations(inputs, 2))
            sections.append(_shares(views, ["second_order"], both, ["input_1", "input_2"], listed))
        rest = [np.delete(view.pair_limits, at) for view, at in zip(views, listed, strict=True)]
        notes += filter(None, [on_other_pairs(np.concatenate(rest), any_listed)])
    if len(views) < len(result.outputs):
        notes += [POOLED, *hidden_by_pooling(result, views)]
    return sections, [*notes, *_on_the_method(result)]


def _shares(
    views: Sequence[View],
    names: Sequence[str],
    keys: Sequence[tuple[Any, ...]],
    levels: list[str],
    orders: Sequence[Array],
) -> Section:
    """``orders`` has the cells to show of each view."""
    chosen = list(zip(views, orders, strict=True))
    rows = [(view.label, *keys[i]) for view, order in chosen for i in order]
    index = pd.MultiIndex.from_tuples(rows, names=["output", *levels])
    index = index if len(views) > 1 else index.droplevel(0)
    tables = {
        name: pd.DataFrame(
            np.vstack([v.numbers[name][order] for v, order in chosen]), index, COLUMNS
        )
        for name in names
    }
    return Section(tables, shares=True)


def _moments(views: Sequence[View], is_event: bool) -> Section:
    def column(name: str) -> Array:
        return np.vstack([view.numbers[name] for view in views])

    spread = np.sqrt(column("total_variance").clip(min=0))
    found = {}
    if "mean" in views[0].numbers:
        found["probability" if is_event else "mean"] = column("mean")
    if not is_event:
        found["standard deviation"] = spread
    finest = dict.fromkeys(found, spread[:, ESTIMATE] / 100)
    if "noise_share" in views[0].numbers:
        found["noise share"] = column("noise_share")
        finest["noise share"] = np.full(len(views), 0.01)
    index = pd.Index([view.label for view in views], name="output")
    tables = {name: pd.DataFrame(each, index, COLUMNS) for name, each in found.items()}
    return Section(tables, marks_zero=False, finest=finest)


def _where_largest(views: Sequence[View], inputs: Sequence[Any]) -> Section:
    sizes = np.nan_to_num([view.numbers[view.main][:, ESTIMATE] for view in views], nan=-np.inf)
    cells = [(j, views[int(sizes[:, j].argmax())]) for j in largest_first(sizes.max(axis=0))]
    index = pd.MultiIndex.from_tuples(
        [(inputs[j], view.label) for j, view in cells], names=["input", "most in"]
    )
    tables = {
        name: pd.DataFrame([view.numbers[name][j] for j, view in cells], index, COLUMNS)
        for name in BY_INPUT
        if name in views[0].numbers
    }
    return Section(tables, shares=True)


def _on_the_method(result: IndexResult) -> Iterator[str]:
    if result.dependent and "total_order" in result._numbers:
        yield DEPENDENT
    if result._control and np.isfinite(result._control["r2"]).any():
        yield _control_note(result._control)
    if result._surrogate and np.isfinite(result._surrogate["r2"]).any():
        yield _surrogate_note(result._surrogate["r2"], result._surrogate["members"])


def _control_note(control: Mapping[str, Array]) -> str:
    known = np.isfinite(control["r2"])
    r2, gain = (np.median(control[name][known]) for name in ("r2", "gain"))
    name = "Control variate (median over outputs)" if known.sum() > 1 else "Control variate"
    if gain <= 1:
        return f"{name}: out-of-fold R² {r2:.4f}; no gain, so not used."
    factor = "over a million" if gain >= 1e6 else f"{float(f'{gain:.2g}'):,g}"
    return f"{name}: out-of-fold R² {r2:.4f}; estimated gain {factor}."


def _surrogate_note(r2: Array, members: Array) -> str:
    if len(r2) > 1:
        return f"Surrogates: held-out R² from {np.nanmin(r2):z.4f} to {np.nanmax(r2):z.4f}."
    return f"Surrogate: held-out R² {r2[0]:z.4f}, mainly by {members[0]}."
