"""Ordinary models that are hard on intervals, each with answers from closed forms or quadrature.

`TUNING` served to set the constants of the intervals. `PUBLISHED` did not.
"""

import itertools
from dataclasses import dataclass, field
from math import comb

import numpy as np
from scipy import special, stats

import pickfreeze as pf

Z = np.linspace(-9, 9, 3601)
WEIGHTS = np.exp(-(Z**2) / 2) / np.exp(-(Z**2) / 2).sum()


@dataclass
class Hostile:
    """Independent inputs, and ``closed(mask)``, which is E[E[f | the inputs in the mask]²]."""

    marginals: list
    func: object
    closed: object
    options: dict = field(default_factory=dict)

    def __post_init__(self):
        self.inputs = pf.Inputs({f"x{j + 1}": m for j, m in enumerate(self.marginals)})
        d = len(self.marginals)
        masks = list(itertools.product([False, True], repeat=d))
        closed = np.array([self.closed(np.array(mask)) for mask in masks])
        share = dict(zip(masks, (closed - closed[0]) / (closed[-1] - closed[0]), strict=True))
        alone = np.eye(d, dtype=bool)
        self.first_order = np.array([share[tuple(one)] for one in alone])
        self.total_order = np.array([1 - share[tuple(~one)] for one in alone])
        self.shapley = np.array(
            [
                sum(
                    (share[tuple(one | mask)] - share[mask]) / (d * comb(d - 1, sum(mask)))
                    for mask in masks
                    if not np.any(one & mask)
                )
                for one in alone
            ]
        )

    def sample(self, n, rng):
        return np.column_stack([m.ppf(rng.random(n)) for m in self.marginals])


def of_a_sum(func, smoothed, shares):
    """f is a function of a standard normal sum, in which the inputs have the given shares.

    ``smoothed(m, s)`` is the mean of f if the sum is normal with mean m and standard deviation s.
    """
    shares = np.array(shares) / np.sum(shares)

    def closed(mask):
        known = shares[mask].sum()
        if known > 1 - 1e-12:
            fine, step = np.linspace(-9, 9, 1_800_001, retstep=True)
            return func(fine) ** 2.0 @ stats.norm.pdf(fine) * step
        return smoothed(np.sqrt(known) * Z, np.sqrt(1 - known)) ** 2 @ WEIGHTS

    return Hostile([stats.norm()] * len(shares), lambda x: func(x @ shares**0.5), closed)


def failure(p, shares):
    t = stats.norm.isf(p)
    return of_a_sum(lambda z: 1.0 * (z > t), lambda m, s: special.ndtr((m - t) / s), shares)


def excess(p, shares):
    """What is over a limit, which is exceeded with probability p."""
    t = stats.norm.isf(p)

    def smoothed(m, s):
        return (m - t) * special.ndtr((m - t) / s) + s * stats.norm.pdf((m - t) / s)

    return of_a_sum(lambda z: np.maximum(z - t, 0), smoothed, shares)


def lognormal(sigma, shares):
    return of_a_sum(
        lambda z: np.exp(sigma * z), lambda m, s: np.exp(sigma * m + (sigma * s) ** 2 / 2), shares
    )


def count(rate, slope, shares):
    """The whole part of a lognormal variable."""
    levels = (np.log(np.arange(1, 400) / rate) / slope)[:, None]
    return of_a_sum(
        lambda z: np.floor(rate * np.exp(slope * z)),
        lambda m, s: special.ndtr((m - levels) / s).sum(axis=0),
        shares,
    )


def product(*marginals, plus=()):
    """The product of some inputs, plus the sum of some others."""
    every, k = [*marginals, *plus], len(marginals)
    mean, variance = np.array([(m.mean(), m.var()) for m in every]).T

    def closed(mask):
        square = np.where(mask, variance + mean**2, mean**2)[:k].prod()
        rest = mean[k:].sum()
        return square + 2 * mean[:k].prod() * rest + rest**2 + variance[k:] @ mask[k:]

    return Hostile(every, lambda x: x[:, :k].prod(axis=1) + x[:, k:].sum(axis=1), closed)


