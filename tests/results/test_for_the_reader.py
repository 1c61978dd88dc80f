"""Labels and units, the order of a report, and pictures that do not mislead."""

import itertools
import pickle
import re
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import Page, assert_identical, cube, texts_in
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from scipy import stats

import pickfreeze as pf
from pickfreeze._results.numbers import plain_number
from pickfreeze._results.ticks import in_full
from pickfreeze._study import kept_runs

FARM = {
    "p": stats.uniform(40, 40),
    "capacity": stats.uniform(0.3, 0.2),
    "build": stats.norm(3e5, 5e4),
    **{f"idle {k}": stats.uniform() for k in range(20)},
}
NAMES = {"labels": {"p": "power <price>", "f": "net value"}, "units": {"p": "$/MWh$", "f": "€"}}


def net_value(x):
    return 2e4 * x[:, 0] * x[:, 1] - x[:, 2]


@cache
def farm(is_labelled=True):
    inputs = pf.Inputs(FARM, **NAMES if is_labelled else {})
    return pf.SurrogateIndices(budget=100, random_state=0).fit(inputs, net_value).result_


@cache
def report():
    return " ".join(Page(farm().to_html()).texts)


def test_labels_change_the_words_and_no_number():
    assert_identical(farm(), farm(False))
    later = farm(False).with_labels(**NAMES)
    assert str(later) == str(farm()) == str(pickle.loads(pickle.dumps(farm())))
    assert "net value (€)" in str(later) and "net value" not in str(farm(False))
    assert later.first_order.index[0] == "p"


@pytest.mark.parametrize("kind", ["bars", "effects", "tornado", "runs"])
def test_plots_use_the_labels(kind):
    texts = " ".join(texts_in(farm().plot(kind=kind)))
    assert "power <price>" in texts and not re.search(r"\b[pf]\b|e\+?0\d", texts)
    assert kind not in ("effects", "runs") or "($/MWh$)" in texts


def test_a_label_for_nothing_is_refused():
    with pytest.raises(ValueError, match="capacty"):
        farm().with_labels({"capacty": "capacity factor"})


def test_a_named_series_names_the_output():
    def func(x):
        return pd.Series(x.sum(axis=1), name="profit")

    estimator = pf.SobolIndices(n_samples=16, control=None, random_state=0)
    assert "profit" in str(estimator.fit(cube(2), func).result_)


def test_the_report_answers_first():
    """Of a variance of 120.1 units, the price has 64 alone and 1.3 with the capacity."""
    text = report()
    order = [
        "'net value' lies between",
        "'power <price>' matters most and, with its interactions, accounts for 54%",
        "rises with 'power <price>' and 'capacity', and falls with 'build'",
        "A first-order index is",
        "None of the other 20 inputs",
        "idle 0",
    ]
    places = [text.index(each) for each in order]
    assert places == sorted(places)
    x = pf.Inputs(FARM).sample(10**5, random_state=0).to_numpy()
    ends = re.search(r"between ([\d,]+) and ([\d,]+) €", text).groups()
    found = [float(each.replace(",", "")) for each in ends]
    assert found == pytest.approx(np.quantile(net_value(x), [0.1, 0.9]), abs=4000)


def test_no_sentence_of_a_report_stands_twice():
    sentences = re.findall(r"[A-Z'][^.\n]{30,}\.", "\n".join(Page(farm().to_html()).texts))
    assert len(sentences) > 10 and max(Counter(sentences).values()) == 1


def test_a_printout_reads_at_a_glance():
    text = str(farm())
    assert re.search(r"180,000 +exact", text) and "exact to the digits shown" in text
    assert "100 runs" in text and "rows" not in text
    assert not re.search(r"\[(\S+), \1\]|e\+", text)


@given(st.floats(1e-3, 1e11), st.sampled_from([-1, 1]))
def test_a_number_is_written_in_full(size, sign):
    text = plain_number(sign * size)
    assert "e" not in text and float(text.replace(",", "")) == pytest.approx(sign * size, rel=5e-4)


