"""Indices from rows that already exist."""

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, assert_calibrated, assert_near, assert_same_numbers, jump, over_seeds
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pickfreeze as pf


def indices(x, y, **options):
    return pf.GivenDataSobol(random_state=0, **options).fit(x, y).result_


def mixed(n, seed=0):
    """Columns whose effects have the variances 1, 1, 2/3, 2, 0 and 0, and noise of variance 1."""
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "real": rng.normal(size=n),
            "flag": rng.random(n) < 0.5,
            "text": rng.choice(["a", "b", "c"], n),
            "count": rng.poisson(2, n),
            "idle": rng.random(n).round(2),
            "levels": pd.Categorical(rng.integers(0, 40, n)),
        }
    )
    y = x["real"] + 2 * x["flag"] + x["text"].map({"a": 1, "b": -1, "c": 0}) + x["count"]
    return x, y + rng.normal(size=n)


MIXED = np.array([1, 1, 2 / 3, 2, 0, 0]) / (17 / 3)


def test_ishigami():
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (50_000, 3))
    table = indices(x, ISHIGAMI.func(x)).first_order
    assert_near(table, ISHIGAMI.first_order)
    assert table["std_error"].max() < 0.005


@pytest.mark.slow
def test_every_kind_of_column_has_honest_errors():
    tables = [indices(*mixed(2000, seed)).first_order for seed in range(150)]
    assert_calibrated(
        [t["estimate"][:5] for t in tables], [t["std_error"][:5] for t in tables], MIXED[:5]
    )
    assert_near(tables[0], MIXED)


def test_sorted_rows_change_nothing():
    x, y = mixed(3000)
    order = np.argsort(y.to_numpy())
    assert_same_numbers(indices(x.iloc[order], y.iloc[order]), indices(x, y))


def test_a_value_that_fills_half_the_rows():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(20_000) < 0.5, 0, rng.normal(size=20_000))
    assert_near(
        indices(np.c_[x, 0 * x], 2 * (x == 0) + rng.normal(size=20_000)).first_order, [0.5, 0]
    )


def test_copied_rows_count_once():
    x = np.random.default_rng(0).random((500, 3))
    y = x[:, 0] + x[:, 1]
    with pytest.warns(pf.PickFreezeWarning, match="2,000 rows repeat"):
        assert_same_numbers(indices(np.tile(x, (5, 1)), np.tile(y, 5)), indices(x, y))


def test_replications_of_a_noisy_model_do_not_make_an_idle_input_matter():
    rng = np.random.default_rng(0)
    x = np.repeat(
        np.c_[rng.random(400), rng.integers(3, size=400), rng.random(400).round(2)], 8, axis=0
    )
    result = indices(x, (x[:, 1] + rng.normal(size=len(x))))
    assert_near(result.first_order, [0, 0.4, 0])
    assert result.n_samples == len(x) and "400 independent sets" in repr(result)


def test_copies_of_rows_are_left_out():
    x = np.random.default_rng(0).random((200, 2)).repeat(3, axis=0)
    with pytest.warns(pf.PickFreezeWarning, match="400 rows repeat the inputs"):
        assert_near(indices(x, x[:, 0]).first_order, [1, 0], slack=1e-3)


@pytest.mark.parametrize(
    ("effect", "noise", "truth"),
    [(np.square, 0.2, 2 / 2.04), (np.asarray, 0.1, 1 / 1.01), (np.signbit, 0.05, 1 / 1.01)],
)
@over_seeds(30, 100)
def test_a_dominant_input_is_not_blurred(effect, noise, truth, n_seeds):
    tables = []
    for seed in range(n_seeds):
        x, other = np.random.default_rng(seed).normal(size=(2, 10_000))
        tables.append(indices(x[:, None], effect(x) + noise * other).first_order.iloc[0])
    covered = np.mean([t["ci_low"] <= truth <= t["ci_high"] for t in tables])
    assert covered > 0.95 - 3 * (0.95 * 0.05 / n_seeds) ** 0.5


def test_integer_labels_with_a_few_rows_each():
    rng = np.random.default_rng(0)
    ids, effects = rng.integers(1000, size=5000), rng.normal(size=1000)
    result = indices(ids[:, None], effects[ids] + rng.normal(size=5000))
    assert_near(result.first_order, [effects.var() / (1 + effects.var())])


def test_equal_rows_of_discrete_inputs_are_no_copies():
    x = (np.random.default_rng(0).random((5000, 2)) < [0.5, 0.1]) * 1.0
    assert_near(indices(x, x.sum(axis=1)).first_order, np.array([0.25, 0.09]) / 0.34)


