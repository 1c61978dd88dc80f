"""The ANOVA components of any surrogate, for any inputs, from cheap pick-freeze rows.

A row has a base run, and redraws of it that keep some of its inputs. Given the base run, a
difference of redraws has the expectation of a component of the surrogate there. Its product with
the surrogate's own value then has the expectation of that component's variance.

References
----------
Saltelli and others (2010), "Variance based sensitivity analysis of model output. Design and
estimator for the total sensitivity index", Computer Physics Communications 181, 259–270.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from .._designs.pick_freeze import CHEAP
from .._designs.points import RandomPoints, SobolPoints
from .._execution.progress import working_on
from .._inference.anova import Anova
from .._models.copula import Copula, to_unit
from .._models.law import Law
from .._models.marginals import Marginal
from .._surrogates.forms import Surrogate, inputs_of
from .._surrogates.runs import Runs, Values
from .._utils.types import Array

# Runs of a surrogate that keep some inputs of other runs, and draw the rest given those.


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


# Sampling.

SCRAMBLES = 8
ROWS_AT_ONCE, NUMBERS_AT_ONCE = 4096, 2**21
MOST_ENUMERATED = 5  # factors, for Shapley effects from all their subsets; more take a permutation


class _Differences(NamedTuple):
    """Each array ends in ``(outputs, rows)``."""

    base: Array
    fresh: Array  # with no input kept
    tables: dict[str, Array]


class Sampling:
    def __init__(self, redrawer: Redrawer, anova: Anova, seed: int) -> None:
        self.redrawer, self.anova, self.seed = redrawer, anova, seed
        self.n_coordinates, self.independent = len(redrawer.law), redrawer.copula is None
        self.width = redrawer.width + len(anova.members)  # with the keys of a permutation

    def variances(
        self, surrogate: Surrogate, less: Surrogate | None, centre: Array, start: int, stop: int
    ) -> Array:
        """As `Quadrature.variances`, once for each scramble, from its points in that range.

        With ``less``, those of that surrogate are taken off, on the same points. ``centre`` is near
        each output's mean.
        """
        d, total = self.n_coordinates, np.zeros((self.anova.count, len(centre), SCRAMBLES))
        points = SobolPoints(d + self.width, self.seed, (CHEAP, 1), SCRAMBLES)
        both = [surrogate] if less is None else [surrogate, less]
        names = [
            name for name in self.anova.tables if name != "first_order" or not self.independent
        ]
        for first, last in self._chunks(start * SCRAMBLES, stop * SCRAMBLES, len(centre)):
            u = points(first, last)
            # An input's two draws take neighbouring dimensions, which are the best balanced.
            pairs, rest = u[:, : 2 * d], u[:, 2 * d :]
            base, others = pairs[:, 0::2], np.hstack([pairs[:, 1::2], rest])
            found = self._differences(both, self.redrawer.draws(base), others, names)
            terms = self._terms(found, centre[:, None])  # (components, surrogates, outputs, rows)
            net = terms[:, 0] - terms[:, 1:].sum(axis=1)
            total += net.reshape(*total.shape[:2], -1, SCRAMBLES).sum(axis=2)
        return np.moveaxis(total, -1, 0) / (stop - start)

    def _terms(self, found: _Differences, centre: Array) -> Array:
        """Each row's terms for the surrogate's mean and its components' variances."""
        base, fresh, tables = found
        terms = {name: (base - centre) * each for name, each in tables.items()}
        if "total_order" in tables:
            terms["total_order"] = tables["total_order"] ** 2 / 2
            terms.setdefault("first_order", (centre - fresh) * tables["total_order"])
        # For independent inputs the two ends of a path are alike, and both serve (Goda, 2021).
        weight = (base - fresh) / 2 if self.independent else base - centre
        if "shapley" in tables:
            terms["shapley"] = weight * tables["shapley"]
        return self.anova.stacked((base + fresh) / 2, weight * (base - fresh), terms)

    def at(self, surrogate: Surrogate, x: Array, n_outputs: int, repeats: int, key: int) -> Array:
        """As `Quadrature.at`, but with a noise of mean zero, which ``repeats`` averages down."""
        points, pieces = RandomPoints(self.width, self.seed, (CHEAP, 2, key)), []
        for first, last in self._chunks(0, len(x) * repeats, n_outputs):
            runs = Runs.at(self.redrawer.marginals, x[np.arange(first, last) // repeats])
            names = list(self.anova.tables)
            base, fresh, tables = self._differences([surrogate], runs, points(first, last), names)
            components = self.anova.stacked(np.zeros_like(base), base - fresh, tables)
            pieces.append(
                components.reshape(self.anova.count, n_outputs, -1, repeats).mean(axis=-1)
            )
        return np.concatenate(pieces, axis=-1)

    def main_effect(
        self,
        surrogate: Surrogate,
        j: int,
        at: Array,
        response: Callable[[Array], Array] | None,
        key: int,
        n_points: int,
    ) -> Array:
        """As `Integrator.main_effects` for the input j. All its values get the same points."""
        working_on("computing main effects")
        redrawer = self.redrawer
        points = SobolPoints(redrawer.width, self.seed, (CHEAP, 7, key), 2)(0, 2 * n_points)
        u = np.tile(points, (len(at), 1))
        base = dict(redrawer.draws(u[:, : self.n_coordinates]).values)
        base[j] = Values(redrawer.marginals[j], at.repeat(len(points)))
        known = np.arange(len(redrawer.marginals)) == j
        values = surrogate(Redraws(redrawer, Runs(base, len(u)), u).keeping(known))
        values = values if response is None else response(values)
        return np.moveaxis(values.reshape(len(values), len(at), -1, 2).mean(axis=2), -1, 0)

    def _chunks(self, start: int, stop: int, n_outputs: int) -> Iterator[tuple[int, int]]:
        size = int(np.clip(NUMBERS_AT_ONCE // (self.anova.count * n_outputs), 64, ROWS_AT_ONCE))
        size -= size % 64
        return ((first, min(first + size, stop)) for first in range(start, stop, size))

    def _differences(
        self, surrogates: Sequence[Surrogate], base: Runs, u: Array, names: list[str]
    ) -> _Differences:
        """For the tables that are named, as ``(cells, surrogates, outputs, rows)``."""
        members, (own, keys) = self.anova.members, np.split(u, [self.redrawer.width], axis=1)
        varying = members.max(axis=0)
        if self.independent and (used := inputs_of(surrogates)):
            varying &= np.isin(np.arange(len(varying)), list(used))
        at = _AtRedraws(surrogates, Redraws(self.redrawer, base, own), varying)
        every, none = at(varying), at(np.zeros_like(members[0]))
        ways = {
            "first_order": lambda: [at(one) - none for one in members],
            "total_order": lambda: [every - at(~one) for one in members],
            "second_order": lambda: [
                at(members[i] | members[j]) - at(members[i]) - at(members[j]) + none
                for i, j in zip(*self.anova.pairs, strict=True)
            ],
            "shapley": lambda: _shapley_values(at, members, keys),
        }
        return _Differences(every, none, {name: np.array(ways[name]()) for name in names})


class _AtRedraws:
    """The surrogates where a mask of columns is kept. No mask is run twice."""

    def __init__(self, surrogates: Sequence[Surrogate], redraws: Redraws, varying: Array) -> None:
        self.surrogates, self.redraws, self.varying = surrogates, redraws, varying
        self._found: dict[bytes, Array] = {}

    def __call__(self, kept: Array) -> Array:
        if (key := (kept & self.varying).tobytes()) not in self._found:
            working_on("integrating surrogates")
            runs = self.redraws.keeping(kept)
            self._found[key] = np.array([surrogate(runs) for surrogate in self.surrogates])
        return self._found[key]


def _shapley_values(at: _AtRedraws, members: Array, keys: Array) -> Array:
    """A factor that the surrogates do not depend on has the value 0, and takes no runs."""
    active = (members & at.varying).any(axis=1)
    values = np.zeros((len(members), *at(at.varying).shape))
    if active.sum() > MOST_ENUMERATED:
        values[active] = _by_permutation(at, members[active], keys[:, active])
    elif active.any():
        values[active] = _by_subsets(at, members[active])
    return values


def _by_subsets(at: _AtRedraws, members: Array) -> Array:
    """Each factor's Shapley value: the weighted mean change as it joins each subset of the others.

    A subset's value counts for the factors in it, and against those outside it.
    """
    g = len(members)
    bits = (np.arange(2**g)[:, None] >> np.arange(g)) & 1
    joined = bits == 1  # (subsets, factors): whether the factor is in the subset
    others = joined.sum(axis=1, keepdims=True) - joined  # in the subset, beside each factor
    weights = np.array([1 / (g * math.comb(g - 1, size)) for size in range(g)])[others]
    values = np.array([at(members[subset].any(axis=0)) for subset in joined])
    return np.tensordot(np.where(joined, weights, -weights).T, values, axes=1)


def _by_permutation(at: _AtRedraws, members: Array, keys: Array) -> Array:
    """The change as each factor joins, in the order of each row's keys."""
    places = keys.argsort().argsort()  # (rows, factors)
    of_column = places[:, members.argmax(axis=0)]  # (rows, columns): when each one's factor joins
    none, every = np.zeros_like(members[0]), members.max(axis=0)
    masks = [none, *(of_column < step for step in range(1, len(members))), every]
    changes = np.diff([at(mask) for mask in masks], axis=0)  # (steps, surrogates, outputs, rows)
    return np.take_along_axis(changes, places.T[:, None, None], axis=0)  # by factor, not by step
