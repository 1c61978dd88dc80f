"""Ordinary uses that could give a wrong number without a word."""

import threading
import time

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import EXAMPLE, assert_identical, assert_near, cube, fit
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.cluster import KMeans
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import IsolationForest, VotingRegressor
from sklearn.linear_model import LassoCV, LinearRegression
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_info, threadpool_limits

import pickfreeze as pf

RNG = np.random.default_rng(0)
Z = RNG.normal(size=(400, 3))
TABLES = {
    "fractions": pd.DataFrame(RNG.dirichlet([2, 2, 2], 400), columns=list("abc")),
    "many fractions": pd.DataFrame(RNG.dirichlet([1] * 12, 400), columns=list("abcdefghijkl")),
    "a parabola": pd.DataFrame({"a": Z[:, 0], "b": Z[:, 0] ** 2 + Z[:, 1] / 2}),
    "columns in a dict": {"a": pd.Series(Z[:, 0]), "b": Z[:, 0] + Z[:, 1], "u": stats.norm()},
}


def total(x):
    return x @ np.arange(1, x.shape[1] + 1)


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_dependent_columns_warns(name):
    inputs = pf.Inputs(TABLES[name])
    with pytest.warns(pf.PickFreezeWarning, match="'a', 'b'.* depend on one another") as caught:
        result = pf.ShapleyEffects(random_state=0).fit(inputs, total).result_
        pf.SobolIndices(n_samples=8).design(inputs)
        pf.PickFreezeVariance(random_state=0).fit(inputs.given("a"), total)
    assert len(caught) == 3 and "resampled" in result.caveats[0]
    variances = (inputs.describe()["std"] * np.arange(1, len(inputs) + 1)) ** 2
    assert_near(result.shapley, variances / variances.sum())


def test_text_that_goes_with_a_number_warns():
    table = pd.DataFrame(
        {"soil": np.where(Z[:, 0] > 0, "clay", "sand"), "depth": Z[:, 0] + Z[:, 1]}
    )
    with pytest.warns(pf.PickFreezeWarning, match="'soil', 'depth' depend"):
        pf.SobolIndices(n_samples=8).design(pf.Inputs(table, as_frame=True))


def test_independent_columns_levels_and_a_given_correlation_do_not_warn():
    for seed in range(30):
        table = pd.DataFrame(np.random.default_rng(seed).lognormal(size=(20 + 9 * seed, 6)))
        assert len(pf.SobolIndices(n_samples=2).design(table.add_prefix("x"))) == 16
    pf.SobolIndices(n_samples=2).design({"a": np.linspace(0, 1, 50), "b": list(range(50))})
    pf.SobolIndices(n_samples=2).design(
        pf.Inputs({"a": Z[:, 0], "b": Z[:, 0] + Z[:, 1]}, correlation=[[1, 0.7], [0.7, 1]])
    )


class Own(TransformerMixin, BaseEstimator):
    """A transformer that keeps no record of its columns."""

    def __init__(self, func=None):
        self.func = func

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return self.func(X)


def starting_with(*steps):
    return Pipeline(
        [*((f"s{i}", step) for i, step in enumerate(steps)), ("fit", LinearRegression())]
    )


TRAINING = pd.DataFrame(Z[:, :2], columns=["age", "dose"])
SWAPPED = {"dose": stats.norm(), "age": stats.norm()}


@pytest.mark.parametrize(
    "regressor",
    [
        starting_with("passthrough"),
        starting_with(None, StandardScaler()),
        starting_with(Own(lambda X: 2 * X)),
        starting_with(Own(lambda X: X.assign(both=X["age"] * X["dose"])), "passthrough"),
        starting_with(Own(lambda X: X[["age", "dose"]].to_numpy())),
        make_pipeline(
            Pipeline([("no", "passthrough"), ("scale", StandardScaler())]), LinearRegression()
        ),
        GridSearchCV(starting_with("passthrough"), {"fit__fit_intercept": [True]}, cv=2),
        GridSearchCV(starting_with(Own(np.negative)), {"fit__fit_intercept": [True]}, cv=2),
        TransformedTargetRegressor(starting_with("passthrough")),
        VotingRegressor([("only", starting_with("passthrough"))]),
    ],
    ids=lambda regressor: type(regressor).__name__,
)
def test_a_pipeline_gets_its_columns_by_name(regressor):
    regressor.fit(TRAINING, TRAINING["age"] + 3 * TRAINING["dose"])
    result = pf.SobolIndices(n_samples=64, random_state=0).fit(SWAPPED, regressor).result_
    assert_near(result.first_order, [0.9, 0.1])
    assert result.first_order["std_error"].max() < 1e-6


def test_a_pipeline_whose_order_nobody_knows_warns_and_one_fitted_on_arrays_does_not():
    estimator, y = pf.SobolIndices(n_samples=64, random_state=0), Z[:, 0] + 3 * Z[:, 1]
    with pytest.warns(pf.PickFreezeWarning, match="Own, which keeps no names.*'dose', 'age'"):
        estimator.fit(SWAPPED, starting_with(Own(np.asarray)).fit(TRAINING, y))
    estimator.fit(SWAPPED, starting_with("passthrough").fit(Z[:, :2], y))
    assert_near(estimator.result_.first_order, [0.1, 0.9])
    with pytest.raises(ValueError, match="'age', which are not among"):
        estimator.fit({"dose": stats.norm()}, starting_with("passthrough").fit(TRAINING, y))


