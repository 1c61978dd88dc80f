"""Many outputs are learnt together, which must not cost them their accuracy."""

import numpy as np
import pytest
from helpers import assert_near, over_seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pickfreeze as pf
from pickfreeze._surrogates.outputs import output_sets, representatives

TIMES = np.linspace(0, 1, 12)
Z = np.linspace(-8, 8, 1601)
NORMAL = special.softmax(-(Z**2) / 2)
GRID = (np.arange(400) + 0.5) / 400, np.full(400, 1 / 400)
COUNT = np.arange(30.0), stats.poisson.pmf(np.arange(30), 2)


def totals_on_grid(func, a, b):
    """Of two inputs, each given as its nodes and weights: ``(outputs × inputs,)``."""
    (x, p), (y, q) = a, b
    f = func(np.column_stack([x.repeat(len(y)), np.tile(y, len(x))])).reshape(len(x), len(y), -1)

    def mean_square(deviations):
        return np.einsum("i,j,ijk->k", p, q, deviations**2)

    whole = mean_square(f - np.einsum("i,j,ijk->k", p, q, f))
    of_a = mean_square(f - np.einsum("i,ijk->jk", p, f))
    of_b = mean_square(f - np.einsum("j,ijk->ik", q, f)[:, None])
    return (np.array([of_a, of_b]) / whole).T.ravel()


def from_straight_to_levelling_off(x):
    """Each end of the series is best fitted by another family of the first input's polynomials."""
    a, b = x[:, :1], x[:, 1:]
    return (1 - TIMES) * a * (1 + b) + TIMES * (2 * np.tanh(2 * a - 2) + b) + TIMES**2 * np.sqrt(a)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("marginal", "rule"),
    [
        (stats.lognorm(0.4), (np.exp(0.4 * Z), NORMAL)),
        (stats.bernoulli(0.2), (np.array([0.0, 1.0]), np.array([0.8, 0.2]))),
        (stats.poisson(2), COUNT),
    ],
    ids=["lognormal", "switch", "count"],
)
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_are_not_uniform(marginal, rule, seed):
    estimator = pf.SobolIndices(n_samples=256, random_state=seed)
    estimator.fit({"a": marginal, "b": stats.uniform()}, from_straight_to_levelling_off)
    table = estimator.result_.total_order
    assert_near(table, totals_on_grid(from_straight_to_levelling_off, rule, GRID), slack=1e-4)
    assert estimator.result_.control_weight.min() > 0.9


@pytest.mark.usefixtures("first_learner_only")
@over_seeds(4, 12)
def test_the_rare_values_of_a_count_do_not_spoil_the_control(n_seeds):
    """Its interactions could fit the few rows with those values, and be far off between them."""
    inputs = {"a": stats.poisson(2), "b": stats.uniform()}
    truth = totals_on_grid(from_straight_to_levelling_off, COUNT, GRID)

    def error(control):
        estimators = (
            pf.SobolIndices(n_samples=256, control=control, random_state=seed)
            for seed in range(n_seeds)
        )
        results = (each.fit(inputs, from_straight_to_levelling_off).result_ for each in estimators)
        return np.sqrt(np.mean([(r.total_order["estimate"] - truth) ** 2 for r in results]))

    assert error("auto") < error(None) / 2


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [pf.SobolIndices, pf.SurrogateIndices])
@pytest.mark.parametrize("spread", [0.0, 0.5], ids=["multiples", "other exponents"])
def test_many_power_laws_are_as_exact_as_one(estimator, spread):
    """Each factor's variance over its squared mean is exp(σ² p²) − 1."""
    powers = 1 + spread * np.outer([-1, 0.5, 1], np.linspace(0, 1, 20))
    ratios = np.expm1(0.3**2 * powers.T**2)
    truth = ratios / (np.prod(1 + ratios, axis=1, keepdims=True) - 1)
    result = (
        estimator(n_samples=128, random_state=0)
        .fit(
            dict.fromkeys("abc", stats.lognorm(0.3)),
            lambda x: np.exp(np.log(x) @ powers) * np.arange(1, 21),
        )
        .result_
    )
    assert_near(result.first_order, truth.ravel())
    assert result.first_order["std_error"].max() < 1e-4


@given(st.integers(1, 6), st.integers(0, 999))
def test_there_are_as_many_representatives_as_the_rank(rank, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(30, rank)) @ rng.normal(size=(rank, 100)) + rng.normal(size=(30, 1))
    chosen = representatives(y, 1e-20)
    assert len(chosen) == rank == np.linalg.matrix_rank(np.diff(y[chosen]))
    assert representatives(rng.normal(size=(30, 100)), 1e-3) == []


def test_a_few_unlike_outputs_are_learnt_alone():
    y = np.random.default_rng(0).normal(size=(12, 100))
    assert len(output_sets(y)) == 12 and len(output_sets(np.outer(np.arange(12), y[0]))) == 1
