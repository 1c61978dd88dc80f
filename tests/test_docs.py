"""The README, the manual and the examples run as they stand."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_near, cube
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
PAGES = [
    path
    for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))
    if BLOCK.search(path.read_text(encoding="utf-8"))
]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_code_blocks_run_and_print_what_is_shown(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for code, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(code, page.name, "exec"), names)
        printed = capsys.readouterr().out
        assert without_digits(printed) == without_digits(shown)
        for found, expected in zip(estimates_in(printed), estimates_in(shown), strict=False):
            last_digit = 10.0 ** -min(len(each.partition(".")[2]) for each in (found, expected))
            assert float(found) == pytest.approx(float(expected), abs=max(last_digit, 1e-3) + 1e-12)


def test_the_api_page_lists_every_public_name():
    tables = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split("## Estimators")[0]
    assert {*pf.__all__, *pf.problems.__all__} <= set(re.findall(r"`(\w+)`", tables))


def without_digits(text):
    """The last digits may differ between versions of the linear algebra."""
    return re.sub(r"\d[\d.,]*", "0", text).split()


def estimates_in(text):
    return re.findall(r"\b\d+\.\d{2,}", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", sorted(ROOT.glob("docs/examples/*.py")), ids=lambda path: path.name
)
def test_examples(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert re.search("interval|ci_low", capsys.readouterr().out)


def table_of_options():
    text = (ROOT / "docs" / "choosing.md").read_text(encoding="utf-8").split("go together")[1]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in text.splitlines()
        if "|" in line
    )
    return [
        (row[0], name, cell)
        for row in rows
        for name, cell in zip(header, row, strict=True)
        if name and cell
    ]


OPTIONS = {
    "groups": {"groups": {"g": ["x2", "x3"]}},
    "overlapping groups": {"groups": {"g": ["x2", "x3"], "h": ["x3"]}},
    "second_order": {"second_order": True},
    "stochastic": {"stochastic": True},
    "regressor control": {"control": LinearRegression()},
    "auto control": {"control": "auto", "n_samples": 128},
    "method": {"method": "v2"},
    "n_replicates": {"n_replicates": 16},
    "tol": {"tol": 0.5},
    "warm_start": {"warm_start": True},
}


@pytest.mark.parametrize(("one", "other", "says"), table_of_options())
def test_the_table_of_options(one, other, says, tmp_path):
    """x1 is independent of the rest, and its effect has the variance 1/3."""
    both, runs = {one, other}, []
    correlation = [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]] if "correlation" in both else None
    inputs = pf.Inputs(cube(3), correlation=correlation)
    options = {"n_samples": 256, "batch_size": 64, "random_state": 0}
    options |= {"checkpoint": tmp_path} if "checkpoint" in both else {}
    options |= OPTIONS.get(one, {}) | OPTIONS.get(other, {})
    shapley = one == "ShapleyEffects"
    estimator = (pf.ShapleyEffects if shapley else pf.SobolIndices)(**{"control": None, **options})

    def func(x, rng=None):
        runs.append(len(x))
        f = 2 * x[:, 0] + x[:, 1] + (0 if rng is None else rng.normal(0, 0.3, len(x)))
        return np.c_[f, -f] if "several outputs" in both else f[:, None]

    if says == "no":
        with pytest.raises(ValueError, match=f"(?=.*{one})(?=.*{other.split()[-1]})"):
            estimator.fit(inputs, func)
        assert not runs
        return
    if one == "fit_runs":
        table = estimator.design(inputs)
        f = func(
            table[list(inputs.names)].to_numpy(),
            np.random.default_rng(0) if "stochastic" in both else None,
        )
        estimator.fit_runs(inputs, table.assign(**dict(zip("yz", f.T, strict=False))))
    else:
        estimator.fit(inputs, func)
    if one in ("warm_start", "checkpoint"):
        estimator.set_params(n_samples=512 if one == "warm_start" else 256).fit(inputs, func)
    result = estimator.result_
    assert sum(runs) == result.n_evaluations
    table = result.to_frame().query(
        "input == 'x1' and quantity.str.endswith('_variance')", engine="python"
    )
    assert len(table)
    assert_near(table, 1 / 3, errors=5)
    if "auto control" in both:
        assert result.control_r2 is not None
