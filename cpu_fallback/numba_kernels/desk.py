"""What the kernels of a sweep write on, and the penalty x'BX that they share."""

from typing import NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.arrays import Bytes, Floats, Int32s, Int64s
from cpu_fallback.numba_kernels.lanes import LANES
from cpu_fallback.numba_kernels.support import helper, index
from cpu_fallback.numba_kernels.table import Table
from cpu_fallback.structures import Sweep

WINDOW = 256  # nodes that are sorted together
SHORT_ROW = 32
TARGET, OPTION, WEIGHT, NOTES = range(0, 4 * LANES, LANES)  # of one entry in each lane
Coupling: TypeAlias = tuple[int, int, float, float]  # a node's masses x, and Bx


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


class Streak(NamedTuple):
    """Sweeps that follow each other without a return to Python; see `Sweeper.run_streak`."""

    number: int
    enough: int
    before: Int32s  # empty if no labels are to be kept


class Desk(NamedTuple):
    """A thread's own buffers."""

    table: Table  # few levels need it, so it is cleared on first use
    cleared: Bytes  # one flag
    notes: Int64s
    gains: Floats  # by lane
    degrees: Int64s  # by lane
    order: Int32s  # a window's nodes by degree, then where each degree starts


def new_desk(communities: int) -> Desk:
    return Desk(
        Table(np.empty(communities, np.int64), np.empty(communities + LANES, np.int32)),
        np.zeros(1, np.uint8),
        np.empty(SHORT_ROW * NOTES, np.int64),
        np.empty(LANES),
        np.empty(LANES, np.int64),
        np.empty(WINDOW + SHORT_ROW + 3, np.int32),
    )


@helper
def coupling_of(masses: Int64s, sweep: Sweep, node: int, paired: bool) -> Coupling:
    if not paired:
        first = int(masses.flat[index(node)])
        return first, 0, sweep.b00 * first, 0.0
    first, second = int(masses.flat[index(2 * node)]), int(masses.flat[index(2 * node + 1)])
    return (
        first,
        second,
        sweep.b00 * first + sweep.b01 * second,
        sweep.b01 * first + sweep.b11 * second,
    )


@helper
def penalty_of(totals: Int64s, community: int, own: Coupling, member: bool, paired: bool) -> float:
    """Compute x'BX, leaving the node's own masses out of X if it is a member."""
    if not paired:
        return own[2] * (totals.flat[index(community)] - member * own[0])
    first = own[2] * (totals.flat[index(2 * community)] - member * own[0])
    return first + own[3] * (totals.flat[index(2 * community + 1)] - member * own[1])
