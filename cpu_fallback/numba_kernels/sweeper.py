"""Run the sweeps of one level on a team of threads."""

from collections.abc import Callable

import numpy as np

from cpu_fallback.arrays import Bools, Int32s, Int64s, Integers
from cpu_fallback.numba_kernels.desk import Slots, Streak, new_desk
from cpu_fallback.numba_kernels.moves import run_phases
from cpu_fallback.numba_kernels.support import (
    FIRST_TALLY,
    LONGEST_STREAK,
    SECOND_TALLY,
    TASKS_DONE,
    new_counters,
)
from cpu_fallback.protocol import SteppedSweeper
from cpu_fallback.rows import row_entries
from cpu_fallback.structures import Level, Moves, Proposals, Sweep

_BLOCKS_A_TASK, _TASKS_A_THREAD = 1024, (4, 16)
_ENTRIES_A_STREAK = 1 << 24  # Python must see Ctrl-C, and report progress
_SINGLE = Streak(0, 0, np.empty(0, np.int32))
_SAMPLED_ROWS = 1024
_ENTRIES_A_ROW = 3  # what a node costs beside its entries


def _task_starts(level: Level, round_bits: int, team: int) -> Int64s:
    """Cut the blocks into tasks of about equal work: many graphs list their hubs first."""
    blocks = -(-level.size >> round_bits)
    if team == 1:
        return np.array([0, blocks])
    tasks = team * min(
        max(blocks // (team * _BLOCKS_A_TASK), _TASKS_A_THREAD[0]), _TASKS_A_THREAD[1]
    )
    step = level.size // _SAMPLED_ROWS + 1
    # Rows are stored nearly in order, so their starts tell the entries before them.
    rows, work = np.arange(0, level.size, step), level.starts[::step].copy()
    work.sort()
    work += _ENTRIES_A_ROW * rows
    shares = np.arange(tasks + 1) * (work.item(-1) / tasks)
    starts = np.interp(shares, work, rows).astype(np.int64) >> round_bits
    starts[0], starts[-1] = 0, blocks
    return starts


class Sweeper(SteppedSweeper):
    def __init__(
        self, level: Level, team: int, together: Callable[[Callable[[int], None], range], None]
    ) -> None:
        self._level, self._team, self._together = level, team, together
        self._shape = 0, 0

    def _prepare(self, communities: int, round_bits: int) -> None:
        self._shape = communities, round_bits
        self._desks = [new_desk(communities) for _ in range(self._team)]
        starts = _task_starts(self._level, round_bits, self._team)
        moves = np.empty((3, starts[-1]), np.int32)
        tasks = starts, np.empty(len(starts) - 1, np.int64)
        self._slots = Slots(moves[0], moves[1], moves[2], np.empty(starts[-1]), *tasks)

    def _run(
        self, moves: Moves, sweep: Sweep, first_phase: int, phases: int, streak: Streak = _SINGLE
    ) -> Int64s:
        if self._shape != (len(moves.totals), sweep.round_bits):
            self._prepare(len(moves.totals), sweep.round_bits)
        slots, desks, stop = self._slots, self._desks, first_phase + phases
        counters = new_counters(len(slots.ends))
        counters[TASKS_DONE] = first_phase * len(slots.ends)
        shared = self._level, moves, sweep, streak, slots, stop, counters, self._team
        self._together(lambda seat: run_phases(*shared, seat, desks[seat]), range(self._team))
        return counters

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        counters = self._run(moves, sweep, 0, (2 + sweep.reviewed) << sweep.round_bits)
        return counters.item(FIRST_TALLY), counters.item(SECOND_TALLY)

    def run_streak(
        self, moves: Moves, sweep: Sweep, number: int, enough: int, most: int
    ) -> tuple[list[tuple[int, int]], Int32s]:
        most = min(most, LONGEST_STREAK, _ENTRIES_A_STREAK // (len(self._level.targets) + 1) + 1)
        if most == 1:
            return super().run_streak(moves, sweep, number, enough, most)
        streak, phases = Streak(number, enough, np.empty_like(moves.labels)), 3 << sweep.round_bits
        counters = self._run(moves, sweep, 0, most * phases, streak)
        done = counters.item(TASKS_DONE) // (phases * len(self._slots.ends))
        tallies = counters[FIRST_TALLY : FIRST_TALLY + 2 * done].tolist()
        return list(zip(tallies[::2], tallies[1::2], strict=True)), streak.before

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._run(moves, sweep, (2 + sweep.reviewed) * turn, 1)
        used = row_entries(self._slots.starts[:-1], self._slots.ends)[1]
        self._order = np.argsort(self._slots.nodes[used])  # they were weighed by degree
        used = used[self._order]
        return Proposals(self._slots.nodes[used], self._slots.choices[used])

    def withdraw(self, kept: Bools) -> None:
        slots, starts = self._slots, self._slots.starts[:-1]
        kept = kept[np.argsort(self._order)]
        tasks, used = row_entries(starts, slots.ends)
        slots.ends[:] = starts + np.bincount(tasks[kept], minlength=len(starts))
        packed = row_entries(starts, slots.ends)[1]
        for column in (slots.nodes, slots.choices, slots.origins, slots.gains):
            column[packed] = column[used[kept]]

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Integers) -> int:
        return self._run(moves, sweep, 3 * turn + 2, 1).item(SECOND_TALLY)