def test_an_output_that_one_input_decides():
    x = np.random.default_rng(0).random((2000, 1))
    assert_near(indices(x, np.sin(20 * x[:, 0])).first_order, [1], errors=2, slack=0)


@pytest.mark.parametrize(
    "regressor",
    [
        None,
        LinearRegression(),
        make_pipeline(
            make_column_transformer((OneHotEncoder(), ["text"]), remainder="passthrough"),
            LinearRegression(),
        ),
    ],
)
def test_groups(regressor):
    table = indices(
        *mixed(8000), groups={"both": ["real", "text"]}, regressor=regressor
    ).first_order
    assert_near(table.loc["both"], MIXED[0] + MIXED[2])
    assert table.loc["both", "std_error"] < 0.03


def test_neighbours_make_up_for_a_poor_regressor():
    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (20_000, 3))
    with pytest.warns(pf.PickFreezeWarning, match="misses much of the effect of group 'g'"):
        result = indices(
            x, ISHIGAMI.func(x), groups={"g": ["x0", "x2"]}, regressor=LinearRegression()
        )
    assert abs(result.first_order.loc["g", "estimate"] - ISHIGAMI.total_order["x1"]) < 0.03


def test_few_rows_do_not_make_the_regressor_seem_poor():
    x = np.random.default_rng(0).random((90, 3))
    for seed in range(4):
        estimator = pf.GivenDataSobol(groups={"both": ["x0", "x1"]}, random_state=seed)
        assert not estimator.fit(x, jump(x)).result_.caveats


def test_several_outputs_shifted_and_scaled():
    x, y = mixed(3000)
    with pytest.warns(pf.PickFreezeWarning, match="'still' is constant"):
        result = indices(x, pd.DataFrame({"far": y + 1e9, "tiny": y * 1e-100, "still": 3.0}))
    alone = indices(x, y)
    for name in ("far", "tiny"):
        np.testing.assert_allclose(result.first_order.loc[name], alone.first_order, atol=1e-6)
    assert result.first_order.loc["still"].isna().all(axis=None)
    np.testing.assert_allclose(result.aggregated(), alone.summary(), atol=1e-6)


def test_as_the_last_step_of_a_pipeline():
    x, y = mixed(1000)
    x = x[["real", "count"]]
    pipeline = make_pipeline(
        StandardScaler().set_output(transform="pandas"), pf.GivenDataSobol()
    ).fit(x, y)
    assert_same_numbers(pipeline[-1].result_, indices(x, y))
    assert list(pipeline[-1].feature_names_in_) == ["real", "count"]


def test_a_column_of_labels_gets_a_warning():
    x, y = mixed(200)
    with pytest.warns(pf.PickFreezeWarning, match="'id' has 200 categories with a single row"):
        assert indices(x.assign(id=x.index.astype(str)), y).first_order.loc["id", "estimate"] < 1e-9


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda x, y: (x.assign(real=x["real"].mask(x.index == 7)), y),
            "'real' must have no missing.* rows 7",
        ),
        (
            lambda x, y: (x.assign(text=x["text"].mask(x.index == 7)), y),
            "'text' must have no missing",
        ),
        (lambda x, y: (x, y.mask(x.index < 3, np.inf)), "y must have no missing.*got 3"),
        (lambda x, y: (x, y[::-1]), "same index"),
        (lambda x, y: (x, y[:-1]), r"shape \(50,\)"),
        (lambda x, y: (x[:5], y[:5]), "at least 10 rows"),
        (lambda x, y: (x, None), "y=None"),
        (lambda x, y: (y.to_numpy(), y), "reshape"),
    ],
)
def test_bad_data(spoil, message):
    with pytest.raises(ValueError, match=message):
        indices(*spoil(*mixed(50)))


def test_a_switch_is_seen_through_a_skewed_output():
    """With E z = 1 and E z² = e, y = (0.1 + 2 s) z has the parts 1 and 2.21 (e − 1)."""
    rng = np.random.default_rng(0)
    switch, z = rng.random(2000) < 0.5, rng.lognormal(-0.5, 1, 2000)
    result = pf.GivenDataSobol().fit(switch[:, None], (0.1 + 2 * switch) * z).result_
    low, high = result.first_order.iloc[0, 2:]
    assert 0.05 < low < 1 / (1 + 2.21 * (np.e - 1)) < high < 0.35
