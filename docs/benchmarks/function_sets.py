"""Two sets of functions. Constants are set on `TUNING`; figures are published for the others.

The published functions and their inputs' ranges are those of the named sources, or of Surjanovic
and Bingham's library of simulation experiments. Their indices are computed here, without
pickfreeze: by quadrature, or for rough functions from 2^21 Sobol' points, good to 1e-4 or better.
"""

import functions
import numpy as np
from functions import UNIFORM, power, sum_of_products
from reference import by_tensor_grid
from scipy import special, stats

from pickfreeze import Inputs, problems


def between(*bounds):
    return [stats.uniform(low, high - low) for low, high in bounds]


def _inputs(marginals):
    return Inputs({f"x{j + 1}": marginal for j, marginal in enumerate(marginals)})


def by_grid(marginals, func, nodes):
    """Gauss rules: in the input itself if it is uniform, and else in its normal score."""
    rules = []
    for marginal, size in zip(marginals, np.broadcast_to(nodes, len(marginals)), strict=True):
        if marginal.dist.name == "uniform":
            u, weights = special.roots_sh_legendre(size)
        else:
            z, weights = special.roots_hermitenorm(size)
            u = np.clip(special.ndtr(z), 1e-16, 1 - 1e-16)
        rules.append((marginal.ppf(u), weights / weights.sum()))
    return problems.IndexProblem(_inputs(marginals), func, *by_tensor_grid(func, rules))


class Sampled(problems.IndexProblem):
    known_to = 3e-5


