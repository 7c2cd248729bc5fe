"""One sweep of local moves, shared among threads. `numpy_kernels.moves` states the same plainly."""

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import AWAKE, DEEPEST, LEAVING, Moves, Sweep, SweepBatch
from cpu_fallback.contracts.schedule import GOLDEN
from cpu_fallback.numba_kernels.choice import choose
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
from cpu_fallback.numba_kernels.scratch import Slots, ThreadScratch, coupling_of, penalty_of
from cpu_fallback.numba_kernels.support import (
    CLAIMS,
    FALSE,
    FIRST_TALLY,
    SECOND_TALLY,
    TASKS_DONE,
    TRUE,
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
    has_uniform_weights,
    is_far,
    neighbour_of,
    prefetch_rows,
)

# The steps of a sub-round.
CHOOSE = 0
RELOCATE = 1
REVIEW = 2

# The totals are updated in so many ranges at once, each of which reads every move.
# Origin: a guess; only two cores have been timed.
_MOST_TOTAL_RANGES = 8


@helper
def _list_awake_nodes(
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
    bits = index(sweep.round_bits)
    size = len(level.starts)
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
    """Apply one task's moves to the labels. In refinement, cancel those into a leaving node."""
    for position in range(first, end):
        node = index(slots.nodes[index(position)])
        choice = slots.choices[index(position)]
        if len(moves.parents):
            status = moves.status[index(choice)]
            if status == AWAKE:
                moves.status[index(choice)] = 0
            choice = pick(status == LEAVING, node, choice)
        moves.labels[node] = choice


@helper
def _update_totals(level: Level, moves: Moves, slots: Slots, low: int, high: int) -> None:
    """Apply every task's moves to the totals of one range of communities.

    Plain sums overlap their cache misses, which atomic ones cannot.
    """
    if low >= min(high, len(moves.totals)):
        return
    width = level.masses.shape[1]
    tasks = len(slots.ends)
    for column in range(width):
        for task in range(tasks):
            for position in range(slots.starts[task], slots.ends[task]):
                origin = slots.origins[index(position)]
                choice = slots.choices[index(position)]
                mass = level.masses.flat[index(slots.nodes[index(position)] * width + column)]
                if len(moves.parents):
                    mass = pick(moves.status[index(choice)] == LEAVING, 0, mass)
                for community, change in ((origin, -mass), (choice, mass)):
                    is_in_range = index(community - low) < index(high - low)
                    cell = index(pick(is_in_range, community, low) * width + column)
                    moves.totals.flat[cell] += pick(is_in_range, change, 0)


@helper
def _row_piece(array: Integers, entry: int, end: int) -> Lanes:
    """Read a lane's worth of a row. Lanes beyond its end hold some other entry."""
    if entry + LANES <= len(array):
        return load(array, entry)
    entries = lane_numbers() + entry
    return gather(array, where(entries < min(end, len(array)), entries, 0))


@helper
def _wake_around(
    level: Level, moves: Moves, key: np.uint64, node: int, home: int, origin: int, is_uniform: bool
) -> tuple[int, int]:
    """Wake the neighbours of a mover. Give the node's links to its home and its origin."""
    random_bits = 32 - bit_length(mix(index(node) + key) >> index(32))
    end = level.ends[index(node)]
    new_links = old_links = spread(0)
    for entry in range(level.starts[index(node)], end, LANES):
        is_in_row = lane_numbers() < end - entry
        neighbours = _row_piece(level.targets, entry, end)
        if is_uniform:
            weights = spread(level.weights[0])
        else:
            weights = _row_piece(level.weights, entry, end)
        neighbours = where(is_in_row, neighbours ^ (neighbours >> 63), node)
        labels = gather(moves.labels, neighbours)
        depths = gather(moves.status, neighbours)
        new_links = where((labels == home) & (neighbours != node), new_links + weights, new_links)
        old_links = where(labels == origin, old_links + weights, old_links)
        # A weight has at least k bits if it does not vanish when shifted by k - 1.
        missing_bits = depths - (random_bits + 1)
        is_heavy = (where(weights < 0, weights * -1, weights) >> (missing_bits & 63)) != 0
        # Writing only a change keeps threads from fighting over the cache line.
        woken = lane_bits((labels != home) & (depths <= DEEPEST) & (is_heavy | (missing_bits < 0)))
        while woken:
            lane = bit_length(woken & -woken) - 1
            woken = woken & (woken - 1)
            moves.status[neighbour_of(level.targets[index(entry + lane)], is_uniform)] = AWAKE
    return total(new_links), total(old_links)


@helper
def _review(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    key: np.uint64,
    slots: Slots,
    task: int,
    is_uniform: bool,
) -> int:
    """Wake the neighbours of one task's movers, and give the gain of their moves."""
    has_two_masses = not is_uniform and level.masses.shape[1] == 2
    gain = 0
    first = slots.starts[task]
    end = slots.ends[task]
    for position in range(first, end):
        node = np.int64(slots.nodes[index(position)])
        if len(moves.parents):
            moves.status[index(node)] = 0
            continue
        prefetch_rows(level, moves.labels, slots.nodes, position, end, is_far(level))
        home = np.int64(slots.choices[index(position)])
        origin = np.int64(slots.origins[index(position)])
        new_links, old_links = _wake_around(level, moves, key, node, home, origin, is_uniform)
        coupling = coupling_of(level.masses, sweep, node, has_two_masses)
        here = new_links - penalty_of(moves.totals, home, coupling, TRUE, has_two_masses)
        gain_after = here - (
            old_links - penalty_of(moves.totals, origin, coupling, FALSE, has_two_masses)
        )
        if gain_after < 0:
            moves.status[index(node)] = AWAKE
        gain += int(np.rint((slots.gains[index(position)] + gain_after) * sweep.gain_unit))
    return gain


@spliced
def _run_task(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    batch: SweepBatch,
    before: Int32s,
    slots: Slots,
    phase: int,
    task: int,
    threads: int,
    counters: Int64s,
    scratch: ThreadScratch,
) -> None:
    """Do one step of one sub-round, for the slots of one task."""
    sub_rounds, step = divmod(phase, REVIEW + sweep.reviewed)
    sweeps_done, turn = divmod(sub_rounds, 1 << sweep.round_bits)
    key = index(sweep.key ^ batch.number ^ (batch.number + sweeps_done))
    first = slots.starts[task]
    if step == CHOOSE:
        if turn == 0:
            last_node = min(slots.starts[task + 1] << sweep.round_bits, len(before))
            for node in range(first << sweep.round_bits, last_node):
                before[index(node)] = moves.labels[index(node)]
        last = _list_awake_nodes(
            level, moves, sweep, key, slots, turn, first, slots.starts[task + 1]
        )
        slots.ends[task] = choose(level, moves, sweep, slots, first, last, scratch)
        atomic_add(counters, FIRST_TALLY + 2 * sweeps_done, slots.ends[task] - first)
    elif step == RELOCATE:
        # A community is numbered as a node, so some tasks also keep the totals of their range.
        tasks = len(slots.ends)
        tasks_a_range = tasks // min(threads, _MOST_TOTAL_RANGES)
        if task % tasks_a_range == 0:
            high = 2**31
            if task + tasks_a_range < tasks:
                high = slots.starts[task + tasks_a_range] << sweep.round_bits
            _update_totals(level, moves, slots, first << sweep.round_bits, high)
        _relabel(moves, slots, first, slots.ends[task])
    else:
        if has_uniform_weights(level):
            gain = _review(level, moves, sweep, key, slots, task, TRUE)
        else:
            gain = _review(level, moves, sweep, key, slots, task, FALSE)
        atomic_add(counters, SECOND_TALLY + 2 * sweeps_done, gain)


@helper
def _claim(counters: Int64s, task: int, phase: int) -> bool:
    """Take a task in this phase, unless another thread has."""
    if atomic_load(counters, CLAIMS + task) > phase:
        return False  # Reading first spares the cache line a write.
    return bool(atomic_max(counters, CLAIMS + task, phase + 1) <= phase)


@kernel
def run_phases(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    batch: SweepBatch,
    before: Int32s,
    slots: Slots,
    end_phase: int,
    counters: Int64s,
    threads: int,
    thread_index: int,
    scratch: ThreadScratch,
) -> None:
    """Take tasks until `end_phase`, or a sweep of the batch gains too little.

    Every phase has equally many. A thread begins with the same ones in each, whose nodes are in its
    cache. Then it goes backward through what the others have left. Unless `before` is empty, each
    sweep first copies the labels to it.
    """
    tasks = len(slots.ends)
    tasks_a_thread = tasks // threads
    phases_a_sweep = (REVIEW + sweep.reviewed) << sweep.round_bits
    first_task = thread_index * tasks_a_thread
    for phase in range(atomic_load(counters, TASKS_DONE) // tasks, end_phase):
        sweeps_done, within = divmod(phase, phases_a_sweep)
        if sweeps_done and not within:
            last_gain = counters[SECOND_TALLY + 2 * (sweeps_done - 1)]
            if last_gain <= batch.enough:
                return
        done = 0
        for tried in range(tasks):
            task = first_task + tried
            if tried >= tasks_a_thread:
                task = (first_task + tasks_a_thread - 1 - tried) % tasks
            if _claim(counters, task, phase):
                _run_task(
                    level,
                    moves,
                    sweep,
                    batch,
                    before,
                    slots,
                    phase,
                    task,
                    threads,
                    counters,
                    scratch,
                )
                done += 1
        atomic_add(counters, TASKS_DONE, done)
        wait_for_tasks(counters, (phase + 1) * tasks)
