"""The traits that set each community apart, in words.

Every trait is a yes or no for each node. One counts only if it is commoner in a community than
chance can explain, after allowing for the number of traits and communities that were tried.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers
from cpu_fallback.rows import run_starts
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._features.feature_space import without_unused_columns
from gpu_bipolar._io.values.node_column import NodeColumn
from gpu_bipolar._io.vocabulary import LABEL_NAMES, simplify

_FALSE_ALARMS = 0.001  # the chance that random data gets any trait in any community
# Origin of these: guesses at what is worth reading.
_LEAST_SHARE = 0.1  # of a community's nodes
_LEAST_ODDS_RATIO = 2.0
_TRAITS_PER_COMMUNITY = 3
_ENOUGH_SHARE = 2 / 3  # Single values are named if they hold this much of what a range holds.
_BINS = 8  # of a column of numbers; a trait is a run of them
_MOST_VALUES = 1000  # whole numbers that may also be categories, as years are
_WIDEST_VECTOR = 64  # More numbers are an embedding, whose single columns say nothing.
_FEWEST_DIGITS = 4
_SAMPLE = 1 << 16  # rows that set the bins


class _Counts(NamedTuple):
    """Of one column: the cells of community and trait that have any node."""

    communities: Integers
    traits: Integers
    holders: Floats  # in the cell
    sizes: Floats  # of its community, among the nodes that have a value
    shares: Floats  # of its trait, among all those nodes
    population: int  # the number of those nodes
    tests: int  # cells, also the empty ones
    spell: Callable[[int], str]
    most: int  # of its traits that a community may list


def _number(value: float, kind: str, digits: int = _FEWEST_DIGITS) -> str:
    if kind == "dates":
        return str(np.datetime64(int(value), "s")).removesuffix("T00:00:00")
    if value == round(value) and abs(value) < 1e15:
        return str(int(value))
    return f"{value:.{digits}g}"


def _digits_that_tell_apart(values: Floats) -> int:
    distinct = np.unique(values[np.isfinite(values)]).tolist()
    digits = _FEWEST_DIGITS
    while len({f"{value:.{digits}g}" for value in distinct}) < len(distinct):
        digits += 1
    return digits


def _cells(
    table: sparse.csr_array, sizes: Integers, spell: Callable[[int], str], most: int
) -> _Counts:
    """`table` has a row for each community, and a column for each trait."""
    cells = table.tocoo()
    totals = np.bincount(cells.col, cells.data, table.shape[1])
    population = int(sizes.sum())
    shares = totals[cells.col] / max(population, 1)
    tests = int(np.count_nonzero(sizes > 1)) * int(np.count_nonzero(totals))
    return _Counts(
        cells.row, cells.col, cells.data, sizes[cells.row], shares, population, tests, spell, most
    )


def _table(labels: Integers, codes: Integers, count: int) -> tuple[sparse.csr_array, Integers]:
    is_known = codes >= 0
    entries = np.ones(np.count_nonzero(is_known)), (labels[is_known], codes[is_known])
    table = sparse.csr_array(entries, (count, codes.max(initial=0) + 1))
    return table, np.bincount(labels[is_known], minlength=count)


def _of_categories(
    name: str, codes: Integers, words: Sequence[object], labels: Integers, count: int
) -> _Counts:
    table, sizes = _table(labels, codes, count)
    return _cells(table, sizes, lambda code: f"{name} = {words[code]}", _TRAITS_PER_COMMUNITY)


def _of_ranges(name: str, kind: str, values: Floats, labels: Integers, count: int) -> _Counts:
    is_known = ~np.isnan(values)
    known = values[is_known]
    sample = known[:: len(known) // _SAMPLE + 1]
    cuts = np.unique(np.quantile(sample, np.arange(1, _BINS) / _BINS, method="lower"))
    bins = np.searchsorted(cuts, known)
    lows = np.full(len(cuts) + 1, np.inf)
    highs = np.full(len(cuts) + 1, -np.inf)
    np.minimum.at(lows, bins, known)
    np.maximum.at(highs, bins, known)
    last_bin = int(bins.max())
    firsts, lasts = np.triu_indices(last_bin + 1)
    by_bin, sizes = _table(labels[is_known], bins, count)
    covers = (firsts <= np.arange(last_bin + 1)[:, None]) & (
        np.arange(last_bin + 1)[:, None] <= lasts
    )
    table = (
        sparse.diags_array(sizes > 1, dtype=float) @ by_bin @ sparse.csr_array(covers, dtype=float)
    )

    digits = _digits_that_tell_apart(np.append(lows, highs[last_bin]))

    def spell(trait: int) -> str:
        low = _number(lows[firsts[trait]], kind, digits)
        high = _number(highs[lasts[trait]], kind, digits)
        if low == high:
            return f"{name} = {low}"
        if firsts[trait] == 0:
            return f"{name} ≤ {high}"
        if lasts[trait] == last_bin:
            return f"{name} ≥ {low}"
        return f"{name} from {low} to {high}"

    counts = _cells(sparse.csr_array(table), sizes, spell, 1)
    overall = np.bincount(bins) @ covers / len(known)
    return counts._replace(shares=overall[counts.traits])


def _of_numbers(
    name: str, kind: str, values: Floats, labels: Integers, count: int
) -> Iterator[_Counts]:
    is_known = np.isfinite(values)
    if not is_known.any():
        return
    known = values[is_known]
    if kind == "numbers" and (known == np.rint(known)).all():
        distinct = np.unique(known)
        if len(distinct) <= _MOST_VALUES:
            codes = np.where(is_known, np.searchsorted(distinct, values), -1)
            words = [_number(value, kind) for value in distinct.tolist()]
            yield _of_categories(name, codes, words, labels, count)
            if simplify(name) in LABEL_NAMES:
                return  # These numbers are codes, so a range of them says nothing.
    yield _of_ranges(name, kind, np.where(is_known, values, np.nan), labels, count)


def _of_presence(
    matrix: sparse.csr_array, spell: Callable[[int], str], labels: Integers, count: int
) -> _Counts:
    members = sparse.csr_array(
        (np.ones(len(labels)), (labels, np.arange(len(labels)))), (count, len(labels))
    )
    matrix, used = without_unused_columns(matrix)
    table = members @ (matrix > 0).astype(float)
    counts = _cells(table, np.bincount(labels, minlength=count), spell, _TRAITS_PER_COMMUNITY)
    return counts if used is None else counts._replace(traits=used[counts.traits])


def _title(column: NodeColumn, at: int) -> str:
    if len(column.words):
        return str(column.words[at])
    if column.values.shape[1] == 1:
        return column.name
    return f"{column.name}[{at}]"


def _readings(column: NodeColumn, labels: Integers, count: int) -> Iterator[list[_Counts]]:
    """Return the ways to read each column of a block: as values, and then as ranges."""
    values = column.values
    if column.kind == "categories":
        yield [_of_categories(column.name, values, column.words, labels, count)]
    elif column.kind == "tags":
        yield [
            _of_presence(
                values, lambda tag: f"{column.name} has {column.words[tag]}", labels, count
            )
        ]
    elif values.shape[1] <= _WIDEST_VECTOR:
        dense = values.toarray() if sparse.issparse(values) else values
        for at, numbers in enumerate(dense.T):
            yield list(_of_numbers(_title(column, at), column.kind, numbers * 1.0, labels, count))
    elif sparse.issparse(values) or 2 * np.count_nonzero(values) < values.size:
        spell = partial(_title, column)
        yield [_of_presence(sparse.csr_array(values), lambda at: f"{spell(at)} > 0", labels, count)]
    else:
        warn(f"{column.name} is a vector of {values.shape[1]:,} numbers, which name no trait")


class _Trait(NamedTuple):
    community: int
    surprise: float  # in nats
    cell: int
    counts: _Counts

    @property
    def share(self) -> float:
        """Of the community's nodes, those that have the trait."""
        return float(self.counts.holders[self.cell] / self.counts.sizes[self.cell])

    def __str__(self) -> str:
        counts = self.counts
        inside = _percent(self.share)
        overall = _percent(counts.shares[self.cell])
        return f"{counts.spell(int(counts.traits[self.cell]))}: {inside}, against {overall} overall"


