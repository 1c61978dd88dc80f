"""Orthonormal polynomials of one input.

An input x = Q(u) offers up to three families: polynomials of its rank u, which are bounded and
exist for any marginal; polynomials of x itself; and Hermite polynomials of its normal score, which
suit lognormal inputs. `further_families` adds one for power laws or for curves that level off. The
data choose between them. Text has no order, and gets contrasts between its values instead.

References
----------
Gautschi (1982), "On generating orthogonal polynomials", SIAM Journal on Scientific and Statistical
Computing 3, 289–317.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from .._models.distributions import Distribution
from .._models.marginals import Atoms, Marginal, atoms_of
from .._utils.types import Array

MAX_DEGREE = 32
MAX_KURTOSIS = 1e5  # beyond it, a polynomial's variance lies in tails that no sample reaches
MAX_ERROR, ROUGH_ERROR = 1e-5, 0.05  # in the Gram matrix
MAX_CONTRASTS = 64
RULE, CHECK = (8.1, 128), (7.5, 77)  # of two quadrature rules: the greatest score, and the panels
WIDE_RANGE = 1.2  # from this ratio of its ends on, an input's logarithm is another variable
VARIABLES: dict[str, Callable[[Array], Array]] = {
    "u": np.asarray,
    "score": special.ndtri,
    "soft score": lambda u: np.tanh(special.ndtri(u) / 3),
    "x": np.asarray,
    "log x": lambda x: np.log(np.maximum(x, 1e-300)),
}


@dataclass(frozen=True, eq=False)
class Family:
    """Polynomials by their recurrence: b_k p_(k+1) = (t − a_k) p_k − b_(k−1) p_(k−1)."""

    variable: str  # what t is: a key of `VARIABLES`
    a: Array
    b: Array
    kurtosis: Array  # each degree's, where the polynomials are unbounded; else 1
    midranks: tuple[Array, Array] | None = None  # for a discrete input: its values, and t at each
    rows_needed: Array | None = None  # for a count: those at which each degree can be checked
    contrasts: Array | None = None  # for text, in place of the recurrence: (degrees, values)

    def __len__(self) -> int:
        return len(self.a)

    @property
    def takes_ranks(self) -> bool:
        """Whether it is a function of u. If not, it is one of x."""
        return self.variable in ("u", "score", "soft score")

    def variable_at(self, given: Array) -> Array:
        """t, from ranks u if it `takes_ranks`, and else from values x."""
        if self.midranks is not None:
            return np.interp(given, *self.midranks)
        return VARIABLES[self.variable](given)

    def __call__(self, t: Array, degree: int) -> Array:
        """The degrees 1 to ``degree``, along a new first axis."""
        if self.contrasts is not None:
            return self.contrasts[:degree, t.astype(int)]
        p = np.empty((degree + 2, *t.shape))
        p[0], p[1] = 0.0, 1.0
        for k in range(degree):
            following = np.subtract(t, self.a[k], out=p[k + 2, ...])
            following *= p[k + 1]
            following -= self.b[k - 1] * p[k]
            following *= 1 / self.b[k]
        return p[2:]

    def up_to(self, degree: int) -> Family:
        return replace(self, a=self.a[:degree], b=self.b[:degree], kurtosis=self.kurtosis[:degree])


_k = np.arange(1.0, MAX_DEGREE + 1)
LEGENDRE = Family(
    "u", np.full(MAX_DEGREE, 0.5), _k / (2 * np.sqrt(4 * _k**2 - 1)), np.ones(MAX_DEGREE)
)
HERMITE = Family("score", np.zeros(6), np.sqrt(_k[:6]), np.array([3.0, 15, 93, 639, 4653, 35169]))


def families_of(marginal: Marginal) -> list[Family]:
    """The families on offer for an input. A uniform or a normal one has classical polynomials."""
    if isinstance(marginal, Atoms) and marginal.is_text:
        return [_contrasts(marginal.probabilities)]
    if (atoms := atoms_of(marginal)) is not None:
        ranks = np.cumsum(atoms.probabilities) - atoms.probabilities / 2
        exact_rules = [(t, atoms.probabilities) for t in (atoms.values, ranks)]
        own, ranked = (_of_x(rule, check=rule) for rule in exact_rules)
        families = [own, replace(ranked, midranks=(atoms.values, ranks))]
        if atoms.labels is not None:  # a rare category gets a caveat instead
            return families
        needed = _rows_to_check(atoms.probabilities)
        return [replace(family, rows_needed=needed[: len(family)]) for family in families]
    if marginal.discrete:
        return [LEGENDRE]
    u = np.linspace(0.01, 0.99, 9)
    x = marginal.quantile(u)
    if _is_linear(x, u):
        return [LEGENDRE]
    if _is_linear(x, special.ndtri(u)):
        return [HERMITE, LEGENDRE]
    with np.errstate(all="ignore"):
        own = _of_x(rule_of(marginal, *RULE), rule_of(marginal, *CHECK))
    return [own, HERMITE, LEGENDRE]


def further_families(marginal: Marginal) -> list[Family]:
    """For a continuous input: polynomials of its logarithm, or of its score with softened tails."""
    if marginal.discrete or not isinstance(marginal, Distribution):
        return []
    if not marginal.bounded:
        return [*_barely_integrable(marginal), _soft_family()]
    low, high = marginal.ends()
    if not 0 < WIDE_RANGE * low < high:
        return []
    rules = (rule_of(marginal, *size) for size in (RULE, CHECK))
    rule, check = ((np.log(x), w) for x, w in rules)
    return [replace(_of_x(rule, check), variable="log x")]


def _barely_integrable(marginal: Marginal) -> list[Family]:
    """A straight line in x, if its tail is so long that `families_of` cannot vouch for one."""
    with np.errstate(all="ignore"):
        line = _of_x(rule_of(marginal, *RULE), rule_of(marginal, *CHECK), ROUGH_ERROR).up_to(1)
        x, weights = rule_of(marginal, *CHECK)
        error = abs(line(x, 1)[0] ** 2 @ weights - 1) if len(line) else 0.0
    return [line] if error > MAX_ERROR else []


@cache
def _soft_family() -> Family:
    rules = (normal_rule(*size) for size in (RULE, CHECK))
    rule, check = ((VARIABLES["soft score"](u), w) for u, w in rules)
    return replace(_of_x(rule, check), variable="soft score")


def _contrasts(probabilities: Array) -> Family:
    """Helmert's: each value against all the rarer ones, starting with the likeliest."""
    order = np.argsort(-probabilities, kind="stable")
    p, place = probabilities[order], np.argsort(order)
    from_here = np.cumsum(p[::-1])[::-1]
    k = np.arange(min(len(p) - 1, MAX_CONTRASTS))[:, None]
    own = np.sqrt(from_here[k + 1] / (p[k] * from_here[k]))
    rarer = -np.sqrt(p[k] / (from_here[k] * from_here[k + 1]))
    contrasts = np.where(place == k, own, np.where(place > k, rarer, 0.0))
    unused = np.ones(len(k))
    return Family("x", unused, unused, contrasts**4 @ probabilities, contrasts=contrasts)


