"""Decide whether a GPU can take a job."""

from collections.abc import Callable
from functools import cache

from cpu_fallback.arrays import ArrayModule, Result
from cpu_fallback.protocol import Backend
from gpu_bipolar._backends.self_check import agrees, core_kernels
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.machine import in_bytes
from gpu_bipolar.cuda.devices import open_gpu


@cache
def _first_use_fault(cupy: ArrayModule, device: int) -> str | None:
    try:
        with open_gpu(device, small_level=0) as backend:
            return None if agrees(core_kernels, backend) else "its results differ from the CPU's"
    except Exception as error:  # a missing NVRTC, for one, raises plain errors
        return f"{type(error).__name__}: {error}"


def run_on_gpu(
    job: Callable[[Backend], Result],
    device: int | None,
    needed: int,
    host: Callable[[int], Backend],
) -> Result:
    """Run a job that needs about `needed` bytes, or raise BackendError."""
    with open_gpu(device, host) as backend:
        cupy = backend.xp
        if needed > (free := backend.free_memory()):
            raise BackendError(
                f"the job needs about {in_bytes(needed)} ({needed:,} bytes) of GPU memory, and "
                f"{in_bytes(free)} is free; use backend numba, or shard it with `client`"
            )
        if fault := _first_use_fault(cupy, cupy.cuda.Device().id):
            raise BackendError(
                f"the GPU failed its parity check ({fault}); run `gpu-bipolar doctor`"
            )
        try:
            return job(backend)
        except MemoryError as error:
            cause = str(error)
        # Outside the handler, whose traceback would keep the job's arrays alive.
        cupy.get_default_memory_pool().free_all_blocks()
        raise BackendError(
            f"the GPU ran out of memory ({cause}); the job was estimated at {needed:,} bytes, "
            f"with {free:,} free"
        )
