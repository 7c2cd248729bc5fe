"""Put the graph and its sources on one list of nodes."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cpu_fallback.structures import Array, Csr
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import Demand, check_node_count, device_bytes
from gpu_bipolar._common.network import Network, Pairs, check_weights, on_device, plain

_UNSIGNED = ("positive", "negative")
_PROBES = 8
ADDING_RULES = ("sum", "undirected")


@dataclass(frozen=True)
class Layer:
    """The graph or one source on the common nodes, not yet symmetric."""

    name: str
    role: str  # graph, positive, negative or signed; or M, given outright for Algorithm 2
    matrix: Csr
    rule: str  # how to make it symmetric

    @property
    def unsigned(self) -> bool:
        return self.role in _UNSIGNED

    @property
    def entries(self) -> int:
        """Estimate the entries once symmetric, from whether a few have their mirror image."""
        offsets, indices, _ = self.matrix
        stored = len(indices)
        if on_device(indices) or not stored:
            return stored
        probes = np.arange(_PROBES) * stored // _PROBES
        rows = np.searchsorted(offsets, probes, side="right") - 1
        columns = indices[probes].clip(0, self.matrix.size - 1)
        mirrors = (indices[offsets[column] : offsets[column + 1]] for column in columns)
        return stored * (1 if all(map(operator.contains, mirrors, rows)) else 2)


@dataclass
class Dataset:
    nodes: Array
    layers: list[Layer]  # the graph comes first
    from_text: bool = False
    notes: list[str] = field(default_factory=list)

    @property
    def demand(self) -> Demand:
        entries = sum(layer.entries for layer in self.layers)
        resident = any(on_device(layer.matrix.values) for layer in self.layers)
        return Demand(entries, device_bytes(entries, len(self.nodes), len(self.layers)), resident)


def find(ids: Array, known: Array, *, by_spelling: bool) -> Array:
    """Give the position of each id among the known ones, or -1."""
    if not len(ids) or not len(known):
        return np.full(len(ids), -1)
    if ids.dtype == known.dtype == np.int64:
        order = np.argsort(known, kind="stable")
        positions = order[np.minimum(np.searchsorted(known, ids, sorter=order), len(known) - 1)]
        return np.where(known[positions] == ids, positions, -1)
    kinds = [set(map(type, array)) if array.dtype == object else {int} for array in (ids, known)]
    if kinds[0] == kinds[1] == {str} or (by_spelling and all(k in ({str}, {int}) for k in kinds)):
        import pyarrow as pa
        import pyarrow.compute as pc

        wanted, pool = (pa.array(array).cast(pa.large_string()) for array in (ids, known))
        return pc.index_in(wanted, value_set=pool).fill_null(-1).to_numpy().astype(np.int64)
    # Arbitrary Python objects can only be compared one by one.
    places = {str(node): place for place, node in enumerate(known)} if by_spelling else {}
    places |= {node: place for place, node in enumerate(known.tolist())}
    return np.array(
        [
            places.get(node, places.get(str(node), -1) if by_spelling else -1)
            for node in ids.tolist()
        ]
    )


def examples(ids: Array) -> str:
    return ", ".join(repr(plain(node)) for node in ids[:3]) + (", …" if len(ids) > 3 else "")


def place_rows(name: str, size: int, graph: Network) -> Array:
    """Give the ids of the rows of a matrix, or the players of a measure, that has none."""
    nodes = graph.nodes
    if graph._ids is None:
        if size != len(nodes):
            raise InputError(
                f"{name} has shape ({size}, {size}), but {graph.name} has shape "
                f"({len(nodes)}, {len(nodes)}). Without ids the sizes must be equal; "
                "edge tables are aligned by id"
            )
        return nodes
    numbered = nodes.dtype == np.int64 and bool(((nodes >= 0) & (nodes < size)).all())
    own_order = not graph._sorted_ids and size == len(nodes)
    if numbered:
        if own_order and (nodes != np.arange(size)).any():
            warn(
                f"row i of {name} is taken as node i, although {graph.name} lists its nodes in "
                "another order. Give it node ids to say otherwise"
            )
        return np.arange(size)
    if own_order:
        return nodes
    raise InputError(
        f"{name} has {size:,} rows without node ids, so it cannot be aligned with the nodes of "
        f"{graph.name} ({examples(nodes)}). Give it as an edge table or a labelled data frame"
    )


class NodeList:
    """The graph's nodes, followed by those that only sources know."""

    def __init__(self, graph: Network) -> None:
        self.graph = graph
        self.ids = graph.nodes
        self._own = len(self.ids)

    def admit(self, source: Network) -> Array:
        """Give the positions of a source's nodes, adding the new ones."""
        name, ids = source.name, source._ids
        if ids is None or (source._row_numbers and self.graph._ids is None):
            ids = place_rows(name, len(source.nodes), self.graph)
            if self.graph._ids is None:
                return ids
        positions = find(ids, self.ids, by_spelling=source._from_text or self.graph._from_text)
        new = positions < 0
        if strangers := np.count_nonzero(new | (positions >= self._own)):
            hint = ""
            if strangers == len(ids):
                hint = f". It shares no id with the graph, which has {examples(self.ids)}"
            warn(
                f"{name}: {strangers:,} of its nodes are not in the graph "
                f"({examples(ids[new | (positions >= self._own)])}) and are kept isolated{hint}"
            )
        if new.any():
            positions[new] = len(self.ids) + np.arange(np.count_nonzero(new))
            self.ids = np.concatenate([self.ids, ids[new]])
        return positions


