r"""Cross-fitting: surrogates by fold, the residuals of the runs that they have not seen.

The groups of runs are cut into folds, and each fold gets learners that were fitted on the others.

1. **Screening.** All learners start. One is dropped once it clearly cannot beat a quicker one by a
   tenth, or come within a tenth of a slower one, unless it takes a tenth off their blend's error.
   It returns if the later folds show that the leader had been lucky.
2. **Stacking.** A fold's surrogate is the blend of the rest that does best on the *other* folds:

   .. math:: \min_{w \ge 0,\ \sum_k w_k = 1} \sum_i \Bigl(y_i - \sum_k w_k s_k^{(-i)}(x_i)\Bigr)^2

   A rough learner's error includes that of sampling it, and small weights are dropped.
3. **Extrapolation.** The blend is `continued` outside the runs' range, and rejected if it
   overshoots.

Coefficients are always fitted without the fold. But the folds share the screening, the range, and
on pick-freeze rows or over 160 single runs a kernel that proposes terms. So the residuals are
slightly optimistic.

References
----------
Breiman (1996), "Stacked regressions", Machine Learning 24, 49–64.

Chernozhukov and others (2018), "Double/debiased machine learning for treatment and structural
parameters", The Econometrics Journal 21, C1–C68.

Chiang, Kato, Ma and Sasaki (2022), "Multiway cluster robust double/debiased machine learning",
Journal of Business & Economic Statistics 40, 1046–1056.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, spatial

from .._inference.estimates import FoldSurrogates
from .._utils.types import Array
from .catalogue import CONSTANT, Catalogue, Learner, Training
from .extrapolation import Range, continued
from .forms import Surrogate, blend
from .many_inputs import MANY_INPUTS, on_leading_inputs
from .outputs import representatives, through_representatives, typical_output
from .sparse import Process
from .training import TrainingSet

FOLDS = ((80, 12), (128, 8), (512, 6), (np.inf, 4))  # up to so many groups, so many folds
MOST_CROSSED_FOLDS = 16
GOOD_ENOUGH = 1e-6  # the residuals' spread over √groups; the indices' error is a fifth of that
FEWEST_TO_SCREEN = 24  # held-out runs
LEEWAY = 2.0  # standard errors, by which a learner may yet catch up with another
WORTH_MANY_FITS = 3.0  # the gain at which a learner is fitted to each representative output
ROUGHER = 20.0  # Sobol' points gain so much less on a difference of surrogates than on one
RIVAL = 10.0  # errors within this factor of one another may yet change places
LEAST_WEIGHT = 0.1  # in a blend
NEARLY_EXACT = 1e-7  # a 1 − R² that is not worth a blend
TRUSTED = 1e-3  # a surrogate with a smaller 1 − R² is taken to have found a true tail
LEAST_UNEXPLAINED = 1e-24  # as a 1 − R²


class Fold(NamedTuple):
    """Masks of runs. The held-out groups of successive folds follow one another."""

    training: Array
    held_out: Array


@dataclass(frozen=True)
class Criterion:
    """What counts in the choice, beside a surrogate's errors on held-out runs."""

    overshoot: Callable[[Surrogate], float] | None = None  # as a share of the variance
    sampling_floor: float = 0.0  # the 1 − R² that does as much harm as sampling a rough surrogate
    weights: Callable[[Array], Array] | None = None  # of the runs' errors, from their values
    n_served: int = 0  # the groups that the surrogates will serve, if more than they learn from


def equal_folds(groups: Array, n_folds: int | None = None) -> list[Fold]:
    """By default, few groups get more folds, so that each surrogate has most of them."""
    numbers, codes = np.unique(groups, return_inverse=True)
    n_folds = n_folds or next(count for most, count in FOLDS if len(numbers) <= most)
    n_folds = min(n_folds, len(numbers))
    fold_of_run = codes * n_folds // len(numbers)
    return [Fold(fold_of_run != fold, fold_of_run == fold) for fold in range(n_folds)]


def crossed_folds(ways: Array) -> list[Fold]:
    """Each way is cut into parts. A fold holds out the runs that lie in one part of each.

    It learns from those that lie in none of these parts, and so share no group with them. A way
    with few groups gets more parts, since it can spare the fewest.
    """
    counts = np.array([len(np.unique(way)) for way in ways])
    n_parts = np.full(len(ways), 2)
    while True:
        way = np.argmin(np.where(n_parts < counts, n_parts**2 * counts**0.5, np.inf))
        if (
            n_parts.prod() * (1 + 1 / n_parts[way]) > MOST_CROSSED_FOLDS
            or n_parts[way] == counts[way]
        ):
            break
        n_parts[way] += 1
    parts = [equal_folds(way, int(n)) for way, n in zip(ways, n_parts, strict=True)]
    # Along the diagonals, so that the first folds, which screen the learners, differ in every way.
    cells = sorted(np.ndindex(*n_parts), key=lambda at: tuple(np.diff(at) % n_parts[1:]))
    folds = [
        Fold(*np.all([own[k] for own, k in zip(parts, at, strict=True)], axis=0)) for at in cells
    ]
    return [fold for fold in folds if fold.held_out.any()]


