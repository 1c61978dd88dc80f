"""Intervals hold where a few large rows carry the estimate, and cost nothing where none do."""

from functools import partial

import numpy as np
import pytest
from helpers import EXAMPLE, ISHIGAMI, assert_coverage, covers, cube, over_seeds
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._inference.events import Events
from pickfreeze._inference.tails import Sizes, Tail, widest_jump

quiet = pytest.mark.filterwarnings("ignore::pickfreeze.PickFreezeWarning")


def product_of(*marginals):
    """A product of independent inputs, with its first-order, total and Shapley indices."""
    ratio = np.array([m.var() / m.mean() ** 2 for m in marginals])
    whole = np.prod(1 + ratio) - 1
    first, total = ratio / whole, ratio / (1 + ratio) * (whole + 1) / whole
    triple = np.prod(ratio) / whole  # of three inputs
    inputs = pf.Inputs({f"x{j}": m for j, m in enumerate(marginals)})
    return inputs, first, total, first + (total - first - triple) / 2 + triple / 3


PRODUCTS = {
    "rare": (product_of(*map(stats.bernoulli, (0.1, 0.2, 0.5))), 512),
    "loss": (product_of(stats.bernoulli(0.04), stats.expon(), stats.uniform(1, 1)), 512),
    "lognormal": (product_of(*map(stats.lognorm, (0.8, 0.5, 0.3))), 256),
    "few rows": (product_of(stats.gamma(3), stats.uniform(1, 2), stats.uniform(2, 1)), 16),
}


class KnowsTheCorner(RegressorMixin, BaseEstimator):
    """A quick surrogate for `in_a_corner`, which is right but for the far end of the corner."""

    def fit(self, x, y):
        self.shift_ = np.mean(y - in_a_corner(x))
        return self

    def predict(self, x):
        return self.shift_ + in_a_corner(np.c_[x[:, 0], x[:, 1:].clip(max=0.9)])


def multiply(x):
    return x.prod(axis=1)


@pytest.mark.study
@quiet
@pytest.mark.parametrize("name", PRODUCTS)
def test_indices(name):
    (inputs, first, total, shapley), n = PRODUCTS[name]
    options, hits = {"n_samples": n, "batch_size": n}, []
    for seed in range(100):
        sobol = pf.SobolIndices(control=None, sampling="random", random_state=seed, **options)
        result = sobol.fit(inputs, multiply).result_
        effects = (
            pf.ShapleyEffects(control=None, random_state=seed, **options)
            .fit(inputs, multiply)
            .result_
        )
        x = np.column_stack(
            [
                m.rvs(2 * n, random_state=3 * seed + j)
                for j, m in enumerate(inputs.marginals.values())
            ]
        )
        data = pf.GivenDataSobol().fit(x, multiply(x)).result_
        tables = result.first_order, result.total_order, effects.shapley, data.first_order
        hits.append(np.concatenate(list(map(covers, tables, (first, total, shapley, first)))))
    assert_coverage(hits)


def in_a_corner(x):
    return x[:, 0] + (x[:, 1:] ** 2).prod(axis=1)


@pytest.mark.slow
@quiet
@pytest.mark.parametrize(("control", "n_seeds"), [(None, 100), (KnowsTheCorner(), 25)])
def test_small_total_indices_that_rest_on_a_corner(control, n_seeds):
    """A squared uniform has the mean 1/3 and the mean square 1/5."""
    total = 5**-4 * (1 / 5 - 1 / 9) / (1 / 12 + 5**-5 - 9**-5)
    estimator = pf.SobolIndices(n_samples=256, batch_size=256, sampling="random", control=control)
    results = [
        estimator.set_params(random_state=seed).fit(cube(6), in_a_corner).result_
        for seed in range(n_seeds)
    ]
    assert_coverage([covers(result.total_order, total)[1:].mean() for result in results])


@pytest.mark.study
@quiet
def test_the_control_on_a_rare_event():
    (_, first, total, _), n = PRODUCTS["rare"]
    results = [
        pf.SobolIndices(n_samples=n, random_state=seed)
        .fit(cube(3), lambda x: (x < [0.1, 0.2, 0.5]).all(axis=1))
        .result_
        for seed in range(20)
    ]
    assert_coverage(
        [[*covers(r.first_order, first), *covers(r.total_order, total)] for r in results]
    )


