"""Fields of outputs are taken a slab at a time, which changes no number."""

import tracemalloc

import numpy as np
import pytest
from helpers import ESTIMATORS, assert_same_numbers, cube, fit

import pickfreeze as pf
from pickfreeze._inference import tally as slab
from pickfreeze._study import collector

SLOPES = np.random.default_rng(0).uniform(0.5, 2, (3, 11)) * 10.0 ** np.arange(-5, 6)
SLOPES[:, :3] = 0  # a whole slab is constant


def field(x):
    return x @ SLOPES


@pytest.fixture
def small_slabs(monkeypatch):
    def apply():
        monkeypatch.setattr(slab, "SLAB_VALUES", 1)
        monkeypatch.setattr(slab, "FEWEST_OUTPUTS", 4)

    return apply


@pytest.mark.filterwarnings("ignore:.*constant")
@pytest.mark.parametrize("n_samples", [128, 2048])
@pytest.mark.parametrize("name", ["V", "U", "W", "Z", "Sobol", "Shapley"])
def test_slabs_change_no_number(name, n_samples, small_slabs):
    estimator = ESTIMATORS[name](n_samples=n_samples, random_state=0)
    whole = fit(estimator, field)
    small_slabs()
    in_slabs = fit(estimator, field)
    assert_same_numbers(in_slabs, whole, rtol=1e-7)
    assert in_slabs.caveats == whole.caveats
    if name in ("Sobol", "Shapley"):
        np.testing.assert_allclose(in_slabs.aggregated(), whole.aggregated(), 1e-7)


@pytest.mark.filterwarnings("ignore:.*constant")
def test_each_slab_has_a_control_of_its_own(small_slabs):
    small_slabs()
    result = fit(pf.SobolIndices(n_samples=128, random_state=0), field)
    pooled, truth = result.aggregated(), (SLOPES**2).sum(axis=1) / (SLOPES**2).sum()
    for column in ("first_order", "total_order_ci_low", "total_order_ci_high"):
        np.testing.assert_allclose(pooled[column], truth, atol=1e-6)
    assert len(result.control_r2) == 11


@pytest.mark.slow
def test_a_field_takes_at_most_four_times_its_values():
    slopes = np.random.default_rng(0).uniform(0.5, 2, (3, 40_000))
    tracemalloc.start()
    try:
        result = fit(pf.SobolIndices(n_samples=64, control=None), lambda x: x @ slopes)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4 * 8 * result.n_evaluations * 40_000


def test_too_many_outputs_are_refused_at_the_first_batch(monkeypatch):
    monkeypatch.setattr(collector, "MAX_OUTPUTS", 10)
    calls = []
    with pytest.raises(ValueError, match="at most 10 .* got 11"):
        pf.SobolIndices().fit(cube(3), lambda x: calls.append(1) or field(x))
    assert len(calls) == 1
