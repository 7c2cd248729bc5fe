"""Put the graph and its sources on one list of nodes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal, TypeAlias, cast

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Ids, Integers
from cpu_fallback.contracts.matrices import Csr, Pending, Resident
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import NO_MATRIX, Network, Pairs, check_weights, placed
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.options import Candidates, Options, Symmetrize
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.edge_matrices import directed_matrix, symmetric_matrix
from gpu_bipolar._inputs.multiplex import (
    NO_GRAPH,
    UNSIGNED_ROLES,
    Layer,
    Multiplex,
    Orientation,
    Role,
    SymmetryRule,
)
from gpu_bipolar._inputs.symmetrise import ADDING_RULES

# What a list of edges becomes: columns for a GPU to sort, the matrix of its edges as listed, or the
# symmetric matrix if that can be built at once.
ListForm: TypeAlias = Literal["columns", "directed", "symmetric"]

_SAMPLED_WEIGHTS = 1000
_MEMBERSHIPS_ADVICE = (
    "If they are groups, give it as gpu_bipolar.measures.Memberships "
    "(--positive-measure memberships=FILE)"
)
WIDEN_ADVICE = 'To let sources place them, use candidates="all" (--candidates all) or detect'


def _span(ids: Ids) -> list[int]:
    if len(ids):
        return [int(ids.min()), int(ids.max())]
    return []


def place_rows(name: str, size: int, graph: Network) -> Ids:
    """Return the ids of the rows of a matrix, or the players of a measure, that has none."""
    nodes = graph.nodes
    if graph._ids is None:
        if size != len(nodes):
            raise InputError(
                f"{name} has shape ({size}, {size}), but {graph.name} has shape "
                f"({len(nodes)}, {len(nodes)}). Without ids the sizes must be equal; "
                "edge tables are aligned by id"
            )
        return nodes
    numbered = nodes.dtype == np.int64 and all(0 <= end < size for end in _span(nodes))
    has_given_order = not graph._sorted_ids and size == len(nodes)
    if numbered:
        if has_given_order and (nodes != np.arange(size)).any():
            warn(
                f"row i of {name} is taken as node i, although {graph.name} lists its nodes in "
                "another order. Give it node ids to say otherwise"
            )
        return np.arange(size)
    if has_given_order:
        return nodes
    raise InputError(
        f"{name} has {size:,} rows without node ids, so it cannot be aligned with the nodes of "
        f"{graph.name} ({examples(nodes)}). Give it as an edge table or a labelled data frame"
    )


class NodeList:
    """The graph's nodes, followed by those that only sources know."""

    def __init__(self, graph: Network, candidates: Candidates) -> None:
        self.graph = graph
        self._has_graph = graph.name != NO_GRAPH
        self._candidates = candidates
        self._is_two_mode = graph._sides is not None
        self.ids = graph.nodes
        self._graph_size = len(self.ids)
        self.notes: list[str] = []
        self.readings: dict[str, dict[str, object]] = {}
        if self._has_graph:
            self._record(graph)

    def _record(self, network: Network) -> None:
        """Keep how an input was read, and make a note of any columns that it left out."""
        reading = self.readings[network.name] = dict(network.details)
        unused = network.details.get("unused_columns")
        if "node" in reading:
            self.notes.append(
                f"{network.name}: shared values {reading['shared_values']:,}, "
                f"missing cells {reading['missing_cells']:,}"
            )
        if unused and network._table is None:
            used = (f"{role} {reading[role] or 'none'}" for role in ("source", "target", "weight"))
            self.notes.append(f"{network.name}: {', '.join(used)}; left out {', '.join(unused)}")

    def admit(self, role: Role, source: Network) -> Integers:
        """Return the positions of a source's nodes, adding the new ones."""
        name = source.name
        self._record(source)
        ids = source._ids
        if ids is None or (source._row_numbers and self.graph._ids is None):
            ids = place_rows(name, source._size, self.graph)
            if self.graph._ids is None:
                return np.arange(len(ids))
        positions = find(ids, self.ids, by_spelling=source._from_text or self.graph._from_text)
        new = positions < 0
        source_only_nodes = np.count_nonzero(new | (positions >= self._graph_size))
        if not self._has_graph:
            if len(ids) and len(self.ids) and new.all():
                warn(
                    f"{name} ({examples(ids)}) shares no id with the sources before it "
                    f"({examples(self.ids)})"
                )
        elif source_only_nodes:
            hint = ""
            if source_only_nodes == len(ids):
                hint = f". It shares no id with the graph, which has {examples(self.ids)}"
            elif source._sides is not None and not self._is_two_mode:
                hint = f". {_MEMBERSHIPS_ADVICE}"
            elif self._candidates == "graph" and role in ("positive", "signed"):
                hint = f". {WIDEN_ADVICE}"
            # The layers of one table have one set of nodes, so nothing can be amiss.
            is_sibling = source._table is not None and source._table == self.graph._table
            tell = self.notes.append if is_sibling else warn
            tell(
                f"{name}: {source_only_nodes:,} of its nodes are not in the graph "
                f"({examples(ids[new | (positions >= self._graph_size)])}) and are kept isolated "
                f"in it{hint}"
            )
        if new.any():
            positions[new] = len(self.ids) + np.arange(np.count_nonzero(new))
            self.ids = np.concatenate([self.ids, ids[new]])
        return positions


