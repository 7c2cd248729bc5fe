"""Let communities absorb what the objective leaves: weakly attached nodes, and small groups."""

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import admitted, best_of_rows, sum_by_pair
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, pinned_communities, relabelled, sizes_of
from gpu_bipolar._communities.connected import quotient
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

# Of the largest weight. Origin: any edge that rounds to zero, at 58 bits in all, is far below it.
_FAINT = 2.0**-30


def may_be_faint(multiplex: Multiplex) -> bool:
    graph = multiplex.layers[0]
    return graph.smallest <= _FAINT * graph.largest


def _weightless_nodes(graph: Layer, problem: Problem) -> Integers:
    """List on the host the nodes that have edges, but no weight in the rounded M."""
    backend = problem.backend
    has_edge = backend.degrees(graph.matrix.offsets, graph.matrix.indices) > 0
    is_weightless = (problem.level.masses[:, 0] == 0) & has_edge
    if problem.objective_name == "signed":  # The objective has placed a node that is repelled.
        is_weightless &= problem.level.masses[:, -1] == 0
    return backend.download(np.flatnonzero(is_weightless))


def _strongest_faint_edges(graph: Layer, backend: Backend, nodes: Integers) -> Integers:
    """Return the endpoints of each node's strongest edge, if that is very weak."""
    rows, columns, weights = backend.rows_of(graph.matrix, nodes)
    usable = np.flatnonzero((weights > 0) & (rows != columns))
    if len(usable):
        usable = usable[best_of_rows(rows[usable], weights[usable])]
    usable = usable[weights[usable] < _FAINT * graph.largest]
    return np.array([rows[usable], columns[usable]])


def attach_faint(
    multiplex: Multiplex, problem: Problem, labels: Int32s, pinned: Integers, max_size: int | None
) -> Int32s | None:
    """Join each such node that is alone to its strongest neighbour; None if there is none."""
    if not may_be_faint(multiplex) or problem.objective_name == "cpm":
        return None
    graph = multiplex.layers[0]
    backend = problem.backend
    nodes = np.setdiff1d(_weightless_nodes(graph, problem), pinned)
    if not len(nodes):
        return None

    def homes(nodes: Integers) -> Int32s:
        return backend.download(backend.compose(labels, backend.upload(nodes.astype(np.int32))))

    sizes = sizes_of(backend, labels)
    alone, neighbours = _strongest_faint_edges(graph, backend, nodes[sizes[homes(nodes)] == 1])
    if not len(alone):
        return None
    joined = components(len(sizes), np.array([homes(alone), homes(neighbours)]))
    is_barred = np.isin(joined, joined[problem.communities_apart(labels).broken(joined)[0]])
    if max_size is not None:
        is_barred |= np.bincount(joined, sizes)[joined] > max_size
    joined = np.where(is_barred, len(sizes) + np.arange(len(sizes)), joined)
    return by_size(backend, relabelled(backend, joined, labels))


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
