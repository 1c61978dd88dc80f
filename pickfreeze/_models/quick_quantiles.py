"""Quick stand-ins for slow quantile functions, for surrogates.

Some quantile functions solve an equation for each value. A surrogate needs far more values than
the runs do, but not exact ones: it may be any function of the uniform numbers, as long as it is
always the same function. So it gets a spline through a few dozen quantiles. ``func`` never does.
"""

from __future__ import annotations

import copy

import numpy as np
from scipy import interpolate, special, stats

from .._utils.types import Array
from .distributions import BareQuantiles, Distribution
from .marginals import MAX_ATOMS, Atoms, Marginal, atoms_of

STEP, SAFE_NODES, MOST_NODES = 0.2, 15, 26  # in normal scores, and on each side of the median
SCORES = np.linspace(-7, 7, 4097)
SPLINE_ERROR = 1e-6  # of an index, by what lies beyond the last node
TAIL_DOUBLINGS, CELLS_A_DOUBLING = 28, 256  # of a count, beyond the values that are all listed
# The usual families of SciPy whose quantiles have a formula, or are as quick as if they had.
QUICK = (
    *("uniform", "norm", "lognorm", "loguniform", "truncnorm", "halfnorm", "triang", "trapezoid"),
    *("beta", "gamma", "invgamma", "gengamma", "erlang", "chi", "chi2", "t", "f", "arcsine"),
    *("expon", "truncexpon", "weibull_min", "weibull_max", "rayleigh", "maxwell", "powerlaw"),
    *("gumbel_r", "gumbel_l", "genextreme", "genpareto", "pareto", "lomax", "fisk", "burr12"),
    *("logistic", "laplace", "laplace_asymmetric", "dweibull", "cauchy", "johnsonsb", "johnsonsu"),
)
QUICK_TYPES = {type(getattr(stats, name)) for name in QUICK} | {stats.rv_histogram}


class Spline:
    """Of the normal score, on a scale that is logarithmic in the tails; a line beyond its nodes."""

    def __init__(self, z: Array, x: Array, ends: tuple[float, float]) -> None:
        self.middle, self.ends = np.interp(0.0, z, x), ends
        self.width = np.ptp(np.interp([-2.0, 2.0], z, x))
        self.extent = z[0], z[-1]
        self.curve = interpolate.make_interp_spline(
            z, np.arcsinh((x - self.middle) / self.width), 5
        )

    def __call__(self, u: Array) -> Array:
        z = special.ndtri(u)
        near = np.clip(z, *self.extent)
        t = self.curve(near)
        if (z != near).any():
            t += (z - near) * np.maximum(self.curve(near, 1), 0.0)
        return np.clip(self.middle + self.width * np.sinh(t), *self.ends)

    def rank(self, x: Array) -> Array:
        """The inverse, by interpolation."""
        return special.ndtr(np.interp(x, self(special.ndtr(SCORES)), SCORES))


class ThinnedTable:
    """Of a count with a long tail. Far out, one value stands for a cell of its neighbours."""

    def __init__(self, values: Array, probabilities: Array) -> None:
        self.atoms = Atoms(values, probabilities)

    def __call__(self, u: Array) -> Array:
        return self.atoms.quantile(u)

    def rank(self, x: Array) -> Array:
        low, high = self.atoms.cell(self.atoms.nearest(x))
        return (low + high) / 2


def rank_of(marginal: Marginal, x: Array) -> Array:
    """The probability below x, with half of that at x. It is never 0 or 1."""
    if isinstance(marginal, Distribution) and isinstance(marginal.shortcut, Spline | ThinnedTable):
        u = marginal.shortcut.rank(x)
    elif isinstance(marginal, Distribution) and _family_of(marginal) is type(stats.uniform):
        start, end = marginal.ends()
        u = (x - start) / (end - start)
    else:
        low, high = marginal.cell(x)
        u = (low + high) / 2
    return np.clip(u, 2.0**-53, 1 - 2.0**-53)


def quickened(marginal: Marginal) -> Marginal:
    """The marginal, or a copy whose quantile function is quick."""
    if isinstance(marginal, Atoms) or _family_of(marginal) in QUICK_TYPES:
        return marginal
    twin = copy.copy(marginal)
    if not marginal.discrete:
        twin.shortcut = _spline_of(marginal)
    elif (atoms := atoms_of(marginal)) is not None:
        twin.shortcut = atoms.quantile
    else:
        twin.shortcut = _thinned_table(marginal)
    return twin


def _family_of(marginal: Distribution) -> type:
    return type(getattr(marginal.source, "dist", marginal.source))


def _thinned_table(count: Distribution) -> ThinnedTable | None:
    """In a long tail, SciPy adds up the probabilities one by one, or gives up.

    None unless the first values have most of the probability, and the cells add up to the rest.
    """
    if isinstance(count, BareQuantiles) or not np.isfinite(least := count.ends()[0]):
        return None
    powers = np.linspace(0, TAIL_DOUBLINGS, TAIL_DOUBLINGS * CELLS_A_DOUBLING + 1)
    edges = np.r_[np.arange(MAX_ATOMS), np.rint(MAX_ATOMS * 2**powers)]
    values = least + np.rint((edges[:-1] + edges[1:] - 1) / 2)
    head = count.probability(values[:MAX_ATOMS])
    if not head.sum() > 0.9:
        return None
    with np.errstate(all="ignore"):
        tail = np.nan_to_num(count.probability(values[MAX_ATOMS:])) * np.diff(edges)[MAX_ATOMS:]
    rest = 1 - head.sum()
    if not (tail.any() and abs(tail.sum() - rest) < 0.01 * rest + 1e-10):
        return None
    probabilities = np.r_[head, tail * rest / tail.sum()]
    likely = probabilities > 1e-17
    return ThinnedTable(values[likely], probabilities[likely])


def _spline_of(marginal: Distribution) -> Spline | None:
    """From the middle outward, for as long as the quantile function makes sense."""
    nodes = np.arange(-SAFE_NODES, SAFE_NODES + 1)
    x = dict(zip(nodes.tolist(), marginal.quantile(special.ndtr(STEP * nodes)), strict=True))
    for side in (-1, 1):
        outer = side * np.arange(SAFE_NODES + 1, MOST_NODES + 1)
        at_once = marginal.far_quantile(special.ndtr(STEP * outer))
        for node, value in zip(outer.tolist(), at_once, strict=True):
            if np.isnan(value):  # a further node may have spoilt them all
                (value,) = marginal.far_quantile(special.ndtr([STEP * node]))
            if not 0 <= side * (value - x[node - side]) < np.inf:
                break
            x[node] = value
    nodes, values = np.array(sorted(x.items())).T
    if not (np.isfinite(values).all() and x[10] > x[-10]):
        return None
    return Spline(STEP * nodes, values, marginal.ends())
