"""The result of a decision's analysis."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._data.sample import Sample
from .._utils.checks import check_between, check_count, flagged, listing
from .._utils.frames import OPTIONS, keeping_text
from .._utils.names import unit_of, with_unit
from .._utils.types import Array
from .base import Result
from .display import Section, Sheet, with_interval_text
from .drawing import decision_plots, panels, plots
from .families import FEW
from .index_plots import MOST_BESIDE, MOST_PANELS, on_partners, ranked_columns, runs_along
from .numbers import (
    COLUMNS,
    ESTIMATE,
    HIGH,
    LOW,
    flat_table,
    given_number,
    largest_first,
    plain_number,
)
from .study_sizes import StudySizes, by_size, study_sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

EVERYTHING, DATA = "everything", "the data Y"
CURVES = {  # their names in `curves`, and in `to_frame`
    "expected_net_benefit": "net_benefit",
    "probability_best": "chance_best",
    "evpi": "evpi",
    "evppi": "evppi",
}
N_PRICES = 25
WEAK = 0.01  # of the EVPI: a value that a report only sums up
DEFINITIONS = [
    "The best option is the one with the greatest expected net benefit.",
    "The value of learning something is how much better the choice would be on average, if it "
    "could be made after that is known.",
    "A net benefit is the effect times the willingness to pay, less the cost.",
    "The ICER is the extra cost of one more unit of effect, over the next cheaper option that is "
    "not dominated.",
]
CAPTIONS = {
    "bars": "What it is worth to learn everything (EVPI) and each input (EVPPI) before choosing.",
    "effects": "Where the decision flips: each option's mean net benefit, if one input is known.",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ValueResult(Result):
    """Which option is best now, and what it is worth to learn more before choosing.

    Values are in the net benefits' own unit, for one such decision. Each has ``estimate``,
    ``std_error``, ``ci_low`` and ``ci_high``.

    Attributes
    ----------
    inputs : tuple
        The names of the inputs and groups; empty for a conditional model.
    willingness_to_pay : float or None
        The price of one unit of effect, if the estimator had ``costs`` and ``effects``.
    """

    inputs: tuple[Any, ...] = ()
    willingness_to_pay: float | None = None
    _increments: tuple[Any, ...] | None = None  # the fields of an `Increments`

    @property
    def options(self) -> pd.DataFrame:
        """A row for each option. The four numbers are those of its expected net benefit.

        Four more, from ``chance_best`` on, are the probability that it turns out best. The four
        from ``shortfall`` on say how far its expected net benefit is behind that of `best_option`.
        """
        table = self._table("net_benefit", "option")
        for name in ("chance_best", "shortfall"):
            columns = [name, *(f"{name}_{column}" for column in COLUMNS[1:])]
            table[columns] = self._numbers[name][0]
        return table

    @property
    def best_option(self) -> Any:
        """That with the greatest expected net benefit."""
        return self._labels["shortfall"][int(self._numbers["shortfall"][0, :, ESTIMATE].argmin())]

    @property
    def evpi(self) -> pd.Series:
        """The expected value of perfect information: of learning all that is uncertain."""
        return self._four("evpi")

    @property
    def evppi(self) -> pd.DataFrame | None:
        """The value of learning each input or group alone; None if there are no inputs."""
        return self._table("evppi", "input") if "evppi" in self._numbers else None

    @property
    def evsi(self) -> pd.Series | None:
        """The value of the data Y of a conditional model; None otherwise."""
        return self._four("evsi") if "evsi" in self._numbers else None

    @property
    def runs(self) -> pd.DataFrame:
        """Each run's inputs, or its Y, and all its outputs, as ``fit_data`` takes them."""
        runs = self._read_runs()
        runs.attrs[OPTIONS] = list(self._options)
        return runs

    @property
    def increments(self) -> pd.DataFrame | None:
        """The incremental analysis, from the cheapest option on; None without costs and effects.

        ``cost``, ``effect``, ``incremental_cost``, ``incremental_effect`` and their ratio ``icer``
        each come with a standard error and an interval. The increments are over the option in
        ``compared_with``. An option is ``dominated`` if another costs no more and does no less, and
        ``extendedly_dominated`` if a mixture of two others does. It then has no ICER.
        """
        if self._increments is None:
            return None
        numbers, compared, is_dominated, is_extended = self._increments
        index = pd.Index(self._options, name="option", tupleize_cols=False)
        table = flat_table(
            {name: pd.DataFrame(each, index, COLUMNS) for name, each in numbers.items()}
        )
        table["compared_with"] = pd.Series(
            [None if k < 0 else self._options[k] for k in compared], index, object
        )
        table["dominated"], table["extendedly_dominated"] = is_dominated, is_extended
        return keeping_text(table.sort_values(["cost", "effect"], ascending=[True, False]))

    def curves(self, prices: Any = None) -> pd.DataFrame:
        """Return the results at each willingness to pay, with no new run.

        The table is indexed by (``willingness_to_pay``, ``quantity``, ``name``). The quantities are
        ``"expected_net_benefit"`` and ``"probability_best"`` for each option, ``"evpi"`` with the
        name ``"everything"``, and ``"evppi"`` for each input or group.

        Parameters
        ----------
        prices : float or list of float, optional
            By default 25 from 0 to three times the result's own, and the ICERs among them.
        """
        at, numbers = self._at_prices(prices)
        labels = {**self._labels, "evpi": [EVERYTHING]}
        shown = {name: own for name, own in CURVES.items() if own in numbers}
        keys = [
            (price, name, label)
            for price in at
            for name, own in shown.items()
            for label in labels[own]
        ]
        # With levels in their own order, pandas takes the index as sorted and does not warn.
        codes, levels = zip(
            *(pd.Index(c).factorize() for c in zip(*keys, strict=True)), strict=True
        )
        index = pd.MultiIndex(levels, codes, names=["willingness_to_pay", "quantity", "name"])
        table = np.concatenate([numbers[own] for own in shown.values()], axis=1)
        return self._frame(table.reshape(1, -1, len(COLUMNS)), index)

    def _at_prices(self, prices: Any) -> tuple[list[Any], dict[str, Array]]:
        price = self._price()
        prices = self._usual_prices(price) if prices is None else prices
        given = (
            list(dict.fromkeys(prices))
            if np.iterable(prices) and not isinstance(prices, str)
            else [prices]
        )
        if not given:
            raise ValueError("prices must have at least one value, got none.")
        with self._showing_steps():
            return given, self._follow_up().at_prices(given)

    def _usual_prices(self, price: float) -> list[float]:
        """With the ICERs, at which the best option changes and the values peak."""
        assert self._increments is not None
        ratios = np.nan_to_num(self._increments[0]["icer"][:, ESTIMATE])
        top = 3 * (price or ratios.max() or 1.0)
        prices = np.arange(N_PRICES) * (top / (N_PRICES - 1))
        return np.union1d(prices, [price, *ratios[ratios < top]]).tolist()

    def _price(self) -> float:
        if self.willingness_to_pay is None:
            raise ValueError(
                "That needs costs and effects apart. Fit with ValueOfInformation(costs=..., "
                "effects=..., willingness_to_pay=...)."
            )
        return self.willingness_to_pay

    def evsi_by_size(
        self,
        simulate: Callable[[pd.DataFrame, Any, np.random.Generator], Any],
        sizes: Any,
        population: float | Callable[[Any], float] = 1,
        cost: float | Callable[[Any], float] | None = None,
        *,
        n_draws: int = 2**17,
    ) -> StudySizes:
        """Return the expected value of sample information (EVSI) of a study at each size.

        It makes no new run of the model. The table has ``best_size`` and ``plot_sizes()``.

        Parameters
        ----------
        simulate : callable
            ``simulate(draws, size, rng)`` gets a DataFrame of inputs. For each row, it returns what
            a study of that size would report if those were the true values: one number or a few,
            such as a count for each arm. It draws from ``rng``.
        sizes : list of numbers
            The sizes of the study.
        population : float or callable, default 1
            How many decisions the study will inform; or a function of the size that says so.
        cost : callable or float, optional
            The study's cost as a function of its size. It gives the columns from ``enbs`` on.
        n_draws : int, default 131,072
            The studies that are simulated for each size, if the inputs' distributions are known.
        """
        if not self.inputs:
            raise ValueError(
                "evsi_by_size needs a result with inputs, as from fit(inputs, func), or from "
                "fit_data with a table of them."
            )
        if not callable(simulate):
            raise TypeError(f"simulate must be a function of (draws, size, rng), got {simulate!r}.")
        sizes = list(
            dict.fromkeys(
                np.ravel(sizes).tolist()
                if isinstance(sizes, np.ndarray) or np.isscalar(sizes)
                else sizes
            )
        )
        if not [check_between("Each of sizes", size, 0, np.inf) for size in sizes]:
            raise ValueError("sizes must have at least one value, got none.")
        people, costs = (
            by_size("population", population, sizes),
            None if cost is None else by_size("cost", cost, sizes),
        )
        with self._showing_steps():
            evsi = self._follow_up().evsi(
                simulate, sizes, check_count("n_draws", n_draws, 1024, 2**22)
            )
        return study_sizes(sizes, evsi, people, costs)

    @property
    def _options(self) -> list[Any]:
        return self._labels["shortfall"]

    def _four(self, quantity: str) -> pd.Series:
        return pd.Series(self._numbers[quantity][0, 0], COLUMNS, name=quantity, copy=True)

    def _table(self, quantity: str, by: str) -> pd.DataFrame:
        index = pd.Index(self._labels[quantity], name=by, tupleize_cols=False)
        return self._frame(self._numbers[quantity], index)

    def _values(self) -> tuple[list[Any], Array]:
        """What could be learnt, the most valuable first, and its ``(things, 4)`` numbers."""
        if (name := self._headline[0]) == "evpi":
            return [EVERYTHING], self._numbers["evpi"][0]
        labels, numbers = self._labels.get(name, [DATA]), self._numbers[name][0]
        order = largest_first(numbers[:, ESTIMATE])
        return [EVERYTHING, *(labels[i] for i in order)], np.vstack(
            [self._numbers["evpi"][0], numbers[order]]
        )

    def summary(self) -> pd.DataFrame:
        """Return what it is worth to learn everything, and then each input, the greatest first."""
        labels, numbers = self._values()
        index = pd.Index(labels, name="learning", tupleize_cols=False)
        return keeping_text(pd.DataFrame(numbers, index, COLUMNS, copy=True))

    def _plot_bars(self, ax: Axes | None, at: int | None) -> Axes:
        labels, numbers = self._values()
        ax = plots().bars(ax, labels, {"": numbers}, self._axis_of_values)
        return plots().titled(ax, textwrap.fill(f"Best now: {self.best_option}", 60))

    def plot(
        self,
        ax: Axes | None = None,
        *,
        kind: str = "bars",
        output: Any = None,
        quantity: str | None = None,
        prices: Any = None,
    ) -> Axes:
        """Draw the result, and return the Axes, or the first of several.

        Parameters
        ----------
        ax, output, quantity
            As in `Result.plot`.
        kind : str, default "bars"
            - ``"bars"``: the value of learning everything, and each input.
            - ``"effects"``: each option's mean net benefit along each input, less that of the best
              option. A circle marks where the decision flips.
            - ``"runs"``: the same differences in the runs themselves.
            - ``"acceptability"``: the cost-effectiveness acceptability curves, and their frontier.
            - ``"prices"``: the EVPI and the EVPPI against the willingness to pay.
            - ``"plane"``: the cost-effectiveness plane.
            - ``"convergence"``: `history` against the number of runs.
        prices : list of float, optional
            For ``"acceptability"`` and ``"prices"``; by default those of `curves`.
        """
        if kind not in ("acceptability", "prices"):
            if prices is not None:
                raise ValueError(
                    f"prices is for kind='acceptability' or 'prices', got kind={kind!r}."
                )
            return super().plot(ax, kind=kind, output=output, quantity=quantity)
        drawn = self._for_reading()._plot_curves(kind, ax, prices)
        return self._with_caveats(drawn, kind, None, whole_figure=ax is None)

    def _plot_curves(self, kind: str, ax: Axes | None, prices: Any) -> Axes:
        at, numbers = self._at_prices(prices)
        order, level = np.argsort(at), self._level
        x, numbers = np.array(at, dtype=float)[order], {q: n[order] for q, n in numbers.items()}
        if kind == "acceptability":
            return decision_plots().acceptability(
                ax, self._options, x, numbers, self._price(), level
            )
        values = {EVERYTHING: numbers["evpi"][:, 0]}
        if self.inputs:
            ranking = largest_first(numbers["evppi"][..., ESTIMATE].max(axis=0))
            values |= {self.inputs[j]: numbers["evppi"][:, j] for j in ranking}
        return decision_plots().values_by_price(ax, values, x, self._price(), self._axis_of_values)

    @property
    def _axis_of_values(self) -> str:
        return f"{with_unit(self.outputs[0], 'value of learning it')}, with {self._level}"

    def _plot(self, kind: str, ax: Axes | None, at: int | None) -> Axes:
        if kind == "plane":
            return self._plot_plane(ax)
        if kind not in ("effects", "runs"):
            return super()._plot(kind, ax, at)
        if not self.inputs:
            raise ValueError(f"kind={kind!r} needs a result with inputs.")
        best = self._options.index(self.best_option)
        if kind == "runs":
            return self._plot_runs(ax, best)
        made = self._made()
        columns, remark = self._most_valuable(made, MOST_PANELS if ax is None else 1)
        curves = self._follow_up().effects(best, columns)
        cells = [(made.names[j], *curves[j]) for j in columns]
        linked = on_partners(made, self._follow_up().partners(made), columns)
        remark = " ".join(
            [
                f"Bands are {self._level}. A circle marks where the decision clearly flips.",
                *linked,
                remark,
            ]
        )
        return decision_plots().effects(
            ax,
            cells,
            self._options,
            best,
            with_unit(self.outputs[0], f"mean gain over {self.best_option}"),
            remark,
        )

    def _most_valuable(self, made: Sample, count: int) -> tuple[list[int], str]:
        columns = ranked_columns(made, self.inputs, self._numbers["evppi"][0, :, ESTIMATE])
        left = len(columns) - (count := min(count, self._most_columns))
        return columns[:count], f"Inputs that are worth less are left out: {left}." * (left > 0)

    def _plot_runs(self, ax: Axes | None, best: int) -> Axes:
        made, shortfalls = (
            self._follow_up().net_benefits(),
            self._numbers["shortfall"][0, :, ESTIMATE],
        )
        made = replace(made, labels=self._names.of_all(made.names))
        rivals = [k for k in largest_first(-shortfalls) if k != best][: FEW if ax is None else 1]
        count = 1 if ax is not None else MOST_PANELS if len(rivals) == 1 else MOST_BESIDE
        columns, remark = self._most_valuable(made, count)
        made = made.with_outputs(made.y - made.y[best])
        cells = [[runs_along(made, j, k) for j in columns] for k in rivals]
        names = [f"gain of {self._options[k]} over {self.best_option}" for k in rivals]
        return panels().runs(ax, cells, names, 0.0, remark)

    def _plot_plane(self, ax: Axes | None) -> Axes:
        price, runs = self._price(), self._follow_up().costs_and_effects()
        assert self._increments is not None
        numbers, _, is_dominated, is_extended = self._increments
        means = np.array([numbers[name][:, ESTIMATE] for name in ("cost", "effect")])
        frontier = [k for k in largest_first(-means[0]) if not is_dominated[k] | is_extended[k]]
        return decision_plots().plane(ax, self._options, runs, means, frontier, price)

    def _pictures(self) -> list[dict[str, Any]]:
        bars, *history = super()._pictures()
        kinds = ["effects"] if self.inputs else []
        kinds += [] if self.willingness_to_pay is None else ["plane", "acceptability", "prices"]
        return [bars, *({"kind": kind} for kind in kinds), *history]

    def _captions(self) -> Mapping[str, str]:
        return {**super()._captions(), **CAPTIONS}

    def _definitions(self) -> list[str]:
        return [*DEFINITIONS[:2], *(DEFINITIONS[2:] if self._increments else [])]

    def _leading(self) -> tuple[Self, str]:
        if not self.inputs:
            return self, ""
        values = self._numbers["evppi"][0]
        leading, is_weak = self._only(
            values[:, ESTIMATE], WEAK * self._numbers["evpi"][0, 0, ESTIMATE]
        )
        if not is_weak.any():
            return self, ""
        return leading, (
            f"None of the other {is_weak.sum():,} inputs is worth more than "
            f"{plain_number(values[is_weak, HIGH].max(), 3)} on its own."
        )

    def _amount(self, numbers: Array) -> str:
        return with_interval_text(numbers, unit_of(self.outputs[0]))

    def _on_increments(self) -> tuple[list[Section], list[str]]:
        if (table := self.increments) is None:
            return [], []

        def section(rows: pd.DataFrame, titles: Mapping[str, str]) -> Section:
            parts = {
                t: rows[[q, *(f"{q}_{c}" for c in COLUMNS[1:])]].set_axis(COLUMNS, axis=1)
                for q, t in titles.items()
            }
            return Section(parts, marks_zero=False)

        sections, notes = [section(table, {"cost": "cost", "effect": "effect"})], []
        if len(steps := table[table["icer"].notna()].set_index("compared_with", append=True)):
            titles = {
                "incremental_cost": "more cost",
                "incremental_effect": "more effect",
                "icer": "ICER",
            }
            sections.append(section(steps.rename_axis(["option", "over"]), titles))
        for column, by in (
            ("dominated", "another option"),
            ("extendedly_dominated", "a mixture of two others"),
        ):
            if names := table.index[table[column]].tolist():
                notes.append(
                    f"{listing(names)} {'is' if len(names) == 1 else 'are'} "
                    f"{column.replace('_', ' ')}: on average, {by} does as much for no more cost."
                )
        return sections, notes

    def _sheet(self) -> Sheet:
        options = {
            with_unit(self.outputs[0], "expected net benefit"): "net_benefit",
            "probability best": "chance_best",
        }
        tables = {title: self._table(name, "option") for title, name in options.items()}
        sections = [
            Section(tables, marks_zero=False),
            Section({with_unit(self.outputs[0], "is worth"): self.summary()}),
        ]
        increments, on_dominance = self._on_increments()
        notes = [self._choice(), *on_dominance, *self._notes]
        return Sheet(self._title, self._facts(), [*increments, *sections], notes, self.caveats)

    def _findings(self) -> list[str]:
        everything = self._amount(self._values()[1][0])
        price = self.willingness_to_pay
        start = "" if price is None else f"A unit of effect is valued at {given_number(price)}. "
        return [
            start + self._choice(),
            f"To know everything is worth {everything}. {self._best_to_learn()}".strip(),
        ]

    def _best_to_learn(self) -> str:
        labels, numbers = self._values()
        labels, numbers = labels[1:], numbers[1:]  # without that of everything
        if not labels:
            return ""
        best = self._amount(numbers[0])
        if not self.inputs:
            return f"The study is worth {best}."
        if not (numbers[:, LOW] > 0).any():
            return "These runs do not show that any one input is worth learning."
        rivals = flagged(labels[1:], numbers[1:, HIGH] > numbers[0, LOW])
        if not rivals:
            return f"{labels[0]!r} alone is worth the most: {best}."
        return (
            f"{labels[0]!r} alone seems to be worth the most, {best}, but these runs cannot tell "
            f"it from {listing(rivals, 3)}."
        )

    def _choice(self) -> str:
        shortfalls, names = self._numbers["shortfall"][0], self._labels["shortfall"]
        first, second = np.argsort(shortfalls[:, ESTIMATE], kind="stable")[:2]
        chance = 100 * self._numbers["chance_best"][0, first, ESTIMATE]
        if not shortfalls[second].any():
            return f"Best now are {names[first]!r} and {names[second]!r}, which are equal."
        text = (
            f"Best now is {names[first]!r}, ahead of {names[second]!r} by "
            f"{self._amount(shortfalls[second])}. {names[first]!r} turns out best in "
            f"{chance:.0f}% of cases."
        )
        is_close = shortfalls[second, LOW] <= 0
        return f"{text} These runs cannot tell which of the two is ahead." if is_close else text
