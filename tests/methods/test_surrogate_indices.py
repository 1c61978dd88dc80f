"""Indices from single runs."""

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, Counted, assert_coverage, assert_identical, covers, cube, over_seeds
from scipy import stats
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import pickfreeze as pf
from pickfreeze import problems

TABLES = ("first_order", "total_order", "shapley")
poor = pytest.mark.filterwarnings("ignore:.*poorly predicted")


def indices(inputs, func, n=48, **options):
    return (
        pf.SurrogateIndices(**{"budget": n, "random_state": 0, **options}).fit(inputs, func).result_
    )


def assert_holds(table, truth, width):
    """Within twice the interval, which is about four standard errors, and no wider than that."""
    half = (table["ci_high"] - table["ci_low"]).to_numpy() / 2
    assert np.all(np.abs(table["estimate"] - np.asarray(truth)) <= 2 * half + 1e-11), (table, truth)
    assert half.max() < width, table


def test_a_hundred_runs_of_ishigami():
    func = Counted(ISHIGAMI.func)
    result = indices(ISHIGAMI.inputs, func, 100, second_order=True)
    assert func.runs == result.n_evaluations == result.n_samples == 100
    for name in TABLES:
        assert_holds(getattr(result, name), getattr(ISHIGAMI, name), 2e-3)
    assert_holds(result.second_order, [0, ISHIGAMI.total_order["x3"], 0], 2e-3)
    assert_holds(result.to_frame().query("quantity == 'mean'"), 3.5, 0.01)
    assert result.surrogate_r2 > 0.9999 and result.control_r2 is None
    assert result.shapley["estimate"].sum() == pytest.approx(1)
    assert "held-out R²" in repr(result)


def test_a_product_of_lognormals_is_exact():
    spreads = np.array([0.1, 0.2, 0.15, 0.25])
    inputs = {f"x{j}": stats.lognorm(s, scale=j + 1) for j, s in enumerate(spreads)}
    result = indices(inputs, lambda x: x.prod(axis=1), 32)
    assert_holds(result.first_order, np.expm1(spreads**2) / np.expm1(spreads @ spreads), 1e-4)


def test_the_same_runs_serve_any_groups():
    slopes = np.array([1.0, 2, 3])
    runs = indices(cube(3), lambda x: x @ slopes, 16).runs
    disjoint, overlapping = (
        pf.SurrogateIndices(groups=groups).fit_runs(cube(3), runs).result_
        for groups in ({"g": ["x1", "x3"]}, {"g": ["x1", "x2"], "h": ["x2", "x3"]})
    )
    assert_holds(disjoint.shapley, [10 / 14, 4 / 14], 1e-6)
    assert_holds(overlapping.total_order, [5 / 14, 13 / 14], 1e-6)
    assert overlapping.shapley is None


def test_correlated_inputs():
    problem = problems.dependent_sum()
    result = indices(problem.inputs, problem.func, 24)
    for name in TABLES:
        assert_holds(getattr(result, name), getattr(problem, name), 2e-3)


def test_a_correlated_switch():
    """E[z | switch] is ±ρ √(2/π), and E[switch | z] is Φ(ρ z / √(1 − ρ²))."""
    inputs = pf.Inputs(
        {"on": stats.bernoulli(0.5), "z": stats.norm()}, correlation=[[1, 0.6], [0.6, 1]]
    )
    result = indices(inputs, lambda x: x[:, 1], 24)
    assert_holds(result.first_order, [0.36 * 2 / np.pi, 1], 0.01)
    assert_holds(result.total_order, [0, 1 - 0.36 * 2 / np.pi], 0.01)


@pytest.mark.parametrize("source", ["table", "dirichlet"])
def test_joints_text_counts_and_constants(source):
    shares = stats.dirichlet([2, 3, 4])
    table = shares.rvs(500, random_state=0)
    exact = (np.diag(shares.mean()) - np.outer(shares.mean(), shares.mean())) / (2 + 3 + 4 + 1)
    covariance = np.cov(table.T, ddof=0) if source == "table" else exact
    marginals = {
        "g": 2.0,
        "soil": pf.Joint(table if source == "table" else shares, names=["sand", "silt", "clay"]),
        "crop": pf.Categorical(["rye", "oat", "hay"], [0.5, 0.25, 0.25]),
        "days": stats.binom(4, 0.5),
    }

    def func(x):
        return 9 * x["silt"] - 3 * x["clay"] + x["g"] * (x["crop"] == "oat") + x["days"]

    variances = np.array([[0, 9, -3] @ covariance @ [0, 9, -3], 4 * 3 / 16, 1])
    result = indices(pf.Inputs(marginals, as_frame=True), func, 40)
    assert result.inputs == ("soil", "crop", "days")
    assert_holds(
        result.total_order, variances / variances.sum(), 1e-3 if source == "table" else 5e-3
    )


