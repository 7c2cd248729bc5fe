"""Load the compiled kernels, and call them. `src/binding.h` is the other half."""

import ctypes
import os
import struct
import threading
import weakref
from functools import cache

import numpy as np

from cpu_fallback.cpp_kernels.build import library_path

_INTEGER = struct.Struct("qqq").pack
_REAL = struct.Struct("qdq").pack
_ARGUMENT_BYTES = 24
_OUT_OF_MEMORY = 1
# NumPy's letter for the kind of number, and its bytes. A flag is an unsigned byte.
_TYPES = {
    np.dtype(name): ord(kind) << 8 | np.dtype(name).itemsize
    for name, kind in {"i4": "i", "i8": "i", "f8": "f", "u1": "u", "bool": "u"}.items()
}
_INTEGER_TYPE = _TYPES[np.dtype(np.int64)]
_REAL_TYPE = _TYPES[np.dtype(np.float64)]


class NotBuiltError(Exception):
    """The kernels cannot be used. The message says why."""


def open_library(variant: str) -> ctypes.CDLL:
    path = library_path(variant)
    if not path.exists():
        raise NotBuiltError(
            "the C++ kernels are not built; run `python -m cpu_fallback.cpp_kernels.build`"
        )
    try:
        library = ctypes.CDLL(str(path))
    except OSError as error:
        raise NotBuiltError(f"the C++ kernels cannot be loaded ({error}); reinstall") from error
    library.open_pool.restype = ctypes.c_void_p
    return library


@cache
def best_variant() -> str:
    return "avx2" if open_library("baseline").supports_avx2() else "baseline"


@cache
def best_library() -> ctypes.CDLL:
    return open_library(best_variant())


def packed(*arguments: object) -> bytes:
    """Flatten arguments for a kernel. The result does not keep the arrays alive.

    A tuple stands for a struct, and a list for a vector. Bytes have been packed before.
    """
    words = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            flags = argument.flags
            if not (flags.c_contiguous and flags.aligned):
                raise TypeError("a kernel needs contiguous and aligned arrays")
            words.append(_INTEGER(-_TYPES[argument.dtype], argument.ctypes.data, argument.size))
        elif isinstance(argument, float):
            words.append(_REAL(_REAL_TYPE, argument, 0))
        elif isinstance(argument, bytes):
            words.append(argument)
        elif isinstance(argument, tuple):
            words.append(packed(*argument))
        elif isinstance(argument, list):
            words.append(packed(len(argument), *argument))
        else:
            words.append(_INTEGER(_INTEGER_TYPE, argument, 0))
    return b"".join(words)


def _close_pool(library: ctypes.CDLL, address: ctypes.c_void_p, process: int) -> None:
    if process == os.getpid():  # After a fork, the threads that it would wait for are gone.
        library.close_pool(address)


class _Pool:
    """The threads of one caller. They end when the last reference to this goes."""

    def __init__(self, library: ctypes.CDLL, threads: int) -> None:
        self.process = os.getpid()
        self.address = ctypes.c_void_p(library.open_pool(threads))
        if not self.address:
            raise MemoryError("there is no memory for the threads")
        # At exit, another thread may still be in a kernel.
        weakref.finalize(self, _close_pool, library, self.address, self.process).atexit = False


class Kernels:
    """Calls kernels, which release the GIL. Each calling thread gets helpers of its own."""

    def __init__(self, threads: int) -> None:
        self._library = best_library()
        self._threads = threads
        self._of_thread = threading.local()

    def close(self) -> None:
        """End the helpers. A later call starts new ones."""
        self._of_thread = threading.local()

    def call(self, kernel: str, *arguments: object) -> int:
        """Run a kernel, and return its integer if it has one."""
        pool = getattr(self._of_thread, "pool", None)
        if pool is None or pool.process != os.getpid():
            pool = self._of_thread.pool = _Pool(self._library, self._threads)
        content = packed(*arguments)
        result = ctypes.c_int64()
        status = getattr(self._library, f"call_{kernel}")(
            pool.address, content, len(content) // _ARGUMENT_BYTES, ctypes.byref(result)
        )
        if status == _OUT_OF_MEMORY:
            raise MemoryError(f"there is no memory for the kernel {kernel}")
        if status:
            raise TypeError(f"the kernel {kernel} takes other arguments")
        return result.value
