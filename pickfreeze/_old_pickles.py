"""Opening estimators that release 0.1.0 pickled.

Beside its ``result_``, such a pickle holds the state of a warm start, as objects of private classes
that have since moved or gone. pickle looks each up by its module and name, and is given a
placeholder here. The estimator then drops that state.
"""

import importlib
import sys
import types
from typing import Any

GONE = {
    "_control.basis": ("Basis", "View"),
    "_control.crossfit": ("Controlled", "ControlReport"),
    "_control.expansion": ("Expansion", "Expansions", "ExpansionLearner"),
    "_control.polynomials": ("Family",),
    "_control.regressor": ("RegressorLearner", "Regressors"),
    "_estimators.collector": ("Collector",),
    "_estimators.identity": ("Witness",),
    "_estimators.study": ("Memory",),
    "_formulas.tally": ("Tally",),
    "_models.designs": ("SobolDesign",),
}


class Placeholder:
    def __setstate__(self, state: Any) -> None:
        pass


def install() -> None:
    for path, names in GONE.items():
        full_name = f"{__package__}.{path}"
        try:
            module = importlib.import_module(full_name)
        except ModuleNotFoundError:
            module = sys.modules[full_name] = types.ModuleType(full_name)
        for name in names:
            if not hasattr(module, name):
                setattr(module, name, Placeholder)
