"""How often 95% intervals hold the truth."""

from functools import partial

import numpy as np
import pandas as pd
from common import both_orders, covered, four, over_seeds, run, table, tables
from functions import CLASSIC
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

EXAMPLES = [problems.example_1(), problems.example_2(), problems.example_3()]
HEADER = ["Estimator", "Example 1", "Example 2", "Example 3"]
ISHIGAMI, SUM = problems.ishigami(), problems.dependent_sum()


def repeat(make, problem, repetitions=1000):
    return over_seeds(lambda s: four(make(random_state=s).fit(problem.model).result_), repetitions)


def paper():
    estimators = {
        "U": (pf.MauntzVariance, 2),
        **{w.upper(): (partial(pf.PickFreezeVariance, w), 2) for w in ("v1", "v2", "v3")},
        "V, the remark's weights": (partial(pf.PickFreezeVariance, "anova"), 2),
        "W, 8 runs a row": (partial(pf.NestedVariance, n_inner=8), 2),
        **{f"Z{m}": (partial(pf.ConditionalMoment, m), m) for m in (2, 3, 4)},
    }
    rows = []
    for name, (make, m) in estimators.items():
        sized = partial(make, n_samples=10**4, batch_size=5000)
        hits = [covered(repeat(sized, p), p.moment(m)) for p in EXAMPLES]
        rows.append([name, *(f"{each.mean():.1%}" for each in hits)])
    table("The paper's estimators at N = 10,000", HEADER, rows)


def inner_size():
    rows = []
    for m in (2, 3, 4):
        row = [f"Order {m}"]
        for p in EXAMPLES:
            plain, auto = (
                repeat(
                    partial(pf.ConditionalMoment, m, n_inner=r, budget=48_000, batch_size=2**14),
                    p,
                    2000,
                )
                for r in (None, "auto")
            )
            before, after = (np.mean((each[:, 0] - p.moment(m)) ** 2) for each in (plain, auto))
            row.append((f"{before / after:,.1f}", f"{covered(auto, p.moment(m)).mean():.1%}"))
        rows.append(row)
    tables(['n_inner="auto": times smaller mean squared error', "Coverage"], HEADER, rows)


def indices(p, repetitions, read=both_orders, make=pf.SobolIndices, func=None, **options):
    def one(seed):
        return read(make(random_state=seed, **options).fit(p.inputs, func or p.func).result_)

    return over_seeds(one, repetitions)


def span(hits):
    """The mean coverage, and that of the worst and the best index."""
    each = hits.mean(axis=0)
    return f"{each.mean():.1%} ({each.min():.1%} to {each.max():.1%})"


def sobol_points():
    rows = []
    for make in CLASSIC:
        p, row = make(), [make.__name__]
        truth = both_orders(p)
        for options in ({"sampling": "random"}, {}, {"n_replicates": 8}):
            numbers = indices(p, 1000, n_samples=2**13, batch_size=2**11, control=None, **options)
            row.append(span(covered(numbers, truth)[:, truth > 0.01]))
        rows.append(row)
    table(
        "Indices above 0.01, N = 8,192", ["Function", "Random", "One scramble", "8 scrambles"], rows
    )


def noisy(x, rng):
    return ISHIGAMI.func(x) + rng.normal(0, 2, len(x))


def two_outputs(x):
    return np.c_[ISHIGAMI.func(x), 2 * x[:, 2]]


def aggregated(result):
    return result.aggregated().to_numpy().reshape(-1, 2, 4).swapaxes(0, 1).reshape(-1, 4)


def given_data(seed, groups=None):
    x = pd.DataFrame(
        np.random.default_rng(seed).uniform(-np.pi, np.pi, (2000, 3)), columns=["x1", "x2", "x3"]
    )
    estimator = pf.GivenDataSobol(groups=groups, random_state=seed)
    return estimator.fit(x, ISHIGAMI.func(x.to_numpy())).result_.first_order


