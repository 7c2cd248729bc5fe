"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop."""

from dataclasses import dataclass
from functools import cached_property

from cpu_fallback.arrays import Integers
from cpu_fallback.protocol import Backend, Sweeper
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import AWAKE, PINNED, Level, Moves
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.progress import report

# Every rule here reads the input alone, so that all backends make the same moves.
_SMALL_NODES, _SMALL_ENTRIES = 1 << 12, 1 << 20
_FINE_BITS = 6  # 64 sub-rounds, so up to 64 nodes move strictly one at a time
_SMALL_BITS = 4
# Few sub-rounds mean few launches, and keep an early community from swallowing its neighbours.
_COARSE_BITS = 2
_SWEEPS_IN_ONE_ORDER = 3  # after these, new orders part the neighbours that keep trading places
# A level may end when a sweep gains less than this share of the weight.
_TOLERANCE, _DRAFT_TOLERANCE = 1e-4, 1e-2
_MOST_SWEEPS = 200
_MOST_RETRIES = 6


def _round_bits(size: int, small: bool) -> int:
    if size <= 1 << _FINE_BITS:
        return _FINE_BITS
    return _SMALL_BITS if small else _COARSE_BITS


@dataclass
class Mover:
    """Moves the nodes of one level."""

    backend: Backend
    level: Level
    objective: Objective
    key: int
    pinned: Integers  # the nodes that may not move
    drafting: bool  # a later pass will move these nodes again, so this one may stop early

    @cached_property
    def _sweeper(self) -> Sweeper:
        return self.backend.sweeper(self.level)

    def _start(self, labels: Integers, communities: int, parents: Integers | None = None) -> Moves:
        xp = self.backend.xp
        status = xp.full(self.level.size, AWAKE, xp.uint8)
        status[self.pinned] = PINNED
        totals = self.backend.sum_masses(self.level.masses, labels, communities)
        return Moves(labels, totals, status, xp.empty(0, xp.int32) if parents is None else parents)

    def _singletons(self) -> Integers:
        return self.backend.xp.arange(self.level.size, dtype=self.backend.xp.int32)

    def _sweep(self, moves: Moves, order: int, bits: int, may_leave: bool) -> tuple[int, int]:
        bits = min(bits, (self.level.size - 1).bit_length())
        sweep = self.objective.sweep(derive_key(self.key, order), bits, may_leave)
        return self._sweeper.run(moves, sweep)

    def move(self, labels: Integers | None, *, leiden: bool) -> Integers:
        """Improve a partition, or the singletons, by moving nodes. Quality never falls.

        In Leiden a node may also leave for a community of its own.
        """
        size = self.level.size
        small = size <= _SMALL_NODES and len(self.level.targets) <= _SMALL_ENTRIES
        # A small level runs until no node can gain.
        thorough = small and not leiden
        tolerance = _DRAFT_TOLERANCE if self.drafting else 0 if thorough else _TOLERANCE
        enough = tolerance * self.objective.magnitude * self.objective.gain_unit
        communities = 2 * size if leiden else size
        moves = self._start(self._singletons() if labels is None else labels.copy(), communities)
        bits, order, retries, all_awake = _round_bits(size, small), 0, 0, True
        for number in range(1, _MOST_SWEEPS + 1):
            before = moves.labels.copy()
            order += number > _SWEEPS_IN_ONE_ORDER and size > 1 << bits
            moved, gain = self._sweep(moves, order, bits, leiden)
            report("moving", f"{size:,} nodes, sweep {number}, {moved:,} moved")
            if moved and gain <= 0:
                # Simultaneous moves spoiled each other: undo them, and move fewer at a time.
                if retries == _MOST_RETRIES or (-gain < enough and not all_awake):
                    return before
                moves, all_awake = self._start(before, communities), True
                bits, order, retries = bits + 1, order + 1, retries + 1
            elif gain > enough:
                all_awake = False
            elif all_awake or not thorough:
                break
            else:
                # A community's total may have changed the best move of a sleeping node.
                moves, all_awake = self._start(moves.labels, communities), True
        return moves.labels

    def refine(self, communities: Integers) -> Integers:
        """Merge singletons into connected parts of the communities, as Leiden does."""
        moves = self._start(self._singletons(), self.level.size, communities)
        # With fewer sub-rounds, too many merges are cancelled and the levels shrink slowly.
        bits = _round_bits(self.level.size, small=True)
        self._sweep(moves, 2 * _MOST_SWEEPS, bits, False)
        return moves.labels
