"""What a released version stored opens in this one. Never regenerate the samples in `stored`."""

import lzma
import pickle
import runpy
import shutil
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, NUMBERS, assert_identical, assert_near, assert_same_numbers
from matplotlib import pyplot
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

STORED = Path(__file__).parent / "stored"
VERSIONS = ["v1", "v2"]
needs_numpy_2 = pytest.mark.skipif(np.__version__ < "2", reason="NumPy 2 wrote these pickles")
REFITTED = 1e-4  # another SciPy rounds the inputs otherwise, which a surrogate's fit magnifies
MARGINALS = {"load": stats.lognorm(0.3), "piles": pf.Categorical([2, 3, 5]), "span": [4, 4.5, 6]}
INDEPENDENT = pf.Inputs(MARGINALS)
DEPENDENT = pf.Inputs(MARGINALS, correlation=[[1, 0.3, 0], [0.3, 1, 0.5], [0, 0.5, 1]])
TABLES = {
    "sobol": (INDEPENDENT, {"n_replicates": 2, "second_order": True}),
    "random": (DEPENDENT, {"sampling": "random"}),
}
CHECKPOINTS = {
    "sobol": (pf.SobolIndices, INDEPENDENT, {"n_samples": 16, "control": None, "batch_size": 8}),
    "shapley": (pf.ShapleyEffects, DEPENDENT, {"n_samples": 16, "control": None, "batch_size": 8}),
    "nested": (pf.NestedVariance, EXAMPLE, {"budget": 1000, "batch_size": 256}),
}


def func(x):
    return x if x.ndim == 1 else x[:, 0] * x[:, 2] / x[:, 1]


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_version_1(name):
    inputs, options = TABLES[name]
    runs = pd.read_csv(STORED / "v1" / f"{name}.csv")
    fresh = pf.SobolIndices(n_samples=8, random_state=1, **options).fit(inputs, func)
    assert_same_numbers(pf.SobolIndices().fit_runs(inputs, runs).result_, fresh.result_)


