"""What is printed, drawn and written for a reader."""

import base64
import re
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, Page, assert_identical, cube, texts_in
from matplotlib import pyplot
from scipy import stats

import pickfreeze as pf


def fit(func, d=3, **options):
    estimator = pf.SobolIndices(**{"n_samples": 256, "control": None, "random_state": 0, **options})
    return estimator.fit(cube(d), func).result_


def one_each(count):
    """Each output follows its own input, and is a hundred times larger than the one before."""
    return lambda x: {f"out {k}": 100.0**k * x[:, k] for k in range(count)}


def test_named_outputs_get_a_panel_each_so_that_none_hides_another():
    result = fit(one_each(3))
    axes = result.plot().figure.axes
    assert [ax.get_title("left") for ax in axes] == ["out 0", "out 1", "out 2"]
    for ax in axes:
        assert max(bar.get_width() for bar in ax.containers[-1]) == pytest.approx(1, abs=0.1)
    pooled = [bar.get_width() for bar in result.plot(kind="pooled").containers[-1]]
    assert pooled == pytest.approx([1, 0, 0], abs=0.1)


def test_more_named_outputs_make_a_heat_map_and_print_where_each_input_matters():
    result = fit(one_each(8), d=8)
    ax = result.plot()
    rows = [int(label.get_text()[1:]) - 1 for label in ax.get_yticklabels()]
    np.testing.assert_allclose(ax.collections[0].get_array(), np.eye(8)[rows], atol=0.1)
    assert re.search(r"x1 +out 0 ", str(result))


def test_pooling_says_what_it_hides():
    result = fit(lambda x: np.c_[x[:, 0], 100 * x[:, [1]] * np.arange(1, 9)])
    assert re.search(r"hides that 'x1' reaches (1.0|0.9)\d in output 0", str(result))
    assert "hides that 'x1'" in result._findings()[-1]


@pytest.mark.parametrize("d", [9, 20])
def test_a_long_series_has_a_date_axis_and_every_input(d):
    days = pd.date_range("2012-01-01", periods=1461)
    weights = np.cos(np.outer(np.arange(d), np.arange(1461)) / 300)
    ax = fit(lambda x: pd.DataFrame(x @ weights, columns=days), d, n_samples=32).plot(
        kind="outputs"
    )
    texts = texts_in(ax)
    assert {"2013", "2015", *cube(d)} <= set(texts) and not any("00:00" in t for t in texts)


def test_one_of_several_series_is_chosen_by_its_name():
    days = pd.date_range("2024-01-01", periods=10)

    def func(x):
        flow, level = (pd.DataFrame(x[:, [j]] * np.arange(1, 11), columns=days) for j in (0, 1))
        return {"flow": flow, "level": level, "peak": x[:, 2]}

    result = fit(func)
    assert [ax.get_title("left")[:5] for ax in result.plot().figure.axes] == [
        "flow ",
        "level",
        "peak",
    ]
    ax = result.plot(kind="outputs", output="level")
    assert ax.get_legend().get_texts()[0].get_text() == "x2"
    assert pd.DatetimeIndex(ax.lines[0].get_xdata()).equals(days)


def test_the_printout_is_sorted_and_has_the_mean_the_spread_and_the_noise():
    def func(x, rng):
        return 10 + x @ [1, 3, 2] + rng.normal(0, 1, len(x))

    result = fit(func, n_samples=2**13, stochastic=True)
    lines = str(result).splitlines()
    mean, _, _, spread, _, _, noise, _, _ = map(float, re.findall(r"\d+\.\d+", lines[3]))
    assert [mean, spread, noise] == pytest.approx([13, (26 / 12) ** 0.5, 12 / 26], abs=0.05)
    assert [line.split()[0] for line in lines[6:9]] == ["x2", "x3", "x1"]
    assert result.plot().get_yticklabels()[-1].get_text() == "(noise)"


def test_pairs_that_are_not_there_get_one_sentence():
    options = {"second_order": True, "control": "auto", "n_samples": 64}
    result = fit(lambda x: x.sum(axis=1), d=5, **options)
    bound = float(re.search(r"No pair exceeds ([\d.]*\d)", str(result))[1])
    assert bound < 0.001 and "input_1" not in str(result)
    assert f"No pair exceeds {bound:f}".rstrip("0") + "." in texts_in(
        result.plot(kind="interactions")
    )
    text = str(fit(lambda x: x.sum(axis=1) + 3 * x[:, 1] * x[:, 3], d=5, **options))
    assert re.findall(r"^(x\d) +(x\d)", text, re.MULTILINE) == [("x2", "x4")]
    assert "No other pair exceeds" in text


