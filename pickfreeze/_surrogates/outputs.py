r"""Surrogates of many outputs, such as the days of a series.

Expansions share their terms among outputs. A power law, a product or a ridge cannot, and a
principal component of such outputs no longer has their form. So these are fitted to a few
*representative* outputs, of which all the others are nearly linear combinations:

.. math:: f_k \approx c_k + \sum_r L_{kr} f_r

That is an interpolative decomposition, found by Gram–Schmidt with pivoting.

References
----------
Cheng, Gimbutas, Martinsson and Rokhlin (2005), "On the compression of low rank matrices", SIAM
Journal on Scientific Computing 26, 1389–1404.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._utils.types import Array
from .catalogue import Learner, Training
from .forms import Standardisation, Surrogate, blend
from .training import TrainingSet

FEW_OUTPUTS = 8  # up to so many are each learnt alone
MOST_SHARING = 512  # outputs that are learnt together
MOST_REPRESENTATIVES = 16
RUNS_A_REPRESENTATIVE = 6  # so that the combinations are no interpolation
ALIKE = 1e-3  # the 1 − R² within which half of some outputs give the rest, if they are of one kind
MOST_RUNS = 1024  # on which outputs are compared


def output_sets(y: Array) -> list[Array]:
    """Which of the ``(outputs, runs)`` y are learnt together.

    A few outputs are not, and nor are a few more that are unlike one another. Others are if the
    same runs have failed for them, or, as far as time demands, nearly the same.
    """
    alone = list(np.arange(len(y))[:, None])
    if len(y) <= FEW_OUTPUTS:
        return alone
    failed, by_failures = np.isnan(y), dict[bytes, list[int]]()
    for k in np.argsort(failed.sum(axis=1), kind="stable").tolist():
        by_failures.setdefault(failed[k].tobytes(), []).append(k)
    sets = [np.array(outputs) for outputs in by_failures.values()]
    if len(sets) > FEW_OUTPUTS:
        sets[FEW_OUTPUTS - 1 :] = [np.concatenate(sets[FEW_OUTPUTS - 1 :])]
    if len(y) <= MOST_REPRESENTATIVES and not 0 < len(representatives(y, ALIKE)) <= len(y) / 2:
        return alone
    return [each for outputs in sets for each in _with_runs_in_common(outputs, failed[outputs])]


def _with_runs_in_common(outputs: Array, failed: Array) -> list[Array]:
    if np.sum(~failed.any(axis=0)) >= np.sum(~failed, axis=1).min() / 2:
        return [outputs]
    return list(outputs[:, None])


def _standard_scores(y: Array) -> Array:
    """At the first runs that have succeeded for all outputs, over the root of their number."""
    y = y[:, np.flatnonzero(~np.isnan(y).max(axis=0))[:MOST_RUNS]]
    return Standardisation.of(y).apply(y) / np.sqrt(max(y.shape[1], 1))


def typical_output(y: Array) -> int:
    """The one that is most correlated with all the others."""
    z = _standard_scores(y)
    some = z[:: len(z) // 256 + 1]
    return int(np.sum((z @ some.T) ** 2, axis=1).argmax())


def representatives(y: Array, tolerance: float) -> list[int]:
    """Outputs that give the others to a 1 − R² of ``tolerance``; none if that takes many."""
    left, chosen = _standard_scores(y), [typical_output(y)]
    while len(chosen) <= min(MOST_REPRESENTATIVES, left.shape[1] / RUNS_A_REPRESENTATIVE):
        pivot = left[chosen[-1]] / max(linalg.norm(left[chosen[-1]]), 1e-300)
        left -= np.outer(left @ pivot, pivot)
        if (unexplained := np.sum(left**2, axis=1)).max() <= tolerance:
            return chosen
        chosen.append(int(unexplained.argmax()))
    return []


def through_representatives(learner: Learner, chosen: list[int]) -> Learner:
    """A learner of one output, made one of many."""

    def applies(data: TrainingSet) -> bool:
        return all(learner.applies(data.of_outputs([k])) for k in chosen)

    def fit(training: Training) -> Surrogate:
        members = [
            replace(training, data=training.data.of_outputs([k]), processes={}).fit(learner)
            for k in chosen
        ]
        scale = Standardisation.of(training.y)
        z = scale.apply(training.y)
        loadings = linalg.lstsq(z[chosen].T, z.T)[0] * scale.std.T / scale.std[chosen]
        constant = training.constant(scale.centre[:, 0] - scale.centre[chosen, 0] @ loadings)
        return blend([*zip(loadings, members, strict=True), (1.0, constant)])

    return learner._replace(fit=fit, applies=applies, shares_terms=True)
