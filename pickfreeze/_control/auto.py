"""The default control variate: for each output, the best of all the surrogates."""

from __future__ import annotations

import itertools
from functools import partial

import numpy as np

from .._designs.mixing import MixingDesign
from .._designs.sobol import SobolDesign
from .._formulas.estimates import root_mean_square
from .._formulas.indices import IndexFormula
from .._formulas.parts import Parts
from .._formulas.tails import POWER_TAIL
from .._surrogates.expansion import MAX_ALONE, sets_that_share_terms
from .._surrogates.forms import Surrogate
from .._surrogates.selection import MAX_TERMS
from .._types import Array
from .choosing import FIRST_ROWS, Candidate, Search, Trial, worth_trying
from .crossfit import HEAD_ROWS, ByOutput, Control, Folds, NoControl, Plain
from .expansion import ExpansionControl, ExpansionLearner
from .integrated import Exceeds, integrated_controls, most_cheap_runs
from .integration import Integrator
from .overshoot import Overshoot
from .row_learners import RowLearners, SharedParts
from .rows import RowRuns, TrainingRows
from .target import Target

MOST_ROWS, MOST_VALUES = 2**14, 2**18  # that are learnt from
EXPANSION_HANDICAP = 0.3  # every run of a row informs its cross terms, which saves about so much
NEAR_THRESHOLD = 0.1  # the share of the runs by which a surrogate for an event is judged
SAMPLING_GAIN = 20.0  # of Sobol' points over random ones, in the variance of a sampled ridge
LEAST_CHEAP_ROWS = 4  # for each real one; if time allows fewer, a sampled surrogate gains little
LEAST_SUCCESS = 0.3  # the share of the first runs that must have succeeded