def padded(matrix: Csr, size: int) -> Csr:
    if matrix.size == size:
        return matrix
    return matrix._replace(offsets=matrix.offsets[np.minimum(np.arange(size + 1), matrix.size)])


def orientations(roles: Sequence[Role], options: Options) -> list[Orientation | None]:
    """Mark the layer whose ends the objective tells apart: the graph, or else a given M."""
    marks: list[Orientation | None] = [None] * len(roles)
    if options.is_oriented:
        marks[roles.index("M") if "M" in roles else 0] = cast(Orientation, options.objective)
    if marks == ["directed"]:
        options.warn_unused(
            ["symmetrize"], "the graph keeps its directions, and there is no source"
        )
    return marks


def symmetry_rule(
    network: Network, symmetrize: Symmetrize, orientation: Orientation | None
) -> SymmetryRule:
    if network._undirected:
        return "undirected"
    if orientation == "directed":
        return "directed"
    if symmetrize == "auto":
        if network._is_matrix:
            return "mean"
        return "listed"
    return symmetrize


def _loop_factor(network: Network, role: Role, rule: SymmetryRule) -> float:
    """A loop counts twice in a degree, but a source's value is a membership and stays."""
    if network._is_matrix:
        return 1.0
    return (2.0 if role in ("graph", "M") else 1.0) / (2.0 if rule in ADDING_RULES else 1.0)


def as_strengths(network: Network, role: Role) -> Network:
    """Drop the sign of a negative source that writes all its weights below zero."""
    entries = network._entries
    if role != "negative" or not network._entry_count:
        return network
    if not (entries.smallest if isinstance(entries, Resident) else entries[2].min()) < 0:
        return network
    rows, columns, weights = network._pairs()
    if not weights.max() <= 0:
        return network
    sizes = Pairs(rows, columns, np.abs(weights))
    return replace(network, _entries=sizes.to_csr(network._size) if network._ids is None else sizes)


def _checked_pairs(network: Network, role: Role) -> Pairs:
    pairs = network._pairs()
    check_weights(network.name, pairs, network.nodes, unsigned=role in UNSIGNED_ROLES)
    return pairs


def listed_pairs(network: Network, role: Role, rule: SymmetryRule) -> Pairs:
    """Return a network's checked entries, with its loops ready for the symmetry rule."""
    return placed(_checked_pairs(network, role), None, _loop_factor(network, role, rule))


