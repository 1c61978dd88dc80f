"""Inputs as people have them, and the forms of func."""

from importlib.metadata import version

import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, assert_identical, assert_near, cube
from SALib.util import scale_samples
from scipy import stats
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pickfreeze as pf

SOIL = pf.Categorical(["clay", "sand", "rock"], [0.5, 0.3, 0.2])


def indices(inputs, func, **options):
    options = {"n_samples": 1024, "random_state": 0, "control": None, **options}
    return pf.SobolIndices(**options).fit(inputs, func).result_


@pytest.mark.parametrize("control", [None, "auto"])
def test_every_kind_of_marginal(control):
    observed = np.random.default_rng(0).gamma(2, size=300).round(1)
    inputs = {
        "poisson": stats.poisson(2),
        "table": stats.rv_discrete(values=([0, 1.5, 4], [0.5, 0.25, 0.25])),
        "numbers": pf.Categorical([3, -1], [0.25, 0.75]),
        "observed": pd.Series(observed),
        "histogram": stats.rv_histogram(([1, 1], [0, 2, 4])),
        "fixed": pf.Categorical([7]),
    }
    variances = np.array([2, 2.671875, 3, observed.var(), 4 / 3, 0])
    result = indices(inputs, lambda x: x.sum(axis=1), control=control)
    assert_near(result.first_order, variances / variances.sum())
    np.testing.assert_allclose(pf.Inputs(inputs).describe()["std"] ** 2, variances)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy's newer distributions")
def test_scipys_newer_distributions():
    inputs = pf.Inputs(
        {
            "a": stats.Normal(mu=1, sigma=2),
            "b": stats.Binomial(n=8, p=0.5),
            "c": 3 * stats.Uniform(a=0, b=2),
        }
    )
    assert_near(
        indices(inputs, lambda x: x.sum(axis=1), control="auto").first_order, [4 / 9, 2 / 9, 3 / 9]
    )
    assert inputs.describe()["mean"].tolist() == pytest.approx([1, 4, 3])


@pytest.mark.parametrize("soil", [SOIL, pd.Series(["clay"] * 5 + ["sand"] * 3 + ["rock"] * 2)])
def test_text_reaches_func(soil):
    inputs = pf.Inputs(
        {"soil": soil, "wet": pf.Categorical([False, True]), "u": stats.norm()}, as_frame=True
    )

    def func(x):
        assert x["wet"].dtype == bool
        return x["soil"].map({"clay": 0, "sand": 1, "rock": 3}) + 2 * x["wet"] + x["u"]

    assert_near(indices(inputs, func, control="auto").first_order, np.array([1.29, 1, 1]) / 3.29)
    given = pf.PickFreezeVariance(random_state=0).fit(inputs.given("wet", "soil"), func)
    assert_near(given.result_, 2.29)
    assert inputs.describe().loc["soil"].isna().all()


SALIB = {
    "unif": [-1, 3],
    "logunif": [0.1, 20],
    "triang": [1, 4, 0.25],
    "norm": [2, 0.5],
    "truncnorm": [0, 3, 1, 2],
    "lognorm": [1, 0.3],
    "weibull": [1.5, 2, 1],
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("dist", "bounds"), [*SALIB.items(), ("triang", [3, 0.5]), ("weibull", [2, 3])]
)
def test_from_salib_against_salibs_sampler(dist, bounds):
    if dist == "weibull" and version("SALib").startswith("1.5"):
        pytest.skip("SALib 1.5 has no Weibull distribution")
    problem = {"num_vars": 1, "names": ["x"], "bounds": [bounds], "dists": [dist]}
    u = np.linspace(0.01, 0.99, 25)
    ours = pf.Inputs.from_salib(problem).marginals["x"].ppf(u)
    np.testing.assert_allclose(ours, scale_samples(u[:, None].copy(), problem).ravel(), atol=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dists": ["gamma"]}, "dist of input 'x' must be one of"),
        ({"dists": ["truncnorm"]}, r"bounds of input 'x' must be \[low, high, mean, std\]"),
        ({"bounds": [[2, 1]]}, r"input 'x' must be .* got \[2, 1\]"),
        ({"groups": ["a", "b"]}, "one entry for each"),
        ({"num_vars": 2}, "num_vars"),
    ],
)
def test_bad_salib_problems(change, message):
    with pytest.raises(ValueError, match=message):
        pf.Inputs.from_salib({"names": ["x"], "bounds": [[0, 1]], **change})


@pytest.mark.parametrize("as_frame", [False, True])
def test_per_row_by_keyword_or_by_row(as_frame):
    inputs = pf.Inputs(cube(2), as_frame=as_frame)
    batch = indices(cube(2), lambda x: x[:, 0] + 2 * x[:, 1], n_samples=32)
    assert_identical(indices(inputs, pf.per_row(lambda x2, x1: x1 + 2 * x2), n_samples=32), batch)
    assert_identical(
        indices(inputs, pf.per_row(lambda row: np.sum(row * [1, 2])), n_samples=32), batch
    )
    named = indices(
        inputs, pf.per_row(lambda **x: {"sum": x["x1"] + x["x2"], "one": x["x1"]}), n_samples=32
    )
    assert named.outputs == ("sum", "one")
    noisy = indices(
        inputs, pf.per_row(lambda x1, x2, rng: x1 + rng.random()), stochastic=True, n_samples=256
    )
    assert_near(noisy.noise_share, [0.5])


def test_per_row_without_names():
    estimator = pf.PickFreezeVariance(n_samples=100, random_state=0)
    assert_identical(
        estimator.fit(EXAMPLE, pf.per_row(abs)).result_, estimator.fit(EXAMPLE, np.abs).result_
    )


def test_a_pipeline_gets_its_columns_by_name():
    table = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=["x3", "x1"])
    pipeline = make_pipeline(StandardScaler(), LinearRegression()).fit(table, table @ [1, 2])
    assert_near(indices(cube(3), pipeline).total_order, [0.8, 0, 0.2])
    given = pf.PickFreezeVariance(random_state=0).fit(pf.Inputs(cube(3)).given("x3"), pipeline)
    assert_near(given.result_, 1 / 12)
    with pytest.raises(ValueError, match="fitted with the columns 'x3'"):
        indices(cube(2), pipeline)
    unnamed = LinearRegression().fit(table.to_numpy(), table @ [1, 2])
    assert_near(indices(pf.Inputs(cube(2), as_frame=True), unnamed).total_order, [0.2, 0.8])


def test_what_is_no_fitted_regressor_is_refused():
    with pytest.raises(ValueError, match="not fitted"):
        indices(cube(2), LinearRegression())
    with pytest.raises(TypeError, match="predict_proba"):
        indices(cube(2), LogisticRegression().fit([[0, 0], [1, 1]], [0, 1]))
