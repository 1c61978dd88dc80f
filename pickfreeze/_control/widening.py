"""How far to trust the standard error that a control variate leaves."""

import numpy as np
from scipy import special

from .._types import Array


def widening_for_few_rows(effective_rows: Array) -> Array:
    """How much a standard error grows if so few rows carry it.

    A good surrogate leaves its residuals in the inputs' tails and corners, where few rows fall.
    The factor turns a normal 95% interval into Student's with that many degrees of freedom.
    """
    return special.stdtrit(np.maximum(effective_rows, 1.5), 0.975) / special.ndtri(0.975)


def widening_for_tails(gain: Array, kurtosis: Array) -> Array:
    """A further factor, from 1 to 3, if inputs are unbounded. ``kurtosis`` is the residuals'.

    The better a surrogate fits the rows, and the less its residuals look like noise, the more of
    its error lies beyond the outermost row, where no standard error can see it. The constants are
    empirical, from the coverage benchmark's lognormal and heavy-tailed inputs.
    """
    return np.clip(np.minimum(np.cbrt(gain / 10), kurtosis / 5), 1, 3)