def _as_columns(pairs: Pairs, size: int) -> Resident:
    weights = pairs.weights
    values: Floats | float
    if weights.min() == weights.max():
        values = float(weights[0])
    else:
        values = weights
    return Resident("edges", pairs[:2], values, size, len(weights))


def _with_matrix(layer: Layer, pairs: Pairs, size: int, form: ListForm) -> Layer:
    if form == "symmetric":
        matrix = symmetric_matrix(pairs, size, layer.rule)
        if matrix is not None:
            return replace(layer, matrix=matrix, mirrored_edges=len(pairs.rows))
    return replace(layer, matrix=directed_matrix(pairs, size))


def make_layer(
    network: Network,
    role: Role,
    positions: Integers | None,
    size: int,
    rule: SymmetryRule,
    form: ListForm = "directed",
) -> Layer:
    """Put one input on the common nodes."""
    entries = network._entries
    if positions is not None and np.array_equal(positions, np.arange(len(positions))):
        positions = None
    factor = _loop_factor(network, role, rule)
    if isinstance(entries, Csr) and positions is None:
        return Layer(network.name, role, padded(entries, size), rule)
    # A weight that is to be refused is found and named on the host.
    if not isinstance(entries, Resident) or (role in UNSIGNED_ROLES and entries.smallest < 0):
        pairs = _checked_pairs(network, role)
        if form != "columns" or not len(pairs.weights):
            layer = Layer(network.name, role, NO_MATRIX, rule, positions)
            return _with_matrix(layer, placed(pairs, positions, factor), size, form)
        entries = _as_columns(pairs, network._size)
    pending = Pending(entries, positions, size, factor)
    return Layer(network.name, role, NO_MATRIX, rule, positions, pending=pending)


def with_orientation(
    layer: Layer, network: Network, orientation: Orientation | None, size: int
) -> Layer:
    if orientation == "directed" and network._undirected:
        warn(f"{network.name} is undirected, so its directed modularity is the ordinary one")
        return layer
    if orientation != "bipartite" or network._sides is None:
        if orientation is None:
            return layer
        return replace(layer, orientation=orientation)
    sides = np.full(size, -1, np.int8)
    places = layer.positions
    sides[slice(len(network._sides)) if places is None else places] = network._sides
    return replace(layer, orientation=orientation, sides=sides)


def _may_be_signed(graph: Network, options: Options) -> bool:
    """Return whether the objective may turn out to be the signed one, from a few weights."""
    if options.objective != "auto":
        return options.objective == "signed"
    entries = graph._entries
    if isinstance(entries, Resident):
        return entries.layout == "dense" or entries.smallest < 0
    weights = entries[2]
    return bool((weights[:: len(weights) // _SAMPLED_WEIGHTS + 1] < 0).any())


@timed("align")
def align(
    networks: Sequence[tuple[Role, Network]],
    options: Options,
    form: ListForm = "directed",
    nodes: NodeList | None = None,
) -> Multiplex:
    """Align (role, network) pairs, of which the first is the graph.

    `nodes` may have admitted other inputs already.
    """
    (_, graph), *sources = networks
    nodes = nodes or NodeList(graph, options.candidates)
    positions = [None, *(nodes.admit(role, source) for role, source in sources)]
    size = len(nodes.ids)
    check_node_count(graph.name, size)
    layers = []
    marks = orientations([role for role, _ in networks], options)
    for (role, network), at, mark in zip(networks, positions, marks, strict=True):
        rule = symmetry_rule(network, options.symmetrize, mark)
        layer = make_layer(network, role, at, size, rule, form)
        layers.append(with_orientation(layer, network, mark, size))
    given = Multiplex(nodes.ids, layers, graph._from_text, nodes.notes, readings=nodes.readings)
    given.source_only_nodes = size - graph._size if layers[0].is_given else 0
    if len(layers) == 1:
        given.relations = 0
    elif not _may_be_signed(graph, options):
        given.relations = 1
        given.keeps_negative_pairs = options.bipolar_op not in ("min", "product")
    return given
