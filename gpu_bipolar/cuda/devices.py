"""Open a GPU, and turn its failures into clear errors."""

import importlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from cpu_fallback.arrays import ArrayModule
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.protocol import Backend
from gpu_bipolar._common.errors import BackendError
from gpu_bipolar.cuda import backend as cuda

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


def count_devices(cupy: ArrayModule) -> int:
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
