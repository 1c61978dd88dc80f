"""Several columns that are drawn together, each kind as a function of independent coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from .._utils.checks import listing
from .._utils.frames import as_pandas, without_row_labels
from .._utils.pickles import Stored
from .._utils.types import Array
from .distributions import Distribution
from .law import Column, Part, fixed_at
from .marginals import Atoms, Marginal, RowNumbers, observed


class Joint(Stored):
    """Several columns that are drawn together, and get one index between them.

    Parameters
    ----------
    source : table or distribution
        A DataFrame, a dict of columns or an ``(n, k)`` array, of which whole rows are drawn. Or a
        frozen ``dirichlet``, ``multivariate_normal``, ``multivariate_t`` or ``multinomial``.
    names : sequence of str, optional
        The names under which the columns reach ``func``. By default a table's own, and else the
        input's name with a number, as in ``soil[0]``. Of a table's own names, it may choose some.

    Examples
    --------
    >>> from scipy import stats
    >>> from pickfreeze import Inputs, Joint
    >>> soil = Joint(stats.dirichlet([2, 2, 2]), names=["sand", "silt", "clay"])
    >>> Inputs({"soil": soil, "depth": stats.uniform(1, 2)}).names
    ('sand', 'silt', 'clay', 'depth')
    """

    def __init__(self, source: Any, names: Sequence[str] | None = None) -> None:
        if isinstance(names, str) or not (names is None or np.iterable(names)):
            raise TypeError(f"names must be a list with a name for each column, got {names!r}.")
        self.source, self.names = source, None if names is None else tuple(names)
        if not hasattr(source, "rvs"):
            self.source, self.names = _as_table(source, self.names)
        count = len(_construction_of(self.source).columns)
        if self.names is not None and len(self.names) != count:
            raise ValueError(
                f"names must have one name for each of the {count} columns, got "
                f"{listing(self.names)}."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"source": without_row_labels(self.source)}

    def __repr__(self) -> str:
        is_table = isinstance(self.source, pd.DataFrame)
        kind = type(self.source).__name__.removesuffix("_frozen")
        what = f"{len(self.source):,} rows" if is_table else kind
        return f"<Joint: {what}{f' of {listing(self.names)}' if self.names else ''}>"


class _Construction(NamedTuple):
    """How a Joint's columns are made of independent coordinates."""

    coordinates: list[Marginal]
    columns: list[Marginal]
    combine: Callable[[Array], Array]
    dtypes: list[np.dtype[Any] | None] | None = None


def joint_part(name: str, joint: Joint) -> Part:
    found = _construction_of(joint.source)
    names = joint.names or [f"{name}[{j}]" for j in range(len(found.columns))]
    columns = map(Column, names, found.columns, found.dtypes or [None] * len(names))
    return Part(name, tuple(found.coordinates), tuple(columns), found.combine)


def _as_table(source: Any, names: tuple[str, ...] | None) -> tuple[pd.DataFrame, Any]:
    """A copy of the table, and the names of its columns if it has any."""
    source = as_pandas(source)
    if not isinstance(source, pd.DataFrame | Mapping) and np.ndim(source) != 2:
        raise TypeError(
            f"Joint needs a table of draws or a multivariate distribution, got "
            f"{type(source).__name__} of shape {np.shape(source)}."
        )
    table = pd.DataFrame(source, copy=True).infer_objects()
    if names is not None and set(names) <= set(table.columns):
        table = table[list(names)]
    elif names is not None and (moved := set(names) & set(table.columns)):
        raise ValueError(
            f"names must be all from the table's columns {listing(table.columns)}, or all new; got "
            f"{listing(sorted(moved))} beside {listing(n for n in names if n not in moved)}."
        )
    if table.empty:
        raise ValueError(f"Joint needs a table with rows and columns, got the shape {table.shape}.")
    if (gaps := table.isna()).any(axis=None):
        raise ValueError(
            f"Joint needs a table without missing values, got some in {gaps.any(axis=1).sum()} of "
            f"{len(table)} rows, in {listing(table.columns[gaps.any()])}. Drop or fill them."
        )
    is_named = all(isinstance(header, str) for header in table.columns)
    return table, tuple(table.columns) if names is None and is_named else names


def _construction_of(source: Any) -> _Construction:
    if isinstance(source, pd.DataFrame):
        return _of_table(source)
    for example, construct in (
        (stats.dirichlet([1, 1]), _of_dirichlet),
        (stats.multivariate_normal(), _of_normal),
        (stats.multivariate_t(), _of_t),
        (stats.multinomial(1, [0.5, 0.5]), _of_multinomial),
    ):
        if isinstance(source, type(example)):
            return construct(source)
    raise TypeError(
        f"Joint takes a frozen dirichlet, multivariate_normal, multivariate_t or multinomial, got "
        f"{type(source).__name__}. For any other distribution, pass a table of its draws."
    )


def _of_table(table: pd.DataFrame) -> _Construction:
    """The one coordinate is the row. Rows are sorted, so the table's own order does not matter."""
    found = [observed(f"The Joint's column {name!r}", column) for name, column in table.items()]
    codes, counts = np.unique(np.column_stack([at for _, at in found]), axis=0, return_counts=True)
    rows = np.column_stack(
        [atoms.values[at] for (atoms, _), at in zip(found, codes.T, strict=True)]
    )
    return _Construction(
        [RowNumbers(np.arange(len(rows), dtype=float), counts / len(table))],
        [
            _in_own_order(atoms, dtype)
            for (atoms, _), dtype in zip(found, table.dtypes, strict=True)
        ],
        partial(_rows_at, rows),
        [_whole_type(dtype) for dtype in table.dtypes],
    )


