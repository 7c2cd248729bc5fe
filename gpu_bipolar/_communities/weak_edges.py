"""Place the nodes whose edges are all so weak that they round to zero in M."""

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.rows import best_of_rows
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import by_size, relabelled, sizes_of
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

# Of the largest weight. Origin: any edge that rounds to zero, at 58 bits in all, is far below it.
_WEAK = 2.0**-30


def has_weak_edges(multiplex: Multiplex) -> bool:
    graph = multiplex.layers[0]
    return graph.smallest <= _WEAK * graph.largest


def _weightless_nodes(graph: Layer, problem: Problem) -> Integers:
    """List on the host the nodes that have edges, but no weight in the rounded M."""
    backend = problem.backend
    has_edge = backend.degrees(graph.matrix.offsets, graph.matrix.indices) > 0
    is_weightless = (problem.level.masses[:, 0] == 0) & has_edge
    if problem.objective_name == "signed":  # The objective has placed a node that is repelled.
        is_weightless &= problem.level.masses[:, -1] == 0
    return backend.download(np.flatnonzero(is_weightless))


def _strongest_weak_edges(graph: Layer, backend: Backend, nodes: Integers) -> Integers:
    """Return the endpoints of each node's strongest edge, if that is very weak."""
    rows, columns, weights = backend.rows_of(graph.matrix, nodes)
    usable = np.flatnonzero((weights > 0) & (rows != columns))
    if len(usable):
        usable = usable[best_of_rows(rows[usable], weights[usable])]
    usable = usable[weights[usable] < _WEAK * graph.largest]
    return np.array([rows[usable], columns[usable]])


def attach_weak_nodes(
    multiplex: Multiplex, problem: Problem, labels: Int32s, pinned: Integers, max_size: int | None
) -> Int32s | None:
    """Join each such node that is alone to its strongest neighbour. Return None if none is."""
    if not has_weak_edges(multiplex) or problem.objective_name == "cpm":
        return None
    graph = multiplex.layers[0]
    backend = problem.backend
    nodes = np.setdiff1d(_weightless_nodes(graph, problem), pinned)
    if not len(nodes):
        return None

    def homes(nodes: Integers) -> Int32s:
        return backend.download(backend.compose(labels, backend.upload(nodes.astype(np.int32))))

    sizes = sizes_of(backend, labels)
    alone, neighbours = _strongest_weak_edges(graph, backend, nodes[sizes[homes(nodes)] == 1])
    if not len(alone):
        return None
    joined = components(len(sizes), np.array([homes(alone), homes(neighbours)]))
    is_barred = np.isin(joined, joined[problem.communities_apart(labels).broken(joined)[0]])
    if max_size is not None:
        is_barred |= np.bincount(joined, sizes)[joined] > max_size
    joined = np.where(is_barred, len(sizes) + np.arange(len(sizes)), joined)
    return by_size(backend, relabelled(backend, joined, labels))
