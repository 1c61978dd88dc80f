r"""The Sobol' indices of f ≤ q along the output's quantiles q, and the Cramér–von Mises index.

.. math::
    S_j^{CvM} = \frac{\int \operatorname{Var} E[1\{f \le q\} \mid X_j]\, dF(q)}
                     {\int \operatorname{Var} 1\{f \le q\}\, dF(q)}

By the trapezoidal rule over equally spaced probabilities, that is the pooled index of the
indicators. So the estimators of Sobol' indices serve as they are, with an output for each quantile.

References
----------
Gamboa, Klein and Lagnoux (2018), "Sensitivity analysis based on Cramér–von Mises distance",
SIAM/ASA Journal on Uncertainty Quantification 6, 522–548.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._data.related_rows import Relations
from .._data.sample import Sample
from .._data.tables import GivenRuns
from .._designs.sobol import columns_of_blocks
from .._inference.analysis import diagnose
from .._inference.anova import Anova
from .._inference.estimates import INTEGRATION, AnyEstimate, Bracketed, Estimates, FoldSurrogates
from .._inference.intervals import Z
from .._inference.tally import Tally
from .._integration.integrator import Integrator
from .._models.groups import Factors
from .._surrogates.catalogue import Catalogue
from .._surrogates.forms import Surrogate
from .._surrogates.kept import final_of, folds_of, held_out_predictions
from .._surrogates.runs import Runs
from .._utils.pickles import Stored
from .._utils.types import Array
from .given_data.analysis import GivenData
from .sobol import IndexFormula
from .surrogate_indices.analysis import BracketedIndices
from .surrogate_indices.bracket import bracketed_estimates

PROBABILITIES = np.arange(1, 20) / 20
MOST_CHEAP_RUNS = 2**18  # of a surrogate; the rule over the quantiles is no more exact than they
NEAREST_SHARE, FEWEST_NEAREST = 0.1, 16  # of the runs, whose residuals count at a quantile


@dataclass(frozen=True)
class IndexSetup(Stored):
    """What it takes to estimate a study's indices for other outputs of the same runs."""

    names: tuple[object, ...]  # of the factors
    members: Array  # (factors, columns)
    is_given_data: bool = False
    stochastic: bool = False
    blocks: tuple[str, ...] = ()  # if it is a `SobolDesign`
    balanced: bool = False
    n_replicates: int = 1


def sample_quantiles(sample: Sample) -> Array:
    """Those of the independent runs. Nothing exceeds the greatest value, so not all may be that."""
    y = sample.y[0, sample.independent]
    y = y[~np.isnan(y)]
    limits = np.quantile(y, PROBABILITIES, method="inverted_cdf")
    return limits if limits[0] < y.max() else 0 * limits + y.max(where=y < y.max(), initial=y.min())


def indicators(y: Array, limits: Array) -> Array:
    """``(limits, runs)``. A failed run stays NaN."""
    return np.where(np.isnan(y), np.nan, y <= limits[:, None])


def by_given_data(sample: Sample, limits: Array, setup: IndexSetup, seed: int) -> Estimates:
    sample = sample.with_outputs(indicators(sample.y[0], limits))
    given = GivenRuns(
        sample, pd.RangeIndex(len(sample)), Relations(sample.groups, sample.independent)
    )
    analysis = GivenData(given, Factors(setup.names, setup.members), None, seed)
    return _with_grid_error(analysis.estimates(analysis.sample))


def by_pick_freeze(
    sample: Sample, limits: Array, setup: IndexSetup, total_order: bool
) -> Estimates:
    """From whole rows, one after another. Second-order indices are left out."""
    n_factors, blocks = len(setup.members), [block for block in setup.blocks if block != "BA"]
    by_row, given = (
        sample.y[0].reshape(sample.n_groups, -1),
        columns_of_blocks(setup.blocks, n_factors),
    )
    y = np.hstack([by_row[:, given[block]] for block in blocks]).T  # (runs of a row, rows)
    rows = np.flatnonzero(~np.isnan(y).all(axis=0))
    method = "saltelli" if "A" in blocks else "v2"
    formula = IndexFormula(
        columns_of_blocks(blocks, n_factors), method, total_order, not setup.balanced
    )
    tally = Tally(formula, setup.n_replicates)
    tally.add(np.array([indicators(each[rows], limits) for each in y]), rows)
    return _with_grid_error(tally.estimates())


# By a surrogate s of the output, or of an increasing function of it.


@dataclass(frozen=True)
class _ChanceBelow(Surrogate):
    """P(s + e ≤ level), for one output s of a surrogate and a uniform e with that spread."""

    surrogate: Surrogate
    output: int
    levels: Array
    spreads: Array

    def of(self, s: Array) -> Array:
        ramps = (self.levels[:, None] - s) / (np.sqrt(12) * self.spreads[:, None])
        return np.clip(ramps + 0.5, 0, 1, out=ramps)

    def __call__(self, runs: Runs) -> Array:
        return self.of(self.surrogate(runs)[self.output])

    @property
    def inputs(self) -> set[int] | None:
        return self.surrogate.inputs


