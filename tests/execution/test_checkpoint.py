"""No run is paid for twice, whatever ends a fit."""

import errno
import json
import multiprocessing
import os
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import (
    ESTIMATORS,
    EXAMPLE,
    Counted,
    Noisy,
    assert_identical,
    cube,
    fit,
    jump,
    over_seeds,
)
from scipy import stats

import pickfreeze as pf
from pickfreeze._execution import checkpoint


def sobol(folder, **options):
    return pf.SobolIndices(
        **{"n_samples": 64, "control": None, "random_state": 0, "checkpoint": folder, **options}
    )


class Interrupted(Counted):
    def __init__(self, after):
        super().__init__()
        self.after = after

    def __call__(self, x):
        if self.calls == self.after:
            raise KeyboardInterrupt
        return super().__call__(x)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_same_call_resumes(name, tmp_path):
    options = {"n_samples": 256, "random_state": 0}
    funcs = Interrupted(3), Interrupted(27), Counted(), Counted()
    for func in funcs[:2]:
        with pytest.raises(KeyboardInterrupt):
            fit(ESTIMATORS[name](checkpoint=tmp_path, **options), func)
    result = fit(ESTIMATORS[name](checkpoint=tmp_path, **options), funcs[2])
    assert_identical(result, fit(ESTIMATORS[name](**options)))
    assert_identical(fit(ESTIMATORS[name](checkpoint=tmp_path, **options), funcs[3]), result)
    assert sum(func.runs for func in funcs) == result.n_evaluations and funcs[3].runs == 0


def logged_fit(folder, log, pause=0.0):
    """Run in a process of its own. Each batch leaves one byte in the log."""

    def func(x):
        with log.open("ab") as file:
            file.write(b".")
        time.sleep(pause)
        return jump(x)

    fit(sobol(folder, n_samples=512, batch_size=1), func)


def started(folder, log, pause=0.0):
    """A real process that has begun at least one more batch."""
    context = multiprocessing.get_context("forkserver")
    done, process = (
        log.stat().st_size,
        context.Process(target=logged_fit, args=(folder, log, pause)),
    )
    process.start()
    while process.is_alive() and log.stat().st_size == done:
        time.sleep(0.0005)
    return process


@pytest.mark.slow
@over_seeds(10, 25)
def test_kill_9_at_many_moments(tmp_path, n_seeds):
    folder, log, kills = tmp_path / "runs", tmp_path / "log", 0
    log.touch()
    for delay in np.random.default_rng(0).uniform(0, 0.008, n_seeds):
        process = started(folder, log)
        time.sleep(delay)
        process.kill()
        process.join()
        kills += process.exitcode == -9
    func = Counted()
    assert_identical(
        fit(sobol(folder, n_samples=512, batch_size=1), func), fit(sobol(None, n_samples=512))
    )
    assert kills >= n_seeds / 5 and 512 <= log.stat().st_size + func.calls <= 512 + kills


def test_a_second_process_is_refused(tmp_path):
    (log := tmp_path / "log").touch()
    process = started(tmp_path / "runs", log, pause=1.0)
    try:
        with pytest.raises(ValueError, match="in use by another process"):
            fit(sobol(tmp_path / "runs", n_samples=512, batch_size=1))
    finally:
        process.kill()
        process.join()


@pytest.mark.parametrize("keep", [0, 0.3, 0.9])
@pytest.mark.parametrize(("pattern", "runs"), [("rows-*7-*.npz", 5), ("study.json", 0)])
def test_a_truncated_file_is_made_again(keep, pattern, runs, tmp_path):
    expected, func = fit(sobol(tmp_path, random_state=None)), Counted()
    path = min(tmp_path.glob(pattern))
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.warns(pf.PickFreezeWarning, match=f"truncated or damaged files: '{path.name}'"):
        assert_identical(fit(sobol(tmp_path, random_state=None), func), expected)
    assert func.runs == runs


@pytest.mark.filterwarnings("ignore:checkpoint .* has truncated")
def test_no_flipped_byte_changes_the_result(tmp_path):
    expected = fit(sobol(tmp_path, batch_size=32))
    path = min(tmp_path.glob("*.npz"))
    whole = path.read_bytes()
    for at in [*range(0, len(whole) - 150, 61), *range(len(whole) - 150, len(whole), 3)]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x14]) + whole[at + 1 :])
        assert_identical(fit(sobol(tmp_path, batch_size=32)), expected)


