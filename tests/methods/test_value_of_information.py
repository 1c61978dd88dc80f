"""ValueOfInformation, against closed forms and enumeration."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Counted, assert_coverage, cube
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems

SURE = 0.999  # the level of intervals that a test requires to hold the truth
NORMAL = {name: stats.norm() for name in "abc"}


def estimator(**options):
    return pf.ValueOfInformation(**{"random_state": 0, "confidence_level": SURE, **options})


def assert_holds(found, truth, width, slack=0.0):
    low, high = np.asarray(found["ci_low"]), np.asarray(found["ci_high"])
    assert np.all((low - slack <= truth) & (truth <= high + slack)), (found, truth)
    assert np.all((low <= found["estimate"]) & (found["estimate"] <= high))
    assert np.all(high - low <= width), found


def normal_value(mean, spread):
    """E max(0, Z) − max(0, E Z), for a normal Z."""
    spread = np.maximum(spread, 1e-300)
    z = np.minimum(abs(mean) / spread, 40)
    return spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def linear(x):
    """The third input moves both options alike, and is most of their variance."""
    a, b, c = np.asarray(x).T
    return pd.DataFrame({"stay": 50 * c, "switch": 50 * c + 0.3 + a + 0.5 * b})


LINEAR_EVPI, LINEAR_EVPPI = normal_value(0.3, 1.25**0.5), normal_value(0.3, np.array([1, 0.5, 0]))


@pytest.fixture(scope="module")
def result():
    return estimator(budget=64).fit(NORMAL, linear).result_


def test_values_of_a_linear_decision(result):
    assert_holds(result.evpi, LINEAR_EVPI, 0.01)
    assert_holds(result.evppi, LINEAR_EVPPI, 0.01)
    assert result.evsi is None and result.n_evaluations == 64


def test_the_report_says_which_option_is_best_and_how_surely(result):
    assert result.best_option == "switch"
    options, chance = result.options, stats.norm.cdf(0.3 / 1.25**0.5)
    assert_holds(options, np.array([0, 0.3]), 0.05, 1e-9)
    assert options.loc["switch", "chance_best_ci_low"] <= chance
    assert chance <= options.loc["switch", "chance_best_ci_high"] < chance + 0.02
    assert options["shortfall"].tolist() == pytest.approx([0.3, 0], abs=1e-3)
    assert list(result.summary().index) == ["everything", "a", "b", "c"]
    assert "Best now is 'switch'" in str(result) and "switch" in result._repr_html_()
    labels = [label.get_text() for label in result.plot().get_yticklabels()]
    assert labels == ["everything", "a", "b", "c"]
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(result)).summary(), result.summary())


def test_a_tie_is_said():
    problem = problems.two_options()
    result = estimator(budget=32).fit(problem.inputs, problem.func).result_
    assert_holds(result.evpi, problem.evpi, 0.01)
    assert_holds(result.evppi, problem.evppi, 0.01)
    assert "cannot tell which" in " ".join(str(result).split())


def test_the_decision_tree():
    problem = problems.decision_tree()
    result = estimator(budget=128).fit(problem.inputs, problem.func).result_
    assert_holds(result.evpi, problem.evpi, 500, slack=2)
    assert_holds(result.evppi, problem.evppi, 300, slack=1)


def test_the_published_values_follow_from_the_problems_own_functions():
    for problem in (problems.decision_tree(), problems.two_treatments()):
        f = problem.func(problem.inputs.sample(100_000, random_state=0).to_numpy())
        regret = f.max(axis=1) - f[f.mean().idxmax()]
        assert abs(regret.mean() - problem.evpi) < 4 * regret.sem() + 1


def test_a_correlated_input_tells_of_its_partner():
    matrix = [[1, 0, 0.6], [0, 1, 0], [0.6, 0, 1]]
    inputs = pf.Inputs(NORMAL, correlation=matrix)
    groups = {"a": ["a"], "c": ["c"], "b and c": ["b", "c"]}
    result = estimator(groups=groups, budget=64).fit(inputs, linear).result_
    truth = normal_value(0.3, np.array([1, 0.6, 0.61**0.5]))
    assert_holds(result.evppi.loc[list(groups)], truth, 0.1)


def test_discrete_text_and_joint_inputs_by_enumeration():
    sites = pd.DataFrame({"depth": [1.0, 2.0, 4.0, 5.0], "flow": [3.0, 1.0, 2.0, 0.0]})
    soils, chances = {"clay": -1.0, "sand": 0.5, "rock": 2.0}, [0.5, 0.3, 0.2]
    inputs = pf.Inputs(
        {
            "site": pf.Joint(sites),
            "soil": pf.Categorical(list(soils), chances),
            "faults": stats.binom(3, 0.4),
        },
        as_frame=True,
    )

    def wells(x):
        soil = x["soil"].map(soils).astype(float)
        deep = x["flow"] * x["depth"] / 3 + soil - x["faults"]
        return pd.DataFrame({"none": 0.0, "shallow": x["flow"] - 1.2 - soil / 2, "deep": deep})

    cells = pd.DataFrame(
        itertools.product(range(4), soils, range(4)), columns=["site", "soil", "faults"]
    ).join(sites, on="site")
    p = cells["soil"].map(dict(zip(soils, chances, strict=True))) / 4
    weighted = wells(cells).mul(p * stats.binom.pmf(cells["faults"], 3, 0.4), axis=0)
    now = weighted.sum().max()
    truth = [weighted.groupby(cells[name]).sum().max(axis=1).sum() - now for name in cells][:3]
    result = estimator(budget=256).fit(inputs, wells).result_
    assert_holds(result.evpi, weighted.max(axis=1).sum() - now, 0.1)
    assert_holds(result.evppi, truth, 0.1)


def test_three_options_that_tie_and_inputs_that_are_worthless():
    def func(x):
        a, b, c = 2 * x.T - 1
        return np.c_[5 * c + a, 5 * c - a, 5 * c + a * b]

    result = estimator(budget=64).fit(cube(3), func).result_
    assert_holds(result.evppi, [0.5, 0, 0], 0.01, 1e-9)


def test_what_no_surrogate_learns_has_a_wide_interval_and_a_caveat():
    def func(x):
        return np.c_[0 * x[:, 0], np.sin(200 * np.pi * x[:, 0])]

    with pytest.warns(pf.PickFreezeWarning, match="poorly predicted"):
        result = estimator(budget=64).fit(cube(2), func).result_
    assert_holds(result.evppi, [1 / np.pi, 0], np.inf)


def test_runs_go_back_into_fit_data_at_another_price():
    def func(x):
        return {"effect": x[:, 0], "cost": x[:, 1] - 0.3, "stay": 0 * x[:, 0], "go": x[:, 0]}

    counted = Counted(func)
    runs = estimator(outputs=["stay", "go"], budget=64).fit(NORMAL, counted).result_.runs
    benefits = {"stay": 0 * runs["cost"], "go": 2 * runs["effect"] - runs["cost"]}
    truth = normal_value(0.3, np.array([2, 1, 0]))
    assert_holds(estimator().fit_data(runs, benefits, NORMAL).result_.evppi, truth, 0.02)
    without_inputs = estimator().fit_data(runs, benefits).result_
    assert list(without_inputs.evppi.index) == ["a", "b", "c"]
    assert_holds(without_inputs.evppi, truth, np.inf)
    same = estimator().fit_data(runs, inputs=NORMAL).result_
    assert_holds(same.evppi, normal_value(0, np.array([1, 0, 0])), 0.02, 1e-9)


def test_options_keep_their_names_beside_inputs_of_the_same_name():
    def func(x):
        return {"A": 0 * x[:, 0], "b": x[:, 1], "cost": 100 + x[:, 2]}

    runs = estimator(outputs=["A", "b"], budget=32).fit(NORMAL, func).result_.runs
    for outputs in (None, ["A", "b"]):
        result = estimator(outputs=outputs).fit_data(runs).result_
        assert list(result.options.index) == ["A", "b"] and result.inputs == ("a", "b", "c")


def test_a_hopeless_option_and_a_huge_common_part_cost_no_accuracy():
    x = np.random.default_rng(0).standard_normal((1000, 3))
    benefits = linear(x).assign(never=-1e4 + 300 * x[:, 0]) + 1e11
    result = estimator().fit_data(x, benefits).result_
    assert_holds(result.evpi, LINEAR_EVPI, 0.3)
    assert_holds(result.evppi, LINEAR_EVPPI, 0.4)


def test_a_table_with_dependent_columns():
    a, b, c = np.random.default_rng(0).standard_normal((3, 4000))
    x = pd.DataFrame({"a": a, "b": b, "c": c, "echo": np.exp(0.8 * a + 0.6 * c)})
    x["sign"] = np.where(b > 0, "up", "down")
    result = estimator().fit_data(x, linear(x[["a", "b", "c"]])).result_
    by_sign = (0.5 * (2 / np.pi) ** 0.5 - 0.3) / 2
    assert_holds(result.evpi, LINEAR_EVPI, 0.15)
    assert_holds(result.evppi, [*LINEAR_EVPPI, normal_value(0.3, 0.8), by_sign], 0.2)


def test_a_regression_that_misses_an_effect_says_so():
    x = np.random.default_rng(0).random((3000, 1))
    with pytest.warns(pf.PickFreezeWarning, match="may be too low"):
        result = estimator().fit_data(x, np.c_[0 * x, np.sin(400 * np.pi * x)]).result_
    assert_holds(result.evppi, 1 / np.pi, np.inf)


def two_measurements(f=linear):
    """Y has a and b, each with a standard normal error."""

    def sample_x_given_y(y, rng):
        return np.c_[rng.normal(y / 2, 0.5**0.5), rng.standard_normal(len(y))]

    def sample_y(n, rng):
        return rng.normal(0, 2**0.5, (n, 2))

    if f is None:
        return pf.Model(sample_y, lambda y, rng: linear(sample_x_given_y(y, rng)))
    return pf.Model(sample_y, sample_x_given_y, f)


def test_a_study_of_several_numbers():
    counted = Counted(linear)
    result = estimator(budget=64).fit(two_measurements(), counted).result_
    assert_holds(result.evsi, normal_value(0.3, 0.625**0.5), 0.04)
    assert result.evppi is None and counted.runs == len(result.runs) == 64


def test_a_study_whose_sampler_returns_the_net_benefits():
    result = estimator(budget=4096).fit(two_measurements(None)).result_
    assert_holds(result.evsi, normal_value(0.3, 0.625**0.5), 0.2)


def test_a_worthless_study_at_a_tie_is_not_flattered_by_the_samplers_noise():
    """The best of means of 64 draws would give 0.05. The signal's standard error gives 0.012."""
    model = pf.Model(lambda n, rng: rng.random(n), lambda y, rng: rng.standard_normal(len(y)))
    result = estimator(budget=32).fit(model, lambda x: np.c_[0 * x, x]).result_
    assert result.evsi["ci_low"] == 0 <= result.evsi["estimate"] < 0.012
    assert "may not have occurred in these runs" in " ".join(str(result).split())


