"""The draws of polish on one shard."""

from collections.abc import Sequence

from cpu_fallback.arrays import Int32s, Int64s
from cpu_fallback.structures import BlockModel, Draws, Level, each_array
from gpu_bipolar._dask.shards import Shard, Site, as_level


class ShardDrawer:
    def __init__(
        self, layers: Sequence[Shard], site: Site, uniforms: Sequence[Int64s | None], traits: Level
    ) -> None:
        self._backend = backend = site.open()
        levels = []
        for layer, uniform in zip(layers, uniforms, strict=True):
            level = as_level(layer, backend, uniform)
            # Only the degrees of its own nodes count.
            degrees = (
                level.masses[:, 0]
                if uniform is None
                else (level.ends - level.starts) * int(uniform[0])
            )
            levels.append(level._replace(masses=degrees.copy().reshape(-1, 1)))
        self._draw = backend.drawer(levels, each_array(backend.upload, traits))

    def draw(self, nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
        upload = self._backend.upload
        drawn = self._draw(
            upload(nodes.copy()), upload(labels.copy()), each_array(upload, model), key
        )
        return each_array(self._backend.download, drawn)
