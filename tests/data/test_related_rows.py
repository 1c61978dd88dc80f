"""Tables whose rows are not independent draws."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import ISHIGAMI, assert_coverage, assert_near, assert_same_numbers, covers, cube
from SALib.sample import fast_sampler, morris, sobol
from scipy import stats
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

pytestmark = pytest.mark.filterwarnings("ignore:The balance properties")
SLOPES = np.array([3, 0, 2, 1, 0.0])


def problem(d, **more):
    return {"num_vars": d, "names": list("abcde")[:d], "bounds": [[0, 1]] * d, **more}


def indices(x, y, **options):
    return pf.GivenDataSobol(random_state=0, **options).fit(x, y).result_


SAMPLES = {
    "Latin hypercube": lambda d, seed: stats.qmc.LatinHypercube(d, seed=seed).random(1000),
    "Sobol'": lambda d, seed: stats.qmc.Sobol(d, seed=seed).random(1024),
    "Sobol', unbalanced": lambda d, seed: stats.qmc.Sobol(d, seed=seed).random(1500),
    "Halton": lambda d, seed: stats.qmc.Halton(d, seed=seed).random(1000),
    "Saltelli": lambda d, seed: sobol.sample(problem(d), 512, calc_second_order=False, seed=seed),
    "Saltelli, second order": lambda d, seed: sobol.sample(problem(d), 512, seed=seed),
}


@pytest.mark.study
@pytest.mark.parametrize("sample", SAMPLES)
@pytest.mark.parametrize(
    ("func", "truth"),
    [
        (lambda u: u @ SLOPES, SLOPES**2 / 14),
        (lambda u: ISHIGAMI.func(2 * np.pi * u - np.pi), ISHIGAMI.first_order.to_numpy()),
        (lambda u: u[:, 0] * u[:, 1], np.array([3, 3]) / 7),
    ],
    ids=["linear", "Ishigami", "product"],
)
def test_every_kind_of_sample_in_any_order(sample, func, truth):
    tables = []
    for seed in range(1, 16):
        u = np.random.default_rng(seed).permutation(SAMPLES[sample](len(truth), seed))
        tables.append(indices(u, func(u)).first_order)
    assert_coverage([covers(table, truth) for table in tables])
    assert np.mean([table["std_error"] for table in tables]) < 0.03


@pytest.mark.parametrize("sample", SAMPLES)
def test_the_order_of_rows_changes_nothing(sample):
    u = SAMPLES[sample](5, 1)
    one, other = (np.random.default_rng(seed).permutation(u) for seed in (0, 1))
    assert_same_numbers(indices(one, one @ SLOPES), indices(other, other @ SLOPES))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda u: u[np.random.default_rng(0).random(len(u)) > 0.1],
        lambda u: u.round(5),
        lambda u: np.c_[u[:, :1], (np.floor(8 * u[:, 1:]) - 3.5) / np.sqrt(63)],
        lambda u: np.c_[u, np.arange(len(u)) * 0.618 % 1],
    ],
    ids=["rows removed", "rounded", "discrete inputs", "a column of its own"],
)
@pytest.mark.parametrize("groups", [None, list("ppqrr")])
def test_a_pick_freeze_sample_as_it_is_found_on_disk(spoil, groups):
    x = spoil(sobol.sample(problem(5, groups=groups), 512, calc_second_order=False, seed=1))
    x = np.random.default_rng(0).permutation(x)
    result = indices(x, x[:, :5] @ SLOPES)
    assert_near(result.first_order[:5], SLOPES**2 / 14)
    assert result.n_samples + result.n_dropped == len(x) and 800 < result.n_samples <= 1024
    assert "pick-freeze" in repr(result)


def test_our_own_design():
    inputs = {name: stats.norm() for name in "abcde"}
    x = pf.SobolIndices(n_samples=512, random_state=0).design(inputs)[list(inputs)]
    assert_near(indices(x, x @ SLOPES).first_order, SLOPES**2 / 14)


@pytest.mark.parametrize("j", [0, 1])
def test_one_column_of_a_saltelli_sample(j):
    u = sobol.sample(problem(5), 512, seed=1)
    assert_near(indices(u[:, [j]], u @ SLOPES).first_order, [SLOPES[j] ** 2 / 14])


@pytest.mark.parametrize(
    ("n", "d"), [(128, 20), *(pytest.param(n, 20, marks=pytest.mark.study) for n in (256, 300))]
)
def test_sobol_points_that_tie_inputs_together(n, d):
    hits = []
    for j in range(d // 2):
        u, truth = stats.qmc.Sobol(d, seed=j).random(n), np.isin(range(d), [j, d - 1 - j]) / 2
        hits += list(covers(indices(u, u[:, j] + u[:, -1 - j]).first_order, truth))
    assert np.mean(hits) > 0.99


@pytest.mark.parametrize(("n", "cycles"), [(256, 10), (4096, 15), (4096, 100)])
def test_a_rapid_wave_on_sobol_points(n, cycles):
    u = stats.qmc.Sobol(3, seed=0).random(n)
    table = indices(u, np.sin(2 * np.pi * u[:, :2] * [cycles, 1]).sum(axis=1)).first_order
    assert_near(table, [0.5, 0.5, 0], errors=2)
    assert table["std_error"].max() < 1 / n**0.5


@pytest.mark.parametrize("all_zero", [False, True])
def test_zeros_that_columns_share_are_no_design(all_zero):
    rng = np.random.default_rng(0)
    wet = rng.random(3000) < 0.3
    x = np.c_[rng.exponential(size=(3000, 2)) * wet[:, None], rng.normal(size=3000)]
    x[:, 2] *= wet | (not all_zero)
    result = indices(x, x[:, 0])
    assert result.n_samples == 3000
    assert_near(result.first_order[1:], [0.21 / 0.51, 0.21 / 0.51 if all_zero else 0])


def test_a_saltelli_sample_of_discrete_inputs():
    x = np.floor(3 * sobol.sample(problem(5), 256, seed=1))
    result = indices(x, x @ SLOPES)
    assert result.n_samples == 512
    assert_near(result.first_order, SLOPES**2 / 14)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("levels", [(2, 2, 3), (3, 5, 4), (40, 2, 3)])
def test_a_full_factorial_table_gives_its_exact_analysis_of_variance(levels, copies):
    rng = np.random.default_rng(0)
    cube = rng.normal(size=levels) + 3 * rng.normal(size=(levels[0], 1, 1))
    x = pd.DataFrame(list(itertools.product(*map(range, levels))), columns=list("abc"))
    table = pd.concat([x.assign(y=cube.ravel(), c=x["c"].astype(str))] * copies).sample(
        frac=1, random_state=0
    )
    if copies > 1 and levels[0] >= 30:
        table = table.drop_duplicates()
    result = indices(table[list("abc")], table["y"])
    exact = [cube.mean(axis=others).var() / cube.var() for others in [(1, 2), (0, 2), (0, 1)]]
    np.testing.assert_allclose(result.first_order["estimate"], exact, atol=1e-12)
    if levels[2] > 2:
        group = indices(table[list("abc")], table["y"], groups={"g": ["a", "b"]}).first_order
        assert group["estimate"]["g"] == pytest.approx(cube.mean(axis=2).var() / cube.var())


def test_quasi_random_rows_of_dependent_inputs_share_credit():
    z = stats.norm.ppf(stats.qmc.Sobol(3, seed=0).random(2048))
    z[:, 1] = 0.6 * z[:, 0] + 0.8 * z[:, 1]
    result = indices(z, np.c_[z[:, 0] + z[:, 2], z[:, 1]])
    assert_near(result.first_order, [0.5, 0.18, 0.5, 0.36, 1, 0], errors=2, slack=1e-4)


def test_a_group_on_quasi_random_rows():
    u = stats.qmc.Sobol(5, seed=0).random(1024)
    table = indices(
        u, u @ SLOPES, groups={"g": ["x0", "x3"]}, regressor=LinearRegression()
    ).first_order
    assert_near(table, np.array([10, 0, 4, 0]) / 14, errors=2)


@pytest.mark.parametrize(
    ("x", "cause"),
    [
        (morris.sample(problem(5), 20, seed=1), "Morris"),
        (np.random.default_rng(0).permutation(morris.sample(problem(5), 20, seed=1)), "Morris"),
        (fast_sampler.sample(problem(5), 200, seed=1), "FAST"),
        (np.kron(np.eye(5), np.linspace(-1, 1, 7)[:, None]), "one input at a time"),
    ],
)
def test_designs_that_cannot_be_read_are_refused(x, cause):
    benefits = {"go": x @ SLOPES, "stay": np.full(len(x), 3.0)}
    with pytest.raises(ValueError, match=cause):
        indices(x, x @ SLOPES)
    with pytest.raises(ValueError, match=cause):
        pf.ValueOfInformation().fit_data(x, benefits)
    known = pf.SurrogateIndices(surrogate=LinearRegression(), random_state=0)
    if cause == "FAST":
        with pytest.raises(ValueError, match=cause):
            known.fit_data(cube(5), x, x @ SLOPES)
    else:
        with pytest.warns(pf.PickFreezeWarning) as caught:
            known.fit_data(cube(5), x, x @ SLOPES)
        assert any(cause in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("kind", "n"),
    [
        ("pick-freeze", 1),
        ("shuffled", 1),
        ("replicated", 1),
        pytest.param("shuffled", 10, marks=pytest.mark.study),
    ],
)
def test_a_decision_counts_related_rows_once(kind, n):
    """Each row's net benefit is a sum of four normal inputs, so the EVPI is 2 φ(0)."""
    hits = []
    for seed in range(n):
        x = stats.norm.ppf(sobol.sample(problem(4), 64, seed=seed))
        x = (
            stats.norm.rvs(size=(64, 4), random_state=seed).repeat(10, 0)
            if kind == "replicated"
            else x
        )
        x = np.random.default_rng(seed).permutation(x) if kind == "shuffled" else x
        estimator = pf.ValueOfInformation(groups={"all": ["x0", "x1", "x2", "x3"]}, random_state=0)
        with warnings.catch_warnings(action="ignore", category=pf.PickFreezeWarning):
            result = estimator.fit_data(x, np.c_[x.sum(axis=1), 0 * x[:, 0]]).result_
        assert "64 independent sets" in repr(result)
        assert_near(result.evpi, 2 * stats.norm.pdf(0))
        hits.append(covers(result.evpi, 2 * stats.norm.pdf(0)))
    assert_coverage(hits)


def test_observed_data_with_ties_keep_all_their_rows():
    rng = np.random.default_rng(0)
    person, age = rng.integers(500, size=3000), rng.integers(18, 80, size=3000)
    x = pd.DataFrame(
        {
            "person": person,
            "town": (person % 40).astype(str),
            "age": age,
            "age²": age**2,
            "retired": age > 65,
            "dose": rng.normal(size=3000).round(1),
        }
    )
    for columns in (
        list(x),
        ["age", "age²", "dose"],
        ["retired", "age"],
        ["person", "town", "dose"],
    ):
        assert indices(x[columns], x["dose"] + rng.normal(size=3000)).n_samples == 3000
    dummies = pd.get_dummies(rng.integers(6, size=300))
    assert indices(dummies, dummies[0] + rng.normal(size=300)).n_samples == 300
