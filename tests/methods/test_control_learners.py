"""The default control on what polynomials of the output do not learn."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    Counted,
    assert_coverage,
    assert_identical,
    assert_near,
    covers,
    cube,
    over_seeds,
)
from scipy import special, stats
from sklearn.linear_model import LinearRegression

import pickfreeze as pf
from pickfreeze._methods.control_variate import surrogates


def indices(inputs, func, **options):
    return (
        pf.SobolIndices(**{"n_samples": 128, "random_state": 0, **options})
        .fit(inputs, func)
        .result_
    )


def of_product(ratios):
    """First-order indices, from each factor's variance over its squared mean."""
    return np.asarray(ratios) / (np.prod(1 + np.asarray(ratios)) - 1)


def test_an_exponential_of_a_sum_is_exact():
    slopes = np.linspace(0.2, 1.5, 12)
    result = indices(cube(12), lambda x: -np.exp(x @ slopes))
    ratios = special.exprel(2 * slopes) / special.exprel(slopes) ** 2 - 1
    assert_near(result.first_order, of_product(ratios), slack=0)
    assert result.first_order["std_error"].max() < 1e-9


@pytest.mark.filterwarnings("ignore:The output has a few runs")
def test_a_product_that_changes_sign_is_nearly_exact():
    result = indices(cube(8), lambda x: 3 + np.prod(x - 0.1, axis=1), n_samples=256)
    assert_near(result.first_order, of_product([1 / 12 / 0.4**2] * 8))
    assert result.first_order["std_error"].max() < 1e-5


def test_a_kink_across_several_inputs():
    """E[max(a + b, 0) | a] = φ(a) + a Φ(a) for standard normal inputs."""
    inputs = {name: stats.norm() for name in "abc"}
    first = (
        stats.norm.expect(lambda a: (stats.norm.pdf(a) + a * stats.norm.cdf(a)) ** 2) - 1 / np.pi
    )
    result = indices(inputs, lambda x: np.maximum(x[:, 0] + x[:, 1], 0))
    assert_near(result.first_order, np.array([first, first, 0]) / (1 - 1 / np.pi))
    assert result.first_order["std_error"].max() < 2e-3


def test_a_long_table_is_learnt_by_its_columns():
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(3000, 3)), columns=list("pqr"))
    own = (table["q"] * table["r"] + table["r"]).var(ddof=0)
    result = indices(
        {"fit": pf.Joint(table), "z": stats.norm()}, lambda x: x[:, 1] * x[:, 2] + x[:, 2] + x[:, 3]
    )
    assert_near(result.total_order, np.array([own, 1]) / (own + 1))
    assert result.total_order["std_error"].max() < 1e-5


def test_a_linear_model_of_grouped_normal_inputs_is_exact():
    inputs, groups = (
        {name: stats.norm() for name in "abcde"},
        {"g": ["a", "b", "c"], "h": ["d", "e"]},
    )
    for seed in range(3):
        result = indices(inputs, lambda x: x @ np.arange(1.0, 6), groups=groups, random_state=seed)
        assert_near(result.first_order, [14 / 55, 41 / 55])
        assert result.first_order["std_error"].max() < 1e-5


@pytest.mark.parametrize("d", [3, 6])
def test_shapley_effects_of_a_product(d):
    """A Shapley effect is the integral over t of r_j Π (1 + t r_k), for the other inputs k."""
    ratios, t = np.linspace(0.02, 0.2, d), np.polynomial.Polynomial([0, 1])
    truth = [(r * np.prod([1 + t * k for k in ratios if k != r])).integ()(1) for r in ratios]
    inputs = {f"x{j}": stats.gamma(1 / r) for j, r in enumerate(ratios)}
    result = (
        pf.ShapleyEffects(n_samples=128, random_state=0)
        .fit(inputs, lambda x: x.prod(axis=1))
        .result_
    )
    assert_near(result.shapley, truth / np.sum(truth))
    assert result.shapley["std_error"].max() < 1e-3


