"""No paid run is lost to an error or to Ctrl-C, and workers compute what one process would."""

import pickle
import warnings
from decimal import Decimal

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import ESTIMATORS, Counted, assert_identical, cube, fit, jump
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

pytestmark = pytest.mark.usefixtures("first_learner_only")


class Stops(Counted):
    """At one call."""

    def __init__(self, call, error=KeyboardInterrupt):
        super().__init__()
        self.call, self.error = call, error

    def __call__(self, x):
        if self.calls == self.call:
            self.calls += 1
            raise self.error
        return super().__call__(x)


def sobol(**options):
    return pf.SobolIndices(**{"n_samples": 128, "control": None, "random_state": 0} | options)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(("call", "error"), [(2, KeyboardInterrupt), (20, OSError)])
def test_the_same_call_goes_on(name, call, error):
    estimator, func = ESTIMATORS[name](n_samples=256), Stops(call, error)
    with pytest.raises(error) as caught:
        fit(estimator, func)
    assert f"keeps {func.runs:,} finished runs" in caught.value.__notes__[-1]
    estimator = pickle.loads(pickle.dumps(estimator))
    result = fit(estimator.set_params(warm_start=True), func)
    assert func.runs == result.n_evaluations
    seed = estimator._warm_state.seed
    assert_identical(result, fit(ESTIMATORS[name](n_samples=256, random_state=seed)))


def test_the_finished_runs_are_a_table_with_those_of_an_earlier_fit():
    estimator, func = sobol(n_samples=32, batch_size=16, warm_start=True), Stops(4)
    fit(estimator, func)
    with pytest.raises(KeyboardInterrupt):
        fit(estimator.set_params(n_samples=128), func)
    pd.testing.assert_frame_equal(estimator.finished_runs(), fit(sobol(n_samples=64)).runs)
    fit(estimator, func)
    with pytest.raises(ValueError, match="stopped half way"):
        estimator.finished_runs()


def test_after_an_error_in_the_analysis_another_one_takes_the_runs():
    class FailsOnMany(LinearRegression):
        def fit(self, x, y):
            return super().fit(x, y) if len(x) < 100 else 1 / 0

    estimator, func = sobol(control=FailsOnMany(), warm_start=True), Counted()
    with pytest.raises(ZeroDivisionError):
        fit(estimator, func)
    assert_identical(fit(estimator.set_params(control=None), func), fit(sobol()))
    assert func.runs == 128 * 5


@pytest.mark.parametrize("fault", [lambda x: 1 / 0, lambda x: np.nan * x[:, 0]])
def test_a_mended_func_goes_on_with_a_caveat(fault):
    estimator, calls = sobol(warm_start=True), []
    with pytest.raises((ZeroDivisionError, ValueError)):
        fit(estimator, lambda x: calls.append(len(x)) or (jump if len(calls) < 9 else fault)(x))
    with pytest.warns(pf.PickFreezeWarning, match="func has changed since the fit that failed"):
        assert_identical(fit(estimator, mended := Counted()), fit(sobol()))
    assert mended.runs == 128 * 5 - sum(calls[:-1])


def test_runs_that_failed_in_an_outage_are_tried_again():
    class Outage(Counted):
        def __call__(self, x):
            self.calls = getattr(self, "calls", 0) + 1
            return np.nan * x[:, 0] if self.calls == 9 else super().__call__(x)

    estimator, func = sobol(warm_start=True), Outage()
    with pytest.raises(ValueError, match="NaN"):
        fit(estimator, func)
    assert_identical(fit(estimator, func), fit(sobol()))
    assert func.runs == 128 * 5


def test_after_an_interruption_a_changed_func_is_refused_and_the_runs_stay(tmp_path):
    estimator, func = sobol(warm_start=True), Stops(9)
    with pytest.raises(KeyboardInterrupt):
        fit(estimator, func)
    with pytest.raises(ValueError, match="cannot go on"):
        fit(estimator, jump)
    fit(estimator.set_params(checkpoint=tmp_path), func)
    assert func.runs == len(pf.read_checkpoint(tmp_path)) == 128 * 5


def test_nothing_is_kept_against_keep_runs():
    estimator = sobol(keep_runs=False)
    with pytest.raises(KeyboardInterrupt) as caught:
        fit(estimator, Stops(9))
    assert not hasattr(caught.value, "__notes__") and estimator._warm_state is None


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SurrogateIndices(surrogate=RandomForestRegressor(max_features="auto")),
        pf.SobolIndices(control=LinearRegression(fit_intercept="yes")),
        pf.ShapleyEffects(control=LinearRegression(fit_intercept="yes")),
    ],
)
def test_a_regressor_is_tried_before_any_run(estimator):
    with pytest.raises(ValueError, match="cannot be fitted"):
        fit(estimator, func := Counted())
    assert func.runs == 0


