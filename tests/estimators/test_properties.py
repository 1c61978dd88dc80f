"""Shift, scale, row order and company do not change what they should not."""

import numpy as np
import pytest
from helpers import ESTIMATORS, NUMBERS, fit, jump
from hypothesis import given, settings
from hypothesis import strategies as st

import pickfreeze as pf

pytestmark = pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
seeds = st.integers(0, 2**32)
INVARIANT = [
    (pf.PickFreezeVariance("v2"), 2, 2),
    (pf.PickFreezeVariance("v3"), 2, 2),
    (pf.PickFreezeVariance("anova"), 2, 2),
    (pf.NestedVariance(), 4, 2),
    (pf.ConditionalMoment(3), 3, 3),
    (pf.ConditionalMoment(4), 4, 4),
    (pf.ConditionalMoment(6), 8, 6),
]
ALL = [*INVARIANT, (pf.PickFreezeVariance("v1"), 2, 2), (pf.MauntzVariance(), 3, 2)]


def draw(seed, r, n=1500):
    rng = np.random.default_rng(seed)
    return rng.exponential(size=(n, 1)) + rng.normal(size=(n, r))


def pair(estimator, values):
    result = estimator.fit_values(values).result_
    return np.array([result.estimate, result.std_error])


@given(st.sampled_from(INVARIANT), seeds, st.floats(-1e7, 1e7))
def test_shift(case, seed, shift):
    estimator, r, _ = case
    values = draw(seed, r)
    np.testing.assert_allclose(pair(estimator, values + shift), pair(estimator, values), rtol=1e-5)


@given(st.sampled_from(ALL), seeds, st.floats(-40, 40), st.sampled_from([-1, 1]))
def test_scale(case, seed, exponent, sign):
    estimator, r, degree = case
    values, scale = draw(seed, r), sign * 10**exponent
    expected = pair(estimator, values) * [scale**degree, abs(scale) ** degree]
    np.testing.assert_allclose(pair(estimator, values * scale), expected, rtol=1e-8)


@given(st.sampled_from(ALL), seeds)
def test_row_order(case, seed):
    estimator, r, _ = case
    values = draw(seed, r)
    ordered = values[np.argsort(values[:, 0])]
    np.testing.assert_allclose(pair(estimator, ordered), pair(estimator, values), rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "auto" not in name])
@settings(max_examples=3)
@given(seeds, st.floats(-30, 30))
def test_an_output_alone_and_among_several(name, seed, exponent):
    estimator = ESTIMATORS[name](n_samples=128, random_state=seed)
    alone = fit(estimator).to_frame()
    several = fit(
        estimator, lambda x: np.c_[x[:, 1] * 10**exponent, jump(x), 0 * x[:, 0]]
    ).to_frame()
    np.testing.assert_allclose(several.query("output == 1")[NUMBERS], alone[NUMBERS], 1e-7, 1e-11)