@pytest.mark.filterwarnings("ignore:The output does not seem to follow")
def test_it_goes_on_learning_only_while_that_pays(monkeypatch):
    sizes, split = [], surrogates._split
    monkeypatch.setattr(surrogates, "_split", lambda head, n: sizes.append(n) or split(head, n))
    indices(cube(2), lambda x: x[:, 0] * x[:, 1], n_samples=2**14)
    assert sizes == [512]
    waves = indices(
        cube(2),
        lambda x: np.sin(18 * np.pi * x[:, 0]) * np.sin(10 * np.pi * x[:, 1]),
        n_samples=2**13,
    )
    assert max(sizes) == 2**13
    assert_near(waves.total_order, [1, 1])


NORMAL = {"a": stats.norm(), "b": stats.norm(0, 2), "c": stats.norm()}
LEVEL = np.exp(0.1 * 5**0.5 * stats.norm.isf(0.01))


def growth(x):
    return np.exp(0.1 * (x[:, 0] + x[:, 1]))


def event_indices():
    """Two events whose margins have the correlation ρ occur together with a bivariate chance."""
    both = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([stats.norm.ppf(0.01)] * 2)
        for r in (0.2, 0.8)
    ]
    first = (np.array(both) - 0.01**2) / (0.01 * 0.99)
    return np.r_[first, 0], np.r_[1 - first[::-1], 0]


def test_the_indices_of_an_event():
    func, (first, total) = Counted(growth), event_indices()
    result = indices(NORMAL, func, threshold=LEVEL, n_samples=1024)
    assert_near(result.first_order, first, slack=1e-4)
    assert_near(result.total_order, total, slack=1e-4)
    assert_near(result.probability, 0.01)
    assert (result.total_order["ci_high"] - result.total_order["ci_low"]).max() < 0.1
    assert func.runs == 5 * 1024 and result.threshold == LEVEL
    assert f"exceeds {LEVEL:g} with probability" in repr(result)
    runs = result.runs
    np.testing.assert_allclose(runs["f"], growth(runs[list(NORMAL)].to_numpy()))
    assert_identical(pf.SobolIndices(threshold=LEVEL).fit_runs(NORMAL, runs).result_, result)
    plain = pf.SobolIndices(threshold=LEVEL, control=None).fit_runs(NORMAL, runs).result_
    by_hand = pf.SobolIndices(control=None).fit_runs(
        NORMAL, runs.assign(f=1.0 * (runs["f"] > LEVEL))
    )
    assert_identical(plain, by_hand.result_)
    assert by_hand.result_.probability is None


@pytest.mark.filterwarnings("ignore:The output (has a few runs|does not seem)")
def test_an_event_that_the_surrogate_misplaces():
    """A ripple that nothing learns acts like noise on the margin, and belongs to input c."""

    def func(x):
        return x[:, 0] + x[:, 1] + stats.norm.ppf(1e5 * x[:, 2] % 1) / 2

    level, rho = 5.25**0.5 * stats.norm.isf(0.05), np.array([4.25, 1.25, 5]) / 5.25
    both = [
        stats.multivariate_normal(cov=[[1, r], [r, 1]]).cdf([stats.norm.ppf(0.05)] * 2) for r in rho
    ]
    total, hits = (0.05 - np.array(both)) / (0.05 * 0.95), []
    for seed, control in enumerate(["auto", LinearRegression()] * 3):
        result = indices(
            NORMAL, func, threshold=level, control=control, n_samples=256, random_state=seed
        )
        hits.append(covers(result.total_order, total))
    assert_coverage(hits)


