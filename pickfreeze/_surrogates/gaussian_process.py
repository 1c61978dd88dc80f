r"""Kriging: the mean of a Gaussian process with a Matérn kernel, fitted by marginal likelihood.

.. math:: k(x, x') = (1 + r + \beta r^2 / 3)\, e^{-r}, \qquad r^2 = \sum_j \theta_j^2 (x_j - x'_j)^2

That is Matérn's kernel of smoothness 3/2 at β = 0 and 5/2 at β = 1, and a mixture in between. Each
input has its own inverse length θ_j, and a nugget takes up what is too fine to learn. Unlike an
expansion, it can follow a bend in one place without rippling in all the others.

References
----------
Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", sections 4.2 and 5.4.1.

Gu (2019), "Jointly robust prior for Gaussian stochastic process in emulation, calibration and
variable selection", Bayesian Analysis 14, 857–885.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from .._utils.types import Array
from .basis import Basis, Curves
from .forms import Standardisation, Surrogate
from .runs import Runs

KERNEL_RUNS, MOST_RUNS = 512, 1024  # for the kernel's parameters, and for the mean
STEPS = 16  # of the optimiser; thirty gave the same errors on the tuning models
PRIOR_SHAPE = 0.2  # Gu's a
LOG_RATES, LOG_NUGGETS, LOGIT_BETAS = (-10, 3), (-16, 2), (-6, 6)
GU_SCALE = np.sqrt(12 / 5)  # from θ to his inverse lengths, which are for a unit range and √5 r
IDLE = 1e-3  # an inverse length below this share of the greatest is taken to be 0
NUMBERS_AT_ONCE = 2**15


class Kernel(NamedTuple):
    numbers: Array  # of the polynomials of degree 1 that are its coordinates
    rates: Array  # their θ
    nugget: float
    beta: float


@dataclass(frozen=True, eq=False)
class Kriging(Surrogate):
    coordinates: dict[int, Curves]  # of each input, times their θ
    centres: Array  # (coordinates, runs)
    beta: float
    weights: Array  # (outputs, runs)
    constant: Array  # (outputs, 1)

    def __call__(self, runs: Runs) -> Array:
        points = np.vstack([runs[j].under(curves) for j, curves in self.coordinates.items()])
        size = max(NUMBERS_AT_ONCE // self.centres.shape[1], 1)
        pieces = (points[:, start : start + size] for start in range(0, runs.size, size))
        kernels = (_matern(_distances(self.centres, piece), self.beta)[0] for piece in pieces)
        return np.hstack([self.weights @ each for each in kernels]) + self.constant


def coordinates_of(basis: Basis, inputs: Iterable[int], runs: Runs) -> Array:
    """Each input's value and, if that differs, its rank or logarithm; or its contrasts."""
    offers = [offer for j in inputs if (offer := basis.families_of_input(j, 1, runs))]
    return np.unique(np.concatenate([np.r_[offer[0], offer[-1]] for offer in offers]))


def fit_kernel(basis: Basis, numbers: Array, runs: Runs, y: Array) -> Kernel:
    """``y`` is ``(outputs, runs)``, with unit variance. They count as draws of one process."""
    points, d = basis.at(runs, numbers), len(numbers)
    logs = optimize.minimize(
        _loss,
        np.r_[np.full(d, -np.log(GU_SCALE * np.sqrt(d))), -4.0, 1.5],
        args=(points, y.T),
        jac=True,
        method="L-BFGS-B",
        bounds=[LOG_RATES] * d + [LOG_NUGGETS, LOGIT_BETAS],
        options={"maxfun": STEPS, "maxiter": STEPS, "ftol": 1e-4, "maxcor": STEPS},
    ).x
    rates = np.exp(logs[:-2])
    used = rates > IDLE * rates.max()
    return Kernel(numbers[used], rates[used], np.exp(logs[-2]), special.expit(logs[-1]))


def fit_kriging(basis: Basis, kernel: Kernel, runs: Runs, y: Array) -> Kriging:
    scale, centres = Standardisation.of(y), kernel.rates[:, None] * basis.at(runs, kernel.numbers)
    factor = _factor(_matern(_distances(centres, centres), kernel.beta)[0], kernel.nugget)
    weights = linalg.cho_solve((factor, True), scale.apply(y).T).T * scale.std
    inputs = basis.input_of[kernel.numbers]
    coordinates = {
        j: Curves(basis, kernel.numbers[inputs == j], np.diag(kernel.rates[inputs == j]))
        for j in np.unique(inputs).tolist()
    }
    constant = scale.centre + weights.sum(axis=1, keepdims=True)
    return Kriging(coordinates, centres, kernel.beta, weights, constant)


def _distances(one: Array, other: Array) -> Array:
    """Between the columns of two ``(coordinates, points)`` arrays."""
    squares = (-2 * one.T) @ other
    squares += np.sum(one**2, axis=0)[:, None]
    squares += np.sum(other**2, axis=0)
    return np.sqrt(np.abs(squares, out=squares), out=squares)


def _matern(r: Array, beta: float) -> tuple[Array, Array]:
    """The kernel, and exp(−r)."""
    decay, kernel = np.exp(-r), beta / 3 * r
    kernel += 1
    kernel *= r
    kernel += 1
    kernel *= decay
    return kernel, decay


def _factor(kernel: Array, nugget: float) -> Array:
    """Cholesky's, of the kernel plus a constant for the unknown mean, plus the nugget."""
    kernel += 1
    kernel.flat[:: len(kernel) + 1] += nugget
    return linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)


def _loss(logs: Array, points: Array, y: Array) -> tuple[float, Array]:
    """Minus the log posterior over the number of runs, and its gradient.

    The process's variance is profiled out. ``y`` is ``(runs, outputs)``.
    """
    (d, n), beta = points.shape, special.expit(logs[-1])
    rates, nugget = np.exp(logs[:-2]), np.exp(logs[-2])
    scaled = rates[:, None] * points
    r = _distances(scaled, scaled)
    kernel, decay = _matern(r, beta)
    factor = _factor(kernel, nugget)
    solved = linalg.cho_solve((factor, True), y, check_finite=False)
    squares = np.vdot(y, solved)
    loss = n / 2 * np.log(squares) + np.log(factor.diagonal()).sum()

    inverse = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    slope = inverse + inverse.T  # twice the loss's slope in each entry of the kernel
    np.fill_diagonal(slope, inverse.diagonal())
    slope -= (n / squares * solved) @ solved.T
    by_nugget = slope.trace() * nugget / 2
    slope *= decay
    by_beta = np.vdot(slope * r, r) * beta * (1 - beta) / 6
    slope *= 1 - 2 * beta / 3 + beta / 3 * r  # with the decay, that is −k'(r) / r
    by_rate = np.sum(scaled * (scaled @ slope), axis=1) - scaled**2 @ slope.sum(axis=0)

    # The jointly robust prior is a gamma density in one sum of the inverse lengths and the nugget.
    spacing = n ** (-1 / d)
    parts = np.r_[spacing * GU_SCALE * rates, nugget]
    rate, total = spacing * (PRIOR_SHAPE + d), parts.sum()
    loss += rate * total - PRIOR_SHAPE * np.log(total)
    gradient = np.r_[np.r_[by_rate, by_nugget] + (rate - PRIOR_SHAPE / total) * parts, by_beta]
    return loss / n, gradient / n
