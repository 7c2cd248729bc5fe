"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop.

Every rule here reads the input alone, so that all backends make the same moves.
"""

import math
from dataclasses import dataclass

from cpu_fallback.contracts.arrays import Bytes, Int32s
from cpu_fallback.contracts.moves import (
    AWAKE,
    PINNED,
    BatchOutcome,
    Moves,
    Sweep,
    SweepBatch,
    SweepTally,
)
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.progress import is_heard, report
from gpu_bipolar._communities.levels import LevelState
from gpu_bipolar._communities.tuning import Tuning

# The number of refinement's sweep, which sets its order. It is beyond those of the other sweeps.
_REFINEMENT_NUMBER = 400


@dataclass
class _Progress:
    """How far the sweeps of one level have come."""

    moves: Moves
    round_bits: int
    prunes: bool  # by margin; otherwise every move wakes all its neighbours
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

    def move(
        self,
        start: Int32s | None,
        tolerance: float,
        *,
        may_leave: bool = False,
        skip_review: bool = False,
    ) -> Int32s:
        """Improve a partition, or the singletons, until a sweep gains too little.

        That is `tolerance` of the total weight, times the level's relative cost. With `may_leave`,
        a node may also found a community. Quality never falls, unless `skip_review` is set.
        """
        size = self._level.size
        communities = 2 * size if may_leave else size
        if start is not None:
            start = start.copy()
        progress = _Progress(
            self._new_moves(start, communities),
            self._round_bits(may_leave),
            self._may_prune(tolerance, may_leave, skip_review),
        )
        if self._is_sequential(progress):
            self._sweep_sequentially(progress)
            return progress.moves.labels
        if skip_review:
            last = self._sweep_unreviewed(progress)
            if not last.moved:
                return progress.moves.labels
        return self._sweep_reviewed(progress, tolerance)

    def restless(self, start: Int32s, nodes: Int32s, communities: int) -> Int32s:
        """Give on the host those of some nodes that move in one sweep from a partition.

        With twice as many `communities` as nodes, a node may also found one.
        """
        backend = self._backend
        moves = self._new_moves(start.copy(), communities)
        is_pinned = moves.status[nodes] == PINNED
        moves.status.fill(PINNED)
        moves.status[nodes[~is_pinned]] = AWAKE
        self._run_unreviewed(_Progress(moves, self.tuning.large_bits, prunes=False))
        before, after = backend.download_all([start[nodes], moves.labels[nodes]])
        return backend.download(nodes)[before != after]

    def refine(self, communities: Int32s) -> Int32s:
        """Merge singletons into connected parts of the communities, as Leiden does."""
        moves = self._new_moves(None, self._level.size, parents=communities)
        # With fewer sub-rounds, too many merges are cancelled and the levels shrink slowly.
        bits = max(self._round_bits(may_leave=False), self.tuning.small_bits)
        progress = _Progress(moves, bits, prunes=False, sweeps=_REFINEMENT_NUMBER)
        self._sweeper.run(moves, self._next_sweep(progress, reviewed=True))
        return moves.labels

    def _sweep_sequentially(self, progress: _Progress) -> None:
        """Move one node at a time until none moves. Each move gains, so none needs a review."""
        while progress.sweeps < self.tuning.most_sweeps:
            if not self._run_unreviewed(progress).moved:
                break

    def _sweep_unreviewed(self, progress: _Progress) -> SweepTally:
        """Sweep while so many nodes move that a review would wake all; give the last tally."""
        size = self._level.size
        entries = len(self._level.targets)
        while True:
            tally = self._run_unreviewed(progress)
            is_busy = tally.moved * entries > self.tuning.busy_moves * size * size
            if not is_busy or progress.sweeps == self.tuning.most_unreviewed_sweeps:
                return tally

    def _sweep_reviewed(self, progress: _Progress, tolerance: float) -> Int32s:
        """Sweep the awake nodes while that gains enough, and undo any sweep that loses."""
        objective = self.objective
        enough = int(tolerance * self.relative_cost * objective.magnitude * objective.gain_unit)
        are_all_awake = True
        retries = 0
        while progress.sweeps < self.tuning.most_sweeps:
            sweeps, (moved, gain), before = self._run_reviewed(progress, enough)
            if sweeps > 1:
                are_all_awake = False
            if moved and gain <= 0:
                # Simultaneous moves spoiled each other: undo them, and move fewer at a time.
                is_nearly_done = -gain < enough and not are_all_awake
                if is_nearly_done or retries == self.tuning.most_retries:
                    return before
                progress.moves = self._new_moves(before, len(progress.moves.totals))
                progress.round_bits += 1
                retries += 1
                are_all_awake = True
            elif gain > enough:
                are_all_awake = False
            elif are_all_awake or tolerance:
                break
            else:
                # A community's total may have changed the best move of a pruned node.
                progress.moves = progress.moves._replace(status=self._all_awake())
                are_all_awake = True
        return progress.moves.labels

    def _run_unreviewed(self, progress: _Progress) -> SweepTally:
        tally = self._sweeper.run(progress.moves, self._next_sweep(progress, reviewed=False))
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
        """Give the order and the rules of the next sweep."""
        level = self._level
        objective = self.objective
        tuning = self.tuning
        key = self.key
        # Nodes that move one at a time keep their order, as in the paper. Elsewhere a new order
        # parts the neighbours that would keep trading places.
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
            prune_by_margin=self._margin_factor(progress),
            prefers_near_ids=(
                tuning.near_ids and tuning.is_sparse(level) and not tuning.is_small(level)
            ),
        )

    def _is_sequential(self, progress: _Progress) -> bool:
        """Tell whether every sub-round has one node."""
        return self._level.size <= 1 << progress.round_bits

    def _round_bits(self, may_leave: bool) -> int:
        """Give the binary logarithm of the sub-rounds that a level starts with."""
        level = self._level
        tuning = self.tuning
        if level.size <= 1 << tuning.sequential_bits:
            return tuning.sequential_bits
        if tuning.is_small(level):
            return tuning.small_bits
        # Leiden, and two masses, repay a slow start with better communities.
        is_first_level = self.relative_cost == 1
        if is_first_level and (may_leave or level.masses.shape[1] == 2):
            return tuning.slow_start_bits
        if level.size > tuning.cached_nodes:
            return tuning.large_bits
        return tuning.medium_bits

    def _may_prune(self, tolerance: float, may_leave: bool, skip_review: bool) -> bool:
        """Tell whether a node may stay pruned although a neighbour has moved."""
        if not self.tuning.margin_pruning or self.tuning.is_small(self._level):
            return False
        if not tolerance:
            return False  # The caller wants every last gain.
        # A pass that mends a partition lives on the small gains that pruning misses.
        return skip_review or not may_leave

    def _margin_factor(self, progress: _Progress) -> float:
        """Give a sweep's `prune_by_margin`. A cheaper level is pruned less."""
        if not progress.prunes:
            return 0.0
        factor = self.tuning.margin_factor
        if self._level.masses.shape[1] == 2:
            factor = self.tuning.margin_factor_two_masses
        return factor * math.sqrt(self.relative_cost)

    def _all_awake(self) -> Bytes:
        status = self._backend.xp.empty(self._level.size, "uint8")
        status.fill(AWAKE)
        if len(self.state.pinned):
            status[self.state.pinned] = PINNED
        return status

    def _new_moves(
        self, labels: Int32s | None, communities: int, parents: Int32s | None = None
    ) -> Moves:
        """Wake all nodes, in these communities or else alone."""
        backend = self._backend
        xp = backend.xp
        totals = backend.first_totals(self._level.masses, labels, communities)
        if labels is None:
            labels = xp.arange(self._level.size, dtype=xp.int32)
        if parents is not None:  # their parts cannot be too large
            return Moves(labels, totals, self._all_awake(), parents)
        moves = Moves(labels, totals, self._all_awake(), xp.empty(0, xp.int32))
        if self.max_size is None:
            return moves
        filled = backend.sum_masses(self.state.sizes.reshape(-1, 1), labels, communities)
        return moves._replace(sizes=self.state.sizes, room=self.max_size - filled.ravel())
