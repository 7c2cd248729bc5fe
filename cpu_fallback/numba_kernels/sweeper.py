"""Run the sweeps of one level on a pool of threads."""

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Int64s, Integers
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
from cpu_fallback.numba_kernels.moves import CHOOSE, REVIEW, run_phases
from cpu_fallback.numba_kernels.scratch import Slots, new_scratch
from cpu_fallback.numba_kernels.support import (
    FIRST_TALLY,
    LONGEST_BATCH,
    SECOND_TALLY,
    TASKS_DONE,
    new_counters,
)
from cpu_fallback.numba_kernels.thread_pool import ThreadPool
from cpu_fallback.rows import row_entries
from cpu_fallback.stepping import Stepper

# These only balance the threads, and change no label. Origin: set by hand on two cores.
_BLOCKS_A_TASK = 1024
_FEWEST_TASKS_A_THREAD = 4
_MOST_TASKS_A_THREAD = 16
_SAMPLED_ROWS = 1024
_ENTRIES_A_ROW = 3  # what a node costs beside its entries
_ENTRIES_A_BATCH = 1 << 24  # Python must see Ctrl-C, and report progress

_ONE_SWEEP = SweepBatch(0, 1, 0)
_NO_COPY = np.empty(0, np.int32)


def _task_starts(level: Level, round_bits: int, threads: int) -> Int64s:
    """Cut the blocks into tasks of about equal work: many graphs list their hubs first."""
    blocks = -(-level.size >> round_bits)
    if threads == 1:
        return np.array([0, blocks])
    tasks_a_thread = max(blocks // (threads * _BLOCKS_A_TASK), _FEWEST_TASKS_A_THREAD)
    tasks = threads * min(tasks_a_thread, _MOST_TASKS_A_THREAD)
    step = level.size // _SAMPLED_ROWS + 1
    rows = np.arange(0, level.size, step)
    # Rows are stored nearly in order, so their starts tell the entries before them.
    work_before = np.sort(level.starts[::step]) + _ENTRIES_A_ROW * rows
    wanted = np.arange(tasks + 1) * (work_before.item(-1) / tasks)
    starts = np.interp(wanted, work_before, rows).astype(np.int64) >> round_bits
    starts[0] = 0
    starts[-1] = blocks
    return starts


def _steps_of(sweep: Sweep) -> int:
    """Count the phases of a sub-round."""
    return REVIEW + sweep.reviewed


def _tally(counters: Int64s, number: int = 0) -> SweepTally:
    """Read the tally of one sweep of a batch."""
    moved = counters.item(FIRST_TALLY + 2 * number)
    gain = counters.item(SECOND_TALLY + 2 * number)
    return SweepTally(moved, gain)


class NumbaSweeper(SteppedSweeper):
    """A phase is one step of one sub-round. Phases are numbered through the sweep."""

    def __init__(self, backend: LabelKernels, level: Level, pool: ThreadPool, threads: int) -> None:
        self._backend = backend
        self._level = level
        self._pool = pool
        self._threads = threads
        self._prepared_for = 0, 0

    def _prepare(self, communities: int, round_bits: int) -> None:
        """Allocate the buffers, unless those of the last sweep fit."""
        if self._prepared_for == (communities, round_bits):
            return
        self._prepared_for = communities, round_bits
        self._scratches = [new_scratch(communities) for _ in range(self._threads)]
        starts = _task_starts(self._level, round_bits, self._threads)
        nodes, choices, origins = np.empty((3, starts[-1]), np.int32)
        gains = np.empty(starts[-1])
        ends = np.empty(len(starts) - 1, np.int64)
        self._slots = Slots(nodes, choices, origins, gains, starts, ends)

    def _run_phases(
        self,
        moves: Moves,
        sweep: Sweep,
        first: int,
        count: int,
        batch: SweepBatch = _ONE_SWEEP,
        before: Int32s = _NO_COPY,
    ) -> Int64s:
        """Run `count` phases from `first` on, and give the threads' counters."""
        self._prepare(len(moves.totals), sweep.round_bits)
        # A helper may start late, when the buffers have been replaced, so it is given these.
        slots = self._slots
        scratches = self._scratches
        tasks = len(slots.ends)
        counters = new_counters(tasks)
        counters[TASKS_DONE] = first * tasks
        shared = (
            self._level,
            moves,
            sweep,
            batch,
            before,
            slots,
            first + count,
            counters,
            self._threads,
        )

        def work(thread_index: int) -> None:
            run_phases(*shared, thread_index, scratches[thread_index])

        self._pool.together(work, range(self._threads))
        return counters

    def run(self, moves: Moves, sweep: Sweep) -> SweepTally:
        if len(moves.room):
            return Stepper(self._backend, self._level, self).run(moves, sweep)
        return _tally(self._run_phases(moves, sweep, 0, _steps_of(sweep) << sweep.round_bits))

    def run_batch(self, moves: Moves, sweep: Sweep, batch: SweepBatch) -> BatchOutcome:
        affordable = _ENTRIES_A_BATCH // (len(self._level.targets) + 1) + 1
        most = min(batch.most, LONGEST_BATCH, affordable)
        if most == 1 or len(moves.room):
            return super().run_batch(moves, sweep, batch)
        before = np.empty_like(moves.labels)
        phases = _steps_of(sweep) << sweep.round_bits
        counters = self._run_phases(moves, sweep, 0, most * phases, batch, before)
        sweeps = counters.item(TASKS_DONE) // (phases * len(self._slots.ends))
        return BatchOutcome(sweeps, _tally(counters, sweeps - 1), before)

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._run_phases(moves, sweep, _steps_of(sweep) * turn + CHOOSE, 1)
        used = row_entries(self._slots.starts[:-1], self._slots.ends)[1]
        self._order = np.argsort(self._slots.nodes[used])  # they were scored by degree
        used = used[self._order]
        return Proposals(self._slots.nodes[used], self._slots.choices[used])

    def withdraw(self, kept: Bools) -> None:
        slots = self._slots
        starts = slots.starts[:-1]
        kept = kept[np.argsort(self._order)]
        tasks, used = row_entries(starts, slots.ends)
        slots.ends[:] = starts + np.bincount(tasks[kept], minlength=len(starts))
        packed = row_entries(starts, slots.ends)[1]
        for column in (slots.nodes, slots.choices, slots.origins, slots.gains):
            column[packed] = column[used[kept]]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        return _tally(self._run_phases(moves, sweep, _steps_of(sweep) * turn + REVIEW, 1)).gain
