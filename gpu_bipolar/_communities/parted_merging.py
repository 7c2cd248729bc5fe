"""Merge down to a count although `cannot_link` parts some communities.

One pair forbids a whole merge, even if only one of its nodes is misplaced. So a second way is
tried: merge as if there were no pairs, and then move a node of each pair that is broken.
"""

from collections.abc import Callable

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, pinned_communities, relabelled, sizes_of
from gpu_bipolar._communities.merging import Criterion, merge_down
from gpu_bipolar._communities.parting import enforced
from gpu_bipolar._communities.quotient import quotient

_MOST_TARGETS = 64  # that a stranded community tries. Origin: a limit for rare inputs.


def _without_stranded(problem: Problem, labels: Int32s, pinned: Int32s, count: int) -> Int32s:
    """Put the smallest communities that may join no neighbour into others of their component."""
    backend = problem.backend
    total = len(sizes_of(backend, labels))
    if total <= count:
        return labels
    components = quotient(backend, problem.level, labels).components()
    largest = np.unique(components, return_index=True)[1]  # The labels are numbered by size.
    may_leave = ~pinned_communities(backend, labels, pinned, total)
    may_leave[largest] = False
    stranded = np.flatnonzero(may_leave)[::-1][: total - count]
    apart = problem.communities_apart(labels)
    homes = np.arange(total)
    for target in np.setdiff1d(homes, stranded)[:_MOST_TARGETS][::-1]:
        movers = stranded[components[stranded] == components[target]]
        movers = movers[~apart.forbids(movers, np.full(len(movers), target))]
        movers = movers[apart.compatible(movers, np.full(len(movers), target), total)]
        homes[movers] = target
        apart = apart.renamed(homes)
        stranded = np.setdiff1d(stranded, movers)
    return by_size(backend, relabelled(backend, homes, labels))


def merge_keeping_pairs(
    problem: Problem,
    labels: Int32s,
    criterion: Criterion,
    count: int,
    pinned: Int32s,
    rate: Callable[[Int32s], float],
) -> Int32s:
    """Do as `merge_down`. Of both ways, take the one nearer the count, or else the better."""
    backend = problem.backend
    merged = merge_down(problem, labels, criterion, count)
    if not len(problem.rules.apart):
        return merged
    freely = backend.download(merge_down(problem.without_apart(), labels, criterion, count))
    parted = by_size(backend, backend.upload(enforced(problem, freely, pinned)))
    ways = merged, merge_down(problem, parted, criterion, count)
    ends = [_without_stranded(problem, by_size(backend, way), pinned, count) for way in ways]
    return max(ends, key=lambda end: (-abs(int(end.max()) + 1 - count), rate(end)))