def test_workers_show_their_first_outputs_before_they_go_on():
    func = Counted(lambda x: {"old": x[:, 0], "new": x[:, 1]})
    estimator = pf.ValueOfInformation(outputs=["old", "nwe"], n_jobs=2)
    with joblib.parallel_config(backend="threading"), pytest.raises(ValueError, match="'nwe'"):
        estimator.fit(cube(2), func)
    assert 1 <= func.calls <= 2


@pytest.mark.parametrize(
    "keys",
    [
        np.arange(2020, 2022),
        np.array([0.1, 0.25], dtype=np.float32),
        np.array(["2020-01", "2020-02"], dtype="datetime64[D]"),
        [Decimal("0.10"), b"raw"],
        [("site", 1), None],
        [np.True_, np.str_("b")],
    ],
)
def test_a_checkpoint_resumes_whatever_the_keys(keys, tmp_path):
    def with_keys(func):
        return lambda x: dict(zip(keys, [func(x), x[:, 0]], strict=True))

    with pytest.raises(KeyboardInterrupt):
        fit(sobol(checkpoint=tmp_path), with_keys(Stops(9)))
    result, whole = fit(sobol(checkpoint=tmp_path), with_keys(jump)), fit(sobol(), with_keys(jump))
    assert_identical(result, whole)
    assert result.outputs == whole.outputs


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("USERPROFILE", str(tmp_path))
    fit(sobol(checkpoint="~/runs"))
    assert (tmp_path / "runs" / "study.json").exists() and len(pf.read_checkpoint("~/runs")) == 640


TABLE = pd.DataFrame({"name": ["a", "b", "c"], "weight": [1.0, 2.0, 0.0], "used": True})


@pytest.mark.parametrize(
    "changed",
    [
        TABLE.assign(weight=[1.0, 2.0, 5.0]),
        TABLE.assign(name=list("bac")),
        TABLE.set_axis([2, 1, 0]),
    ],
)
def test_a_warm_start_notices_a_changed_global_table(changed):
    scope = {"table": TABLE}
    exec("def func(x): return x @ [table.weight[j] for j in range(3)]", scope)
    estimator = sobol(warm_start=True).fit(cube(3), scope["func"])
    scope["table"] = TABLE.copy()
    estimator.set_params(n_samples=256).fit(cube(3), scope["func"])
    scope["table"] = changed
    with pytest.raises(ValueError, match="func.table"):
        estimator.set_params(n_samples=512).fit(cube(3), scope["func"])


def dropped_under_strict_settings(**options):
    class Unconverged(UserWarning):
        pass

    def solve(x1, x2):
        if x1 < 0.1:
            warnings.warn("no root", Unconverged, stacklevel=1)
        return x1 + np.minimum(np.float64(1) / (x2 > 0.1), 5)

    func = pf.per_row(solve, catch=(Unconverged, FloatingPointError))
    with warnings.catch_warnings(action="ignore"), np.errstate(divide="raise"):
        warnings.filterwarnings("error", "no r", Unconverged)
        runs = sobol(on_invalid="drop", **options).fit(cube(2), func).result_.runs
    return runs["f"].isna().equals(runs[["x1", "x2"]].min(axis=1) < 0.1)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_workers_have_our_warning_filters_and_error_state(backend):
    with joblib.parallel_config(backend=backend):
        assert dropped_under_strict_settings(n_jobs=2)


def test_dask_without_a_default_client():
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        client = Client(cluster, set_as_default=False)
        with client, joblib.parallel_config(backend="dask", client=client):
            assert dropped_under_strict_settings(n_jobs=-1)
        config = joblib.parallel_config(backend="dask", scheduler_host=cluster.scheduler_address)
        with config, joblib.parallel.get_active_backend()[0].client:
            assert_identical(
                fit(sobol(n_jobs=-1), lambda x: x[:, 0]), fit(sobol(), lambda x: x[:, 0])
            )


class Forgetful:
    """A distribution whose pickle lacks its parameter."""

    scale = 1.0

    def ppf(self, u):
        return self.scale * u

    def __getstate__(self):
        return {}


def test_a_distribution_that_does_not_survive_pickling():
    (given := Forgetful()).scale = 3.0
    inputs, func = {"a": given, "b": stats.uniform()}, Counted(lambda x: x.sum(axis=1))
    with pytest.raises(ValueError, match="'a' does not survive pickling"):
        sobol(n_jobs=2).fit(inputs, func)
    result = sobol().fit(inputs, func).result_
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).runs, result.runs)
