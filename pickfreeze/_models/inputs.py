"""Named inputs with their distributions, and the conditional models that they give."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._utils.checks import check_count, check_flag, check_known, listing
from .._utils.frames import as_pandas, keeping_text, without_row_labels
from .._utils.names import Names
from .._utils.pickles import Stored
from .._utils.types import Array, RandomStateLike
from .copula import Copula, check_correlation, to_unit
from .groups import Groups
from .joint import Joint, joint_part
from .law import Law, Part
from .marginals import Atoms
from .resampled import dependence_caveats
from .salib import read_problem

MAX_INPUTS = 1000


class Inputs(Stored):
    """The uncertain inputs of a model.

    Parameters
    ----------
    marginals : mapping or DataFrame
        Maps each name to a distribution (SciPy's, or any object with ``ppf`` or ``icdf``), a
        :class:`Categorical`, a column of observed values to resample, a :class:`Joint`, or a
        number. A number is a constant: ``func`` gets it, and it has no index.
    correlation : array or DataFrame, optional
        The matrix of a Gaussian copula: the correlations of the inputs' normal scores. A DataFrame
        is matched by name, and inputs that it leaves out are independent.
    as_frame : bool, default False
        Give ``func`` a DataFrame instead of an ``(n, d)`` float array.
    dtypes : mapping of name to type, optional
        ``int`` or ``bool`` for discrete inputs that should have that type in a DataFrame, in
        `per_row` and in the table of runs.
    labels, units : mapping of name to text, optional
        For printouts, plots and reports. They may also name groups and outputs; a single output is
        ``"f"``. DataFrames keep the names.

    Attributes
    ----------
    names : tuple of str
        Those of ``func``'s columns, in order. A `Joint` stands there with all of its own.
    groups : dict or None
        The groups that :meth:`from_salib` read. Estimators use them unless given their own.

    Examples
    --------
    >>> from scipy import stats
    >>> from pickfreeze import Inputs
    >>> Inputs({"load": stats.norm(10, 2), "span": stats.uniform(4, 2)}).describe().round(2)
           mean   std  min    5%   50%    95%  max
    input
    load   10.0  2.00 -inf  6.71  10.0  13.29  inf
    span    5.0  0.58  4.0  4.10   5.0   5.90  6.0
    """

    def __init__(
        self,
        marginals: Mapping[str, Any],
        *,
        correlation: Any = None,
        as_frame: bool = False,
        dtypes: Mapping[str, Any] | None = None,
        labels: Mapping[Any, str] | None = None,
        units: Mapping[Any, str] | None = None,
    ) -> None:
        names = Names.of(labels, units)
        self.labels, self.units = dict(names.labels), dict(names.units)
        marginals = as_pandas(marginals)
        if not isinstance(marginals, Mapping | pd.DataFrame):
            raise TypeError(
                f"inputs must map names to distributions, as in {{'load': stats.norm(10, 2)}}, got "
                f"{type(marginals).__name__}."
            )
        keys = tuple(marginals)
        if "bounds" in keys and _has_text(marginals.get("names", 0)):
            raise TypeError("inputs is a SALib problem. Read it with Inputs.from_salib(problem).")
        check_count("The number of inputs", len(keys), high=MAX_INPUTS)
        _check_names(keys)
        if not isinstance(dtypes, Mapping | pd.Series | None):
            raise TypeError(f"dtypes must map names to types, as in {{'n': int}}, got {dtypes!r}.")
        self.marginals = dict(marginals.items())
        self.as_frame = check_flag("as_frame", as_frame)
        self.dtypes = {} if dtypes is None else dict(dtypes)
        self.groups: Groups | None = None
        self._law = _independent_law(self.marginals, self.dtypes, self.as_frame)
        self.names: tuple[str, ...] = self._law.names
        self.correlation = (
            None if correlation is None else check_correlation(correlation, self.names)
        )
        self._law = _with_correlation(self._law, self.correlation)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The law is made anew, so that a pickle from any release opens."""
        for name in ("names", "marginals", "as_frame", "groups", "correlation"):
            setattr(self, name, state[name])
        for name in ("dtypes", "labels", "units"):
            setattr(self, name, state.get(name, {}))
        law = _independent_law(self.marginals, self.dtypes, self.as_frame)
        self._law = _with_correlation(law, self.correlation)

    def __getstate__(self) -> dict[str, Any]:
        self._law.check_pickling()
        marginals = {name: without_row_labels(each) for name, each in self.marginals.items()}
        return {k: v for k, v in vars(self).items() if k != "_law"} | {"marginals": marginals}

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any] | str | os.PathLike[str]) -> Inputs:
        """Read a SALib problem, with its ``dists`` and ``groups``, or its parameter file."""
        marginals, groups = read_problem(problem)
        inputs = cls(marginals)
        inputs.groups = groups
        return inputs

    def given(self, *names: str) -> Given:
        """Return the conditional model in which Y is the named inputs and X is all of them."""
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        at = [self._law.find("given", name) for name in names]
        if len(set(at)) < len(at) or not any(self._law.parts[i].coordinates for i in at):
            raise ValueError(
                f"given must name one or more distinct inputs, not all of them constants, got "
                f"{names!r}."
            )
        return Given(self, at)

    def sample(self, n: int, random_state: RandomStateLike = None) -> pd.DataFrame:
        """Return n independent draws of the inputs, with a column for each of `names`."""
        if isinstance(random_state, np.random.RandomState):
            random_state = int(random_state.randint(2**31))
        u = _uniform(np.random.default_rng(random_state), check_count("n", n), len(self._law))
        return keeping_text(self._law.frame(self._law.combined(self._law.joint_draws(u))))

    def describe(self) -> pd.DataFrame:
        """Tabulate each column's mean, standard deviation, range and three quantiles."""
        rows = []
        for marginal in (column.marginal for column in self._law.columns):
            mean, std, low, high = marginal.moments()
            middle = marginal.quantile(np.array([0.05, 0.5, 0.95]))
            rows.append([mean, std, low, *(middle * np.nan if marginal.is_text else middle), high])
        columns = ["mean", "std", "min", "5%", "50%", "95%", "max"]
        index = pd.Index(self.names, name="input")
        return keeping_text(pd.DataFrame(rows, index, columns, dtype=float))

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        kind = "independent" if self._law.copula is None else "dependent"
        return f"<Inputs: {listing(self.names)}; {kind}>"


