"""Which rows of a table were made from one another, and so are no independent draws.

A pick-freeze sample, such as Saltelli's, builds each row from the values of two draws. Rows that
agree in one input then agree in others too. So every input seems to explain what the others do, and
a surrogate that has seen one such row predicts the others far better than it does a new draw.

`related_rows` serves every estimator that takes a table. Below, ``codes`` is ``(columns, rows)``:
each value's place among its column's distinct values.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from .._models.marginals import Marginal
from .._utils.checks import listing
from .._utils.types import Array
from .clusters import CROWDED, FEWEST_GROUPS, MANY_VALUES, clusterings_in, is_fine
from .sample import Clustering, Sample
from .trajectories import are_morris_runs

FEWEST_COPIES = 5
LAST_DIGITS = 1e-5  # of a value: a file with six digits leaves copies nearer than this
PROBES = 12  # rows, for a quick look at a long table
MOST_TRIED = 3  # columns, those with the most values
MOST_SEARCHED = 200_000  # rows, for neighbours on a grid
OTHER_WAYS = "Sample the inputs at random or quasi-randomly, or use SobolIndices."
FOR_MORRIS = "Use MorrisScreening().fit_data(inputs, X, y), which is made for such runs."


class Relations(NamedTuple):
    groups: Array  # as a `Sample` has them
    independent: Array
    are_copies: bool = False  # whether related rows agree in every input
    caveats: tuple[str, ...] = ()
    clusterings: tuple[Clustering, ...] = ()


def related_rows(sample: Sample) -> Relations:
    """Find the groups of a sample that has none yet.

    Blocks that still stand in SALib's order are the groups. So are the `clusters` of a crossed or
    repeated design. Otherwise rows are linked by ties that are no chance; see `_telling_ties`. A
    design without independent rows, such as Morris', is refused. If the inputs' distributions are
    known, it can still train a surrogate, and gets a caveat.
    """
    varying, each_alone = sample.varying, Relations(sample.groups, sample.independent)
    columns = [_without_last_digits(sample.x[:, j]) for j in varying]
    if len(columns) > 1 and (fault := _search_curves(columns)):
        raise ValueError(f"{fault} {OTHER_WAYS}")
    repeating = [j for j, column in enumerate(columns) if _mostly_repeats(column)]
    codes = np.array([pd.factorize(columns[j], sort=True)[0] for j in repeating])
    all_repeat = len(repeating) == len(columns) > 1
    fault = _one_at_a_time(codes) if all_repeat else ""
    if all_repeat and not fault and (size := _block_size(codes)) is not None:
        groups, places = np.divmod(np.arange(len(sample)), size)
        return Relations(groups, np.isin(places, [0, size - 1]))
    clusterings, too_few = clusterings_in(codes, [varying[j] for j in repeating], sample)
    if all_repeat and not fault and len(clusterings) < 2 and codes.max() + 1 < MANY_VALUES:
        fault = _neighbours_on_a_grid(codes)
    is_morris = are_morris_runs(sample.x[:, varying])
    advice = FOR_MORRIS if is_morris else OTHER_WAYS
    if fault and sample.law is None:
        raise ValueError(f"{fault} {advice}")

    caveats: tuple[str, ...] = ()
    if fault:
        caveats = (f"{fault} So the intervals may not hold. {advice}",)
    elif is_morris:
        caveats = (f"X holds the runs of Morris' method, of which few are independent. {advice}",)
    if too_few and sample.law is None:
        caveats += (
            f"The columns {listing(sample.names[j] for j in too_few)} repeat together, in too few "
            f"combinations to tell their effects apart. So each gets the credit for them all. Give "
            f"them as one group.",
        )
    if clusterings and len(columns) > 1 and not _is_left_to_ties(clusterings, columns, sample):
        ways = np.array([each.labels for each in clusterings if not each.is_nested])
        independent = _without_shared_values(ways, _random_ranks(columns))
        return Relations(min(ways, key=max), independent, False, caveats, clusterings)

    marginals = None if sample.law is None else [sample.marginals[j] for j in varying]
    rules = _telling_ties(columns, repeating, codes, marginals)
    found = _linked(columns, rules) if rules else each_alone
    return found._replace(caveats=caveats)


def _is_left_to_ties(
    clusterings: Sequence[Clustering], columns: Sequence[Array], sample: Sample
) -> bool:
    """Whether clusters are just the draws of a pick-freeze sample, or exact copies of some rows.

    Those draws link a few rows each, where a crossed design links them all.
    """
    ways = np.array([each.labels for each in clusterings if not each.is_nested])
    if len(ways) > 1:
        return bool(np.bincount(_connected(ways)).max() <= len(sample) / FEWEST_GROUPS)
    first = clusterings[0].first_runs[clusterings[0].codes]  # for each row, that of its cluster
    if len(clusterings[0].columns) == len(columns):
        return len(clusterings) == 1 and np.array_equal(sample.y, sample.y[:, first], True)
    return False


# Linking rows by their ties.

Rule = list[list[int]]
"""Sets of columns. Two rows are linked if they agree in all the columns of any one set."""


def _telling_ties(
    columns: Sequence[Array],
    repeating: list[int],
    codes: Array,
    marginals: Sequence[Marginal] | None,
) -> list[Rule]:
    """The ties that are no chance, from the loosest rule to the strictest.

    1. A tie in any one column that is too fine to tie by chance.
    2. A tie in all columns but one.
    3. A tie in all columns.

    A column's distribution tells that it is so fine. Without it, the pattern of the ties must.
    ``codes`` are those of the ``repeating`` columns, in which most values occur again.
    """
    every, fine = list(range(len(columns))), _tied_by_design(columns, repeating, codes)
    many_valued = fine
    if marginals is not None:
        many_valued = [j for j in every if _seldom_ties(marginals[j], len(columns[j]))]
        fine = [j for j in many_valued if is_fine(columns[j])] or fine
    rules = [[[j] for j in fine]] if fine else []
    if len(many_valued) > 2:
        rules.append([[k for k in every if k != j] for j in every])
    if fine or many_valued or (columns and marginals is None and _has_copies(columns)):
        rules.append([every])
    return rules


def _linked(columns: Sequence[Array], rules: list[Rule]) -> Relations:
    """The connected sets of rows, under the first rule that leaves none too large."""
    n = len(columns[0])
    # A sum of hashes stands for a set's values. Each column has its own odd multiplier, so that two
    # values in swapped columns give another sum. Adding 0.0 clears a minus zero.
    hashes = np.array([pd.util.hash_array(column + 0.0) for column in columns])
    multipliers = np.random.default_rng(0).integers(2**63, size=(len(hashes), 1), dtype=np.uint64)
    hashes *= multipliers | np.uint64(1)

    def codes_of(rule: Rule) -> Array:
        return np.array([pd.factorize(hashes[at].sum(axis=0))[0] for at in rule])

    loosest, groups = codes_of(rules[0]), np.arange(n)
    if loosest.max(axis=1).min() == n - 1:  # no ties
        return Relations(groups, np.ones(n, dtype=bool))
    for rule in rules:
        codes = loosest if rule is rules[0] else codes_of(rule)
        connected = _connected(codes)
        if np.bincount(connected).max() <= n / FEWEST_GROUPS:
            groups = connected
            break
    independent = _without_shared_values(loosest, _random_ranks(columns))
    return Relations(groups, independent, are_copies=len(rules) == 1)


def _connected(codes: Array) -> Array:
    """The number of each row's set, if rows are linked by a tie in any of the codes."""
    n = codes.shape[1]
    first_alike = [np.unique(own, return_index=True)[1][own] for own in codes]
    ends = np.tile(np.arange(n), len(codes)), np.concatenate(first_alike)
    links = sparse.csr_matrix((np.ones(len(ends[0])), ends), shape=(n, n))
    return csgraph.connected_components(links, directed=False)[1]


