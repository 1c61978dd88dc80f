"""The value of information, EVI: what it is worth to learn Y before choosing among options.

With g_k = E[f_k | Y], that is E max_k g_k − max_k E f_k: the least, over the options j, of what the
best option given Y *gains* over j. For any guess h of g, with f = h + e, single runs bound each
gain:

- from below by that of choosing by h, since no rule beats the best one;
- from above by that of max_k (h_k + e_k), by Jensen's inequality, if e has all that h lacks.

Arrays have the options along their first axis, and runs or draws along their last.

References
----------
Raiffa and Schlaifer (1961), "Applied Statistical Decision Theory".
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._inference.estimates import ANY, INTEGRATION, NOT_NEGATIVE, Bounds, Bracketed, Estimate
from ..._inference.held_out_means import mean_over
from ..._inference.intervals import half_widths
from ..._inference.tails import size_of
from ..._utils.types import Array

LAST_BITS = 1e-14  # of the largest net benefit


def gains(by: Array, values: Array) -> Array:
    """What the option that is best ``by`` one array has in ``values``, over each option."""
    if by is values:
        return values.max(axis=0) - values
    chosen = by.argmax(axis=0)[None]  # (1, runs)
    return np.take_along_axis(values, chosen, axis=0) - values


def is_best(values: Array) -> Array:
    """1 for the best option of each run, and 0 for the others. Options that tie share the 1."""
    best = values == values.max(axis=0)
    return best / best.sum(axis=0)


def most_added(guess: Array, spread: Array) -> Array:
    """The most that it can add to know each option's error too, which has that ``spread``.

    It is Scarf's bound on the mean of a positive part, for each rival of the best option.
    """
    best = guess.argmax(axis=0)
    behind = guess.max(axis=0) - guess  # (options, runs)
    most_spread = (
        spread[:, None] + spread[best]
    )  # the most that a difference from the best can spread
    is_rival = np.arange(len(guess))[:, None] != best
    return np.sum(is_rival * (np.hypot(behind, most_spread) - behind), axis=0) / 2


class Gains(NamedTuple):
    """Terms whose means lie below and above each option's gain."""

    low: Array
    high: Array

    @classmethod
    def of_guess(cls, halves: Array) -> Gains:
        """From two guesses of g, each unbiased, whose errors are independent; or from g."""
        if len(halves) == 1:
            (exact,) = halves
            return cls(*[gains(exact, exact)] * 2)
        one, other = halves
        both = one + other
        low = (gains(one, other) + gains(other, one)) / 2  # one chooses, and the other judges
        high = gains(both, both) / 2  # their mean does both
        return cls(low, high)

    @classmethod
    def of_residuals(cls, halves: Array, residuals: Array, knowable: Array) -> Gains:
        """What runs add to `of_guess`, if the guesses are a surrogate's means given Y.

        ``knowable`` is as much of the residuals as Y may tell: all of them, unless they are noisy.
        """
        guess = halves.mean(axis=0)
        low = np.mean([gains(half, residuals) for half in halves], axis=0)
        high = gains(guess + knowable, guess + residuals) - gains(guess, guess)
        return cls(low, high)


def likely_gains(halves: Array) -> Array:
    """Each option's gain, from between the ends of `Gains.of_guess`.

    The place between them is the one that is right for a normal guess with normal errors, at a tie.
    That is two thirds of the way up for small errors, and the lower end if Y tells nothing.
    """
    low, high = (terms.mean(axis=1) for terms in Gains.of_guess(halves))
    if len(halves) == 1:
        return high
    wins = np.bincount(halves.sum(axis=0).argmax(axis=0), minlength=halves.shape[1])
    rival, leader = np.argsort(wins)[-2:]
    one, other = halves[:, rival] - halves[:, leader]
    signal = max(np.cov(one, other)[0, 1], 0.0)  # the variance of the true difference given Y
    noise = np.var(one - other) / 2  # that of one half's error
    if noise <= 1e-9 * signal:
        return (low + 2 * high) / 3
    # At a tie, the two ends and the truth are in the proportion of below, above and √signal.
    below, above = signal / np.sqrt(signal + noise), np.sqrt(signal + noise / 2)
    return low + (high - low) * (np.sqrt(signal) - below) / (above - below)


def contenders(f: Array) -> Array:
    """A mask of the options that may be the best one in some run.

    They are the two best on average, and any other that once came at least twice as near to
    winning as it usually does.
    """
    behind = f.max(axis=0) - f
    in_reach = 2 * behind.min(axis=1) <= np.median(behind, axis=1)
    in_reach[np.argsort(behind.mean(axis=1))[:2]] = True
    return in_reach


def stake_of(f: Array) -> float:
    """What a run may gain that is too rare to have occurred."""
    best_on_average = f[f.mean(axis=1).argmax()]
    sizes = size_of(f - best_on_average)  # (options,)
    return float(sizes[contenders(f)].max())


@dataclass(frozen=True)
class Means:
    """Takes means over the runs. Those of one group count once."""

    ways: Array  # as a `Sample` has them
    fold_of_run: Array | None  # None if the spread between folds says nothing new
    level: float  # of the intervals

    def of(self, terms: Array, scatter: Array | None = None, step: Array | float = 0.0) -> Estimate:
        """The means of ``(options, runs)`` terms, as an estimate of the shape ``(options, 1)``.

        ``scatter`` holds the deviations of a part of them that was sampled apart, in replicates.
        ``step`` is the size of a term that may be too rare to have occurred.
        """
        found = mean_over(self.ways, terms[:, None], self.fold_of_run)
        rounding = np.where(terms.any(axis=1, keepdims=True), LAST_BITS, 0.0)
        steps = found.steps + np.reshape(step, (-1, 1)) / (self.ways.max() + 1)
        if scatter is None:
            return replace(found.plus({INTEGRATION: rounding}), steps=steps)
        n = len(scatter)
        sampled = np.sqrt(np.sum(scatter**2, axis=0) / (n * (n - 1)))[:, None]
        both = found.plus({INTEGRATION: sampled + rounding})
        share = (sampled / np.maximum(both.std_error, 1e-300)) ** 2  # for Satterthwaite's degrees
        freedom = 1 / (share**2 / (n - 1) + (1 - share) ** 2 / found.degrees_of_freedom)
        return replace(both, steps=steps, degrees_of_freedom=freedom)

    def around(self, guess: Array, mean: Estimate, bounds: Bounds = ANY) -> Bracketed:
        """A guess for each option, with the interval of an unbiased ``mean``."""
        return Bracketed(guess[:, None], mean, mean, bounds)

    def least_gain(self, low: Estimate, high: Estimate, guess: Array) -> Bracketed:
        """The value of information, from each option's gain: the least of each of their limits."""
        floors = (low.value - half_widths(low, self.level)[0])[:, 0]
        ceilings = (high.value + half_widths(high, self.level)[1])[:, 0]
        ends = _of_option(low, int(floors.argmin())), _of_option(high, int(ceilings.argmin()))
        return Bracketed(np.maximum(guess.min(keepdims=True), 0.0)[None], *ends, NOT_NEGATIVE)


def _of_option(gain: Estimate, j: int) -> Estimate:
    return Estimate.combined([gain], lambda one: one[0][..., [j], :])


def stacked(parts: list[Bracketed]) -> Bracketed:
    """Join ``(1, 1)`` estimates of one output into one of the shape ``(parts, 1)``."""
    return Bracketed.combined(parts, lambda arrays: np.concatenate(arrays, axis=-2))
