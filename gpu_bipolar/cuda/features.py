"""The launches that pass over the nodes' features."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Floats, Integers, each_array
from cpu_fallback.contracts.features import UNIT, Nearest, Ranking, Rows
from cpu_fallback.rows import from_scipy
from gpu_bipolar.cuda.launch import BLOCK, TILE_ROWS, WARP, Kernels, packed, program
from gpu_bipolar.cuda.store import DeviceArrays

# These only cut the work into batches.
_MULTIPLICATIONS_PER_BATCH = 1 << 41  # so that Python sees Ctrl-C
_MOST_CELLS = 1 << 28  # of a batch's heaps, or of its products of sparse rows
_BYTES_PER_CELL = 32  # so that they take no more than half of the free memory
_FLOAT_ERROR = 2.0**-23  # of one operation, twice over

# From the struct `Search` and the number of its rows, to filled heaps.
_Searcher: TypeAlias = Callable[[AnyArray, int], None]


class CudaFeatures(DeviceArrays):
    """See `FeatureKernels` in ``cpu_fallback.contracts.backend``."""

    def _dense_searcher(self, kernels: Kernels, vectors: Floats, ranking: Ranking) -> _Searcher:
        width = vectors.shape[1]
        held = self.upload(vectors.astype(np.float32, order="C"))
        # It covers the rounding of each sum and of the bar that it is compared with, and the noise.
        slack = (
            int((width + 4) * _FLOAT_ERROR * UNIT**2)
            + int(ranking.noise.max()) // ranking.spread
            + 1
        )

        def search(struct: AnyArray, count: int) -> None:
            threads = -(-count // TILE_ROWS) * BLOCK
            kernels.launch("nearest_of_dense", threads, struct, held, width, slack)

        return search

    def _sparse_searcher(self, kernels: Kernels, vectors: Rows) -> _Searcher:
        by_row = each_array(self.upload, from_scipy(vectors))
        by_column = each_array(self.upload, from_scipy(vectors.T.tocsr()))

        def search(struct: AnyArray, count: int) -> None:
            products = self.xp.zeros((count, vectors.shape[0]), "int64")
            kernels.launch("sparse_products", count * BLOCK, struct, by_row, by_column, products)
            kernels.launch("nearest_of_products", count * WARP, struct, products)

        return search

    def nearest(self, vectors: Rows, rows: Integers, ranking: Ranking) -> Iterator[Nearest]:
        size, width = vectors.shape
        wanted, spread, noise = ranking
        kernels = Kernels(self.xp, program("neighbours"))
        if isinstance(vectors, np.ndarray):
            search = self._dense_searcher(kernels, vectors, ranking)
            # Fewer rows would leave multiprocessors idle.
            step = max(
                _MULTIPLICATIONS_PER_BATCH // (size * width), kernels.most_blocks * TILE_ROWS // 4
            )
            cells_a_row = wanted
        else:
            search = self._sparse_searcher(kernels, vectors)
            step = size
            cells_a_row = wanted + size
        cells = min(self.free_memory() // _BYTES_PER_CELL, _MOST_CELLS)
        step = max(min(step, cells // cells_a_row), 1)
        noise_on_device = self.upload(noise)
        for first in range(0, len(rows), step):
            batch = rows[first : first + step]
            shape = (len(batch), wanted)
            numbers = self.upload(batch.astype(np.int32))
            heaps = self.xp.empty(shape, "int64"), self.xp.empty(shape, "int32")
            struct = packed(numbers, len(batch), size, wanted, spread, noise_on_device, heaps)
            search(struct, len(batch))
            scores, others = self.download_all(heaps)
            products = (scores - noise[(batch[:, None] + others) % size]) // spread
            order = np.argsort(others, axis=1)
            yield Nearest(
                np.take_along_axis(others, order, axis=1),
                np.take_along_axis(products, order, axis=1).astype(float),
            )
