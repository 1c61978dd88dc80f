r"""A sparse polynomial chaos expansion, whose terms are chosen by stepwise regression.

.. math:: s(x) = \sum_p c_p \prod_j \phi_{p_j}(x_j)

Each round has a forward and a backward step. Forward, the candidates are a term that is already
there, the parent, times one more polynomial; those that best match the residuals join. Backward,
every term must show a squared t-statistic above its threshold. The rounds end when one hardly
lowers the residuals' variance.

References
----------
Blatman and Sudret (2010), "An adaptive algorithm to build up sparse polynomial chaos expansions for
stochastic finite element analysis", Probabilistic Engineering Mechanics 25, 183–197.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import linalg

from .._execution.progress import working_on
from .._utils.types import Array
from .basis import CONSTANT, MAX_INTERACTION, Basis, alone, descending, first_occurrences, in_order
from .forms import Polynomial, Standardisation
from .least_squares import (
    COLLINEAR,
    INDISTINCT,
    BlockBasis,
    Fit,
    View,
    ViewedRows,
    distinct_terms,
    significant_terms,
)
from .regression import AKAIKE
from .training import Blocks

# Choosing each input's family of polynomials, by how well it fits that input's effects.

TRIED_DEGREES = 5
MAX_PARTNERS = 4
COST = 1.1  # of one more degree, as a factor on the error

Offer = dict[int, Array]
"""For each view that shows some inputs most clearly, the numbers of their polynomials to try."""


def offered_polynomials(
    rows: ViewedRows, earlier: Fit | None = None, beside: Array = CONSTANT
) -> Offer:
    """For each input, the polynomials of its best family, as far as the rows support them.

    The families are compared by their leave-one-out errors, in the view that moves the fewest other
    inputs. An ``earlier`` fit to the one output helps in two ways. It tells what each input's
    polynomials will be multiplied by: its partners. And where a view shows several inputs at once,
    it takes the others' effects away. An input that is in the terms ``beside`` has no choice.
    """
    terms = CONSTANT if earlier is None else earlier.by_size()
    basis, views = rows.basis, rows.views
    supported = basis.rows_needed <= rows.table.shape[-1]
    offer: Offer = {}
    for j in np.unique(basis.input_of[1:]):
        showing = [v for v, view in enumerate(views) if view.moved[j]]
        clearest = min(showing, key=lambda v: views[v].moved.sum())
        if not rows.targets[clearest].any():  # the input has never changed the output
            continue
        own = np.flatnonzero(basis.input_of == j)
        some = rows.table[:, own[0], :256]
        if basis.marginals[j].discrete or 2 * len(np.unique(some)) <= some.size:
            # k + 1 values tell only k degrees apart.
            n_values = len(np.unique(rows.table[:, own[0]]))
            supported[own] &= basis.roughness_of(own) < n_values
            if n_values == 1:
                continue
        in_use = beside[basis.input_of[beside] == j]
        families = np.unique(basis.family_of[in_use if len(in_use) else own])
        options = [np.flatnonzero((basis.family_of == f) & supported) for f in families]
        if len(options) > 1:
            target = rows.targets[clearest][0]
            if earlier is not None and views[clearest].moved.sum() > 1:
                target = target - _without_input(rows, earlier, clearest, j)
            options.sort(
                key=partial(
                    _leave_one_out_error, rows, clearest, target, _partners(basis, terms, j)
                )
            )
        offer[clearest] = np.concatenate([offer.get(clearest, families[:0]), options[0]])
    return offer


def _without_input(rows: ViewedRows, fit: Fit, v: int, j: int) -> Array:
    """In view v, the fit's terms that do not have input j."""
    others = ~(rows.basis.input_of[fit.terms] == j).any(axis=1)
    table = rows.table[..., rows.present[v]]
    ((at, values),) = rows.basis.in_views(table, fit.terms[others], [rows.views[v]])
    return fit.solution.coefficients[others, 0][at] @ values


def _partners(basis: BlockBasis, terms: Array, j: int) -> Array:
    """What is left of the greatest terms with input j, once it is taken out."""
    is_of_j = basis.input_of[terms] == j
    rest = descending(np.where(is_of_j, 0, terms)[is_of_j.any(axis=1)])
    return first_occurrences(np.vstack([CONSTANT, rest]))[:MAX_PARTNERS]


