"""The draws of polish on one shard."""

from collections.abc import Sequence
from typing import Any

from cpu_fallback.contracts.arrays import Int32s, Int64s, each_array
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.polish import BlockModel, Draws
from gpu_bipolar._dask.shards import Shard, as_level
from gpu_bipolar._dask.worker import WorkerConfig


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
