"""Costs and effects, curves over the price, the value of a study by its size, and their plots."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import Counted, assert_coverage, assert_identical, assert_same_numbers, covers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._methods.value_of_information.totals import frontier_of

pytestmark = pytest.mark.usefixtures("first_learner_only", "few_cheap_runs")
SURE = 0.9999
INPUTS = pf.Inputs({"gain": stats.norm(1, 0.5), "price": stats.norm(10, 4), "idle": stats.norm()})
COLUMNS = {"costs": {"old": "c0", "new": "c1"}, "effects": {"new": "e1", "old": "e0"}}


def outcomes(x):
    gain, price, idle = np.asarray(x).T
    return {"c0": 50 + idle, "c1": 50 + idle + price, "e0": 3.0, "e1": 3 + gain}


def estimator(**options):
    usual = {"willingness_to_pay": 12, "random_state": 0, "confidence_level": SURE}
    return pf.ValueOfInformation(**COLUMNS | usual | options)


def table_of(n, seed=0):
    x = INPUTS.sample(n, random_state=seed)
    return x.assign(**outcomes(x))


def normal_value(mean, spread):
    z = np.abs(mean) / np.maximum(spread, 1e-12)
    return spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))


def true_curves(price):
    mean, spreads = price - 10, np.array([price / 2, 4, 0])
    better, base = stats.norm.cdf(mean / np.linalg.norm(spreads)), 3 * price - 50
    values = normal_value(mean, np.r_[np.linalg.norm(spreads), spreads])
    return [base, base + mean, 1 - better, better, *values]


def assert_holds(table, truth, width):
    assert np.all((table["ci_low"] - 1e-9 <= truth) & (truth <= table["ci_high"] + 1e-9)), table
    assert np.all(table["ci_high"] - table["ci_low"] <= width), table


@pytest.fixture(scope="module")
def result():
    return estimator(budget=64).fit(INPUTS, outcomes).result_


def test_the_result_is_that_of_the_net_benefits():
    def net_benefits(x):
        own = outcomes(x)
        return {"old": 12.0 * own["e0"] - own["c0"], "new": 12.0 * own["e1"] - own["c1"]}

    plain = pf.ValueOfInformation(budget=64, random_state=0, confidence_level=SURE)
    priced = estimator(budget=64).fit(INPUTS, outcomes).result_
    assert_same_numbers(priced, plain.fit(INPUTS, net_benefits).result_)
    assert plain.result_.increments is None
    with pytest.raises(ValueError, match="needs costs and effects"):
        plain.result_.curves([1])


@pytest.mark.parametrize("own_price", [0, 1, 12])
def test_curves_hold_the_closed_forms_with_no_new_run(own_price):
    func, prices = Counted(outcomes), [30, 0, 10, 12]
    result = estimator(budget=64, willingness_to_pay=own_price).fit(INPUTS, func).result_
    table = result.curves(prices)
    assert func.runs == 64 and table.index.names == ["willingness_to_pay", "quantity", "name"]
    assert_holds(table, np.ravel([true_curves(price) for price in prices]), 0.1)
    np.testing.assert_allclose(result.curves(own_price).xs("evppi", level=1), result.evppi, 0, 1e-9)


def test_curves_from_a_table_are_plain_means_and_regressions():
    table = table_of(2000)
    result = estimator().fit_data(table).result_
    curves = result.curves([5, 20])
    assert result.inputs == ("gain", "price", "idle")
    assert_holds(curves, np.ravel([true_curves(5), true_curves(20)]), 3.0)
    lead = 20 * table["gain"] - table["price"]
    assert curves.loc[(20, "probability_best", "new"), "estimate"] == pytest.approx(
        np.mean(lead > 0)
    )
    evpi = lead.clip(lower=0).mean() - lead.mean()
    assert curves.loc[(20, "evpi", "everything"), "estimate"] == pytest.approx(evpi)
    alone = estimator().fit_data(table[["c0", "c1", "e0", "e1"]]).result_.curves(20)
    assert alone.loc[(20, "evpi", "everything"), "estimate"] == pytest.approx(evpi)


@pytest.mark.parametrize("is_table", [False, True])
def test_a_pickle_gives_the_same_curves(is_table):
    fitted = (
        estimator().fit_data(table_of(200))
        if is_table
        else estimator(budget=32).fit(INPUTS, outcomes)
    )
    opened = pickle.loads(pickle.dumps(fitted.result_))
    pd.testing.assert_frame_equal(opened.curves([3, 20]), fitted.result_.curves([3, 20]))
    pd.testing.assert_frame_equal(opened.increments, fitted.result_.increments)


def test_noise_has_no_value_at_any_price():
    def noisy(x, rng):
        return outcomes(x) | {"e1": outcomes(x)["e1"] + rng.normal(0, 0.5, len(x))}

    result = estimator(stochastic=True, budget=1024).fit(INPUTS, noisy).result_
    assert_holds(result.curves(30), true_curves(30), 6.0)


@settings(max_examples=40)
@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=2, max_size=6, unique=True)
)
def test_the_frontier_has_the_options_that_no_mixture_beats(options):
    cost, effect = np.array(options, dtype=float).T
    is_dominated, frontier = frontier_of(cost, effect)
    for k in range(len(cost)):
        # The most that a mixture saves or adds, while it does no worse in either.
        best = optimize.linprog(
            cost - effect, [cost, -effect], [cost[k], -effect[k]], [1 + 0 * cost], [1]
        )
        assert (k in frontier) == (best.fun > cost[k] - effect[k] - 1e-9)
        assert is_dominated[k] == (np.sum((cost <= cost[k]) & (effect >= effect[k])) > 1)


def test_increments_and_dominance():
    means = {"none": (0, 0), "poor": (30, 1), "weak": (15, 1.1), "good": (20, 2), "best": (50, 3)}
    z = stats.zscore(np.random.default_rng(0).normal(size=(400, 10)))
    table = pd.DataFrame(z * np.tile([3, 0.1], 5)) + np.ravel(list(means.values()))
    columns = {name: {k: 2 * i + j for i, k in enumerate(means)} for j, name in enumerate(COLUMNS)}
    result = estimator(**columns).fit_data(None, table).result_
    found = result.increments
    assert list(found.index) == ["none", "weak", "good", "poor", "best"]
    assert list(found["compared_with"]) == [None, "none", "none", "good", "good"]
    np.testing.assert_allclose(found["icer"], [np.nan, np.nan, 10, np.nan, 30])
    assert list(found.index[found["dominated"]]) == ["poor"]
    assert list(found.index[found["extendedly_dominated"]]) == ["weak"]
    assert "'weak' is extendedly dominated" in str(result)


def test_the_interval_of_an_icer_is_fiellers():
    table = table_of(400)
    icer = (
        estimator(confidence_level=0.95)
        .fit_data(table[["c0", "c1", "e0", "e1"]])
        .result_.increments
    )
    for end in icer.loc["new", ["icer_ci_low", "icer_ci_high"]]:
        assert stats.ttest_1samp(end * table["gain"] - table["price"], 0).pvalue == pytest.approx(
            0.05, abs=0.003
        )
    table["e1"] = 3.001 + stats.zscore(table["gain"])
    icer = estimator().fit_data(table[["c0", "c1", "e0", "e1"]]).result_.increments
    assert icer.loc["new", "icer_ci_high"] == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"willingness_to_pay": None}, "need willingness_to_pay"),
        ({"willingness_to_pay": -1}, "at least 0"),
        ({"outputs": ["c0", "c1"]}, "either outputs"),
        ({"costs": ["c0", "c1"]}, "costs must map each option"),
        ({"effects": {"old": "e0", "other": "e1"}}, "the same 2 to"),
        ({"effects": {"old": "c0", "new": "e1"}}, "'c0' in both"),
    ],
)
def test_bad_options_are_refused_before_any_run(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator(**options).fit(INPUTS, pytest.fail)


def test_runs_elsewhere(tmp_path):
    runs = estimator(budget=32).design(INPUTS)
    runs.assign(**outcomes(runs[list(INPUTS.names)]), remark="fine").to_csv(
        tmp_path / "runs.csv", index=False
    )
    found = estimator().fit_runs(INPUTS, tmp_path / "runs.csv").result_
    assert_same_numbers(found, estimator(budget=32).fit(INPUTS, outcomes).result_, 1e-6, 1e-8)
    assert_identical(estimator().fit_runs(INPUTS, found.runs).result_, found)
    assert len(estimator(budget=48).design(INPUTS, done=found.runs)) == 16


# The value of a study.


def trial(draws, size, rng):
    return rng.normal(draws["gain"], 2 / size**0.5)


def true_evsi(sizes, price=12):
    return normal_value(price - 10, price * 0.25 / np.sqrt(0.25 + 4 / np.array(sizes)))


def test_a_study_with_a_normal_posterior(result):
    sizes = [4, 64, 1000]
    table = result.evsi_by_size(trial, sizes, 100, lambda n: 5 + n / 2, n_draws=2**15)
    assert list(table.index) == sizes and table.index.name == "size"
    assert_holds(table, true_evsi(sizes), 0.25)
    np.testing.assert_allclose(table["enbs_ci_low"], 100 * table["ci_low"] - [7, 37, 505])
    assert table.best_size == 64 == pickle.loads(pickle.dumps(table)).best_size
    assert "64" in table.plot_sizes().get_title("left")


def test_the_side_effects_of_sixty_patients():
    tree = problems.decision_tree(60)
    result = (
        pf.ValueOfInformation(budget=256, random_state=0, confidence_level=SURE)
        .fit(tree.inputs, tree.func)
        .result_
    )
    table = result.evsi_by_size(lambda draws, n, rng: rng.binomial(n, draws["Pse"]), [60])
    assert_holds(table, tree.evsi, 0.3 * tree.evsi)


def test_a_worthless_study_and_one_with_two_numbers(result):
    table = result.evsi_by_size(lambda d, n, rng: rng.normal(d["idle"]), 5, cost=1, n_draws=2**14)
    assert_holds(table, 0.0, 0.1)
    assert table.best_size == 0

    def both(draws, size, rng):
        return {"gain": trial(draws, size, rng), "price": rng.normal(draws["price"], 4)}

    spread = np.hypot(3 / np.sqrt(0.25 + 4 / 16), 16 / np.sqrt(32))
    assert_holds(result.evsi_by_size(both, [16], n_draws=2**15), normal_value(2, spread), 0.3)


def test_a_study_of_a_correlated_input_tells_of_the_other():
    inputs = pf.Inputs(INPUTS.marginals, correlation=[[1, 0, 0.8], [0, 1, 0], [0.8, 0, 1]])
    result = estimator(budget=64).fit(inputs, outcomes).result_
    table = result.evsi_by_size(lambda draws, n, rng: draws["idle"], [1], n_draws=2**14)
    assert_holds(table, normal_value(2, 0.8 * 6), 0.3)
    assert_holds(result.evppi.loc[["idle"]], normal_value(2, 0.8 * 6), 0.2)


def test_a_study_gets_only_proper_draws_of_a_joint():
    inputs = {"shares": pf.Joint(stats.dirichlet([2, 3, 5]), names=list("abc")), "d": stats.norm()}
    fitted = pf.ValueOfInformation(budget=64, random_state=0, confidence_level=SURE)
    fitted.fit(inputs, lambda x: {"old": 0.0, "new": x[:, 0] - 0.2})

    def count(draws, size, rng):
        np.testing.assert_allclose(draws[list("abc")].sum(axis=1), 1)
        return rng.multinomial(size, draws[list("abc")])

    lead, chances = (2 + np.arange(11)) / 20 - 0.2, stats.betabinom.pmf(np.arange(11), 10, 2, 8)
    table = fitted.result_.evsi_by_size(count, [10], n_draws=2**14)
    assert_holds(table, lead.clip(min=0) @ chances, 0.02)


def test_a_weak_input_of_a_bare_table_keeps_its_value():
    """The second input has 4% of the variance, and a fifth of the first one's value."""
    x = np.random.default_rng(0).normal(size=(20_000, 2))
    result = (
        pf.ValueOfInformation(random_state=0).fit_data(x, {"old": 0, "new": x @ [5, 1]}).result_
    )
    error = 26**0.5 / len(x) ** 0.5
    assert result.evppi.loc["x1", "estimate"] == pytest.approx(normal_value(0, 1), abs=4 * error)