def test_a_loss_that_the_sampler_has_and_the_runs_lack_gets_a_caveat():
    def sample_x_given_y(y, rng):
        return pd.DataFrame({"gain": rng.normal(y), "loss": 1e6 * (rng.random(len(y)) < 1e-4)})

    model = pf.Model(lambda n, rng: rng.normal(size=n), sample_x_given_y)
    with pytest.warns(pf.PickFreezeWarning, match="'loss' has a value that no run had"):
        estimator(budget=32).fit(model, lambda x: np.c_[0 * x["gain"], x["gain"] - x["loss"]])


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.study)])
def test_a_sampler_that_draws_far_beyond_the_runs(seed):
    """Y is a skewed value itself, and the second input has mean 0."""

    def sample_x_given_y(y, rng):
        return np.c_[y, rng.normal(size=len(y))]

    def func(x):
        return np.c_[0 * x[:, 0], np.minimum(x[:, 0], 3) - 1 + x[:, 0] * np.sign(x[:, 1]) / 4]

    model = pf.Model(lambda n, rng: rng.lognormal(size=n), sample_x_given_y)
    gain = np.minimum(stats.lognorm.ppf((np.arange(10**5) + 0.5) / 10**5, 1), 3) - 1
    truth = np.maximum(gain, 0).mean() - gain.mean()
    result = estimator(budget=128, random_state=seed).fit(model, func).result_
    assert_holds(result.evsi, truth, np.ptp(gain))


