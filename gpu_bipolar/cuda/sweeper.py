"""The launches of a sweep. Queues are filled and read on the device, so none waits for the host."""

from cpu_fallback.arrays import ArrayModule, Integers
from cpu_fallback.structures import Level, Moves, Proposals, Sweep
from gpu_bipolar.cuda.launch import (
    BLOCK,
    BLOCK_SLOTS,
    THREAD_DEGREE,
    WARP,
    WARP_DEGREE,
    Kernels,
    level_arguments,
    program,
)

_STAYS = -1


class Sweeper:
    def __init__(self, cupy: ArrayModule, level: Level) -> None:
        self._cupy, self._level = cupy, level
        self._kernels = Kernels(cupy, program("moves"))
        self._top_degree = int((level.ends - level.starts).max())
        self._hub_room = 2 * self._top_degree if 2 * self._top_degree > BLOCK_SLOTS else 0
        # Hub tables take no more memory than the level's own entries.
        affordable = max(len(level.targets) // max(self._hub_room, 1), 1)
        self._hub_blocks = min(affordable, self._kernels.most_blocks)
        slots = self._hub_blocks * self._hub_room
        self._hub_tables = cupy.empty(slots, cupy.int32), cupy.empty(slots, cupy.int64)

    def _begin(self, moves: Moves, sweep: Sweep) -> None:
        cupy = self._cupy
        self._slots = slots = -(-self._level.size >> sweep.round_bits)
        self._proposed = tuple(cupy.empty(slots, kind) for kind in ("int32", "int32", "float64"))
        self._queued = cupy.zeros((1 << sweep.round_bits, 3), cupy.int64)
        self._tallies = cupy.zeros(2, cupy.int64)
        self._state = (
            level_arguments(self._level),
            moves,
            (len(moves.parents), len(moves.totals)),
            (sweep.b00, sweep.b01, sweep.b11, sweep.gain_unit, sweep.may_leave),
            (sweep.reviewed, sweep.earshot, sweep.key, slots),
            self._proposed,
            cupy.empty(3 * slots, cupy.int32),
        )

    def _launch(self, name: str, threads: int, turn: int, *more: object) -> None:
        self._kernels.launch(name, threads, self._state, self._queued[turn], self._tallies, *more)

    def _choose(self, sweep: Sweep, turn: int) -> None:
        self._launch("choose_by_thread", self._slots, turn, sweep.round_bits, turn)
        if self._top_degree > THREAD_DEGREE:
            self._launch("choose_by_warp", self._slots * WARP, turn)
        if self._top_degree > WARP_DEGREE:
            self._launch("choose_by_block", self._slots * BLOCK, turn)
        if self._hub_room:
            threads = self._hub_blocks * BLOCK
            self._launch("choose_for_hubs", threads, turn, self._hub_tables, self._hub_room)

    def _review(self, turn: int) -> None:
        self._launch(
            "review", self._slots * (WARP if self._top_degree > THREAD_DEGREE else 1), turn
        )

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        self._begin(moves, sweep)
        for turn in range(1 << sweep.round_bits):
            self._choose(sweep, turn)
            self._launch("relocate", self._slots, turn)
            if sweep.reviewed:
                self._review(turn)
        moved, gain = self._tallies.get().tolist()
        return moved, gain

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._begin(moves, sweep)
        self._choose(sweep, turn)
        movers, choices, _ = self._proposed
        self._moving = self._cupy.flatnonzero(choices != _STAYS)
        return Proposals(movers[self._moving], choices[self._moving])

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        self._proposed[1][self._moving] = origins
        self._review(turn)
        return int(self._tallies[1])
