"""The best move of each node. `numpy_kernels.moves.choose` states the same plainly.

Short loops beat one long one here: none has a branch that depends on the data, or a store whose
address waits for a cache miss.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s
from cpu_fallback.numba_kernels.support import (
    NO,
    YES,
    bit_length,
    bits_float,
    float_bits,
    helper,
    index,
    pick,
    prefetch,
    spliced,
)
from cpu_fallback.numba_kernels.table import (
    EDGE,
    Table,
    is_far,
    neighbour_of,
    prefetch_rows,
    weight_mask,
)
from cpu_fallback.structures import LEAVING, Level, Moves, Sweep

_LOWEST = -(2**63)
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
    limits: Floats  # the lowest and the highest total of the first mass, then of the second


@helper
def is_plain(level: Level) -> bool:
    """Tell whether all entries are edges of one weight, and there is one mass."""
    return len(level.weights) == 1 and len(level.targets) > 1 and level.masses.shape[1] == 1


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


@helper
def _rank(score: float) -> int:
    """Map scores to integers in the same order, whose maximum compiles without a branch."""
    bits = np.int64(float_bits(score + 0.0))
    return int(bits ^ ((bits >> 63) & ~_LOWEST))


@helper
def _survey(
    level: Level, moves: Moves, node: int, table: Table, plain: bool, paired: bool
) -> tuple[int, int]:
    """Note the neighbours' communities; give the links home, and the positive ones elsewhere."""
    start, home = level.starts[index(node)], moves.labels[index(node)]
    degree, mask = level.ends[index(node)] - start, weight_mask(level)
    home_links = elsewhere = 0
    for at in range(degree):
        target = level.targets[index(start + at)]
        neighbour = index(np.uint32(target)) if plain else neighbour_of(target)
        community = moves.labels[neighbour]
        table.found[index(at)] = community
        prefetch(table.cells, index(community))
        prefetch(moves.totals, index(community) << paired)
        if plain:
            elsewhere += community != home
            home_links += neighbour == index(node)
        else:
            weight = level.weights[index(start + at) & mask]
            home_links += weight * ((community == home) & (neighbour != index(node)))
            elsewhere += max(weight, 0) * (community != home)
    if plain:  # so far, `home_links` has counted the loop
        return (degree - elsewhere - home_links) * level.weights[0], elsewhere * level.weights[0]
    return home_links, elsewhere


@helper
def _best_option(
    level: Level, moves: Moves, own: Coupling, node: int, table: Table, plain: bool, paired: bool
) -> tuple[int, float]:
    """Find the best community among those surveyed."""
    start, mask, unit = level.starts[index(node)], weight_mask(level), level.weights[0]
    degree = level.ends[index(node)] - start
    for at in range(degree):
        community, entry = index(table.found[index(at)]), index(start + at)
        if plain:
            table.cells[community] += unit
        else:
            cell = table.cells[community] + (level.weights[entry & mask] << 2)
            table.cells[community] = cell | (EDGE & ~(level.targets[entry] >> 31))
    table.cells[index(moves.labels[index(node)])] = 0
    if len(moves.parents):
        for at in range(degree):
            community = index(table.found[index(at)])
            table.cells[community] *= moves.parents[community] == moves.parents[index(node)]
    if len(moves.room):
        for at in range(degree):
            community = index(table.found[index(at)])
            table.cells[community] *= moves.room[community] >= moves.sizes[index(node)]
    best, choice = _LOWEST, 0
    for at in range(degree):
        option = int(np.int64(table.found[index(at)]))
        cell = table.cells[index(option)]
        table.cells[index(option)] = 0
        score = (cell if plain else cell >> 2) - penalty_of(moves.totals, option, own, NO, paired)
        rank = pick((cell if plain else cell & EDGE) != 0, _rank(score), _LOWEST)
        better = rank + (option < choice) > best  # a tie goes to the lower id
        choice, best = pick(better, option, choice), pick(better, rank, best)
    return choice, bits_float(best ^ ((best >> 63) & ~_LOWEST)) if best != _LOWEST else -np.inf


@helper
def _choose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    first: int,
    last: int,
    table: Table,
    plain: bool,
    paired: bool,
) -> int:
    end, far = first, is_far(level)
    for position in range(first, last):
        prefetch_rows(level, moves.labels, slots.nodes, position, last, far)
        node = np.int64(slots.nodes[index(position)])
        home, own = moves.labels[index(node)], coupling_of(level.masses, sweep, node, paired)
        if sweep.reviewed:
            moves.status[index(node)] = bit_length(
                level.ends[index(node)] - level.starts[index(node)]
            )
        home_links, elsewhere = _survey(level, moves, node, table, plain, paired)
        staying, least = home_links - penalty_of(moves.totals, home, own, YES, paired), 0.0
        if paired:
            least = min(own[2] * slots.limits[0], own[2] * slots.limits[1])
            least += min(own[3] * slots.limits[2], own[3] * slots.limits[3])
        # No move can score above all the links elsewhere, less the least penalty.
        if staying >= elsewhere - least:
            continue
        choice, top = _best_option(level, moves, own, node, table, plain, paired)
        if sweep.may_leave and max(top, staying) < 0:
            spare = node + len(level.starts)
            if spare != home and moves.totals[spare, 0] == 0 and moves.totals[spare, -1] == 0:
                choice, top = spare, 0.0
        if len(moves.parents):
            moves.status[index(node)] = pick(top > staying, LEAVING, 0)
        slots.nodes[index(end)], slots.choices[index(end)] = node, choice
        slots.origins[index(end)], slots.gains[index(end)] = home, top - staying
        end += top > staying
    return end


@spliced
def choose(
    level: Level, moves: Moves, sweep: Sweep, slots: Slots, first: int, last: int, table: Table
) -> int:
    """Replace the nodes in some slots with the moves that they want; give the end of those."""
    # Constant flags give each kind of level a loop of its own.
    if level.masses.shape[1] == 2:
        return _choose(level, moves, sweep, slots, first, last, table, NO, YES)
    if is_plain(level):
        return _choose(level, moves, sweep, slots, first, last, table, YES, NO)
    return _choose(level, moves, sweep, slots, first, last, table, NO, NO)
