"""A simulator's noise cannot be learnt. The gain is 0.3 + a + b / 2 for normal a and b."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_coverage, assert_near, covers, over_seeds
from scipy import stats

import pickfreeze as pf

pytestmark = pytest.mark.usefixtures("few_cheap_runs")
INPUTS = dict.fromkeys("ab", stats.norm())
SPREADS = np.array([1.25**0.5, 1, 0.5])  # of the mean gain given both, a and b
VALUES = SPREADS * stats.norm.pdf(0.3 / SPREADS) - 0.3 * stats.norm.cdf(-0.3 / SPREADS)
CHANCE = stats.norm.cdf(0.3 / SPREADS[0])


def benefits(x, rng):
    return {"old": 0, "new": 0.3 + np.asarray(x) @ [1, 0.5] + rng.normal(size=len(x))}


def table(seed, n=1000, each=1):
    x = pd.DataFrame(
        np.random.default_rng(seed).normal(size=(n, 2)).repeat(each, 0), columns=["a", "b"]
    )
    return x, benefits(x, np.random.default_rng(seed + 1000))


WAYS = {
    "fit": lambda study, seed: study.set_params(budget=1000).fit(INPUTS, benefits),
    "table": lambda study, seed: study.fit_data(*table(seed), INPUTS),
    "bare table": lambda study, seed: study.fit_data(*table(seed)),
    "patients": lambda study, seed: study.fit_data(*table(seed, 200, 10)),
}


@pytest.mark.usefixtures("first_learner_only")
@pytest.mark.parametrize("way", WAYS)
@over_seeds(2, 30)
def test_the_evpi_is_that_of_the_inputs(way, n_seeds):
    hits = []
    for seed in range(n_seeds):
        result = WAYS[way](pf.ValueOfInformation(stochastic=True, random_state=seed), seed).result_
        values, new = pd.concat([result.evpi.to_frame().T, result.evppi]), result.options.loc["new"]
        assert_near(values, VALUES)
        assert result.evpi["std_error"] < 0.08  # the noise would add 0.15
        holds = new["chance_best_ci_low"] <= CHANCE <= new["chance_best_ci_high"]
        hits.append([*covers(values, VALUES), holds])
    assert_coverage(hits)


@pytest.mark.usefixtures("first_learner_only")
@pytest.mark.parametrize("way", list(WAYS)[1:])
def test_noise_that_is_not_declared_gets_a_caveat(way):
    with pytest.warns(pf.PickFreezeWarning, match="stochastic=True"):
        WAYS[way](pf.ValueOfInformation(random_state=0), 0)


@pytest.mark.usefixtures("first_learner_only")
def test_a_study_of_a_noisy_model():
    def sample_x_given_y(y, rng):
        return np.c_[y, rng.normal(size=len(y))]

    model = pf.Model(lambda n, rng: rng.normal(size=n), sample_x_given_y)
    result = pf.ValueOfInformation(stochastic=True, random_state=0).fit(model, benefits).result_
    assert_near(result.evsi, VALUES[1])
    assert_near(result.evpi, VALUES[0])
    assert result.evsi["ci_high"] < 0.46


def test_net_benefits_alone_and_an_option_that_is_a_number():
    gain = table(0)[1]["new"]
    result = pf.ValueOfInformation().fit_data(None, {"old": 0.1, "new": gain}).result_
    assert result.evpi["estimate"] == pytest.approx(np.maximum(gain, 0.1).mean() - gain.mean())
    assert result.evppi is None and result.evsi is None and result.best_option == "new"
    assert list(result.summary().index) == ["everything"] and "everything" in result.to_html()
    with pytest.raises(ValueError, match="need the table X"):
        pf.ValueOfInformation(stochastic=True).fit_data(None, {"old": 0.1, "new": gain})


def test_undeclared_noise_in_a_crossed_table_gets_a_caveat():
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.random((40, 2))).merge(pd.DataFrame(rng.random((30, 2))), how="cross")
    noisy = {"stay": 2, "go": x.sum(axis=1) + rng.normal(size=len(x))}
    with pytest.warns(pf.PickFreezeWarning, match="looks like noise"):
        pf.ValueOfInformation(random_state=0).fit_data(x, noisy)
