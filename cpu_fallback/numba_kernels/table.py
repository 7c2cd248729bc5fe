"""A thread's table of weights by community."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import Int32s, Int64s, Integers
from cpu_fallback.numba_kernels.support import helper, index, prefetch
from cpu_fallback.structures import Level

# A cell holds its weight above these two bits.
USED = 1
EDGE = 2
_CACHED_LABELS, _SHORT_ROW = 1 << 18, 8


class Table(NamedTuple):
    cells: Int64s  # by community; all zero between rows
    found: NDArray[np.uint32]  # the communities met, in order


def new_table(communities: int) -> Table:
    return Table(np.zeros(communities, np.int64), np.empty(communities + 1, np.uint32))


@helper
def neighbour_of(target: int) -> np.uint64:
    return index(target ^ (target >> 31))


@helper
def weight_mask(level: Level) -> np.uint64:
    """Give the mask that sends every position to 0 if all weights are one element."""
    return index(0 if len(level.weights) == 1 else -1)


@helper
def prefetch_rows(
    level: Level, labels: Int32s, nodes: Integers, position: int, end: int, far: bool
) -> None:
    """Fetch a coming node's row. If the labels are `far` from the cache, fetch those it meets."""
    start = index(level.starts[index(nodes[index(min(position + 4, end - 1))])])
    prefetch(level.targets, start)
    prefetch(level.weights, start & weight_mask(level))
    if far:
        prefetch(level.targets, start + index(16))
        prefetch(level.weights, (start + index(8)) & weight_mask(level))
        prefetch(level.weights, (start + index(16)) & weight_mask(level))
        node = index(nodes[index(min(position + 8, end - 1))])
        prefetch(level.starts, node)
        prefetch(level.ends, node)
        node = index(nodes[index(min(position + 1, end - 1))])
        for entry in range(level.starts[node], min(level.ends[node], level.starts[node] + 32)):
            prefetch(labels, neighbour_of(level.targets[index(entry)]))


@helper
def is_far(level: Level) -> bool:
    """Tell whether labels are worth fetching ahead. Short rows overlap their misses anyway."""
    return len(level.starts) > _CACHED_LABELS and len(level.targets) > _SHORT_ROW * len(
        level.starts
    )


@helper
def add_row(level: Level, labels: Int32s, node: int, table: Table, count: int) -> int:
    """Add a node's row, and give the number of distinct communities met so far."""
    mask = weight_mask(level)
    for entry in range(level.starts[index(node)], level.ends[index(node)]):
        target = level.targets[index(entry)]
        community = index(labels[neighbour_of(target)])
        cell = table.cells[community]
        # No branch on whether the community is new: it could not be predicted.
        table.found[index(count)] = community
        count += 1 - (cell & USED)
        cell += level.weights[index(entry) & mask] << 2
        table.cells[community] = cell | USED | (EDGE & ~(target >> 31))
    return count
