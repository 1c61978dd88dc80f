"""Failure probabilities and quantiles from few runs. Add the word "tuning" for those models."""

import sys
import warnings

import function_sets as sets
import numpy as np
import reliability_problems
from common import covered, over_seeds, run, side_by_side, table
from scipy import special, stats

import pickfreeze as pf

IS_TUNING = "tuning" in sys.argv
PROBLEMS = reliability_problems.TUNING if IS_TUNING else reliability_problems.PUBLISHED
RUNS, SEEDS, WIDER = 200, 6, 1.5


def _x(inputs, z):
    """From normal scores."""
    pairs = zip(inputs.marginals.values(), special.ndtr(z.T).clip(1e-16, 1 - 1e-16), strict=True)
    return np.column_stack([marginal.ppf(u) for marginal, u in pairs])


def _wide_draws(d, n):
    """Normal scores with a greater spread, and their weights."""
    z = WIDER * special.ndtri(stats.qmc.Sobol(d, bits=52, rng=0).random(n))
    return z, WIDER**d * np.exp(np.sum(z**2, axis=1) * (WIDER**-2 - 1) / 2) / n


def truth_of(inputs, func, threshold):
    """The side that fails, its probability, and its total indices."""
    z, weights = _wide_draws(len(inputs), 2**21)
    if len(inputs) > 10:  # for a sum of many, a shift does better than a spread
        z = z / WIDER - (shift := 0.7)
        weights = np.exp(shift * z.sum(axis=1) + len(inputs) * shift**2 / 2) / len(z)
    values = func(x := _x(inputs, z))
    sign = 1 if weights[values > threshold].sum() < 0.5 else -1
    fails = sign * values > sign * threshold
    p, rng = weights[fails].sum(), np.random.default_rng(0)
    x = rng.choice(x[fails], 2**17, p=weights[fails] / p)
    others = _x(inputs, rng.normal(size=x.shape))
    redrawn = (func(np.where(j, others, x)) for j in np.eye(len(inputs), dtype=bool))
    return sign, p, np.array([np.mean(sign * f <= sign * threshold) for f in redrawn]) / (1 - p)


def by_form(inputs, func, threshold, sign):
    import openturns as ot

    d, scale = len(inputs), func(_x(inputs, _wide_draws(len(inputs), 256)[0])).std()
    margin = ot.PythonFunction(
        d, 1, lambda z: (func(_x(inputs, np.array([z]))) - threshold) / scale
    )
    output = ot.CompositeRandomVector(margin, ot.RandomVector(ot.Normal(d)))
    solver = ot.Cobyla()
    solver.setStartingPoint([0.0] * d)
    solver.setMaximumCallsNumber(5000)
    form = ot.FORM(solver, ot.ThresholdEvent(output, ot.Greater() if sign > 0 else ot.Less(), 0.0))
    form.run()
    return form.getResult().getEventProbability()


def by_expansion(inputs, func, threshold, sign, seed):
    """In the normal scores, by LARS and corrected leave-one-out on a hyperbolic basis."""
    import openturns as ot

    d = len(inputs)
    z = special.ndtri(stats.qmc.Sobol(d, rng=seed).random(RUNS))
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, 0.7)
    basis = ot.OrthogonalProductPolynomialFactory([ot.HermiteFactory()] * d, order)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    strategies = ot.FixedStrategy(basis, min(25 * d, 400)), ot.LeastSquaresStrategy(selection)
    algorithm = ot.FunctionalChaosAlgorithm(
        z, func(_x(inputs, z))[:, None], ot.Normal(d), *strategies
    )
    algorithm.run()
    z, weights = _wide_draws(d, 2**17)
    values = np.ravel(algorithm.getResult().getMetaModel()(z))
    return weights[sign * values > sign * threshold].sum()


def _root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


def probabilities():
    rows, errors = [], []
    for name, ((inputs, func, threshold), is_smooth) in PROBLEMS.items():
        sign, p, totals = truth_of(inputs, func, threshold)

        def one(seed, given=(inputs, func), threshold=threshold, sign=sign):
            estimator = pf.SurrogateIndices(threshold=threshold, budget=RUNS, random_state=seed)
            result = estimator.fit(*given).result_
            found = result.probability if sign > 0 else result.probability_below
            peer = np.nan if IS_TUNING or seed > 1 else by_expansion(*given, threshold, sign, seed)
            return np.vstack([np.full(4, peer), found, result.total_order])

        found = over_seeds(one, 2 if IS_TUNING else SEEDS)
        peer, own, indices = found[:2, 0, 0] / p, found[:, 1] / p, found[:, 2:]
        form = np.nan if IS_TUNING else by_form(inputs, func, threshold, sign) / p
        errors.append([_root_mean_square(each - 1) for each in (own[:, 0], form, peer)])
        rows.append(
            [
                name + " *" * (not is_smooth),
                len(inputs),
                f"{p:.1e}",
                *(f"{error:.1%}" for error in errors[-1]),
                f"{covered(own, 1.0).mean():.0%}",
                f"{np.median(own[:, 3] - own[:, 2]) / 2:.0%}",
                f"{_root_mean_square(indices[..., 0] - totals):.3f}",
                f"{covered(indices, totals, 0.002).mean():.0%}",
            ]
        )
    means = [f"{error:.1%}" for error in stats.gmean(errors)]
    header = ["Problem", "Inputs", "Probability", "Error", "FORM", "Expansion", "Coverage"]
    header += ["Half-width", "Error of total indices", "Their coverage"]
    table("From 200 runs", header, [*rows, ["Geometric mean", "", "", *means, *[""] * 4]])


def quantiles():
    levels, rows = [0.1, 0.5, 0.9], []
    makers = sets.TUNING[::4] if IS_TUNING else sets.PUBLISHED
    for make in (each for each in makers if len(each().inputs) <= 12):
        model, d = make(), len(make().inputs)
        z = special.ndtri(stats.qmc.Sobol(d, rng=0).random(2**20).clip(1e-12))
        truth = np.quantile(model.func(_x(model.inputs, z)), levels)

        def one(seed, make=make, d=d):
            estimator = pf.SurrogateIndices(budget=16 * (d + 2), random_state=seed)
            result = estimator.fit(make().inputs, make().func).result_
            plain = np.quantile(result.runs.iloc[:, -1], levels)
            return np.c_[result.quantiles(levels), plain]

        found, scale = over_seeds(one, 4 if IS_TUNING else SEEDS), np.ptp(truth)
        own, plain = (_root_mean_square(found[..., k] - truth) for k in (0, 4))
        rows.append(
            [
                make.__name__ + " *" * (make not in sets.SMOOTH and not IS_TUNING),
                f"{own / plain:.2f}",
                f"{covered(found, truth, 1e-9 * scale).mean():.0%}",
                f"{np.median(found[..., 3] - found[..., 2]) / 2 / scale:.3f}",
            ]
        )
    header = ["Function", "Error over the sample's", "Coverage", "Half-width over P90 − P10"]
    table("P10, P50 and P90 from 16 (d + 2) runs", header, rows)


def seconds():
    inputs, func, threshold = reliability_problems.TUNING["Truss (Lee and Kwak, 2006)"][0]

    def fit(**options):
        return lambda: pf.SurrogateIndices(budget=RUNS, random_state=0, **options).fit(inputs, func)

    plain, event = side_by_side(fit(), fit(threshold=threshold), repeats=3)
    table(
        "The truss", ["Plain", "Threshold", "Ratio"], [np.round([plain, event, event / plain], 1)]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run(probabilities, quantiles, seconds)
