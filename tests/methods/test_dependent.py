"""Dependent inputs and Shapley effects."""

import itertools
from math import comb

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, assert_calibrated, assert_near, cube, over_seeds
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

SUM = problems.dependent_sum()


def shapley_from(closed, d):
    """By the definition, from Var E[f | X_u] for each subset u."""
    effects = np.zeros(d)
    for j in range(d):
        for size in range(d):
            for u in itertools.combinations(set(range(d)) - {j}, size):
                effects[j] += (closed([*u, j]) - closed([*u])) / (d * comb(d - 1, size))
    return effects / closed(list(range(d)))


def linear_gaussian(d):
    matrix = 0.6 ** np.abs(np.subtract.outer(range(d), range(d)))
    slopes = np.array([2, -1, 1, 0, 0.5, 1][:d])

    def closed(u):
        return (
            matrix[u] @ slopes @ np.linalg.solve(matrix[np.ix_(u, u)], matrix[u] @ slopes)
            if u
            else 0
        )

    inputs = pf.Inputs({f"x{j}": stats.lognorm(1) for j in range(d)}, correlation=matrix)
    return inputs, lambda x: np.log(x) @ slopes, closed


@pytest.mark.parametrize("method", ["saltelli", "v3"])
@pytest.mark.parametrize("sampling", ["sobol", "random"])
def test_indices(method, sampling):
    estimator = pf.SobolIndices(method=method, sampling=sampling, n_samples=2**14, random_state=0)
    result = estimator.fit(SUM.inputs, SUM.func).result_
    assert_near(result.first_order, [0.125, 0.5, 0.78125])
    assert_near(result.total_order, [0.125, 0.09375, 0.375])
    assert "first order may exceed total" in " ".join(repr(result).split())


def test_groups_and_the_papers_estimators():
    inputs, func, closed = linear_gaussian(4)
    total = closed([0, 1, 2, 3])
    result = (
        pf.SobolIndices(groups={"g": ["x0", "x2"]}, n_samples=2**13, random_state=0)
        .fit(inputs, func)
        .result_
    )
    assert_near(result.first_order.loc["g"], closed([0, 2]) / total)
    assert_near(result.total_order.loc["g"], 1 - closed([1, 3]) / total)
    for estimator in (
        pf.PickFreezeVariance(),
        pf.MauntzVariance(),
        pf.NestedVariance(),
        pf.ConditionalMoment(),
    ):
        assert_near(
            estimator.set_params(random_state=0).fit(inputs.given("x3", "x1"), func).result_,
            closed([1, 3]),
        )


def test_a_labelled_matrix_is_matched_by_name():
    matrix = pd.DataFrame([[0.5, 1], [1, 0.5]], index=["x3", "x2"], columns=["x2", "x3"])
    np.testing.assert_array_equal(
        pf.Inputs(cube(3), correlation=matrix).correlation, SUM.inputs.correlation
    )


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 1]], "unit diagonal"),
        ([[1, 1.2], [1.2, 1]], "positive definite"),
        ([[1, 1], [1, 1]], "positive definite"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        (np.eye(3), "shape"),
        (pd.DataFrame(np.eye(2), ["x1", "z"], ["x1", "z"]), "input names"),
    ],
)
def test_bad_matrices(matrix, message):
    with pytest.raises(ValueError, match=message):
        pf.Inputs(cube(2), correlation=matrix)


@pytest.mark.slow
def test_discrete_inputs_condition_on_their_values_not_on_their_scores():
    """Two coins and a normal. The oracle bins a large joint sample from NumPy."""
    matrix = np.array([[1, 0.7, 0.6], [0.7, 1, 0.8], [0.6, 0.8, 1]])
    inputs = pf.Inputs(
        {"a": stats.bernoulli(0.5), "b": pf.Categorical([0, 1], [0.7, 0.3]), "z": stats.norm()},
        correlation=matrix,
    )
    z = np.random.default_rng(0).multivariate_normal(np.zeros(3), matrix, 10**6)
    table = pd.DataFrame({"a": z[:, 0] > 0, "b": z[:, 1] > stats.norm.ppf(0.7), "z": z[:, 2]})
    a, b, both = (table.groupby(by)["z"].transform("mean").var() for by in ("a", "b", ["a", "b"]))
    result = (
        pf.SobolIndices(n_samples=2**15, control=None, random_state=0)
        .fit(inputs, lambda x: x[:, 2])
        .result_
    )
    assert_near(result.first_order, [a, b, 1], slack=0.003)
    assert_near(result.total_order, [0, 0, 1 - both], slack=0.003)
    given = pf.PickFreezeVariance(n_samples=10**5, random_state=0).fit(
        inputs.given("a", "b"), lambda x: x[:, 2]
    )
    assert_near(given.result_, both, slack=0.003)
    closed = {(): 0, (0,): a, (1,): b, (0, 1): both}
    truth = shapley_from(lambda u: closed.get(tuple(sorted(u)), 1), 3)
    effects = pf.ShapleyEffects(n_samples=512, random_state=0).fit(inputs, lambda x: x[:, 2])
    assert_near(effects.result_.shapley, truth, slack=0.003)


@pytest.mark.parametrize("problem", [SUM, ISHIGAMI])
def test_shapley_effects(problem):
    table = (
        pf.ShapleyEffects(n_samples=20_000, random_state=0)
        .fit(problem.inputs, problem.func)
        .result_.shapley
    )
    assert_near(table, problem.shapley)
    assert table["estimate"].sum() == pytest.approx(1, abs=1e-12)
    assert SUM.shapley.tolist() == [0.125, 0.296875, 0.578125]


@pytest.mark.parametrize(("d", "runs"), [(4, 16), (6, 7)])
@over_seeds(35, 100)
def test_subsets_and_permutations_have_honest_errors(d, runs, n_seeds):
    inputs, func, closed = linear_gaussian(d)
    estimator = pf.ShapleyEffects(n_samples=500, batch_size=500, control=None)
    results = [
        estimator.set_params(random_state=s).fit(inputs, func).result_ for s in range(n_seeds)
    ]
    assert results[0].n_evaluations == 500 * runs
    tables = [result.shapley for result in results]
    assert_calibrated(
        [t["estimate"] for t in tables], [t["std_error"] for t in tables], shapley_from(closed, d)
    )


def test_thirty_inputs_and_groups():
    slopes = np.append(np.linspace(0.5, 2, 29), 0)
    estimator = pf.ShapleyEffects(n_samples=2000, random_state=0)
    table = estimator.fit(cube(30), lambda x: x @ slopes).result_.shapley
    assert_near(table, slopes**2 / np.sum(slopes**2))
    assert table["estimate"].sum() == pytest.approx(1) and table["estimate"].iloc[-1] == 0
    table = (
        estimator.set_params(groups={"pair": ["x2", "x3"]})
        .fit(SUM.inputs, SUM.func)
        .result_.shapley
    )
    assert_near(table, [0.125, 0.875])
