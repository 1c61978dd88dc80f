"""The made-up rows that the intervals allow for, if there is a control variate.

As far as the control counts, what is rare is a large residual, not a large output. But in a heavy
tail, in a corner of the inputs, or at a threshold, the surrogate misses a share of the output's own
rare rows. Those then count by that share.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._inference.formula import SampleSummary
from ..._inference.sums import Terms, map_terms
from ..._inference.tails import NORMAL_KURTOSIS
from ..._utils.types import Array
from .adjustment import Plain

# Far out in a heavy tail, residuals are so many times larger beside the output than in the runs.
ERROR_IN_TAILS = 3.0
FOLLOWED_INDICES = (0.45, 0.6)  # from where polynomials start to lose a tail, to where they have
# The same for a corner that an input's change has not reached, which is taken to be larger too.
ERROR_IN_CORNERS = 0.5
HEAVY_CHANGES = (6.0, 12.0)  # kurtoses, from where such a corner counts at all, to in full
PRODUCTS = ("part", "a·step")  # the terms that multiply two runs
RESIDUAL = "residual "  # before the name of a factor, marks that of the surrogate's residuals

Tables = dict[str, Terms]


class RareRows:
    """``bounded`` says whether all the inputs are."""

    def __init__(self, plain: Plain, summary: SampleSummary, bounded: bool) -> None:
        self.plain, self.summary, self.bounded = plain, summary, bounded
        sizes = {
            name.removeprefix(RESIDUAL): size
            for name, size in summary.sizes.items()
            if name.startswith(RESIDUAL)
        }
        self.residuals = replace(summary, sizes=sizes)
        self.usual: Tables = {
            table: {name: sums[name].value[..., None] for name in sums.names}
            for table, sums in summary.sums.items()
        }

    def missed_in_tails(self, follows_tails: bool) -> Array:
        """The largest residuals lie where an unbounded input makes the output extreme too."""
        tail = self.summary.tails["f"]
        unexplained = self.residuals.output.size / self.summary.output.size
        missed = np.fmin(ERROR_IN_TAILS * unexplained, 1.0) ** 2 * tail.heavy
        if follows_tails:
            missed *= np.interp(tail.index, FOLLOWED_INDICES, (0, 1))
        return missed if self.bounded else np.fmax(missed, np.fmin(unexplained, 1.0))

    def _missed_by_table(self, missed: Array) -> dict[str, Array]:
        """The share for each table's cells: at least ``missed``, and more for a corner.

        A corner shows as a heavy tail in one input's changes. It is part of the whole variance too,
        and so bears on every index, as far as it is large beside the output.
        """
        of_inputs = {}
        for table, name in self.plain.changes.items():
            change, residual = self.summary.sizes[name], self.residuals.sizes[name]
            unexplained = np.nan_to_num(residual.root_mean_square / change.root_mean_square)
            heavy = np.interp(change.kurtosis, HEAVY_CHANGES, (0, 1))
            of_inputs[table] = np.minimum(ERROR_IN_CORNERS * unexplained, 1.0) * heavy
            relative = np.fmin(change.size / self.summary.output.size, 1.0)  # (factors, outputs)
            missed = np.maximum(missed, np.max(of_inputs[table] * relative**2, axis=0))
        return {table: np.maximum(missed, of_inputs.get(table, 0.0)) for table in self.usual}

    def adjusted_and_plain(self, missed: Array, mostly_noise: Array) -> tuple[Tables, Tables]:
        """The rows' terms with the control, and without it. Both arguments are by output."""
        of_output = self.plain.rare_rows(self.summary)
        shares = {
            table: dict.fromkeys(self.usual[table], share[..., None])
            for table, share in self._missed_by_table(missed).items()
        }
        adjusted = map_terms(
            lambda mean, of_e, of_f, share: mean + (1 - share) * of_e + share * (of_f - mean),
            self.usual,
            self.plain.rare_rows(self.residuals),
            of_output,
            shares,
        )
        adjusted = map_terms(_with_mirror_images, adjusted, self.usual)
        of_output = map_terms(lambda rare: np.concatenate([rare, rare], axis=-1), of_output)
        if mostly_noise.any():
            adjusted = self._with_ordinary_partners(adjusted, mostly_noise)
        return adjusted, of_output

    def _with_ordinary_partners(self, rare: Tables, mostly_noise: Array) -> Tables:
        """The noise of two runs is independent. So in a product, just one of them is extreme."""
        ordinary = np.sqrt(NORMAL_KURTOSIS * self.residuals.output.central_moments[0])
        share = np.fmin(ordinary / np.abs(self.residuals.far()).max(axis=-1), 1.0)
        share = np.where(mostly_noise, share, 1.0)[:, None]
        scaled = map_terms(lambda term, mean: mean + share * (term - mean), rare, self.usual)
        return {
            table: {
                name: scaled[table][name] if table != "noise" and name in PRODUCTS else term
                for name, term in terms.items()
            }
            for table, terms in rare.items()
        }


def _with_mirror_images(rare: Array, mean: Array) -> Array:
    """The surrogate may also have a rare change that the model lacks, which acts the other way."""
    return np.concatenate([rare, 2 * mean - rare], axis=-1)