def test_noise_is_not_marked_as_a_flip():
    x = np.random.default_rng(0).normal(size=(400, 4))
    lead = x[:, 0] + 0.5 * np.random.default_rng(1).normal(size=400)
    result = pf.ValueOfInformation(stochastic=True, random_state=0, confidence_level=SURE)
    axes = result.fit_data(x, {"old": 0, "new": lead}).result_.plot(kind="effects").figure.axes
    assert {ax.get_xlabel(): len(ax.texts) for ax in axes} == {"x0": 1, "x1": 0, "x2": 0, "x3": 0}


def test_a_study_from_a_bare_table():
    fits = (estimator(confidence_level=0.95).fit_data(table_of(500, seed)) for seed in range(10))
    tables = [fitted.result_.evsi_by_size(trial, [16]) for fitted in fits]
    assert_coverage([covers(table, true_evsi([16])) for table in tables])
    assert max(table["std_error"].item() for table in tables) < 0.3


@pytest.mark.parametrize(
    ("simulate", "message"),
    [
        (lambda draws, n, rng: rng.normal(size=n), "a row for each of the"),
        (lambda draws, n, rng: rng.normal(size=(len(draws), n)), "1 to 12 numbers"),
        (lambda draws, n, rng: np.full(len(draws), np.nan), "finite numbers"),
    ],
)
def test_a_bad_report_is_refused(result, simulate, message):
    with pytest.raises(ValueError, match=message):
        result.evsi_by_size(simulate, [30], n_draws=2048)