def _rows_to_check(probabilities: Array) -> Array:
    """For the degrees 1, 2, ...: the rows in which values beyond those it can match are due twice.

    A polynomial of degree k passes through any k + 1 values. If the rows show no others, its
    residuals are zero however wrong it is at the values that they lack.
    """
    beyond = np.cumsum(np.sort(probabilities))[::-1]  # the mass without the i likeliest values
    needed = 1 / np.append(beyond[2:], beyond[-1])
    needed[0] = 0.0
    return needed


def _is_linear(x: Array, t: Array) -> bool:
    slopes = np.diff(x) / np.diff(t)
    return bool(np.allclose(slopes, slopes[0], rtol=1e-9, atol=0))


@cache
def normal_rule(limit: float, panels: int) -> tuple[Array, Array]:
    """A composite Gauss rule for the normal score, as ranks and weights."""
    nodes, weights = special.roots_legendre(6)
    z = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() * (2 * limit / panels) - limit
    weights = np.tile(weights, panels) * np.exp(-(z**2) / 2)
    return special.ndtr(z), weights / weights.sum()


def rule_of(marginal: Marginal, limit: float, panels: int) -> tuple[Array, Array]:
    u, weights = normal_rule(limit, panels)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # SciPy's, far out
        return marginal.quantile(u), weights


def _of_x(
    rule: tuple[Array, Array], check: tuple[Array, Array], tolerance: float = MAX_ERROR
) -> Family:
    """Stieltjes' procedure on one quadrature rule, kept as far as a second rule confirms it."""
    family = _by_stieltjes(*rule)
    x, w = check
    values = np.vstack([np.ones_like(x), family(x, len(family))])  # (degrees + 1, nodes)
    departure = np.abs((values * w) @ values.T - np.eye(len(values)))
    errors = np.maximum.accumulate(np.tril(departure).max(axis=1))  # the worst up to each degree
    degree = int(np.count_nonzero(errors[1:] <= tolerance))
    return family.up_to(degree)


def _by_stieltjes(x: Array, w: Array) -> Family:
    """Each polynomial is x times the last, made orthogonal to the last two on the nodes x."""
    a, b, kurtosis = [], [0.0], []
    before, p = np.zeros_like(x), np.ones_like(x)
    for degree in range(1, min(MAX_DEGREE, len(x) - 1) + 1):
        centre = w @ (x * p * p)
        following = (x - centre) * p - b[-1] * before
        norm = np.sqrt(w @ following**2)
        if not 0 < norm < np.inf:
            break
        before, p = p, following / norm
        fourth_moment = w @ (p * p) ** 2
        if degree > 1 and fourth_moment > MAX_KURTOSIS:
            break
        a.append(centre)
        b.append(norm)
        kurtosis.append(fourth_moment)
    return Family("x", np.array(a), np.array(b[1:]), np.array(kurtosis))
