"""Nodes whose edges are too light beside the others for the objective to notice them."""

import numpy as np

from cpu_fallback.arrays import Int64s, Integers
from cpu_fallback.rows import best_of_rows
from gpu_bipolar._aggregation.theta import Problem
from gpu_bipolar._common.labels import components, largest_first
from gpu_bipolar._inputs.multiplex import Multiplex

_FAINT = 2.0**-30  # of the largest weight; an edge that rounds to zero is far below


def attach_faint(
    multiplex: Multiplex, problem: Problem, labels: Int64s, pinned: Integers
) -> Int64s | None:
    """Join each such node that is alone to its strongest neighbour; None if there is none."""
    graph, backend = multiplex.layers[0], problem.backend
    if graph.smallest > _FAINT * graph.largest or problem.objective_name == "cpm":
        return None
    alone = np.bincount(labels)[labels] == 1
    alone[pinned] = False
    if not alone.any():
        return None
    offsets = backend.download(graph.matrix.offsets)
    nodes = np.flatnonzero(
        alone & (backend.download(problem.level.masses)[:, 0] == 0) & (np.diff(offsets) > 0)
    )
    if not len(nodes):
        return None
    rows, columns, weights = backend.rows_of(graph.matrix, nodes)
    usable = (weights > 0) & (rows != columns)
    rows, columns, weights = rows[usable], columns[usable], weights[usable]
    best = best_of_rows(rows, weights) if len(rows) else rows
    if not len(best := best[weights[best] < _FAINT * graph.largest]):
        return None
    return largest_first(
        components(labels.max() + 1, labels[np.array([rows[best], columns[best]])])[labels]
    )
