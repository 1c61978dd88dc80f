"""A table's columns are what they are: by name, with their own values, and with failure codes."""

import gzip
import io
import zipfile
from collections import namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import assert_identical, assert_near, assert_same_numbers, covers, cube
from scipy import stats

import pickfreeze as pf

X = pf.Inputs(cube(3)).sample(200, random_state=0)
Y = X @ [1, 2, 0]


def with_inputs(x, y=Y, inputs=None):
    return pf.SurrogateIndices(random_state=0).fit_data(inputs or cube(3), x, y).result_


def bare(x, y=Y, **options):
    return pf.GivenDataSobol(**options).fit(x, y).result_


@pytest.mark.parametrize(
    "labels", [["AA", "Aa", "aa"], ["1.1", "1.10", "01.1"], ["NA", "none", "null"]]
)
def test_labels_that_look_alike_are_distinct(labels):
    inputs = pf.Inputs({"gene": pf.Categorical(labels), "x": stats.uniform()}, as_frame=True)
    effects = dict(zip(labels, [-1.0, 1.0, 0.0], strict=True))
    x = inputs.sample(60, random_state=0)
    assert_near(with_inputs(x, x["gene"].map(effects) + x["x"], inputs).first_order, [8 / 9, 1 / 9])
    runs = pf.SobolIndices(n_samples=8, control=None).design(inputs).assign(y=lambda t: t["x"])
    with pytest.raises(ValueError, match="'gene' that do not match"):
        pf.SobolIndices().fit_runs(inputs, runs.replace({"gene": {labels[0]: labels[1]}}))


def test_another_spelling_is_taken_only_if_it_fits_one_label():
    inputs = pf.Inputs({"kind": pf.Categorical(["AA", "aa", "Clay"]), "x": stats.uniform()})
    x = inputs.sample(40, random_state=0)
    y = (x["kind"] == "Clay") + x["x"]
    assert_identical(with_inputs(x.replace("Clay", " clay"), y, inputs), with_inputs(x, y, inputs))
    with pytest.raises(ValueError, match="got 'Aa'"):
        with_inputs(x.replace("AA", "Aa"), y, inputs)


def test_decimals_are_numbers():
    decimals, y = X.map(Decimal), Y.map(Decimal)
    assert_identical(bare(decimals, y), bare(X))
    assert_identical(with_inputs(decimals, y), with_inputs(X))
    pd.testing.assert_frame_equal(pf.Inputs(decimals).describe(), pf.Inputs(X).describe())


class Named:
    """A table of some other library."""

    def __init__(self, table):
        self.table, self.column_names = table, list(table.columns)

    def __array__(self, *arguments, **options):
        return self.table.to_numpy()


class Indexable(Named):
    def __getitem__(self, name):
        return self.table[name].to_numpy()


@pytest.mark.parametrize(
    "convert",
    [
        Indexable,
        lambda table: table.to_records(index=False),
        lambda table: [namedtuple("Row", table.columns)(*row) for row in table.to_numpy()],
    ],
)
def test_named_columns_are_matched_by_name(convert):
    assert_identical(with_inputs(convert(X.iloc[:, ::-1]), Y.to_numpy()), with_inputs(X))


def test_named_columns_that_cannot_be_read_are_refused():
    with pytest.raises(TypeError, match="has named columns"):
        with_inputs(Named(X.iloc[:, ::-1]), Y.to_numpy())


@pytest.mark.parametrize("is_off", [lambda x: x["kind"] == "none", lambda x: x["x1"] < 0.3])
def test_an_input_that_another_switches_off(is_off):
    x = X.assign(kind=np.resize(["none", "wall", "dike"], len(X)))
    x["x3"] = x["x3"].mask(is_off(x))
    for fit in (bare, with_inputs):
        with pytest.raises(ValueError, match="follow '(kind|x1)'.*random draws") as caught:
            fit(x)
        assert "Drop" not in str(caught.value)


def finished_runs():
    runs = pf.SobolIndices(n_samples=32, random_state=0).design(cube(2))
    runs = runs.assign(y=runs["x1"], z=runs["x2"] + 10)
    return runs.assign(y=runs["y"].mask(runs.index % 19 == 3), z=runs["z"].mask(runs.index == 7))


def read(file):
    with pytest.warns(pf.PickFreezeWarning, match="failed"):
        estimator = pf.SobolIndices(on_invalid="drop", control=None).fit_runs(cube(2), file)
    return estimator.result_.runs[["y", "z"]]


@pytest.mark.parametrize(
    "write",
    [
        lambda runs: runs.to_csv(sep=" ", index=False),
        lambda runs: runs.to_string(index=False, na_rep=""),
    ],
    ids=["single blanks", "aligned"],
)
def test_an_empty_cell_between_spaces_stays_in_its_column(write):
    runs = finished_runs()
    np.testing.assert_allclose(read(io.StringIO(write(runs))), runs[["y", "z"]], atol=1e-6)


