"""Learning a kink or a jump that runs across several inputs, as a threshold on a margin does.

The form is b · bend(h) + a, where h and a are each a sum of one curve for each input, and the bend
is a rounded kink or a rounded step, whose sharpness is fitted too. Polynomials need ever more terms
for such a model, and this form a few dozen parameters.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._types import Array
from .basis import Basis, Curves
from .forms import Surrogate
from .newton import Descent, Model, additive_fit
from .posterior import Regression
from .runs import Runs

MAX_DEGREE = 5
FIRST_SHARPNESS, GREATEST_SHARPNESS = 4.0, 1e4  # for an h of unit variance
PLACES = np.linspace(0.05, 0.95, 13)  # the quantiles of h at which a bend is tried
TRIAL_STEPS, STEPS = 4, 40

Bend = Callable[[Array, float], tuple[Array, Array, Array]]
"""From h and the sharpness to the bend, and its slopes in h and in the sharpness's logarithm."""


def _kink(h: Array, sharpness: float) -> tuple[Array, Array, Array]:
    tail = np.exp(-sharpness * np.abs(h))
    value = np.maximum(h, 0) + np.log1p(tail) / sharpness
    slope = np.where(h > 0, 1.0, tail) / (1 + tail)
    return value, slope, h * slope - value


def _step(h: Array, sharpness: float) -> tuple[Array, Array, Array]:
    value = special.expit(sharpness * h)
    slope = sharpness * value * (1 - value)
    return value, slope, h * slope


@dataclass(frozen=True, eq=False)
class Ridge(Surrogate):
    curves: dict[int, Curves]  # each input's in h, and in a
    constants: Array  # (2, 1)
    bend: Bend
    sharpness: float
    height: float

    may_jump = True

    def __call__(self, runs: Runs) -> Array:
        each = (runs[j].under(curves) for j, curves in self.curves.items())
        h, a = sum(each, self.constants * np.ones(runs.size))
        return (self.height * self.bend(h, self.sharpness)[0] + a)[None]


def fit_ridge(basis: Basis, inputs: Sequence[int], runs: Runs, y: Array) -> Ridge:
    """``y`` has unit variance. Both bends are tried along two directions, and the best goes on."""
    numbers, is_straight = _numbers(basis, inputs, runs)
    features, degrees = basis.at(runs, numbers), basis.roughness_of(numbers)
    effects = np.r_[0.0, additive_fit(features[1:], degrees[1:], y)]
    sizes = np.bincount(basis.input_of[numbers] + 1, effects**2)[basis.input_of[numbers] + 1] + 0.01
    usual = np.r_[4.0, sizes[1:] / degrees[1:] ** 6.0] * np.where(
        is_straight | (degrees > 1), 1, 0.05
    )
    groups = np.r_[degrees, degrees + MAX_DEGREE + 1, 2 * MAX_DEGREE + 2, 2 * MAX_DEGREE + 3]
    straight = features[is_straight]
    trials = []
    for direction in (effects, _most_curved(features, is_straight, y)):
        direction = direction / max(np.std(direction @ features), 1e-9)
        variances = np.r_[usual + direction**2, 0.3 * usual, 4.0, 25.0]
        for bend in (_kink, _step):
            place, height, slopes = _best_place(direction @ features, bend, straight, y)
            h, a = direction.copy(), np.zeros(len(numbers))
            h[0], a[is_straight] = -place, slopes
            start = np.r_[h, a, height, np.log(FIRST_SHARPNESS)]
            descent = Descent(_model(features, bend), start, variances, groups, y)
            trials.append((descent.go_on(TRIAL_STEPS), bend))
    descent, bend = min(trials, key=lambda trial: trial[0].error)
    found = descent.go_on(STEPS).parameters
    both = found[:-2].reshape(2, -1)
    used = (np.abs(both) > 1e-13).any(axis=0)
    curves = basis.by_input(numbers[used], both[:, used])
    return Ridge(curves, both[:, :1], bend, _sharpness(found[-1]), found[-2])


def _numbers(basis: Basis, inputs: Sequence[int], runs: Runs) -> tuple[Array, Array]:
    """The constant, each input's own polynomials, and the first of its second family.

    The flags mark those of which a straight fit is made.
    """
    own = [
        n for j in inputs for each in basis.families_of_input(j, MAX_DEGREE, runs)[:1] for n in each
    ]
    others = [each[0] for j in inputs for each in basis.families_of_input(j, 1, runs)[1:2]]
    logarithms = [n for n in others if basis.families[basis.family_of[n]][1].variable != "u"]
    numbers = np.r_[0, own, logarithms].astype(int)
    return numbers, (basis.roughness_of(numbers) <= 1) & ~np.isin(numbers, logarithms)


def _most_curved(features: Array, is_straight: Array, y: Array) -> Array:
    """The principal Hessian direction (Li, 1992). It finds a ridge between two slopes."""
    if not len(at := np.flatnonzero(is_straight)[1:]):
        return np.zeros(len(features))
    straight = features[is_straight]
    left = y - linalg.lstsq(straight.T, y)[0] @ straight
    values, vectors = linalg.eigh((features[at] * left) @ features[at].T)
    direction = np.zeros(len(features))
    direction[at] = vectors[:, np.abs(values).argmax()]
    return direction


def _best_place(h: Array, bend: Bend, straight: Array, y: Array) -> tuple[float, float, Array]:
    """Where along h a bend adds most to a straight fit; its height; and that fit's slopes."""
    places = np.quantile(h, PLACES)
    both = np.vstack([y, bend(h - places[:, None], FIRST_SHARPNESS)[0]])
    slopes = Regression(straight, both).solve(np.ones(len(straight)), 0.01).coefficients.T
    left = both - slopes @ straight
    inner, norms = left[1:] @ left[0], np.sum(left[1:] ** 2, axis=1) + 0.01
    best = np.argmax(inner**2 / norms)
    height = inner[best] / norms[best]
    return places[best], height, slopes[0] - height * slopes[1 + best]


def _sharpness(logarithm: float) -> float:
    return float(np.exp(np.clip(logarithm, -3, np.log(GREATEST_SHARPNESS))))


def _model(features: Array, bend: Bend) -> Model:
    def model(parameters: Array) -> tuple[Array, Callable[[], Array]]:
        (h, a), height = parameters[:-2].reshape(2, -1) @ features, parameters[-2]
        value, by_h, by_sharpness = bend(h, _sharpness(parameters[-1]))
        return height * value + a, lambda: np.vstack(
            [features * (height * by_h), features, value, height * by_sharpness]
        )

    return model
