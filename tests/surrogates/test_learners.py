"""Each learner on what it is made for, judged at runs that it has not seen."""

import numpy as np
import pytest
from helpers import training_set
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import pickfreeze as pf
from pickfreeze._models.inputs import law_of
from pickfreeze._surrogates import gaussian_process
from pickfreeze._surrogates.catalogue import LEARNERS, Catalogue, Training
from pickfreeze._surrogates.polynomials import families_of, further_families
from pickfreeze._surrogates.regression import Regression
from pickfreeze._surrogates.runs import Values
from pickfreeze._surrogates.sparse import _Search

MARGINALS = {"a": stats.uniform(1, 2), "b": stats.norm(), "c": stats.lognorm(0.4)}


@pytest.mark.parametrize(
    ("name", "func", "unexplained"),
    [
        ("sparse expansion", lambda a, b, c: np.sin(a) * np.log(c) + b, 1e-4),
        ("sparse expansion", lambda a, b, c: np.cos(3 * a) + b * np.log(c), 1e-6),
        ("stepwise expansion", lambda a, b, c: a**3 * b + b**2, 1e-20),
        ("scaled expansion", lambda a, b, c: -(a**1.5) * np.exp(b / 2) / c, 1e-12),
        ("product", lambda a, b, c: 5 + (a - 1.5) * (1 + b / 2) * (2 + np.log(c)), 1e-8),
        ("Gaussian process", lambda a, b, c: np.abs(a - 2) ** 1.5, 1e-3),
        ("ridge", lambda a, b, c: np.maximum(a + b - c - 1, 0) + a, 1e-3),
    ],
)
def test_a_learner_on_its_own_kind(name, func, unexplained):
    data, fresh = training_set(MARGINALS, func, 80), training_set(MARGINALS, func, 1000, seed=1)
    (learner,) = (each for each in LEARNERS if each.name == name)
    surrogate = Training(Catalogue(data.marginals, 0), data, 0.0).fit(learner)
    assert np.mean((surrogate(fresh.runs) - fresh.y) ** 2) < unexplained * np.var(fresh.y)


def test_the_likelihood_and_its_gradient():
    data = training_set(MARGINALS, lambda a, b, c: a * b, 20)
    runs, y, basis = data.runs, stats.zscore(data.y[0]), Catalogue(data.marginals, 0).basis
    search = _Search(basis, [0, 1, 2], runs, y[None])
    at = np.random.default_rng(0).normal(np.r_[search.own.ravel(), search.shared], 0.3)

    def loss(parameters):
        return search._loss(parameters[:-3].reshape(2, -1), parameters[-3:])

    np.testing.assert_allclose(
        loss(at)[1], optimize.approx_fprime(at, lambda p: loss(p)[0], 1e-6), atol=1e-3
    )
    search.own, search.shared = at[:-3].reshape(2, -1), at[-3:]
    process = search.process()
    terms, variances, rest = process.likeliest_terms(2000)
    features = np.prod([basis.at(runs, place) for place in terms.T], axis=0)
    covariance = (features.T * variances) @ features + process.noise * np.eye(20)
    by_terms = -stats.multivariate_normal(cov=covariance).logpdf(y) - 10 * np.log(2 * np.pi)
    assert rest < 1e-12 and loss(at)[0] == pytest.approx(by_terms, rel=1e-6)


@given(st.integers(1, 12), st.integers(2, 12), st.integers(0, 99))
def test_the_posterior_is_that_of_ridge_regression(n_features, n_runs, seed):
    rng = np.random.default_rng(seed)
    features, y = rng.normal(size=(n_features, n_runs)), rng.normal(size=(2, n_runs))
    variances = rng.uniform(0.5, 2, n_features)
    covariance = np.linalg.inv(features @ features.T / 0.01 + np.diag(1 / variances))
    posterior = Regression(features, y).solve(variances, 0.01)
    np.testing.assert_allclose(
        posterior.coefficients, covariance @ features @ y.T / 0.01, 1e-6, 1e-9
    )
    np.testing.assert_allclose(posterior.determined, 1 - covariance.diagonal() / variances, 1e-6)


@pytest.mark.parametrize(
    "given",
    [stats.uniform(1, 9), stats.gumbel_r(), pf.Categorical(list("wxyz"), [0.1, 0.6, 0.05, 0.25])],
)
def test_further_families_and_contrasts_are_orthonormal(given):
    (marginal,) = law_of(pf.Inputs({"x": given})).marginals
    (family,) = further_families(marginal) or families_of(marginal)
    values = Values(marginal, marginal.quantile((np.arange(200_000) + 0.5) / 200_000))
    table = np.vstack([np.ones(len(values)), values.polynomials(family, 3)])
    np.testing.assert_allclose(table @ table.T / len(values), np.eye(4), atol=2e-3)


@given(st.integers(0, 999))
def test_the_gradient_of_the_matern_posterior(seed):
    rng = np.random.default_rng(seed)
    given, logs = (rng.normal(size=(3, 15)), rng.normal(size=(15, 2))), rng.normal(-1, 0.7, 5)
    by_differences = optimize.approx_fprime(
        logs, lambda p: gaussian_process._loss(p, *given)[0], 1e-6
    )
    np.testing.assert_allclose(gaussian_process._loss(logs, *given)[1], by_differences, atol=1e-5)


@pytest.mark.parametrize("beta", [0.0, 0.3, 1.0])
def test_kriging_is_scikit_learns_with_the_same_kernel(beta):
    normal = dict.fromkeys("ab", stats.norm())
    data, fresh = (training_set(normal, np.hypot, n, seed=n) for n in (40, 10))
    basis, rates = Catalogue(data.marginals, 0).basis, np.array([0.8, 2.0])
    numbers = np.concatenate([basis.families_of_input(j, 1)[0] for j in range(2)])
    kernel = gaussian_process.Kernel(numbers, rates, 0.01, beta)
    ours = gaussian_process.fit_kriging(basis, kernel, data.runs, data.y)
    rough, smooth = (kernels.Matern((2 * nu) ** 0.5 / rates, nu=nu) for nu in (1.5, 2.5))
    theirs = GaussianProcessRegressor(
        (1 - beta + 1e-12) * rough + (beta + 1e-12) * smooth + 1,
        alpha=0.01,
        optimizer=None,
        normalize_y=True,
    )
    expected = theirs.fit(data.x, data.y[0]).predict(fresh.x)
    np.testing.assert_allclose(ours(fresh.runs)[0], expected, atol=1e-4)