def test_a_large_output_hides_neither_the_pairs_nor_the_effects_of_a_small_one():
    def func(x):
        risk = (x[:, 0] - 0.5) * (x[:, 1] - 0.5)
        return {"cost": 1e6 * x[:, [2]] * np.arange(1, 9), "risk": risk}

    result = fit(func, second_order=True)
    ax = result.plot(pyplot.subplots()[1], kind="interactions")
    assert ax.images[0].get_array()[0, 0] == pytest.approx(1, abs=0.2)
    assert {"cost[7]", "risk"} <= set(texts_in(result.plot(kind="runs")))


def test_a_finding_names_correlated_inputs_that_offset_one_another():
    """Each has the total index 4 (1 − 0.85²) / 1.36, and explains little alone."""
    marginals = {"freight": stats.norm(0, 0.4), "price": stats.norm(0, 2), "cost": stats.norm(0, 2)}
    inputs = pf.Inputs(marginals, correlation=[[1, 0, 0], [0, 1, 0.85], [0, 0.85, 1]])
    estimator = pf.SobolIndices(n_samples=4096, control=None, random_state=0)
    result = estimator.fit(inputs, lambda x: x @ [-1, 1, -1]).result_
    (finding,) = result._findings()
    assert all(re.search(f"'{name}' 8[0-3]%", finding) for name in ("price", "cost"))
    assert "noise" not in finding
    assert result.plot().get_yticklabels()[-1].get_text() == "freight"


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_a_very_uncertain_output_gets_no_sure_words_and_leaves_the_others_readable():
    result = fit(lambda x: {"cost": x[:, 0], "fine": 100.0 * (x > 0.8).all(axis=1)}, n_samples=128)
    assert result.total_order["ci_high"].max() > 1.5
    assert result.plot().get_xlim()[1] <= 1.3
    assert "About" not in result._findings()[1]


def test_a_finding_from_first_order_indices_says_what_they_leave():
    x = np.random.default_rng(0).random((2000, 3))
    y = 20 * (x[:, 0] - 0.5) * (x[:, 1] - 0.5) + 2 * x[:, 2]  # x2 has 12 / 112 of the variance
    (finding,) = pf.GivenDataSobol().fit(x, y).result_._findings()
    assert "'x2' matters most on its own" in finding
    assert int(re.search(r"About (\d+)% is due to several inputs", finding)[1]) == pytest.approx(
        89, abs=8
    )


def test_a_figure_shows_that_it_has_caveats():
    with pytest.warns(pf.PickFreezeWarning):
        result = fit(lambda x: 0 * x[:, 0])
    assert any("has a caveat. The output is constant" in t for t in texts_in(result.plot()))
    assert "has a caveat" in texts_in(result.plot(pyplot.subplots()[1]))
    assert not any("caveat" in text for text in texts_in(fit(lambda x: x[:, 0]).plot()))


def test_a_convergence_plot_of_one_look():
    result = fit(lambda x: x.sum(axis=1), tol=0.9)
    title = result.plot(kind="convergence").get_title("left")
    assert f"first look, after {result.n_evaluations} runs" in title


def test_the_page_is_whole_keeps_names_as_text_and_repeats_the_study(tmp_path):
    names = ["<script>alert(1)</script>", "$a_{ & µ"]
    inputs = dict(zip(names, [stats.uniform(0, 3), stats.uniform()], strict=True))

    def func(x):
        return {"</title><i>": x.sum(axis=1)}

    estimator = pf.SobolIndices(n_samples=16, random_state=np.random.default_rng(0))
    result = estimator.fit(inputs, func).result_
    result.to_html(tmp_path / "report.html", title="<b>Title</b>")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert not page.tags & {"script", "i", "b", "link"} and not pyplot.get_fignums()
    assert {*names, "</title><i>", "<b>Title</b>", "uniform(0, 3)"} <= set(page.texts)
    assert "matters most and, with its interactions, accounts for 90%" in " ".join(page.texts)
    pictures = [source.removeprefix("data:image/png;base64,") for source in page.sources]
    assert [base64.b64decode(each)[1:4] for each in pictures] == [b"PNG"] * 4
    again = eval(page.text_that_starts("SobolIndices("), vars(pf).copy())
    assert_identical(again.fit(inputs, func).result_, result)


