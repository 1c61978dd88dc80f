"""Morris' method, against closed forms, its definition and SALib."""

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, assert_coverage, assert_identical, assert_near, covers, cube
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from SALib.analyze import morris as salib_analyze
from SALib.sample import morris as salib_sample
from scipy import stats

import pickfreeze as pf

PROBLEM = {"num_vars": 4, "names": list("abcd"), "bounds": [[0, 1], [-3, 5], [10, 11], [1, 2]]}
INPUTS = pf.Inputs.from_salib(PROBLEM)


def model(x):
    a, b, c, d = np.asarray(x).T
    return a * b**2 - 3 * c + np.exp(d) * a


def screen(inputs, func, **options):
    return pf.MorrisScreening(**{"random_state": 0} | options).fit(inputs, func).result_


@settings(max_examples=10)
@given(st.lists(st.floats(-1e3, 1e3), min_size=4, max_size=4), st.integers(0, 2**32 - 1))
def test_a_linear_model_has_its_slopes_times_the_ranges(slopes, seed):
    slopes[0] = 1.0
    result, exact = (
        screen(INPUTS, lambda x: x @ slopes, random_state=seed),
        slopes * np.r_[1, 8, 1, 1],
    )
    assert (result.n_samples, result.n_evaluations) == (10, 50)
    np.testing.assert_allclose(result.mu["estimate"], exact, atol=1e-8)
    np.testing.assert_allclose(result.mu_star["estimate"], np.abs(exact), atol=1e-8)
    np.testing.assert_allclose(result.sigma["estimate"], 0, atol=1e-8)


def test_the_numbers_follow_from_the_table_of_runs():
    inputs = {"a": stats.norm(), "b": stats.expon(), "c": stats.beta(2, 5), "d": stats.uniform()}
    result = screen(inputs, model, n_samples=12)
    runs = result.runs[[*inputs, "f"]].to_numpy().reshape(12, 5, 5)
    u = np.stack([m.cdf(runs[..., j]) for j, m in enumerate(inputs.values())], axis=-1)
    steps = u[:, 1:] - u[:, :1]
    assert np.array_equal(steps != 0, np.broadcast_to(np.eye(4), steps.shape))
    assert np.all((np.abs(steps.sum(axis=2)) >= 0.25) & (np.abs(steps.sum(axis=2)) <= 0.75))
    effects = (runs[:, 1:, -1] - runs[:, :1, -1]) / steps.sum(axis=2)
    by_hand = np.abs(effects).mean(axis=0), effects.mean(axis=0), effects.std(axis=0, ddof=1)
    np.testing.assert_allclose(result.summary()[["mu_star", "mu", "sigma"]].T, by_hand, 1e-7)
    again = pf.MorrisScreening().fit_data(inputs, result.runs, result.runs["f"]).result_
    np.testing.assert_allclose(again.summary(), result.summary(), 1e-6)


def test_the_intervals_hold():
    """For x², an effect is u + u'. For a product, it is the other input."""
    results = [
        screen(cube(3), lambda x: x[:, 0] ** 2 + x[:, 1] * x[:, 2], n_samples=20, random_state=seed)
        for seed in range(60)
    ]
    # E u u' = 1/3 − E s (1 − s) / 2, for the shift s, and E s (1 − s) = 11/48.
    sigma = np.sqrt([2 / 3 + 2 * (1 / 3 - 11 / 96) - 1, 1 / 12, 1 / 12])
    assert_coverage([covers(each.mu_star, [1, 0.5, 0.5]) for each in results])
    assert_coverage([covers(each.sigma, sigma) for each in results])


def test_an_effect_with_half_the_range_as_its_period_is_seen():
    assert screen(ISHIGAMI.inputs, ISHIGAMI.func).mu_star.loc["x2", "ci_low"] > 0


def test_a_switch_a_category_and_a_group():
    """The switch's mean effect is integrated over the base and the shift."""
    inputs = {"on": stats.bernoulli(0.5), "kind": pf.Categorical(["a", "b", "c"]), **cube(2)}
    result = screen(
        pf.Inputs(inputs, as_frame=True),
        lambda x: x["on"] + (x["kind"] == "b") + x["x1"] - x["x2"],
        groups={"both": ["x1", "x2"]},
        n_samples=256,
    )
    u, shift = np.meshgrid(*[(np.arange(1000) + 0.5) / 1000] * 2)
    moved = (u + 0.25 + shift / 2) % 1
    assert_near(result.mu.loc["on"], np.mean(((moved > 0.5) * 1 - (u > 0.5)) / (moved - u)))
    assert (result.mu_star["ci_low"] > 0.5).all()  # the group's inputs do not cancel
    assert_near(result.mu.loc["both"], 0)
    assert result.mu.loc["kind"].isna().all() and result.sigma.loc["both", "ci_low"] > 0
    assert "no mu or sigma for 'kind'" in str(result)


