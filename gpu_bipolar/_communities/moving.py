"""Phase 1 of Duo Louvain on one level: when to sweep, and when to stop.

Every rule here reads the input alone, so that all backends make the same moves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from cpu_fallback.arrays import Bytes, Int32s, Int64s
from cpu_fallback.protocol import Backend, Sweeper
from cpu_fallback.stepping import Stepper
from cpu_fallback.structures import AWAKE, PINNED, UNLIMITED, Level, Moves, Sweep
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.progress import is_heard, report

_SMALL_NODES, _SMALL_ENTRIES = 1 << 12, 1 << 15
_CACHED_NODES = 1 << 18  # beyond these, each sub-round reads the nodes' arrays from memory again
_FINE_BITS = 6  # 64 sub-rounds, so up to 64 nodes move strictly one at a time
_SMALL_BITS, _MEDIUM_BITS = 4, 3
# Few sub-rounds mean few launches, and keep an early community from swallowing its neighbours.
_COARSE_BITS = 2
_DEAFNESS = 1.0, 0.25  # with one mass, and with two
_WEARINESS = 0.1  # at the mean degree
_SPARSE = 6  # entries a node
_MESH_NODES, _MESH_DEGREE = 1 << 17, 12
_MOST_MESH_NODES = 1 << 20  # one sweep leaves a larger next level, which beyond these costs memory
_BUSY = 12  # moves among an average node's neighbours, from which a review would wake all
_MOST_HASTY = 4  # sweeps
_MOST_SWEEPS = 200
_MOST_RETRIES = 6


def is_small(level: Level) -> bool:
    return level.size <= _SMALL_NODES and len(level.targets) <= _SMALL_ENTRIES


def is_lively(level: Level) -> bool:
    """Tell where most nodes will move at first. On late levels, most have no neighbour."""
    return not is_small(level) and len(level.targets) > level.size


def is_dense(level: Level) -> bool:
    """Tell where so many nodes would rush to one community that unreviewed moves tend to lose."""
    return 4 * len(level.targets) > level.size**2


def _is_sparse(level: Level) -> bool:
    return len(level.targets) <= _SPARSE * level.size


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
    share: float  # of the first level's cost

    def __post_init__(self) -> None:
        self.backend, self.level, self.pinned, _ = self.stop
        self._sweeper: Sweeper = self.backend.sweeper(self.level)
        if not (self.max_size is None or self._sweeper.keeps_sizes):
            self._sweeper = Stepper(self.backend, self.level, self._sweeper)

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

    def _round_bits(self, may_leave: bool) -> int:
        level = self.level
        if level.size <= 1 << _FINE_BITS:
            return _FINE_BITS
        if is_small(level):
            return _SMALL_BITS
        # Leiden, and two masses, repay a slow start with better communities.
        slow = self.share == 1 and (may_leave or level.masses.shape[1] == 2)
        return _COARSE_BITS if slow or level.size > _CACHED_NODES else _MEDIUM_BITS

    def _sleep(self) -> tuple[float, float]:
        """Give a sweep's deafness and weariness. The cheaper a level, the lighter its sleep."""
        level, width = self.level, self.level.masses.shape[1]
        deafness = _DEAFNESS[width - 1] * math.sqrt(self.share)
        if width == 2:  # hubs that sleep through the first moves end in worse communities
            return deafness, 0.0
        return deafness, deafness * _WEARINESS * level.size / max(len(level.targets), 1)

    def _is_mesh(self) -> bool:
        """Tell a level so far from its communities that its first pairs are as good as any."""
        level = self.level
        return (
            _MESH_NODES < level.size <= _MOST_MESH_NODES
            and _is_sparse(level)
            and self.backend.top_degree(level) <= _MESH_DEGREE
        )

    def _sweep(
        self,
        moves: Moves,
        number: int,
        bits: int,
        reviewed: bool = True,
        sleep: tuple[float, float] = (0.0, 0.0),
    ) -> Sweep:
        size = self.level.size
        # Nodes that move one at a time keep their order, as in the paper. Elsewhere a new order
        # parts the neighbours that would keep trading places.
        key = self.key ^ number if size > 1 << bits else self.key
        bits = min(bits, (size - 1).bit_length())
        # Ties to the lowest id help faint communities to form, but skew those of a sparse level.
        nearest = _is_sparse(self.level) and not is_small(self.level)
        return self.objective.sweep(key, bits, len(moves.totals) > size, reviewed, *sleep, nearest)

    def move(
        self,
        start: Int32s | None,
        tolerance: float,
        *,
        may_leave: bool = False,
        hasty: bool = False,
    ) -> Int32s:
        """Improve a partition, or the singletons, until a sweep gains too little.

        That is `tolerance` of the weight, times the level's share.

        Quality never falls, unless it is `hasty`: then sweeps go unreviewed while so many nodes
        move that all would be woken anyway. With `may_leave`, a node may also found a community.
        """
        size, entries = self.level.size, len(self.level.targets)
        enough = int(tolerance * self.share * self.objective.magnitude * self.objective.gain_unit)
        sleepy = tolerance and (hasty or not may_leave) and not is_small(self.level)
        sleep = self._sleep() if sleepy else (0.0, 0.0)
        communities = 2 * size if may_leave else size
        moves = self._start(None if start is None else start.copy(), communities)
        bits, retries, all_awake = self._round_bits(may_leave), 0, True
        in_turn = size <= 1 << bits  # each move then gains, and needs no review
        hasty |= in_turn
        telling = is_heard()
        ahead: list[tuple[int, int]] = []  # the tallies of sweeps that have already run
        for number in range(_MOST_SWEEPS):
            if not ahead:
                sweep = self._sweep(moves, number, bits, not hasty, sleep)
                if hasty:
                    ahead = [self._sweeper.run(moves, sweep)]
                else:
                    most = _MOST_SWEEPS - number if size > 1 << bits else 1
                    ahead, before = self._sweeper.run_streak(moves, sweep, number, enough, most)
            moved, gain = ahead.pop(0)
            if telling:
                report("moving", f"{size:,} nodes, sweep {number + 1}, {moved:,} moved")
            if hasty and not number and self._is_mesh():
                break
            if hasty and moved:
                busy = moved * entries > _BUSY * size * size and number + 1 < _MOST_HASTY
                hasty = busy or in_turn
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
        bits = max(self._round_bits(False), _SMALL_BITS)
        self._sweeper.run(moves, self._sweep(moves, 2 * _MOST_SWEEPS, bits))
        return moves.labels
