"""Columns that are drawn together, constants and types, in every estimator."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, Counted, assert_identical, assert_near, assert_same_numbers
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

MEAN, COV = np.array([1.0, -2.0, 0.5]), np.array([[2, 0.9, 0], [0.9, 1, -0.3], [0, -0.3, 0.5]])
SINGULAR = np.array([[1.0, 2, 0], [2, 4, 0], [0, 0, 3]])
ROWS = pd.DataFrame(np.random.default_rng(0).multivariate_normal(MEAN, COV, 500), columns=[*"abc"])
P = np.array([0.2, 0.5, 0.3])
SOURCES = {  # with the mean and the covariance of the three columns
    "table": (ROWS, ROWS.mean().to_numpy(), ROWS.cov(ddof=0).to_numpy()),
    "dirichlet": (stats.dirichlet(6 * P), P, (np.diag(P) - np.outer(P, P)) / 7),
    "normal": (stats.multivariate_normal(MEAN, COV), MEAN, COV),
    "singular": (stats.multivariate_normal(MEAN, SINGULAR, allow_singular=True), MEAN, SINGULAR),
    "t": (stats.multivariate_t(MEAN, COV, df=12), MEAN, COV * 1.2),
    "multinomial": (stats.multinomial(9, P), 9 * P, 9 * (np.diag(P) - np.outer(P, P))),
}
SLOPES = np.array([1.0, -1.0, 2.0])


def study(kind):
    """A sum in which the Joint has three quarters of the variance."""
    source, _, cov = SOURCES[kind]
    other = stats.norm(0, (SLOPES @ cov @ SLOPES / 3) ** 0.5)
    return pf.Inputs({"g": 9.81, "joint": pf.Joint(source, names=[*"abc"]), "other": other})


def func(x):
    return x[:, 0] + x[:, 1:4] @ SLOPES + x[:, 4]


@pytest.mark.parametrize("kind", SOURCES)
def test_draws_have_the_joint_law(kind):
    _, mean, cov = SOURCES[kind]
    n, inputs = 50_000, study(kind)
    x = inputs.sample(n, random_state=0)
    assert tuple(x) == inputs.names == ("g", "a", "b", "c", "other") and (x["g"] == 9.81).all()
    centred = x[[*"abc"]].to_numpy() - mean
    for terms, truth in ((centred, 0), (centred[:, :, None] * centred[:, None], cov)):
        assert np.all(np.abs(terms.mean(axis=0) - truth) <= 4 * terms.std(axis=0) / n**0.5)
    described = inputs.describe().loc[[*"abc"]]
    np.testing.assert_allclose(described[["mean", "std"]].T, [mean, cov.diagonal() ** 0.5])


@pytest.mark.parametrize("control", [None, "auto", LinearRegression()])
@pytest.mark.parametrize("kind", SOURCES)
def test_a_joint_is_one_factor_and_a_constant_none(kind, control):
    counted = Counted(func)
    estimator = pf.SobolIndices(n_samples=256, control=control, random_state=0)
    result = estimator.fit(study(kind), counted).result_
    assert result.inputs == ("joint", "other") and counted.runs == 256 * 4
    assert_near(result.first_order, [0.75, 0.25])
    assert_near(result.total_order, [0.75, 0.25])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The output has a mean")
@pytest.mark.parametrize("kind", SOURCES)
def test_the_other_estimators(kind):
    inputs, variance = study(kind), SLOPES @ SOURCES[kind][2] @ SLOPES
    shapley = pf.ShapleyEffects(n_samples=2000, random_state=0).fit(inputs, func).result_
    assert_near(shapley.shapley, [0.75, 0.25])
    for name in ("V", "U", "W"):
        estimator = ESTIMATORS[name](n_samples=4000, random_state=0)
        assert_near(estimator.fit(inputs.given("joint"), func).result_, variance)
        assert_near(estimator.fit(inputs.given("other", "g"), func).result_, variance / 3)


def test_the_control_still_helps_with_the_other_inputs():
    inputs = {"rows": pf.Joint(ROWS), "u": stats.uniform(), "v": stats.uniform()}
    with_it, without = (
        pf.SobolIndices(n_samples=512, control=control, random_state=0)
        .fit(inputs, lambda x: 0.05 * x[:, 2] + np.sin(6 * x[:, 3]) + 3 * x[:, 4] ** 2)
        .result_.first_order["std_error"]
        for control in ("auto", None)
    )
    assert (with_it < without / 5)[["u", "v"]].all()


def test_a_joint_beside_correlated_inputs():
    inputs = pf.Inputs(
        {"soil": pf.Joint(stats.dirichlet([1, 1])), "p": stats.norm(), "k": 2, "q": stats.norm()},
        correlation=pd.DataFrame([[1, 0.5], [0.5, 1]], [*"pq"], [*"pq"]),
    )

    def total(x):
        return 12**0.5 * x[:, 0] + x[:, 2] + x[:, 4]  # variances 1 and 3

    result = pf.SobolIndices(n_samples=2048, random_state=0).fit(inputs, total).result_
    assert_near(result.first_order, np.array([1, 2.25, 2.25]) / 4)
    assert_near(result.total_order, np.array([1, 0.75, 0.75]) / 4)
    estimator = pf.PickFreezeVariance(n_samples=20_000, random_state=0)
    assert_near(estimator.fit(inputs.given("q", "soil"), total).result_, 3.25)


SITES = pd.DataFrame(
    {"soil": ["clay", "sand", "clay", "rock"], "piles": [6, 4, 6, 2], "depth": [2.5, 1, 2.5, 0.25]}
)
MIXED = {"site": pf.Joint(SITES), "n": stats.randint(1, 4), "steps": 3, "g": 9.81}


def settle(soil, piles, depth, n, steps, g):
    assert (type(soil), type(piles), type(n), type(steps), type(g)) == (str, int, int, int, float)
    assert (soil, piles, depth) in [("clay", 6, 2.5), ("sand", 4, 1), ("rock", 2, 0.25)]
    return piles + len(range(n))


@pytest.mark.parametrize("as_frame", [False, True])
@pytest.mark.parametrize("model", [settle, lambda row: settle(*row)])
def test_per_row_gets_whole_rows_with_their_types(model, as_frame):
    inputs = pf.Inputs(MIXED, dtypes={"n": int}, as_frame=as_frame)
    estimator = pf.SobolIndices(n_samples=128, random_state=0)
    result = estimator.fit(inputs, pf.per_row(model)).result_
    assert_near(result.first_order, np.array([2.75, 2 / 3]) / (2.75 + 2 / 3))
    given = pf.PickFreezeVariance(n_samples=500, random_state=0)
    assert_near(given.fit(inputs.given("site"), pf.per_row(model)).result_, 2.75)


def test_tables_workers_checkpoints_and_pickles(tmp_path):
    inputs = pf.Inputs({**MIXED, "mix": pf.Joint(stats.dirichlet([2, 3]))}, dtypes={"n": int})
    model = pf.per_row(lambda **x: x["piles"] * x["mix[1]"] + x["n"])
    options = {"n_samples": 128, "random_state": 0, "groups": {"both": ["site", "mix", "g"]}}
    result = pf.SobolIndices(**options).fit(inputs, model).result_
    assert result.inputs == ("both", "n")
    assert "".join(t.kind for t in result.runs.dtypes[["piles", "n", "steps", "g"]]) == "iiif"
    table = io.StringIO(pickle.loads(pickle.dumps(result)).runs.to_csv(index=False))
    outside = pf.SobolIndices(groups=options["groups"]).fit_runs(inputs, table).result_
    assert_same_numbers(outside, result)
    stored = pf.SobolIndices(n_jobs=2, checkpoint=tmp_path, **options)
    assert_identical(stored.fit(inputs, model).result_, result)
    pd.testing.assert_frame_equal(pf.read_checkpoint(tmp_path, inputs), result.runs)
    shuffled = pf.Inputs({**inputs.marginals, "site": pf.Joint(SITES[::-1])}, dtypes={"n": int})
    assert_identical(stored.fit(shuffled, pf.per_row(lambda _: 1 / 0)).result_, result)
    for change in ({"site": pf.Joint(SITES.assign(piles=[6, 2, 6, 4]))}, {"g": 9.8}):
        with pytest.raises(ValueError, match="another study: .*'(site|g)'"):
            stored.fit(pf.Inputs({**inputs.marginals, **change}), model)


def test_a_changed_covariance_is_another_study(tmp_path):
    estimator = pf.SobolIndices(n_samples=64, control=None, random_state=0, checkpoint=tmp_path)

    def fit(rho):
        joint = pf.Joint(stats.multivariate_normal(cov=[[1, rho], [rho, 1]]))
        estimator.fit({"pair": joint, "u": stats.uniform()}, lambda x: x.sum(axis=1))

    fit(0.5)
    with pytest.raises(ValueError, match="the Joint 'pair'"):
        fit(0.51)


def test_failures_are_traced_to_a_joints_column():
    estimator = pf.SobolIndices(n_samples=512, on_invalid="drop", random_state=0)
    with pytest.warns(pf.PickFreezeWarning, match="failures follow 'c'"):
        estimator.fit(study("table"), lambda x: np.where(x[:, 3] > 1.5, np.nan, func(x)))


def test_types_stay_floats_without_dtypes():
    marginals = {"n": stats.poisson(3), "k": pf.Categorical([1, 2]), "on": stats.bernoulli(0.5)}
    assert set(pf.SobolIndices().design(marginals).dtypes[3:]) == {np.dtype(float)}
    typed = pf.Inputs(marginals, dtypes={"n": int, "k": int, "on": bool})
    assert [t.kind for t in pf.SobolIndices().design(typed).dtypes[3:]] == [*"iib"]
    assert typed.given("n").sample_x(3, np.random.default_rng(0)).dtype.kind == "i"


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.floats(0.05, 50), min_size=2, max_size=6), st.integers(0, 40))
def test_fractions_and_counts_keep_their_sums(alpha, n):
    counts = stats.multinomial(n, np.divide(alpha, sum(alpha)))
    inputs = pf.Inputs({"f": pf.Joint(stats.dirichlet(alpha)), "k": pf.Joint(counts)})
    x = inputs.sample(50, random_state=0)
    np.testing.assert_allclose(x.filter(like="f").sum(axis=1), 1)
    assert (x.filter(like="k").sum(axis=1) == n).all() and (x >= 0).all(axis=None)


U, PAIR = stats.uniform(), pf.Joint(ROWS[["a", "b"]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pf.Joint(stats.wishart(3)), "table of its draws"),
        (lambda: pf.Joint(stats.dirichlet([1, 2]), names=["a"]), "each of the 2 columns"),
        (lambda: pf.Joint(ROWS.mask(ROWS > 4)), "missing values"),
        (lambda: pf.Joint(ROWS[ROWS["a"] > 99]), "rows and columns"),
        (lambda: pf.Joint(ROWS, names=["b", "x", "y"]), "or all new"),
        (lambda: pf.Inputs({"t": ROWS}), "in Joint"),
        (lambda: pf.Inputs({"p": PAIR, "a": U}), "distinct"),
        (lambda: pf.Inputs({"p": PAIR, "u": U}).given("a"), "Name 'p' instead"),
        (lambda: pf.SobolIndices(groups={"g": ["a"]}).design({"p": PAIR}), "Name 'p' instead"),
        (lambda: pf.Inputs({"p": PAIR, "u": U}, correlation=np.eye(3) / 2 + 0.5), "0 for 'a'"),
        (lambda: pf.Inputs({"g": 9.81}), "must be uncertain"),
        (lambda: pf.Inputs({"g": np.nan, "u": U}), "got nan"),
        (lambda: pf.Inputs({"g": 1, "u": U}).given("g"), "not all of them constants"),
        (lambda: pf.Inputs({"u": U}, dtypes={"u": int}), "stats.randint"),
        (lambda: pf.Inputs({"n": stats.poisson(2)}, dtypes={"n": bool}), "values such as 2"),
        (lambda: pf.Inputs({"u": U}, dtypes={"v": int}), "unknown input 'v'"),
        (lambda: pf.Inputs({"u": U}, dtypes={"u": str}), "int, bool or float"),
        (lambda: pf.SobolIndices().fit(MIXED, np.sum), "as_frame=True"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def test_a_tables_own_types_reach_func_and_survive_a_workbook(tmp_path):
    levels = pd.CategoricalDtype(["low", "medium", "high"], ordered=True)
    table = pd.DataFrame(
        {
            "level": pd.Series(["low", "high", "medium", "low"], dtype=levels),
            "lanes": pd.Categorical([2, 4, 2, 3]),
            "day": pd.date_range("2024-01-01", periods=4).date,
            "wait": pd.to_timedelta([6, 7, 30, 0.5], unit="h"),
        }
    )
    inputs = pf.Inputs({"road": pf.Joint(table), "u": stats.norm(0, 0.5)}, as_frame=True)
    estimator = pf.SobolIndices(n_samples=128, random_state=0)
    result = estimator.fit(inputs, lambda x: (x["level"] >= "medium") + x["u"]).result_
    assert_near(result.first_order, 0.5)
    assert result.runs["lanes"].dtype.kind == "i"
    result.runs.to_excel(tmp_path / "runs.xlsx")
    assert_same_numbers(estimator.fit_runs(inputs, tmp_path / "runs.xlsx").result_, result)


def test_a_rare_option_in_a_table_gets_a_caveat():
    table = pd.DataFrame({"size": np.arange(2000.0), "broken": np.arange(2000) == 5})
    with pytest.warns(pf.PickFreezeWarning, match="'broken' has a value of probability 0.0005"):
        pf.SobolIndices(n_samples=64, random_state=0).fit({"t": pf.Joint(table)}, lambda x: x[:, 0])
