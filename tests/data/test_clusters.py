"""Crossed and repeated designs, and inputs that were run at a few values."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import assert_coverage, assert_near, assert_same_numbers, covers, cube, over_seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy import special
from sklearn.linear_model import LinearRegression

import pickfreeze as pf
from pickfreeze._data.tables import read_sample
from pickfreeze._inference.held_out_means import mean_over
from pickfreeze._surrogates.cross_fit import crossed_folds

SLOPES = np.array([2, 1, 0, 1.5, 0.0])
SHARES = SLOPES**2 / (SLOPES @ SLOPES)
NAMES = list(cube(5))


def crossed(n_scenarios, n_policies, seed=0):
    """Three uncertainties and two levers, in a random order of rows."""
    rng = np.random.default_rng(seed)
    scenarios, policies = rng.random((n_scenarios, 3)), rng.random((n_policies, 2))
    x = np.c_[np.tile(scenarios, (n_policies, 1)), policies.repeat(n_scenarios, axis=0)]
    return pd.DataFrame(rng.permutation(x), columns=NAMES)


def clusters_in(x):
    sample = read_sample(x, np.random.default_rng(0).random(len(x))).sample
    return {(each.columns, each.n_clusters) for each in sample.clusterings}


@given(st.integers(20, 60), st.integers(8, 19), st.sampled_from([3, 16]), st.sampled_from([0.8, 1]))
def test_scenarios_and_policies_are_found_if_rounded_or_incomplete(
    scenarios, policies, digits, kept
):
    x = crossed(scenarios, policies).round(digits).sample(frac=kept, random_state=0)
    assert clusters_in(x) == {((0, 1, 2), scenarios), ((3, 4), policies)}


@pytest.mark.parametrize("seed", range(4))
def test_clusters_are_found_in_coarse_columns_and_inexact_copies(seed):
    x, rng = crossed(150, 25, seed), np.random.default_rng(seed)
    both = {((0, 1, 2), 150), ((3, 4), 25)}
    assert clusters_in(x + 1e-9 * rng.normal(size=x.shape)) == both
    assert clusters_in(pd.concat([x[:2000].astype("float32"), x[2000:]])) == both
    levers = pd.DataFrame(rng.integers(5, size=(20, 3)), columns=["p", "q", "r"]).drop_duplicates()
    scenarios = pd.DataFrame(rng.random((150, 3)).round(1), columns=NAMES[:3]).drop_duplicates()
    found = clusters_in(scenarios.merge(levers, how="cross"))
    assert found == {((0, 1, 2), len(scenarios)), ((3, 4, 5), len(levers))}


def test_patients_with_only_an_id_are_a_sample_unless_they_are_categories():
    sets = pd.DataFrame(np.random.default_rng(0).random((40, 2)), columns=["a", "b"])
    x = sets.merge(pd.DataFrame({"patient": range(30)}), how="cross")
    assert clusters_in(x) == clusters_in(x.astype({"patient": str})) == {((0, 1), 40), ((2,), 30)}
    assert clusters_in(x.astype({"patient": "category"})) == {((0, 1), 40)}


@pytest.mark.parametrize("period", [12, 24])
def test_a_calendar_is_no_design(period):
    step = np.arange(2400) % period
    angle, noise = 2 * np.pi * step / period, np.random.default_rng(0).random(2400)
    assert not clusters_in(pd.DataFrame({"sin": np.sin(angle), "cos": np.cos(angle), "u": noise}))
    assert not clusters_in(pd.DataFrame({"step": step, "season": (step + 1) % period // 3}))


def test_other_kinds_of_cluster_are_found():
    rng = np.random.default_rng(0)
    sets = pd.DataFrame({"a": rng.random(40), "b": rng.random(40), "flag": rng.random(40) < 0.5})
    solvers = sets.merge(pd.DataFrame({"solver": ["euler", "rk4"]}), how="cross")
    assert clusters_in(solvers) == {((0, 1, 2), 40)}
    patients = sets.loc[sets.index.repeat(rng.integers(3, 30, 40))]
    assert clusters_in(patients.assign(age=rng.integers(20, 80, len(patients)))) == {
        ((0, 1, 2), 40)
    }
    inner = sets.loc[sets.index.repeat(5)].assign(c=rng.random(200), d=rng.random(200))
    assert clusters_in(pd.concat([inner] * 3)) == {((0, 1, 2), 40), ((0, 1, 2, 3, 4), 200)}
    assert not clusters_in(pd.DataFrame(rng.random((3000, 3)).round(2)))


@given(st.lists(st.integers(8, 40), min_size=2, max_size=3))
def test_a_held_out_row_shares_no_group_with_the_training_rows(counts):
    ways = np.indices(counts).reshape(len(counts), -1)
    folds = crossed_folds(ways)
    assert np.all(np.sum([fold.held_out for fold in folds], axis=0) == 1) and len(folds) <= 16
    for fold, way in itertools.product(folds, ways):
        assert fold.training.any() and not set(way[fold.training]) & set(way[fold.held_out])


def test_a_standard_error_counts_the_scenarios_and_the_policies():
    """The mean of a sum of their effects has the variances of the two means."""
    one, other = np.random.default_rng(0).normal(size=(2, 300))
    a, b = np.indices((300, 200)).reshape(2, -1)
    found = mean_over(np.array([a, 300 + b]), (one[a] + other[b])[None])
    exact = np.sqrt(one.var() / 300 + other[:200].var() / 200)
    assert found.std_error.item() == pytest.approx(exact, rel=2e-3)


def test_a_surrogate_cannot_learn_a_policy_by_heart():
    """Each policy has an effect of its own, which its levers do not tell."""
    x = crossed(20, 16)
    y = x @ SLOPES + np.sin(1e6 * x["x5"])

    class ByHeart(LinearRegression):
        def fit(self, x, y):
            left = y - super().fit(x, y).predict(x) if hasattr(self, "known_") else None
            self.known_ = {} if left is None else dict(zip(x[:, 4], left, strict=True))
            return self if left is not None else self.fit(x, y)

        def predict(self, x):
            return super().predict(x) + pd.Series(x[:, 4]).map(self.known_).fillna(0).to_numpy()

    with pytest.warns(pf.PickFreezeWarning):
        result = (
            pf.SurrogateIndices(surrogate=ByHeart(), random_state=0).fit_data(cube(5), x, y).result_
        )
    assert result.surrogate_r2 < 0.7 and "20 independent sets" in repr(result)
    whole = SLOPES @ SLOPES / 12 + 0.5
    assert_near(result.total_order, (SLOPES**2 / 12 + [0, 0, 0, 0, 0.5]) / whole)


@over_seeds(12, 100)
def test_given_data_of_a_crossed_design(n_seeds):
    tables = []
    for seed in range(n_seeds):
        x = crossed(80, 40, seed)
        result = pf.GivenDataSobol().fit(x, x @ SLOPES).result_
        tables.append(result.first_order)
    assert_coverage([covers(table, SHARES) for table in tables], 0.92)
    assert_near(tables[0], SHARES)
    assert result.n_samples == len(x) and np.median([t["ci_high"]["x3"] for t in tables]) < 0.2


def test_groups_and_names_in_a_crossed_table():
    x = crossed(60, 30)
    y, groups = x @ SLOPES, {"scenario": NAMES[:3], "mixed": ["x1", "x4"]}
    x["policy"] = x["x4"].rank(method="dense").map("policy {}".format)
    study = pf.GivenDataSobol(groups=groups, regressor=LinearRegression(), random_state=0)
    found = study.fit(x, y).result_.first_order.loc[["scenario", "mixed", "policy"]]
    assert_near(found, [SHARES[:3].sum(), SHARES[[0, 3]].sum(), SHARES[3]])


def test_the_order_of_rows_changes_nothing():
    x = crossed(30, 20)
    one, other = (pf.GivenDataSobol().fit(t, t @ SLOPES).result_ for t in (x, x.sort_values("x1")))
    assert_same_numbers(one, other)


@over_seeds(2, 30)
def test_a_decision_on_a_crossed_table(n_seeds):
    """Against its mean, a uniform effect of width w is worth w / 8."""
    held = []
    for seed in range(n_seeds):
        x = crossed(60, 30, seed)
        benefits = {"stay": SLOPES.sum() / 2, "go": x @ SLOPES}
        result = pf.ValueOfInformation(random_state=0).fit_data(x, benefits).result_
        held.append(covers(result.evppi, SLOPES / 8))
    assert_coverage(held, 0.9)
    error = np.sqrt(SLOPES[:3] @ SLOPES[:3] / 12 / 60 + SLOPES[3] ** 2 / 12 / 30)
    assert 0.7 * error < result.options.loc["go", "std_error"] < 2 * error


def test_a_few_policies_share_their_credit_and_say_so():
    x = crossed(40, 4)
    with pytest.warns(pf.PickFreezeWarning) as caught:
        pf.GivenDataSobol().fit(x, x @ SLOPES)
    assert any("'x4', 'x5' repeat together" in str(each.message) for each in caught)


def test_a_gauss_grid_cannot_check_the_surrogate():
    x = pd.DataFrame(itertools.product((special.roots_legendre(5)[0] + 1) / 2, repeat=2))
    y, inputs = np.sin(2 * np.pi * x[0]) + 6**0.5 * x[1], cube(2)
    x.columns = list(inputs)
    with pytest.warns(pf.PickFreezeWarning, match="'x1', 'x2' were run at only 5 distinct"):
        result = pf.SurrogateIndices(random_state=0).fit_data(inputs, x, y).result_
    assert covers(result.total_order, [0.5, 0.5]).all()
    with pytest.warns(pf.PickFreezeWarning, match="only 5 distinct values"):
        pf.GivenDataSobol().fit(x, y)
    with pytest.warns(pf.PickFreezeWarning, match="only 5 distinct values"):
        pf.ValueOfInformation().fit_data(x, {"go": y, "stay": 0.5}, inputs)
