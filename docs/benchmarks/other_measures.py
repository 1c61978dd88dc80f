"""Correlations and Cramér–von Mises indices: coverage, time, and idle inputs beside SALib."""

import numpy as np
import pandas as pd
from common import covered, over_seeds, run, salib_problem, side_by_side, table
from function_sets import (
    aerosol,
    cantilever,
    damped_oscillator,
    flood,
    genz_discontinuous,
    insurance_layer,
    longest_task,
)
from SALib.analyze import delta, pawn
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems


def lognormal():
    weights = np.sqrt([0.6, 0.3, 0.1, 0.0])
    inputs = pf.Inputs({f"x{j}": stats.norm() for j in range(4)})
    return problems.IndexProblem(inputs, lambda x: np.exp(3 * x @ weights), None, None)


FUNCTIONS = [
    lognormal,
    cantilever,
    flood,
    aerosol,
    damped_oscillator,
    longest_task,
    insurance_layer,
    genz_discontinuous,
]


def runs_of(problem, n, seed):
    x = problem.inputs.sample(n, random_state=seed)
    return x, problem.func(x.to_numpy().copy())


def true_correlations(problem):
    x, y = runs_of(problem, 10**6, 10**6)
    values = np.c_[x, y]
    of_values, of_ranks = (np.corrcoef(each.T) for each in (values, stats.rankdata(values, axis=0)))
    precision = np.linalg.inv(of_ranks)
    prcc = -precision[-1, :-1] / np.sqrt(precision[-1, -1] * precision.diagonal()[:-1])
    src = np.linalg.solve(of_values[:-1, :-1], of_values[-1, :-1])
    return np.array([prcc, of_ranks[-1, :-1], src])


def correlations():
    rows = []
    for make in FUNCTIONS:
        problem, cells = make(), []
        truth = true_correlations(problem)
        for n in (100, 1000):

            def one(seed, problem=problem, truth=truth, n=n):
                found = pf.GivenDataSobol().fit(*runs_of(problem, n, seed)).result_.correlations
                return covered(found.to_numpy().reshape(3, -1, 4), truth).mean(axis=1)

            cells += [*over_seeds(one, 200).mean(axis=0)]
        rows.append([make.__name__, *cells])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    header = [f"{name}, {n:,} rows" for n in (100, 1000) for name in ("PRCC", "Spearman", "SRC")]
    cells = [[name, *(f"{each:.0%}" for each in figures)] for name, *figures in rows]
    table("Coverage of correlations", ["Function", *header], cells)


def true_indices(problem, n=2**19):
    """First order and total. Two runs differ in 1{f ≤ q} for the share |F − F'| of all q."""
    d, marginals = len(problem.inputs), list(problem.inputs.marginals.values())
    u = stats.qmc.Sobol(2 * d, bits=40, rng=0).random(n).T
    a, b = (
        np.column_stack([m.ppf(v) for m, v in zip(marginals, h, strict=True)])
        for h in (u[:d], u[d:])
    )
    ordered = np.sort(problem.func(a.copy()))

    def below(x):
        return np.searchsorted(ordered, problem.func(x.copy())) / n

    at_a, at_b = below(a), below(b)
    mixed = np.array([below(np.where(np.arange(d) == j, b, a)) for j in range(d)])
    whole = np.abs(at_a - at_b).mean()
    return np.array(
        [1 - np.abs(mixed - at_b).mean(1) / whole, np.abs(mixed - at_a).mean(1) / whole]
    )


WAYS = {
    "SobolIndices, 1,024 rows": lambda p, seed: pf.SobolIndices(random_state=seed).fit(
        p.inputs, p.func
    ),
    "SurrogateIndices, default runs": lambda p, seed: pf.SurrogateIndices(random_state=seed).fit(
        p.inputs, p.func
    ),
    "GivenDataSobol, 1,000 rows": lambda p, seed: pf.GivenDataSobol().fit(*runs_of(p, 1000, seed)),
}


def cramer_von_mises():
    rows = []
    for make in FUNCTIONS:
        problem, cells = make(), []
        truth = true_indices(problem)
        for fit in WAYS.values():

            def one(seed, problem=problem, truth=truth, fit=fit):
                pooled = fit(problem, seed).result_.of_distribution().aggregated().to_numpy()
                numbers = pooled.reshape(len(pooled), -1, 4).swapaxes(0, 1)
                hits = covered(numbers, truth[: len(numbers)], 1e-4)
                return hits.mean(), np.max(numbers[..., 3] - numbers[..., 2]) / 2

            coverage, half_width = over_seeds(one, 12).mean(axis=0)
            cells.append(f"{coverage:.0%}, ±{half_width:.3f}")
        rows.append([make.__name__, *cells])
    table(
        "Coverage of the Cramér–von Mises index, and the widest interval", ["Function", *WAYS], rows
    )


def idle_inputs():
    """Three inputs without any effect, beside Ishigami's three."""
    ishigami = problems.ishigami()
    inputs = pf.Inputs({**ishigami.inputs.marginals, **dict.fromkeys("abc", stats.uniform())})

    def one(seed):
        x = inputs.sample(1000, random_state=seed)
        y, arguments = ishigami.func(x.to_numpy()[:, :3]), (salib_problem(inputs), x.to_numpy())
        found = [
            pf.GivenDataSobol().fit(x, y).result_.of_distribution().aggregated()["first_order"],
            delta.analyze(*arguments, y, num_resamples=10, seed=seed + 1)["delta_raw"],
            pawn.analyze(*arguments, y, seed=seed + 1)["median"],
        ]
        return pd.DataFrame(map(np.asarray, found)).to_numpy()[:, 3:]

    found = over_seeds(one, 20)
    names = ["Cramér–von Mises", "SALib's delta", "SALib's PAWN"]
    rows = [
        [n, f"{f.mean():z.3f}", f"{np.abs(f).mean():.3f}"]
        for n, f in zip(names, found.swapaxes(0, 1), strict=True)
    ]
    table("Idle inputs in a table of 1,000 rows", ["Measure", "Mean", "Mean size"], rows)


def time():
    rows = []
    for make in FUNCTIONS:
        problem, cells = make(), []
        for fit in WAYS.values():
            results = []
            seconds = side_by_side(
                lambda p=problem, fit=fit, results=results: results.append(fit(p, 0).result_),
                lambda results=results: results[-1].of_distribution(),
                repeats=3,
            )
            cells.append(f"{seconds[1] / seconds[0]:.1f}")
        rows.append([make.__name__, *cells])
    table("Time for of_distribution, over that of the fit", ["Function", *WAYS], rows)


if __name__ == "__main__":
    run(correlations, cramer_von_mises, idle_inputs, time)
