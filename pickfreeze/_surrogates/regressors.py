"""Fitting a user's scikit-learn regressor, reproducibly and whatever the output's units."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone

from .._models.law import Law
from .._utils.types import Array
from .forms import Standardisation, Surrogate
from .runs import Runs

ZERO_TOLERANCE = 1e-12  # of an output's scale: how far below zero centring may leave a zero
# A kernel method holds a number for each pair of a run that it predicts and one that it has learnt.
MOST_PAIRS, FEWEST_AT_ONCE = 2**23, 1024
TRIAL_RUNS, MOST_TRIAL_RUNS = 64, 2048


@dataclass(frozen=True, eq=False)
class Regressed(Surrogate):
    """A clone of a scikit-learn regressor for each output, fitted to its standard scores."""

    argument: str  # that the user gave it as
    fitted: list[Any]
    present: Callable[[Array], Any]  # from ``(runs, inputs)`` numbers to what it takes
    scale: Standardisation
    n_runs: int  # that it was fitted to

    @classmethod
    def fit(
        cls,
        argument: str,
        regressor: Any,
        present: Callable[[Array], Any],
        runs: Runs,
        y: Array,
        offset: Array,
    ) -> Regressed:
        """``offset`` was taken off the ``(outputs, runs)`` y.

        An output is not centred for a regressor that refuses negative values, such as one of the
        logarithm, if it has none of its own.
        """
        x, scale, fitted = present(runs.x), Standardisation.of(y), []
        centre = scale.centre.copy()
        for k, z in enumerate(scale.apply(y)):
            try:
                with np.errstate(invalid="ignore"):
                    fitted.append(clone(regressor).fit(x.copy(), z) if z.any() else None)
            except ValueError:
                if (z := (y[k] + offset[k]) / scale.std[k]).min() < -ZERO_TOLERANCE:
                    raise
                fitted.append(clone(regressor).fit(x.copy(), z.clip(0)))
                centre[k] = -offset[k]
        return cls(argument, fitted, present, Standardisation(centre, scale.std), runs.size)

    def __call__(self, runs: Runs) -> Array:
        x, z = runs.x, np.zeros((len(self.fitted), runs.size))
        size = max(MOST_PAIRS // self.n_runs, FEWEST_AT_ONCE)
        for start in range(0, runs.size, size):
            some = self.present(x[start : start + size])
            for k, model in enumerate(self.fitted):
                if model is not None:
                    z[k, start : start + size] = np.ravel(model.predict(some.copy()))
        if not np.isfinite(z).all():
            raise ValueError(
                f"{self.argument} must predict finite values, got NaN or infinite ones."
            )
        return z * self.scale.std + self.scale.centre


def try_out(argument: str, regressor: Any, law: Law, n_runs: int) -> None:
    """Fail before any run of ``func``, not after them all. It will learn from about so many."""
    for n in sorted({min(n_runs, TRIAL_RUNS), min(n_runs, MOST_TRIAL_RUNS)}):  # few may not do
        u, quick = np.random.default_rng(0).random((n, len(law))) + 2.0**-54, law.for_surrogates
        runs = Runs.at(law.marginals_for_surrogates, quick.combined(quick.joint_draws(u)))
        y = 1 + u.mean(axis=1)[None]
        try:
            with warnings.catch_warnings(action="ignore"):
                twin = seeded(regressor, 0)
                fitted = Regressed.fit(argument, twin, law.present, runs, y, np.zeros(1))
                fitted(runs)
            return
        except Exception as error:  # each regressor has errors of its own
            last = error
    hint = " Some inputs are text: pass a Pipeline that encodes them." if law.text_columns else ""
    raise ValueError(
        f"{argument} cannot be fitted to {n:,} runs of these inputs: {last}{hint}"
    ) from last


def seeded(regressor: Any, seed: int) -> Any:
    """A clone in which every unset ``random_state`` follows from ``seed``."""
    twin = clone(regressor)
    _seed_in_place(twin, seed % 2**32)
    return twin


def _seed_in_place(part: Any, seed: int) -> None:
    """Reach estimators and cross-validation splitters at any depth, in a search's grid too."""
    inner: Iterable[Any] = ()
    if isinstance(part, type):
        return
    if hasattr(part, "get_params"):
        parameters = part.get_params(deep=False)
        if parameters.get("random_state", seed) is None:
            part.set_params(random_state=seed)
        inner = parameters.values()
    elif hasattr(part, "split") and getattr(part, "random_state", seed) is None:
        part.random_state = seed
    elif isinstance(part, dict):
        inner = part.values()
    elif isinstance(part, list | tuple):
        inner = part
    for each in inner:
        _seed_in_place(each, seed)
