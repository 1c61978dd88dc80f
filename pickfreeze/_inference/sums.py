r"""Mergeable sums of per-row terms, and the delta method on their means.

For an estimate g of the means of N rows' terms, whose covariance is Σ,

.. math:: \operatorname{Var} g \approx \nabla g^\top \Sigma\, \nabla g / N

References
----------
Chan, Golub and LeVeque (1983), "Algorithms for computing the sample variance: analysis and
recommendations", The American Statistician 37, 242–247.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.pickles import Stored
from .._utils.types import Array

# The delta method: arithmetic on means that carries its own gradient.


@dataclass(frozen=True)
class Linearized:
    """A smooth function of ``p`` means, with its gradient in them.

    Formulas are written as in the paper, on these instead of on floats, and the gradient that
    gives the standard error comes along. ``gradient`` has the shape ``value.shape + (p,)``.
    """

    value: Array
    gradient: Array

    __array_ufunc__ = None  # so that ``array * self`` reaches ``__rmul__``

    def __add__(self, other: Linearized | Array | float) -> Linearized:
        if isinstance(other, Linearized):
            return Linearized(self.value + other.value, self.gradient + other.gradient)
        return Linearized(self.value + other, self.gradient)

    def __sub__(self, other: Linearized | Array | float) -> Linearized:
        return self + other * -1.0

    def __mul__(self, other: Linearized | Array | float) -> Linearized:
        if isinstance(other, Linearized):
            gradient = (self * other.value).gradient + (other * self.value).gradient
            return Linearized(self.value * other.value, gradient)
        return Linearized(self.value * other, self.gradient * np.asarray(other)[..., None])

    def __truediv__(self, other: Linearized | Array | float) -> Linearized:
        if isinstance(other, Linearized):
            ratio = self.value / other.value
            return Linearized(ratio, (self - other * ratio).gradient / other.value[..., None])
        return self * (1.0 / other)

    def __pow__(self, power: int) -> Linearized:
        slope = power * self.value ** max(power - 1, 0)
        return Linearized(self.value**power, self.gradient * slope[..., None])

    def __radd__(self, other: Array | float) -> Linearized:
        return self + other

    def __rmul__(self, other: Array | float) -> Linearized:
        return self * other


# The count, means and co-moments of per-row terms.

Terms = Mapping[str, Array]
"""Named per-row terms. Rows run along the last axis; the other axes broadcast to the cells."""


@dataclass(frozen=True)
class Sums(Stored):
    """What some rows of ``p`` terms leave behind, for each cell (an output, or an index).

    A term that needs a failed run is NaN. Its cell then goes without that row, and the other cells
    keep it. Rows may carry labels, such as their scramble. Each label's total is kept.
    """

    names: tuple[str, ...]
    n: Array  # (*cells,) the rows that each cell has, as floats
    mean: Array  # (*cells, p)
    comoment: Array  # (*cells, p, p)
    label_counts: Array  # (*cells, labels), or (labels,) if all cells have the same rows
    label_totals: Array  # (*cells, p, labels)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Before 0.4.0, a moment had further terms, such as "h1·h2", after its own."""
        vars(self).update(state)
        if "h1·h1" in self.names:
            vars(self).update(vars(self.first(self.names.index("h1·h1"))))

    def first(self, p: int) -> Sums:
        """Those of the first p terms."""
        mean, comoment = self.mean[..., :p], self.comoment[..., :p, :p]
        totals = self.label_totals[..., :p, :]
        return Sums(self.names[:p], self.n, mean, comoment, self.label_counts, totals)

    @classmethod
    def of(cls, terms: Terms, labels: Array | None = None, n_labels: int = 0) -> Sums:
        *cells, n_rows = np.broadcast_shapes(*(np.shape(term) for term in terms.values()))
        stacked = np.empty((*cells, len(terms), n_rows))
        for i, term in enumerate(terms.values()):
            stacked[..., i, :] = term
        members = np.empty((n_rows, 0)) if labels is None else np.eye(n_labels)[labels]
        mean = stacked.mean(axis=-1)
        if np.isnan(mean).any():
            present = np.asarray(~np.isnan(stacked).any(axis=-2, keepdims=True))  # (*cells, 1, n)
            np.copyto(stacked, 0.0, where=~present)
            n, counts = present.sum(axis=(-2, -1)).astype(float), present[..., 0, :] @ members
            totals = stacked @ members
            mean = stacked.sum(axis=-1) / np.maximum(n, 1)[..., None]
            stacked -= mean[..., None] * present
        else:
            n, counts = np.full(cells, float(n_rows)), members.sum(axis=0)
            totals = stacked @ members
            stacked -= mean[..., None]
        return cls(tuple(terms), n, mean, _products(stacked), counts, totals)

    @classmethod
    def of_rows(cls, terms: Terms, rows: Array, n_replicates: int) -> Sums:
        """Replicates take turns along the rows, and are the labels."""
        if n_replicates == 1:
            return cls.of(terms)
        return cls.of(terms, rows % n_replicates, n_replicates)

    def __add__(self, other: Sums) -> Sums:
        """Merge by the update of Chan, Golub and LeVeque, which subtracts no large sums."""
        n, step = self.n + other.n, other.mean - self.mean
        share = other.n / np.maximum(n, 1)
        between = step[..., :, None] * step[..., None, :] * (self.n * share)[..., None, None]
        return Sums(
            self.names,
            n,
            self.mean + step * share[..., None],
            self.comoment + other.comoment + between,
            self.label_counts + other.label_counts,
            self.label_totals + other.label_totals,
        )

    def __getitem__(self, name: str) -> Linearized:
        """The mean of one term."""
        i = self.names.index(name)
        gradient = np.zeros_like(self.mean)
        gradient[..., i] = 1.0
        return Linearized(self.mean[..., i], gradient)

    def covariance(self, x: Linearized, y: Linearized) -> Array:
        """The covariance of two estimates, if rows are independent."""
        product = np.einsum("...p,...pq,...q->...", x.gradient, self.comoment, y.gradient)
        return product / np.maximum(self.n * (self.n - 1), 1)

    def label_covariance(self, x: Linearized, y: Linearized) -> Array:
        """The covariance of two estimates, if only rows of different labels are independent."""
        deviations = self.label_totals - self.mean[..., None] * self.label_counts[..., None, :]
        dx, dy = (np.einsum("...p,...pl->...l", z.gradient, deviations) for z in (x, y))
        labels = np.maximum(np.count_nonzero(self.label_counts, axis=-1), 2)
        return (dx * dy).sum(axis=-1) * labels / (labels - 1) / np.maximum(self.n, 1) ** 2

    @property
    def labelled(self) -> bool:
        return self.label_counts.shape[-1] > 0

    def std_error(self, x: Linearized) -> Array:
        covariance = self.label_covariance if self.labelled else self.covariance
        return np.sqrt(np.maximum(covariance(x, x), 0.0))

    @property
    def degrees_of_freedom(self) -> Array:
        units = np.count_nonzero(self.label_counts, axis=-1) if self.labelled else self.n
        return np.maximum(units - 1, 1)

    def influence(self, x: Linearized, terms: Terms) -> Array:
        """How far each row of ``terms`` moves the estimate x, times n: ``(*cells, rows)``."""
        influences = (
            x.gradient[..., i, None] * (terms[name] - self.mean[..., i, None])
            for i, name in enumerate(self.names)
        )
        return sum(influences, np.zeros(1))


