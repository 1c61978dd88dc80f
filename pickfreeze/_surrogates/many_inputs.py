r"""Surrogates of hundreds of inputs: a line in each, and a full search among the leading few.

.. math:: s(x) = s_L(x_L) + \sum_{j \notin L} c_j\, \phi_1(x_j)

An input leads if it has a large slope, bends the residuals of the straight fit, or changes their
size, as one in an interaction does. That is sure independence screening, and each fold does its
own.

References
----------
Fan and Lv (2008), "Sure independence screening for ultrahigh dimensional feature space", Journal of
the Royal Statistical Society B 70, 849–911.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from .._utils.types import Array
from .basis import Basis
from .catalogue import Learner, Training
from .forms import Polynomial, Standardisation, Surrogate, blend
from .regression import Regression, relearnt
from .runs import Runs, Values
from .sparse import principal_components

MANY_INPUTS, LEADING = 128, 48
DEGREES = 4  # in which an input may bend the residuals
CLEAR = 4.0  # standard errors, by which it must change their size
ROUNDS, PRIOR_COUNT = 8, 0.01  # of sparse Bayesian learning


def on_leading_inputs(learners: list[Learner]) -> list[Learner]:
    """The learners of sums of products, made ones of very many inputs. They share the screening."""
    split = lru_cache(maxsize=1)(_split)

    def wrapped(learner: Learner) -> Learner:
        def fit(training: Training) -> Surrogate:
            lines, rest = split(training)
            own = rest.fit(learner) if learner.applies(rest.data) else rest.by_steps
            return blend([(1.0, own), (1.0, lines)])

        return learner._replace(fit=fit)

    return [wrapped(learner) for learner in learners if not learner.needs_sampling]


def _split(training: Training) -> tuple[Polynomial, Training]:
    """The lines in the other inputs, and the training of the leading ones on what those leave.

    The lines are fitted beside a first expansion in the leading inputs, which would else be noise.
    """
    basis, data, scale = training.basis, training.data, Standardisation.of(training.y)
    offers = (basis.families_of_input(j, 1, data.runs) for j in data.runs.values)
    numbers = np.concatenate([offer[0] for offer in offers if offer])
    z, inputs = scale.apply(training.y), basis.input_of[numbers]
    features = np.vstack([_at(basis, data.runs, numbers[inputs == j]) for j in np.unique(inputs)])

    def rest_beside(lines: Polynomial) -> Training:
        left = replace(data, y=data.y - data.predicted([lines])[0])
        return replace(training, data=left, processes={}, only=leading)

    def lines_with(slopes: Array) -> Polynomial:
        used = ~np.isin(inputs, leading) & slopes.any(axis=1)
        return Polynomial.of(basis, numbers[used, None], slopes[used] * scale.std.T)

    components = principal_components(z)
    slopes = _slopes(features, components)
    sizes = np.bincount(inputs, np.mean(slopes**2, axis=1), len(basis.marginals))
    sizes += _beyond_lines(basis, data.runs, components - slopes.T @ features)
    leading = np.sort(np.argsort(-sizes, kind="stable")[:LEADING]).tolist()

    first = rest_beside(lines_with(slopes if components is z else _slopes(features, z))).by_steps
    terms = first.basis.terms_at(data.runs, first.terms)
    weak = ~np.isin(inputs, leading)
    features = np.vstack([features[weak], terms, np.ones(data.runs.size)])
    slopes = np.zeros((len(numbers), len(z)))
    slopes[weak] = _slopes(features, z)[: weak.sum()]
    lines = lines_with(slopes)
    return lines, rest_beside(lines)


def _at(basis: Basis, runs: Runs, numbers: Array) -> Array:
    """Polynomials of one input. The runs do not keep them, since that would fill the memory."""
    j = basis.input_of[numbers[0]]
    return basis.at(Runs({j: Values(runs[j].marginal, runs[j].x)}, runs.size), numbers)


def _slopes(features: Array, z: Array) -> Array:
    """``(features, outputs)``. Those that the runs do not call for are 0."""
    regression = Regression(features, principal_components(z))
    variances, noise = np.full(len(features), 1 / len(features)), 0.1
    for _ in range(ROUNDS):
        coefficients, determined = posterior = regression.solve(variances, noise)
        noise = regression.noise_after(posterior, noise)
        variances = relearnt(np.mean(coefficients**2, axis=1), determined, 0.0, PRIOR_COUNT)
    return regression.for_outputs(z).solve(variances, noise).coefficients


def _beyond_lines(basis: Basis, runs: Runs, residuals: Array) -> Array:
    """For each input, about how much of the residuals' variance it takes part in."""
    squares, sizes = np.mean(residuals**2, axis=0), np.zeros(len(basis.marginals))
    squares -= squares.mean()
    for j in runs.values:
        if offer := basis.families_of_input(j, DEGREES, runs):
            phi = _at(basis, runs, offer[-1])
            on_size = np.abs(phi @ squares).max() / runs.size
            is_clear = on_size > CLEAR * squares.std() / np.sqrt(runs.size)
            sizes[j] = np.sum(np.mean((residuals @ phi.T / runs.size) ** 2, axis=0))
            sizes[j] += on_size * is_clear
    return sizes
