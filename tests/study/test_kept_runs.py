"""The runs in the user's hands: from a result, and from a checkpoint."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, Counted, assert_same_numbers, cube, fit, jump
from scipy import stats

import pickfreeze as pf
from pickfreeze._execution import store

NAMES = list(cube(3))
INDICES, PAPER = ["Sobol", "Sobol-control", "Shapley"], ["V", "U", "W", "W-auto", "Z", "Z-auto"]


class Logged:
    def __init__(self, func=jump):
        self.func, self.x = func, []

    def __call__(self, x):
        self.x.append(x.copy())
        return self.func(x)


def with_holes(x):
    return np.column_stack([np.where(x[:, 0] > 0.9, np.nan, jump(x)), x[:, 1]])


@pytest.mark.parametrize("name", INDICES)
def test_the_table_has_the_runs_that_func_got(name):
    func, estimator = Logged(), ESTIMATORS[name](n_samples=128, random_state=0)
    runs = fit(estimator, func).runs
    pd.testing.assert_frame_equal(runs.drop(columns="f"), estimator.design(cube(3)))
    assert sorted(map(tuple, np.vstack(func.x))) == sorted(map(tuple, runs[NAMES].to_numpy()))
    np.testing.assert_array_equal(runs["f"], jump(runs[NAMES].to_numpy()))
    assert_same_numbers(ESTIMATORS[name]().fit_runs(cube(3), runs).result_, estimator.result_)
    pd.testing.assert_frame_equal(ESTIMATORS[name]().fit_runs(cube(3), runs).result_.runs, runs)


def test_the_same_runs_serve_a_transform_and_another_method():
    options = {"n_samples": 256, "random_state": 0}
    runs = fit(pf.SobolIndices(**options)).runs
    again = pf.SobolIndices(method="v3").fit_runs(cube(3), runs.assign(f=np.exp(runs["f"])))
    fresh = fit(pf.SobolIndices(method="v3", **options), lambda x: np.exp(jump(x)))
    assert_same_numbers(again.result_, fresh)


@pytest.mark.parametrize("name", PAPER)
def test_values_go_back_into_fit_values(name):
    result = fit(ESTIMATORS[name](n_samples=200, random_state=0))
    assert len(result.values) == 200 and result.values.ndim == 2
    again = ESTIMATORS[name]().fit_values(result.values).result_
    assert_same_numbers(again, result)
    np.testing.assert_array_equal(again.values, result.values)


def test_rows_of_unequal_length_come_as_a_list(tmp_path):
    sizes = [2, 5, 3, 4] * 30
    result = fit(pf.NestedVariance(n_inner=sizes, random_state=0, checkpoint=tmp_path))
    assert [len(row) for row in result.values] == sizes
    assert_same_numbers(pf.NestedVariance().fit_values(result.values).result_, result)
    np.testing.assert_array_equal(*map(np.hstack, (pf.read_checkpoint(tmp_path), result.values)))


@pytest.mark.filterwarnings("ignore:.*failed")
def test_failed_runs_are_in_the_table():
    estimator = pf.SobolIndices(n_samples=256, random_state=0, on_invalid="drop")
    result = fit(estimator, with_holes)
    np.testing.assert_array_equal(result.runs[[0, 1]], with_holes(result.runs[NAMES].to_numpy()))
    assert len(result.runs) == result.n_evaluations
    assert_same_numbers(estimator.fit_runs(cube(3), result.runs).result_, result)


@pytest.mark.usefixtures("first_learner_only")
@pytest.mark.parametrize("options", [{"tol": 0.2}, {"warm_start": True}])
def test_a_study_that_stops_or_grows_has_all_its_runs(options):
    estimator, func = pf.SobolIndices(n_samples=256, random_state=0, **options), Counted()
    fit(estimator, func)
    func.runs *= "warm_start" in options
    result = fit(estimator.set_params(n_samples=1024), func)
    assert len(result.runs) == func.runs
    assert_same_numbers(pf.SobolIndices().fit_runs(cube(3), result.runs).result_, result)


def test_changing_the_table_does_not_change_the_result():
    result = fit(pf.PickFreezeVariance(n_samples=100, random_state=0))
    before = result.values.copy()
    result.values[:] = 0
    np.testing.assert_array_equal(result.values, before)


@pytest.mark.parametrize(("keep", "kept"), [("auto", False), (False, False), (True, True)])
def test_a_large_study_keeps_its_runs_only_if_asked(keep, kept, monkeypatch):
    monkeypatch.setattr(store, "MOST_RUNS", 1000)
    result = fit(pf.SobolIndices(n_samples=2048, control=None, keep_runs=keep))
    assert hasattr(result, "runs") == kept
    assert (len(pickle.dumps(result)) > 8 * result.n_evaluations) == kept
    if not kept:
        with pytest.raises(ValueError, match="keep_runs=True or a checkpoint"):
            _ = result.runs


def test_runs_that_were_not_kept_come_from_the_checkpoint(tmp_path):
    options = {"n_samples": 64, "random_state": 0, "control": None}
    result = fit(pf.SobolIndices(keep_runs=False, checkpoint=tmp_path, **options))
    pd.testing.assert_frame_equal(result.runs, fit(pf.SobolIndices(**options)).runs)
    min(tmp_path.glob("*.npz")).unlink()
    with pytest.raises(ValueError, match="no longer has all"):
        _ = result.runs


def test_a_result_is_pickled_with_its_runs_whatever_its_inputs_are():
    class Local(stats.rv_continuous):
        def _ppf(self, q):
            return q**2

    inputs = {**cube(2), "x3": Local(a=0, b=1)()}
    result = pf.SobolIndices(n_samples=64, control=None).fit(inputs, jump).result_
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).runs, result.runs)


class Squared(stats.rv_continuous):
    def _ppf(self, q):
        return q**2


def test_a_result_opens_where_its_inputs_do_not(monkeypatch):
    inputs = {**cube(2), "x3": Squared(a=0, b=1)()}
    result = pf.SobolIndices(n_samples=64, control=None).fit(inputs, jump).result_
    stored = pickle.dumps(result)
    pd.testing.assert_frame_equal(pickle.loads(stored).runs, result.runs)
    monkeypatch.delitem(globals(), "Squared")
    assert_same_numbers(pickle.loads(stored), result)


@pytest.mark.parametrize("name", ["Sobol", "Shapley"])
def test_a_checkpoint_gives_the_runs_of_a_fit_that_failed(name, tmp_path):
    func = Logged(lambda x: np.where(x[:, 0] > 0.98, np.nan, jump(x)))
    with pytest.raises(ValueError, match="NaN"):
        fit(ESTIMATORS[name](n_samples=256, random_state=0, checkpoint=tmp_path), func)
    runs = pf.read_checkpoint(tmp_path, cube(3))
    assert len(runs) == sum(map(len, func.x)) and runs["f"].isna().any()
    np.testing.assert_array_equal(runs["f"], func.func(runs[NAMES].to_numpy()))
    pd.testing.assert_frame_equal(pf.read_checkpoint(tmp_path), runs.drop(columns=NAMES))
    with pytest.raises(ValueError, match="distribution of input 'x1'"):
        pf.read_checkpoint(tmp_path, {**cube(3), "x1": stats.norm()})

    rest = ESTIMATORS[name](n_samples=256).design(cube(3), done=runs.dropna())
    both = pd.concat([runs, rest.assign(f=jump(rest[NAMES].to_numpy()))])
    whole = fit(ESTIMATORS[name](n_samples=256, random_state=0))
    assert_same_numbers(ESTIMATORS[name]().fit_runs(cube(3), both).result_, whole)


def test_a_folder_without_runs_is_refused(tmp_path):
    with pytest.raises(ValueError, match="checkpoint with finished runs"):
        pf.read_checkpoint(tmp_path / "none")
    assert not (tmp_path / "none").exists()


def test_a_later_study_in_the_same_folder_is_not_taken_for_this_one(tmp_path):
    estimator = pf.SobolIndices(n_samples=64, random_state=0, keep_runs=False, checkpoint=tmp_path)
    first = fit(estimator)
    assert len(fit(estimator).runs) == len(first.runs) == 320
    shutil.rmtree(tmp_path)
    fit(estimator, lambda x: x[:, 0])
    with pytest.raises(ValueError, match="no longer has"):
        _ = first.runs


@pytest.mark.parametrize(("made", "read"), [("U", "W"), ("W", "U"), ("U", "Z")])
def test_the_values_of_another_design_get_a_caveat(made, read):
    values = fit(ESTIMATORS[made](n_samples=1000, random_state=0)).values
    with pytest.warns(pf.PickFreezeWarning, match="column of values.*is wrong"):
        ESTIMATORS[read]().fit_values(values)
