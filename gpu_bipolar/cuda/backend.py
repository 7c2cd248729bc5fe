"""The CUDA backend: thin launchers over CuPy arrays."""

from collections.abc import Callable

import numpy as np

from cpu_fallback.contracts.arrays import (
    Floats,
    Int32s,
    each_array,
)
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import (
    Level,
    Rows,
)
from cpu_fallback.derived import DerivedKernels
from cpu_fallback.scipy_csr import from_scipy
from gpu_bipolar.cuda.launch import (
    BLOCK,
    Kernels,
    program,
)
from gpu_bipolar.cuda.levels import CudaLevels
from gpu_bipolar.cuda.matrices import CudaMatrices
from gpu_bipolar.cuda.sampling import CudaShapley

# The host finishes a level of up to so many nodes and entries, in less time than its launches take.
# Origin: an estimate from counted launches; no GPU has been timed.
SMALL_LEVEL = 1 << 16


class CudaBackend(CudaMatrices, CudaLevels, CudaShapley, DerivedKernels):
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    def backend_for(self, level: Level) -> Backend:
        work = level.size + len(level.targets)
        if work <= self._small_level:
            return self._host_backend(work)
        return self

    def multiplier(self, vectors: Rows) -> Callable[[Int32s], Floats]:
        size, width = vectors.shape
        kernels = Kernels(self.xp, program("products"))
        dense = isinstance(vectors, np.ndarray)
        if dense:
            held: tuple[object, ...] = self.upload(np.ascontiguousarray(vectors.T)), size, width
        else:
            both = map(from_scipy, (vectors, vectors.T.tocsr()))
            held = *(each_array(self.upload, matrix) for matrix in both), size

        def multiply(rows: Int32s) -> Floats:
            products = self.xp.zeros((len(rows), size), self.xp.float64)
            if dense:
                name = "dense_products"
                threads = size
            else:
                name = "sparse_products"
                threads = BLOCK
            kernels.launch(name, len(rows) * threads, held, rows, len(rows), products)
            return products

        return multiply
