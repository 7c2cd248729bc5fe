"""Read `must_link` and `cannot_link`, and put them on the nodes of a job."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.rows import from_scipy
from gpu_bipolar._association.analysis import Analysis
from gpu_bipolar._association.layers import network_of_measure
from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.node_ids import examples, find
from gpu_bipolar._common.pairs import symmetric_matrix
from gpu_bipolar._communities.restarts import Start
from gpu_bipolar._inputs.align import place_rows
from gpu_bipolar._inputs.linking import check_rules, joined, linked_ends, rules_of
from gpu_bipolar._inputs.multiplex import Multiplex, Source
from gpu_bipolar._io.roles.network import read_pairs
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar.measures._base import Measure


def _pairs_of_measure(name: str, measure: Measure, call: Call) -> Network:
    """Return the pairs whose F is above zero."""
    analysis = Analysis(measure, name, call.shapley, call.placement, Checkpoint(None, ""))
    firsts, seconds, known = analysis.all_pairs()
    values = analysis.associate(firsts, seconds, known).values
    matrix = from_scipy(symmetric_matrix(measure.n, firsts, seconds, values))
    return Network(name, matrix, measure._ids, _is_matrix=True, _from_text=measure._from_text)


def _load(source: Source, call: Call, graph: Network) -> Network:
    role, name, data = source
    if isinstance(data, Measure):
        return _pairs_of_measure(name, data._for_graph(graph.nodes), call)
    if isinstance(data, AssociatedGraph):
        return network_of_measure(name, data)
    return read_pairs(data, name, role, len(graph.nodes))


def load_pairs(call: Call, graph: Network) -> list[Network]:
    """Read the inputs of `call.pairs`, in their order."""
    return [_load(source, call, graph) for source in call.pairs]


def known_positions(network: Network, given: Multiplex, graph: Network) -> Integers:
    """Find the nodes of some pairs in shards, which can take no further node."""
    ids = network._ids
    if ids is None:
        ids = place_rows(network.name, len(network.nodes), graph)
    positions = find(ids, given.nodes, by_spelling=network._from_text or given.from_text)
    if (positions < 0).any():
        unknown = examples(ids[positions < 0])
        raise InputError(f"{network.name} names nodes that are not in the shards ({unknown})")
    return positions


def set_rules(
    given: Multiplex, call: Call, networks: Sequence[Network], positions: Sequence[Integers]
) -> None:
    """Set a job's rules, and refuse those that contradict each other or `max_size`."""
    ends: dict[str, list[Int32s]] = {"must_link": [], "cannot_link": []}
    for source, network, places in zip(call.pairs, networks, positions, strict=True):
        ends[source.role].append(linked_ends(network, places))
    given.must_link = joined(ends["must_link"])
    given.rules = rules_of(given.must_link, joined(ends["cannot_link"]), len(given.nodes))
    check_rules(given.rules, given.must_link, given.nodes, None, call.options.max_size)


def check_pins(given: Multiplex, start: Start | None, max_size: int | None) -> None:
    """Refuse rules that contradict the pins."""
    if start is not None and len(start.pinned):
        pins = np.array([start.pinned, start.labels[start.pinned]])
        check_rules(given.rules, given.must_link, given.nodes, pins, max_size)
