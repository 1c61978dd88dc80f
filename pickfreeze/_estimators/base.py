"""What all estimators share."""

from __future__ import annotations

import inspect
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from .._execution.batch import Draws
from .._execution.calling import Caller, InputForm
from .._models.inputs import Given, Inputs, law_of
from .._results.base import Result
from .._results.findings import with_provenance
from .._results.surrogate import FittedSurrogate
from .._study.kept_runs import PackedInputs, Provenance
from .._study.options import Options
from .._study.plan import Plan
from .._study.record import plain
from .._study.stored_runs import runs_in
from .._study.study import Study, WarmState, open_study
from .._utils.names import Names
from .._utils.pickles import Stored
from .._utils.types import RandomStateLike, Record
from .._utils.warnings import warn
from .._version import __version__

NO_BEARING = ("n_jobs", "warm_start", "checkpoint", "progress", "keep_runs")  # on the numbers
SHARED_PARAMETERS = """n_samples : int, optional
        The number of rows, each of one or more runs. With ``tol`` it is the cap.
    budget : int, optional
        The most runs of ``func``, instead of ``n_samples``.
    confidence_level : float, default 0.95
        That of every interval.
    random_state : None, int, SeedSequence, Generator or RandomState
        The source of all draws. NumPy's global state is never used.
    batch_size : int or "auto", default "auto"
        Rows in one call of ``func``, in one task for a worker, and in one file of a checkpoint.
    on_invalid : {"raise", "drop"}, default "raise"
        What a NaN or infinite output does: stop the fit, or cost the terms that need that run of
        that output, with a warning.
    n_jobs : int, optional
        joblib workers; -1 for all cores. The result does not depend on it.
    tol : float, optional
        Stop once the half-width of every main interval is at most this.
    warm_start : bool, default False
        Keep the rows of the last fit, even an unfinished one, or of the checkpoint. Run only those
        that are new.
    checkpoint : path, optional
        A folder in which finished batches are stored, and from which the same call resumes.
    progress : bool or "auto", default "auto"
        Show a bar for the runs, the surrogates and reports. ``"auto"`` does after a few seconds,
        in a terminal or a notebook.
    keep_runs : bool or "auto", default "auto"
        Keep the outputs, for the result's ``runs`` or ``values``. ``"auto"`` does up to 262,144
        runs and about four million values. A checkpoint serves as well."""


class Estimator(Stored, BaseEstimator):
    """A scikit-learn estimator that is fitted once it has a ``result_``."""

    result_: Any

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    def _forget(self) -> None:
        """Called first in every fit, so that a failure leaves no stale result."""
        if hasattr(self, "result_"):
            del self.result_

    def _publish(self, result: Result, seed: int | None, model: Any = None, **own: Any) -> Self:
        """``own`` has options that a table has settled, in place of the estimator's."""
        for caveat in result.caveats:
            warn(caveat)
        inputs = model.inputs if isinstance(model, Given) else model
        packed = PackedInputs(inputs if isinstance(inputs, Inputs) else None)
        call = self._call(own if seed is None else own | {"random_state": seed})
        progress = getattr(self, "progress", "auto")
        names, columns = Names(), tuple[str, ...]()
        if isinstance(inputs, Inputs):
            names, columns = Names.of(inputs.labels, inputs.units), inputs.names
        provenance = Provenance(call, __version__, packed, "", progress)
        self.result_ = with_provenance(result, provenance, names, columns)
        return self

    def _call(self, own: dict[str, Any]) -> str:
        """With the options that bear on the numbers, and are not at their defaults."""
        options = self.get_params(deep=False) | own
        return _as_call(self, {name: options[name] for name in options if name not in NO_BEARING})


def _as_call(estimator: Any, options: dict[str, Any]) -> str:
    defaults = inspect.signature(type(estimator)).parameters
    shown = [
        f"{name}={_in_full(value)}"
        for name, value in options.items()
        if name not in defaults or _in_full(value) != _in_full(defaults[name].default)
    ]
    return f"{type(estimator).__name__}({', '.join(shown)})"


