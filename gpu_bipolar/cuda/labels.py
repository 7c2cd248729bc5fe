"""The launches of `labels.cu`."""

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Form
from gpu_bipolar.cuda.launch import (
    accumulated,
)
from gpu_bipolar.cuda.store import DeviceArrays


class CudaLabels(DeviceArrays):
    """See `LabelKernels` in ``cpu_fallback.contracts.backend``."""

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        size, width = masses.shape
        totals = self.xp.zeros((count, width), self.xp.int64)
        self._core.launch("sum_masses", size * width, masses, width, labels, size, totals)
        return totals

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        ranks = self.xp.zeros(bound + 1, self.xp.int32)
        self._core.launch("mark_used", len(labels), labels, len(labels), ranks[1:])
        return self.compose(accumulated(self.xp, ranks), labels), int(ranks[-1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        composed = self.xp.empty(len(finer), self.xp.int32)
        self._core.launch("compose", len(finer), coarser, finer, len(finer), composed)
        return composed

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = self.xp.zeros((2, count), self.xp.int32)
        self._core.launch("census", len(labels), labels, len(labels), count, found)
        self._core.launch("count_back", count, found[1], count, len(labels))
        return found

    def penalty(self, totals: Int64s, form: Form) -> int:
        count, width = totals.shape
        total = self.xp.zeros(1, self.xp.int64)
        self._core.launch("sum_penalties", count, totals, width, count, form, total)
        return int(total[0])