def cross_fit(
    catalogue: Catalogue,
    data: TrainingSet,
    folds: Sequence[Fold] | int | None = None,
    criterion: Criterion | None = None,
) -> CrossFit:
    """Screen the catalogue's learners on ``data``. The rest is fitted when it is asked for.

    Several outputs get the learners that share their terms, and any other that a typical one of the
    outputs calls for. Those are fitted to a few representative outputs. They come first,
    since they have already won once, and the search ends when one is as good as exact.
    """
    if not isinstance(folds, Sequence):
        folds = crossed_folds(data.ways) if len(data.ways) > 1 else equal_folds(data.groups, folds)
    criterion, learners = criterion or Criterion(), list(catalogue.learners)
    if len(data.y) > 1 and not all(learner.shares_terms for learner in learners):
        typical = data.of_outputs([typical_output(data.y)])
        trial = cross_fit(catalogue, typical, folds, replace(criterion, weights=None))
        chosen = representatives(data.y, max(trial.unexplained, trial.enough))
        shared = [learner for learner in learners if learner.shares_terms]
        errors = {each.name: error for each, error in trial.errors.items()}
        to_beat = min(errors.get(each.name, np.inf) for each in shared) / WORTH_MANY_FITS
        left = {each.name for each in trial.learners if chosen and errors[each.name] < to_beat}
        better = [each for each in learners if each.name in left]
        learners = [through_representatives(learner, chosen) for learner in better] + shared
    learners = [each for each in learners if each.applies(data)]
    is_wide = data.has_single_runs and len(catalogue.marginals) > MANY_INPUTS
    if is_wide and not catalogue.runs_user_code:
        learners = on_leading_inputs(learners)
    return CrossFit(catalogue, learners, data, folds, criterion)


