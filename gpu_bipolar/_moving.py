"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop."""

from dataclasses import dataclass
from functools import cached_property

from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import AWAKE, PINNED, Array, Level, Moves
from gpu_bipolar._backends import Backend, Sweeper
from gpu_bipolar._objective import Objective
from gpu_bipolar._progress import report

# Every rule here reads the input alone, so that all backends make the same moves.
_SMALL_NODES, _SMALL_ENTRIES = 1 << 12, 1 << 20  # such a level runs until no node can gain
_SMALL_LEVEL_BITS = 6  # so up to 64 nodes move strictly one at a time
# Few sub-rounds mean few launches, and keep an early community from swallowing its neighbours.
_ROUND_BITS = 2
_TOLERANCE = 1e-4  # a larger level ends when a sweep gains less than this share of the weight
_MOST_SWEEPS = 200
_MOST_RETRIES = 6


def _round_bits(level: Level, small: bool) -> int:
    return min(_SMALL_LEVEL_BITS if small else _ROUND_BITS, (level.size - 1).bit_length())


def _is_small(level: Level) -> bool:
    return level.size <= _SMALL_NODES and len(level.targets) <= _SMALL_ENTRIES


@dataclass
class Mover:
    """Moves the nodes of one level."""

    backend: Backend
    level: Level
    objective: Objective
    key: int
    pinned: Array  # the nodes that may not move

    @cached_property
    def _sweeper(self) -> Sweeper:
        return self.backend.sweeper(self.level)

    def _start(self, labels: Array, communities: int, parents: Array | None = None) -> Moves:
        xp = self.backend.xp
        status = xp.full(self.level.size, AWAKE, xp.uint8)
        status[self.pinned] = PINNED
        totals = self.backend.sum_masses(self.level.masses, labels, communities)
        return Moves(labels, totals, status, xp.empty(0, xp.int32) if parents is None else parents)

    def _singletons(self) -> Array:
        return self.backend.xp.arange(self.level.size, dtype=self.backend.xp.int32)

    def move(self, labels: Array | None, *, may_leave: bool) -> Array:
        """Improve a partition, or the singletons, by moving nodes. Quality never falls."""
        size, small = self.level.size, _is_small(self.level)
        communities = 2 * size if may_leave else size
        moves = self._start(self._singletons() if labels is None else labels.copy(), communities)
        enough = 0 if small else _TOLERANCE * self.objective.magnitude * self.objective.gain_unit
        round_bits, retries, all_awake = _round_bits(self.level, small), 0, True
        for number in range(_MOST_SWEEPS):
            before = moves.labels.copy()
            # As in the paper, a level keeps one order; only a retry draws another.
            sweep = self.objective.sweep(derive_key(self.key, retries), round_bits, may_leave)
            moved, gain = self._sweeper.run(moves, sweep)
            report("moving", f"{size:,} nodes, sweep {number + 1}, {moved:,} moved")
            if moved and gain <= 0:
                # Simultaneous moves spoiled each other: undo them, and move fewer at a time.
                retries += 1
                if retries > _MOST_RETRIES or (-gain < enough and not all_awake):
                    return before
                moves, all_awake = self._start(before, communities), True
                round_bits = min(round_bits + 1, (size - 1).bit_length())
            elif gain > enough:
                all_awake = False
            elif all_awake or not small:
                break
            else:
                # A community's total may have changed the best move of a sleeping node.
                moves, all_awake = self._start(moves.labels, communities), True
        return moves.labels

    def refine(self, communities: Array) -> Array:
        """Merge singletons into connected parts of the communities, as Leiden does."""
        moves = self._start(self._singletons(), self.level.size, communities)
        round_bits = _round_bits(self.level, _is_small(self.level))
        self._sweeper.run(
            moves, self.objective.sweep(derive_key(self.key, _MOST_SWEEPS), round_bits, False)
        )
        return moves.labels
