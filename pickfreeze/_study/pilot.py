"""The pilot study that chooses how many runs a row gets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._designs.conditional import ConditionalDesign
from .._methods.inner_size import MAX_INNER, best_inner_size, pilot_shape, rows_for_interval
from .options import Options
from .study import Study

DEFAULT_ROWS = 10_000
MAX_INNER_BY_ROWS = 64  # with n_samples set, "auto" multiplies the cost by what it chooses
PILOT_BUDGET_WITH_TOL = 50_000  # a cap says little of what will be spent


def rows_and_inner(study: Study, order: int, central: bool, least_rows: int) -> tuple[int, int]:
    """Resolve ``n_inner="auto"``: the rows to run, and the runs in each.

    The pilot has rows of its own, so the estimate stays unbiased. Without a size, the budget is
    that of the non-nested default.
    """
    options, state = study.options, study.state
    if options.n_samples is None and options.budget is None:
        options = replace(options, budget=DEFAULT_ROWS * order)
    options.rows(order, least_rows, DEFAULT_ROWS)  # refuses too small a size before the pilot
    if state.pilot is None:
        state.pilot = _plan_pilot(options, order)
    rows, inner, most = state.pilot
    if state.n_inner is None:
        pilot = study.pilot(ConditionalDesign(study.model, inner), rows) if rows else np.empty(0)
        state.n_inner = (
            best_inner_size(pilot, order, central, most, options.tol) if pilot.size else order
        )
    return options.rows(state.n_inner, least_rows, DEFAULT_ROWS, rows * inner), state.n_inner


def _plan_pilot(options: Options, order: int) -> tuple[int, int, int]:
    """The pilot's rows, its runs a row, and the greatest n_inner that it may choose."""
    budget = options.budget or (options.n_samples or 0) * 4 * order
    rows, inner = pilot_shape(min(budget, PILOT_BUDGET_WITH_TOL) if options.tol else budget, order)
    most = min((budget - rows * inner) // rows_for_interval(order), MAX_INNER)
    if order == 1:  # a mean is best had from single runs
        rows = 0
    return rows, inner, MAX_INNER_BY_ROWS if options.budget is None else most
