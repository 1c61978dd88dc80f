"""Workers and clusters change the time, never the result."""

import logging
import os
import signal
import time

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from helpers import ESTIMATORS, EXAMPLE, Counted, assert_identical, cube, fit

import pickfreeze as pf


@pytest.mark.parametrize("name", ESTIMATORS)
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
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options
        ) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        assert_identical(estimator.fit(cube(2), fatal).result_, expected)
        fuse.touch()
        estimator.set_params(checkpoint=tmp_path / "runs")
        assert_identical(estimator.fit(cube(2), fatal).result_, expected)
    assert (tmp_path / "blown").exists()
    assert len(list(tmp_path.glob("pid-*"))) >= 2 and not (tmp_path / f"pid-{os.getpid()}").exists()
