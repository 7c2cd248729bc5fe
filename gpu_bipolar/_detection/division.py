"""Propose finer groups than some layer can see.

Runs on M miss them, since that layer's edges are noise there.
"""

from functools import partial, reduce
from typing import get_args

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.rows import best_of_rows
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import (
    Contingency,
    adjusted_rand_index,
    by_size,
    common_parts,
    compacted,
    entropy,
    parents_of,
    relabelled,
)
from gpu_bipolar._common.options import Method
from gpu_bipolar._detection.scan import COARSEST_CLOUDS, scan_resolutions
from gpu_bipolar._detection.score import UNSTABLE, Candidate, best_of
from gpu_bipolar._detection.screening import Screening, agreement_with
from gpu_bipolar._detection.search import FINAL, Search

# Layers conflict if the best run gives one of them less than this share of its own groups' gain.
# Origin: a layer that sees 8 groups gets two thirds from 4. Each conflict costs a scan per layer.
_CONFLICTING = 0.75
# A layer's own communities count from this stability on. Patches of a cloud reach about 0.75.
_STABLE = 0.8
# Beside a graph, a layer's groups must share this much of the lesser entropy with the graph's.
# Otherwise they are another way to sort the nodes, and no closer look at the same groups.
_RELATED = 1 / 8
# Less than this share of both communities is no group, but nodes that one layer has misplaced.
_STRAY = 1 / 10


def _sources_see_more(search: Search, screening: Screening, parent: Candidate) -> bool:
    """Return whether some source gains more from its own groups than from the communities."""
    for source in search.layers.positive_sources:
        layer = search.layers.edge_counts[source]
        if screening.own_gain(layer) > parent.gains[source]:
            return True
    return False


def _graph_sees(search: Search, graph: EdgeCounts, coarse: Int32s, fine: Int32s) -> bool:
    parents = parents_of(search.backend, coarse, fine)
    return agreement_with(search.backend, graph, fine, parents).is_clear


def divide_by_sources(search: Search, screening: Screening, parent: Candidate) -> list[Candidate]:
    """Return polished divisions of a candidate, or none."""
    backend = search.backend
    layers = search.layers
    if not (layers.graph and _sources_see_more(search, screening, parent)):
        return []
    sources = search.on(
        [edge_counts for edge_counts in layers.given_counts if not edge_counts.is_of_graph]
    )
    divisions = []
    # Two methods give two proposals, whose agreement tells how stable the division is.
    for method in get_args(Method):
        groups = sources.run(1.0, method)
        cells = common_parts(backend, parent.labels, groups)
        if _graph_sees(search, layers.graph, parent.labels, cells):
            return []  # Then the scan has weighed these groups already.
        polished = search.polish(cells, FINAL, nested=True)
        division = search.candidate(parent.resolution, by_size(backend, polished.labels))
        # The finer labels imply the coarser ones, so the graph keeps its gain.
        division.gains[0] = max(division.gains[0], parent.gains[0])
        divisions.append(division)
    agreement = adjusted_rand_index(divisions[0].labels, divisions[1].labels, backend)
    stability = max(parent.stability, UNSTABLE) * max(agreement, 0.0)
    return [
        division._replace(stability=stability, is_nested=True)
        for division in divisions
        if division.communities > parent.communities
    ]


def _own_choice(search: Search) -> Candidate:
    scan = scan_resolutions(search, coarsest=COARSEST_CLOUDS)
    return best_of(scan.candidates, scan.weights)


def _are_related(search: Search, first: Candidate, second: Candidate) -> bool:
    table = Contingency.of(first.labels, second.labels, search.backend)
    entropies = entropy(table.row_sums), entropy(table.column_sums)
    return sum(entropies) - entropy(table.counts) >= _RELATED * min(entropies)


def _intersected(backend: Backend, first: Int32s, second: Int32s) -> Int32s:
    """Intersect two labellings. Stray nodes join the largest part of their first community."""
    table = Contingency.of(first, second, backend)
    smaller = np.minimum(table.row_sums[table.rows], table.column_sums[table.columns])
    largest = best_of_rows(table.rows, table.counts.astype(float))[table.rows]
    names = np.where(table.counts < _STRAY * smaller, largest, np.arange(len(largest)))
    cells = backend.find_cells(first, second, table.keys)
    return by_size(backend, relabelled(backend, compacted(names)[0], cells))


def cross_layers(search: Search, screening: Screening, parent: Candidate) -> list[Candidate]:
    """If layers conflict, return the polished intersection of their own communities."""
    layers = {
        at: layer
        for at, layer in enumerate(search.layers.edge_counts)
        if layer.attracts and layer.roots
    }
    if len(layers) < 2 or not any(
        parent.gains[at] < _CONFLICTING * screening.own_gain(layer) and screening.is_clear(layer)
        for at, layer in layers.items()
    ):
        return []
    choices = {at: _own_choice(screening.alone(layer)) for at, layer in layers.items()}
    choices = {at: own for at, own in choices.items() if own.stability >= _STABLE}
    if search.layers.graph and 0 in choices:
        choices = {at: own for at, own in choices.items() if _are_related(search, own, choices[0])}
    if len(choices) < 2:
        return []
    backend = search.backend
    cells = reduce(partial(_intersected, backend), (own.labels for own in choices.values()))
    if not all(layer.attracts for layer in search.layers.edge_counts):
        cells = common_parts(backend, cells, parent.labels)  # Only that has heeded negative edges.
    polished = search.polish(search.keeping_rules(cells, 1.0), FINAL, nested=True)
    crossing = search.candidate(parent.resolution, by_size(backend, polished.labels))
    for at, own in choices.items():  # The finer labels imply each layer's own.
        crossing.gains[at] = max(crossing.gains[at], own.gains[0])
    stability = min(own.stability for own in choices.values())
    return [crossing._replace(stability=stability, is_nested=True)]
