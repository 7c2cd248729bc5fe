"""Number ids and build matrices from columns of edges, without a visit to the host.

Reductions here take contiguous arrays and keep their type. CuPy ships those compiled, and needs
seconds to compile any other.
"""

from dataclasses import replace
from weakref import WeakValueDictionary

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray, Floats, Int64s
from cpu_fallback.contracts.matrices import Csr, Pending, Resident
from gpu_bipolar.cuda.launch import Kernels, Marks, mask_of, new_marks, program
from gpu_bipolar.cuda.staging import to_device

_LAST_KEY = 2**63 - 1
_SAMPLED_ROWS = 256
# By count and checksum. Sources mostly have the graph's ids, which then come to the host once.
_known_ids: WeakValueDictionary[tuple[int, int], Int64s] = WeakValueDictionary()


class Assembler:
    def __init__(self, cupy: ArrayModule) -> None:
        self._cupy = cupy
        self._kernels = Kernels(cupy, program("core"))

    def typed(self, array: DeviceArray, kind: str, *, copy: bool = False) -> DeviceArray:
        """Return a contiguous array on this device. A host array goes up in its own type."""
        return to_device(self._cupy, array).astype(kind, order="C", copy=copy)

    def uniform(self, value: float, count: int) -> Floats:
        """Return equal values that take no memory."""
        return self._cupy.broadcast_to(self._cupy.asarray(np.full(1, value, float)), (count,))

    def offsets_ascend(self, offsets: DeviceArray, entries: int) -> bool:
        damaged = self._cupy.zeros(1, "int32")
        size = len(offsets) - 1
        self._kernels.launch(
            "check_offsets", size, self.typed(offsets, "int64"), size, entries, damaged
        )
        return not damaged.get()[0]

    def unless_equal(self, values: DeviceArray) -> tuple[DeviceArray | float, float, float]:
        """Return the values, or one number if they are all equal; and their extremes."""
        whole = self.typed(values, "float64")
        if len(values):
            low = float(whole.min())
            high = float(whole.max())
        else:
            low = 0.0
            high = 0.0
        return low if low == high else values, low, high

    def count_nonzero(self, matrix: DeviceArray) -> int:
        """Estimate from some rows. Where even that does not fit, assume that all cells count."""
        try:
            rows = matrix[:: len(matrix) // _SAMPLED_ROWS + 1]
            return len(self._cupy.flatnonzero(rows)) * len(matrix) // max(len(rows), 1)
        except MemoryError:
            return int(matrix.size)

    def seems_two_way(self, pattern: tuple[DeviceArray, ...], *, listed: bool) -> bool:
        """Guess whether each pair is there in both directions: then the two ends sum alike."""
        rows, columns = (int(self.typed(array, "int64").sum()) for array in pattern)
        if not listed:  # so far, that is the sum of the offsets
            rows = (len(pattern[0]) - 1) * len(pattern[1]) - rows
        return (rows - columns) % 2**64 == 0

    def marked_runs(self, keys: Int64s, last: int = _LAST_KEY) -> Marks:
        """Mark the runs of equal keys, up to `last`."""
        marks = new_marks(self._cupy, len(keys))
        self._kernels.launch("mark_runs", len(keys), keys, len(keys), last, marks)
        return marks.finished(self._cupy)

    def runs(self, keys: Int64s, last: int = _LAST_KEY) -> tuple[Marks, int]:
        """Mark and count those runs."""
        marks = self.marked_runs(keys, last)
        return marks, marks.total()

    def _distinct(self, keys: Int64s) -> tuple[Int64s, Int64s]:
        """Return the distinct keys and their checksum. The keys get sorted."""
        keys.sort()
        marks, count = self.runs(keys)
        found = self._cupy.empty(count, "int64"), self._cupy.zeros(1, "int64")
        self._kernels.launch("distinct_keys", len(keys), keys, len(keys), marks, found)
        return found

    def ids_of(self, columns: list[DeviceArray]) -> Int64s:
        """Return the sorted distinct values of some columns, on the host."""
        parts = [self._distinct(self.typed(column, "int64", copy=True))[0] for column in columns]
        joined = self._cupy.empty(sum(map(len, parts)), "int64")
        end = 0
        for part in parts:
            joined[end : end + len(part)] = part
            end += len(part)
        ids, checksum = self._distinct(joined)
        name = (len(ids), int(checksum[0]))
        known = _known_ids.get(name)
        if known is not None:
            return known
        low = int(ids[0])
        high = int(ids[-1])
        if high - low + 1 == len(ids):
            known = np.arange(low, high + 1)
        else:
            known = self._cupy.asnumpy(ids)
        known.setflags(write=False)
        return _known_ids.setdefault(name, known)

    def positions_in(self, ids: Int64s, column: DeviceArray) -> Int64s:
        return self._cupy.searchsorted(self.typed(ids, "int64"), self.typed(column, "int64"))

    def _pattern(
        self, keys: Int64s, marks: Marks | None, stored: int, size: int
    ) -> tuple[Int64s, DeviceArray]:
        """Return the offsets and the indices of the marked keys, or of all without marks."""
        count = len(keys)
        pattern = self._cupy.empty(size + 1, "int64"), self._cupy.empty(stored, "int32")
        self._kernels.launch(
            "write_pattern", max(count, size + 1), keys, count, marks or (0, 0), size, pattern
        )
        return pattern

    def _keys(self, ends: tuple[DeviceArray, DeviceArray], pending: Pending) -> tuple[Int64s, bool]:
        """Return the key of each edge, and whether some edge is a loop."""
        cupy = self._cupy
        count = len(ends[0])
        ids = pending.data.ids
        if ids is not None and ids[0] == 0 and ids[-1] == len(ids) - 1:
            ids = None
        maps = [
            to_device(cupy, np.empty(0, np.int64) if table is None else table)
            for table in (ids, pending.positions)
        ]
        keys = cupy.zeros(count, "int64")
        has_loops = cupy.zeros(1, "int32")
        for end in ends:
            lookups = [(table, len(table)) for table in maps]
            self._kernels.launch("add_end", count, self.typed(end, "int64"), count, *lookups, keys)
        self._kernels.launch(
            "sift_keys", count, keys, count, pending.size, pending.data.halved, has_loops
        )
        return keys, bool(has_loops.get()[0])

    def _sort(self, keys: Int64s, weights: DeviceArray | float) -> Floats:
        """Sort the keys in place, and return their weights in the same order."""
        if isinstance(weights, float):
            keys.sort()
            return self.uniform(weights, len(keys))
        order = self._cupy.argsort(keys)
        keys[:] = keys[order]
        return self.typed(weights, "float64")[order]

    def in_rows(self, data: Resident) -> Resident:
        """Group listed edges by their first endpoints, which leaves four bytes of ids per edge."""
        first, second = data.pattern
        keys, has_loops = self._keys((first, second), Pending(data, None, data.size, 1.0))
        terms = self._sort(keys, data.values)
        pattern = self._pattern(keys, None, len(keys), data.size)
        values = data.values if isinstance(data.values, float) else terms
        return replace(
            data, layout="rows", pattern=pattern, values=values, ids=None, has_loops=has_loops
        )

    def from_edges(
        self, ends: tuple[DeviceArray, DeviceArray], weights: DeviceArray | float, pending: Pending
    ) -> Csr:
        """Sum repeats, to the same bits as the host does."""
        cupy = self._cupy
        size = pending.size
        keys, has_loops = self._keys(ends, pending)
        terms = self._sort(keys, weights)
        marks, stored = self.runs(keys, (size << 32) - 1)
        if pending.data.halved:
            listed = int(cupy.searchsorted(keys, cupy.asarray(np.full(1, size << 32)))[0])
        else:
            listed = len(keys)
        pattern = self._pattern(keys, marks, stored, size)
        if isinstance(weights, float):
            if stored == listed and not (has_loops and pending.loop_factor != 1):
                return Csr(*pattern, terms[:stored])
        elif listed - stored > 1:  # from three terms on, their order matters
            order = cupy.argsort(terms)
            terms = terms[order[cupy.argsort(keys[order])]]
        values = cupy.empty(stored, "float64")
        summed = terms, mask_of(terms), pending.loop_factor, values
        self._kernels.launch("sum_runs", len(keys), keys, len(keys), marks, summed)
        return Csr(*pattern, values)

    def transposed_pattern(self, matrix: Csr) -> tuple[Int64s, DeviceArray]:
        count = len(matrix.indices)
        keys = self._cupy.empty(count, "int64")
        self._kernels.launch("transposed_keys", count, matrix[:2], matrix.size, count, keys)
        keys.sort()
        return self._pattern(keys, None, count, matrix.size)
