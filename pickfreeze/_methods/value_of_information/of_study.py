r"""EVSI at any size of a study, from a function that simulates what the study would report.

.. math:: \text{EVSI} = E \max_k E[f_k \mid Y] - \max_k E f_k

Inputs are drawn, a report Y is simulated for each draw, and the net benefits are regressed on it.
That needs no posterior. From a bare table, the draws are its rows. If the inputs' distributions
are known, they are cheap draws of the surrogate, which is first averaged over the inputs that the
study does not read. The regression then only supplies a rule for choosing, and further draws value
that rule. The held-out residuals of the real runs give the `bounds`.

References
----------
Strong, Oakley, Brennan and Breeze (2015), "Estimating the expected value of sample information
using the probabilistic sensitivity analysis sample: a fast, nonparametric regression-based method",
Medical Decision Making 35, 570–583.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._data.sample import Clustering, ObservedColumns, Sample, table_of_draws
from ..._execution.progress import working_on
from ..._inference.estimates import Bracketed
from ..._inference.tails import size_of
from ..._integration.sampling import SCRAMBLES
from ..._surrogates.runs import Runs
from ..._utils.frames import as_pandas
from ..._utils.threads import one_blas_thread
from ..._utils.types import Array
from .analysis import Valuation, best_of
from .bounds import Gains, Means, contenders, gains, most_added, stake_of
from .by_regression import Regressions, fit_under_noise
from .noise import alike_in
from .of_inputs import BySurrogates

AT_ONCE, PROBES = 4096, 1024  # draws in one call of the user's function; and to see what it reads
FOR_REGRESSION = 2**14  # draws
MOST_REPORTED = 12  # numbers
REPORTS = 11  # the stream of random numbers
MOST_CELLS = 256  # of the reports
NEAR_A_TIE = 0.25  # the share of the draws on which the rule is checked for a pattern that it lacks
NOTABLE = 0.02  # of the value: what such a pattern may add without a warning
MISSES = (
    "The regression misses some of what the study's report tells, so the interval of its value is "
    "wide. If the report has several numbers, sum them up in fewer."
)


@dataclass(frozen=True)
class Study:
    """The user's function, for one size."""

    simulate: Callable[[pd.DataFrame, Any, np.random.Generator], Any]
    size: Any
    seed: int

    def reports(self, draws: pd.DataFrame, key: int) -> pd.DataFrame:
        """The same key gives the same random numbers, for every size."""
        rng = np.random.default_rng([self.seed, REPORTS, key])
        parts = [draws.iloc[start : start + AT_ONCE] for start in range(0, len(draws), AT_ONCE)]
        return pd.concat([self._checked(part, rng) for part in parts], ignore_index=True)

    def _checked(self, draws: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
        working_on(f"simulating a study of size {self.size}")
        report, n = (
            as_pandas(self.simulate(draws.reset_index(drop=True).copy(), self.size, rng)),
            len(draws),
        )
        if isinstance(report, tuple | list) and len(report) != n:
            report = dict(enumerate(report))
        if isinstance(report, dict) and all(np.shape(each) == (n,) for each in report.values()):
            report = pd.DataFrame({name: np.asarray(each) for name, each in report.items()})
        if np.shape(report)[:1] != (n,):
            raise ValueError(
                f"simulate must return a row for each of the {n:,} draws that it gets, in an "
                f"array, a table or a dict of columns; got the shape {np.shape(report)}."
            )
        table = table_of_draws(report, "report")
        if not 1 <= table.shape[1] <= MOST_REPORTED:
            raise ValueError(
                f"simulate must sum the study up in 1 to {MOST_REPORTED} numbers, such as a count "
                f"or a mean for each arm; got {table.shape[1]:,} for the size {self.size}."
            )
        if ObservedColumns.of_draws(table, "report") is None:
            raise ValueError(
                f"simulate must return finite numbers or text, got NaN, an infinity or another "
                f"object for the size {self.size}. For the logarithm of a count, add 0.5 first."
            )
        return table

    def reads(self, draws: pd.DataFrame, blocks: Sequence[list[int]]) -> Array:
        """A mask of the blocks of columns that change the reports, when they alone are shuffled.

        The blocks are independent of one another, so the shuffled rows are still proper draws.
        """
        usual, order = self.reports(draws, 0), np.roll(np.arange(len(draws)), len(draws) // 2 + 1)
        known = np.zeros(draws.shape[1], dtype=bool)
        for block in blocks:
            changed = draws.copy()
            for name in draws.columns[block]:
                changed[name] = draws[name].array[order]
            known[block] = not self.reports(changed, 0).equals(usual)
        return known


def from_table(valuation: Valuation, study: Study) -> tuple[Bracketed, list[str]]:
    """Each row gets several reports, which count as one draw."""
    sample = valuation.sample
    assert isinstance(sample.columns, ObservedColumns)
    rows = np.tile(np.arange(len(sample)), -(-FOR_REGRESSION // len(sample)))
    reports = study.reports(sample.columns.table.iloc[sample.rows[rows]], 1)
    f, ways = sample.y[:, rows], sample.ways[:, rows]
    crossed = tuple(Clustering(way, ()) for way in ways) if len(ways) > 1 else ()
    draws = replace(Sample.of_table(reports, f, sample.groups[rows]), clusterings=crossed)
    means = Means(ways, None, valuation.level)
    regression = Regressions(draws, f[None], means, valuation.seed).of(np.ones(1))
    return regression.value(), [MISSES] if regression.missed.any() else []


class FromSurrogates:
    """The same cheap draws serve every size."""

    def __init__(self, valuation: BySurrogates, n_draws: int) -> None:
        self.valuation, self.law = valuation, valuation.integrator.law
        step = SCRAMBLES * len(valuation.held)
        self.n_draws = -(-n_draws // step) * step
        self.x = valuation.integrator.blocks.draws(0, self.n_draws).x
        self.draws, self._means = self.law.frame(self.x), dict[bytes, Array]()

    def _informed(self, study: Study) -> Array:
        """The columns that the study reads, and all that depend on those."""
        blocks = self.valuation.integrator.blocks
        columns = [list(rule.nodes.values) for rule in (*blocks.exact, *blocks.sampled)]
        return study.reads(self.draws.iloc[:PROBES], columns)

    def _given(self, known: Array) -> Array:
        """The folds' means of the differences at their shares of the draws: (options, draws)."""
        if known.tobytes() not in self._means:
            valuation, pieces = self.valuation, []
            for fold, (start, stop) in enumerate(valuation.shares_of(self.n_draws)):
                for x in np.array_split(self.x[start:stop], (stop - start) // AT_ONCE + 1):
                    runs = Runs.at(valuation.integrator.marginals, x)
                    pieces.append(valuation.given(fold, known, runs))
            self._means[known.tobytes()] = np.hstack(pieces)
        return self._means[known.tobytes()]

    def value(self, study: Study) -> tuple[Bracketed, list[str]]:
        valuation, seed, n = self.valuation, self.valuation.seed, self.n_draws
        sample, known = valuation.sample, self._informed(study)
        both = [study.reports(self.draws, 1), study.reports(self.law.frame(sample.x), 2)]
        reports = Sample.of_table(
            pd.concat(both, ignore_index=True), np.empty((0, n + len(sample)))
        )
        with one_blas_thread():
            s, first = self._given(known), np.arange(min(FOR_REGRESSION, n))
            training = reports.only(first).with_outputs(s[:, first])
            rule = fit_under_noise(training, best_of(sample.y), seed)
            guess, at_runs = np.split(rule.at(None, reports.x), [n], axis=1)

        # What the rule lacks: its own scatter between the folds, and any pattern that is left.
        fitted, n_folds = guess[:, first], rule.n_folds
        by_folds = gains(s[:, first] - rule.residuals, fitted)[0].mean()
        regret = (n_folds - 1) * (gains(fitted, fitted)[0].mean() - by_folds)
        by_cell = guess + alike_in(reports.x[:n], None, seed).cell_means(s - guess, MOST_CELLS)
        lead = np.diff(np.sort(by_cell, axis=0)[-2:], axis=0)[0]
        close = np.flatnonzero(lead <= np.quantile(lead, NEAR_A_TIE))
        missed = alike_in(reports.x[close], None, seed).missed_spread((s - by_cell)[:, close])
        low = gains(guess, s)
        beyond = max(gains(by_cell, s)[0].mean() - low[0].mean(), 0.0)
        added = most_added(guess, missed)
        cheap = Gains(low, low + beyond + 2 * regret + added)

        residuals = knowable = valuation.surrogates().residuals
        if valuation.stochastic:  # runs whose reports promise about the same share their residuals
            knowable = alike_in(at_runs.T, None, seed).cell_means(residuals)
        by_run = Gains.of_residuals(at_runs[None], residuals, knowable)
        step = size_of(residuals)[contenders(sample.y)].max() + stake_of(sample.y) * len(sample) / n
        ends = [valuation.mean_of(own, more, step) for own, more in zip(cheap, by_run, strict=True)]
        estimate = ends[0].value[:, 0] + beyond + regret
        is_notable = added.mean() > NOTABLE * max(estimate.min(), NOTABLE * stake_of(sample.y))
        return valuation.means.least_gain(ends[0], ends[1], estimate), [MISSES] * bool(is_notable)
