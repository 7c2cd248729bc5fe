"""A pool of the job's own over another library's allocator.

Importing cuDF gives CuPy the allocator of RMM. By default that calls `cudaMalloc` for every array,
and waits for the device as it frees one.
"""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray

# Origin: counted on the GPU emulator. Without this rule the peak is up to 30% higher.
_LARGE_DIVISOR = 4  # A new block is large from this fraction of what the pool holds.
_LEAST_BLOCK = 1 << 17  # Small arrays share a block of so many bytes. Origin: a guess.


class JobPool:
    """Keeps freed blocks for later arrays. It is an allocator for CuPy."""

    def __init__(self, cupy: ArrayModule, allocate: Callable[[int], DeviceArray]) -> None:
        owner = weakref.proxy(self)

        def allocate_block(size: int) -> DeviceArray:
            # No idle block was large enough, so they would only add to the peak.
            if size * _LARGE_DIVISOR >= owner._pool.total_bytes():
                owner.release()
            return allocate(size)

        self._pool = cupy.cuda.MemoryPool(allocate_block)

    def __call__(self, size: int) -> DeviceArray:
        try:
            if self._pool.free_bytes() < size < _LEAST_BLOCK:
                self._pool.malloc(_LEAST_BLOCK)  # It is idle at once, and the pool splits it.
            return self._pool.malloc(size)
        except MemoryError:
            # CuPy's pool tries again only after CUDA's own error, and RMM raises another.
            self.release()
            return self._pool.malloc(size)

    def release(self) -> None:
        self._pool.free_all_blocks()


def is_pooled(cupy: ArrayModule) -> bool:
    allocator = cupy.cuda.get_allocator()
    owner = getattr(allocator, "__self__", allocator)
    return isinstance(owner, cupy.cuda.MemoryPool | cupy.cuda.MemoryAsyncPool | JobPool)


@contextmanager
def pooling(cupy: ArrayModule) -> Iterator[None]:
    """Pool this thread's allocations, unless they are pooled already or the user wants no pool.

    `cupy.cuda.set_allocator(None)` says so. A sanitizer needs that to see the bounds of each array.
    """
    if is_pooled(cupy) or cupy.cuda.get_allocator() is cupy.cuda.memory._malloc:
        yield
        return
    pool = JobPool(cupy, cupy.cuda.get_allocator())
    try:
        with cupy.cuda.using_allocator(pool):
            yield
    finally:
        pool.release()
