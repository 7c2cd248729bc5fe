"""Join the communities that are too small to their best neighbours."""

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Integers
from cpu_fallback.contracts.schedule import mix
from cpu_fallback.rows import admitted, best_of_rows, sum_by_pair
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, pinned_communities, relabelled, sizes_of
from gpu_bipolar._communities.quotient import quotient


def _whose_target_stays(merging: Integers, targets: Integers, count: int, number: int) -> Bools:
    """Mark merges into communities that stay. Where a target would leave too, a hash decides."""
    random_bits = mix(np.arange(count, dtype=np.uint64) + np.uint64(number * count))
    is_leaving = np.zeros(count, bool)
    is_leaving[merging] = True
    is_leaving[merging] = ~is_leaving[targets] | (random_bits[merging] < random_bits[targets])
    return is_leaving[merging] & ~is_leaving[targets]


def _fitting(
    merging: Integers, targets: Integers, sizes: Integers, is_pinned: Bools, limit: int
) -> Bools:
    """Mark the merges that leave each target within its size, and with one pinned community."""
    pins = is_pinned.astype(np.int64)
    keeps_pins_apart = admitted(targets, pins[merging], 1 - pins[targets])
    return keeps_pins_apart & admitted(targets, sizes[merging], limit - sizes[targets])


def join_small(
    problem: Problem, labels: Int32s, pinned: Int32s, least: int, most: int | None
) -> Int32s:
    """Merge each community below `least` nodes along the edge of A that costs least quality.

    None grows beyond `most`, and two that hold pinned nodes or a `cannot_link` stay apart.
    """
    backend = problem.backend
    sizes = sizes_of(backend, labels)
    rows, columns, weights, edges, masses = quotient(backend, problem.level, labels)
    count = len(sizes)
    limit = most or len(labels)
    homes = np.arange(count)
    is_pinned = pinned_communities(backend, labels, pinned, count)
    apart = problem.communities_apart(labels)
    for number in range(count):
        may_merge = (rows != columns) & (sizes[rows] < least)
        may_merge &= ~(is_pinned[rows] & is_pinned[columns])
        may_merge &= sizes[rows] + sizes[columns] <= limit
        may_merge &= ~apart.forbids(rows, columns)
        rows, columns, weights, edges = sum_by_pair(
            rows[may_merge], columns[may_merge], weights[may_merge], edges[may_merge]
        )
        if not edges.any():
            break
        merging = rows[edges]
        targets = columns[edges]
        gains = weights[edges] - problem.objective.coupling(masses[merging], masses[targets])
        best = best_of_rows(merging, gains)
        best = best[_whose_target_stays(merging[best], targets[best], count, number)]
        best = best[_fitting(merging[best], targets[best], sizes, is_pinned, limit)]
        best = best[apart.compatible(merging[best], targets[best], count)]
        merging = merging[best]
        targets = targets[best]

        np.add.at(sizes, targets, sizes[merging])
        np.add.at(masses, targets, masses[merging])
        is_pinned[targets[is_pinned[merging]]] = True
        new_numbers = np.arange(count)
        new_numbers[merging] = targets
        homes = new_numbers[homes]
        apart = apart.renamed(new_numbers)
        rows = new_numbers[rows]
        columns = new_numbers[columns]
    return by_size(backend, relabelled(backend, homes, labels))
