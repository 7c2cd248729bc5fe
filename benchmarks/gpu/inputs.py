"""Graphs that are made on the device, since the host would take minutes for the largest."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from scipy import sparse

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray
from gpu_bipolar.cuda.devices import open_gpu

CLIQUE_NODES = 33
_GROUP_NODES = 200
_MIXING = 0.3
_SHUFFLING_PRIME = 2_654_435_761


class Sizes(NamedTuple):
    small: int  # edges, as are the next two
    medium: int
    large: int
    cliques: int
    feature_rows: int
    players: int


# So many cliques have over 2**31 entries.
GPU_SIZES = Sizes(2_000_000, 20_000_000, 200_000_000, 2_050_000, 100_000, 181)
EMULATOR_SIZES = Sizes(2_000, 4_000, 6_000, 20, 300, 12)


def planted_edges(edges: int, layer: int = 0) -> DeviceArray:
    """Return about so many rows of two nodes, without loops or repeats, on the device.

    There is a node for every ten edges. Groups have 200 nodes with skewed degrees, 30% of the edges
    ignore them, and the ids are shuffled. All layers have the same groups.
    """
    size = edges // 10
    with open_gpu(None) as backend:
        cupy = backend.xp

        def uniform(stream: int) -> DeviceArray:
            return (backend.permutation_keys(layer, stream, 1, edges)[0] % 2**53) / 2.0**53

        def node_in(group: DeviceArray, stream: int) -> DeviceArray:
            place = uniform(stream)
            node = group * _GROUP_NODES + (place * place * _GROUP_NODES).astype("int64")
            return node * _SHUFFLING_PRIME % size

        home, other = ((uniform(at) * (size // _GROUP_NODES)).astype("int64") for at in (0, 1))
        first = node_in(home, 2)
        second = node_in(cupy.where(uniform(3) < _MIXING, other, home), 4)
        keys = cupy.minimum(first, second) << 32 | cupy.maximum(first, second)
        keys = cupy.unique(keys[first != second])
        keys = keys[cupy.argsort(backend.permutation_keys(layer, 5, 1, len(keys))[0])]
        return cupy.stack([keys >> 32, keys & 0xFFFFFFFF], axis=1)


def host_matrix(cupy: ArrayModule, rows: DeviceArray) -> sparse.csr_array:
    """Return the symmetric matrix of those edges, on the nodes that have any."""
    ids = cupy.unique(rows)
    first, second = (cupy.searchsorted(ids, rows[:, end]) for end in (0, 1))
    keys = cupy.sort(cupy.concatenate([first << 32 | second, second << 32 | first]))
    offsets = cupy.searchsorted(keys, cupy.arange(len(ids) + 1) << 32).astype("int32").get()
    indices = keys.astype("int32").get()
    return sparse.csr_array((np.ones(len(indices)), indices, offsets), (len(ids), len(ids)))


def write_parquet(rows: DeviceArray, path: Path) -> Path:
    """Write the edges with their ids spread over 64 bits, in the same order."""
    ids = rows * (2**62 // (int(rows.max()) + 1) - 1) + 7
    first, second = (ids[:, end].get() for end in (0, 1))
    parquet.write_table(pa.table({"source": first, "target": second}), path, use_dictionary=False)
    return path


def clique_edges(cupy: ArrayModule, cliques: int) -> DeviceArray:
    pairs = cupy.asarray(np.column_stack(np.triu_indices(CLIQUE_NODES, 1)), "int32")
    firsts = cupy.arange(cliques, dtype="int32") * CLIQUE_NODES
    return (firsts[:, None, None] + pairs).reshape(-1, 2)
