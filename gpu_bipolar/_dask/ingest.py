"""From partitioned edge tables to shards, without the edges passing through the client."""

from dataclasses import replace
from functools import reduce
from itertools import cycle, pairwise
from typing import Any

import numpy as np

from cpu_fallback.arrays import Integers
from cpu_fallback.rows import offsets_of
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import DaskClient, DaskFuture
from gpu_bipolar._common.machine import Footprint, check_node_count, device_bytes
from gpu_bipolar._common.network import NO_PAIRS, Network, Pairs
from gpu_bipolar._common.node_ids import find
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.progress import report
from gpu_bipolar._dask import shards
from gpu_bipolar._dask.backend import ShardedBackend, balanced_bounds
from gpu_bipolar._dask.inputs import is_partitioned
from gpu_bipolar._dask.tasks import Sealed, gather, send, submit, worker_addresses
from gpu_bipolar._inputs.align import NodeList, listed_pairs, symmetry_rule
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Role, Source, SymmetryRule
from gpu_bipolar._io.formats.parquet_folder import ParquetFolder
from gpu_bipolar._io.load import Unread, is_path, load_network
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.edges import network_of

_BUCKETS = 1 << 14  # ranges of nodes whose edges are counted to balance the shards
ONE_SHARD_ROWS = 1 << 15  # fewer rows than this are not worth spreading
_TASKS_A_WORKER, _ROWS_A_TASK = 4, 1 << 23

Piece = tuple[Network, list[str]]  # with the warnings that reading it gave


def _read_frame(frame: Any, name: str, options: ReadOptions) -> Piece:
    with quiet() as messages:
        return load_network(frame, name, options), messages


def _read_parts(folder: ParquetFolder, options: ReadOptions) -> Piece:
    with quiet() as messages:
        return network_of(folder.read(folder.parts), options), messages


def _as_edges(name: str, options: ReadOptions) -> ReadOptions:
    options.allow_only(name, "an edge table in shards", ["format", "source", "target", "weight"])
    if options.format not in ("auto", "edges", "parquet"):
        raise InputError(f"{name} is an edge table in shards, so it cannot be {options.format}")
    return replace(options, format="edges")


def _check_same_columns(networks: list[Network]) -> None:
    """Refuse parts whose values led to different guesses."""
    chosen = {
        tuple(own.details[role] for role in ("source", "target", "weight")) for own in networks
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
        ids = np.unique(np.concatenate([network.nodes for network, _ in pieces]))
    except TypeError as error:
        raise InputError(
            f"{pieces[0][0].name}: its ids must be all integers or all text"
        ) from error
    messages = dict.fromkeys(message for _, own in pieces for message in own)
    return replace(pieces[0][0], _ids=ids), list(messages)


def _pieces(client: DaskClient, source: Source, workers: list[str]) -> list[DaskFuture]:
    """Start reading the parts of a partitioned source."""
    data, options = source.data if isinstance(source.data, Unread) else (source.data, ReadOptions())
    options = _as_edges(source.name, options)
    if not is_path(data):
        if not hasattr(data, "columns"):
            raise InputError(f"{source.name} must be a Dask data frame with a row for each edge")
        parts = client.compute(data.to_delayed())
        return [submit(client, Sealed(_read_frame, source.name, options), part) for part in parts]
    folder = ParquetFolder.open(source.name, data)
    # Each task looks its ids up among all, so tasks take many row groups.
    rows = offsets_of(np.array([part.rows for part in folder.parts], np.int64))
    tasks = max(_TASKS_A_WORKER * len(workers), int(rows[-1]) // _ROWS_A_TASK)
    shares = [folder.parts[a:b] for a, b in pairwise(np.unique(balanced_bounds(rows, tasks)))]
    calls = (Sealed(_read_parts, replace(folder, parts=own), options) for own in shares or [[]])
    return [submit(client, call, worker=own) for call, own in zip(calls, cycle(workers))]


def _open(
    client: DaskClient, source: Source, workers: list[str]
) -> tuple[Network, list[DaskFuture]]:
    """Give a source's outline, which has its nodes but no edges, and futures of its pieces."""
    if not is_partitioned(source.data):
        network = replace(load_network(source.data, source.name), name=source.name)
        return network, [send(client, (network, []))]
    pieces = _pieces(client, source, workers)
    outlines = [submit(client, Sealed(_outline), piece) for piece in pieces]
    while len(outlines) > 1:
        groups = (outlines[start : start + 4] for start in range(0, len(outlines), 4))
        outlines = [submit(client, Sealed(_merge), *group) for group in groups]
    outline, messages = gather(client, outlines)[0]
    for message in messages:
        warn(message)
    return outline, pieces


def _placed(
    piece: Piece, places: tuple[Integers, Integers], role: Role, rule: SymmetryRule
) -> Pairs:
    network, (ids, positions) = piece[0], places
    rows, columns, weights = listed_pairs(network, role, rule)
    own = positions[find(network.nodes, ids, by_spelling=False)].astype(np.int32)
    return Pairs(own[rows], own[columns], weights)


def _count_ends(pairs: Pairs, width: int) -> Integers:
    return np.add(*(np.bincount(ends // width, minlength=_BUCKETS) for ends in pairs[:2]))


def shard_sources(sources: list[Source], options: Options, placement: Placement) -> Multiplex:
    client, workers = placement.client, worker_addresses(placement.client)
    report("sharding", f"reading on {len(workers)} workers")
    opened = [_open(client, source, workers) for source in sources]
    nodes = NodeList(opened[0][0], options.candidates)
    positions = [
        np.arange(len(nodes.ids)),
        *(nodes.admit(s.role, o) for s, (o, _) in zip(sources[1:], opened[1:], strict=True)),
    ]
    size = len(nodes.ids)
    check_node_count(sources[0].name, size)
    rules = [symmetry_rule(outline, options.symmetrize) for outline, _ in opened]
    placed = []
    for source, (outline, pieces), at, rule in zip(sources, opened, positions, rules, strict=True):
        places = send(client, (outline.nodes, at))
        placed.append(
            [submit(client, Sealed(_placed, source.role, rule), p, places) for p in pieces]
        )
    del opened, pieces

    width = size // _BUCKETS + 1
    counts = [submit(client, Sealed(_count_ends, width), piece) for own in placed for piece in own]
    ends = offsets_of(reduce(np.add, gather(client, counts)))
    count = len(workers) if ends[-1] > 2 * ONE_SHARD_ROWS else 1
    bounds = np.minimum(balanced_bounds(ends, count) * width, size)
    share = int(ends[-1]) // count
    needed = device_bytes([Footprint(share // len(sources), 0, False)] * len(sources), size, True)
    site = shards.Site(
        placement.backend,
        placement.threads,
        placement.device,
        placement.managed_memory,
        share,
        needed,
    )
    backend = ShardedBackend(client, site, share)
    placement.notes += backend.notes_of_workers()
    layers = []
    for source, rule in zip(sources, rules, strict=True):
        split = [
            submit(client, Sealed(shards.split_by_row, bounds), piece) for piece in placed.pop(0)
        ]
        joined = backend.shuffle(split, count, shards.join_matrix, size)
        del split
        layers.append(Layer(source.name, source.role, backend.matrix(joined, bounds), rule))
    notes = [f"the edges were held in {count} shards"]
    return Multiplex(
        nodes.ids, layers, nodes.graph._from_text, notes, backend, size - len(nodes.graph.nodes)
    )
