"""The launches of a sweep. Queues are filled and read on the device, so none waits for the host."""

import weakref
from typing import NamedTuple

from cpu_fallback.contracts.arrays import AnyArray, ArrayModule, Bools, Int32s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import (
    BatchOutcome,
    Moves,
    Proposals,
    SteppedSweeper,
    Sweep,
    SweepBatch,
    SweepTally,
)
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
    packed,
    program,
)

# Origin: guesses from the work that each thread gets. No other value was timed.
GIANT_DEGREE = 4096  # at the least; a giant also has a large share of its level's entries
_MOST_GIANTS = 1024

# These two repeat what `rules.h` and `sub_round.cu` define.
_STAYS = -1
_QUEUES = 4
# Origin of the rest: guesses from the work that each thread gets. No other value was timed.
ONE_LAUNCH_NODES = 1 << 15  # up to so many nodes, one launch runs whole sweeps
_LONGEST_BATCH = 16  # sweeps,
_ENTRIES_PER_BATCH = 1 << 27  # and entries in them, since Python must see Ctrl-C
_ENTRIES_PER_THREAD = 8  # of a giant's row
_ENTRIES_PER_SLOT = 8  # of the hubs' tables
# The places of a sweep's counters, which are cleared and fetched together.
_QUEUED = 0
_ARRIVALS = 2 * _QUEUES
_SWEEPS_DONE = _ARRIVALS + 1
_TALLIES = _SWEEPS_DONE + 1


class Degrees(NamedTuple):
    giant: int  # a node of a higher degree is one
    top: int
    top_below_giants: int
    needs_warps: bool  # some degree is in the range of a warp


