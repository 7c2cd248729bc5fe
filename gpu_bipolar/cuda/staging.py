"""Copies to the device, in chunks through a small pinned buffer.

CuPy's own upload pins a whole array, rounded up to a power of two.
"""

from itertools import cycle
from typing import Self

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, ArrayModule, DeviceArray

# Origin: beside an H100, filling such a buffer took 1 ms, which is far longer than a call takes.
# Pinning it took 2 ms, so a larger one would slow small jobs.
CHUNK_BYTES = 1 << 22


class Staging:
    """Has two buffers, so that the host fills one while the device reads the other."""

    def __init__(self, cupy: ArrayModule) -> None:
        self._cupy = cupy
        self._buffers = cycle(
            (cupy.cuda.alloc_pinned_memory(CHUNK_BYTES), cupy.cuda.Event(disable_timing=True))
            for _ in range(2)
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The buffers go back to CuPy's pool, which may hand them out at once.
        self._cupy.cuda.get_current_stream().synchronize()

    def write(self, source: AnyArray, target: DeviceArray) -> None:
        """Start to copy a flat host array to a contiguous device array of its size."""
        step = CHUNK_BYTES // target.itemsize
        for start in range(0, len(source), step):
            chunk = source[start : start + step]
            buffer, was_read = next(self._buffers)
            was_read.synchronize()
            np.frombuffer(buffer, target.dtype, len(chunk))[:] = chunk
            place = target.data + start * target.itemsize
            place.copy_from_host_async(buffer.ptr, chunk.nbytes)
            was_read.record()


def to_device(cupy: ArrayModule, array: DeviceArray) -> DeviceArray:
    """Bring an array from the host or another GPU to the current one."""
    if isinstance(array, np.ndarray) and array.nbytes > CHUNK_BYTES:
        uploaded = cupy.empty(array.shape, array.dtype.newbyteorder("="))
        with Staging(cupy) as staging:
            staging.write(array.reshape(-1), uploaded)
        return uploaded
    if isinstance(array, cupy.ndarray) and array.device.id != cupy.cuda.Device().id:
        with array.device:  # CuPy copies only a contiguous array to another GPU.
            array = cupy.ascontiguousarray(array)
    return cupy.asarray(array)
