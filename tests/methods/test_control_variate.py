"""Control variates: far more accuracy where they help, no harm where they do not."""

import numpy as np
import pytest
from helpers import ISHIGAMI, Counted, assert_identical, assert_near, cube, jump
from scipy import integrate, stats
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.tree import ExtraTreeRegressor

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._models.marginals import as_marginal
from pickfreeze._surrogates.polynomials import MAX_ERROR, families_of


def indices(inputs, func, **options):
    return (
        pf.SobolIndices(**{"n_samples": 256, "random_state": 0, **options})
        .fit(inputs, func)
        .result_
    )


@pytest.mark.parametrize(
    ("problem", "error"),
    [
        (ISHIGAMI, 1e-8),
        (problems.wing_weight(), 2e-4),
        (problems.borehole(), 2e-4),
        (problems.g_function(), 4e-3),
    ],
)
def test_smooth_functions_at_no_extra_run(problem, error):
    func = Counted(problem.func)
    result = indices(problem.inputs, func)
    assert func.runs == 256 * (len(problem.inputs) + 2)
    assert_near(result.first_order, problem.first_order)
    assert_near(result.total_order, problem.total_order)
    assert result.total_order["std_error"].max() < error
    assert result.control_r2 > 0.99 and result.control_gain > 100 and result.control_weight > 0.9


@pytest.mark.parametrize("method", ["v1", "v2", "v3", "anova"])
@pytest.mark.parametrize(
    "options", [{"sampling": "random"}, {"total_order": False}, {"n_replicates": 4}]
)
def test_every_method_and_sampling(method, options):
    result = indices(ISHIGAMI.inputs, ISHIGAMI.func, method=method, n_samples=512, **options)
    assert_near(result.first_order, ISHIGAMI.first_order, slack=0)
    assert result.first_order["std_error"].max() < 1e-5


@pytest.mark.parametrize(
    "marginal",
    [
        stats.norm(3, 2),
        stats.gamma(2),
        stats.lognorm(0.4),
        stats.triang(0.3),
        stats.t(9),
        stats.poisson(4),
        stats.beta(2, 5),
    ],
)
def test_polynomials_are_orthonormal(marginal):
    for family in families_of(as_marginal("x", marginal)):
        degree = min(len(family), 3)

        def gram(x, family=family, degree=degree):
            u = np.clip(marginal.cdf(x), 1e-300, 1 - 1e-16)
            t = family.variable_at(np.array([u if family.takes_ranks else x]))
            p = np.append(1.0, family(t, degree))
            return np.outer(p, p)

        if hasattr(marginal, "pmf"):
            found = sum(gram(float(x)) * marginal.pmf(x) for x in range(60))
        else:
            ends = marginal.ppf(1e-15), marginal.isf(1e-15)
            found = integrate.quad_vec(lambda x: gram(x) * marginal.pdf(x), *ends, epsabs=1e-6)[0]
        np.testing.assert_allclose(found, np.eye(degree + 1), atol=10 * MAX_ERROR)


def test_intervals_hold_at_rounding_level_for_any_marginals():
    inputs = {
        "a": stats.norm(1, 2),
        "b": stats.gamma(3),
        "c": stats.binom(6, 0.3),
        "d": pf.Categorical([1, 5, 6]),
    }
    variances = np.array([4, 3, 1.26, 14 / 3])
    for seed in range(5):
        result = indices(inputs, lambda x: x.sum(axis=1), random_state=seed)
        assert_near(result.total_order, variances / variances.sum(), errors=2, slack=0)
        assert result.total_order["std_error"].max() < 1e-6


def test_an_interaction_of_inputs_that_do_nothing_alone_is_found():
    result = indices({name: stats.norm() for name in "abc"}, lambda x: x[:, 0] * x[:, 1])
    assert_near(result.total_order, [1, 1, 0], slack=0)
    assert result.control_r2 == pytest.approx(1)


def test_a_hundred_inputs():
    slopes = 1 / np.arange(1, 101)
    result = indices(cube(100), lambda x: x @ slopes, n_samples=512)
    assert_near(result.first_order, slopes**2 / np.sum(slopes**2), slack=0)
    assert result.first_order["std_error"].max() < 1e-9


