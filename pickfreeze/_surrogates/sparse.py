"""A Gaussian process with a size and a length for each input, fitted by marginal likelihood.

Input j has the kernel k_j(x, x') = Σ_m λ_jm φ_m(x) φ_m(x'), with orthonormal polynomials φ_m. The
λ_jm add up to the input's size. They fall with the degree m as Matérn's spectrum does with the
frequency, as (1 + (m ℓ_j)² / ν)^−ν, for a length ℓ_j and a smoothness ν that all inputs share. The
whole kernel is (Π_j (1 + ρ k_j) − 1) / ρ: additive as ρ vanishes, more interacting as it grows.

So the process is an expansion whose terms have independent priors. `Process.likeliest_terms` lists
those that count, which is how it is used: sums over such terms need no matrix of all the runs.

References
----------
Rasmussen and Williams (2006), "Gaussian Processes for Machine Learning", section 5.4.1.

Tipping (2001), "Sparse Bayesian learning and the relevance vector machine", Journal of Machine
Learning Research 1, 211–244.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from .._utils.types import Array
from .basis import Basis, alone, descending, distinct
from .forms import Polynomial, Standardisation
from .regression import Regression, relearnt
from .runs import Runs

MAX_DEGREE = 24
FIRST_STEPS, LAST_STEPS = 12, 30  # of the optimiser, before and after the families are settled
SURELY_KEPT, MOST_INPUTS = 16, 64  # inputs; beyond the first, idle ones are dropped half way
LONGER = 0.6  # on a logarithmic scale: a family that suits an input better needs fewer degrees
LENGTHS_APART = 0.5  # the prior's spread of the logarithms of the lengths around their mean


class _Prior(NamedTuple):
    """For the logarithm of a parameter."""

    mean: float
    spread: float
    start: float
    bounds: tuple[float, float]


SIZE = _Prior(-1.0, 4.0, 0.0, (-30, 6))  # relative to an equal share of the output's variance
LENGTH = _Prior(0.0, 2.0, 0.0, (-3, 3))
SHARED = [
    _Prior(1.5, 1.0, 1.5, (0, 4)),  # the smoothness ν
    _Prior(-0.5, 2.0, -0.5, (-7, 4)),  # the interactions ρ
    _Prior(-8.0, 8.0, -4.0, (-25, 1)),  # the noise's variance
]


@dataclass(frozen=True)
class Process:
    """For an output of unit variance."""

    numbers: dict[int, Array]  # for each input that it has: those of its family's polynomials
    variances: dict[int, Array]  # the λ of each of those
    interactions: float
    noise: float

    @classmethod
    def fit(cls, basis: Basis, inputs: list[int], runs: Runs, y: Array) -> Process:
        """``y`` is ``(outputs, runs)``. Several outputs count as draws of one process."""
        if not any(basis.families_of_input(j, 1, runs) for j in inputs):
            return cls({}, {}, 1.0, 1.0)
        search = _Search(basis, inputs, runs, y)
        search.choose_families()
        search.optimise(FIRST_STEPS)
        search.drop_idle_inputs()
        search.choose_families()
        search.optimise(LAST_STEPS)
        return search.process()

    def likeliest_terms(self, count: int) -> tuple[Array, Array, float]:
        """The constant, then the terms of greatest variance; their variances; that of the rest.

        A term's variance is a product over its inputs. So the list is grown one input at a time:
        each term so far is multiplied by 1 and by each of the input's polynomials, and the
        ``count`` greatest products are kept.
        """
        terms, variances = np.zeros((1, 1), dtype=int), np.ones(1)
        for j, numbers in self.numbers.items():
            factors = np.r_[1.0, self.interactions * self.variances[j]]
            grown = np.outer(variances, factors).ravel()  # (terms so far × factors,)
            best = np.r_[0, 1 + np.argsort(-grown[1:], kind="stable")[:count]]  # the constant stays
            parent, factor = np.divmod(best, len(factors))
            new_numbers = np.r_[0, numbers][factor]
            terms, variances = np.column_stack([terms[parent], new_numbers]), grown[best]
        variances = np.r_[1.0, variances[1:] / self.interactions]
        sizes = np.array([each.sum() for each in self.variances.values()])
        whole = np.expm1(np.log1p(self.interactions * sizes).sum()) / self.interactions
        width = max(np.count_nonzero(terms, axis=1).max(), 1)
        return descending(terms)[:, :width], variances, max(whole - variances[1:].sum(), 0.0)


class _Search:
    """The parameters' logarithms: ``own`` is (size and length, inputs), and then come `SHARED`."""

    def __init__(self, basis: Basis, inputs: list[int], runs: Runs, y: Array) -> None:
        self.basis, self.runs, self.y = basis, runs, y.T / np.sqrt(len(y))
        offered = {j: basis.families_of_input(j, MAX_DEGREE, runs) for j in inputs}
        self.offered = {j: families for j, families in offered.items() if families}
        self.inputs = self._most_promising(list(self.offered))
        self.numbers = {j: self.offered[j][0] for j in self.inputs}
        self.width = max(len(numbers) for j in self.inputs for numbers in self.offered[j])
        tables, degrees = zip(*map(self._padded, self.numbers.values()), strict=True)
        self.table, self.degrees = np.array(tables), np.array(degrees)
        self.equal_share = -np.log(len(self.inputs))
        self.own = np.tile([[SIZE.start + self.equal_share], [LENGTH.start]], len(self.inputs))
        self.shared = np.array([prior.start for prior in SHARED])

    def _most_promising(self, inputs: list[int]) -> list[int]:
        """Of very many inputs, those whose first polynomials go most with the output."""
        if len(inputs) <= MOST_INPUTS:
            return inputs
        alone = [
            np.sum((self.basis.at(self.runs, self.offered[j][0][:2]) @ self.y) ** 2) for j in inputs
        ]
        return sorted(np.array(inputs)[np.argsort(alone)[-MOST_INPUTS:]].tolist())

    def _padded(self, numbers: Array) -> tuple[Array, Array]:
        """A family's values, ``(width, runs)``, and its degrees. Beyond its end both are 0."""
        table, degrees = np.zeros((self.width, self.runs.size)), np.zeros(self.width)
        table[: len(numbers)] = self.basis.at(self.runs, numbers)
        degrees[: len(numbers)] = self.basis.roughness_of(numbers)
        return table, degrees

    def process(self) -> Process:
        variances = _spectra(self.own, self.shared[0], self.degrees)[0]
        return Process(
            {j: self.numbers[j] for j in self.inputs},
            {j: own[: len(self.numbers[j])] for j, own in zip(self.inputs, variances, strict=True)},
            *np.exp(self.shared[1:]),
        )

    def drop_idle_inputs(self) -> None:
        """Of many inputs, drop those whose size is below the noise's variance over the runs."""
        if len(self.inputs) <= SURELY_KEPT:
            return
        keep = self.own[0] > self.shared[2] - np.log(self.runs.size)
        keep[np.argsort(-self.own[0])[:SURELY_KEPT]] = True
        self.inputs = np.array(self.inputs)[keep].tolist()
        self.own, self.table, self.degrees = self.own[:, keep], self.table[keep], self.degrees[keep]

    def choose_families(self) -> None:
        """Give each input the family with the greatest likelihood, with all else as it is.

        The inputs take turns, the greatest first. Each family is tried at the input's present
        length, and at a longer one.
        """
        rho, noise = np.exp(self.shared[1:])
        kernels = _kernels(self.table, rho * _spectra(self.own, self.shared[0], self.degrees)[0])
        product = kernels.prod(axis=0)
        for i in np.argsort(-self.own[0]):
            if len(offered := self.offered[self.inputs[i]]) == 1:
                continue
            others, trials = product / kernels[i], []
            for numbers in offered:
                table, degrees = self._padded(numbers)
                for length in {self.own[1, i], min(self.own[1, i] + LONGER, LENGTH.bounds[1])}:
                    own = np.array([[self.own[0, i]], [length]])
                    kernel = _kernels(table, rho * _spectra(own, self.shared[0], degrees)[0][0])
                    loss = _likelihood(others * kernel, rho, noise, self.y)[0]
                    trials.append((loss, numbers, table, degrees, length, kernel))
            _, numbers, table, degrees, length, kernel = min(trials, key=lambda trial: trial[0])
            self.numbers[self.inputs[i]], self.own[1, i] = numbers, length
            self.table[i], self.degrees[i], product = table, degrees, others * kernel

    def optimise(self, steps: int) -> None:
        """Some steps of L-BFGS-B on minus the log posterior, which keeps the lengths alike."""
        d = len(self.inputs)
        size = _Prior(SIZE.mean + self.equal_share, *SIZE[1:])
        priors = [size] * d + [LENGTH] * d + SHARED
        mean, spread = np.array([prior[:2] for prior in priors]).T

        def objective(parameters: Array) -> tuple[float, Array]:
            loss, gradient = self._loss(parameters[:-3].reshape(2, d), parameters[-3:])
            scores, lengths = (parameters - mean) / spread, parameters[d:-3]
            apart = (lengths - lengths.mean()) / LENGTHS_APART
            gradient[d:-3] += apart / LENGTHS_APART
            return loss + (scores @ scores + apart @ apart) / 2, gradient + scores / spread

        found = optimize.minimize(
            objective,
            np.r_[self.own.ravel(), self.shared],
            jac=True,
            method="L-BFGS-B",
            bounds=[prior.bounds for prior in priors],
            options={"maxfun": steps, "maxiter": steps, "ftol": 1e-4, "maxcor": 20},
        ).x
        self.own, self.shared = found[:-3].reshape(2, d), found[-3:]

    def _loss(self, own: Array, shared: Array) -> tuple[float, Array]:
        """Minus the log likelihood, and its gradient."""
        variances, by_length, by_smoothness = _spectra(own, shared[0], self.degrees)
        rho, noise = np.exp(shared[1:])
        kernels = _kernels(self.table, rho * variances)
        product = kernels.prod(axis=0)
        loss, factor, solved = _likelihood(product, rho, noise, self.y)
        if factor is None:
            return loss, np.zeros(own.size + len(shared))
        inverse = linalg.lapack.dpotri(factor, lower=True)[0]
        slope = (inverse + np.tril(inverse, -1).T - solved @ solved.T) / 2  # in the whole kernel
        np.divide(slope * product, kernels, out=kernels)  # now the slope in each input's kernel
        by_variance = np.einsum("jmn,jmn->jm", self.table @ kernels, self.table) * variances
        return loss, np.r_[
            by_variance.sum(axis=1),
            (by_variance * by_length).sum(axis=1),
            (by_variance * by_smoothness).sum(),
            by_variance.sum() - np.vdot(slope, product - 1) / rho,
            slope.trace() * noise,
        ]


