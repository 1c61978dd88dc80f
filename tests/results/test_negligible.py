"""Screening: which inputs can be fixed together."""

import itertools
import re

import numpy as np
import pytest
from helpers import cube
from hypothesis import given
from hypothesis import strategies as st

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._results.screening import most_that_fit

SHARES = np.array([0.9, 0.004, 0.088, 0.005, 0.003, 0.0])


@pytest.mark.parametrize(
    "estimator", [pf.SobolIndices(n_samples=64), pf.SurrogateIndices(budget=32)]
)
def test_the_set_is_judged_together(estimator):
    result = estimator.fit(cube(6), lambda x: x @ np.sqrt(SHARES)).result_
    assert result.negligible(0.001) == ["x6"]
    assert result.negligible(0.01) == ["x2", "x5", "x6"]
    assert result.negligible(0.05) == ["x2", "x4", "x5", "x6"]


@pytest.mark.study
def test_it_errs_no_more_often_than_the_level_allows():
    """Any five of the small inputs are just too much, so the lowest estimates would err."""
    slopes, n = np.sqrt(np.r_[0.9, np.full(20, 0.005)]), 100
    sizes = [
        len(
            pf.SobolIndices(n_samples=128, sampling="random", control=None, random_state=seed)
            .fit(cube(21), lambda x: x @ slopes)
            .result_.negligible(0.0249)
        )
        for seed in range(n)
    ]
    assert np.mean(np.array(sizes) >= 5) <= 0.05 + 3 * (0.05 * 0.95 / n) ** 0.5
    assert np.median(sizes) >= 3


def test_what_a_surrogate_misses_counts_once():
    def func(x):
        return x[:, 0] + 0.03 * np.sin(1e5 * x[:, 1])

    result = pf.SurrogateIndices(budget=100).fit(cube(8), func).result_
    # x2 has 0.0054, and no surrogate can tell whose that is.
    with pytest.warns(UserWarning, match="least share") as caught:
        assert result.negligible(0.004, worst_case=True) == []
    least = float(str(caught[0].message).split()[-1].rstrip("."))
    assert least > 0.0054 and result.negligible(least, worst_case=True)
    assert len(result.negligible(0.025, worst_case=True)) == 7


def test_several_outputs():
    def func(x):
        return {"big": 1e6 * x[:, 0], "small": x[:, 1], "flat": 0 * x[:, 0]}

    with pytest.warns(pf.PickFreezeWarning, match="constant"):
        result = pf.SobolIndices(n_samples=64).fit(cube(3), func).result_
    assert result.negligible(0.01) == ["x3"]
    assert result.negligible(0.01, output="big") == ["x2", "x3"]
    assert result.negligible(0.01, output="flat") == []


def test_refusals():
    problem = problems.dependent_sum()
    result = pf.SobolIndices(n_samples=64, control=None).fit(problem.inputs, problem.func).result_
    with pytest.raises(ValueError, match="independent inputs"):
        result.negligible(0.01)
    result = pf.SobolIndices(n_samples=64, total_order=False, control=None).fit(cube(1)).result_
    with pytest.raises(ValueError, match="total indices"):
        result.negligible(0.01)
    with pytest.raises(ValueError, match="threshold must be strictly between 0 and 1"):
        result.negligible(5)


@given(st.integers(1, 3), st.integers(1, 8), st.integers(0, 999))
def test_no_larger_set_fits(n_outputs, n_inputs, seed):
    limits = np.random.default_rng(seed).random((n_outputs, n_inputs)) ** 2
    sets = np.array(list(itertools.product([False, True], repeat=n_inputs)))
    found = most_that_fit(limits, np.ones(n_outputs))
    assert (limits @ found <= 1).all()
    assert found.sum() == sets[(sets @ limits.T <= 1).all(axis=1)].sum(axis=1).max()


def test_it_warns_that_a_listed_input_may_set_the_noise():
    estimator = pf.SobolIndices(n_samples=4096, control=None, stochastic=True, random_state=0)
    result = estimator.fit(cube(2), lambda x, rng: rng.normal(x[:, 0], x[:, 1] / 2)).result_
    with pytest.warns(pf.PickFreezeWarning, match=r"size of the noise, which is (4[6-9]|5[0-4])%"):
        assert result.negligible(0.2) == ["x2"]
    assert result.of_mean_response().negligible(0.4) == ["x2"]
    assert re.search(r"own noise is (4[6-9]|5[0-4])%", result._findings()[0])
