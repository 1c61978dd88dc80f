"""The modules that draw. They import matplotlib, so they are loaded on first use."""

import importlib
from types import ModuleType


def plots() -> ModuleType:
    return importlib.import_module(".plots", __package__)


def panels() -> ModuleType:
    return importlib.import_module(".panels", __package__)


def decision_plots() -> ModuleType:
    return importlib.import_module(".decision_plots", __package__)
