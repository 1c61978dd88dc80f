"""Which of a result's caveats concern a picture, or a measure that is derived from the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._utils.labels import text_of

ON_ESTIMATES = (  # these mark the caveats that leave the runs and their ranks untouched
    "runs that carry most of its variance",
    "runs carry most of the difference",
    "has a mean that dominates",
    "too large or too small for a float",
    "lies on one side of the threshold",
    "poorly predicted by the surrogate",
    "variance where no run has been",
    "was not met within the cap",
)
CONSTANT = ("is constant in these runs", "is constant but for rounding", "lies on one side")
OF_THE_RUNS = ("runs", "plane", "distribution")  # the kinds of plot that need no such estimate


def caveats_on_ranks(caveats: Sequence[str]) -> list[str]:
    return [caveat for caveat in caveats if not any(mark in caveat for mark in ON_ESTIMATES)]


def caveats_on_plot(
    caveats: Sequence[str], kind: str, outputs: Sequence[Any], drawn: Sequence[Sequence[int]]
) -> list[str]:
    """``drawn`` has the places of the outputs in each panel.

    A constant output, such as the start of a series, counts only in a panel of its own.
    """
    found = []
    for caveat in caveats_on_ranks(caveats) if kind in OF_THE_RUNS else caveats:
        named, count = _named_in(caveat, outputs)
        if not count:
            concerns = True
        elif any(mark in caveat for mark in CONSTANT):
            concerns = any(set(at) <= named or count == len(outputs) for at in drawn)
        else:
            concerns = count > len(named) or any(named.intersection(at) for at in drawn)
        found += [caveat] if concerns else []
    return found


def _named_in(caveat: str, outputs: Sequence[Any]) -> tuple[set[int], int]:
    """The outputs with which it begins, and their number, with those that it only counts."""
    rest, named = caveat.removeprefix("Each of the outputs ").removeprefix("Output "), set[int]()
    if rest == caveat:
        return named, 0
    texts = {
        text: k for k, each in enumerate(outputs) for text in (repr(each), repr(text_of(each)))
    }
    while text := next((t for t in texts if rest.startswith((f"{t} ", f"{t},"))), None):
        named.add(texts[text])
        rest = rest.removeprefix(text).removeprefix(",").lstrip()
    others = int(rest.split()[1].replace(",", "")) if rest.startswith("and ") else 0
    return named, len(named) + others
