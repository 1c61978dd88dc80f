"""Learning a kink or a jump that runs across several inputs, as a threshold on a margin does.

The form is b · bend(h) + a, where h and a are each a sum of one curve for each input. The bend is a
rounded step, a rounded kink, or a kink that grows exponentially, as the excess of a product does.
Its sharpness is fitted too. Polynomials need ever more terms for such a model, and this form a few
dozen parameters.

References
----------
Friedman and Stuetzle (1981), "Projection pursuit regression", Journal of the American Statistical
Association 76, 817–823.

Li (1992), "On principal Hessian directions for data visualization and dimension reduction: another
application of Stein's lemma", Journal of the American Statistical Association 87, 1025–1039.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._utils.types import Array
from .basis import Basis, Curves
from .forms import Surrogate
from .regression import GaussNewton, Regression, additive_fit
from .runs import Runs

MAX_DEGREE, START_DEGREE = 4, 2
FIRST_SHARPNESS, GREATEST_SHARPNESS = 4.0, 1e4  # for an h of unit variance
SHARP = 30.0  # the sharpness from which a step has few runs on its slope
RESOLUTION = 5.0  # n runs place such a step to about this over n^0.75, in units of h
PLACES = np.linspace(0.05, 0.95, 13)  # the quantiles of h at which a bend is tried
FIRST_GROWTH, GREATEST_EXPONENT = 0.3, 8.0
TRIAL_STEPS, STEPS = 5, 40

Bend = Callable[[Array, float], tuple[Array, Array, Array]]
"""From h and the sharpness to the bend, and its slopes in h and in the sharpness's logarithm."""


def _kink(h: Array, sharpness: float) -> tuple[Array, Array, Array]:
    tail = np.exp(-sharpness * np.abs(h))
    value = np.maximum(h, 0) + np.log1p(tail) / sharpness
    slope = np.where(h > 0, 1.0, tail) / (1 + tail)
    return value, slope, h * slope - value


def _growing_kink(h: Array, sharpness: float) -> tuple[Array, Array, Array]:
    kink, slope, by_sharpness = _kink(h, sharpness)
    grown = np.exp(np.minimum(kink, GREATEST_EXPONENT))
    return grown - 1, grown * slope, grown * by_sharpness


def _step(h: Array, sharpness: float) -> tuple[Array, Array, Array]:
    value = special.expit(sharpness * h)
    slope = sharpness * value * (1 - value)
    return value, slope, h * slope


@dataclass(frozen=True, eq=False)
class Ridge(Surrogate):
    curves: dict[int, Curves]  # for each input: its curve in h, and its curve in a
    constants: Array  # (2, 1)
    bend: Bend
    sharpness: float
    height: float

    def __call__(self, runs: Runs) -> Array:
        each = (runs[j].under(curves) for j, curves in self.curves.items())
        h, a = sum(each, self.constants * np.ones(runs.size))
        return (self.height * self.bend(h, self.sharpness)[0] + a)[None]

    @property
    def inputs(self) -> set[int]:
        return set(self.curves)


def fit_ridge(basis: Basis, inputs: Collection[int], runs: Runs, y: Array) -> Ridge:
    """``y`` has unit variance.

    A rough additive fit gives the prior variances, and one direction for h to start from. The
    direction of greatest curvature is another. Each bend takes a few Gauss–Newton steps from each
    of the two, and the best of those trials goes on to the end.
    """
    numbers, is_straight = _numbers(basis, inputs, runs)
    features, degrees = basis.at(runs, numbers), basis.roughness_of(numbers)
    effects, owner = np.r_[0.0, additive_fit(features[1:], degrees[1:], y)], basis.input_of[numbers]
    sizes = np.bincount(owner + 1, effects**2)[owner + 1] + 0.01
    usual = np.where(owner < 0, 4.0, sizes * np.where(is_straight, 1, 1 / degrees.clip(1) ** 6.0))
    smooth_effects = np.where(degrees <= START_DEGREE, effects, 0.0)
    directions = smooth_effects, _most_curved(features, is_straight, y)
    trials = [
        _Trial(features, degrees, is_straight, usual, direction, bend, y)
        for direction in directions
        for bend in (_kink, _step, _growing_kink)
    ]
    best = min(trials, key=lambda trial: trial.descent.go_on(TRIAL_STEPS).error)
    best.descent.go_on(STEPS)
    if best.bend is _step:
        best.drop_slight_tilts()
    both, height, sharpness = best.unpacked(best.descent.parameters)
    used = (np.abs(both) > 1e-13).any(axis=0)
    curves = basis.by_input(numbers[used], both[:, used])
    return Ridge(curves, both[:, :1], best.bend, sharpness, height)


