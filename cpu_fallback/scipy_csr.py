"""Between our matrices and SciPy's, without copying where the types allow."""

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Integers
from cpu_fallback.contracts.matrices import Csr


def as_scipy(matrix: Csr) -> sparse.csr_array:
    # SciPy would widen the indices to the type of the offsets.
    narrow = len(matrix.indices) < 2**31
    offsets: Integers = matrix.offsets
    if narrow:
        offsets = offsets.astype(np.int32)
    return sparse.csr_array((matrix.values, matrix.indices, offsets), shape=(matrix.size,) * 2)


def from_scipy(matrix: sparse.csr_array) -> Csr:
    stored = matrix.indptr[-1]
    return Csr(
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices[:stored], np.int32),
        np.ascontiguousarray(matrix.data[:stored], np.float64),
    )
