"""Inputs that are a choice or a switch. Any of their values may matter, however rare it is."""

from __future__ import annotations

from .._models.inputs import Inputs, law_of
from .._models.joint import Joint
from .._models.marginals import Categorical, atoms_of

LEAST_ROWS_TO_STOP = 128
MOST_OPTIONS = 20  # a Joint's column with more texts than this holds names, not options
ENOUGH_DRAWS, TOO_FEW_DRAWS = 10, 2  # of a value, as they are due


def least_rows_to_stop(
    inputs: Inputs, draws_per_row: float = 2, least: int = LEAST_ROWS_TO_STOP
) -> int:
    """The rows before which ``tol`` may not stop: enough to draw the rarest value ten times."""
    rarest = min(_least_probabilities(inputs).values(), default=1.0)
    return max(least, round(ENOUGH_DRAWS / draws_per_row / rarest))


def rare_value_caveats(inputs: Inputs, n_rows: int, n_draws: int) -> list[str]:
    return [
        f"Input {name!r} has a value of probability {chance:.2g}, which {n_rows:,} rows hardly "
        f"draw, so the intervals may not allow for its effect. "
        f"Use {ENOUGH_DRAWS * n_rows / max(n_draws, 1) / chance:,.0f} rows."
        for name, chance in _least_probabilities(inputs).items()
        if n_draws * chance < TOO_FEW_DRAWS
    ]


def _least_probabilities(inputs: Inputs) -> dict[str, float]:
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
