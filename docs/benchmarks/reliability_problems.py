"""Published reliability problems, each as its inputs, its function and a threshold.

Those with a number are from TNO's reliability challenge (Rozsas and Slobbe, 2019), and fail below
0. `TUNING` served to set the constants. `PUBLISHED` did not.
"""

import numpy as np
from scipy import stats

import pickfreeze as pf


def lognormal(mean, std):
    spread = np.sqrt(np.log1p((std / mean) ** 2))
    return stats.lognorm(spread, scale=mean * np.exp(-(spread**2) / 2))


def gumbel(mean, std):
    scale = std * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def problem(marginals, formula, threshold=0.0):
    inputs = pf.Inputs({f"x{j + 1}": marginal for j, marginal in enumerate(marginals)})
    return inputs, lambda x: formula(*x.T), threshold


def sag(e1, e2, a1, a2, *loads):
    chords, diagonals = np.array([[36, 100, 140, 140, 100, 36], [1, 3, 5, 5, 3, 1]]) @ loads
    return chords / (e1 * a1) + 8**0.5 * diagonals / (e2 * a2)


def four_branches(a, b):
    curved, along, across = 3 + 0.1 * (a - b) ** 2, np.abs(a + b) / 2**0.5, np.abs(a - b)
    return np.minimum(curved - along, 7 / 2**0.5 - across)


def oscillator(mass, c1, c2, r, force, time):
    return 3 * r - np.abs(2 * force / (c1 + c2) * np.sin(np.sqrt((c1 + c2) / mass) * time / 2))


def shaft(strength, diameter, length, load, torque):
    return strength - 32 / np.pi / diameter**3 * np.hypot(load * length / 4, torque)


def rp38(a, b, c, d, e, f, g):
    top = d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)
    return 15.59e4 - a * b**3 / (2 * c**3) * top / (d * e * (d + f + 2 * f * g))


NORMAL = stats.norm()
TRUSS = [lognormal(m, m / 10) for m in (2.1e11, 2.1e11, 2e-3, 1e-3)] + [gumbel(5e4, 7.5e3)] * 6
SPRINGS = stats.norm, [1, 1, 0.1, 0.5, 1, 1], [0.05, 0.1, 0.01, 0.05, 0.2, 0.2]
SHAFT = [stats.uniform(70, 10), stats.norm(39, 0.1), gumbel(1500, 350), stats.norm(400, 0.1)]
RP38 = [350, 50.8, 3.81, 173, 9.38, 33.1, 0.036]

# With each comes whether it is smooth.
TUNING = {
    "Truss (Lee and Kwak, 2006)": (problem(TRUSS, sag, 0.14), True),
    "Four branches (Waarts, 2000)": (problem([NORMAL] * 2, four_branches), False),
    "Oscillator (Bucher and Bourgund, 1990)": (problem(map(*SPRINGS), oscillator), True),
    "RP14, a shaft": (problem([*SHAFT, stats.norm(2.5e5, 3.5e4)], shaft), True),
    "RP25, two limits at once": (
        problem([NORMAL] * 2, lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32)),
        False,
    ),
}
PUBLISHED = {
    "RP8, a frame": (
        problem(
            [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)],
            lambda *x: np.dot([1, 2, 2, 1, -5, -5], x),
        ),
        True,
    ),
    "RP28, a product": (
        problem([stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)], np.multiply, 300.0),
        True,
    ),
    "RP33, two planes": (
        problem([NORMAL] * 3, lambda a, b, c: np.minimum(3 * 3**0.5 - a - b - c, 3 - c)),
        False,
    ),
    "RP38": (problem([stats.norm(m, m / 10) for m in RP38], rp38), True),
    "RP53, waves": (
        problem(
            [stats.norm(1.5), stats.norm(2.5)],
            lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        ),
        True,
    ),
    "RP54, twenty inputs": (problem([stats.expon()] * 20, lambda *x: sum(x) - 8.951), True),
    "RP89, three regions": (
        problem([NORMAL] * 2, lambda a, b: np.minimum(8 - a**2 - b, 6 - a / 5 - b)),
        False,
    ),
}
