"""Shares of all outputs together: the sum of their parts over the sum of their variances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .._types import Array
from .delta import Linearized
from .formula import Formula, Share
from .scale import Scale
from .sums import Sums, Terms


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


def pooled_share(share: Share, sums: Sums, scale: Scale) -> tuple[Linearized, Array]:
    """The share of all outputs, on `pooled_terms`; and how much of it each output makes up."""
    known = np.isfinite(share.part.value) & np.isfinite(share.whole.value)
    parts, wholes = (
        np.where(known, x.value, 0.0) * scale.pooling_weights for x in (share.part, share.whole)
    )
    part = Linearized(parts.sum(axis=-1, keepdims=True), sums["part"].gradient)
    whole = Linearized(wholes.sum(axis=-1, keepdims=True), sums["whole"].gradient)
    return Share(share.table, part, whole).value, wholes / whole.value
