"""Correlations, the tornado and the indices of the distribution."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, assert_coverage, covers, cube
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pickfreeze as pf

pytestmark = pytest.mark.filterwarnings("ignore:.* has a few runs", "ignore:.*where no run has")
SHARES = np.array([0.6, 0.3, 0.1, 0.0])
SLOPES = np.sqrt(SHARES) * [1, -1, 1, 1]
NORMALS = pf.Inputs({name: stats.norm() for name in "abcd"})


def lognormal(x):
    return np.exp(3 * np.asarray(x) @ SLOPES)


def from_table(x, y, **options):
    return pf.GivenDataSobol(random_state=0, **options).fit(x, y).result_


# Correlations.


def by_definition(x, y):
    def residual(target, others):
        others = np.c_[np.ones(len(target)), others]
        return target - others @ np.linalg.lstsq(others, target, rcond=None)[0]

    ranks, of_y = stats.rankdata(x, axis=0), stats.rankdata(y)
    prcc = [
        stats.pearsonr(*(residual(each, np.delete(ranks, j, 1)) for each in (own, of_y)))[0]
        for j, own in enumerate(ranks.T)
    ]
    src = np.linalg.lstsq(stats.zscore(x), stats.zscore(y), rcond=None)[0]
    return np.r_[prcc, [stats.spearmanr(own, y)[0] for own in x.T], src]


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1), st.floats(-100, 100))
def test_correlations_are_their_definitions(seed, exponent):
    rng = np.random.default_rng(seed)
    x = np.c_[rng.normal(size=(60, 2)), rng.poisson(2, 60)]
    y = x @ [1, -0.5, 0.3] + rng.normal(size=60)
    table = from_table(x, y * 10**exponent).correlations
    assert list(table.index.unique("measure")) == ["prcc", "spearman", "src"]
    np.testing.assert_allclose(table["estimate"], by_definition(x, y), atol=1e-9)


def test_only_the_independent_runs_count():
    result = pf.SobolIndices(n_samples=64, control=None, random_state=0)
    result = result.fit(NORMALS, lambda x: x @ SLOPES + 0.1 * x[:, 0] ** 3).result_
    draws = result.runs[result.runs["block"].str.match("[AB] ")]
    expected = by_definition(draws[list("abcd")].to_numpy(), draws["f"].to_numpy())
    np.testing.assert_allclose(result.correlations["estimate"], expected, atol=1e-9)


def normal_correlations(r):
    """For independent normal inputs whose Pearson correlations with the output are r."""
    spearman = 6 / np.pi * np.arcsin(r / 2)
    return np.r_[spearman / np.sqrt(1 - np.sum(spearman**2) + spearman**2), spearman, r]


def test_the_intervals_of_correlations_hold():
    hits = []
    for seed in range(60):
        z = np.random.default_rng(seed).normal(size=(80, 3))
        table = from_table(z[:, :2], z @ [0.8, -0.36, 0.48]).correlations
        hits.append(covers(table, normal_correlations(np.array([0.8, -0.36]))))
    assert_coverage(hits)


def test_a_heavy_tail_leaves_the_size_of_an_src_open():
    """The correlation of z with exp(3 z) is 3 / √(e⁹ − 1)."""
    tables = (NORMALS.sample(1000, random_state=seed) for seed in range(20))
    found = [from_table(x, lognormal(x)).correlations.loc["src"] for x in tables]
    assert_coverage([covers(table, SLOPES * 3 / np.expm1(9) ** 0.5) for table in found])


def test_repeated_scenarios_count_once():
    """Thirty scenarios, each run twenty times with another second input."""
    rng = np.random.default_rng(0)
    scenarios = rng.normal(size=(30, 2)).repeat(20, axis=0)
    x = np.c_[scenarios[:, 0], rng.normal(size=600)]
    table = from_table(x, scenarios[:, 1] + 0.1 * x[:, 1]).correlations
    assert table.loc[("spearman", "x0"), "std_error"] == pytest.approx(30**-0.5, rel=0.4)


def test_categories_failed_runs_and_collinear_inputs():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"a": rng.random(300), "kind": rng.choice(list("pqr"), 300)})
    y = pd.DataFrame(
        {"u": x["a"] + (x["kind"] == "q"), "v": np.where(x.index < 9, np.nan, -x["a"])}
    )
    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        result = from_table(x, y, on_invalid="drop")
    table = result.correlations["estimate"]
    assert table["u", "src", "a"] == pytest.approx(x["a"].std() / y["u"].std())
    assert table["v", "spearman", "a"] == pytest.approx(-1)
    assert table.xs("kind", level="input").isna().all()
    with pytest.warns(pf.PickFreezeWarning, match="no PRCC or SRC for 'a', 'twice'"):
        table = from_table(x.assign(twice=2 * x["a"]), y["u"]).correlations
    assert table.loc["prcc", "estimate"].isna().all()


def test_a_warning_names_the_inputs_that_correlations_miss():
    estimator = pf.SobolIndices(n_samples=512, control=None, random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="miss 'x2', 'x3'.*not monotone"):
        table = estimator.fit(ISHIGAMI.inputs, ISHIGAMI.func).result_.correlations
    assert table.loc[("prcc", "x1"), "ci_low"] > 0


# The tornado.


def test_the_tornado_has_the_means_at_p10_and_p90(first_learner_only):
    inputs = {"small": stats.uniform(), "$big$": stats.norm(5, 2), "dip": stats.uniform(-1, 2)}
    estimator = pf.SurrogateIndices(budget=64, random_state=0)
    result = estimator.fit(inputs, lambda x: x[:, 0] - x[:, 1] + 3 * x[:, 2] ** 2).result_
    ax = result.plot(kind="tornado")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$big$", "small", "dip"]
    low, high, between = (c for c in ax.containers if hasattr(c, "patches"))
    swing = 2 * stats.norm.ppf(0.9)
    for bars, moves in ((low, [swing, -0.4, 0.92]), (high, [-swing, 0.4, 0.92])):
        np.testing.assert_allclose([bar.get_x() for bar in bars], -3.5, atol=1e-4)
        np.testing.assert_allclose([bar.get_width() for bar in bars], moves, atol=1e-4)
        assert bars.errorbar is not None
    assert between[2].get_width() == pytest.approx(1.92, abs=1e-4)


def test_the_tornado_of_a_category_and_a_rare_switch():
    rng = np.random.default_rng(0)
    x = pd.DataFrame({"kind": rng.choice(list("pqr"), 2000), "rare": rng.random(2000) < 0.05})
    y = x["kind"].map({"p": 1, "q": 3, "r": 0}) + 10 * x["rare"] + rng.normal(size=2000)
    ax = from_table(x, y).plot(kind="tornado")
    assert [text.get_text() for text in ax.texts] == ["False to True", "r to q"]


def test_the_tornado_says_what_it_cannot_show():
    x = pf.Inputs(cube(3)).sample(3000, random_state=0)
    y = np.where(x["x1"] > 0.8, np.nan, 5 * x["x1"] + x["x2"] + 6 * (x["x3"] > 0.97))
    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        ax = from_table(x, y, on_invalid="drop").plot(kind="tornado")
    remark = " ".join(ax.figure.get_supxlabel().split())
    assert ax.get_yticklabels()[0].get_text() == "x1"
    assert "at one end of 'x1'" in remark and "understate 'x3'" in remark


# The indices of the distribution.


def cramer_von_mises(share):
    return 3 / np.pi * np.arcsin((1 + share) / 2) - 0.5


def assert_pooled(result, first, total=None):
    table = result.aggregated()
    for name, truth in {"first_order": first, "total_order": total}.items():
        if truth is not None:
            errors = np.abs(table[name] - truth)
            assert np.all(errors <= 4 * table[f"{name}_std_error"] + 1e-9), table
            assert np.all(table[f"{name}_ci_high"] - table[f"{name}_ci_low"] <= 0.1)


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SobolIndices(),
        pf.SobolIndices(control=None, second_order=True),
        pf.SobolIndices(control=None, sampling="random", n_samples=2000),
        pf.SurrogateIndices(),
    ],
    ids=repr,
)
def test_a_heavy_tail_has_the_indices_of_its_logarithm(estimator):
    result = estimator.set_params(random_state=0).fit(NORMALS, lognormal).result_
    whole = result.of_distribution()
    assert_pooled(whole, cramer_von_mises(SHARES), 1 - cramer_von_mises(1 - SHARES))
    assert not whole.caveats and whole.n_evaluations == result.n_evaluations
    probabilities = stats.norm.cdf(np.log(whole.thresholds) / 3)
    np.testing.assert_allclose(probabilities, whole.outputs, atol=4 * 0.5 / 2048**0.5)
    median = whole.first_order.loc[0.5]  # by Sheppard's formula
    assert np.all(
        np.abs(median["estimate"] - 2 / np.pi * np.arcsin(SHARES)) <= 4 * median["std_error"] + 1e-9
    )


def test_from_a_table_and_after_a_pickle():
    x = NORMALS.sample(4000, random_state=0)
    result = from_table(x, pd.DataFrame({"other": x["d"], "loss": lognormal(x)}))
    with pytest.raises(ValueError, match=r"of_distribution\('other'\)"):
        result.of_distribution()
    whole = pickle.loads(pickle.dumps(result)).of_distribution("loss")
    assert_pooled(pickle.loads(pickle.dumps(whole)), cramer_von_mises(SHARES))
    assert whole.total_order is None and "of_distribution" in result.caveats[0]
    assert ".of_distribution(&#x27;loss&#x27;)" in whole.to_html()


@pytest.mark.parametrize("chance", [0.3, 0.97])
def test_an_event_has_its_sobol_indices(chance):
    """Of two equally likely conditions, each explains √p / (1 + √p)."""
    estimator = pf.SobolIndices(n_samples=2**14, control=None, random_state=0)
    result = estimator.fit(cube(2), lambda x: 1.0 * (x.max(axis=1) < chance**0.5)).result_
    table, first = result.of_distribution().aggregated(), chance**0.5 / (1 + chance**0.5)
    assert np.all(np.abs(table["first_order"] - first) <= 4 * table["first_order_std_error"])


def test_a_surrogate_does_not_split_the_zeros_of_a_loss():
    """The peer is the pick-freeze estimator, which needs no surrogate."""

    def loss(x):
        return (x[:, 0] * (1 + x[:, 1]) - 0.9).clip(min=0)

    peer = pf.SobolIndices(n_samples=2**14, control=None, random_state=0).fit(cube(2), loss)
    found = pf.SurrogateIndices(budget=128, random_state=0).fit(cube(2), loss).result_
    truth, whole = peer.result_.of_distribution().aggregated(), found.of_distribution()
    table = whole.aggregated()
    errors = np.hypot(table["total_order_std_error"], truth["total_order_std_error"])
    assert np.all(np.abs(table["total_order"] - truth["total_order"]) <= 4 * errors)
    assert errors.max() < 0.05 and "The output is 0 from P5 to" in str(whole)


def test_the_plot_shows_which_input_drives_which_end():
    x = pf.Inputs(cube(2)).sample(3000, random_state=0)
    y = np.where(x["x1"] > 0.8, 1 + x["x1"], x["x2"])
    ax = from_table(x, y).of_distribution().plot()
    curves = {
        t.get_text(): c.get_ydata() for t, c in zip(ax.get_legend().texts, ax.lines, strict=True)
    }
    assert curves["x1"][-1] > 0.9 and curves["x2"][0] > 0.7 and curves["x1"][0] < 0.1
    assert "low end" in ax.get_xlabel()


def test_failed_runs_keep_their_caveat():
    estimator = pf.SobolIndices(n_samples=512, control=None, on_invalid="drop", random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        result = estimator.fit(
            NORMALS, lambda x: np.where(x[:, 3] > 2, np.nan, lognormal(x))
        ).result_
    whole = result.of_distribution()
    assert len(whole.caveats) == 1 and "failed" in whole.caveats[0]
    table = whole.aggregated()
    assert np.all(
        np.abs(table["first_order"] - cramer_von_mises(SHARES))
        <= 4 * table["first_order_std_error"] + 1e-9
    )
