"""Choosing each input's family of polynomials, by how well it fits that input's effects."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from .._types import Array
from .basis import CONSTANT, Basis, View

TRIED = 5  # degrees of each family
PARTNERS = 4
COST = 1.1  # of one more degree, as a factor on the error


def offered_polynomials(
    basis: Basis, table: Array, targets: list[Array], present: list[Array | slice], terms: Array
) -> dict[int, Array]:
    """For each view that is the clearest on some inputs, the polynomials of those to try.

    ``targets`` holds one output's values in each view, at its ``present`` rows. ``terms``, greatest
    first, are those of an earlier fit: they tell what each input's polynomials will be multiplied
    by.
    """
    offered: dict[int, Array] = {}
    supported = basis.rows_needed <= table.shape[-1]
    for j in np.unique(basis.input_of[1:]):
        showing = [v for v, view in enumerate(basis.views) if view.moved[j]]
        scout = min(showing, key=lambda v: basis.views[v].moved.sum())
        if not targets[scout].any():  # the input has never changed the output
            continue
        families = np.unique(basis.family_of[basis.input_of == j])
        options = [np.flatnonzero((basis.family_of == f) & supported) for f in families]
        if len(options) > 1:
            view, target, partners = (
                basis.views[scout],
                targets[scout][0],
                _partners(basis, terms, j),
            )
            at_rows = table[..., present[scout]]
            options.sort(
                key=lambda numbers: _misfit(basis, at_rows, view, target, numbers, partners)
            )
        offered[scout] = np.concatenate([offered.get(scout, families[:0]), options[0]])
    return offered


def _partners(basis: Basis, terms: Array, j: int) -> Array:
    """What is left of the greatest terms with input j, once it is taken out."""
    own = basis.input_of[terms] == j
    rest = np.vstack([CONSTANT, -np.sort(-(terms * ~own)[own.any(axis=1)], axis=1)])
    return rest[np.sort(np.unique(rest, axis=0, return_index=True)[1])[:PARTNERS]]


def _misfit(
    basis: Basis, table: Array, view: View, target: Array, numbers: Array, partners: Array
) -> float:
    """The least leave-one-out error of the partners times the first one, two, ... polynomials."""
    numbers = numbers[:TRIED]
    terms = np.column_stack(
        [numbers.repeat(len(partners)), np.tile(partners[:, :-1], (len(numbers), 1))]
    )
    order = np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")
    ((_, values),) = basis.in_views(table, terms[order], [view])
    q = linalg.qr(values[np.argsort(order)].T, mode="economic", check_finite=False)[0]
    fitted, leverage = (
        np.cumsum(each, axis=1)[:, len(partners) - 1 :: len(partners)]
        for each in (q * (target @ q), q**2)
    )
    if not fitted.size:  # fewer rows than terms
        return 0.0
    errors = (((target[:, None] - fitted) / np.maximum(1 - leverage, 1e-3)) ** 2).sum(axis=0)
    return float(np.min((errors + 1e-20 * (target @ target)) * COST ** np.arange(len(errors))))