class DegreeSurvey:
    """Finds the `Degrees` of a level once, however many runs start from it."""

    def __init__(self, cupy: ArrayModule, kernels: Kernels) -> None:
        self._cupy = cupy
        self._kernels = kernels
        self._known: dict[int, Degrees] = {}  # by the identity of a live level's `ends`

    def of(self, level: Level) -> Degrees:
        giant = max(len(level.targets) // _MOST_GIANTS, GIANT_DEGREE)
        if 2 * level.size <= BLOCK_SLOTS:
            # Any row fits in shared memory, so a bound serves, and spares waiting for the device.
            return Degrees(giant, level.size, level.size, level.size > THREAD_DEGREE)
        identity = id(level.ends)
        if identity not in self._known:
            found = self._cupy.zeros(3, "int32")
            self._kernels.launch("survey_degrees", level.size, level[:2], level.size, giant, found)
            top, top_below_giants, needs_warps = found.get().tolist()
            self._known[identity] = Degrees(giant, top, top_below_giants, bool(needs_warps))
            weakref.finalize(level.ends, self._known.pop, identity)
        return self._known[identity]


def _tables(cupy: ArrayModule, slots: int) -> tuple[Integers, Integers]:
    """Allocate the keys and the cells of hash tables."""
    return cupy.empty(slots, "int32"), cupy.empty(slots, "int64")


class _Giants:
    """The tables of the nodes whose rows all blocks share."""

    def __init__(
        self, backend: LabelKernels, kernels: Kernels, level: Level, degrees: Degrees
    ) -> None:
        cupy = backend.xp
        lengths = level.ends - level.starts
        nodes = backend.positions_above(lengths, degrees.giant)
        bounds = offsets_of(backend.download(lengths[nodes]) * 5 // 4)
        slots = int(bounds[-1])
        tables = _tables(cupy, slots)
        Kernels(cupy, program("core")).launch("clear_tables", slots, tables, slots)
        blocks = min(degrees.top // (_ENTRIES_PER_THREAD * BLOCK) + 1, kernels.most_blocks)
        warps = blocks * BLOCK // WARP
        self.count = len(nodes)
        self.threads = blocks * BLOCK
        self.links = cupy.zeros(3 * self.count, "int64")
        notes = cupy.empty(self.count * warps, "float64"), cupy.empty(self.count * warps, "int32")
        self._fields = nodes, cupy.asarray(bounds), self.count, tables, self.links, notes, warps
        self.struct = packed(*self._fields)


class _Slots(NamedTuple):
    """Buffers with an element for each slot of a sub-round."""

    movers: Int32s
    choices: Int32s
    gains: AnyArray
    queues: Int32s


class CudaSweeper(SteppedSweeper):
    """`sub_round.cu` says which kernel takes a node of which degree."""

    def __init__(
        self, backend: LabelKernels, kernels: Kernels, level: Level, degrees: Degrees
    ) -> None:
        self._backend = backend
        self._cupy = cupy = backend.xp
        self._kernels = kernels
        self._level = level
        self._level_struct = packed(level_arguments(level))
        self._degrees = degrees
        self._counters = cupy.empty(_TALLIES + 2 * _LONGEST_BATCH, "int64")
        self._buffers: _Slots | None = None
        self._hub_tables: tuple[Integers, Integers] | None = None
        self._giants = None
        if degrees.top > degrees.giant:
            self._giants = _Giants(backend, kernels, level, degrees)
        self._cooperative = None
        may_cooperate = cupy.cuda.Device().attributes["CooperativeLaunch"]
        if may_cooperate and level.size <= ONE_LAUNCH_NODES and self._giants is None:
            self._cooperative = Kernels(cupy, program("small_levels"))

    def _hubs(self, communities: int) -> tuple[object, ...]:
        """Return the fields of `Round` for the nodes whose table may not fit in shared memory."""
        room = 2 * self._degrees.top_below_giants
        self._hub_blocks = 0
        if min(room, communities) <= BLOCK_SLOTS:
            return 0, 0, 0, 0
        blocks = len(self._level.targets) // (_ENTRIES_PER_SLOT * room) + 1
        self._hub_blocks = min(blocks, (self._cooperative or self._kernels).most_blocks)
        self._hub_tables = self._hub_tables or _tables(self._cupy, self._hub_blocks * room)
        return *self._hub_tables, room, self._hub_blocks

    def _begin(self, moves: Moves, sweep: Sweep) -> None:
        """Clear the counters, and pack the struct `Round`."""
        cupy = self._cupy
        self._slots = slots = -(-self._level.size >> sweep.round_bits)
        if self._buffers is None or len(self._buffers.movers) < slots:
            self._buffers = _Slots(
                cupy.empty(slots, "int32"),
                cupy.empty(slots, "int32"),
                cupy.empty(slots, "float64"),
                cupy.empty(_QUEUES * slots, "int32"),
            )
        self._choices = self._buffers.choices[:slots]
        counters = self._counters
        counters.fill(0)
        self._refining = len(moves.parents) > 0
        self._round_struct = packed(
            sweep,
            moves[:4],
            (moves.sizes, moves.room) if len(moves.room) else (0, 0),
            (len(moves.parents), len(moves.room), len(moves.totals)),
            (slots, self._degrees.giant),
            self._buffers,
            self._hubs(len(moves.totals)),
            (counters[_TALLIES:], counters[_QUEUED:], counters[_QUEUED + _QUEUES :]),
        )

    def _launch(self, name: str, threads: int, turn: int, *more: object) -> None:
        self._kernels.launch(name, threads, self._level_struct, self._round_struct, turn, *more)

    def _choose(self, turn: int) -> None:
        """Launch the kernel of each range of degrees that the level has."""
        self._launch("choose_by_thread", self._slots, turn)
        if self._degrees.needs_warps:
            self._launch("choose_by_warp", self._slots * WARP, turn)
        if self._degrees.top_below_giants > WARP_DEGREE:
            self._launch("choose_by_block", self._slots * BLOCK, turn)
        if self._hub_blocks:
            self._launch("choose_for_hubs", self._hub_blocks * BLOCK, turn)
        giants = self._giants
        if giants:
            self._launch("fill_giants", giants.threads, turn, giants.struct)
            self._launch("scan_giants", giants.threads, turn, giants.struct)
            self._launch("choose_for_giants", giants.count * WARP, turn, giants.struct)

    def _review(self, turn: int) -> None:
        giants = self._giants
        if giants and not self._refining:
            self._launch("review_giants", giants.threads, turn, giants.struct)
        threads = self._slots * (WARP if self._degrees.top > THREAD_DEGREE else 1)
        self._launch("review", threads, turn, giants.links if giants else 0)

    def _launch_steps(self, sweep: Sweep) -> None:
        """Launch each step of each sub-round."""
        for turn in range(1 << sweep.round_bits):
            self._choose(turn)
            self._launch("relocate", self._slots, turn)
            if sweep.reviewed:
                self._review(turn)

    def _launch_sweeps(self, batch: SweepBatch, before: Int32s | int) -> None:
        """Launch whole sweeps. Each first copies the labels to `before`, unless that is 0."""
        assert self._cooperative
        threads = self._slots * (BLOCK if self._degrees.top > WARP_DEGREE else WARP)
        structs = self._level_struct, self._round_struct
        counters = self._counters[_ARRIVALS:], self._counters[_SWEEPS_DONE:]
        self._cooperative.launch("run_sweeps", threads, structs, batch, before, counters)

    def _outcome(self) -> tuple[int, SweepTally]:
        """Wait for the sweeps. Return their number, and the tally of the last."""
        counters = self._backend.download(self._counters).tolist()
        sweeps = counters[_SWEEPS_DONE] or 1
        last = _TALLIES + 2 * (sweeps - 1)
        return sweeps, SweepTally(*counters[last : last + 2])

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        if len(moves.room):
            return Stepper(self._backend, self._level, self).run(moves, sweep)
        self._begin(moves, sweep)
        if self._cooperative:
            self._launch_sweeps(SweepBatch(0, 1, 0), 0)
        else:
            self._launch_steps(sweep)
        if self._refining:
            return SweepTally(0, 0)
        return self._outcome()[1]

    def run_batch(self, moves: Moves, sweep: Sweep, batch: SweepBatch) -> BatchOutcome:
        if not self._cooperative or len(moves.room):
            return super().run_batch(moves, sweep, batch)
        affordable = _ENTRIES_PER_BATCH // (len(self._level.targets) + 1) + 1
        most = min(batch.most, _LONGEST_BATCH, affordable)
        before = self._cupy.empty_like(moves.labels)
        self._begin(moves, sweep)
        self._launch_sweeps(batch._replace(most=most), before)
        return BatchOutcome(*self._outcome(), before)

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._begin(moves, sweep)
        self._choose(turn)
        assert self._buffers
        self._moving = self._cupy.flatnonzero(self._choices != _STAYS)
        return Proposals(self._buffers.movers[self._moving], self._choices[self._moving])

    def withdraw(self, kept: Bools) -> None:
        refused, taken = (self._cupy.asarray(mask.nonzero()[0]) for mask in (~kept, kept))
        self._choices[self._moving[refused]] = _STAYS
        self._moving = self._moving[taken]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        self._choices[self._moving] = origins
        self._review(turn)
        return self._outcome()[1].gain
