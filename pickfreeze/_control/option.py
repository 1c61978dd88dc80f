"""From the option ``control`` to a formula."""

from __future__ import annotations

from typing import Any

from .._checks import is_auto, is_regressor
from .._designs.mixing import MixingDesign
from .._formulas.formula import Formula
from .auto import AutoControl
from .crossfit import Plain
from .formula import ControlToFit
from .regressor import RegressorLearner


def controlled(
    control: Any, plain: Plain, design: MixingDesign, threshold: float | None = None
) -> Formula:
    if control is None:
        return plain
    if is_auto(control):
        return ControlToFit(plain, AutoControl(design, plain, threshold), design)
    if is_regressor(control):
        return ControlToFit(plain, RegressorLearner(design, plain, threshold, control), design)
    raise (ValueError if isinstance(control, str) else TypeError)(
        f"control must be 'auto', None or a scikit-learn regressor, got {control!r}."
    )