def test_an_input_that_changed_nothing_may_still_matter():
    table = screen(cube(2), lambda x: x[:, 0] + 5 * (x[:, 1] > 1 - 1e-6)).mu_star
    assert (
        table.loc["x2", "estimate"] == table.loc["x2", "ci_low"] == 0 < table.loc["x2", "ci_high"]
    )


def test_correlated_inputs_are_refused_by_name():
    inputs = pf.Inputs(cube(3), correlation=[[1, 0, 0.5], [0, 1, 0], [0.5, 0, 1]])
    with pytest.raises(ValueError, match="correlation of 'x1', 'x3'"):
        pf.MorrisScreening().fit(inputs, pytest.fail)


def test_runs_elsewhere_a_checkpoint_and_more_rows(tmp_path):
    whole, runs = screen(INPUTS, model), pf.MorrisScreening(random_state=0).design(INPUTS)
    runs["f"] = model(runs[list("abcd")])
    shuffled = runs.sample(frac=1, random_state=0)
    assert_identical(pf.MorrisScreening().fit_runs(INPUTS, shuffled).result_, whole)
    screen(INPUTS, model, n_samples=4, checkpoint=tmp_path)
    assert_identical(screen(INPUTS, model, checkpoint=tmp_path, warm_start=True), whole)
    pd.testing.assert_frame_equal(pf.read_checkpoint(tmp_path, INPUTS), whole.runs)
    with pytest.raises(ValueError, match="design of MorrisScreening"):
        pf.SobolIndices().fit_runs(INPUTS, runs)


@pytest.mark.parametrize("levels", [4, 6])
@pytest.mark.parametrize("groups", [None, ["g", "b", "g", "d"]])
def test_finished_trajectories_agree_with_salib(levels, groups):
    problem = PROBLEM | ({"groups": groups} if groups else {})
    x = salib_sample.sample(problem, 12, levels, seed=1)
    peer = salib_analyze.analyze(problem, x, model(x), 2, num_levels=levels)
    result = pf.MorrisScreening().fit_data(pf.Inputs.from_salib(problem), x, model(x)).result_
    assert list(result.inputs) == list(peer["names"])
    for name in ("mu_star", "mu", "sigma"):
        known = np.isfinite(np.asarray(peer[name]))  # it has no σ for a group
        found = getattr(result, name)["estimate"][known]
        np.testing.assert_allclose(found, peer[name][known], 1e-9, 1e-9)


def test_a_failed_run_costs_only_its_two_moves():
    x = salib_sample.sample(PROBLEM, 12, seed=1)
    y = np.where(np.arange(len(x)) == 2, np.nan, x @ [1, 2, 3, 4])
    with pytest.raises(ValueError, match="Such rows are 2"):
        pf.MorrisScreening().fit_data(INPUTS, x, y)
    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        result = pf.MorrisScreening(on_invalid="drop").fit_data(INPUTS, x, y).result_
    np.testing.assert_allclose(result.mu["estimate"], [1, 16, 3, 4])
    assert result.n_dropped == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[1:], "whole trajectories of 5 runs"),
        (lambda x: np.random.default_rng(0).permutation(x), "in their own order"),
        (lambda x: x[:, ::-1], "must lie in its input's range"),
    ],
)
def test_other_tables_are_refused(change, message):
    x = change(salib_sample.sample(PROBLEM, 12, seed=1))
    with pytest.raises(ValueError, match=message):
        pf.MorrisScreening().fit_data(INPUTS, x, model(x))


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_other_estimators_point_to_it():
    x = salib_sample.sample(PROBLEM, 12, seed=1)
    with pytest.raises(ValueError, match="MorrisScreening"):
        pf.GivenDataSobol().fit(x, model(x))
    radial = screen(INPUTS, model, n_samples=12).runs[list("abcd")]
    assert "MorrisScreening" in str(pf.GivenDataSobol().fit(radial, model(radial)).result_.caveats)


def test_no_label_lies_on_another_and_the_report_has_both_plots():
    inputs = {f"a long name $x_{j}$": stats.uniform() for j in range(12)}
    result = screen(inputs, lambda x: x @ np.linspace(1, 1.1, 12))
    ax = result.plot(kind="sigma")
    ax.figure.canvas.draw()
    boxes = [pyplot.Text.get_window_extent(text) for text in ax.texts]
    assert len(boxes) == 12 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert result.plot().get_yticklabels()[0].get_text() == "a long name $x_11$"
    assert result.to_html().count("<img") == 2
