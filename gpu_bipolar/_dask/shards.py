"""What workers do with their blocks of rows, using the kernels of their backend.

A shard is a whole n × n matrix in which the rows of other shards are empty. A level has
the masses of its own rows at most.
"""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from cpu_fallback.components import components, links_inside
from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers, each_array, to_host
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Blend, Combined, Csr, Edges, Formula, Level
from cpu_fallback.contracts.polish import BlockModel, Draws
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.rows import neighbourhoods
from gpu_bipolar._dask.worker import WorkerConfig

Shard: TypeAlias = Csr | Combined | Level


def as_csr(shard: Csr | Combined) -> Csr:
    if isinstance(shard, Csr):
        return shard
    return shard.first_output()


def degrees(shard: Shard, rows: slice) -> Int32s:
    if isinstance(shard, Level):
        starts = shard.starts
        ends = shard.ends
    else:
        starts = shard.offsets[:-1]
        ends = shard.offsets[1:]
    # On the host, since this thread's current GPU may be another.
    return (to_host(ends[rows]) - to_host(starts[rows])).astype(np.int32)


def count_entries(shard: Shard) -> tuple[int, bool]:
    """Return the number of entries, and whether a probe fired."""
    if isinstance(shard, Level):
        return len(shard.targets), False
    return len(shard.indices), isinstance(shard, Combined) and shard.probe_fired


def entries_by_bucket(level: Level, width: int) -> Integers:
    return np.add.reduceat(
        degrees(level, slice(None)), np.arange(0, level.size, width), dtype=np.int64
    )


def values_of(shard: Csr | Combined, output: int) -> Floats:
    if isinstance(shard, Csr):
        return shard.values
    return shard.outputs[output]


def extremes(
    shard: Csr | Combined, config: WorkerConfig, output: int
) -> tuple[float, float] | None:
    """Return None for a shard without entries."""
    backend = config.open()
    values = backend.upload(values_of(shard, output))
    if not len(values):
        return None
    return backend.extremes(values)


def limb_sums(shard: Csr | Combined, config: WorkerConfig, output: int, scale: float) -> Int64s:
    backend = config.open()
    return backend.limb_sums(backend.upload(values_of(shard, output)), scale)


def combine(config: WorkerConfig, formula: Formula, shards: Sequence[Csr | Combined]) -> Combined:
    backend = config.open()
    return backend.combine([each_array(backend.upload, as_csr(shard)) for shard in shards], formula)


def on_matrix(shard: Csr | Combined, config: WorkerConfig, kernel: str, *arguments: object) -> Any:
    """Run the worker's kernel of that name on the shard, as a matrix."""
    backend = config.open()
    return getattr(backend, kernel)(each_array(backend.upload, as_csr(shard)), *arguments)


def quantise(
    shard: Csr | Combined,
    rows: slice,
    config: WorkerConfig,
    outputs: list[int | None],
    blend: Blend,
    edges: Edges,
) -> Level:
    """Round a shard's `rows`. `outputs` numbers the graph and each relation; None if absent."""
    backend = config.open()
    values = [np.empty(0) if output is None else values_of(shard, output) for output in outputs]
    offsets = backend.upload(shard.offsets)
    indices = backend.upload(shard.indices)
    pairs = Combined(
        offsets[rows.start : rows.stop + 1], indices, list(map(backend.upload, values))
    )
    return backend.quantise(pairs, blend, edges)._replace(starts=offsets[:-1], ends=offsets[1:])


def masses_of_rows(level: Level, rows: slice, first: int) -> Int64s:
    """Return some rows' masses, from a shard whose rows begin at `first`."""
    return to_host(level.masses[rows.start - first : rows.stop - first])


def as_level(shard: Shard, backend: Backend, uniform: Int64s | None) -> Level:
    """Return a level whose masses are zeros. A matrix needs the `uniform` weight of its entries."""
    if isinstance(shard, Level):
        entries = shard.starts, shard.ends, shard.targets, shard.weights
    else:
        assert uniform is not None
        entries = shard.offsets[:-1], shard.offsets[1:], shard.indices, uniform
    masses = backend.xp.zeros((len(entries[0]), 1), "int64")
    return each_array(backend.upload, Level(*entries, masses))


