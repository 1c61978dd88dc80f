"""The learners: every way in which a surrogate is fitted to runs.

To add one, write a function from a `Training` to a `Surrogate`, and list a `Learner` in `LEARNERS`.
None is chosen here, since that takes runs which it has not seen; see `cross_fit`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from .._execution.progress import working_on
from .._models.law import Law
from .._models.marginals import Marginal
from .._utils.checks import is_auto, is_regressor
from .._utils.types import Array
from .basis import Basis
from .forms import Anchored, Polynomial, Standardisation, SumOfProducts, Surrogate, blend
from .gaussian_process import (
    KERNEL_RUNS,
    MOST_RUNS,
    Kernel,
    coordinates_of,
    fit_kernel,
    fit_kriging,
)
from .logarithm import MainFactors, Scaled, has_logarithm
from .product import fit_product
from .regressors import MOST_TRIAL_RUNS, Regressed, seeded, try_out
from .ridge import fit_ridge
from .runs import Runs
from .sparse import (
    MAX_DEGREE,
    MOST_INPUTS,
    SURELY_KEPT,
    Process,
    principal_components,
    sparse_expansion,
)
from .stepwise import fit_stepwise
from .training import TrainingSet

# The most runs that each of these learns from.
FOR_STEPWISE, FOR_TERMS, FOR_FACTORS, FOR_NOISY = 8192, 2**14, 768, 2**16
NOISY_TERMS = 300
KRIGING_CELLS = 30_000  # runs times inputs; beyond, sampling a Gaussian process takes too long
TREES_FROM = 2000  # runs; with fewer, boosted trees are no match for the others


@dataclass(eq=False)
class Training:
    """One training set, with the fits to it that several learners build on."""

    catalogue: Catalogue
    data: TrainingSet
    enough: float  # a 1 − R² below which no effort is spent
    processes: dict[str, Process] = field(default_factory=dict)  # by what each was fitted to
    only: list[int] | None = None  # the inputs that learners may use, if not all

    @cached_property
    def basis(self) -> Basis:
        basis = self.catalogue.basis
        if self.only is None:
            return basis
        return Basis(basis.marginals, [each for each in basis.families if each[0] in self.only])

    @cached_property
    def y(self) -> Array:
        """``(outputs, runs)`` at ``data.runs``, which leave out the failed ones of ``data.y``."""
        return self.data.y[:, self.data.order]

    def fit(self, learner: Learner) -> Surrogate:
        """Where the outputs or the inputs never vary, there is only the mean to learn."""
        working_on(f"fitting surrogates: {learner.name}")
        if self.catalogue.runs_user_code or self._varies:
            fitted = learner.fit(self)
            assert learner.needs_sampling or isinstance(fitted, SumOfProducts), learner.name
            return fitted
        return self.constant()

    @cached_property
    def _varies(self) -> bool:
        seen, y = self.data.seen, self.data.y[:, self.data.order]  # `y` would be kept
        any_input = any(np.ptp(seen[j].x) for j, _ in self.basis.families)
        return bool(y.size and np.ptp(y, axis=1).any() and any_input)

    def constant(self, value: Array | None = None) -> Polynomial:
        """By default the mean."""
        value = Standardisation.of(self.y).centre if value is None else value
        return Polynomial.of(self.basis, np.zeros((1, 1), dtype=int), value.reshape(1, -1))

    def stepwise(self, y: Array, additive: bool = False) -> Polynomial:
        """Of values like ``data.y``."""
        return fit_stepwise(self.basis, self.data.in_blocks(y, FOR_STEPWISE), additive)

    def process(self, of: str, y: Array) -> Process:
        if of not in self.processes:
            runs = self.data.runs.first(self.data.effort.kernel_runs)
            y = Standardisation.of(y).apply(y[:, : runs.size])
            inputs = self._inputs_for_a_process()
            self.processes[of] = Process.fit(self.basis, inputs, runs, principal_components(y))
        return self.processes[of]

    def _inputs_for_a_process(self) -> list[int]:
        """Of many, those that the Matérn kernel or the stepwise expansion has found a use for.

        Both are far quicker to fit. The kernel alone can miss effects that have no trend.
        """
        inputs = self.only or list(self.data.runs.values)
        if len(inputs) <= SURELY_KEPT or not _has_few_single_runs(self.data):
            return inputs
        by_kernel = self.basis.input_of[self.kernel.numbers].tolist()
        used = dict.fromkeys([*by_kernel, *sorted(self.by_steps.inputs)])
        return sorted(list(used)[:MOST_INPUTS])

    def expansion(
        self, of: str, y: Array, most_runs: int = FOR_TERMS, weights: Array | None = None
    ) -> Polynomial:
        """The sparse expansion in a Gaussian process's terms. y is at ``data.runs``."""
        runs = self.data.runs.first(most_runs)
        n_terms = int(min(self.data.effort.n_terms, self.catalogue.most_terms))
        process = self.process(of, y)
        return sparse_expansion(self.basis, process, runs, y, n_terms, self.enough / 2, weights)

    @cached_property
    def kernel(self) -> Kernel:
        runs = self.data.runs.first(KERNEL_RUNS)
        y = principal_components(Standardisation.of(self.y).apply(self.y[:, : runs.size]))
        return fit_kernel(self.basis, coordinates_of(self.basis, runs.values, runs), runs, y)

    @cached_property
    def by_steps(self) -> Polynomial:
        return self.stepwise(self.data.y)


