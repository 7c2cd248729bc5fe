"""Unordered pairs of nodes, and the symmetric matrices on them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import Floats, Integers


def symmetric_matrix(
    size: int, firsts: Integers, seconds: Integers, values: Floats
) -> sparse.csr_array:
    """Mirror sorted pairs above the diagonal, dropping zeros."""
    if not len(values):
        return sparse.csr_array((size, size))
    offsets = np.searchsorted(firsts, np.arange(size + 1, dtype=firsts.dtype))
    upper = sparse.csr_array(
        (values, seconds, offsets.astype(np.int32 if len(values) < 2**31 else np.int64)),
        (size, size),
    )
    return upper + upper.T


def distinct_pairs(rows: Integers, columns: Integers) -> tuple[Integers, Integers]:
    """Return pairs once each, sorted and above the diagonal."""
    keys = np.minimum(rows, columns).astype(np.int64) << 32 | np.maximum(rows, columns)
    keys = keys[rows != columns]
    keys.sort()
    keys = keys[np.diff(keys, prepend=-1) != 0]
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


def entries_at(matrix: sparse.csr_array, rows: Integers, columns: Integers) -> NDArray[Any]:
    if not len(rows):
        return np.empty(0, matrix.dtype)
    return np.asarray(matrix[rows, columns]).ravel()
