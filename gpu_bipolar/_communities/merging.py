"""Merge communities that are joined by an edge of A, cheapest first."""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import admitted, best_of_rows, neighbourhoods, offsets_of, segment_sums
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, relabelled, sizes_of
from gpu_bipolar._common.pair_rules import Apart

# Only the most alike pairs are weighed at a time: so many, or so many for each community.
# Origin: guesses, which keep a round's cost linear in the communities.
_FEWEST_PAIRS = 1 << 15
_PAIRS_PER_COMMUNITY = 8
# A round makes this share of the merges that remain, so that their losses are nearly up to date.
_ROUND_SHARE = 1 / 3


class Links(NamedTuple):
    """Pairs of communities, each listed once."""

    first: Integers
    second: Integers
    weights: Floats  # (layers, pairs)

    def where(self, is_kept: Bools) -> "Links":
        return Links(self.first[is_kept], self.second[is_kept], self.weights[:, is_kept])


class MergeCosts(Protocol):
    """What merging loses, for the communities of one labelling."""

    @property
    def is_pinned(self) -> Bools:
        """Mark the communities of which no two may end as one."""

    def losses(self, links: Links) -> Floats:
        """Return the loss of merging each pair on its own."""

    def merge(self, targets: Integers, inside: Links) -> None:
        """Add each community to its target. The `inside` pairs thereby join."""


class Criterion(Protocol):
    """What a merge is judged by."""

    @property
    def levels(self) -> list[Level]:
        """The layers whose weights between communities its costs need."""

    def costs(self, labels: Int32s) -> MergeCosts:
        """Tally a labelling."""


def _coarse_level(backend: Backend, level: Level, labels: Int32s) -> Level:
    return backend.fetch(backend.contract(level, labels, int(labels.max()) + 1))


def _likeness(
    rows: Integers, columns: Integers, weights: Int64s, count: int, pairs: Integers
) -> Floats:
    """Return the edge rate at some entries, over the lower rate inside their two communities."""
    weights = np.maximum(weights, 0)
    offsets = np.searchsorted(rows, np.arange(count + 1))
    strengths = segment_sums(weights, offsets) + 1.0
    loops = np.flatnonzero(rows == columns)
    rates = np.ones(count)
    rates[rows[loops]] += weights[loops]
    rates /= strengths**2
    first = rows[pairs]
    second = columns[pairs]
    between = weights[pairs] / (strengths[first] * strengths[second])
    return between / np.minimum(rates[first], rates[second])


def _candidate_pairs(
    backend: Backend, level: Level, labels: Int32s, is_pinned: Bools, apart: Apart
) -> tuple[Integers, Integers]:
    """List in order the pairs of communities that an edge joins, or the most alike of them."""
    coarse = _coarse_level(backend, level, labels)
    rows, columns, weights, edges = neighbourhoods(coarse, np.arange(coarse.size))
    pairs = np.flatnonzero(edges & (rows < columns) & ~(is_pinned[rows] & is_pinned[columns]))
    pairs = pairs[~apart.forbids(rows[pairs], columns[pairs])]
    most = max(_FEWEST_PAIRS, _PAIRS_PER_COMMUNITY * coarse.size)
    if len(pairs) > most:
        likeness = _likeness(rows, columns, weights, coarse.size, pairs)
        pairs = pairs[likeness >= np.partition(likeness, -most)[-most]]
    keys = np.sort(rows[pairs] << 32 | columns[pairs])
    return keys >> 32, keys & 0xFFFFFFFF


def _weights_between(
    backend: Backend, level: Level, labels: Int32s, first: Integers, second: Integers
) -> Floats:
    coarse = _coarse_level(backend, level, labels)
    rows = np.unique(first)
    _, columns, weights, _ = neighbourhoods(coarse, rows)
    offsets = offsets_of(coarse.ends[rows] - coarse.starts[rows])
    shape = len(rows), coarse.size
    places = np.searchsorted(rows, first), second
    wanted = sparse.csr_array((np.ones(len(first), np.int64), places), shape)
    # The product leaves few entries to sort, and sorted rows are quick to search.
    matrix = sparse.csr_array((weights, columns, offsets), shape).multiply(wanted)
    matrix.sort_indices()
    return matrix[places].astype(float)


