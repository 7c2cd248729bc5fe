"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop.

Every rule here reads the input alone, so that all backends make the same moves.
"""

from dataclasses import dataclass
from typing import NamedTuple

from cpu_fallback.arrays import Bytes, Int32s, Int64s
from cpu_fallback.protocol import Backend, Sweeper
from cpu_fallback.stepping import Stepper
from cpu_fallback.structures import ALL_HEAR, AWAKE, PINNED, UNLIMITED, Level, Moves
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.progress import is_heard, report

_SMALL_NODES, _SMALL_ENTRIES = 1 << 12, 1 << 15
_FINE_BITS = 6  # 64 sub-rounds, so up to 64 nodes move strictly one at a time
_SMALL_BITS = 4
# Few sub-rounds mean few launches, and keep an early community from swallowing its neighbours.
_COARSE_BITS = 2
_EARSHOT = 5  # every move wakes the neighbours of degree below 2**5
_BUSY = 12  # moves among an average node's neighbours, from which a review would wake all
_MOST_HASTY = 4  # sweeps
_MOST_SWEEPS = 200
_MOST_RETRIES = 6


def is_small(level: Level) -> bool:
    return level.size <= _SMALL_NODES and len(level.targets) <= _SMALL_ENTRIES


def is_dense(level: Level) -> bool:
    """Tell where so many nodes would rush to one community that unreviewed moves tend to lose."""
    return 4 * len(level.targets) > level.size**2


def _round_bits(level: Level) -> int:
    if level.size <= 1 << _FINE_BITS:
        return _FINE_BITS
    return _SMALL_BITS if is_small(level) else _COARSE_BITS


class Stop(NamedTuple):
    """A level on the way up, and where it is."""

    backend: Backend
    level: Level
    pinned: Int32s  # the nodes that may not move
    sizes: Int64s  # the first level's nodes in each node, if there is a largest size

    def merged(self, labels: Int32s, count: int) -> "Stop":
        backend, level, pinned, sizes = self
        if len(sizes):
            sizes = backend.sum_masses(sizes.reshape(-1, 1), labels, count).ravel()
        return Stop(
            backend, backend.contract(level, labels, count), backend.compose(labels, pinned), sizes
        )

    def handed_to(self, host: Backend) -> "Stop":
        backend, level, pinned, sizes = self
        sizes = backend.download(sizes) if len(sizes) else UNLIMITED
        return Stop(host, backend.fetch(level), backend.download(pinned), sizes)


@dataclass
class Mover:
    """Moves the nodes of one level."""

    stop: Stop
    objective: Objective
    key: int
    max_size: int | None

    def __post_init__(self) -> None:
        self.backend, self.level, self.pinned, _ = self.stop
        # In shards, the workers step.
        self._sweeper: Sweeper = (
            self.backend.sweeper(self.level)
            if self.backend.name == "dask"
            else Stepper(self.backend, self.level)
        )

    def _all_awake(self) -> Bytes:
        status = self.backend.xp.empty(self.level.size, "uint8")
        status.fill(AWAKE)
        if len(self.pinned):
            status[self.pinned] = PINNED
        return status

    def _start(
        self, labels: Int32s | None, communities: int, parents: Int32s | None = None
    ) -> Moves:
        """Wake all nodes, in these communities or else alone."""
        backend, xp = self.backend, self.backend.xp
        totals = backend.first_totals(self.level.masses, labels, communities)
        labels = xp.arange(self.level.size, dtype=xp.int32) if labels is None else labels
        if parents is not None:  # their parts cannot be too large
            return Moves(labels, totals, self._all_awake(), parents)
        moves = Moves(labels, totals, self._all_awake(), xp.empty(0, xp.int32))
        if self.max_size is None:
            return moves
        filled = backend.sum_masses(self.stop.sizes.reshape(-1, 1), labels, communities)
        return moves._replace(sizes=self.stop.sizes, room=self.max_size - filled.ravel())

    def _sweep(self, moves: Moves, number: int, bits: int, *manner: int) -> tuple[int, int]:
        size = self.level.size
        # Nodes that move one at a time keep their order, as in the paper. Elsewhere a new order
        # parts the neighbours that would keep trading places.
        key = self.key ^ number if size > 1 << bits else self.key
        bits = min(bits, (size - 1).bit_length())
        sweep = self.objective.sweep(key, bits, len(moves.totals) > size, *manner)
        return self._sweeper.run(moves, sweep)

    def move(
        self,
        start: Int32s | None,
        tolerance: float,
        *,
        may_leave: bool = False,
        hasty: bool = False,
    ) -> Int32s:
        """Improve a partition, or the singletons, until a sweep gains `tolerance` of the weight.

        Quality never falls, unless it is `hasty`: then sweeps go unreviewed while so many nodes
        move that all would be woken anyway. With `may_leave`, a node may also found a community.
        """
        size, entries = self.level.size, len(self.level.targets)
        enough = tolerance * self.objective.magnitude * self.objective.gain_unit
        # With signed ties, hubs that sleep through the first moves end in worse communities.
        muffled = tolerance and (hasty or not may_leave) and self.level.masses.shape[1] == 1
        earshot = _EARSHOT if muffled else ALL_HEAR
        communities = 2 * size if may_leave else size
        moves = self._start(None if start is None else start.copy(), communities)
        bits, retries, all_awake = _round_bits(self.level), 0, True
        telling = is_heard()
        for number in range(_MOST_SWEEPS):
            before = moves.labels if hasty else moves.labels.copy()
            moved, gain = self._sweep(moves, number, bits, not hasty, earshot)
            if telling:
                report("moving", f"{size:,} nodes, sweep {number + 1}, {moved:,} moved")
            if hasty and moved:
                hasty = moved * entries > _BUSY * size * size and number + 1 < _MOST_HASTY
            elif moved and gain <= 0:
                # Simultaneous moves spoiled each other: undo them, and move fewer at a time.
                if retries == _MOST_RETRIES or (-gain < enough and not all_awake):
                    return before
                moves, all_awake = self._start(before, communities), True
                bits, retries = bits + 1, retries + 1
            elif gain > enough:
                all_awake = False
            elif all_awake or tolerance:
                break
            else:
                # A community's total may have changed the best move of a sleeping node.
                moves, all_awake = moves._replace(status=self._all_awake()), True
        return moves.labels

    def refine(self, communities: Int32s) -> Int32s:
        """Merge singletons into connected parts of the communities, as Leiden does."""
        moves = self._start(None, self.level.size, communities)
        # With fewer sub-rounds, too many merges are cancelled and the levels shrink slowly.
        self._sweep(moves, 2 * _MOST_SWEEPS, max(_round_bits(self.level), _SMALL_BITS))
        return moves.labels
