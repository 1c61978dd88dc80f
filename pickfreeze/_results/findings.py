"""What a study hands over, and the results that are made of it."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from .._inference.estimates import AnyEstimate, Bracketed, Estimates, SurrogateReport
from .._inference.events import Events
from .._inference.intervals import error_budget, with_interval
from .._utils.checks import flagged, listing
from .._utils.labels import labels_of, text_of
from .._utils.names import NamedOutput, Names
from .._utils.types import Array
from .base import Result
from .index_views import BY_INPUT
from .indices import IndexResult
from .morris import MorrisResult
from .numbers import ENDS, ESTIMATE, LOW, given_number, longer_side, plain_number, widths
from .of_distribution import DistributionResult
from .scalar import MomentResult, VarianceResult
from .value import ValueResult

# The plain lines under a printed result. Unlike caveats, they cast no doubt on it.

MOST_EVENT_LINES = 6
SHARES = ("first_order", "total_order", "shapley", "explained_share")


def notes_of(
    numbers: Mapping[str, Array],
    outputs: Sequence[Any],
    events: Events | None,
    n_draws: int | None,
    level: float,
    threshold: float | None,
) -> tuple[str, ...]:
    """``n_draws`` counts the independent draws of the inputs, if the study made them."""
    on_events = [] if events is None else _on_all_events(events, numbers, outputs, threshold)
    return (*on_events, *(_on_unseen(numbers, n_draws, level) if n_draws else ()))


def _on_all_events(
    events: Events, numbers: Mapping[str, Array], outputs: Sequence[Any], threshold: float | None
) -> list[str]:
    two_valued, lines = np.flatnonzero(events.two_valued).tolist(), []
    for k in two_valued[:MOST_EVENT_LINES]:
        subject = "The output" if len(outputs) == 1 else f"Output {outputs[k]!r}"
        lines.append(_on_events(events, k, numbers, subject, threshold))
    if len(two_valued) > MOST_EVENT_LINES:
        lines.append(f"{len(two_valued) - MOST_EVENT_LINES:,} more outputs had two values.")
    return lines


def _on_events(
    events: Events, k: int, numbers: Mapping[str, Array], subject: str, threshold: float | None
) -> str:
    """The event is the value 1 of an output with 0 and 1, and else the rarer value."""
    low, high, n_low, n_high = events.low[k], events.high[k], events.n_low[k], events.n_high[k]
    is_high = (low, high) == (0, 1) or n_high <= n_low
    event, other, count = (high, low, n_high) if is_high else (low, high, n_low)
    probability = f"{count / (n_low + n_high):.3g}"
    if "mean" in numbers and np.isfinite(mean := numbers["mean"][k, 0]).all():
        estimate, _, *ends = (mean - other) / (event - other)
        start, end = np.clip(sorted(ends), 0, 1)
        probability = f"{estimate:z.3g}"
        if f"{start:z.3g}" != f"{end:z.3g}":
            probability += f" [{start:z.3g}, {end:z.3g}]"
    what = (
        f"had two values in these runs. It is {plain_number(event, 6)}"
        if threshold is None
        else f"exceeds {given_number(threshold)}"
    )
    return (
        f"{subject} {what} with probability {probability}; "
        f"{count:,} such {'event was' if count == 1 else 'events were'} seen in "
        f"{n_low + n_high:,} runs."
    )


def _on_unseen(numbers: Mapping[str, Array], n_draws: int, level: float) -> list[str]:
    """What no run has seen matters once it is as large as the intervals are wide."""
    rare = 1 - (1 - level) ** (1 / n_draws)  # the probability that so many draws may all miss
    missed = (
        f"An event as rare as 1 in {1 / rare:,.0f} ({100 * rare:.2g}% of all cases) may not have "
        f"occurred in these runs, and the intervals do not allow for one."
    )
    if "evpi" in numbers:  # a value has no upper bound, so this always matters
        if not (loss := float(f"{numbers['evpi'][0, 0, ESTIMATE] / rare / 10:.0e}")) > 0:
            return [missed]
        return [
            f"{missed} For example, if it cost one option {plain_number(loss)}, the values could "
            f"move by about {plain_number(loss * rare, 2)}."
        ]
    is_narrow = any((widths(numbers[name]) < rare).any() for name in SHARES if name in numbers)
    return [missed] if is_narrow or "mu_star" in numbers else []


# From findings to results.


@dataclass(frozen=True)
class Findings:
    estimates: Estimates
    outputs: tuple[Any, ...]
    confidence_level: float
    n_samples: int
    n_evaluations: int
    n_dropped: int
    caveats: tuple[str, ...]
    events: Events | None
    n_draws: int | None = None  # the independent draws of the inputs, if the study made them
    notes: tuple[str, ...] = ()
    runs: Any = None  # a function that gives the runs back
    threshold: float | None = None
    exact_cells: bool = True  # False for runs that release 0.1.0 drew with rounded cells

    def with_caveats(self, *caveats: str) -> Findings:
        return replace(self, caveats=(*self.caveats, *caveats))


def variance_result(findings: Findings, method: str, n_inner: int | None) -> VarianceResult:
    """The first of the formula's quantities is the result's ``estimate``."""
    return VarianceResult(
        n_inner=n_inner,
        _title=f"Variance of E[f | Y], {method}",
        _headline=tuple(findings.estimates.quantities)[:1],
        **_shared_fields(findings),
    )


def moment_result(findings: Findings, order: int, central: bool, n_inner: int) -> MomentResult:
    return MomentResult(
        order=order,
        central=central,
        n_inner=n_inner,
        _title=f"{'Central' if central else 'Crude'} moment {order} of E[f | Y]",
        _headline=tuple(findings.estimates.quantities),
        **_shared_fields(findings),
    )


def index_result(
    findings: Findings, title: str, factors: tuple[Any, ...], effects: Any, dependent: bool = False
) -> IndexResult:
    estimates, shares = findings.estimates, (*BY_INPUT, "second_order", "noise_share")
    return IndexResult(
        inputs=factors,
        dependent=dependent,
        threshold=findings.threshold,
        _effects=effects,
        _title=title,
        _labels=_labels(factors, list(estimates.quantities)),
        _headline=tuple(name for name in estimates.quantities if name in shares),
        _pooled=_numbers(estimates.pooled, findings.confidence_level),
        _worst_case=_worst_case(estimates.quantities, findings.confidence_level),
        _control=asdict(estimates.control) if estimates.control else {},
        _surrogate=_of_surrogate(estimates.surrogate, findings.confidence_level),
        **_shared_fields(findings),
    )


def distribution_result(
    estimates: Estimates,
    parent: IndexResult,
    output: Any,
    limits: Mapping[float, float],
    caveats: Sequence[str],
) -> DistributionResult:
    """``limits`` has the quantiles of the parent's ``output``, by their probabilities."""
    several, level = len(parent.outputs) > 1, parent.confidence_level
    findings = Findings(
        estimates,
        tuple(limits),
        level,
        int(estimates.rows.max()),
        parent.n_evaluations,
        parent.n_dropped,
        tuple(dict.fromkeys([*caveats, *estimates.caveats])),
        events=None,
    )
    name = parent._names(output)
    title = f"Indices of the distribution{f' of {text_of(name)}' if name != 'f' else ''}"
    result = index_result(findings, title, parent.inputs, None, parent.dependent)
    then = f".of_distribution({repr(output) if several else ''})"
    provenance = parent._provenance and replace(parent._provenance, then=then)
    own = {
        "_provenance": provenance,
        "_names": parent._names,
        "_limits": np.array(list(limits.values())),
    }
    return DistributionResult(**vars(result) | own)


