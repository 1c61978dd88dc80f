"""Curves over the willingness to pay, and the value of a study by its size.

`speed` compares with the release in the folder that the variable BEFORE names, if it is set.
"""

import os
import subprocess
import sys
from pathlib import Path

import health_model
import numpy as np
from common import covered, over_seeds, run, side_by_side, table
from scipy import interpolate, special, stats

import pickfreeze as pf
from pickfreeze import problems

COLUMNS = {"costs": health_model.COSTS, "effects": health_model.EFFECTS}
PRICES = [5_000, 18_000, 28_000, 60_000]


def priced(seed, price=20_000):
    estimator = pf.ValueOfInformation(
        **COLUMNS, willingness_to_pay=price, budget=512, random_state=seed
    )
    return estimator.fit(health_model.INPUTS, health_model.outcomes).result_


ONE_FIT = """
import time, health_model as m, pickfreeze as pf
inputs, start = m.correlated() if {} else m.INPUTS, time.perf_counter()
pf.ValueOfInformation(budget=512, random_state={}).fit(inputs, m.net_benefits)
print(time.perf_counter() - start)
"""


def speed():
    def seconds(folder, is_correlated, seed):
        paths = os.pathsep.join([folder, str(Path(__file__).parent)])
        call = [sys.executable, "-P", "-c", ONE_FIT.format(is_correlated, seed)]
        return float(subprocess.check_output(call, env=os.environ | {"PYTHONPATH": paths}))

    folders = [str(Path(pf.__file__).parents[1]), *filter(None, [os.environ.get("BEFORE")])]
    found = [[[seconds(f, c, seed) for f in folders] for c in (False, True)] for seed in range(3)]
    names = ["Independent inputs", "Four of them correlated"]
    rows = [
        [n, *(f"{s:.1f}" for s in row)]
        for n, row in zip(names, np.median(found, axis=0), strict=True)
    ]
    table(
        "Seconds for one fit",
        ["13 inputs, 3 options, 512 runs", "Now", "Before"][: 1 + len(folders)],
        rows,
    )
    results = []
    fit, curves = side_by_side(
        lambda: results.append(priced(len(results))),
        lambda: results[-1].curves(np.linspace(0, 60_000, 25)),
        repeats=3,
    )
    print(
        f"\nA fit of costs and effects takes {fit:.1f} s, and curves at 25 prices {curves:.1f} s."
    )


def true_values(price, n=2**10):
    """The EVPI, and each EVPPI by nested loops on Sobol' points."""
    marginals = list(health_model.MARGINALS.values())

    def draws(count, seed):
        u = stats.qmc.Sobol(13, rng=seed).random(count)
        return np.column_stack([m.ppf(own) for m, own in zip(marginals, u.T, strict=True)])

    def value(f):
        return f.max(axis=1).mean() - f.mean(axis=0).max()

    values, inner = (
        [value(health_model.net_benefits(draws(2**20, 0), price).to_numpy())],
        draws(2**13, 1),
    )
    for j, marginal in enumerate(marginals):
        nodes = stats.norm.cdf(np.linspace(-4.5, 4.5, 25))
        means = [
            health_model.net_benefits(np.where(np.arange(13) == j, v, inner), price).mean()
            for v in marginal.ppf(nodes)
        ]
        curve = interpolate.CubicSpline(stats.norm.ppf(nodes), means)
        values.append(value(curve(stats.norm.ppf((np.arange(64 * n) + 0.5) / (64 * n)))))
    return values


def curves():
    truth = np.array([true_values(price) for price in PRICES])

    def one(seed):
        from_one = (
            priced(seed).curves(PRICES).query("quantity.str.startswith('evp')", engine="python")
        )
        each = [np.vstack([r.evpi, r.evppi]) for r in (priced(seed, price) for price in PRICES)]
        return [from_one.to_numpy().reshape(len(PRICES), -1, 4), each]

    found, rows = over_seeds(one, 8), []
    for i, price in enumerate(PRICES):
        cells = []
        for own in found[:, :, i].swapaxes(0, 1):
            error = np.sqrt(np.mean((own[..., 0] - truth[i]) ** 2))
            half_width = np.mean(own[..., 3] - own[..., 2]) / 2
            cells.append(f"{error:.2f}, ±{half_width:.1f}, {covered(own, truth[i], 1).mean():.0%}")
        rows.append([f"{price:,}", f"{truth[i, 0]:,.0f}", *cells])
    table(
        "Error, half-width and coverage of EVPI and EVPPI",
        ["Price", "EVPI", "Curves of one fit", "A fit at that price"],
        rows,
    )