@pytest.mark.parametrize(
    "shifted",
    [
        lambda loc: stats.randint(0, 5, loc=loc),
        lambda loc: stats.poisson(3, loc),
        lambda loc: stats.hypergeom(M=20, n=7, N=12, loc=loc),
        lambda loc: stats.rv_discrete(values=([0.1, 0.25, 3.3], [0.2, 0.5, 0.3]))(loc=loc),
    ],
)
def test_a_shift_of_a_correlated_discrete_input_changes_nothing(shifted):
    def results(loc):
        inputs = pf.Inputs({"k": shifted(loc), "z": stats.norm()}, correlation=[[1, 0.8], [0.8, 1]])
        options = {"n_samples": 256, "batch_size": 256, "random_state": 0}
        yield pf.SobolIndices(control=None, **options).fit(inputs, lambda x: x[:, 1])
        yield pf.PickFreezeVariance(**options).fit(inputs.given("k"), lambda x: x[:, 1])

    expected = [each.result_.summary() for each in results(0)]
    for loc in (0.1, -2.7, 1 / 3):
        for moved, plain in zip(results(loc), expected, strict=True):
            np.testing.assert_allclose(moved.result_.summary(), plain, atol=1e-9)


@pytest.mark.parametrize(
    "wrap", [np.asarray, lambda out: {"f": out}, lambda out: pd.Series(out, copy=False)]
)
def test_a_reused_buffer_under_threads(wrap):
    buffer = np.empty(10**4)

    def func(x):
        out = np.matmul(x, [3.0, 1.0, 0.5], out=buffer[: len(x)])
        time.sleep(0.001)
        return wrap(out)

    estimator = pf.SobolIndices(n_samples=256, control=None, random_state=0)
    alone = fit(estimator, func)
    with joblib.parallel_config(backend="threading"):
        assert_identical(fit(estimator.set_params(n_jobs=4), func), alone)


def test_a_samplers_buffer_under_threads():
    buffer = np.empty(10**4)

    def sample_y(n, rng):
        buffer[:n] = EXAMPLE.sample_y(n, rng)
        time.sleep(0.001)
        return buffer[:n]

    estimator = pf.PickFreezeVariance(n_samples=500, n_jobs=4, random_state=0)
    with joblib.parallel_config(backend="threading"):
        threaded = estimator.fit(pf.Model(sample_y, EXAMPLE.sample_x_given_y)).result_
    assert_identical(threaded, estimator.set_params(n_jobs=1).fit(EXAMPLE).result_)


def test_threads_do_run_side_by_side():
    barrier, calls = threading.Barrier(2, timeout=30), []

    def func(x):
        calls.append(len(x))
        if len(calls) in (9, 10):
            barrier.wait()
        return x.sum(axis=1)

    with joblib.parallel_config(backend="threading"):
        fit(pf.SobolIndices(n_samples=64, control=None, n_jobs=2, random_state=0), func)
    assert not barrier.broken


def test_threads_that_joblib_would_pick_by_itself_are_not_used():
    def threads_of_a_fit(seed):
        seen = set()
        estimator = pf.SobolIndices(n_samples=64, control=None, n_jobs=2, random_state=seed)
        estimator.fit(cube(2), lambda x: seen.add(threading.get_ident()) or x.sum(axis=1))
        return seen == {threading.get_ident()}

    assert all(
        joblib.Parallel(2, prefer="threads")(map(joblib.delayed(threads_of_a_fit), range(2)))
    )


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_limit_on_blas_neither_reaches_the_users_code_nor_stays():
    seen = set()

    class Spy(LinearRegression):
        def fit(self, x, y):
            seen.update(blas_threads())
            return super().fit(x, y)

    def func(x):
        seen.update(blas_threads())
        return x.sum(axis=1)

    def study(seed, control=None):
        estimator = pf.SobolIndices(n_samples=2**14, control=control, n_jobs=2, random_state=seed)
        with joblib.parallel_config(backend="threading"):
            estimator.fit(cube(2), func)

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        study(0, Spy())
        threads = [threading.Thread(target=study, args=(seed, "auto")) for seed in range(3)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
        assert seen == blas_threads() == before


@pytest.mark.parametrize(
    "control",
    [
        LassoCV(cv=KFold(3, shuffle=True), tol=1e-2),
        GridSearchCV(
            KNeighborsRegressor(), {"n_neighbors": [1, 2, 3, 4]}, cv=ShuffleSplit(1, test_size=3)
        ),
    ],
)
def test_a_control_with_a_shuffling_splitter_follows_the_seed(control):
    state = np.random.get_state()[1].copy()
    estimator = pf.SobolIndices(n_samples=32, control=control, random_state=0)
    first, second = fit(estimator), fit(estimator)
    assert first.control_r2 == second.control_r2 and control.cv.random_state is None
    assert_identical(first, second)
    assert np.array_equal(np.random.get_state()[1], state)


@pytest.mark.parametrize(
    "other",
    [
        KMeans(2, n_init=1),
        make_pipeline(StandardScaler(), KMeans(2, n_init=1)),
        GaussianMixture(),
        IsolationForest(n_estimators=2),
    ],
)
def test_what_is_no_regressor_is_refused(other):
    with pytest.raises(TypeError, match="control must be"):
        fit(pf.SobolIndices(control=other))
    with pytest.raises(TypeError, match="regressor must be"):
        pf.GivenDataSobol(regressor=other).fit(Z, Z[:, 0])
    with pytest.raises(TypeError, match="func must be a regressor"):
        fit(pf.SobolIndices(), other.fit(Z))
