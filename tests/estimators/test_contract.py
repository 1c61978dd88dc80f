"""What every estimator promises."""

import dataclasses
import inspect
import pickle
import random

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, NUMBERS, Counted, assert_identical, cube, fit, jump
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

import pickfreeze as pf


def two_options(x):
    return np.c_[x, 1 - x]


@pytest.fixture(params=[*ESTIMATORS, "GivenData", "Value"])
def any_estimator(request):
    """An estimator, and a function that fits it."""
    if request.param == "Value":
        estimator = pf.ValueOfInformation(n_samples=16, random_state=0)
        return estimator, lambda estimator: estimator.fit(cube(1), two_options).result_
    if request.param != "GivenData":
        return ESTIMATORS[request.param](n_samples=256, random_state=0), fit
    x = np.random.default_rng(0).random((90, 3))
    estimator = pf.GivenDataSobol(groups={"both": ["x0", "x1"]}, random_state=0)
    return estimator, lambda estimator: estimator.fit(x, jump(x)).result_


@pytest.fixture(params=ESTIMATORS)
def make(request):
    return ESTIMATORS[request.param]


def test_parameters_are_only_stored(any_estimator):
    estimator, _ = any_estimator
    names = list(inspect.signature(type(estimator)).parameters)
    odd = {name: object() for name in names}
    assert vars(type(estimator)(**odd)) == odd
    assert clone(estimator).set_params(**odd).get_params() == odd
    assert all(name in type(estimator).__doc__ for name in names)


def test_fit_state_clone_and_pickle(any_estimator):
    estimator, run = any_estimator
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)
    before = estimator.get_params()
    result = run(estimator)
    check_is_fitted(estimator)
    assert estimator.get_params() == before
    assert not hasattr(clone(estimator), "result_")
    assert_identical(pickle.loads(pickle.dumps(estimator)).result_, result)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.n_samples = 1


def test_seeds_and_global_state(any_estimator):
    estimator, run = any_estimator
    state = pickle.dumps((np.random.get_state(), random.getstate()))
    first = run(estimator)
    assert_identical(run(estimator), first)
    for other in (1, None):
        assert not run(estimator.set_params(random_state=other)).to_frame().equals(first.to_frame())
    assert pickle.dumps((np.random.get_state(), random.getstate())) == state


@pytest.mark.parametrize(
    "kind", [np.random.SeedSequence, np.random.default_rng, np.random.RandomState]
)
def test_every_kind_of_random_state(kind):
    a, b, c = (fit(pf.PickFreezeVariance(n_samples=50, random_state=kind(s))) for s in (3, 3, 4))
    assert a.estimate == b.estimate != c.estimate


def test_a_failed_fit_leaves_no_result(any_estimator):
    estimator, run = any_estimator
    run(estimator)
    with pytest.raises(ValueError, match="confidence_level"):
        run(estimator.set_params(confidence_level=95))
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)


def test_the_long_table_and_its_intervals(any_estimator):
    estimator, run = any_estimator
    wide, narrow = (run(estimator.set_params(confidence_level=c)).to_frame() for c in (0.99, 0.5))
    assert list(wide) == ["output", "quantity", "input", *NUMBERS]
    pd.testing.assert_series_equal(wide["estimate"], narrow["estimate"])
    for table, z in ((wide, 2.576), (narrow, 0.674)):
        sides = [table["ci_high"] - table["estimate"], table["estimate"] - table["ci_low"]]
        shorter = np.min(sides, axis=0)
        if isinstance(estimator, pf.SurrogateIndices | pf.ValueOfInformation):  # a bracket
            is_exact = (table["quantity"] == "shortfall") & (table["estimate"] == 0)  # the best's
            assert np.all(shorter >= 0) and np.all((np.sum(sides, axis=0) > 0) | is_exact)
            continue
        assert np.all(shorter >= z * table["std_error"] - 1e-15)
        # A cube has rare rows on both sides, and so has a control that may misplace a jump.
        has_control = getattr(estimator, "control", None) is not None
        if not isinstance(estimator, pf.ConditionalMoment) and not has_control:
            np.testing.assert_allclose(shorter, z * table["std_error"], 0.05, 1e-15)


@pytest.mark.filterwarnings("ignore:The output has a few runs")
@pytest.mark.parametrize("budget", [97, 1001, 5003])
def test_budget_is_never_exceeded(make, budget):
    func = Counted()
    result = fit(make(budget=budget, random_state=0), func)
    assert budget / 2 < func.runs == result.n_evaluations <= budget


def test_memory_follows_the_batch(make):
    sizes = []
    fit(make(n_samples=256, batch_size=8), lambda x: sizes.append(len(x)) or jump(x))
    assert len(sizes) >= 32 and max(sizes) <= 8 * 64


@pytest.mark.parametrize("name", ["V", "U", "Z", "Sobol", "Shapley"])
def test_the_state_does_not_grow_with_the_rows(name):
    small, large = (ESTIMATORS[name](n_samples=1024 + n, random_state=0) for n in (2**13, 2**17))
    if name == "Sobol":
        small.sampling = large.sampling = "random"
    fit(small), fit(large)
    assert len(pickle.dumps(large)) < 1.1 * len(pickle.dumps(small))


def test_the_error_budget_adds_up_to_each_width(any_estimator):
    estimator, run = any_estimator
    result = run(estimator)
    table, budget = result.to_frame(), result.error_budget
    assert list(budget.index.get_level_values("quantity")) == list(table["quantity"])
    np.testing.assert_allclose(budget.sum(axis=1), table["ci_high"] - table["ci_low"])
    assert (budget >= 0).all(axis=None) and budget["sampling"].any()
