"""The surrogate as the user gets it."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .._data.tables import read_inputs
from .._models.law import Law
from .._utils.checks import listing
from .._utils.frames import keeping_text
from .._utils.pickles import Stored
from .._utils.types import Array
from .._utils.warnings import warn

FAR = 0.5  # of the runs' range, beyond its ends


class FittedSurrogate(Stored):
    """A quick stand-in for the model, fitted to a study's runs. It can be pickled on its own.

    Attributes
    ----------
    outputs : tuple
        The names of what it predicts. With a ``threshold``, that is still the output itself.
    """

    def __init__(self, follow_up: Any, outputs: tuple[Any, ...]) -> None:
        self.outputs, self._follow_up = outputs, follow_up
        self._kept = follow_up.for_user(len(outputs))

    def _surrogates(self) -> Any:
        if not self._kept.fits:  # a pickle has lost them
            self._kept = self._follow_up.for_user(len(self.outputs))
        return self._kept

    @property
    def feature_names_in_(self) -> Array:
        """The columns that it needs, as scikit-learn names them."""
        law = self._surrogates().law
        names = [column.name for part in law.parts if part.coordinates for column in part.columns]
        return np.array(names, dtype=object)

    def predict(self, X: Any) -> pd.Series | pd.DataFrame:
        """Return the outputs at some inputs: a Series for one output, else a column for each.

        Values far outside those of the runs get a warning.

        Parameters
        ----------
        X : DataFrame or array of shape (n, d)
            A table is matched to the inputs by name, may have other columns, and lends its index.
        """
        kept = self._surrogates()
        x, index = read_inputs(X, kept.law)
        is_far = _far_from(kept.fits[0].ends, kept.law, x)
        if is_far.any():
            names = listing(np.array(kept.law.names, dtype=object)[is_far.any(axis=0)], 5)
            warn(
                f"{is_far.any(axis=1).sum():,} of the {len(x):,} rows of X lie far outside the "
                f"runs, in {names}. No run checks the predictions there."
            )
        values = self._follow_up.predicted(kept, len(self.outputs), x)
        columns = pd.Index(self.outputs, tupleize_cols=False)
        table = keeping_text(pd.DataFrame(values.T, index, columns))
        return table.iloc[:, 0] if len(self.outputs) == 1 else table

    @property
    def held_out(self) -> pd.DataFrame:
        """Each run's ``actual`` value, and that ``predicted`` by a surrogate that had not seen it.

        It is indexed by ``run``, after ``output`` if there are several. That is the ``run_id`` of a
        design, or the row's position in your table.
        """
        rows, actual, predicted = self._held_out()
        index = pd.Index(rows, name="run")
        if len(self.outputs) > 1:
            levels = [pd.Index(self.outputs).repeat(len(rows)), np.tile(rows, len(self.outputs))]
            index = pd.MultiIndex.from_arrays(levels, names=["output", "run"])
        columns = {"actual": actual.ravel(), "predicted": predicted.ravel()}
        return keeping_text(pd.DataFrame(columns, index))

    def _held_out(self) -> tuple[Array, Array, Array]:
        sample, predicted = self._follow_up.held_out(self._surrogates())
        return sample.rows, sample.y, predicted

    def __repr__(self) -> str:
        return f"Surrogate of {listing(self.outputs, 5)}: see predict(X) and held_out."


def _far_from(ends: Array, law: Law, x: Array) -> Array:
    """``(rows, columns)``. Beyond the ends of a bounded input, every value is far."""
    low, high = ends + np.multiply.outer([-FAR, FAR], np.ptp(ends, axis=0))
    for j, column in enumerate(law.columns):
        if not column.marginal.discrete and hasattr(column.marginal, "ends"):
            least, most = column.marginal.ends() + np.array([-1e-3, 1e-3]) * np.ptp(ends[:, j])
            low[j], high[j] = np.fmax(low[j], least), np.fmin(high[j], most)
    return (x < low) | (x > high)
