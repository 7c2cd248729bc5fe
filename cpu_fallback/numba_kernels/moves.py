"""One sweep of local moves, shared among threads. `numpy_kernels.moves` states the same plainly."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Floats, Int32s, Int64s
from cpu_fallback.numba_kernels.support import (
    FIRST_TALLY,
    NEXT_TASK,
    SECOND_TALLY,
    TASKS_DONE,
    atomic_add,
    bits_float,
    float_bits,
    helper,
    index,
    kernel,
    mix,
    pick,
    place_in_block,
    prefetch,
    wait_for_tasks,
)
from cpu_fallback.numba_kernels.table import (
    EDGE,
    Table,
    neighbour_of,
    prefetch_rows,
    weight_mask,
)
from cpu_fallback.schedule import GOLDEN
from cpu_fallback.structures import AWAKE, LEAVING, PINNED, Level, Moves, Sweep

_LOWEST = -(2**63)
STEPS = 3  # phases of a sub-round: choose, relocate, review


class Slots(NamedTuple):
    """The moves of one sub-round.

    One node of each block of consecutive nodes moves in a sub-round, so each block has one
    place, its slot, in these arrays. A task owns the slots of its blocks.
    """

    nodes: Int32s
    communities: Int32s  # the choice; once applied, the origin
    gains: Floats
    ends: Int64s  # by task


@helper
def _coupling(level: Level, sweep: Sweep, node: int) -> tuple[int, int, float, float]:
    """Give the node's masses x, and Bx."""
    first = level.masses[index(node), 0]
    if level.masses.shape[1] == 1:
        return first, 0, sweep.b00 * first, 0.0
    second = level.masses[index(node), 1]
    return (
        first,
        second,
        sweep.b00 * first + sweep.b01 * second,
        sweep.b01 * first + sweep.b11 * second,
    )


@helper
def _penalty(
    totals: Int64s, community: int, coupling: tuple[int, int, float, float], member: int
) -> float:
    """Compute x'BX, leaving the node's own masses out of X if it is a member."""
    penalty: float = coupling[2] * (totals[index(community), 0] - member * coupling[0])
    if totals.shape[1] == 2:
        penalty += coupling[3] * (totals[index(community), 1] - member * coupling[1])
    return penalty


@helper
def _rank(score: float) -> int:
    """Map scores to integers in the same order, whose maximum compiles without a branch."""
    bits = np.int64(float_bits(score + 0.0))
    return int(bits ^ ((bits >> 63) & ~_LOWEST))


@helper
def _score_of(rank: int) -> float:
    score: float = bits_float(rank ^ ((rank >> 63) & ~_LOWEST))
    return score


@helper
def _survey(level: Level, moves: Moves, node: int, table: Table) -> tuple[int, int]:
    """Note the neighbours' communities; give the links home, and the positive ones elsewhere."""
    start, home = level.starts[index(node)], moves.labels[index(node)]
    mask, width = weight_mask(level), index(moves.totals.shape[1])
    home_links = elsewhere = 0
    for at in range(level.ends[index(node)] - start):
        neighbour = neighbour_of(level.targets[index(start + at)])
        community, weight = moves.labels[neighbour], level.weights[index(start + at) & mask]
        table.found[index(at)] = community
        prefetch(table.cells, index(community))
        prefetch(moves.totals, index(community) * width)
        home_links += weight * ((community == home) & (neighbour != index(node)))
        elsewhere += max(weight, 0) * (community != home)
    return home_links, elsewhere


@helper
def _best_option(
    level: Level, moves: Moves, coupling: tuple[int, int, float, float], node: int, table: Table
) -> tuple[int, float]:
    """Find the best community among those surveyed.

    Short loops beat one long one here: none has a branch that depends on the data, or a store
    whose address waits for a cache miss.
    """
    start, mask = level.starts[index(node)], weight_mask(level)
    degree = level.ends[index(node)] - start
    for at in range(degree):
        community, entry = index(table.found[index(at)]), index(start + at)
        cell = table.cells[community] + (level.weights[entry & mask] << 2)
        table.cells[community] = cell | (EDGE & ~(level.targets[entry] >> 31))
    table.cells[index(moves.labels[index(node)])] = 0
    best, choice = _LOWEST, 0
    for at in range(degree):
        option = int(np.int64(table.found[index(at)]))
        cell = table.cells[index(option)]
        table.cells[index(option)] = 0
        if len(moves.parents):
            cell = pick(moves.parents[index(option)] == moves.parents[index(node)], cell, 0)
        rank = _rank((cell >> 2) - _penalty(moves.totals, option, coupling, 0))
        rank = pick(cell & EDGE != 0, rank, _LOWEST)
        # A tie goes to the lower id.
        choice = pick(rank + (option < choice) > best, option, choice)
        best = max(best, rank)
    return choice, _score_of(best) if best != _LOWEST else -np.inf


