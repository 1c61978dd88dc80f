"""What a report says first of a result with indices: the output's range, and the directions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._utils.labels import text_of
from .._utils.names import unit_of
from .._utils.types import Array
from .display import with_interval_text
from .index_views import IndexData, View
from .numbers import ESTIMATE, HIGH, LOW, given_number, plain_number

MOST_DIRECTIONS, WORTH_A_WORD = 3, 0.05  # inputs, and the least index of one
STEADY = 0.8  # of a curve's range, which its ends must span if it is to count as monotone
ALONG_WITH = "counting the inputs that are correlated with it"
ALONE = "if it changes alone"
RANGE = np.array([0.1, 0.5, 0.9])


def subject_of(result: IndexData, k: int) -> str:
    """As it stands within a sentence."""
    if result.outputs == ("f",):
        return "the output"
    name = result._output_label(k)
    is_named = isinstance(result.outputs[k], str) or "f" in result._names.labels
    return repr(name) if is_named else f"the output at {text_of(name)}"


def on_the_range(result: IndexData, k: int, is_of_series: bool) -> Iterator[str]:
    subject, unit = subject_of(result, k), f" {unit_of(result._output_label(k))}".rstrip()
    subject = subject[0].upper() + subject[1:] + ", where the series varies most," * is_of_series
    if result.threshold is not None and "mean" in result._numbers:
        chance = with_interval_text(result._numbers["mean"][k, 0])
        limit = given_number(result.threshold)
        yield f"{subject} exceeds {limit}{unit} with probability {chance}."
    elif not result._is_without_noise:
        low, middle, high = result._follow_up().quantiles(RANGE, [k])[0, :, ESTIMATE].tolist()
        if high > low:
            digits = 3 + max(int(np.log10(max(abs(low), abs(high)) / (high - low))), 0)
            start, median, end = (plain_number(each, digits) for each in (low, middle, high))
            yield (
                f"{subject} lies between {start} and {end}{unit} in 8 cases of 10, with a median "
                f"of {median}{unit}."
            )
            if low < 0 < high:
                above = result._follow_up().exceedance(np.zeros(1), [k])[0, 0, ESTIMATE]
                yield f"It is above 0 in about {above:.0%} of cases."
        elif high == low:
            yield f"{subject} is {plain_number(low)}{unit} in at least 8 cases of 10."


def on_directions(result: IndexData, view: View, k: int) -> Iterator[str]:
    """For the leading inputs whose main effect has a clear shape."""
    made, numbers = result._made(), view.numbers[view.main]
    leading = [
        j for j in view.ranking if numbers[j, LOW] > 0 and numbers[j, ESTIMATE] >= WORTH_A_WORD
    ]
    places = {name: j for j, name in enumerate(made.names) if j in made.varying}
    columns = [places[result.inputs[j]] for j in leading if result.inputs[j] in places][
        :MOST_DIRECTIONS
    ]
    if not columns:
        return
    follow_up, partners = result._follow_up(), result._follow_up().partners(made)
    by_verb: dict[str, list[str]] = {}
    for j, (values, curve) in follow_up.at_deciles(made, k, columns).items():
        verb, rest = _shape(made.names[j], values, curve[0], made.is_categorical(j))
        held = follow_up.held_effect(made, k, j, values) if partners[j] else None
        alone = 0.0 if held is None else held[-1] - held[0]
        if verb and partners[j]:
            flips = alone * (curve[0, -1, ESTIMATE] - curve[0, 0, ESTIMATE]) < 0
            rest += f" ({ALONG_WITH}{'; alone it acts the other way' * bool(flips)})"
        elif held is not None and abs(alone) > STEADY * np.ptp(held):
            verb, rest = "rises with" if alone > 0 else "falls with", f"{made.names[j]!r} ({ALONE})"
        if verb:
            by_verb.setdefault(verb, []).append(rest)
    if clauses := [f"{verb} {' and '.join(rests)}" for verb, rests in by_verb.items()]:
        subject = subject_of(result, k)
        if result.threshold is not None:
            subject = "that probability" + f" for {subject}" * (len(result.outputs) > 1)
        listed = ", ".join(clauses[:-1]) + ", and " * (len(clauses) > 1) + clauses[-1]
        yield f"On average, {subject} {listed}."


def _shape(name: Any, values: Array, numbers: Array, is_categorical: bool) -> tuple[str, str]:
    """A verb and the words after it. The verb is empty if the intervals show no shape."""
    known = np.isfinite(numbers[:, ESTIMATE])
    values, numbers = values[known], numbers[known]
    if len(values) < 2:
        return "", ""
    means = numbers[:, ESTIMATE]
    top, bottom, last = int(means.argmax()), int(means.argmin()), len(means) - 1

    def is_above(one: int, *others: int) -> bool:
        return all(numbers[one, LOW] > numbers[other, HIGH] for other in others)

    if is_categorical:
        return "is highest where" * is_above(top, bottom), f"{name!r} is {text_of(values[top])}"
    if abs(means[-1] - means[0]) >= STEADY * np.ptp(means):
        return "rises with" if is_above(last, 0) else "falls with" * is_above(0, last), repr(name)
    if is_above(top, 0, last):
        return "peaks where", f"{name!r} is near {plain_number(float(values[top]), 2)}"
    is_dip = is_above(0, bottom) and is_above(last, bottom)
    return "is lowest where" * is_dip, f"{name!r} is near {plain_number(float(values[bottom]), 2)}"
