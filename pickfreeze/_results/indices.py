"""Results with an estimate for each input."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._inference.estimates import OF_MEAN
from .._utils.checks import check_between, check_flag, flagged, listing
from .._utils.frames import keeping_text
from .._utils.types import Array
from .._utils.warnings import RunsNotKept, warn
from . import index_plots, index_text
from .display import Sheet
from .families import FEW, series_of, variances_of
from .index_views import BY_INPUT, IndexData
from .numbers import COLUMNS, ENDS, ESTIMATE, HIGH, LOW, complement, flat_table, rounded_up, widths
from .screening import Screening
from .surrogate import FittedSurrogate

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = ("prcc", "spearman", "src")
WEAK = 0.01  # an index that a report only sums up
LOST_IN_NOISE = (
    "The variance of a mean response cannot be told from zero in these runs, so its indices are "
    "NaN."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class IndexResult(IndexData):
    """Sensitivity indices.

    Each table has the columns ``estimate``, ``std_error``, ``ci_low`` and ``ci_high``, and is
    indexed by input, or by (output, input) if there are several outputs. A table that the
    estimator did not compute is None.

    Attributes
    ----------
    inputs : tuple
        The names of the inputs and groups.
    dependent : bool
        Whether the inputs have a correlation.
    threshold : float or None
        If the indices are those of the event that the output exceeds it.
    """

    @property
    def first_order(self) -> pd.DataFrame | None:
        """Var E[f | X_j] / Var f."""
        return self._table("first_order", self._numbers)

    @property
    def total_order(self) -> pd.DataFrame | None:
        """E Var[f | all inputs but X_j] / Var f."""
        return self._table("total_order", self._numbers)

    @property
    def second_order(self) -> pd.DataFrame | None:
        """The pure interaction of each pair, indexed by (``input_1``, ``input_2``)."""
        return self._table("second_order", self._numbers)

    @property
    def shapley(self) -> pd.DataFrame | None:
        """Shapley effects, which sum to 1."""
        return self._table("shapley", self._numbers)

    @property
    def noise_share(self) -> pd.DataFrame | None:
        """With ``stochastic=True``, the share of the variance that is noise, by output."""
        return self._by_outputs("noise_share") if "noise_share" in self._numbers else None

    @property
    def probability(self) -> pd.DataFrame | None:
        """With a ``threshold``, the probability of exceeding it, by output."""
        return None if self.threshold is None else self._by_outputs("mean")

    @property
    def probability_below(self) -> pd.DataFrame | None:
        """The probability of not exceeding it. That event has the same indices."""
        if (table := self.probability) is not None:
            table[:] = complement(table.to_numpy())
        return table

    def _by_outputs(self, quantity: str) -> pd.DataFrame:
        index = pd.Index(self.outputs, name="output")
        return keeping_text(pd.DataFrame(self._numbers[quantity][:, 0], index, COLUMNS, copy=True))

    def of_mean_response(self) -> IndexResult:
        """Return the result of a noisy model, with indices as shares of the variance without noise.

        They are what the indices would be if every run were an average of very many.
        """
        if "first_order" + OF_MEAN not in self._numbers:
            raise ValueError(
                "of_mean_response needs a result that was fitted with stochastic=True."
            )

        is_unknown = np.isnan(self._numbers["first_order" + OF_MEAN]).any()
        earlier = (each for each in self._earlier if isinstance(each, IndexResult))
        kept = ("r2", "members", "weakest" + OF_MEAN)
        surrogate = {
            n.removesuffix(OF_MEAN): a for n, a in (self._surrogate or {}).items() if n in kept
        }
        return replace(
            self,
            caveats=(*self.caveats, LOST_IN_NOISE) if is_unknown else self.caveats,
            _title=f"{self._title}, of the mean response",
            _is_without_noise=True,
            _provenance=self._provenance and replace(self._provenance, then=".of_mean_response()"),
            _numbers=_without_noise(self._numbers),
            _worst_case=self._worst_case and _without_noise(self._worst_case),
            _budget=self._budget and _without_noise(self._budget),
            _pooled=_without_noise(self._pooled),
            _headline=tuple(name for name in self._headline if name != "noise_share"),
            _earlier=tuple(each.of_mean_response() for each in earlier),
            _surrogate=surrogate,
        )

    @property
    def worst_case(self) -> pd.DataFrame:
        """Intervals of the indices that hold whichever input the surrogate's error belongs to.

        It has ``ci_low`` and ``ci_high``, and is indexed by (``quantity``, ``input``), after
        ``output`` if there are several. Only for `SurrogateIndices` do they differ from the usual
        intervals.
        """
        names = [name for name in (*BY_INPUT, "second_order") if name in self._numbers]
        ends = {q: (self._worst_case or {}).get(q, self._numbers[q][..., ENDS]) for q in names}
        return self._by_quantity(ends, COLUMNS[LOW:])

    @property
    def runs(self) -> pd.DataFrame:
        """The table of ``design`` with a column for each output, as ``fit_runs`` takes it."""
        return self._read_runs()

    @property
    def main_effects(self) -> pd.DataFrame:
        """E[f | input = value], the mean of the output along each input, from the same runs.

        It is indexed by (``input``, ``value``), after ``output`` if there are several. The first
        use fits a surrogate, which takes some seconds.
        """
        made = self._made()
        with self._showing_steps():
            curves = self._follow_up().main_effects(made, range(len(self.outputs)))
        keys = [(made.names[j], v) for j, (values, _) in curves.items() for v in values.tolist()]
        numbers = [np.empty((len(self.outputs), 0, 4)), *(each for _, each in curves.values())]
        index = pd.MultiIndex.from_tuples(keys, names=["input", "value"])
        return self._frame(np.concatenate(numbers, axis=1), index)

    @property
    def correlations(self) -> pd.DataFrame:
        """How the output rises or falls with each input, from the independent runs.

        It is indexed by (``measure``, ``input``), after ``output`` if there are several. The
        measures are ``"prcc"``, the partial rank correlation; ``"spearman"``, the rank correlation;
        and ``"src"``, the standardised regression coefficient. They see only monotone effects, so a
        warning names the important inputs that they miss. A category without an order has NaN.
        """
        self._refuse_without_noise()
        made = self._made()
        numbers, names = self._follow_up().correlations(made), [made.names[j] for j in made.varying]
        for line in index_text.on_correlations(self, made, numbers):
            warn(line)
        keys = list(itertools.product(MEASURES, names))
        index = pd.MultiIndex.from_tuples(keys, names=["measure", "input"])
        return self._frame(numbers.reshape(len(numbers), -1, len(COLUMNS)), index)

    def of_distribution(self, output: Any = None) -> IndexResult:
        """Return the indices of the event f ≤ q, for each quantile q from P5 to P95.

        They take no new runs, and a heavy tail does not widen their intervals. The result has an
        output for each quantile, named by its probability, and the values q in ``thresholds``. Its
        ``aggregated()`` is the Cramér–von Mises index. Its ``plot()`` shows which input drives the
        low end, the middle and the high end.

        Parameters
        ----------
        output : optional
            Which one, if there are several.
        """
        self._refuse_without_noise()
        follow_up, at = self._follow_up(), self._place_of(output)
        if at is None and len(self.outputs) > 1:
            raise ValueError(
                f"of_distribution takes one output at a time. Choose one of "
                f"{listing(self.outputs)}, as in of_distribution({self.outputs[0]!r})."
            )
        with self._showing_steps():
            result: IndexResult = follow_up.of_distribution(self, at or 0)
        return result

    @property
    def surrogate(self) -> FittedSurrogate | None:
        """That of `SurrogateIndices`, or of a control variate; None if the fit had none."""
        if not self._surrogate and not self._control:
            return None
        with self._showing_steps():
            return FittedSurrogate(self._follow_up(), self.outputs)

    def quantiles(self, probabilities: Any = (0.1, 0.5, 0.9)) -> pd.DataFrame:
        """Return quantiles of the output, indexed by ``quantile``, after any ``output``.

        A good surrogate narrows the intervals. An end is infinite if the runs cannot bound it.

        Parameters
        ----------
        probabilities : float or list of float, default (0.1, 0.5, 0.9)
            Each between 0 and 1: 0.9 gives the value that is exceeded in a tenth of all cases.
        """
        at = self._points("probabilities", probabilities, 0, 1)
        with self._showing_steps():
            numbers = self._follow_up().quantiles(at, range(len(self.outputs)))
        return self._frame(numbers, pd.Index(at, name="quantile"))

    def exceedance(self, thresholds: Any) -> pd.DataFrame:
        """Return the probability of an output above each value, indexed by ``threshold``.

        Parameters
        ----------
        thresholds : float or list of float
            For one that few runs reach, fit `SurrogateIndices` with that ``threshold``.
        """
        at = self._points("thresholds", thresholds, -np.inf, np.inf)
        with self._showing_steps():
            numbers = self._follow_up().exceedance(at, range(len(self.outputs)))
        if self.threshold is not None and "mean" in self._numbers:
            numbers[:, at == self.threshold] = self._numbers["mean"]
        return self._frame(numbers, pd.Index(at, name="threshold"))

    def _points(self, name: str, given: Any, low: float, high: float) -> Array:
        self._refuse_without_noise()
        values = list(given) if np.ndim(given) else [given]
        if not values:
            raise ValueError(f"{name} must have at least one value, got none.")
        return np.array([check_between(name, value, low, high) for value in values])

    def _refuse_without_noise(self) -> None:
        if self._is_without_noise:
            raise ValueError(
                "The runs show the output's distribution only with its noise. Use the result "
                "itself, not of_mean_response()."
            )

    @property
    def control_r2(self) -> float | pd.Series | None:
        """The surrogate's out-of-fold R²; None without a control variate."""
        return self._of_control("r2")

    @property
    def control_gain(self) -> float | pd.Series | None:
        """The estimated variance of the indices without the control, over that with it."""
        return self._of_control("gain")

    @property
    def control_weight(self) -> float | pd.Series | None:
        """The control's mean weight, from 0 (it did not help, and is unused) to 1."""
        return self._of_control("weight")

    @property
    def surrogate_r2(self) -> float | pd.Series | None:
        """The held-out R² of the surrogate of `SurrogateIndices`; None for other estimators."""
        return self._by_output(self._surrogate["r2"], "surrogate_r2") if self._surrogate else None

    def negligible(
        self, threshold: float, output: Any = None, worst_case: bool = False
    ) -> list[Any]:
        """Return the most inputs that can be fixed together, at the result's confidence level.

        Together with all their interactions, they account for at most the share ``threshold`` of
        the variance. An input that is not listed need not matter: the runs may be too few to tell.
        If none is, a ``UserWarning`` gives the least share at which one would be. Of a noisy model,
        they leave the mean response as it is, but may set the size of the noise.

        Parameters
        ----------
        threshold : float
            A share of the variance, such as 0.01.
        output : optional
            One of several outputs. By default, the inputs are negligible for each of them.
        worst_case : bool, default False
            For `SurrogateIndices`: allow for all that the surrogate leaves unexplained being
            theirs.
        """
        threshold = check_between("threshold", threshold, 0, 1)
        if "total_order" not in self._numbers:
            raise ValueError(
                "negligible needs total indices, which this result lacks. Use SobolIndices or "
                "SurrogateIndices."
            )
        if self.dependent:
            raise ValueError(
                "negligible needs independent inputs: correlated ones can each have a tiny total "
                "index and yet matter together. Give the set that you would fix as a group, and "
                "read its total index; or make the correlated inputs one Joint."
            )
        at = self._place_of(output)
        outputs = range(len(self.outputs)) if at is None else [at]
        judged = [k for k in outputs if not self._is_constant(k)]
        if not judged:
            return []  # runs that never varied cannot tell which inputs a rare change hangs on
        screening = Screening.of(
            self._numbers["total_order"][judged],
            {name: each[judged] for name, each in (self._surrogate or {}).items()},
            self.confidence_level,
            check_flag("worst_case", worst_case),
        )
        if not (names := flagged(self.inputs, screening.most_within(threshold))):
            least = screening.least_threshold()
            warnings.warn(  # it casts no doubt on a number, so it is no caveat
                f"These runs show no input to be negligible at a share of {threshold:g}. "
                + (
                    f"The least share at which they do is {rounded_up(least)}."
                    if least < 1
                    else f"Try {4 * (self.n_evaluations or self.n_samples):,} runs."
                ),
                stacklevel=2,
            )
        noise = self._numbers.get("noise_share")
        if names and noise is not None and (share := noise[judged, 0, ESTIMATE].max()) > threshold:
            warn(
                f"These inputs hardly move the mean response, but may set the size of the noise, "
                f"which is {share:.0%} of the variance. If only the mean matters to you, use "
                f"of_mean_response().negligible."
            )
        return names

    def _is_constant(self, at: int) -> bool:
        variances = self._numbers.get("total_variance")
        return variances is not None and variances[at, 0, ESTIMATE] == 0

    def _of_control(self, name: str) -> float | pd.Series | None:
        return self._by_output(self._control[name], f"control_{name}") if self._control else None

    def summary(self) -> pd.DataFrame:
        """Return a row for each input, or for each output and input, with flat column names."""
        return self._side_by_side(self._numbers)

    def aggregated(self) -> pd.DataFrame:
        """Return `summary` for all outputs together, each weighted by its variance."""
        return self._side_by_side(self._pooled or self._numbers)

    def _table(self, name: str, numbers: Mapping[str, Array]) -> pd.DataFrame | None:
        if name not in numbers:
            return None
        if name != "second_order":
            return self._frame(
                numbers[name], pd.Index(self.inputs, name="input", tupleize_cols=False)
            )
        pairs = list(itertools.combinations(self.inputs, 2))
        return self._frame(
            numbers[name], pd.MultiIndex.from_tuples(pairs, names=["input_1", "input_2"])
        )

    def _tables(
        self, names: Sequence[str], numbers: Mapping[str, Array]
    ) -> dict[str, pd.DataFrame]:
        return {name: table for name in names if (table := self._table(name, numbers)) is not None}

    def _side_by_side(self, numbers: Mapping[str, Array]) -> pd.DataFrame:
        return flat_table(self._tables(BY_INPUT, numbers))

    def _of_output(self, at: int | None) -> Mapping[str, Array]:
        """The numbers of one output. Without a choice, those of all outputs together."""
        return {**self._numbers, **self._pooled} if at is None else super()._of_output(at)

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind in ("bars", "pooled"):
            return index_plots.bars(self, ax, self._views(at, pooled=kind == "pooled"))
        if kind == "effects":
            return index_plots.effects(self, ax, at)
        if kind == "tornado":
            return index_plots.tornado(self, ax, at)
        if kind == "runs":
            return index_plots.runs(self, ax, at)
        if kind == "fit":
            if (surrogate := self.surrogate) is None:
                raise ValueError("kind='fit' needs SurrogateIndices, or a control variate.")
            return index_plots.fit(self, surrogate, ax, at)
        if kind != "interactions" or "second_order" not in self._numbers:
            return super()._plot(kind, ax, at)
        return index_plots.interactions(self, ax, self._views(at))

    def _plot_distribution(self, ax: Axes | None, output: Any) -> Axes:
        self._refuse_without_noise()
        return index_plots.distribution(self, ax, output)

    def _output_to_follow(self, quantity: str) -> int | None:
        """Outputs that cannot be pooled are shown by the one that is least certain."""
        if len(self._views()) == 1:
            return None
        return int(np.nan_to_num(widths(self._numbers[quantity])).max(axis=1).argmax())

    def _pictures(self) -> list[dict[str, Any]]:
        bars, *history = super()._pictures()
        series = series_of(self.outputs)
        along = [{"kind": "outputs", "output": family.name} for family in series[:FEW]]
        pairs = [{"kind": "interactions"}] if "second_order" in self._numbers else []
        return [
            bars,
            *along,
            *pairs,
            {"kind": "tornado"},
            {"kind": "effects"},
            {"kind": "runs"},
            *history,
        ]

    def _findings(self) -> list[str]:
        return index_text.findings_of(self)

    def _answers(self) -> list[str]:
        return index_text.findings_of(self, in_full=True)

    def _definitions(self) -> list[str]:
        return index_text.definitions_of(self)

    def _captions(self) -> Mapping[str, str]:
        captions = {**super()._captions(), "bars": "Each input's share of the variance."}
        return {**captions, **index_plots.WITH_PARTNERS} if self._has_partners() else captions

    def _has_partners(self) -> bool:
        try:
            return any(self._follow_up().partners(self._made()))
        except RunsNotKept:
            return False

    def _leading(self) -> tuple[Self, str]:
        views = self._views()
        leading, is_weak = self._only(np.fmax.reduce([view.sizes for view in views]), WEAK)
        if not is_weak.any():
            return self, ""
        most = np.nan_to_num([view.numbers[view.main][is_weak, HIGH] for view in views]).max()
        measure = self._axis(views[0].main).partition(",")[0]
        return leading, (
            f"None of the other {is_weak.sum():,} inputs has a {measure} above {rounded_up(most)}."
        )

    def _drawn(self, kind: str, output: Any) -> list[list[int]]:
        """Some plots show a series where it varies most."""
        drawn, variances = super()._drawn(kind, output), variances_of(self._numbers)
        if kind not in ("effects", "runs", "tornado", "fit"):
            return drawn
        return [[places[variances[places].argmax()]] for places in drawn[:FEW]]

    def _sheet(self) -> Sheet:
        sections, notes = index_text.sections_of(self)
        return Sheet(self._title, self._facts(), sections, [*notes, *self._notes], self.caveats)


def _without_noise(numbers: Mapping[str, Any]) -> dict[str, Any]:
    """The shares of the mean response under the indices' names, their variances, and the mean."""
    shares = {q.removesuffix(OF_MEAN): each for q, each in numbers.items() if q.endswith(OF_MEAN)}
    unchanged = {"mean", *(f"{quantity}_variance" for quantity in shares)}
    return shares | {q: each for q, each in numbers.items() if q in unchanged}
