"""The best move of each node. `numpy_kernels.moves.choose` states the same plainly.

Nodes with short rows are sorted by degree and weighed eight at a time, one in each lane: that needs
no table, and no branch that depends on the data. A long row is summed in a table.
"""

from typing import TypeAlias

import numpy as np

from cpu_fallback.arrays import Int64s
from cpu_fallback.numba_kernels.desk import (
    NOTES,
    OPTION,
    SHORT_ROW,
    TARGET,
    WEIGHT,
    WINDOW,
    Desk,
    Slots,
    coupling_of,
    penalty_of,
)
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
from cpu_fallback.numba_kernels.support import (
    NO,
    YES,
    bit_length,
    helper,
    index,
    pick,
    prefetch,
    spliced,
)
from cpu_fallback.numba_kernels.table import (
    EDGE,
    add_row,
    is_plain,
    loop_of,
    neighbour_of,
    weight_mask,
)
from cpu_fallback.structures import DEEPEST, LEAVING, Level, Moves, Sweep

_AHEAD = 12  # short rows
_CACHED_CELLS = 1 << 16
_EXPONENT_OF_HALF = 1022
Pair: TypeAlias = tuple[Lanes, Lanes]
# Nodes, their degrees and homes, the scores of staying and of the best options, and those options.
Verdict: TypeAlias = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]


@helper
def _masses_at(masses: Int64s, rows: Lanes, paired: bool) -> Pair:
    if paired:
        return gather(masses, rows * 2), gather(masses, rows * 2 + 1)
    return gather(masses, rows), spread(0)


@helper
def _scores(links: Lanes, pulls: Pair, totals: Pair, paired: bool) -> Lanes:
    """Compute w - x'BX, where `pulls` is Bx."""
    penalties = pulls[0] * floats(totals[0])
    return floats(links) - (penalties + pulls[1] * floats(totals[1]) if paired else penalties)


@helper
def _better(best: Pair, scores: Lanes, ranks: Lanes, allowed: Lanes) -> Pair:
    """Keep each lane's best score, and the least rank that has it."""
    wins = allowed & ((scores > best[0]) | ((scores == best[0]) & (ranks < best[1])))
    return where(wins, scores, best[0]), where(wins, ranks, best[1])


@helper
def _open_to(moves: Moves, nodes: Lanes, options: Lanes, allowed: Lanes) -> Lanes:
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
    found: Verdict,
    desk: Desk,
    paired: bool,
) -> int:
    """Put weighed nodes to sleep. Keep the movers from slot `end` on, and give the next."""
    nodes, degrees, homes, staying, top, choices = found
    unhappy = (top < 0) & (staying < 0)
    if sweep.may_leave and lane_bits(unhappy):
        spare = nodes + len(moves.labels)
        totals = _masses_at(moves.totals, spare, paired)
        alone = unhappy & (spare != homes) & ((totals[0] | totals[1]) == 0)
        choices, top = where(alone, spare, choices), where(alone, spread(0.0), top)
    notes, wanting = desk.notes, top > staying
    if sweep.reviewed:
        lead = larger(staying - larger(top, 0.0), 0.0)
        depths = (
            lead * sweep.deafness
            + larger(staying, staying * -1.0) * floats(degrees) * sweep.weariness
        )
        status = smaller(larger((patterns(depths) >> 52) - _EXPONENT_OF_HALF, 0), DEEPEST)
        store(notes, 0, where(wanting, spread(LEAVING), 0) if len(moves.parents) else status)
        for lane in range(count):
            moves.status[index(desk.order[index(first + lane)])] = notes[lane]
    store(notes, 0, choices)
    store(notes, LANES, homes)
    store(desk.gains, 0, top - staying)
    movers = lane_bits(wanting & (lane_numbers() < count))
    while movers:
        lane, movers = bit_length(movers & -movers) - 1, movers & (movers - 1)
        slots.nodes[index(end)], slots.gains[index(end)] = (
            desk.order[index(first + lane)],
            desk.gains[index(lane)],
        )
        slots.choices[index(end)], slots.origins[index(end)] = (
            notes[index(lane)],
            notes[index(LANES + lane)],
        )
        end += 1
    return end