def morris_result(
    findings: Findings, factors: tuple[Any, ...], have_direction: Sequence[bool]
) -> MorrisResult:
    fields, lacking = _shared_fields(findings), ~np.array(have_direction)
    for name, numbers in fields["_numbers"].items():
        if name != "mu":
            numbers[..., LOW] = numbers[..., LOW].clip(min=0)
        if name != "mu_star":
            numbers[:, lacking] = np.nan
    if lacking.any():
        fields["_notes"] += (
            f"There is no mu or sigma for {listing(flagged(factors, lacking), 5)}: a category or "
            f"a Joint moves in no direction.",
        )
    labels = {name: list(factors) for name in fields["_numbers"]}
    return MorrisResult(
        inputs=factors, _title="Morris screening", _labels=labels, _headline=("mu_star",), **fields
    )


def value_result(
    findings: Findings,
    options: Sequence[Any],
    inputs: tuple[Any, ...],
    follow_up: Any,
    price: float | None,
) -> ValueResult:
    """The options have become the cells of one output."""
    found, increments = findings.estimates.pooled, follow_up.increments()
    labels = {name: list(options) for name in ("net_benefit", "shortfall", "chance_best")}
    as_one = replace(
        findings,
        estimates=replace(findings.estimates, quantities=found),
        outputs=("net benefit",),
        events=None,
    )
    return ValueResult(
        inputs=inputs,
        willingness_to_pay=price,
        _effects=follow_up,
        _increments=None if increments is None else tuple(increments),
        _title="Value of information"
        + ("" if price is None else f" at a willingness to pay of {given_number(price)}"),
        _labels=labels | ({"evppi": list(inputs)} if inputs else {}),
        _headline=tuple(name for name in ("evppi", "evsi", "evpi") if name in found),
        **_shared_fields(as_one),
    )


