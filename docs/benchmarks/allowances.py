"""What each allowance on an interval buys: the interval score on the tuning models without it.

Each model is fitted once for each seed. Its intervals are then made again with one allowance off.
"""

import itertools
import sys
import warnings
from contextlib import ExitStack
from functools import partial
from types import SimpleNamespace
from unittest import mock

import function_sets as sets
import hostile_models as hostile
import joblib
import numpy as np
import pandas as pd
from common import both_orders, covered, table
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._inference import formula, intervals, tails, tally
from pickfreeze._methods.control_variate import formula as control
from pickfreeze._methods.control_variate import rare_rows
from pickfreeze._methods.given_data import bins
from pickfreeze._methods.given_data.analysis import GivenData
from pickfreeze._methods.value_of_information import bounds, by_regression

hidden_errors, least_gain = control.hidden_errors, bounds.Means.least_gain
NEVER = (1e9, 2e9)

# Each has the attributes to replace, and their values without the allowance.
WITHOUT = {
    "Rare rows": [(intervals, "score_half_width", lambda student, steps, level: student)],
    "Steps that level off": [(intervals, "RARE_ROWS_DUE", 0.0)],
    "Harmless steps": [(intervals, "HARMLESS_STEP", 0.0)],
    "Hill's tail": [(tails, "HEAVY_KURTOSES", NEVER)],
    "Unseen changes": [(formula, "change_size", lambda changes, *_: changes.size)],
    "Changes in a corner": [(formula, "change_in_corner", lambda changes, size, _: size)],
    "Far means of rows": [(formula.SampleSummary, "far_mean", lambda own, *_: own.far("mean"))],
    "Extrapolation": [
        (control, "hidden_errors", lambda *given: hidden_errors(*given) | {"extrapolation": 0.0})
    ],
    "Missed in tails": [(rare_rows.RareRows, "missed_in_tails", lambda *_: np.zeros(1))],
    "Missed in corners": [(rare_rows, "ERROR_IN_CORNERS", 0.0)],
    "A lone far row": [(bins, "ALONE_MAX", 0.0)],
    "Mirror images": [(rare_rows, "_with_mirror_images", lambda rare, _: np.tile(rare, 2))],
    "Ordinary partners": [(rare_rows.RareRows, "_with_ordinary_partners", lambda _, r, __: r)],
    "Scarf": [(by_regression, "most_added", lambda *_: 0.0)],
}


def _from_slab(slab, own_formula, least_rows):
    slab.formula = own_formula
    getattr(own_formula, "_errors", {}).clear()
    return tally._estimate_slab(slab, least_rows).estimates


def sampled(estimator, model, seed, **size):
    """A function that gives the fit's estimates anew."""
    size |= getattr(model, "options", {})
    given = (model.inputs, model.func) if hasattr(model, "func") else (model,)
    with mock.patch.object(tally, "_estimate_slab", wraps=tally._estimate_slab) as spy:
        estimator(random_state=seed, **size).fit(*given)
    (slab,), options = spy.call_args
    return partial(_from_slab, slab, slab.formula, **options)


def given_data(model, seed, n_samples, batch_size):
    x = model.inputs.sample(2 * n_samples, random_state=seed).to_numpy(dtype=float)
    y = model.func(x)
    with mock.patch.object(GivenData, "estimates", autospec=True) as spy:
        spy.side_effect = real_estimates
        pf.GivenDataSobol().fit(x[~np.isnan(y)], y[~np.isnan(y)])
    return partial(real_estimates, *spy.call_args.args)


