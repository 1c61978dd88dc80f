"""A valid checkpoint is never refused, and a folder is never left locked."""

import errno
import fcntl
import multiprocessing
import os
import subprocess
import sys
import time

import numpy as np
import pytest
from helpers import EXAMPLE, Counted, assert_identical, cube, fit, jump
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import pickfreeze as pf
from pickfreeze._execution.checkpoint import Damaged, from_bytes


def not_run(x):
    pytest.fail("was run")


def sobol(folder, **options):
    return pf.SobolIndices(**{"n_samples": 64, "control": None, "checkpoint": folder, **options})


def test_quantiles_may_move_by_rounding_but_no_more(tmp_path):
    def inputs(df):
        return {**cube(2), "x3": stats.t(df)}

    first = sobol(tmp_path, random_state=0).fit(inputs(5), lambda x: np.tanh(x).sum(1)).result_
    assert_identical(sobol(tmp_path).fit(inputs(5 + 1e-8), not_run).result_, first)
    with pytest.raises(ValueError, match="input 'x3'.*read_checkpoint"):
        sobol(tmp_path).fit(inputs(5.01), not_run)


class Correlated:
    def __init__(self, factor):
        self.factor = factor

    def sample_y(self, n, rng):
        return rng.normal(size=(n, 3)) @ self.factor.T

    def sample_x_given_y(self, y, rng):
        return rng.normal(y[:, -1])


def test_a_models_arrays_may_move_by_rounding_but_no_more(tmp_path):
    factor = np.linalg.cholesky(np.eye(3) + 0.5)
    estimator = pf.PickFreezeVariance(n_samples=100, checkpoint=tmp_path)
    first = estimator.fit(Correlated(factor)).result_
    assert_identical(estimator.fit(Correlated(np.nextafter(factor, 9)), not_run).result_, first)
    factor[2, 1] += 1e-4
    with pytest.raises(ValueError, match="model.factor"):
        estimator.fit(Correlated(factor), not_run)


def drawing_with(draw):
    """A model whose change is out of sight, as one inside NumPy is."""
    hidden = [draw]
    return pf.Model(lambda n, rng: hidden[0](n, rng), EXAMPLE.sample_x_given_y)


def test_another_random_stream_keeps_the_runs_and_says_so(tmp_path):
    estimator = pf.PickFreezeVariance(n_samples=100, checkpoint=tmp_path)
    first = estimator.fit(drawing_with(lambda n, rng: rng.normal(size=n))).result_
    again = estimator.fit(drawing_with(lambda n, rng: stats.norm.ppf(rng.random(n))), not_run)
    assert_identical(again.result_, first)
    assert "other draws from the same seed" in repr(again.result_)
    for other in (lambda n, rng: rng.normal(0, 1.1, n), lambda n, rng: rng.uniform(2, 3, n)):
        with pytest.raises(ValueError, match="sample_y"):
            estimator.fit(drawing_with(other), not_run)


def test_a_control_may_hold_a_function(tmp_path):
    controls = [
        make_pipeline(FunctionTransformer(lambda x: x**2), LinearRegression()) for _ in range(2)
    ]
    first = fit(sobol(tmp_path, control=controls[0]))
    assert_identical(fit(sobol(tmp_path, control=controls[1]), not_run), first)


def test_a_resumed_fit_says_how_many_runs_were_read(tmp_path):
    assert "Resumed" not in repr(fit(sobol(tmp_path)))
    result = fit(sobol(tmp_path, n_samples=256, warm_start=True))
    assert "320 runs were read from the checkpoint, and 960 were new" in " ".join(
        repr(result).split()
    )


def test_a_disabled_progress_bar_does_not_stop_a_resume(tmp_path):
    program = (
        "import sys, pickfreeze as pf\n"
        "for _ in range(2):\n"
        "    fit = pf.PickFreezeVariance(n_samples=99, checkpoint=sys.argv[1], progress=True).fit\n"
        "    print(fit(pf.problems.example_1().model).result_)"
    )
    environment = {**os.environ, "TQDM_DISABLE": "1"}
    printed = subprocess.check_output([sys.executable, "-c", program, tmp_path], env=environment)
    assert b"198 runs were read" in printed


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_process_that_func_started_does_not_keep_the_lock(tmp_path):
    child = multiprocessing.get_context("fork").Process(target=time.sleep, args=(60,))

    def func(x):
        if child.pid is None:
            child.start()
        return jump(x)

    first = fit(sobol(tmp_path), func)
    try:
        assert_identical(fit(sobol(tmp_path), not_run), first)
    finally:
        child.kill()
        child.join()


def test_a_file_system_without_locks_still_stores_the_runs(tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", flock)
    with pytest.warns(pf.PickFreezeWarning, match="without locks"):
        assert_identical(fit(sobol(tmp_path)), fit(sobol(tmp_path), not_run))


def test_no_flipped_bit_loads_other_data(tmp_path):
    fit(sobol(tmp_path, batch_size=64, random_state=0))
    whole = min(tmp_path.glob("*.npz")).read_bytes()
    expected, study = from_bytes(whole, 0, 64)
    caught = 0
    for at in range(len(whole)):
        flipped = whole[:at] + bytes([whole[at] ^ 1 << at % 8]) + whole[at + 1 :]
        try:
            batch, copy = from_bytes(flipped, 0, 64)
        except Damaged:
            caught += 1
        else:  # such as a bit of the file's date
            assert np.array_equal(batch.outputs, expected.outputs) and copy == study
    assert caught > 0.9 * len(whole)


def test_every_finished_batch_is_stored_before_the_control_is_fitted(tmp_path):
    log = tmp_path / "log"

    class Interrupted(LinearRegression):
        def fit(self, X, y):
            if len(X) < 100:  # its trial, before any run
                return super().fit(X, y)
            time.sleep(0.3)
            raise KeyboardInterrupt

    def func(x):
        with log.open("ab") as file:
            file.write(b"." * len(x))
        return jump(x)

    with pytest.raises(KeyboardInterrupt):
        fit(sobol(tmp_path / "runs", n_samples=4096, n_jobs=2, control=Interrupted()), func)
    assert len(pf.read_checkpoint(tmp_path / "runs")) == log.stat().st_size


def test_a_counting_func_is_no_other_study(tmp_path):
    func = Counted()
    assert_identical(fit(sobol(tmp_path), func), fit(sobol(tmp_path), func))
    assert func.runs == 320


@pytest.mark.filterwarnings("ignore:Input 'x3' has a value")
@pytest.mark.parametrize(
    ("family", "before", "now"), [(stats.bernoulli, 0.002, 0.008), (stats.poisson, 0.2, 0.21)]
)
def test_a_changed_probability_is_another_study(family, before, now, tmp_path):
    def fit_with(parameter, func):
        sobol(tmp_path, random_state=0).fit({**cube(2), "x3": family(parameter)}, func)

    fit_with(before, jump)
    fit_with(before * (1 + 1e-12), not_run)
    with pytest.raises(ValueError, match="probability of some value of input 'x3'"):
        fit_with(now, not_run)
