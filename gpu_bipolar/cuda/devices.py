"""Decide whether a GPU can take a job, and turn its failures into clear errors."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any, TypeVar

from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar._common.machine import in_bytes
from gpu_bipolar.cuda import backend as cuda

Result = TypeVar("Result")

# CuPy's own errors share no base class.
_CUDA_FAULTS = ("cupy", "cupy_backends", "cuda")


def import_cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except ImportError as error:
        raise BackendError(
            f"CuPy cannot be imported ({str(error).strip().splitlines()[0]}); install gpu-bipolar "
            "with the extra cuda12 or cuda13, whichever matches the driver"
        ) from error


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in _CUDA_FAULTS:
            raise
        raise BackendError(f"{doing}: {error}") from None


def count_devices(cupy: Any) -> int:
    with _explained("no GPU can be used"):
        return int(cupy.cuda.runtime.getDeviceCount())


@contextmanager
def open_gpu(
    device: int | None,
    host: Callable[[int], Backend] = lambda _: NumpyBackend(),
    small_level: int | None = None,
) -> Iterator[cuda.CudaBackend]:
    cupy = import_cupy()
    if (device or 0) >= (count := count_devices(cupy)):
        raise BackendError(f"there is no GPU number {device or 0}: {count} are visible")
    small_level = cuda.SMALL_LEVEL if small_level is None else small_level
    with (
        _explained("the GPU failed"),
        cupy.cuda.Device(device),
        closing(cuda.CudaBackend(cupy, host, small_level)) as backend,
    ):
        yield backend


@cache
def _first_use_fault(cupy: Any, device: int) -> str | None:
    from gpu_bipolar._pipeline.parity import tiny_disagreement

    try:
        with open_gpu(device, small_level=0) as backend:
            return tiny_disagreement(backend)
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