def _choose(
    links: Links, losses: Floats, sizes: Integers, is_pinned: Bools, most: int
) -> tuple[Integers, Integers]:
    """Return up to `most` communities that merge, and the larger ones that they merge into."""
    # Equal sizes are ordered by a hash. In the order of a path, each would wait for the next.
    noise = mix(np.arange(len(sizes), dtype=np.uint64)) >> np.uint64(32)
    ranks = sizes << 32 | noise.astype(np.int64)
    first_is_smaller = ranks[links.first] <= ranks[links.second]
    smaller = np.where(first_is_smaller, links.first, links.second)
    larger = np.where(first_is_smaller, links.second, links.first)
    pairs = np.argsort(smaller, kind="stable")
    pairs = pairs[best_of_rows(smaller[pairs], -losses[pairs])]
    pairs = pairs[np.argsort(losses[pairs], kind="stable")[:most]]
    is_merging = np.zeros(len(sizes), bool)
    is_merging[smaller[pairs]] = True
    pairs = pairs[~is_merging[larger[pairs]]]
    # Each loss holds for one merge alone, so a community may at most double in a round.
    pairs = pairs[admitted(larger[pairs], sizes[smaller[pairs]], sizes[larger[pairs]])]
    pins = is_pinned.astype(np.int64)
    pairs = pairs[admitted(larger[pairs], pins[smaller[pairs]], 1 - pins[larger[pairs]])]
    return smaller[pairs], larger[pairs]


def _contracted(links: Links, targets: Integers) -> tuple[Links, Links]:
    """Rename the pairs. Return those still apart, and those now inside one community."""
    first = targets[links.first]
    second = targets[links.second]
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    keys, places = np.unique(keys, return_inverse=True)
    weights = np.array([np.bincount(places, layer) for layer in links.weights], float)
    renamed = Links(keys >> 32, keys & 0xFFFFFFFF, weights)
    is_apart = renamed.first != renamed.second
    return renamed.where(is_apart), renamed.where(~is_apart)


def _merge_links(
    links: Links, costs: MergeCosts, sizes: Integers, merges: int, apart: Apart
) -> Integers:
    """Return each community's final one, after so many merges or all that the links allow."""
    homes = np.arange(len(sizes))
    while len(links.first) and merges:
        most = max(int(merges * _ROUND_SHARE), 1)
        merging, chosen = _choose(links, costs.losses(links), sizes, costs.is_pinned, most)
        is_compatible = apart.compatible(merging, chosen, len(sizes))
        merging = merging[is_compatible]
        chosen = chosen[is_compatible]
        targets = np.arange(len(sizes))
        targets[merging] = chosen
        links, inside = _contracted(links, targets)
        costs.merge(targets, inside)
        links = links.where(~(costs.is_pinned[links.first] & costs.is_pinned[links.second]))
        apart = apart.renamed(targets)
        links = links.where(~apart.forbids(links.first, links.second))
        sizes = np.bincount(targets, sizes, len(sizes)).astype(np.int64)
        homes = targets[homes]
        merges -= len(merging)
    return homes


def merge_down(problem: Problem, labels: Int32s, criterion: Criterion, count: int) -> Int32s:
    """Merge along the edges of A down to `count` communities, by least loss.

    More remain if no allowed edge joins them. The labels must have no gaps.
    """
    backend = problem.backend
    sizes = sizes_of(backend, labels)
    while len(sizes) > count:
        costs = criterion.costs(labels)
        apart = problem.communities_apart(labels)
        first, second = _candidate_pairs(backend, problem.level, labels, costs.is_pinned, apart)
        if not len(first):
            break
        weights = [
            _weights_between(backend, layer, labels, first, second) for layer in criterion.levels
        ]
        links = Links(first, second, np.array(weights))
        homes = _merge_links(links, costs, sizes, len(sizes) - count, apart)
        labels = by_size(backend, relabelled(backend, homes, labels))
        sizes = sizes_of(backend, labels)
    return labels