def _of_surrogate(report: SurrogateReport | None, level: float) -> dict[str, Array]:
    if report is None:
        return {}
    shares = {name: each for name, each in vars(report).items() if isinstance(each, Bracketed)}
    numbers = _numbers(shares, level)
    return {"r2": report.r2, "members": report.members, **numbers}


def _shared_fields(findings: Findings) -> dict[str, Any]:
    level = findings.confidence_level
    numbers = _numbers(findings.estimates.quantities, level)
    if findings.threshold is not None and findings.estimates.surrogate is None:
        numbers["mean"] = _as_probability(numbers, findings.n_draws or 1, level)
    notes = notes_of(
        numbers, findings.outputs, findings.events, findings.n_draws, level, findings.threshold
    )
    return {
        "n_samples": findings.n_samples,
        "n_evaluations": findings.n_evaluations,
        "n_dropped": findings.n_dropped,
        "confidence_level": level,
        "outputs": labels_of(findings.outputs),
        "caveats": findings.caveats,
        "_numbers": numbers,
        "_budget": _budget(findings.estimates.quantities, level),
        "_runs": findings.runs,
        "_names": Names(
            {"f": names.label} if isinstance(names := findings.outputs, NamedOutput) else {}
        ),
        "_notes": (*findings.notes, *notes),
    }


def _as_probability(numbers: Mapping[str, Array], n_draws: int, level: float) -> Array:
    """An event's mean. If the draws never or always had it, the interval is the binomial one."""
    found = numbers["mean"].copy()
    estimate = found[..., [ESTIMATE]]
    found[..., ENDS] = np.clip(found[..., ENDS], np.minimum(estimate, 0), np.maximum(estimate, 1))
    rare = 1 - ((1 - level) / 2) ** (1 / n_draws)
    never, always = [0, rare / 2, 0, rare], [1, rare / 2, 1 - rare, 1]
    one_sided = numbers["total_variance"][..., [ESTIMATE]] == 0
    return np.where(one_sided, np.where(estimate < 0.5, never, always), found)


def _numbers(estimates: Mapping[str, AnyEstimate], level: float) -> dict[str, Array]:
    """Each quantity as ``(outputs, cells, 4)``, which is how results hold them."""
    return {
        name: with_interval(estimate, level).reshape(-1, estimate.value.shape[-1], 4).swapaxes(0, 1)
        for name, estimate in estimates.items()
    }


def _worst_case(estimates: Mapping[str, AnyEstimate], level: float) -> dict[str, Array]:
    """The ends of each bracket that has a calibrated interval: ``(outputs, cells, 2)``."""
    brackets = {
        q: e.worst_case for q, e in estimates.items() if isinstance(e, Bracketed) and e.calibrated
    }
    return {q: each[..., ENDS].copy() for q, each in _numbers(brackets, level).items()}


def _budget(estimates: Mapping[str, AnyEstimate], level: float) -> dict[str, dict[str, Array]]:
    """By quantity and source, the ``(outputs, cells)`` shares of the width, unless all are 0."""
    return {
        name: {
            source: shares.reshape(-1, shares.shape[-1]).T.astype(np.float32)
            for source, shares in error_budget(estimate, level).items()
            if shares.any()
        }
        for name, estimate in estimates.items()
    }


def _labels(factors: Sequence[Any], quantities: Sequence[str]) -> dict[str, list[Any]]:
    """What `to_frame` has in its column ``input``, for each quantity that has inputs."""
    labels = {name: list(factors) for name in quantities if name.startswith(BY_INPUT)}
    for name in (name for name in quantities if name.startswith("second_order")):
        labels[name] = [f"{a}:{b}" for a, b in itertools.combinations(factors, 2)]
    return labels


def longest_sides(result: Result) -> Array:
    """For each output, how far its widest main interval reaches from its estimate."""
    numbers = np.concatenate([result._numbers[name] for name in result._headline], axis=1)
    return longer_side(numbers).max(axis=1)


def with_provenance(
    result: Result, provenance: Any, names: Names, columns: Sequence[Any]
) -> Result:
    """A Series that is computed from one column has that column's name, which is no label."""
    own = result._names.labels.get("f")
    is_label = own not in (*columns, *getattr(result, "inputs", ()), *names.labels.values())
    return replace(
        result, _provenance=provenance, _names=result._names.then(names) if is_label else names
    )


def with_history(result: Result, history: tuple[Result, ...]) -> tuple[Result, tuple[Result, ...]]:
    """The result with the smaller ones that came before it, and the history with it added."""
    earlier = tuple(each for each in history if each.n_evaluations < result.n_evaluations)
    return replace(result, _earlier=earlier), (*earlier, replace(result, _runs=None, _effects=None))