def _spectra(own: Array, log_smoothness: float, degrees: Array) -> tuple[Array, Array, Array]:
    """The λ as ``(inputs, degrees)``, and how their logarithms move with those of ℓ and of ν."""
    (size, length), nu = np.exp(own)[..., None], np.exp(log_smoothness)
    q = (degrees * length) ** 2 / nu
    logs, bend = -nu * np.log1p(q), nu * q / (1 + q)
    shape = np.where(degrees > 0, np.exp(np.minimum(logs - logs[:, :1], 0)), 0.0)
    shape /= shape.sum(axis=1, keepdims=True)

    def normalised(slope: Array) -> Array:
        """The shape adds up to 1, which takes the weighted mean off each logarithm's slope."""
        return slope - (shape * slope).sum(axis=1, keepdims=True)

    return size * shape, normalised(-2 * bend), normalised(logs + bend)


def _kernels(table: Array, variances: Array) -> Array:
    """1 + Σ λ φ φ', from ``(..., degrees, runs)`` to ``(..., runs, runs)``."""
    kernels = (table * variances[..., None]).swapaxes(-1, -2) @ table
    kernels += 1.0
    return kernels


def _likelihood(
    product: Array, rho: float, noise: float, y: Array
) -> tuple[float, Array | None, Array]:
    """Minus the log likelihood; the covariance's Cholesky factor; and its inverse times y.

    If the covariance cannot be factorised, the first is huge and the factor is None.
    """
    covariance = (product - 1) / rho + 1  # the last 1 is for the mean
    rounding = 1e-13 * covariance.diagonal().max() / min(rho, 1)
    covariance.flat[:: len(y) + 1] += noise + rounding
    factor, failed = linalg.lapack.dpotrf(covariance, lower=True, overwrite_a=True)
    if failed or not np.isfinite(rounding):
        return 1e6, None, y
    solved = linalg.lapack.dpotrs(factor, y, lower=True)[0]
    return np.vdot(y, solved) / 2 + np.log(factor.diagonal()).sum(), factor, solved


