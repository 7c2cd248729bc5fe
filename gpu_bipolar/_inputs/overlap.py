"""How far layers repeat each other's pairs, from the pairs of a few nodes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from cpu_fallback.contracts.arrays import DeviceArray, Int64s, to_host
from cpu_fallback.contracts.matrices import Csr, Pending, Resident
from cpu_fallback.rows import row_entries

_SAMPLED_NODES = 64
_ROWS_AT_A_TIME = 1 << 20  # of a list on a device, whose memory may be nearly full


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


def distinct_share(layers: Sequence[Csr | Pending], size: int) -> float:
    """Estimate the distinct pairs of some layers, over the sum of their pairs."""
    nodes = np.random.default_rng(0).choice(size, min(size, _SAMPLED_NODES), replace=False)
    try:
        pairs = np.concatenate([_pairs_of_nodes(layer, nodes) for layer in layers])
    except MemoryError:
        return 1.0
    if not len(pairs):
        return 1.0
    return len(np.unique(pairs)) / len(pairs)