def test_an_empty_cell_that_cannot_be_placed_is_refused():
    text = finished_runs().to_csv(sep=" ", index=False).replace("  ", " ")
    with pytest.raises(ValueError, match="Which one is empty cannot be told"):
        pf.SobolIndices(on_invalid="drop").fit_runs(cube(2), io.StringIO(text))


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("study/runs.csv", data)
        archive.writestr("__MACOSX/study/._runs.csv", b"")
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [zipped, gzip.compress])
def test_a_compressed_file_is_read_unless_it_is_truncated(pack):
    data = pack(finished_runs().to_csv(index=False).encode())
    pd.testing.assert_frame_equal(read(io.BytesIO(data)), finished_runs()[["y", "z"]])
    with pytest.raises(ValueError, match="truncated or damaged"):
        pf.SobolIndices().fit_runs(cube(2), io.BytesIO(data[: len(data) // 2]))


FAILED = X["x3"] > 0.9


@pytest.mark.parametrize(
    ("y", "code"),
    [(1350 + Y, -1), (1350 + Y, 0), (Y, -9999), (np.exp(4 * Y), -1), (Y, 3.4e38), (Y - 50, 0)],
)
def test_a_failure_code_is_named(y, code):
    y = y.mask(FAILED, code)
    for fit in (
        lambda: bare(X, y),
        lambda: with_inputs(X, y),
        lambda: pf.ValueOfInformation().fit_data(None, {"go": y, "stay": 0}),
    ):
        with pytest.warns(pf.PickFreezeWarning) as caught:
            fit()
        texts = [str(each.message) for each in caught]
        assert any(f"is {code:g} in {FAILED.sum()} rows" in t and "'drop'" in t for t in texts)


@pytest.mark.parametrize(
    "y",
    [
        np.maximum(Y - 1, 0),
        np.exp(2 * Y).mask(FAILED, 0),
        (50 + Y).where(FAILED, 0),
        np.round(9 * Y) - 9,
    ],
    ids=["excess", "skewed loss", "rare loss", "whole numbers"],
)
def test_true_zeros_are_no_failure_code(y):
    assert not bare(X, y).caveats


def test_given_data_drops_a_failed_run_for_its_own_output_alone():
    y = pd.DataFrame({"some": Y.mask(FAILED), "all": Y * np.nan, "none": Y})
    with pytest.warns(pf.PickFreezeWarning):
        result = bare(X, y, on_invalid="drop")
    assert any("'some' failed" in each and "follow 'x3'" in each for each in result.caveats)
    for name, alone in {"some": bare(X[~FAILED], Y[~FAILED]), "none": bare(X)}.items():
        np.testing.assert_allclose(result.first_order.loc[name], alone.first_order, atol=1e-12)
    assert result.first_order.loc["all", "estimate"].isna().all()


def test_a_bare_table_has_the_distributions_of_its_columns():
    """For a sum, the indices are the shares of the columns' own variances."""
    x = X.assign(kind=np.resize(["b", "a", "c", "a"], len(X)))
    effects = pd.concat([X * [1, 2, 0], (x["kind"] == "a") / 2], axis=1)
    estimator = pf.SurrogateIndices(random_state=0)
    result = estimator.fit_data(x, effects.sum(axis=1)).result_
    np.testing.assert_allclose(
        result.total_order["estimate"], effects.var() / effects.var().sum(), atol=1e-9
    )
    assert_near(result.total_order, np.array([4, 16, 0, 3]) / 23, errors=3)
    assert result.error_budget.loc["total_order", "distributions"]["x2"] > 0.01
    assert_same_numbers(estimator.fit_data(X=x, y=effects.sum(axis=1)).result_, result)
    with pytest.raises(ValueError, match="needs the outputs y"):
        estimator.fit_data(cube(3), X)


def test_the_error_of_estimated_distributions_is_that_of_the_delta_method():
    """A uniform variable's variance is known to √(0.8 / n) of itself."""
    result = pf.SurrogateIndices(random_state=0).fit_data(X.to_numpy(), Y.to_numpy()).result_
    expected = 0.2 * 0.8 * np.sqrt(2 * 0.8 / len(X))
    assert result.first_order["std_error"]["x0"] == pytest.approx(expected, rel=0.35)
    assert covers(result.first_order, [0.2, 0.8, 0]).all()


@pytest.mark.parametrize("tie", [lambda x: x["x1"] + x["x3"], lambda x: (x["x1"] - 0.5) ** 2])
def test_dependent_columns_of_a_bare_table_get_a_caveat(tie):
    with pytest.warns(pf.PickFreezeWarning, match="'x1', 'x3' depend on one another"):
        pf.SurrogateIndices(random_state=0).fit_data(X.assign(x3=tie(X)), Y)
