"""The draws of polish on one shard."""

from collections.abc import Sequence
from typing import Any

from cpu_fallback.arrays import Int32s, Int64s
from cpu_fallback.structures import BlockModel, Draws, Level, each_array
from gpu_bipolar._dask.shards import Shard, Site, as_level


class ShardDrawer:
    def __init__(
        self,
        layers: Sequence[Shard],
        site: Site,
        uniforms: Sequence[Int64s | None],
        traits: Level,
        own: slice,
    ) -> None:
        self._backend = backend = site.open()
        levels = []
        for layer, uniform in zip(layers, uniforms, strict=True):
            level = as_level(layer, backend, uniform)
            # Only the degrees of its own nodes count.
            if isinstance(layer, Level):
                level.masses[own] = backend.upload(layer.masses)[:, :1]
            elif uniform is not None:
                level.masses[own, 0] = (level.ends[own] - level.starts[own]) * int(uniform[0])
            levels.append(level)
        self._draw = backend.drawer(levels, each_array(backend.upload, traits))

    def draw(self, shared: Sequence[Any], key: int, nodes: Int32s) -> Draws:
        """`shared` holds the labels, and then the arrays of the model."""
        arrays: list[Any] = [self._backend.upload(own.copy()) for own in (nodes, *shared)]
        nodes, labels, *model = arrays
        return each_array(
            self._backend.download, self._draw(nodes, labels, BlockModel(*model), key)
        )
