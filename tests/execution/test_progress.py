"""The bar shows when it is wanted, and only then."""

import sys

import pytest
from helpers import cube, fit

import pickfreeze as pf
from pickfreeze._execution import progress


@pytest.mark.parametrize(
    ("setting", "terminal", "delay", "shown"),
    [
        (True, False, 99, True),
        (False, True, 0, False),
        ("auto", True, 0, True),
        ("auto", True, 99, False),
        ("auto", False, 0, False),
    ],
)
def test_when_it_shows(setting, terminal, delay, shown, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(progress, "AUTO_DELAY", delay)
    fit(pf.SobolIndices(n_samples=64, control=None, progress=setting))
    out, err = capsys.readouterr()
    assert out == "" and ("320/320" in err if shown else err == "")


def test_stored_runs_count_as_done(tmp_path, capsys):
    estimator = pf.SobolIndices(n_samples=64, control=None, checkpoint=tmp_path)
    fit(estimator)
    fit(estimator.set_params(progress=True))
    assert "320/320" in capsys.readouterr().err


@pytest.mark.parametrize("setting", [True, False])
def test_it_goes_on_after_the_last_run(setting, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(progress, "AUTO_DELAY", 0)
    monkeypatch.setattr(progress, "INTERVAL", 0)
    estimator = pf.SurrogateIndices(budget=32, progress=setting, random_state=0)
    runs = fit(estimator, lambda x: x[:, 0]).runs
    for work, steps in [
        (lambda: fit(estimator, lambda x: x[:, 0]), ["32/32", "fitting surr", "integrating surr"]),
        (lambda: estimator.fit_data(cube(3), runs, runs["f"]), ["fitting surrogates"]),
        (lambda: estimator.result_.to_html(), ["drawing the bars", "drawing the effects"]),
    ]:
        capsys.readouterr()
        work()
        shown = capsys.readouterr().err
        assert [step for step in steps if step in shown] == steps if setting else shown == ""
