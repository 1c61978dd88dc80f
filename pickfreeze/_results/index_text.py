"""What a result with indices says: its findings in words, and its printed tables."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._inference.estimates import (
    BINNING,
    DISTRIBUTIONS,
    EXTRAPOLATION,
    INTEGRATION,
    OF_MEAN,
    RARE_ROWS,
    SAMPLING,
    SOURCES,
    SURROGATE,
)
from .._utils.checks import flagged, listing
from .._utils.labels import text_of
from .._utils.names import with_unit
from .._utils.types import Array
from .._utils.warnings import RunsNotKept
from .display import Section, with_interval_text
from .families import FEW, variances_of
from .index_answers import on_directions, on_the_range
from .index_views import BY_INPUT, MOST_PAIRS, IndexData, View, notable_pairs, on_other_pairs
from .numbers import (
    COLUMNS,
    ESTIMATE,
    HIGH,
    LOW,
    complement,
    given_number,
    largest_first,
    longer_side,
)

# What a result with indices has found, in words.

LARGE, HIDDEN_BY = 0.2, 4  # an index so large in one output, and so many times its pooled value
MOST_NAMED = 3
CLAIMS = {
    "first_order": "{} most on its own, and explains",
    "total_order": "{} most and, with its interactions, accounts for",
    "shapley": "{} most, with a Shapley effect of",
}
DEFINITIONS = {
    "first_order": "A first-order index is the share of {} that knowing the input would remove.",
    "total_order": (
        "A total index is the share that would stay if all the other inputs were known, and so "
        "includes the input's interactions."
    ),
    "shapley": (
        "Shapley effects share out {} so that the shares sum to 1; what inputs do together is "
        "split among them."
    ),
    "second_order": "A second-order index is the share that a pair explains only together.",
    "noise_share": "The noise share is what the model's own randomness causes.",
}
WORST_CASE = (
    "The indices come from a surrogate, a quick imitation of the model that was fitted to its "
    "runs. The grey worst-case intervals allow for any one input causing all that it misses."
)
MUCH_LEFT = 0.3  # of the variance, by first-order indices
ROUGHLY = 0.15  # the uncertainty up to which that share is stated
NOTABLE_NOISE = 0.05


def findings_of(result: IndexData, in_full: bool = False) -> list[str]:
    """A few sentences for each of the first outputs. ``in_full`` adds what takes the runs."""
    views, lines = result._views(), []
    for view in views[:FEW]:
        before, after, k = (
            list[str](),
            list[str](),
            view.places[int(variances_of(result._numbers)[view.places].argmax())],
        )
        with contextlib.suppress(RunsNotKept):
            before += on_the_range(result, k, len(view.places) > 1) if in_full else []
            after += on_directions(result, view, k) if in_full else []
        start = f"{view.label}: " if len(result.outputs) > 1 and not before else ""
        start = "Over the whole series, " if before and len(view.places) > 1 else start
        lines.append(" ".join([*before, start + " ".join(_sentences(result, view)), *after]))
    if len(views) > FEW:
        return [*lines, f"{len(views) - FEW:,} more outputs follow."]
    return [*lines, *hidden_by_pooling(result, views)]


def definitions_of(result: IndexData) -> list[str]:
    whole = (
        "the output's variance"
        if result.threshold is None
        else "the variance in whether the limit is exceeded"
    )
    lines = [text.format(whole) for name, text in DEFINITIONS.items() if name in result._numbers]
    lines += [WORST_CASE] if result._worst_case else []
    return [*lines, DEPENDENT] if result.dependent and "total_order" in result._numbers else lines


def _sentences(result: IndexData, view: View) -> Iterator[str]:
    name, noise = view.main, view.numbers.get("noise_share")
    if "first_order" in view.numbers and not (view.numbers[name][:, LOW] > 0).any():
        name = "first_order"  # under much noise, these are the surer ones
    numbers = view.numbers[name]
    if np.isnan(numbers[:, ESTIMATE]).mean() >= 0.5:
        yield "These runs cannot rank the inputs, since most of their indices are undefined."
        return
    needed = list(_needed_together(result, view)) if name == "first_order" else []
    if (numbers[:, LOW] > 0).any():
        yield _on_the_largest(result, name, numbers)
    elif not needed:
        yield "These runs do not show that any input matters."
    yield from needed
    if name == "first_order" and not needed:
        yield from _on_the_rest(numbers)
    if noise is not None and noise[0, LOW] > NOTABLE_NOISE:
        yield f"The model's own noise is {with_percent(noise[0])} of the variance."


def with_percent(numbers: Array) -> str:
    """A share, with its interval unless that rounds to one number."""
    share, _, low, high = (f"{100 * each:.0f}%" for each in numbers.clip(0, 1))
    return share if low == high else f"{share} ({low} to {high})"


def _needed_together(result: IndexData, view: View) -> Iterator[str]:
    """On correlated inputs whose total index is clearly above what they explain alone."""
    if not view.dependent or "total_order" not in view.numbers:
        return
    first, total = view.numbers["first_order"], view.numbers["total_order"]
    at = [j for j in largest_first(total[:, ESTIMATE]) if total[j, LOW] > first[j, HIGH] + LARGE]
    if at:
        listed = ", ".join(
            f"{result.inputs[j]!r} {with_percent(total[j])}" for j in at[:MOST_NAMED]
        )
        yield f"Much is unexplained if all the inputs are known but one of these: {listed}."


def _on_the_rest(first_order: Array) -> Iterator[str]:
    """Of the variance, beyond the first-order indices."""
    rest = 1 - first_order[:, ESTIMATE].clip(min=0).sum()
    if rest > MUCH_LEFT:
        is_known = np.linalg.norm(longer_side(first_order)) <= ROUGHLY
        start = f"About {rest:.0%} is" if is_known else "Much of the variance may be"
        yield f"{start} due to several inputs at once, or to noise, and may involve any input."


def _on_the_largest(result: IndexData, name: str, numbers: Array) -> str:
    first, *others = largest_first(numbers[:, ESTIMATE])
    whole = "the variance"
    if result.threshold is not None:
        whole += f" in whether it exceeds {given_number(result.threshold)}"
    if result._is_without_noise:
        whole += ", without the noise"
    rivals = [repr(result.inputs[j]) for j in others if numbers[j, HIGH] >= numbers[first, LOW]]
    claim = CLAIMS[name].format("seems to matter" if rivals else "matters")
    text = f"{result.inputs[first]!r} {claim} {with_percent(numbers[first])} of {whole}."
    if rivals:
        more = f" or {len(rivals) - MOST_NAMED:,} more" if len(rivals) > MOST_NAMED else ""
        named = ", ".join(rivals[:MOST_NAMED])
        return f"{text[:-1]}, but these runs cannot tell it from {named}{more}."
    following = [
        j for j in others[:MOST_NAMED] if numbers[j, LOW] > 0 and numbers[j, ESTIMATE] >= 0.01
    ]
    listed = ", ".join(f"{result.inputs[j]!r} with {numbers[j, ESTIMATE]:.0%}" for j in following)
    return (
        f"{text[:-1]}; next {'come' if len(following) > 1 else 'comes'} {listed}."
        if following
        else text
    )


def hidden_by_pooling(result: IndexData, views: Sequence[View]) -> Iterator[str]:
    """A sentence for each input that is large in some output, but in none of the views."""
    main = views[0].main
    each = np.nan_to_num(result._numbers[main])
    shown = np.nan_to_num([view.numbers[main][:, ESTIMATE] for view in views]).max(axis=0)
    surely = each[..., LOW].max(axis=0)
    hidden = [j for j in largest_first(surely) if surely[j] > max(LARGE, HIDDEN_BY * shown[j])]
    for j in hidden[:MOST_NAMED]:
        k = int(each[:, j, LOW].argmax())
        yield (
            f"Pooling hides that {result.inputs[j]!r} reaches {each[k, j, ESTIMATE]:.2f} in output "
            f"{text_of(result.outputs[k])}."
        )


IMPORTANT = 0.05  # an index that is surely at least this
SEEN = 0.25  # of that: a squared correlation below it has missed the input


def on_correlations(result: IndexData, made: Sample, numbers: Array) -> Iterator[str]:
    """What ``(outputs, measures, varying columns, 4)`` correlations cannot show."""
    names = [made.names[j] for j in made.varying]
    is_ordered = np.array([not made.is_categorical(j) for j in made.varying], dtype=bool)
    varies = np.isfinite(numbers[:, 1, :, ESTIMATE])
    if unknown := flagged(names, (varies & np.isnan(numbers[:, 0, :, ESTIMATE])).any(axis=0)):
        yield (
            f"There is no PRCC or SRC for {listing(unknown, 5)}. Either an input follows from the "
            f"others, as shares that sum to 1 do, or there are too few independent runs."
        )
    if result.threshold is not None:  # the indices are those of an event
        return
    least = np.nan_to_num(result._numbers[result._views(0)[0].main][..., LOW])
    places = {name: j for j, name in enumerate(result.inputs)}
    least = np.pad(least, ((0, 0), (0, 1)))[:, [places.get(name, -1) for name in names]]
    seen = np.fmax(*(numbers[:, i, :, ESTIMATE] ** 2 for i in (0, 1)))  # by the two of ranks
    is_missed = (least > IMPORTANT) & (seen < SEEN * least) & is_ordered
    if missed := flagged(names, is_missed.any(axis=0)):
        outputs = listing(map(text_of, flagged(result.outputs, is_missed.any(axis=1))), MOST_NAMED)
        yield (
            f"The correlations miss {listing(missed, 5)}, which the indices find important"
            f"{f' for {outputs}' if len(result.outputs) > 1 else ''}. Such an effect is not "
            f"monotone, or shows in few runs; see plot(kind='effects')."
        )


# The printed tables.

DEPENDENT = (
    "Some inputs are correlated. A first-order index includes what an input explains through those "
    "that it is correlated with, and a total index leaves that out. So first order may "
    "exceed total."
)
POOLED = (
    "The indices of a series are pooled: each of its outputs counts by its variance. Its mean and "
    "variance are averages over its outputs. summary() has each output."
)
WORTH_A_LINE = 0.001  # an unexplained share
REMEDIES = {
    SAMPLING: ("of sampling error", "About {} would halve them."),
    RARE_ROWS: (
        "a few large runs carry the variance",
        "Try {}, of_distribution(), or a transform of the output such as its logarithm.",
    ),
    SURROGATE: (
        "the surrogate leaves much unexplained",
        "Try {}, or SobolIndices; if the model is noisy, set stochastic=True.",
    ),
    EXTRAPOLATION: (
        "of extrapolation into an input's tail, where no run has been",
        "Truncate that input where its values stop being plausible, or analyse the logarithm.",
    ),
    INTEGRATION: (
        "the surrogate could be integrated only roughly",
        "Join inputs into groups, or use the default surrogate.",
    ),
    DISTRIBUTIONS: (
        "the inputs' distributions are estimated from the rows",
        "Give them to fit_data, if you know them.",
    ),
    BINNING: ("the output changes quickly within bins of an input", "Try {}."),
}


def sections_of(result: IndexData) -> tuple[list[Section], list[str]]:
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
        sections.append(_moments(result, views))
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


def _moments(result: IndexData, views: Sequence[View]) -> Section:
    is_event = result.threshold is not None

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
    index = pd.Index(
        [
            view.label if is_event else with_unit(result._output_label(view.places[0]), view.label)
            for view in views
        ],
        name="output",
    )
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


def _on_the_method(result: IndexData) -> Iterator[str]:
    if result.threshold is not None and "mean" in result._numbers:
        yield from _on_the_other_side(result)
    if result.dependent and "total_order" in result._numbers:
        yield DEPENDENT
    if result._control and np.isfinite(result._control["r2"]).any():
        yield _control_note(result._control, ceiling(result))
    if result._surrogate and np.isfinite(result._surrogate["r2"]).any():
        yield _surrogate_note(
            result._surrogate["r2"], result._surrogate["members"], ceiling(result)
        )
        if result._worst_case and "missed" in result._surrogate:
            yield from _on_unexplained(result._surrogate, "noise_share" in result._numbers)
    yield from _on_vague_intervals(result)


def _on_unexplained(surrogate: Mapping[str, Array], is_noisy: bool) -> Iterator[str]:
    shares = surrogate["missed"][:, 0, ESTIMATE] if is_noisy else 1 - surrogate["r2"]
    if (most := min(np.nan_to_num(shares).max(), 1.0)) >= WORTH_A_LINE:
        amount = f"{most:.0%}" if most >= 0.01 else f"{most:.1%}"
        yield (
            f"{'Up to ' if len(shares) > 1 else ''}{amount} of the variance is unexplained"
            f"{', beside the noise' if is_noisy else ''}. The wider worst_case intervals allow for "
            f"one input causing all of it."
        )


def _on_vague_intervals(result: IndexData) -> Iterator[str]:
    """If they cannot tell the leading input from the weakest, though those may differ by much."""
    main = result._views(0)[0].main
    numbers, outputs = np.nan_to_num(result._numbers[main]), np.arange(len(result.outputs))
    ends = np.array([numbers[..., ESTIMATE].argmax(axis=1), numbers[..., ESTIMATE].argmin(axis=1)])
    leading, weakest = numbers[outputs, ends]
    is_vague = (leading[:, LOW] <= weakest[:, HIGH]) & (leading[:, HIGH] - weakest[:, LOW] > LARGE)
    if result._budget is None or len(result.inputs) < 2 or not is_vague.any():
        return
    by_source = np.nan_to_num(result._widths_by_source(main))[outputs, ends][:, is_vague]
    cause, remedy = REMEDIES[SOURCES[by_source.sum(axis=(0, 1)).argmax()]]
    names = listing(map(text_of, flagged(result.outputs, is_vague)), MOST_NAMED)
    where = f" for {names}" if len(outputs) > 1 else ""
    size = (
        f"{4 * result.n_evaluations:,} runs"
        if result.n_evaluations
        else f"{4 * result.n_samples:,} rows"
    )
    remedy = remedy.format(size)
    yield (
        f"The intervals cannot tell the leading input from the weakest{where}. They are wide "
        f"mostly because {cause}; see error_budget. {remedy}"
    )


def ceiling(result: IndexData, k: int | None = None) -> str:
    """The R² of a perfect surrogate of a noisy model: for one output, or the median of all."""
    if "noise_share" not in result._numbers or (result._control and result.threshold is not None):
        return ""
    shares = result._numbers["noise_share"][slice(None) if k is None else [k], 0, ESTIMATE]
    if not np.isfinite(shares).any():
        return ""
    return f" (the noise allows about {1 - np.nanmedian(shares).clip(0, 1):.2f})"


def _on_the_other_side(result: IndexData) -> Iterator[str]:
    """If the rare event is to stay below the threshold."""
    assert result.threshold is not None
    below = complement(result._numbers["mean"][:, 0])
    for k in np.flatnonzero(below[:, ESTIMATE] < 0.5)[:FEW].tolist():
        subject = "The output" if len(below) == 1 else f"Output {result.outputs[k]!r}"
        yield (
            f"{subject} is at most {given_number(result.threshold)} with probability "
            f"{with_interval_text(below[k])}. That event has the same indices."
        )


def _control_note(control: Mapping[str, Array], most: str) -> str:
    known = np.isfinite(control["r2"])
    r2, gain = (np.median(control[name][known]) for name in ("r2", "gain"))
    name = "Control variate (median over outputs)" if known.sum() > 1 else "Control variate"
    if gain <= 1:
        return f"{name}: out-of-fold R² {r2:.4f}{most}; no gain, so not used."
    factor = "over a million" if gain >= 1e6 else f"{float(f'{gain:.2g}'):,g}"
    return f"{name}: out-of-fold R² {r2:.4f}{most}; estimated gain {factor}."


def _surrogate_note(r2: Array, members: Array, most: str) -> str:
    if len(r2) > 1:
        return f"Surrogates: held-out R² from {np.nanmin(r2):z.4f} to {np.nanmax(r2):z.4f}{most}."
    return f"Surrogate: held-out R² {r2[0]:z.4f}{most}, mainly by {members[0]}."
