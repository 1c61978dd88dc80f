"""SurrogateIndices with a threshold, against closed forms."""

import pickle
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import Counted, assert_coverage, assert_identical, assert_near, covers, over_seeds
from scipy import stats

import pickfreeze as pf
from pickfreeze._methods.surrogate_indices import event

NORMAL = {name: stats.norm() for name in "abc"}
SLOPES = np.array([0.8, 0.6, 0.0])
quick = pytest.mark.usefixtures("first_learner_only")


@pytest.fixture(autouse=True)
def fewer_draws(monkeypatch):
    monkeypatch.setattr(event, "DRAWS", 2**14)
    monkeypatch.setattr(event, "DRAWS_TO_CHOOSE", 2**12)


def line(x):
    return x @ SLOPES


def study(**options):
    return pf.SurrogateIndices(**{"threshold": 3, "budget": 56, "random_state": 0} | options)


def explained(shares, t):
    """Var P(f > t | some inputs) / Var, if those have that share of a standard normal f."""
    z, p = np.linspace(-9, 9, 20_001), stats.norm.sf(t)
    given = stats.norm.sf((t - np.sqrt(shares) * z[:, None]) / np.sqrt(1 - shares + 1e-12))
    return (stats.norm.pdf(z) @ given**2 * (z[1] - z[0]) - p**2) / (p * (1 - p))


@quick
@pytest.mark.parametrize("t", [0.5, 4.2, -4.2])
def test_a_plane_on_either_side(t):
    result = study(threshold=t).fit(NORMAL, line).result_
    rare = result.probability if t > 0 else result.probability_below
    assert_near(rare, stats.norm.sf(abs(t)), slack=0)
    assert rare["std_error"].item() < 0.03 * stats.norm.sf(abs(t))
    assert_near(result.first_order, explained(SLOPES**2, abs(t)))
    assert_near(result.total_order, 1 - explained(1 - SLOPES**2, abs(t)), slack=3e-3)
    assert result.shapley["estimate"].sum() == pytest.approx(1) and result.negligible(0.05) == ["c"]
    text = " ".join(repr(result).split())
    assert "separate region of failure" in text and ("is at most" in text) == (t < 0)
    assert_near(result.quantiles(0.9), stats.norm.ppf(0.9))  # which chosen runs must not move


@quick
def test_main_effects_of_a_rare_event():
    effect = study().fit(NORMAL, line).result_.main_effects.loc["a"]
    truth = stats.norm.sf((3 - 0.8 * effect.index) / 0.6)
    assert_near(effect, truth, slack=1e-8)
    assert effect["estimate"].iloc[-1] == pytest.approx(truth[-1], rel=0.1)
    # The curve reaches the values at which failures occur.
    a = np.linspace(-6, 8, 10_001)
    density = stats.norm.pdf(a) * stats.norm.sf((3 - 0.8 * a) / 0.6)
    assert density[a < effect.index[-1]].sum() / density.sum() == pytest.approx(0.95, abs=0.02)


def test_two_regions_and_a_kink():
    result = study(budget=100).fit(NORMAL, lambda x: np.abs(line(x))).result_
    assert covers(result.probability, 2 * stats.norm.sf(3)).all()
    assert result.probability["estimate"].item() == pytest.approx(2 * stats.norm.sf(3), rel=0.1)
    beyond = line(result.runs[list(NORMAL)])
    assert (beyond > 3).any() and (beyond < -3).any()


@quick
def test_correlated_and_text_inputs_with_two_outputs(tmp_path):
    marginals = {"a": stats.norm(), "b": stats.norm(), "soil": pf.Categorical(["clay", "sand"])}
    inputs = pf.Inputs(marginals, correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], as_frame=True)

    def func(x):
        return {"sum": x["a"] + x["b"], "soft": 2 * x["a"] + (x["soil"] == "clay")}

    result = study(threshold=6, budget=44).fit(inputs, func).result_
    truth = [stats.norm.sf(6 / 3**0.5), stats.norm.sf([3, 2.5]).mean()]
    assert_near(result.probability, truth, slack=0)
    result.runs.to_csv(tmp_path / "runs.csv")
    again = pf.SurrogateIndices(threshold=6).fit_runs(inputs, tmp_path / "runs.csv").result_
    assert_near(again.probability, truth, slack=0)
    assert again.aggregated()["shapley"].sum() == pytest.approx(1)


@quick
def test_workers_warm_starts_and_checkpoints_give_one_result(tmp_path):
    whole, func = study().fit(NORMAL, line).result_, Counted(line)
    with joblib.parallel_config("threading"):
        assert_identical(study(n_jobs=2).fit(NORMAL, line).result_, whole)
    grown = study(budget=44, warm_start=True, checkpoint=tmp_path).fit(NORMAL, func)
    grown = pickle.loads(pickle.dumps(grown)).set_params(budget=56).fit(NORMAL, func)
    assert_identical(grown.result_, whole)
    assert func.runs == 56
    pd.testing.assert_frame_equal(pf.read_checkpoint(tmp_path, NORMAL), whole.runs)


