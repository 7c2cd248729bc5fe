"""Nodes whose edges are too light beside the others for the objective to notice them."""

import numpy as np

from cpu_fallback.arrays import Int32s, Integers
from cpu_fallback.components import components
from cpu_fallback.rows import best_of_rows
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.labels import by_size, relabelled, sizes_of
from gpu_bipolar._inputs.multiplex import Multiplex

_FAINT = 2.0**-30  # of the largest weight; an edge that rounds to zero is far below


def may_be_faint(multiplex: Multiplex) -> bool:
    return multiplex.layers[0].smallest <= _FAINT * multiplex.layers[0].largest


def attach_faint(
    multiplex: Multiplex, problem: Problem, labels: Int32s, pinned: Integers, max_size: int | None
) -> Int32s | None:
    """Join each such node that is alone to its strongest neighbour; None if there is none."""
    graph, backend = multiplex.layers[0], problem.backend
    if not may_be_faint(multiplex) or problem.objective_name == "cpm":
        return None
    tied = backend.degrees(graph.matrix.offsets, graph.matrix.indices) > 0
    weightless = (problem.level.masses[:, 0] == 0) & tied
    if problem.objective_name == "signed":  # The objective has placed a node that has foes.
        weightless &= problem.level.masses[:, -1] == 0
    if not len(nodes := np.setdiff1d(backend.download(np.flatnonzero(weightless)), pinned)):
        return None

    def homes(nodes: Integers) -> Int32s:
        return backend.download(backend.compose(labels, backend.upload(nodes.astype(np.int32))))

    sizes = sizes_of(backend, labels)
    rows, columns, weights = backend.rows_of(graph.matrix, nodes[sizes[homes(nodes)] == 1])
    usable = (weights > 0) & (rows != columns)
    rows, columns, weights = rows[usable], columns[usable], weights[usable]
    best = best_of_rows(rows, weights) if len(rows) else rows
    if not len(best := best[weights[best] < _FAINT * graph.largest]):
        return None
    joined = components(len(sizes), np.array([homes(rows[best]), homes(columns[best])]))
    if max_size is not None:
        crowded = np.bincount(joined, sizes)[joined] > max_size
        joined = np.where(crowded, len(sizes) + np.arange(len(sizes)), joined)
    return by_size(backend, relabelled(backend, joined, labels))
