"""The weight that a control variate has earned, and how far to trust its standard error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._formulas.delta import Linearized
from .._formulas.formula import Formula, Share
from .._formulas.sums import Sums, Terms
from .._types import Array

STRETCHES = 16
# The estimated gains at which a control starts to count, and counts in full. On Sobol' points the
# estimate is generous, since the whole sequence is better balanced than its stretches are, and the
# more so the longer it is: these are for 512 rows, and grow with the fourth root of the rows.
RANDOM_GAINS, BALANCED_GAINS = (1.05, 1.15), (1.8, 3.5)


def side_by_side(adjusted: Terms, plain: Terms) -> Terms:
    """The adjusted terms, then what each lacks of the plain one. That has mean zero."""
    return {**adjusted, **{f"gap in {name}": plain[name] - t for name, t in adjusted.items()}}


@dataclass(frozen=True)
class Weights:
    """Between the plain terms (0) and the adjusted ones (1)."""

    by_table: dict[str, Array]
    slopes: dict[str, Array]  # the gradient of each table's main estimate
    means: dict[str, Array]  # of the blended terms
    mean: Array  # for each output, over its indices
    gain: Array

    def any(self) -> bool:
        return any(weights.any() for weights in self.by_table.values())

    def blend(self, adjusted: Mapping[str, Terms], plain: Mapping[str, Terms]) -> dict[str, Terms]:
        return {
            table: {
                name: term + (1 - self.by_table[table][..., None]) * (plain[table][name] - term)
                for name, term in terms.items()
            }
            for table, terms in adjusted.items()
        }

    def influence(self, table: str, terms: Terms) -> Array:
        """What each row of blended terms adds to the error of the table's main estimate."""
        slopes, means = self.slopes[table][..., None], self.means[table][..., None]
        parts = (slopes[..., p, :] * (t - means[..., p, :]) for p, t in enumerate(terms.values()))
        return sum(parts, np.zeros(1))


def choose_weights(
    formula: Formula, sums: Mapping[str, Sums], offset: Array, balanced: bool
) -> Weights:
    """From sums of `side_by_side` terms, labelled by their stretch of the sequence.

    Each estimate first gets the weight that minimises its variance between rows. Sobol' points
    remove much of that variance by themselves, often the very part that a surrogate removes. So
    there the variance between stretches has the last word, over all indices at once.
    """
    quantities = formula.quantities({t: _first_half(s) for t, s in sums.items()}, offset)
    targets = {q.table: q.value for q in quantities.values() if isinstance(q, Share)}
    indices = list(targets)
    targets["all"] = quantities["total_variance"].value
    slopes = {table: np.nan_to_num(x.gradient, posinf=0, neginf=0) for table, x in targets.items()}
    weights, plain, gaps = {}, {}, {}
    for table, slope in slopes.items():
        s, value = sums[table], np.zeros(slope.shape[:-1])
        adjusted = Linearized(value, np.concatenate([slope, 0 * slope], axis=-1))
        gap = Linearized(value, np.concatenate([0 * slope, slope], axis=-1))
        rest = _ratio(-s.covariance(adjusted, gap), s.covariance(gap, gap), 1.0)
        weights[table] = 1 - np.clip(rest, 0, 1)
        plain[table], gaps[table] = adjusted + gap, gap * weights[table]

    def variance(trust: Array | float, stretches: int) -> Array:
        """Summed over all indices; between rows if there are no stretches."""
        left = {table: plain[table] - gaps[table] * trust for table in indices}
        if not stretches:
            return _over_cells([sums[t].covariance(x, x) for t, x in left.items()]).sum(axis=0)
        parts = [_coarser(sums[t], stretches).label_covariance(x, x) for t, x in left.items()]
        return _over_cells(parts).sum(axis=0)

    def gain(trust: Array | float, stretches: int) -> Array:
        before = variance(0.0, stretches)
        return _ratio(before, np.maximum(variance(trust, stretches), before * 1e-30), 1.0)

    if balanced:
        generosity = (np.maximum(sums["all"].n, 128) / 512) ** 0.25
        least_gain = np.minimum(gain(1.0, STRETCHES), gain(1.0, 4))
        trust = np.interp(least_gain / generosity, BALANCED_GAINS, [0, 1])
    else:
        trust = np.interp(gain(1.0, 0), RANDOM_GAINS, [0, 1])
    weights = {table: weight * trust for table, weight in weights.items()}
    means = {}
    for table, weight in weights.items():
        of_adjusted, of_gap = np.split(sums[table].mean, 2, axis=-1)
        means[table] = of_adjusted + (1 - weight[..., None]) * of_gap
    used = _over_cells([weights[t] for t in indices])
    need = _over_cells([sums[t].covariance(plain[t], plain[t]) for t in indices])
    mean = _ratio((used * need).sum(axis=0), need.sum(axis=0), 0.0)
    return Weights(weights, slopes, means, mean, gain(trust, STRETCHES * balanced))


def widening_for(effective_rows: Array) -> Array:
    """How much a standard error grows if so few rows carry it.

    A good surrogate leaves its residuals in the inputs' tails and corners, where few rows fall.
    The factor turns a normal 95% interval into Student's with that many degrees of freedom.
    """
    return special.stdtrit(np.maximum(effective_rows, 1.5), 0.975) / special.ndtri(0.975)


def widening_for_tails(gain: Array, kurtosis: Array) -> Array:
    """A further factor, from 1 to 3, if inputs are unbounded. ``kurtosis`` is the residuals'.

    The better a surrogate fits the rows, and the less its residuals look like noise, the more of
    its error lies beyond the outermost row, where no standard error can see it. The constants are
    empirical, from the coverage benchmark's lognormal and heavy-tailed inputs.
    """
    return np.clip(np.minimum(np.cbrt(gain / 10), kurtosis / 5), 1, 3)


def _first_half(sums: Sums) -> Sums:
    p = len(sums.names) // 2
    return replace(
        sums, names=sums.names[:p], mean=sums.mean[..., :p], comoment=sums.comoment[..., :p, :p]
    )


def _coarser(sums: Sums, stretches: int) -> Sums:
    counts, totals = (
        each.reshape(*each.shape[:-1], stretches, -1).sum(axis=-1)
        for each in (sums.label_counts, sums.label_totals)
    )
    return replace(sums, label_counts=counts, label_totals=totals)


def _over_cells(tables: list[Array]) -> Array:
    return np.vstack([table.reshape(-1, table.shape[-1]) for table in tables])


def _ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)