def _leave_one_out_error(
    rows: ViewedRows, v: int, target: Array, partners: Array, numbers: Array
) -> float:
    """The least leave-one-out error of the partners times the first one, two, ... polynomials.

    One QR decomposition gives all those nested fits.
    """
    numbers = numbers[:TRIED_DEGREES]
    terms = np.column_stack(  # degree after degree, each with all the partners
        [numbers.repeat(len(partners)), np.tile(partners[:, :-1], (len(numbers), 1))]
    )
    longest_first = np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")
    table = rows.table[..., rows.present[v]]
    (in_view,) = rows.basis.in_views(table, terms[longest_first], [rows.views[v]])
    columns = in_view.values[np.argsort(longest_first)].T  # (rows, terms)
    q = linalg.qr(columns, mode="economic", check_finite=False)[0]
    whole_degrees = slice(len(partners) - 1, None, len(partners))
    fitted = np.cumsum(q * (target @ q), axis=1)[:, whole_degrees]  # (rows, degrees)
    leverage = np.cumsum(q**2, axis=1)[:, whole_degrees]
    if not fitted.size:  # fewer rows than partners
        return 0.0
    errors = (((target[:, None] - fitted) / np.maximum(1 - leverage, 1e-3)) ** 2).sum(axis=0)
    return float(np.min((errors + 1e-20 * (target @ target)) * COST ** np.arange(len(errors))))


# The stepwise search.

MAX_TERMS = 256  # and up to twice that for many inputs
MAX_ROUNDS, PRELIMINARY_ROUNDS = 10, 2
LONE_DEGREE, LONE_STRICTNESS = 12, 8.0  # the interactions that are left out pass for ripples
MAX_PARENTS, MAX_LONE_PARENTS = 96, 24
HARMLESS_KURTOSIS = 5.0
PROGRESS = 0.8  # a round that leaves more than this of the residual variance is the last


def select_terms(rows: ViewedRows, beside: Array = CONSTANT) -> Fit:
    """A short preliminary fit shows the interactions, by which each input's family is chosen.

    An input that is in the terms ``beside`` keeps the family that it has there.
    """
    offer = offered_polynomials(rows, beside=beside)
    fit = rows.solve(CONSTANT)
    if rows.basis.has_choice:
        fit = _stepwise(rows, fit, offer, PRELIMINARY_ROUNDS)
        offer = offered_polynomials(rows, fit, beside)
        still_offered = np.isin(fit.terms, np.concatenate([[0], *offer.values()])).all(axis=1)
        fit = rows.solve(fit.terms[still_offered], fit.variances)
    return _without_ties(rows, _stepwise(rows, fit, offer, MAX_ROUNDS))


def select_lone_terms(rows: ViewedRows) -> Fit:
    """A sum of one curve for each input. With no interactions to search for, it is quick."""
    basis, offer = rows.basis, offered_polynomials(rows)
    numbers = np.concatenate([[0], *offer.values()])
    numbers = numbers[basis.roughness_of(numbers) <= LONE_DEGREE]
    lowest = numbers[np.argsort(basis.roughness_of(numbers), kind="stable")]
    terms = in_order(alone(lowest[: max(_most_terms(rows), 1)]))
    fit = _backward(rows, terms, rows.solve(terms).variances, LONE_STRICTNESS)
    return _backward(rows, fit.terms, fit.variances, LONE_STRICTNESS)


def without_frail_interactions(rows: ViewedRows, fit: Fit) -> Fit:
    """Drop the interactions of a count that other terms could stand in for.

    They rest on the few rows with its rarest values, and swing widely between those rows.
    """
    basis, terms = rows.basis, fit.terms
    is_count = np.array([marginal.discrete and marginal.ordered for marginal in basis.marginals])
    with_count = basis.touches(terms, is_count) & (np.count_nonzero(terms, axis=1) > 1)
    most_inflation = np.where(with_count, COLLINEAR, np.inf)
    if np.all(fit.solution.inflation <= most_inflation):
        return fit
    equations = rows.equations(terms, fit.variances)
    keep = distinct_terms(equations.gram, _threshold(basis, terms), most_inflation)
    return rows.fit(equations.only(keep))


