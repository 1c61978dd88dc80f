"""What several test modules share."""

from functools import partial
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin

import pickfreeze as pf
from pickfreeze import problems
from pickfreeze._data.sample import Sample
from pickfreeze._models.inputs import law_of
from pickfreeze._surrogates.training import SingleRuns

EXAMPLE = problems.example_1().model
ISHIGAMI = problems.ishigami()
NUMBERS = ["estimate", "std_error", "ci_low", "ci_high"]


class KnowsTheJump(RegressorMixin, BaseEstimator):
    """A quick surrogate for `jump` below: a straight fit, with that step as one more input."""

    def _features(self, x):
        return np.column_stack([np.ones(len(x)), x, x[:, 0] + 0.5 * x[:, 1] > 0.8])

    def fit(self, x, y):
        self.slopes_ = np.linalg.lstsq(self._features(x), y, rcond=None)[0]
        return self

    def predict(self, x):
        return self._features(x) @ self.slopes_


# One of each kind of sampling estimator. `fit` below gives it a fitting model.
ESTIMATORS = {
    "V": pf.PickFreezeVariance,
    "U": pf.MauntzVariance,
    "W": partial(pf.NestedVariance, n_inner=3),
    "W-auto": pf.NestedVariance,
    "Z": partial(pf.ConditionalMoment, 3),
    "Z-auto": partial(pf.ConditionalMoment, 3, n_inner="auto"),
    "Sobol": partial(pf.SobolIndices, control=None),
    "Sobol-control": pf.SobolIndices,
    "Shapley": partial(pf.ShapleyEffects, control=None),
    "Morris": pf.MorrisScreening,
    "Surrogate": partial(pf.SurrogateIndices, surrogate=KnowsTheJump()),
}


def over_seeds(first, many):
    """The suite gives the test ``n_seeds=first``. The whole study runs with the benchmarks."""
    return pytest.mark.parametrize("n_seeds", [first, pytest.param(many, marks=pytest.mark.study)])


def cube(d):
    return {f"x{j + 1}": stats.uniform() for j in range(d)}


def jump(x):
    """A function of three inputs that a surrogate is quickly done with."""
    return (x[:, 0] + 0.5 * x[:, 1] > 0.8) + x[:, 2]


def model_for(estimator):
    inputs = pf.Inputs(cube(3))
    return inputs if hasattr(estimator, "groups") else inputs.given("x1")


def fit(estimator, func=jump):
    return estimator.fit(model_for(estimator), func).result_


class Counted:
    """A func that counts its runs."""

    def __init__(self, func=jump):
        self.func, self.runs, self.calls = func, 0, 0

    def __call__(self, x, *rng):
        self.runs += len(x)
        self.calls += 1
        return self.func(x, *rng)


class Noisy:
    """A model with one setting and one counter."""

    sample_y = EXAMPLE.sample_y

    def __init__(self, noise):
        self.noise, self.draws = noise, 0

    def sample_x_given_y(self, y, rng):
        self.draws += len(y)
        return rng.normal(y, self.noise)


def assert_near(table, truth, errors=4.0, slack=1e-9):
    """The estimates lie within a few of their own standard errors of the truth."""
    estimate, error = (np.asarray(getattr(table, name)) for name in NUMBERS[:2])
    assert np.all(np.abs(estimate - np.asarray(truth)) <= errors * error + slack), (table, truth)


def covers(table, truth):
    return np.asarray((table.ci_low <= truth) & (truth <= table.ci_high))


def assert_coverage(hits, least=0.95):
    """Each quantity's coverage over the seeds is within three standard errors of ``least``."""
    coverage = np.mean(hits, axis=0)
    assert np.all(coverage >= least - 3 * (least * (1 - least) / len(hits)) ** 0.5), coverage


def assert_identical(a, b):
    pd.testing.assert_frame_equal(a.to_frame(), b.to_frame(), check_exact=True)
    assert (a.n_samples, a.n_evaluations) == (b.n_samples, b.n_evaluations)


def assert_same_numbers(a, b, rtol=1e-9, atol=1e-12):
    np.testing.assert_allclose(a.to_frame()[NUMBERS], b.to_frame()[NUMBERS], rtol, atol)


def assert_calibrated(estimates, errors, truth):
    """Over many seeds, there is no bias, and the standard errors are the estimates' spread."""
    estimates, errors, n = np.array(estimates), np.array(errors), len(estimates)
    spread = estimates.std(axis=0, ddof=1)
    assert np.all(np.abs(estimates.mean(axis=0) - np.asarray(truth)) <= 4 * spread / n**0.5 + 1e-12)
    np.testing.assert_allclose(np.sqrt((errors**2).mean(axis=0)), spread, 4 / (2 * n) ** 0.5, 1e-12)


def training_set(marginals, func, n, seed=0, groups=None):
    """Random runs of ``func``, which takes a column for each input."""
    inputs = pf.Inputs(marginals)
    x = inputs.sample(n, random_state=seed).to_numpy()
    return SingleRuns.of(Sample.of(law_of(inputs), x, np.atleast_2d(func(*x.T)), groups))


def texts_in(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.figure.findobj(matplotlib.text.Text)]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def text_that_starts(self, start):
        return next(text for text in self.texts if text.startswith(start))
