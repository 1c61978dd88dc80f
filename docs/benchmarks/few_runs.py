"""Indices from few runs: SurrogateIndices beside its peers, on functions it was not tuned on."""

import resource
import subprocess
import sys
import time
from functools import partial

import numpy as np
import peers
from common import both_orders, covered, over_seeds, run, table
from function_sets import PUBLISHED, TUNING, unlearnable
from functions import UNIFORM, power, sum_of_products
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

SIZES = {8: 16, 32: 10}  # runs over d + 2, and the seeds at that size
FEWER_SEEDS = 4  # for OpenTURNS, and from twenty inputs on
KNOWN_TO = 1e-6  # errors count as at least this, so that exact fits do not dominate a mean


def ours(problem, n, seed):
    result = (
        pf.SurrogateIndices(budget=n, random_state=seed).fit(problem.inputs, problem.func).result_
    )
    return np.c_[both_orders(result), np.full(2 * len(problem.inputs), result.surrogate_r2)]


def pick_freeze(problem, rows, seed):
    estimator = pf.SobolIndices(n_samples=rows, random_state=seed)
    return both_orders(estimator.fit(problem.inputs, problem.func).result_)[:, 0]


def expansion(problem, n, seed):
    x = (
        pf.SurrogateIndices(budget=n, random_state=seed)
        .design(problem.inputs)
        .iloc[:, 3:]
        .to_numpy()
    )
    return peers.openturns_expansion(problem, x, problem.func(x), min(3 * n, 400))


def rmse(estimates, problem):
    return max(np.sqrt(np.nanmean((estimates - both_orders(problem)) ** 2)), KNOWN_TO)


def _row(problem, multiple, seeds, with_peers):
    n, truth = multiple * (len(problem.inputs) + 2), both_orders(problem)
    seeds = seeds if len(problem.inputs) < 20 else FEWER_SEEDS
    found = over_seeds(partial(ours, problem, n), seeds)
    errors = [rmse(found[..., 0], problem)]
    if with_peers:
        errors += [
            rmse(over_seeds(partial(expansion, problem, n), FEWER_SEEDS), problem),
            rmse(over_seeds(partial(pick_freeze, problem, multiple), FEWER_SEEDS), problem),
            rmse(over_seeds(partial(peers.salib, problem, multiple, resamples=2), 16), problem),
        ]
    half = np.median(np.sqrt(np.mean((found[..., 3] - found[..., 2]) ** 2, axis=1))) / 2
    r2, coverage = np.median(found[:, 0, 4]), covered(found, truth, KNOWN_TO).mean()
    return n, errors, r2, coverage, half / (1.96 * errors[0])


def _accuracy(makers, with_peers):
    made = {make.__name__: make() for make in makers}
    for multiple, seeds in SIZES.items():
        found = {name: _row(problem, multiple, seeds, with_peers) for name, problem in made.items()}
        rows = [
            [name, n, *(f"{e:.1e}" for e in errors), f"{r2:.4f}", f"{coverage:.0%}", f"{width:.1f}"]
            for name, (n, errors, r2, coverage, width) in found.items()
        ]
        learnable = [each for name, each in found.items() if name != "unlearnable"]
        means = stats.gmean([errors for _, errors, *_ in learnable])
        widths = [each[4] for each in learnable if each[2] > 0.99 and each[1][0] > KNOWN_TO]
        coverage = np.mean([each[3] for each in found.values()])
        rows.append(
            [
                "Overall",
                "",
                *(f"{e:.1e}" for e in means),
                "",
                f"{coverage:.0%}",
                f"{np.median(widths):.1f}",
            ]
        )
        names = ["Error", "OpenTURNS", "`SobolIndices`", "SALib"][: len(means)]
        table(
            f"{multiple} (d + 2) runs",
            ["Function", "Runs", *names, "R²", "Coverage", "Width"],
            rows,
        )


def accuracy():
    _accuracy([*PUBLISHED, unlearnable], with_peers=True)


def five_of_fifty(kind, seed):
    """Five inputs matter, at random places. The others have slight, straight effects."""
    at = np.random.default_rng(seed).permutation(50).tolist()
    a, b, c, d, e = at[:5]
    wave, hump = (lambda x: np.sin(2 * np.pi * x)), (lambda x: np.abs(4 * x - 2))
    products = {
        "Smooth": [
            {a: np.exp, b: power(2)},
            {c: power(0.5)},
            {d: power(3, 0.7)},
            {e: power(1, 0.4)},
        ],
        "Not monotone": [
            {a: wave},
            {b: hump, c: np.exp},
            {d: lambda x: (3 * x - 1.5) ** 2, e: power(1, 2)},
        ],
        "A product with kinks": [
            {
                j: lambda x, w=w: (hump(x) + w) / (1 + w)
                for j, w in zip(at, [0, 0.5, 1, 2, 3], strict=False)
            }
        ],
    }[kind]
    slight = [{j: power(1, 0.03 * 0.9**i)} for i, j in enumerate(at[5:])]
    return sum_of_products([UNIFORM] * 50, *products, *slight), set(at[:5])


def _screened(kind, seed):
    problem, active = five_of_fifty(kind, seed)
    result = (
        pf.SurrogateIndices(budget=200, random_state=seed).fit(problem.inputs, problem.func).result_
    )
    scores = result.total_order["estimate"].to_numpy(), peers.salib_morris(problem, 4, seed)
    found = [set(np.argsort(each)[-5:].tolist()) == active for each in scores]
    for threshold in (0.002, 0.01, 0.05):
        fixed = np.isin(problem.inputs.names, result.negligible(threshold))
        found += [problem.total_order[fixed].sum() > threshold, fixed.sum()]
    return found


def screening():
    rows = []
    for kind in ("Smooth", "Not monotone", "A product with kinks"):
        found = over_seeds(partial(_screened, kind), 10)
        listed = [f"{count:.0f}" for count in np.median(found[:, 3::2], axis=0)]
        rows.append(
            [
                kind,
                *(f"{share:.0%}" for share in found[:, :2].mean(axis=0)),
                *listed,
                f"{found[:, 2::2].mean():.0%}",
            ]
        )
    header = [
        "Model",
        "Finds the five",
        "Morris does",
        "Listed at 0.002",
        "At 0.01",
        "At 0.05",
        "Wrong lists",
    ]
    table("Five inputs of fifty, from 200 runs", header, rows)


def _one_fit(name, n):
    """In a process of its own, so that the peak is this fit's."""
    problem = problems.wing_weight() if name == "wing" else problems.g_function(np.arange(10) / 2)
    x = problem.inputs.sample(n, random_state=0).to_numpy()
    start, estimator = time.perf_counter(), pf.SurrogateIndices(budget=n, random_state=0)
    if n > 1000:
        estimator.fit_data(problem.inputs, x, problem.func(x))
    else:
        estimator.fit(problem.inputs, problem.func)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{time.perf_counter() - start:.1f} s, {peak:.0f} MB")


def times():
    def measured(name, n):
        code = f"import few_runs; few_runs._one_fit({name!r}, {n})"
        return subprocess.check_output(
            [sys.executable, "-c", code], cwd=sys.path[0], text=True
        ).strip()

    rows = [[f"{n:,}", measured("wing", n), measured("g", n)] for n in (100, 1000, 100_000)]
    table("Time and peak memory, ten inputs", ["Runs", "Wing weight", "g-function"], rows)


if __name__ == "__main__":
    if "tuning" in sys.argv:
        _accuracy(TUNING, with_peers=False)
    run(times, screening, accuracy)