@helper
def _sort_by_degree(level: Level, slots: Slots, first: int, last: int, desk: Desk) -> int:
    """Order the nodes of some slots, and count those with short rows."""
    order, degrees = desk.order, slots.origins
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
        order[index(place)], order[bound] = slots.nodes[index(position)], place + 1
    return int(order[WINDOW + SHORT_ROW])


@helper
def _fetch_ahead(
    level: Level, moves: Moves, desk: Desk, place: int, plain: bool, paired: bool
) -> None:
    node = np.int64(desk.order[index(place)])
    start, last = level.starts[index(node)], level.ends[index(node)] - 1
    prefetch(level.targets, start)
    prefetch(level.targets, last)
    prefetch(level.masses, node << paired)
    prefetch(moves.labels, node)
    if not plain:
        prefetch(level.weights, start)
        prefetch(level.weights, (start + last) >> 1)
        prefetch(level.weights, last)


@helper
def _note_row(
    level: Level, moves: Moves, node: int, lane: int, notes: Int64s, plain: bool, paired: bool
) -> int:
    """Copy a row and its communities to one lane. Give its length."""
    at, mask = lane, weight_mask(level) if paired else index(-1)
    start, end = level.starts[index(node)], level.ends[index(node)]
    for entry in range(start, end):
        target = level.targets[index(entry)]
        community = np.int64(np.uint32(moves.labels[neighbour_of(target, plain)]))
        notes[index(at + TARGET)], notes[index(at + OPTION)] = target, community
        prefetch(moves.totals, community << paired)
        if not plain:
            notes[index(at + WEIGHT)] = level.weights[index(entry) & mask]
        at += NOTES
    return int(end - start)


@helper
def _weigh_short_rows(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    first: int,
    count: int,
    size: int,
    desk: Desk,
    plain: bool,
    paired: bool,
) -> Verdict:
    """Weigh `count` nodes of the order, which has `size`."""
    notes, unit, degree = desk.notes, spread(level.weights[0]), 0
    for lane in range(count):
        _fetch_ahead(level, moves, desk, min(first + lane + _AHEAD, size - 1), plain, paired)
        node = np.int64(desk.order[index(first + lane)])
        desk.degrees[lane] = degree = _note_row(level, moves, node, lane, notes, plain, paired)
    used = lane_numbers() < count
    nodes, degrees = where(used, load(desk.order, first), 0), where(used, load(desk.degrees, 0), 0)
    ends, depth = degrees * NOTES, degree * NOTES
    homes, links = gather(moves.labels, nodes), spread(0)
    for at in range(0, depth, NOTES):
        targets, options = load(notes, at + TARGET), load(notes, at + OPTION)
        weights = unit if plain else load(notes, at + WEIGHT)
        real = (ends > at) & ((targets ^ (targets >> 63)) != nodes)
        links = where(real & (options == homes), links + weights, links)
        store(notes, at + OPTION, where(real, options, homes))
    own, totals = _masses_at(level.masses, nodes, paired), _masses_at(moves.totals, homes, paired)
    pulls = floats(own[0]) * sweep.b00, floats(own[0]) * sweep.b01
    if paired:
        pulls = pulls[0] + floats(own[1]) * sweep.b01, pulls[1] + floats(own[1]) * sweep.b11
    staying = _scores(links, pulls, (totals[0] - own[0], totals[1] - own[1]), paired)

    best, origins = (spread(-np.inf), homes), nodes & -np.int64(sweep.nearest)
    for at in range(0, depth, NOTES):
        options, links = load(notes, at + OPTION), spread(0)
        # With equal weights, a community's last entry speaks for it.
        for other in range(0, at + 1 if plain else depth, NOTES):
            weights = unit if plain else load(notes, other + WEIGHT)
            links = where(load(notes, other + OPTION) == options, links + weights, links)
        scores = _scores(links, pulls, _masses_at(moves.totals, options, paired), paired)
        allowed = (options != homes) & (load(notes, at + TARGET) >= 0)
        best = _better(best, scores, options ^ origins, _open_to(moves, nodes, options, allowed))
    return nodes, degrees, homes, staying, best[0], best[1] ^ origins


