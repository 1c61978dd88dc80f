"""The studies behind each ``fitted.pickle.xz``: all nine estimators, in each way of fitting them.

To store a new format's sample, run ``python tests/stored/fitted.py tests/stored/v<number>``.
"""

import lzma
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

MARGINALS = {"load": stats.lognorm(0.3), "piles": pf.Categorical([2, 3, 5]), "span": [4, 4.5, 6]}
INPUTS = pf.Inputs(MARGINALS)
DEPENDENT = pf.Inputs(MARGINALS, correlation=[[1, 0.3, 0], [0.3, 1, 0], [0, 0, 1]])
GIVEN = INPUTS.given("load")
DAYS = pd.date_range("2024-01-01", periods=2)


class Stress:
    """A warm start knows it by its name and its form, in any version of Python."""

    def __init__(self, form="one"):
        self.form, self._runs = form, 0

    def __call__(self, x):
        self._runs += len(x)
        stress = x[:, 0] * x[:, 2] / x[:, 1]
        if self.form == "days":
            return pd.DataFrame(np.c_[stress, x[:, 0]], columns=DAYS)
        if self.form == "failing":
            return np.where(np.sin(1e5 * x[:, 0]) > 0.95, np.nan, stress)
        return {"build": 2 - stress, "wait": 0 * stress} if self.form == "options" else stress


# Each has an estimator, a model and the form of func. The long ones have summed their first rows.
SAMPLED = {
    "pairs": (pf.PickFreezeVariance(n_samples=64), GIVEN, "days"),
    "long pairs": (pf.PickFreezeVariance(n_samples=1024, keep_runs=False), GIVEN, "days"),
    "triples": (pf.MauntzVariance(n_samples=64, on_invalid="drop"), GIVEN, "failing"),
    "nested": (pf.NestedVariance(budget=1000), GIVEN, "one"),
    "moment": (pf.ConditionalMoment(3, n_samples=64), GIVEN, "one"),
    "sobol": (pf.SobolIndices(n_samples=32), INPUTS, "days"),
    "event": (pf.SobolIndices(n_samples=32, threshold=1.5, control=None), INPUTS, "one"),
    "long sobol": (pf.SobolIndices(n_samples=2**14, keep_runs=False), INPUTS, "one"),
    "regressor": (pf.SobolIndices(n_samples=2048, control=LinearRegression()), INPUTS, "one"),
    "shapley": (pf.ShapleyEffects(n_samples=32), DEPENDENT, "one"),
    "surrogate": (pf.SurrogateIndices(n_samples=16), INPUTS, "one"),
    "evppi": (pf.ValueOfInformation(n_samples=16), INPUTS, "options"),
    "evsi": (pf.ValueOfInformation(n_samples=16), GIVEN, "options"),
}


def fitted():
    found = {
        name: estimator.set_params(random_state=1).fit(model, Stress(form))
        for name, (estimator, model, form) in SAMPLED.items()
    }
    x = INPUTS.sample(40, random_state=0)
    y, benefits = Stress()(x.to_numpy()), Stress("options")(x.to_numpy())
    found["given data"] = pf.GivenDataSobol(random_state=1).fit(x.astype({"piles": str}), y)
    found["surrogate of data"] = pf.SurrogateIndices(random_state=1).fit_data(INPUTS, x, y)
    found["table of benefits"] = pf.ValueOfInformation(random_state=1).fit_data(x, benefits)
    found["values"] = pf.NestedVariance().fit_values(y.reshape(10, 4))
    found["table of runs"] = pf.SobolIndices().fit_runs(INPUTS, found["sobol"].result_.runs)
    return found


def costs_and_effects(x):
    return {"c0": 0, "c1": 3 * Stress()(x), "e0": 0, "e1": x[:, 0]}


def fitted_since_version_2():
    """These are stored in ``further.pickle.xz``."""
    inputs = pf.Inputs(MARGINALS, labels={"load": "dead load"}, units={"load": "kN"})
    options = {"costs": {"old": "c0", "new": "c1"}, "effects": {"old": "e0", "new": "e1"}}
    priced = pf.ValueOfInformation(**options, willingness_to_pay=5, n_samples=32, random_state=1)
    single = pf.SurrogateIndices(n_samples=32, random_state=1).fit(inputs, Stress())
    return {
        "morris": pf.MorrisScreening(random_state=1).fit(inputs, Stress()).result_,
        "priced": priced.fit(inputs, costs_and_effects).result_,
        "distribution": single.result_.of_distribution(),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    estimators = fitted()
    stored = {
        "estimators": estimators,
        "numbers": {name: each.result_.to_frame().values for name, each in estimators.items()},
        "main effects": estimators["surrogate"].result_.main_effects.to_numpy(),
        "others": [
            pf.Inputs({"=rows": pf.Joint({"a": [3.0, 1.0], "b": [1, 5]})}),
            GIVEN,
            pf.Model(np.zeros, np.add),
            pf.per_row(np.add),
            pf.problems.ishigami(),
            pf.PickFreezeWarning("A caveat."),
            pf.SobolIndices(n_samples=2).design({"=a": stats.uniform()}),
        ],
    }
    Path(sys.argv[1], "fitted.pickle.xz").write_bytes(lzma.compress(pickle.dumps(stored)))
    results = fitted_since_version_2()
    further = {name: (each, each.to_frame()["estimate"].tolist()) for name, each in results.items()}
    Path(sys.argv[1], "further.pickle.xz").write_bytes(lzma.compress(pickle.dumps(further)))