def _sparse(training: Training) -> Surrogate:
    return training.expansion("output", training.y)


def _scaled(training: Training) -> Surrogate:
    """A product of one positive factor for each input, times an expansion of what it leaves.

    The factors are the main effects of the logarithm. A power law leaves nothing.
    """
    data, offset = training.data, training.data.offset.item()
    y = data.y + offset
    logarithm, sign = np.log(np.abs(y)), np.sign(np.nanmean(y))
    factors = MainFactors(training.stepwise(logarithm, additive=True), sign)
    sizes = data.predicted([factors])[0]
    if np.nanmean((y - sizes) ** 2) <= training.enough * np.nanvar(y):
        return Scaled(factors, training.constant(np.ones(1)), -offset)
    if not data.has_kernel:
        return Scaled(factors, training.stepwise(y / sizes), -offset)
    exponent = training.expansion("logarithm", logarithm[:, data.order], FOR_FACTORS)
    factors = MainFactors(exponent, sign)
    sizes = factors(data.runs)
    ratio = training.expansion("ratio", y[:, data.order] / sizes, weights=np.abs(sizes[0]))
    return Scaled(factors, ratio, -offset)


def _shape(
    fit: Callable[[Basis, dict[int, Array], Runs, Array], Any], training: Training
) -> Surrogate:
    """A nonlinear fit, with the inputs and the polynomials that the Gaussian process chose."""
    if not (numbers := training.process("output", training.y).numbers):
        return training.constant()
    scale, runs = (
        Standardisation.of(training.y),
        training.data.runs.first(training.data.effort.shape_runs),
    )
    with np.errstate(all="ignore"):  # a step that overflows is not taken
        shape = fit(training.basis, numbers, runs, scale.apply(training.y)[0, : runs.size])
    return blend([(scale.std.item(), shape), (1.0, training.constant())])


def _ridge(training: Training) -> Surrogate:
    return Anchored(_shape(fit_ridge, training), training.by_steps)


def _kriging(training: Training) -> Surrogate:
    runs = training.data.runs.first(MOST_RUNS)
    fitted = fit_kriging(training.basis, training.kernel, runs, training.y[:, : runs.size])
    return Anchored(fitted, training.by_steps)


def _trees(training: Training) -> Surrogate:
    from sklearn.ensemble import HistGradientBoostingRegressor  # slow to import

    trees = HistGradientBoostingRegressor(learning_rate=0.2, max_iter=60, early_stopping=False)
    with threadpool_limits(1, "openmp"):
        fitted = _regressed(
            "surrogate", seeded(trees, training.catalogue.seed), np.asarray, training
        )
    return Anchored(fitted, training.by_steps)


def _regressed(
    argument: str, regressor: Any, present: Callable[..., Any], training: Training
) -> Any:
    runs, offset = training.data.runs, training.data.offset
    return Regressed.fit(argument, regressor, present, runs, training.y, offset)