def _without_shared_values(codes: Array, ranks: Array) -> Array:
    """Take rows greedily, first those whose values are used most: they are the original draws."""
    uses = np.sum([np.bincount(column)[column] for column in codes], axis=0)
    turn = np.argsort(np.lexsort((ranks, -uses)))
    kept, left = np.zeros(len(ranks), dtype=bool), np.arange(len(ranks))
    while len(left):
        leads = np.ones(len(left), dtype=bool)  # no row that shares a value has an earlier turn
        for column in codes:
            earliest = np.full(column.max() + 1, len(ranks))
            np.minimum.at(earliest, column[left], turn[left])
            leads &= earliest[column[left]] == turn[left]
        kept[left[leads]] = True
        is_taken = [np.isin(column[left], column[left[leads]]) for column in codes]
        left = left[~np.any(is_taken, axis=0)]
    return kept


def _random_ranks(columns: Sequence[Array]) -> Array:
    """A random rank for each row, which depends neither on its values' size nor on its place."""
    hashes = pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)
    ranks = np.empty(len(hashes), dtype=int)
    ranks[np.argsort(hashes.to_numpy())] = np.random.default_rng(0).permutation(len(hashes))
    return ranks


def _block_size(codes: Array) -> int | None:
    """The size of blocks that mix their first and last row in one fixed way, as SALib's do.

    That shows even for discrete inputs. In a factorial or a crossed table, some column is
    constant within the blocks, or is the same in all of them.
    """
    d, n = codes.shape
    for size in range(2 * d + 2, 2, -1):
        if n % size == 0 and n >= FEWEST_GROUPS * size:
            blocks = codes.reshape(d, -1, size)
            first, last = blocks[..., :1], blocks[..., -1:]
            from_either = (blocks == first).all(axis=1) | (blocks == last).all(axis=1)
            are_new = np.ptp(first, axis=1) + np.ptp(last, axis=1) > 0  # from block to block
            are_draws = (first != last).any(axis=1).all() and are_new.all()
            are_whole = (blocks == first).all(axis=(0, 1)) | (blocks == last).all(axis=(0, 1))
            if (
                from_either.all()
                and not are_whole.all()
                and are_draws
                and (first != last).mean() > 0.2
            ):
                return size
    return None


