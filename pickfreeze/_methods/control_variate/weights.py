"""The weight that a control variate has earned.

A surrogate that fits poorly adds noise. So each estimate blends its plain and its adjusted terms,
first with the weight that minimises the blend's variance between rows. Sobol' points remove much of
that variance by themselves, often the very part that a surrogate removes. So there the variance
between segments of the sequence has the last word: unless it shows a clear gain, over all indices
at once, the weights shrink to zero.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..._inference.formula import Formula, Share
from ..._inference.sums import Linearized, Sums, Terms
from ..._utils.types import Array

SEGMENTS, LONG_SEGMENTS = 16, 4
LEAST_VARIANCE = 1e-24  # of a share's variance
# The estimated gains at which a control starts to count, and counts in full. On Sobol' points the
# estimate is generous, since the whole sequence is better balanced than its segments are, and the
# more so the longer it is: these are for 512 rows, and grow with the fourth root of the rows.
RANDOM_GAINS, BALANCED_GAINS = (1.05, 1.15), (1.8, 3.5)


def side_by_side(adjusted: Terms, plain: Terms) -> Terms:
    """The adjusted terms, then their gaps: what each lacks of the plain one. That has mean zero."""
    return {**adjusted, **{f"gap in {name}": plain[name] - t for name, t in adjusted.items()}}


@dataclass(frozen=True)
class Weights:
    """Between the plain terms (0) and the adjusted ones (1)."""

    by_table: dict[str, Array]  # (*cells,)
    mean: Array  # (outputs,), over each one's indices
    gain: Array  # (outputs,)
    if_rare: dict[str, Array]  # as by_table, but where no run has changed, the shrinkage alone

    def for_rare_rows(self) -> Weights:
        return replace(self, by_table=self.if_rare)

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


class _Blend:
    """One table's main estimate, as a function of its `side_by_side` terms.

    A blend is the adjusted estimate plus a share of the gap. The share with the least variance is
    −Cov(adjusted, gap) / Var(gap), as for any control variate. The weight is 1 less that share.
    """

    def __init__(self, sums: Sums, estimate: Linearized, certain: Array) -> None:
        self.sums = sums
        slope = np.nan_to_num(estimate.gradient, posinf=0, neginf=0)
        zero = np.zeros(slope.shape[:-1])
        no_slope = np.zeros_like(slope)
        adjusted = Linearized(zero, np.concatenate([slope, no_slope], axis=-1))
        gap = Linearized(zero, np.concatenate([no_slope, slope], axis=-1))
        best_share_of_gap = _ratio(-sums.covariance(adjusted, gap), sums.covariance(gap, gap), 1.0)
        certain = certain | (sums.covariance(adjusted, adjusted) <= LEAST_VARIANCE)
        self.best_weight = np.where(certain, 1.0, 1 - np.clip(best_share_of_gap, 0, 1))
        self._plain, self._removed = adjusted + gap, gap * self.best_weight
        self.is_idle = sums.covariance(self._plain, self._plain) <= LEAST_VARIANCE

    def variance(self, shrinkage: Array | float, segments: int | None) -> Array:
        """With the best weight so shrunk: ``(cells, outputs)``, between segments or rows."""
        x = self._plain - self._removed * shrinkage
        if segments is None:
            return _by_cell(self.sums.covariance(x, x))
        return _by_cell(_coarser(self.sums, segments).label_covariance(x, x))


def choose_weights(
    formula: Formula,
    sums: Mapping[str, Sums],
    offset: Array,
    balanced: bool,
    certain: Array,
) -> Weights:
    """From sums of `side_by_side` terms, labelled by their segment of the sequence.

    Each cell of each table first gets the weight that minimises its variance between rows. All of
    an output's weights are then multiplied by one factor, the shrinkage factor, which rises from 0
    to 1 with the gain that they bring to its indices together.

    ``certain`` flags the outputs whose adjusted terms are known to be the better ones.
    """
    adjusted_sums = {table: both.first(len(both.names) // 2) for table, both in sums.items()}
    quantities = formula.quantities(adjusted_sums, offset)
    shares = [share for share in quantities.values() if isinstance(share, Share) and share.is_main]
    blends = {share.table: _Blend(sums[share.table], share.value, certain) for share in shares}
    indices = list(blends.values())
    blends["all"] = _Blend(sums["all"], quantities["total_variance"].value, certain)
    # If the draws never varied, a blend would be a fraction of the truth, with no error to show it.
    earned = _shrinkage(indices, sums["all"].n, balanced) * ~blends["all"].is_idle
    shrinkage = np.where(certain, 1.0, earned)
    return Weights(
        by_table={table: blend.best_weight * shrinkage for table, blend in blends.items()},
        mean=_mean_weight(indices, shrinkage),
        gain=_gain(indices, shrinkage, SEGMENTS if balanced else None),
        if_rare={t: np.where(b.is_idle, 1.0, b.best_weight) * shrinkage for t, b in blends.items()},
    )


def _shrinkage(indices: list[_Blend], n_rows: Array, balanced: bool) -> Array:
    """For each output, the factor from 0 to 1 on all its weights."""
    if not balanced:
        return np.interp(_gain(indices, 1.0, None), RANDOM_GAINS, [0, 1])
    gain = np.minimum(_gain(indices, 1.0, SEGMENTS), _gain(indices, 1.0, LONG_SEGMENTS))
    generosity = (np.maximum(n_rows, 128) / 512) ** 0.25
    return np.interp(gain / generosity, BALANCED_GAINS, [0, 1])


def _gain(indices: list[_Blend], shrinkage: Array | float, segments: int | None) -> Array:
    """For each output, all indices' summed variance without the control, over that with it."""
    before = np.vstack([index.variance(0.0, segments) for index in indices]).sum(axis=0)
    after = np.vstack([index.variance(shrinkage, segments) for index in indices]).sum(axis=0)
    return _ratio(before, np.maximum(after, before * 1e-30), 1.0)


def _mean_weight(indices: list[_Blend], shrinkage: Array) -> Array:
    """For each output. An index counts by how much it needs a control: by its plain variance."""
    weights = np.vstack([_by_cell(index.best_weight * shrinkage) for index in indices])
    need = np.vstack([index.variance(0.0, None) for index in indices])
    return _ratio((weights * need).sum(axis=0), need.sum(axis=0), 0.0)


def _coarser(sums: Sums, segments: int) -> Sums:
    """With neighbouring segments joined, so that so many are left."""
    counts, totals = (
        each.reshape(*each.shape[:-1], segments, -1).sum(axis=-1)
        for each in (sums.label_counts, sums.label_totals)
    )
    return replace(sums, label_counts=counts, label_totals=totals)


def _by_cell(table: Array) -> Array:
    return table.reshape(-1, table.shape[-1])


def _ratio(top: Array, bottom: Array, otherwise: float) -> Array:
    return np.where(bottom > 0, top / np.where(bottom > 0, bottom, 1.0), otherwise)
