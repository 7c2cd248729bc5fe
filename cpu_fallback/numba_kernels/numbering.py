"""Number whole ids of any size, through a hash table."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.schedule import GOLDEN
from cpu_fallback.numba_kernels.support import bit_length, helper, index, kernel, prefetch

_AHEAD = 32  # Origin: set by hand on `benchmarks.sources`. It changes no result.
UNKNOWN = -1


def _new_table(ids: int) -> Int64s:
    """Give slots that so many ids leave half empty. Each holds an id, and 1 + its number or 0."""
    return np.zeros((2 << max(ids - 1, 1).bit_length(), 2), np.int64)


@helper
def _first_slot(table: Int64s, node: int) -> np.uint64:
    word = index(node) * GOLDEN
    return index((word ^ word >> index(32)) * GOLDEN >> index(65 - bit_length(index(len(table)))))


@helper
def _slot_of(table: Int64s, ids: Int64s, place: int) -> np.uint64:
    """Find the slot that has the id at some place, or else the empty one that would get it."""
    prefetch(table, 2 * np.int64(_first_slot(table, ids[index(min(place + _AHEAD, len(ids) - 1))])))
    node = ids[index(place)]
    slot = _first_slot(table, node)
    while table[slot, 0] != node and table[slot, 1] != 0:
        slot = (slot + index(1)) & index(len(table) - 1)
    return slot


@kernel
def look_up(table: Int64s, ids: Int64s, codes: Int32s) -> None:
    """Give each id its number, or UNKNOWN. Several threads may do so at once."""
    for place in range(len(ids)):
        codes[place] = table[_slot_of(table, ids, place), 1] - 1


@kernel
def _add(table: Int64s, ids: Int64s, codes: Int32s, known: Int64s, count: int) -> tuple[int, int]:
    """Number ids as they come, after the `count` that the table has and `known` lists.

    It stops when `known` is full. Give the place that it reached, and the new count.
    """
    for place in range(len(ids)):
        slot = _slot_of(table, ids, place)
        if table[slot, 1] == 0:
            if count == len(known):
                return place, count
            known[count] = ids[place]
            count += 1
            table[slot, 0] = ids[place]
            table[slot, 1] = count
        codes[place] = table[slot, 1] - 1
    return len(ids), count


class IdTable:
    """The ids that have been met, numbered from 0. The inputs of one job can share it."""

    def __init__(self) -> None:
        self._ascending = np.empty(0, np.int64)
        self._order = np.empty(0, np.int64)
        self._rebuild(np.empty(0, np.int64))

    def _rebuild(self, known: Int64s) -> None:
        """Start again, with room for twice these ids."""
        self.slots = _new_table(2 * len(known))
        self._known = np.empty(len(self.slots) // 2, np.int64)
        self._count = 0
        self.add(known)

    def add(self, ids: Int64s) -> Int32s:
        """Give the number of each id, new or not."""
        codes = np.empty(len(ids), np.int32)
        start = 0
        while True:
            done, self._count = _add(
                self.slots, ids[start:], codes[start:], self._known, self._count
            )
            start += done
            if start == len(ids):
                return codes
            self._rebuild(self._known)

    def in_order(self) -> tuple[Int64s, Int64s]:
        """Give the ids in ascending order, and their numbers."""
        sorted_count = len(self._order)
        added = self._known[sorted_count : self._count]
        order = np.argsort(added)
        if not sorted_count:
            self._ascending = added[order]
            self._order = order
        elif len(added):
            places = np.searchsorted(self._ascending, added[order])
            self._ascending = np.insert(self._ascending, places, added[order])
            self._order = np.insert(self._order, places, sorted_count + order)
        return self._ascending, self._order
