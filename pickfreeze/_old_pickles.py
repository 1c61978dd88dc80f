"""Opening pickles of format version 1, which releases 0.1.0 and 0.3.0 wrote.

They name each class by the private module that it then had. Those modules are made to exist again
here. A class that holds data resolves to today's. Any other was fitted or planned, and is made
again when it is needed, so it resolves to a `Placeholder`.
"""

from __future__ import annotations

import importlib
import sys
import types
from typing import Any

from ._study.kept_runs import NotKept
from ._utils.pickles import CLASSES
from ._utils.warnings import PickFreezeWarning, RunsNotKept

DATA = {
    "_control.effects": "MainEffects",
    "_estimators.given_data": "GivenDataSobol",
    "_estimators.moment": "ConditionalMoment",
    "_estimators.shapley": "ShapleyEffects",
    "_estimators.sobol": "SobolIndices",
    "_estimators.surrogate": "SurrogateIndices",
    "_estimators.value": "ValueOfInformation",
    "_estimators.variance": "MauntzVariance NestedVariance PickFreezeVariance",
    "_execution.per_row": "PerRow",
    "_formulas.events": "Events",
    "_formulas.pooling": "Pool",
    "_formulas.scale": "Scale",
    "_formulas.sizes": "Sizes",
    "_formulas.slab": "Slab",
    "_formulas.sums": "Sums",
    "_formulas.tails": "Tail",
    "_formulas.tally": "Tally",
    "_formulas.whole_sample": "WholeSample",
    "_frames": "TextFrame",
    "_labels": "TimeLabels TimeNames",
    "_models.inputs": "Given Inputs",
    "_models.joint": "Joint",
    "_models.marginals": "Categorical",
    "_models.protocol": "Model",
    "_results.base": "RunsNotKept",
    "_results.indices": "IndexResult",
    "_results.scalar": "MomentResult VarianceResult",
    "_results.value": "ValueResult",
    "_study.collector": "Collector",
    "_study.failures": "Failures",
    "_study.identity": "ChangeDetector",
    "_study.kept_runs": "Beside InCheckpoint Kept Table Values",
    "_study.noise": "NoiseCheck",
    "_study.provenance": "FromTable PackedInputs Provenance not_kept",
    "_study.study": "WarmState",
    "_warnings": "PickFreezeWarning",
}
# Modules that are gone, by package; and then names that are gone from modules that are not.
DISCARDED = {
    "_control": "auto basis crossfit decision_by_inputs decision_by_model expansion formula "
    "held_out integrated integration overshoot polynomials quadrature redraws regressor "
    "row_learners rows sampling single_runs weights",
    "_designs": "drawn mixing",
    "_estimators": "collector identity study",
    "_formulas": "estimates formula indices moments parts shapley variance",
    "_models": "designs parts",
    "_surrogates": "expansion exponential learners regressed views",
}
DISCARDED_NAMES = {
    "_surrogates.forms": "Anchored _Blend _BlendOfProducts _Nested",
    "_surrogates.regressors": "Regressors",
}


class _AnyAttribute(type):
    def __getattr__(cls, name: str) -> Any:
        return _placeholder(name)


class Placeholder(metaclass=_AnyAttribute):
    """Takes any arguments and state, and has any method."""

    def __init__(self, *arguments: Any) -> None:
        pass

    def __new__(cls, *arguments: Any) -> Placeholder:
        return super().__new__(cls)

    def __setstate__(self, state: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return _placeholder(name)


def _placeholder(name: str) -> type[Placeholder]:
    if name.startswith("__"):
        raise AttributeError(name)
    return Placeholder


def _module(path: str) -> types.ModuleType:
    name = f"{__package__}.{path}"
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        return sys.modules.setdefault(name, types.ModuleType(name))


def install() -> None:
    others = {each.__name__: each for each in (PickFreezeWarning, RunsNotKept)}
    CLASSES["MainEffects"] = CLASSES["FollowUp"]  # its earlier name
    today = {**CLASSES, **others, "not_kept": NotKept()}
    for path, names in DATA.items():
        vars(_module(path)).update({name: today[name] for name in names.split()})
    for package, modules in DISCARDED.items():
        for module in modules.split():
            vars(_module(f"{package}.{module}"))["__getattr__"] = _placeholder
    for path, names in DISCARDED_NAMES.items():
        for name in names.split():
            vars(_module(path)).setdefault(name, Placeholder)
