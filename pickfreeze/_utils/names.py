"""Labels and units, by which a reader sees inputs and outputs. Programs keep using the names."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import pandas as pd

from .checks import listing
from .labels import text_of
from .pickles import Stored

ELEMENT = re.compile(r"(.+)\[(.+)\]", re.DOTALL)  # of a series, such as flow[2024-01-01]


class Label(str):
    """Text with a unit."""

    unit: str = ""


def unit_of(label: Any) -> str:
    return label.unit if isinstance(label, Label) else ""


def with_unit(label: Any, text: str | None = None) -> str:
    """The label, or some text about it, with its unit in brackets."""
    text = text_of(label) if text is None else text
    return f"{text} ({unit_of(label)})" if unit_of(label) else text


class NamedOutput(Stored, tuple[str, ...]):
    """The name of a single output, with the one that its Series had."""

    label: str

    def __new__(cls, names: Iterable[str], label: str = "") -> Self:
        self = super().__new__(cls, names)
        self.label = label
        return self


@dataclass(frozen=True)
class Names(Stored):
    labels: Mapping[Any, str] = field(default_factory=dict)
    units: Mapping[Any, str] = field(default_factory=dict)

    @classmethod
    def of(cls, labels: Any, units: Any) -> Names:
        """Check the user's arguments."""
        for argument, given, example in (("labels", labels, "Well radius"), ("units", units, "m")):
            is_mapping = isinstance(given, Mapping | pd.Series)
            if given is not None and not (
                is_mapping and all(isinstance(v, str) for _, v in given.items())
            ):
                raise TypeError(
                    f"{argument} must map names to text, as in {{'r': {example!r}}}, got {given!r}."
                )
        return cls().then(cls(*({} if given is None else dict(given) for given in (labels, units))))

    def then(self, later: Names) -> Names:
        labels = {**self.labels, **later.labels}
        texts = pd.Index(labels.values(), dtype=object)
        if texts.has_duplicates:
            raise ValueError(
                f"labels must be distinct, got {listing(texts[texts.duplicated()])} twice."
            )
        return Names(labels, {**self.units, **later.units})

    def __bool__(self) -> bool:
        return bool(self.labels or self.units)

    def __call__(self, name: Any) -> Any:
        """As a reader sees it. The outputs of a series take its label and its unit."""
        key, member = name, ""
        if name not in self.labels and isinstance(name, str) and (parts := ELEMENT.fullmatch(name)):
            key, member = parts[1], f"[{parts[2]}]"
        if key not in self.labels and key not in self.units and name not in self.units:
            return name
        label = Label(self.labels.get(key, text_of(key)) + member)
        label.unit = self.units.get(name, self.units.get(key, ""))
        return label

    def of_all(self, names: Iterable[Any]) -> list[Any]:
        """A label that is also the name of another one gets its own name added."""
        names = list(names)
        shown = [self(name) for name in names]
        is_twin = pd.Index(shown, dtype=object, tupleize_cols=False).duplicated(keep=False)
        return [
            f"{label} ({name})" if twin and label != name else label
            for name, label, twin in zip(names, shown, is_twin, strict=True)
        ]