@pytest.mark.parametrize("n_outputs", [2, 40])
def test_several_outputs(n_outputs):
    times = np.linspace(0.5, 3, n_outputs)
    result = indices(cube(2), lambda x: 1e3 * x[:, :1] * times + 1e3 * x[:, 1:] ** 2, 24)
    variances = np.column_stack([times**2 / 12, np.full(n_outputs, 4 / 45)])
    assert_holds(
        result.first_order, (variances / variances.sum(axis=1, keepdims=True)).ravel(), 1e-4
    )
    pooled = variances.sum(axis=0) / variances.sum()
    np.testing.assert_allclose(result.aggregated()["total_order"], pooled, atol=1e-4)
    assert list(result.surrogate_r2.index) == list(range(n_outputs))


def test_noise_is_told_from_what_the_surrogate_misses():
    def func(x, rng):
        return x[:, 0] + rng.normal(0, 12**-0.5, len(x))

    result = indices(cube(2), func, 600, stochastic=True)
    assert_holds(result.total_order, [0.5, 0], 0.15)
    assert_holds(result.noise_share, [0.5], 0.15)
    runs = result.runs
    assert runs["x1"].iloc[::2].tolist() == runs["x1"].iloc[1::2].tolist()
    with pytest.warns(pf.PickFreezeWarning, match="poorly predicted.*stochastic=True"):
        undeclared = pf.SurrogateIndices(random_state=0).fit_data(
            cube(2), runs[::2], runs["f"][::2]
        )
    assert undeclared.result_.worst_case["ci_high"]["total_order", "x2"] > 0.4
    with pytest.raises(ValueError, match="rng that it is given"):
        indices(cube(2), lambda x, rng: func(x, np.random.default_rng(0)), stochastic=True)


def test_failed_runs():
    def func(x, limit=None):
        fails = x[:, 0] > limit if limit else np.sin(1e5 * x[:, 0]) > 0.8
        return np.c_[np.where(fails, np.nan, x[:, 0] + 2 * x[:, 1]), x[:, 0], np.nan * x[:, 0]]

    with pytest.warns(pf.PickFreezeWarning) as caught:
        result = indices(cube(2), func, on_invalid="drop")
    assert_holds(result.total_order.loc[[0, 1]], [0.2, 0.8, 1, 0], 1e-6)
    assert result.total_order.loc[2].isna().all(axis=None) and result.n_dropped > 0
    assert not any("follow" in str(warning.message) for warning in caught)
    with pytest.warns(pf.PickFreezeWarning, match="follow 'x1'. The surrogate fills"):
        indices(cube(2), lambda x: func(x, 0.7)[:, 0], on_invalid="drop")


@over_seeds(3, 6)
def test_a_model_that_cannot_be_learnt(n_seeds):
    """Nor may the choice among candidates flatter the R²."""

    def static(x):
        return np.sin(1e5 * x[:, 0]) + np.sin(3e5 * x[:, 1]) * np.sin(7e5 * x[:, 2])

    with pytest.warns(pf.PickFreezeWarning, match="poorly predicted.*SobolIndices"):
        results = [indices(cube(3), static, 32, random_state=seed) for seed in range(n_seeds)]
    assert all(covers(result.first_order, [2 / 3, 0, 0]).all() for result in results)
    assert all(covers(result.total_order, [2 / 3, 1 / 3, 1 / 3]).all() for result in results)
    r2 = [result.surrogate_r2 for result in results]
    assert np.mean(r2) < 3 * stats.sem(r2)


@poor
@pytest.mark.parametrize(
    "surrogate", [DummyRegressor(), LinearRegression(), KNeighborsRegressor(1)]
)
@over_seeds(4, 16)
def test_the_worst_case_holds_for_poor_surrogates(surrogate, n_seeds):
    """The first input's own effect is all that a line misses, so its index is at the far end."""
    variances, hits = np.array([16 / 180, 4 / 12]), []
    for seed in range(n_seeds):
        result = indices(
            cube(2),
            lambda x: (2 * x[:, 0] - 1) ** 2 + 2 * x[:, 1],
            64,
            surrogate=surrogate,
            random_state=seed,
        )
        hits.append(
            [covers(result.worst_case.loc[name], variances / variances.sum()) for name in TABLES]
        )
    assert_coverage(hits)


def test_a_pipeline_gets_the_inputs_as_func_does():
    inputs = pf.Inputs(
        {"crop": pf.Categorical(["rye", "oat"]), "rain": stats.norm()}, as_frame=True
    )
    encoder = make_column_transformer((OneHotEncoder(), ["crop"]), remainder="passthrough")
    pipeline = make_pipeline(encoder, LinearRegression())
    func = Counted(lambda x: 4 * (x["crop"] == "oat") + x["rain"])
    with pytest.raises(ValueError, match="surrogate cannot be fitted.*Pipeline"):
        indices(inputs, func, surrogate=LinearRegression())
    assert func.runs == 0
    assert_holds(indices(inputs, func, 512, surrogate=pipeline).first_order, [0.8, 0.2], 0.02)
    assert not hasattr(pipeline[-1], "coef_")