@pytest.mark.study
@quiet
@pytest.mark.parametrize(
    ("make", "order", "runs"),
    [
        (pf.PickFreezeVariance, 2, 2),
        (pf.NestedVariance, 2, 5),
        (partial(pf.ConditionalMoment, 3), 3, 3),
        (partial(pf.ConditionalMoment, 4), 4, 4),
        (partial(pf.ConditionalMoment, 3), 3, 6),
    ],
)
@pytest.mark.parametrize(
    ("y", "x_given_y"),
    [
        (stats.beta(0.5, 40), lambda y, rng: rng.random(y.shape) < y),
        (stats.lognorm(0.5), lambda y, rng: rng.exponential(y)),
    ],
    ids=["event", "lognormal"],
)
def test_moments(make, order, runs, y, x_given_y):
    variance, skewness, kurtosis = y.stats("vsk")
    truth = {2: variance, 3: skewness * variance**1.5, 4: (kurtosis + 3) * variance**2}[order]
    hits = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        values = x_given_y(np.repeat(y.rvs((2000, 1), random_state=rng), runs, axis=1), rng)
        hits.append(covers(make().fit_values(values).result_, truth))
    assert_coverage(hits)


@quiet
@over_seeds(5, 15)
def test_the_control_is_not_exact_for_counts_that_no_row_has_drawn(n_seeds):
    inputs, first, total, _ = product_of(stats.poisson(0.3), stats.randint(1, 5), stats.poisson(2))
    estimator = pf.SobolIndices(n_samples=256)
    results = [
        estimator.set_params(random_state=s).fit(inputs, multiply).result_ for s in range(n_seeds)
    ]
    assert_coverage(
        [[*covers(r.first_order, first), *covers(r.total_order, total)] for r in results]
    )


def test_no_joint_event_leaves_room_for_about_four():
    """Poisson's exact bound on a count of 0 is 3.69, and Wilson's 3.84."""
    values = np.zeros((4000, 2))
    values[:40, 0] = values[40:80, 1] = 1
    result = pf.PickFreezeVariance().fit_values(values).result_
    assert 3.69 < 4000 * (result.ci_high - result.estimate) < 1.25 * 3.84


@pytest.mark.parametrize("problem", [ISHIGAMI, problems.wing_weight(), problems.g_function()])
def test_well_behaved_indices_keep_students_interval(problem):
    estimator = pf.SobolIndices(n_samples=512, control=None, random_state=0)
    table = estimator.fit(problem.inputs, problem.func).result_.total_order
    width = (table["ci_high"] - table["ci_low"]) / table["std_error"] / stats.t.ppf(0.975, 511) / 2
    assert width.between(1 - 1e-9, 1.05).all()


@pytest.mark.parametrize("order", [2, 3, 4])
def test_well_behaved_moments_keep_students_interval(order):
    result = pf.ConditionalMoment(order, random_state=0).fit(problems.example_3().model).result_
    assert (result.ci_high - result.ci_low) / result.std_error == pytest.approx(3.92, rel=0.1)


@pytest.mark.parametrize(
    "make", [partial(each, control=None) for each in (pf.SobolIndices, pf.ShapleyEffects)]
)
def test_an_input_that_changed_nothing_is_not_known_to_be_idle(make):
    ends = []
    for n in (64, 4096):
        result = make(n_samples=n, random_state=0).fit(cube(2), lambda x: x[:, 0]).result_
        idle = result.summary().loc["x2"]
        assert idle.iloc[0] == 0
        ends.append(idle.filter(like="ci_high").min() * n)
    assert min(ends) > 1 and max(ends) < 15  # the rule of three, for a change of the output's size


def test_a_weak_input_may_still_flip_a_jump():
    def func(x):  # x2 moves the limit of 0.9 by up to 0.002, and adds a slope
        return (x[:, 0] + 0.002 * x[:, 1] > 0.901) + 1e-3 * x[:, 1]

    truth = 0.002 / 6 / 0.09  # half the mean |Δx2| of 1/3, times the shift, over the variance
    estimator = pf.SobolIndices(n_samples=128, control=None)
    tables = [
        estimator.set_params(random_state=seed).fit(cube(2), func).result_.total_order.iloc[1]
        for seed in range(20)
    ]
    assert all(covers(table, truth) for table in tables)


def test_replicates_that_agree_by_chance_do_not_make_a_probability_exact():
    estimator = pf.SobolIndices(n_samples=512, n_replicates=8, control=None)
    for seed in range(10):
        result = estimator.set_params(random_state=seed).fit(cube(2), lambda x: x[:, 0] < 0.126)
        assert covers(result.result_.to_frame().query("quantity == 'mean'"), 0.126).all()


@quiet
def test_tol_does_not_stop_on_a_falsely_narrow_interval():
    (_, first, _, _), hits = PRODUCTS["rare"][0], []
    for seed in range(20):
        estimator = pf.SobolIndices(
            tol=0.1,
            total_order=False,
            n_samples=2**17,
            batch_size=2**12,
            control=None,
            random_state=seed,
        )
        result = estimator.fit(cube(3), lambda x: (x < [0.1, 0.2, 0.5]).all(axis=1)).result_
        assert result.converged
        hits.append(np.abs(result.first_order["estimate"] - first) <= 0.1)
    assert_coverage(hits)