class CrossFit:
    """A surrogate for each fold, the residuals that they leave, and a final one for all the runs.

    Errors are mean squares over each output's variance, so 1 − R², averaged over the outputs.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        learners: Sequence[Learner],
        data: TrainingSet,
        folds: Sequence[Fold],
        criterion: Criterion,
        processes: dict[str, Process] | None = None,
    ) -> None:
        self.catalogue, self.data, self.folds, self.criterion = catalogue, data, folds, criterion
        self.enough = GOOD_ENOUGH**2 * max(data.n_groups, criterion.n_served)
        self._entrants, self.learners = learners, list(learners)  # the latter are still in the race
        self.errors: dict[Learner, float] = {}  # the error of each when it was last judged
        self._processes = {} if processes is None else processes
        self._fitted: list[dict[Learner, Surrogate]] = [{} for _ in folds]
        self._products: list[dict[tuple[Learner, Learner], float]] = []  # of their errors, summed
        self._squares: dict[Learner, list[Array]] = {}  # of their errors, by fold and group
        self._counts: list[float] = []  # of the errors in those sums
        self._n_judged = 0  # held-out runs
        self._is_complete = False  # whether the learners have been judged on all the folds
        std = np.nanstd(data.y, axis=1, keepdims=True)
        self._std = np.where(std > 0, std, np.inf)
        while len(self._products) < len(folds) and self._n_judged < FEWEST_TO_SCREEN:
            self._fit_next_fold()

    def on_more(self, data: TrainingSet, folds: Sequence[Fold]) -> CrossFit:
        """For a larger training set. The runner-up and the quickest learner get another try."""
        best = sorted(self.errors, key=self.errors.__getitem__)[:2]
        rivals = [each for each in best if self.errors[each] <= RIVAL * self.errors[best[0]]]
        quickest = next(iter(self.errors))
        learners = [each for each in self.errors if each in (*self.learners, *rivals, quickest)]
        learners = [each for each in learners if each.applies(data)]
        return CrossFit(self.catalogue, learners, data, folds, self.criterion, self._processes)

    # Screening.

    def _training(self, runs: Array) -> Training:
        data = self.data.only(runs)
        if not len(data.order):  # all its runs have failed
            data = self.data
        processes = self._processes if data.effort.shares_kernel else {}
        return Training(self.catalogue, data, self.enough, processes)

    def _floor(self, learner: Learner) -> float:
        """What sampling adds. Only the difference from an anchor, the first learner, is sampled."""
        share = min(ROUGHER * self.errors.get(self.catalogue.learners[0], 1.0), 1.0)
        return LEAST_UNEXPLAINED + learner.needs_sampling * share * self.criterion.sampling_floor

    def _fit_next_fold(self, may_screen: bool = True) -> None:
        fold, fitted = self.folds[len(self._products)], self._fitted[len(self._products)]
        training, held_out = self._training(fold.training), self.data.only(fold.held_out)
        self._n_judged += len(held_out.order)
        weights = 1.0 if self.criterion.weights is None else self.criterion.weights(held_out.y)
        weights = np.where(np.isnan(held_out.y), 0.0, weights) * np.isfinite(self._std)
        self._products.append({})
        self._counts.append(float(weights.sum()))
        errors: dict[Learner, Array] = {}
        group_of_run = np.unique(held_out.groups, return_inverse=True)[1]
        for learner in self.learners:
            enough = self.enough + self._floor(learner)
            if may_screen and any(self.errors[each] <= enough for each in errors):
                continue
            fitted[learner] = surrogate = fitted.get(learner) or training.fit(learner)
            with np.errstate(all="ignore"):
                error = (held_out.y - held_out.predicted([surrogate])[0]) / self._std
            error = np.clip(np.nan_to_num(error, nan=1e100), -1e100, 1e100)
            errors[learner] = (error * np.sqrt(weights)).ravel()
            squares = np.bincount(group_of_run, np.sum(error**2 * weights, axis=0))
            self._squares.setdefault(learner, []).append(squares)
            for other, own in errors.items():
                product = float(own @ errors[learner])
                self._products[-1] |= {(learner, other): product, (other, learner): product}
            self.errors[learner] = self._mean_products([learner]).item()
        self.learners = list(errors)
        if may_screen and self._n_judged >= FEWEST_TO_SCREEN:
            self._drop_laggards(self._mean_products(self.learners))

    def _fit_other_folds(self) -> None:
        """If they show that the first ones flattered the leader, the others get a second chance."""
        self._is_complete = True
        while len(self._products) < len(self.folds):
            self._fit_next_fold()
        unexplained = self.unexplained
        again = [
            each
            for each in self._entrants
            if each in self.learners
            or RIVAL * self.errors.get(each, self.enough + self._floor(each)) < unexplained
        ]
        if again != self.learners:
            self.learners, self._products, self._squares, self._counts = again, [], {}, []
            for k in range(len(self.folds)):
                self._fit_next_fold(may_screen=k == len(self.folds) - 1)

    def _drop_laggards(self, products: Array) -> None:
        """The standard error of the logarithm of a ratio of errors is by the delta method."""
        errors, order = np.log(products.diagonal()), np.arange(len(products))
        least_gain = self.catalogue.least_gain
        squares = np.array([np.concatenate(self._squares[each]) for each in self.learners])
        shares = squares / np.maximum(squares.sum(axis=1, keepdims=True), 1e-300)
        leeway = LEEWAY * spatial.distance.cdist(shares, shares)  # (learners, rivals)
        handicap = np.log(least_gain) * np.sign(order[:, None] - order)
        stays = np.all(errors[:, None] - errors + handicap <= leeway, axis=1)
        stays[np.argmin(errors + np.log(least_gain) * order)] |= not stays.any()
        if products.diagonal().min() > NEARLY_EXACT:
            for k in np.flatnonzero(~stays):
                before = _blend_error(products[stays][:, stays])
                with_it = stays | (order == k)
                stays[k] = least_gain * _blend_error(products[with_it][:, with_it]) < before
        self.learners = [each for each, flag in zip(self.learners, stays, strict=True) if flag]

    def _mean_products(self, learners: Sequence[Learner], but: int | None = None) -> Array:
        """The mean products of their errors on the folds so far, with each one's floor."""
        folds = [k for k in range(len(self._products)) if k != but]
        sums = [[sum(self._products[k][a, b] for k in folds) for a in learners] for b in learners]
        count = max(sum(self._counts[k] for k in folds), 1.0)
        return np.array(sums) / count + np.diag([self._floor(each) for each in learners])

    @property
    def unexplained(self) -> float:
        """The 1 − R² of the best blend, on the folds so far."""
        return _blend_error(self._mean_products(self.learners))

    # The surrogates.

    @cached_property
    def _range(self) -> Range:
        return Range.of(self.data.seen)

    def _surrogate(self, fold: int | None) -> tuple[Surrogate, str]:
        """That of a fold, or of all the runs; and the name of its main learner."""
        if not self._is_complete:
            self._fit_other_folds()
        runs = np.ones_like(self.folds[0].training) if fold is None else self.folds[fold].training
        fitted, training = {} if fold is None else self._fitted[fold], self._training(runs)

        def blend_of(weights: dict[Learner, float], error: float) -> Surrogate:
            members = [(w, fitted.get(each) or training.fit(each)) for each, w in weights.items()]
            if self.catalogue.runs_user_code:
                return blend(members)
            return continued(blend(members), self._range, error)

        products = self._mean_products(self.learners, but=fold)
        shares = stacking_weights(products)
        weights = {each: float(w) for each, w in zip(self.learners, shares, strict=True) if w}
        error = max(float(shares @ products @ shares), LEAST_UNEXPLAINED)
        if self._is_tame(surrogate := blend_of(weights, error), error):
            return surrogate, max(weights, key=weights.__getitem__).name
        for learner, error in sorted(self.errors.items(), key=lambda each: each[1]):
            if self._is_tame(surrogate := blend_of({learner: 1.0}, error), error):
                return surrogate, learner.name
        return training.fit(CONSTANT), CONSTANT.name

    def _is_tame(self, surrogate: Surrogate, error: float) -> bool:
        """Whether any overshoot is below the error that the residuals leave in an index."""
        if self.criterion.overshoot is None or error <= TRUSTED:
            return True
        return self.criterion.overshoot(surrogate) <= np.sqrt(min(error, 1) / self.data.n_groups)

    @cached_property
    def by_fold(self) -> list[Surrogate]:
        return [self._surrogate(fold)[0] for fold in range(len(self.folds))]

    @cached_property
    def final(self) -> tuple[Surrogate, str]:
        """The surrogate of all the runs, and the name of its main learner."""
        return self._surrogate(None)

    @cached_property
    def fold_of_run(self) -> Array:
        return np.argmax([fold.held_out for fold in self.folds], axis=0)

    def residuals_of(self, fold: int) -> Array:
        """``(outputs, runs)``, of the runs that it holds out."""
        held_out = self.data.only(self.folds[fold].held_out)
        return held_out.y - held_out.predicted([self.by_fold[fold]])[0]

    @cached_property
    def residuals(self) -> Array:
        """``(outputs, runs)``. A run that has failed, or that no fold holds out, has NaN."""
        residuals = np.full_like(self.data.y, np.nan)
        for k, fold in enumerate(self.folds):
            residuals[:, fold.held_out] = self.residuals_of(k)
        return residuals

    @property
    def last_groups(self) -> Array:
        """The greatest that each fold holds out."""
        return np.array([self.data.groups[fold.held_out].max() for fold in self.folds])

    def kept(self, outputs: Array, rows: Array | None = None) -> FoldSurrogates:
        """The surrogates alone, as those of the ``outputs`` of a study.

        With the ``rows`` of its runs, if those are all that the study has, the final one is kept.
        """
        ends = np.array([values.x for values in self._range.ends.values()]).T
        centre, scale = np.zeros(len(outputs)), np.ones(len(outputs))
        is_users = self.catalogue.runs_user_code
        kept = FoldSurrogates(
            outputs, self.last_groups, self.by_fold, centre, scale, ends, is_users
        )
        if rows is None:
            return kept
        fold_of_row = np.zeros(rows.max() + 1, dtype=int)
        fold_of_row[rows] = self.fold_of_run
        return replace(kept, final=self.final[0], fold_of_row=fold_of_row)


def _blend_error(products: Array) -> float:
    weights = stacking_weights(products)
    return max(float(weights @ products @ weights), LEAST_UNEXPLAINED)


def stacking_weights(products: Array) -> Array:
    """The weights that minimise a blend's error, from the mean products of its members' errors.

    That error is a quadratic form in the weights. With a square root of its matrix, this is a
    problem of non-negative least squares. Small weights are then dropped.
    """
    sizes = np.sqrt(products.diagonal())
    values, vectors = np.linalg.eigh(products / sizes / sizes[:, None])
    root = np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    # Least squares with a last equation for the sum gives the weights, up to a common factor.
    sums = sizes.min() / sizes
    matrix, right = np.vstack([root, sums]), np.r_[np.zeros_like(sums), 1.0]
    weights = sums * optimize.nnls(matrix, right, maxiter=1000)[0]
    weights[weights < min(LEAST_WEIGHT * weights.sum(), weights.max())] = 0.0
    return weights / weights.sum()
