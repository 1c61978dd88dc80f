"""Shares of all outputs together: the sum of their parts over the sum of their variances."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._types import Array
from .delta import Linearized
from .formula import Formula, Share
from .scale import Scale
from .sums import Sums, Terms, map_terms, merge


def pooled_terms(
    formula: Formula,
    sums: Mapping[str, Sums],
    scale: Scale,
    tables: Mapping[str, Terms],
    n_rows: int,
) -> dict[str, Terms]:
    """Each row's influence on the shares' parts and wholes, summed over the outputs.

    The gradients are taken at the head's centre instead of at the final mean. That moves the
    standard errors by a fraction of a percent, and spares a covariance between outputs.
    """
    at_centre = {table: replace(s, mean=np.zeros_like(s.mean)) for table, s in sums.items()}
    weights = scale.pooling_weights

    def pool(x: Linearized, terms: list[Array]) -> Array:
        slopes = np.moveaxis(np.nan_to_num(x.gradient) * weights[:, None], -1, 0)  # (p, *cells)
        pairs = zip(slopes, terms, strict=True)
        return np.sum([slope[..., None, :] @ term for slope, term in pairs], axis=0)

    found: dict[str, Terms] = {}
    for name, share in formula.quantities(at_centre, scale.offset).items():
        if isinstance(share, Share):
            terms = _without_gaps(tables[share.table], sums[share.table], n_rows)
            found[name] = {"part": pool(share.part, terms), "whole": pool(share.whole, terms)}
    return found


def _without_gaps(terms: Terms, sums: Sums, n_rows: int) -> list[Array]:
    """A row that a cell lacks has no influence on it, and the cell's other rows have more."""
    if (sums.n == n_rows).all():
        return list(terms.values())
    stacked = np.array(np.broadcast_arrays(*terms.values()))  # (p, *cells, rows)
    mean, weight = np.moveaxis(sums.mean, -1, 0)[..., None], n_rows / np.maximum(sums.n, 1)
    deviations = np.where(np.isnan(stacked).any(axis=0), 0.0, stacked - mean)
    return list(mean + deviations * weight[..., None])


@dataclass(frozen=True)
class Pool:
    """The sums of `pooled_terms` over all slabs, for each share."""

    sums: Mapping[str, Sums] = field(default_factory=dict)
    exponent: int | None = None  # of the common scale, which the first outputs to vary decide

    def after(
        self, slabs: Sequence[tuple[dict[str, Terms], int | None]], rows: Array, n_replicates: int
    ) -> Pool:
        """With more rows, from each slab's terms and the exponent of their scale."""
        if not slabs[0][0]:
            return self
        exponent = self.exponent
        if exponent is None:
            exponent = max((own for _, own in slabs if own is not None), default=None)
        shifts = [2 * ((own or 0) - (exponent or 0)) for _, own in slabs]
        sums = dict(self.sums)
        with np.errstate(all="ignore"):
            total = map_terms(
                lambda *terms: sum(map(np.ldexp, terms, shifts), np.zeros(1)),
                *(terms for terms, _ in slabs),
            )
            for name, terms in total.items():
                merge(sums, name, Sums.of_rows(terms, rows, n_replicates))
        return Pool(sums, exponent)

    def share(
        self, name: str, parts: Array, wholes: Array, scale: Scale
    ) -> tuple[Linearized, Array]:
        """The share of all outputs, from each one's part and whole; and how much each makes up."""
        known, sums = np.isfinite(parts) & np.isfinite(wholes), self.sums[name]
        weights = replace(scale, common_exponent=self.exponent).pooling_weights
        parts, wholes = (np.where(known, x, 0.0) * weights for x in (parts, wholes))
        part = Linearized(parts.sum(axis=-1, keepdims=True), sums["part"].gradient)
        whole = Linearized(wholes.sum(axis=-1, keepdims=True), sums["whole"].gradient)
        return Share(name, part, whole).value, wholes / whole.value