class _Trial:
    """One bend, from one direction. The parameters are those of h and a, b, and log sharpness."""

    def __init__(
        self,
        features: Array,
        degrees: Array,
        is_straight: Array,
        usual: Array,
        direction: Array,
        bend: Bend,
        y: Array,
    ) -> None:
        self.features, self.bend, grows = features, bend, bend is _growing_kink
        std = FIRST_GROWTH if grows else 1.0
        h, a = direction * std / max(np.std(direction @ features), 1e-9), np.zeros(len(features))
        sharpness = FIRST_SHARPNESS / std
        place, height, a[is_straight] = _best_place(
            h @ features, bend, sharpness, features[is_straight], y
        )
        # Unless the bend grows, the scale of h is redundant. So its greatest coefficient stays.
        self.is_free = np.ones(len(h), dtype=bool)
        if not grows:
            self.is_free[np.abs(h).argmax()] = False
        self.fixed = np.where(self.is_free, 0.0, h)
        variances = np.r_[usual + h**2, 0.3 * usual, 25.0, 25.0]
        groups = np.r_[degrees, degrees + MAX_DEGREE + 1, 2 * MAX_DEGREE + 2, 2 * MAX_DEGREE + 3]
        start = np.r_[-place, (h - self.fixed)[1:], a, height, np.log(sharpness)]
        self.descent = GaussNewton(self._model, start, variances, groups, y)

    def drop_slight_tilts(self) -> None:
        """A sharp step tilts any way that puts one more run on the right side. That is chance."""
        descent = self.descent
        (h, _), _, sharpness = self.unpacked(descent.parameters)
        if sharpness < SHARP:
            return
        self.is_free[1:] &= np.abs(h[1:]) > RESOLUTION / len(descent.y) ** 0.75
        start = np.r_[descent.parameters[:-1], np.log(SHARP)]
        self.descent = GaussNewton(self._model, start, descent.usual, descent.groups, descent.y)
        self.descent.go_on(STEPS)

    def unpacked(self, parameters: Array) -> tuple[Array, float, float]:
        """The ``(2, features)`` coefficients of h and a, the height b, and the sharpness."""
        h, a = parameters[:-2].reshape(2, -1)
        sharpness = np.exp(np.clip(parameters[-1], -3, np.log(GREATEST_SHARPNESS)))
        return np.array([h * self.is_free + self.fixed, a]), parameters[-2], sharpness

    def _model(self, parameters: Array) -> tuple[Array, Callable[[], Array]]:
        (both, height, sharpness), features = self.unpacked(parameters), self.features
        h, a = both @ features
        value, by_h, by_sharpness = self.bend(h, sharpness)

        def jacobian() -> Array:
            in_h = features * self.is_free[:, None] * (height * by_h)
            return np.vstack([in_h, features, value, height * by_sharpness])

        return height * value + a, jacobian


def _numbers(basis: Basis, inputs: Collection[int], runs: Runs) -> tuple[Array, Array]:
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


def _best_place(
    h: Array, bend: Bend, sharpness: float, straight: Array, y: Array
) -> tuple[float, float, Array]:
    """Where along h a bend adds most to a straight fit; its height; and that fit's slopes."""
    places = np.quantile(h, PLACES)
    both = np.vstack([y, bend(h - places[:, None], sharpness)[0]])
    slopes = Regression(straight, both).solve(np.ones(len(straight)), 0.01).coefficients.T
    left = both - slopes @ straight
    inner, norms = left[1:] @ left[0], np.sum(left[1:] ** 2, axis=1) + 0.01
    best = np.argmax(inner**2 / norms)
    height = inner[best] / norms[best]
    return places[best], height, slopes[0] - height * slopes[1 + best]
