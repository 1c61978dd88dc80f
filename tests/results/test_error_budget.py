"""The width of each interval, by its source."""

import numpy as np
import pytest
from helpers import cube
from scipy import stats

import pickfreeze as pf


def test_sampling_is_students_width_and_rare_rows_are_the_rest():
    estimator = pf.SobolIndices(n_samples=256, control=None, sampling="random", random_state=0)
    result = estimator.fit(cube(2), lambda x: np.exp(5 * x.prod(axis=1))).result_
    table, budget = result.total_order, result.error_budget.loc["total_order"]
    student = 2 * stats.t.ppf(0.975, 255) * table["std_error"]
    np.testing.assert_allclose(budget["sampling"], student, 1e-6)
    np.testing.assert_allclose(budget["rare_rows"], table.ci_high - table.ci_low - student, 1e-5)
    assert budget["rare_rows"].min() > 0


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.parametrize("estimator", [pf.SobolIndices, pf.SurrogateIndices])
def test_an_exact_fit_of_a_long_tail_leaves_only_extrapolation(estimator):
    inputs = {"a": stats.pareto(2.5), "b": stats.norm()}
    result = estimator(n_samples=64, random_state=0).fit(inputs, lambda x: x.sum(axis=1)).result_
    budget = result.error_budget.loc["total_order"]
    assert (budget["extrapolation"] > 0.9 * budget.sum(axis=1)).all()
