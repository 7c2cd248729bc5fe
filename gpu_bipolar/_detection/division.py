"""Propose groups that the sources see within the communities, and the graph does not.

Runs on M miss them, since the graph's edges are noise there.
"""

from typing import get_args

from cpu_fallback.contracts.arrays import Int32s
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import adjusted_rand_index, by_size, common_parts, parents_of
from gpu_bipolar._common.options import Method
from gpu_bipolar._detection.score import UNSTABLE, Candidate
from gpu_bipolar._detection.screening import Screening, agreement_with
from gpu_bipolar._detection.search import FINAL, Search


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
