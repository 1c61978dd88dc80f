"""Workers and clusters change the time, never the result."""

import contextlib
import logging
import os
import signal
import time

import dask
import joblib
import numpy as np
import pytest
import sklearn
from distributed import Client, Future, LocalCluster
from helpers import ESTIMATORS, EXAMPLE, Counted, assert_identical, cube, fit, jump
from sklearn.preprocessing import StandardScaler

import pickfreeze as pf


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:.*poorly predicted")
def test_any_number_of_workers_gives_the_same_bits(name):
    slopes = np.array([1.0, 2.0, 0.5])
    one, two = (
        fit(
            ESTIMATORS[name](n_samples=512, random_state=0, n_jobs=n),
            lambda x: np.sin(3 * x @ slopes),
        )
        for n in (None, 2)
    )
    assert_identical(one, two)


def test_noise_and_stopping_do_not_depend_on_the_workers():
    options = {"stochastic": True, "tol": 0.1, "n_samples": 2**14, "random_state": 0}
    one, two = (
        fit(pf.SobolIndices(n_jobs=n, **options), lambda x, rng: rng.normal(5 * x[:, 0]))
        for n in (1, 2)
    )
    assert_identical(one, two)


@pytest.mark.parametrize("name", ["V", "W", "Sobol", "Shapley"])
@pytest.mark.filterwarnings("ignore:The output has a few runs")
def test_a_small_study_is_split_finely(name):
    func = Counted()
    fit(ESTIMATORS[name](n_samples=32, random_state=0), func)
    assert func.calls >= 15


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_an_error_comes_back_with_its_traceback_and_inputs(n_jobs):
    def simulator_that_fails(x):
        if (x[:, 0] > 0.9).any():
            raise ZeroDivisionError("no convergence")
        return x[:, 0]

    with pytest.raises(ZeroDivisionError, match="no convergence") as caught:
        fit(pf.SobolIndices(n_samples=64, n_jobs=n_jobs), simulator_that_fails)
    error = caught.value
    assert "simulator_that_fails" in f"{caught.getrepr()}{error.__cause__}"
    assert repr(float(error.batch_inputs["x1"].max())) in error.__notes__[0]


def test_an_error_that_cannot_be_pickled_still_comes_back():
    class Odd(Exception):
        def __init__(self, code, reason):
            super().__init__(f"{code}: {reason}")

    def func(x):
        raise Odd(7, "licence server down")

    with pytest.raises(RuntimeError, match="Odd: 7: licence server down"):
        fit(pf.SobolIndices(n_samples=8, n_jobs=2), func)


@pytest.mark.parametrize("sampler", ["sample_y", "sample_x_given_y"])
def test_a_private_generator_is_not_copied_to_the_workers(sampler):
    own = np.random.default_rng(0)
    samplers = {name: getattr(EXAMPLE, name) for name in ("sample_y", "sample_x_given_y")}
    honest = samplers[sampler]
    model = pf.Model(**{**samplers, sampler: lambda given, rng: honest(given, own)})
    with pytest.raises(ValueError, match=f"{sampler} must draw from the rng argument when n_jobs"):
        pf.PickFreezeVariance(n_jobs=2).fit(model)


@contextlib.contextmanager
def on_a_cluster(n_workers, folder, **more):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, local_directory=folder, **options, **more
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        yield


@pytest.mark.slow
def test_a_dask_cluster_with_a_worker_killed_in_mid_run(tmp_path):
    fuse = tmp_path / "fuse"

    def model(x):
        return np.sin(3 * x[:, 0]) + x[:, 0] * x[:, 1]

    def fatal(x):
        (tmp_path / f"pid-{os.getpid()}").touch()
        time.sleep(0.01)
        if x[0, 0] > 0.95:
            try:
                fuse.rename(tmp_path / "blown")
            except FileNotFoundError:
                return model(x)
            os.kill(os.getpid(), signal.SIGKILL)
        return model(x)

    estimator = pf.SobolIndices(n_samples=128, random_state=0)
    expected = estimator.fit(cube(2), model).result_
    with on_a_cluster(2, tmp_path):
        assert_identical(estimator.fit(cube(2), fatal).result_, expected)
        fuse.touch()
        estimator.set_params(checkpoint=tmp_path / "runs")
        assert_identical(estimator.fit(cube(2), fatal).result_, expected)
    assert (tmp_path / "blown").exists()
    assert len(list(tmp_path.glob("pid-*"))) >= 2 and not (tmp_path / f"pid-{os.getpid()}").exists()


@pytest.mark.parametrize("backend", ["loky", "threading", "multiprocessing"])
def test_workers_have_the_settings_of_scikit_learn(backend):
    def func(x):
        return jump(StandardScaler(with_mean=False, with_std=False).fit_transform(x).to_numpy())

    estimator = pf.SobolIndices(n_samples=64, control=None, random_state=0)
    expected = fit(estimator)
    with sklearn.config_context(transform_output="pandas"), joblib.parallel_config(backend):
        assert_identical(fit(estimator.set_params(n_jobs=2), func), expected)


def test_a_large_func_is_pickled_once():
    pickled = []

    class Large:
        def __init__(self, table):
            self.table = table

        def __call__(self, x):
            return jump(x) * self.table[-1]

    def reduce(self):
        pickled.append(1)
        return Large, (self.table,)

    func = type("Watched", (Large,), {"__reduce__": reduce})(np.ones(10**5))
    estimator = pf.SobolIndices(n_samples=64, control=None, random_state=0, n_jobs=2)
    assert_identical(fit(estimator, func), fit(estimator))
    assert len(pickled) == 1


def test_dask_with_one_worker_and_a_batch_that_always_kills_it(tmp_path):
    def func(x):
        (tmp_path / f"pid-{os.getpid()}").touch()
        if len(list(tmp_path.glob("runs/*.npz"))) > 3 and x[0, 0] > 0.9:
            os.kill(os.getpid(), signal.SIGKILL)
        return x[:, 0]

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        on_a_cluster(1, tmp_path),
        pytest.raises(RuntimeError, match="has killed its worker"),
    ):
        fit(pf.SobolIndices(n_samples=64, random_state=0, checkpoint=tmp_path / "runs"), func)
    assert len(pf.read_checkpoint(tmp_path / "runs")) >= 15
    assert not (tmp_path / f"pid-{os.getpid()}").exists()


def test_a_batch_that_is_slow_to_fetch_arrives_in_the_end(tmp_path, monkeypatch):
    fetch, refused = Future.result, []

    def in_five_minutes(future, timeout=None):
        if timeout is not None and timeout < 300:
            refused.append(timeout)
            assert len(refused) < 50, "It would go on for ever."
            raise TimeoutError
        return fetch(future)

    estimator = pf.SobolIndices(n_samples=64, batch_size=16, control=None, random_state=0)
    expected = fit(estimator)
    monkeypatch.setattr(Future, "result", in_five_minutes)
    with on_a_cluster(1, tmp_path, processes=False, protocol="tcp://"):
        assert_identical(fit(estimator), expected)
    assert refused