@helper
def _best_move(
    level: Level, moves: Moves, sweep: Sweep, node: int, table: Table
) -> tuple[int, float]:
    home, coupling = np.int64(moves.labels[index(node)]), _coupling(level, sweep, node)
    home_links, elsewhere = _survey(level, moves, node, table)
    staying = home_links - _penalty(moves.totals, home, coupling, 1)
    # With one mass no penalty is negative, so no move can score above the links elsewhere.
    if moves.totals.shape[1] == 1 and staying >= elsewhere:
        return int(home), 0.0
    choice, top = _best_option(level, moves, coupling, node, table)
    if sweep.may_leave and top < 0 and staying < 0:
        spare = np.int64(node + len(level.starts))
        if spare != home and moves.totals[spare, 0] == 0 and moves.totals[spare, -1] == 0:
            choice, top = int(spare), 0.0
    return choice, top - staying


@helper
def _choose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    table: Table,
    turn: int,
    first: int,
    last: int,
) -> int:
    bits = index(sweep.round_bits)
    awake = first
    for block in range(first, last):
        noise = mix(index(block) * GOLDEN + index(sweep.key))
        node = (index(block) << bits) + place_in_block(noise, index(turn), bits)
        if node < index(len(level.starts)):
            slots.nodes[index(awake)] = node
            awake += moves.status[node] == AWAKE
    end = first
    for position in range(first, awake):
        prefetch_rows(level, moves.labels, slots.nodes, position, awake)
        mover = np.int64(slots.nodes[index(position)])
        choice, gain = _best_move(level, moves, sweep, mover, table)
        moves.status[index(mover)] = LEAVING if gain > 0 and len(moves.parents) else 0
        slots.nodes[index(end)] = mover
        slots.communities[index(end)] = choice
        slots.gains[index(end)] = gain
        end += gain > 0
    return end


@helper
def _relocate(level: Level, moves: Moves, slots: Slots, first: int, end: int) -> None:
    width = level.masses.shape[1]
    for position in range(first, end):
        if position + 8 < end:
            prefetch(moves.totals, slots.communities[position + 8] * width)
            prefetch(moves.totals, moves.labels[slots.nodes[position + 8]] * width)
        node, choice = slots.nodes[position], slots.communities[position]
        if len(moves.parents):
            if moves.status[choice] & LEAVING:
                continue
            moves.status[choice] &= PINNED
        origin = moves.labels[node]
        moves.labels[node] = choice
        slots.communities[position] = origin
        for column in range(width):
            atomic_add(moves.totals, origin * width + column, -level.masses[node, column])
            atomic_add(moves.totals, choice * width + column, level.masses[node, column])


@helper
def _review(level: Level, moves: Moves, sweep: Sweep, slots: Slots, first: int, end: int) -> int:
    mask = weight_mask(level)
    gain = 0
    for position in range(first, end):
        node = np.int64(slots.nodes[position])
        if len(moves.parents):
            moves.status[node] = 0
            continue
        prefetch_rows(level, moves.labels, slots.nodes, position, end)
        home, origin = np.int64(moves.labels[node]), np.int64(slots.communities[position])
        prefetch(moves.totals, home * moves.totals.shape[1])
        prefetch(moves.totals, origin * moves.totals.shape[1])
        new_links = old_links = 0
        for entry in range(level.starts[node], level.ends[node]):
            neighbour = neighbour_of(level.targets[index(entry)])
            label, weight = moves.labels[neighbour], level.weights[index(entry) & mask]
            new_links += weight * ((label == home) & (neighbour != index(node)))
            old_links += weight * (label == origin)
            # Writing only a change keeps threads from undoing each other and from
            # fighting over the cache line.
            if (label != home) > (moves.status[neighbour] & AWAKE):
                moves.status[neighbour] |= AWAKE
        coupling = _coupling(level, sweep, node)
        here = new_links - _penalty(moves.totals, home, coupling, 1)
        hindsight = here - (old_links - _penalty(moves.totals, origin, coupling, 0))
        if hindsight < 0:
            moves.status[node] |= AWAKE
        gain += int(np.rint((slots.gains[position] + hindsight) * sweep.gain_unit))
    return gain


@kernel
def run_phases(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    stop: int,
    counters: Int64s,
    table: Table,
) -> None:
    """Take tasks until phase `stop`. Every phase has equally many."""
    blocks, tasks = len(slots.nodes), len(slots.ends)
    while True:
        phase, task = divmod(atomic_add(counters, NEXT_TASK, 1), tasks)
        turn, step = divmod(phase, STEPS)
        if phase >= stop:
            break
        wait_for_tasks(counters, phase * tasks)
        first = blocks * task // tasks
        if step == 0:
            last = blocks * (task + 1) // tasks
            end = _choose(level, moves, sweep, slots, table, turn, first, last)
            slots.ends[task] = end
            atomic_add(counters, FIRST_TALLY, end - first)
        elif step == 1:
            _relocate(level, moves, slots, first, slots.ends[task])
        else:
            gain = _review(level, moves, sweep, slots, first, slots.ends[task])
            atomic_add(counters, SECOND_TALLY, gain)
        atomic_add(counters, TASKS_DONE, 1)
    wait_for_tasks(counters, stop * tasks)