# The pictures.


def test_the_decision_flips_where_the_net_benefits_cross(result):
    panels = {ax.get_xlabel(): ax for ax in result.plot(kind="effects").figure.axes}
    marks = {name: [text.xy[0] for text in ax.texts] for name, ax in panels.items()}
    assert marks == {"gain": [pytest.approx(10 / 12)], "price": [pytest.approx(12)], "idle": []}
    dots = result.plot(kind="runs").lines[0].get_ydata()
    expected = result.runs["price"] - 12 * result.runs["gain"]
    np.testing.assert_allclose(np.sort(dots), np.sort(expected), atol=1e-9)


def test_the_curves_are_drawn_and_stand_in_the_report(result):
    old, new, frontier, *_ = result.plot(kind="acceptability", prices=[20, 0, 5, 15]).lines
    np.testing.assert_allclose(
        new.get_ydata(), [true_curves(p)[3] for p in (0, 5, 15, 20)], atol=0.01
    )
    np.testing.assert_allclose(frontier.get_xdata(), [0, 5, 10, 10, 15, 20])
    assert (
        frontier.get_ydata()[0] == old.get_ydata()[0]
        and frontier.get_ydata()[-1] == new.get_ydata()[-1]
    )
    np.testing.assert_allclose(result.plot(kind="plane").lines[2].get_xydata(), [[1, 10]])
    page = result.to_html()
    assert page.count("<img") == 5 and "acceptability curves" in page and "ICER" in page
