"""Sensitivity analysis and moments of conditional expectations, with an interval on every estimate.

The estimators are those of Goda (2017), "Computing the variance of a conditional expectation via
non-nested Monte Carlo".
"""

from . import _old_pickles, problems
from ._estimators.given_data import GivenDataSobol
from ._estimators.moment import ConditionalMoment
from ._estimators.morris import MorrisScreening
from ._estimators.shapley import ShapleyEffects
from ._estimators.sobol import SobolIndices
from ._estimators.surrogate import SurrogateIndices
from ._estimators.value import ValueOfInformation
from ._estimators.variance import MauntzVariance, NestedVariance, PickFreezeVariance
from ._execution.per_row import per_row
from ._models.inputs import Inputs
from ._models.joint import Joint
from ._models.marginals import Categorical
from ._models.protocol import ConditionalModel, Model
from ._results.base import Result
from ._results.indices import IndexResult
from ._results.morris import MorrisResult
from ._results.scalar import MomentResult, VarianceResult
from ._results.study_sizes import StudySizes
from ._results.surrogate import FittedSurrogate
from ._results.value import ValueResult
from ._study.stored_runs import read_checkpoint
from ._utils.pickles import _restore as _restore
from ._utils.warnings import PickFreezeWarning
from ._version import __version__ as __version__

_old_pickles.install()

__all__ = [
    "Categorical",
    "ConditionalModel",
    "ConditionalMoment",
    "FittedSurrogate",
    "GivenDataSobol",
    "IndexResult",
    "Inputs",
    "Joint",
    "MauntzVariance",
    "Model",
    "MomentResult",
    "MorrisResult",
    "MorrisScreening",
    "NestedVariance",
    "PickFreezeVariance",
    "PickFreezeWarning",
    "Result",
    "ShapleyEffects",
    "SobolIndices",
    "StudySizes",
    "SurrogateIndices",
    "ValueOfInformation",
    "ValueResult",
    "VarianceResult",
    "per_row",
    "problems",
    "read_checkpoint",
]
