"""One sweep of local moves, shared among threads. `numpy_kernels.moves` states the same plainly."""

import numpy as np

from cpu_fallback.arrays import Int64s
from cpu_fallback.numba_kernels.choice import Slots, choose, coupling_of, is_plain, penalty_of
from cpu_fallback.numba_kernels.support import (
    CLAIMS,
    FIRST_TALLY,
    NO,
    SECOND_TALLY,
    TASKS_DONE,
    YES,
    atomic_add,
    atomic_load,
    atomic_max,
    bit_length,
    helper,
    index,
    kernel,
    mix,
    pick,
    place_in_block,
    spliced,
    wait_for_tasks,
)
from cpu_fallback.numba_kernels.table import Table, is_far, neighbour_of, prefetch_rows, weight_mask
from cpu_fallback.schedule import GOLDEN
from cpu_fallback.structures import ALL_HEAR, AWAKE, LEAVING, Level, Moves, Sweep

_MOST_OWNERS = 8  # of totals; each reads every move


@helper
def _call_up(
    level: Level, moves: Moves, sweep: Sweep, slots: Slots, turn: int, first: int, last: int
) -> int:
    """Put the nodes whose turn it is in the slots from `first` on, and give their end."""
    if first == last:
        return first
    bits, size = index(sweep.round_bits), len(level.starts)
    for block in range(first, last):  # on its own, this loop is vectorised
        noise = mix(index(block) * GOLDEN + index(sweep.key))
        slots.nodes[index(block)] = (index(block) << bits) + place_in_block(
            noise, index(turn), bits
        )
    end = first
    for block in range(first, last - (slots.nodes[last - 1] >= size)):
        node = index(slots.nodes[index(block)])
        slots.nodes[index(end)] = node
        end += moves.status[node] == AWAKE
    return end


@helper
def _relabel(moves: Moves, slots: Slots, first: int, end: int) -> None:
    for position in range(first, end):
        node, choice = index(slots.nodes[index(position)]), slots.choices[index(position)]
        if len(moves.parents):
            status = moves.status[index(choice)]
            if status == AWAKE:
                moves.status[index(choice)] = 0
            choice = pick(status == LEAVING, node, choice)
        moves.labels[node] = choice


@helper
def _retotal(level: Level, moves: Moves, slots: Slots, low: int, high: int) -> None:
    """Apply every task's moves to the totals of one range of communities.

    Plain sums overlap their cache misses, which atomic ones cannot.
    """
    if low >= min(high, len(moves.totals)):
        return
    width, tasks = level.masses.shape[1], len(slots.ends)
    for column in range(width):
        for task in range(tasks):
            for position in range(slots.starts[task], slots.ends[task]):
                origin, choice = slots.origins[index(position)], slots.choices[index(position)]
                mass = level.masses.flat[index(slots.nodes[index(position)] * width + column)]
                if len(moves.parents):
                    mass = pick(moves.status[index(choice)] == LEAVING, 0, mass)
                for community, change in ((origin, -mass), (choice, mass)):
                    own = index(community - low) < index(high - low)
                    cell = index(pick(own, community, low) * width + column)
                    moves.totals.flat[cell] += pick(own, change, 0)


@helper
def _review(level: Level, moves: Moves, sweep: Sweep, slots: Slots, task: int, plain: bool) -> int:
    mask, paired = weight_mask(level), not plain and level.masses.shape[1] == 2
    gain, first, end = 0, slots.starts[task], slots.ends[task]
    for position in range(first, end):
        node = np.int64(slots.nodes[index(position)])
        if len(moves.parents):
            moves.status[index(node)] = 0
            continue
        prefetch_rows(level, moves.labels, slots.nodes, position, end, is_far(level))
        home = np.int64(slots.choices[index(position)])
        origin = np.int64(slots.origins[index(position)])
        new_links = old_links = 0
        luck = mix(index(node) + index(sweep.key)) >> index(32)
        loudness = min(sweep.earshot + 32 - bit_length(luck), ALL_HEAR)
        for entry in range(level.starts[index(node)], level.ends[index(node)]):
            target = level.targets[index(entry)]
            neighbour = index(np.uint32(target)) if plain else neighbour_of(target)
            label = moves.labels[neighbour]
            weight = 1 if plain else level.weights[index(entry) & mask]
            new_links += weight * ((label == home) & (neighbour != index(node)))
            old_links += weight * (label == origin)
            # Writing only a change keeps threads from undoing each other and from
            # fighting over the cache line.
            if moves.status[neighbour] <= pick(label != home, loudness, -1):
                moves.status[neighbour] = AWAKE
        if plain:
            new_links, old_links = new_links * level.weights[0], old_links * level.weights[0]
        own = coupling_of(level.masses, sweep, node, paired)
        here = new_links - penalty_of(moves.totals, home, own, YES, paired)
        hindsight = here - (old_links - penalty_of(moves.totals, origin, own, NO, paired))
        if hindsight < 0:
            moves.status[index(node)] = AWAKE
        gain += int(np.rint((slots.gains[index(position)] + hindsight) * sweep.gain_unit))
    return gain


@spliced
def _run_task(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    phase: int,
    task: int,
    team: int,
    counters: Int64s,
    table: Table,
) -> None:
    turn, step = divmod(phase, 2 + sweep.reviewed)  # choose, relocate, review
    first, tasks = slots.starts[task], len(slots.ends)
    if step == 0:
        last = _call_up(level, moves, sweep, slots, turn, first, slots.starts[task + 1])
        slots.ends[task] = choose(level, moves, sweep, slots, first, last, table)
        atomic_add(counters, FIRST_TALLY, slots.ends[task] - first)
    elif step == 1:
        # A community is numbered as a node, so some tasks also keep the totals of their range.
        span = tasks // min(team, _MOST_OWNERS)
        if task % span == 0:
            high = slots.starts[task + span] << sweep.round_bits if task + span < tasks else 2**31
            _retotal(level, moves, slots, first << sweep.round_bits, high)
        _relabel(moves, slots, first, slots.ends[task])
    elif is_plain(level):
        atomic_add(counters, SECOND_TALLY, _review(level, moves, sweep, slots, task, YES))
    else:
        atomic_add(counters, SECOND_TALLY, _review(level, moves, sweep, slots, task, NO))


@kernel
def run_phases(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    stop: int,
    counters: Int64s,
    team: int,
    seat: int,
    table: Table,
) -> None:
    """Take tasks until phase `stop`. Every phase has equally many.

    A thread begins with the same ones in each, whose nodes are in its cache, and then takes
    what the others have left.
    """
    tasks = len(slots.ends)
    own = tasks // team
    for phase in range(atomic_load(counters, TASKS_DONE) // tasks, stop):
        done = 0
        for tried in range(tasks):
            task = (seat * own + (tried if tried < own else own - 1 - tried)) % tasks
            claim = CLAIMS + task
            if (
                atomic_load(counters, claim) <= phase
                and atomic_max(counters, claim, phase + 1) <= phase
            ):
                _run_task(level, moves, sweep, slots, phase, task, team, counters, table)
                done += 1
        atomic_add(counters, TASKS_DONE, done)
        wait_for_tasks(counters, (phase + 1) * tasks)