def test_a_full_disk_keeps_what_was_stored(tmp_path, monkeypatch):
    writes = iter(range(11))

    def fsync(descriptor):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match="stored so far are intact"):
        patch.setattr(os, "fsync", fsync)
        patch.setattr(checkpoint, "SYNC_SECONDS", 0)
        fit(sobol(tmp_path))
    func = Counted()
    assert_identical(fit(sobol(tmp_path), func), fit(sobol(None)))
    assert func.calls == 63 - 10


@pytest.mark.parametrize(
    ("options", "inputs", "message"),
    [
        ({"random_state": 1}, cube(3), "random_state was 0 and is now 1"),
        ({"sampling": "random"}, cube(3), "sampling was 'sobol' and is now 'random'"),
        ({"groups": {"g": ["x1", "x2"]}}, cube(3), "groups"),
        ({"n_samples": 128}, cube(3), "n_samples was 64 and is now 128.*warm_start=True"),
        ({"method": "v3"}, cube(3), "method.*warm_start=True"),
        ({"n_samples": 32, "warm_start": True}, cube(3), "can only add rows"),
        ({}, {**cube(3), "x2": stats.beta(1, 1.01)}, "distribution of input 'x2'"),
        ({}, dict(reversed(cube(3).items())), "the inputs' names"),
        ({}, pf.Inputs(cube(3), correlation=np.eye(3) * 0.9 + 0.1), "correlation"),
    ],
)
def test_another_study_is_refused(options, inputs, message, tmp_path):
    fit(sobol(tmp_path))
    with pytest.raises(ValueError, match=message):
        sobol(tmp_path, **options).fit(inputs, jump)
    assert_identical(fit(sobol(tmp_path), Interrupted(0)), fit(sobol(None)))


@pytest.mark.parametrize(
    "other", [pf.problems.example_2(), pf.problems.example_3(), pf.problems.queue()]
)
def test_another_model_or_estimator_is_refused(other, tmp_path):
    options = {"n_samples": 50, "checkpoint": tmp_path}
    pf.PickFreezeVariance(**options).fit(EXAMPLE)
    with pytest.raises(ValueError, match="from another study.*model"):
        pf.PickFreezeVariance(**options).fit(other.model)
    with pytest.raises(ValueError, match="the estimator was 'PickFreezeVariance'"):
        pf.MauntzVariance(**options).fit(EXAMPLE)


def test_a_models_settings_count_but_its_counters_do_not(tmp_path):
    estimator, model = pf.PickFreezeVariance(n_samples=50, checkpoint=tmp_path), Noisy(1)
    assert_identical(estimator.fit(model).result_, estimator.fit(model).result_)
    assert model.draws == 100
    with pytest.raises(ValueError, match="model.noise was 1 and is now 2"):
        estimator.fit(Noisy(2))


@pytest.mark.parametrize("name", ["Sobol", "W-auto"])
def test_warm_start_extends_a_checkpoint(name, tmp_path):
    func = Counted()
    fit(ESTIMATORS[name](budget=2000, checkpoint=tmp_path), func)
    result = fit(ESTIMATORS[name](budget=9000, checkpoint=tmp_path, warm_start=True), func)
    assert func.runs == result.n_evaluations > 4500


def test_a_tighter_tol_keeps_the_pilots_choice(tmp_path):
    func, estimator = (
        Counted(np.negative),
        pf.NestedVariance(budget=10**6, checkpoint=tmp_path, random_state=0),
    )
    loose, tight = (
        estimator.set_params(tol=tol).fit(EXAMPLE, func).result_ for tol in (0.05, 0.005)
    )
    assert loose.n_inner == tight.n_inner and func.runs == tight.n_evaluations > loose.n_evaluations


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_drop_finishes_from_the_runs_of_a_failed_fit(n_jobs, tmp_path):
    log = tmp_path / "log"

    def func(x):
        with log.open("ab") as file:
            file.write(b"." * len(x))
        return np.where(x[:, 0] > 0.97, np.nan, x[:, 0] + x[:, 1])

    for _ in range(2):
        with pytest.raises(ValueError, match=r"(?s)'x1': 0.9.*in the checkpoint"):
            fit(sobol(tmp_path / "runs", n_jobs=n_jobs), func)
    with pytest.warns(pf.PickFreezeWarning, match="dropped"):
        result = fit(sobol(tmp_path / "runs", n_jobs=n_jobs, on_invalid="drop"), func)
    assert log.stat().st_size == result.n_evaluations


def test_a_newer_format_is_refused(tmp_path):
    fit(sobol(tmp_path))
    manifest = Path(tmp_path, "study.json")
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "format_version": 2}))
    with pytest.raises(ValueError, match="format version 1, got 2"):
        fit(sobol(tmp_path))
