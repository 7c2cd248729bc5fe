"""Merge down to a count although `cannot_link` separates some communities.

One pair forbids a whole merge, even if only one of its nodes is misplaced. So a second way is
tried: merge as if there were no pairs, and then move a node of each pair that is broken.
Communities that are then still too many go wherever they may, and at last node by node.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Integers
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import best_of_rows, sum_by_pair
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import (
    by_size,
    compacted,
    label_of_each,
    pinned_communities,
    relabelled,
)
from gpu_bipolar._communities.connected import quotient
from gpu_bipolar._communities.merging import Criterion, Goal, merge_down
from gpu_bipolar._communities.separating import enforced

# Origin of both: limits for rare inputs.
_MOST_TARGETS = 64  # that a stranded community tries, beside its neighbours
_MOST_ROUNDS = 64


class _Rehoming:
    """Puts stranded communities, each as a whole, into others that the pairs allow."""

    def __init__(self, problem: Problem, labels: Int32s, is_stranded: Bools) -> None:
        self._objective = problem.objective
        self._graph = quotient(problem.backend, problem.level, labels)
        self._apart = problem.communities_apart(labels)
        self._is_stranded = is_stranded.copy()
        self._homes = np.arange(len(is_stranded))

    def _move(self, movers: Integers, targets: Integers) -> None:
        """Make those of some allowed moves that go together, which is at least one."""
        # In the order of a path, each mover would wait for the one before.
        order = np.argsort(mix(movers.astype(np.uint64)))
        order = order[self._apart.compatible(movers[order], targets[order], len(self._homes))]
        self._homes[movers[order]] = targets[order]
        self._is_stranded[movers[order]] = False
        self._apart = self._apart.renamed(self._homes)

    def _join_neighbours(self) -> None:
        """Move each along the edge of A that costs least quality."""
        rows, columns, weights, edges, masses = self._graph
        for _ in range(_MOST_ROUNDS):
            out = np.flatnonzero(self._is_stranded[rows] & ~self._is_stranded[columns])
            movers, targets, links, is_edge = sum_by_pair(
                rows[out], self._homes[columns[out]], weights[out], edges[out]
            )
            options = np.flatnonzero(is_edge & ~self._apart.forbids(movers, targets))
            if not len(options):
                return
            gains = links - self._objective.coupling(masses[movers], masses[targets])
            best = options[best_of_rows(movers[options], gains[options])]
            self._move(movers[best], targets[best])

    def _join_any(self, target: int, components: Int32s) -> None:
        """Move into one community all of its component that may be there together."""
        self._is_stranded[target] = False
        for _ in range(_MOST_ROUNDS):
            movers = np.flatnonzero(self._is_stranded & (components == components[target]))
            movers = movers[~self._apart.forbids(movers, np.full(len(movers), target))]
            if not len(movers):
                return
            self._move(movers, np.full(len(movers), target))

    def run(self) -> Integers:
        """Return each community's new one. The communities are numbered by falling size."""
        components = self._graph.components()
        staying = np.flatnonzero(~self._is_stranded)
        self._join_neighbours()
        for target in staying[:_MOST_TARGETS][::-1].tolist():
            self._join_any(target, components)
        # The count is out of reach, but those that are left can still join each other.
        for _ in range(_MOST_TARGETS):
            if not self._is_stranded.any():
                break
            self._join_any(int(self._is_stranded.argmax()), components)
        return self._homes


def _surplus(problem: Problem, labels: Int32s, pinned: Int32s, count: int) -> Bools:
    """Mark the smallest communities beyond a count, unless pinned or a component's largest."""
    backend = problem.backend
    components = quotient(backend, problem.level, labels).components()
    total = len(components)
    may_leave = ~pinned_communities(backend, labels, pinned, total)
    may_leave[np.unique(components, return_index=True)[1]] = False
    later = np.cumsum(may_leave[::-1])[::-1]
    return may_leave & (later <= total - count)


def _moved_whole(problem: Problem, labels: Int32s, is_surplus: Bools) -> Int32s:
    homes = _Rehoming(problem, labels, is_surplus).run()
    return by_size(problem.backend, relabelled(problem.backend, homes, labels))


def _dissolved(problem: Problem, labels: Int32s, is_surplus: Bools) -> Int32s:
    """Move the nodes of the surplus communities one by one, or as `must_link` joins them."""
    backend = problem.backend
    before = backend.download(labels)
    total = len(is_surplus)
    groups = problem.rules.groups_among(len(before))
    units, _ = compacted(np.where(is_surplus[before], total + groups, before))
    is_stranded = is_surplus[label_of_each(units, before)]
    return _moved_whole(problem, backend.upload(units), is_stranded)


def _nearer_the_count(problem: Problem, labels: Int32s, pinned: Int32s, count: int) -> Int32s:
    """Empty the communities beyond a count that may join no neighbour, as far as that helps."""
    labels = by_size(problem.backend, labels)
    for empty in (_moved_whole, _dissolved):
        total = int(labels.max()) + 1
        if total <= count:
            break
        fewer = empty(problem, labels, _surplus(problem, labels, pinned, count))
        if int(fewer.max()) + 1 < total:
            labels = fewer
    return labels


def merge_keeping_pairs(
    problem: Problem,
    labels: Int32s,
    criterion: Criterion,
    count: int,
    pinned: Int32s,
    rate: Callable[[Int32s], float],
) -> Int32s:
    """Merge down to a count, keeping `cannot_link` throughout or restoring it afterwards.

    The result nearer to the count wins, or else the better one.
    """
    backend = problem.backend
    merge = partial(merge_down, criterion=criterion, goal=Goal(count), pinned=pinned)
    merged = merge(problem, labels)
    if not len(problem.rules.apart):
        return merged
    freely = backend.download(merge(problem.without_apart(), labels))
    separated = by_size(backend, backend.upload(enforced(problem, freely, pinned)))
    ways = merged, merge(problem, separated)
    ends = [_nearer_the_count(problem, way, pinned, count) for way in ways]
    return max(ends, key=lambda end: (-abs(int(end.max()) + 1 - count), rate(end)))
