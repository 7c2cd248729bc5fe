"""The best move of each node. `numpy_kernels.moves.choose` states the same plainly.

Nodes with short rows are sorted by degree and scored eight at a time, one in each lane: that needs
no table, and no branch that depends on the data. A long row is summed in a table.

The helpers take two flags, `is_uniform` and `has_two_masses`. `choose` passes constants, so the
compiler makes one loop for each kind of level, without the branches.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from cpu_fallback.contracts.arrays import Int64s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import DEEPEST, LEAVING, Moves, Sweep
from cpu_fallback.numba_kernels.lanes import (
    LANES,
    Lanes,
    floats,
    gather,
    lane_bits,
    lane_numbers,
    larger,
    largest,
    load,
    patterns,
    smaller,
    spread,
    store,
    where,
)
from cpu_fallback.numba_kernels.scratch import (
    NOTES,
    OPTION,
    SHORT_ROW,
    TARGET,
    WEIGHT,
    WINDOW,
    Slots,
    ThreadScratch,
    coupling_of,
    penalty_of,
)
from cpu_fallback.numba_kernels.support import (
    FALSE,
    TRUE,
    bit_length,
    helper,
    index,
    pick,
    prefetch,
    spliced,
)
from cpu_fallback.numba_kernels.table import (
    EDGE,
    FETCHED_ENTRIES,
    add_row,
    has_uniform_weights,
    is_far,
    loop_of,
    neighbour_of,
    prefetch_labels,
    weight_mask,
)

# Origin of these: set by hand on the benchmark graphs. They change no label.
# Rows, and then the labels that they meet, are fetched so many nodes before their turn.
_SHORT_ROWS_AHEAD = 12
_SHORT_LABELS_AHEAD = 3
_LONG_ROWS_AHEAD = 3
_LONG_LABELS_AHEAD = 1
_CACHED_CELLS = 1 << 16  # a larger table does not stay in the cache

# A double's exponent field, less this, is the number of bits in its whole part.
_EXPONENT_OF_HALF = 1022
Pair: TypeAlias = tuple[Lanes, Lanes]


class Scored(NamedTuple):
    """Nodes whose options have been scored, one in each lane."""

    nodes: Lanes
    homes: Lanes
    staying: Lanes
    best: Lanes
    choices: Lanes  # the communities that have the best scores


@helper
def _masses_at(masses: Int64s, rows: Lanes, has_two_masses: bool) -> Pair:
    """Gather both columns of masses; the second is zero if there is only one."""
    if has_two_masses:
        return gather(masses, rows * 2), gather(masses, rows * 2 + 1)
    return gather(masses, rows), spread(0)


@helper
def _scores(links: Lanes, pulls: Pair, totals: Pair, has_two_masses: bool) -> Lanes:
    """Compute w - x'BX, where `pulls` is Bx."""
    penalties = pulls[0] * floats(totals[0])
    return floats(links) - (
        penalties + pulls[1] * floats(totals[1]) if has_two_masses else penalties
    )


@helper
def _better(best: Pair, scores: Lanes, ranks: Lanes, allowed: Lanes) -> Pair:
    """Keep each lane's best score, and the least rank that has it."""
    wins = allowed & ((scores > best[0]) | ((scores == best[0]) & (ranks < best[1])))
    return where(wins, scores, best[0]), where(wins, ranks, best[1])


@helper
def _allowed_options(moves: Moves, nodes: Lanes, options: Lanes, allowed: Lanes) -> Lanes:
    """Rule out the communities of another parent, and those without room."""
    if len(moves.parents):
        allowed = allowed & (gather(moves.parents, options) == gather(moves.parents, nodes))
    if len(moves.room):
        allowed = allowed & (gather(moves.room, options) >= gather(moves.sizes, nodes))
    return allowed


