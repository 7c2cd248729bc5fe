"""One sweep of local moves in NumPy: the plainest statement of what every backend computes."""

import numpy as np

from cpu_fallback.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.protocol import SteppedSweeper
from cpu_fallback.rows import best_of_rows, neighbourhoods, offsets_of, segment_sums, sum_by_pair
from cpu_fallback.schedule import mix, visiting_order
from cpu_fallback.structures import AWAKE, DEEPEST, LEAVING, Level, Moves, Proposals, Sweep


def _penalty(masses: Integers, totals: Integers, sweep: Sweep) -> Floats:
    """Compute x'BX row by row, in the order of operations that all backends share."""
    if masses.shape[1] == 1:
        return (sweep.b00 * masses[:, 0]) * totals[:, 0]
    first = sweep.b00 * masses[:, 0] + sweep.b01 * masses[:, 1]
    second = sweep.b01 * masses[:, 0] + sweep.b11 * masses[:, 1]
    return first * totals[:, 0] + second * totals[:, 1]


def _bit_lengths(numbers: Integers) -> Int32s:
    bits = np.frexp(numbers)[1]
    # A float may have been rounded up to the next power of two.
    return bits - ((numbers >> (bits - 1) == 0) & (bits > 0))


def choose(
    level: Level, moves: Moves, sweep: Sweep, nodes: Integers
) -> tuple[Integers, Integers, Floats]:
    """Put nodes to sleep. Give those that want to move, where to, and each expected gain."""
    owners, neighbours, weights, edges = neighbourhoods(level, nodes)
    homes, masses, options = moves.labels[nodes], level.masses[nodes], moves.labels[neighbours]
    away = options != homes[owners]
    bounds = offsets_of(level.ends[nodes] - level.starts[nodes])
    home_links = segment_sums(weights * ~(away | (neighbours == nodes[owners])), bounds)
    staying = home_links - _penalty(masses, moves.totals[homes] - masses, sweep)

    if len(moves.parents):
        away &= moves.parents[neighbours] == moves.parents[nodes][owners]
    if len(moves.room):
        away &= moves.room[options] >= moves.sizes[nodes][owners]
    kept = np.flatnonzero(away)
    owners, origins = owners[kept], nodes * sweep.nearest
    owners, ranks, links, edges = sum_by_pair(
        owners, options[kept] ^ origins[owners], weights[kept], edges[kept]
    )
    if not edges.all():
        owners, ranks, links = owners[edges], ranks[edges], links[edges]
    options = ranks ^ origins[owners]
    scores = links - _penalty(masses.take(owners, 0), moves.totals.take(options, 0), sweep)
    best = best_of_rows(owners, scores)
    choices, top = homes.copy(), np.full(len(nodes), -np.inf)
    choices[owners[best]], top[owners[best]] = options[best], scores[best]
    if sweep.may_leave:
        spare = nodes + level.size
        alone = (top < 0) & (spare != homes) & ~moves.totals[spare].any(axis=1)
        choices[alone], top[alone] = spare[alone], 0.0
    if sweep.reviewed:
        depths = np.maximum(staying - np.maximum(top, 0), 0) * sweep.deafness
        depths += abs(staying) * np.diff(bounds) * sweep.weariness
        moves.status[nodes] = np.frexp(np.floor(np.minimum(depths, 2.0 ** (DEEPEST - 1))))[1]
    moving = top > staying
    return nodes[moving], choices[moving], (top - staying)[moving]


def relocate(masses: Integers, moves: Moves, movers: Integers, choices: Integers) -> Integers:
    """Apply the moves, and give the communities that were left."""
    origins = moves.labels[movers]
    moves.labels[movers] = choices
    for column in range(masses.shape[1]):
        np.subtract.at(moves.totals[:, column], origins, masses[movers, column])
        np.add.at(moves.totals[:, column], choices, masses[movers, column])
    return origins


def review(level: Level, moves: Moves, sweep: Sweep, movers: Integers, origins: Integers) -> Floats:
    """Wake the nodes that the moves may have unsettled, and give each gain in hindsight."""
    owners, neighbours, weights, _ = neighbourhoods(level, movers)
    homes, masses = moves.labels[movers], level.masses[movers]
    labels = moves.labels[neighbours]
    together = labels == homes[owners]
    luck = 32 - np.frexp(mix(movers.astype(np.uint64) + np.uint64(sweep.key)) >> np.uint64(32))[1]
    loudness = np.minimum(_bit_lengths(abs(weights)) + luck[owners], DEEPEST)
    moves.status[neighbours[~together & (moves.status[neighbours] <= loudness)]] = AWAKE
    together &= neighbours != movers[owners]
    left_behind = labels == origins[owners]
    new_links, old_links = np.zeros((2, len(movers)), np.int64)
    np.add.at(new_links, owners[together], weights[together])
    np.add.at(old_links, owners[left_behind], weights[left_behind])
    here = new_links - _penalty(masses, moves.totals[homes] - masses, sweep)
    hindsight = here - (old_links - _penalty(masses, moves.totals[origins], sweep))
    moves.status[movers[hindsight < 0]] = AWAKE
    return hindsight


def _merge_singletons(masses: Integers, moves: Moves, movers: Integers, choices: Integers) -> None:
    """Apply a refinement's moves. Joining a node that is leaving would break connectedness."""
    moves.status[movers] = LEAVING
    safe = moves.status[choices] != LEAVING
    moves.status[movers] = 0
    moves.status[choices[moves.status[choices] == AWAKE]] = 0
    relocate(masses, moves, movers[safe], choices[safe])


class Sweeper(SteppedSweeper):
    def __init__(self, level: Level) -> None:
        self._level = level

    def _choose(self, moves: Moves, sweep: Sweep, nodes: Integers) -> Proposals:
        nodes = nodes[nodes < self._level.size]
        self._movers = choices = nodes = nodes[moves.status[nodes] == AWAKE]
        if len(nodes):
            self._movers, choices, self._expected = choose(self._level, moves, sweep, nodes)
        return Proposals(self._movers.astype(np.int32), choices.astype(np.int32))

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        order = visiting_order(sweep.key, sweep.round_bits, self._level.size)
        return self._choose(moves, sweep, order[turn])

    def withdraw(self, kept: Bools) -> None:
        self._movers, self._expected = self._movers[kept], self._expected[kept]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        if not len(origins):
            return 0
        # Quality is quadratic, so the gains before and after add up to its exact change.
        gains = self._expected + review(self._level, moves, sweep, self._movers, origins)
        return int(np.rint(gains * sweep.gain_unit).astype(np.int64).sum())

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        moved = gain = 0
        for turn, nodes in enumerate(visiting_order(sweep.key, sweep.round_bits, self._level.size)):
            movers, choices = self._choose(moves, sweep, nodes)
            moved += len(movers)
            if len(movers) and len(moves.parents):
                _merge_singletons(self._level.masses, moves, movers, choices)
            elif len(movers):
                origins = relocate(self._level.masses, moves, movers, choices)
                gain += self.review(moves, sweep, turn, origins) if sweep.reviewed else 0
        return moved, gain
