"""The surrogate that a result hands out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import assert_near, cube
from scipy import stats
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsRegressor

import pickfreeze as pf

pytestmark = pytest.mark.usefixtures("first_learner_only", "few_cheap_runs")
INPUTS = pf.Inputs(cube(2))
NEW = INPUTS.sample(5, random_state=1).set_axis(list("vwxyz"))


def two(x):
    x = np.asarray(x)
    return pd.DataFrame({"$sum$": 1e6 + x[:, 0] + 2 * x[:, 1], "product": x[:, 0] * x[:, 1]})


@pytest.mark.parametrize(
    "estimator",
    [
        pf.SurrogateIndices(budget=32),
        pf.SobolIndices(n_samples=64),
        pf.ShapleyEffects(n_samples=64),
    ],
    ids=lambda estimator: type(estimator).__name__,
)
def test_it_predicts_by_name_also_from_a_pickle(estimator):
    result = estimator.set_params(random_state=0).fit(INPUTS, two).result_
    found = result.surrogate.predict(NEW.assign(other=1).iloc[:, ::-1])
    pd.testing.assert_frame_equal(
        found, two(NEW).set_axis(NEW.index), check_frame_type=False, rtol=0, atol=1e-6
    )
    for again in (
        pickle.loads(pickle.dumps(result)).surrogate,
        pickle.loads(pickle.dumps(result.surrogate)),
    ):
        np.testing.assert_array_equal(again.predict(NEW.to_numpy()), found)
    held_out = result.surrogate.held_out.loc["product"]
    np.testing.assert_array_equal(held_out["actual"], result.runs["product"])
    np.testing.assert_allclose(held_out["predicted"], held_out["actual"], atol=1e-6)


def test_held_out_runs_are_unseen_and_the_worst_is_marked():
    x = INPUTS.sample(40, random_state=0)
    y = x["x1"] + 3 * (x.index == 17)
    with pytest.warns(pf.PickFreezeWarning):  # of the outlier
        estimator = pf.SurrogateIndices(surrogate=KNeighborsRegressor(1), random_state=0)
        result = estimator.fit_data(INPUTS, x, y).result_
    np.testing.assert_allclose(estimator.predict(x), y)
    actual, predicted = result.surrogate.held_out.to_numpy().T
    assert np.array_equal(actual, y) and np.all(np.abs(actual - predicted) > 1e-9)
    r2 = 1 - np.var(actual - predicted) / np.var(actual)
    assert result.surrogate_r2 == pytest.approx(r2)
    assert "17" in [text.get_text() for text in result.plot(kind="fit").texts]


def test_far_values_get_a_warning():
    inputs = {"u": stats.uniform(), "z": stats.norm()}
    with pytest.raises(NotFittedError):
        pf.SurrogateIndices().predict([[0, 0]])
    estimator = pf.SurrogateIndices(budget=32, keep_runs=False).fit(inputs, lambda x: x.sum(axis=1))
    surrogate = pickle.loads(pickle.dumps(estimator.result_.surrogate))
    np.testing.assert_allclose(surrogate.predict([[0, 3], [1, -3]]), [3, -2])
    for name, row in {"u": [1.1, 0], "z": [0.5, -9]}.items():
        with pytest.warns(pf.PickFreezeWarning, match=f"1 of the 2 rows .* in '{name}'"):
            estimator.predict([row, [0.5, 0]])
    with pytest.raises(ValueError, match="not kept"):
        pickle.loads(pickle.dumps(estimator)).predict([[0, 0]])


def test_the_ceiling_of_a_noisy_model():
    estimator = pf.SurrogateIndices(budget=400, stochastic=True, random_state=0)
    result = estimator.fit(INPUTS, lambda x, rng: x[:, 0] + rng.random(len(x))).result_
    assert_near(result.noise_share, 0.5)
    text = f"the noise allows about {1 - result.noise_share['estimate'].item():.2f}"
    assert text in " ".join(repr(result).split()) and text in result.plot(kind="fit").get_title(
        "left"
    )


def test_as_func_it_gets_its_columns_by_name():
    estimator = pf.SurrogateIndices(budget=32, random_state=0).fit(INPUTS, lambda x: x @ [2, 1])
    surrogate, others = estimator.result_.surrogate, dict(reversed(cube(3).items()))
    for func in (surrogate, surrogate.predict, estimator, estimator.predict):
        result = (
            pf.SobolIndices(n_samples=256, control=None, random_state=0).fit(others, func).result_
        )
        assert_near(result.total_order, [0, 0.2, 0.8])


@pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")
def test_the_plot_of_a_control_for_an_event_has_the_r2_of_its_points():
    estimator = pf.SobolIndices(n_samples=32, threshold=0.7, random_state=0)
    result = estimator.fit(INPUTS, lambda x: x[:, 0] + np.sin(99 * x[:, 1]) / 5).result_
    actual, predicted = result.surrogate.held_out.to_numpy().T
    r2 = 1 - np.var(actual - predicted) / np.var(actual)
    assert f"R² {r2:.4f}" in result.plot(kind="fit").get_title("left")