@helper
def _propose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    end: int,
    first: int,
    count: int,
    found: Scored,
    scratch: ThreadScratch,
    has_two_masses: bool,
) -> int:
    """Prune scored nodes. Keep the movers from slot `end` on, and give the next."""
    nodes, homes, staying, top, choices = found
    is_better_alone = (top < 0) & (staying < 0)
    if sweep.may_leave and lane_bits(is_better_alone):
        spare = nodes + len(moves.labels)
        totals = _masses_at(moves.totals, spare, has_two_masses)
        alone = is_better_alone & (spare != homes) & ((totals[0] | totals[1]) == 0)
        choices = where(alone, spare, choices)
        top = where(alone, spread(0.0), top)
    notes = scratch.notes
    is_moving = top > staying
    if sweep.reviewed:
        margins = larger(staying - larger(top, 0.0), 0.0)
        thresholds = margins * sweep.prune_by_margin
        bits = (patterns(thresholds) >> 52) - _EXPONENT_OF_HALF
        status = smaller(larger(bits, 0), DEEPEST)
        store(notes, 0, where(is_moving, spread(LEAVING), 0) if len(moves.parents) else status)
        for lane in range(count):
            moves.status[index(scratch.order[index(first + lane)])] = notes[lane]
    store(notes, 0, choices)
    store(notes, LANES, homes)
    store(scratch.gains, 0, top - staying)
    movers = lane_bits(is_moving & (lane_numbers() < count))
    while movers:
        lane = bit_length(movers & -movers) - 1
        movers = movers & (movers - 1)
        slots.nodes[index(end)] = scratch.order[index(first + lane)]
        slots.gains[index(end)] = scratch.gains[index(lane)]
        slots.choices[index(end)] = notes[index(lane)]
        slots.origins[index(end)] = notes[index(LANES + lane)]
        end += 1
    return end


@helper
def _sort_by_degree(
    level: Level, slots: Slots, first: int, last: int, scratch: ThreadScratch
) -> int:
    """Order the nodes of some slots by a counting sort, and count those with short rows."""
    order = scratch.order
    degrees = slots.origins  # free until the moves are proposed
    for place in range(WINDOW, len(order)):
        order[index(place)] = 0
    for position in range(first, last):
        node = index(slots.nodes[index(position)])
        start = level.starts[node]
        degree = level.ends[node] - start
        degrees[index(position)] = pick(degree > SHORT_ROW, SHORT_ROW + 1, degree)
    for position in range(first, last):
        order[index(WINDOW + 1 + degrees[index(position)])] += 1
    for place in range(WINDOW + 1, len(order)):
        order[index(place)] += order[index(place - 1)]
    for position in range(first, last):
        bound = index(WINDOW + degrees[index(position)])
        place = order[bound]
        order[index(place)] = slots.nodes[index(position)]
        order[bound] = place + 1
    return int(order[WINDOW + SHORT_ROW])


@helper
def _fetch_ahead(
    level: Level,
    moves: Moves,
    scratch: ThreadScratch,
    place: int,
    is_uniform: bool,
    has_two_masses: bool,
) -> None:
    """Prefetch what the node at a place of the sorted window will read."""
    node = np.int64(scratch.order[index(place)])
    start = level.starts[index(node)]
    last = level.ends[index(node)] - 1
    prefetch(level.targets, start)
    prefetch(level.targets, last)
    prefetch(level.masses, node << has_two_masses)
    prefetch(moves.labels, node)
    if last - start > SHORT_ROW:
        for entry in range(start + LANES, min(last, start + FETCHED_ENTRIES), LANES):
            prefetch(level.targets, entry)
            if not is_uniform:
                prefetch(level.weights, entry)
    if not is_uniform:
        prefetch(level.weights, start)
        prefetch(level.weights, (start + last) >> 1)
        prefetch(level.weights, last)


@helper
def _fetch_labels(level: Level, moves: Moves, scratch: ThreadScratch, place: int) -> None:
    if is_far(level):
        prefetch_labels(level, moves.labels, scratch.order[index(place)])


