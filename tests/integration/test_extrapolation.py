"""The control does not vouch for a long tail that no run has reached."""

import numpy as np
import pytest
from helpers import assert_coverage, assert_near, covers, over_seeds
from scipy import stats

import pickfreeze as pf

WITH_OUTLIER = np.r_[np.random.default_rng(0).normal(size=4999), 60]
SKEWED = stats.lognorm(1.3)
GRID = SKEWED.ppf((np.arange(10**6) + 0.5) / 10**6)


@pytest.mark.filterwarnings("ignore:The output has a few runs")
@pytest.mark.parametrize(
    ("given", "values", "effect"),
    [
        (WITH_OUTLIER, WITH_OUTLIER, lambda a: np.minimum(a, 4)),
        (WITH_OUTLIER, WITH_OUTLIER, lambda a: a),
        (SKEWED, GRID, lambda a: np.minimum(a, 50) / 4),
    ],
)
@over_seeds(4, 12)
def test_a_cap_beyond_the_runs_is_allowed_for(given, values, effect, n_seeds):
    variance, hits = effect(values).var(), []
    for seed in range(n_seeds):
        estimator = pf.SobolIndices(n_samples=128, batch_size=128, random_state=seed)
        estimator.fit({"a": given, "b": stats.norm()}, lambda x: effect(x[:, 0]) + x[:, 1])
        hits.append(covers(estimator.result_.first_order, np.array([variance, 1]) / (variance + 1)))
    assert_coverage(hits)


def test_a_model_that_tames_the_tail_keeps_its_narrow_intervals():
    estimator = pf.SobolIndices(n_samples=256, random_state=0)
    estimator.fit({"a": SKEWED, "b": stats.uniform()}, lambda x: SKEWED.cdf(x[:, 0]) + x[:, 1])
    first = estimator.result_.first_order
    assert covers(first, 0.5).all() and first["std_error"].max() < 1e-4


@pytest.mark.parametrize(
    ("count", "effect", "rows"),
    [
        (stats.nchypergeom_fisher(30, 12, 10, 1.5), lambda k: 1.0 * (k <= 4), 32),
        (stats.poisson(2), np.sqrt, 32),
        (stats.poisson(3), lambda k: np.minimum(k, 3), 128),
    ],
    ids=["step", "root", "cap"],
)
@over_seeds(2, 6)
def test_a_curve_through_all_the_values_of_a_count_says_nothing_of_the_next(
    count, effect, rows, n_seeds
):
    values, hits = np.arange(60.0), []
    p = count.pmf(values)
    inputs = {"a": count, "b": stats.norm(0, np.sqrt(np.cov(effect(values), aweights=p, ddof=0)))}
    for seed in range(n_seeds):
        estimator = pf.SobolIndices(n_samples=rows, batch_size=rows, random_state=seed)
        estimator.fit(inputs, lambda x: effect(x[:, 0]) + x[:, 1])
        assert_near(estimator.result_.total_order, [0.5, 0.5])
        hits.append(covers(estimator.result_.total_order, 0.5))
    assert_coverage(hits)


def test_a_pair_of_counts_that_no_run_had_is_not_made_up():
    """A term that is zero on all the runs costs nothing in the fit, but has a variance."""
    inputs = {"a": stats.poisson(0.3), "b": stats.randint(1, 5), "c": stats.poisson(0.2)}
    alone, together = np.array([0.3 * 2.5**2, 0.3**2 * 1.25, 0.2]), 0.3 * 1.25
    truth = (alone + np.array([0.5, 0.5, 0]) * together) / (alone.sum() + together)
    for seed in range(8):
        estimator = pf.ShapleyEffects(n_samples=256, batch_size=256, random_state=seed)
        result = estimator.fit(inputs, lambda x: x[:, 0] * x[:, 1] + x[:, 2]).result_
        assert_near(result.shapley, truth)
