"""One batch: draw its runs, call ``func``, and check what came back. This runs in the workers."""

from __future__ import annotations

import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._utils.threads import running_user_code
from .._utils.types import Array
from .buffers import turn_of
from .calling import Caller, show_draws
from .outputs import OutputNames, read_outputs
from .per_row import PerRow
from .seeds import batch_generator, position
from .settings import Settings

# The draws of a user's samplers as plain numbers, to find out where runs fail.

MOST_COLUMNS = 1000


class Draws(NamedTuple):
    x: Array  # (runs, columns)
    names: tuple[str, ...]


def as_numbers(x: Any, y: Any = None) -> Draws:
    """The columns of X, and of the Y that they were drawn for. Text becomes a number of its own."""
    columns = _columns("X", x) | (_columns("Y", y) if y is not None and len(y) == len(x) else {})
    numbers = [
        column
        if column.dtype.kind in "biuf"
        else pd.util.hash_array(column.astype(str).astype("O"))
        for column in columns.values()
    ]
    return Draws(np.array(numbers, dtype=float).reshape(-1, len(x)).T, tuple(columns))


def _columns(symbol: str, draws: Any) -> dict[str, Array]:
    if isinstance(draws, pd.DataFrame):
        return {str(name): c.to_numpy() for name, c in draws.iloc[:, :MOST_COLUMNS].items()}
    if np.ndim(draws) == 1:
        return {symbol: np.asarray(draws)}
    flat = np.asarray(draws).reshape(len(draws), -1)[:, :MOST_COLUMNS]
    return {f"{symbol}[{j}]": column for j, column in enumerate(flat.T)}


# Batches and jobs.

SHOWN_DRAWS = 20


class Design(Protocol):
    """Which runs make up each row."""

    follows_from_seed: bool  # whether the runs' inputs can be made again without the user's code
    runs_per_row: int
    min_batch: int
    max_batch: int

    def n_runs(self, start: int, stop: int) -> int: ...

    def row_sizes(self, start: int, stop: int) -> Array | None:
        """The runs in each row, if rows differ in that."""

    def draw(self, start: int, stop: int, draw: Callable[[Any, Any], Any]) -> Any:
        """The runs' x. ``draw(sampler, given)`` calls a sampler with the batch's generator."""

    def arrange(self, outputs: Array, start: int, stop: int) -> Array:
        """From ``(runs, outputs)`` to the formula's ``(columns, outputs, rows)``."""


class StoresInputs(ABC):
    """A design whose runs do not follow from the seed, but from the outputs before them."""

    @abstractmethod
    def inputs_of(self, start: int, stop: int) -> Draws: ...


@dataclass(frozen=True)
class Batch:
    """The outputs of the rows from ``start`` up to ``stop``."""

    start: int
    stop: int
    outputs: Array  # (runs, outputs)
    names: OutputNames
    invalid: str = ""  # the first runs whose output is not finite, as text
    unseeded: frozenset[str] = frozenset()  # samplers, or "func", that did not use the generator
    draws: Draws | None = None  # inputs that the seed does not give: chosen ones, or if runs failed
    sizes: Array | None = None  # of the rows. With it, runs go row by row; else column by column.

    def in_order_of(self, names: OutputNames) -> Batch:
        """With its outputs in that order, if they are those. A stored one may have them as text."""
        if self.names == names or len(self.names) != len(names):
            return self
        for key in (lambda name: name, str):
            place = {key(name): k for k, name in enumerate(self.names)}
            if len(place) == len(names) and place.keys() == set(map(key, names)):
                outputs = self.outputs[:, [place[key(name)] for name in names]]
                return replace(self, outputs=outputs, names=names)
        return self

    def row_of_runs(self) -> Array:
        rows = np.arange(self.start, self.stop)
        if self.sizes is None:
            return np.tile(rows, len(self.outputs) // len(rows))
        return np.repeat(rows, self.sizes)


@dataclass(frozen=True)
class Job:
    """All that a worker needs to run any batch."""

    design: Design
    caller: Caller
    seed: int
    stage: str = "rows"
    token: str = field(default_factory=lambda: uuid.uuid4().hex)  # the same in every copy
    settings: Settings = field(default_factory=Settings)

    def run(self, start: int, stop: int) -> Batch:
        with running_user_code():
            return self._run(start, stop, [])

    def _run(self, start: int, stop: int, returns: list[Any]) -> Batch:
        """``returns`` collects what the user's code returned, before it is copied."""
        needs_rng = self.caller.stochastic or not self.design.follows_from_seed
        rng: Any = batch_generator(self.seed, self.stage, start) if needs_rng else None
        before = position(rng) if needs_rng else None
        unseeded, given_y = set(), []

        def draw(sampler: Any, given: Any) -> Any:
            nonlocal before
            name = getattr(sampler, "name", "func")
            if name == "sample_x_given_y" and self.caller.input_names is None:
                given_y.append(given.copy())  # the sampler may change it
            draws = sampler(given, rng, returns)
            if (after := position(rng)) == before:
                unseeded.add(name)
            before = after
            return draws

        x = self.design.draw(start, stop, draw)
        try:
            returned = (
                draw(self.caller, x) if self.caller.stochastic else self.caller(x, rng, returns)
            )
        except Exception as error:
            self._attach_inputs(error, x, start, stop)
            raise
        source = "func's output" if self.caller.func is not None else "Without func, the draws of X"
        outputs, names = read_outputs(returned, x, source)
        invalid, draws = "", None
        if not np.isfinite(outputs).all():
            runs = np.flatnonzero(~np.isfinite(outputs).all(axis=1))
            invalid = show_draws(self.caller.named(x), runs[:3])
            for caught in (each for each in returns if isinstance(each, Exception)):
                invalid += f"\nThe first exception that per_row caught: {caught!r}"
            if not self.design.follows_from_seed:
                draws = as_numbers(self.caller.named(x), *given_y)
        if isinstance(self.design, StoresInputs):
            draws = self.design.inputs_of(start, stop)
        sizes = self.design.row_sizes(start, stop)
        return Batch(start, stop, outputs, names, invalid, frozenset(unseeded), draws, sizes)

    def run_in_worker(self, start: int, stop: int) -> Batch:
        """`run` beside other threads, with the settings of the fit's own thread."""
        with (
            self.settings.applied(),
            turn_of(self.token, stop - start) as returns,
            running_user_code(),
        ):
            return self._run(start, stop, returns)

    def _attach_inputs(self, error: Exception, x: Any, start: int, stop: int) -> None:
        form = f"a {type(x).__name__} of shape {x.shape}"
        x = vars(error)["batch_inputs"] = self.caller.named(x)
        at = vars(error).pop("failed_draw", None)
        if at is not None and isinstance(self.caller.func, PerRow):
            error.add_note(
                f"func failed on this draw:\n{show_draws(x, [at])}\nTo count such an exception as "
                f"a failed run, use per_row(func, catch={type(error).__name__})."
            )
            return
        shown = min(len(x), SHOWN_DRAWS)
        error.add_note(
            f"func failed on the batch of rows {start} to {stop - 1}, which it got as {form}. (For "
            f"one draw at a time, see per_row; for columns by name, Inputs(..., as_frame=True).) "
            f"The error's attribute batch_inputs has all its inputs; the first {shown} are:\n"
            + show_draws(x, range(shown))
        )