@helper
def _copy_row_to_lane(
    level: Level,
    moves: Moves,
    node: int,
    lane: int,
    notes: Int64s,
    is_uniform: bool,
    has_two_masses: bool,
) -> int:
    """Copy a row and its communities to one lane. Give its length."""
    at = lane
    mask = weight_mask(level) if has_two_masses else index(-1)
    start = level.starts[index(node)]
    end = level.ends[index(node)]
    for entry in range(start, end):
        target = level.targets[index(entry)]
        community = np.int64(np.uint32(moves.labels[neighbour_of(target, is_uniform)]))
        notes[index(at + TARGET)] = target
        notes[index(at + OPTION)] = community
        prefetch(moves.totals, community << has_two_masses)
        if not is_uniform:
            notes[index(at + WEIGHT)] = level.weights[index(entry) & mask]
        at += NOTES
    return int(end - start)


@helper
def _score_short_rows(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    first: int,
    count: int,
    size: int,
    scratch: ThreadScratch,
    is_uniform: bool,
    has_two_masses: bool,
) -> Scored:
    """Score `count` nodes from `first` on, in the sorted window of `size` nodes."""
    notes = scratch.notes
    unit = spread(level.weights[0])
    degree = 0
    for lane in range(count):
        coming = min(first + lane + _SHORT_ROWS_AHEAD, size - 1)
        _fetch_ahead(level, moves, scratch, coming, is_uniform, has_two_masses)
        _fetch_labels(level, moves, scratch, min(first + lane + _SHORT_LABELS_AHEAD, size - 1))
        node = np.int64(scratch.order[index(first + lane)])
        scratch.degrees[lane] = degree = _copy_row_to_lane(
            level, moves, node, lane, notes, is_uniform, has_two_masses
        )
    used = lane_numbers() < count
    nodes = where(used, load(scratch.order, first), 0)
    degrees = where(used, load(scratch.degrees, 0), 0)
    ends = degrees * NOTES
    depth = degree * NOTES
    homes = gather(moves.labels, nodes)
    links = spread(0)
    # Sum the links to each node's home. Loops and padding are noted as home, so they are no option.
    for at in range(0, depth, NOTES):
        targets = load(notes, at + TARGET)
        options = load(notes, at + OPTION)
        weights = unit if is_uniform else load(notes, at + WEIGHT)
        is_in_row = (ends > at) & ((targets ^ (targets >> 63)) != nodes)
        links = where(is_in_row & (options == homes), links + weights, links)
        store(notes, at + OPTION, where(is_in_row, options, homes))
    masses = _masses_at(level.masses, nodes, has_two_masses)
    totals = _masses_at(moves.totals, homes, has_two_masses)
    pulls = floats(masses[0]) * sweep.b00, floats(masses[0]) * sweep.b01
    if has_two_masses:
        pulls = pulls[0] + floats(masses[1]) * sweep.b01, pulls[1] + floats(masses[1]) * sweep.b11
    staying = _scores(links, pulls, (totals[0] - masses[0], totals[1] - masses[1]), has_two_masses)

    best = (spread(-np.inf), homes)
    rank_masks = nodes & -np.int64(sweep.prefers_near_ids)
    for at in range(0, depth, NOTES):
        options = load(notes, at + OPTION)
        links = spread(0)
        # With equal weights, a community's last entry speaks for it.
        for other in range(0, at + 1 if is_uniform else depth, NOTES):
            weights = unit if is_uniform else load(notes, other + WEIGHT)
            links = where(load(notes, other + OPTION) == options, links + weights, links)
        scores = _scores(
            links, pulls, _masses_at(moves.totals, options, has_two_masses), has_two_masses
        )
        allowed = (options != homes) & (load(notes, at + TARGET) >= 0)
        best = _better(
            best, scores, options ^ rank_masks, _allowed_options(moves, nodes, options, allowed)
        )
    return Scored(nodes, homes, staying, best[0], best[1] ^ rank_masks)


