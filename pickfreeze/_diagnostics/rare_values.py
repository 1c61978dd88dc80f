"""Values of an input that the runs lack, or hardly have. Any of them may matter."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._data.sample import Sample
from .._models.inputs import Inputs, law_of
from .._models.joint import Joint
from .._models.marginals import Categorical, atoms_of
from .._utils.checks import listing
from .._utils.types import Array

LEAST_ROWS_TO_STOP = 128
MOST_OPTIONS = 20  # a Joint's column with more texts than this holds names, not options
FEW_VALUES = 16  # of a continuous input
ENOUGH_DRAWS = 10  # of a value


def least_rows_to_stop(
    inputs: Inputs, draws_per_row: float = 2, least: int = LEAST_ROWS_TO_STOP
) -> int:
    """The rows before which ``tol`` may not stop: enough to draw the rarest value ten times."""
    rarest = min(_least_probabilities(inputs).values(), default=1.0)
    return max(least, round(ENOUGH_DRAWS / draws_per_row / rarest))


def rare_value_caveats(inputs: Inputs, n_rows: int) -> list[str]:
    """A caveat for each input with a value that so many rows, of two draws each, hardly draw."""
    return [
        f"Input {name!r} has a value of probability {chance:.2g}, which {n_rows:,} rows hardly "
        f"draw, so the intervals may not allow for its effect. "
        f"Use {ENOUGH_DRAWS / 2 / chance:,.0f} rows."
        for name, chance in _least_probabilities(inputs).items()
        if n_rows * chance < 1
    ]


def unrun_value_caveats(inputs: Inputs, x: Array) -> list[str]:
    """A caveat for each input that lacks some of its values in the ``(runs, columns)`` x.

    For single runs, one run of a value is enough: its effect then shows in the residuals.
    """
    law, options, caveats = law_of(inputs), _least_probabilities(inputs), []
    for column, own in zip(law.columns, x.T, strict=True):
        atoms = atoms_of(column.marginal)
        if atoms is not None and column.name in options:
            unrun = column.shown(np.setdiff1d(atoms.values, atoms.nearest(own)))
            what = f"was never {listing(unrun, 5)}" if len(unrun) else ""
        else:
            can_vary = atoms is None or len(atoms.values) > 1
            what = "had one value" if can_vary and np.ptp(own) == 0 else ""
        if what:
            caveats.append(
                f"Input {column.name!r} {what} in these runs, so the intervals cannot allow for "
                f"what its other values do. Add runs that have them."
            )
    return caveats


def few_values_caveats(sample: Sample) -> list[str]:
    """A caveat on the continuous inputs that a table has at only a few values.

    Without distributions, those are the columns that are not round, as the points of a
    quadrature rule and random draws are not.
    """
    counts: dict[Any, int] = {}
    is_design = bool(sample.clusterings) or _is_a_grid(sample.x)
    for j, column in enumerate(sample.x.T):
        if len(np.unique(column[:256])) < FEW_VALUES:
            values = np.unique(column)
            if sample.law is not None:
                is_continuous = not sample.marginals[j].discrete
            else:
                is_continuous = len(values) < FEW_VALUES and _seems_continuous(values, is_design)
            if is_continuous and 1 < len(values) < min(FEW_VALUES, len(column) / 2 + 1):
                counts[sample.names[j]] = len(values)
    if not counts:
        return []
    start = (
        f"{listing(counts)} {'was' if len(counts) == 1 else 'were'} run at only "
        f"{' or '.join(map(str, sorted(set(counts.values()))))} distinct values."
    )
    if sample.law is None:
        return [
            f"The input{'s' * (len(counts) > 1)} {start} If those stand for a continuous range, "
            f"the rows cannot show what the output does between them, and the intervals may miss."
        ]
    return [
        f"The continuous input{'s' * (len(counts) > 1)} {start} So few cannot check the surrogate "
        f"between them, and the intervals may miss. Add runs at other values. If only those values "
        f"matter, declare them as a Categorical."
    ]


def _least_probabilities(inputs: Inputs) -> dict[str, float]:
    """For each column that is a choice or a switch, the probability of its rarest value."""
    found = {}
    for part in law_of(inputs).parts:
        given = inputs.marginals[part.name]
        for column in part.columns:
            if (atoms := atoms_of(column.marginal)) is None:
                continue
            is_option = (
                isinstance(given, Joint) and atoms.is_text and len(atoms.values) <= MOST_OPTIONS
            )
            if isinstance(given, Categorical) or is_option or len(atoms.values) == 2:
                found[column.name] = float(atoms.probabilities.min())
    return found


def _is_a_grid(x: Array) -> bool:
    """Whether the rows have a good part of all the combinations of their columns' values."""
    levels = [len(np.unique(column[:1024])) for column in x.T]
    return bool(
        sum(count > 1 for count in levels) > 1 and np.log(levels).sum() < np.log(8 * len(x))
    )


def _seems_continuous(values: Array, is_design: bool) -> bool:
    """In an observed table, even steps are those of a count in other units."""
    if len(values) < 2 or all(map(_is_round, values.tolist())):
        return False
    steps = np.diff(values) / np.diff(values).min()
    return is_design or not np.allclose(steps, np.rint(steps), atol=1e-3)


def _is_round(value: float) -> bool:
    return value.is_integer() or abs(float(f"{value:.3g}") - value) <= 1e-7 * abs(value)