def test_a_program_written_against_the_first_release(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(STORED / "v1" / "program.py")["finished"]
    pyplot.close("all")


@needs_numpy_2
def test_pickled_results_of_version_1():
    results = pickle.loads((STORED / "v1" / "results.pickle").read_bytes())
    tables = pd.read_csv(STORED / "v1" / "results.csv")
    assert len(results) == 5
    for name, result in results.items():
        expected = tables[tables["result"] == name]
        np.testing.assert_allclose(result.to_frame()[NUMBERS], expected[NUMBERS], 1e-12, 1e-15)
        assert f"{result.n_samples} rows" in repr(result) and "<table" in result._repr_html_()
        assert len(result.summary()) and len(result.history)
        assert result.plot().has_data()
    assert "did not record" in results["sobol"].to_html()


@needs_numpy_2
def test_pickled_estimators_and_inputs_of_version_1():
    stored = pickle.loads((STORED / "v1" / "estimators.pickle").read_bytes())
    dependent = stored.pop("inputs")
    models = [pf.Inputs(dependent.marginals), dependent, dependent.given("a")]
    for estimator, model in zip(stored.values(), models, strict=True):
        old, twin = estimator.result_.to_frame()["estimate"], clone(estimator)
        if model is dependent:  # these had no control
            twin.set_params(control=None)
        new = twin.fit(model, partial(np.prod, axis=1)).result_.to_frame()["estimate"]
        np.testing.assert_allclose(old, new, atol=1e-9)
        with pytest.raises(ValueError, match="0.1.0 has pickled"):
            estimator.set_params(warm_start=True).fit(model, partial(np.prod, axis=1))


SHIFTED = pf.Inputs(
    {"k": stats.randint(0, 5, loc=0.1), "z": stats.norm()}, correlation=[[1, 0.8], [0.8, 1]]
)


def test_runs_that_version_1_drew_wrongly_open_and_say_so(tmp_path):
    folder = shutil.copytree(STORED / "v1" / "shifted", tmp_path / "shifted")
    estimator = pf.SobolIndices(n_samples=16, batch_size=16, checkpoint=folder)
    with pytest.warns(pf.PickFreezeWarning, match="0.1.0.*'k'.*biased") as caught:
        table = pf.SobolIndices().fit_runs(SHIFTED, pd.read_csv(STORED / "v1" / "shifted.csv"))
        for _ in range(2):
            estimator.fit(SHIFTED, lambda x: pytest.fail("was run"))
    assert len(caught) == 3
    assert_same_numbers(table.result_, estimator.result_)
    for _ in range(2):  # a new study of the same inputs gets no such warning
        estimator.set_params(checkpoint=tmp_path / "new").fit(SHIFTED, lambda x: x.sum(axis=1))


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_of_version_1(name, tmp_path):
    estimator, model, options = CHECKPOINTS[name]
    folder = shutil.copytree(STORED / "v1" / name, tmp_path / name)
    resumed = estimator(checkpoint=folder, **options).fit(model, lambda x: pytest.fail("was run"))
    fresh = estimator(random_state=1, **options).fit(model, func).result_
    assert_same_numbers(resumed.result_, fresh)
    for path in folder.glob("*.npz"):
        assert np.load(path, allow_pickle=False)["outputs"].dtype == float


JOINTS = pf.Inputs(
    {
        "g": 9.81,
        "rows": pf.Joint({"a": [3.0, 1.0, 2.0], "b": [1, 5, 2]}),
        "mix": pf.Joint(stats.dirichlet([1, 2, 3])),
        "normal": pf.Joint(stats.multivariate_normal([0, 1], [[2, 1], [1, 2]])),
        "t": pf.Joint(stats.multivariate_t([0, 1], [[2, 1], [1, 2]], df=9)),
        "counts": pf.Joint(stats.multinomial(7, [0.2, 0.3, 0.5])),
    }
)


@pytest.mark.filterwarnings("ignore:The output has a few runs")
@needs_numpy_2
def test_joints_and_kept_runs_of_version_1():
    stored = pickle.loads((STORED / "v1" / "joints.pickle").read_bytes())
    for runs in (stored.runs, STORED / "v1" / "joints.csv"):
        again = pf.SobolIndices().fit_runs(JOINTS, runs).result_
        np.testing.assert_allclose(*(r.first_order["estimate"] for r in (again, stored)), 1e-9)


DAYS = pd.date_range("2024-01-01", periods=2)


def by_day(x):
    return pd.DataFrame(np.c_[func(x), x[:, 0]], columns=DAYS)


def test_single_runs_and_dated_outputs_of_version_1(tmp_path):
    options = {"n_samples": 16, "batch_size": 16, "surrogate": LinearRegression()}
    folder = shutil.copytree(STORED / "v1" / "single", tmp_path / "single")
    with warnings.catch_warnings(action="ignore", category=pf.PickFreezeWarning):
        fresh = pf.SurrogateIndices(random_state=1, **options).fit(INDEPENDENT, by_day).result_
        estimator = pf.SurrogateIndices(checkpoint=folder, **options)
        resumed = estimator.fit(INDEPENDENT, lambda x: pytest.fail("was run")).result_
        table = pf.SurrogateIndices(**options).fit_runs(INDEPENDENT, STORED / "v1" / "single.csv")
    assert list(resumed.outputs) == list(DAYS)
    assert_same_numbers(resumed, fresh, atol=REFITTED)
    assert_same_numbers(table.result_, fresh, atol=REFITTED)


@needs_numpy_2
def test_pickled_reports_and_decisions_of_version_1():
    indices, decision = pickle.loads((STORED / "v1" / "reports.pickle").read_bytes())
    assert indices.total_order.loc[str(DAYS[1])].loc["load", "estimate"] > 0.9
    assert indices.plot(kind="runs").has_data()
    assert decision.evpi["estimate"] == pytest.approx(np.pi**-0.5, abs=0.01)
    assert len(decision.runs) == 16 and "random_state=1" in decision.to_html()


FITTED = runpy.run_path(str(STORED / "fitted.py"))


@cache
def stored_bytes(version):
    return lzma.decompress((STORED / version / "fitted.pickle.xz").read_bytes())


@needs_numpy_2
@pytest.mark.parametrize("version", VERSIONS)
def test_all_nine_estimators_open_whole(version):
    stored = pickle.loads(stored_bytes(version))
    assert len({type(each) for each in stored["estimators"].values()}) == 9
    for opened in (stored, pickle.loads(pickle.dumps(stored))):
        for name, estimator in opened["estimators"].items():
            result = estimator.result_
            assert str(result.to_frame().values.tolist()) == str(stored["numbers"][name].tolist())
            assert f"{result.n_samples:,} r" in repr(result) and len(result.history)
        results = {name: each.result_ for name, each in opened["estimators"].items()}
        assert len(results["sobol"].runs) == 160 and len(results["evsi"].runs) == 16
        assert results["pairs"].values.shape == (64, 2, 2)
        np.testing.assert_array_equal(results["surrogate"].main_effects, stored["main effects"])
        assert results["given data"].plot(kind="effects").has_data()
        inputs, given, model, by_row, problem, warning, table = opened["others"]
        assert inputs.sample(3).shape == (3, 2) and given.names == ["load"]
        assert model.sample_y is np.zeros and by_row.func is np.add and len(problem.inputs) == 3
        assert type(warning) is pf.PickFreezeWarning
        assert type(table) is type(pf.SobolIndices(n_samples=2).design({"=a": stats.uniform()}))


@needs_numpy_2
@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.usefixtures("first_learner_only", "few_cheap_runs")
@pytest.mark.parametrize("name", FITTED["SAMPLED"])
def test_a_stored_estimator_goes_on_as_if_it_had_never_been_stored(name):
    template, model, form = FITTED["SAMPLED"][name]

    def grown(estimator):
        before, func = estimator.result_.n_evaluations, FITTED["Stress"](form)
        size = "budget" if estimator.budget else "n_samples"
        estimator.set_params(warm_start=True, **{size: 2 * getattr(estimator, size)})
        result = estimator.fit(model, func).result_
        assert func._runs == result.n_evaluations - before > 0 and len(result._earlier) == 1
        return result

    def fresh(**options):
        estimator = clone(template).set_params(random_state=1, **options)
        return estimator.fit(model, FITTED["Stress"](form))

    estimator = fresh()
    now = pickle.dumps(estimator)
    assert b"pickfreeze._" not in now
    expected = grown(estimator)
    assert_identical(grown(pickle.loads(now)), expected)
    for version in VERSIONS:
        result = grown(pickle.loads(stored_bytes(version))["estimators"][name])
        if (name, version) == ("long sobol", "v1"):  # without runs or head, it loses its control
            assert_same_numbers(result, grown(fresh(control=None)), rtol=1e-6)
        else:
            assert_near(result.to_frame(), expected.to_frame()["estimate"], errors=1)


def test_a_pickle_from_a_later_release_is_refused():
    with pytest.raises(ValueError, match="format version 99.*Upgrade"):
        pf._restore("SobolIndices", 99)


@needs_numpy_2
def test_an_old_result_has_its_brackets_for_a_worst_case_and_no_budget():
    result = pickle.loads(stored_bytes("v1"))["estimators"]["surrogate"].result_
    np.testing.assert_array_equal(result.worst_case.loc["shapley"], result.shapley.iloc[:, 2:])
    assert result.negligible(0.5) == result.negligible(0.5, worst_case=True) != []
    with pytest.raises(ValueError, match="Fit its runs again"):
        _ = result.error_budget


@needs_numpy_2
def test_a_moment_of_version_1_with_terms_for_its_skewness_goes_on():
    """It was pickled by 0.3.0 after 1,024 rows, as the fresh one below."""
    stored = pickle.loads((STORED / "v1" / "skewed_moment.pickle").read_bytes())
    fresh = pf.ConditionalMoment(3, n_inner=4, n_samples=1024, keep_runs=False, random_state=1)
    fresh.fit(FITTED["GIVEN"], FITTED["Stress"]())
    for each in (stored, fresh):
        each.set_params(warm_start=True, n_samples=2048).fit(FITTED["GIVEN"], FITTED["Stress"]())
    assert_same_numbers(stored.result_, fresh.result_, rtol=1e-6)


@needs_numpy_2
def test_a_stored_surrogate_predicts_and_one_that_cannot_be_opened_is_fitted_again():
    stored = (Path(__file__).parent / "stored/v2/surrogate.pickle").read_bytes()
    x, truth = [[0.2, 0.7]], [[1e6 + 1.6, 0.14]]
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_allclose(pickle.loads(stored).predict(x), truth, rtol=0, atol=1e-6)
    surrogate = pickle.loads(stored)
    surrogate._kept._state["packed"] = b"the forms of another release"
    with pytest.warns(pf.PickFreezeWarning, match="fitted to the runs again"):
        np.testing.assert_allclose(surrogate.predict(x), truth, rtol=0, atol=1e-6)


@needs_numpy_2
@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_screenings_prices_and_labels_of_version_2():
    stored = pickle.loads(lzma.decompress((STORED / "v2" / "further.pickle.xz").read_bytes()))
    for result, estimates in stored.values():
        np.testing.assert_array_equal(result.to_frame()["estimate"], estimates)
        assert "dead load" in str(result) and result.plot().has_data()
    priced = stored["priced"][0]
    assert_near(priced.curves(5).loc[(5, "evpi")], priced.evpi["estimate"])
