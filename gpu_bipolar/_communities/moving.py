"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop.

Every rule here reads the input alone, so that all backends make the same moves.
"""

import math
from dataclasses import dataclass

from cpu_fallback.contracts.arrays import Bytes, Int32s
from cpu_fallback.contracts.moves import (
    ACTIVE,
    PINNED,
    BatchOutcome,
    Moves,
    Sweep,
    SweepBatch,
    SweepTally,
)
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.progress import is_heard, report
from gpu_bipolar._common.tuning import Tuning
from gpu_bipolar._communities.levels import LevelState

# The number of refinement's sweep, which sets its order. It is beyond those of the other sweeps.
_REFINEMENT_NUMBER = 400


@dataclass
class _Progress:
    """How far the sweeps of one level have come."""

    moves: Moves
    round_bits: int
    sweeps: int = 0


@dataclass
class Mover:
    """Moves the nodes of one level."""

    state: LevelState
    objective: Objective
    tuning: Tuning
    key: int
    max_size: int | None
    relative_cost: float  # of a sweep, where that of the first level is 1

    def __post_init__(self) -> None:
        self._backend = self.state.backend
        self._level = self.state.level
        self._sweeper = self._backend.sweeper(self._level)

    def coarsen(self, communities: int, mean_weight: float) -> Int32s:
        """Group the singletons by a few sweeps that do not check their gain, and so may lose.

        The mean weight is that of the first level's entries.
        """
        tuning = self.tuning
        size = self._level.size
        entries = len(self._level.targets)
        moves = self._new_moves(None, communities)
        progress = _Progress(moves, tuning.quick_bits)
        least_penalty = -math.inf
        # With two masses, a floor would hide the negative penalties that keep enemies apart.
        if tuning.penalty_floor and self._level.masses.shape[1] == 1:
            least_penalty = tuning.floor_share * mean_weight
        while progress.sweeps < tuning.most_quick_sweeps:
            share = self._run_unreviewed(progress, least_penalty).moved / size
            if share < tuning.busy_share or share * entries < tuning.busy_neighbours * size:
                break
            least_penalty = -math.inf
        return moves.labels

    def move(self, start: Int32s | None, communities: int, tolerance: float) -> Int32s:
        """Improve a partition, or the singletons, until a sweep gains too little.

        That is `tolerance` of the total weight, times the level's relative cost. With twice as many
        `communities` as nodes, a node may also found one. Quality never falls.
        `start` is overwritten.
        """
        moves = self._new_moves(start, communities)
        progress = _Progress(moves, self._round_bits())
        if self._is_sequential(progress):
            self._sweep_sequentially(progress)
            return moves.labels
        return self._sweep_reviewed(progress, tolerance)

    def restless(self, start: Int32s, nodes: Int32s, communities: int) -> Int32s:
        """Return on the host those of some nodes that move in one sweep from a partition.

        With twice as many `communities` as nodes, a node may also found one.
        """
        backend = self._backend
        moves = self._new_moves(start.copy(), communities)
        is_pinned = moves.status[nodes] == PINNED
        moves.status.fill(PINNED)
        moves.status[nodes[~is_pinned]] = ACTIVE
        self._run_unreviewed(_Progress(moves, self.tuning.large_bits))
        before, after = backend.download_all([start[nodes], moves.labels[nodes]])
        return backend.download(nodes)[before != after]

    def refine(self, communities: Int32s) -> Int32s:
        """Merge singletons into connected parts of the communities, as Leiden does."""
        moves = self._new_moves(None, self._level.size, parents=communities)
        # With fewer sub-rounds, too many merges are cancelled and the levels shrink slowly.
        bits = max(self._round_bits(), self.tuning.small_bits)
        progress = _Progress(moves, bits, sweeps=_REFINEMENT_NUMBER)
        self._sweeper.run(moves, self._next_sweep(progress, reviewed=True))
        return moves.labels

    def _sweep_sequentially(self, progress: _Progress) -> None:
        """Move one node at a time until none moves. Each move gains, so none needs a review."""
        while progress.sweeps < self.tuning.most_sweeps:
            if not self._run_unreviewed(progress).moved:
                break

    def _sweep_reviewed(self, progress: _Progress, tolerance: float) -> Int32s:
        """Sweep the active nodes while that gains enough, and undo any sweep that loses."""
        objective = self.objective
        enough = int(tolerance * self.relative_cost * objective.magnitude * objective.gain_unit)
        are_all_active = True
        retries = 0
        while progress.sweeps < self.tuning.most_sweeps:
            sweeps, (moved, gain), before = self._run_reviewed(progress, enough)
            if sweeps > 1:
                are_all_active = False
            if moved and gain <= 0:
                # Simultaneous moves spoiled each other: undo them, and move fewer at a time.
                is_nearly_done = -gain < enough and not are_all_active
                if is_nearly_done or retries == self.tuning.most_retries:
                    return before
                progress.moves = self._new_moves(before, len(progress.moves.totals))
                progress.round_bits += 1
                retries += 1
                are_all_active = True
            elif gain > enough:
                are_all_active = False
            elif are_all_active or tolerance:
                break
            else:
                # A community's total may have changed the best move of an inactive node.
                progress.moves = progress.moves._replace(status=self._all_active())
                are_all_active = True
        return progress.moves.labels

    def _run_unreviewed(self, progress: _Progress, least_penalty: float = -math.inf) -> SweepTally:
        sweep = self._next_sweep(progress, reviewed=False)._replace(least_penalty=least_penalty)
        tally = self._sweeper.run(progress.moves, sweep)
        self._count_sweeps(progress, 1, tally)
        return tally

    def _run_reviewed(self, progress: _Progress, enough: int) -> BatchOutcome:
        """Run one sweep, or several of which all but the last gain more than `enough`."""
        most = self.tuning.most_sweeps - progress.sweeps
        if not self.tuning.batch_sweeps or self._is_sequential(progress):
            most = 1
        sweep = self._next_sweep(progress, reviewed=True)
        batch = SweepBatch(progress.sweeps, most, enough)
        outcome = self._sweeper.run_batch(progress.moves, sweep, batch)
        self._count_sweeps(progress, outcome.sweeps, outcome.last)
        return outcome

    def _count_sweeps(self, progress: _Progress, sweeps: int, last: SweepTally) -> None:
        progress.sweeps += sweeps
        if is_heard():
            size = self._level.size
            report("moving", f"{size:,} nodes, sweep {progress.sweeps}, {last.moved:,} moved")

    def _next_sweep(self, progress: _Progress, *, reviewed: bool) -> Sweep:
        """Return the order and the rules of the next sweep."""
        level = self._level
        objective = self.objective
        tuning = self.tuning
        key = self.key
        # Nodes that move one at a time keep their order, as in the paper. Elsewhere a new order
        # separates the neighbours that would keep trading places.
        if not self._is_sequential(progress):
            key ^= progress.sweeps
        return Sweep(
            key,
            min(progress.round_bits, (level.size - 1).bit_length()),
            objective.b00,
            objective.b01,
            objective.b11,
            objective.gain_unit,
            may_leave=len(progress.moves.totals) > level.size,
            reviewed=reviewed,
            prefers_near_ids=tuning.near_ids and not tuning.is_small(level),
        )

    def _is_sequential(self, progress: _Progress) -> bool:
        """Return whether every sub-round has one node."""
        return self._level.size <= 1 << progress.round_bits

    def _round_bits(self) -> int:
        """Return the binary logarithm of the sub-rounds that a level starts with."""
        level = self._level
        tuning = self.tuning
        if tuning.is_sequential(level):
            return tuning.sequential_bits
        if tuning.is_small(level) or tuning.is_dense(level):
            return tuning.small_bits
        return tuning.large_bits

    def _all_active(self) -> Bytes:
        """Return a status in which only the pinned nodes are not active."""
        status = self._backend.xp.empty(self._level.size, "uint8")
        status.fill(ACTIVE)
        if len(self.state.pinned):
            status[self.state.pinned] = PINNED
        return status

    def _new_moves(
        self, labels: Int32s | None, communities: int, parents: Int32s | None = None
    ) -> Moves:
        """Put the nodes in these communities, or else each in its own."""
        backend = self._backend
        xp = backend.xp
        totals = backend.first_totals(self._level.masses, labels, communities)
        status = self._all_active()
        if labels is None:
            labels = backend.singletons(self._level.size)
        if parents is not None:  # their parts cannot be too large
            return Moves(labels, totals, status, parents)
        moves = Moves(labels, totals, status, xp.empty(0, xp.int32))
        if self.max_size is None:
            return moves
        filled = backend.sum_masses(self.state.sizes.reshape(-1, 1), labels, communities)
        return moves._replace(sizes=self.state.sizes, room=self.max_size - filled.ravel())
