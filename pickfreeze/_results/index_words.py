"""What a result with indices has found, in words."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from .._labels import text_of
from .._types import Array
from .families import FEW
from .four_numbers import ESTIMATE, HIGH, LOW, largest_first, longer_side
from .index_views import View

if TYPE_CHECKING:
    from .indices import IndexResult

LARGE, HIDDEN_BY = 0.2, 4  # an index so large in one output, and so many times its pooled value
MOST_NAMED = 3
CLAIMS = {
    "first_order": "{} most on its own, and explains",
    "total_order": "{} most and, with its interactions, accounts for",
    "shapley": "{} most, with a share of",
}
MUCH_LEFT = 0.3  # of the variance, by first-order indices
ROUGHLY = 0.15  # the uncertainty up to which that share is stated
NOTABLE_NOISE = 0.05


def findings_of(result: IndexResult) -> list[str]:
    """A sentence or two for each of the first few outputs."""
    views, lines = result._views(), []
    for view in views[:FEW]:
        start = f"{view.label}: " if len(result.outputs) > 1 else ""
        lines.append(start + " ".join(_sentences(result, view)))
    if len(views) > FEW:
        return [*lines, f"{len(views) - FEW:,} more outputs follow."]
    return [*lines, *hidden_by_pooling(result, views)]


def _sentences(result: IndexResult, view: View) -> Iterator[str]:
    name, noise = view.main, view.numbers.get("noise_share")
    if "first_order" in view.numbers and not (view.numbers[name][:, LOW] > 0).any():
        name = "first_order"  # under much noise, these are the surer ones
    numbers = view.numbers[name]
    needed = list(_needed_together(result, view)) if name == "first_order" else []
    if (numbers[:, LOW] > 0).any():
        yield _on_the_largest(result, name, numbers)
    elif not needed:
        yield "These runs do not show that any input matters."
    yield from needed
    if name == "first_order" and not needed:
        yield from _on_the_rest(numbers)
    if noise is not None and noise[0, LOW] > NOTABLE_NOISE:
        yield f"The model's own noise is {_percent(noise[0])} of the variance."


def _percent(numbers: Array) -> str:
    """A share, with its interval unless that rounds to one number."""
    share, _, low, high = (f"{100 * each:.0f}%" for each in numbers.clip(0, 1))
    return share if low == high else f"{share} ({low} to {high})"


def _needed_together(result: IndexResult, view: View) -> Iterator[str]:
    """On correlated inputs whose total index is clearly above what they explain alone."""
    if not view.dependent or "total_order" not in view.numbers:
        return
    first, total = view.numbers["first_order"], view.numbers["total_order"]
    at = [j for j in largest_first(total[:, ESTIMATE]) if total[j, LOW] > first[j, HIGH] + LARGE]
    if at:
        listed = ", ".join(f"{result.inputs[j]!r} {_percent(total[j])}" for j in at[:MOST_NAMED])
        yield f"Much is unexplained if all the inputs are known but one of these: {listed}."


def _on_the_rest(first_order: Array) -> Iterator[str]:
    """Of the variance, beyond the first-order indices."""
    rest = 1 - first_order[:, ESTIMATE].clip(min=0).sum()
    if rest > MUCH_LEFT:
        is_known = np.linalg.norm(longer_side(first_order)) <= ROUGHLY
        start = f"About {rest:.0%} is" if is_known else "Much of the variance may be"
        yield f"{start} due to several inputs at once, or to noise, and may involve any input."


def _on_the_largest(result: IndexResult, name: str, numbers: Array) -> str:
    first, *others = largest_first(numbers[:, ESTIMATE])
    whole = "the variance"
    if result.threshold is not None:
        whole += f" in whether it exceeds {result.threshold:g}"
    if result._is_without_noise:
        whole += ", without the noise"
    rivals = [repr(result.inputs[j]) for j in others if numbers[j, HIGH] >= numbers[first, LOW]]
    claim = CLAIMS[name].format("seems to matter" if rivals else "matters")
    text = f"{result.inputs[first]!r} {claim} {_percent(numbers[first])} of {whole}."
    if rivals:
        more = f" or {len(rivals) - MOST_NAMED:,} more" if len(rivals) > MOST_NAMED else ""
        return f"{text} These runs cannot tell it from {', '.join(rivals[:MOST_NAMED])}{more}."
    following = [
        j for j in others[:MOST_NAMED] if numbers[j, LOW] > 0 and numbers[j, ESTIMATE] >= 0.01
    ]
    listed = ", ".join(f"{result.inputs[j]!r} with {numbers[j, ESTIMATE]:.0%}" for j in following)
    return f"{text} Next: {listed}." if following else text


def hidden_by_pooling(result: IndexResult, views: Sequence[View]) -> Iterator[str]:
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
