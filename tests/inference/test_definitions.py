"""The streamed formulas against their definitions, computed by brute force."""

import itertools
from fractions import Fraction
from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pickfreeze import ConditionalMoment, MauntzVariance, NestedVariance, PickFreezeVariance
from pickfreeze._inference.sums import Sums
from pickfreeze._inference.tally import Tally
from pickfreeze._methods.moments import MomentFormula

pytestmark = pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
seeds = st.integers(0, 2**32)


def draw(seed, n, r):
    rng = np.random.default_rng(seed)
    return rng.gamma(2, size=(n, 1)) + rng.normal(size=(n, r))


def estimate(estimator, values):
    return estimator.fit_values(values).result_.estimate


@given(seeds, st.integers(4, 3000), st.floats(-2, 2), st.floats(-1, 1))
def test_v_with_any_weights(seed, n, w1, w2):
    values, w3 = draw(seed, n, 2), 1 - w1 - w2
    (a, b), (ma, mb), (va, vb) = values.T, values.mean(axis=0), values.var(axis=0, ddof=1)
    v = np.mean(a * b) - (w1 * ma**2 + w2 * mb**2 + w3 * ma * mb)
    plain = PickFreezeVariance((w1, w2, w3), bias_correction=False)
    assert estimate(plain, values) == pytest.approx(v)
    if abs(n - w3) > 0.1:
        corrected = n / (n - w3) * (v + (w1 * va + w2 * vb) / n)
        assert estimate(PickFreezeVariance((w1, w2, w3)), values) == pytest.approx(corrected)


def test_v3_is_the_sample_covariance():
    values = draw(0, 50_000, 2)
    assert estimate(PickFreezeVariance(), values) == pytest.approx(
        np.cov(values.T)[0, 1], rel=1e-12
    )


@given(seeds, st.integers(2, 3000))
def test_u(seed, n):
    a, b, c = (values := draw(seed, n, 3)).T
    assert estimate(MauntzVariance(), values) == pytest.approx(np.mean(a * (b - c)))


@given(seeds, st.integers(2, 2000))
def test_the_remark_v_with_its_weights_is_w(seed, n):
    values = draw(seed, n, 2)
    w = estimate(NestedVariance(), values)
    assert estimate(PickFreezeVariance("anova"), values) == pytest.approx(w)
    assert estimate(ConditionalMoment(2, n_inner=2), values) == pytest.approx(w)


@given(seeds, st.lists(st.integers(1, 9), min_size=1, max_size=40))
def test_w_with_unequal_rows(seed, sizes):
    sizes = np.array([*sizes, 3])
    rows = [draw(seed + i, 1, size)[0] for i, size in enumerate(sizes)]
    k, c, mean = len(rows), sizes.sum(), np.concatenate(rows).mean()
    between = sum(len(row) * (row.mean() - mean) ** 2 for row in rows)
    within = sum(((row - row.mean()) ** 2).sum() for row in rows)
    w = (between - (k - 1) / (c - k) * within) / (c - (sizes**2).sum() / c)
    assert estimate(NestedVariance(), rows) == pytest.approx(w)


@pytest.mark.parametrize("order", [1, 2, 3, 4, 7, 12])
def test_uncorrected_z_and_crude_w(order):
    values = draw(order, 2500, order)
    z = (values - values.mean(axis=0)).prod(axis=1).mean()
    assert estimate(ConditionalMoment(order, bias_correction=False), values) == pytest.approx(z)
    w = values.prod(axis=1).mean()
    assert estimate(ConditionalMoment(order, central=False), values) == pytest.approx(w)


def mean_product(items, k):
    subsets = list(itertools.combinations(items, k))
    return sum(np.prod(subset, dtype=object) for subset in subsets) / Fraction(len(subsets))


@pytest.mark.parametrize(
    ("m", "r", "n"), [(2, 5, 7), (3, 3, 3), (4, 6, 8), (6, 7, 9), (9, 9, 10), (12, 13, 13)]
)
def test_any_order_against_all_subsets_in_exact_arithmetic(m, r, n):
    values = np.round(3 * draw(m, n, r))
    rows = [[Fraction(int(value)) for value in row] for row in values]
    means = [sum(row) / r for row in rows]
    total = (-1) ** m * mean_product(means, m)
    for k, (i, row) in itertools.product(range(1, m + 1), enumerate(rows)):
        others = mean_product(means[:i] + means[i + 1 :], m - k)
        total += comb(m, k) * (-1) ** (m - k) * mean_product(row, k) * others / n
    assert estimate(ConditionalMoment(m, n_inner=r), values) == pytest.approx(
        float(total), rel=1e-8
    )


@given(seeds, st.lists(st.integers(1, 199), unique=True, max_size=6))
def test_merged_sums_are_those_of_one_pass(seed, cuts):
    values = draw(seed, 200, 3).T + 1e6
    parts = [
        Sums.of(dict(zip("abc", part, strict=True)))
        for part in np.split(values, sorted(cuts), axis=1)
    ]
    merged = sum(parts[1:], parts[0])
    np.testing.assert_allclose(merged.mean, values.mean(axis=1))
    np.testing.assert_allclose(merged.comoment / 199, np.cov(values), rtol=1e-7)


@given(seeds, st.integers(7, 2500))
def test_batches_do_not_change_a_single_bit(seed, size):
    values, rows = draw(seed, 5000, 6).T[:, None], np.arange(5000)
    whole, batched = (Tally(MomentFormula(5, True, True, False)) for _ in range(2))
    whole.add(values, rows)
    for at in range(0, 5000, size):
        batched.add(values[..., at : at + size], rows[at : at + size])
    a, b = (tally.estimates().quantities["central_moment"] for tally in (whole, batched))
    assert (a.value, a.std_error) == (b.value, b.std_error)


@pytest.mark.parametrize(
    ("estimator", "r"),
    [
        (PickFreezeVariance("v1"), 2),
        (PickFreezeVariance("v2"), 2),
        (MauntzVariance(), 3),
        (NestedVariance(), 5),
        (ConditionalMoment(3), 3),
        (ConditionalMoment(4), 4),
        (ConditionalMoment(5), 8),
        (ConditionalMoment(3, central=False), 4),
    ],
)
def test_standard_errors_against_the_jackknife(estimator, r):
    n = 400
    values = draw(1, n, r)
    without = np.stack([np.delete(values, i, axis=0) for i in range(n)], axis=-1)
    jackknife = estimate(estimator, without).std(ddof=0) * (n - 1) ** 0.5
    assert estimator.fit_values(values).result_.std_error == pytest.approx(jackknife, rel=0.05)
