"""A dropped run costs only what needs it, and the result says what is left."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    EXAMPLE,
    ISHIGAMI,
    NUMBERS,
    assert_calibrated,
    assert_identical,
    assert_near,
    assert_same_numbers,
    cube,
    fit,
    jump,
)
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import LinearRegression

import pickfreeze as pf
from pickfreeze._inference.sums import Sums

pytestmark = pytest.mark.filterwarnings("ignore:.*failed .NaN or infinite.")
DROP = {"on_invalid": "drop", "random_state": 0}


def failing(func, share, seed=0):
    """The same func, of whose runs a share fails at random."""
    rng = np.random.default_rng(seed)
    return lambda x: np.where(rng.random(len(x)) < share, np.nan, func(x))


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "auto" not in name])
@pytest.mark.filterwarnings("ignore:Output 'bad' has too few runs")
def test_one_output_costs_the_others_nothing(name):
    def in_a_region(x):
        return np.where(x[:, 0] < 0.3, np.inf, x[:, 1])

    estimator = ESTIMATORS[name](n_samples=256, **DROP)
    alone = fit(estimator).to_frame()
    for bad in (in_a_region, failing(jump, 0.2), failing(jump, 1)):
        both = fit(estimator, lambda x, bad=bad: {"bad": bad(x), "fine": jump(x)})
        table = both.to_frame().query("output == 'fine'")
        np.testing.assert_allclose(table[NUMBERS], alone[NUMBERS], 1e-7, 1e-11)
        assert all("'bad'" in caveat and "'fine'" not in caveat for caveat in both.caveats)
        assert both.caveats


def test_one_of_many_outputs_leaves_the_others_their_control():
    slopes = np.linspace(1, 2, 20)

    def func(x):
        f = x[:, [0]] + x[:, [1]] * slopes
        f[x[:, 0] < 0.5, 3] = np.nan
        return f

    table = pf.SobolIndices(n_samples=256, **DROP).fit(cube(2), func).result_.first_order
    truth = 1 / (1 + slopes**2)
    truth[3] = 0.25 / (0.25 + slopes[3] ** 2)
    assert_near(table.xs("x1", level="input"), truth)
    assert table["std_error"].drop(3, level="output").max() < 1e-9


@pytest.mark.parametrize("make", [ESTIMATORS["Sobol"], ESTIMATORS["Shapley"]])
def test_a_run_costs_only_its_own_terms(make):
    clean, spoiled = (
        make(n_samples=1024, **DROP).fit(cube(30), failing(lambda x: x.sum(axis=1), share)).result_
        for share in (0, 0.05)
    )
    assert spoiled.n_samples > 1024 * (0.95**4 - 4 * (0.15 / 1024) ** 0.5)
    errors = [r.summary().filter(like="std_error").mean() for r in (spoiled, clean)]
    assert (errors[0] / errors[1]).between(1, 1.05 / 0.95**2).all()


def test_indices_are_those_of_the_rows_that_each_has():
    estimator = pf.SobolIndices(n_samples=64, control=None, **DROP)
    runs = estimator.design(cube(3))
    runs["f"] = failing(jump, 0.1)(runs[list(cube(3))].to_numpy())
    result = estimator.fit_runs(cube(3), runs).result_
    a, b, *mixed = runs["f"].to_numpy().reshape(64, 5).T
    for j, c in enumerate(mixed):
        ok = ~np.isnan(a + b + c)
        both = np.r_[a[ok], b[ok]]
        first = np.mean((b[ok] - both.mean()) * (c - a)[ok]) / both.var()
        assert result.first_order["estimate"].iloc[j] == pytest.approx(first)
        part = result.to_frame().query("quantity == 'total_order_variance'")["estimate"].iloc[j]
        assert part == pytest.approx(np.nanmean((a - c) ** 2) / 2)


def test_rows_of_many_runs_only_get_shorter():
    rng = np.random.default_rng(0)
    values = rng.gamma(2, size=(60, 1)) + rng.normal(size=(60, 8))
    values[rng.random(values.shape) < 0.2] = np.nan
    rows = [row[~np.isnan(row)] for row in values]
    nested = pf.NestedVariance(**DROP).fit_values(values).result_
    assert_same_numbers(nested, pf.NestedVariance().fit_values(rows).result_)
    crude = pf.ConditionalMoment(3, central=False, **DROP).fit_values(values).result_
    products = [
        np.prod(list(itertools.combinations(row, 3)), axis=1).mean() for row in rows if len(row) > 2
    ]
    assert crude.estimate == pytest.approx(np.mean(products))


def test_a_pilot_with_failures_still_chooses_long_rows():
    estimator = pf.NestedVariance(budget=48_000, **DROP)
    result = estimator.fit(EXAMPLE, failing(np.asarray, 0.1)).result_
    assert result.n_inner > 8
    assert_near(result, 1 / 36)


@pytest.mark.parametrize("options", [{}, {"second_order": True}, {"method": "v2"}])
def test_unrelated_failures_leave_the_whole_models_truth(options):
    estimator = pf.SobolIndices(
        n_samples=512, batch_size=512, sampling="random", control=None, **DROP, **options
    )
    results = [
        estimator.set_params(random_state=seed)
        .fit(ISHIGAMI.inputs, failing(ISHIGAMI.func, 0.15, seed))
        .result_
        for seed in range(60)
    ]
    tables = [pd.concat([r.first_order, r.total_order]) for r in results]
    truth = [*ISHIGAMI.first_order, *ISHIGAMI.total_order]
    assert_calibrated([t["estimate"] for t in tables], [t["std_error"] for t in tables], truth)
    assert sum("no relation" in r.caveats[0] for r in results) >= 59


def test_pooled_outputs_and_shapley_effects_with_unrelated_failures():
    tables = []
    for seed in range(60):
        one, other = (
            failing(lambda x: x[:, 0], 0.2, seed),
            failing(lambda x: 2 * x[:, 1], 0.05, ~seed % 999),
        )
        estimator = ESTIMATORS["Shapley"](
            n_samples=512, batch_size=512, on_invalid="drop", random_state=seed
        )
        result = estimator.fit(
            cube(3), lambda x, f=one, g=other: np.c_[f(x) + x[:, 2], g(x)]
        ).result_
        tables.append(result.aggregated())
        np.testing.assert_allclose(result.shapley["estimate"].groupby("output").sum(), 1)
    estimates, errors = (np.array([t[c] for t in tables]) for c in ("shapley", "shapley_std_error"))
    spread = estimates.std(axis=0)
    assert np.all(np.abs(estimates.mean(axis=0) - np.array([1, 4, 1]) / 6) < 4 * spread / 60**0.5)
    assert np.all(errors.mean(axis=0) > spread * (1 - 4 / 120**0.5))


@pytest.mark.parametrize("control", ["auto", LinearRegression()])
def test_unrelated_failures_keep_the_control(control):
    estimator = pf.SobolIndices(n_samples=256, control=control, **DROP)
    result = estimator.fit(cube(3), failing(lambda x: x @ [1, 2, 2], 0.1)).result_
    assert_near(result.total_order, np.array([1, 4, 4]) / 9)
    assert result.total_order["std_error"].max() < (1e-9 if control == "auto" else 0.01)


@pytest.mark.study
def test_the_control_stays_unbiased_with_unrelated_failures():
    step, scores, n = pf.problems.step(), [], 25
    for seed in range(n):
        estimator = pf.SobolIndices(
            n_samples=512, sampling="random", on_invalid="drop", random_state=seed
        )
        table = estimator.fit(step.inputs, failing(step.func, 0.2, seed)).result_.total_order
        scores.append(((table["estimate"] - step.total_order) / table["std_error"])[:4])
    assert np.abs(np.mean(scores, axis=0)).max() < 4 / n**0.5
    assert np.std(scores) == pytest.approx(1, abs=4 / (2 * n) ** 0.5)


@pytest.mark.parametrize(
    ("fails", "named"),
    [
        (lambda x: x[:, 1] < 0.2, {"x2"}),
        (lambda x: x[:, 1] > 0.995, {"x2"}),
        (lambda x: np.abs(x[:, 2] - 0.4) < 0.02, {"x3"}),
        (lambda x: (x[:, 0] > 0.8) & (x[:, 3] < 0.3), {"x1", "x4"}),
        (lambda x: np.abs(x[:, 0] - x[:, 1]) < 0.03, {"x1", "x2"}),
    ],
)
def test_failures_that_follow_the_inputs_are_named_and_no_control_extrapolates(fails, named):
    results, count = [], []

    def func(x):
        count.extend(fails(x))
        return {"flow": np.where(fails(x), np.nan, x.sum(axis=1))}

    for control in (None, "auto", LinearRegression()):
        count.clear()
        results.append(
            pf.SobolIndices(n_samples=512, control=control, **DROP).fit(cube(4), func).result_
        )
        (caveat,) = results[-1].caveats
        assert {name for name in cube(4) if repr(name) in caveat} == named
        assert "'flow'" in caveat and f"({100 * np.mean(count):.3g}%)" in caveat
        assert_same_numbers(results[-1], results[0])
    assert results[1].control_weight == 0


def test_a_slight_lean_towards_many_inputs_is_noticed():
    def func(x):
        return np.where(x.sum(axis=1) > 15 + 2.4 * 2.5**0.5, np.nan, x[:, 0])

    result = pf.SobolIndices(n_samples=512, control=None, **DROP).fit(cube(30), func).result_
    assert "failures follow" in result.caveats[0]


@pytest.mark.parametrize("make", [pf.SobolIndices, pf.ShapleyEffects])
def test_a_failing_range_gives_the_indices_of_the_range_that_is_left(make):
    result = (
        make(n_samples=8192, **DROP)
        .fit(cube(2), lambda x: np.where(x[:, 0] < 0.5, np.nan, x.sum(axis=1)))
        .result_
    )
    for table in (result.first_order, result.total_order, result.shapley):
        if table is not None:
            assert_near(table, [0.2, 0.8])


def test_failures_that_begin_after_a_warm_start_switch_the_control_off():
    def func(x):
        return np.where(x[:, 0] > 1 - 2**-9, np.nan, x.sum(axis=1))

    warm = pf.SobolIndices(n_samples=16, warm_start=True, random_state=0)
    warm.fit(cube(2), func).set_params(n_samples=4096, on_invalid="drop").fit(cube(2), func)
    plain = pf.SobolIndices(n_samples=4096, control=None, **DROP).fit(cube(2), func)
    assert_same_numbers(warm.result_, plain.result_)


@pytest.mark.parametrize(
    ("model", "func", "named"),
    [
        (
            pf.Inputs(cube(3)).given("x1"),
            lambda x: np.where(x[:, 2] < 0.1, np.nan, x[:, 0]),
            "'x3'",
        ),
        (EXAMPLE, lambda x: np.where(x > 1.5, np.nan, x), "'X'"),
        (
            pf.Model(EXAMPLE.sample_y, lambda y, rng: np.where(y > 0.8, np.nan, rng.normal(y))),
            None,
            "'Y'",
        ),
    ],
)
def test_a_conditional_models_failures_are_traced_also_from_a_checkpoint(
    model, func, named, tmp_path
):
    estimator = pf.PickFreezeVariance(n_samples=2000, checkpoint=tmp_path, **DROP)
    first, again = (estimator.fit(model, func).result_ for _ in range(2))
    assert f"follow {named}" in first.caveats[0] and again.caveats == first.caveats
    assert_identical(first, again)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_error_names_the_output(name):
    with pytest.raises(ValueError, match="Output 'late' is NaN"):
        fit(
            ESTIMATORS[name](random_state=0),
            lambda x: {"fine": x[:, 0], "late": failing(jump, 0.5)(x)},
        )


def test_the_error_of_fit_runs_names_the_output():
    runs = pf.SobolIndices(n_samples=8, random_state=0).design(cube(2))
    with pytest.raises(ValueError, match="Output 'late' is NaN or infinite for 1 of"):
        pf.SobolIndices().fit_runs(
            cube(2), runs.assign(fine=1, late=runs["x1"].mask(runs.index == 5))
        )


@given(st.integers(0, 2**32), st.integers(1, 99), st.floats(0, 0.6))
def test_sums_with_gaps_are_those_of_each_cells_complete_rows(seed, cut, share):
    rng = np.random.default_rng(seed)
    terms = rng.normal(5, size=(2, 3, 100))
    terms[rng.random(terms.shape) < share] = np.nan
    first, second = (
        Sums.of(dict(zip("ab", t, strict=True))) for t in np.split(terms, [cut], axis=-1)
    )
    sums = first + second
    for cell in range(3):
        rows = pd.DataFrame(terms[:, cell].T).dropna()
        np.testing.assert_allclose(sums.mean[cell], rows.mean())
        np.testing.assert_allclose(sums.comoment[cell], rows.cov() * (len(rows) - 1))
