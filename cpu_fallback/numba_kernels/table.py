"""A thread's table of weights by community."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.numba_kernels.lanes import LANES, lane_bits, lane_numbers, load
from cpu_fallback.numba_kernels.support import FALSE, helper, index, prefetch

# A cell holds its weight above these two bits, which a level of uniform weights does not set.
USED = 1
EDGE = 2

# Labels are fetched ahead above so many nodes, and so many entries a node.
# Origin: set by hand on planted graphs. They change no label.
_CACHED_LABELS = 1 << 18
_SHORT_ROW = 8
FETCHED_ENTRIES = 128  # of a row, at most. Origin: a guess.


class Table(NamedTuple):
    cells: Int64s  # by community; all zero between rows
    found: Int32s  # the communities met, in order


def new_table(communities: int) -> Table:
    return Table(np.zeros(communities, np.int64), np.empty(communities + LANES, np.int32))


@helper
def has_uniform_weights(level: Level) -> bool:
    """Tell whether all entries are edges of one weight, and there is one mass."""
    return len(level.weights) == 1 and len(level.targets) > 1 and level.masses.shape[1] == 1


@helper
def neighbour_of(target: int, is_uniform: bool) -> np.uint64:
    return index(np.uint32(target if is_uniform else target ^ (target >> 31)))


@helper
def weight_mask(level: Level) -> np.uint64:
    """Give the mask that sends every position to 0 if all weights are one element."""
    return index(0 if len(level.weights) == 1 else -1)


@helper
def prefetch_labels(level: Level, labels: Int32s, node: int) -> None:
    """Fetch the labels that a coming node meets first."""
    start = level.starts[index(node)]
    for entry in range(start, min(level.ends[index(node)], start + FETCHED_ENTRIES)):
        prefetch(labels, neighbour_of(level.targets[index(entry)], FALSE))


@helper
def prefetch_rows(
    level: Level, labels: Int32s, nodes: Integers, position: int, end: int, far: bool
) -> None:
    """Fetch a coming node's row. If the labels are `far` from the cache, fetch those it meets."""
    node = index(nodes[index(min(position + 8, end - 1))])
    prefetch(level.starts, node)
    prefetch(level.ends, node)
    start = index(level.starts[index(nodes[index(min(position + 4, end - 1))])])
    prefetch(level.targets, start)
    prefetch(level.targets, start + index(16))
    if len(level.weights) > 1:
        for ahead in (0, 8, 16):
            prefetch(level.weights, start + index(ahead))
    if far:
        prefetch_labels(level, labels, nodes[index(min(position + 1, end - 1))])


@helper
def is_far(level: Level) -> bool:
    """Tell whether labels are worth fetching ahead. Short rows overlap their misses anyway."""
    size = len(level.starts)
    return size > _CACHED_LABELS and len(level.targets) > _SHORT_ROW * size


@helper
def add_row(
    level: Level, labels: Int32s, node: int, table: Table, count: int, is_uniform: bool
) -> int:
    """Add a node's row, and give the number of distinct communities met so far."""
    mask = weight_mask(level)
    unit = level.weights[0] << 2
    for entry in range(level.starts[index(node)], level.ends[index(node)]):
        target = level.targets[index(entry)]
        community = index(np.uint32(labels[neighbour_of(target, is_uniform)]))
        cell = table.cells[community]
        # No branch on whether the community is new: it could not be predicted.
        table.found[index(count)] = community
        count += cell == 0
        if is_uniform:
            table.cells[community] = cell + unit
        else:
            cell += level.weights[index(entry) & mask] << 2
            table.cells[community] = cell | USED | (EDGE & ~(target >> 31))
    return count


@helper
def loop_of(level: Level, node: int) -> int:
    """Give the weight of a node's entry for itself."""
    start = level.starts[index(node)]
    end = level.ends[index(node)]
    while start + LANES <= len(level.targets) and start < end:
        targets = load(level.targets, start)
        if lane_bits(((targets ^ (targets >> 63)) == node) & (lane_numbers() < end - start)):
            break
        start += LANES
    for entry in range(start, end):
        if neighbour_of(level.targets[index(entry)], FALSE) == index(node):
            return int(level.weights[index(entry) & weight_mask(level)])
    return 0
