"""Put the graph and its sources on one list of nodes."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.arrays import Ids, Integers
from cpu_fallback.structures import Csr
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import Network, Pairs, check_weights
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.options import Candidates, Options, Symmetrize
from gpu_bipolar._common.progress import timed
from gpu_bipolar._inputs.multiplex import UNSIGNED_ROLES, Layer, Multiplex, Role, SymmetryRule

WIDEN_ADVICE = 'To let sources place them, use candidates="all" (--candidates all) or detect'
ADDING_RULES = ("sum", "undirected")


def _span(ids: Ids) -> list[int]:
    return [int(ids.min()), int(ids.max())] if len(ids) else []


def place_rows(name: str, size: int, graph: Network) -> Ids:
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
    numbered = nodes.dtype == np.int64 and all(0 <= end < size for end in _span(nodes))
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

    def __init__(self, graph: Network, candidates: Candidates) -> None:
        self.graph, self._candidates = graph, candidates
        self.ids = graph.nodes
        self._own = len(self.ids)

    def admit(self, role: Role, source: Network) -> Integers:
        """Give the positions of a source's nodes, adding the new ones."""
        name, ids = source.name, source._ids
        if ids is None or (source._row_numbers and self.graph._ids is None):
            ids = place_rows(name, len(source.nodes), self.graph)
            if self.graph._ids is None:
                return np.arange(len(ids))
        positions = find(ids, self.ids, by_spelling=source._from_text or self.graph._from_text)
        new = positions < 0
        if strangers := np.count_nonzero(new | (positions >= self._own)):
            hint = ""
            if strangers == len(ids):
                hint = f". It shares no id with the graph, which has {examples(self.ids)}"
            elif self._candidates == "graph" and role in ("positive", "signed"):
                hint = f". {WIDEN_ADVICE}"
            warn(
                f"{name}: {strangers:,} of its nodes are not in the graph "
                f"({examples(ids[new | (positions >= self._own)])}) and are kept isolated "
                f"in it{hint}"
            )
        if new.any():
            positions[new] = len(self.ids) + np.arange(np.count_nonzero(new))
            self.ids = np.concatenate([self.ids, ids[new]])
        return positions


def _padded(matrix: Csr, size: int) -> Csr:
    if matrix.size == size:
        return matrix
    return matrix._replace(offsets=matrix.offsets[np.minimum(np.arange(size + 1), matrix.size)])


def symmetry_rule(network: Network, symmetrize: Symmetrize) -> SymmetryRule:
    if network._undirected:
        return "undirected"
    if symmetrize == "auto":
        return "mean" if network._is_matrix else "listed"
    return symmetrize


def listed_pairs(network: Network, role: Role, rule: SymmetryRule) -> Pairs:
    """Give a network's checked entries, with its loops ready for the symmetry rule."""
    rows, columns, weights = pairs = network._pairs()
    check_weights(network.name, pairs, network.nodes, unsigned=role in UNSIGNED_ROLES)
    if network._is_matrix or not (loops := rows == columns).any():
        return pairs
    # A loop counts twice in a degree, but a source's value is a membership and stays.
    factor = (2.0 if role in ("graph", "M") else 1.0) / (2.0 if rule in ADDING_RULES else 1.0)
    return pairs._replace(weights=np.where(loops, weights * factor, weights))


def make_layer(
    network: Network, role: Role, positions: Integers | None, size: int, symmetrize: Symmetrize
) -> Layer:
    rule = symmetry_rule(network, symmetrize)
    in_place = positions is None or np.array_equal(positions, np.arange(len(positions)))
    if isinstance(network._entries, Csr) and in_place:
        return Layer(network.name, role, _padded(network._entries, size), rule)
    rows, columns, weights = listed_pairs(network, role, rule)
    positions = None if in_place else positions
    if positions is not None:
        rows, columns = (positions.astype(np.int32)[ends] for ends in (rows, columns))
    return Layer(network.name, role, Pairs(rows, columns, weights).to_csr(size), rule, positions)


@timed("align")
def align(networks: Sequence[tuple[Role, Network]], options: Options) -> Multiplex:
    """Align (role, network) pairs, of which the first is the graph."""
    (_, graph), *sources = networks
    nodes = NodeList(graph, options.candidates)
    positions = [None, *(nodes.admit(role, source) for role, source in sources)]
    size = len(nodes.ids)
    check_node_count(graph.name, size)
    layers = [
        make_layer(network, role, at, size, options.symmetrize)
        for (role, network), at in zip(networks, positions, strict=True)
    ]
    return Multiplex(nodes.ids, layers, graph._from_text, strangers=size - len(graph.nodes))
