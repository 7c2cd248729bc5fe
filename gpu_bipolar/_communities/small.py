"""Join the communities that are too small to their best neighbours."""

import numpy as np

from cpu_fallback.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.rows import best_of_rows, sum_by_pair
from cpu_fallback.schedule import mix
from cpu_fallback.stepping import admitted
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.labels import by_size, relabelled, sizes_of
from gpu_bipolar._communities.quotient import quotient


def _unhindered(guests: Integers, hosts: Integers, count: int, number: int) -> Bools:
    """Pick joins whose hosts stay. Where guests choose each other, a draw tells who waits."""
    luck = mix(np.arange(count, dtype=np.uint64) + np.uint64(number * count))
    leaving = np.zeros(count, bool)
    leaving[guests] = True
    leaving[guests] = ~leaving[hosts] | (luck[guests] < luck[hosts])
    return leaving[guests] & ~leaving[hosts]


def _add_to(values: Floats | Integers, hosts: Integers, guests: Integers) -> None:
    np.add.at(values, hosts, values[guests])


def join_small(
    problem: Problem, labels: Int32s, pinned: Int32s, least: int, most: int | None
) -> Int32s:
    """Merge each community below `least` nodes along the edge of A that costs least quality.

    None grows beyond `most`, and two that hold pinned nodes stay apart.
    """
    backend, sizes = problem.backend, sizes_of(problem.backend, labels)
    rows, columns, weights, edges, masses = quotient(backend, problem.level, labels)
    count, limit = len(sizes), most or len(labels)
    homes, held = np.arange(count), np.zeros(count, bool)
    held[backend.download(backend.compose(labels, backend.upload(pinned)))] = True
    for number in range(count):
        # Only the pairs that could still merge are kept.
        useful = (rows != columns) & (sizes[rows] < least) & ~(held[rows] & held[columns])
        useful &= sizes[rows] + sizes[columns] <= limit
        rows, columns, weights, edges = sum_by_pair(
            rows[useful], columns[useful], weights[useful], edges[useful]
        )
        if not edges.any():
            break
        guests, hosts = rows[edges], columns[edges]
        gains = weights[edges] - problem.objective.coupling(masses[guests], masses[hosts])
        best = best_of_rows(guests, gains)
        best = best[_unhindered(guests[best], hosts[best], count, number)]
        guests, hosts = guests[best], hosts[best]
        # A host takes one guest with pins at a time, and none beyond its room.
        fits = admitted(hosts, held[guests].astype(np.int64), 1 - held[hosts].astype(np.int64))
        fits &= admitted(hosts, sizes[guests], limit - sizes[hosts])
        guests, hosts = guests[fits], hosts[fits]
        _add_to(sizes, hosts, guests)
        _add_to(masses, hosts, guests)
        held[hosts[held[guests]]] = True
        step = np.arange(count)
        step[guests] = hosts
        homes, rows, columns = step[homes], step[rows], step[columns]
    return by_size(backend, relabelled(backend, homes, labels))
