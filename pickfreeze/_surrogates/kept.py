"""A fit's surrogates after the fit: their predictions, and their way through a pickle."""

from __future__ import annotations

import pickle
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._designs.pick_freeze import USUAL
from .._designs.points import RandomPoints
from .._inference.estimates import FoldSurrogates
from .._models.law import Law
from .._utils.pickles import Stored
from .._utils.types import Array
from .forms import Surrogate, blend
from .training import predicted

PROBES = 8


def final_of(fit: FoldSurrogates) -> Surrogate:
    """A control variate has no surrogate of all the runs. The mean of its folds' serves."""
    return fit.final or blend([(1 / len(fit.by_fold), each) for each in fit.by_fold])


def final_predictions(fit: FoldSurrogates, law: Law, x: Array) -> Array:
    """``(outputs, runs)``, for the fit's outputs."""
    values = predicted([final_of(fit)], law.marginals_for_surrogates, x)[0]
    return fit.centre[:, None] + fit.scale[:, None] * values


def folds_of(fit: FoldSurrogates, sample: Sample) -> Array:
    """For each run, a fold whose surrogate has not seen it."""
    if fit.fold_of_row is None:
        return np.searchsorted(fit.last_groups, sample.groups) % len(fit.by_fold)
    return fit.fold_of_row.take(sample.rows, mode="clip")


def held_out_predictions(fit: FoldSurrogates, sample: Sample) -> Array:
    values, folds = np.empty((len(fit.outputs), len(sample))), folds_of(fit, sample)
    for fold in np.unique(folds).tolist():
        at = folds == fold
        values[:, at] = predicted([fit.by_fold[fold]], sample.marginals, sample.x[at])[0]
    return fit.centre[:, None] + fit.scale[:, None] * values


class KeptSurrogates(Stored):
    """The forms of surrogates are no part of the format of pickles, and may change in any release.

    So they are stored as a pickle within the pickle, beside a few of their predictions. If that
    cannot be opened, or then predicts otherwise, there are no ``fits``, and they are made again.
    """

    def __init__(self, law: Law | None, fits: Sequence[FoldSurrogates]) -> None:
        self._state: Any = law, tuple(fits)

    @property
    def law(self) -> Law | None:
        return self._opened()[0]

    @property
    def fits(self) -> tuple[FoldSurrogates, ...]:
        return self._opened()[1]

    def _opened(self) -> tuple[Law | None, tuple[FoldSurrogates, ...]]:
        if isinstance(self._state, dict):
            try:
                opened = pickle.loads(zlib.decompress(self._state["packed"]))
                is_same = np.allclose(_probes(*opened), self._state["probes"], rtol=1e-5, atol=1e-7)
            except Exception:  # a class has changed or is missing, a user's too
                is_same = False
            self._state = opened if is_same else (None, ())
        return self._state

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self._state, dict):
            return vars(self)
        try:
            packed = zlib.compress(pickle.dumps(self._state), 1)
        except (pickle.PicklingError, AttributeError, TypeError, ValueError):
            return {"_state": (None, ())}
        return {"_state": {"packed": packed, "probes": _probes(*self._state)}}


def _probes(law: Law | None, fits: Sequence[FoldSurrogates]) -> Array:
    if law is None or not fits:
        return np.zeros(0)
    x = law.combined(law.joint_draws(RandomPoints(len(law), 0, (USUAL,))(0, PROBES)))
    return np.vstack([predicted([final_of(f)], law.marginals_for_surrogates, x)[0] for f in fits])
