"""Quantiles and exceedance, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_coverage, assert_near, covers, cube, over_seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pickfreeze as pf
from pickfreeze._data.sample import Sample
from pickfreeze._inference.intervals import with_interval
from pickfreeze._integration.importance import WeightedDraws
from pickfreeze._methods.distribution import GuidedDistribution, SampleDistribution

pytestmark = pytest.mark.usefixtures("first_learner_only", "few_cheap_runs")
NORMAL = {"a": stats.norm(), "b": stats.norm()}
LEVELS = np.array([0.1, 0.5, 0.9])


def line(x):
    return x @ [0.6, 0.8]


def sample_of(y):
    return Sample.of_table(pd.DataFrame({"x": y}), y[None])


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SurrogateIndices(budget=32),
        pf.SobolIndices(n_samples=32, control=None),
        pf.ShapleyEffects(n_samples=32),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_an_exact_surrogate_settles_them(estimator):
    result = estimator.set_params(random_state=0).fit(NORMAL, line).result_
    quantiles, chances = result.quantiles(LEVELS), result.exceedance([0, 2, 4])
    assert_near(quantiles, stats.norm.ppf(LEVELS))
    assert_near(chances, stats.norm.sf([0, 2, 4]))
    assert quantiles["std_error"].max() < 0.005 and chances["std_error"][4.0] < 1e-6
    assert (quantiles.index.name, chances.index.name) == ("quantile", "threshold")


@pytest.mark.skipif(not hasattr(stats, "quantile_test"), reason="the peer needs SciPy 1.12")
@given(st.integers(10, 200), st.floats(0.02, 0.98))
def test_without_a_surrogate_the_intervals_are_the_classical_ones(n, p):
    y = np.random.default_rng(n).normal(size=n)
    found, t = SampleDistribution(sample_of(y), 0.95), stats.norm.ppf(p)
    wilson = stats.binomtest(int(np.sum(y > t)), n).proportion_ci(method="wilson")
    np.testing.assert_allclose(with_interval(found.exceedance(t), 0.95)[0, 2:], wilson, atol=1e-12)
    peer = stats.quantile_test(y, p=p).confidence_interval()
    np.testing.assert_equal(found.quantile(p)[1:], np.nan_to_num(peer, nan=[-np.inf, np.inf]))


@pytest.mark.parametrize("noise", [0.05, 0.4, 0.9])
def test_a_surrogate_that_is_off_does_not_bias_them(noise):
    """It is shifted, and lacks a skewed part of the output."""
    cheap = WeightedDraws(stats.norm.ppf((np.arange(1024) + 0.5) / 1024), np.full(1024, 2.0**-10))
    cheap = cheap._replace(values=np.random.default_rng(0).permutation(cheap.values))
    truth, rows = stats.exponnorm(0.6 * noise), []
    for rng in map(np.random.default_rng, range(60)):
        s = rng.normal(size=200)
        y = s + rng.exponential(0.6 * noise, 200)
        found = GuidedDistribution(sample_of(y), 0.95, s, cheap, False)
        chance = with_interval(found.exceedance(truth.ppf(0.9)), 0.95)[0, [0, 2, 3]]
        rows.append([found.quantile(0.9) - truth.ppf(0.9), chance - 0.1])
    errors, low, high = np.moveaxis(rows, -1, 0)
    assert_coverage((low <= 0) & (high >= 0), 0.92)
    of_sample = 0.3 / np.sqrt(200) / np.array([truth.pdf(truth.ppf(0.9)), 1])
    assert np.all(np.abs(errors.mean(axis=0)) < of_sample / 2)
    assert np.all(np.sqrt(np.mean(errors**2, axis=0)) < of_sample * (1 + 3 / np.sqrt(2 * 60)))


@over_seeds(6, 100)
def test_the_draws_of_a_bare_crossed_table_count_once(n_seeds):
    held = []
    for rng in map(np.random.default_rng, range(n_seeds)):
        x = pd.DataFrame({"a": rng.normal(size=40)}).merge(
            pd.DataFrame({"b": rng.normal(size=30)}), how="cross"
        )
        result = pf.GivenDataSobol().fit(x, line(x)).result_
        held.append(covers(result.quantiles(LEVELS), stats.norm.ppf(LEVELS)))
    assert_coverage(held, 0.92)
    assert 0.04 < result.exceedance(0)["std_error"].item() < 0.12 and result.surrogate is None


def test_a_bare_table_does_not_pass_for_the_true_distribution():
    x = pf.Inputs(NORMAL).sample(100, random_state=0)
    found = pf.SurrogateIndices(random_state=0).fit_data(x, line(x)).result_.exceedance(0)
    assert found["std_error"].item() == pytest.approx(0.05, rel=0.1)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_counts_losses_and_failed_runs():
    def func(x):
        gaps = np.where(x[:, 1] > 0.5, np.nan, x[:, 1])
        return {"count": x[:, 0], "loss": np.maximum(x[:, 1] - 0.7, 0), "gaps": gaps}

    inputs = {"n": stats.poisson(3), "u": stats.uniform()}
    estimator = pf.SurrogateIndices(budget=64, on_invalid="drop", random_state=0)
    result = estimator.fit(inputs, func).result_
    assert_near(result.exceedance([2, 3]).loc["count"], stats.poisson(3).sf([2, 3]))
    quantiles = result.quantiles([0.9, 0.5])
    assert_near(quantiles, [5, 3, 0.2, 0, 0.45, 0.25])
    assert quantiles.loc[("loss", 0.5)].tolist() == [0, 0, 0, 0]


def test_a_fan_chart_shows_the_quantiles():
    days = np.arange(1, 13)
    estimator = pf.SurrogateIndices(budget=32, random_state=0)
    result = estimator.fit(cube(2), lambda x: x[:, :1] * days).result_
    median = result.plot(kind="distribution").lines[0].get_ydata()
    np.testing.assert_allclose(median, days / 2, rtol=2e-3)
    x, y = result.plot(kind="distribution", output=1).lines[0].get_data()
    np.testing.assert_allclose(x, 2 * y, atol=2e-3)


@pytest.mark.parametrize("given", [90, [0.5, np.nan], [], "P90"])
def test_bad_probabilities(given):
    x = pf.Inputs(NORMAL).sample(20, random_state=0)
    with pytest.raises((ValueError, TypeError), match="probabilities"):
        pf.GivenDataSobol().fit(x, x["a"]).result_.quantiles(given)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_a_capped_output_stays_below_its_cap():
    estimator = pf.SurrogateIndices(budget=128, random_state=0)
    result = estimator.fit(NORMAL, lambda x: np.minimum(line(x), 1.7)).result_
    assert result.quantiles(0.9999)[["estimate", "ci_high"]].values.tolist() == [[1.7, 1.7]]
    chances = result.exceedance([1.7, 1.6, 1.699])
    assert covers(chances, [0, *stats.norm.sf([1.6, 1.699])]).all()
    assert chances["estimate"].sort_index().is_monotonic_decreasing