# Which ties are no chance.


def _without_last_digits(column: Array) -> Array:
    """With values made equal that differ only as copies do which were rounded or computed again.

    That shows in a crowd of tiny gaps between the values, and hardly any slightly larger ones.
    """
    probes = column[np.linspace(0, len(column) - 1, PROBES).astype(int)]
    spread = np.ptp(np.quantile(probes, [0.25, 0.75]))
    distances = (np.abs(column - value) / (abs(value) + spread + 1e-300) for value in probes)
    if sum(np.any((each > 0) & (each < LAST_DIGITS)) for each in distances) < PROBES // 2:
        return column
    values, places = np.unique(column, return_inverse=True)
    gaps = np.diff(values, prepend=-np.inf) / (np.abs(values) + spread + 1e-300)
    is_new, count = gaps > LAST_DIGITS, np.count_nonzero(gaps > LAST_DIGITS)
    merged = np.cumsum(is_new)[places] - 1
    are_copies = count <= 0.6 * len(values) and np.sum(gaps > 4 * LAST_DIGITS) >= 0.8 * count
    is_spread = np.bincount(merged).max() <= len(column) / FEWEST_GROUPS
    return values[is_new][merged] if are_copies and is_spread else column


def _seldom_ties(marginal: Marginal, n_rows: int) -> bool:
    """Whether so many independent draws would mostly differ."""
    if not marginal.discrete:
        return True
    low, high = marginal.cell(marginal.quantile((np.arange(64) + 0.5) / 64))
    return bool(n_rows * np.mean(high - low) < CROWDED)


def _mostly_repeats(column: Array) -> bool:
    """Whether most of a few values occur again. A continuous column fails at once."""
    alone = 0
    for value in column[np.linspace(0, len(column) - 1, PROBES).astype(int)]:
        alone += np.count_nonzero(column == value) == 1
        if alone > PROBES // 2:
            return False
    return True


def _tied_by_design(columns: Sequence[Array], repeating: list[int], codes: Array) -> list[int]:
    """The columns in which a tie shows related rows, judged by the table alone."""
    if len(columns) < 2 or not repeating or codes.max() + 1 < MANY_VALUES:
        return []
    n_values, ranks = codes.max(axis=1) + 1, _random_ranks(columns)
    for j in np.argsort(-n_values, kind="stable")[:MOST_TRIED].tolist():
        if n_values[j] >= MANY_VALUES:
            telling = _telling_columns(codes, j, ranks, len(repeating) < len(columns))
            if telling is not None:
                return np.array(repeating)[telling].tolist()
    return []


