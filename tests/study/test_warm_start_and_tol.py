"""Adding rows to a study, and stopping one early."""

import pickle
import re

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    EXAMPLE,
    ISHIGAMI,
    Counted,
    Noisy,
    assert_identical,
    assert_near,
    cube,
    fit,
    jump,
)
from scipy import stats

import pickfreeze as pf


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if "auto" not in name])
def test_only_the_new_rows_are_run(name):
    options, func = {"random_state": 0, "batch_size": 64}, Counted()
    warm = ESTIMATORS[name](n_samples=128, warm_start=True, **options)
    for n in (128, 512, 512, 4096):
        result = fit(warm.set_params(n_samples=n), func)
        assert func.runs == result.n_evaluations
    assert_identical(result, fit(ESTIMATORS[name](n_samples=4096, **options)))
    assert list(result.history["n_samples"].unique()) == [128, 512, 4096]


def test_a_pilot_is_run_once_and_the_state_survives_pickling():
    func, warm = Counted(np.negative), pf.NestedVariance(budget=10_000, warm_start=True)
    first = warm.fit(EXAMPLE, func).result_
    second = pickle.loads(pickle.dumps(warm)).set_params(budget=30_001).fit(EXAMPLE, func).result_
    assert second.n_inner == first.n_inner and func.runs == second.n_evaluations <= 30_001
    assert_near(second, 1 / 36, errors=5)


def test_rows_are_never_repeated_after_an_uneven_stop():
    seen = []
    warm = pf.PickFreezeVariance(warm_start=True, random_state=0)
    for n in (101, 103, 1000):
        warm.set_params(n_samples=n).fit(EXAMPLE, lambda x: seen.extend(x) or x)
    assert len(set(seen)) == len(seen) == 2000


def scaled(factor):
    return lambda x: factor * jump(x)


@pytest.mark.parametrize(
    ("options", "inputs", "func", "message"),
    [
        ({"random_state": 1}, cube(3), scaled(2), "random_state was 0 and is now 1"),
        ({"sampling": "random"}, cube(3), scaled(2), "sampling"),
        ({"second_order": True}, cube(3), scaled(2), "second_order"),
        ({"groups": {"g": ["x1", "x2"]}}, cube(3), scaled(2), "groups"),
        ({"n_samples": 32}, cube(3), scaled(2), "can only add rows"),
        ({}, {**cube(3), "x2": stats.uniform(0, 1.001)}, scaled(2), "input 'x2'"),
        ({}, cube(3), scaled(3), "func.factor was 2 and is now 3"),
        ({}, cube(3), jump, "the code of func"),
    ],
)
def test_a_change_that_spoils_the_old_rows_is_an_error(options, inputs, func, message):
    warm = pf.SobolIndices(n_samples=64, control=None, warm_start=True, random_state=0)
    before = warm.fit(cube(3), scaled(2)).get_params()
    with pytest.raises(ValueError, match=message):
        warm.set_params(**{"n_samples": 128, **options}).fit(inputs, func)
    assert not hasattr(warm, "result_")
    assert warm.set_params(**before).fit(cube(3), scaled(2)).result_.n_samples == 64


@pytest.mark.parametrize(("before", "after"), [(1.0, 2.0), (1, 2), (np.ones(1), np.zeros(1))])
def test_a_model_changed_in_place_is_noticed(before, after):
    model, warm = Noisy(before), pf.PickFreezeVariance(n_samples=100, warm_start=True)
    warm.fit(model).set_params(n_samples=150).fit(model)
    model.noise = after
    with pytest.raises(ValueError, match="model.noise was"):
        warm.set_params(n_samples=200).fit(model)


SLOPES = np.ones(3)


def test_a_global_array_of_func_is_watched(monkeypatch):
    warm = pf.ShapleyEffects(n_samples=100, warm_start=True)
    fit(warm, func := lambda x: x @ SLOPES)
    monkeypatch.setitem(globals(), "SLOPES", np.arange(3.0))
    with pytest.raises(ValueError, match="func.SLOPES"):
        fit(warm, func)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_tol_stops_at_the_first_look_that_meets_it(name):
    func, tol = Counted(), 0.002 if "Z" in name else 0.02
    result = fit(ESTIMATORS[name](tol=tol, budget=10**7, random_state=0), func)
    history = result.history
    widest = (history["ci_high"] - history["estimate"]).groupby(history["n_evaluations"]).max()
    assert result.converged and widest.index[-1] == result.n_evaluations == func.runs
    assert widest.iloc[-1] <= tol and (widest.iloc[:-1] > tol).all()


def test_sobol_points_stop_at_a_power_of_two_with_the_result_of_that_size():
    estimator = pf.SobolIndices(tol=0.05, n_samples=2**20, control=None, random_state=0)
    result = estimator.fit(ISHIGAMI.inputs, ISHIGAMI.func).result_
    fixed = (
        estimator.set_params(tol=None, n_samples=result.n_samples)
        .fit(ISHIGAMI.inputs, ISHIGAMI.func)
        .result_
    )
    assert_identical(result, fixed)
    assert fixed.converged is None


def test_the_cap_warns_with_the_runs_still_needed():
    estimator = pf.PickFreezeVariance(tol=0.005, n_samples=5000, warm_start=True, random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="tol=0.005 was not met") as caught:
        assert estimator.fit(EXAMPLE).result_.converged is False
    more = int(re.search(r"About ([\d,]+) more runs", str(caught[0].message))[1].replace(",", ""))
    result = estimator.set_params(n_samples=10**6).fit(EXAMPLE).result_
    assert result.converged and result.n_evaluations == pytest.approx(10_000 + more, rel=0.35)


def test_a_rare_event_does_not_stop_on_an_interval_of_zero():
    rare = pf.Model(lambda n, rng: rng.random(n) < 0.001, lambda y, rng: 1.0 * y)
    result = pf.PickFreezeVariance(tol=0.01, n_samples=10**6, random_state=0).fit(rare).result_
    assert result.n_samples > 5000
    assert_near(result, 0.000999)
