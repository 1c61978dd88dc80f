"""Anything with a quantile function is an input, however slow or bare."""

import math

import numpy as np
import pytest
from helpers import assert_near
from scipy import stats
from scipy.stats import sampling
from sklearn.linear_model import LinearRegression

import pickfreeze as pf
from pickfreeze._models.marginals import as_marginal
from pickfreeze._models.quick_quantiles import quickened


class Bare:
    """Only a ppf, whose values are counted."""

    def __init__(self, function):
        self.function, self.count = function, 0

    def ppf(self, u):
        self.count += np.size(u)
        return self.function(u)


class Density:
    def pdf(self, x):
        return math.exp(-x * x / 2)


def fails_far_out(u):
    if np.min(u) < 1e-5:
        raise ValueError("no convergence")
    return stats.gamma(3).ppf(u)


def transformed(kind):
    z = stats.Normal(mu=0, sigma=1)
    return {
        "cut": lambda: stats.truncate(z, -1, 1),
        "exp": lambda: stats.exp(0.3 * z),
        "abs": lambda: stats.abs(z),
        "mixture": lambda: stats.Mixture([stats.truncate(z, -1, 1), z + 3]),
    }[kind]()


def assert_has_variance(distribution, variance):
    inputs = {"a": distribution, "b": stats.norm(0, variance**0.5)}
    estimator = pf.SobolIndices(n_samples=256, random_state=0)
    result = estimator.fit(inputs, lambda x: x.sum(axis=1)).result_
    assert_near(result.first_order, 0.5)
    assert result.first_order["std_error"].max() < 0.02


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(stats, "truncate"), reason="needs SciPy 1.15")
@pytest.mark.parametrize(
    ("kind", "variance"),
    [
        ("cut", stats.truncnorm(-1, 1).var()),
        ("exp", stats.lognorm(0.3).var()),
        ("abs", 1 - 2 / np.pi),
        ("mixture", (stats.truncnorm(-1, 1).var() + 1) / 2 + 2.25),
    ],
)
def test_transformed_distributions(kind, variance):
    assert_has_variance(transformed(kind), variance)


@pytest.mark.parametrize(
    ("distribution", "variance"),
    [
        (Bare(np.sqrt), 1 / 18),
        (Bare(math.sqrt), 1 / 18),
        (Bare(lambda u: np.floor(6 * u)), 35 / 12),
        (Bare(lambda u: np.maximum(2 * u - 1, 0)), 5 / 48),
        (Bare(fails_far_out), 3),
        (sampling.NumericalInversePolynomial(Density()), 1),
    ],
)
def test_objects_with_only_a_ppf(distribution, variance):
    assert_has_variance(distribution, variance)
    if getattr(distribution, "function", None) is not fails_far_out:
        assert pf.Inputs({"a": distribution}).describe()["std"].iloc[0] == pytest.approx(
            variance**0.5, 1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize("known", [stats.gamma(2), stats.binom(3, 0.4)])
def test_a_bare_ppf_is_correlated_like_scipys_own(known):
    def fits(distribution):
        inputs = pf.Inputs({"a": distribution, "b": stats.norm()}, correlation=np.eye(2) / 4 + 0.75)
        options = {"n_samples": 256, "random_state": 0, "batch_size": 256}
        yield pf.SobolIndices(**options).fit(inputs, lambda x: x.sum(axis=1)).result_
        yield pf.PickFreezeVariance(**options).fit(inputs.given("a"), lambda x: x[:, 1]).result_

    for bare, own in zip(fits(Bare(known.ppf)), fits(known), strict=True):
        np.testing.assert_allclose(bare.to_frame()["estimate"], own.to_frame()["estimate"], 1e-6)


@pytest.mark.parametrize("control", ["auto", LinearRegression()])
def test_a_control_adds_few_calls_of_a_ppf(control):
    counts = []
    for each in (None, control):
        inputs = pf.Inputs({"a": (bare := Bare(stats.gamma(3).ppf)), "b": stats.norm(0, 3**0.5)})
        estimator = pf.SobolIndices(n_samples=512, control=each, random_state=0)
        result = estimator.fit(inputs, lambda x: x.sum(axis=1)).result_
        counts.append(bare.count)
    assert counts[1] < counts[0] + 100
    assert_near(result.first_order, 0.5)


def test_a_numerical_ppf_that_fails_in_its_tails():
    inputs = {"a": stats.norminvgauss(1.25, 0.5), "b": stats.uniform()}
    x = pf.SobolIndices(n_samples=4, random_state=0).design(inputs)
    u = pf.SobolIndices(n_samples=4, random_state=0).design({**inputs, "a": stats.uniform()})
    np.testing.assert_allclose(inputs["a"].cdf(x["a"]), u["a"], 1e-6)


def test_a_falling_ppf_is_refused():
    with pytest.raises(ValueError, match="never falls"):
        pf.Inputs({"a": Bare(stats.norm.isf)})


@pytest.mark.skipif(not hasattr(stats, "betanbinom"), reason="needs SciPy 1.12")
def test_a_count_whose_own_ppf_gives_up():
    count = stats.betanbinom(5, 5, 5)
    x = pf.Inputs({"n": count}).sample(3000, random_state=1)["n"]
    u = pf.Inputs({"n": stats.uniform()}).sample(3000, random_state=1)["n"]
    assert np.all((count.cdf(x - 1) < u) & (u <= count.cdf(x)))
    pf.SobolIndices(n_samples=8, random_state=0).design({"n": count})


@pytest.mark.slow
@pytest.mark.parametrize("count", [stats.zipf(2.5), stats.yulesimon(2.5)], ids=["zipf", "yule"])
@pytest.mark.parametrize("kind", [pf.SobolIndices, pf.ShapleyEffects, pf.SurrogateIndices])
def test_a_count_with_a_long_tail(count, kind):
    p = count.pmf(1)
    inputs = {"a": count, "b": stats.norm(0, (p * (1 - p)) ** 0.5)}
    estimator = kind(n_samples=64, random_state=0).fit(inputs, lambda x: (x[:, 0] > 1) + x[:, 1])
    result = estimator.result_
    assert_near(result.shapley if kind is pf.ShapleyEffects else result.total_order, [0.5, 0.5])


def test_the_surrogates_table_of_a_long_tail_keeps_its_quantiles():
    count = stats.yulesimon(1.5, loc=3)
    quick, x = quickened(as_marginal("n", count)), 3 + np.rint(np.geomspace(1, 1e7, 50))
    assert quick.quantile(1 - (count.sf(x - 1) + count.sf(x)) / 2) == pytest.approx(x, rel=3e-3)


def test_a_missing_quantile_never_reaches_func():
    inputs = {"a": Bare(lambda u: np.where(u > 0.999, np.nan, u))}
    with pytest.raises(ValueError, match="Input 'a' .* NaN at 0.999"):
        pf.SobolIndices(random_state=0).fit(inputs, lambda x: x[:, 0] > 0.5)