# A Gaussian process as an expansion, and the sparse expansion that is left when it is thinned.
#
# The process gives every term a prior variance that follows from its inputs and degrees alone. Real
# models are sparser: a pair of inputs does not interact at all, or an effect has only even degrees.
# So the variances are learnt anew, by turns, as factors for each set of inputs, for each polynomial
# and for each term. That is sparse Bayesian learning (Tipping, 2001), with factors that terms
# share.

ROUNDS = 10
MOST_COMPONENTS, RUNS_FOR_COMPONENTS = 16, 512  # that stand for many outputs
SHARED_PRIOR_COUNT, OWN_PRIOR_COUNT = 0.3, 2.0  # as `relearnt` takes them
DAMPING = 0.7  # a term has several polynomials, whose factors all move at once
NEGLIGIBLE = 0.02  # terms are dropped until they hold this share of the expected error


def sparse_expansion(
    basis: Basis,
    process: Process,
    runs: Runs,
    y: Array,
    n_terms: int,
    enough: float = 0.0,
    weights: Array | None = None,
) -> Polynomial:
    """The sparse expansion in the process's likeliest terms.

    ``y`` and the ``weights`` of its errors may go on beyond the runs. Terms are dropped as long as
    they hold less than the share ``enough`` of the variance.
    """
    scale = Standardisation.of(y)
    weights = np.ones(1) if weights is None else weights[: runs.size]
    terms = _Terms(basis, process, runs, n_terms, weights / np.sqrt(np.mean(weights**2)))
    z = scale.apply(y[:, : runs.size])
    return scale.undo(terms.fit(z, enough))


