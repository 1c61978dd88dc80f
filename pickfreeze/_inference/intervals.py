"""From an estimate and its standard error to the ends of its interval.

Student's interval is the least that is given. It fails where a few large rows carry the estimate:
a sample that lacks them has both a low estimate and a low standard error. So the estimate is also
treated like a count of rows that each move it by a *step* M. The variance of a count grows with
its mean, and the score interval that follows from that reaches

    z² M / 2 + √((t · standard error)² + (z² M / 2)²)

from the estimate. With no such row seen, that is z² M: room for about four of them.

References
----------
Wilson (1927), "Probable inference, the law of succession, and statistical inference", Journal of
the American Statistical Association 22, 209–212.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from .._utils.types import Array
from .estimates import EXTRAPOLATION, RARE_ROWS, SURROGATE, AnyEstimate, Bracketed

Z = special.ndtri(0.975)
HARMLESS_STEP = 0.2  # in standard errors: Student's interval holds for a count of 25
RARE_ROWS_DUE = 4.0  # about z²
OWN_ROOM = 0.8  # of the half-width at a bracket's end

FALSE_ALARM = 1e-3  # that an estimate is called impossible, for all the cells of a quantity
NEGLIGIBLE_SHARE = 1e-3


def steps_that_matter(steps: Array, std_error: Array) -> Array:
    """Steps as measured, less what Student's interval can bear."""
    return np.maximum(steps - HARMLESS_STEP * std_error, 0.0)


def on_a_share(step: Array, rise: Array) -> Array:
    """The mean step of several rows, each of which adds the share ``rise`` to the variance."""
    return step / (1 + RARE_ROWS_DUE * np.maximum(rise, 0.0))


def for_denominator(relative_error: Array) -> Array:
    """A factor on the error of a ratio whose denominator may be off by that share of itself.

    As in Fieller's interval, it grows without bound as the denominator's interval nears 0.
    """
    return 1 / np.sqrt(np.maximum(1 - relative_error**2, 1e-24))


def score_half_width(student: Array, steps: Array, level: float) -> Array:
    """The half-width of the score interval, from that of Student's and from the step M."""
    half_step = special.ndtri((1 + level) / 2) ** 2 * steps / 2
    return half_step + np.hypot(student, half_step)


def half_widths(estimate: AnyEstimate, level: float) -> Array:
    """The half-widths below and above the estimate: ``(2, *cells)``.

    Nothing is added to Student's interval beyond the bounds that theory sets.
    """
    if isinstance(estimate, Bracketed):
        return _half_widths_of_bracket(estimate, level)
    student = special.stdtrit(estimate.degrees_of_freedom, (1 + level) / 2) * estimate.std_error
    score = score_half_width(student, estimate.steps, level)
    return np.maximum(student, np.minimum(score, _room(estimate)))


def _half_widths_of_bracket(estimate: Bracketed, level: float) -> Array:
    """From below the lower end to above the upper one, within the bounds of theory.

    The estimate may come from other runs than the ends do, so it always gets some room of its own.
    A calibrated interval is cut to that.
    """
    below, above = half_widths(estimate.low, level)[0], half_widths(estimate.high, level)[1]
    at_ends = np.array([below, above])
    sides = np.maximum(estimate.to_ends + estimate.extrapolation + at_ends, OWN_ROOM * at_ends)
    if estimate.calibrated:
        own = [half_widths(side, level)[k] for k, side in enumerate(estimate.calibrated)]
        sides -= (1 - estimate.toward_worst_case) * np.maximum(sides - own, 0.0)
    return np.minimum(sides, np.maximum(_room(estimate), 0.0))


def _room(estimate: AnyEstimate) -> Array:
    """From the estimate down to its lower bound, and up to its upper one; negative if beyond."""
    low, high = estimate.bounds
    return np.array([estimate.value - low, high - estimate.value])


def simultaneous_half_widths(estimate: AnyEstimate) -> Array:
    """`half_widths` at a level at which no cell should miss by chance."""
    return half_widths(estimate, 1 - FALSE_ALARM / estimate.value.size)


def ruled_out(estimate: AnyEstimate) -> Array:
    """Where the estimate lies further outside its bounds than chance can explain."""
    beyond = -_room(estimate)
    least = NEGLIGIBLE_SHARE if np.isfinite(estimate.bounds).all() else 0.0
    if not (beyond > least).any():
        return np.zeros(estimate.value.shape, dtype=bool)
    return np.asarray(
        (beyond > np.maximum(simultaneous_half_widths(estimate)[::-1], least)).any(axis=0)
    )


def with_interval(estimate: AnyEstimate, level: float) -> Array:
    """The estimate, its standard error and the ends of its interval, along a new last axis.

    If chance has put an estimate outside its bounds, its interval still reaches inside them, as
    those of Feldman and Cousins do. Only one that is `ruled_out` may lie wholly outside.
    """
    sides, beyond = half_widths(estimate, level), np.maximum(-_room(estimate), 0.0)
    if (beyond > 0).any():
        sides = np.where(ruled_out(estimate), sides, np.hypot(sides, beyond[::-1]))
    value = estimate.value
    if isinstance(estimate, Bracketed):  # that of a normal interval which is as wide at 95%
        error = half_widths(estimate, 0.95).mean(axis=0) / Z
    else:
        error = estimate.std_error
    return np.stack([value, error, value - sides[0], value + sides[1]], axis=-1)


def error_budget(estimate: AnyEstimate, level: float) -> dict[str, Array]:
    """Each source's share of the width of the interval."""
    by_source, sides = _half_widths_by_source(estimate, level), half_widths(estimate, level)
    with np.errstate(all="ignore"):
        weights = np.nan_to_num(sides / sides.sum(axis=0) / sum(by_source.values()), posinf=0.0)
        return {source: np.sum(each * weights, axis=0) for source, each in by_source.items()}


def _half_widths_by_source(estimate: AnyEstimate, level: float) -> dict[str, Array]:
    """Each is ``(2, *cells)``. Independent errors share Student's half-width by their variances."""
    if not isinstance(estimate, Bracketed):
        student = special.stdtrit(estimate.degrees_of_freedom, (1 + level) / 2) * estimate.std_error
        whole = np.where(estimate.std_error > 0, estimate.std_error, np.inf)
        found = {s: np.array([student * (e / whole) ** 2] * 2) for s, e in estimate.errors.items()}
        return found | {RARE_ROWS: np.maximum(half_widths(estimate, level) - student, 0.0)}
    below, above = (
        _half_widths_by_source(end, level)
        for end in estimate.calibrated or (estimate.low, estimate.high)
    )
    found = {source: np.array([below[source][0], above[source][1]]) for source in below}
    if estimate.calibrated:  # what a poor surrogate adds is its own
        added = np.maximum(half_widths(estimate, level) - sum(found.values()), 0.0)
        return found | {SURROGATE: found[SURROGATE] + added}
    beyond = np.broadcast_to(estimate.extrapolation, estimate.to_ends.shape)
    return found | {SURROGATE: np.maximum(estimate.to_ends, 0.0), EXTRAPOLATION: beyond}