def law_of(inputs: Inputs) -> Law:
    return inputs._law


def _has_text(values: Any) -> bool:
    return any(isinstance(value, str) for value in np.ravel(values))


def _check_names(names: Sequence[Any]) -> None:
    if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise TypeError(f"The inputs' names must be distinct strings, got {listing(names)}.")


def _independent_law(given: Mapping[str, Any], dtypes: Mapping[str, Any], as_frame: bool) -> Law:
    parts = [
        joint_part(name, each) if isinstance(each, Joint) else Part.of(name, as_pandas(each))
        for name, each in given.items()
    ]
    names = [column.name for part in parts for column in part.columns]
    joints = [p.name for p in parts if all(column.name != p.name for column in p.columns)]
    _check_names([*names, *joints])
    for name in dtypes:
        check_known("dtypes", name, names)
    for i, part in enumerate(parts):
        typed = (c.as_type(dtypes[c.name]) if c.name in dtypes else c for c in part.columns)
        parts[i] = replace(part, columns=tuple(typed))
    marginals = [marginal for part in parts for marginal in part.coordinates]
    if not marginals:
        raise ValueError(f"Some input must be uncertain, got only the constants {listing(names)}.")
    check_count(
        "The number of inputs, with the dimensions of each Joint,", len(marginals), 1, MAX_INPUTS
    )
    return Law(parts, marginals, None, as_frame)


