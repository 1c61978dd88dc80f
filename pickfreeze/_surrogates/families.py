"""Choosing each input's family of polynomials, by how well it fits that input's effects."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg

from .._types import Array
from .basis import CONSTANT, descending, first_occurrences
from .training import Fit, Training
from .views import BlockBasis

TRIED_DEGREES = 5
MAX_PARTNERS = 4
COST = 1.1  # of one more degree, as a factor on the error

Offer = dict[int, Array]
"""For each view that shows some inputs most clearly, the numbers of their polynomials to try."""


def offered_polynomials(
    training: Training, earlier: Fit | None = None, beside: Array = CONSTANT
) -> Offer:
    """For each input, the polynomials of its best family, as far as the rows support them.

    The families are compared by their leave-one-out errors, in the view that moves the fewest other
    inputs. An ``earlier`` fit to the one output helps in two ways. It tells what each input's
    polynomials will be multiplied by: its partners. And where a view shows several inputs at once,
    it takes the others' effects away. An input that is in the terms ``beside`` has no choice.
    """
    terms = CONSTANT if earlier is None else earlier.by_size()
    basis, views = training.basis, training.views
    supported = basis.rows_needed <= training.table.shape[-1]
    offer: Offer = {}
    for j in np.unique(basis.input_of[1:]):
        showing = [v for v, view in enumerate(views) if view.moved[j]]
        clearest = min(showing, key=lambda v: views[v].moved.sum())
        if not training.targets[clearest].any():  # the input has never changed the output
            continue
        own = np.flatnonzero(basis.input_of == j)
        if basis.marginals[j].discrete:  # k + 1 values tell only k degrees apart
            n_values = len(np.unique(training.table[:, own[0]]))
            supported[own] &= basis.roughness_of(own) < n_values
            if n_values == 1:
                continue
        in_use = beside[basis.input_of[beside] == j]
        families = np.unique(basis.family_of[in_use if len(in_use) else own])
        options = [np.flatnonzero((basis.family_of == f) & supported) for f in families]
        if len(options) > 1:
            target = training.targets[clearest][0]
            if earlier is not None and views[clearest].moved.sum() > 1:
                target = target - _without_input(training, earlier, clearest, j)
            options.sort(
                key=partial(_misfit, training, clearest, target, _partners(basis, terms, j))
            )
        offer[clearest] = np.concatenate([offer.get(clearest, families[:0]), options[0]])
    return offer


def _without_input(training: Training, fit: Fit, v: int, j: int) -> Array:
    """In view v, the fit's terms that do not have input j."""
    others = ~(training.basis.input_of[fit.terms] == j).any(axis=1)
    table = training.table[..., training.present[v]]
    ((at, values),) = training.basis.in_views(table, fit.terms[others], [training.views[v]])
    return fit.solution.coefficients[others, 0][at] @ values


def _partners(basis: BlockBasis, terms: Array, j: int) -> Array:
    """What is left of the greatest terms with input j, once it is taken out."""
    is_of_j = basis.input_of[terms] == j
    rest = descending(np.where(is_of_j, 0, terms)[is_of_j.any(axis=1)])
    return first_occurrences(np.vstack([CONSTANT, rest]))[:MAX_PARTNERS]


def _misfit(training: Training, v: int, target: Array, partners: Array, numbers: Array) -> float:
    """The least leave-one-out error of the partners times the first one, two, ... polynomials.

    One QR decomposition gives all those nested fits.
    """
    numbers = numbers[:TRIED_DEGREES]
    terms = np.column_stack(  # degree after degree, each with all the partners
        [numbers.repeat(len(partners)), np.tile(partners[:, :-1], (len(numbers), 1))]
    )
    longest_first = np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")
    table = training.table[..., training.present[v]]
    (in_view,) = training.basis.in_views(table, terms[longest_first], [training.views[v]])
    columns = in_view.values[np.argsort(longest_first)].T  # (rows, terms)
    q = linalg.qr(columns, mode="economic", check_finite=False)[0]
    whole_degrees = slice(len(partners) - 1, None, len(partners))
    fitted = np.cumsum(q * (target @ q), axis=1)[:, whole_degrees]  # (rows, degrees)
    leverage = np.cumsum(q**2, axis=1)[:, whole_degrees]
    if not fitted.size:  # fewer rows than partners
        return 0.0
    errors = (((target[:, None] - fitted) / np.maximum(1 - leverage, 1e-3)) ** 2).sum(axis=0)
    return float(np.min((errors + 1e-20 * (target @ target)) * COST ** np.arange(len(errors))))
