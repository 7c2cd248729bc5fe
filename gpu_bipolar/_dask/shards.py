"""What workers do with their blocks of rows, using the kernels of their own backend.

A shard is a whole n × n matrix in which the rows of other shards are empty. A level has
the masses of its own rows at most.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s, Integers
from cpu_fallback.components import components, links_inside
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.protocol import Backend
from cpu_fallback.rows import neighbourhoods
from cpu_fallback.structures import Blend, Combined, Csr, Edges, Formula, Level, each_array
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common import network
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._common.network import to_host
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


def as_csr(shard: Csr | Combined) -> Csr:
    return shard if isinstance(shard, Csr) else shard.first_output()


def degrees(shard: Shard, rows: slice) -> Int32s:
    starts, ends = shard[:2] if isinstance(shard, Level) else (shard[0][:-1], shard[0][1:])
    # On the host, since this thread's current GPU may be another.
    return (to_host(ends[rows]) - to_host(starts[rows])).astype(np.int32)


def top_degree(shard: Shard) -> int:
    return int(degrees(shard, slice(None)).max(initial=0))


def count_entries(shard: Shard) -> tuple[int, bool]:
    """Also tell whether a probe fired."""
    return len(shard[2] if isinstance(shard, Level) else shard[1]), getattr(
        shard, "probe_fired", False
    )


def entries_by_bucket(level: Level, width: int) -> Integers:
    return np.add.reduceat(
        degrees(level, slice(None)), np.arange(0, level.size, width), dtype=np.int64
    )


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


def rewrite_rows(shard: Csr | Combined, site: Site, rewrite: Callable[[Backend, Csr], Csr]) -> Csr:
    backend = site.open()
    return backend.rewrite_rows(each_array(backend.upload, as_csr(shard)), rewrite)


def measure_rows(
    shard: Csr | Combined, site: Site, measure: Callable[[Backend, Csr], Floats]
) -> Floats:
    backend = site.open()
    return backend.measure_rows(each_array(backend.upload, as_csr(shard)), measure)


def quantise(
    shard: Csr | Combined,
    rows: slice,
    site: Site,
    outputs: list[int | None],
    blend: Blend,
    edges: Edges,
) -> Level:
    backend = site.open()
    sides = [np.empty(0) if output is None else values_of(shard, output) for output in outputs]
    offsets, indices = backend.upload(shard.offsets), backend.upload(shard.indices)
    own = Combined(offsets[rows.start : rows.stop + 1], indices, list(map(backend.upload, sides)))
    return backend.quantise(own, blend, edges)._replace(starts=offsets[:-1], ends=offsets[1:])


def own_masses(level: Level, rows: slice, first: int) -> Int64s:
    return to_host(level.masses[rows.start - first : rows.stop - first])


def as_level(shard: Shard, backend: Backend, uniform: Int64s | None) -> Level:
    """Give a level whose masses are zeros."""
    if isinstance(shard, Level):
        starts, ends, targets, weights, _ = shard
    else:
        assert uniform is not None
        starts, ends, targets, weights = shard[0][:-1], shard[0][1:], shard[1], uniform
    masses = backend.xp.zeros((len(starts), 1), "int64")
    return each_array(backend.upload, Level(starts, ends, targets, weights, masses))


def sum_entries(shard: Shard, site: Site, uniform: Int64s | None, kernel: str) -> object:
    backend = site.open()
    return getattr(backend, kernel)(as_level(shard, backend, uniform))


def contract(
    shard: Shard, labels: Integers, site: Site, uniform: Int64s | None, count: int
) -> Level:
    backend = site.open()
    return backend.contract(as_level(shard, backend, uniform), backend.upload(labels.copy()), count)


def inside_weights(shard: Shard, labels: Int32s, site: Site, uniform: Int64s | None) -> Int64s:
    backend = site.open()
    level = as_level(shard, backend, uniform)
    return backend.download(backend.inside_weights(level, backend.upload(labels.copy())))


def level_entries(shard: Shard, site: Site, uniform: Int64s | None) -> tuple[Integers, ...]:
    """Give the row, the target and the weight of each entry."""
    backend = site.open()
    level = backend.fetch(as_level(shard, backend, uniform))
    rows, neighbours, weights, edges = neighbourhoods(level, np.arange(level.size))
    return rows, np.where(edges, neighbours, ~neighbours), weights


def spanning(links: Integers, size: int) -> Int32s:
    """Give at most a link a node, which connect what these do."""
    parts, nodes = components(size, links), np.arange(size, dtype=np.int32)
    roots = HOST.census(parts, size)[1][parts]
    linked = np.flatnonzero(roots != nodes)
    return np.array([linked, roots[linked]], np.int32)


def join_links(first: Int32s, second: Int32s, size: int) -> Int32s:
    return spanning(np.concatenate([first, second], axis=1), size)


def parts_of(links: Int32s, size: int) -> Int32s:
    return components(size, links)


def spanning_links(shard: Shard, labels: Integers, site: Site, uniform: Int64s | None) -> Int32s:
    backend = site.open()
    level = backend.fetch(as_level(shard, backend, uniform))
    inside = links_inside(level, labels, np.arange(len(labels)))
    return spanning(np.concatenate(list(inside), axis=1), len(labels))


def rows_of(
    shard: Csr | Combined, site: Site, nodes: Integers
) -> tuple[Integers, Integers, Floats]:
    backend = site.open()
    return backend.rows_of(each_array(backend.upload, as_csr(shard)), nodes)


def digest(shard: Csr | Combined) -> int:
    return network.digest(as_csr(shard))
