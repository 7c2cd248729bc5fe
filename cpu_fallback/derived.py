"""Kernels that are the same few array operations wherever the arrays are."""

from cpu_fallback.arrays import ArrayModule, Int32s, Int64s, Integers
from cpu_fallback.structures import Level


class DerivedKernels:
    xp: ArrayModule

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Int64s:
        raise NotImplementedError

    def first_totals(self, masses: Int64s, labels: Int32s | None, count: int) -> Int64s:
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
