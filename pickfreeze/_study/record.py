"""Records of what a study's rows depend on, and the differences between two records.

Numbers count as equal if they differ by no more than another version of a library, or another
processor, could make them.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import math
import re
import types
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.frames import as_pandas
from .._utils.types import Array, Record

DEPTH = 4
TABLE = "is a table"  # a key in the summary of one
MOST_ITEMS = 200
MOST_ELEMENTS = 2**16  # of an array that are looked at
TOLERANCE = 1e-6  # of a list's spread; a numerical quantile is seldom better
FINE_TOLERANCE = 1e-8  # of a single number, or of an array's norm
DIGESTS = re.compile(r"\['[0-9a-f]{16}'")
ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """Each difference in words."""
    found = []
    for label in {**old, **new}:
        if not equal(old.get(label), new.get(label)):
            before, now = _short(old.get(label)), _short(new.get(label))
            fits = len(both := f"{before!r}{now!r}") <= 120 and not DIGESTS.search(both)
            found.append(
                f"{label} was {before!r} and is now {now!r}" if fits else f"{label} differs"
            )
    return found


def _short(value: Any) -> Any:
    return value.get("digest") if isinstance(value, dict) else value


def equal(a: Any, b: Any) -> bool:
    if a == b:
        return True
    if isinstance(a, dict) and isinstance(b, dict):  # arrays
        close = np.abs(np.subtract(a["sums"], b["sums"])).max() <= b["tolerance"]
        return a["digest"] == b["digest"] or bool(a["shape"] == b["shape"] and close)
    if isinstance(a, list) and isinstance(b, list):
        if len(a) == len(b) > 2 and all(isinstance(item, float) for item in (*a, *b)):
            return _close(np.array(a), np.array(b))
        return len(a) == len(b) and all(map(equal, a, b))
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=FINE_TOLERANCE) or (math.isnan(a) and math.isnan(b))
    if isinstance(a, str) and isinstance(b, str):  # the text of a function says where it lies
        return ADDRESS.sub("", a) == ADDRESS.sub("", b)
    return bool(_short(a) == _short(b))  # 0.1.0 stored only an array's digest


def _close(a: Array, b: Array) -> bool:
    """Judged by the spread, which neither a large offset nor a long tail inflates."""
    known = a[np.isfinite(a)] if np.isfinite(a).any() else np.zeros(1)
    middle = np.median(known)
    scale = np.nan_to_num(np.abs(a - middle), posinf=0) + np.median(np.abs(known - middle))
    allowed = TOLERANCE * scale + 1e-13 * np.abs(known).max()
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(a - b) <= allowed) | (a == b) | (np.isnan(a) & np.isnan(b))))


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
    """The numbers and the functions that a function or a model holds, as far as they can be seen.

    Lists are left out: objects keep their logs in them.
    """
    if isinstance(thing, np.generic):
        thing = thing.item()
    if isinstance(thing, str | int | float):
        return {label: thing}
    if isinstance(thing, np.ndarray):
        return {label: _summary(np.asarray(thing))} if thing.dtype.kind in "biuf" else {}
    if _is_table(thing):
        return _of_table(pd.DataFrame(table := as_pandas(thing)), label, table.ndim)
    code, parts = _code_and_parts(thing)
    found: Record = {f"the code of {label}": code} if code else {}
    if depth:
        for name, part in list(parts.items())[:MOST_ITEMS]:
            found |= settings(part, f"{label}.{name}", depth - 1)
    return found


def _is_table(thing: Any) -> bool:
    library, kind = type(thing).__module__.partition(".")[0], type(thing).__name__
    is_other = (library, kind) in (
        ("polars", "DataFrame"),
        ("polars", "Series"),
        ("pyarrow", "Table"),
    )
    return is_other or isinstance(thing, pd.Series | pd.DataFrame)


def _of_table(table: pd.DataFrame, label: str, n_axes: int) -> Record:
    """Its numbers as an array's. Its labels and its other cells count by their text."""
    is_number = np.array([dtype.kind in "biuf" for dtype in table.dtypes], dtype=bool)
    numbers = table.loc[:, is_number].to_numpy()
    if numbers.dtype == object:
        numbers = table.loc[:, is_number].astype("Float64").to_numpy(float, na_value=np.nan)
    others = table.loc[:, ~is_number].iloc[:: len(table) // MOST_ELEMENTS + 1]
    text = f"{list(map(str, table.columns))} {others.astype(str).to_csv()}"
    found = {
        label: _summary(numbers if n_axes == 2 else numbers.ravel()),
        f"{label}.labels": _summary(np.frombuffer(digest(text).encode(), np.uint8)),
    }
    return {name: summary | {TABLE: True} for name, summary in found.items()}


def without_new_tables(now: Mapping[str, Any], stored: Mapping[str, Any]) -> Record:
    """Releases before 0.4.0 overlooked most tables. One that a record lacks is no change."""
    return {k: v for k, v in now.items() if k in stored or not (isinstance(v, dict) and TABLE in v)}


@np.errstate(all="ignore")  # an array may hold anything, as one from np.empty does
def _summary(array: Array) -> Record:
    """A few weighted sums, which move with any element, but hardly with rounding."""
    sample = array.flat[:: array.size // MOST_ELEMENTS + 1]
    numbers = np.nan_to_num(sample.astype(float), nan=0.25, posinf=0.5, neginf=-0.75)
    weights = np.cos(np.arange(1, len(numbers) + 1) * np.array([[0.7], [1.9], [2.3]]))
    precision = np.finfo(array.dtype).eps if array.dtype.kind == "f" else 0.0
    relative = max(FINE_TOLERANCE, 100 * float(precision)) if precision else 1e-13
    return {
        "digest": digest(sample.tobytes()),
        "shape": list(array.shape),
        "sums": (weights @ numbers).tolist(),
        "tolerance": relative * math.hypot(*numbers),
    }


def _code_and_parts(thing: Any) -> tuple[str | None, Mapping[Any, Any]]:
    """What tells its code from other code within one Python, and what it holds."""
    if isinstance(thing, types.FunctionType):
        return _code_digest(thing.__code__), _variables(thing)
    if isinstance(thing, types.MethodType):
        return None, {"self": thing.__self__, "method": thing.__func__}
    if isinstance(thing, functools.partial):
        return None, {"func": thing.func, "args": thing.args, **thing.keywords}
    if isinstance(thing, np.ufunc | types.BuiltinFunctionType):
        return thing.__name__, {}
    if isinstance(thing, tuple | dict):
        return None, thing if isinstance(thing, dict) else dict(enumerate(thing))
    if not hasattr(thing, "__dict__") or isinstance(thing, type | types.ModuleType):
        return None, {}
    parts = {name: part for name, part in vars(thing).items() if not name.startswith("_")}
    is_pipeline = isinstance(parts.get("steps"), list)
    return type(thing).__name__, dict(parts["steps"]) if is_pipeline else parts


def _variables(function: types.FunctionType) -> dict[str, Any]:
    """A function's defaults, its closure, and the global data that it names."""
    code, found = function.__code__, {"defaults": function.__defaults__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # an empty cell
            found[name] = cell.cell_contents
    scope = function.__globals__
    kinds = int | float | str | tuple | dict | np.ndarray
    data = {name: scope[name] for name in code.co_names if isinstance(scope.get(name), kinds)}
    data |= {name: scope[name] for name in _names_in(code) if _is_table(scope.get(name))}
    return {**found, **data, **(function.__kwdefaults__ or {})}


def _names_in(code: types.CodeType) -> list[str]:
    """Also within its comprehensions and inner functions."""
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names_in(each))]


def _code_digest(code: types.CodeType) -> str:
    constants = [_code_digest(c) if isinstance(c, types.CodeType) else c for c in code.co_consts]
    return digest(code.co_code + repr((constants, code.co_names)).encode())