def test_the_printout_counts_events():
    seen = []

    def func(x):
        seen.extend(x[:, 0] + x[:, 1] > 1.7)
        return {
            "fails": x[:, 0] + x[:, 1] > 1.7,
            "state": np.where(x[:, 0] < 0.25, -3, 7),
            "x": x[:, 0],
        }

    result = pf.SobolIndices(control=None, random_state=0).fit(cube(2), func).result_
    text = " ".join(repr(result).split())
    assert f"{sum(seen):,} such events were seen in 4,096 runs" in text
    assert "'fails' had two values in these runs. It is 1 with probability 0.04" in text
    assert "'state' had two values in these runs. It is -3 with probability 0.25" in text
    assert "'x' has two" not in text and "events were seen" in result._repr_html_()
    x = np.random.default_rng(0).random((400, 2))
    assert f"{np.sum(x[:, 0] < 0.2)} such" in repr(
        pf.GivenDataSobol().fit(x, x[:, 0] < 0.2).result_
    )


def test_narrow_intervals_say_what_could_have_been_missed():
    result = pf.SobolIndices(n_samples=128, random_state=0).fit(cube(2), multiply).result_
    assert f"{100 * (1 - 0.05 ** (1 / 256)):.2g}% of all cases" in " ".join(repr(result).split())
    assert not result.caveats
    assert "missed" not in repr(pf.PickFreezeVariance(random_state=0).fit(EXAMPLE).result_)


@quiet
@pytest.mark.parametrize(
    ("func", "doubtful"),
    [
        (lambda x: np.exp(3 * x[:, 0] * x[:, 1]) / (0.3 + x[:, 2]), False),
        (lambda x: x[:, 0] + x[:, 1] > 1.8, False),
        (lambda x: x[:, 1] / x[:, 0], True),
    ],
    ids=["skewed but bounded", "a 2% event", "no variance"],
)
def test_the_heavy_tail_warning_is_for_intervals_in_doubt(func, doubtful):
    estimator = pf.SobolIndices(n_samples=512, batch_size=512, control=None)
    fired = [
        bool(estimator.set_params(random_state=seed).fit(cube(3), func).result_.caveats)
        for seed in range(30)
    ]
    assert_coverage(np.equal(fired, doubtful))


def test_chance_never_leaves_an_interval_wholly_below_zero():
    values = np.random.default_rng(0).normal(size=(300, 2, 200))
    result = pf.PickFreezeVariance().fit_values(values).result_
    assert (result.estimate + 1.97 * result.std_error < 0).any() and (result.ci_high > 0).all()


def test_what_theory_rules_out_gets_a_caveat():
    z = np.random.default_rng(0).normal(size=(500, 2))
    with pytest.warns(
        pf.PickFreezeWarning, match="'explained_variance'.*rules out.*not independent"
    ):
        result = pf.PickFreezeVariance().fit_values(np.c_[z[:, 0], z[:, 1] - z[:, 0]]).result_
    assert result.ci_high < 0


@given(st.integers(0, 2**32), st.integers(1, 399), st.floats(0, 0.5))
def test_merged_sizes_tails_and_events_are_those_of_one_pass(seed, cut, failing):
    rng = np.random.default_rng(seed)
    a = np.array([rng.lognormal(size=400), rng.random(400) < 0.1, np.arange(400) // 150])
    a[rng.random(a.shape) < failing] = np.nan
    sizes = Sizes.of(a[:, :cut]) + Sizes.of(a[:, cut:])
    moments = stats.moment(a, [2, 3, 4], axis=1, nan_policy="omit")
    np.testing.assert_allclose(sizes.central_moments, moments[::2], atol=1e-9)
    largest = Tail.of(a[:, cut:], Tail.of(a[:, :cut])).largest
    np.testing.assert_array_equal(largest, -np.sort(-np.nan_to_num(a))[:, : largest.shape[1]])
    events = Events.of(a.T[:cut]) + Events.of(a.T[cut:])
    assert events.two_valued.tolist() == [False, True, False]
    assert events.n_high[1] == np.nansum(a[1])


def test_jumps_are_told_from_tails():
    rng = np.random.default_rng(0)
    smooth = np.vstack([rng.normal(size=(50, 1000)), rng.lognormal(0, 1.5, (50, 1000))])
    assert np.count_nonzero(widest_jump(smooth)) <= 2
    jumpy = 5.0 * (rng.random((50, 1000)) < 0.03) + rng.uniform(0, 0.1, (50, 1000))
    np.testing.assert_allclose(widest_jump(jumpy), 4.9, atol=0.05)
