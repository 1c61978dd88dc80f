"""How often intervals hold on rare events, heavy tails, failed runs and few rows.

Add ``tuning`` to the command to run the models that the constants were set on.
"""

import sys
from functools import partial

import hostile_models as models
import numpy as np
from common import both_orders, covered, four, over_seeds, run, table, tables
from function_sets import CORNERS, TUNING_CORNERS
from functions import CLASSIC
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

TUNING = "tuning" in sys.argv
SEEDS, SLOW_SEEDS = 400, 40


def in_doubt(result):
    """Whether it has a caveat, other than the one that reports failed runs."""
    return any("failed (NaN" not in caveat for caveat in result.caveats)


def study(fit, read, seeds):
    """``(seeds, quantities, 5)``: the four numbers, and whether the fit has a caveat."""

    def one(seed):
        result = fit(seed)
        numbers = np.atleast_2d(read(result))
        return np.c_[numbers, np.full(len(numbers), in_doubt(result))]

    return over_seeds(one, seeds)


def cell(numbers, truth):
    """The worst quantity's coverage. Below 90%, also the share of its misses with a caveat."""
    hits = covered(numbers, truth, slack=1e-9)
    worst = hits.mean(axis=0).argmin()
    coverage, flagged = hits[:, worst].mean(), numbers[:, worst, 4] == 1
    text = f"{coverage:.0%}"
    if coverage < 0.9:
        text += f", caveat in {flagged[~hits[:, worst]].mean():.0%} of misses"
    return text + (f" (caveat in {flagged.mean():.0%})" if flagged.mean() >= 0.1 else "")


def sampled(make, model, n):
    def fit(seed):
        estimator = make(
            n_samples=n, batch_size=n, random_state=seed, **getattr(model, "options", {})
        )
        return estimator.fit(model.inputs, model.func).result_

    return fit


def from_data(model, n):
    def fit(seed):
        x = model.sample(n, np.random.default_rng(seed))
        y = model.func(x)
        return pf.GivenDataSobol().fit(x[~np.isnan(y)], y[~np.isnan(y)]).result_

    return fit


def indices():
    rows, plain = [], partial(pf.SobolIndices, control=None, sampling="random")
    for name, (make, n) in (models.TUNING if TUNING else models.PUBLISHED).items():
        m = make()
        studies = [
            (sampled(pf.SobolIndices, m, n), both_orders, SLOW_SEEDS, both_orders(m)),
            (sampled(pf.ShapleyEffects, m, n), lambda r: r.shapley, SLOW_SEEDS, m.shapley),
            (sampled(plain, m, n), both_orders, SEEDS, both_orders(m)),
            (
                sampled(partial(pf.ShapleyEffects, control=None), m, n),
                lambda r: r.shapley,
                SEEDS,
                m.shapley,
            ),
            (from_data(m, 2 * n), lambda r: r.first_order, SEEDS, m.first_order),
        ]
        rows.append([name, f"{n:,}", *(cell(study(*how), truth) for *how, truth in studies)])
    header = [
        "Model",
        "Rows",
        "Sobol', default",
        "Shapley, default",
        "Random, no control",
        "Shapley, no control",
        "Given data",
    ]
    table("The coverage of the worst index", header, rows)


def corners():
    """Total indices below 0.03 that rest on a corner of several inputs."""
    rows, plain = [], partial(pf.SobolIndices, control=None, sampling="random")
    for make in TUNING_CORNERS if TUNING else CORNERS:
        p, cells = make(), []
        small = p.total_order < 0.03
        for estimator, n, seeds in (
            (pf.SobolIndices, 256, 24),
            (plain, 256, 400),
            (plain, 2048, 400),
        ):
            numbers = study(sampled(estimator, p, n), lambda r: r.total_order, seeds)
            cells.append(f"{covered(numbers, p.total_order)[:, small].mean():.0%}")
        rows.append([make.__name__, small.sum(), *cells])
    header = ["Default, 256 rows", "Random, no control, 256", "The same, 2,048"]
    table("The coverage of small total indices", ["Function", "Indices", *header], rows)


PAPER = {
    "Pairs": (pf.PickFreezeVariance, 2),
    "Triples": (pf.MauntzVariance, 2),
    "Rows of 6": (partial(pf.NestedVariance, n_inner=6), 2),
    "Moment 3": (partial(pf.ConditionalMoment, 3), 3),
    "Moment 4": (partial(pf.ConditionalMoment, 4), 4),
}


def given_y(make, model, n):
    return lambda seed: make(n_samples=n, batch_size=n, random_state=seed).fit(model).result_