def by_ranks(model):
    """The same model on uniform inputs, so that nothing but its runs shows its tails."""

    def func(u):
        return model.func(
            np.column_stack([m.ppf(x) for m, x in zip(model.marginals, u.T, strict=True)])
        )

    return Hostile([stats.uniform()] * len(model.marginals), func, model.closed)


def failing(model, share):
    """The same model, of whose runs a share fails for reasons that no input shows."""

    def func(x):
        unrelated = np.sin(x @ np.sqrt(np.arange(2, 2 + x.shape[1]))) * 1e7 % 1
        return np.where(unrelated < share, np.nan, model.func(x))

    return Hostile(model.marginals, func, model.closed, {"on_invalid": "drop"})


def rare_given_y(p, share):
    """An event of probability p, of whose normal driver Y explains a share."""
    t = stats.norm.isf(p)
    model = pf.Model(
        lambda n, rng: rng.normal(0, share**0.5, n),
        lambda y, rng: rng.normal(y, (1 - share) ** 0.5) > t,
    )
    return model, special.ndtr((share**0.5 * Z - t) / (1 - share) ** 0.5)


def skewed_given_y(marginal, noise):
    """E[f | Y] is Y. The model, and E[f | Y] at the normal scores `Z`."""
    samplers = {
        "exponential": lambda y, rng: rng.exponential(y),
        "poisson": lambda y, rng: rng.poisson(y),
        "normal": lambda y, rng: rng.normal(y, marginal.std()),
        "claims": lambda y, rng: (rng.random(len(y)) < 0.05) * rng.exponential(20 * y),
    }
    model = pf.Model(lambda n, rng: marginal.rvs(n, random_state=rng), samplers[noise])
    return model, np.where(Z < 0, marginal.ppf(special.ndtr(Z)), marginal.isf(special.ndtr(-Z)))


def central_moment(g, order):
    return (g - g @ WEIGHTS) ** order @ WEIGHTS


UNIFORM = stats.uniform(0.5, 1)

# Each entry makes a model, and gives the rows that it is run at.
TUNING = {
    "5% failure": (lambda: failure(0.05, [5, 3, 1, 1, 0.2]), 256),
    "1% failure": (lambda: failure(0.01, [55, 20, 15, 10]), 1024),
    "0.5% failure": (lambda: failure(0.005, [6, 3, 1]), 1024),
    "20% failure, 32 rows": (lambda: failure(0.2, [6, 3, 1]), 32),
    "Excess, 4%": (lambda: excess(0.04, [5, 3, 1, 1]), 1024),
    "Loss, 3%": (lambda: product(stats.bernoulli(0.03), stats.lognorm(0.6), UNIFORM), 1024),
    "Lognormal, 0.8": (lambda: lognormal(0.8, [5, 3, 1, 1]), 256),
    "Lognormal, 1.25": (lambda: lognormal(1.25, [5, 3, 1, 1]), 1024),
    "Lognormal, 2": (lambda: lognormal(2, [5, 3, 2]), 1024),
    "Pareto, 3.5": (lambda: product(stats.pareto(3.5), UNIFORM, plus=[stats.norm(0, 0.3)]), 1024),
    "Pareto, 2.4": (lambda: product(stats.pareto(2.4), UNIFORM, plus=[stats.norm()]), 1024),
    "Pareto, 2.8, of a uniform": (
        lambda: by_ranks(product(stats.pareto(2.8), UNIFORM, plus=[stats.norm(0, 0.5)])),
        1024,
    ),
    "Student, 3": (lambda: product(stats.t(3), UNIFORM, plus=[stats.norm()]), 512),
    "Counts": (lambda: count(0.3, 0.8, [4, 2, 1]), 256),
    "Switch on a slope": (
        lambda: product(*[stats.bernoulli(0.15)] * 2, plus=[stats.norm(0, 0.03)]),
        256,
    ),
    **{f"Smooth, {n} rows": (lambda: lognormal(0.4, [5, 3, 1, 0.3]), n) for n in (8, 16, 64)},
    "Product, 16 rows": (lambda: product(UNIFORM, stats.uniform(), plus=[UNIFORM]), 16),
    "Failed runs": (lambda: failing(lognormal(0.3, [5, 3, 1, 0.3]), 0.1), 256),
}
TUNING_GIVEN_Y = {
    "1% event": (lambda: rare_given_y(0.01, 0.3), 2000),
    "5% event": (lambda: rare_given_y(0.05, 0.1), 500),
    "Lognormal, 0.6": (lambda: skewed_given_y(stats.lognorm(0.6), "exponential"), 10_000),
    "Lognormal, 1": (lambda: skewed_given_y(stats.lognorm(1), "normal"), 2000),
    "Pareto, 6": (lambda: skewed_given_y(stats.pareto(6), "normal"), 5000),
    "Counts": (lambda: skewed_given_y(stats.gamma(0.5), "poisson"), 1000),
    "Claims": (lambda: skewed_given_y(stats.lognorm(0.5), "claims"), 5000),
    "Normal, 16 rows": (lambda: skewed_given_y(stats.norm(), "normal"), 16),
    "Gamma, 64 rows": (lambda: skewed_given_y(stats.gamma(3), "normal"), 64),
}