def features():
    random = {"sampling": "random", "n_samples": 2048, "batch_size": 2048}
    truth, variance, extra = both_orders(ISHIGAMI), 13.844587940719254, 4 * np.pi**2 / 3
    odd, s2, x13 = {"odd": ["x1", "x3"]}, truth[1], truth[5]
    marginals = {"a": stats.poisson(3), "b": pf.Categorical([0, 1, 4]), "c": [1, 2, 2, 7]}
    parts = np.array([3, 26 / 9, 5.5])
    discrete = problems.IndexProblem(pf.Inputs(marginals), SUM.func, *[parts / parts.sum()] * 2)
    cases = {
        "Groups": (ISHIGAMI, {"groups": odd}, [1 - s2, s2] * 2),
        "Second order": (
            ISHIGAMI,
            {"second_order": True, "read": lambda r: r.second_order},
            [0, x13, 0],
        ),
        "Aggregated outputs": (
            ISHIGAMI,
            {"func": two_outputs, "read": aggregated},
            (truth * variance + extra * np.array([0, 0, 1] * 2)) / (variance + extra),
        ),
        "Discrete and empirical inputs": (discrete, {}, both_orders(discrete)),
        "Dependent inputs": (SUM, {}, both_orders(SUM)),
        "Noisy simulator": (
            ISHIGAMI,
            {"func": noisy, "stochastic": True},
            truth * variance / (variance + 4),
        ),
    }
    found = {
        name: (indices(p, 1000, control=None, **random, **o), t)
        for name, (p, o, t) in cases.items()
    }
    step = problems.step()
    for name, p, options, answer in [
        ("Noisy simulator", *cases["Noisy simulator"]),
        (
            "Step",
            step,
            {"read": lambda r: both_orders(r)[[0, 1, 2, 3, 5, 6, 7, 8]]},
            np.delete(both_orders(step), [4, 9]),
        ),
    ]:
        found[f"{name}, with the control"] = indices(p, 60, **random, **options), answer
    shapley = {
        "read": lambda r: r.shapley,
        "make": pf.ShapleyEffects,
        "control": None,
        "n_samples": 2048,
        "batch_size": 2048,
    }
    found["Shapley, dependent, by subsets"] = indices(SUM, 1000, **shapley), SUM.shapley
    slopes = np.linspace(1, 3, 30)
    wide = problems.IndexProblem(
        pf.Inputs({f"x{j}": stats.norm() for j in range(30)}), slopes.__rmatmul__, None, None
    )
    found["Shapley, 30 inputs, by permutations"] = (
        indices(wide, 400, **shapley),
        slopes**2 / np.sum(slopes**2),
    )
    found["Given data"] = over_seeds(given_data, 1000), truth[:3]
    found["Given data, a group"] = over_seeds(partial(given_data, groups=odd), 400)[:, :1], [1 - s2]
    rows = [[name, len(numbers), span(covered(numbers, t))] for name, (numbers, t) in found.items()]
    table("Features, random sampling", ["Feature", "Repetitions", "Coverage"], rows)


def stopping():
    rows = []
    for name, make, p, m in [
        ("V3, Example 1, `tol=0.01`", partial(pf.PickFreezeVariance, tol=0.01), EXAMPLES[0], 2),
        ("V3, Example 3, `tol=0.1`", partial(pf.PickFreezeVariance, tol=0.1), EXAMPLES[2], 2),
        ("W, the queue, `tol=0.15`", partial(pf.NestedVariance, tol=0.15), problems.queue(10), 2),
        (
            "Z4 by pilot, Example 1, `tol=5e-4`",
            partial(pf.ConditionalMoment, 4, n_inner="auto", tol=5e-4),
            EXAMPLES[0],
            4,
        ),
    ]:
        numbers = repeat(partial(make, budget=10**7, batch_size=1024), p)
        rows.append(
            [
                name,
                1000,
                f"{covered(numbers, p.moment(m)).mean():.1%}",
            ]
        )
    for name, p, repetitions, options in [
        (
            "Ishigami, random, no control, `tol=0.1`",
            ISHIGAMI,
            1000,
            {"sampling": "random", "control": None, "tol": 0.1},
        ),
        (
            "Ishigami, 8 scrambles, no control, `tol=0.02`",
            ISHIGAMI,
            1000,
            {"n_replicates": 8, "control": None, "tol": 0.02},
        ),
        ("Step, the defaults, `tol=0.03`", problems.step(), 200, {"tol": 0.03}),
    ]:
        hits = covered(
            indices(p, repetitions, n_samples=2**20, batch_size=1024, **options), both_orders(p)
        )
        rows.append([name, repetitions, span(hits[:, both_orders(p) > 0.01])])
    table("Stopping by tol", ["Study", "Repetitions", "Coverage"], rows)


if __name__ == "__main__":
    run(paper, inner_size, sobol_points, features, stopping)
