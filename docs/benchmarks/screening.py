"""Morris' method: its ranking beside SALib's and a surrogate's, and the coverage of its intervals.

`python screening.py coverage tuning` takes the tuning functions in place of the published ones.
"""

import sys

import numpy as np
from common import covered, over_seeds, run, table
from function_sets import PUBLISHED, TUNING
from SALib.analyze import morris as analyze
from SALib.sample import morris as sample
from scipy import stats

import pickfreeze as pf

FUNCTIONS = TUNING if "tuning" in sys.argv else PUBLISHED
ROWS, LEVELS = 10, 4


def misordered(scores, totals):
    """The share of pairs of inputs in the wrong order, weighted by their gap in √(total index)."""
    gaps = np.subtract.outer(*[np.sqrt(np.clip(totals, 0, None))] * 2).clip(min=0)
    wrong = (1 - np.sign(np.subtract.outer(scores, scores))) / 2
    return np.sum(gaps * wrong) / gaps.sum()


def by_salib(problem, seed):
    """Its grid has the ends of a range, so an unbounded input is cut at its P1 and its P99."""
    marginals = list(problem.inputs.marginals.values())
    unit = {"num_vars": len(marginals), "names": list(problem.inputs.names)}
    unit["bounds"] = [[0, 1]] * len(marginals)
    u = sample.sample(unit, ROWS, LEVELS, seed=seed + 1)
    cuts = [0.0 if np.isfinite(m.support()).all() else 0.01 for m in marginals]
    x = [m.ppf(c + (1 - 2 * c) * own) for m, c, own in zip(marginals, cuts, u.T, strict=True)]
    y = problem.func(np.column_stack(x))
    return np.asarray(analyze.analyze(unit, u, y, num_resamples=2, num_levels=LEVELS)["mu_star"])


def by_morris(problem, seed, rows=ROWS):
    estimator = pf.MorrisScreening(n_samples=rows, random_state=seed)
    return estimator.fit(problem.inputs, problem.func).result_


def ranking():
    rows = []
    for make in FUNCTIONS:
        problem = make()
        totals = np.asarray(problem.total_order)

        def one(seed, problem=problem, totals=totals):
            both = by_morris(problem, seed).mu_star["estimate"].to_numpy(), by_salib(problem, seed)
            return [[misordered(s, totals), stats.spearmanr(s, totals)[0]] for s in both]

        rows.append([make.__name__, *over_seeds(one, 200).mean(axis=0).T.ravel()])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    header = ["Function", "Misordered", "SALib", "Rank correlation", "SALib"]
    cells = [[n, f"{a:.1%}", f"{b:.1%}", f"{c:.3f}", f"{d:.3f}"] for n, a, b, c, d in rows]
    table(f"Ranking by μ* at {ROWS} rows", header, cells)


def beside_a_surrogate():
    """At equal runs."""
    for n_rows in (2, 4, 10):
        rows = []
        for make in FUNCTIONS:
            problem = make()
            totals, runs = np.asarray(problem.total_order), n_rows * (len(problem.inputs) + 1)

            def one(seed, problem=problem, totals=totals, runs=runs, n_rows=n_rows):
                fitted = pf.SurrogateIndices(budget=max(runs, 8), random_state=seed)
                tables = [
                    by_morris(problem, seed, n_rows).mu_star,
                    fitted.fit(problem.inputs, problem.func).result_.total_order,
                ]
                return [misordered(t["estimate"].fillna(0).to_numpy(), totals) for t in tables]

            rows.append([make.__name__, runs, *over_seeds(one, 8).mean(axis=0)])
        rows.append(["Mean", "", *np.mean([row[2:] for row in rows], axis=0)])
        cells = [[name, runs, f"{a:.1%}", f"{b:.1%}"] for name, runs, a, b in rows]
        table(f"Misordered at {n_rows} rows", ["Function", "Runs", "Morris", "Surrogate"], cells)


def true_statistics(problem, n=2**17):
    """μ*, μ and σ by their definition, from random draws."""
    rng, marginals = np.random.default_rng(0), list(problem.inputs.marginals.values())
    u = rng.random((len(marginals), n))
    moved = (u + rng.uniform(0.25, 0.75, u.shape)) % 1
    x = np.column_stack([m.ppf(own) for m, own in zip(marginals, u, strict=True)])
    base, effects = problem.func(x.copy()), []
    for j, marginal in enumerate(marginals):
        other = x.copy()
        other[:, j] = marginal.ppf(moved[j])
        effects.append((problem.func(other) - base) / (moved[j] - u[j]))
    return np.array([np.abs(effects).mean(1), np.mean(effects, 1), np.std(effects, 1)])


def coverage():
    rows = []
    for make in FUNCTIONS:
        problem = make()
        truth = true_statistics(problem)

        def one(seed, problem=problem, truth=truth):
            result = by_morris(problem, seed, 20)
            numbers = np.array([result.mu_star, result.mu, result.sigma])
            hits = covered(numbers, truth, 1e-7 * truth[0].max()).mean(axis=1)
            largest = numbers[0, truth[0].argmax()]
            return [*hits, (largest[3] - largest[2]) / 2 / truth[0].max()]

        rows.append([make.__name__, *over_seeds(one, 200).mean(axis=0)])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], axis=0)])
    cells = [[name, *(f"{each:.0%}" for each in figures)] for name, *figures in rows]
    header = ["Function", "μ*", "μ", "σ", "Half-width of the largest μ*"]
    table("Coverage at 20 rows", header, cells)


if __name__ == "__main__":
    run(ranking, coverage, beside_a_surrogate)
