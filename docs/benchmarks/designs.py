"""Crossed and repeated designs, and grids, in the three estimators that take a table.

The true values are by brute force, from large samples of Sobol' points.
"""

import itertools
import sys
import warnings
from functools import cache

import joblib
import numpy as np
import pandas as pd
from common import covered, table
from scipy import special, stats

import pickfreeze as pf

NAMES = ["u0", "u1", "u2", "l0", "l1", "l2"]
INPUTS = dict.fromkeys(NAMES, stats.uniform())
MODELS = {
    "smooth": lambda a, b, c, d, e, f: 2 * a + np.sin(3 * b) + 1.5 * d**2 + a * e,
    "rough": lambda a, b, c, d, e, f: (
        np.tanh(8 * a - 4) * (0.3 + d) + 2 * np.maximum(b + e - 1, 0) + np.exp(e) / 2
    ),
}


def _cube(n, d, rng):
    return stats.qmc.LatinHypercube(d, rng=rng).random(n)


def crossed(n_scenarios, n_policies, kept=1.0, digits=16):
    def make(rng):
        scenarios, policies = _cube(n_scenarios, 3, rng), rng.random((n_policies, 3))
        x = np.c_[np.tile(scenarios, (n_policies, 1)), policies.repeat(n_scenarios, axis=0)]
        return x[rng.random(len(x)) < kept].round(digits)

    return make


def repeated(n_sets, n_each, n_own):
    """Each set has so many rows, which have ``n_own`` inputs of their own."""

    def make(rng):
        sets = rng.random((n_sets, 6 - n_own)).repeat(n_each, axis=0)
        return np.c_[sets, rng.random((len(sets), n_own))]

    return make


def grid(n_points):
    points = (special.roots_legendre(n_points)[0] + 1) / 2
    return lambda rng: np.array(list(itertools.product(points, repeat=6)))


def one_on_a_grid(n_points):
    points = (special.roots_legendre(n_points)[0] + 1) / 2
    return lambda rng: np.c_[np.resize(points, 240), rng.random((240, 5))]


# Each has the standard deviation of the simulator's noise.
DESIGNS = {
    "60 scenarios × 10 policies": (crossed(60, 10), 0),
    "40 × 25, rounded, a fifth missing": (crossed(40, 25, 0.8, 3), 0),
    "100 sets × 10 noisy patients": (repeated(100, 10, 0), 0.5),
    "60 sets × 8 rows with two inputs of their own": (repeated(60, 8, 2), 0),
    "A grid of 3 Gauss points": (grid(3), 0),
    "One input at 5 Gauss points": (one_on_a_grid(5), 0),
}


@cache
def truth_of(model):
    """First-order and total indices, the variance, and the EVPI and EVPPI of f against its mean."""
    func, u = MODELS[model], stats.qmc.Sobol(12, rng=0).random(2**20).T
    a, b, mean = u[:6], u[6:], func(*u[:6]).mean()
    given, total = [], []
    for own in np.eye(6, dtype=bool)[..., None]:
        total.append(np.mean((func(*a) - func(*np.where(own, b, a))) ** 2) / 2)
        along = (np.arange(1000) + 0.5) / 1000
        given.append([func(*np.where(own, x, a[:, : 2**14])).mean() - mean for x in along])
    values = [np.maximum(func(*a) - mean, 0).mean(), *np.maximum(given, 0).mean(axis=1)]
    return np.var(given, axis=1), np.array(total), func(*a).var(), np.array(values), mean


def surrogate(x, y, noise, seed, model, inputs=INPUTS):
    first, total, variance, *_ = truth_of(model)
    estimator = pf.SurrogateIndices(stochastic=noise > 0, random_state=seed)
    result = estimator.fit_data(inputs, x, y).result_
    truth = np.r_[first, total] / (variance + noise**2)
    return result, np.vstack([result.first_order, result.total_order]), truth


def given_data(x, y, noise, seed, model):
    first, _, variance, *_ = truth_of(model)
    result = pf.GivenDataSobol(random_state=seed).fit(x, y).result_
    return result, result.first_order.to_numpy(), first / (variance + noise**2)


def decision(x, y, noise, seed, model, inputs=None):
    *_, values, mean = truth_of(model)
    estimator = pf.ValueOfInformation(stochastic=noise > 0, random_state=seed)
    result = estimator.fit_data(x, {"stay": mean, "go": y}, inputs).result_
    return result, np.vstack([result.evpi, result.evppi]), values


ESTIMATORS = {
    "`SurrogateIndices`": (surrogate, 6),
    "`SurrogateIndices`, bare": (lambda *given: surrogate(*given, None), 4),
    "`GivenDataSobol`": (given_data, 40),
    "`ValueOfInformation`": (lambda *given: decision(*given, INPUTS), 4),
    "`ValueOfInformation`, bare": (decision, 15),
}


def one_fit(design, estimator, model, seed):
    warnings.simplefilter("ignore")
    rng, (make, noise) = np.random.default_rng(seed), DESIGNS[design]
    x = pd.DataFrame(rng.permutation(make(rng)), columns=NAMES)
    y = MODELS[model](*x.to_numpy().T) + noise * rng.normal(size=len(x))
    result, numbers, truth = ESTIMATORS[estimator][0](x, y, noise, seed, model)
    named = any("distinct values" in caveat for caveat in result.caveats)
    return covered(numbers, truth, 2e-4).mean(), np.median(numbers[:, 3] - numbers[:, 2]), named


def cell(design, estimator):
    seeds = range(ESTIMATORS[estimator][1])
    jobs = (joblib.delayed(one_fit)(design, estimator, m, s) for m in MODELS for s in seeds)
    coverage, width, named = np.mean(joblib.Parallel(-1)(jobs), axis=0)
    return f"{coverage:.0%} ({width:.2g}){' *' if named == 1 else ''}"


if __name__ == "__main__":
    import designs  # so that workers import it, and keep the truth

    chosen = [name for name in ESTIMATORS if any(word in name for word in sys.argv[1:] or [""])]
    rows = [[design, *(designs.cell(design, name) for name in chosen)] for design in DESIGNS]
    table("Coverage (median width); * with a caveat on few values", ["Design", *chosen], rows)
