"""Estimate the GPU memory of a job, from samples of its layers."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import DeviceArray, Int64s, to_host
from cpu_fallback.contracts.matrices import CODE_BITS, Csr, Pending, Resident
from cpu_fallback.rows import row_entries
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._inputs.multiplex import Layer, Multiplex

# Origin of both: estimates of a job's arrays, rounded up.
_MARGIN = 1.1
_REFINED_ENTRIES = 13  # of the second level, for each node of the first
_SAMPLED_WEIGHTS = 1000
_SAMPLED_NODES = 64  # whose pairs show how far the layers repeat each other
_ROWS_AT_A_TIME = 1 << 20  # of a list on a device, whose memory may be nearly full


class Footprint(NamedTuple):
    """What decides the GPU memory that a layer takes."""

    entries: int  # once it is symmetric
    given: int  # entries
    uniform: bool
    unsorted: bool = False
    resident: bool = False


def device_bytes(
    layers: Sequence[Footprint],
    nodes: int,
    effort: int,
    pairs: int | None = None,
    relations: int = 2,
) -> int:
    """Estimate the peak GPU memory of a run, above that of its input.

    `effort` is in runs of Louvain, of which one of Leiden counts as two.
    With sources, M has `pairs` entries, by default those of all layers, and is rounded from the
    graph and so many `relations`. Without any, the graph itself is M.
    """
    refining = effort > 1
    held = building = 0
    for entries, given, uniform, unsorted, resident in layers:
        width = 4 if uniform else 12
        directed = entries > given
        sorting = given * (16 if uniform else 40) * unsorted
        mirroring = given * (21 if uniform else 48) * directed
        building = max(building, held + max(sorting, mirroring))
        held += entries * width * (directed or unsorted or not resident)
    entries = sum(layer.entries for layer in layers)
    if len(layers) > 1:
        entries = entries if pairs is None else pairs
        # An index, and either a code or a double for the graph and each relation.
        is_coded = all(layer.uniform for layer in layers) and len(layers) <= CODE_BITS
        building = max(building, held + (5 if is_coded else 12 + 8 * relations) * entries)
        level = (5 if is_coded else 12) * entries
        if effort <= 2:  # One run frees the layers. Polish and `detect` need them again.
            held = 0
    elif relations:
        level = 12 * entries
    else:
        level = 0 if layers[0].uniform else 8 * entries
    # The next level is guessed at; a graph without communities has a larger one.
    coarser = 12 * min(entries, nodes * (_REFINED_ENTRIES if refining else 1))
    working = held + level + coarser + 4 * entries + nodes * (100 if refining else 60)
    return int(_MARGIN * max(building + 16 * nodes, working))


def _beside(array: DeviceArray, values: Int64s) -> DeviceArray:
    """Bring some values to where an array is."""
    if isinstance(array, np.ndarray):
        return values
    return np.asarray(values, like=array)


def _of_rows(offsets: DeviceArray, indices: DeviceArray, rows: Int64s) -> Int64s:
    starts, ends = (to_host(offsets[_beside(offsets, at)]) for at in (rows, rows + 1))
    owners, places = row_entries(starts.astype(np.int64), ends.astype(np.int64))
    return np.array([rows[owners], to_host(indices[_beside(indices, places)])])


def _of_list(data: Resident, rows: Int64s) -> Int64s:
    wanted = _beside(data.pattern[0], rows if data.ids is None else data.ids[rows])
    found = [np.empty((2, 0), np.int64)]
    for near, far in (data.pattern, data.pattern[::-1]):
        for start in range(0, data.count, _ROWS_AT_A_TIME):
            span = slice(start, start + _ROWS_AT_A_TIME)
            hits = np.flatnonzero(np.isin(near[span].astype(np.int64), wanted))
            found.append(np.array([to_host(end[span][hits]) for end in (near, far)], np.int64))
    ends = np.hstack(found)
    if data.ids is None:
        return ends
    return np.searchsorted(data.ids, ends)


def _of_resident(data: Resident, rows: Int64s) -> Int64s:
    if data.layout == "edges":
        return _of_list(data, rows)
    if data.layout in ("csr", "rows"):
        return _of_rows(data.pattern[0], data.pattern[1], rows)
    dense: DeviceArray = data.values
    owners, columns = np.nonzero(to_host(dense[_beside(dense, rows)]))
    return np.array([rows[owners], columns])


def _device_of(data: Resident) -> AbstractContextManager[object]:
    if data.device is None:
        return nullcontext()
    array: DeviceArray = data.pattern[0] if data.pattern else data.values
    return array.device


def _pairs_of_nodes(layer: Csr | Pending, nodes: Int64s) -> Int64s:
    """Return the distinct ``node << 32 | neighbour`` of some nodes."""
    if isinstance(layer, Csr):
        ends = _of_rows(layer.offsets, layer.indices, nodes)
    else:
        data = layer.data
        positions = np.arange(data.size) if layer.positions is None else layer.positions
        rows = np.flatnonzero(np.isin(positions, nodes))
        if not len(rows):
            return np.empty(0, np.int64)
        with _device_of(data):
            ends = positions[_of_resident(data, rows)]
    return np.unique(ends[0].astype(np.int64) << 32 | ends[1])


def _distinct_share(layers: Sequence[Csr | Pending], size: int) -> float:
    """Estimate the distinct pairs of some layers, over the sum of their pairs."""
    nodes = np.random.default_rng(0).choice(size, min(size, _SAMPLED_NODES), replace=False)
    try:
        pairs = np.concatenate([_pairs_of_nodes(layer, nodes) for layer in layers])
    except MemoryError:
        return 1.0
    if not len(pairs):
        return 1.0
    return len(np.unique(pairs)) / len(pairs)


def _footprint(layer: Layer) -> Footprint:
    if layer.pending is None:
        sample = layer.matrix.values[:: layer.given_entries // _SAMPLED_WEIGHTS + 1]
        uniform = len(sample) > 0 and bool((sample == sample[0]).all())
        return Footprint(layer.entries, layer.given_entries, uniform)
    data, positions = layer.pending.data, layer.pending.positions
    unsorted = data.layout not in ("csr", "rows") or positions is not None
    uniform = isinstance(data.values, float)
    return Footprint(layer.entries, data.count, uniform, unsorted, data.device is not None)


def _needed(given: Multiplex, effort: int, *, with_overlap: bool) -> int:
    size = len(given.nodes)
    in_m = [
        layer for layer in given.layers if given.keeps_negative_pairs or layer.role != "negative"
    ]
    pairs = sum(layer.entries for layer in in_m)
    if with_overlap and len(in_m) > 1:
        share = _distinct_share([layer.pending or layer.matrix for layer in in_m], size)
        pairs = max(int(share * pairs), *(layer.entries for layer in in_m))
    return device_bytes(list(map(_footprint, given.layers)), size, effort, pairs, given.relations)


def demand_of(given: Multiplex, effort: int) -> Demand:
    """Return what a job asks of a backend, if it costs `effort` runs of Louvain."""
    devices = (layer.pending.data.device for layer in given.layers if layer.pending)
    return Demand(
        effort * sum(layer.entries for layer in given.layers),
        partial(_needed, given, effort, with_overlap=True),
        next((device for device in devices if device is not None), None),
        partial(_needed, given, effort, with_overlap=False),
    )
