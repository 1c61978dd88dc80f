"""Random models, each with a random mixture of inputs, outputs and options.

A fault may show only where features meet, such as many outputs and a skewed input. The reference is
the plain formula on very many rows, which shares no surrogate with the fit that it checks.
"""

import warnings
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
from common import table
from scipy import stats

import pickfreeze as pf

MODELS, REFERENCE_ROWS = 240, 2**17
PLAIN = [
    stats.uniform(1, 2),
    stats.norm(2, 0.5),
    stats.lognorm(0.35, scale=2),
    stats.gamma(3),
    stats.gumbel_r(1, 0.5),
    stats.triang(0.3, 0, 4),
    stats.loguniform(0.1, 10),
    stats.bernoulli(0.2),
    stats.poisson(2),
    pf.Categorical([0, 1, 3, 4], [0.4, 0.3, 0.2, 0.1]),
    np.random.default_rng(0).gamma(2, 1, 40),
]
JOINTS = [
    pf.Joint(np.random.default_rng(0).lognormal(0, 0.4, (300, 2)).cumsum(axis=1)),
    pf.Joint(stats.dirichlet([2, 3, 1.5])),
]
# Of a sum h of all the inputs, three single inputs, and the time t from 0 to 1.
FORMS = [
    lambda h, a, b, c, t: h + 0.4 * a * b * t + 0.2 * c**2,
    lambda h, a, b, c, t: np.maximum(h - 0.8 + t, 0) + 0.1 * a,
    lambda h, a, b, c, t: np.exp(0.35 * h) * (1 + 0.2 * np.tanh(3 * a * t)),
    lambda h, a, b, c, t: np.tanh(1.5 * h) + 0.3 * np.sin(2 * a + 3 * t) * (b > 0),
    lambda h, a, b, c, t: np.clip(h, -0.5, 1 + t),
    lambda h, a, b, c, t: h + 1.5 * (a + 0.5 * b > t) * (1 + 0.3 * c),
    lambda h, a, b, c, t: np.maximum(np.maximum(a, 2 * b * t), c - 0.5) + 0.2 * h,
    lambda h, a, b, c, t: (3 + h) / (1 + 0.3 * a**2 + t * np.abs(b)),
    lambda h, a, b, c, t: h + t * a.clip(0) * b.clip(0) * c.clip(0),
]
KINDS = [pf.SobolIndices, pf.SobolIndices, pf.ShapleyEffects, pf.SurrogateIndices]


def random_inputs(rng):
    pool, names = [*PLAIN, *JOINTS], [f"x{j}" for j in range(rng.integers(3, 7))]
    marginals = {name: pool[rng.integers(len(pool))] for name in names}
    pair = [name for name in names if not isinstance(marginals[name], pf.Joint)][:2]
    if len(pair) < 2 or rng.random() > 0.2:
        return pf.Inputs(marginals)
    rho = rng.choice([-0.6, 0.4, 0.8])
    return pf.Inputs(marginals, correlation=pd.DataFrame([[1, rho], [rho, 1]], pair, pair))


def random_function(inputs, n_outputs, rng):
    sample = inputs.sample(4000, random_state=0).to_numpy(dtype=float)
    d, t = sample.shape[1], np.linspace(1, 0, n_outputs)
    early, late = rng.normal(size=(2, d)) * rng.random((2, d)) ** 1.5
    weights = np.outer(early, 1 - t) + np.outer(late, t)
    weights /= np.linalg.norm(weights, axis=0)
    form, three = FORMS[rng.integers(len(FORMS))], rng.permutation(d)[:3]
    centre, spread, offset = sample.mean(axis=0), sample.std(axis=0), rng.choice([0, 0, 5, 100])

    def func(x, rng=None):
        z = (np.asarray(x, dtype=float) - centre) / spread
        noise = 0 if rng is None else rng.normal(0, 0.5, (len(z), 1))
        return offset + form(z @ weights, *z.T[three, :, None], t) + noise

    return func, func(sample)


@dataclass
class Case:
    inputs: pf.Inputs
    func: object
    question: dict  # the options that change what is estimated
    method: dict  # and the others


def random_case(kind, n_outputs, rng):
    inputs = random_inputs(rng)
    func, sample = random_function(inputs, n_outputs, rng)
    question, method = {}, {"n_samples": int(rng.choice([128, 256, 512]))}
    if rng.random() < 0.2:
        question["groups"] = {"both": ["x0", "x1"]}
    if kind is not pf.ShapleyEffects:
        question["second_order"] = inputs.correlation is None and rng.random() < 0.25
        question["stochastic"] = rng.random() < 0.15
    if kind is pf.SobolIndices:
        if n_outputs == 1 and rng.random() < 0.25:
            question["threshold"] = float(np.quantile(sample, rng.choice([0.7, 0.95])))
        others = [{}, {}, {}, {"sampling": "random"}, {"n_replicates": 8}, {"method": "v2"}]
        method |= others[rng.integers(len(others))]
    return Case(inputs, func, question, method)


def indices_of(result):
    frame = result.to_frame()
    is_index = frame["quantity"].str.endswith(("_order", "shapley"))
    return frame[is_index].set_index(["output", "quantity", "input"])


def judged(seed):
    """The share of the indices whose intervals hold the reference, and the furthest miss."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(seed)
    kind, n_outputs = KINDS[seed % 4], 12 if seed // 4 % 2 else 1
    case = random_case(kind, n_outputs, rng)
    estimator = kind(random_state=seed, **case.question, **case.method)
    found = indices_of(estimator.fit(case.inputs, case.func).result_)
    plain = {"n_samples": REFERENCE_ROWS, "control": None, "random_state": MODELS, **case.question}
    if kind is pf.ShapleyEffects:
        reference = pf.ShapleyEffects(**plain)
    else:
        reference = pf.SobolIndices(n_replicates=16, **plain)
    truth = indices_of(reference.fit(case.inputs, case.func).result_)
    found = found.loc[truth.index]
    off = truth["estimate"] - found["estimate"]
    side = np.where(off > 0, found["ci_high"], found["ci_low"]) - found["estimate"]
    reach = np.hypot(side, 1.96 * truth["std_error"]) + 1e-9
    beyond = (off.abs() - reach).max()
    return kind.__name__, n_outputs, (off.abs() <= reach).mean(), beyond


def main():
    found = joblib.Parallel(-1, batch_size=1)(map(joblib.delayed(judged), range(MODELS)))
    frame = pd.DataFrame(found, columns=["kind", "outputs", "coverage", "beyond"])
    rows = [
        [f"`{kind}`", outputs, len(own), f"{own.coverage.mean():.0%}", f"{own.beyond.max():.3f}"]
        for (kind, outputs), own in frame.groupby(["kind", "outputs"])
    ]
    header = ["Estimator", "Outputs", "Models", "Coverage", "Furthest outside an interval"]
    table("Indices of random models", header, rows)


if __name__ == "__main__":
    main()
