r"""EVSI: the value of data Y that are not yet collected, for any conditional model.

.. math:: \text{EVSI} = E \max_k E[f_k(X) \mid Y] - \max_k E f_k

A surrogate of ``func`` is fitted to single runs. Its mean given Y comes from the model's own
sampler, which is taken to be cheap beside ``func``. If there is no ``func``, or X is no short list
of numbers, the net benefits are regressed on Y instead.

References
----------
Strong, Oakley, Brennan and Breeze (2015), "Estimating the expected value of sample information
using the probabilistic sensitivity analysis sample: a fast, nonparametric regression-based method",
Medical Decision Making 35, 570–583.
"""

from __future__ import annotations

import numpy as np

from ..._data.sample import ObservedColumns, Sample
from ..._designs.conditional import BLOCK, DrawnDesign
from ..._inference.estimates import Bracketed
from ..._inference.tails import size_of
from ..._integration.extrapolation import Overshoot
from ..._surrogates.catalogue import Catalogue
from ..._surrogates.cross_fit import Criterion
from ..._surrogates.runs import Runs
from ..._surrogates.sparse import MOST_INPUTS
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .analysis import (
    Decision,
    DecisionSettings,
    Differences,
    FittedDecision,
    Found,
    Valuation,
    best_of,
    poor_fit_caveats,
)
from .bounds import Gains, Means, contenders, likely_gains, stake_of
from .by_regression import ByRegression
from .noise import alike_in

FEWEST_OUTER = 2**15  # draws of Y
INNER = 64  # draws of X for each
FEW_VALUES = 2  # as a switch has, or a loss that is mostly 0
OUTER_AT_ONCE, REPLICATES = 1024, 64


