"""Records of what a study's rows depend on, and the differences between two records."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._types import Record

DEPTH = 4
MOST_ITEMS = 200
MOST_ELEMENTS = 2**16  # of an array that are looked at


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Each difference in words. Floats may differ in their last digits, as between libraries."""
    found = []
    for label in {**old, **new}:
        before, now = old.get(label), new.get(label)
        if not _equal(before, now):
            short = len(f"{before!r}{now!r}") <= 120
            found.append(
                f"{label} was {before!r} and is now {now!r}" if short else f"{label} differs"
            )
    return found


def _equal(a: Any, b: Any) -> bool:
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_equal, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-11) or (math.isnan(a) and math.isnan(b))
    return bool(a == b)


def digest(data: bytes | str) -> str:
    return hashlib.sha256(data.encode() if isinstance(data, str) else data).hexdigest()[:16]


def plain(value: Any) -> Any:
    """An option's value as JSON would return it."""
    if isinstance(value, Mapping):
        return [[str(key), plain(item)] for key, item in value.items()]
    if isinstance(value, list | tuple | np.ndarray | pd.Series | range):
        items = [plain(item) for item in value]
        return items if len(items) <= MOST_ITEMS else digest(repr(items))
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if hasattr(value, "get_params"):
        return " ".join(repr(value).split())
    return value if isinstance(value, str | int | float | None) else type(value).__name__


def settings(thing: Any, label: str, depth: int = DEPTH) -> Record:
    """The code and the numbers that a function or a model holds, as far as they can be seen.

    Lists are left out: objects keep their logs in them.
    """
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, str | int | float):
        return {label: thing}
    if isinstance(thing, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(thing)
        sample = array.flat[:: array.size // MOST_ELEMENTS + 1]
        return {label: digest(sample.tobytes())} if array.dtype.kind in "biuf" else {}
    found: Record = {}
    parts: Mapping[Any, Any] = {}
    if isinstance(thing, types.FunctionType):
        found[f"the code of {label}"] = _code_digest(thing.__code__)
        parts = _variables(thing)
    elif isinstance(thing, types.MethodType):
        parts = {"self": thing.__self__, "method": thing.__func__}
    elif isinstance(thing, functools.partial):
        parts = {"func": thing.func, "args": thing.args, **thing.keywords}
    elif isinstance(thing, np.ufunc | types.BuiltinFunctionType):
        found[f"the code of {label}"] = thing.__name__
    elif isinstance(thing, tuple | dict):
        parts = thing if isinstance(thing, dict) else dict(enumerate(thing))
    elif hasattr(thing, "__dict__") and not isinstance(thing, type | types.ModuleType):
        found[f"the code of {label}"] = type(thing).__name__
        parts = {name: part for name, part in vars(thing).items() if not name.startswith("_")}
        if isinstance(parts.get("steps"), list):  # a Pipeline
            parts = dict(parts["steps"])
    if depth:
        for name, part in list(parts.items())[:MOST_ITEMS]:
            found |= settings(part, f"{label}.{name}", depth - 1)
    return found


def _variables(function: types.FunctionType) -> dict[str, Any]:
    """A function's defaults, its closure, and the global data that it names."""
    code, found = function.__code__, {"defaults": function.__defaults__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            found[name] = cell.cell_contents
    scope = function.__globals__
    kinds = int | float | str | tuple | dict | np.ndarray
    data = {name: scope[name] for name in code.co_names if isinstance(scope.get(name), kinds)}
    return {**found, **data, **(function.__kwdefaults__ or {})}


def _code_digest(code: types.CodeType) -> str:
    constants = [_code_digest(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    return digest(code.co_code + repr((constants, code.co_names)).encode())
