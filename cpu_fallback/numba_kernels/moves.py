"""One sweep of local moves, shared among threads. `numpy_kernels.moves` states the same plainly."""

import numpy as np

from cpu_fallback.arrays import Int64s, Integers
from cpu_fallback.numba_kernels.choice import choose
from cpu_fallback.numba_kernels.desk import Desk, Slots, Streak, coupling_of, penalty_of
from cpu_fallback.numba_kernels.lanes import (
    LANES,
    Lanes,
    gather,
    lane_bits,
    lane_numbers,
    load,
    spread,
    total,
    where,
)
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
from cpu_fallback.numba_kernels.table import (
    is_far,
    is_plain,
    neighbour_of,
    prefetch_rows,
)
from cpu_fallback.schedule import GOLDEN
from cpu_fallback.structures import AWAKE, DEEPEST, LEAVING, Level, Moves, Sweep

_MOST_OWNERS = 8  # of totals; each reads every move


@helper
def _call_up(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    key: np.uint64,
    slots: Slots,
    turn: int,
    first: int,
    last: int,
) -> int:
    """Put the nodes whose turn it is in the slots from `first` on, and give their end."""
    if first == last:
        return first
    bits, size = index(sweep.round_bits), len(level.starts)
    for block in range(first, last):  # on its own, this loop is vectorised
        noise = mix(index(block) * GOLDEN + key)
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
def _row_piece(array: Integers, entry: int, end: int) -> Lanes:
    """Read a lane's worth of a row. Lanes beyond its end hold some other entry."""
    if entry + LANES <= len(array):
        return load(array, entry)
    entries = lane_numbers() + entry
    return gather(array, where(entries < min(end, len(array)), entries, 0))


@helper
def _wake_around(
    level: Level, moves: Moves, key: np.uint64, node: int, home: int, origin: int, plain: bool
) -> tuple[int, int]:
    """Wake the neighbours that hear a move. Give the node's links to its home and its origin."""
    luck, end = 32 - bit_length(mix(index(node) + key) >> index(32)), level.ends[index(node)]
    new_links = old_links = spread(0)
    for entry in range(level.starts[index(node)], end, LANES):
        real, neighbours = lane_numbers() < end - entry, _row_piece(level.targets, entry, end)
        weights = spread(level.weights[0]) if plain else _row_piece(level.weights, entry, end)
        neighbours = where(real, neighbours ^ (neighbours >> 63), node)
        labels, depths = gather(moves.labels, neighbours), gather(moves.status, neighbours)
        new_links = where((labels == home) & (neighbours != node), new_links + weights, new_links)
        old_links = where(labels == origin, old_links + weights, old_links)
        # A weight has at least k bits if it does not vanish when shifted by k - 1.
        missing = depths - (luck + 1)
        loud = (where(weights < 0, weights * -1, weights) >> (missing & 63)) != 0
        # Writing only a change keeps threads from fighting over the cache line.
        woken = lane_bits((labels != home) & (depths <= DEEPEST) & (loud | (missing < 0)))
        while woken:
            lane, woken = bit_length(woken & -woken) - 1, woken & (woken - 1)
            moves.status[neighbour_of(level.targets[index(entry + lane)], plain)] = AWAKE
    return total(new_links), total(old_links)


@helper
def _review(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    key: np.uint64,
    slots: Slots,
    task: int,
    plain: bool,
) -> int:
    paired = not plain and level.masses.shape[1] == 2
    gain, first, end = 0, slots.starts[task], slots.ends[task]
    for position in range(first, end):
        node = np.int64(slots.nodes[index(position)])
        if len(moves.parents):
            moves.status[index(node)] = 0
            continue
        prefetch_rows(level, moves.labels, slots.nodes, position, end, is_far(level))
        home = np.int64(slots.choices[index(position)])
        origin = np.int64(slots.origins[index(position)])
        new_links, old_links = _wake_around(level, moves, key, node, home, origin, plain)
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
    streak: Streak,
    slots: Slots,
    phase: int,
    task: int,
    team: int,
    counters: Int64s,
    desk: Desk,
) -> None:
    turn, step = divmod(phase, 2 + sweep.reviewed)  # choose, relocate, review
    done, turn = turn >> sweep.round_bits, turn & ((1 << sweep.round_bits) - 1)
    key, tallies = index(sweep.key ^ streak.number ^ (streak.number + done)), 2 * done
    first, tasks = slots.starts[task], len(slots.ends)
    if step == 0:
        if turn == 0:
            last_node = min(slots.starts[task + 1] << sweep.round_bits, len(streak.before))
            for node in range(first << sweep.round_bits, last_node):
                streak.before[index(node)] = moves.labels[index(node)]
        last = _call_up(level, moves, sweep, key, slots, turn, first, slots.starts[task + 1])
        slots.ends[task] = choose(level, moves, sweep, slots, first, last, desk)
        atomic_add(counters, FIRST_TALLY + tallies, slots.ends[task] - first)
    elif step == 1:
        # A community is numbered as a node, so some tasks also keep the totals of their range.
        span = tasks // min(team, _MOST_OWNERS)
        if task % span == 0:
            high = slots.starts[task + span] << sweep.round_bits if task + span < tasks else 2**31
            _retotal(level, moves, slots, first << sweep.round_bits, high)
        _relabel(moves, slots, first, slots.ends[task])
    elif is_plain(level):
        atomic_add(
            counters,
            SECOND_TALLY + tallies,
            _review(level, moves, sweep, key, slots, task, YES),
        )
    else:
        atomic_add(
            counters,
            SECOND_TALLY + tallies,
            _review(level, moves, sweep, key, slots, task, NO),
        )


@kernel
def run_phases(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    streak: Streak,
    slots: Slots,
    stop: int,
    counters: Int64s,
    team: int,
    seat: int,
    desk: Desk,
) -> None:
    """Take tasks until phase `stop`, or the end of the streak. Every phase has equally many.

    A thread begins with the same ones in each, whose nodes are in its cache, and then takes
    what the others have left.
    """
    tasks = len(slots.ends)
    own = tasks // team
    period = (2 + sweep.reviewed) << sweep.round_bits
    for phase in range(atomic_load(counters, TASKS_DONE) // tasks, stop):
        sweeps, within = divmod(phase, period)
        if sweeps and not within and counters[SECOND_TALLY + 2 * sweeps - 2] <= streak.enough:
            return
        done = 0
        for tried in range(tasks):
            task = (seat * own + (tried if tried < own else own - 1 - tried)) % tasks
            claim = CLAIMS + task
            if (
                atomic_load(counters, claim) <= phase
                and atomic_max(counters, claim, phase + 1) <= phase
            ):
                _run_task(level, moves, sweep, streak, slots, phase, task, team, counters, desk)
                done += 1
        atomic_add(counters, TASKS_DONE, done)
        wait_for_tasks(counters, (phase + 1) * tasks)
