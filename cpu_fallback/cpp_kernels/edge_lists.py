"""The kernels of the readers, which number ids and sort lists of edges into matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.cpp_kernels.library import Kernels, floats, int32s, int64s

# So many ids are looked up on all threads, before one thread adds the new ones.
# Origin: set by hand on two cores. It changes no result.
_IDS_PER_ROUND = 1 << 19


class IdTable:
    """The ids that have been met, numbered from 0. The inputs of one job can share it."""

    def __init__(self) -> None:
        self._ascending = np.empty(0, np.int64)
        self._order = np.empty(0, np.int64)
        self._clear(4)

    def _clear(self, room: int) -> None:
        """Start again, with room for a power of two of ids. Half of the slots stay empty."""
        self._slots = np.zeros((2 * room, 2), np.int64)
        self._known = np.empty(room, np.int64)
        self._count = np.zeros(1, np.int64)

    def _add(self, kernels: Kernels, ids: Int64s) -> Int32s:
        codes = np.empty(len(ids), np.int32)
        done = 0
        while True:
            rest = ids[done:], codes[done:]
            done += kernels.call("add_ids", self._slots, rest, self._known, self._count)
            if done == len(ids):
                return codes
            known = self._known
            self._clear(2 * len(known))
            self._add(kernels, known)

    def codes_of(self, kernels: Kernels, ids: Int64s) -> Int32s:
        """Return the number of each id, new or not."""
        codes = np.empty(len(ids), np.int32)
        for first in range(0, len(ids), _IDS_PER_ROUND):
            span = slice(first, first + _IDS_PER_ROUND)
            kernels.call("look_up_ids", self._slots, ids[span], codes[span])
            unknown = first + np.flatnonzero(codes[span] < 0)
            codes[unknown] = self._add(kernels, ids[unknown])
        return codes

    def in_order(self) -> tuple[Int64s, Int64s]:
        """Return the ids in ascending order, and their numbers."""
        sorted_count = len(self._order)
        added = self._known[sorted_count : self._count[0]]
        order = np.argsort(added)
        if not sorted_count:
            self._ascending = added[order]
            self._order = order
        elif len(added):
            places = np.searchsorted(self._ascending, added[order])
            self._ascending = np.insert(self._ascending, places, added[order])
            self._order = np.insert(self._order, places, sorted_count + order)
        return self._ascending, self._order


class Terms(NamedTuple):
    """The listed values of those pairs whose value is not simply that of their one edge."""

    places: Int64s  # in the merged matrix
    directions: Int32s  # 1 if listed the other way round
    values: Floats


class EdgeListKernels:
    kernels: Kernels

    def number_integers(
        self, columns: Sequence[Int64s], table: IdTable
    ) -> tuple[Int64s, list[Integers]]:
        """Return the sorted distinct ids of some columns, and each column as places among them."""
        codes = [table.codes_of(self.kernels, int64s(column)) for column in columns]
        ids, numbers = table.in_order()
        is_used = np.zeros(len(ids), bool)
        for column in codes:
            self.kernels.call("mark_used", column, is_used)
        kept = np.flatnonzero(is_used[numbers])
        ranks = np.empty(len(ids), np.int32)
        ranks[numbers[kept]] = np.arange(len(kept))
        for column in codes:
            self.kernels.call("compose", ranks, column, column)
        return ids[kept], [*codes]

    def sort_entries(
        self,
        rows: Integers,
        columns: Integers,
        values: Floats,
        size: int,
        *,
        directions: int = 1,
        by_column: bool = True,
    ) -> Csr:
        """Sort entries by row and, unless told otherwise, by column. Repeats keep their order.

        With two directions, the indices are as `deal_entries` in sorting.cpp describes them.
        """
        entries = directions * len(rows)
        matrix = Csr(np.zeros(size + 1, np.int64), np.empty(entries, np.int32), np.empty(entries))
        pairs = int32s(rows), int32s(columns), floats(values)
        self.kernels.call("sort_entries", pairs, directions, by_column, matrix)
        return matrix

    def sort_both_ways(
        self, rows: Integers, columns: Integers, values: Floats, size: int, most_terms: int
    ) -> tuple[Csr, Terms] | None:
        """Return the canonical matrix that has each edge in both directions, and its `Terms`.

        Return None if there are too many terms.
        """
        matrix = self.sort_entries(rows, columns, values, size, directions=2)
        terms = Terms(
            np.empty(most_terms, np.int64), np.empty(most_terms, np.int32), np.empty(most_terms)
        )
        count = self.kernels.call("merge_repeats", matrix, terms)
        if count < 0:
            return None
        kept = matrix.offsets[-1]
        merged = Csr(matrix.offsets, matrix.indices[:kept], matrix.values[:kept])
        return merged, each_array(lambda column: column[:count], terms)