@given(st.integers(-4, 9), st.floats(-300, 300), st.floats(1.5, 6))
def test_tick_labels_are_true_and_never_run_together(exponent, start, width):
    figure, ax = pyplot.subplots(figsize=(width, 2))
    ax.set_xlim(start * 10.0**exponent, (start + 1) * 10.0**exponent)
    in_full(ax)
    figure.canvas.draw()
    labels = ax.get_xticklabels()
    boxes = [label.get_window_extent() for label in labels]
    pyplot.close(figure)
    assert labels and all(a.x1 < b.x0 for a, b in itertools.pairwise(boxes))
    shown = [float(label.get_text().replace(",", "").replace("−", "-")) for label in labels]
    assert shown == pytest.approx(ax.get_xticks(), abs=10.0 ** (exponent - 3))


@pytest.mark.usefixtures("first_learner_only")
def test_a_correlated_input_has_its_own_effect_beside_its_main_effect():
    """f = a − 2 b rises with a, while E[f | a] = −0.6 a falls."""
    inputs = pf.Inputs({"a": stats.norm(), "b": stats.norm()}, correlation=[[1, 0.8], [0.8, 1]])
    estimator = pf.SurrogateIndices(budget=128, random_state=0)
    ax = estimator.fit(inputs, lambda x: x[:, 0] - 2 * x[:, 1]).result_.plot(kind="effects")
    panel = next(each for each in ax.figure.axes if each.get_xlabel() == "a")
    slopes = {line.get_linestyle(): np.polyfit(*line.get_data(), 1)[0] for line in panel.lines}
    assert slopes == pytest.approx({"-": -0.6, "--": 1}, abs=0.03)
    assert "held as they are" in " ".join(texts_in(ax)).replace("\n", " ")


def test_a_fixed_start_is_a_caveat_only_on_its_own_figure():
    estimator = pf.SobolIndices(n_samples=64, control=None, random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="constant"):
        result = estimator.fit(cube(2), lambda x: 1 + x[:, [0]] * np.arange(30)).result_

    def has_caveat(**options):
        return any("aveat" in text for text in texts_in(result.plot(**options)))

    assert has_caveat(output=0)
    assert not any(has_caveat(kind=kind) for kind in ("outputs", "pooled", "effects"))


def test_a_large_design_is_described_by_its_independent_runs(monkeypatch):
    estimator = pf.SobolIndices(n_samples=32, control=None, random_state=0)
    result = estimator.fit(cube(3), lambda x: x @ [1, 2, 3]).result_
    whole = result._made()
    monkeypatch.setattr(kept_runs, "MANY_RUNS", 0)
    monkeypatch.setattr(kept_runs, "MOST_VALUES", 0)
    brief = pickle.loads(pickle.dumps(result))._made()
    np.testing.assert_array_equal(brief.x, whole.x[whole.independent])
    np.testing.assert_allclose(brief.y[0], brief.x @ [1, 2, 3])


@pytest.mark.usefixtures("first_learner_only")
def test_the_report_gives_the_direction_of_an_input_that_a_correlated_one_cancels():
    """E[f | b] = 1 whatever b is, and f is normal with the mean 1 and the variance 0.75."""
    inputs = pf.Inputs({"a": stats.norm(), "b": stats.norm()}, correlation=[[1, 0.5], [0.5, 1]])
    estimator = pf.SurrogateIndices(budget=128, random_state=0)
    result = estimator.fit(inputs, lambda x: 1 + x[:, 0] - x[:, 1] / 2).result_
    text = " ".join(Page(result.to_html()).texts)
    assert "falls with 'b' (if it changes alone)" in text
    share = int(re.search(r"above 0 in about (\d+)%", text)[1]) / 100
    assert share == pytest.approx(stats.norm.cdf(0.75**-0.5), abs=0.01)