def _with_correlation(law: Law, correlation: Array | None) -> Law:
    """``correlation`` is between columns, and may tie only those of plain inputs."""
    if correlation is None or np.count_nonzero(correlation) == len(correlation):
        return law
    linked = np.flatnonzero(np.count_nonzero(correlation, axis=0) > 1)
    plain = {part.name for part in law.parts if part.combine is None}
    for column in (law.columns[j] for j in linked):
        if column.name not in plain:
            raise ValueError(
                f"correlation must be 0 for {column.name!r}, which is a constant or belongs to a "
                f"Joint. To tie other inputs to a Joint, make them columns of it."
            )
        if isinstance(atoms := column.marginal, Atoms) and atoms.is_text and len(atoms.values) > 2:
            raise ValueError(
                f"correlation needs ordered values, but input {column.name!r} has more than two "
                f"values that are not numbers. Code them as numbers, or leave it independent."
            )
    at, matrix = [law.owners.index(law.names[j]) for j in linked], np.eye(len(law))
    matrix[np.ix_(at, at)] = correlation[np.ix_(linked, linked)]
    return replace(law, copula=Copula(matrix, law.marginals))


def caveats_of_inputs(inputs: Inputs) -> list[str]:
    return dependence_caveats(inputs.marginals, inputs.names, inputs.correlation)


def as_inputs(inputs: Inputs | Mapping[str, Any]) -> Inputs:
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)


class Given(Stored):
    """The conditional model of `Inputs.given`. Y has the columns of the named inputs."""

    def __init__(self, inputs: Inputs, at: list[int]) -> None:
        self.inputs, self.at = inputs, at  # positions among the entries of ``inputs.marginals``

    @property
    def names(self) -> list[str]:
        return [law_of(self.inputs).parts[i].name for i in self.at]

    def __repr__(self) -> str:
        return f"{self.inputs!r}.given({listing(self.names)})"

    def _columns(self) -> list[int]:
        law = law_of(self.inputs)
        return [law.names.index(column.name) for i in self.at for column in law.parts[i].columns]

    def _draws(self, n: int, rng: np.random.Generator) -> Array:
        law = law_of(self.inputs)
        return law.combined(law.joint_draws(_uniform(rng, n, len(law))))

    def sample_x(self, n: int, rng: np.random.Generator) -> Any:
        return law_of(self.inputs).present(self._draws(n, rng))

    def sample_y(self, n: int, rng: np.random.Generator) -> Any:
        at = self._columns()
        return law_of(self.inputs).present(self._draws(n, rng)[:, at], at)

    def sample_x_given_y(self, y: Any, rng: np.random.Generator) -> Any:
        law, at = law_of(self.inputs), self._columns()
        known, u = law.numbers(y, at), _uniform(rng, len(y), len(law))
        if law.copula is not None:
            u = self._moved_by(law.copula, dict(zip(at, known.T, strict=True)), u, rng)
        x = law.combined(law.quantiles(u))
        x[:, at] = known
        return law.present(x)

    def _moved_by(
        self, copula: Copula, known: dict[int, Array], u: Array, rng: np.random.Generator
    ) -> Array:
        """Uniforms for the law given the ``known`` columns. Only plain inputs are correlated."""
        law = law_of(self.inputs)
        x, given = np.zeros(u.shape), np.zeros(len(law), dtype=bool)
        for part in (law.parts[i] for i in self.at if law.parts[i].combine is None):
            j = law.owners.index(part.name)
            x[:, j], given[j] = known[law.names.index(part.name)], True
        cells = copula.cells(x, given)
        start, spare = np.clip(0.0, *cells), _uniform(rng, len(u), copula.n_spare)
        return to_unit(copula.conditional(given, start, copula.scores(u), cells, spare))


def _uniform(rng: np.random.Generator, *shape: int) -> Array:
    return np.maximum(rng.random(shape), 2.0**-53)
