"""Bad input gets an error or a warning that says what to do. It never gets a silent number."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    EXAMPLE,
    NUMBERS,
    Counted,
    assert_identical,
    assert_near,
    cube,
    fit,
    jump,
)
from scipy import stats
from sklearn.linear_model import LinearRegression

import pickfreeze as pf

SHARES = "quantity in ['explained_share', 'first_order', 'total_order', 'shapley']"


@pytest.fixture(params=ESTIMATORS)
def estimator(request):
    return ESTIMATORS[request.param](n_samples=256, random_state=0)


poorly_predicted = pytest.mark.filterwarnings("ignore:.*poorly predicted")


def warns(message):
    return pytest.warns(pf.PickFreezeWarning, match=message)


def test_invalid_outputs(estimator):
    failed = []

    def func(x):
        failed.extend(x[x[:, 2] > 0.998])
        bad = np.array([np.nan, np.inf, -np.inf])[(1e6 * x[:, 0] + 1e6 * x[:, 1]).astype(int) % 3]
        return np.where(x[:, 2] > 0.998, bad, jump(x))

    estimator.set_params(n_samples=2048)
    with pytest.raises(ValueError, match="NaN or infinite") as caught:
        fit(estimator, func)
    assert f"for {len(failed)} of" in str(caught.value) and repr(float(failed[0][2])) in str(
        caught.value
    )
    with warns("dropped.*(biased|no interval allows)"):
        result = fit(estimator.set_params(on_invalid="drop"), func)
    assert result.n_dropped > 0 and result.n_samples + result.n_dropped == 2048
    assert np.isfinite(result.to_frame()[NUMBERS].to_numpy()).all()


def test_dropping_takes_whole_rows():
    values = np.random.default_rng(0).normal(size=(40, 2))
    spoiled = pd.DataFrame(values).astype("Float64")
    spoiled.iloc[3, 0] = pd.NA
    with pytest.raises(ValueError, match="1 of the 40 rows.* 3"):
        pf.PickFreezeVariance().fit_values(spoiled)
    with warns("1 of 40 rows"):
        result = pf.PickFreezeVariance(on_invalid="drop").fit_values(spoiled).result_
    assert result.estimate == pytest.approx(np.cov(np.delete(values, 3, axis=0).T)[0, 1])


def test_nothing_left_after_dropping(estimator):
    with pytest.raises(ValueError, match="256 were dropped"):
        fit(estimator.set_params(on_invalid="drop"), lambda x: np.ma.masked_all(len(x)))


def test_a_constant_output(estimator):
    def func(x):
        levels = {"zero": 0.0, "tenth": 0.1, "huge": -3e200}
        return {name: np.full(len(x), level) for name, level in levels.items()} | {"live": jump(x)}

    with warns("outputs 'zero', 'tenth', 'huge' is constant"):
        table = fit(estimator, func).to_frame()
    flat = table.query("output != 'live' and quantity != 'mean'")
    assert flat.query(SHARES)[NUMBERS].isna().all(axis=None)
    assert (flat.query(f"not ({SHARES})")[NUMBERS] == 0).all(axis=None)
    assert np.isfinite(table.query("output == 'live'")[NUMBERS].to_numpy()).all()


def test_an_output_that_is_constant_but_for_rounding():
    with warns("constant but for rounding"):
        fit(pf.SobolIndices(control=None), lambda x: np.sin(x[:, 0]) ** 2 + np.cos(x[:, 0]) ** 2)


def test_an_output_that_starts_to_vary_late():
    values = (
        np.vstack([np.ones((5000, 2)), 1 + np.random.default_rng(0).normal(size=(5000, 2))]) * 1e-80
    )
    result = pf.PickFreezeVariance().fit_values(values).result_
    assert result.estimate == pytest.approx(np.cov(values.T)[0, 1], rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["V", "W", "W-auto", "Sobol", "Sobol-control", "Shapley"])
def test_shifted_and_scaled_outputs(name):
    estimator = ESTIMATORS[name](n_samples=256, random_state=0)
    shares = fit(estimator).to_frame().query(SHARES)[NUMBERS].to_numpy()
    # The shift rounds the outputs, and a fitted step may then settle elsewhere between two runs.
    slack = shares[:, [1]] if name == "Sobol-control" else 0.0
    for shift, factor in [(1e9, 1), (0, 1e100), (0, 1e-100)]:
        changed = fit(estimator, lambda x, a=shift, b=factor: a + b * jump(x)).to_frame()
        assert np.all(np.abs(changed.query(SHARES)[NUMBERS].to_numpy() - shares) <= 1e-5 + slack)
        assert np.isfinite(changed[NUMBERS].to_numpy()).all()


def test_a_shift_leaves_the_control_of_a_smooth_function_as_it_is():
    estimator = pf.SobolIndices(n_samples=256, random_state=0)
    plain, shifted = (
        fit(estimator, lambda x, shift=shift: shift + x[:, 0] * x[:, 1] - np.sin(3 * x[:, 2]))
        for shift in (0, 1e9)
    )
    np.testing.assert_allclose(shifted.summary(), plain.summary(), atol=1e-5)


@pytest.mark.parametrize("scale", [1e100, 1e-100])
def test_a_moment_beyond_the_floats(scale):
    with warns("too large or too small"):
        assert np.isnan(
            fit(pf.ConditionalMoment(4, random_state=0), lambda x: scale * jump(x)).estimate
        )


@pytest.mark.parametrize(
    "estimator",
    [pf.MauntzVariance(), pf.PickFreezeVariance("v1"), pf.SobolIndices(method="v1", control=None)],
)
def test_a_dominant_mean(estimator):
    with warns("mean that dominates"):
        table = fit(
            estimator.set_params(random_state=0), lambda x: x[:, 0] + x[:, 1] + 1e3
        ).to_frame()
    row = table.query(SHARES).iloc[0]
    assert_near(row, 0.5)
    assert row["std_error"] > 1


@poorly_predicted
def test_a_heavy_tail(estimator):
    with warns("few runs that carry most"):
        fit(estimator.set_params(n_samples=1024), lambda x: 1 / x[:, 0] ** 2)


@pytest.mark.parametrize(
    ("func", "error", "message"),
    [
        (lambda x: jump(x)[:-1], ValueError, r"must have the shape \(\d+,\).*per_row"),
        (lambda x: x[0] + x[1], ValueError, "per_row"),
        (lambda x: x.sum(), ValueError, r"got \(\).*per_row"),
        (lambda x: x.T[:2], ValueError, "Transpose"),
        (lambda x: x[:, [0]] / x[:, 2], ValueError, "same outputs.*broadcast"),
        (lambda x: x.T[:2, :, None], ValueError, "Transpose"),
        (lambda x: jump(x).astype(str), TypeError, "real numbers, got text"),
        (lambda x: pd.Series(["1.5"] * len(x)), TypeError, "real numbers, got str"),
        (lambda x: jump(x) + 0j, TypeError, "complex"),
        (lambda x: None, TypeError, "return statement"),
        (lambda a, b, c: a, TypeError, "per_row"),
        (pf.per_row(lambda a, b, c: a), TypeError, "keywords 'x1', 'x2', 'x3'"),
        ("f", TypeError, "callable"),
    ],
)
def test_wrong_outputs(estimator, func, error, message):
    with pytest.raises(error, match=message):
        fit(estimator, func)


def test_outputs_that_change_or_move():
    with pytest.raises(ValueError, match="same outputs for every batch"):
        fit(pf.SobolIndices(), lambda x: pd.DataFrame({f"at {x[0, 0]}": jump(x)}))
    estimator, inputs = (
        pf.SobolIndices(n_samples=32, random_state=0),
        pf.Inputs(cube(2), as_frame=True),
    )
    moved, kept = (
        estimator.fit(inputs, f).result_
        for f in (lambda x: x["x1"].sort_values(), lambda x: x["x1"])
    )
    assert_identical(moved, kept)
    with pytest.raises(ValueError, match="index is shuffled"):
        pf.SobolIndices().fit(inputs, lambda x: pd.Series(x["x1"].to_numpy()).sort_values())


def test_a_sampler_that_works_group_by_group():
    def sample_x_given_y(y, rng):
        return pd.concat([part["g"] + rng.normal(size=len(part)) for _, part in y.groupby("g")])

    model = pf.Model(lambda n, rng: pd.DataFrame({"g": rng.integers(5, size=n)}), sample_x_given_y)
    assert_near(pf.PickFreezeVariance(random_state=0).fit(model).result_, 2)


@pytest.mark.parametrize("failure", [np.nan, None, np.ma.masked])
@pytest.mark.parametrize("wrap", [float, lambda f: [f, -f], lambda f: {"a": f, "b": -f}])
def test_a_draw_that_fails_under_per_row(failure, wrap):
    func = pf.per_row(lambda x1: failure if x1 > 0.7 else wrap(x1))
    estimator = pf.SobolIndices(n_samples=64, control=None, on_invalid="drop", random_state=0)
    with warns("dropped"):
        result = estimator.fit(cube(1), func).result_
        expected = estimator.fit(cube(1), lambda x: np.where(x > 0.7, np.nan, x)).result_
    np.testing.assert_allclose(result.first_order.iloc[0], expected.first_order.iloc[0])


def test_noise_that_a_whole_batch_shares():
    with pytest.raises(ValueError, match="share their noise"):
        pf.NestedVariance().fit(pf.Model(EXAMPLE.sample_y, lambda y, rng: y + rng.normal()))
    with warns("never differed"):
        fit(pf.SobolIndices(stochastic=True, control=None), lambda x, rng: x[:, 0] + rng.normal())


def test_a_value_too_rare_to_be_drawn():
    inputs, chance = (
        {"fault": pf.Categorical([0, 1], [0.998, 0.002]), "z": stats.norm()},
        0.002 * 0.998,
    )
    estimator = pf.SobolIndices(n_samples=128, random_state=0)
    with warns("'fault' has a value of probability 0.002"):
        estimator.fit(inputs, lambda x: x[:, 1])
    result = (
        estimator.set_params(n_samples=2**15, tol=0.05).fit(inputs, lambda x: x @ [10, 1]).result_
    )
    assert_near(result.total_order, np.array([100 * chance, 1]) / (100 * chance + 1))


def test_a_control_that_cannot_read_text_fails_before_any_run():
    inputs = pf.Inputs({"soil": pf.Categorical(["clay", "sand"])}, as_frame=True)
    with pytest.raises(ValueError, match="Pipeline that encodes"):
        pf.SobolIndices(control=LinearRegression()).fit(inputs, lambda x: pytest.fail("was run"))


@poorly_predicted
def test_booleans_and_integers_are_fine(estimator):
    kinds = (float, bool, np.uint8, np.float32)
    plain, *others = (fit(estimator, lambda x, k=k: (x[:, 0] > x[:, 1]).astype(k)) for k in kinds)
    for other in others:
        assert_identical(other, plain)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (
            pf.Model(lambda n, rng: rng.random(n + 1), EXAMPLE.sample_x_given_y),
            ValueError,
            "sample_y must return 32 draws",
        ),
        (
            pf.Model(lambda n, rng: rng.random((3, n)), EXAMPLE.sample_x_given_y),
            ValueError,
            r"\(3, 32\). Transpose",
        ),
        (
            pf.Model(EXAMPLE.sample_y, lambda y, rng: rng.normal()),
            ValueError,
            "sample_x_given_y must return",
        ),
        (pf.Model(EXAMPLE.sample_y, lambda y, rng: (y, y)), TypeError, "column_stack"),
        (pf.Model(EXAMPLE.sample_y, lambda y, rng: y.astype(str)), TypeError, "text"),
        (cube(2), TypeError, r"Inputs\(inputs\).given\(name\)"),
        (type(EXAMPLE), TypeError, "an instance"),
    ],
)
def test_wrong_samplers(model, error, message):
    with pytest.raises(error, match=message):
        pf.PickFreezeVariance().fit(model)


def reseeded():
    return np.random.default_rng(1)


@pytest.mark.parametrize("make", [ESTIMATORS[name] for name in ("V", "U", "W-auto", "Z")])
@pytest.mark.parametrize("batch_size", ["auto", 10**6])
@pytest.mark.parametrize(
    ("model", "name"),
    [
        (pf.Model(lambda n, rng: reseeded().random(n), EXAMPLE.sample_x_given_y), "sample_y"),
        (pf.Model(lambda n: reseeded().random(n) < 0.02, EXAMPLE.sample_x_given_y), "sample_y"),
        (pf.Model(EXAMPLE.sample_y, lambda y, rng: reseeded().normal(y)), "sample_x_given_y"),
        (pf.Model(EXAMPLE.sample_y, lambda y: reseeded().binomial(1, y)), "sample_x_given_y"),
    ],
)
def test_a_sampler_that_reseeds(make, batch_size, model, name):
    with pytest.raises(ValueError, match=f"{name} repeats itself"):
        make(batch_size=batch_size, random_state=0).fit(model)


def test_models_that_repeat_by_nature_are_fine():
    estimator = pf.PickFreezeVariance(random_state=0)
    assert_near(
        estimator.fit(pf.Model(lambda n, rng: rng.random(n) < 0.01, lambda y, rng: y)).result_,
        0.0099,
    )
    assert_near(
        estimator.fit(pf.Model(lambda n, rng: np.zeros(n), lambda y, rng: rng.normal(y))).result_, 0
    )


def test_samplers_without_rng_get_one_warning():
    own = np.random.default_rng(0)
    model = pf.Model(lambda n: own.beta(4, 4, n), lambda y, scale=0.5: own.normal(y, scale))
    with warns("random_state cannot reach sample_x_given_y and sample_y") as caught:
        assert_near(pf.NestedVariance(random_state=0).fit(model).result_, 1 / 36)
    assert len(caught) == 1 and caught[0].filename == __file__


def test_a_noisy_func_must_use_its_rng():
    with pytest.raises(ValueError, match="must draw its noise from the rng"):
        fit(pf.SobolIndices(stochastic=True), lambda x, rng: reseeded().normal(x[:, 0]))


def test_a_func_that_scribbles_and_reuses_its_buffer(estimator):
    buffer = np.empty(10**5)

    def rude(x):
        buffer[: len(x)] = jump(x)
        x[:] = -1
        return buffer[: len(x)]

    assert_identical(fit(estimator, rude), fit(estimator))


@pytest.mark.parametrize("make", [ESTIMATORS[name] for name in ("V", "U", "W", "Z")])
def test_samplers_that_scribble_and_reuse_their_buffer(make):
    buffer = np.empty(10**5)

    def sample_y(n, rng):
        buffer[:n] = EXAMPLE.sample_y(n, rng)
        return buffer[:n]

    def sample_x_given_y(y, rng):
        y[:] = EXAMPLE.sample_x_given_y(y, rng)
        return y

    estimator = make(n_samples=500, random_state=0)
    assert_identical(
        estimator.fit(pf.Model(sample_y, sample_x_given_y)).result_, estimator.fit(EXAMPLE).result_
    )


def test_the_callers_arrays_are_never_changed():
    values = np.random.default_rng(0).normal(size=(50, 2))
    values.flags.writeable = False
    assert pf.PickFreezeVariance().fit_values(values).result_.n_samples == 50
    assert pf.NestedVariance().fit_values(values).result_.n_samples == 50
    assert pf.GivenDataSobol().fit(values, values[:, 0]).result_.n_samples == 50


@pytest.mark.parametrize(
    ("marginal", "message"),
    [
        (stats.norm, "unfrozen"),
        (stats.gamma, "unfrozen"),
        (stats.multivariate_normal([0, 0]), "multivariate"),
        (stats.norm([0, 1]), "one variable"),
        (stats.norm(0, -1), "valid parameters"),
        (stats.uniform(1, 0), "valid parameters"),
        (stats.binom(3, 2), "valid parameters"),
        ([0, 1], "parameters or observations"),
        ((30, 40, 50), "parameters or observations"),
        ([1, np.nan, 3], "missing"),
        ([1, np.inf, 3], "finite"),
        ("clay", "fixed text"),
    ],
)
def test_bad_distributions(marginal, message):
    with pytest.raises((ValueError, TypeError), match=f"Input 'load'.*{message}"):
        pf.Inputs({"fine": stats.norm(), "load": marginal})


@pytest.mark.parametrize(
    "arguments", [(["a", "a"],), ([],), (["a", "b"], [0.5, 0.6]), (["a"], [0.5, 0.5]), ("ab",)]
)
def test_bad_categories(arguments):
    with pytest.raises((ValueError, TypeError), match="must be"):
        pf.Categorical(*arguments)


def test_unknown_names():
    with pytest.raises(ValueError, match="unknown input 'x11'.*Did you mean 'x1'"):
        pf.Inputs(cube(2)).given("x11")
    with pytest.raises(ValueError, match=r"groups\['g'\] names the unknown input 'y'"):
        fit(pf.SobolIndices(groups={"g": ["x1", "y"]}))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (pf.PickFreezeVariance((0.5, 0.5, 0.5)), "sum to 1"),
        (pf.PickFreezeVariance("v4"), "weights must be one of"),
        (pf.PickFreezeVariance((-4, -5, 10), n_samples=10), "w3 = N"),
        (pf.PickFreezeVariance(n_samples=10.5), "whole number"),
        (pf.PickFreezeVariance(n_samples=True), "whole number"),
        (pf.PickFreezeVariance(n_samples=10, budget=20), "not both"),
        (pf.PickFreezeVariance(budget=3), "budget must be at least 4"),
        (pf.PickFreezeVariance(n_samples=10**15), "the limit"),
        (pf.PickFreezeVariance(bias_correction="no"), "True or False"),
        (pf.PickFreezeVariance(random_state="a"), "random_state must be"),
        (pf.PickFreezeVariance(random_state=-1), "random_state must be"),
        (pf.PickFreezeVariance(batch_size=0), "batch_size"),
        (pf.PickFreezeVariance(on_invalid="ignore"), "'raise', 'drop'"),
        (pf.PickFreezeVariance(n_jobs=0), "n_jobs"),
        (pf.PickFreezeVariance(tol=0), "tol"),
        (pf.PickFreezeVariance(progress="yes"), "progress"),
        (pf.PickFreezeVariance(checkpoint=True), "checkpoint"),
        (pf.NestedVariance(n_inner=1), "n_inner must be at least 2"),
        (pf.NestedVariance(n_inner=[1, 1, 1]), "two runs or more"),
        (pf.NestedVariance(n_inner=[2, 2, 2], budget=5), "does not fit"),
        (pf.ConditionalMoment(5, n_samples=4), "n_samples must be at least 5"),
        (pf.ConditionalMoment(5, n_inner=4), "must be at least 5"),
        (pf.ConditionalMoment(13), r"at most 12 \(the limit\)"),
        (pf.SobolIndices(n_samples=2**31), "the limit"),
        (pf.SobolIndices(n_replicates=1000), "the limit"),
        (pf.SobolIndices(n_samples=8, n_replicates=8), "at least 16"),
        (pf.SobolIndices(sampling="lhs"), "sampling"),
        (pf.SobolIndices(method="jansen"), "method"),
        (pf.SobolIndices(control=True), "control"),
        (pf.SobolIndices(groups=["a", "a", "b"]), "groups must map"),
        (pf.SobolIndices(groups={"x1": ["x2"]}), "Rename"),
        (pf.SobolIndices(groups={"g": []}), "distinct inputs"),
    ],
)
def test_bad_options_are_refused_before_any_run(estimator, message):
    func = Counted()
    with pytest.raises((ValueError, TypeError), match=message):
        fit(estimator, func)
    assert func.runs == 0


def test_too_many_inputs():
    with pytest.raises(ValueError, match=r"at most 1,000 \(the limit\)"):
        pf.Inputs(dict.fromkeys(map(str, range(1001)), stats.norm()))


@pytest.mark.parametrize(
    ("estimator", "values", "message"),
    [
        (pf.PickFreezeVariance(), np.ones((2, 9)), r"2 columns, got the shape \(2, 9\)"),
        (pf.MauntzVariance(), np.ones((9, 2)), "3 columns"),
        (pf.ConditionalMoment(4), np.eye(4)[:3], "at least 4 rows"),
        (pf.ConditionalMoment(2), [[1, 2], [3]], "unequal length"),
        (pf.NestedVariance(n_inner=3), np.eye(4), "does not match"),
        (pf.PickFreezeVariance((-1, -1, 3)), np.eye(3)[:, :2], "w3 = N"),
    ],
)
def test_bad_values(estimator, values, message):
    with pytest.raises(ValueError, match=message):
        estimator.fit_values(values)


def test_a_whole_float_is_a_count():
    assert fit(pf.PickFreezeVariance(n_samples=1e4)).n_samples == 10_000


def test_not_a_power_of_two():
    with warns("n_samples=1000.*512 or 1024") as caught:
        assert fit(pf.SobolIndices(n_samples=1000, control=None)).n_samples == 1000
    assert len(caught) == 1
    assert fit(pf.SobolIndices(n_samples=1000, sampling="random", control=None)).n_samples == 1000
