"""What workers do with their blocks of rows, using the kernels of their own backend.

A shard is a whole n × n matrix in which the rows of other shards are empty.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import pairwise
from operator import itemgetter
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from cpu_fallback.arrays import Floats, Int64s, Integers
from cpu_fallback.components import components, links_inside
from cpu_fallback.protocol import Backend
from cpu_fallback.rows import neighbourhoods, offsets_of, row_entries
from cpu_fallback.structures import Blend, Combined, Csr, Edges, Formula, Level, each_array
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common import network
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._common.network import Pairs, join_pairs, pairs_of, to_host
from gpu_bipolar._dask.tasks import worker_threads

Shard: TypeAlias = Csr | Combined | Level


class Site(NamedTuple):
    """Enough for a worker to choose its backend."""

    backend: BackendName
    threads: int | None
    device: int | None
    managed_memory: bool
    work: int
    device_bytes: int

    def _opened(self) -> tuple[Backend, list[str]]:
        return _backend(self._replace(threads=self.threads or worker_threads()))

    def open(self) -> Backend:
        backend = self._opened()[0]
        if backend.name == "cuda" and self.device is not None:
            backend.xp.cuda.Device(self.device).use()  # the choice holds for one thread
        return backend


@lru_cache(4)
def _backend(site: Site) -> tuple[Backend, list[str]]:
    placement = Placement(
        site.backend, site.threads, site.device, managed_memory=site.managed_memory
    )
    if (
        placement.run(lambda backend: backend.name, Demand(site.work, lambda: site.device_bytes))
        == "cuda"
    ):
        from gpu_bipolar.cuda.backend import CudaBackend
        from gpu_bipolar.cuda.devices import import_cupy

        cupy = import_cupy()
        if site.managed_memory:
            cupy.cuda.set_allocator(cupy.cuda.MemoryPool(cupy.cuda.malloc_managed).malloc)
        return CudaBackend(cupy, placement.cpu_backend, 0), []
    return placement.cpu_backend(site.work), list(dict.fromkeys(placement.notes))


def notes_of(site: Site) -> list[str]:
    return site._opened()[1]


def split_by_row(pairs: Pairs, bounds: Integers) -> list[Pairs]:
    owners = (np.searchsorted(bounds, pairs.rows, side="right") - 1).astype(np.int16)
    order = np.argsort(owners, kind="stable")
    cuts = offsets_of(np.bincount(owners, minlength=len(bounds) - 1))
    return [each_array(itemgetter(order[a:b]), pairs) for a, b in pairwise(cuts)]


def join_matrix(parts: Sequence[Pairs], size: int) -> Csr:
    return join_pairs(parts).to_csr(size)


def as_csr(shard: Csr | Combined) -> Csr:
    return shard if isinstance(shard, Csr) else shard.first_output()


def split_transposed(shard: Csr | Combined, bounds: Integers) -> list[Pairs]:
    rows, columns, weights = pairs_of(as_csr(shard))
    return split_by_row(Pairs(columns, rows, weights), bounds)


def row_lengths(shard: Shard) -> tuple[int, Integers, bool]:
    """Give the first stored row, the lengths from there on, and whether a probe fired."""
    # On the host, since this thread's current GPU may be another.
    first_array = to_host(shard[0])
    lengths = (
        to_host(shard.ends) - first_array if isinstance(shard, Level) else np.diff(first_array)
    )
    used = np.flatnonzero(lengths)
    first, last = (used[0], used[-1] + 1) if len(used) else (0, 0)
    return first, lengths[first:last].astype(np.int32), getattr(shard, "probe_fired", False)


def values_of(shard: Csr | Combined, output: int) -> Floats:
    return shard.values if isinstance(shard, Csr) else shard.outputs[output]


def reduce_values(
    shard: Csr | Combined, site: Site, output: int, kernel: str, *more: object
) -> tuple[object, int]:
    backend = site.open()
    values = backend.upload(values_of(shard, output))
    return getattr(backend, kernel)(values, *more), len(values)


def combine(shards: Sequence[Csr | Combined], site: Site, formula: Formula) -> Combined:
    backend = site.open()
    return backend.combine([each_array(backend.upload, as_csr(shard)) for shard in shards], formula)


def quantise(
    shard: Csr | Combined, site: Site, outputs: list[int | None], blend: Blend, edges: Edges
) -> Level:
    backend = site.open()
    sides = [np.empty(0) if output is None else values_of(shard, output) for output in outputs]
    pattern = backend.upload(shard.offsets), backend.upload(shard.indices)
    return backend.quantise(Combined(*pattern, list(map(backend.upload, sides))), blend, edges)


def own_masses(level: Level) -> tuple[Integers, Integers]:
    rows = np.flatnonzero(to_host(level.ends) - to_host(level.starts))
    return rows.astype(np.int32), to_host(level.masses)[rows]


def as_level(shard: Shard, backend: Backend, uniform: Int64s | None) -> Level:
    if not isinstance(shard, Level):
        assert uniform is not None
        masses = np.zeros((len(shard[0]) - 1, 1), np.int64)
        shard = Level(shard[0][:-1], shard[0][1:], shard[1], uniform, masses)
    level: Level = each_array(backend.upload, shard)
    return level


def sum_entries(shard: Shard, site: Site, uniform: Int64s | None, kernel: str) -> object:
    backend = site.open()
    return getattr(backend, kernel)(as_level(shard, backend, uniform))


def contract(
    shard: Shard, site: Site, uniform: Int64s | None, labels: Integers, count: int
) -> Level:
    backend = site.open()
    return backend.contract(as_level(shard, backend, uniform), backend.upload(labels), count)


def level_entries(shard: Shard, site: Site, uniform: Int64s | None) -> tuple[Integers, ...]:
    """Give the row, the target and the weight of each entry."""
    backend = site.open()
    level = backend.fetch(as_level(shard, backend, uniform))
    rows, neighbours, weights, edges = neighbourhoods(level, np.arange(level.size))
    return rows, np.where(edges, neighbours, ~neighbours), weights


def spanning_links(shard: Shard, site: Site, uniform: Int64s | None, labels: Integers) -> Integers:
    backend, nodes = site.open(), np.arange(len(labels))
    inside = links_inside(backend.fetch(as_level(shard, backend, uniform)), labels, nodes)
    parts = components(len(labels), np.concatenate(list(inside), axis=1))
    roots = np.unique(parts, return_index=True)[1][parts]
    return np.array([nodes, roots], np.int32)[:, roots != nodes]


def rows_of(
    shard: Csr | Combined, site: Site, nodes: Integers
) -> tuple[Integers, Integers, Floats]:
    backend = site.open()
    return backend.rows_of(each_array(backend.upload, as_csr(shard)), nodes)


def split_level(level: Level, bounds: Integers) -> list[Pairs]:
    """Cut a level into blocks of rows; the columns keep their edge flags."""
    starts, ends, targets, weights, _ = each_array(to_host, level)
    parts = []
    for first, last in pairwise(bounds):
        owners, positions = row_entries(starts[first:last], ends[first:last])
        parts.append(
            Pairs(
                (owners + first).astype(np.int32),
                targets[positions],
                cast(Floats, weights[positions]),
            )
        )
    return parts


def join_level(parts: Sequence[Pairs], site: Site, count: int) -> Level:
    """Merge the shards' parts of the same rows, as if each were a node of that community."""
    rows, targets, weights = join_pairs(parts)
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    offsets = np.concatenate([np.zeros(count, np.int64), first, [len(rows)]])
    labels = np.concatenate([np.arange(count, dtype=np.int32), rows[first]])
    stacked = Level(
        offsets[:-1],
        offsets[1:],
        targets.astype(np.int32, copy=False),
        weights.astype(np.int64, copy=False),
        np.zeros((len(labels), 1), np.int64),
    )
    return contract(stacked, site, None, labels, count)


def digest(shard: Csr | Combined) -> int:
    return network.digest(as_csr(shard))
