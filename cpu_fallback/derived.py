"""Kernels that are the same few array operations wherever the arrays are."""

from collections.abc import Callable

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, each_array, to_host
from cpu_fallback.contracts.backend import LabelKernels, MatrixKernels
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.contracts.rules import mix
from cpu_fallback.rows import entries_of, pieces, segment_sums


class DerivedKernels:
    """See ``cpu_fallback.contracts.backend`` for what each kernel does."""

    def rewrite_rows(
        self: MatrixKernels, matrix: Csr, rewrite: Callable[[MatrixKernels, Csr], Csr]
    ) -> Csr:
        return rewrite(self, matrix)

    def measure_rows(
        self: MatrixKernels, matrix: Csr, measure: Callable[[MatrixKernels, Csr], Floats]
    ) -> Floats:
        return self.download(measure(self, matrix))

    def first_totals(
        self: LabelKernels, masses: Int64s, labels: Int32s | None, count: int
    ) -> Int64s:
        if labels is not None:
            return self.sum_masses(masses, labels, count)
        if count == len(masses):
            return masses.copy()
        totals = self.xp.zeros((count, masses.shape[1]), self.xp.int64)
        totals[: len(masses)] = masses
        return totals

    def degrees(self, offsets: Int64s, indices: Int32s) -> Int64s:
        return offsets[1:] - offsets[:-1]

    def digest(self, matrix: Csr) -> int:
        matrix = each_array(to_host, matrix)
        total = 0
        for first, last in pieces(matrix.offsets):
            rows, columns, values = entries_of(matrix, np.arange(first, last))
            pairs = (rows << 32 | columns).view(np.uint64)
            total += int(mix(mix(pairs) + values.view(np.uint64)).sum())
        return total % 2**64

    def row_checksums(self, matrix: Csr, keys: Int64s) -> Int64s:
        matrix = each_array(to_host, matrix)
        checksums = np.zeros(matrix.size, np.int64)
        for first, last in pieces(matrix.offsets):
            _, columns, values = entries_of(matrix, np.arange(first, last))
            words = (values.view(np.int64) & ~0xFFFFFFFF | keys[columns]).view(np.uint64)
            terms = (mix(words).view(np.int64) & ~0xFFFFFFFF | 1) * (values != 0)
            bounds = matrix.offsets[first : last + 1] - matrix.offsets[first]
            checksums[first:last] = segment_sums(terms, bounds)
        return checksums