def _telling_columns(codes: Array, j: int, ranks: Array, has_unique_column: bool) -> Array | None:
    """If a tie in column j shows related rows, a mask of all the columns in which a tie does.

    It does if it makes ties in other columns likelier than a near miss does. Observed data can do
    that too, by a person's or a place's number. So the ties must also come in the even or small
    numbers that a design gives, and dropping rows then favours no value.
    """
    if (ties := _ties_beside(codes, j, ranks)) is None:
        return None
    often, always = ties
    if always.all() and not has_unique_column:  # see `_has_copies`
        return None
    counts = [np.bincount(column) for column in codes]  # of rows, for each value
    least_values = max(MANY_VALUES, 0.4 * len(counts[j]))
    has_many_values = np.array([len(each) >= least_values for each in counts])
    if (often & ~always).any():
        is_small = counts[j].max() <= 2 * len(codes) + 4 and not has_unique_column
        return has_many_values & often if is_small or _repeats_evenly(counts[j]) else None
    # With just two inputs or groups, each value occurs twice, and no two columns tie together.
    in_twos = has_many_values & np.array([np.mean(each == 2) >= 0.85 for each in counts])
    return in_twos if in_twos[j] and in_twos.sum() > 1 else None


def _ties_beside(codes: Array, j: int, ranks: Array) -> tuple[Array, Array] | None:
    """Masks of the columns that tie more often where column j does, and of those that always do."""
    order = np.lexsort((ranks, codes[j]))  # by column j, and at random within its ties
    agree = np.diff(codes[:, order], axis=1) == 0  # (columns, neighbours)
    tied = agree[j]
    if not tied.any():
        return None
    if_tied, if_near = agree[:, tied].mean(axis=1), agree[:, ~tied].mean(axis=1)
    error = 0.5 * np.sqrt(1 / tied.sum() + 1 / (~tied).sum())  # of their difference, at most
    return if_tied - if_near > max(0.1, 2.5 * error), if_tied > 0.97


def _repeats_evenly(counts: Array) -> bool:
    """Whether most rows' values occur one of two numbers of times. ``counts`` is by value."""
    n_rows = counts.sum()
    shares = np.bincount(counts, weights=counts)[2:] / n_rows  # occurring twice, three times...
    return bool(np.sort(shares)[-2:].sum() >= 0.75 and counts.max() <= n_rows / 8)


def _has_copies(columns: Sequence[Array]) -> bool:
    """Whether rows with the same inputs are copies or replications.

    Among inputs with few values, equal rows are natural. They are taken for copies only if a tie in
    the most varied input all but implies a tie in the others.
    """
    ordered = np.sort(max(columns, key=lambda column: len(np.unique(column[:1000]))))
    if np.count_nonzero(ordered[1:] == ordered[:-1]) < FEWEST_COPIES:  # quick, for most tables
        return False
    table = pd.DataFrame(dict(enumerate(columns)), copy=False)
    is_repeat = pd.util.hash_pandas_object(table, index=False).duplicated().to_numpy()
    finest = max(columns, key=lambda column: len(np.unique(column)))
    if is_repeat.sum() < FEWEST_COPIES or _frequencies(finest[is_repeat]).max() > 0.5:
        return False  # as for one value that is common by nature, such as no rain
    *of_others, of_finest = sorted((_frequencies(c[~is_repeat]) for c in columns), key=len)
    chance_of_tie = np.prod([np.sum(shares**2) for shares in of_others])  # in all the others
    n_ties = len(finest) - len(of_finest)  # rows that repeat a value of the finest input
    return bool(len(of_finest) >= 30 and chance_of_tie <= 0.6 and is_repeat.sum() >= 0.9 * n_ties)


def _frequencies(column: Array) -> Array:
    return np.unique(column, return_counts=True)[1] / len(column)