def _whole_type(dtype: Any) -> np.dtype[Any] | None:
    kind = (dtype.categories.dtype if isinstance(dtype, pd.CategoricalDtype) else dtype).kind
    if kind == "b":
        return np.dtype(bool)
    return np.dtype(int) if kind in "iu" else None


def _in_own_order(atoms: Atoms, dtype: Any) -> Atoms:
    """Ordered categories would compare alphabetically as plain text."""
    if atoms.is_text and getattr(dtype, "ordered", False):
        return replace(atoms, labels=pd.CategoricalIndex(atoms.labels, dtype=dtype))
    return atoms


def _rows_at(rows: Array, coordinates: Array) -> Array:
    return rows[coordinates[:, 0].astype(int)]


def _of_dirichlet(source: Any) -> _Construction:
    """Each fraction breaks a beta-distributed piece off what the earlier ones have left."""
    alpha = np.asarray(source.alpha, dtype=float)
    if len(alpha) < 2:
        raise ValueError(f"A Dirichlet distribution needs two or more fractions, got {len(alpha)}.")
    later = np.cumsum(alpha[::-1])[::-1][1:]  # for each fraction, the sum of the later alphas
    pieces: list[Marginal] = list(map(Distribution, map(stats.beta, alpha, later)))
    return _Construction(
        pieces, [Distribution(stats.beta(a, alpha.sum() - a)) for a in alpha], _broken
    )


def _broken(pieces: Array) -> Array:
    one = np.ones((len(pieces), 1))
    return np.hstack([pieces, one]) * np.hstack([one, np.cumprod(1 - pieces, axis=1)])


def _of_normal(source: Any) -> _Construction:
    mean, factor = np.atleast_1d(source.mean), _square_root(np.atleast_2d(source.cov))
    columns = _columns(stats.norm, mean, factor)
    scores: list[Marginal] = [Distribution(stats.norm())] * factor.shape[1]
    return _Construction(scores, columns, partial(_mixed, mean, factor))


def _of_t(source: Any) -> _Construction:
    """Normal scores, all stretched by one factor: the root of df over a chi-square."""
    loc, factor, df = np.atleast_1d(source.loc), _square_root(source.shape), float(source.df)
    scores: list[Marginal] = [Distribution(stats.norm())] * factor.shape[1]
    stretch = Distribution(stats.gengamma(df / 2, -2, scale=(df / 2) ** 0.5))
    columns = _columns(partial(stats.t, df), loc, factor)
    return _Construction([*scores, stretch], columns, partial(_stretched, loc, factor))


def _columns(family: Any, loc: Array, factor: Array) -> list[Marginal]:
    pairs = zip(loc, np.linalg.norm(factor, axis=1), strict=True)
    return [Distribution(family(at, scale)) if scale else fixed_at(at) for at, scale in pairs]


def _mixed(mean: Array, factor: Array, scores: Array) -> Array:
    return mean + np.einsum("nj,ij->ni", scores, factor)


def _stretched(loc: Array, factor: Array, coordinates: Array) -> Array:
    return _mixed(loc, factor, coordinates[:, :-1] * coordinates[:, -1:])


def _square_root(covariance: Array) -> Array:
    """Cholesky's factor, without the columns that a singular matrix leaves empty.

    Unlike one from eigenvectors, it is the same on every machine, as stored runs need.
    """
    left, columns = np.array(covariance, dtype=float), []
    for j, variance in enumerate(left.diagonal().copy()):
        if left[j, j] > 1e-10 * variance:
            columns.append(left[:, j] / np.sqrt(left[j, j]))
            left -= np.outer(columns[-1], columns[-1])
    return np.array(columns).reshape(-1, len(left)).T


def _of_multinomial(source: Any) -> _Construction:
    """Each count is binomial among the trials that the earlier ones have left."""
    p = np.asarray(source.p, dtype=float)
    if np.size(source.n) != 1 or p.ndim != 1 or len(p) < 2 or not np.isfinite(source.mean()).all():
        raise ValueError(
            f"A multinomial distribution needs one number of trials, and two or more probabilities "
            f"that sum to 1, got n={source.n} and p={p}."
        )
    n, left = int(source.n), np.cumsum(p[::-1])[::-1]
    chances = np.minimum(p / np.where(left > 0, left, 1.0), 1.0)[:-1]
    return _Construction(
        [Distribution(stats.uniform())] * len(chances),
        [Distribution(stats.binom(n, chance)) for chance in p],
        partial(_counted, n, chances),
        [np.dtype(int)] * len(p),
    )


def _counted(n: int, chances: Array, u: Array) -> Array:
    counts = np.zeros((len(u), len(chances) + 1))
    counts[:, -1] = n
    for j, chance in enumerate(chances):
        counts[:, j] = np.clip(stats.binom.ppf(u[:, j], counts[:, -1], chance), 0, counts[:, -1])
        counts[:, -1] -= counts[:, j]
    return counts
