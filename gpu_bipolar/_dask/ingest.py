"""From partitioned edge tables to shards, without the edges passing through the client."""

from dataclasses import replace
from itertools import cycle, pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cpu_fallback.contracts.arrays import Int32s, Integers
from cpu_fallback.rows import offsets_of, run_starts
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._common.machine import check_node_count, in_bytes
from gpu_bipolar._common.network import NO_MATRIX, NO_PAIRS, Network, Pairs
from gpu_bipolar._common.node_ids import find
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._dask import shuffle
from gpu_bipolar._dask.backend import ShardedBackend
from gpu_bipolar._dask.tasks import (
    RemoteCall,
    gather,
    is_partitioned,
    least_memory,
    reduce_tasks,
    send,
    submit,
    worker_addresses,
)
from gpu_bipolar._dask.worker import WorkerConfig
from gpu_bipolar._inputs.align import (
    NodeList,
    listed_pairs,
    orientations,
    symmetry_rule,
    with_orientation,
)
from gpu_bipolar._inputs.gpu_memory import Footprint, device_bytes
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Role, Source, SymmetryRule
from gpu_bipolar._io.formats.parquet import ParquetFolder
from gpu_bipolar._io.options import ReadOptions, is_path, unwrapped
from gpu_bipolar._io.registry import TIME_OPTIONS
from gpu_bipolar._io.roles.edge_tables import layered_table
from gpu_bipolar._io.roles.network import load_network
from gpu_bipolar._io.several import warn_of_unlike_constants

# Origin of the first three: guesses, tried on local clusters only. The bytes are lower bounds,
# below the peaks of `benchmarks.sharding`.
_TASKS_PER_WORKER = 4
_ROWS_PER_TASK = 1 << 23
_LEAST_CAPACITY = 1 << 19  # entries, of a coarser level that one worker takes
# Bytes that a run takes: a worker's, at the least, for a row of its share and for any node.
_BYTES_PER_ROW = 32
_BYTES_PER_NODE = 32
_CLIENT_BYTES_PER_NODE = 48

Piece = tuple[Network, list[str]]  # with the warnings that reading it gave


def _read_frame(frame: Any, name: str, options: ReadOptions) -> Piece:
    with quiet() as messages:
        return load_network(frame, name, options), messages


def _read_parts(folder: ParquetFolder, options: ReadOptions) -> Piece:
    with quiet() as messages:
        network = layered_table(folder.read(folder.parts), options).whole
    pa.default_memory_pool().release_unused()
    return network, messages


def _as_edges(name: str, options: ReadOptions) -> ReadOptions:
    allowed = ["format", "source", "target", "weight", *TIME_OPTIONS]
    options.allow_only(name, "an edge table in shards", allowed)
    if options.format not in ("auto", "edges", "parquet"):
        raise InputError(f"{name} is an edge table in shards, so it cannot be {options.format}")
    return replace(options, format="edges")


def _check_same_columns(networks: list[Network]) -> None:
    """Refuse parts whose values led to different guesses."""
    chosen = {
        tuple(network.details[role] for role in ("source", "target", "weight"))
        for network in networks
    }
    if len(chosen) > 1:
        raise InputError(
            f"{networks[0].name}: its parts suggest different columns, "
            f"{' and '.join(sorted(map(str, chosen)))}; set `source`, `target` and `weight`"
        )


def _outline(piece: Piece) -> Piece:
    return replace(piece[0], _entries=NO_PAIRS, _ids=piece[0].nodes), piece[1]


def _merge(*given: Piece) -> Piece:
    pieces = [piece for piece in given if len(piece[0].nodes)] or given[:1]
    _check_same_columns([network for network, _ in pieces])
    try:
        ids = np.concatenate([network.nodes for network, _ in pieces])
        ids.sort(kind="stable")  # which merges sorted runs
    except TypeError as error:
        raise InputError(
            f"{pieces[0][0].name}: its ids must be all integers or all text"
        ) from error
    with quiet() as unlike:
        warn_of_unlike_constants(pieces[0][0].name, [network for network, _ in pieces])
    messages = dict.fromkeys([*(message for _, said in pieces for message in said), *unlike])
    return replace(pieces[0][0], _ids=ids[run_starts(ids)]), list(messages)


def _check_fit(client: DaskClient, rows: int, nodes: int, workers: int) -> None:
    needed = _BYTES_PER_ROW * rows // workers + _BYTES_PER_NODE * nodes
    limit = least_memory(client)
    if needed > limit:
        raise MemoryError(
            f"{rows:,} rows on {workers:,} workers need at least {in_bytes(needed)} on each, "
            f"and one has {in_bytes(limit)}; use more workers, or larger ones"
        )


def _open_folder(source: Source) -> ParquetFolder | None:
    data, options = unwrapped(source.data)
    if not is_path(data):
        return None
    return ParquetFolder.open(source.name, data, options)


