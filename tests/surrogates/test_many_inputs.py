"""Hundreds of inputs."""

import numpy as np
import pytest
from helpers import assert_near, cube

import pickfreeze as pf


@pytest.mark.slow
def test_every_slope_counts_and_an_interaction_of_idle_inputs_is_found():
    d = 160
    slopes = np.r_[0, 0, np.linspace(0.2, 0.1, d - 2)]

    def func(x):
        return x @ slopes + (2 * x[:, 0] - 1) * (2 * x[:, 1] - 1)

    result = pf.SurrogateIndices(budget=1024, random_state=0).fit(cube(d), func).result_
    whole = slopes @ slopes / 12 + 1 / 9
    assert_near(result.first_order, slopes**2 / 12 / whole)
    assert_near(result.total_order, (slopes**2 / 12 + (slopes == 0) / 9) / whole)
    assert result.surrogate_r2 > 0.999


@pytest.mark.parametrize("seed", range(3))
def test_kinks_without_a_trend_are_found_among_fifty_inputs(seed):
    """Sobol's g-function of five inputs, whose total indices have a closed form."""
    a = np.array([0, 0.5, 1, 2, 3])

    def func(x):
        return np.prod((np.abs(4 * x[:, ::10] - 2) + a) / (1 + a), axis=1)

    result = pf.SurrogateIndices(budget=200, random_state=seed).fit(cube(50), func).result_
    alone = 1 / 3 / (1 + a) ** 2
    totals = alone / (1 + alone) / (1 - 1 / np.prod(1 + alone))
    assert_near(result.total_order.iloc[::10], totals)
    assert result.surrogate_r2 > 0.95