def by_sampling(marginals, func, bits=21):
    d, n = len(marginals), 2**14
    engine, sums = stats.qmc.Sobol(2 * d, bits=40, rng=0), np.zeros((2, d + 1))
    centre = np.mean(
        func(np.column_stack([m.rvs(n, random_state=j) for j, m in enumerate(marginals)]))
    )
    for _ in range(2**bits // n):
        u = engine.random(n).reshape(n, d, 2)
        a, b = np.array([m.ppf(u[:, j]) for j, m in enumerate(marginals)]).T
        f_a, f_b = func(a) - centre, func(b) - centre
        step = np.array([func(np.where(one, b, a)) - centre - f_a for one in np.eye(d, dtype=bool)])
        sums[:, :d] += (f_b * step).mean(axis=1), (step**2).mean(axis=1) / 2
        sums[:, d] += np.mean([f_a, f_b]), np.mean([f_a**2, f_b**2])
    means = sums / (2**bits // n)
    indices = means[:, :d] / (means[1, d] - means[0, d] ** 2)
    return Sampled(_inputs(marginals), func, *indices)


# For setting constants.


def friedman():
    def func(x):
        wave = 10 * np.sin(np.pi * x[:, 0] * x[:, 1])
        return wave + 20 * (x[:, 2] - 0.5) ** 2 + 10 * x[:, 3] + 5 * x[:, 4]

    return by_grid([UNIFORM] * 6, func, [16, 16, 3, 2, 2, 2])


def short_column():
    def func(x):
        strength, moment, force, width, depth = x.T
        capacity = width * depth * strength
        return 1 - 4 * moment / (capacity * depth) - (force / capacity) ** 2

    loads = [stats.lognorm(0.1, scale=5), stats.norm(2000, 400), stats.norm(500, 100)]
    return by_grid(loads + between((4.5, 5.5), (14, 16)), func, 12)


def impedance():
    def func(x):
        return np.hypot(x[:, 0], x[:, 1] * x[:, 2] - 1 / (x[:, 1] * x[:, 3]))

    return by_grid(
        between((0, 100), (40 * np.pi, 560 * np.pi), (0, 1), (1, 11)), func, [80, 40, 160, 6]
    )


def logistic_growth():
    def func(x):
        rate, capacity, start, time, harvest = x.T
        return capacity * (1 - harvest / 2) / (1 + (capacity / start - 1) * np.exp(-rate * time))

    marginals = [stats.uniform(0.2, 0.6), stats.lognorm(0.3, scale=100), stats.loguniform(1, 10)]
    return by_grid([*marginals, stats.uniform(5, 5), stats.beta(2, 5)], func, [14, 16, 40, 12, 20])


def exponential():
    def func(x):
        a, b, c, p, q, r, s = x.T
        return np.exp(0.3 * a + 0.3 * b * p + np.sin(2 * q * r) + 0.2 * np.abs(c) + 0.1 * s)

    return by_sampling([stats.norm()] * 3 + [UNIFORM] * 4, func)


def overstress():
    marginals = [stats.lognorm(0.2, scale=10), *between((4, 6), (0.3, 0.4))]
    return by_sampling(marginals, lambda x: (x[:, 0] * x[:, 1] / x[:, 2] ** 2 - 400).clip(0))


def weakest_link():
    def func(x):
        return np.minimum(x[:, 0] - x[:, 2], x[:, 1] - x[:, 2] * x[:, 3] / 1.5)

    resistances = [stats.norm(10, 1), stats.norm(10.5, 2)]
    return by_sampling([*resistances, stats.gumbel_r(3, 1), stats.uniform(1, 1)], func)


def robot_arm():
    def func(x):
        angles, lengths = np.cumsum(2 * np.pi * x[:, :3], axis=1), x[:, 3:]
        return np.abs((lengths * np.exp(1j * angles)).sum(axis=1))

    return by_sampling([UNIFORM] * 6, func, bits=19)


def rare_surcharge():
    """Smooth, but for a jump in 3% of all cases."""
    rare = {0: lambda x: 2.0 * (x > 0.85), 2: lambda x: 1.0 * (x < 0.2)}
    return sum_of_products([UNIFORM] * 4, {0: np.exp}, {1: power(2), 3: np.cos}, rare)


def two_inputs():
    waves = {0: lambda x: np.sin(5 * x), 1: lambda x: 1 / (1 + 9 * x**2)}
    return sum_of_products([UNIFORM, stats.norm(0, 0.5)], waves, {1: power(1, 0.4)})


def fifty_inputs():
    alone = [{j: lambda x, j=j: np.exp(x * (-1) ** j) / (1 + j) ** 1.5} for j in range(50)]
    return sum_of_products([UNIFORM] * 50, *alone, {3: power(1, 2), 20: power(2)})


TUNING = [
    *functions.CLASSIC,
    *(each for each in functions.OTHERS if each.__name__ not in ("staircase", "hundred_inputs")),
    friedman,
    short_column,
    impedance,
    logistic_growth,
    exponential,
    overstress,
    weakest_link,
    robot_arm,
    rare_surcharge,
    two_inputs,
    fifty_inputs,
]


# These have small total indices that rest on a corner of several inputs.

PLAIN = power(1)


def layers():
    """Each layer passes on a share of what reaches it."""
    products = [dict.fromkeys(range(i + 1), PLAIN) for i in range(8)]
    return sum_of_products([stats.beta(2, 2)] * 8, *products)


def peak():
    bells = dict.fromkeys((1, 3, 4, 5), lambda x: np.exp(-12 * (x - 0.4) ** 2))
    return sum_of_products(
        [UNIFORM] * 6, {0: np.exp}, {0: PLAIN, 1: power(2)}, {2: power(1, 1.5), **bells}
    )


def small_lognormal():
    small = {1: power(1, 0.1), **dict.fromkeys(range(2, 6), PLAIN)}
    marginals = [stats.norm()] + [stats.lognorm(0.45)] * 5
    return sum_of_products(marginals, {0: lambda x: 3 * np.tanh(x)}, small)


def hinges():
    bent = dict.fromkeys((3, 4, 5), lambda x: np.maximum(2 * x - 1, 0))
    return sum_of_products(
        [UNIFORM] * 6, {0: lambda x: np.sin(4 * x)}, {1: PLAIN}, {2: power(1, 2), **bent}
    )


def squares():
    corner = {2: power(2, 3), 3: power(2), 4: power(3), 5: power(2), 6: PLAIN}
    return sum_of_products([UNIFORM] * 7, {0: PLAIN, 1: np.exp}, corner)


def soft_gates():
    gates = dict.fromkeys((3, 4, 5), lambda x: special.expit(8 * (x - 0.7)))
    return sum_of_products([UNIFORM] * 6, {0: np.cos, 1: PLAIN}, {2: PLAIN, **gates})


TUNING_CORNERS = [layers, peak, small_lognormal, hinges, squares, soft_gates]


# For publishing.


def franke():
    def func(x):
        a, b = 9 * x.T
        hills = 0.75 * np.exp(-((a - 2) ** 2 + (b - 2) ** 2) / 4)
        hills += 0.75 * np.exp(-((a + 1) ** 2) / 49 - (b + 1) / 10)
        hills += 0.5 * np.exp(-((a - 7) ** 2 + (b - 3) ** 2) / 4)
        return hills - 0.2 * np.exp(-((a - 4) ** 2) - (b - 7) ** 2)

    return by_grid([UNIFORM] * 2, func, 80)


def cantilever():
    """The tip's displacement, under two loads."""

    def func(x):
        stiffness, across, down, width, depth = x.T
        return 4e6 / (stiffness * width * depth) * np.hypot(down / depth**2, across / width**2)

    normal = [stats.norm(2.9e7, 1.45e6), stats.norm(500, 100), stats.norm(1000, 100)]
    return by_grid(normal + between((2.2, 2.8), (3.5, 4.3)), func, 14)


def otl_circuit():
    def func(x):
        b1, b2, f, c1, c2, gain = x.T
        g = gain * (c2 + 9)
        return ((12 * b2 / (b1 + b2) + 0.74) * g + 11.35 * f + 0.74 * f * g / c1) / (g + f)

    bounds = (50, 150), (25, 70), (0.5, 3), (1.2, 2.5), (0.25, 1.2), (50, 300)
    return by_grid(between(*bounds), func, [12, 10, 5, 12, 4, 16])


def piston():
    def func(x):
        mass, area, start, spring, pressure, outside, inside = x.T
        force = pressure * area + 19.62 * mass - spring * start / area
        gas = pressure * start * outside / inside
        volume = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * gas) - force)
        return 2 * np.pi * np.sqrt(mass / (spring + area**2 * gas / volume**2))

    bounds = (
        (30, 60),
        (0.005, 0.02),
        (0.002, 0.01),
        (1e3, 5e3),
        (9e4, 1.1e5),
        (290, 296),
        (340, 360),
    )
    return by_grid(between(*bounds), func, [9, 18, 16, 16, 5, 3, 4])


