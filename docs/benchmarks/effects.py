"""How often the band of a main effect holds the true curve."""

import numpy as np
from common import covered, over_seeds, run, table
from scipy import stats

import pickfreeze as pf

SEEDS = 8
INPUTS = pf.Inputs({name: stats.uniform() for name in "abc"})
MODELS = {
    "Smooth": lambda a, b, c: np.exp(2 * a * b) + np.sin(5 * c),
    "A kink": lambda a, b, c: np.maximum(a + 2 * b - 1.8, 0) * (1 + c),
    "A jump in one input": lambda a, b, c: (a > 0.37) * (1 + b) + c**2,
    "An event of 4%": lambda a, b, c: 1.0 * (a * b * c > 0.47),
    "Rapid waves": lambda a, b, c: np.sin(40 * (a + b * c)) + a,
}


def true_effects(model, index):
    """By the midpoint rule over the two other inputs."""
    others = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    places = ["abc".index(name) for name in index.get_level_values("input")]
    values = index.get_level_values("value")
    return [model(*others[:j], v, *others[j:]).mean() for j, v in zip(places, values, strict=True)]


def coverage():
    rows = []
    for name, model in MODELS.items():

        def one(seed, model=model):
            x = INPUTS.sample(1000, random_state=seed)
            sampled = pf.SobolIndices(n_samples=64, control=None, random_state=seed)
            results = [
                sampled.fit(INPUTS, lambda x: model(*x.T)).result_,
                pf.GivenDataSobol(random_state=seed).fit(x, model(*x.to_numpy().T)).result_,
            ]
            tables = [result.main_effects for result in results]
            return [
                covered(t.to_numpy(), true_effects(model, t.index), 1e-5).mean() for t in tables
            ]

        rows.append([name, *(f"{each:.0%}" for each in over_seeds(one, SEEDS).mean(axis=0))])
    table("Coverage of main effects", ["Model", "320 runs", "A table of 1,000"], rows)


if __name__ == "__main__":
    run(coverage)