@helper
def _weigh_long_row(
    level: Level, moves: Moves, sweep: Sweep, node: int, desk: Desk, plain: bool, paired: bool
) -> Verdict:
    """Weigh one node, and put the outcome in every lane."""
    cells, found = desk.table
    if not desk.cleared[0]:
        for community in range(len(cells)):
            cells[community] = 0
        desk.cleared[0] = True
    home, own = np.int64(moves.labels[index(node)]), coupling_of(level.masses, sweep, node, paired)
    if len(cells) > _CACHED_CELLS:  # in `add_row`, each miss may have to wait for the one before
        for entry in range(level.starts[index(node)], level.ends[index(node)]):
            met = np.int64(moves.labels[neighbour_of(level.targets[index(entry)], plain)])
            prefetch(cells, met)
            prefetch(moves.totals, met << paired)
    count = add_row(level, moves.labels, node, desk.table, 0, plain)
    links, cells[index(home)] = (cells[index(home)] >> 2) - loop_of(level, node), 0
    staying = links - penalty_of(moves.totals, home, own, YES, paired)
    for at in range(LANES):
        found[index(count + at)] = home
    best, pulls = (spread(-np.inf), spread(0)), (spread(own[2]), spread(own[3]))
    origin = node & -np.int64(sweep.nearest)
    for at in range(0, count, LANES):
        options = load(found, at)
        sums = gather(cells, options)
        scores = _scores(sums >> 2, pulls, _masses_at(moves.totals, options, paired), paired)
        allowed = _open_to(moves, spread(node), options, (sums if plain else sums & EDGE) != 0)
        best = _better(best, scores, options ^ origin, allowed)
        for lane in range(LANES):
            cells[index(found[index(at + lane)])] = 0
    top, degree = largest(best[0]), level.ends[index(node)] - level.starts[index(node)]
    choice = ~largest(where(best[0] == top, best[1] ^ -1, -(2**62))) ^ origin
    return spread(node), spread(degree), spread(home), spread(staying), spread(top), spread(choice)


@helper
def _choose(
    level: Level,
    moves: Moves,
    sweep: Sweep,
    slots: Slots,
    first: int,
    last: int,
    desk: Desk,
    plain: bool,
    paired: bool,
) -> int:
    end = first
    for low in range(first, last, WINDOW):
        size = min(last - low, WINDOW)
        short, at = _sort_by_degree(level, slots, low, low + size, desk), 0
        if not sweep.may_leave:  # a node without entries has nowhere to go
            while at < desk.order[WINDOW]:
                moves.status[index(desk.order[index(at)])] = 0
                at += 1
        while at < size:
            count = min(max(short - at, 1), LANES)
            if at < short:
                found = _weigh_short_rows(level, moves, sweep, at, count, size, desk, plain, paired)
            else:
                _fetch_ahead(level, moves, desk, min(at + 1, size - 1), plain, paired)
                node = np.int64(desk.order[index(at)])
                found = _weigh_long_row(level, moves, sweep, node, desk, plain, paired)
            end = _propose(level, moves, sweep, slots, end, at, count, found, desk, paired)
            at += count
    return end


@spliced
def choose(
    level: Level, moves: Moves, sweep: Sweep, slots: Slots, first: int, last: int, desk: Desk
) -> int:
    """Replace the nodes in some slots with the moves that they want; give the end of those."""
    # Constant flags give each kind of level a loop of its own.
    if level.masses.shape[1] == 2:
        return _choose(level, moves, sweep, slots, first, last, desk, NO, YES)
    if is_plain(level):
        return _choose(level, moves, sweep, slots, first, last, desk, YES, NO)
    return _choose(level, moves, sweep, slots, first, last, desk, NO, NO)
