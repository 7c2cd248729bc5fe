"""Passes over the nodes' labels, in NumPy."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Form
from cpu_fallback.numpy_kernels.store import HostArrays
from cpu_fallback.rows import PIECE, run_starts


class NumpyLabels(HostArrays):
    """See `LabelKernels` in ``cpu_fallback.contracts.backend``."""

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        totals = np.zeros((count, masses.shape[1]), np.int64)
        for column in range(masses.shape[1]):
            np.add.at(totals[:, column], labels, masses[:, column])
        return totals

    def singletons(self, size: int) -> Int32s:
        return np.arange(size, dtype=np.int32)

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        used = np.zeros(bound, bool)
        used[labels] = True
        ranks = np.cumsum(used, dtype=np.int32) - np.int32(1)
        return ranks[labels], int(np.count_nonzero(used))

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        return coarser.take(finer)

    def census(self, labels: Int32s, count: int) -> Int32s:
        firsts = np.full(count, len(labels), np.int32)
        np.minimum.at(firsts, labels, np.arange(len(labels), dtype=np.int32))
        return np.array([np.bincount(labels, minlength=count), firsts], np.int32)

    def count_members(self, labels: Int32s) -> Int32s:
        return self.census(labels, int(labels.max(initial=-1)) + 1)

    def contingency(self, first: Int32s, second: Int32s) -> tuple[Int64s, Int64s]:
        keys = first.astype(np.int64) << 32 | second
        keys.sort()  # np.unique would sort a copy.
        starts = run_starts(keys)
        return keys[starts], np.diff(starts, append=len(keys))

    def find_cells(self, first: Int32s, second: Int32s, keys: Int64s) -> Int32s:
        return np.searchsorted(keys, first.astype(np.int64) << 32 | second).astype(np.int32)

    def positions_above(self, values: Integers, bound: int) -> Int32s:
        return np.flatnonzero(values > bound).astype(np.int32)

    def penalty(self, totals: Integers, form: Form) -> int:
        total = 0
        for start in range(0, len(totals), PIECE):
            first = totals[start : start + PIECE, 0].astype(float)
            penalties = form.b00 * first**2
            if form.b01 or form.b11:
                second = totals[start : start + PIECE, -1].astype(float)
                penalties = penalties + 2 * form.b01 * first * second + form.b11 * second**2
            total += int(np.rint(penalties * form.unit).astype(np.int64).sum())
        return total