@pytest.mark.parametrize("control", ["auto", DummyRegressor(), ExtraTreeRegressor()])
def test_a_useless_surrogate_gets_no_weight(control):
    def static(x):
        return np.sin(1e4 * x[:, 0] + 3e4 * x[:, 1] ** 2) + np.sin(7e4 * x[:, 2])

    result, plain = (
        indices(cube(3), static, control=control),
        indices(cube(3), static, control=None),
    )
    assert result.control_weight == 0 and result.control_gain == 1 and result.control_r2 < 0.05
    np.testing.assert_allclose(result.total_order["estimate"], plain.total_order["estimate"])


@pytest.mark.study
@pytest.mark.parametrize(("kind", "n"), [("best", 10), ("tree", 30)])
def test_a_rough_surrogate_keeps_its_intervals_honest(kind, n):
    step = problems.step()
    control = ExtraTreeRegressor(min_samples_leaf=3) if kind == "tree" else "auto"
    errors, std_errors = [], []
    for seed in range(n):
        result = indices(
            step.inputs,
            step.func,
            control=control,
            sampling="random",
            n_samples=512,
            random_state=seed,
        )
        errors.append((result.total_order["estimate"] - step.total_order)[:4])
        std_errors.append(result.total_order["std_error"][:4])
    scores = np.array(errors) / std_errors
    assert np.abs(scores.mean(axis=0)).max() < 4 / n**0.5
    assert scores.std() == pytest.approx(1, abs=4 / (2 * n) ** 0.5)


def test_a_regressor_is_cloned_and_its_cheap_sample_counted():
    control = make_pipeline(PolynomialFeatures(2), LinearRegression())
    result, plain = (
        indices(cube(2), lambda x: x[:, 0] * x[:, 1], control=c) for c in (control, None)
    )
    assert not hasattr(control[-1], "coef_") and result.control_r2 == pytest.approx(1)
    assert_near(result.first_order, [3 / 7, 3 / 7], slack=0)
    assert (
        (result.first_order["std_error"] / plain.first_order["std_error"]).between(1e-3, 0.15).all()
    )


def test_a_random_regressor_follows_the_seed():
    assert_identical(*(indices(cube(3), jump, control=ExtraTreeRegressor()) for _ in range(2)))


@pytest.mark.parametrize("control", ["auto", LinearRegression()])
def test_dependent_inputs_and_shapley_effects(control):
    problem = problems.dependent_sum()
    result = indices(problem.inputs, problem.func, control=control)
    assert_near(result.first_order, problem.first_order)
    assert_near(result.total_order, problem.total_order)
    effects = (
        pf.ShapleyEffects(n_samples=256, control=control, random_state=0)
        .fit(problem.inputs, problem.func)
        .result_
    )
    assert_near(effects.shapley, problem.shapley)
    assert effects.shapley["estimate"].sum() == pytest.approx(1)
    assert min(result.control_gain, effects.control_gain) > 10
    if control == "auto":
        assert (
            max(table["std_error"].max() for table in (result.total_order, effects.shapley)) < 1e-3
        )


def test_many_rows_are_fitted_on_a_bounded_number():
    seen = []

    class Spy(LinearRegression):
        def fit(self, x, y):
            seen.append(len(x))
            return super().fit(x, y)

    result = indices(cube(2), lambda x: x[:, 0] * x[:, 1], control=Spy(), n_samples=2**13)
    assert max(seen) <= 4 * 2048
    assert_near(result.total_order, [4 / 7, 4 / 7])
    result = indices(ISHIGAMI.inputs, ISHIGAMI.func, n_samples=2**15)
    assert_near(result.total_order, ISHIGAMI.total_order, slack=0)


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@pytest.mark.parametrize("n", [2, 8, 16, 17, 32])
def test_few_rows(n):
    table = indices(cube(3), jump, n_samples=n).total_order
    assert np.isfinite(table.to_numpy()).all()


def test_a_regressor_never_predicts_more_than_a_kernel_could_hold():
    pairs = []

    class Watched(LinearRegression):
        def fit(self, x, y):
            self.n_runs_ = len(x)
            return super().fit(x, y)

        def predict(self, x):
            pairs.append(self.n_runs_ * len(x))
            return super().predict(x)

    indices(cube(3), lambda x: x.sum(axis=1), control=Watched(), n_samples=2048)
    assert 8 * max(pairs) < 100e6
