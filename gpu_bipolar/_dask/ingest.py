"""From partitioned edge tables to shards, without the edges passing through the client."""

import os
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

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
from gpu_bipolar._dask.tasks import Sealed, send, submit, worker_addresses
from gpu_bipolar._inputs.align import NodeList, listed_pairs, symmetry_rule
from gpu_bipolar._inputs.multiplex import Layer, Multiplex, Role, Source, SymmetryRule
from gpu_bipolar._io.load import Unread, is_path, load_network
from gpu_bipolar._io.options import ReadOptions

_BUCKETS = 1 << 14  # ranges of nodes whose edges are counted to balance the shards
ONE_SHARD_ROWS = 1 << 15  # fewer rows than this are not worth spreading

Piece = tuple[Network, list[str]]  # with the warnings that reading it gave


def _read(part: Any, name: str, options: ReadOptions) -> Piece:
    table = part.to_table() if hasattr(part, "to_table") else part
    with quiet() as messages:
        return load_network(table, name, replace(options, format="edges")), messages


def _outline(piece: Piece) -> Piece:
    return replace(piece[0], _entries=NO_PAIRS, _ids=piece[0].nodes), piece[1]


def _merge(*pieces: Piece) -> Piece:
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
    if not is_path(data):
        if not hasattr(data, "columns"):
            raise InputError(f"{source.name} must be a Dask data frame with a row for each edge")
        parts = client.compute(data.to_delayed())
        return [submit(client, Sealed(_read, source.name, options), part) for part in parts]
    from pyarrow import dataset

    try:
        files = dataset.dataset(os.path.expanduser(data), format="parquet").get_fragments()  # noqa: PTH111
        parts = [part for file in files for part in file.split_by_row_group()]
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"cannot read {source.name} as a folder of Parquet files: {error}"
        ) from error
    if not parts:
        raise InputError(f"{source.name} holds no Parquet rows; check the path")
    return [
        submit(client, Sealed(_read, part, source.name, options), worker=workers[at % len(workers)])
        for at, part in enumerate(parts)
    ]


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
    outline, messages = outlines[0].result()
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
    ends = offsets_of(reduce(np.add, (future.result() for future in counts)))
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
