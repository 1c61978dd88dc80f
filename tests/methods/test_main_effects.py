"""E[f | one input], against closed forms."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_coverage, covers, cube
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pickfreeze as pf
from pickfreeze._methods import follow_up
from pickfreeze._methods.main_effects import local_means
from pickfreeze._results import panels

SURE = {"confidence_level": 0.999, "random_state": 0}


def assert_band(table, truth, width):
    values = np.array(table.index.tolist())
    assert covers(table, truth(values)).all(), table.assign(truth=truth(values))
    assert (table["ci_high"] - table["ci_low"]).median() < width


def product(x):
    return x[:, 0] ** 2 * (1 + x[:, 1])


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SurrogateIndices(budget=48, **SURE),
        pf.ShapleyEffects(n_samples=16, control=None, **SURE),
    ],
)
def test_a_product_from_few_runs(estimator):
    result = pickle.loads(pickle.dumps(estimator.fit(cube(2), product).result_))
    effects = result.main_effects
    assert effects.index.names == ["input", "value"]
    assert_band(effects.loc["x1"], lambda x: 1.5 * x**2, 0.02)
    assert_band(effects.loc["x2"], lambda x: (1 + x) / 3, 0.02)
    line = result.plot(kind="effects").lines[0]
    assert line.get_ydata().tolist() == effects.loc["x1", "estimate"].tolist()


def test_a_correlated_input_stands_in_for_its_partner():
    inputs = pf.Inputs({"a": stats.norm(), "b": stats.norm()}, correlation=[[1, 0.6], [0.6, 1]])
    estimator = pf.SobolIndices(n_samples=16, control=None, **SURE)
    effects = estimator.fit(inputs, lambda x: x[:, 0] ** 2).result_.main_effects
    assert_band(effects.loc["b"], lambda b: 0.36 * b**2 + 0.64, 0.2)


def test_text_constants_and_a_joint():
    rows = pd.DataFrame({"p": [0.0, 0, 1, 1], "q": [0.0, 1, 1, 3]})
    marginals = {"g": 9.81, "soil": pf.Categorical(["sand", "clay"]), "site": pf.Joint(rows)}
    estimator = pf.SobolIndices(n_samples=256, control=None, **SURE)
    inputs = pf.Inputs(marginals, as_frame=True)
    effects = estimator.fit(
        inputs, lambda x: x["q"] + 2 * (x["soil"] == "clay")
    ).result_.main_effects
    assert list(effects.index.unique("input")) == ["soil", "p", "q"]
    assert_band(effects.loc["soil"], lambda soil: 1.25 + 2 * (soil == "clay"), 0.1)
    assert_band(effects.loc["p"], lambda p: 1.5 + 1.5 * p, 1.0)


def test_the_chance_of_an_event():
    estimator = pf.SobolIndices(n_samples=128, threshold=1.0, control=None, **SURE)
    effects = estimator.fit(cube(2), lambda x: x.sum(axis=1)).result_.main_effects
    assert_band(effects.loc["x1"], lambda x: x, 0.6)
    assert np.abs(effects.loc["x1", "estimate"] - effects.loc["x1"].index).max() < 0.02


def test_with_failed_runs_it_is_the_mean_of_those_that_succeed():
    def func(x):
        return np.where(x[:, 1] > x[:, 0], np.nan, x[:, 1])

    estimator = pf.SobolIndices(n_samples=2048, control=None, on_invalid="drop", **SURE)
    with pytest.warns(pf.PickFreezeWarning):
        result = estimator.fit(cube(2), func).result_
    table = result.main_effects.loc["x1"]
    assert_band(table.dropna(), lambda x: x / 2, 0.3)
    assert table[table.index > 0.75].notna().all(axis=None)
    ax = result.plot(kind="runs")
    assert ax.lines[1].get_marker() == "x" and "failed runs" in ax.figure.get_supxlabel()
    assert len(ax.lines[1].get_xdata()) / 3000 == pytest.approx(0.5, abs=4 * 0.5 / 3000**0.5)


def test_where_all_runs_fail_there_is_no_main_effect():
    def func(x):
        return np.where(x[:, 0] > 0.7, np.nan, 10 * x[:, 0] + x[:, 1])

    estimator = pf.SobolIndices(n_samples=256, control=None, on_invalid="drop", **SURE)
    with pytest.warns(pf.PickFreezeWarning):
        table = estimator.fit(cube(2), func).result_.main_effects.loc["x1"]
    assert table[table.index > 0.7].isna().all(axis=None)
    assert_band(table[table.index < 0.7], lambda x: 10 * x + 0.5, 0.6)


def test_many_outputs():
    estimator = pf.SobolIndices(n_samples=16, control=None, **SURE)
    result = estimator.fit(cube(2), lambda x: x[:, [0]] * np.arange(10) + x[:, [1]]).result_
    assert result.main_effects.index.names == ["output", "input", "value"]
    assert_band(result.main_effects.loc[7].loc["x1"], lambda x: 7 * x + 0.5, 0.05)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_the_band_covers_a_jump_and_a_skewed_noise_in_sorted_data():
    hits = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.random((1000, 1))
        y = 3 * (x[:, 0] > 0.4) + x[:, 0] * rng.exponential(size=1000)
        order = np.argsort(y)
        table = pf.GivenDataSobol(random_state=0).fit(x[order], y[order]).result_.main_effects
        at = table.index.get_level_values("value").to_numpy()
        hits.append(covers(table, 3 * (at > 0.4) + at))
    assert_coverage(hits)


def test_without_the_runs_it_says_how_to_keep_them():
    result = (
        pf.SobolIndices(n_samples=16, control=None, keep_runs=False).fit(cube(2), product).result_
    )
    with pytest.raises(ValueError, match="keep_runs=True"):
        result.plot(kind="effects")


@given(st.integers(0, 2**32 - 1))
def test_the_mean_at_a_discrete_value_is_that_of_its_runs(seed):
    rng = np.random.default_rng(seed)
    x, residuals = rng.integers(3, size=60) * 1.0, rng.standard_normal((2, 60))
    band = local_means(x, residuals, np.unique(x), True, 0.95)
    by_value = pd.DataFrame(residuals.T).groupby(x)
    np.testing.assert_allclose(band.estimate, by_value.mean().T, atol=1e-12)
    assert np.all(band.high - band.estimate >= 1.96 * by_value.sem().T)


def test_a_column_of_a_short_table_is_not_smoothed_across_its_partners():
    years = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 2)), columns=["cold", "sun"])
    inputs = {"year": pf.Joint(years), "loss": stats.uniform(0.8, 0.4)}
    estimator = pf.SobolIndices(n_samples=512, control=None, **SURE)
    result = estimator.fit(inputs, lambda x: (x[:, 0] - 2 * x[:, 1]) * x[:, 2]).result_
    truth = (years["cold"] - 2 * years["sun"]).set_axis(years["cold"])
    assert_band(
        result.main_effects.loc["cold"], lambda cold: truth[cold].to_numpy(), np.ptp(truth) / 2
    )


def test_a_wide_band_at_a_rare_value_does_not_flatten_the_plot():
    steady = np.tile([1.0, 0.1, 0.8, 1.2], (20, 1)) + np.outer(np.linspace(0, 1, 20), [1, 0, 1, 1])
    rare = np.vstack([steady[:5], [1.0, 500, -1000, 1000]])
    cells = [[("a", np.arange(20.0), steady), ("n", np.arange(6), rare)]]
    bottom, top = panels.effects(None, cells, ["f"], "").get_ylim()
    assert -1 < bottom <= 0.8 and 2.2 <= top < 4


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SurrogateIndices(budget=48, **SURE),
        pf.SobolIndices(n_samples=64, **SURE),
        pf.SobolIndices(n_samples=1024, **SURE),
        pf.SobolIndices(n_samples=64, threshold=1e3 + 50, **SURE),
        pf.ShapleyEffects(n_samples=64, **SURE),
    ],
)
def test_the_fits_own_surrogates_serve_again(estimator, monkeypatch):
    result = estimator.fit(cube(2), lambda x: 1e3 + np.c_[100 * product(x), 80 * x[:, 1]]).result_
    monkeypatch.setattr(follow_up, "cross_fit", lambda *_, **__: pytest.fail("was fitted"))
    stored = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(stored.main_effects, result.main_effects)
    table = result.main_effects.loc[0].loc["x1"]
    if result.threshold is None:
        assert_band(table, lambda x: 1e3 + 150 * x**2, 1e-4)
    else:
        assert_band(table, lambda x: np.clip(2 - 0.5 / x**2, 0, 1), 1.0)


def test_the_band_of_an_event_is_narrow_where_it_cannot_happen():
    """The chance that x1 + x2 exceeds 1.6 is x1 − 0.6, or nil."""
    estimator = pf.SobolIndices(n_samples=128, threshold=1.6, random_state=0)
    table = estimator.fit(cube(2), lambda x: x.sum(axis=1)).result_.main_effects.loc["x1"]
    assert covers(table, np.maximum(table.index - 0.6, 0)).mean() > 0.8
    assert table.loc[:0.3, "ci_high"].max() < 0.005