@quick
def test_stored_runs_are_used_whatever_would_be_chosen_now(tmp_path):
    """The sample has 48 runs for a threshold of −3."""
    shutil.copytree(Path(__file__).parents[1] / "stored/v1/adaptive", folder := tmp_path / "runs")
    stored, func = pf.read_checkpoint(folder, NORMAL), Counted(line)
    result = study(budget=72, checkpoint=folder, warm_start=True).fit(NORMAL, func).result_
    assert func.runs == 24 and stored["f"][32:].median() < -1
    np.testing.assert_allclose(result.runs[:48][[*NORMAL, "f"]], stored[[*NORMAL, "f"]])
    np.testing.assert_allclose(line(result.runs[list(NORMAL)]), result.runs["f"])
    assert_near(result.probability, stats.norm.sf(3), slack=0)


@quick
def test_tol_waits_for_runs_near_the_limit():
    result = study(threshold=4, budget=1000, tol=0.05).fit(NORMAL, line).result_
    assert result.converged and 32 < result.n_evaluations <= 128 and result.runs["f"].max() > 3.4


@quick
def test_given_runs_far_from_the_limit():
    x = pf.Inputs(NORMAL).sample(40, random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="No run is near the threshold"):
        result = study(threshold=4.5, budget=None).fit_data(NORMAL, x, line(x)).result_
    assert_near(result.probability, stats.norm.sf(4.5), slack=0)


@quick
@pytest.mark.parametrize("func", [lambda x: np.tanh(x[:, 0]), lambda x: 0 * x[:, 0]])
def test_a_limit_that_is_never_reached(func):
    with pytest.warns(pf.PickFreezeWarning):
        result = study(budget=40).fit(NORMAL, func).result_
    assert result.probability["ci_low"].item() == 0 < result.probability["ci_high"].item() < 0.15


@quick
def test_what_is_refused():
    runs = study(budget=40).fit(NORMAL, line).result_.runs
    with pytest.raises(ValueError, match="no sample of the inputs"):
        pf.SurrogateIndices().fit_runs(NORMAL, runs)
    with pytest.raises(ValueError, match="only fit can choose"):
        study().design(NORMAL, done=runs)
    with pytest.raises(ValueError, match="threshold needs the inputs' distributions"):
        study().fit_data(runs[["a"]], runs["f"])
    with pytest.raises(ValueError, match="SobolIndices"):
        study(stochastic=True).fit(NORMAL, lambda x, rng: line(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.parametrize("kind", ["a second margin in other units", "a plateau at the limit"])
@over_seeds(1, 8)
def test_awkward_limits(kind, n_seeds):
    func, truth = lambda x: np.maximum(line(x) + 2.5, 0), stats.norm.sf(2.5)
    if "margin" in kind:
        func, truth = (
            lambda x: np.minimum(3.5 - x[:, 0], 10 * (3.2 + x[:, 1])),
            1 - stats.norm.cdf([3.5, 3.2]).prod(),
        )
    fits = (
        study(threshold=0, budget=140, random_state=s).fit(NORMAL, func) for s in range(n_seeds)
    )
    assert_coverage([covers(each.result_.probability_below, truth) for each in fits], 0.9)


@quick
def test_a_constant_input_and_runs_that_fail_beyond_the_limit():
    def func(x):
        return np.where(line(x[:, :3]) > 3.3, np.nan, line(x[:, :3]) + x[:, 3])

    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        result = study(threshold=5, on_invalid="drop").fit(NORMAL | {"k": 2}, func).result_
    assert_near(result.probability, stats.norm.sf(3), slack=0)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@quick
@over_seeds(2, 20)
def test_a_common_event_at_the_foot_of_a_peak(n_seeds):
    """The surrogate's error there is far above the output's own size."""
    t, held = np.exp(-3 * stats.chi2(3).ppf(0.4)), []
    for seed in range(n_seeds):
        estimator = study(threshold=t, budget=100, random_state=seed)
        result = estimator.fit(NORMAL, lambda x: np.exp(-3 * np.sum(x**2, axis=1))).result_
        held.append(covers(result.probability, 0.4))
    assert_coverage(held, 0.9)


@quick
def test_a_study_grows_in_memory_also_past_an_interruption():
    class Interrupted(Counted):
        def __call__(self, x):
            if self.runs >= 58 and not vars(self).get("has_stopped"):
                self.has_stopped = True
                raise KeyboardInterrupt
            return super().__call__(x)

    estimator, func = study(budget=44, warm_start=True), Interrupted(line)
    estimator.fit(NORMAL, func)
    with pytest.raises(KeyboardInterrupt):
        estimator.set_params(budget=72).fit(NORMAL, func)
    finished, whole = estimator.finished_runs(), study(budget=72).fit(NORMAL, line).result_
    np.testing.assert_array_equal(finished[list(NORMAL)], whole.runs[list(NORMAL)][: func.runs])
    assert_identical(estimator.fit(NORMAL, func).result_, whole)
    assert func.runs == 72
