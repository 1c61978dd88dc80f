"""Written against release 0.1.0 (ffe7bca), where it runs as it stands. Never adapt it."""

import pickle

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import pickfreeze as pf


def near(table, truth):
    return np.all(np.abs(table.estimate - np.asarray(truth)) <= 4 * table.std_error + 1e-9)


# Indices of a + 2b + 3c, whose shares are 1, 4 and 9 fourteenths.
SLOPES = np.array([1.0, 2.0, 3.0])
shares = SLOPES**2 / 14
inputs = pf.Inputs({"a": stats.norm(), "b": stats.norm(), "c": stats.norm()})
assert list(inputs.names) == ["a", "b", "c"] and len(inputs.marginals) == 3

sobol = pf.SobolIndices(n_samples=256, second_order=True, random_state=0, confidence_level=0.9)
result = sobol.fit(inputs, lambda x: x @ SLOPES).result_
assert isinstance(result, pf.IndexResult) and isinstance(result, pf.Result)
assert near(result.first_order, shares) and near(result.total_order, shares)
assert near(result.second_order, 0) and result.n_evaluations == 256 * 8
assert list(result.first_order) == ["estimate", "std_error", "ci_low", "ci_high"]
assert list(result.to_frame())[:3] == ["output", "quantity", "input"]
assert len(result.summary()) and len(result.history) and not result.caveats
assert result.plot().figure and "<table" in result._repr_html_()
assert pickle.loads(pickle.dumps(result)).to_frame().equals(result.to_frame())

for method in ("saltelli", "v1", "v2", "v3"):
    plain = clone(sobol).set_params(method=method, second_order=False, control=None)
    plain.set_params(sampling="random", n_samples=2000)
    assert near(plain.fit(inputs, lambda x: x @ SLOPES).result_.first_order, shares)

by_name = pf.per_row(lambda a, b, c: {"sum": a + 2 * b + 3 * c, "twice": 2 * a + 4 * b + 6 * c})
grouped = pf.SobolIndices(n_samples=128, groups={"ab": ["a", "b"], "c": ["c"]}, random_state=1)
both = grouped.fit(inputs, by_name).result_
assert both.outputs == ("sum", "twice")
assert np.allclose(both.aggregated()["total_order"], both.total_order.loc["sum", "estimate"])

noisy = pf.SobolIndices(n_samples=1024, stochastic=True, random_state=2)
assert near(noisy.fit(inputs, lambda x, rng: rng.normal(x[:, 0])).result_.noise_share, 0.5)

shapley = pf.ShapleyEffects(n_samples=500, random_state=3).fit(inputs, lambda x: x @ SLOPES)
assert near(shapley.result_.shapley, shares)

table = pd.DataFrame(np.random.default_rng(4).normal(size=(3000, 3)), columns=["a", "b", "c"])
assert near(pf.GivenDataSobol().fit(table, table @ SLOPES).result_.first_order, shares)
regressor = LinearRegression().fit(table, table @ SLOPES)
assert near(clone(sobol).fit(inputs, regressor).result_.first_order, shares)

problem = {"num_vars": 2, "names": ["u", "v"], "bounds": [[0, 1], [0, 2]]}
summed = pf.SobolIndices(n_samples=64, random_state=5)
summed.fit(pf.Inputs.from_salib(problem), lambda x: x.sum(axis=1))
assert near(summed.result_.first_order, [0.2, 0.8])

# Runs that are made elsewhere, and a study that is stored and then enlarged.
mixed = pf.Inputs({"x": stats.uniform(), "kind": pf.Categorical(["low", "high"])}, as_frame=True)
pf.SobolIndices(n_samples=128, random_state=6).design(mixed).to_csv("runs.csv", index=False)
runs = pd.read_csv("runs.csv")
runs["y"] = runs["x"] + (runs["kind"] == "high")
assert near(pf.SobolIndices().fit_runs(mixed, runs, outputs="y").result_.first_order, [0.25, 0.75])

stored = pf.SobolIndices(n_samples=64, checkpoint="store", warm_start=True, progress=False)
stored.set_params(random_state=7, batch_size=16, on_invalid="drop", n_jobs=1)
for n_samples in (64, 128):
    stored.set_params(n_samples=n_samples).fit(inputs, np.sin)
assert len(stored.result_.history["n_evaluations"].unique()) == 2

# The paper's estimators, where E[f | Y] is a standard normal variable.
model = pf.Model(lambda n, rng: rng.normal(size=n), lambda y, rng: rng.normal(y))
assert isinstance(model, pf.ConditionalModel)
for estimator in (pf.PickFreezeVariance(), pf.MauntzVariance(), pf.NestedVariance(n_inner=4)):
    variance = estimator.set_params(budget=20_000, random_state=8).fit(model).result_
    assert isinstance(variance, pf.VarianceResult) and near(variance, 1)
    assert variance.ci_low < variance.estimate < variance.ci_high
moment = pf.ConditionalMoment(4, n_samples=20_000, random_state=9).fit(model).result_
assert isinstance(moment, pf.MomentResult) and near(moment, 3) and moment.order == 4

stopped = pf.PickFreezeVariance(tol=0.1, budget=10**6, random_state=10)
assert stopped.fit(inputs.given("c"), lambda x: x @ SLOPES).result_.converged
rng = np.random.default_rng(11)
pairs = rng.normal(size=(5000, 1)) + rng.normal(size=(5000, 2))
assert near(pf.PickFreezeVariance().fit_values(pairs).result_, 1)

ishigami = pf.problems.ishigami()
known = pf.SobolIndices(random_state=12).fit(ishigami.inputs, ishigami.func).result_
assert near(known.total_order, ishigami.total_order)
assert issubclass(pf.PickFreezeWarning, UserWarning)
finished = True
