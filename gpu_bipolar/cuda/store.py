"""Arrays on a GPU, and the way to and from the host."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray, Element
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.rows import offsets_of
from gpu_bipolar.cuda.edges import Assembler
from gpu_bipolar.cuda.launch import Kernels, program
from gpu_bipolar.cuda.staging import to_device
from gpu_bipolar.cuda.sweeper import DegreeSurvey

# Bytes taken to be free in a pool that is not CuPy's, such as RMM's. Origin: a guess.
_LEAST_ELSEWHERE = 1 << 28
# Up to so many bytes, a wait costs more than copying on the device first. Origin: a guess.
_MOST_GATHERED = 1 << 21


class DeviceArrays:
    """See `ArrayStore` in ``cpu_fallback.contracts.backend``."""

    name = "cuda"

    def __init__(self, cupy: ArrayModule, host: Callable[[], Backend], small_level: int) -> None:
        """`host` opens a CPU backend that finishes levels up to `small_level`."""
        self.xp = cupy
        self._host = host
        self._small_level = small_level
        self._held = ExitStack()
        self._core = Kernels(cupy, program("core"))
        self._moves = Kernels(cupy, program("moves"))
        self._assembler = Assembler(cupy)
        self._degree_survey = DegreeSurvey(cupy, self._moves)

    def close(self) -> None:
        self._held.close()

    @property
    def owns_pool(self) -> bool:
        """Whether memory comes from CuPy's pool. What RMM or managed memory can give is unknown."""
        return bool(self.xp.cuda.get_allocator() == self.xp.get_default_memory_pool().malloc)

    def free_memory(self) -> int:
        free = self.xp.cuda.Device().mem_info[0]
        pool = self.xp.get_default_memory_pool()
        if not self.owns_pool:
            return int(max(free, _LEAST_ELSEWHERE))
        free = free + pool.free_bytes()
        limit = pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        array = to_device(self.xp, array)
        if array.strides == (0,):
            return array
        return self.xp.ascontiguousarray(array)

    @cached_property
    def _host_backend(self) -> Backend:
        """A CPU backend, which is closed with this one."""
        return self._held.enter_context(closing(self._host()))

    def download(self, array: NDArray[Element]) -> NDArray[Element]:
        if not array.size:
            return np.empty(array.shape, array.dtype)  # without waiting for the device
        on_device: DeviceArray = array
        return on_device.get()

    def download_all(self, arrays: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
        bounds = offsets_of(np.array([-(-array.nbytes // 8) * 8 for array in arrays], np.int64))
        if len(arrays) < 2 or bounds[-1] > _MOST_GATHERED:
            return list(map(self.download, arrays))
        gathered = self.xp.zeros(int(bounds[-1]), "uint8")  # Its gaps are copied too.
        for array, start in zip(arrays, bounds.tolist(), strict=False):
            if array.nbytes:
                whole = self.xp.ascontiguousarray(array)
                (gathered.data + start).copy_from_device_async(whole.data, whole.nbytes)
        content = gathered.get()
        return [
            content[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
            for array, start in zip(arrays, bounds, strict=False)
        ]