def _products(terms: Array) -> Array:
    """From ``(*cells, p, rows)``, each pair of terms' sum of products: ``(*cells, p, p)``."""
    if terms.shape[-1] < 4096:
        return terms @ terms.swapaxes(-1, -2)
    p = terms.shape[-2]  # for few, long rows, dot products beat a matrix product
    products = np.empty((*terms.shape[:-1], p))
    for i in range(p):
        dots = (terms[..., i:, None, :] @ terms[..., i, None, :, None])[..., 0, 0]
        products[..., i, i:] = products[..., i:, i] = dots
    return products


def merge(into: dict[str, Any], name: str, more: Any) -> None:
    into[name] = into[name] + more if name in into else more


def mean_of_available(versions: Sequence[Array]) -> Array:
    """The mean of several versions of one term, without those that a failed run has made NaN."""
    if len(versions) == 1:
        return versions[0]
    total = sum(versions[1:], versions[0])
    if not np.isnan(total).any():
        return total / len(versions)
    stacked = np.array(np.broadcast_arrays(*versions))
    count = np.count_nonzero(~np.isnan(stacked), axis=0)
    return np.nansum(stacked, axis=0) / np.where(count > 0, count, np.nan)


def map_terms(
    function: Callable[..., Array], *tables: Mapping[str, Mapping[str, Any]]
) -> dict[str, Terms]:
    """Apply ``function`` to each term, with that term of every set of tables as arguments."""
    return {
        table: {name: function(*(each[table][name] for each in tables)) for name in terms}
        for table, terms in tables[0].items()
    }


def join_terms(parts: Sequence[Mapping[str, Terms]], axis: int) -> dict[str, Terms]:
    """Join sets of tables along the rows (-1) or the outputs (-2)."""
    if len(parts) == 1:
        return dict(parts[0])
    return map_terms(lambda *terms: np.concatenate(terms, axis=axis), *parts)