def on_level(shard: Shard, config: WorkerConfig, uniform: Int64s | None, kernel: str) -> Any:
    """Run the worker's kernel of that name on the shard, as a level."""
    backend = config.open()
    return getattr(backend, kernel)(as_level(shard, backend, uniform))


def contract(
    shard: Shard, labels: Integers, config: WorkerConfig, uniform: Int64s | None, count: int
) -> Level:
    backend = config.open()
    return backend.contract(as_level(shard, backend, uniform), backend.upload(labels.copy()), count)


def inside_weights(
    shard: Shard, labels: Int32s, config: WorkerConfig, uniform: Int64s | None
) -> Int64s:
    backend = config.open()
    level = as_level(shard, backend, uniform)
    return backend.download(backend.inside_weights(level, backend.upload(labels.copy())))


def level_entries(
    shard: Shard, config: WorkerConfig, uniform: Int64s | None, nodes: Integers | None = None
) -> tuple[Integers, ...]:
    """Return the row, the target and the weight of each entry. With `nodes`, rows count those."""
    backend = config.open()
    level = as_level(shard, backend, uniform)
    if nodes is None:
        level = backend.fetch(level)
    else:
        level = backend.fetch_rows(level, nodes)
    rows, neighbours, weights, edges = neighbourhoods(level, np.arange(level.size))
    return rows, np.where(edges, neighbours, ~neighbours), weights


def spanning(links: Integers, size: int) -> Int32s:
    """Return at most a link a node, which connect what these do."""
    parts = components(size, links)
    nodes = np.arange(size, dtype=np.int32)
    roots = HOST.census(parts, size)[1][parts]
    linked = np.flatnonzero(roots != nodes)
    return np.array([linked, roots[linked]], np.int32)


def join_links(first: Int32s, second: Int32s, size: int) -> Int32s:
    return spanning(np.concatenate([first, second], axis=1), size)


def parts_of(links: Int32s, size: int) -> Int32s:
    return components(size, links)


def spanning_links(
    shard: Shard, labels: Integers, config: WorkerConfig, uniform: Int64s | None
) -> Int32s:
    """Return links that connect what this shard's edges inside communities do."""
    backend = config.open()
    level = backend.fetch(as_level(shard, backend, uniform))
    inside = links_inside(level, labels, np.arange(len(labels)))
    return spanning(np.concatenate(list(inside), axis=1), len(labels))


def row_checksums(shard: Csr | Combined, keys: Int64s, config: WorkerConfig) -> Int64s:
    return on_matrix(shard, config, "row_checksums", keys)


def digest(shard: Csr | Combined) -> int:
    return HOST.digest(as_csr(shard))


class ShardLabelSampler:
    def __init__(
        self,
        layers: Sequence[Shard],
        config: WorkerConfig,
        uniforms: Sequence[Int64s | None],
        traits: Level,
        rows: slice,
    ) -> None:
        self._backend = backend = config.open()
        levels = []
        for layer, uniform in zip(layers, uniforms, strict=True):
            level = as_level(layer, backend, uniform)
            # Only the degrees of its own nodes count.
            if isinstance(layer, Level):
                level.masses[rows] = backend.upload(layer.masses)[:, :1]
            elif uniform is not None:
                level.masses[rows, 0] = (level.ends[rows] - level.starts[rows]) * int(uniform[0])
            levels.append(level)
        self._draw = backend.label_sampler(levels, each_array(backend.upload, traits))

    def draw(self, shared: Sequence[Any], key: int, nodes: Int32s) -> Draws:
        """`shared` holds the labels, and then the arrays of the model."""
        arrays: list[Any] = [self._backend.upload(array.copy()) for array in (nodes, *shared)]
        nodes, labels, *model = arrays
        return each_array(
            self._backend.download, self._draw(nodes, labels, BlockModel(*model), key)
        )