def decision(model, seed, n_samples, batch_size):
    estimator = pf.ValueOfInformation(budget=n_samples // 2, random_state=seed)
    with mock.patch.object(bounds.Means, "least_gain", autospec=True) as spy:
        spy.side_effect = least_gain
        evpi = estimator.fit(model.inputs, model.func).result_.evpi["estimate"]
    calls = [call.args for call in spy.call_args_list]
    unit = evpi / least_gain(*calls[0]).value.item() if evpi else 1.0
    return lambda: _values([means.least_gain(*rest) for means, *rest in calls], unit)


def decision_by_table(model, seed, n_samples, batch_size):
    x = model.inputs.sample(4 * n_samples, random_state=seed).to_numpy(dtype=float)
    value, f = by_regression.Regression.value, model.func(x)
    with mock.patch.object(by_regression.Regression, "value", autospec=True) as spy:
        spy.side_effect = value
        pf.ValueOfInformation(random_state=seed).fit_data(x, f)
    regressions, unit = (
        [call.args[0] for call in spy.call_args_list],
        2.0 ** np.frexp(np.abs(f).max())[1],
    )
    return lambda: _values([each.value() for each in regressions], unit)


def _values(found, unit):
    values = bounds.stacked(found).unscaled(np.rint(np.log2([unit])).astype(int))[0]
    return SimpleNamespace(quantities={"values": values})


# The tuning functions, made into noisy models, events and decisions.


def _draws(model, n, seed):
    u = stats.qmc.Sobol(len(model.inputs), rng=seed).random(n).T
    marginals = model.inputs.marginals.values()
    return np.column_stack([m.ppf(own) for m, own in zip(marginals, u, strict=True)])


def with_noise(make, share, is_skewed):
    model = make()
    std = model.func(_draws(model, 2**18, 0)).std() * (share / (1 - share)) ** 0.5

    def func(x, rng):
        noise = rng.exponential(size=len(x)) if is_skewed else rng.normal(size=len(x))
        return model.func(x) + std * noise

    truth = np.r_[both_orders(model) * (1 - share), both_orders(model)]
    return SimpleNamespace(
        inputs=model.inputs, func=func, options={"stochastic": True}, truth=truth, slack=1e-4
    )


def as_event(make, probability):
    model = make()
    options = {"threshold": np.quantile(model.func(_draws(model, 2**14, 0)), 1 - probability)}
    plain = pf.SobolIndices(n_samples=2**18, control=None, n_replicates=8, random_state=0)
    result = plain.set_params(**options).fit(model.inputs, model.func).result_
    truth, error = np.vstack([result.first_order, result.total_order]).T[:2]
    return SimpleNamespace(
        inputs=model.inputs, func=model.func, options=options, truth=truth, slack=2 * error
    )


def as_decision(make, cost, with_evpi):
    """Wait, or bet on a high or a low output. The truth is by nested loops, made twice."""
    model = make()
    y = model.func(_draws(model, 2**14, 0))

    def benefits(y, mean=y.mean(), std=y.std()):  # noqa: B008
        return np.multiply.outer((y - mean) / std, [0, 1, -0.5]) - [0, cost, cost]

    def value(means):
        return benefits(means).max(axis=1).mean() - benefits(means).mean(axis=0).max()

    def values(seed):
        x, outer = _draws(model, 2**12, seed), _draws(model, 2**9, seed + 2)
        is_known = np.eye(x.shape[1], dtype=bool)
        means = [[model.func(np.where(j, row, x)).mean() for row in outer] for j in is_known]
        return [value(model.func(_draws(model, 2**18, seed))), *map(value, np.array(means))]

    one, other = np.array([values(0), values(1)])[:, 0 if with_evpi else 1 :]
    return SimpleNamespace(
        inputs=model.inputs,
        func=lambda x: benefits(model.func(x)),
        truth=(one + other) / 2,
        slack=np.abs(one - other) + 2e-4,
    )


def rare_loss():
    """Half of the studies do not meet it."""
    inputs = pf.Inputs({name: stats.uniform() for name in ("x1", "x2", "x3")})
    return SimpleNamespace(inputs=inputs, func=lambda x: x[:, 2] + 20 * (x[:, :2] > 0.955).all(1))


def made_into(kind, *choices, more=None):
    """Every second tuning function, and any ``more``, take the next of the choices of arguments."""
    makers = {make.__name__: make for make in SMALL[::2]} | (more or {})
    turns = zip(makers.items(), itertools.cycle(choices), strict=False)
    return {name: (partial(kind, make, *own), 256) for (name, make), own in turns}


real_estimates = GivenData.estimates
SMALL = [make for make in sets.TUNING if "y_inputs" not in make.__name__]
RARE = ["1% failure", "Excess, 4%", "Loss, 3%", "Lognormal, 1.25", "Switch on a slope"]
LOSSES = {name: hostile.TUNING[name][0] for name in RARE} | {"Loss, 0.2%": rare_loss}
INDICES = {make.__name__: (make, 256) for make in SMALL + sets.TUNING_CORNERS} | hostile.TUNING
EXAMPLES = [problems.example_1, problems.example_2, problems.example_3]
GIVEN_Y = hostile.TUNING_GIVEN_Y | {make.__name__: (make, 8000) for make in EXAMPLES}
BOTH = ["first_order", "total_order"]
PLAIN = partial(pf.SobolIndices, control=None, sampling="random")

# Each study has its models, its way to fit one, the quantities or a moment's order, and its seeds.
STUDIES = {
    "Sobol', no control": (INDICES, partial(sampled, PLAIN), BOTH, 30),
    "Sobol', control": (INDICES, partial(sampled, pf.SobolIndices), BOTH, 6),
    "Given data": (INDICES, given_data, BOTH[:1], 30),
    "Noise": (
        made_into(with_noise, (0.3, False), (0.8, True), (0.8, False)),
        partial(sampled, pf.SobolIndices),
        [*BOTH, *(f"{name}_of_mean" for name in BOTH)],
        10,
    ),
    "Threshold": (
        made_into(as_event, [0.1], [0.02], [0.003]),
        partial(sampled, pf.SobolIndices),
        BOTH,
        6,
    ),
    "Decision": (
        made_into(as_decision, (0, True), (0.4, True), (2.2, True), more=LOSSES),
        decision,
        None,
        8,
    ),
    "Decision by table": (
        made_into(as_decision, (0, False), (0.4, False), (2.2, False), more=LOSSES),
        decision_by_table,
        None,
        8,
    ),
    "Pairs": (GIVEN_Y, partial(sampled, pf.PickFreezeVariance), 2, 100),
    "Variance by pilot": (GIVEN_Y, partial(sampled, pf.NestedVariance), 2, 100),
    "Moment 3": (GIVEN_Y, partial(sampled, partial(pf.ConditionalMoment, 3)), 3, 100),
    "Moment 4 by pilot": (
        GIVEN_Y,
        partial(sampled, partial(pf.ConditionalMoment, 4, n_inner="auto")),
        4,
        100,
    ),
}


def fits_of(study, name):
    """The truth, and for each seed a function that gives the estimates."""
    warnings.simplefilter("ignore")
    models, fit, wanted, n_seeds = STUDIES[study]
    model, n = models[name][0](), models[name][1]
    size = {"budget": max(6 * n, 1000)} if "pilot" in study else {"n_samples": n, "batch_size": n}
    if hasattr(model, "truth"):
        truth = np.array([model.truth, model.slack + 0 * model.truth])
    elif isinstance(wanted, list):
        truth = both_orders(model)[: len(wanted) * len(model.inputs)]
    elif isinstance(model, tuple):
        model, truth = model[0], hostile.central_moment(model[1], wanted)
    else:
        model, truth = model.model, model.moment(wanted)
    return np.atleast_1d(truth), [fit(model, seed, **size) for seed in range(n_seeds)]


def figures(study, truth, fits, patches):
    """The interval score, the coverage, and the width over what the error needs."""
    wanted = STUDIES[study][2]
    truth, slack = truth if truth.ndim > 1 else (truth, 0.0)  # the truth's own error
    with ExitStack() as stack, np.errstate(all="ignore"):
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        found = [fit().quantities for fit in fits]
        names = wanted if isinstance(wanted, list) else list(found[0])[:1]
        ends = [[intervals.with_interval(own[q], 0.95) for q in names] for own in found]
    numbers = np.reshape(ends, (len(fits), -1, 4))
    numbers = numbers[np.isfinite(numbers).all(axis=(1, 2))]
    low, high = np.moveaxis(
        numbers[..., 2:].clip(0, 1) if names == wanted else numbers[..., 2:], -1, 0
    )
    score = np.mean(high - low + 40 * (np.maximum(low - truth, truth - high) - slack).clip(0))
    large = (truth > 0.01) | isinstance(wanted, int)
    squares = [np.mean(each[:, large] ** 2) for each in (high - low, numbers[..., 0] - truth)]
    width = np.sqrt(squares[0] / max(squares[1], 1e-14)) / 3.92
    return {
        "score": max(score, 1e-7),
        "coverage": covered(numbers, truth, slack + 1e-7).mean(),
        "width": width,
    }


def one_model(study, name):
    truth, fits = fits_of(study, name)
    variants = {"": [], **WITHOUT}
    return [
        {"without": left_out, "model": name, **figures(study, truth, fits, patches)}
        for left_out, patches in variants.items()
    ]


def report(study, found):
    by_variant = dict(iter(pd.DataFrame(found).set_index("model").groupby("without", sort=False)))
    usual, rows = by_variant[""], []
    for left_out, own in by_variant.items():
        ratios, lost = (
            own["score"] / usual["score"],
            own["coverage"] < usual["coverage"].clip(0, 0.85),
        )
        if not left_out or not np.allclose(ratios, 1, 1e-3):
            coverage = f"{own['coverage'].mean():.1%} ({own['coverage'].min():.0%})"
            score, width = f"{stats.gmean(ratios):.3f}", f"{own['width'].median():.2f}"
            rows.append([left_out or "(all kept)", score, coverage, lost.sum(), width])
    table(study, ["Without", "Score", "Coverage (least)", "Models below 85%", "Width"], rows)


if __name__ == "__main__":
    import allowances  # so that workers import it, and patch their own modules

    for study in sys.argv[1:] or STUDIES:
        jobs = (joblib.delayed(allowances.one_model)(study, name) for name in STUDIES[study][0])
        report(study, [row for rows in joblib.Parallel(-1, batch_size=1)(jobs) for row in rows])
