"""Runs that release 0.1.0 stored for a correlated discrete input with a fractional ``loc``.

That release lost the cells of some values to rounding, and drew the other inputs wrongly given
them. Its tables and checkpoints still open, but their results are biased, and say so.
"""

from __future__ import annotations

import copy

import numpy as np

from .._checks import listing
from .._types import Array
from .copula import Copula
from .inputs import Inputs
from .marginals import Distribution


class _RoundedCells(Distribution):
    def cell(self, x: Array) -> tuple[Array, Array]:
        high = self.source.cdf(x)
        return high - self.source.pmf(x), high


def affected_inputs(inputs: Inputs) -> list[str]:
    if inputs._copula is None:
        return []
    found = []
    for j in np.flatnonzero(inputs._copula.confined).tolist():
        if isinstance(marginal := inputs._marginals[j], Distribution) and marginal.shift:
            x = marginal.quantile((np.arange(1024) + 0.5) / 1024)
            if not np.allclose(marginal.cell(x), _RoundedCells(marginal.source).cell(x)):
                found.append(inputs.names[j])
    return found


def with_rounded_cells(inputs: Inputs) -> Inputs:
    """The inputs as that release drew them."""
    assert inputs.correlation is not None
    twin, names = copy.copy(inputs), affected_inputs(inputs)
    twin._marginals = [
        _RoundedCells(inputs.marginals[name]) if name in names else marginal
        for name, marginal in zip(inputs.names, inputs._marginals, strict=True)
    ]
    twin._copula = Copula(inputs.correlation, twin._marginals)
    return twin


def rounding_caveats(inputs: Inputs) -> list[str]:
    if not (names := affected_inputs(inputs)):
        return []
    return [
        f"These runs were designed by pickfreeze 0.1.0, which drew correlated inputs wrongly given "
        f"{listing(names)} (discrete, with a fractional loc). The result is biased: run the study "
        f"anew."
    ]
