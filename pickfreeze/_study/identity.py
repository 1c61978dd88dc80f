"""What a study's rows depend on, by which a warm start or a checkpoint knows they still hold."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._execution.checkpoint import Checkpoint
from .._execution.seeds import position
from .._models.inputs import Given, Inputs, caveats_of_inputs, law_of
from .._models.marginals import Atoms, Marginal
from .._models.protocol import Sampler
from .._models.rounded_cells import rounding_caveats
from .._types import Record
from .record import differences, digest, plain, settings

RANKS = np.array([1e-4, 0.01, 0.1, 0.27, 0.43, 0.61, 0.79, 0.9, 0.99, 0.9999])


def record_of(model: Any) -> Record:
    """Inputs by their distributions; any other model by the numbers that it holds."""
    if isinstance(model, Given):
        return {**record_of(model.inputs), "given": [model.inputs.names[j] for j in model.at]}
    if not isinstance(model, Inputs):
        return {label: v for label, v in _numbers(model).items() if not isinstance(v, int)}
    record: Record = {"the inputs' names": list(model.names)}
    law = law_of(model)
    for name, marginal in zip(law.names, law.marginals, strict=True):
        record[f"the distribution of input {name!r}"] = _outline(marginal)
    record["correlation"] = None if law.copula is None else law.copula.matrix.tolist()
    return record


def caveats_of_model(model: Any, exact_cells: bool) -> list[str]:
    inputs = model.inputs if isinstance(model, Given) else model
    if not isinstance(inputs, Inputs):
        return []
    return caveats_of_inputs(inputs) + ([] if exact_cells else rounding_caveats(law_of(inputs)))


def _numbers(model: Any) -> Record:
    """What a model holds, without its ``f``, and without code, which differs between Pythons."""
    found = settings(model, "model")
    return {
        k: v for k, v in found.items() if k.startswith("model") and not k.startswith("model.f.")
    }


def _outline(marginal: Marginal) -> list[Any]:
    if not isinstance(marginal, Atoms):
        return marginal.quantile(RANKS).tolist()
    labels = [] if marginal.labels is None else [str(label) for label in marginal.labels]
    table = np.array([marginal.values, marginal.probabilities.round(12)])
    return [digest(table.astype("<f8").tobytes()), digest("\n".join(labels))]


def draws_of(model: Any) -> Record:
    """A few draws of Y from a fixed seed. They tell apart models whose numbers are out of sight."""
    if isinstance(model, Inputs | Given):
        return {}
    rng = np.random.default_rng(0)
    before = position(rng)
    y = np.asarray(Sampler(model, "sample_y")(16, rng)).ravel()[:32]
    draws = [item if isinstance(item, float) else plain(item) for item in y.tolist()]
    return {"the model's sample_y": draws} if position(rng) != before else {}


def hints_of(model: Any) -> Record:
    """A model's ints, and the words in its ``sample_x_given_y``, which is too costly to try out.

    A change in them is likely to spoil the rows, but may be a counter's or a harmless repair.
    """
    if isinstance(model, Inputs | Given):
        return {}
    hints: Record = {k: value for k, value in _numbers(model).items() if isinstance(value, int)}
    if code := getattr(model.sample_x_given_y, "__code__", None):
        words = {*code.co_names, *(repr(c) for c in code.co_consts if isinstance(c, int | float))}
        hints["the code of the model's sample_x_given_y"] = " ".join(sorted(words))
    return hints


def refuse_other_study(
    checkpoint: Checkpoint, rows: Record, options: Record, hints: Record, extend: bool
) -> None:
    """``rows`` is what the runs depend on. ``options`` leave the runs valid, and ``hints`` may:
    both can differ from the stored ones if ``extend`` is set. Hints need not be complete.
    """
    if (stored := checkpoint.study) is None:
        return
    changes, way_out = differences(stored["rows"], rows), ""
    if not changes and not extend:
        known = {label: value for label, value in stored["hints"].items() if label in hints}
        changes = differences(stored["options"], options)
        changes += differences(known, {label: hints[label] for label in known})
        way_out = ", set warm_start=True if its runs still hold"
    if changes:
        raise ValueError(
            f"checkpoint {str(checkpoint.folder)!r} is from another study: {'; '.join(changes)}. "
            f"Repeat the original call{way_out}, or choose another folder."
        )


class ChangeDetector:
    """Remembers a model and a ``func`` well enough to notice a change before a warm start.

    Whatever moved during a fit is a counter or a buffer, and is not held against them.
    """

    def __init__(self) -> None:
        self._state: Record = {}
        self._moving: set[str] = set()

    def before(self, model: Any, func: Any) -> list[str]:
        """Look at them, and return what has changed since the last fit."""
        now = self._look(model, func)
        steady = [{k: v for k, v in s.items() if k not in self._moving} for s in (self._state, now)]
        if self._state and (changes := differences(*steady)):
            return changes
        self._state = now
        return []

    def after(self, model: Any, func: Any) -> None:
        self._moving |= moved(self._state, self._look(model, func))

    @staticmethod
    def _look(model: Any, func: Any) -> Record:
        own = {} if isinstance(model, Inputs | Given) else settings(model, "model")
        return {"func is given": func is not None, **own, **settings(func, "func")}


def moved(before: Record, after: Record) -> set[str]:
    return {label for label in {**before, **after} if before.get(label) != after.get(label)}
