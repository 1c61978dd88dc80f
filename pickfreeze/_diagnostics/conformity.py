"""Whether rows follow the inputs that they are said to be drawn from.

Only a plain difference is reported: one that chance all but rules out, and that is large enough to
matter. Related rows count once, and evenly spread ones pass the more easily.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from .._data.sample import Sample
from .._models.law import Law
from .._models.marginals import Atoms, Marginal, atoms_of
from .._models.quick_quantiles import rank_of
from .._models.resampled import MOST_ROWS, dependent_pairs
from .._utils.checks import listing
from .._utils.types import Array

FALSE_ALARM = 1e-3  # for all the inputs together
LEAST_DISTANCE, LEAST_MOMENT, LEAST_GAP, LEAST_CORRELATION = 0.03, 0.1, 0.01, 0.1
RANGE_TOLERANCE = 0.005  # of an input's middle range, by which a value may lie outside its own
USUAL_DRAWS = 2**14
MOST_CAVEATS = 5
OWN_SEED = 0x9E3779B97F4A7C15  # with a usual one, its draws might be those of the rows themselves
GAP_ALARM = 40  # times as readily, since an empty end is unchecked whatever its cause
CONSEQUENCE = (
    "The results are those under the stated inputs, but these rows cannot check the surrogate "
    "there, so the intervals may not hold. Correct the inputs, or the columns' names or order."
)


def conformity_caveats(law: Law, x: Array, n_units: int) -> list[str]:
    """One caveat, if the ``(rows, columns)`` numbers x do not follow the law.

    Each column is searched for impossible values, and then tested against its distribution. Only if
    all of them pass is their dependence tested.
    """
    rng, marginals = np.random.default_rng(OWN_SEED), law.marginals_for_surrogates
    u = np.column_stack([_ranks(m, own, rng) for m, own in zip(marginals, x.T, strict=True)])
    level = FALSE_ALARM / 4 / len(marginals)
    faults = {}
    for name, marginal, own, ranks in zip(law.names, marginals, x.T, u.T, strict=True):
        if fault := _impossible(marginal, own) or _unlikely(marginal, own, ranks, n_units, level):
            faults[name] = fault
    found = [f"{name!r} {fault}" for name, fault in list(faults.items())[:MOST_CAVEATS]]
    if len(faults) > MOST_CAVEATS:
        found.append(f"and so on for {listing(list(faults)[MOST_CAVEATS:])}")
    found = found or _dependence(law, u, n_units, rng)
    if not found:
        return []
    return [f"The rows do not follow the inputs: {'; '.join(found)}. {CONSEQUENCE}"]


def _ranks(marginal: Marginal, x: Array, rng: np.random.Generator) -> Array:
    """Uniform if the rows follow the marginal. A discrete value takes any rank in its range."""
    if not marginal.discrete:
        return rank_of(marginal, x)
    atoms = atoms_of(marginal)
    low, high = marginal.cell(x) if atoms is None else atoms.cell(atoms.nearest(x))
    return low + (high - low) * rng.random(len(x))


def _impossible(marginal: Marginal, x: Array) -> str:
    """Words for values that the marginal cannot take, even if rounded; empty if there are none."""
    atoms = atoms_of(marginal)
    if atoms is not None and (not isinstance(marginal, Atoms) or len(atoms.values) <= 20):
        nearest = atoms.nearest(x)
        wrong = np.abs(x - nearest) > RANGE_TOLERANCE * (
            np.ptp(atoms.values[:2]) or np.abs(nearest)
        )
    elif isinstance(marginal, Atoms):  # observed values, of which these may be further ones
        return ""
    else:
        (low, high), middle = marginal.ends(), marginal.quantile(np.array([0.1, 0.9]))
        wrong = np.maximum(low - x, x - high) > RANGE_TOLERANCE * np.ptp(middle)
    if not wrong.any():
        return ""
    return f"cannot be {x[wrong][0]:g} (such values are in {wrong.sum():,} of {len(x):,} rows)"


def _unlikely(marginal: Marginal, x: Array, u: Array, n: int, level: float) -> str:
    """Words for how the values x, with the ranks u, differ from the marginal; or else empty."""
    is_unbounded = not marginal.bounded and not marginal.discrete
    is_off = _is_not_uniform(u, n, level) or (is_unbounded and _has_outlier(marginal, x, level))
    if not is_off:
        return ""
    if marginal.is_text:
        return "has its values in other proportions"
    levels = np.array([0.05, 0.5, 0.95])
    seen, due = (
        ", ".join(f"{q:.4g}" for q in each)
        for each in (np.quantile(x, levels), marginal.quantile(levels))
    )
    return (
        f"runs from {x.min():.4g} to {x.max():.4g}, and has its 5%, 50% and 95% points at {seen} "
        f"instead of {due}"
    )


def _is_not_uniform(u: Array, n: int, level: float) -> bool:
    """Three tests of ranks that count as n draws. Each needs a large and a significant fault."""
    # Kolmogorov's distance from the uniform distribution.
    steps = (np.arange(len(u)) + 0.5) / len(u)
    distance = np.abs(np.sort(u) - steps).max()
    if distance > LEAST_DISTANCE and special.kolmogorov(distance * n**0.5) < level:
        return True
    # Neyman's smooth test, on the means of the first four Legendre polynomials.
    degrees = np.arange(1, 5)[:, None]
    moments = np.mean(special.eval_sh_legendre(degrees, u) * np.sqrt(2 * degrees + 1), axis=1)
    is_large = np.abs(moments).max() > LEAST_MOMENT
    if is_large and stats.chi2.sf(n * moments @ moments, 4) < level / 10:
        return True
    # An empty stretch at either end.
    gap = max(u.min(), 1 - u.max())
    return bool(gap > LEAST_GAP and 2 * (1 - gap) ** n < GAP_ALARM * level)


def _has_outlier(marginal: Marginal, x: Array, level: float) -> bool:
    p = max(level / len(x) / 100, 1e-15)
    low, high = marginal.quantile(np.array([p, 1 - p]))
    slack = RANGE_TOLERANCE * np.ptp(marginal.quantile(np.array([0.1, 0.9])))
    return bool(x.min() < low - slack or x.max() > high + slack)


def _dependence(law: Law, u: Array, n: int, rng: np.random.Generator) -> list[str]:
    """The pair whose rank correlation is furthest from that of the inputs, if it is plainly off."""
    d = u.shape[1]
    if d < 2 or n < 8:
        return []
    seen, due = np.corrcoef(u.T), np.eye(d)
    variance = 1 / (n - 3)  # of Fisher's z of a correlation
    if law.copula is not None or not law.is_plain:
        due = _rank_correlations(law, rng)
        variance += 1 / USUAL_DRAWS
    z_seen, z_due = (np.arctanh(np.clip(r, -0.999, 0.999)) for r in (seen, due))
    apart = np.abs(z_seen - z_due)  # (columns, columns)
    apart[np.abs(seen - due) < LEAST_CORRELATION] = 0.0
    i, j = np.unravel_index(np.argmax(np.triu(apart)), apart.shape)
    if apart[i, j] < -special.ndtri(FALSE_ALARM / 4 / d**2) * np.sqrt(1.3 * variance):
        return []
    return [
        f"{law.names[i]!r} and {law.names[j]!r} have a rank correlation of {seen[i, j]:.2f} "
        f"instead of {due[i, j]:z.2f}"
    ]


def _rank_correlations(law: Law, rng: np.random.Generator) -> Array:
    """Those that the law's columns have in a large sample: ``(columns, columns)``."""
    quick = law.for_surrogates
    u = rng.random((USUAL_DRAWS, len(law))) + 2.0**-54  # never 0
    x = quick.combined(quick.joint_draws(u))  # (draws, columns)
    pairs = zip(law.marginals_for_surrogates, x.T, strict=True)
    return np.corrcoef([_ranks(marginal, own, rng) for marginal, own in pairs])


def dependent_columns_caveats(sample: Sample) -> list[str]:
    """For a table whose columns are taken to be independent, judged on its independent draws."""
    table = pd.DataFrame(sample.x)
    parts = [table[sample.independent]]
    parts += [table.iloc[each.first_runs, list(each.columns)] for each in sample.clusterings]
    pairs = [pair for part in parts for pair in dependent_pairs(part[:MOST_ROWS])]
    if not pairs:
        return []
    return [
        f"The columns {listing(sample.names[j] for j in np.unique(pairs))} depend on one another, "
        f"but the indices are those of independent inputs. They do not describe this table, and "
        f"rest on combinations that no run has had. Give inputs with a correlation or a Joint, or "
        f"use GivenDataSobol."
    ]