def _stepwise(rows: ViewedRows, fit: Fit, offer: Offer, rounds: int) -> Fit:
    for _ in range(rounds):
        working_on("fitting surrogates: stepwise expansion")
        new = _forward(rows, fit, offer)
        if not len(new):
            break
        before = fit
        fit = _backward(rows, in_order(np.vstack([fit.terms, new])), fit.variances)
        if np.mean(np.log(fit.variances / before.variances)) > np.log(PROGRESS):
            break
    return _backward(rows, fit.terms, fit.variances)


def _without_ties(rows: ViewedRows, fit: Fit) -> Fit:
    if fit.solution.inflation.max() <= INDISTINCT:
        return fit
    gram = rows.equations(fit.terms, fit.variances).gram
    threshold = _threshold(rows.basis, fit.terms)
    keep = distinct_terms(gram, threshold, np.full(len(gram), INDISTINCT))
    return _backward(rows, fit.terms[keep], fit.variances)


def _most_terms(rows: ViewedRows) -> int:
    return min(max(5 * len(rows.views), MAX_TERMS), 2 * MAX_TERMS, rows.n_values // 4)


def _threshold(basis: BlockBasis, terms: Array) -> Array:
    """The squared t-statistic that each term must reach: higher, the more terms are like it."""
    log_degrees = np.log(np.maximum(basis.degree_of[terms], 1)).sum(axis=-1)
    further_inputs = np.maximum(np.count_nonzero(terms, axis=-1) - 1, 0)
    return AKAIKE + log_degrees + further_inputs * np.log(len(basis.marginals))


def _backward(rows: ViewedRows, terms: Array, variances: Array, strictness: float = 1.0) -> Fit:
    """Fit ``terms``, then again without those that miss their threshold."""
    basis, equations = rows.basis, rows.equations(terms, variances)
    fit = rows.fit(equations)
    # A term that is large in the tails must earn more: no row has checked it there.
    tail_penalty = 1 + basis.kurtosis_of[terms].prod(axis=-1) / HARMLESS_KURTOSIS
    threshold = _threshold(basis, terms) * tail_penalty * np.median(fit.variances / variances)
    threshold *= strictness
    keep = significant_terms(
        equations.gram, equations.right, fit.solution, threshold, _most_terms(rows)
    )
    return fit if len(keep) == len(terms) else rows.fit(equations.only(keep))


def _forward(rows: ViewedRows, fit: Fit, offer: Offer) -> Array:
    """The candidates that best match the residuals, each in the view that shows it most clearly.

    A candidate is a parent times one offered polynomial. Its merit is the squared t-statistic that
    it would have alone, over its threshold. Of those with a merit above 1, the best are returned.
    """
    basis, parents = rows.basis, _parents(rows.basis, fit, offer)
    parents_at: dict[int, Array] = {}  # by block: (parents, rows)
    candidates, merits = [CONSTANT[:0]], [np.empty(0)]
    for v, numbers in offer.items():
        view = rows.views[v]
        if view.start not in parents_at:
            parents_at[view.start] = basis.at_block(rows.table, parents, view.start)
        residual = np.zeros(rows.table.shape[-1])
        residual[rows.present[v]] = fit.residuals[v][0]
        explained = _explained(rows, view, parents, parents_at[view.start], numbers, residual)
        explained /= fit.variances[v]  # (parents, numbers)
        # (parents, MAX_INTERACTION, numbers)
        same_input = basis.input_of[parents][..., None] == basis.input_of[numbers]
        explained[same_input.any(axis=1)] = 0  # a term has one polynomial of an input at most
        parent, number = np.nonzero(explained > AKAIKE)
        candidates.append(np.column_stack([numbers[number], parents[parent, :-1]]))
        merits.append(explained[parent, number] / _threshold(basis, candidates[-1]))
    merit = np.concatenate(merits)
    room = min(32 + 2 * len(fit.terms), _most_terms(rows) // 2)
    best = np.argsort(-merit)[: min(np.count_nonzero(merit > 1), 3 * room)]
    return first_occurrences(descending(np.vstack(candidates)[best]))[:room]


def _parents(basis: BlockBasis, fit: Fit, offer: Offer) -> Array:
    """The greatest terms, whole or less one polynomial, that have room for one more.

    The first two degrees of the worst-fitted inputs join them, or an interaction of inputs that do
    nothing alone would never be found.
    """
    worst_first = sorted(offer, key=lambda v: -fit.variances[v])
    numbers = np.concatenate([[0], *(offer[v] for v in worst_first)])
    low_degrees = numbers[basis.degree_of[numbers] <= 2]
    lone = alone(low_degrees[: MAX_LONE_PARENTS + 1])  # with the constant
    # (ways, MAX_INTERACTION): way i drops a term's i-th polynomial, and the last way drops none.
    is_dropped = np.eye(MAX_INTERACTION + 1, MAX_INTERACTION, dtype=bool)
    shortened = np.where(is_dropped, 0, fit.by_size()[:, None])  # (terms, ways, MAX_INTERACTION)
    parents = descending(shortened.reshape(-1, MAX_INTERACTION))
    has_room = parents[:, -1] == 0
    with_room = first_occurrences(parents[has_room])
    return in_order(np.vstack([with_room[:MAX_PARENTS], lone]))


def _explained(
    rows: ViewedRows, view: View, parents: Array, at_start: Array, numbers: Array, residual: Array
) -> Array:
    """How much of the residuals' sum of squares each parent times each polynomial explains.

    ``at_start`` is ``(parents, rows)``. The result is ``(parents, numbers)``, and comes from matrix
    products, without forming the candidates' values.
    """
    basis, table = rows.basis, rows.table
    new = basis.polynomials_at(table, numbers, view.block)  # (numbers, rows)
    old = np.zeros(1) if view.base is None else basis.polynomials_at(table, numbers, view.base)
    change = new if view.base is None else new - old
    inner = (at_start * residual) @ change.T  # each candidate's product with the residuals
    norm = at_start**2 @ np.square(change, out=change).T  # and with itself
    moved = basis.touches(parents, view.moved)
    if view.base is not None and view.moved.sum() > 1 and moved.any():  # a group moves both factors
        after, before = basis.at_block(table, parents[moved], view.block), at_start[moved]
        inner[moved] = after @ (new * residual).T - before @ (old * residual).T
        norm[moved] = (
            after**2 @ (new**2).T + before**2 @ (old**2).T - 2 * (after * before) @ (new * old).T
        )
    return inner**2 / np.maximum(norm, 1e-6)


# Many outputs share the terms of their principal components, and differ in their coefficients.

MAIN_COMPONENTS = 4


def fit_stepwise(basis: Basis, blocks: Blocks, additive: bool = False) -> Polynomial:
    """All the outputs get one set of terms. Only one output can be ``additive``."""
    succeeded = ~np.isnan(blocks.values).any(axis=1)  # (blocks, rows)
    scale = Standardisation.of(blocks.values.swapaxes(0, 1)[:, succeeded])
    in_blocks = BlockBasis(basis, blocks.design)
    rows = ViewedRows(in_blocks, in_blocks.table(blocks.sides), scale.apply(blocks.values))
    if blocks.values.shape[1] == 1:
        fit = select_lone_terms(rows) if additive else select_terms(rows)
    else:
        terms = _terms_of_main_components(rows)
        fit = without_frail_interactions(rows, rows.solve(terms, rows.solve(terms).variances))
    return scale.undo(Polynomial.of(basis, fit.terms, fit.solution.coefficients))


def _terms_of_main_components(rows: ViewedRows) -> Array:
    """Those with the greatest coefficients, as many as the rows can bear.

    Two families of one input are nearly collinear. So each input keeps the family that the first
    component to use it has chosen.
    """
    values, n_rows = rows.values, rows.values.shape[-1]
    _, sizes, axes = linalg.svd(np.nan_to_num(values[0].T[:256]), full_matrices=False)
    terms, weights = [CONSTANT], [np.array([np.inf])]
    for size, axis in zip(sizes[:MAIN_COMPONENTS], axes, strict=False):
        component = axis @ values  # (blocks, rows)
        if size > 1e-8 * sizes[0] and np.nansum(component**2) > 0:
            spread = np.sqrt(np.nanmean(component**2))
            own = ViewedRows(rows.basis, rows.table, component[:, None] / spread)
            fit = select_terms(own, beside=np.vstack(terms))
            terms.append(fit.terms)
            weights.append(np.abs(fit.solution.coefficients[:, 0]) * spread)
    ranked = first_occurrences(np.vstack(terms)[np.argsort(-np.concatenate(weights))])
    return in_order(ranked[: min(MAX_TERMS // 2, n_rows * len(rows.views) // 4 + 1)])
