"""Tables, HTML and plots that can be handed on."""

import io
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, NUMBERS, cube
from matplotlib import pyplot
from scipy import stats

import pickfreeze as pf

ODD = ["<b>x</b>", "$a_{", "_$x^$ & y"]


def odd_result(n_outputs=2, **options):
    def func(x):
        columns = [x[:, 0] * (1 + k * x[:, 1]) + x[:, 1] / 2 for k in range(n_outputs)]
        return pd.DataFrame({f"$\\frac{k}$<i>": column for k, column in enumerate(columns)})

    estimator = pf.SobolIndices(control=None, random_state=0, **options)
    return estimator.fit(dict.fromkeys(ODD, stats.norm()), func).result_


def scalar(estimator, func=None):
    return estimator.set_params(random_state=0).fit(EXAMPLE, func).result_


X = np.random.default_rng(0).random((200, 2))
RESULTS = {
    "variance": scalar(pf.PickFreezeVariance()),
    "variances": scalar(pf.PickFreezeVariance(), lambda x: np.c_[x, 2 * x]),
    "moment": scalar(pf.ConditionalMoment(3)),
    "sobol": odd_result(1),
    "everything": odd_result(second_order=True, tol=0.2, n_samples=2**14),
    "series": odd_result(40),
    "shapley": pf.ShapleyEffects(random_state=0).fit(cube(2), lambda x: x.prod(axis=1)).result_,
    "given": pf.GivenDataSobol().fit(X, X[:, 0]).result_,
}


@pytest.fixture(params=RESULTS)
def result(request):
    return RESULTS[request.param]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_tables_export_as_they_are(result):
    for table in (result.summary(), result.to_frame()):
        numbers = table.select_dtypes(float).drop(columns="input", errors="ignore")
        table.to_excel(buffer := io.BytesIO())
        for back in (pd.read_csv(io.StringIO(table.to_csv())), pd.read_excel(buffer)):
            np.testing.assert_allclose(back[numbers.columns], numbers, atol=1e-15)
        assert table.to_latex(escape=True).count("\\\\") > len(table)


def test_tables_are_copies(result):
    before = result.summary()
    table = result.summary()
    table.iloc[:] = 7.0
    pd.testing.assert_frame_equal(result.summary(), before)


def test_text_and_html_give_the_runs_and_the_level(result):
    for shown in (repr(result), " ".join(Page(result._repr_html_()).texts)):
        assert f"{result.n_samples:,} rows" in shown and "95% intervals" in shown
        assert not result.n_evaluations or f"{result.n_evaluations:,} runs" in shown
        assert shown.count("\n") < 45


def test_names_stay_text_in_html():
    page = Page(RESULTS["everything"]._repr_html_())
    assert page.tags <= {"div", "strong", "span", "table", "thead", "tbody", "tr", "th", "td"}
    assert {*ODD, *RESULTS["everything"].outputs} <= set(page.texts)


def test_what_cannot_be_told_from_zero_is_marked_and_not_clipped():
    result = pf.PickFreezeVariance().fit_values([[1, -1], [-1, 2], [0, 1], [3, 0], [1, 2]]).result_
    assert result.estimate == pytest.approx(-1.05)
    lines = {line.split()[0]: line for line in repr(result).splitlines() if line}
    assert "~ -1" in lines["explained_variance"]
    assert "~" not in repr(RESULTS["variance"])


def test_caveats_are_shown():
    with pytest.warns(pf.PickFreezeWarning):
        result = pf.SobolIndices(n_samples=32).fit(cube(2), lambda x: 0 * x[:, 0]).result_
    assert "is constant" in repr(result) and "is constant" in result._repr_html_()
    result.plot().figure.canvas.draw()


def test_plot_draws_on_the_axes_and_touches_nothing_else(result, monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda: pytest.fail("show was called"))
    style, ax = dict(matplotlib.rcParams), pyplot.subplots()[1]
    assert result.plot(ax) is ax and len(pyplot.get_fignums()) == 1
    result.plot().figure.canvas.draw()
    assert ax.has_data() and dict(matplotlib.rcParams) == style


def test_bars_are_sorted_and_carry_their_intervals():
    result = RESULTS["sobol"]
    ax, table = result.plot(), result.total_order.sort_values("estimate", ascending=False)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    assert ax.yaxis_inverted()
    bars = ax.containers[-1]
    assert [bar.get_width() for bar in bars] == pytest.approx(table["estimate"].tolist())
    ends = np.array(bars.errorbar.lines[2][0].get_segments())[..., 0]
    np.testing.assert_allclose(ends, table[NUMBERS[2:]])


@pytest.mark.parametrize("own_axes", [False, True])
def test_a_hundred_labels_do_not_overlap(own_axes):
    result = (
        pf.SobolIndices(n_samples=64, control=None).fit(cube(100), lambda x: x.sum(axis=1)).result_
    )
    ax = result.plot(pyplot.subplots()[1] if own_axes else None)
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert f"first {len(boxes)} of 100" in ax.get_xlabel() if own_axes else len(boxes) == 100


@pytest.mark.parametrize("kind", ["bars", "pooled", "outputs", "runs", "convergence"])
@pytest.mark.parametrize("output", [None, 1])
def test_names_stay_text_in_plots(kind, output):
    result = RESULTS["everything"]
    figure = result.plot(kind=kind, output=output and result.outputs[output]).figure
    figure.savefig(io.BytesIO())  # fails if a name is parsed as mathematics
    assert set(ODD) <= {text.get_text() for text in figure.findobj(matplotlib.text.Text)}


def test_names_stay_text_in_the_plot_of_interactions():
    """It leaves out inputs that are in no pair, so here all of them are in one."""
    estimator = pf.SobolIndices(second_order=True, control=None, random_state=0)
    inputs = dict.fromkeys(ODD, stats.norm())
    result = estimator.fit(inputs, lambda x: (x * np.roll(x, 1, axis=1)).sum(axis=1)).result_
    figure = result.plot(kind="interactions").figure
    figure.savefig(io.BytesIO())
    assert set(ODD) <= {text.get_text() for text in figure.findobj(matplotlib.text.Text)}


def test_the_other_plots_show_the_results_numbers():
    result = RESULTS["everything"]
    name = result.outputs[1]
    image = result.plot(kind="interactions", output=name).images[0].get_array()
    assert image.tolist() == [[result.second_order.loc[(name, *ODD[:2]), "estimate"]]]
    line = result.plot(kind="convergence").lines[0]
    assert list(line.get_xdata()) == list(result.history["n_evaluations"].unique())
    line = result.plot(kind="outputs", quantity="first_order").lines[0]
    assert list(line.get_ydata()) == list(result.first_order.xs(ODD[0], level="input")["estimate"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "pie"}, "kind must be"),
        ({"kind": "interactions"}, "second_order=True"),
        ({"kind": "outputs"}, "several outputs"),
        ({"output": "z"}, "output must be"),
    ],
)
def test_plots_that_a_result_cannot_give(options, message):
    with pytest.raises(ValueError, match=message):
        RESULTS["sobol"].plot(**options)


def test_without_matplotlib_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.delitem(sys.modules, "pickfreeze._results.plots", raising=False)
    with pytest.raises(ImportError, match=r"pip install .*\[plot\]"):
        RESULTS["moment"].plot()
