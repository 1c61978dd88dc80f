"""Many outputs share the control's terms, which must not cost them their accuracy."""

import numpy as np
import pytest
from helpers import assert_near
from scipy import special, stats

import pickfreeze as pf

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


@pytest.mark.parametrize(
    ("marginal", "rule", "n_controlled"),
    [
        (stats.lognorm(0.4), (np.exp(0.4 * Z), NORMAL), 1),  # one family cannot suit both ends
        (stats.bernoulli(0.2), (np.array([0.0, 1.0]), np.array([0.8, 0.2])), 12),
        (stats.poisson(2), COUNT, 12),
    ],
    ids=["lognormal", "switch", "count"],
)
@pytest.mark.parametrize("seed", range(3))
def test_inputs_that_are_not_uniform(marginal, rule, n_controlled, seed):
    estimator = pf.SobolIndices(n_samples=256, random_state=seed)
    estimator.fit({"a": marginal, "b": stats.uniform()}, from_straight_to_levelling_off)
    table = estimator.result_.total_order
    assert_near(table, totals_on_grid(from_straight_to_levelling_off, rule, GRID), slack=1e-4)
    assert estimator.result_.control_weight.iloc[:n_controlled].min() > 0.9


def test_the_rare_values_of_a_count_do_not_spoil_the_control():
    """Its interactions could fit the few rows with those values, and be far off between them."""
    inputs = {"a": stats.poisson(2), "b": stats.uniform()}
    truth = totals_on_grid(from_straight_to_levelling_off, COUNT, GRID)

    def error(control):
        estimators = (
            pf.SobolIndices(n_samples=256, control=control, random_state=seed) for seed in range(12)
        )
        results = (each.fit(inputs, from_straight_to_levelling_off).result_ for each in estimators)
        return np.sqrt(np.mean([(r.total_order["estimate"] - truth) ** 2 for r in results]))

    assert error("auto") < error(None) / 2