def test_the_call_repeats_a_table_that_was_designed_with_a_budget(tmp_path):
    inputs, func = {"a": stats.uniform(), "b": stats.uniform()}, lambda x: x[:, 0] + x[:, 1] ** 2
    estimator = pf.SobolIndices(budget=64, control=None, random_state=0)
    runs = estimator.design(inputs)
    runs["f"] = func(runs[list(inputs)].to_numpy())
    result = estimator.fit_runs(inputs, runs).result_
    result.to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    again = eval(page.text_that_starts("SobolIndices("), vars(pf).copy())
    assert np.allclose(again.fit(inputs, func).result_.total_order, result.total_order)


def test_the_page_describes_every_kind_of_input():
    marginals = {
        **cube(2),
        "g": 9.81,
        "soil": pf.Categorical(["clay", "sand"], [0.3, 0.7]),
        "mix": pf.Joint(stats.dirichlet([1, 2])),
        "depth": [1.0, 2.0, 4.0],
    }
    correlation = pd.DataFrame([[1, 0.45], [0.45, 1]], ["x1", "x2"], ["x1", "x2"])
    inputs = pf.Inputs(marginals, correlation=correlation, as_frame=True)
    estimator = pf.SobolIndices(n_samples=64, control=None, keep_runs=False, random_state=0)
    page = Page(estimator.fit(inputs, lambda x: x["x1"]).result_.to_html())
    described = {"the constant 9.81", "clay (30%), sand (70%)", "one of 3 given values", "0.45"}
    assert described <= set(page.texts) and "dirichlet" in page.text_that_starts("<Joint")


def test_the_page_of_a_table_of_runs_has_the_tables_own_seed():
    runs = fit(lambda x: x[:, 0], n_samples=16, random_state=7).runs
    result = pf.SobolIndices(control=None, keep_runs=False).fit_runs(cube(3), runs).result_
    page = Page(result.to_html())
    assert page.text_that_starts("SobolIndices(").count("random_state=7") == 1
    assert "keep_runs=True" in page.text_that_starts("There is no picture")


def test_every_kind_of_result_has_a_page_even_without_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "pickfreeze._results.plots", raising=False)
    x = np.random.default_rng(0).standard_normal((100, 1))
    with pytest.warns(pf.PickFreezeWarning):
        constant = fit(lambda x: 0 * x[:, 0])
    results = {
        "percent of the variance": pf.PickFreezeVariance(random_state=0).fit(EXAMPLE).result_,
        "'x0' matters most": pf.GivenDataSobol().fit(x, x[:, 0]).result_,
        "To know everything": pf.ValueOfInformation(random_state=0)
        .fit_data(x, np.c_[x, -x])
        .result_,
        "Caveat: The output is constant": constant,
    }
    for finding, result in results.items():
        text = " ".join(Page(result.to_html()).texts)
        assert finding in text and "Plots need matplotlib" in text


@pytest.mark.usefixtures("first_learner_only")
@pytest.mark.parametrize("n_outputs", [1, 12])
def test_the_mean_response_has_a_report_too(n_outputs, tmp_path):
    """The last output is the largest, and is the only one to follow x2."""

    def func(x, rng):
        y = np.c_[np.tile(x[:, :1], n_outputs - 1), 100 * x[:, 1]]
        return y + rng.normal(0, 0.1, y.shape)

    result = fit(func, 2, n_samples=64, stochastic=True).of_mean_response()
    result.to_html(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "'x2' matters most" in " ".join(page.texts)
    assert result.plot(kind="runs").lines[0].get_ydata().max() > 90


@pytest.mark.parametrize(
    ("slopes", "lead", "sentence"),
    [
        ([1, 0.1], 0, "'x1' alone is worth the most"),
        ([1, 1], 0, "but these runs cannot tell it from"),
        ([1, 1], 5, "do not show that any one input is worth learning"),
    ],
)
def test_the_report_names_the_input_to_learn_only_if_it_is_clear(slopes, lead, sentence, tmp_path):
    x = pd.DataFrame(np.random.default_rng(0).uniform(-1, 1, (600, 2)), columns=["x1", "x2"])
    benefits = pd.DataFrame({"stay": 0.0, "go": lead + x @ np.array(slopes)})
    result = pf.ValueOfInformation(random_state=0).fit_data(x, benefits).result_
    result.to_html(tmp_path / "report.html")
    assert sentence in " ".join(Page((tmp_path / "report.html").read_text(encoding="utf-8")).texts)