def _percent(share: float) -> str:
    if share < 0.01:
        return f"{100 * share:.1g}%"
    return f"{share:.0%}"


def _chance_of_so_many(counts: _Counts, cells: Integers) -> Floats:
    """Bound the chance that random nodes have as many holders, in cells with more than usual.

    This is the hypergeometric tail. Its terms fall ever faster, so a geometric series bounds it.
    """
    from scipy.special import gammaln

    holders = counts.holders[cells]
    all_holders = np.rint(counts.shares[cells] * counts.population)
    sizes = counts.sizes[cells]
    outsiders = counts.population - sizes
    table = holders, sizes - holders, all_holders - holders, outsiders - all_holders + holders
    margins = sizes, outsiders, all_holders, counts.population - all_holders
    logs = sum(gammaln(margin + 1) for margin in margins) - gammaln(counts.population + 1)
    logs -= sum(gammaln(cell + 1) for cell in table)
    ratio = table[1] * table[2] / ((table[0] + 1) * (table[3] + 1))  # of the next term to this
    return np.exp(logs) / (1 - ratio)


def _significant(counts: _Counts, level: float) -> Iterator[_Trait]:
    """Return each community's most surprising traits, among those rarer by chance than `level`."""
    from scipy.special import rel_entr

    inside = counts.holders / counts.sizes
    # A large community shapes the overall share, so it is compared with the other nodes.
    others = np.maximum(counts.population - counts.sizes, 1)
    outside = (np.rint(counts.shares * counts.population) - counts.holders) / others
    is_notable = inside * (1 - outside) > _LEAST_ODDS_RATIO * outside * (1 - inside)
    is_notable &= counts.sizes < counts.population
    cells = np.flatnonzero(is_notable & (inside >= _LEAST_SHARE) & (counts.holders > 1))
    cells = cells[_chance_of_so_many(counts, cells) < level]
    inside = inside[cells]
    shares = counts.shares[cells]
    surprises = counts.sizes[cells] * (rel_entr(inside, shares) + rel_entr(1 - inside, 1 - shares))
    order = np.lexsort((-surprises, counts.communities[cells]))
    communities = counts.communities[cells[order]]
    starts = run_starts(communities)
    ranks = np.arange(len(order)) - np.repeat(starts, np.diff(starts, append=len(order)))
    for at in order[ranks < counts.most].tolist():
        yield _Trait(int(counts.communities[cells[at]]), float(surprises[at]), cells[at], counts)


