"""What the kernels of a sweep write on, and the penalty x'BX that they share."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bytes, Floats, Int32s, Int64s
from cpu_fallback.contracts.moves import Sweep
from cpu_fallback.numba_kernels.lanes import LANES
from cpu_fallback.numba_kernels.support import helper, index
from cpu_fallback.numba_kernels.table import Table

# Origin of both: set by hand on the benchmark graphs. They change no label.
WINDOW = 256  # nodes that are sorted by degree together
SHORT_ROW = 32  # the most entries of a row that is scored in a lane

# `ThreadScratch.notes` holds NOTES numbers for each entry: three vectors, at these offsets.
TARGET = 0
OPTION = LANES
WEIGHT = 2 * LANES
NOTES = 3 * LANES


class Coupling(NamedTuple):
    """A node's masses x, and Bx."""

    first_mass: int
    second_mass: int
    first_pull: float
    second_pull: float


class Slots(NamedTuple):
    """The moves of one sub-round.

    One node of each block of consecutive nodes moves in a sub-round, so each block has one
    place, its slot, in these arrays. A task owns the slots of its blocks.
    """

    nodes: Int32s
    choices: Int32s
    origins: Int32s
    gains: Floats
    starts: Int64s  # by task, and one more
    ends: Int64s  # of each task's moves


class ThreadScratch(NamedTuple):
    """The buffers of one thread."""

    table: Table  # few levels need it, so it is cleared on first use
    cleared: Bytes  # one flag
    notes: Int64s
    gains: Floats  # by lane
    degrees: Int64s  # by lane
    order: Int32s  # a window's nodes by degree, then where each degree starts


def new_scratch(communities: int) -> ThreadScratch:
    return ThreadScratch(
        Table(np.empty(communities, np.int64), np.empty(communities + LANES, np.int32)),
        np.zeros(1, np.uint8),
        np.empty(SHORT_ROW * NOTES, np.int64),
        np.empty(LANES),
        np.empty(LANES, np.int64),
        np.empty(WINDOW + SHORT_ROW + 3, np.int32),
    )


@helper
def coupling_of(masses: Int64s, sweep: Sweep, node: int, has_two_masses: bool) -> Coupling:
    if not has_two_masses:
        first = int(masses.flat[index(node)])
        return Coupling(first, 0, sweep.b00 * first, 0.0)
    first = int(masses.flat[index(2 * node)])
    second = int(masses.flat[index(2 * node + 1)])
    first_pull = sweep.b00 * first + sweep.b01 * second
    second_pull = sweep.b01 * first + sweep.b11 * second
    return Coupling(first, second, first_pull, second_pull)


@helper
def penalty_of(
    totals: Int64s, community: int, node: Coupling, is_member: bool, has_two_masses: bool
) -> float:
    """Compute x'BX, leaving the node's masses out of X if it is a member."""
    if not has_two_masses:
        return node.first_pull * (totals.flat[index(community)] - is_member * node.first_mass)
    first = totals.flat[index(2 * community)] - is_member * node.first_mass
    second = totals.flat[index(2 * community + 1)] - is_member * node.second_mass
    return node.first_pull * first + node.second_pull * second