def _in_full(value: Any) -> str:
    """As ``repr``, which scikit-learn, NumPy and pandas cut short."""
    if hasattr(value, "get_params") and not isinstance(value, type):
        return _as_call(value, value.get_params(deep=False))
    if isinstance(value, np.ndarray | np.generic | pd.Index | pd.Series):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_in_full(k)}: {_in_full(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        items = ", ".join(map(_in_full, value))
        return f"[{items}]" if isinstance(value, list) else f"({items}{',' * (len(value) == 1)})"
    return repr(value)


class SamplingEstimator(Estimator):
    """An estimator that runs ``func``. Subclasses say what to run, in `_plan`."""

    # The subclass's own options: those that decide which runs are made, and the others.
    _design_options: tuple[str, ...] = ()
    _analysis_options: tuple[str, ...] = ()
    keep_runs: bool | str = "auto"  # also for an estimator that 0.1.0 has pickled
    _warm_state: WarmState | None = None  # that of the last fit

    def __init__(
        self,
        *,
        n_samples: int | None = None,
        budget: int | None = None,
        confidence_level: float = 0.95,
        random_state: RandomStateLike = None,
        batch_size: int | str = "auto",
        on_invalid: str = "raise",
        n_jobs: int | None = None,
        tol: float | None = None,
        warm_start: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        progress: bool | str = "auto",
        keep_runs: bool | str = "auto",
    ) -> None:
        self._store(locals())

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep each argument of ``__init__`` under its own name, as scikit-learn asks."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if cls.__doc__:
            cls.__doc__ = cls.__doc__.replace("{shared}", SHARED_PARAMETERS)

    def _plan(self, study: Study) -> Plan:
        """Check the subclass's options, and say what to run."""
        raise NotImplementedError

    def _records(self, model: Any) -> tuple[Record, Record]:
        rows, analysis = (
            {name: plain(getattr(self, name)) for name in names}
            for names in (self._design_options, self._analysis_options)
        )
        return {"the estimator": type(self).__name__, **rows}, analysis

    def _fit(self, model: Any, caller: Caller) -> Self:
        options = Options.of(self)
        warm_state = self._warm_state if options.warm_start else None
        is_from_old_pickle = hasattr(self, "_memory") and self._warm_state is None
        if options.warm_start and is_from_old_pickle and options.checkpoint is None:
            raise ValueError(
                "warm_start=True cannot add rows to an estimator that pickfreeze 0.1.0 has "
                "pickled, unless it has a checkpoint. Set warm_start=False to start afresh."
            )
        with open_study(options, model, caller, self._records(model), warm_state) as study:
            try:
                result = study.run(self._plan(study))
            except BaseException as error:
                self._warm_state = study.after_error(error) or self._warm_state
                raise
        self._warm_state = study.state
        return self._publish(result, study.state.seed, model)

    def finished_runs(self) -> Any:
        """Return the runs that are left of a fit which ended in an error, or was interrupted.

        They come as from `read_checkpoint`. With ``warm_start=True``, the fit goes on from them.
        """
        state = self._warm_state
        if state is None or state.unfinished is None:
            raise ValueError(
                "finished_runs needs a fit that has stopped half way, with keep_runs on. The runs "
                "of a whole fit are in result_, and read_checkpoint gives those of a checkpoint."
            )
        batches = state.collector.kept.as_batches() if state.collector else []
        if state.chosen is not None:
            batches = [replace(b, draws=Draws(state.chosen[b.start : b.stop], ())) for b in batches]
        batches += state.unfinished.batches.batches("rows")
        if not batches:
            raise ValueError("Only runs of the pilot have finished. Go on with warm_start=True.")
        return runs_in(batches, state.unfinished.rows, state.unfinished.inputs())

    def _options_without_runs(self, method: str) -> Options:
        """The options for a method that calls no ``func``, and so cannot stop, resume or extend."""
        options = Options.of(self)
        for name in ("tol", "warm_start", "checkpoint"):
            if getattr(options, name):
                raise ValueError(f"{name} works with fit only, not with {method}. Leave it unset.")
        return options


def caller_for(func: Any, inputs: Inputs | None, stochastic: bool = False) -> Caller:
    """``inputs`` is None for a model with samplers of its own."""
    owner = getattr(func, "__self__", func) if getattr(func, "__name__", "") == "predict" else func
    if isinstance(owner, Estimator) and hasattr(owner, "predict"):
        check_is_fitted(owner)
        owner = owner.result_.surrogate
    if isinstance(owner, FittedSurrogate):  # so that it gets its columns by name
        func = owner
    if inputs is None:
        return Caller(func, stochastic=stochastic)
    law = law_of(inputs)
    form = InputForm(law.dtypes, bool(inputs.dtypes), law.text_columns, law.as_frame)
    return Caller(func, inputs.names, stochastic, form)