@helper
def _score_long_row(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    node: int,
    scratch: ThreadScratch,
    is_uniform: bool,
    has_two_masses: bool,
) -> Scored:
    """Score one node, and put the outcome in every lane."""
    cells, found = scratch.table
    if not scratch.cleared[0]:
        for community in range(len(cells)):
            cells[community] = 0
        scratch.cleared[0] = True
    home = np.int64(moves.labels[index(node)])
    coupling = coupling_of(level.masses, sweep, node, has_two_masses)
    if len(cells) > _CACHED_CELLS:  # in `add_row`, each miss may have to wait for the one before
        for entry in range(level.starts[index(node)], level.ends[index(node)]):
            met = np.int64(moves.labels[neighbour_of(level.targets[index(entry)], is_uniform)])
            prefetch(cells, met)
            prefetch(moves.totals, met << has_two_masses)
    count = add_row(level, moves.labels, node, scratch.table, 0, is_uniform)
    links = (cells[index(home)] >> 2) - loop_of(level, node)
    cells[index(home)] = 0
    staying = links - penalty_of(moves.totals, home, coupling, TRUE, has_two_masses)
    for at in range(LANES):
        found[index(count + at)] = home
    best = (spread(-np.inf), spread(0))
    pulls = (spread(coupling.first_pull), spread(coupling.second_pull))
    rank_mask = node & -np.int64(sweep.prefers_near_ids)
    for at in range(0, count, LANES):
        options = load(found, at)
        sums = gather(cells, options)
        scores = _scores(
            sums >> 2, pulls, _masses_at(moves.totals, options, has_two_masses), has_two_masses
        )
        allowed = _allowed_options(
            moves, spread(node), options, (sums if is_uniform else sums & EDGE) != 0
        )
        best = _better(best, scores, options ^ rank_mask, allowed)
        for lane in range(LANES):
            cells[index(found[index(at + lane)])] = 0
    top = largest(best[0])
    # The least rank among the best scores is the complement of the largest complement.
    choice = ~largest(where(best[0] == top, best[1] ^ -1, -(2**62))) ^ rank_mask
    return Scored(spread(node), spread(home), spread(staying), spread(top), spread(choice))


@helper
def _choose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    first: int,
    last: int,
    scratch: ThreadScratch,
    is_uniform: bool,
    has_two_masses: bool,
) -> int:
    """Do as `choose`, a window of slots at a time."""
    end = first
    for low in range(first, last, WINDOW):
        size = min(last - low, WINDOW)
        short = _sort_by_degree(level, slots, low, low + size, scratch)
        at = 0
        if not sweep.may_leave:  # a node without entries has nowhere to go
            while at < scratch.order[WINDOW]:
                moves.status[index(scratch.order[index(at)])] = 0
                at += 1
        while at < size:
            count = min(max(short - at, 1), LANES)
            if at < short:
                found = _score_short_rows(
                    level, moves, sweep, at, count, size, scratch, is_uniform, has_two_masses
                )
            else:
                coming = min(at + _LONG_ROWS_AHEAD, size - 1)
                _fetch_ahead(level, moves, scratch, coming, is_uniform, has_two_masses)
                _fetch_labels(level, moves, scratch, min(at + _LONG_LABELS_AHEAD, size - 1))
                node = np.int64(scratch.order[index(at)])
                found = _score_long_row(
                    level, moves, sweep, node, scratch, is_uniform, has_two_masses
                )
            end = _propose(
                level, moves, sweep, slots, end, at, count, found, scratch, has_two_masses
            )
            at += count
    return end


@spliced
def choose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    first: int,
    last: int,
    scratch: ThreadScratch,
) -> int:
    """Replace the nodes in some slots with the moves that they want; give the end of those."""
    if level.masses.shape[1] == 2:
        return _choose(level, moves, sweep, slots, first, last, scratch, FALSE, TRUE)
    if has_uniform_weights(level):
        return _choose(level, moves, sweep, slots, first, last, scratch, TRUE, FALSE)
    return _choose(level, moves, sweep, slots, first, last, scratch, FALSE, FALSE)