def test_the_trial_of_the_decision_tree():
    problem = problems.decision_tree()
    result = estimator(budget=256).fit(problem.model).result_
    assert_holds(result.evsi, problem.evsi, problem.evsi / 2)


def test_a_sampler_that_ignores_its_rng_is_refused_before_any_run():
    own, counted = np.random.default_rng(0), Counted(linear)
    model = pf.Model(lambda n, rng: rng.random(n), lambda y, rng: own.random((len(y), 3)))
    with pytest.raises(ValueError, match="must draw from the rng"):
        estimator().fit(model, counted)
    assert counted.runs == 0


def test_one_option_is_refused():
    with pytest.raises(ValueError, match="add a column of zeros"):
        estimator().fit(NORMAL, lambda x: x[:, 0])
    with pytest.raises(ValueError, match="two or more distinct"):
        estimator(outputs=["stay"]).fit(NORMAL, linear)
    with pytest.raises(ValueError, match="must be among"):
        estimator(outputs=["stay", "leave"]).fit(NORMAL, linear)


def test_options_that_never_differ():
    with pytest.warns(pf.PickFreezeWarning, match="nothing to decide"):
        result = estimator(budget=32).fit(NORMAL, lambda x: x[:, [0, 0]]).result_
    assert not result.summary()["estimate"].any()


