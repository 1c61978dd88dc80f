"""Dates, periods and numbers stay what they are, and their released text still finds them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import cube

import pickfreeze as pf

DAYS = pd.date_range("2024-03-29", periods=8)
LABELS = {
    "days": DAYS,
    "hours in a zone": pd.date_range("2024-03-31", periods=8, freq="h", tz="Europe/Berlin"),
    "dates": pd.Index(DAYS.date),
    "months": pd.period_range("2024-01", periods=8, freq="M"),
    "quarters": pd.period_range("2024Q1", periods=8, freq="Q-MAR"),
    "durations": pd.to_timedelta(range(8), unit="h"),
}


def series(labels):
    return lambda x: pd.DataFrame(x[:, [0]] + x[:, [1]] * np.arange(len(labels)), columns=labels)


def fit(func, **options):
    estimator = pf.SobolIndices(n_samples=64, control=None, random_state=0, **options)
    return estimator.fit(cube(2), func).result_


@pytest.mark.parametrize("name", LABELS)
def test_times_stay_times_and_their_text_finds_them(name):
    labels = LABELS[name]
    result, plain = fit(series(labels)), fit(series(range(8)))
    times, text = DAYS if name == "dates" else labels, str(labels[3])
    assert list(result.outputs) == list(times) == list(result.to_frame()["output"].unique())
    assert text in result.outputs and labels[3] in result.outputs and "x" not in result.outputs
    assert result.outputs.index(text) == 3
    for key in (times[3], text):
        pd.testing.assert_frame_equal(result.first_order.loc[key], plain.first_order.loc[3])
        assert result.summary().loc[(key, "x1"), "total_order"] == plain.summary().iloc[6, 4]
        assert result.negligible(0.5, output=key) == plain.negligible(0.5, output=3)
    assert len(result.first_order.loc[[text, str(labels[5])]]) == 4
    assert (result.to_frame()["output"] == text).sum() == (plain.to_frame()["output"] == 3).sum()
    assert pickle.loads(pickle.dumps(result)).outputs.index(text) == 3
    assert len(result.plot(kind="outputs").lines[0].get_xdata()) == 8


def test_weeks_stay_text_since_pandas_cannot_find_them_by_it():
    weeks = pd.period_range("2024-01-01", periods=8, freq="W")
    result = fit(series(weeks))
    assert result.first_order.loc[str(weeks[3])].shape == (2, 4)
    x = result.plot(kind="outputs").lines[0].get_xdata()
    assert list(pd.DatetimeIndex(x)) == list(weeks.start_time)


def test_resampling():
    table = fit(series(DAYS)).total_order["estimate"].unstack()
    assert table.resample("MS").mean().loc["2024-03-01", "x1"] == table["x1"].iloc[:3].mean()


def test_numbers_stay_numbers_and_text_stays_text():
    assert fit(series([0.5, 1.5])).first_order.loc[1.5].shape == (2, 4)
    assert fit(series(["2024-01-01", "2024-01-02"])).outputs == ("2024-01-01", "2024-01-02")


@pytest.mark.parametrize("name", ["hours in a zone", "months"])
def test_times_survive_a_checkpoint_a_table_and_per_row(name, tmp_path):
    labels = LABELS[name]
    first = fit(series(labels), checkpoint=tmp_path)
    resumed = fit(lambda x: pytest.fail("was run"), checkpoint=tmp_path)
    design = pf.SobolIndices(n_samples=8, random_state=0).design(cube(2))
    joined = design.join(series(labels)(design[["x1", "x2"]].to_numpy()))
    estimator = pf.SobolIndices(control=None)
    from_tables = [estimator.fit_runs(cube(2), runs).result_ for runs in (first.runs, joined)]
    one_by_one = fit(pf.per_row(lambda x1, x2: pd.Series(x1 + x2 * np.arange(8), labels)))
    for result in (resumed, *from_tables, one_by_one):
        assert list(result.outputs) == list(labels)


def test_a_variance_by_date():
    estimator = pf.PickFreezeVariance(n_samples=64, random_state=0)
    estimate = estimator.fit(pf.Inputs(cube(2)).given("x1"), series(DAYS)).result_.estimate
    assert estimate.index.equals(DAYS) and estimate[str(DAYS[2])] == estimate.iloc[2]
