"""The variance that an expansion takes from values of an input which no run has reached.

Its variances are integrals over each input's whole range, so they assume that the model goes on
beyond the outermost run as it does before. For an input with a long tail or an outlier, that can be
most of the variance, and a cap in the model would remove it without a trace in the residuals. So
the intervals allow for the model being flat out there.
"""

from __future__ import annotations

import numpy as np

from .._formulas.formula import Unseen
from .._surrogates.basis import Basis, descending
from .._surrogates.expansion import Expansion
from .._types import Array
from .doubts import LONG_TAIL, TIMES_PROBABILITY

DEPTHS = 0.7 ** np.arange(48)  # of the edges of a rule for a tail, as parts of its probability
BODY = (np.arange(128) + 0.5) / 128


class Tails:
    """Both tails of every long-tailed input, beyond what the 2n draws of n rows reach."""

    def __init__(self, basis: Basis, members: Array, n_rows: int) -> None:
        self.basis, self.members, self.p = basis, members, 1 / (2 * n_rows)
        depth = np.maximum(self.p * np.r_[1.0, np.sqrt(DEPTHS[1:] * DEPTHS[:-1])], 1e-15)
        self.u = np.array([depth, 1 - depth])  # (sides, nodes); a side's first node is its edge
        self.weights = self.p * np.r_[0.0, -np.diff(DEPTHS)]
        may_grow = sorted({j for j, family in basis.families if family.variable != "u"})
        self.x = {j: x for j in may_grow if (x := self._if_long(j)) is not None}

    def _if_long(self, j: int) -> Array | None:
        """The input's values at the nodes."""
        marginal = self.basis.marginals[j]
        if not marginal.ordered:
            return None
        x, body = marginal.quantile(self.u), marginal.quantile(BODY)
        with np.errstate(all="ignore"):
            squares = (x - body.mean()) ** 2
            beyond = ((squares - squares[:, :1]) @ self.weights).sum()
            share = beyond / (beyond + body.var())
        return x if share > max(LONG_TAIL, TIMES_PROBABILITY * self.p) else None

    def of(self, expansion: Expansion) -> Unseen:
        members, n_outputs = self.members, len(expansion.outputs)
        alone, in_all, mean = np.zeros((3, members.shape[1], n_outputs))
        for j in self.x:
            alone[j], in_all[j], mean[j] = self._of_input(expansion, j)
        is_group = members.sum(axis=1, keepdims=True) > 1
        first = np.where(is_group, members @ in_all, members @ alone)
        return Unseen(first, members @ in_all, in_all.sum(axis=0), mean.sum(axis=0))

    def _of_input(self, expansion: Expansion, j: int) -> tuple[Array, Array, Array]:
        """What flat tails take from input j's main effect, from all its terms, and from the mean.

        Terms with the same partner, the product of the other inputs' polynomials, form one function
        of input j. The partners are orthonormal, so their variances add.
        """
        basis = self.basis
        alone, in_all, mean = np.zeros((3, len(expansion.outputs)))
        is_own = basis.input_of[expansion.terms] == j
        at = np.flatnonzero(is_own.any(axis=1))
        partners = descending(np.where(is_own, 0, expansion.terms)[at])
        values = self._polynomials(expansion.terms[is_own], j)  # (terms, sides, nodes)
        for partner in np.unique(partners, axis=0):
            own = (partners == partner).all(axis=1)
            g = np.tensordot(expansion.coefficients[at[own]], values[own], axes=(0, 0))
            lost, shift = (abs(((h - h[..., :1]) @ self.weights).sum(axis=-1)) for h in (g**2, g))
            in_all += lost
            if not partner.any():
                alone, mean = lost, shift
        return alone, in_all, mean

    def _polynomials(self, numbers: Array, j: int) -> Array:
        basis, values = self.basis, np.empty((len(numbers), *self.u.shape))
        for family in np.unique(basis.family_of[numbers]):
            own = basis.family_of[numbers] == family
            degrees = basis.degree_of[numbers[own]]
            values[own] = basis.families[family][1](self.u, self.x[j], degrees.max())[degrees - 1]
        return values
