"""Load the compiled kernels, and call them with the arrays that they need.

`src/binding.h` is the other half.
"""

import ctypes
import os
import threading
import weakref
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import AnyArray, Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr, Level
from cpu_fallback.cpp_kernels.build import library_path

# These fill `PythonApi` in python_api.h.
_PYTHON_API = (
    "PyTuple_Type", "PyObject_IsInstance", "PyTuple_Size", "PyTuple_GetItem", "PyLong_AsLongLong",
    "PyFloat_AsDouble", "PyObject_GetBuffer", "PyBuffer_Release", "PyErr_Occurred", "PyErr_Clear",
    "PyEval_SaveThread", "PyEval_RestoreThread",
)  # fmt: skip
_OUT_OF_MEMORY = 1


class NotBuiltError(Exception):
    """The kernels cannot be used. The message says why."""


def open_library(variant: str) -> ctypes.PyDLL:
    path = library_path(variant)
    if not path.exists():
        raise NotBuiltError(
            "the C++ kernels are not built; run `python -m cpu_fallback.cpp_kernels.build`"
        )
    try:
        library = ctypes.PyDLL(str(path))
    except OSError as error:
        raise NotBuiltError(f"the C++ kernels cannot be loaded ({error}); reinstall") from error
    library.open_pool.restype = ctypes.c_void_p
    addresses = [ctypes.cast(ctypes.pythonapi[name], ctypes.c_void_p) for name in _PYTHON_API]
    library.use_python((ctypes.c_void_p * len(addresses))(*addresses))
    return library


@cache
def best_variant() -> str:
    return "avx2" if open_library("baseline").supports_avx2() else "baseline"


@cache
def best_library() -> ctypes.PyDLL:
    return open_library(best_variant())


def _close_pool(library: ctypes.PyDLL, address: ctypes.c_void_p, process: int) -> None:
    if process == os.getpid():  # After a fork, the threads that it would wait for are gone.
        library.close_pool(address)


class _Pool:
    """The threads of one caller. They end when the last reference to this goes."""

    def __init__(self, library: ctypes.PyDLL, threads: int) -> None:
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
        """Run a kernel, and return its integer if it has one. Tuples only group the arguments."""
        pool = getattr(self._of_thread, "pool", None)
        if pool is None or pool.process != os.getpid():
            pool = self._of_thread.pool = _Pool(self._library, self._threads)
        result = ctypes.c_int64()
        status = getattr(self._library, f"call_{kernel}")(
            pool.address, ctypes.py_object(arguments), ctypes.byref(result)
        )
        if status == _OUT_OF_MEMORY:
            raise MemoryError(f"there is no memory for the kernel {kernel}")
        if status:
            raise TypeError(f"the kernel {kernel} takes other arguments")
        return result.value


def typed(array: AnyArray, kind: type) -> NDArray[Any]:
    array = np.ascontiguousarray(array, kind)
    return array if array.flags.aligned else array.copy()


def int32s(array: AnyArray) -> Int32s:
    return typed(array, np.int32)


def int64s(array: AnyArray) -> Int64s:
    return typed(array, np.int64)


def floats(array: AnyArray) -> Floats:
    return typed(array, np.float64)


def typed_matrix(matrix: Csr) -> Csr:
    return Csr(int64s(matrix.offsets), int32s(matrix.indices), floats(matrix.values))


def typed_level(level: Level) -> Level:
    starts, ends, targets, weights, masses = level
    return Level(int64s(starts), int64s(ends), int32s(targets), int64s(weights), int64s(masses))