def _padded(matrix: Csr, size: int) -> Csr:
    if matrix.size == size:
        return matrix
    return matrix._replace(offsets=matrix.offsets[np.minimum(np.arange(size + 1), matrix.size)])


def symmetry_rule(network: Network, symmetrize: str) -> str:
    if network._undirected:
        return "undirected"
    if symmetrize == "auto":
        return "mean" if network._is_matrix else "listed"
    return symmetrize


def listed_pairs(network: Network, role: str, rule: str) -> Pairs:
    """Give a network's checked entries, with its loops ready for the symmetry rule."""
    rows, columns, weights = pairs = network._pairs()
    check_weights(network.name, pairs, network.nodes, unsigned=role in _UNSIGNED)
    if network._is_matrix or not (loops := rows == columns).any():
        return pairs
    # A loop counts twice in a degree, but a source's value is a membership and stays.
    factor = (2.0 if role in ("graph", "M") else 1.0) / (2.0 if rule in ADDING_RULES else 1.0)
    return pairs._replace(weights=np.where(loops, weights * factor, weights))


def make_layer(
    network: Network, role: str, positions: Array | None, size: int, symmetrize: str
) -> Layer:
    rule = symmetry_rule(network, symmetrize)
    in_place = positions is None or np.array_equal(positions, np.arange(len(positions)))
    if isinstance(network._entries, Csr) and in_place:
        return Layer(network.name, role, _padded(network._entries, size), rule)
    rows, columns, weights = listed_pairs(network, role, rule)
    if positions is not None and not in_place:
        rows, columns = (positions.astype(np.int32)[ends] for ends in (rows, columns))
    return Layer(network.name, role, Pairs(rows, columns, weights).to_csr(size), rule)


def align(
    graph: Network, sources: Sequence[tuple[str, Network]], symmetrize: str
) -> tuple[Dataset, list[Array]]:
    """Align (role, source) pairs with the graph; also give the positions of their nodes."""
    nodes = NodeList(graph)
    positions = [nodes.admit(source) for _, source in sources]
    size = len(nodes.ids)
    check_node_count(graph.name, size)
    layers = [make_layer(graph, "graph", None, size, symmetrize)]
    for (role, source), at in zip(sources, positions, strict=True):
        layers.append(make_layer(source, role, at, size, symmetrize))
    return Dataset(nodes.ids, layers, graph._from_text), positions
