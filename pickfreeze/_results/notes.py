"""The plain lines under a printed result. Unlike caveats, they cast no doubt on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._formulas.events import Events
from .._types import Array
from .four_numbers import widths

MOST_EVENT_LINES = 6
SHARES = ("first_order", "total_order", "shapley", "explained_share")


def notes_of(
    numbers: Mapping[str, Array],
    outputs: Sequence[Any],
    events: Events | None,
    n_draws: int | None,
    level: float,
    threshold: float | None,
) -> tuple[str, ...]:
    """``n_draws`` counts the independent draws of the inputs, if the study made them."""
    on_events = [] if events is None else _on_all_events(events, numbers, outputs, threshold)
    return (*on_events, *(_on_unseen(numbers, n_draws, level) if n_draws else ()))


def _on_all_events(
    events: Events, numbers: Mapping[str, Array], outputs: Sequence[Any], threshold: float | None
) -> list[str]:
    two_valued, lines = np.flatnonzero(events.two_valued).tolist(), []
    for k in two_valued[:MOST_EVENT_LINES]:
        subject = "The output" if len(outputs) == 1 else f"Output {outputs[k]!r}"
        lines.append(_on_events(events, k, numbers, subject, threshold))
    if len(two_valued) > MOST_EVENT_LINES:
        lines.append(f"{len(two_valued) - MOST_EVENT_LINES:,} more outputs had two values.")
    return lines


def _on_events(
    events: Events, k: int, numbers: Mapping[str, Array], subject: str, threshold: float | None
) -> str:
    """The event is the value 1 of an output with 0 and 1, and else the rarer value."""
    low, high, n_low, n_high = events.low[k], events.high[k], events.n_low[k], events.n_high[k]
    is_high = (low, high) == (0, 1) or n_high <= n_low
    event, other, count = (high, low, n_high) if is_high else (low, high, n_low)
    probability = f"{count / (n_low + n_high):.3g}"
    if "mean" in numbers and np.isfinite(mean := numbers["mean"][k, 0]).all():
        estimate, _, *ends = (mean - other) / (event - other)
        start, end = np.clip(sorted(ends), 0, 1)
        probability = f"{estimate:z.3g} [{start:z.3g}, {end:z.3g}]"
    what = (
        f"had two values in these runs. It is {event:g}"
        if threshold is None
        else f"exceeds {threshold:g}"
    )
    return (
        f"{subject} {what} with probability {probability}; "
        f"{count:,} such {'event was' if count == 1 else 'events were'} seen in "
        f"{n_low + n_high:,} runs."
    )


def _on_unseen(numbers: Mapping[str, Array], n_draws: int, level: float) -> list[str]:
    """What no run has seen matters once it is as large as the intervals are wide."""
    rare = 1 - (1 - level) ** (1 / n_draws)  # the probability that so many draws may all miss
    chance = f"{100 * rare:.2g}% of all cases (1 in {1 / rare:,.0f})"
    if "evpi" in numbers:  # a value has no upper bound, so this always matters
        return [
            f"The intervals hold for what the runs have seen. They could have missed a loss or "
            f"gain as rare as {chance}, and that would move the values by this share of its size."
        ]
    if not any((widths(numbers[name]) < rare).any() for name in SHARES if name in numbers):
        return []
    return [
        f"The narrowest intervals hold for what the runs have seen. They could have missed a "
        f"behaviour as rare as {chance}, or rarer."
    ]
