"""Kernels that are the same few array operations wherever the arrays are."""

from collections.abc import Callable

from cpu_fallback.arrays import Floats, Int32s, Int64s
from cpu_fallback.protocol import Backend
from cpu_fallback.structures import Csr, Level


class DerivedKernels:
    def rewrite_rows(self: Backend, matrix: Csr, rewrite: Callable[[Backend, Csr], Csr]) -> Csr:
        return rewrite(self, matrix)

    def measure_rows(
        self: Backend, matrix: Csr, measure: Callable[[Backend, Csr], Floats]
    ) -> Floats:
        return self.download(measure(self, matrix))

    def first_totals(self: Backend, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
        if labels is not None:
            return self.sum_masses(masses, labels, count)
        if count == len(masses):
            return masses.copy()
        totals = self.xp.zeros((count, masses.shape[1]), self.xp.int64)
        totals[: len(masses)] = masses
        return totals

    def degrees(self, offsets: Int64s, indices: Int32s) -> Int64s:
        return offsets[1:] - offsets[:-1]

    def top_degree(self, level: Level) -> int:
        return int((level.ends - level.starts).max())
