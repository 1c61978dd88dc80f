"""A surrogate with absurd values where no run has been must not pass them on to the indices."""

from functools import partial

import numpy as np
import pytest
from helpers import assert_near, over_seeds
from scipy import special, stats

import pickfreeze as pf
from pickfreeze._integration.extrapolation import Overshoot, tail_points
from pickfreeze._integration.integrator import Integrator
from pickfreeze._models.inputs import law_of
from pickfreeze._surrogates import catalogue
from pickfreeze._surrogates.forms import Product

INPUTS = pf.Inputs({"a": stats.norm(), "b": stats.norm()})
FAR = 4.5


def overshoot_of(func, surrogate):
    y, redrawer = (
        func(INPUTS.sample(1024, random_state=0).to_numpy()),
        Integrator(law_of(INPUTS), 0).redrawer,
    )
    overshoot = Overshoot(partial(tail_points, redrawer, 0), y[None])
    return overshoot(lambda runs: surrogate(runs.x)[None]) * y.var()


def capped(x):
    return x.sum(axis=1).clip(-1, 1)


@pytest.mark.parametrize(
    ("where", "chance"),
    [
        (lambda x: x[:, 0] > FAR, special.ndtr(-FAR)),
        (lambda x: (x < -2.3).all(axis=1), special.ndtr(-2.3) ** 2),
    ],
    ids=["tail", "corner"],
)
def test_it_is_the_variance_of_the_absurd_values(where, chance):
    found = overshoot_of(capped, lambda x: np.where(where(x), 100, capped(x)))
    assert 0.5 < found / (chance * 100**2) < 2  # the corner has only a few of the points


@pytest.mark.parametrize("sigma", [0.3, 0.7, 1.0])
def test_a_long_tail_that_the_runs_show_is_none(sigma):
    def func(x):
        return np.exp(sigma * x.sum(axis=1) / 2**0.5)

    assert overshoot_of(func, func) == 0


def wild_learner(height):
    """The model is a product of two curves. The surrogate is close to it, but for one tail."""

    def curve(values):
        return np.tanh(1.1 * values.x)[None] / 2

    def wild(values):
        return curve(values) + height * (values.x > FAR)

    def fit(training):
        scale, shift = np.polyfit(two_curves(training.data.runs.x), training.y[0], 1)
        return Product({0: wild, 1: curve}, np.array([[scale]]), np.array([shift]))

    return catalogue.Learner("wild", fit)


def two_curves(x):
    return (1 + np.tanh(x) / 2).prod(axis=1)


@pytest.mark.parametrize("height", [30, 3000])
def test_the_intervals_hold_with_such_a_surrogate(height, monkeypatch):
    monkeypatch.setattr(catalogue, "LEARNERS", [wild_learner(height)])
    result = pf.ShapleyEffects(n_samples=256, random_state=0).fit(INPUTS, two_curves).result_
    assert_near(result.shapley, [0.5, 0.5], errors=2)
    assert result.control_weight == 0


def test_the_search_prefers_a_tame_surrogate(monkeypatch):
    additive = catalogue.Learner("additive", lambda t: t.stepwise(t.data.y, additive=True))
    monkeypatch.setattr(catalogue, "LEARNERS", [wild_learner(1000), additive])
    result = pf.ShapleyEffects(n_samples=256, random_state=0).fit(INPUTS, two_curves).result_
    assert_near(result.shapley, [0.5, 0.5])
    assert result.control_weight > 0.8 and 0.9 < result.control_r2 < 0.97


def saturating(x):
    """It grows exponentially where most runs are, and levels off where few are."""
    a, b, c, d, e, f = x.T
    return np.exp(0.4 * c) * (1 + f) * special.expit(2 * a + b - 3 * d + e / 2 - 4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
@over_seeds(1, 3)
def test_an_exponential_surrogate_of_a_model_that_levels_off(n_seeds):
    inputs = dict.fromkeys("abc", stats.norm())
    inputs |= {"d": stats.beta(5, 3), "e": stats.poisson(2), "f": stats.uniform()}
    plain = pf.SobolIndices(n_samples=2**15, n_replicates=8, control=None, random_state=0)
    truth = plain.fit(inputs, saturating).result_
    for seed in range(n_seeds):
        result = pf.SurrogateIndices(budget=128, random_state=seed).fit(inputs, saturating).result_
        for name in ("first_order", "total_order"):
            reference, found = getattr(truth, name), getattr(result, name)
            assert_near(found, reference["estimate"], slack=4 * reference["std_error"].max())
            assert found["estimate"].between(-0.5, 1.5).all()


def test_variance_where_no_run_has_been_gets_a_caveat():
    inputs = {"a": np.r_[np.linspace(0, 1, 4999) ** 2, 100], "b": stats.uniform()}
    with pytest.warns(pf.PickFreezeWarning, match="where no run has been"):
        pf.SurrogateIndices(budget=32, random_state=0).fit(inputs, lambda x: x.sum(axis=1))