def one_row_for_each_value(columns: Sequence[Array]) -> Array | None:
    """A mask of such rows, for a lone column whose values repeat as evenly as a design's do."""
    if len(columns) > 1 or not _mostly_repeats(columns[0]):
        return None
    _, codes, counts = np.unique(columns[0], return_inverse=True, return_counts=True)
    with_usual_counts = np.sort(np.bincount(counts))[-2:].sum()  # values with the two commonest
    if len(counts) < 2 * MANY_VALUES or with_usual_counts < 0.75 * len(counts):
        return None
    return _without_shared_values(codes[None], _random_ranks(columns))


# Designs without independent rows. Each function says what it has found, or nothing.


def _one_at_a_time(codes: Array) -> str:
    d, n = codes.shape
    base = np.array([np.bincount(column).argmax() for column in codes])[:, None]
    most_moved, with_three_levels = (codes != base).sum(axis=0).max(), codes.max(axis=1) >= 2
    if most_moved == 1 and with_three_levels.sum() >= 2:
        return (
            "X moves one input at a time from a base case, so it does not show how the output "
            "varies when all inputs do."
        )
    if n % (d + 1) == 0 and n >= 3 * (d + 1) and codes.max() < MANY_VALUES:
        moves = np.diff(codes.T.reshape(-1, d + 1, d), axis=1) != 0  # (paths, steps, inputs)
        if (moves.sum(axis=1) == 1).all() and (moves.sum(axis=2) == 1).all():
            return (
                "X holds Morris trajectories, whose rows differ in one input at a time and are "
                "not independent draws."
            )
    return ""


def _neighbours_on_a_grid(codes: Array) -> str:
    """Unrelated columns, yet nearly every row has a twin but for one input: no sample is so."""
    codes = codes[codes.max(axis=1) > 0]
    d, n = codes.shape
    n_cells = np.prod(codes.max(axis=1) + 1.0)
    if d < 3 or n > MOST_SEARCHED or np.unique(codes, axis=1).shape[1] > n_cells / 4:
        return ""
    share, count = _neighbours(codes)
    if share < 0.7:
        return ""
    shuffled = np.random.default_rng(0).permuted(np.sort(codes), axis=1)  # each column on its own
    _, count_by_chance = _neighbours(shuffled)
    ratio = count / max(count_by_chance, 1)
    correlation = np.abs(np.corrcoef(codes)[np.triu_indices(d, k=1)]).max()
    are_too_many = ratio > (1.5 if share == 1 else 3)
    are_unrelated = correlation < min(4.5 * np.sqrt((d + 2) / n), 0.7)
    if are_too_many and are_unrelated:
        return (
            "Nearly every row of X equals another in all inputs but one, as in Morris paths or "
            "a pick-freeze sample of discrete inputs. The rows are not independent draws, and "
            "which belong together cannot be told."
        )
    return ""


def _neighbours(codes: Array) -> tuple[float, int]:
    """Of distinct rows that are equal in all columns but one: their share, and their pairs."""
    keys = np.random.default_rng(0).integers(2**63, size=(len(codes), 1), dtype=np.uint64)
    parts = codes.astype(np.uint64) * keys  # they add up to a hash of the row
    whole, first = np.unique(parts.sum(axis=0), return_index=True)
    twins = np.zeros(len(whole), dtype=int)
    for part in parts:
        _, rest, counts = np.unique(whole - part[first], return_inverse=True, return_counts=True)
        twins += counts[rest] - 1
    return float(np.mean(twins > 0)), int(twins.sum()) // 2


def _search_curves(columns: Sequence[Array]) -> str:
    """In the i-th stretch of a FAST sample, input i swings to and fro, and the others slowly."""
    d, n = len(columns), len(columns[0])
    if n % d or n < 32 * d:
        return ""
    for i in range(d):
        stretch = np.array([column[i * n // d : (i + 1) * n // d][:4096] for column in columns])
        turns = np.count_nonzero(np.diff(np.diff(stretch) > 0), axis=1)
        if turns[i] < 8 or np.delete(turns, i).max() > turns[i] / 3:
            return ""
    return "X is a FAST sample, whose rows lie along curves that tie the inputs to one another."
