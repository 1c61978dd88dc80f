"""The control variate: on rough models, dependent inputs, Shapley effects, events and noise."""

import itertools
import math
import sys
from functools import partial

import function_sets
import numpy as np
import peers
from common import both_orders, covered, over_seeds, run, table
from function_sets import ROUGH, SMOOTH, TUNING, by_sampling
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

SEEDS = 12
KNOWN_TO = 1e-7  # the answers from quadrature; errors count as at least this


def fitted(estimator, problem, tables, seed):
    result = estimator(random_state=seed).fit(problem.inputs, problem.func).result_
    return np.concatenate([getattr(result, name) for name in tables])


def study(
    estimator, problem, tables=("first_order", "total_order"), seeds=SEEDS, known_to=KNOWN_TO
):
    """The error, the coverage, and the standard error and the half-width over what is needed."""
    found = over_seeds(partial(fitted, estimator, problem, tables), seeds)
    truth = np.concatenate([getattr(problem, name) for name in tables])
    error = rmse(found[..., 0], truth, known_to)
    claimed, half = found[..., 1], (found[..., 3] - found[..., 2]) / 2 / 1.96
    ratios = [np.median(np.sqrt(np.mean(each**2, axis=1))) / error for each in (claimed, half)]
    return error, covered(found, truth, known_to).mean(), *ratios


def rmse(estimates, truth, known_to=KNOWN_TO):
    return max(np.sqrt(np.mean((estimates - truth) ** 2)), known_to)


def _functions(title, makers, n=256):
    rows, gains, honesty = [], [], []
    for make in makers:
        p = make()
        known_to = getattr(p, "known_to", KNOWN_TO)
        error, *rest = study(partial(pf.SobolIndices, n_samples=n), p, known_to=known_to)
        theirs = rmse(over_seeds(partial(peers.salib, p, n, resamples=2), 24), both_orders(p))
        is_exact = error <= known_to
        widths = ["", ""] if is_exact else [f"{ratio:.1f}" for ratio in rest[1:]]
        shown = f"{'< ' if is_exact else ''}{error:.1e}"
        rows.append(
            [
                make.__name__,
                f"{theirs:.1e}",
                shown,
                f"{theirs / error:,.1f}",
                f"{rest[0]:.0%}",
                *widths,
            ]
        )
        gains.append(theirs / error)
        honesty.append([rest[0], *(np.full(2, np.nan) if is_exact else rest[1:])])
    medians = [f"{each:.1f}" for each in np.nanmedian(honesty, axis=0)[1:]]
    rows.append(
        [
            "Overall",
            "",
            "",
            f"{stats.gmean(gains):,.1f}",
            f"{np.mean(honesty, axis=0)[0]:.0%}",
            *medians,
        ]
    )
    header = [
        "Function",
        "SALib's error",
        "Ours",
        "Times smaller",
        "Coverage",
        "Standard error",
        "Width",
    ]
    table(title, header, rows)


def functions():
    _functions("Smooth functions at N = 256", SMOOTH)
    _functions("Rough functions at N = 256", ROUGH)


def correlated(correlation=0.5):
    """A sum of power laws of five lognormal inputs. Its indices have a closed form."""
    spreads = np.array([0.3, 0.2, 0.25, 0.3, 0.2])
    powers = np.array([[1, 1.5, -1, 0, 0], [0, 0, 0, 1, 0.5], [0.5, 0, 0, 0, 2]])
    matrix = correlation ** np.abs(np.subtract.outer(range(5), range(5)))
    slopes = powers * spreads
    means = np.exp(np.sum(slopes @ matrix * slopes, axis=1) / 2)

    def explained(known):
        at, tied = list(known), slopes @ matrix
        return (
            means
            @ np.expm1(tied[:, at] @ np.linalg.inv(matrix[np.ix_(at, at)]) @ tied[:, at].T)
            @ means
        )

    share = {
        u: explained(u) / explained(range(5))
        for k in range(6)
        for u in itertools.combinations(range(5), k)
    }
    shapley = [
        sum(
            (share[tuple(sorted((*u, j)))] - share[u]) / 5 / math.comb(4, len(u))
            for u in share
            if j not in u
        )
        for j in range(5)
    ]
    first, total = (
        [share[(j,)] for j in range(5)],
        [1 - share[tuple(sorted({*range(5)} - {j}))] for j in range(5)],
    )
    inputs = pf.Inputs(
        {f"x{j + 1}": stats.lognorm(s) for j, s in enumerate(spreads)}, correlation=matrix
    )
    return problems.IndexProblem(
        inputs,
        lambda x: np.exp(np.log(x) @ powers.T).sum(axis=1),
        *map(np.array, (first, total, shapley)),
    )


