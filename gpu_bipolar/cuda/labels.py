"""The launches of `labels.cu`."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Form
from gpu_bipolar.cuda.launch import (
    accumulated,
    new_marks,
)
from gpu_bipolar.cuda.store import DeviceArrays

# Fetching so many at once mostly spares a wait for their number. Origin of both: guesses.
_GUESSED_COMMUNITIES = 64
_GUESSED_CELLS = 1024  # of a contingency table


class CudaLabels(DeviceArrays):
    """See `LabelKernels` in ``cpu_fallback.contracts.backend``."""

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        size, width = masses.shape
        totals = self.xp.zeros((count, width), self.xp.int64)
        self._core.launch("sum_masses", size * width, masses, width, labels, size, totals)
        return totals

    def singletons(self, size: int) -> Int32s:
        return self.xp.arange(size, dtype=self.xp.int32)

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        ranks = self.xp.zeros(bound + 1, self.xp.int32)
        self._core.launch("mark_used", len(labels), labels, len(labels), ranks[1:])
        ranks = accumulated(self.xp, ranks)
        return self.compose(ranks, labels), int(ranks[-1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        composed = self.xp.empty(len(finer), self.xp.int32)
        self._core.launch("compose", len(finer), coarser, finer, len(finer), composed)
        return composed

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = self.xp.zeros((2, count), self.xp.int32)
        self._core.launch("census", len(labels), labels, len(labels), count, found)
        self._core.launch("count_back", count, found[1], count, len(labels))
        return found

    def count_members(self, labels: Int32s) -> Int32s:
        size = len(labels)
        room = min(size, _GUESSED_COMMUNITIES)
        while True:
            on_device = self.xp.zeros(2 * room + 1, self.xp.int32)
            self._core.launch("census_so_far", size, labels, size, room, on_device)
            found = self.download(on_device)
            count = int(found[-1])
            if count <= room:
                sizes, from_end = found[:-1].reshape(2, room)[:, :count]
                return np.array([sizes, size - from_end])
            room = count

    def contingency(self, first: Int32s, second: Int32s) -> tuple[Int64s, Int64s]:
        size = len(first)
        keys = self.xp.empty(size, self.xp.int64)
        self._core.launch("cell_keys", size, first, second, size, keys)
        keys.sort()
        marks = self._assembler.marked_runs(keys)
        cells = self.xp.zeros((size, 2), self.xp.int64)
        self._core.launch("list_runs", size, keys, size, marks, cells)
        (count,), found = self.download_all([marks.before[-1:], cells[:_GUESSED_CELLS]])
        if count > len(found):
            found = self.download(cells[:count])
        distinct, starts = found[:count].T
        return distinct, np.diff(starts, append=size)

    def find_cells(self, first: Int32s, second: Int32s, keys: Int64s) -> Int32s:
        size = len(first)
        cells = self.xp.empty(size, self.xp.int32)
        self._core.launch(
            "find_cells", size, first, second, size, self.upload(keys), len(keys), cells
        )
        return cells

    def positions_above(self, values: Integers, bound: int) -> Int32s:
        size = len(values)
        marks = new_marks(self.xp, size)
        column = values, values.strides[0], values.itemsize, size
        self._core.launch("mark_above", size, column, bound, marks)
        marks = marks.finished(self.xp)
        positions = self.xp.empty(marks.total(), self.xp.int32)
        self._core.launch("list_marked", size if len(positions) else 0, marks, size, positions)
        return positions

    def penalty(self, totals: Int64s, form: Form) -> int:
        count, width = totals.shape
        total = self.xp.zeros(1, self.xp.int64)
        self._core.launch("sum_penalties", count, totals, width, count, form, total)
        return int(total[0])
