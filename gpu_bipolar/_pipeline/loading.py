"""Read and align a call's inputs for where its job is to run: here, or in shards."""

from collections.abc import Sequence
from dataclasses import replace

from gpu_bipolar._association.layers import as_source, network_of_measure
from gpu_bipolar._association.results import AssociatedGraph
from gpu_bipolar._backends.reading import reading_for
from gpu_bipolar._common.checkpoint import fingerprint
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.machine import return_freed_memory
from gpu_bipolar._common.network import NO_MATRIX, NO_PAIRS, Network, Pairs
from gpu_bipolar._dask.tasks import is_partitioned
from gpu_bipolar._features.similarity import FeatureSource, notes_on
from gpu_bipolar._inputs.align import ListForm, NodeList, align, as_strengths, padded
from gpu_bipolar._inputs.misuse import warn_of_distances
from gpu_bipolar._inputs.multiplex import NO_GRAPH, UNSIGNED_ROLES, Multiplex, Source
from gpu_bipolar._io.options import Unread, is_path
from gpu_bipolar._io.roles.network import ReadingJob, load_network
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.pairs import known_positions, load_pairs, set_rules
from gpu_bipolar.measures._base import Measure

_MANY_ENTRIES = 1 << 22  # Origin: a guess at where a few milliseconds no longer matter.


def _load(source: Source, call: Call, others: Sequence[Network] = ()) -> Network:
    role, name, data = source
    if isinstance(data, FeatureSource):
        return replace(data.load(call.placement, others, call.folder is not None), name=name)
    if isinstance(data, Measure | AssociatedGraph):
        return network_of_measure(name, data)
    two_modes = call.options.objective == "bipartite"
    job = ReadingJob(call.placement, call.options.effort)
    network = load_network(data, name, two_modes=two_modes, job=job)
    if network.name != name:
        network = replace(network, name=name)
    if role not in UNSIGNED_ROLES:
        return network
    return as_source(as_strengths(network, role), is_file=isinstance(data, Unread) or is_path(data))


def _first_attracting(sources: Sequence[Source], order: Sequence[int]) -> int:
    """Return the place of the source whose nodes stand for those of a missing graph."""
    for at in order:
        if sources[at].role in ("positive", "signed"):
            return at
    raise InputError(
        "there is no graph, and no source that says who belongs together; give a graph, or a "
        "positive source (--positive)"
    )


def _without_edges(network: Network) -> Network:
    return Network(
        NO_GRAPH,
        padded(NO_MATRIX, network._size),
        network._ids,
        _is_matrix=True,
        _from_text=network._from_text,
        _sorted_ids=network._sorted_ids,
        _row_numbers=network._row_numbers,
    )


def _with_listed_nodes(graph: Network, call: Call) -> Network:
    if call.nodes is None:
        return graph
    from gpu_bipolar._io.roles.nodes import with_nodes

    return with_nodes(graph, call.nodes)


def _load_in_shards(call: Call) -> Multiplex:
    """Refuse what shards cannot do, and spread all inputs over the workers."""
    from gpu_bipolar._dask.ingest import shard_sources

    if call.sources[0].data is None:
        raise InputError("sources in shards need a graph; give one of them as the graph")
    unfit = [*call.shapley.own_changes(), *call.options.changed(["leaf_size"])]
    if call.nodes is not None:
        unfit.append("nodes")
    if unfit:
        raise InputError(
            f"{', '.join(unfit)} cannot be used on a graph in shards. Leave it out, or load the "
            "graph with gpu_bipolar.read so that each run takes one worker"
        )
    for _, name, data in call.sources:
        if isinstance(data, Measure | AssociatedGraph):
            raise InputError(
                f"{name} is a measure, which cannot be used on a graph in shards; "
                "write its associated graph to one file first"
            )
    sources = [
        s if is_partitioned(s.data) else s._replace(data=_load(s, call)) for s in call.sources
    ]
    given = shard_sources(sources, call.options, call.placement)
    graph = Network(sources[0].name, NO_PAIRS, given.nodes, _sorted_ids=True)
    pairs = load_pairs(call, graph)
    set_rules(given, call, pairs, [known_positions(network, given, graph) for network in pairs])
    return given


