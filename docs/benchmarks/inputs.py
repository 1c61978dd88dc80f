"""Every family of SciPy as an input; slow quantile functions; `Joint`; and `per_row`."""

import itertools
from functools import partial

import joblib
import numpy as np
import pandas as pd
from common import both_orders, covered, over_seeds, run, side_by_side, table
from scipy import stats

import pickfreeze as pf

SHAPES = (0.4, 2.5, 5, 12, 1.5, 30)  # tried in turn, until a family accepts them
OWN_SHAPES = {"poisson_binom": ([0.2, 0.5, 0.7],), "nchypergeom_fisher": (30, 12, 10, 1.5)}
OWN_SHAPES |= {"nchypergeom_wallenius": (30, 12, 10, 1.5), "hypergeom": (30, 12, 10)}
OWN_SHAPES |= {"levy_stable": (1.8, 0.4), "studentized_range": (3, 12), "kstwo": (12,)}
OWN_SHAPES |= {"betanbinom": (5, 5, 5), "zipf": (2.5,), "yulesimon": (2.5,)}


def frozen(name):
    family = getattr(stats, name)
    for shapes in (
        [OWN_SHAPES[name]]
        if name in OWN_SHAPES
        else itertools.product(SHAPES, repeat=family.numargs)
    ):
        low, high = family.support(*shapes)
        if low < high:
            return family(*shapes)
    raise ValueError(f"{name} accepts none of the shapes.")


def fault_of(name):
    """None if a default fit finds that a bounded function of the input has half the variance."""
    distribution = frozen(name)
    is_discrete = isinstance(distribution.dist, stats.rv_discrete)
    edge = distribution.ppf(0.3)
    p = distribution.cdf(edge) if is_discrete else 0.3
    inputs = {"a": distribution, "b": stats.norm(0, (p * (1 - p)) ** 0.5)}
    try:
        estimator = pf.SobolIndices(n_samples=32, batch_size=32, random_state=0)
        found = estimator.fit(inputs, lambda x: (x[:, 0] <= edge) + x[:, 1]).result_.total_order
    except Exception as error:
        return f"{name}: {error!r}"
    return None if (abs(found["estimate"] - 0.5) < 4 * found["std_error"] + 1e-9).all() else name


def families():
    rows = []
    for kind in (stats.rv_continuous, stats.rv_discrete):
        names = [name for name in dir(stats) if isinstance(getattr(stats, name), kind)]
        faults = joblib.Parallel(-1, batch_size=1)(map(joblib.delayed(fault_of), names))
        rows.append([kind.__name__, len(names), "; ".join(filter(None, faults)) or "none"])
    table("SciPy's families", ["Kind", "Families", "Faults"], rows)


def slow_ppf():
    inputs, rows = {"a": stats.exponnorm(1.5), "b": stats.exponnorm(0.5), "c": stats.uniform()}, []

    def fit(n, control):
        estimator = pf.SobolIndices(n_samples=n, control=control, random_state=0)
        estimator.fit(inputs, lambda x: x[:, 0] * x[:, 2] + np.sin(x[:, 1]))

    for n in (128, 1024):
        plain, default = side_by_side(partial(fit, n, None), partial(fit, n, "auto"), repeats=3)
        rows.append([f"{n:,}", f"{plain:.2f} s", f"{default:.2f} s", f"{default / plain:.2f}"])
    table("Two exponnorm inputs", ["Rows", "`control=None`", "Default", "Ratio"], rows)


def joint():
    """The Joint has 3/4 of the variance of a sum."""
    p, cov = np.array([0.2, 0.5, 0.3]), np.array([[2, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 0.5]])
    draws = np.exp(0.4 * np.random.default_rng(0).multivariate_normal(np.zeros(3), cov, 4000))
    sources = {
        "A table of 4,000 skewed rows": (draws, np.cov(draws.T, ddof=0)),
        "Dirichlet": (stats.dirichlet(6 * p), (np.diag(p) - np.outer(p, p)) / 7),
        "Normal": (stats.multivariate_normal(cov=cov), cov),
        "t, 8 degrees of freedom": (stats.multivariate_t(shape=cov, df=8), cov * 8 / 6),
        "Multinomial": (stats.multinomial(9, p), 9 * (np.diag(p) - np.outer(p, p))),
    }
    slopes, rows = np.array([1.0, -1.0, 2.0, 1.0]), []
    for name, (source, own) in sources.items():
        other = stats.uniform(0, (4 * slopes[:3] @ own @ slopes[:3]) ** 0.5)
        inputs, cells = pf.Inputs({"joint": pf.Joint(source), "other": other}), []
        for options, seeds in (({}, 100), ({"control": None, "sampling": "random"}, 400)):

            def one(seed, inputs=inputs, options=options):
                estimator = pf.SobolIndices(
                    n_samples=256, batch_size=256, random_state=seed, **options
                )
                return both_orders(estimator.fit(inputs, lambda x: x @ slopes).result_)

            hits = covered(over_seeds(one, seeds), [0.75, 0.25] * 2, slack=1e-9)
            cells.append(f"{hits.mean(axis=0).min():.0%}")
        rows.append([name, *cells])
    table("The coverage of the worst index", ["Joint", "Default", "Random, no control"], rows)


def returns():
    """The times include making the dict or the Series."""
    inputs, days = (
        {name: stats.uniform() for name in "abc"},
        pd.date_range("2024-01-01", periods=365),
    )
    t, names = np.linspace(0, 1, 365), [f"day {day}" for day in range(365)]
    forms = {
        "A dict of 365 numbers": lambda y: dict(zip(names, y.tolist(), strict=True)),
        "A dated Series": lambda y: pd.Series(y, days),
        "A dict of one dated Series": lambda y: {"flow": pd.Series(y, days)},
    }

    def fit(form, **options):
        func = pf.per_row(lambda a, b, c: form(a * t + np.sin(6 * b * t) + c))
        pf.SobolIndices(n_samples=512, random_state=0, **options).fit(inputs, func)

    rows = []
    for name, form in forms.items():
        cells = []
        for control in (None, "auto"):
            calls = (partial(fit, each, control=control) for each in (np.asarray, form))
            array, own = side_by_side(*calls, repeats=3)
            cells.append(f"{own / array:.2f}")
        rows.append([name, *cells])
    table("Times an array's time", ["func returns", "`control=None`", "Default"], rows)


if __name__ == "__main__":
    run(families, slow_ppf, joint, returns)
