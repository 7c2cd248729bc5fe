"""Number whole ids of any size, through a hash table."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.schedule import GOLDEN
from cpu_fallback.numba_kernels.support import helper, index, kernel, prefetch

_AHEAD = 16  # Origin: set by hand on `benchmarks.sources`. It changes no result.


def new_table(bits: int) -> Int64s:
    """Give 2**bits slots, each of an id and of 1 + its number; that is 0 in an empty slot."""
    return np.zeros((1 << bits, 2), np.int64)


@helper
def _slot(node: int, bits: int) -> np.uint64:
    word = index(node) * GOLDEN
    return index((word ^ word >> index(32)) * GOLDEN >> index(64 - bits))


@kernel
def number_in_order(
    ids: Int64s, first: int, table: Int64s, bits: int, distinct: Int64s, count: int, codes: Int32s
) -> tuple[int, int]:
    """Number the ids from `first` on as they come, after `count` that the table has.

    It stops when `distinct` is full. Give the place that it reached, and the new count.
    """
    mask = index(len(table) - 1)
    for place in range(first, len(ids)):
        prefetch(table, 2 * np.int64(_slot(ids[index(min(place + _AHEAD, len(ids) - 1))], bits)))
        node = ids[index(place)]
        slot = _slot(node, bits)
        while table[slot, 0] != node and table[slot, 1] != 0:
            slot = (slot + index(1)) & mask
        if table[slot, 1] == 0:
            if count == len(distinct):
                return place, count
            distinct[count] = node
            count += 1
            table[slot, 0] = node
            table[slot, 1] = count
        codes[index(place)] = table[slot, 1] - 1
    return len(ids), count