PUBLISHED = {
    "Failure, 10%": (lambda: failure(0.1, [4, 3, 2, 0.5]), 256),
    "Failure, 1%": (lambda: failure(0.01, [4, 3, 2, 0.5, 0.5]), 1024),
    "Failure, 0.3%": (lambda: failure(0.003, [4, 3, 2, 0.5]), 1024),
    "Loss in 5% of cases": (
        lambda: product(stats.bernoulli(0.05), stats.gamma(2), stats.lognorm(0.3)),
        1024,
    ),
    "Excess over a 2% limit": (lambda: excess(0.02, [3, 3, 2, 1]), 1024),
    "Lognormal, σ = 1": (lambda: lognormal(1, [4, 3, 2, 0.5]), 1024),
    "Lognormal, σ = 1.5": (lambda: lognormal(1.5, [4, 3, 2, 0.5]), 1024),
    "Pareto, α = 4": (lambda: product(stats.pareto(4), stats.gamma(9), plus=[stats.norm()]), 1024),
    "Pareto, α = 2.7": (lambda: product(stats.pareto(2.7), stats.gamma(9), UNIFORM), 1024),
    "Counts": (
        lambda: product(stats.poisson(0.3), stats.randint(1, 5), plus=[stats.poisson(0.2)]),
        256,
    ),
    "5% of runs fail": (lambda: failing(lognormal(0.5, [4, 3, 2, 1, 1, 0.5]), 0.05), 512),
    "20% of runs fail, 10% failure": (lambda: failing(failure(0.1, [4, 3, 2]), 0.2), 512),
    **{
        f"Skewed product, {n} rows": (
            lambda: product(stats.gamma(4), stats.beta(2, 2), plus=[stats.norm(0, 0.5)]),
            n,
        )
        for n in (8, 16, 32, 64)
    },
}
PUBLISHED_GIVEN_Y = {
    "Event, 10%": (lambda: rare_given_y(0.1, 0.2), 200),
    "Event, 1%": (lambda: rare_given_y(0.01, 0.5), 2000),
    "Event, 0.3%": (lambda: rare_given_y(0.003, 0.2), 10_000),
    "Claims in 5% of cases": (lambda: skewed_given_y(stats.gamma(3), "claims"), 10_000),
    "Lognormal, σ = 0.75": (lambda: skewed_given_y(stats.lognorm(0.75), "exponential"), 10_000),
    "Pareto, α = 5": (lambda: skewed_given_y(stats.pareto(5), "normal"), 10_000),
    "Counts": (lambda: skewed_given_y(stats.lognorm(0.5), "poisson"), 2000),
    "Uniform, 8 rows": (lambda: skewed_given_y(stats.uniform(), "normal"), 8),
    "Weibull, 64 rows": (lambda: skewed_given_y(stats.weibull_min(1.5), "normal"), 64),
}
