"""Decide whether a GPU can take a job."""

from collections.abc import Callable
from functools import cache

from cpu_fallback.contracts.arrays import ArrayModule, Result
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._backends.gpu_budget import GPU_BUDGET
from gpu_bipolar._backends.self_check import agrees, core_kernels
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.machine import Demand, in_bytes
from gpu_bipolar.cuda.devices import open_gpu
from gpu_bipolar.cuda.launch import compile_side_by_side

_ADVICE = "use managed_memory (--managed-memory) or backend cpu, or shard it with `client`"


@cache
def _first_use_fault(cupy: ArrayModule, device: int) -> str | None:
    try:
        with open_gpu(device, small_level=0) as backend:
            compile_side_by_side(cupy)
            if agrees(core_kernels, backend):
                return None
            return "its results differ from the CPU's"
    except MemoryError:
        raise
    except Exception as error:  # a missing NVRTC, for one, raises plain errors
        return f"{type(error).__name__}: {error}"


def check_gpu(cupy: ArrayModule) -> None:
    """Raise BackendError unless the current GPU has agreed with the CPU on a small case."""
    fault = _first_use_fault(cupy, cupy.cuda.Device().id)
    if fault:
        raise BackendError(f"the GPU failed its parity check ({fault}); run `gpu-bipolar doctor`")
    GPU_BUDGET.mark_loaded()


def run_on_gpu(
    job: Callable[[Backend], Result],
    device: int | None,
    demand: Demand,
    host: Callable[[], Backend],
    *,
    managed: bool,
    insist: bool,
) -> Result:
    """Run a job, or raise BackendError.

    Unless told to `insist`, it does not start one that seems too large for CuPy's own pool.
    """
    with open_gpu(device, host, managed=managed) as backend:
        free = backend.free_memory()
        needed = (demand.most_device_bytes or demand.device_bytes)()
        if needed > free and backend.owns_pool and not insist:
            needed = demand.device_bytes()
        sizes = f"needs about {in_bytes(needed)} ({needed:,} bytes) of GPU memory"
        sizes += f", and {in_bytes(free)} is free"
        if needed > free and backend.owns_pool and not insist:
            raise BackendError(f"the job {sizes}; {_ADVICE}")
        try:
            check_gpu(backend.xp)
            return job(backend)
        except MemoryError as error:
            cause = str(error)
        # Outside the handler, whose traceback would keep the job's arrays alive.
        raise BackendError(f"the GPU ran out of memory ({cause}); the job {sizes}; {_ADVICE}")
