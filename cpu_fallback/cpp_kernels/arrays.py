"""Arrays as the kernels need them: contiguous, aligned, and of one type. Most are so already."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import AnyArray, Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr, Level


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
