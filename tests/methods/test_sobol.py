"""Sobol' indices against closed forms and peers."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ISHIGAMI,
    NUMBERS,
    Counted,
    assert_calibrated,
    assert_near,
    cube,
    jump,
    over_seeds,
)
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample
from scipy import stats

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._designs.points import RandomPoints, SobolPoints

CLASSIC = [
    ISHIGAMI,
    problems.g_function(),
    problems.borehole(),
    problems.wing_weight(),
    problems.step(),
]
METHODS = ["saltelli", "v1", "v2", "v3", "anova", (0.2, 0.2, 0.6)]
X13 = ISHIGAMI.total_order["x3"]


def indices(problem=ISHIGAMI, func=None, **options):
    options = {"n_samples": 4096, "random_state": 0, "control": None, **options}
    return pf.SobolIndices(**options).fit(problem.inputs, func or problem.func).result_


@pytest.mark.parametrize("problem", CLASSIC)
@pytest.mark.parametrize("options", [{}, {"sampling": "random"}, {"n_replicates": 32}])
def test_the_classic_functions(problem, options):
    result = indices(problem, n_samples=2**14, **options)
    assert_near(result.first_order, problem.first_order)
    assert_near(result.total_order, problem.total_order)
    assert result.first_order["std_error"].max() < 0.02


def test_the_stored_answers_match_those_from_eight_million_rows():
    assert problems.borehole().total_order[["rw", "L"]].tolist() == pytest.approx(
        [0.866835, 0.052077], abs=3e-6
    )
    assert problems.wing_weight().first_order[["A", "Nz"]].tolist() == pytest.approx(
        [0.22024, 0.41161], abs=3e-6
    )
    assert problems.step().total_order.tolist() == pytest.approx(
        [0.7826, 0.3726, 0.1863, 0.0776, 0], abs=2e-4
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("total_order", [True, False])
def test_every_method(method, total_order):
    result = indices(method=method, total_order=total_order)
    assert_near(result.first_order, ISHIGAMI.first_order)
    assert (result.total_order is not None) == total_order
    assert result.n_evaluations == 4096 * (5 if total_order or method == "saltelli" else 4)


@pytest.mark.parametrize("problem", CLASSIC[:3])
def test_agreement_with_scipy(problem):
    peer = stats.sobol_indices(
        func=lambda x: problem.func(x.T),
        n=2**14,
        dists=list(problem.inputs.marginals.values()),
        **{"rng" if hasattr(stats, "Normal") else "random_state": np.random.default_rng(0)},
    )
    result = indices(problem, n_samples=2**14)
    assert_near(result.first_order, peer.first_order, errors=2)
    assert_near(result.total_order, peer.total_order, errors=2)


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_first_order_index_is_the_special_case(method):
    estimator = pf.SobolIndices(
        method=method, sampling="random", control=None, n_samples=500, random_state=0
    )
    runs = estimator.design(ISHIGAMI.inputs)
    f = ISHIGAMI.func(runs[["x1", "x2", "x3"]].to_numpy()).reshape(500, 5)
    pair = pf.PickFreezeVariance(method).fit_values(f[:, [1, 3]]).result_.summary()
    result = estimator.fit(ISHIGAMI.inputs, ISHIGAMI.func).result_
    np.testing.assert_allclose(result.first_order.loc["x2"], pair.loc["explained_share"])
    given = pf.PickFreezeVariance(method, random_state=0).fit(
        ISHIGAMI.inputs.given("x2"), ISHIGAMI.func
    )
    assert_near(given.result_.summary().loc["explained_share"], ISHIGAMI.first_order["x2"])


def test_numerators_are_unbiased_at_four_random_rows():
    """Each output is another sample: it reads the inputs through its own random rotation."""
    rng, k = np.random.default_rng(0), 20_000
    offsets, scales = rng.random((2, k)), rng.integers(1, 10**6, (2, k))

    def func(x):
        u, v = ((x[:, [j]] * scales[j] + offsets[j]) % 1 for j in range(2))
        return u * v

    estimator = pf.SobolIndices(n_samples=4, sampling="random", control=None, random_state=0)
    table = estimator.fit(cube(2), func).result_.to_frame()
    for quantity, truth in [
        ("first_order_variance", 1 / 48),
        ("total_order_variance", 1 / 36),
        ("total_variance", 7 / 144),
    ]:
        found = table[table["quantity"] == quantity]["estimate"]
        assert abs(found.mean() - truth) < 4 * found.std() / k**0.5


@pytest.mark.parametrize(
    "options",
    [{"sampling": "random"}, {"sampling": "random", "method": "v2"}, {"n_replicates": 16}],
)
@over_seeds(50, 150)
def test_standard_errors_are_the_spread(options, n_seeds):
    step = problems.step()
    tables = [
        pd.concat([r.first_order, r.total_order])
        for r in (
            indices(step, n_samples=1024, batch_size=1024, random_state=s, **options)
            for s in range(n_seeds)
        )
    ]
    truth = [*step.first_order, *step.total_order]
    assert_calibrated([t["estimate"] for t in tables], [t["std_error"] for t in tables], truth)


def test_sobol_points_are_balanced_and_can_be_had_in_any_stretch():
    for replicates in (1, 3):
        points = SobolPoints(6, 0, (0,), replicates)
        whole = points(0, 2**13 * replicates)
        for scramble in range(replicates):
            cells = np.floor(whole[scramble::replicates] * 2**13)
            assert (np.arange(2**13) == np.sort(cells, axis=0).T).all()
        assert np.array_equal(points(77, 101), whole[77:101])
        assert np.array_equal(points(8000, 8190), whole[8000:8190])
    boxes = np.floor(SobolPoints(2, 1, (0,), 1)(256, 512) * 16) @ [16, 1]
    assert sorted(boxes) == list(range(256))
    assert np.array_equal(RandomPoints(3, 0, (0,))(5, 9), RandomPoints(3, 0, (0,))(0, 20)[5:9])


def test_scrambles_are_as_even_as_scipys():
    ours = np.mean([stats.qmc.discrepancy(SobolPoints(6, s, (0,), 1)(0, 256)) for s in range(20)])
    theirs = np.mean(
        [stats.qmc.discrepancy(stats.qmc.Sobol(6, seed=s).random(256)) for s in range(20)]
    )
    assert ours == pytest.approx(theirs, rel=0.1)


@pytest.mark.parametrize("control", [None, "auto"])
def test_groups(control):
    func, first = Counted(ISHIGAMI.func), ISHIGAMI.first_order
    result = indices(func=func, groups={"odd": ["x1", "x3"]}, control=control, n_samples=1024)
    assert list(result.first_order.index) == ["odd", "x2"] and func.runs == 4 * 1024
    assert_near(result.first_order, [1 - first["x2"], first["x2"]])
    assert_near(result.total_order, [1 - first["x2"], first["x2"]])
    result = indices(groups={"a": ["x1", "x2"], "b": ["x2", "x3"]}, control=control, n_samples=1024)
    assert_near(result.first_order, [first["x1"] + first["x2"], first["x2"]])
    assert_near(result.total_order, [1, 1 - first["x1"]])
    assert result.first_order["std_error"].max() < (1e-6 if control else 0.1)


@pytest.mark.parametrize("control", [None, "auto"])
@pytest.mark.parametrize("method", ["saltelli", "v3"])
def test_second_order(control, method):
    result = indices(second_order=True, control=control, method=method, n_samples=1024)
    assert list(result.second_order.index) == [("x1", "x2"), ("x1", "x3"), ("x2", "x3")]
    assert result.n_evaluations == 8 * 1024
    assert_near(result.second_order, [0, X13, 0])
    assert_near(result.first_order, ISHIGAMI.first_order)
    assert_near(result.total_order, ISHIGAMI.total_order)
    assert result.second_order["std_error"].max() < (1e-6 if control else 0.1)


@pytest.mark.parametrize("control", [None, "auto"])
def test_second_order_leaves_out_higher_interactions(control):
    g = problems.g_function([0, 0, 0.5, 1])
    parts = 1 / (3 * np.array([1, 1, 1.5, 2]) ** 2)
    a, b, c = parts[0], parts[1], (1 + parts[2]) * (1 + parts[3]) - 1
    result = indices(
        g, second_order=True, groups={"rest": ["x3", "x4"]}, control=control, n_samples=1024
    )
    assert_near(result.second_order, np.array([a * b, a * c, b * c]) / (np.prod(1 + parts) - 1))


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_second_order_and_groups_agree_with_salib():
    problem = {
        "num_vars": 4,
        "names": list("abcd"),
        "bounds": [[0, 1]] * 4,
        "groups": ["p", "q", "p", "r"],
    }
    func = problems.g_function([0, 0.5, 1, 2]).func
    peer = salib_analyze.analyze(
        problem, func(salib_sample.sample(problem, 2**13, seed=1)), num_resamples=2, seed=1
    )
    estimator = pf.SobolIndices(second_order=True, control=None, n_samples=2**13, random_state=0)
    result = estimator.fit(pf.Inputs.from_salib(problem), func).result_
    assert list(result.first_order.index) == ["p", "q", "r"]
    assert_near(result.first_order, peer["S1"], errors=3)
    assert_near(result.total_order, peer["ST"], errors=3)
    assert_near(result.second_order, peer["S2"][np.triu_indices(3, 1)], errors=3)


TIMES = np.linspace(0, 3, 1000)


def series(x):
    return x[:, [0]] * np.exp(-TIMES) + 3 * x[:, [1]] * np.sin(TIMES) + 10 * TIMES


@pytest.mark.parametrize("control", [None, "auto"])
def test_a_time_series(control):
    result = (
        pf.SobolIndices(n_samples=256, control=control, random_state=0).fit(cube(3), series).result_
    )
    parts = np.c_[np.exp(-2 * TIMES), 9 * np.sin(TIMES) ** 2, 0 * TIMES]
    assert_near(result.total_order, (parts / parts.sum(axis=1, keepdims=True)).ravel())
    table = result.aggregated()
    assert list(table.index) == ["x1", "x2", "x3"]
    errors = np.abs(table["first_order"] - parts.sum(axis=0) / parts.sum())
    assert (errors <= 4 * table["first_order_std_error"]).all()
    assert table["first_order_std_error"].max() < (1e-9 if control else 0.1)


@over_seeds(50, 150)
def test_aggregated_errors_are_the_spread(n_seeds):
    def func(x):
        return np.c_[x[:, 0] + 1e3, 3 * x[:, 1], x[:, 0] + x[:, 1]]

    estimator = pf.SobolIndices(n_samples=3000, sampling="random", control=None, batch_size=3000)
    tables = [
        estimator.set_params(random_state=s).fit(cube(2), func).result_.aggregated()
        for s in range(n_seeds)
    ]
    for name in ("first_order", "total_order"):
        assert_calibrated(
            [t[name] for t in tables], [t[f"{name}_std_error"] for t in tables], [1 / 6, 5 / 6]
        )


@pytest.mark.parametrize("control", [None, "auto"])
@pytest.mark.parametrize("second_order", [False, True])
def test_a_noisy_simulator(control, second_order):
    def func(x, rng):  # x3 only scales the noise
        return x[:, 0] + x[:, 0] * x[:, 1] + x[:, 2] * rng.normal(size=len(x))

    estimator = pf.SobolIndices(
        stochastic=True, control=control, second_order=second_order, n_samples=2**14, random_state=0
    )
    result = estimator.fit({name: stats.norm() for name in "abc"}, func).result_
    assert_near(result.first_order, [1 / 3, 0, 0])
    assert_near(result.total_order, [2 / 3, 1 / 3, 0])
    assert_near(result.noise_share, [1 / 3])
    assert result.total_order["std_error"].max() < 0.03
    if second_order:
        assert_near(result.second_order, [1 / 3, 0, 0])


def test_the_tables():
    result = pf.SobolIndices(n_samples=64, control=None).fit(cube(3), jump).result_
    assert list(result.first_order) == NUMBERS
    assert result.second_order is result.shapley is result.noise_share is result.control_r2 is None
    assert list(result.summary())[:4] == ["first_order", *(f"first_order_{c}" for c in NUMBERS[1:])]
    pd.testing.assert_frame_equal(result.aggregated(), result.summary())
    long = result.to_frame().set_index("quantity")["estimate"]
    np.testing.assert_allclose(
        long["total_order_variance"] / long["total_variance"], long["total_order"]
    )
