"""What a surrogate's integrals may get wrong where no run has been.

`_surrogates.extrapolation` has the rule by which a surrogate goes on there. Two things follow it:

- One allowance, `IntegralErrors`, for the model's own unseen tail. It is a share of the difference
  between that continuation and a flat one.
- One check, `Overshoot`, by which cross-fitting rejects a surrogate with absurd values.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from .._designs.pick_freeze import CHEAP
from .._designs.points import SobolPoints
from .._inference.anova import MEAN, VARIANCE, Anova, sizes_of
from .._models.marginals import Marginal
from .._models.quick_quantiles import SPLINE_ERROR, Spline
from .._surrogates.forms import SumOfProducts, Surrogate
from .._surrogates.polynomials import CHECK, MAX_DEGREE
from .._surrogates.runs import Runs, Values
from .._utils.types import Array
from .quadrature import Quadrature, Rule, marginal_rules
from .sampling import Redrawer

# A tail is long if this share of a variance lies beyond the runs: a tenth, and with few runs four
# times what a normal input has there.
LONG_TAIL, TIMES_PROBABILITY = 0.1, 15.0
# For the error of extrapolating, as set on the tuning functions. The first is a normal score.
FULL_RANGE, MOST_DIGITS_KEPT, ERROR_FACTOR, GREATEST_SHARE = 4.0, 2 / 3, 8.0, 0.3
COUNT_MARGIN = 2.0  # near a count's mean, mirroring a step understates going straight on


def share_to_allow_for(lost: Any, n_draws: int, unexplained: Any) -> Array:
    """How much to allow for, of the share ``lost`` of an estimate that rests on extrapolation.

    If the tail is long, all: a cap in the model would leave no trace in the runs. If not, the
    surrogate is still less sure there than between them. Continuing a smooth function keeps only
    some of the digits that were right, the more the wider the runs' range. ``unexplained`` is
    1 − R².
    """
    digits_kept = min(-special.ndtri(1 / max(n_draws, 4)) / FULL_RANGE, MOST_DIGITS_KEPT)
    short = np.minimum(
        ERROR_FACTOR * np.nan_to_num(unexplained) ** (digits_kept / 2), GREATEST_SHARE
    )
    return np.where(lost > max(LONG_TAIL, TIMES_PROBABILITY / n_draws), 1.0, short)


class IntegralErrors:
    """Each error is how far a component's variance moves when the quadrature rules are changed.

    It is judged on the surrogate's anchor, as if the inputs were independent, and is given as a
    share of the component: ``(components, outputs)``.
    """

    def __init__(
        self, anchor: SumOfProducts, marginals: Sequence[Marginal], rules: list[Rule], anova: Anova
    ) -> None:
        """``rules`` has one for each of the marginals."""
        self.anchor, self.marginals, self.rules, self.anova = anchor, marginals, rules, anova
        self.usual = Quadrature(anchor, rules, anova).variances()
        self.size = np.maximum(sizes_of(self.usual), 1e-300)

    def _under(self, rules: list[Rule]) -> Array:
        return Quadrature(self.anchor, rules, self.anova).variances()

    def _apart(self, one: Array, other: Array) -> Array:
        return np.minimum(np.abs(one - other) / self.size, 1.0)

    def of_quadrature(self) -> Array:
        """From a second rule with other nodes. Neither sees beyond an interpolated quantile."""
        error = self._apart(self.usual, self._under(marginal_rules(self.marginals, CHECK)))
        shortcuts = (getattr(self.marginals[j], "shortcut", None) for j in self.anchor.inputs)
        return error + SPLINE_ERROR * any(isinstance(each, Spline) for each in shortcuts)

    def of_extrapolation(self, x: Array, n_draws: int, unexplained: Array) -> Array:
        """What may be wrong where an input lies outside the range of the ``(runs, inputs)`` x."""
        ordered = [j for j, marginal in enumerate(self.marginals) if marginal.ordered]
        lost = self._apart(self.usual, self._with_tails(x, ordered, _flat))
        share = share_to_allow_for(lost, n_draws, unexplained)
        # A long tail of one input is a part of the whole variance, and bears on the mean.
        tables = self.anova.tables
        totals = tables["total_order" if "total_order" in tables else "shapley"]
        in_long_tails = (lost * self.size * (share == 1))[totals].sum(axis=0) / self.size[VARIANCE]
        short = share_to_allow_for(0.0, n_draws, unexplained)
        error = lost * share
        error[MEAN] = lost[MEAN] * np.where(in_long_tails > 0, 1.0, short)
        error[VARIANCE] = np.clip(in_long_tails, lost[VARIANCE] * short, lost[VARIANCE])
        if counts := [j for j in sorted(self.anchor.inputs) if self._may_interpolate(j, x[:, j])]:
            flat, mirrored = (self._with_tails(x, counts, way) for way in (_flat, _mirrored))
            span = self._apart(self.usual, flat) + self._apart(flat, mirrored)
            error = np.maximum(error, np.minimum(COUNT_MARGIN * span, 1.0))
        return error

    def of_grid(self, x: Array, n_draws: int) -> Array:
        """If the runs have an input at a few values, those serve as a second rule for it."""
        gridded = [j for j in sorted(self.anchor.inputs) if self._is_on_a_grid(j, x, n_draws)]
        if not gridded:
            return np.zeros_like(self.size)
        return self._apart(self.usual, self._with_tails(x, gridded, _nearest))

    def _is_on_a_grid(self, j: int, x: Array, n_draws: int) -> bool:
        """Whether a continuous input has had a few values, each in several independent runs.

        No held-out run then lies between them, where the model may as well move in steps.
        """
        most = min(MAX_DEGREE + 1, len(x) / 2, n_draws / 2)
        return not self.marginals[j].discrete and len(np.unique(x[:, j])) <= most

    def _may_interpolate(self, j: int, seen: Array) -> bool:
        """Whether a count has had only some of its values, and enters by more than a square.

        A curve may then pass through all those values, so that a perfect fit proves nothing: beyond
        them the model may be flat, or go straight on.
        """
        marginal, nodes = self.marginals[j], self.rules[j].nodes
        if not (marginal.discrete and marginal.ordered):
            return False
        values = nodes[j].x
        within = np.unique(_flat(values, seen))
        if len(within) > MAX_DEGREE + 1 or np.ptp(within) == np.ptp(values):
            return False
        functions = self.anchor.factor(nodes, j).functions.T
        parabolas = np.vander((values - values[0]) / np.ptp(values), 3)
        left = functions - parabolas @ np.linalg.lstsq(parabolas, functions, rcond=None)[0]
        return bool(np.any(np.abs(left) > 1e-8 * np.abs(functions).max(axis=0)))

    def _with_tails(
        self, x: Array, inputs: list[int], way: Callable[[Array, Array], Array]
    ) -> Array:
        """The variances if those inputs' nodes are moved in that way to where x has been."""
        rules = list(self.rules)
        for j in inputs:
            nodes, weights = rules[j]
            moved = Values(self.marginals[j], way(nodes[j].x, x[:, j]))
            rules[j] = Rule(Runs({j: moved}, nodes.size), weights)
        return self._under(rules)


