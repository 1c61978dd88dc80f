"""What a resumed study must share with the one that it goes on from.

A checkpoint compares what the runs were drawn from: the options that decide them, the inputs'
quantiles, or a model's own numbers and a few trial draws of Y. It cannot see ``func``. A warm start
happens within one Python, so there `ChangeDetector` can watch ``func`` too.
"""

from __future__ import annotations

import inspect
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._designs.points import RandomPoints
from .._designs.single import SingleRunDesign
from .._execution.checkpoint import MANIFEST, Checkpoint
from .._execution.seeds import position
from .._models.inputs import Given, Inputs, law_of
from .._models.law import Part
from .._models.marginals import Atoms, Marginal, RowNumbers
from .._models.protocol import Sampler
from .._utils.pickles import Stored
from .._utils.types import Array, Record
from .record import differences, digest, equal, plain, settings, without_new_tables

NAMES, TRIAL_DRAWS = "the inputs' names", "the model's sample_y"
BLOCKS = "the blocks, which method and total_order decide,"
PROBABILITIES = "the probability of some value of input"
RANKS = np.array([1e-4, 0.01, 0.1, 0.27, 0.43, 0.61, 0.79, 0.9, 0.99, 0.9999])
SAME_STREAM, OTHER_LAW = 0.8, 1e-3  # a rank correlation of trial draws, and a level of a test
NEW_STREAM = (
    "sample_y now makes other draws from the same seed, as after an upgrade of NumPy. They look "
    "alike, so the checkpoint's runs were kept."
)


def record_of(model: Any) -> Record:
    """Inputs by their distributions; any other model by the numbers that it holds."""
    if isinstance(model, Given):
        return {**record_of(model.inputs), "given": model.names}
    if not isinstance(model, Inputs):
        return {label: v for label, v in _numbers(model).items() if not isinstance(v, int)}
    law = law_of(model)
    record: Record = {NAMES: list(law.owners)}
    for column in law.columns:
        record[f"the distribution of input {column.name!r}"] = _outline(column.marginal)
        if column.marginal.discrete and not isinstance(column.marginal, Atoms):
            # Its quantiles are whole numbers, which hide all but a large change.
            steps = column.marginal.cell(column.marginal.quantile(RANKS))
            record[f"{PROBABILITIES} {column.name!r}"] = [*np.ravel(steps).tolist(), 0.0, 1.0]
    record["correlation"] = None if law.copula is None else law.copula.matrix.tolist()
    if not law.is_plain:
        record["the columns"] = list(law.names)
        joints = (part for part in law.parts if part.combine and part.coordinates)
        record |= {f"the Joint {part.name!r}": _dependence(part) for part in joints}
    return record


def single_run_record(design: SingleRunDesign) -> Record:
    """What a checkpoint needs to make the design again. The same runs serve any groups."""
    return {"groups": [[name] for name in design.factors.names], BLOCKS: list(design.blocks)}


def _dependence(joint: Part) -> Any:
    """All the rows of a table. Of a distribution, each column at a few points."""
    assert joint.combine is not None
    if isinstance(rows := joint.coordinates[0], RowNumbers):
        table = np.c_[joint.combine(rows.values[:, None]), rows.probabilities.round(12)]
        return digest(table.astype("<f8").tobytes())
    ranks = RandomPoints(len(joint.coordinates), 0, ())(0, len(RANKS)).T
    x = np.column_stack([m.quantile(u) for m, u in zip(joint.coordinates, ranks, strict=True)])
    return joint.combine(x).T.tolist()


def _numbers(model: Any) -> Record:
    """What a model holds, without its ``f``, and without code, which differs between Pythons."""
    found = settings(model, "model")
    return {
        k: v for k, v in found.items() if k.startswith("model") and not k.startswith("model.f.")
    }


def _outline(marginal: Marginal) -> list[Any]:
    if not isinstance(marginal, Atoms):
        return marginal.quantile(RANKS).tolist()
    labels = [] if marginal.labels is None else [str(label) for label in marginal.labels]
    table = np.array([marginal.values, marginal.probabilities.round(12)])
    return [digest(table.astype("<f8").tobytes()), digest("\n".join(labels))]


def weak_signs_of(model: Any) -> Record:
    """A model's ints, and the text of its samplers.

    A change in them is likely to spoil the rows, but may be a counter's or a harmless repair.
    """
    if isinstance(model, Inputs | Given):
        return {}
    signs: Record = {k: value for k, value in _numbers(model).items() if isinstance(value, int)}
    for name in ("sample_y", "sample_x_given_y"):
        if (text := _source(getattr(model, name))) is not None:
            signs[f"the text of the model's {name}"] = text
    return signs


def _source(function: Any) -> str | None:
    """A function's body without comments or layout. If that is not on file, the words it uses."""
    if (code := getattr(function, "__code__", None)) is None:
        return None
    try:
        lines = inspect.getsource(code) if code.co_name != "<lambda>" else None
    except OSError:  # typed at a prompt
        lines = None
    if lines is None:
        numbers = (repr(item) for item in code.co_consts if isinstance(item, int | float))
        return " ".join(sorted({*code.co_names, *numbers}))
    lines = re.sub(r'(?s)""".*?"""', "", re.sub(r"#.*", "", lines)).partition(":\n")[2]
    return digest("".join(lines.split()))


