"""The backend of a Dask worker."""

from functools import lru_cache
from typing import NamedTuple

from cpu_fallback.contracts.backend import LocalBackend
from gpu_bipolar._backends.placement import BackendName, Placement
from gpu_bipolar._common.machine import Demand
from gpu_bipolar._dask.tasks import worker_threads


class WorkerConfig(NamedTuple):
    """Enough for a worker to choose its backend."""

    backend: BackendName
    threads: int | None
    device: int | None
    managed_memory: bool
    work: int
    device_bytes: int

    def _opened(self) -> tuple[LocalBackend, list[str]]:
        return _open_once(self._replace(threads=self.threads or worker_threads()))

    def open(self) -> LocalBackend:
        """Return this worker's backend, ready for the calling thread."""
        backend = self._opened()[0]
        if backend.name == "cuda" and self.device is not None:
            backend.xp.cuda.Device(self.device).use()  # the choice holds for one thread
        return backend

    def notes(self) -> list[str]:
        """Say why this worker's backend is not the one expected, if it is not."""
        return self._opened()[1]


@lru_cache(4)
def _open_once(config: WorkerConfig) -> tuple[LocalBackend, list[str]]:
    """Choose the backend as a local job would, and keep it open for later tasks."""
    placement = Placement(
        config.backend, config.threads, config.device, managed_memory=config.managed_memory
    )
    demand = Demand(config.work, lambda: config.device_bytes)
    chosen = placement.run(lambda backend: backend.name, demand)
    if chosen != "cuda":
        backend = placement.cpu_backend()
        return backend, list(dict.fromkeys(placement.notes))
    from gpu_bipolar.cuda.backend import CudaBackend
    from gpu_bipolar.cuda.devices import import_cupy

    cupy = import_cupy()
    if config.managed_memory:
        cupy.cuda.set_allocator(cupy.cuda.MemoryPool(cupy.cuda.malloc_managed).malloc)
    return CudaBackend(cupy, placement.cpu_backend, small_level=0), []