def test_events_of_several_outputs_and_one_that_never_occurs():
    with pytest.warns(pf.PickFreezeWarning, match="'never' lies on one side"):
        result = indices(
            cube(2), lambda x: {"often": x.sum(axis=1), "never": -x[:, 0]}, threshold=1
        )
    assert_near(result.first_order.loc["often"], [1 / 3, 1 / 3])
    assert_near(result.probability.loc[["often"]], 0.5)
    with pytest.raises(ValueError, match="threshold"):
        indices(cube(2), lambda x: pytest.fail("was run"), threshold=np.nan)


def test_noise_with_a_long_tail():
    def func(x, rng):
        return (x[:, 0] + 2 * x[:, 1]) * 12**0.5 + 5**0.5 * (rng.exponential(size=len(x)) - 1)

    result, plain = (
        indices(cube(3), func, stochastic=True, n_samples=1024, control=c) for c in ("auto", None)
    )
    assert_near(result.total_order, [0.1, 0.4, 0])
    widths = [(r.total_order["ci_high"] - r.total_order["ci_low"]).max() for r in (result, plain)]
    assert widths[0] < widths[1] / 2
    single = pf.SurrogateIndices(stochastic=True, budget=1024).fit(cube(3), func).result_
    for each in (result, plain, single):
        of_mean = each.of_mean_response()
        assert_near(of_mean.first_order, [0.2, 0.8, 0])
        assert_near(of_mean.total_order, [0.2, 0.8, 0])
        assert of_mean.noise_share is None and "mean response" in repr(of_mean)
        assert "total order of mean" in repr(each)
    with pytest.raises(ValueError, match="stochastic=True"):
        indices(cube(1), None, control=None).of_mean_response()


def test_a_threshold_at_a_value_of_a_count():
    counts = {name: stats.randint(0, 4) for name in "ab"}
    result = indices(counts, lambda x: x.sum(axis=1), threshold=4)
    assert_near(result.probability, 3 / 16)
    assert result.control_r2 == pytest.approx(1)


@over_seeds(3, 8)
def test_a_second_mode_that_few_runs_show(n_seeds):
    """The event needs both a + b and c to be large enough, but c is seldom too small."""
    chance, hits = stats.norm.sf(2.4 / 5**0.5 * 2) * stats.norm.cdf(1.8), []
    for seed in range(n_seeds):
        estimator = pf.SobolIndices(n_samples=256, threshold=2.4, random_state=seed)
        with warnings.catch_warnings(action="ignore", category=pf.PickFreezeWarning):
            estimator.fit(NORMAL, lambda x: np.minimum(x[:, 0] + x[:, 1] / 4, 4.2 + x[:, 2]))
        hits.append(covers(estimator.result_.probability, chance))
    assert_coverage(hits)


@pytest.mark.parametrize("control", ["auto", None])
def test_an_event_that_no_run_had(control):
    with pytest.warns(pf.PickFreezeWarning, match="one side of the threshold"):
        result = indices(NORMAL, growth, threshold=100, control=control)
    assert result.probability.iloc[0, [0, 2, 3]].tolist() == pytest.approx(
        [0, 0, 1 - 0.025 ** (1 / 256)]
    )


def test_quadrature_far_out_in_a_tail_is_quiet():
    mix = stats.dirichlet([0.3, 0.5, 2])
    result = indices({"mix": pf.Joint(mix), "z": stats.norm()}, lambda x: x[:, 1] + x[:, 3])
    assert_near(result.total_order, np.array([mix.var()[1], 1]) / (mix.var()[1] + 1))


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.usefixtures("first_learner_only")
@over_seeds(4, 40)
def test_a_probability_is_never_falsely_small(n_seeds):
    """The first points of the surrogate's sample, and the runs, mostly lack the event."""
    for seed in range(n_seeds):
        estimator = pf.SobolIndices(n_samples=128, threshold=3 * 6**0.5, random_state=seed)
        result = estimator.fit(NORMAL, lambda x: x.sum(axis=1)).result_
        assert_near(result.probability, stats.norm.sf(3))
        if result.total_order["estimate"].isna().any():
            assert "cannot rank the inputs" in " ".join(result._findings())