class IndicatorFit(NamedTuple):
    """Cross-fitted surrogates of the indicators, as `BracketedIndices` takes them."""

    by_fold: list[Surrogate]
    final: tuple[Surrogate, str]
    fold_of_run: Array
    residuals: Array
    sample: Sample  # with the indicators as its outputs
    crossings: Array  # for each limit, the runs that s is expected to put on its wrong side

    @classmethod
    def of(cls, fit: FoldSurrogates, place: int, sample: Sample, limits: Array) -> IndicatorFit:
        """The sample's one output is that at the ``place`` among those of the fit."""
        y, centre, scale = sample.y[0], fit.centre[place], fit.scale[place]
        s, levels = (
            (held_out_predictions(fit, sample)[place] - centre) / scale,
            (limits - centre) / scale,
        )
        below = indicators(y, limits)
        count = max(int(NEAREST_SHARE * len(y)), FEWEST_NEAREST)
        nearest = np.argsort(np.abs(s - levels[:, None]), axis=1)[:, :count]
        spreads = np.sqrt(np.mean(((y - centre) / scale - s)[nearest] ** 2, axis=1))
        spreads = np.maximum(spreads, 1e-12)
        for i in np.flatnonzero(np.sum(y == limits[:, None], axis=1) > 1).tolist():
            levels[i], spreads[i] = _beside_ties(s, below[i])

        final = _ChanceBelow(final_of(fit), place, levels, spreads)
        used, fold_of_run = np.unique(folds_of(fit, sample), return_inverse=True)
        by_fold: list[Surrogate] = [replace(final, surrogate=fit.by_fold[i]) for i in used.tolist()]
        chances = final.of(s)
        crossings = np.sum(chances * (1 - chances), axis=1)
        return cls(
            by_fold,
            (final, ""),
            fold_of_run,
            below - chances,
            sample.with_outputs(below),
            crossings,
        )

    @property
    def unexplained(self) -> float:
        """1 − R² of all the indicators together."""
        return float(np.mean(self.residuals**2) / max(self.sample.y.var(axis=1).mean(), 1e-300))


def _beside_ties(s: Array, below: Array) -> tuple[float, float]:
    """The level and the spread for a value that many runs share, such as the 0 of a loss.

    A surrogate scatters around such a value, so that itself would split those runs. The level has
    as many predictions below it as there are runs. The spread is that of the misplaced ones.
    """
    ordered, count = np.r_[np.sort(s), np.inf], int(below.sum())
    level = (ordered[count - 1] + ordered[count]) / 2
    if not len(misplaced := s[(s <= level) != below]):
        return level, max(ordered[count] - level, 1e-12) / np.sqrt(3) if count < len(s) else 1.0
    return level, max(np.sqrt(2 * np.mean((misplaced - level) ** 2)), 1e-12)


def by_surrogate(fit: IndicatorFit, setup: IndexSetup, has_known_law: bool, seed: int) -> Estimates:
    """The intervals have room for one more run on a wrong side, as far as one is expected.

    Such a run moves the pooled indices only as much as it does those of one indicator.
    """
    sample, law = fit.sample, fit.sample.law
    assert law is not None
    anova, none = Anova(setup.members, ["first_order", "total_order"]), np.zeros(len(sample.y), int)
    analysis = BracketedIndices(
        lambda n_rows: sample,
        Integrator(law, seed, anova),
        Catalogue(sample.marginals, seed),
        setup.stochastic,
        not has_known_law,
        MOST_CHEAP_RUNS,
    )
    evidence, diagnosis = analysis.evidence(fit, sample), diagnose(sample.y, none > 0)

    def with_room_for(runs: Array) -> Estimates:
        found = [(np.arange(len(sample.y)), replace(evidence, jump=runs))]
        return bracketed_estimates(found, anova, none, setup.stochastic, diagnosis)

    pooled = with_room_for(fit.crossings / max(fit.crossings.sum(), 1.0)).pooled
    each = with_room_for(np.minimum(fit.crossings, 1.0))
    return _with_grid_error(replace(each, pooled=pooled, surrogate=None))


def _with_grid_error(found: Estimates) -> Estimates:
    """The rule over every other quantile shows at most how far the pooled indices are off."""
    pooled: dict[str, AnyEstimate] = dict(found.pooled)
    weights = np.nan_to_num(found.quantities["total_variance"].value)
    for name in pooled.keys() & {"first_order", "total_order"}:
        parts, estimate = np.nan_to_num(found.quantities[name].value) * weights, pooled[name]
        fine, coarse = (
            parts[:, at].sum(axis=1, keepdims=True) / max(weights[at].sum(), 1e-300)
            for at in (slice(None), slice(1, None, 2))
        )
        error = {INTEGRATION: np.abs(fine - coarse) / Z}
        if isinstance(estimate, Bracketed):
            low, high, *sides = (
                e.plus(error) for e in (estimate.low, estimate.high, *estimate.calibrated)
            )
            pooled[name] = replace(estimate, low=low, high=high, calibrated=tuple(sides))
        else:
            pooled[name] = estimate.plus(error)
    return replace(found, pooled=pooled)