def flood():
    """The overflow of a dyke (Iooss and Lemaître, 2015), with the flow's tails left whole."""

    def func(x):
        flow, friction, low, high, dyke, bank, length, width = x.T
        slope = np.sqrt((high - low) / length)
        return low + (np.maximum(flow, 0) / (width * friction * slope)) ** 0.6 - dyke - bank

    def triangle(low, high):
        return stats.triang(0.5, low, high - low)

    river = [stats.gumbel_r(1013, 558), stats.truncnorm(-15 / 8, np.inf, 30, 8)]
    bed = [triangle(49, 51), triangle(54, 56), stats.uniform(7, 2), triangle(55, 56)]
    return by_sampling([*river, *bed, triangle(4990, 5010), triangle(295, 305)], func)


def dette_pepelyshev():
    def func(x):
        a, b, c = x[:, :3].T
        curved = 4 * (a - 2 + 8 * b - 8 * b**2) ** 2 + (3 - 4 * b) ** 2
        tail = np.log1p(np.cumsum(x[:, 2:], axis=1)[:, 1:]) @ np.arange(4, 9)
        return curved + 16 * np.sqrt(c + 1) * (2 * c - 1) ** 2 + tail

    return by_grid([UNIFORM] * 8, func, [3, 5, 10, 8, 8, 8, 8, 7])


def fifty_normal():
    """Ten of its fifty inputs do most, and neighbours interact."""
    alone = [{j: lambda x, j=j: (x + np.sin(x + j)) * 0.8**j} for j in range(50)]
    pairs = [{j: power(1, 0.5 * 0.8**j), j + 1: np.cos} for j in range(0, 12, 2)]
    return sum_of_products([stats.norm()] * 50, *alone, *pairs)


def aerosol():
    """A product of nine lognormal factors, like sulfate's forcing (Penner and others, 1994)."""
    spreads = np.log([1.2, 1.1, 1.1, 1.3, 1.4, 1.2, 1.15, 1.5, 1.5])
    factors = {j: power(2 if j in (0, 2) else 1) for j in range(9)}
    return sum_of_products([stats.lognorm(s) for s in spreads], factors)


def bratley():
    products = [{j: power(1, -1.0) for j in range(i + 1)} for i in range(10)]
    return sum_of_products([UNIFORM] * 10, *products)


def damped_oscillator():
    """The peak force in a secondary spring (Der Kiureghian and De Stefano, 1991)."""

    def func(x):
        mass, light, spring, soft, damping, faint, noise = x.T
        main, second = np.sqrt(spring / mass), np.sqrt(soft / light)
        rate, decay = (main + second) / 2, (damping + faint) / 2
        tuning = (main - second) / rate
        coupling = damping * faint * (4 * decay**2 + tuning**2) + light / mass * decay**2
        energy = (damping * main**3 + faint * second**3) * main / (4 * decay * rate**4)
        return 3 * soft * np.sqrt(np.pi * noise / (4 * second**3) * decay / coupling * energy)

    means, spreads = [1.5, 0.01, 1, 0.01, 0.05, 0.02, 100], [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1]
    pairs = zip(means, np.sqrt(np.log1p(np.square(spreads))), strict=True)
    return by_sampling([stats.lognorm(s, scale=m * np.exp(-s * s / 2)) for m, s in pairs], func)