@dataclass(frozen=True)
class Identity:
    rows: Record  # what the runs depend on
    options: Record  # these leave the runs valid, but may differ only with warm_start
    weak_signs: Record  # the same, and they are compared only where both studies have them

    def claim(self, checkpoint: Checkpoint, model: Any, extend: bool) -> list[str]:
        """Go on with the checkpoint's study if it is this one. Return what there is to note."""
        rows, notes = {**self.rows, **_trial_draws(model)}, []
        if (stored := checkpoint.study) is not None:
            old = dict(stored["rows"])
            if _is_new_stream(old.get(TRIAL_DRAWS), rows.get(TRIAL_DRAWS), model):
                old[TRIAL_DRAWS], notes = rows[TRIAL_DRAWS], [NEW_STREAM]
            # Release 0.1.0 kept only a digest of an array, which rounding alone can change.
            digests = {
                k: old.pop(k)
                for k, v in rows.items()
                if isinstance(v, dict) and isinstance(old.get(k), str)
            }
            _refuse(checkpoint, changes_since(old, {k: rows[k] for k in rows if k not in digests}))
            if not extend:
                now = {**rows, **self.weak_signs}
                weak = {k: v for k, v in {**stored["hints"], **digests}.items() if k in now}
                # An option that is newer than the checkpoint had no say in it.
                known = {k: v for k, v in self.options.items() if k in stored["options"]}
                changes = differences(stored["options"], known)
                changes += differences(weak, {label: now[label] for label in weak})
                _refuse(checkpoint, changes, "set warm_start=True if they still hold, ")
        checkpoint.claim(rows, self.options, self.weak_signs)
        return notes


def changes_since(stored: Record, now: Record) -> list[str]:
    """Release 0.1.0 kept no probabilities, so their absence is no change."""
    known = {k: v for k, v in now.items() if k in stored or not k.startswith(PROBABILITIES)}
    return differences(stored, without_new_tables(known, stored))


def _refuse(checkpoint: Checkpoint, changes: list[str], way_out: str = "") -> None:
    if changes:
        raise ValueError(
            f"checkpoint {str(checkpoint.path)!r} is from another study: {'; '.join(changes)}. To "
            f"keep its runs, repeat the original call, {way_out}or get them from "
            f"pickfreeze.read_checkpoint. For a new study, choose another folder."
        )


def settled_study(checkpoint: Checkpoint) -> Record | None:
    """The stored study. The batches' copies of it have checksums, so they overrule the manifest."""
    if checkpoint.study is None:
        return None
    foreign = {
        name: changes
        for name, copy in checkpoint.copies.items()
        if (changes := differences(checkpoint.study["rows"], copy["rows"]))
    }
    if len(foreign) == len(checkpoint.copies) and MANIFEST not in checkpoint.damaged:
        checkpoint.damaged.append(MANIFEST)
        checkpoint.study = [*checkpoint.copies.values()][-1]
        return settled_study(checkpoint)
    if foreign:
        name, changes = next(iter(foreign.items()))
        raise ValueError(
            f"checkpoint {str(checkpoint.path)!r} holds {name} from another study: "
            f"{'; '.join(changes)}. Move that file away to keep the other runs."
        )
    return checkpoint.study


def _trial_draws(model: Any) -> Record:
    """A few draws of Y from a fixed seed. They tell apart models whose numbers are out of sight."""
    if isinstance(model, Inputs | Given):
        return {}
    rng = np.random.default_rng(0)
    before = position(rng)
    y = np.asarray(Sampler(model, "sample_y")(16, rng)).ravel()[:32]
    draws = [item if isinstance(item, float) else plain(item) for item in y.tolist()]
    return {TRIAL_DRAWS: draws} if position(rng) != before else {}


def _is_new_stream(old: list[Any] | None, new: list[Any] | None, model: Any) -> bool:
    """Whether trial draws differ as those of another random stream would, and no more.

    A changed parameter leaves them in nearly the same order, or moves them out of their range.
    """
    if old is None or new is None or len(old) != len(new) or equal(old, new):
        return False
    many = np.asarray(Sampler(model, "sample_y")(512, np.random.default_rng(1))).reshape(512, -1)
    column = np.arange(len(old)) % many.shape[1]
    before, now = (
        np.array([_rank(value, many[:, j]) for value, j in zip(draws, column, strict=True)])
        for draws in (old, new)
    )
    if min(np.ptp(before), np.ptp(now)) == 0 or np.corrcoef(before, now)[0, 1] > SAME_STREAM:
        return False
    usual = [_rank(value, many[:, j]) for j in np.unique(column) for value in many[:128, j]]
    return bool(stats.ks_2samp(before, usual).pvalue > OTHER_LAW)


def _rank(value: Any, among: Array) -> float:
    """Its place from 0 to 1 among other draws. Text counts in alphabetical order."""
    if isinstance(value, str | None):
        value, among = str(value), among.astype(str)
    return float(np.mean(among < value) + np.mean(among <= value)) / 2


class ChangeDetector(Stored):
    """Remembers a model and a ``func`` well enough to notice a change before a warm start.

    Whatever moved during a fit is a counter or a buffer, and is not held against them.
    """

    def __init__(self) -> None:
        self._state: Record = {}
        self._moving: set[str] = set()

    def before(self, model: Any, func: Any) -> list[str]:
        """Return what has changed since the last fit."""
        now = self._settings(model, func)
        both = self._state, without_new_tables(now, self._state)
        steady = [{k: v for k, v in each.items() if k not in self._moving} for each in both]
        if self._state and (changes := differences(*steady)):
            return changes
        self._state = now
        return []

    def after(self, model: Any, func: Any) -> None:
        self._moving |= moved(self._state, self._settings(model, func))

    @staticmethod
    def _settings(model: Any, func: Any) -> Record:
        own = {} if isinstance(model, Inputs | Given) else settings(model, "model")
        return {"func is given": func is not None, **own, **settings(func, "func")}


def moved(before: Record, after: Record) -> set[str]:
    return {label for label in {**before, **after} if before.get(label) != after.get(label)}
