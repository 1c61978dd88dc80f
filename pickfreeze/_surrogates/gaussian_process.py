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
from .regression import AKAIKE
from .runs import Runs

KERNEL_RUNS, MOST_RUNS = 512, 1024  # for the kernel's parameters, and for the mean
STEPS = 16  # of the optimiser; thirty gave the same errors on the tuning models
PRIOR_SHAPE = 0.2  # Gu's a
LOG_RATES, LOG_NUGGETS, LOGIT_BETAS = (-10, 3), (-16, 2), (-6, 6)
GU_SCALE = np.sqrt(12 / 5)  # from θ to his inverse lengths, which are for a unit range and √5 r
SINGLE_PRECISION = 2e3  # weights below this norm lose under 1e-3 by it, and it is thrice as quick
FAR = 1e6  # a coordinate at which the kernel is 0, and its square does not overflow
NUMBERS_AT_ONCE = 2**15


class Kernel(NamedTuple):
    numbers: Array  # of the polynomials of degree 1 that are its coordinates, the weakest last
    rates: Array  # their θ
    nugget: float
    beta: float


@dataclass(frozen=True, eq=False)
class Kriging(Surrogate):
    coordinates: dict[int, Curves]  # of each input, times their θ
    centres: Array  # (coordinates, runs)
    beta: float
    weights: Array  # (outputs, runs)
    std: Array  # (outputs, 1)
    constant: Array

    def __call__(self, runs: Runs) -> Array:
        points = np.vstack([runs[j].under(curves) for j, curves in self.coordinates.items()])
        points = np.clip(points, -FAR, FAR).astype(self.centres.dtype)
        size = max(NUMBERS_AT_ONCE // self.centres.shape[1], 1)
        pieces = (points[:, start : start + size] for start in range(0, runs.size, size))
        kernels = (_matern(_distances(self.centres, piece), self.beta)[0] for piece in pieces)
        return np.hstack([self.weights @ each for each in kernels]) * self.std + self.constant

    @property
    def inputs(self) -> set[int]:
        return set(self.coordinates)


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
    kernel = Kernel(numbers, np.exp(logs[:-2]), np.exp(logs[-2]), special.expit(logs[-1]))
    return _without_idle_coordinates(kernel, points, y)


def _without_idle_coordinates(kernel: Kernel, points: Array, y: Array) -> Kernel:
    """A coordinate's effect is the mean square of the process's slope along it, at the runs."""
    scaled = kernel.rates[:, None] * points
    r = _distances(scaled, scaled)
    matrix, decay = _matern(r, kernel.beta)
    inverse = _inverse(_factor(matrix, kernel.nugget))
    weights, falling = y @ inverse, decay * _fall(r, kernel.beta)
    slopes = ((scaled * own) @ falling - scaled * (own @ falling) for own in weights)
    effects = kernel.rates**2 * np.mean([np.mean(each**2, axis=1) for each in slopes], axis=0)
    leave_one_out = np.mean((weights / inverse.diagonal()) ** 2)
    order = np.argsort(-effects)
    used = order[: max(np.count_nonzero(effects > AKAIKE * leave_one_out / len(r)), 1)]
    return kernel._replace(numbers=kernel.numbers[used], rates=kernel.rates[used])


def fit_kriging(basis: Basis, kernel: Kernel, runs: Runs, y: Array) -> Kriging:
    order = np.argsort(kernel.numbers)  # which is that of the inputs
    numbers, rates = kernel.numbers[order], kernel.rates[order]
    scale, centres = Standardisation.of(y), rates[:, None] * basis.at(runs, numbers)
    factor = _factor(_matern(_distances(centres, centres), kernel.beta)[0], kernel.nugget)
    weights = linalg.cho_solve((factor, True), scale.apply(y).T).T
    inputs = basis.input_of[numbers]
    coordinates = {
        j: Curves(basis, numbers[inputs == j], np.diag(rates[inputs == j]))
        for j in np.unique(inputs).tolist()
    }
    constant = scale.centre + scale.std * weights.sum(axis=1, keepdims=True)
    if np.linalg.norm(weights, axis=1).max() < SINGLE_PRECISION:
        centres, weights = centres.astype(np.float32), weights.astype(np.float32)
    return Kriging(coordinates, centres, float(kernel.beta), weights, scale.std, constant)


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


def _fall(r: Array, beta: float) -> Array:
    """−k'(r) / r, over exp(−r)."""
    return 1 - 2 * beta / 3 + beta / 3 * r


def _factor(kernel: Array, nugget: float) -> Array:
    """Cholesky's, of the kernel plus a constant for the unknown mean, plus the nugget."""
    kernel += 1
    kernel.flat[:: len(kernel) + 1] += nugget
    return linalg.cholesky(kernel.T, lower=True, overwrite_a=True, check_finite=False)


def _inverse(factor: Array) -> Array:
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    inverse = lower + lower.T
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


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

    # Twice the loss's slope in each entry of the kernel.
    slope = _inverse(factor) - (n / squares * solved) @ solved.T
    by_nugget = slope.trace() * nugget / 2
    slope *= decay
    by_beta = np.vdot(slope * r, r) * beta * (1 - beta) / 6
    slope *= _fall(r, beta)
    by_rate = np.sum(scaled * (scaled @ slope), axis=1) - scaled**2 @ slope.sum(axis=0)

    # The jointly robust prior is a gamma density in one sum of the inverse lengths and the nugget.
    spacing = n ** (-1 / d)
    parts = np.r_[spacing * GU_SCALE * rates, nugget]
    rate, total = spacing * (PRIOR_SHAPE + d), parts.sum()
    loss += rate * total - PRIOR_SHAPE * np.log(total)
    gradient = np.r_[np.r_[by_rate, by_nugget] + (rate - PRIOR_SHAPE / total) * parts, by_beta]
    return loss / n, gradient / n
