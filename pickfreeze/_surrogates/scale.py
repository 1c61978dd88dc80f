"""Outputs as standard scores, which is how learners take them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._types import Array
from .forms import Polynomial


@dataclass(frozen=True)
class Scale:
    centre: Array  # (outputs, 1)
    spread: Array

    @classmethod
    def of(cls, y: Array) -> Scale:
        if not y.size:
            return cls(np.zeros((len(y), 1)), np.ones((len(y), 1)))
        centre = y[:, :1] + (y - y[:, :1]).mean(axis=1, keepdims=True)  # exact for a constant
        spread = np.sqrt(np.mean((y - centre) ** 2, axis=1, keepdims=True))
        return cls(centre, np.where(spread > 0, spread, 1.0))

    def apply(self, y: Array) -> Array:
        return (y - self.centre) / self.spread

    def undo(self, fitted: Polynomial) -> Polynomial:
        constant = fitted.constant * self.spread[:, 0] + self.centre[:, 0]
        return replace(fitted, coefficients=fitted.coefficients * self.spread.T, constant=constant)
