"""Which outputs are one quantity, such as the days of a series, and so may be pooled.

Outputs with names of their own may have different units. Pooled, the largest would hide the others.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._utils.labels import TimeLabels, text_of
from .._utils.names import ELEMENT
from .._utils.types import Array
from .numbers import ESTIMATE, is_share

FEW = 6  # so many outputs are shown one by one
DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.+-]+|/[\d-]+)?)?")  # or a month, or a week
NUMBER = re.compile(r"-?\d+(\.\d+)?")


class Family(NamedTuple):
    name: Any  # None if it has all the outputs, and they have no name in common
    places: list[int]
    members: list[Any]  # what tells them apart

    @property
    def label(self) -> str:
        if len(self.places) == 1:
            return text_of(self.name)
        count = f"{len(self.places):,} outputs pooled"
        return count if self.name is None else f"{self.name} ({count})"

    def axis(self) -> Array | None:
        """Its members as dates or numbers, if that is what they are."""
        index = pd.Index(self.members, tupleize_cols=False)
        if isinstance(index, pd.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pd.DatetimeIndex):
            return index.tz_localize(None).to_numpy()
        if isinstance(index, pd.TimedeltaIndex):
            return None
        if index.dtype.kind in "iuf":
            return index.to_numpy()
        texts = list(map(str, self.members))
        if all(map(NUMBER.fullmatch, texts)):
            return pd.to_numeric(texts)
        if not all(map(DATE.fullmatch, texts)):
            return None
        starts = [text.partition("/")[0] for text in texts]
        dates = pd.to_datetime(starts, format="ISO8601", utc=True, errors="coerce")
        return None if dates.hasnans else dates.tz_localize(None).to_numpy()


def families_of(outputs: Sequence[Any]) -> list[Family]:
    """Each output is in one. Most have only one."""
    found: dict[Any, Family] = {}
    for k, output in enumerate(outputs):
        name, member = (None, output) if isinstance(outputs, TimeLabels) else _split(output)
        family = found.setdefault(name, Family(name, [], []))
        family.places.append(k)
        family.members.append(member)
    families: list[Family] = []
    for family in found.values():
        lone = (Family(outputs[k], [k], [outputs[k]]) for k in family.places)
        families += [family] if len(family.places) > FEW else lone
    return sorted(families, key=lambda family: family.places[0])


def _split(output: Any) -> tuple[Any, Any]:
    """What an output has in common with the others of its family, and what tells it apart."""
    if not isinstance(output, str) or DATE.fullmatch(output) or NUMBER.fullmatch(output):
        return None, output
    if parts := ELEMENT.fullmatch(output):
        return parts[1], parts[2]
    return (output,), output  # a key that no series' name can equal


def series_of(outputs: Sequence[Any]) -> list[Family]:
    """The families with more than one output."""
    return [family for family in families_of(outputs) if len(family.places) > 1]


def variances_of(numbers: Mapping[str, Array]) -> Array:
    """Each output's, or 0 if it is unknown. That of a mean response follows from its shares."""
    if "total_variance" in numbers:
        return np.nan_to_num(numbers["total_variance"][:, 0, ESTIMATE])
    parts, shares = (
        np.abs(numbers[name][..., ESTIMATE]).sum(axis=1)
        for name in ("first_order_variance", "first_order")
    )
    return np.nan_to_num(parts / np.where(shares > 0, shares, np.nan))


def pooled_over(family: Family, numbers: Mapping[str, Array]) -> dict[str, Array]:
    """Each quantity as ``(cells, 4)``. Shares are weighted by the outputs' variances.

    The ends of the intervals are pooled like the estimates, as if all outputs erred together.
    """
    if len(family.places) == 1:
        return {name: each[family.places[0]] for name, each in numbers.items()}
    variances = variances_of(numbers)[family.places].clip(min=0)
    found = {}
    for name, each in numbers.items():
        own = each[family.places]
        weights = (variances[:, None, None] if is_share(name) else 1.0) * np.isfinite(own)
        total = weights.sum(axis=0)
        found[name] = np.sum(weights * np.nan_to_num(own), axis=0) / np.where(total, total, np.nan)
    return found
