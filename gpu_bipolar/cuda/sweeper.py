"""The launches of a sweep. Queues are filled and read on the device, so none waits for the host."""

from cpu_fallback.contracts.arrays import Bools, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import Moves, Proposals, SteppedSweeper, Sweep, SweepTally
from cpu_fallback.rows import offsets_of
from cpu_fallback.stepping import Stepper
from gpu_bipolar.cuda.launch import (
    BLOCK,
    BLOCK_SLOTS,
    THREAD_DEGREE,
    WARP,
    WARP_DEGREE,
    Kernels,
    level_arguments,
)

# These two repeat what `moves.cu` defines.
_STAYS = -1
_QUEUES = 4
# Origin of the rest: guesses from the work that each thread gets; no GPU has been timed.
GIANT_DEGREE = 4096  # at the least; a giant also has a large share of its level's entries
_MOST_GIANTS = 1024
_ENTRIES_A_THREAD = 8  # of a giant's row
_ENTRIES_A_SLOT = 8  # of the hubs' tables


class CudaSweeper(SteppedSweeper):
    """`moves.cu` says which kernel takes a node of which degree."""

    def __init__(self, backend: LabelKernels, kernels: Kernels, level: Level) -> None:
        self._backend = backend
        self._cupy = cupy = backend.xp
        self._kernels = kernels
        self._level = level
        degrees = level.ends - level.starts
        entries = len(level.targets)
        self._top_degree = int(degrees.max())
        self._giant_degree = max(entries // _MOST_GIANTS, GIANT_DEGREE)
        room = 2 * min(self._top_degree, self._giant_degree)
        self._hub_room = room if room > BLOCK_SLOTS else 0
        self._hub_blocks = min(entries // (_ENTRIES_A_SLOT * room + 1) + 1, kernels.most_blocks)
        self._hub_tables = self._tables(self._hub_blocks * self._hub_room)
        self._giant_links = cupy.zeros(0, "int64")
        if self._top_degree > self._giant_degree:
            self._prepare_giants(degrees)

    def _tables(self, slots: int) -> tuple[Integers, Integers]:
        """Allocate the keys and the cells of hash tables."""
        return self._cupy.empty(slots, "int32"), self._cupy.empty(slots, "int64")

    def _prepare_giants(self, degrees: Integers) -> None:
        """Give a table to each node whose row all blocks share."""
        cupy = self._cupy
        nodes = cupy.flatnonzero(degrees > self._giant_degree)
        bounds = offsets_of(cupy.asnumpy(degrees[nodes]) * 5 // 4)
        slots = int(bounds[-1])
        tables = self._tables(slots)
        self._kernels.launch("clear_tables", slots, tables, slots)
        self._giant_links = cupy.zeros(3 * len(nodes), "int64")
        self._giants = nodes, cupy.asarray(bounds), len(nodes), tables, self._giant_links
        blocks = min(self._top_degree // (_ENTRIES_A_THREAD * BLOCK) + 1, self._kernels.most_blocks)
        self._giant_threads = blocks * BLOCK
        notes = len(nodes) * blocks * BLOCK // WARP
        self._notes = cupy.empty(notes, "float64"), cupy.empty(notes, "int32")

    def _begin(self, moves: Moves, sweep: Sweep) -> None:
        """Allocate a sweep's buffers, and list what ROUND_PARAMETERS declares."""
        cupy = self._cupy
        self._slots = slots = -(-self._level.size >> sweep.round_bits)
        self._proposed = tuple(cupy.empty(slots, kind) for kind in ("int32", "int32", "float64"))
        self._queued = cupy.zeros((1 << sweep.round_bits, _QUEUES), cupy.int64)
        self._refining = len(moves.parents) > 0
        self._tallies = cupy.zeros(2, cupy.int64)
        self._state = (
            level_arguments(self._level),
            moves[:4],
            (moves.sizes, moves.room) if len(moves.room) else (self._tallies,) * 2,  # unread then
            (len(moves.parents), len(moves.room), len(moves.totals)),
            (
                sweep.b00,
                sweep.b01,
                sweep.b11,
                sweep.gain_unit,
                sweep.prune_by_margin,
            ),
            (sweep.may_leave, sweep.reviewed, sweep.prefers_near_ids, sweep.key, slots),
            self._proposed,
            cupy.empty(_QUEUES * slots, cupy.int32),
        )

    def _launch(self, name: str, threads: int, turn: int, *more: object) -> None:
        self._kernels.launch(name, threads, self._state, self._queued[turn], self._tallies, *more)

    def _choose(self, sweep: Sweep, turn: int) -> None:
        """Launch the kernel of each range of degrees that the level has."""
        self._launch(
            "choose_by_thread", self._slots, turn, sweep.round_bits, turn, self._giant_degree
        )
        if self._top_degree > THREAD_DEGREE:
            self._launch("choose_by_warp", self._slots * WARP, turn)
        if self._top_degree > WARP_DEGREE:
            self._launch("choose_by_block", self._slots * BLOCK, turn)
        if self._hub_room:
            threads = self._hub_blocks * BLOCK
            self._launch("choose_for_hubs", threads, turn, self._hub_tables, self._hub_room)
        giants = len(self._giant_links) // 3
        if giants:
            self._launch("fill_giants", self._giant_threads, turn, self._giants)
            self._launch("scan_giants", self._giant_threads, turn, self._giants, self._notes)
            notes = self._notes, self._giant_threads // WARP
            self._launch("choose_for_giants", giants * WARP, turn, self._giant_links, notes)

    def _review(self, turn: int) -> None:
        if len(self._giant_links) and not self._refining:
            self._launch("review_giants", self._giant_threads, turn, self._giant_links)
        threads = self._slots * (WARP if self._top_degree > THREAD_DEGREE else 1)
        self._launch("review", threads, turn, self._giant_links)

    def _sub_round(self, sweep: Sweep, turn: int) -> None:
        self._choose(sweep, turn)
        self._launch("relocate", self._slots, turn)
        if sweep.reviewed:
            self._review(turn)

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        if len(moves.room):
            return Stepper(self._backend, self._level, self).run(moves, sweep)
        self._begin(moves, sweep)
        for turn in range(1 << sweep.round_bits):
            self._sub_round(sweep, turn)
        return SweepTally(*self._tallies.get().tolist())

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._begin(moves, sweep)
        self._choose(sweep, turn)
        movers, choices, _ = self._proposed
        self._moving = self._cupy.flatnonzero(choices != _STAYS)
        return Proposals(movers[self._moving], choices[self._moving])

    def withdraw(self, kept: Bools) -> None:
        refused, taken = (self._cupy.asarray(mask.nonzero()[0]) for mask in (~kept, kept))
        self._proposed[1][self._moving[refused]] = _STAYS
        self._moving = self._moving[taken]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        self._proposed[1][self._moving] = origins
        self._review(turn)
        return int(self._tallies[1])