class DecisionByModel(Decision):
    def __init__(self, design: DrawnDesign, settings: DecisionSettings) -> None:
        super().__init__(self._sample_of, settings)
        self.design, (_, self.stochastic, self.level, self.seed) = design, settings
        if ObservedColumns.of_draws(design.y(0, BLOCK), "Y") is None:
            raise ValueError(
                "sample_y must return finite numbers or text, in an array or a table with a row "
                "for each draw. Sum up the planned data in a few such columns."
            )
        design.check()
        self._sample_of(BLOCK)
        if self.stochastic and not self._has_x:
            raise ValueError(
                f"stochastic=True needs a func(x, rng), and at most {MOST_INPUTS} columns of X, to "
                f"tell the noise from the inputs. Without a func, leave it off: the EVSI holds."
            )

    def _sample_of(self, n_rows: int) -> Sample:
        """The draws of X if a surrogate can learn from them, and else those of Y."""
        design = self.design
        x = ObservedColumns.of_draws(design.x(0, n_rows), "X") if design.fixes_x else None
        self._has_x = x is not None and len(x.names) <= MOST_INPUTS
        columns = x if self._has_x else ObservedColumns.of_draws(design.y(0, n_rows), "Y")
        assert columns is not None
        return Sample.of(columns, columns.x)

    def _valuation(self, sample: Sample, parts: Array) -> Valuation:
        return ByRegression(sample, parts, self.settings, None, has_inputs=False)

    def _found(self, fitted: FittedDecision) -> Found:
        found, valuation = super()._found(fitted), fitted.valuation
        if self._has_x:
            evsi, caveats = self._by_surrogate(valuation.sample)
        else:
            assert isinstance(valuation, ByRegression)
            regression = valuation.regressions(range(len(valuation.sample.names))).of(np.ones(1))
            evsi, caveats = regression.value(), regression.caveats("Y")
        return Found(found.estimates | {"evsi": evsi}, found.caveats + caveats)

    def _by_surrogate(self, sample: Sample) -> tuple[Bracketed, list[str]]:
        """The value of Y, and its caveats.

        For each of many draws of Y, the surrogate is averaged over two halves of some draws of X
        given that Y. The two means give a low and a high end of each option's gain, and the
        held-out residuals of the real runs correct both.
        """
        f, rows, x = sample.y, sample.rows, sample.columns
        assert isinstance(x, ObservedColumns)
        some = x.numbers(self.design.more_x(0, 8 * OUTER_AT_ONCE, 1))

        def points(n: int) -> tuple[Runs, Array]:
            return Runs.at(sample.marginals, some), np.full(len(some), 1 / len(some))

        with one_blas_thread():
            differences = Differences.fit(
                Catalogue(sample.marginals, self.seed),
                sample,
                best_of(f),
                lambda y: Criterion(Overshoot(points, y)),
            )

        # The first draws of Y are the runs' own. The others go to the folds in the same proportion.
        n_outer = -(-max(int(rows[-1]) + 1, FEWEST_OUTER) // OUTER_AT_ONCE) * OUTER_AT_ONCE
        fold_of_draw = np.arange(n_outer) * differences.n_folds // n_outer
        fold_of_draw[rows] = differences.fold_of_run
        halves = np.empty((2, len(f), n_outer))  # (halves, options, draws of Y)
        unrun = _Unrun(sample)
        for start in range(0, n_outer, OUTER_AT_ONCE):
            draws = x.numbers(self.design.more_x(start, start + OUTER_AT_ONCE, INNER))
            unrun.count(draws)
            by_y = draws.reshape(OUTER_AT_ONCE, INNER, -1)  # (draws of Y, draws of X, inputs)
            for fold in np.unique(fold_of_draw[start : start + OUTER_AT_ONCE]).tolist():
                at = np.flatnonzero(fold_of_draw[start : start + OUTER_AT_ONCE] == fold)
                own = by_y[at].reshape(len(at) * INNER, -1)
                with one_blas_thread():
                    # (options, draws of Y, halves, draws of X in a half)
                    values = differences.at(fold, own).reshape(len(f), len(at), 2, -1)
                halves[..., start + at] = np.moveaxis(values.mean(axis=-1), -1, 0)
        cheap = Gains.of_guess(halves)
        residuals = knowable = differences.residuals
        if self.stochastic:  # runs whose Y promises about the same share their residuals
            knowable = alike_in(halves[..., rows].mean(axis=0).T, None, self.seed).cell_means(
                residuals
            )
        by_run = Gains.of_residuals(halves[..., rows], residuals, knowable)
        means = Means(sample.ways, differences.fold_of_run, self.level)
        step = size_of(differences.residuals)[contenders(f)].max()
        step += stake_of(f) * len(rows) / n_outer
        ends = []
        for terms, corrections in zip(cheap, by_run, strict=True):
            replicates = terms.reshape(len(f), -1, REPLICATES).mean(axis=1).T
            mean = replicates.mean(axis=0)
            ends.append(means.of(mean[:, None] + corrections, replicates - mean, step))
        guess = likely_gains(halves) + by_run.low.mean(axis=1)
        on_fit = [] if self.stochastic else poor_fit_caveats(differences.differences, residuals)
        return means.least_gain(ends[0], ends[1], guess), on_fit + unrun.caveats()


class _Unrun:
    """Counts the sampler's draws with a value that no run had, in columns of few values."""

    def __init__(self, sample: Sample) -> None:
        seen = {j: np.unique(column) for j, column in enumerate(sample.x.T)}
        self.seen = {j: values for j, values in seen.items() if len(values) <= FEW_VALUES}
        self.names, self.found, self.n_draws = sample.names, np.zeros(len(sample.names)), 0

    def count(self, draws: Array) -> None:
        self.n_draws += len(draws)
        for j, values in self.seen.items():
            self.found[j] += np.sum(~np.isin(draws[:, j], values))

    def caveats(self) -> list[str]:
        return [
            f"In {100 * found / self.n_draws:.2g}% of the sampler's draws, {name!r} has a value "
            f"that no run had. The intervals cannot allow for what those values do. Use more runs."
            for name, found in zip(self.names, self.found, strict=True)
            if found
        ]
