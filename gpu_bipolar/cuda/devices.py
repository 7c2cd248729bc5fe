"""Open a GPU, and turn its failures into clear errors."""

import importlib
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from cpu_fallback.contracts.arrays import ArrayModule
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar.cuda import backend as cuda
from gpu_bipolar.cuda.pool import pooling

# CuPy's own errors share no base class.
_CUDA_FAULTS = ("cupy", "cupy_backends", "cuda")
_LOWEST_CUGRAPH = 25, 8  # whose graphs can hold isolated vertices
_LOWEST_FOR_CUDA_13 = 75


def import_cupy() -> Any:
    try:
        return importlib.import_module("cupy")
    except (ImportError, OSError, RuntimeError) as error:
        cause = " ".join(str(error.__cause__ or error).split())  # CuPy wraps it in a long banner.
        raise BackendError(
            f"CuPy cannot be imported ({cause}); install gpu-bipolar with the extra cuda12 or "
            "cuda13, whichever matches the driver"
        ) from error


@contextmanager
def _explained(doing: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if (
            isinstance(error, MemoryError)
            or type(error).__module__.partition(".")[0] not in _CUDA_FAULTS
        ):
            raise
        raise BackendError(f"{doing}: {error}") from None


def count_devices(cupy: ArrayModule) -> int:
    with _explained("no GPU can be used"):
        return int(cupy.cuda.runtime.getDeviceCount())


def check_cugraph(cugraph: object) -> None:
    release = tuple(map(int, re.findall(r"\d+", getattr(cugraph, "__version__", ""))[:2]))
    if release and release < _LOWEST_CUGRAPH:
        raise BackendError(
            "cuGraph {}.{:02} or later is needed, and this is {}.{:02}; upgrade it, or give the "
            "edge table".format(*_LOWEST_CUGRAPH, *release)
        )


def _check_compiler(cupy: ArrayModule) -> None:
    capability = int(cupy.cuda.Device().compute_capability)
    if capability < _LOWEST_FOR_CUDA_13 and cupy.cuda.runtime.runtimeGetVersion() >= 13_000:
        raise BackendError(
            f"CUDA 13 cannot compile for this GPU (sm_{capability}); install gpu-bipolar with the "
            "extra cuda12 in place of cuda13"
        )


@contextmanager
def _giving_back(cupy: ArrayModule) -> Iterator[None]:
    """Return to the driver what CuPy's pools would otherwise keep from other libraries."""
    try:
        yield
    finally:
        cupy.get_default_memory_pool().free_all_blocks()
        cupy.get_default_pinned_memory_pool().free_all_blocks()


@contextmanager
def reading_on(device: int) -> Iterator[None]:
    """Make the GPU of some input the current one."""
    cupy = import_cupy()
    with _explained("the GPU failed"), cupy.cuda.Device(device), _giving_back(cupy), pooling(cupy):
        _check_compiler(cupy)
        yield


@contextmanager
def open_gpu(
    device: int | None,
    host: Callable[[], Backend] = NumpyBackend,
    small_level: int | None = None,
    *,
    managed: bool = False,
) -> Iterator[cuda.CudaBackend]:
    cupy = import_cupy()
    count = count_devices(cupy)
    if (device or 0) >= count:
        raise BackendError(f"there is no GPU number {device or 0}: {count} are visible")
    if small_level is None:
        small_level = cuda.SMALL_LEVEL
    with ExitStack() as stack:
        stack.enter_context(reading_on(cupy.cuda.Device(device).id))
        if managed:
            pool = cupy.cuda.MemoryPool(cupy.cuda.malloc_managed)
            stack.callback(pool.free_all_blocks)
            stack.enter_context(cupy.cuda.using_allocator(pool.malloc))
        yield stack.enter_context(closing(cuda.CudaBackend(cupy, host, small_level)))
