"""State that a worker builds on its shard and keeps between calls."""

import threading
from collections.abc import Callable
from typing import Any

from gpu_bipolar._dask.shards import Site


class Held:
    """What Dask holds. It travels without its state, and makes that again at first use."""

    def __init__(
        self, shard: object, make: Callable[..., object], site: Site, *more: object
    ) -> None:
        self._recipe: tuple[Any, ...] = shard, make, site, *more
        self._state: object = None
        self._lock = threading.Lock()

    def __sizeof__(self) -> int:
        """Tell Dask what moving it costs, or it would copy shards between workers."""
        from dask.sizeof import sizeof

        return sum(map(sizeof, self._recipe))

    def __reduce__(self) -> tuple[object, ...]:
        return Held, self._recipe

    def call(self, method: str, *arguments: object) -> Any:
        shard, make, site, *more = self._recipe
        with self._lock:
            site.open()  # the current GPU belongs to a thread
            self._state = self._state or make(shard, site, *more)
            return getattr(self._state, method)(*arguments)
