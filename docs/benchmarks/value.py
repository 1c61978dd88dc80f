"""The value of information, beside nested loops and a spline regression."""

import sys
from functools import partial

import numpy as np
import pandas as pd
from common import covered, over_seeds, run, side_by_side, table
from scipy import interpolate, stats

import pickfreeze as pf
from pickfreeze import problems

TREE, TREATMENTS = problems.decision_tree(), problems.two_treatments()
PROBLEMS = {"Decision tree": TREE, "Nineteen inputs": TREATMENTS}


def rmse(estimates, truth):
    return np.sqrt(np.mean((estimates - np.asarray(truth)) ** 2))


def members(problem, name):
    return (problem.groups or {}).get(name, [name])


def nested_loops(model, func, outer, inner, seed):
    rng = np.random.default_rng(seed)
    y = np.repeat(model.sample_y(outer, rng), inner, axis=0)
    means = np.asarray(func(model.sample_x_given_y(y, rng))).reshape(outer, inner, -1).mean(axis=1)
    return means.max(axis=1).mean() - means.mean(axis=0).max()


def best_nested(models, func, truth, budget):
    """The error at the split that is best with hindsight. Each value gets the whole budget."""

    def error(inner):
        def one(seed):
            return [nested_loops(model, func, budget // inner, inner, seed) for model in models]

        return rmse(over_seeds(one, 100), truth)

    return min(error(inner) for inner in (1, 2, 4, 8, 16, 32, 64, 128))


def by_inputs(problem, budget, seed):
    estimator = pf.ValueOfInformation(groups=problem.groups, budget=budget, random_state=seed)
    return estimator.fit(problem.inputs, problem.func).result_


def by_model(problem, budget, seed):
    estimator = pf.ValueOfInformation(budget=budget, random_state=seed)
    return estimator.fit(problem.model, problem.func).result_


def by_table(problem, rows, seed):
    x = problem.inputs.sample(rows, random_state=seed)
    estimator = pf.ValueOfInformation(groups=problem.groups, random_state=seed)
    return estimator.fit_data(x, problem.func(x.to_numpy())).result_


def known(fit, problem, size, seed):
    return fit(problem, size, seed).evppi.loc[problem.evppi.index]


def _row(name, theirs, found, truth):
    error = rmse(found[..., 0], truth)
    half = np.median(found[..., 3] - found[..., 2]) / 2
    coverage = covered(found, truth, 0.5).mean()
    numbers = (theirs, error, theirs / error, half)
    return [name, *(f"{number:,.1f}" for number in numbers), f"{coverage:.0%}"]


HEADER = ["Ours", "Times smaller", "Half-width", "Coverage"]


def nested():
    rows = []
    for name, p in PROBLEMS.items():
        models = [p.inputs.given(members(p, each)) for each in p.evppi.index]
        found = over_seeds(partial(known, by_inputs, p, 1000), 8)
        theirs = best_nested(models, p.func, p.evppi, 1000)
        rows.append(_row(f"{name}, EVPPI, 1,000 runs", theirs, found, p.evppi))
    found = over_seeds(lambda seed: by_model(TREE, 10_000, seed).evsi, 12)
    theirs = best_nested([TREE.model], TREE.func, TREE.evsi, 10_000)
    rows.append(_row("Decision tree, EVSI, 10,000 runs", theirs, found, TREE.evsi))
    table("Against nested loops", ["Study", "Their error", *HEADER], rows)


def spline_regression(x, difference):
    """Tensor splines, smoothed by generalised cross-validation (Strong, Oakley and Brennan)."""
    size = {1: 10, 2: 5}.get(x.shape[1], 4)
    basis, bends = np.ones((len(x), 1)), np.zeros((1, 1))
    bend = np.diff(np.eye(size), 2, axis=0)
    for column in x.T:
        step = np.ptp(column) * (1 + 1e-9) / (size - 3)
        knots = column.min() + step * np.arange(-3, size + 1)
        own = interpolate.BSpline.design_matrix(column, knots, 3).toarray()
        bends = np.kron(bends, np.eye(size)) + np.kron(np.eye(len(bends)), bend.T @ bend)
        basis = (basis[:, :, None] * own[:, None]).reshape(len(x), -1)
    gram, best = basis.T @ basis, (np.inf, None)
    for penalty in 10.0 ** np.arange(-3, 7, 0.5):
        inverse = np.linalg.inv(gram + penalty * bends)
        fitted = basis @ (inverse @ (basis.T @ difference))
        score = np.sum((difference - fitted) ** 2) / (len(x) - np.sum(inverse * gram)) ** 2
        best = min(best, (score, fitted), key=lambda each: each[0])
    return np.maximum(best[1], 0).mean() - max(best[1].mean(), 0)


def by_splines(problem, rows, seed):
    x = problem.inputs.sample(rows, random_state=seed)
    difference = np.diff(problem.func(x.to_numpy()), axis=1)[:, 0]
    columns = [x[members(problem, name)].to_numpy() for name in problem.evppi.index]
    return [spline_regression(each, difference) for each in columns]


def tables():
    rows = []
    for (name, p), seeds in zip(PROBLEMS.items(), (40, 16), strict=True):
        theirs = rmse(over_seeds(partial(by_splines, p, 10_000), seeds), p.evppi)
        found = over_seeds(partial(known, by_table, p, 10_000), seeds)
        rows.append(_row(name, theirs, found, p.evppi))
    table("From a table of 10,000 rows", ["Study", "The splines' error", *HEADER], rows)
    x = TREATMENTS.inputs.sample(10_000, random_state=0)
    fit = partial(pf.ValueOfInformation(random_state=0).fit_data, x, TREATMENTS.func(x.to_numpy()))
    print(f"\nAll 19 inputs take {side_by_side(fit, repeats=3)[0]:.1f} s.")


def on_a_grid(marginals, func, points):
    """The values by their definition, at the middles of equally likely cells."""
    u = (np.arange(points) + 0.5) / points
    axes = np.meshgrid(*(each.ppf(u) for each in marginals), indexing="ij")
    f = np.asarray(func(np.column_stack([axis.ravel() for axis in axes])))
    now, d = f.mean(axis=0).max(), len(marginals)
    by_input = (np.moveaxis(f.reshape(*[points] * d, -1), j, 0) for j in range(d))
    given = [each.reshape(points, -1, f.shape[1]).mean(axis=1) for each in by_input]
    inputs = pf.Inputs({f"x{j + 1}": each for j, each in enumerate(marginals)})
    evppi = pd.Series([each.max(axis=1).mean() - now for each in given], inputs.names)
    return problems.DecisionProblem(inputs, func, f.max(axis=1).mean() - now, evppi)


def _three_tie(x):
    a, b, c = x.T
    return np.c_[5 * c + a, 5 * c - a, 5 * c + a * b]


def _kinks_and_a_step(x):
    a, b, c = x.T
    return np.c_[0 * a, abs(a) - 0.5 + 0.3 * c, np.where(b > 0.2, 0.6, -0.4) * (1 + a * c) - 0.05]


def _five_doses(x):
    a, b, c = x.T
    doses = np.arange(5) / 2
    return (
        np.exp(0.5 * c)[:, None] * doses / (doses + np.exp(a)[:, None]) - np.outer(1 + b, doses) / 4
    )


def _rare_loss(x):
    a, b, c = x.T
    return np.c_[0 * a, 1 + 0.2 * c - 25 * ((a > 0.8) & (b > 0.6))]


def _one_dominates(x):
    a, b, c = x.T
    return np.c_[a + b, 1 + a + np.exp(b * c)]


def _unlearnable(x):
    a, b, c = x.T
    return np.c_[0 * a, np.sin(9 * np.pi * a) + np.sin(11 * np.pi * (b + c))]


HARD = {
    "Three options tie; two inputs are worthless": _three_tie,
    "Kinks and a step, three options": _kinks_and_a_step,
    "Five doses": _five_doses,
    "A loss in 2% of cases": _rare_loss,
    "One option always wins": _one_dominates,
    "Rapid waves": _unlearnable,
}


def coverage():
    rows = []
    for name, func in HARD.items():
        p = on_a_grid([stats.uniform(-1, 2)] * 3, func, 200)
        truth, row = np.r_[p.evpi, p.evppi], [name]
        for fit, size in ((by_inputs, 128), (by_table, 1000)):

            def one(seed, fit=fit, size=size, p=p):
                result = fit(p, size, seed)
                return np.vstack([result.evpi, result.evppi])

            row.append(f"{covered(over_seeds(one, 16), truth, 2e-5).mean():.0%}")
        rows.append(row)
    table("Coverage of EVPI and EVPPI", ["Decision", "`fit`, 128 runs", "A table of 1,000"], rows)


def reference():
    """The problems' values by quasi-random nested loops, with none of the package's estimators."""
    for name, p in PROBLEMS.items():
        now = p.func(_given(p, [], 1, 2**22)).mean().max()
        values = {"EVPI": p.func(_given(p, [], 1, 2**22)).max(axis=1).mean() - now}
        for each in p.evppi.index:
            f = p.func(_given(p, members(p, each), 2**11, 2**11)).to_numpy()
            means = f.reshape(2**11, 2**11, -1).mean(axis=1)
            values[each] = means.max(axis=1).mean() - means.mean(axis=0).max()
        print(name, {key: round(float(value), 1) for key, value in values.items()})


def _given(problem, first, outer, inner):
    """Draws in which each of ``outer`` values of those inputs has ``inner`` values of the rest."""
    names = list(problem.inputs.names)
    order = [*first, *(name for name in names if name not in first)]
    k, d = len(first), len(names)
    z = np.empty((outer, inner, d))
    z[..., :k] = stats.norm.ppf(stats.qmc.Sobol(d, rng=0).random(outer))[:, None, :k]
    z[..., k:] = stats.norm.ppf(stats.qmc.Sobol(d - k, rng=1, bits=50).random(inner))
    matrix = np.eye(d) if problem.inputs.correlation is None else problem.inputs.correlation
    root = np.linalg.cholesky(pd.DataFrame(matrix, names, names).loc[order, order])
    u = stats.norm.cdf(z.reshape(-1, d) @ root.T)
    marginals = problem.inputs.marginals
    return np.column_stack([marginals[name].ppf(u[:, order.index(name)]) for name in names])


if __name__ == "__main__":
    if "reference" in sys.argv:
        reference()
    run(nested, tables, coverage)
