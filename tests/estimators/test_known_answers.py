"""The paper's estimators on models whose answers are known."""

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, assert_calibrated, assert_near
from sklearn.base import clone

import pickfreeze as pf
from pickfreeze import problems

EXAMPLES = [problems.example_1(), problems.example_2(), problems.example_3()]
VARIANCES = [
    pf.PickFreezeVariance("v1"),
    pf.PickFreezeVariance("v2"),
    pf.PickFreezeVariance(),
    pf.MauntzVariance(),
    pf.NestedVariance(n_inner=8),
    pf.NestedVariance(),
]


@pytest.mark.parametrize("problem", EXAMPLES)
def test_the_examples_moments(problem):
    moments = [problem.moment(m) for m in range(2, 7)]
    assert moments == pytest.approx([1 / 36, 0, 1 / 528, 0, 5 / 27456], abs=1e-14)


def test_the_other_problems_moments():
    assert [problems.queue().mean, problems.queue().variance] == pytest.approx(
        [3.054302, 0.671237], abs=1e-6
    )
    assert problems.value_of_data(10, 2, 3).variance == pytest.approx(0.04 * 10 / 15)


@pytest.mark.filterwarnings("ignore:The output has a few runs")
@pytest.mark.parametrize("problem", [*EXAMPLES, problems.queue(20), problems.value_of_data()])
@pytest.mark.parametrize("estimator", VARIANCES, ids=repr)
def test_variances(estimator, problem):
    result = clone(estimator).set_params(budget=10**6, random_state=0).fit(problem.model).result_
    assert_near(result, problem.variance)
    assert_near(result.summary().loc["mean"], problem.mean)
    assert result.std_error < 0.3 * problem.variance


@pytest.mark.parametrize("order", [1, 2, 3, 4, 5, 6, 8])
@pytest.mark.parametrize("central", [True, False])
def test_moments(order, central):
    problem = problems.value_of_data()
    estimator = pf.ConditionalMoment(order, central=central, n_samples=50_000, random_state=0)
    assert_near(estimator.fit(problem.model).result_, problem.moment(order, central=central))


def test_the_variance_decomposition():
    table = pf.PickFreezeVariance(n_samples=10**5, random_state=0).fit(EXAMPLE).result_.summary()
    rows = ["explained_variance", "residual_variance", "total_variance", "explained_share", "mean"]
    assert list(table.index) == rows
    assert_near(table, [1 / 36, 1 / 2, 19 / 36, 1 / 19, 1 / 2])


def test_unequal_inner_sizes_have_honest_errors():
    estimator = pf.NestedVariance(n_inner=[1, 2, 30, 4] * 100, batch_size=200)
    results = [estimator.set_params(random_state=s).fit(EXAMPLE).result_ for s in range(200)]
    assert results[0].n_evaluations == 3700
    assert_calibrated([r.estimate for r in results], [r.std_error for r in results], 1 / 36)


def test_a_fair_coin_gets_an_interval_although_its_gradient_vanishes():
    result = pf.PickFreezeVariance().fit_values([[0, 0], [1, 1]] * 50).result_
    assert result.ci_low < 0.25 < result.ci_high


def test_u_takes_its_third_run_from_sample_x():
    class Marked:
        sample_y, sample_x_given_y = EXAMPLE.sample_y, staticmethod(lambda y, rng: 0 * y + 1)

        def sample_x(self, n, rng):
            return np.full(n, -2.0)

    with pytest.warns(pf.PickFreezeWarning, match="theory rules out"):  # no model has such draws
        result = pf.MauntzVariance(n_samples=50, random_state=0).fit(Marked()).result_
    assert result.estimate == pytest.approx(1 * (1 + 2))


@pytest.mark.parametrize(
    "estimator", [*VARIANCES[2:5], pf.NestedVariance(n_inner=[2, 3] * 2000)], ids=repr
)
@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda y: pd.Series(y, index=np.arange(len(y))[::-1] + 5), lambda y: y.to_numpy()),
        (lambda y: pd.DataFrame({"a": y, "b": "text"}), lambda y: y["a"].to_numpy()),
        (lambda y: y[:, None, None] * np.ones((2, 3)), lambda y: y[:, 1, 2]),
        (list, np.asarray),
    ],
)
def test_draws_of_any_container(estimator, wrap, unwrap):
    model = pf.Model(
        lambda n, rng: wrap(EXAMPLE.sample_y(n, rng)),
        lambda y, rng: wrap(EXAMPLE.sample_x_given_y(unwrap(y), rng)),
        f=unwrap,
    )
    estimator = clone(estimator).set_params(n_samples=4000, batch_size=1000, random_state=0)
    assert estimator.fit(model).result_.estimate == estimator.fit(EXAMPLE).result_.estimate


def test_named_outputs():
    estimator = pf.PickFreezeVariance(random_state=0)
    result = estimator.fit(EXAMPLE, lambda x: pd.DataFrame({"one": x, "two": 2 * x})).result_
    assert list(result.estimate.index) == ["one", "two"]
    assert_near(result, [1 / 36, 4 / 36])