def _flat(x: Array, seen: Array) -> Array:
    return np.clip(x, seen.min(), seen.max())


def _nearest(x: Array, seen: Array) -> Array:
    values = np.unique(seen)
    return values[np.searchsorted((values[1:] + values[:-1]) / 2, x)]


def _mirrored(x: Array, seen: Array) -> Array:
    """Reflected at the nearest end. That takes about as much from a variance as a line adds."""
    return _flat(2 * _flat(x, seen) - x, seen)


FEWEST_POINTS, MOST_POINTS, MOST_VALUES = 2**9, 2**13, 2**19
FURTHEST, NEAREST = 1e-9, 0.1  # tail probabilities, between which points are added
TAIL_RUNS, TAIL_LENGTHS = 16, 6.0
CLEAR_SHARE = 0.1  # of the variance; a smaller gap to a quadrature may be the points' own error
FADING = 0.5  # a true tail holds less variance beyond the limits than this share of that before


def tail_points(redrawer: Redrawer, seed: int, n: int) -> tuple[Runs, Array]:
    """Draws with importance weights. Every second one has one input in turn in a tail."""
    d = len(redrawer.law)
    u = SobolPoints(d, seed, (CHEAP, 8), 2)(0, n)
    moved = np.arange(1, n, 2), np.arange(n // 2) % d
    span, own = np.log(NEAREST / FURTHEST), u[moved]
    tail = NEAREST * np.exp(-span * np.abs(2 * own - 1))
    u[moved] = np.where(own < 0.5, tail, 1 - tail)
    tails = np.minimum(u, 1 - u)
    density = np.where(tails <= NEAREST, 1 / (2 * span * np.maximum(tails, FURTHEST)), 0.0)
    return redrawer.draws(u), 2 / (1 + density.mean(axis=1)) / n


class Overshoot:
    """The variance that a surrogate has far outside the values of the ``(outputs, runs)`` y.

    An exponential where the model levels off, or a product of polynomials where several inputs are
    far out at once, may take absurd values. No held-out run shows that, but cheap runs do.
    ``points(n)`` gives so many, with their weights. They may miss a corner of several inputs. So
    ``exact`` may give a surrogate's mean and variance by quadrature.
    """

    def __init__(
        self,
        points: Callable[[int], tuple[Runs, Array]],
        y: Array,
        exact: Callable[[Surrogate], Array | None] = lambda s: None,
    ) -> None:
        self.points, self.y, self.exact = points, y, exact

    @cached_property
    def _points(self) -> tuple[Runs, Array]:
        room = MOST_VALUES // len(self.y)
        return self.points(int(np.clip(2 ** room.bit_length() // 2, FEWEST_POINTS, MOST_POINTS)))

    @cached_property
    def _ranges(self) -> tuple[Array, Array, Array]:
        """The runs' mean; and about it, their range and the limits, each ``(2, outputs, 1)``.

        A limit lies further out by half the range, or by several times the span of the outermost
        few runs, if that is more.
        """
        centre = np.nanmean(self.y, axis=1, keepdims=True)
        ordered = np.sort(np.nan_to_num(self.y - centre), axis=1)
        depth = min(TAIL_RUNS, ordered.shape[1] // 2)
        ends, inner = ordered.T[[0, -1]], ordered.T[[depth, -1 - depth]]
        margins = np.maximum((ends[1] - ends[0]) / 2, TAIL_LENGTHS * np.abs(ends - inner))
        return centre, ends[..., None], (ends + margins * [[-1], [1]])[..., None]

    def __call__(self, surrogate: Surrogate) -> float:
        """The greatest share of an output's variance beyond the limits, unless its tail fades."""
        # So far out, a surrogate may overflow, and SciPy's quantile functions may warn.
        quiet = warnings.catch_warnings(action="ignore", category=RuntimeWarning)
        with quiet, np.errstate(all="ignore"):
            (points, weights), (centre, seen, limits) = self._points, self._ranges
            values, output_variance = surrogate(points) - centre, np.nanvar(self.y, axis=1)
            if np.all((values >= limits[0]) & (values <= limits[1])):
                return 0.0
            within = np.clip(values, *limits) ** 2
            beyond = (values**2 - within) @ weights
            if (exact := self.exact(surrogate)) is not None:
                in_corners = exact[VARIANCE] + (exact[MEAN] - centre[:, 0]) ** 2 - within @ weights
                beyond = np.where(
                    in_corners > CLEAR_SHARE * output_variance,
                    np.maximum(beyond, in_corners),
                    beyond,
                )
            before = (within - np.clip(values, *seen) ** 2) @ weights
            shares = np.where(
                (beyond <= FADING * before) | (output_variance == 0), 0.0, beyond / output_variance
            )
            return float(np.nan_to_num(shares, nan=np.inf).max())