def _pieces(
    client: DaskClient, source: Source, folder: ParquetFolder | None, workers: list[str]
) -> list[DaskFuture]:
    """Start reading the parts of a partitioned source."""
    data, options = unwrapped(source.data)
    options = _as_edges(source.name, options)
    if folder is None:
        if not hasattr(data, "columns"):
            raise InputError(f"{source.name} must be a Dask data frame with a row for each edge")
        parts = client.compute(data.to_delayed())
        return [
            submit(client, RemoteCall(_read_frame, source.name, options), part) for part in parts
        ]
    # Each task looks its ids up among all, so tasks take many row groups.
    rows = offsets_of(np.array([part.rows for part in folder.parts], np.int64))
    tasks = max(_TASKS_PER_WORKER * len(workers), int(rows[-1]) // _ROWS_PER_TASK)
    shares = [
        folder.parts[a:b] for a, b in pairwise(np.unique(shuffle.balanced_bounds(rows, tasks)))
    ]
    calls = (
        RemoteCall(_read_parts, replace(folder, parts=share), options) for share in shares or [[]]
    )
    return [submit(client, call, worker=address) for call, address in zip(calls, cycle(workers))]


class _Opened(NamedTuple):
    """A source's outline has its nodes but no edges."""

    outline: Network
    held_outline: DaskFuture
    pieces: list[DaskFuture]


def _open(
    client: DaskClient, source: Source, folder: ParquetFolder | None, workers: list[str]
) -> _Opened:
    if not is_partitioned(source.data):
        network = replace(load_network(source.data, source.name), name=source.name)
        sent = send(client, (network, []))
        return _Opened(network, sent, [sent])
    pieces = _pieces(client, source, folder, workers)
    merged = reduce_tasks(
        client,
        RemoteCall(_merge),
        [submit(client, RemoteCall(_outline), piece) for piece in pieces],
    )
    outline, messages = gather(client, [merged])[0]
    for message in messages:
        warn(message)
    if folder is not None:
        unwrapped(source.data).options.warn_if_period_is_empty(source.name, len(outline.nodes))
    return _Opened(outline, merged, pieces)


def _placed(
    piece: Piece, whole: Piece, positions: Int32s | None, role: Role, rule: SymmetryRule
) -> Pairs:
    rows, columns, weights = listed_pairs(piece[0], role, rule)
    places = find(piece[0].nodes, whole[0].nodes, by_spelling=False).astype(np.int32)
    if positions is not None:
        places = positions[places]
    return Pairs(places[rows], places[columns], weights)


def _count_ends(pairs: Pairs, width: int) -> Integers:
    return np.add(*(np.bincount(ends // width, minlength=shuffle.BUCKETS) for ends in pairs[:2]))


def _read(
    sources: list[Source], options: Options, client: DaskClient, workers: list[str]
) -> tuple[NodeList, list[Layer], list[list[DaskFuture]]]:
    """Return the nodes, the layers without their matrices, and futures of each one's entries."""
    folders = [_open_folder(source) for source in sources]
    _check_fit(
        client, sum(p.rows for folder in folders if folder for p in folder.parts), 0, len(workers)
    )
    opened = [_open(client, *pair, workers) for pair in zip(sources, folders, strict=True)]
    nodes = NodeList(opened[0].outline, options.candidates)
    placed = []
    layers: list[Layer] = []
    marks = orientations([source.role for source in sources], options)
    for (role, name, _), (outline, whole, pieces), mark in zip(sources, opened, marks, strict=True):
        at = send(client, nodes.admit(role, outline).astype(np.int32) if layers else None)
        rule = symmetry_rule(outline, options.symmetrize, mark)
        placed.append(
            [submit(client, RemoteCall(_placed, role, rule), p, whole, at) for p in pieces]
        )
        layers.append(Layer(name, role, NO_MATRIX, rule))
    check_node_count(sources[0].name, len(nodes.ids), _CLIENT_BYTES_PER_NODE)
    layers[0] = with_orientation(layers[0], nodes.graph, marks[0], len(nodes.ids))
    return nodes, layers, placed


def shard_sources(sources: list[Source], options: Options, placement: Placement) -> Multiplex:
    """Read the inputs on the workers, number their nodes, and send each row to its shard."""
    client = placement.client
    workers = worker_addresses(placement.client)
    report("sharding", f"reading on {len(workers)} workers")
    nodes, layers, placed = _read(sources, options, client, workers)
    size = len(nodes.ids)
    counting = RemoteCall(_count_ends, shuffle.bucket_width(size))
    counts = [submit(client, counting, piece) for of_layer in placed for piece in of_layer]
    (ends,) = gather(client, [reduce_tasks(client, RemoteCall(np.add), counts)])
    entries = int(ends.sum())
    count = len(workers) if entries > 2 * current_tuning().one_shard_rows else 1
    _check_fit(client, entries // 2, size, count)
    cuts = shuffle.cut_rows(ends, size, count)
    share = entries // count
    needed = device_bytes([Footprint(share // len(sources), 0, False)] * len(sources), size, True)
    config = WorkerConfig(
        placement.backend,
        placement.threads,
        placement.device,
        placement.managed_memory,
        share,
        needed,
    )
    backend = ShardedBackend(client, config, max(share // 4, _LEAST_CAPACITY), workers)
    placement.notes += backend.notes_of_workers()
    for at, layer in enumerate(layers):
        split = [
            submit(client, RemoteCall(shuffle.split_by_row, cuts), piece) for piece in placed.pop(0)
        ]
        layers[at] = replace(layer, matrix=backend.matrix(split, cuts))
    notes = [f"the edges were held in {count} shards", *nodes.notes]
    given = Multiplex(nodes.ids, layers, nodes.graph._from_text, notes, backend)
    return replace(given, source_only_nodes=size - len(nodes.graph.nodes), readings=nodes.readings)
