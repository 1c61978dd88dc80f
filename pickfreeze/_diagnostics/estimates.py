"""Caveats on estimates: constant outputs, heavy tails, poor surrogates, impossible values."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._inference.estimates import OF_MEAN, Bracketed, Estimates
from .._inference.intervals import ruled_out, simultaneous_half_widths
from .._surrogates.cross_fit import TRUSTED
from .._utils.checks import flagged, listing
from .._utils.types import Array

CLEAR_EXCESS = 0.01  # of a share
POOR_SURROGATE = 0.3  # the share of the variance that it may miss without a caveat
MOST_UNCHECKED = 0.4  # the share of its own that may lie beyond the runs
CAUSES = (
    "Likely causes: outputs on the wrong runs, rows that are not independent draws, a func that "
    "depends on the other draws in its batch, or in SobolIndices noise without stochastic=True."
)
MIDNIGHT = " 00:00:00"
MESSAGES = {
    "constant": (
        "{} is constant in these runs: its variance is 0, and shares and indices are NaN."
    ),
    "rounding_only": (
        "{} is constant but for rounding, so the estimates describe rounding errors. If the "
        "variation is real, subtract the large constant inside func."
    ),
    "doubtful": (
        "{} has a few runs that carry most of its variance or moment (a heavy tail, or a rare "
        "event). The intervals were widened for that, but may still miss. Try {rows}, or "
        "analyse a transform such as the logarithm."
    ),
    "mean_dominates": (
        "{} has a mean that dominates its spread, and this estimator's error grows with the mean. "
        "Subtract a constant from it, or use the weights 'v3', which do not depend on the mean."
    ),
    "out_of_range": (
        "{} has estimates too large or too small for a float, which are given as NaN. Rescale it. "
        "Shares and indices are not affected."
    ),
    "undefined": (
        "{} is constant in the runs that measure its variance, but not in all runs, so some shares "
        "are NaN and the intervals are unreliable. Try {rows}."
    ),
    "too_few_rows": "{} has too few runs that succeeded for some estimates, which are NaN.",
}
TOO_FEW_EVENTS = (
    "{} lies on one side of the threshold in all or nearly all of these runs, so some indices of "
    "the event are NaN. Use at least {rows}."
)
FOR_HEAVY_TAILS = " The indices of result.of_distribution() do not suffer from a heavy tail."
MORE_RUNS = 4  # the factor that halves an interval
ENOUGH_EVENTS = 10


def subject_of(names: Sequence[Any], outputs: Sequence[Any], always_named: bool = False) -> str:
    """How a message begins that is about some of the outputs."""
    if len(outputs) == 1 and not always_named:
        return "The output"
    if all(str(name).endswith(MIDNIGHT) for name in outputs):
        names = [str(name).removesuffix(MIDNIGHT) for name in names]
    return f"{'Output' if len(names) == 1 else 'Each of the outputs'} {listing(names, 5)}"


def _flagged(flags: Array, outputs: Sequence[Any]) -> list[Any]:
    """The outputs with a flag in any cell."""
    return flagged(outputs, flags.reshape(-1, len(outputs)).any(axis=0))


def caveats_of(estimates: Estimates, outputs: Sequence[Any], of_event: bool = False) -> list[str]:
    flags = dict(vars(estimates.diagnosis))
    missing = [
        np.isnan(e.value).reshape(-1, len(outputs))
        for name, e in estimates.quantities.items()
        if not name.endswith(OF_MEAN)
    ]
    unexplained = ~(flags["constant"] | flags["out_of_range"] | flags["too_few_rows"])
    flags["undefined"] = np.vstack([flags["constant"], *missing]).any(axis=0) & unexplained
    messages = dict(MESSAGES)
    if "first_order" in estimates.quantities or "shapley" in estimates.quantities:
        messages["doubtful"] += "" if of_event else FOR_HEAVY_TAILS
    if of_event:
        messages["constant"] = messages["undefined"] = TOO_FEW_EVENTS + (
            "" if estimates.surrogate else " SurrogateIndices with that threshold needs far fewer."
        )
    caveats = [
        message.format(
            subject_of(names, outputs), rows=_rows_to_try(estimates, flags[kind], of_event)
        )
        for kind, message in messages.items()
        if (names := _flagged(flags[kind], outputs))
    ]
    return (
        caveats
        + _out_of_bounds(estimates, outputs)
        + _poor_surrogate(estimates, outputs)
        + ([] if of_event else _unchecked_surrogate(estimates, outputs))
        + list(estimates.caveats)
    )


def _rows_to_try(estimates: Estimates, flags: Array, of_event: bool = False) -> str:
    """For an event, enough to draw it ten times. One that never occurred is taken as due once."""
    n_rows = max(int(estimates.rows.max()), 1)
    wanted = float(MORE_RUNS * n_rows)
    if of_event and "mean" in estimates.quantities:
        p = np.nan_to_num(estimates.quantities["mean"].value[flags])
        wanted = max(wanted, ENOUGH_EVENTS / max(np.minimum(p, 1 - p).min(), 1 / n_rows))
    return f"{2 ** math.ceil(math.log2(wanted)):,} {'runs' if estimates.surrogate else 'rows'}"


def _poor_surrogate(estimates: Estimates, outputs: Sequence[Any]) -> list[str]:
    if (report := estimates.surrogate) is None:
        return []
    is_poor = report.r2 < 1 - POOR_SURROGATE
    if (noise := estimates.quantities.get("noise_share")) is not None:
        # It must miss that much of the mean response, and by more than the noise could feign.
        missed = report.missed.value - report.missed.low.std_error * noise.value
        is_poor &= missed > POOR_SURROGATE * (1 - noise.value)
    if not is_poor.any():
        return []
    least = f"{'as low as ' if is_poor.sum() > 1 else ''}{report.r2[is_poor].min():z.2f}"
    return [
        f"{subject_of(flagged(outputs, is_poor), outputs)} is poorly predicted by the surrogate: "
        f"its held-out R² is {least}. "
        f"Read worst_case, and do not rank the inputs by the estimates. Try "
        f"{_rows_to_try(estimates, is_poor)}, or SobolIndices, which needs no surrogate."
        + (" If the model is noisy, set stochastic=True." if noise is None else "")
    ]


def _unchecked_surrogate(estimates: Estimates, outputs: Sequence[Any]) -> list[str]:
    whole = estimates.quantities.get("total_variance")
    if estimates.surrogate is None or not isinstance(whole, Bracketed):
        return []
    checked = whole.low.value - np.broadcast_to(whole.extrapolation, whole.low.steps.shape)[0]
    is_unchecked = checked < (1 - MOST_UNCHECKED) * whole.value
    # A rough fit may also make variance up between the runs, where inputs meet as in none of them.
    report = estimates.surrogate
    is_unchecked |= (report.r2 < 1 - TRUSTED) & (report.inflation > 1 / (1 - MOST_UNCHECKED))
    if not (names := flagged(outputs, is_unchecked & ~estimates.diagnosis.doubtful)):
        return []
    return [
        f"{subject_of(names, outputs)} has a surrogate with much of its variance where no run has "
        f"been. The intervals may not allow for all of that; do not rank the inputs by the "
        f"estimates. Try {_rows_to_try(estimates, is_unchecked)}, or analyse a transform such as "
        f"the logarithm."
    ]


def _out_of_bounds(estimates: Estimates, outputs: Sequence[Any]) -> list[str]:
    """One caveat for all the estimates that theory rules out. A share speaks for its variance."""
    found = {
        name: names
        for name, estimate in estimates.quantities.items()
        if not name.endswith(OF_MEAN)
        and name.removesuffix("_variance") not in estimates.quantities.keys() - {name}
        and (names := _flagged(ruled_out(estimate), outputs))
    }
    if not found:
        return []
    names = list(dict.fromkeys(name for each in found.values() for name in each))
    return [
        f"{subject_of(names, outputs)} has estimates of {listing(found)} that theory rules out: "
        f"below 0, or for a share above 1, by more than chance explains. {CAUSES}"
    ]


def impossible_sums(
    estimates: Estimates, factors: Sequence[Any], outputs: Sequence[Any], disjoint: bool
) -> Iterator[str]:
    """For independent inputs, first order is at most total and adds up to at most 1.

    Total indices and the noise's share add up to at least 1.
    """
    first, total = (estimates.quantities.get(name) for name in ("first_order", "total_order"))
    if first is None:
        return
    if total is not None and (first.value > total.value + CLEAR_EXCESS).any():
        least, most = (
            first.value - simultaneous_half_widths(first)[0],
            total.value + simultaneous_half_widths(total)[1],
        )
        if (crossed := least > most + CLEAR_EXCESS).any():
            inputs = flagged(factors, crossed.any(axis=-1))
            yield (
                f"{subject_of(_flagged(crossed, outputs), outputs)} has a first-order index above "
                f"the total one for {listing(inputs, 5)}, which theory rules out. {CAUSES}"
            )
    if total is not None:
        noise = estimates.quantities.get("noise_share")
        shares = [total] if noise is None else [total, noise]
        if (np.vstack([e.value for e in shares]).sum(axis=0) < 1 - CLEAR_EXCESS).any():
            most = np.vstack([e.value + simultaneous_half_widths(e)[1] for e in shares]).sum(axis=0)
            if names := _flagged(most < 1 - CLEAR_EXCESS, outputs):
                yield (
                    f"{subject_of(names, outputs)} has total indices that add up to less than 1, "
                    f"which theory rules out. {CAUSES}"
                )
    if disjoint and (first.value.sum(axis=0) > 1 + CLEAR_EXCESS).any():
        least = (first.value - simultaneous_half_widths(first)[0]).sum(axis=0)
        if names := _flagged(least > 1 + CLEAR_EXCESS, outputs):
            yield (
                f"{subject_of(names, outputs)} has first-order indices that add up to more than "
                f"1, which theory rules out. {CAUSES}"
            )


def no_noise_seen(estimates: Estimates) -> list[str]:
    noise = estimates.quantities.get("noise_variance")
    if noise is None or noise.value.any():
        return []
    if isinstance(noise, Bracketed) and noise.high.value.any():
        return [
            "stochastic=True, but no runs at the same inputs differ, so the noise cannot be told "
            "from what the surrogate misses. The intervals allow for both. Run some inputs twice."
        ]
    return [
        "stochastic=True, but runs at the same inputs never differed. If func is noisy, it repeats "
        "itself: do not seed inside it, and draw the noise anew for each run."
    ]