def side_effects(draws, size, rng):
    return rng.binomial(size, draws["Pse"])


def sizes():
    tree, patients = problems.decision_tree(), [10, 30, 60, 200, 1000]
    truth = np.array([problems.decision_tree(n).evsi for n in patients])

    def one(seed):
        result = (
            pf.ValueOfInformation(budget=256, random_state=seed).fit(tree.inputs, tree.func).result_
        )
        return result.evsi_by_size(side_effects, patients).to_numpy()

    found = over_seeds(one, 40)
    error, half_width = (
        np.sqrt(np.mean((found[..., 0] - truth) ** 2, axis=0)),
        np.mean(found[..., 3] - found[..., 2], axis=0) / 2,
    )
    figures = zip(
        patients,
        truth,
        error / truth,
        half_width / (1.96 * error),
        covered(found, truth).mean(axis=0),
        strict=True,
    )
    rows = [
        [f"{n:,}", f"{t:,.0f}", f"{e:.2%}", f"{w:.1f}", f"{c:.0%}"] for n, t, e, w, c in figures
    ]
    table(
        "EVSI on the decision tree, from 256 runs",
        ["Patients", "EVSI", "Error", "Width", "Coverage"],
        rows,
    )


NORMALS = pf.Inputs({name: stats.norm() for name in "abc"})
AWKWARD = {  # the lead of the second option, its mean given a, and the noise's spread
    "Two options tie": (lambda a, b, c: a + c, lambda a: a, 0),
    "A curved effect": (lambda a, b, c: a**2 - 1.2 + a * c, lambda a: a**2 - 1.2, 0),
    "A kink": (
        lambda a, b, c: np.maximum(a + c, 0) - 0.5,
        lambda a: a * stats.norm.cdf(a) + stats.norm.pdf(a) - 0.5,
        0,
    ),
    "A worthless study": (lambda a, b, c: b * c + 0.1, lambda a: 0 * a + 0.1, 0),
    "A worthless study, and a tie": (lambda a, b, c: b + a * c, lambda a: 0 * a, 0),
    "A noisy model": (lambda a, b, c: a + c + 0.3, lambda a: a + 0.3, 1),
}


def coverage():
    """The study reports the input a, with a normal error of variance 1 / size."""
    z, rows, studies = stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5), [], [1, 25]
    nodes, weights = special.roots_hermitenorm(40)
    for name, (lead, given_a, noise) in AWKWARD.items():
        means = [
            given_a(np.add.outer(z * n**0.5, nodes) / (n + 1) ** 0.5) @ weights / weights.sum()
            for n in studies
        ]
        truth = np.array([each.clip(min=0).mean() - max(each.mean(), 0) for each in means])

        def one(seed, lead=lead, noise=noise):
            def func(x, rng=None):
                return {"old": 0.0, "new": lead(*x.T) + (rng.normal(size=len(x)) if noise else 0)}

            def study(draws, size, rng):
                return rng.normal(draws["a"], size**-0.5)

            options, x = (
                {"stochastic": bool(noise), "random_state": seed},
                NORMALS.sample(1000, random_state=seed),
            )
            fits = [
                pf.ValueOfInformation(budget=256, **options).fit(NORMALS, func),
                pf.ValueOfInformation(**options).fit_data(
                    x, func(x.to_numpy(), np.random.default_rng([1, seed]))
                ),
            ]
            return [each.result_.evsi_by_size(study, studies).to_numpy() for each in fits]

        found = over_seeds(one, 30).swapaxes(0, 1)
        cells = [
            f"{covered(f, truth, 2e-5).mean():.0%}, ±{np.mean(f[..., 3] - f[..., 2]) / 2:.3f}"
            for f in found
        ]
        rows.append([name, f"{truth[-1]:.2f}", *cells])
    table(
        "Coverage of the EVSI, and its half-width",
        ["Decision", "EVSI", "`fit`, 256 runs", "A table of 1,000"],
        rows,
    )


if __name__ == "__main__":
    run(speed, curves, sizes, coverage)