class AutoControl:
    """The `Learner` behind ``control='auto'``."""

    width = MAX_TERMS // 2
    runs_user_code = False

    def __init__(self, design: MixingDesign, formula: Plain, threshold: float | None) -> None:
        self.design, self.formula, self.threshold = design, formula, threshold
        law, self.source = design.law, RowRuns(design)
        self.follows_tails = not law.bounded and formula.input_tail < POWER_TAIL
        self.parts = Parts(law.of_columns(design.factors.members), formula.parts.tables)
        self.shared = SharedParts(self.source)
        self.integrator = Integrator(law, self.source.marginals, self.parts, design.seed)

    def head_rows(self, floats_per_row: int) -> int:
        """The greatest power of two within both limits."""
        return min(2 ** (MOST_VALUES // floats_per_row).bit_length() // 2, MOST_ROWS)

    def cross_fit(self, values: Array, rows: Array, offset: Array) -> Control:
        target = Target.of(self.design, values, rows, offset, self.threshold)
        expansions = self._expansions()
        if expansions is not None and values.shape[1] > MAX_ALONE and not self._has_joint():
            return expansions.cross_fit(values[..., :HEAD_ROWS], rows[:HEAD_ROWS])
        sets = sets_that_share_terms(target.values)
        controls = [self._control_for(outputs, target, rows, expansions) for outputs in sets]
        return ByOutput(sets, controls)

    def _has_joint(self) -> bool:
        return any(part.combine and part.coordinates for part in self.design.law.parts)

    def _expansions(self) -> ExpansionLearner | None:
        """Their terms are orthonormal only for independent inputs, and they know no threshold."""
        design, formula = self.source.design, self.formula
        if not isinstance(design, SobolDesign) or not isinstance(formula, IndexFormula):
            return None
        is_plain = design.law.copula is None and self.threshold is None
        return ExpansionLearner(design, formula) if is_plain else None

    def _control_for(
        self, outputs: Array, target: Target, rows: Array, expansions: ExpansionLearner | None
    ) -> Control:
        """The control for one output, or for a set of outputs that share their terms.

        There is none if the runs give nothing to learn, or if a surrogate would be too slow to
        integrate. Otherwise a `Search` picks a candidate, which is then fitted for each fold.
        An orthonormal expansion knows its own variances. Any other surrogate has to be integrated.
        """
        head = TrainingRows(self.source, rows, target.values[:, outputs])
        ran = ~np.isnan(head.values).max(axis=1)
        if ran[:, :FIRST_ROWS].mean() < LEAST_SUCCESS or not root_mean_square(head.values).any():
            return NoControl(self.formula)
        level = None if target.level is None else target.level[outputs]
        draws = self.source.redrawer.draws
        of_columns = Overshoot(
            self.design.law, self.design.seed, draws, head.values, self.integrator
        )
        of_coordinates = of_columns if expansions is None else expansions.overshoot(head.values)

        def overshoot_of(fitted: Surrogate | ExpansionControl) -> float:
            if isinstance(fitted, ExpansionControl):
                return of_coordinates.as_misfit(fitted.polynomial)
            return of_columns.as_misfit(fitted)

        if level is None:
            search = Search(head, overshoot_of=overshoot_of)
        else:  # it does not matter how far beyond a threshold a surrogate goes
            search = Search(head, weight_of=partial(_near, level))
        enough = search.enough / 2 * float(np.nanvar(head.values))
        learners = RowLearners(self.shared, target.offset[outputs], enough)
        all_sampled = self.integrator.rules is None or level is not None
        cheap_rows = self.integrator.most_rows(most_cheap_runs(head))
        if expansions is None and all_sampled and cheap_rows < LEAST_CHEAP_ROWS * len(rows):
            return NoControl(self.formula)
        if expansions is None:
            first = Candidate(learners.stepwise)
        else:
            first = Candidate(
                expansions.fit_together,
                lambda training, control: control.predict(training),
                EXPANSION_HANDICAP,
            )
        sampling_floor = 0.0 if all_sampled else len(rows) / cheap_rows / SAMPLING_GAIN
        with_stepwise = expansions is not None and self._has_joint()
        best = search.best(first, worth_trying(learners, search, with_stepwise, sampling_floor))
        is_expansion = expansions is not None and best.candidate is first
        last_rows, fitted = _folds(best, head, many=is_expansion)
        if is_expansion:
            return of_coordinates.noted(Folds(last_rows, fitted), [f.polynomial for f in fitted])
        if level is not None:
            fitted = [Exceeds(each, level, target.event_offset[outputs]) for each in fitted]
        folds = integrated_controls(self.integrator, self.formula, head, last_rows, fitted)
        return folds if level is not None else of_columns.noted(folds, fitted)


def _near(level: Array, values: Array) -> Array:
    """Flags the runs nearest to each output's threshold, in ``(runs of a row, outputs, rows)``."""
    distances = np.nan_to_num(np.abs(values - level[:, None]), nan=np.inf)
    return distances <= np.quantile(
        distances, NEAR_THRESHOLD, (0, 2), method="higher", keepdims=True
    )


def _folds(best: Trial, head: TrainingRows, many: bool) -> tuple[Array, list]:
    """The last row of each fold, and its surrogate. The trial's is the first, and all later rows'.

    If there are rows to spare, one more surrogate serves all those that the first has learnt from.
    Else there are four folds; or ``many``, where that is cheap and the rows are few.
    """
    n, place = best.n_rows, np.arange(len(head.rows))
    if len(place) >= 2 * n:
        second = best.candidate.learn(head.only(slice(n, n + 3 * n // 4)))
        return head.rows[[n // 4 - 1, n - 1]], [best.fitted, second]
    n_folds = 8 if many and n <= 256 else 4
    ends = np.arange(n_folds + 1) * n // n_folds
    fitted = [best.fitted] if n_folds == 4 else []
    for start, stop in list(itertools.pairwise(ends))[len(fitted) :]:
        in_other_folds = (place < start) | ((stop <= place) & (place < n))
        fitted.append(best.candidate.learn(head.only(in_other_folds)))
    return head.rows[ends[1:] - 1], fitted