def is_sharded(call: Call) -> bool:
    has_client = call.placement.client is not None
    return has_client and any(is_partitioned(source.data) for source in call.sources)


def _is_revised(source: Source, network: Network) -> bool:
    """Return whether an earlier release made another matrix of this measure or these features."""
    if "capped" not in network.details:
        return network._is_revised
    is_written = not isinstance(source.data, Measure | AssociatedGraph)
    return bool(network.details["capped"]) or is_written


def load_layers(call: Call) -> Multiplex:
    """Read the graph and the sources, and align them."""
    if is_sharded(call):
        return _load_in_shards(call)
    with reading_for(call.placement):
        networks = _load_all(call)
    has_files = any(isinstance(s.data, Unread) or is_path(s.data) for s in call.sources)
    # What the parsers and then the lists of edges leave behind would add to the job's peak.
    frees_memory = has_files and sum(n._entry_count for n in networks) >= _MANY_ENTRIES
    if frees_memory:
        return_freed_memory()
    with reading_for(call.placement):
        given = _aligned(call, networks)
    del networks
    if frees_memory:
        return_freed_memory()
    return given


def _list_form(call: Call, networks: list[Network]) -> ListForm:
    entries = [network._entries for network in networks]
    listed = sum(len(pairs.weights) for pairs in entries if isinstance(pairs, Pairs))
    if listed and call.placement.expects_gpu(2 * listed * call.options.effort):
        return "columns"
    # A checkpoint knows its inputs by the directed matrices, which are also half as much to send.
    needs_directions = call.options.is_oriented or call.state is not None
    if needs_directions or call.folder is not None or call.placement.client is not None:
        return "directed"
    return "symmetric"


def _load_all(call: Call) -> list[Network]:
    """Read the sources; features last, since the others tell their ids and where to search."""
    sources = call.sources
    is_late = [isinstance(source.data, FeatureSource) for source in sources]
    order = sorted(range(len(sources)), key=is_late.__getitem__)
    first = 0 if sources[0].data is not None else _first_attracting(sources, order)
    networks = {first: _load(sources[first], call)}
    graph = _without_edges(networks[first]) if first else networks[0]
    networks[0] = graph = _with_listed_nodes(graph, call)
    for at in [at for at in order if at not in networks]:
        if isinstance(sources[at].data, Measure):
            sources[at] = sources[at]._replace(data=sources[at].data._for_graph(graph.nodes))
        early = [networks[other] for other in order if not is_late[other]] if is_late[at] else []
        networks[at] = _load(sources[at], call, early)
    return [networks[at] for at in range(len(sources))]


def _aligned(call: Call, networks: list[Network]) -> Multiplex:
    roles = [source.role for source in call.sources]
    nodes = NodeList(networks[0], call.options.candidates)
    pairs = load_pairs(call, networks[0])
    positions = [
        nodes.admit(source.role, network) for source, network in zip(call.pairs, pairs, strict=True)
    ]
    by_role = list(zip(roles, networks, strict=True))
    given = align(by_role, call.options, _list_form(call, networks), nodes)
    set_rules(given, call, pairs, positions)
    warn_of_distances(given)
    given.revised = any(map(_is_revised, call.sources, networks))
    given.notes += [note for network in networks for note in notes_on(network)]
    return given


def identify_inputs(given: Multiplex, *more: object) -> str:
    """Fingerprint the layers as they were given, alike on one machine and in shards."""
    layers = [(layer.rule, given.backend.digest(layer.on_host())) for layer in given.layers]
    return fingerprint(given.nodes, layers, *more, *given.rules.as_arrays())
