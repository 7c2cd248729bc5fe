"""One sweep of local moves in NumPy: the plainest statement of what every backend computes.

A sub-round has three steps: `choose`, relocate (in `cpu_fallback.stepping`) and `review`.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import (
    ACTIVE,
    INACTIVE,
    Moves,
    Proposals,
    SteppedSweeper,
    Sweep,
    SweepTally,
)
from cpu_fallback.contracts.rules import visiting_order
from cpu_fallback.rows import best_of_rows, neighbourhoods, offsets_of, segment_sums, sum_by_pair
from cpu_fallback.stepping import Stepper


def _penalty(masses: Integers, totals: Integers, sweep: Sweep) -> Floats:
    """Compute x'BX row by row, in the order of operations that all backends share."""
    if masses.shape[1] == 1:
        return (sweep.b00 * masses[:, 0]) * totals[:, 0]
    first = sweep.b00 * masses[:, 0] + sweep.b01 * masses[:, 1]
    second = sweep.b01 * masses[:, 0] + sweep.b11 * masses[:, 1]
    return first * totals[:, 0] + second * totals[:, 1]


class _Scores(NamedTuple):
    """By visited node."""

    staying: Floats
    best: Floats  # -inf for a node that has no other community to join
    choices: Integers  # the community that has the best score


def _score_options(level: Level, moves: Moves, sweep: Sweep, nodes: Integers) -> _Scores:
    """Score staying, and joining each community that an edge of A leads to."""
    owners, neighbours, weights, edges = neighbourhoods(level, nodes)
    homes = moves.labels[nodes]
    masses = level.masses[nodes]
    options = moves.labels[neighbours]
    is_option = options != homes[owners]
    is_loop = neighbours == nodes[owners]
    bounds = offsets_of(level.ends[nodes] - level.starts[nodes])
    home_links = segment_sums(weights * ~(is_option | is_loop), bounds)
    staying = home_links - _penalty(masses, moves.totals[homes] - masses, sweep)

    if len(moves.parents):
        is_option &= moves.parents[neighbours] == moves.parents[nodes][owners]
    if len(moves.room):
        is_option &= moves.room[options] >= moves.sizes[nodes][owners]
    kept = np.flatnonzero(is_option)
    owners = owners[kept]
    # Options are sorted by rank, and the first of equal scores wins.
    rank_masks = nodes * sweep.prefers_near_ids
    ranks = options[kept] ^ rank_masks[owners]
    owners, ranks, links, edges = sum_by_pair(owners, ranks, weights[kept], edges[kept])
    if not edges.all():
        owners = owners[edges]
        ranks = ranks[edges]
        links = links[edges]
    options = ranks ^ rank_masks[owners]
    penalties = _penalty(masses.take(owners, 0), moves.totals.take(options, 0), sweep)
    scores: Floats = links.astype(float) - np.maximum(penalties, sweep.least_penalty)
    winners = best_of_rows(owners, scores)
    choices = homes.copy()
    choices[owners[winners]] = options[winners]
    best = np.full(len(nodes), -np.inf)
    best[owners[winners]] = scores[winners]
    return _Scores(staying, best, choices)


def choose(
    level: Level, moves: Moves, sweep: Sweep, nodes: Integers
) -> tuple[Integers, Integers, Floats]:
    """Visit some nodes. Return those that want to move, where to, and each one's gain."""
    staying, best, choices = _score_options(level, moves, sweep, nodes)
    if sweep.may_leave:
        spare = nodes + level.size
        is_empty = ~moves.totals[spare].any(axis=1)
        is_better_alone = (best < 0) & (spare != moves.labels[nodes]) & is_empty
        choices[is_better_alone] = spare[is_better_alone]
        best[is_better_alone] = 0.0
    if sweep.reviewed:
        moves.status[nodes] = INACTIVE
    is_moving = best > staying
    return nodes[is_moving], choices[is_moving], (best - staying)[is_moving]


def review(level: Level, moves: Moves, sweep: Sweep, movers: Integers, origins: Integers) -> Floats:
    """Activate the nodes that the moves may have unsettled; return each gain after the moves."""
    owners, neighbours, weights, _ = neighbourhoods(level, movers)
    homes = moves.labels[movers]
    masses = level.masses[movers]
    labels = moves.labels[neighbours]
    is_together = labels == homes[owners]
    is_unsettled = ~is_together & (moves.status[neighbours] == INACTIVE)
    moves.status[neighbours[is_unsettled]] = ACTIVE

    is_together &= neighbours != movers[owners]
    is_left_behind = labels == origins[owners]
    new_links, old_links = np.zeros((2, len(movers)), np.int64)
    np.add.at(new_links, owners[is_together], weights[is_together])
    np.add.at(old_links, owners[is_left_behind], weights[is_left_behind])
    new_score = new_links - _penalty(masses, moves.totals[homes] - masses, sweep)
    old_score = old_links - _penalty(masses, moves.totals[origins], sweep)
    gain_after = new_score - old_score
    moves.status[movers[gain_after < 0]] = ACTIVE
    return gain_after


class NumpySweeper(SteppedSweeper):
    """It keeps the last proposals, with their expected gains, until their review."""

    _movers: Integers

    def __init__(self, backend: LabelKernels, level: Level) -> None:
        self._backend = backend
        self._level = level
        self._visiting_order = lru_cache(1)(visiting_order)

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        return Stepper(self._backend, self._level, self).run(moves, sweep)

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        nodes = self._visiting_order(sweep.key, sweep.round_bits, self._level.size)[turn]
        nodes = nodes[nodes < self._level.size]
        nodes = nodes[moves.status[nodes] == ACTIVE]
        self._movers = choices = nodes
        if len(nodes):
            self._movers, choices, self._expected = choose(self._level, moves, sweep, nodes)
        return Proposals(self._movers.astype(np.int32), choices.astype(np.int32))

    def withdraw(self, kept: Bools) -> None:
        self._movers = self._movers[kept]
        self._expected = self._expected[kept]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        if not len(origins):
            return 0
        # Quality is quadratic, so the gains before and after add up to its exact change.
        gains = self._expected + review(self._level, moves, sweep, self._movers, origins)
        return int(np.rint(gains * sweep.gain_unit).astype(np.int64).sum())
