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
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._common.labels import by_size, common_parts, parents_of, relabelled, sizes_of
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._detection.division import own_choice
from gpu_bipolar._detection.gains import tally_layers
from gpu_bipolar._detection.score import Candidate, layer_weights, merit
from gpu_bipolar._detection.screening import CLEAR_DEVIATIONS
from gpu_bipolar._detection.search import Search

# Origin of these four: about 50 tables with planted rings were compared with 13 real graphs, each
# beside sources that cover only its hubs, a sample of its edges, or some nodes of known class.
_TIGHT = 1 / 4  # A tight group has at least so many edges per pair of members.
# Narrow layers bear each other out if a member has edges in so many of them on average.
_REPEATED = 4 / 3
# A wide layer does if it is this much denser inside the groups than around them. Beside nodes of
# known class, it was up to 1.4 times as dense.
_DENSER = 2.0
# The share of their merit that the other layers must keep. With rings they kept 0.81 to 0.96.
# Where hubs were cut off from their followers, at a loss of 0.1 in AMI, they kept under 0.55.
_KEPT_MERIT = 0.8


class TightGroups(NamedTuple):
    candidate: Candidate  # in which each group is a community
    is_member: Bools  # by node, on the host
    note: str


def _marked_out(search: Search, narrow: list[EdgeCounts]) -> Int32s | None:
    """Number the tight groups of some layers from 1, if tight is the rule there. The rest gets 0."""
    backend = search.backend
    repelling = [layer for layer in search.layers.edge_counts if not layer.attracts]
    groups = own_choice(search.on([*narrow, *repelling])).labels
    sizes = sizes_of(backend, groups)
    edges = np.sum([tally.inside for tally in tally_layers(backend, narrow, groups)], axis=0)
    is_tight = edges >= _TIGHT * sizes * (sizes - 1) / 2
    edges[(sizes <= 2) | (edges < sizes)] = 0  # Pairs and trees say nothing either way.
    if edges[is_tight].sum() <= edges[~is_tight].sum():
        return None
    is_tight &= edges > 0
    return relabelled(backend, np.cumsum(is_tight) * is_tight, groups)


def _repeat_each_other(search: Search, narrow: list[EdgeCounts], is_member: Bools) -> bool:
    reached = (search.backend.download(search.on([layer]).linked_nodes) for layer in narrow)
    return sum(is_member[nodes].sum() for nodes in reached) >= _REPEATED * is_member.sum()


def _confirms(backend: Backend, layer: EdgeCounts, labels: Int32s, marks: Int32s) -> bool:
    """Return whether members link to each other clearly more than to the rest of their community.

    The odds are pooled over the groups as by Mantel and Haenszel.
    """
    cells = common_parts(backend, labels, marks)
    sizes = sizes_of(backend, cells)
    groups = parents_of(backend, marks, cells)
    communities = parents_of(backend, labels, cells)

    def endpoints_inside(bounds: Int32s) -> Floats:
        by_node = backend.inside_weights(layer.level, bounds).reshape(-1, 1)
        by_cell = backend.download(backend.sum_masses(by_node, cells, len(sizes)))
        return by_cell[:, 0] * (groups > 0) / layer.unit

    inward = endpoints_inside(marks)
    outward = endpoints_inside(labels) - endpoints_inside(cells)
    partners = np.bincount(groups, sizes)[groups] - 1
    outsiders = np.bincount(communities, sizes)[communities] - sizes
    chance = partners / np.maximum(partners + outsiders, 1)
    seen = float((inward * (1 - chance)).sum())
    expected = float((outward * chance).sum())
    # An edge inside a group counts at both its endpoints, which doubles the variance.
    deviation = math.sqrt(2 * ((inward + outward) * chance * (1 - chance)).sum())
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
    return by_size(backend, relabelled(backend, np.unique(names, return_inverse=True)[1], parts))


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
    marks = _marked_out(search, narrow) if narrow and wide else None
    if marks is None:
        return None
    is_member = backend.download(marks) > 0
    confirmations = (_confirms(backend, layer, found.labels, marks) for layer in wide)
    if not (_repeat_each_other(search, narrow, is_member) or any(confirmations)):
        return None
    separated = search.candidate(found.resolution, _taken_out(search, layers, found.labels, marks))
    separated = separated._replace(stability=found.stability, is_nested=found.is_nested)
    is_other = [layer not in narrow for layer in search.layers.edge_counts]
    weights = layer_weights([found, separated]) * is_other
    before, after = (merit(one._replace(stability=1.0), weights) for one in (found, separated))
    if after < _KEPT_MERIT * before:
        return None
    names = ", ".join(layer.name for layer in narrow)
    note = f"{int(marks.max()):,} tight groups of {names} are communities of their own"
    return TightGroups(separated, is_member, note)