def test_a_run_that_fails_for_one_option_is_dropped_for_all():
    def func(x):
        benefits = linear(x)
        benefits.loc[np.sin(1e4 * x[:, 2]) > 0.95, "stay"] = np.nan
        return benefits

    with pytest.warns(pf.PickFreezeWarning):
        result = estimator(budget=64, on_invalid="drop").fit(NORMAL, func).result_
    assert result.n_dropped == result.runs["stay"].isna().sum() > 0
    assert_holds(result.evppi, LINEAR_EVPPI, 0.02)


@pytest.mark.parametrize("model", [NORMAL, two_measurements(None)], ids=["inputs", "model"])
def test_a_study_grown_from_a_checkpoint_is_the_same_as_a_whole_one(model, tmp_path):
    func = linear if model is NORMAL else None
    whole = estimator(n_samples=128).fit(model, func).result_
    estimator(n_samples=64, checkpoint=tmp_path).fit(model, func)
    grown = estimator(n_samples=128, checkpoint=tmp_path, warm_start=True).fit(model, func).result_
    assert grown.n_samples == 128
    pd.testing.assert_frame_equal(grown.runs.iloc[:, -2:], whole.runs.iloc[:, -2:])
    pd.testing.assert_frame_equal(grown.summary(), whole.summary())


def test_tol_stops_early():
    result = estimator(tol=0.01, budget=4096).fit(NORMAL, linear).result_
    assert result.n_evaluations < 4096
    assert_holds(result.evppi, LINEAR_EVPPI, 0.02)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.integers(2, 4), st.integers(-60, 60))
def test_evpi_is_the_mean_regret_whatever_the_unit_and_the_common_part(seed, n_options, power):
    rng = np.random.default_rng(seed)
    x, f = rng.integers(2, size=(40, 1)), rng.standard_normal((40, n_options))
    moved = (f + 100 * rng.standard_normal((40, 1))) * 2.0**power
    result = estimator().fit_data(x, moved).result_
    regret = f.max(axis=1).mean() - f.mean(axis=0).max()
    assert result.evpi["estimate"] == pytest.approx(regret * 2.0**power, rel=1e-9, abs=0)
    assert (result.summary() >= 0).all(axis=None)
    assert (result.evppi["estimate"] <= result.evpi["estimate"]).all()


def test_a_gain_that_few_rows_have_is_not_ruled_out():
    """The other option is the better one in 1 of 740 cases. Its gain is the normal loss at 3."""
    truth, held = stats.norm.pdf(3) - 3 * stats.norm.sf(3), []
    for seed in range(40):
        benefits = {"stay": 3, "go": np.random.default_rng(seed).normal(size=1000)}
        evpi = pf.ValueOfInformation().fit_data(None, benefits).result_.evpi
        held.append(evpi["ci_low"] <= truth <= evpi["ci_high"])
    assert_coverage(held, 0.95)
