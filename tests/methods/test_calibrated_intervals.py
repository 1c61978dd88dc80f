"""How single runs share out what the surrogate leaves unexplained, and the worst case behind it."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import assert_coverage, covers, cube
from hypothesis import given
from hypothesis import strategies as st
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression

import pickfreeze as pf
from pickfreeze._data.sample import Sample
from pickfreeze._inference.anova import Anova
from pickfreeze._methods.surrogate_indices.unexplained import (
    residual_effects,
    shares_of_unexplained,
)

TABLES = ["first_order", "total_order", "shapley"]
ALONE = np.eye(3, dtype=bool)


def by_a_line(func, d=5, seed=0, surrogate=None):
    estimator = pf.SurrogateIndices(budget=256, surrogate=surrogate or LinearRegression())
    return estimator.set_params(random_state=seed).fit(cube(d), func).result_


def with_jitter(x):
    """The variances are 9 / 12, 4 / 12, and 1 / 8 for the pair of x1 and x2."""
    return 3 * x[:, 0] + 2 * x[:, 1] + np.sin(1e5 * (x[:, 0] + np.e * x[:, 1])) / 2


jittery = cache(lambda: by_a_line(with_jitter))


def effects_of(x, residuals):
    return residual_effects(
        Sample.of_table(pd.DataFrame(x), residuals[None]), residuals[None], ALONE
    )


@given(st.integers(0, 999))
def test_neighbours_estimate_the_main_effect_of_residuals(seed):
    x = np.random.default_rng(seed).random((2000, 3))
    residuals = np.sin(4 * np.pi * x[:, 0]) + np.sign(x[:, 1] - 0.5) * np.sign(x[:, 2] - 0.5)
    found = effects_of(x, residuals)
    assert np.all(np.abs(found.raw_main[:, 0] - [0.5, 0, 0]) < 4.5 * found.main_error[:, 0])


@given(st.integers(0, 999))
def test_shares_are_in_order_and_those_of_shapley_add_up(seed):
    rng, anova = np.random.default_rng(seed), Anova(ALONE, [*TABLES, "second_order"])
    x = rng.random((200, 3))
    residuals = rng.normal(size=200) * x[:, 1] + rng.random() * np.cos(9 * x[:, 0])
    effects, indices = effects_of(x, residuals), rng.random((anova.count, 1))
    low, likely, high = shares_of_unexplained(anova, indices, effects, residuals.var(keepdims=True))
    assert np.all((low >= 0) & (low <= likely) & (likely <= np.minimum(high, 1)))
    assert likely[anova.tables["shapley"]].sum() == pytest.approx(1)


def test_idle_inputs_are_cleared_though_a_tenth_is_unexplained():
    whole, hits = 13 / 12 + 1 / 8, []
    first = np.array([9, 4, 0, 0, 0]) / 12 / whole
    truth = first, first + (first > 0) / 8 / whole, first + (first > 0) / 16 / whole
    for seed in range(8):
        result = by_a_line(with_jitter, seed=seed)
        hits.append([covers(getattr(result, q), t) for q, t in zip(TABLES, truth, strict=True)])
        assert result.negligible(0.05) == ["x3", "x4", "x5"]
        assert result.worst_case["ci_high"].min() > 0.08
    assert_coverage(hits, least=0.85)  # both inputs have all of the jitter, the hardest case


def test_the_interval_lies_within_the_worst_case_which_is_on_view():
    result = jittery()
    for name in TABLES:
        own, worst = getattr(result, name), result.worst_case.loc[name]
        assert list(worst.index) == list(own.index) and list(worst) == ["ci_low", "ci_high"]
        assert (worst.ci_low <= own.ci_low).all() and (own.ci_high <= worst.ci_high).all()
    (shown,) = re.findall(r"([\d.]+)% of the variance is unexplained", repr(result))
    assert float(shown) == pytest.approx(100 * (1 - result.surrogate_r2), abs=1)
    (behind,) = (each for each in result.plot().collections if each.get_label() == "worst case")
    ends = np.sort([segment[:, 0] for segment in behind.get_segments()], axis=0)
    np.testing.assert_allclose(ends, np.sort(result.worst_case.loc["shapley"], axis=0))
    with pytest.warns(UserWarning, match="least share at which they do is 0.1"):
        assert result.negligible(0.05, worst_case=True) == []


def test_a_main_effect_that_the_surrogate_misses_goes_to_its_input():
    """A line cannot follow x3's waves, which have the variance 1 / 8."""
    result = by_a_line(lambda x: 3 * x[:, 0] + np.cos(6 * np.pi * x[:, 2]) / 2)
    assert covers(result.first_order, [6 / 7, 0, 1 / 7, 0, 0]).all()
    assert result.first_order.loc["x3", "ci_low"] > 0.05 and "x3" not in result.negligible(0.1)


def test_an_interaction_shows_in_the_size_of_the_residuals():
    """The product has the variance 1 / 9, and neither of its inputs has a main effect."""
    result = by_a_line(lambda x: 3 * x[:, 0] + (2 * x[:, 1] - 1) * (2 * x[:, 2] - 1))
    assert result.negligible(0.05) == ["x4", "x5"]
    assert covers(result.worst_case.loc["total_order"], np.array([27, 4, 4, 0, 0]) / 31).all()


@pytest.mark.filterwarnings("ignore:.*poorly predicted")
def test_a_surrogate_that_fails_leaves_the_worst_case_and_says_why():
    result = by_a_line(with_jitter, surrogate=DummyRegressor())
    np.testing.assert_allclose(result.total_order.iloc[:, 2:], result.worst_case.loc["total_order"])
    assert "because the surrogate leaves much unexplained" in " ".join(repr(result).split())
    assert "cannot tell the leading" not in repr(jittery())


def test_several_outputs_have_their_own_worst_cases():
    result = by_a_line(lambda x: {"rough": with_jitter(x), "plain": x[:, 4]})
    np.testing.assert_allclose(result.worst_case.loc["rough"], jittery().worst_case, atol=0.01)
    assert np.ptp(result.worst_case.loc["plain"].to_numpy(), axis=1).max() < 0.02
    assert result.negligible(0.05) == ["x3", "x4"]