def _row(name, theirs, ours):
    error, coverage, claimed, _ = ours
    return [
        name,
        f"{theirs:.1e}",
        f"{error:.1e}",
        f"{theirs / error:,.0f}",
        f"{coverage:.0%}",
        f"{claimed:.1f}",
    ]


HEADER = ["Ours", "Times smaller", "Coverage", "Standard error"]


def dependence():
    rows, dependent, independent = [], correlated(), correlated(0.0)
    for name, estimator, tables in (
        ("Sobol' indices, correlated", pf.SobolIndices, ("first_order", "total_order")),
        ("Shapley effects, correlated", pf.ShapleyEffects, ("shapley",)),
    ):
        plain = study(partial(estimator, budget=3000, control=None), dependent, tables, 48)[0]
        rows.append(_row(name, plain, study(partial(estimator, budget=3000), dependent, tables)))
    theirs = rmse(
        over_seeds(partial(peers.salib_shapley, independent, 3000), 48), independent.shapley
    )
    ours = study(partial(pf.ShapleyEffects, budget=3000), independent, ("shapley",))
    rows.append(_row("Shapley effects, independent, against SALib", theirs, ours))
    table("Five inputs, 3,000 runs", ["Study", "Error without a control", *HEADER], rows)


def events():
    rows = []
    for make in (function_sets.cantilever, function_sets.otl_circuit, function_sets.flood):
        p = make()
        level = float(np.quantile(p.func(p.inputs.sample(10**6, random_state=0).to_numpy()), 0.99))
        event = by_sampling(
            list(p.inputs.marginals.values()), lambda x, p=p, t=level: 1.0 * (p.func(x) > t), 23
        )
        alone = study(partial(pf.SobolIndices, budget=6000, control=None), event, seeds=48)[0]
        known = problems.IndexProblem(p.inputs, p.func, event.first_order, event.total_order)
        ours = study(partial(pf.SobolIndices, budget=6000, threshold=level), known, known_to=1e-3)
        rows.append(_row(make.__name__, alone, ours))
    table(
        "An event of 1%, at most 6,000 runs",
        ["Function", "Error of the 0s and 1s alone", *HEADER],
        rows,
    )


def queue(x, rng, customers=150):
    """The mean time in an M/M/1 queue in its steady state, and on the way there."""
    arrivals, service, walk = x.T
    time = rng.exponential(1 / (service - arrivals))
    total = time.copy()
    for _ in range(customers - 1):
        time = np.maximum(time - rng.exponential(1 / arrivals), 0) + rng.exponential(1 / service)
        total += time
    return total / customers + walk


def averaged(x, rng):
    return np.mean([queue(x, rng) for _ in range(8)], axis=0)


def noise():
    marginals = function_sets.between((0.5, 0.75), (0.9, 1.15), (0, 1.5))
    mean = function_sets.by_grid(marginals, lambda x: 1 / (x[:, 1] - x[:, 0]) + x[:, 2], 24)
    rows = []
    for name, estimator, func, budget in (
        ("`SobolIndices`, `control=None`", partial(pf.SobolIndices, control=None), queue, 8192),
        ("The same on means of eight runs", partial(pf.SobolIndices, control=None), averaged, 1024),
        ("`SobolIndices` on means of eight runs", pf.SobolIndices, averaged, 1024),
        ("`SobolIndices`", pf.SobolIndices, queue, 8192),
        ("`SurrogateIndices`", pf.SurrogateIndices, queue, 8192),
    ):

        def one(seed, estimator=estimator, func=func, budget=budget):
            result = (
                estimator(stochastic=True, budget=budget, random_state=seed)
                .fit(mean.inputs, func)
                .result_
            )
            return np.concatenate(
                [result.total_order, result.of_mean_response().total_order, result.noise_share]
            )

        found = over_seeds(one, 24)
        half = np.median(found[..., 3] - found[..., 2], axis=0) / 2
        error, coverage = (
            rmse(found[:, 3:6, 0], mean.total_order),
            covered(found[:, 3:6], mean.total_order),
        )
        rows.append(
            [
                name,
                f"{found[:, 6, 0].mean():.2f}",
                f"{half[:3].max():.3f}",
                f"{half[3:6].max():.3f}",
                f"{error:.3f}",
                f"{coverage.mean():.0%}",
            ]
        )
    header = ["Estimator", "Noise", "Half-width", "Of the mean response", "Error", "Coverage"]
    table("Total indices of a queue, at most 8,192 runs", header, rows)


if __name__ == "__main__":
    if "tuning" in sys.argv:
        _functions("The functions that constants were set on", TUNING)
    run(functions, dependence, events, noise)
