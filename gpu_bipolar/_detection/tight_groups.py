"""Separate small tight groups from the nodes that are only loosely attached to them.

The block model allows for degrees. So a layer loses nothing when a community takes in nodes that
have no edge in it, and a group that it marks out keeps all its acquaintances from other layers.
No resolution helps, since one that sheds them from the small groups cuts up the large ones.
"""

import math
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import EDGE_WEIGHT
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._aggregation.fusion import density_problem, terms_of
from gpu_bipolar._common.labels import (
    by_size,
    common_parts,
    compacted,
    parents_of,
    relabelled,
    sizes_of,
)
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.restarts import labels_of_run
from gpu_bipolar._detection.gains import weights_inside
from gpu_bipolar._detection.score import Candidate, layer_weights, merit
from gpu_bipolar._detection.screening import CLEAR_DEVIATIONS
from gpu_bipolar._detection.search import Search

# Origin of these five: about 50 tables with planted rings were compared with 13 real graphs, each
# beside sources that cover only its hubs, a sample of its edges, or some nodes of known class.
_TIGHT = 1 / 6  # edges per pair, between any part of a tight group and the rest of it
_COVERED = 3 / 4  # Layers are loose if less of their edges lie inside groups of that density.
# Narrow layers bear out each other's group if its members are linked in so many on average.
_REPEATED = 4 / 3
# A wide layer bears groups out if it is this much denser inside than around them. Beside nodes of
# known class, it was up to 1.4 times as dense.
_DENSER = 2.0
# The share of their merit that the other layers must keep. With rings they kept 0.81 to 0.96.
# Where hubs were cut off from their followers, at a loss of 0.1 in AMI, they kept under 0.55.
_KEPT_MERIT = 0.8


class TightGroups(NamedTuple):
    candidate: Candidate  # in which each group is a community
    is_member: Bools  # by node, on the host
    note: str


def _marked(backend: Backend, is_chosen: Bools, groups: Int32s) -> Int32s:
    """Number the chosen groups from 1. All other nodes get 0."""
    return relabelled(backend, np.where(is_chosen, np.cumsum(is_chosen), 0), groups)


def _dense_groups(search: Search, narrow: list[EdgeCounts]) -> Int32s | None:
    """Mark the tight groups of some layers, unless those layers are mostly loose."""
    backend = search.backend
    repelling = [layer for layer in search.layers.edge_counts if not layer.attracts]
    problem = density_problem(search.multiplex, terms_of([*narrow, *repelling])).at(_TIGHT)
    groups = labels_of_run(problem, Options(method="leiden", seed=search.seed))
    sizes = sizes_of(backend, groups)

    def edges_inside(bounds: Int32s) -> Floats:
        return _edges_by_group(backend, problem.level, bounds, groups, len(sizes)) / EDGE_WEIGHT

    edges = edges_inside(groups)
    is_tight = (sizes > 2) & (edges >= sizes)  # A pair or a tree is none.
    if not is_tight.any() or edges.sum() < _COVERED * edges_inside(0 * groups).sum():
        return None
    return _marked(backend, is_tight, groups)


def _edges_by_group(
    backend: Backend, level: Level, bounds: Int32s, groups: Int32s, count: int
) -> Floats:
    """Sum the weight that each group's nodes have within some bounds. An endpoint counts half."""
    return backend.download(weights_inside(backend, level, bounds, groups, count))[:, 0] / 2


def _repeated(backend: Backend, narrow: list[EdgeCounts], marks: Int32s) -> Int32s | None:
    """Keep the groups to which many members are linked in several layers."""
    sizes = sizes_of(backend, marks)
    links = np.zeros(len(sizes))
    for layer in narrow:
        linked = backend.positions_above(backend.inside_weights(layer.level, marks), 0)
        links += np.bincount(backend.download(backend.compose(marks, linked)), None, len(sizes))
    is_repeated = links >= _REPEATED * sizes
    is_repeated[0] = False
    return _marked(backend, is_repeated, marks) if is_repeated.any() else None


def _confirms(backend: Backend, layer: EdgeCounts, labels: Int32s, marks: Int32s) -> bool:
    """Return whether members link to each other clearly more than to the rest of their community.

    The odds are pooled over the groups as by Mantel and Haenszel.
    """
    cells = common_parts(backend, labels, marks)
    sizes = sizes_of(backend, cells)
    groups = parents_of(backend, marks, cells)
    communities = parents_of(backend, labels, cells)

    def edges_inside(bounds: Int32s) -> Floats:
        weights = _edges_by_group(backend, layer.level, bounds, cells, len(sizes))
        return weights * (groups > 0) / layer.unit

    inward = edges_inside(marks)
    outward = edges_inside(labels) - edges_inside(cells)
    partners = np.bincount(groups, sizes)[groups] - 1
    outsiders = np.bincount(communities, sizes)[communities] - sizes
    chance = partners / np.maximum(partners + outsiders, 1)
    seen = float((inward * (1 - chance)).sum())
    expected = float((outward * chance).sum())
    deviation = math.sqrt(((inward + outward) * chance * (1 - chance)).sum())
    return seen > max(_DENSER * expected, expected + CLEAR_DEVIATIONS * deviation)


def _taken_out(search: Search, layers: list[EdgeCounts], labels: Int32s, marks: Int32s) -> Int32s:
    """Make each group a community. What it leaves behind falls into its connected parts."""
    backend = search.backend
    cells = common_parts(backend, labels, marks)
    levels = [layer.level for layer in layers]
    parts = connected_parts(backend, levels, cells, backend.upload(NO_PINS), search.multiplex.rules)
    groups = parents_of(backend, marks, parts)
    communities = parents_of(backend, labels, parts)
    has_lost_nodes = np.bincount(communities, groups)[communities] > 0
    count = len(groups)
    names = np.where(has_lost_nodes, count + np.arange(count), communities)
    names = np.where(groups > 0, 2 * count + groups, names)
    return by_size(backend, relabelled(backend, compacted(names)[0], parts))


def separate_tight_groups(search: Search, found: Candidate) -> TightGroups | None:
    """Return a partition with the tight groups of the narrow layers taken out, if there are any.

    A layer is narrow if most nodes have no edge in it. Its groups count if a second layer bears
    them out, and if the other layers lose little by them.
    """
    backend = search.backend
    layers = [layer for layer in search.layers.given_counts if layer.attracts and layer.roots]
    if len(layers) < 2:
        return None
    half = len(search.linked_nodes) / 2
    narrow = [layer for layer in layers if len(search.on([layer]).linked_nodes) < half]
    wide = [layer for layer in layers if layer not in narrow]
    marks = _dense_groups(search, narrow) if narrow and wide else None
    if marks is None:
        return None
    if not any(_confirms(backend, layer, found.labels, marks) for layer in wide):
        marks = _repeated(backend, narrow, marks)
        if marks is None:
            return None
    separated = search.candidate(found.resolution, _taken_out(search, layers, found.labels, marks))
    separated = separated._replace(stability=found.stability, is_nested=found.is_nested)
    is_other = [layer not in narrow for layer in search.layers.edge_counts]
    weights = layer_weights([found, separated]) * is_other
    before, after = (merit(one._replace(stability=1.0), weights) for one in (found, separated))
    if after < _KEPT_MERIT * before:
        return None
    names = ", ".join(layer.name for layer in narrow)
    note = f"the tight groups of {names} ({int(marks.max()):,} in all) are communities of their own"
    return TightGroups(separated, backend.download(marks) > 0, note)