def longest_task():
    marginals = [
        stats.uniform(2, 4),
        stats.expon(2, 1.5),
        stats.norm(4, 1),
        stats.triang(0.2, 1, 7),
    ]
    return by_sampling([*marginals, UNIFORM], lambda x: x[:, :4].max(axis=1) + x[:, 4])


def insurance_layer():
    """What is paid of a sum of claims, between a deductible and a limit."""
    marginals = [stats.lognorm(s) for s in (0.8, 0.6, 0.5, 0.3)]
    return by_sampling(marginals, lambda x: np.clip(x.sum(axis=1) - 4, 0, 3))


def genz_discontinuous():
    factors = {
        j: lambda x, c=c: np.exp(c * x) for j, c in enumerate([1.2, 0.9, 1.5, 0.7, 0.4, 0.1])
    }
    factors |= {0: lambda x: np.exp(1.2 * x) * (x < 0.7), 1: lambda x: np.exp(0.9 * x) * (x < 0.8)}
    return sum_of_products([UNIFORM] * 6, factors)


def shifted_g():
    """G* of Saltelli and others (2010), with α = 1 and the golden ratio's multiples as shifts."""

    def factor(a, shift):
        return lambda x: (2 * np.abs(2 * ((x + shift) % 1) - 1) + a) / (1 + a)

    weights = [0, 0.1, 0.2, 0.3, 0.4, 0.8, 1, 2, 3, 4]
    return sum_of_products(
        [UNIFORM] * 10, {j: factor(a, 0.618 * (j + 1)) for j, a in enumerate(weights)}
    )


def morris():
    """Morris's (1991) function of twenty inputs, with alternating signs for its small terms."""
    signs = (-1.0) ** np.arange(1, 21)
    linear, pairs = np.where(np.arange(20) < 10, 20, signs), np.outer(signs, signs)
    pairs[:6, :6] = -15

    def func(x):
        w = 2 * x - 1
        w[:, [2, 4, 6]] = 2.2 * x[:, [2, 4, 6]] / (x[:, [2, 4, 6]] + 0.1) - 1
        p1, p2, p3 = (np.sum(w[:, :5] ** k, axis=1) for k in (1, 2, 3))
        triples = (p1**3 - 3 * p1 * p2 + 2 * p3) / 6
        second = np.sum(w @ np.triu(pairs, 1) * w, axis=1)
        return w @ linear + second - 10 * triples + 5 * w[:, :4].prod(axis=1)

    return by_sampling([UNIFORM] * 20, func, bits=19)


def unlearnable():
    """Sawteeth so fine that they are noise to any surrogate."""
    teeth = {
        j: lambda x, k=k, j=j: 1 + (k * x % 1 - 0.5) * 3 / (1 + j)
        for j, k in enumerate([997, 1213, 1741, 2003])
    }
    return sum_of_products([UNIFORM] * 4, teeth)


def chain_of_faults():
    """A small loss that takes five skewed factors, beside two ordinary costs."""
    chain = {2: power(1, 40.0), **dict.fromkeys(range(3, 7), PLAIN)}
    marginals = [stats.norm(), stats.gamma(4)] + [stats.beta(1, 2.5)] * 5
    return sum_of_products(marginals, {0: PLAIN}, {1: np.sqrt}, chain)


def resonance():
    """A response that is large only if three settings are all near their critical values."""
    lines = {j: lambda x, j=j: 1 / (1 + 40 * (x - 0.2 * j) ** 2) for j in (2, 3, 4)}
    return sum_of_products([UNIFORM] * 6, {0: np.exp, 1: np.cos}, {5: power(1, 0.8), **lines})


CORNERS = [bratley, chain_of_faults, resonance]
SMOOTH = [franke, cantilever, otl_circuit, piston, flood, dette_pepelyshev, fifty_normal]
# Multiplicative, kinked or strongly interacting.
ROUGH = [
    aerosol,
    bratley,
    damped_oscillator,
    longest_task,
    insurance_layer,
    genz_discontinuous,
    shifted_g,
    morris,
]
PUBLISHED = SMOOTH + ROUGH