def _under_noise(family: int, decay: float, training: Training) -> Surrogate:
    """A sparse expansion from a fixed prior, whose variances fall with that power of the degree.

    Where most of the output is noise, the few runs that a kernel is fitted to would show nothing.
    """
    basis, runs = training.basis, training.data.runs.first(FOR_NOISY)
    offers = {j: basis.families_of_input(j, MAX_DEGREE, runs) for j in runs.values}
    numbers = {j: offer[family] for j, offer in offers.items() if offer}
    variances = {j: basis.roughness_of(n) ** -decay / len(numbers) / 4 for j, n in numbers.items()}
    process = Process(numbers, variances, interactions=0.3, noise=1.0)
    return sparse_expansion(basis, process, runs, training.y, NOISY_TERMS)


def _has_kernel(data: TrainingSet) -> bool:
    return data.has_kernel


def _keeps_its_sign(data: TrainingSet) -> bool:
    return has_logarithm(data.y + data.offset[:, None])


def _has_few_single_runs(data: TrainingSet) -> bool:
    return data.has_single_runs and len(data.groups) < TREES_FROM


def _suits_kriging(data: TrainingSet) -> bool:
    return _has_few_single_runs(data) and len(data.groups) * len(data.seen.values) <= KRIGING_CELLS


def _has_many_single_runs(data: TrainingSet) -> bool:
    return data.has_single_runs and len(data.groups) >= TREES_FROM


class Learner(NamedTuple):
    name: str  # as a result prints it
    fit: Callable[[Training], Surrogate]
    applies: Callable[[TrainingSet], bool] = lambda data: True  # whether to try it
    shares_terms: bool = False  # whether it takes many outputs at once
    needs_sampling: bool = False  # whether its surrogates are no `SumOfProducts`


CONSTANT = Learner("constant", Training.constant, shares_terms=True)

# The quickest first, since the search ends once one is as good as exact.
LEARNERS = (
    Learner("stepwise expansion", lambda training: training.by_steps, shares_terms=True),
    Learner("Gaussian process", _kriging, _suits_kriging, shares_terms=True, needs_sampling=True),
    Learner("scaled expansion", _scaled, _keeps_its_sign),
    Learner("sparse expansion", _sparse, _has_kernel, shares_terms=True),
    Learner("product", partial(_shape, fit_product), _has_kernel),
    Learner("ridge", _ridge, _has_kernel, needs_sampling=True),
    Learner("boosted trees", _trees, _has_many_single_runs, needs_sampling=True),
)
# For a regression on a few columns, to which all the others are noise.
LEARNERS_UNDER_NOISE = (
    CONSTANT,
    Learner("expansion in values", partial(_under_noise, 0, 6.0), shares_terms=True),
    Learner("expansion in ranks", partial(_under_noise, -1, 3.0), shares_terms=True),
)


@dataclass(eq=False)
class Catalogue:
    """Some learners, for inputs with these marginals."""

    marginals: Sequence[Marginal]
    seed: int
    learners: Sequence[Learner] = field(default_factory=lambda: LEARNERS)
    runs_user_code: bool = False
    least_gain: float = 1.1  # as a factor on the error, for which a slower learner stays
    most_terms: float = np.inf  # of a sparse expansion, whose time grows as their square

    @classmethod
    def of_regressor(
        cls,
        argument: str,
        regressor: Any,
        marginals: Sequence[Marginal],
        present: Callable[[Array], Any],
        seed: int,
    ) -> Catalogue:
        """A user's regressor alone. ``present`` makes what it takes from ``(runs, inputs)``."""
        fit = partial(_regressed, argument, seeded(regressor, seed), present)
        name = type(regressor).__name__
        learner = Learner(name, fit, shares_terms=True, needs_sampling=True)
        return cls(marginals, seed, [learner], runs_user_code=True)

    def with_quadrature(self) -> Catalogue:
        return replace(self, learners=[each for each in self.learners if not each.needs_sampling])

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.marginals)


def catalogue_for(
    argument: str, given: Any, law: Law, seed: int, n_runs: int, or_else: str = ""
) -> Catalogue:
    """Check what the user gave as ``argument``, for a study that has so many runs to make.

    ``or_else`` names its further values.
    """
    if is_auto(given):
        return Catalogue(law.marginals_for_surrogates, seed)
    if not is_regressor(given):
        raise (ValueError if isinstance(given, str) else TypeError)(
            f"{argument} must be 'auto'{or_else} or a scikit-learn regressor, got {given!r}."
        )
    if n_runs or law.text_columns:
        try_out(argument, given, law, n_runs or MOST_TRIAL_RUNS)
    return Catalogue.of_regressor(argument, given, law.marginals_for_surrogates, law.present, seed)
