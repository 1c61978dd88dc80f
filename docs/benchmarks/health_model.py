"""A Markov cohort model with 13 inputs and three options, as health economists use."""

import numpy as np
import pandas as pd
from scipy import stats

import pickfreeze as pf

MARGINALS = {
    "progression": stats.beta(30, 170),
    "death when well": stats.beta(8, 392),
    "death when ill": stats.beta(25, 100),
    "hazard ratio A": stats.lognorm(0.18, scale=0.72),
    "hazard ratio B": stats.lognorm(0.25, scale=0.55),
    "utility well": stats.beta(80, 15),
    "utility ill": stats.beta(30, 28),
    "side effect B": stats.beta(6, 34),
    "disutility": stats.gamma(4, scale=0.03),
    "cost well": stats.gamma(16, scale=50),
    "cost ill": stats.gamma(9, scale=700),
    "cost A": stats.gamma(100, scale=26),
    "cost B": stats.gamma(100, scale=46),
}
OPTIONS = ["usual care", "A", "B"]
COSTS = {option: f"cost of {option}" for option in OPTIONS}
EFFECTS = {option: f"QALYs of {option}" for option in OPTIONS}
INPUTS = pf.Inputs(MARGINALS)
LINKED = ["hazard ratio A", "hazard ratio B"], ["utility well", "utility ill"]


def correlated():
    matrix = pd.DataFrame(np.eye(13), list(MARGINALS), list(MARGINALS))
    for one, other in LINKED:
        matrix.loc[one, other] = matrix.loc[other, one] = 0.5
    return pf.Inputs(MARGINALS, correlation=matrix)


def outcomes(x):
    progression, dies_well, dies_ill, ratio_a, ratio_b, *rest = np.asarray(x).T
    utility_well, utility_ill, side_effect, disutility, cost_well, cost_ill, drug_a, drug_b = rest
    arms = [(1.0, 0.0, 0.0), (ratio_a, drug_a, 0.0), (ratio_b, drug_b, side_effect * disutility)]
    found = {}
    for option, (ratio, drug, harm) in zip(OPTIONS, arms, strict=True):
        falls_ill, well, ill, cost, qalys = 1 - (1 - progression) ** ratio, 1.0, 0.0, 0.0, 0.0
        for year in range(30):
            cost += (well * (cost_well + drug) + ill * cost_ill) / 1.035**year
            qalys += (well * (utility_well - harm) + ill * utility_ill) / 1.035**year
            alive = well * (1 - dies_well)
            well, ill = alive * (1 - falls_ill), ill * (1 - dies_ill) + alive * falls_ill
        found |= {COSTS[option]: cost, EFFECTS[option]: qalys}
    return pd.DataFrame(found)


def net_benefits(x, price=20_000):
    table = outcomes(x)
    return pd.DataFrame({k: price * table[EFFECTS[k]] - table[COSTS[k]] for k in OPTIONS})