def _range_says_more(values: list[_Trait], span: _Trait) -> bool:
    """Return whether a range of whole numbers describes a community better than single values.

    The numbers may be codes, whose order means nothing. So values are preferred.
    """
    if sum(value.share for value in values) >= _ENOUGH_SHARE * span.share:
        return False
    return span.surprise > values[0].surprise


def _values_of(column: NodeColumn, trait: str) -> Floats | None:
    """Return each row's number for a trait, or 1 where it holds; None for another column."""
    values = column.values
    if column.kind in ("categories", "tags"):
        verb = "=" if column.kind == "categories" else "has"
        spelled = [f"{column.name} {verb} {word}" for word in column.words]
        if trait not in spelled:
            return None
        if column.kind == "categories":
            return np.where(values < 0, np.nan, values == spelled.index(trait))
        return (values[:, [spelled.index(trait)]].toarray()[:, 0] > 0).astype(float)
    titles = [_title(column, at) for at in range(len(column.words) or 1)]
    name, _, value = (trait, "", "") if trait in titles else trait.rpartition(" = ")
    if name not in titles or not re.fullmatch(r"(-?\d+(\.\d+)?)?", value):
        return None
    chosen = values[:, [titles.index(name)]]
    numbers = (chosen.toarray() if sparse.issparse(chosen) else chosen)[:, 0] * 1.0
    return np.where(np.isnan(numbers), np.nan, numbers == float(value)) if value else numbers


def mean_of_trait(columns: Sequence[tuple[NodeColumn, Integers]], trait: str, count: int) -> Floats:
    """Return each community's mean of a column of numbers, or its share of "name = value"."""
    for column, labels in columns:
        values = _values_of(column, trait)
        if values is not None:
            is_known = ~np.isnan(values)
            known = labels[is_known]
            with np.errstate(invalid="ignore"):
                return np.bincount(known, values[is_known], count) / np.bincount(known, None, count)
    names = ", ".join(repr(column.name) for column, _ in columns[:10]) or "no column"
    raise InputError(
        f'cannot sort by {trait!r}. Give "size", "cohesion", a source, a column of numbers, or a '
        f'trait such as "town = Leeds" or "genres has drama"; the attributes have {names}'
    )


def name_traits(
    columns: Sequence[tuple[NodeColumn, Integers]], count: int, wanted: int
) -> list[list[str]]:
    """Return the traits of the first `wanted` of `count` communities.

    Each column comes with the community of each of its rows.
    """
    by_column = [
        readings for column, labels in columns for readings in _readings(column, labels, count)
    ]
    level = _FALSE_ALARMS / max(sum(c.tests for readings in by_column for c in readings), 1)
    found: list[list[_Trait]] = [[] for _ in range(wanted)]
    for readings in by_column:
        best: dict[int, list[_Trait]] = {}
        for counts in readings:
            traits = (trait for trait in _significant(counts, level) if trait.community < wanted)
            for community, group in groupby(traits, attrgetter("community")):
                listed = list(group)
                if community not in best or _range_says_more(best[community], listed[0]):
                    best[community] = listed
        for community, listed in best.items():
            found[community] += listed
    return [
        list(map(str, sorted(traits, key=lambda trait: -trait.surprise)[:_TRAITS_PER_COMMUNITY]))
        for traits in found
    ]
