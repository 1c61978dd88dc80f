"""Functions of one draw, and outputs in the forms that people return."""

import numpy as np
import pandas as pd
import pytest
from helpers import NUMBERS, assert_identical, cube, fit

import pickfreeze as pf

DAYS = pd.date_range("2024-01-01", periods=3)
SLOPES = np.arange(1.0, 19).reshape(3, 6) ** 0.5


class SolverError(Exception):
    pass


def sobol(**options):
    return pf.SobolIndices(n_samples=128, control=None, random_state=0, **options)


def solve(x1, x2, x3):
    if x1 > 0.9:
        raise SolverError("diverged")
    return {"y": x1 + x2 * x3}


@pytest.mark.filterwarnings("ignore:.*failed")
@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_caught_exception_is_a_failed_run(n_jobs):
    func = pf.per_row(solve, catch=(SolverError, OverflowError))
    with pytest.raises(ValueError, match=r"(?s)NaN.*SolverError\('diverged'\)"):
        fit(sobol(n_jobs=n_jobs), func)
    expected = fit(
        sobol(on_invalid="drop"),
        lambda x: {"y": np.where(x[:, 0] > 0.9, np.nan, x[:, 0] + x[:, 1] * x[:, 2])},
    )
    assert_identical(fit(sobol(on_invalid="drop", n_jobs=n_jobs), func), expected)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_any_other_exception_names_its_draw(n_jobs):
    with pytest.raises(SolverError) as caught:
        fit(sobol(n_jobs=n_jobs), pf.per_row(solve, catch=OverflowError))
    (note,) = caught.value.__notes__
    assert note.count("'x1'") == 1 and "'x1': 0.9" in note and "catch=SolverError" in note


@pytest.mark.parametrize(
    ("func", "stochastic", "message"),
    [
        (lambda x1, x2: 1 / 0, True, "must take rng"),
        (lambda row: 1 / 0, True, "rng"),
        (lambda x1, x2, rng: 1 / 0, False, "stochastic=True"),
        (lambda row, rng: 1 / 0, False, "stochastic=True"),
    ],
)
def test_a_missing_generator_is_named(func, stochastic, message):
    with pytest.raises(TypeError, match=message):
        sobol(stochastic=stochastic).fit(cube(2), pf.per_row(func))


def test_catch_must_be_exceptions():
    with pytest.raises(TypeError, match="exception class"):
        pf.per_row(solve, catch=True)


def nested(y):
    return {"peak": y[0], "flow": pd.Series(y[1:4], DAYS), "level": y[4:]}


FLOWS = [f"flow[2024-01-0{day}]" for day in "123"]


@pytest.mark.parametrize(
    ("func", "names"),
    [
        (lambda x: (x @ SLOPES).reshape(-1, 3, 2), [f"f[{t}, {p}]" for t in "012" for p in "01"]),
        (
            pf.per_row(lambda x: (x @ SLOPES).reshape(2, 3)),
            [f"f[{t}, {p}]" for t in "01" for p in "012"],
        ),
        (
            pf.per_row(lambda x: pd.DataFrame((x @ SLOPES).reshape(3, 2), DAYS, ["n", "s"])),
            [f"f[2024-01-0{day}, {place}]" for day in "123" for place in "ns"],
        ),
        (pf.per_row(lambda x: nested(x @ SLOPES)), ["peak", *FLOWS, "level[0]", "level[1]"]),
        (
            lambda x: {
                "peak": x @ SLOPES[:, 0],
                "flow": pd.DataFrame(x @ SLOPES[:, 1:4], columns=DAYS),
                "level": x @ SLOPES[:, 4:],
            },
            ["peak", *FLOWS, "level[0]", "level[1]"],
        ),
        (pf.per_row(lambda x: pd.Series(x @ SLOPES, [*"abcdef"])), [*"abcdef"]),
        (
            pf.per_row(lambda x: pd.Series(x @ SLOPES, [*"abcdef"])[:: 1 if x[0] < 0.97 else -1]),
            [*"abcdef"],
        ),
    ],
)
def test_outputs_in_any_form_give_the_numbers_of_a_flat_array(func, names):
    result, flat = (fit(sobol(batch_size=64), f) for f in (func, lambda x: x @ SLOPES))
    assert list(result.outputs) == names
    np.testing.assert_allclose(result.to_frame()[NUMBERS], flat.to_frame()[NUMBERS], 1e-9)


def test_sorted_series_in_a_dict_go_by_their_labels():
    inputs = pf.Inputs(cube(2), as_frame=True)
    plain, shuffled = (
        sobol().fit(inputs, func).result_
        for func in (lambda x: {"y": x["x1"]}, lambda x: {"y": x["x1"].sort_values()})
    )
    assert_identical(plain, shuffled)


def test_draws_with_outputs_of_other_shapes_are_refused():
    with pytest.raises(ValueError, match="same outputs for every draw"):
        fit(sobol(), pf.per_row(lambda x: np.ones(2 if x[0] < 0.5 else 3)))


def test_named_outputs_may_change_their_order_between_batches(tmp_path):
    def shuffled(x1, x2, x3):
        return pd.Series({"p": x1, "q": x2}).sort_values()

    result = fit(sobol(checkpoint=tmp_path), pf.per_row(shuffled))
    for runs in (result.runs, pf.read_checkpoint(tmp_path, cube(3))):
        np.testing.assert_array_equal(runs[["p", "q"]], runs[["x1", "x2"]])


def test_a_misspelt_keyword_gets_a_caveat():
    with pytest.warns(pf.PickFreezeWarning, match="no argument for 'x2'.*whole draw as 'x1'"):
        sobol().fit(cube(2), pf.per_row(lambda x1, X2=0.5: x1 + X2))