@pytest.mark.filterwarnings("ignore:The output has a few runs")
def test_a_cap_beyond_the_runs_is_allowed_for():
    """No run reaches the cap, which removes over a quarter of the first input's variance."""
    heavy = stats.lognorm(1.2)
    inputs = {"a": heavy, "b": stats.norm(0, 3)}
    cap = pf.SurrogateIndices(budget=64, random_state=0).design(inputs)["a"].max()
    low, high = (heavy.expect(lambda a, k=k: a**k, ub=cap) + cap**k * heavy.sf(cap) for k in (1, 2))
    result = indices(inputs, lambda x: np.minimum(x[:, 0], cap) + x[:, 1], 64)
    assert high - low**2 < 0.75 * heavy.var()
    assert covers(result.first_order, np.array([high - low**2, 9]) / (high - low**2 + 9)).all()


def test_design_and_fit_runs(tmp_path):
    estimator = pf.SurrogateIndices(budget=20, random_state=3)
    first = estimator.design(ISHIGAMI.inputs).assign(f=0.0)
    more = estimator.set_params(budget=64).design(ISHIGAMI.inputs, done=first)
    runs = pd.concat([more, first])
    runs["f"] = ISHIGAMI.func(runs[["x1", "x2", "x3"]].to_numpy())
    runs.to_excel(tmp_path / "runs.xlsx", index=False)
    direct = (
        estimator.set_params(checkpoint=tmp_path / "kept")
        .fit(ISHIGAMI.inputs, ISHIGAMI.func)
        .result_
    )
    assert len(more) == 44
    assert_identical(pf.SurrogateIndices().fit_runs(ISHIGAMI.inputs, runs).result_, direct)
    pd.testing.assert_frame_equal(
        pf.read_checkpoint(tmp_path / "kept", ISHIGAMI.inputs), direct.runs
    )
    from_file = pf.SurrogateIndices().fit_runs(ISHIGAMI.inputs, tmp_path / "runs.xlsx").result_
    assert_holds(from_file.total_order, ISHIGAMI.total_order, 0.05)
    with pytest.raises(ValueError, match="design of SurrogateIndices"):
        pf.SobolIndices().fit_runs(ISHIGAMI.inputs, runs)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"surrogate": "kriging"}, ValueError, "surrogate must be 'auto' or"),
        ({"surrogate": None}, TypeError, "surrogate must be 'auto' or"),
        ({"budget": 7}, ValueError, "budget must be at least 8"),
        ({"second_order": "yes"}, TypeError, "second_order"),
    ],
)
def test_bad_options_cost_no_run(options, error, message):
    with pytest.raises(error, match=message):
        indices(cube(3), lambda x: pytest.fail("was run"), **options)


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_an_input_that_never_varied_gets_no_credit(seed):
    inputs = {**cube(2), "storms": stats.poisson(0.002)}
    with pytest.warns(pf.PickFreezeWarning, match="'storms' had one value"):
        result = indices(inputs, lambda x: x[:, 0] + 0.5 * x[:, 1], 24, random_state=seed)
    assert_holds(result.total_order, [0.8, 0.2, 0], 1e-6)


@pytest.mark.filterwarnings("ignore:The output has a few runs")
@pytest.mark.parametrize("heavy", [stats.lognorm(2), stats.pareto(2.5)])
@pytest.mark.filterwarnings("ignore:.*where no run has been")
def test_a_straight_effect_of_a_very_long_tail(heavy):
    inputs = {"a": heavy, "b": stats.norm(0, heavy.std())}
    results = [indices(inputs, lambda x: x.sum(axis=1), 40, random_state=s) for s in range(3)]
    assert all(covers(result.first_order, 0.5).all() for result in results)


@poor
def test_values_of_a_count_that_no_run_had_do_not_swamp_the_variance():
    inputs = {"a": stats.bernoulli(0.5), "b": stats.poisson(0.7), "c": stats.bernoulli(0.2)}
    a, b, c = np.meshgrid([0, 1], np.arange(20), [0, 1], indexing="ij")
    weights, f = 0.5 * inputs["b"].pmf(b) * inputs["c"].pmf(c), a + b + 3 * c * (b >= 2)
    variance = np.sum(weights * f**2) - np.sum(weights * f) ** 2
    result = indices(
        inputs, lambda x: x[:, 0] + x[:, 1] + 3 * x[:, 2] * (x[:, 1] >= 2), 40, random_state=5
    )
    assert covers(result.first_order.loc[["a"]], 0.25 / variance).all()


@pytest.mark.parametrize(
    "regressor",
    [
        TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp),
        GammaRegressor(alpha=0),
    ],
    ids=["logarithm", "gamma"],
)
def test_a_regressor_that_needs_a_positive_output(regressor):
    def func(x):
        return np.exp(x.sum(axis=1))

    ratio = (np.e**2 - 1) / 2 / (np.e - 1) ** 2  # of each factor's mean square to its squared mean
    controlled = pf.SobolIndices(n_samples=32, control=regressor, random_state=0)
    results = indices(cube(2), func, surrogate=regressor), controlled.fit(cube(2), func).result_
    for result in results:
        assert_holds(result.first_order, 1 / (ratio + 1), 0.1)
    assert min(results[0].surrogate_r2, results[1].control_r2) > 0.999
