"""Runs of a surrogate that keep some inputs of other runs, and draw the rest given those."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._models.copula import Copula, to_unit
from .._models.law import Law
from .._models.marginals import Marginal
from .._surrogates.runs import Runs, Values
from .._types import Array


class Redrawer:
    """Draws inputs for a surrogate. ``marginals`` are those of the law's columns."""

    def __init__(self, law: Law, marginals: Sequence[Marginal]) -> None:
        self.law, self.marginals = law.for_surrogates, marginals
        self.copula: Copula | None = None  # of the linked inputs alone
        self.linked: Array = np.zeros(0, dtype=int)  # the coordinates that are correlated
        self.columns: list[int] = []  # the columns that those belong to
        self.width = len(law)  # the uniform numbers that one redraw takes
        self.cost = 1.0  # of a redraw, over that for independent inputs
        if law.copula is not None:
            self.linked = np.flatnonzero(np.count_nonzero(law.copula.matrix, axis=0) > 1)
            self.columns = [law.names.index(law.owners[j]) for j in self.linked]
            matrix = law.copula.matrix[np.ix_(self.linked, self.linked)]
            self.copula = Copula(matrix, [law.marginals[int(j)] for j in self.linked])
            self.width += self.copula.n_spare
            self.cost += self.copula.n_spare / 2 + len(self.linked) ** 2 / 100

    def draws(self, u: Array) -> Runs:
        """From ``(runs, coordinates)`` independent uniform numbers."""
        law = self.law
        if not law.is_plain or any(marginal.discrete for marginal in self.marginals):
            return Runs.at(self.marginals, law.combined(law.joint_draws(u)))
        return Runs.at_ranks(
            self.marginals, u if law.copula is None else to_unit(law.copula.scores(u))
        )


class Redraws:
    """Of the runs ``base``. All use the same ``(runs, width)`` numbers u, so they differ little."""

    def __init__(self, redrawer: Redrawer, base: Runs, u: Array) -> None:
        self.redrawer, self.base = redrawer, base
        own, self.spare = np.split(u, [len(redrawer.law)], axis=1)
        self.fresh = redrawer.draws(own)
        if (copula := redrawer.copula) is not None:
            linked = [base[j] for j in redrawer.columns]
            self.fresh_scores = copula.scores(own[:, redrawer.linked])
            self.scores = special.ndtri(np.column_stack([values.u for values in linked]))
            x = [
                v.x if confined else v.u
                for v, confined in zip(linked, copula.confined, strict=True)
            ]
            self.cells = copula.cells(np.column_stack(x), copula.confined)

    def keeping(self, kept: Array) -> Runs:
        """Runs with the base's inputs where ``kept``, and the others drawn given those.

        ``kept`` is a mask of columns, or one for each run.
        """
        copula = self.redrawer.copula
        if copula is None or not (given := kept[..., self.redrawer.columns]).any() or given.all():
            return self.base.mixed(kept, self.fresh)
        scores = copula.conditional(given, self.scores, self.fresh_scores, self.cells, self.spare)
        moved = dict(self.fresh.values)
        for j, u in zip(self.redrawer.columns, to_unit(scores.T.copy()), strict=True):
            marginal = self.redrawer.marginals[j]
            if marginal.discrete:
                moved[j] = Values(marginal, marginal.quantile(u))
            else:
                moved[j] = Values(marginal, u=u)
        return self.base.mixed(kept, Runs(moved, self.base.size))
