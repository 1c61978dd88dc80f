"""Named inputs with their distributions, and the conditional models that they give."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_count, check_flag, check_known, listing
from .._frames import as_pandas
from .._types import Array
from .copula import Copula, check_correlation, to_unit
from .groups import Groups
from .law import Law
from .marginals import Atoms, as_marginal
from .resampled import dependence_caveats
from .salib import read_problem

MAX_INPUTS = 1000


class Inputs:
    """The uncertain inputs of a model.

    Parameters
    ----------
    marginals : mapping or DataFrame
        Maps each name to a SciPy distribution (frozen, or the newer kind with ``icdf``; continuous
        or discrete), a :class:`Categorical`, or a column of observed values to resample.
    correlation : array or DataFrame, optional
        The matrix of a Gaussian copula: the correlations of the inputs' normal scores. A DataFrame
        is matched by name, and inputs that it leaves out are independent.
    as_frame : bool, default False
        Give ``func`` a DataFrame instead of an ``(n, d)`` float array.

    Attributes
    ----------
    names : tuple of str
        The inputs, in the order of ``func``'s columns.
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
        self, marginals: Mapping[str, Any], *, correlation: Any = None, as_frame: bool = False
    ) -> None:
        marginals = as_pandas(marginals)
        if not isinstance(marginals, Mapping | pd.DataFrame):
            raise TypeError(
                f"inputs must map names to distributions, as in {{'load': stats.norm(10, 2)}}, got "
                f"{type(marginals).__name__}."
            )
        self.names: tuple[str, ...] = tuple(marginals)
        if "bounds" in self.names and any(
            isinstance(n, str) for n in np.ravel(marginals.get("names", 0))
        ):
            raise TypeError("inputs is a SALib problem. Read it with Inputs.from_salib(problem).")
        check_count("The number of inputs", len(self.names), high=MAX_INPUTS)
        are_text = all(isinstance(name, str) for name in self.names)
        if not are_text or len(set(self.names)) < len(self.names):
            raise TypeError(
                f"The inputs' names must be distinct strings, got {listing(self.names)}."
            )
        self.marginals = dict(marginals.items())
        self.as_frame = check_flag("as_frame", as_frame)
        self.groups: Groups | None = None
        self.correlation = (
            None if correlation is None else check_correlation(correlation, self.names)
        )
        self._law = self._checked_law()

    def _checked_law(self) -> Law:
        marginals = [as_marginal(name, given) for name, given in self.marginals.items()]
        copula = None
        if self.correlation is not None and np.count_nonzero(self.correlation) > len(self):
            copula = Copula(self.correlation, marginals)
        law = Law(self.names, marginals, copula, self.as_frame)
        _check_text(law)
        return law

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The law is made anew, so that a pickle from any release opens."""
        for name in ("names", "marginals", "as_frame", "groups", "correlation"):
            setattr(self, name, state[name])
        self._law = self._checked_law()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_law"}

    @classmethod
    def from_salib(cls, problem: Mapping[str, Any]) -> Inputs:
        """Read a SALib problem dict, with its ``dists`` and ``groups``."""
        marginals, groups = read_problem(problem)
        inputs = cls(marginals)
        inputs.groups = groups
        return inputs

    def given(self, *names: str) -> Given:
        """Return the conditional model in which Y is the named inputs and X is all of them."""
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        at = [check_known("given", name, self.names) for name in names]
        if not at or len(set(at)) < len(at):
            raise ValueError(f"given must name one or more distinct inputs, got {names!r}.")
        return Given(self, at)

    def describe(self) -> pd.DataFrame:
        """Tabulate each input's mean, standard deviation, range and three quantiles."""
        rows = []
        for marginal in self._law.marginals:
            mean, std, low, high = marginal.moments()
            middle = marginal.quantile(np.array([0.05, 0.5, 0.95]))
            rows.append([mean, std, low, *(middle * np.nan if marginal.is_text else middle), high])
        columns = ["mean", "std", "min", "5%", "50%", "95%", "max"]
        return pd.DataFrame(rows, pd.Index(self.names, name="input"), columns, dtype=float)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        kind = "independent" if self._law.copula is None else "dependent"
        return f"<Inputs: {listing(self.names)}; {kind}>"


def law_of(inputs: Inputs) -> Law:
    return inputs._law


def _check_text(law: Law) -> None:
    for j, (name, marginal) in enumerate(zip(law.names, law.marginals, strict=True)):
        if not (isinstance(marginal, Atoms) and marginal.is_text):
            continue
        if not law.as_frame:
            raise TypeError(
                f"Input {name!r} has values that are not numbers, which cannot go into a float "
                f"array. Use Inputs(..., as_frame=True)."
            )
        if law.copula is not None and law.copula.confined[j] and len(marginal.values) > 2:
            raise ValueError(
                f"correlation needs ordered values, but input {name!r} has more than two values "
                f"that are not numbers. Code them as numbers, or leave it independent."
            )


def caveats_of_inputs(inputs: Inputs) -> list[str]:
    return dependence_caveats(inputs.marginals, inputs.correlation)


def as_inputs(inputs: Inputs | Mapping[str, Any]) -> Inputs:
    return inputs if isinstance(inputs, Inputs) else Inputs(inputs)


class Given:
    """The conditional model of `Inputs.given`. Y has one column for each named input."""

    def __init__(self, inputs: Inputs, at: list[int]) -> None:
        self.inputs, self.at = inputs, at

    def __repr__(self) -> str:
        return f"{self.inputs!r}.given({listing(self.inputs.names[j] for j in self.at)})"

    def sample_x(self, n: int, rng: np.random.Generator) -> Any:
        law = law_of(self.inputs)
        return law.present(law.joint_draws(_uniform(rng, n, len(law))))

    def sample_y(self, n: int, rng: np.random.Generator) -> Any:
        law = law_of(self.inputs)
        return law.present(law.joint_draws(_uniform(rng, n, len(law)))[:, self.at], self.at)

    def sample_x_given_y(self, y: Any, rng: np.random.Generator) -> Any:
        law = law_of(self.inputs)
        known = np.zeros((len(y), len(law)))
        known[:, self.at] = law.numbers(y, self.at)
        given = np.isin(np.arange(len(law)), self.at)
        u = _uniform(rng, *known.shape)
        if (copula := law.copula) is not None:
            cells = copula.cells(known, given)
            start, spare = np.clip(0.0, *cells), _uniform(rng, len(u), copula.n_spare)
            u = to_unit(copula.conditional(given, start, copula.scores(u), cells, spare))
        return law.present(np.where(given, known, law.quantiles(u)))


def _uniform(rng: np.random.Generator, *shape: int) -> Array:
    return np.maximum(rng.random(shape), 2.0**-53)
