"""A Gaussian process as an expansion, and the sparse expansion that is left when it is thinned.

The process gives every term a prior variance that follows from its inputs and degrees alone. Real
models are sparser: a pair of inputs does not interact at all, or an effect has only even degrees.
So the variances are learnt anew, by turns, as factors for each set of inputs, for each polynomial
and for each term. That is sparse Bayesian learning (Tipping, 2001), with factors that terms share.
"""

from __future__ import annotations

import numpy as np

from .._types import Array
from .basis import Basis, alone, products_of
from .forms import Polynomial
from .posterior import Posterior, Regression, relearnt
from .process import Process
from .runs import Runs

ROUNDS = 10
TRUST_IN_SHARED, TRUST_IN_OWN = 0.3, 2.0  # as `relearnt` takes them
DAMPING = 0.7  # a term has several polynomials, whose factors all move at once
NEGLIGIBLE = 0.02  # terms are dropped until they hold this share of the expected error


class Expanded:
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
        numbers = np.unique(self.terms)
        self.features = products_of(basis.at(runs, numbers), np.searchsorted(numbers, self.terms))
        self.features *= weights
        self.weights = weights

    def fit(self, y: Array, main: Array, enough: float) -> list[Polynomial]:
        """The process's mean and the sparse expansion. ``main`` sums up many outputs in a few."""
        regression = Regression(self.features, main * self.weights)
        priors = [(self.variances, self.noise), self._thinned(regression)]
        regression = regression.for_outputs(y * self.weights)
        return [self._polynomial(regression, *prior, enough) for prior in priors]

    def _thinned(self, regression: Regression) -> tuple[Array, float]:
        """The terms' variances, and the noise's.

        A term's variance is the process's, times a factor for its set of inputs, one for each of
        its polynomials, and one of its own. Each round solves the regression, and updates one kind
        of factor in turn. In the later rounds the terms' own factors are updated every time.
        """
        inputs = self.basis.input_of[self.terms]
        set_of = np.unique(inputs, axis=0, return_inverse=True)[1].ravel()
        by_set, by_polynomial = np.ones(set_of.max() + 1), np.ones(len(self.basis.input_of))
        by_term, variances, noise = np.ones(len(self.terms)), self.variances, self.noise
        for turn in range(ROUNDS):
            posterior = regression.solve(variances, noise)
            noise = _noise(regression, posterior, noise)
            squares = np.mean(posterior.coefficients**2, axis=1) / variances  # (terms,)
            determined = posterior.determined
            if turn % 3 == 0:
                set_squares = np.bincount(set_of, squares)
                set_determined = np.bincount(set_of, determined)
                by_set = relearnt(by_set * set_squares, set_determined, 1.0, TRUST_IN_SHARED)
            elif turn % 3 == 1:
                change = relearnt(
                    self._by_polynomial(squares),
                    self._by_polynomial(determined),
                    1 / by_polynomial,
                    TRUST_IN_SHARED,
                )
                by_polynomial[1:] *= change[1:] ** DAMPING
            if turn % 3 == 2 or turn > ROUNDS / 2:
                by_term = relearnt(by_term * squares, determined, 1.0, TRUST_IN_OWN)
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


def _noise(regression: Regression, posterior: Posterior, before: float) -> float:
    squares = np.sum(regression.residuals(posterior.coefficients) ** 2) / len(regression.y)
    free = max(regression.y.shape[1] - posterior.determined.sum(), 0.0)
    return max(float(relearnt(np.array(squares), np.array(free), before, 1e-3)), 1e-22)