def paper():
    rows = []
    for name, (make, n) in (models.TUNING_GIVEN_Y if TUNING else models.PUBLISHED_GIVEN_Y).items():
        model, g = make()
        cells = [
            cell(study(given_y(estimator, model, n), four, SEEDS), models.central_moment(g, order))
            for estimator, order in PAPER.values()
        ]
        rows.append([name, f"{n:,}", *cells])
    table("Coverage", ["Model", "Rows", *PAPER], rows)


def cost(numbers, n):
    """The mean width over that of Student's interval, and any fits with a caveat."""
    student = 2 * stats.t.ppf(0.975, n - 1) * numbers[..., 1]
    width = np.mean(numbers[..., 3] - numbers[..., 2]) / student.mean()
    flagged = numbers[..., 4].mean()
    return f"{width:.2f}" + (f" (caveat in {flagged:.0%})" if flagged else "")


def well_behaved():
    rows = []
    for make in CLASSIC:
        p, cells = make(), []
        for control, seeds in (("auto", 8), (None, 200)):
            for n in (128, 1024):
                fit = sampled(partial(pf.SobolIndices, control=control), p, n)
                cells.append(cost(study(fit, both_orders, seeds), n))
        rows.append([make.__name__, *cells])
    header = ["Default, N = 128", "Default, N = 1,024", "No control, 128", "No control, 1,024"]
    table("Times as wide as Student's interval", ["Function", *header], rows)
    rows = []
    for k, p in enumerate([problems.example_1(), problems.example_2(), problems.example_3()]):
        fits = [given_y(make, p.model, 10_000) for make, _ in PAPER.values()]
        rows.append([f"Example {k + 1}", *(cost(study(fit, four, 200), 10_000) for fit in fits)])
    table("The same at N = 10,000", ["Model", *PAPER], rows)


def by_pilot():
    """The pilot leaves few, long rows: several hundred to a few thousand."""
    makers = [
        pf.NestedVariance,
        *(partial(pf.ConditionalMoment, m, n_inner="auto") for m in (3, 4)),
    ]
    rows = []
    for k, p in enumerate([problems.example_1(), problems.example_2(), problems.example_3()]):
        fits = [
            lambda seed, make=make, p=p: make(budget=48_000, random_state=seed).fit(p.model).result_
            for make in makers
        ]
        rows.append([f"Example {k + 1}", *(cost(study(fit, four, 100), 1000) for fit in fits)])
    table("The same by pilot, at 48,000 runs", ["Model", "Variance", "Moment 3", "Moment 4"], rows)


def other_samples():
    """2,048 rows, or a pick-freeze sample with as many independent ones."""

    def saltelli(d, seed):
        a, b = np.split(stats.qmc.Sobol(2 * d, seed=seed).random(1024)[:, None], 2, axis=-1)
        return np.hstack([a, np.where(np.eye(d, dtype=bool), b, a), b]).reshape(-1, d)

    samples = {
        "Random": lambda d, seed: np.random.default_rng(seed).random((2048, d)),
        "Latin hypercube": lambda d, seed: stats.qmc.LatinHypercube(d, seed=seed).random(2048),
        "Sobol'": lambda d, seed: stats.qmc.Sobol(d, seed=seed).random(2048),
        "Halton": lambda d, seed: stats.qmc.Halton(d, seed=seed).random(2048),
        "Saltelli": saltelli,
    }
    chosen = {
        "Wing weight": problems.wing_weight(),
        "Ishigami": problems.ishigami(),
        "Skewed product": models.PUBLISHED["Skewed product, 64 rows"][0](),
        "Failure, 10%": models.PUBLISHED["Failure, 10%"][0](),
    }
    rows = []
    for name, p in chosen.items():
        truth, cells = np.asarray(p.first_order), []
        for sample in samples.values():

            def fit(seed, p=p, sample=sample):
                u = np.random.default_rng(seed).permutation(sample(len(p.inputs), seed))
                x = np.array(
                    [m.ppf(c) for m, c in zip(p.inputs.marginals.values(), u.T, strict=True)]
                ).T
                return pf.GivenDataSobol().fit(x, p.func(x)).result_

            numbers = study(fit, lambda r: r.first_order, 200)
            error = np.sqrt(np.mean((numbers[..., 0] - truth) ** 2))
            cells.append((f"{error:.4f}", cell(numbers, truth)))
        rows.append([name, *cells])
    tables(["Error", "The coverage of the worst index"], ["Function", *samples], rows)


if __name__ == "__main__":
    if TUNING:
        sys.argv.remove("tuning")
    run(indices, corners, paper, well_behaved, by_pilot, other_samples)