def principal_components(z: Array) -> Array:
    """A few outputs with the same mean products between runs as the many have, or nearly."""
    if len(z) <= MOST_COMPONENTS:
        return z
    axes = linalg.svd(z[:, :RUNS_FOR_COMPONENTS], full_matrices=False)[0][:, :MOST_COMPONENTS]
    return axes.T @ z * np.sqrt(axes.shape[1] / len(z))


class _Terms:
    """The terms of a process at some runs."""

    def __init__(
        self, basis: Basis, process: Process, runs: Runs, count: int, weights: Array
    ) -> None:
        """Each run's residual is multiplied by its weight."""
        terms, variances, rest = process.likeliest_terms(count)
        self.basis, self.noise = basis, process.noise + rest
        # Inputs that the process has left out may yet have slight, straight effects.
        left_out = (j for j in range(len(basis.marginals)) if j not in process.numbers)
        offers = (basis.families_of_input(j, 1, runs) for j in left_out)
        straight = np.array([number for offer in offers if offer for number in offer[0]], dtype=int)
        width = terms.shape[1]
        terms = np.vstack([terms, np.pad(alone(straight)[:, :1], ((0, 0), (0, width - 1)))])
        variances = np.r_[variances, np.full(len(straight), self.noise / max(len(straight), 1))]
        order = np.argsort(-np.count_nonzero(terms, axis=1), kind="stable")  # the constant last
        self.terms, self.variances = terms[order], variances[order]
        self.features = basis.terms_at(runs, self.terms)
        self.features *= weights
        self.weights = weights

    def fit(self, y: Array, enough: float) -> Polynomial:
        regression = Regression(self.features, principal_components(y) * self.weights)
        variances, noise = self._thinned(regression)
        return self._polynomial(regression.for_outputs(y * self.weights), variances, noise, enough)

    def _thinned(self, regression: Regression) -> tuple[Array, float]:
        """The terms' variances, and the noise's.

        A term's variance is the process's, times a factor for its set of inputs, one for each of
        its polynomials, and one of its own. Each round solves the regression, and updates one kind
        of factor in turn. In the later rounds the terms' own factors are updated every time.
        """
        inputs = self.basis.input_of[self.terms]
        set_of = distinct(inputs)[1]
        by_set, by_polynomial = np.ones(set_of.max() + 1), np.ones(len(self.basis.input_of))
        by_term, variances, noise = np.ones(len(self.terms)), self.variances, self.noise
        for turn in range(ROUNDS):
            posterior = regression.solve(variances, noise)
            noise = regression.noise_after(posterior, noise)
            squares = np.mean(posterior.coefficients**2, axis=1) / variances  # (terms,)
            determined = posterior.determined
            if turn % 3 == 0:
                set_squares = np.bincount(set_of, squares)
                set_determined = np.bincount(set_of, determined)
                by_set = relearnt(by_set * set_squares, set_determined, 1.0, SHARED_PRIOR_COUNT)
            elif turn % 3 == 1:
                change = relearnt(
                    self._by_polynomial(squares),
                    self._by_polynomial(determined),
                    1 / by_polynomial,
                    SHARED_PRIOR_COUNT,
                )
                by_polynomial[1:] *= change[1:] ** DAMPING
            if turn % 3 == 2 or turn > ROUNDS / 2:
                by_term = relearnt(by_term * squares, determined, 1.0, OWN_PRIOR_COUNT)
            factors = by_set[set_of] * by_polynomial[self.terms].prod(axis=1) * by_term
            variances = np.r_[np.maximum(self.variances * factors, 1e-30)[:-1], 1.0]
        return variances, noise

    def _by_polynomial(self, of_terms: Array) -> Array:
        """Sums over the terms that have each polynomial."""
        each = of_terms.repeat(self.terms.shape[1])
        return np.bincount(self.terms.ravel(), each, len(self.basis.input_of))

    def _polynomial(
        self, regression: Regression, variances: Array, noise: float, enough: float
    ) -> Polynomial:
        """The posterior mean, less the smallest terms, which together are negligible."""
        coefficients, determined = regression.solve(variances, noise)
        error = noise * determined.sum() / regression.y.shape[1] + variances @ (1 - determined)
        sizes = np.max(coefficients**2, axis=1)
        smallest_first = np.argsort(sizes)
        keep = smallest_first[np.cumsum(sizes[smallest_first]) > max(NEGLIGIBLE * error, enough)]
        return Polynomial.of(self.basis, self.terms[keep], coefficients[keep])
