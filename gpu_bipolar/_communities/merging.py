"""Merge communities that are joined by an edge of A, cheapest first."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import admitted, neighbourhoods, offsets_of, segment_sums
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, pinned_communities, relabelled, sizes_of
from gpu_bipolar._common.pair_rules import Apart
from gpu_bipolar._common.tuning import current_tuning

# A round makes this share of the merges that remain, so that their losses are nearly up to date.
_ROUND_SHARE = 1 / 3


class Goal(NamedTuple):
    """Merging ends at so many `communities`, or once none is below `min_size`."""

    communities: int = 1
    min_size: float = math.inf
    max_size: float = math.inf  # No merge may exceed it.

    def merges_left(self, sizes: Integers) -> int:
        sizes = sizes[sizes > 0]
        return min(len(sizes) - self.communities, int(np.count_nonzero(sizes < self.min_size)))

    def allows(self, first_sizes: Integers, second_sizes: Integers) -> Bools:
        is_wanted = np.minimum(first_sizes, second_sizes) < self.min_size
        return is_wanted & (first_sizes + second_sizes <= self.max_size)


class Links(NamedTuple):
    """Pairs of communities, each listed once."""

    first: Integers
    second: Integers
    weights: Floats  # (layers, pairs)

    def where(self, is_kept: Bools) -> "Links":
        return Links(self.first[is_kept], self.second[is_kept], self.weights[:, is_kept])


class MergeCosts(Protocol):
    """What merging loses, for the communities of one labelling."""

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


class _Limits(NamedTuple):
    """What decides, for the communities of one labelling, which of them may merge."""

    goal: Goal
    sizes: Integers
    is_pinned: Bools
    apart: Apart

    def allow(self, first: Integers, second: Integers) -> Bools:
        is_barred = self.is_pinned[first] & self.is_pinned[second]
        is_barred |= self.apart.forbids(first, second)
        return self.goal.allows(self.sizes[first], self.sizes[second]) & ~is_barred

    def after(self, targets: Integers) -> "_Limits":
        """Return the limits once each community has merged into its target."""
        sizes, pins = (np.bincount(targets, held, len(targets)) for held in self[1:3])
        return _Limits(self.goal, sizes.astype(np.int64), pins > 0, self.apart.renamed(targets))


def _candidate_pairs(
    backend: Backend, level: Level, labels: Int32s, limits: _Limits
) -> tuple[Integers, Integers]:
    """List in order the pairs of communities that an edge joins, or the most alike of them."""
    coarse = _coarse_level(backend, level, labels)
    rows, columns, weights, edges = neighbourhoods(coarse, np.arange(coarse.size))
    pairs = np.flatnonzero(edges & (rows < columns))
    pairs = pairs[limits.allow(rows[pairs], columns[pairs])]
    tuning = current_tuning()
    most = max(tuning.fewest_weighed_pairs, tuning.weighed_pairs_per_community * coarse.size)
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


def _choose(links: Links, losses: Floats, limits: _Limits) -> tuple[Integers, Integers]:
    """Return the communities that merge in one round, and the larger ones that they merge into."""
    goal, sizes, is_pinned, apart = limits
    most = max(int(goal.merges_left(sizes) * _ROUND_SHARE), 1)
    # Equal sizes are ordered by a hash. In the order of a path, each would wait for the next.
    noise = mix(np.arange(len(sizes), dtype=np.uint64)) >> np.uint64(32)
    ranks = sizes << 32 | noise.astype(np.int64)
    first_is_smaller = ranks[links.first] <= ranks[links.second]
    smaller = np.where(first_is_smaller, links.first, links.second)
    larger = np.where(first_is_smaller, links.second, links.first)
    least = np.full(len(sizes), np.inf)
    np.minimum.at(least, smaller, losses)
    pairs = np.flatnonzero(losses == least[smaller])
    pairs = pairs[np.unique(smaller[pairs], return_index=True)[1]]
    pairs = pairs[np.argsort(losses[pairs], kind="stable")[:most]]
    is_merging = np.zeros(len(sizes), bool)
    is_merging[smaller[pairs]] = True
    pairs = pairs[~is_merging[larger[pairs]]]
    # Each loss holds for one merge alone, so a community may at most double in a round.
    room = np.minimum(sizes, goal.max_size - sizes)
    pairs = pairs[admitted(larger[pairs], sizes[smaller[pairs]], room[larger[pairs]])]
    pins = is_pinned.astype(np.int64)
    pairs = pairs[admitted(larger[pairs], pins[smaller[pairs]], 1 - pins[larger[pairs]])]
    pairs = pairs[apart.compatible(smaller[pairs], larger[pairs], len(sizes))]
    return smaller[pairs], larger[pairs]


def _contracted(links: Links, targets: Integers) -> tuple[Links, Links]:
    """Rename the pairs. Return those still apart, and those now inside one community."""
    first = targets[links.first]
    second = targets[links.second]
    keys = np.minimum(first, second) << 32 | np.maximum(first, second)
    # Asking for the first places makes the sort a stable one, which is quick on nearly sorted keys.
    keys, _, places = np.unique(keys, return_index=True, return_inverse=True)
    weights = np.array([np.bincount(places, layer) for layer in links.weights], float)
    renamed = Links(keys >> 32, keys & 0xFFFFFFFF, weights)
    is_apart = renamed.first != renamed.second
    return renamed.where(is_apart), renamed.where(~is_apart)


def _merge_links(links: Links, costs: MergeCosts, limits: _Limits) -> Integers:
    """Return each community's final one, at the goal or after all merges that the links allow."""
    homes = np.arange(len(limits.sizes))
    while len(links.first) and limits.goal.merges_left(limits.sizes):
        merging, chosen = _choose(links, costs.losses(links), limits)
        targets = np.arange(len(homes))
        targets[merging] = chosen
        links, inside = _contracted(links, targets)
        costs.merge(targets, inside)
        limits = limits.after(targets)
        links = links.where(limits.allow(links.first, links.second))
        homes = targets[homes]
    return homes


def merge_down(
    problem: Problem, labels: Int32s, criterion: Criterion, goal: Goal, pinned: Int32s
) -> Int32s:
    """Merge along the edges of A, by least loss, until the goal is met or no merge is allowed.

    Communities with pinned nodes stay apart. The labels must have no gaps.
    """
    backend = problem.backend
    while goal.merges_left(sizes := sizes_of(backend, labels)) > 0:
        is_pinned = pinned_communities(backend, labels, pinned, len(sizes))
        limits = _Limits(goal, sizes, is_pinned, problem.communities_apart(labels))
        first, second = _candidate_pairs(backend, problem.level, labels, limits)
        if not len(first):
            break
        weights = [
            _weights_between(backend, layer, labels, first, second) for layer in criterion.levels
        ]
        links = Links(first, second, np.array(weights))
        homes = _merge_links(links, criterion.costs(labels), limits)
        labels = by_size(backend, relabelled(backend, homes, labels))
    return labels
