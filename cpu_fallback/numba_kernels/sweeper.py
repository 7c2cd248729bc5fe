"""Run the sweeps of one level on a team of threads."""

from collections.abc import Callable
from functools import partial

import numpy as np

from cpu_fallback.arrays import Int32s, Int64s, Integers
from cpu_fallback.numba_kernels.moves import STEPS, Slots, run_phases
from cpu_fallback.numba_kernels.support import (
    FIRST_TALLY,
    NEXT_TASK,
    SECOND_TALLY,
    TASKS_DONE,
    new_counters,
)
from cpu_fallback.numba_kernels.table import Table, new_table
from cpu_fallback.rows import row_entries
from cpu_fallback.structures import Level, Moves, Proposals, Sweep

_BLOCKS_A_TASK = 1024


def _new_slots(blocks: int, tasks: int) -> Slots:
    nodes, communities = np.empty((2, blocks), np.int32)
    return Slots(nodes, communities, np.empty(blocks), np.empty(tasks, np.int64))


class Sweeper:
    def __init__(
        self,
        level: Level,
        team: int,
        as_team: Callable[[Callable[[Table], None], list[Table]], None],
    ) -> None:
        self._level, self._team, self._as_team = level, team, as_team
        self._tables: list[Table] = []
        self._slots = _new_slots(0, 0)

    def _run(self, moves: Moves, sweep: Sweep, first_phase: int, phases: int) -> Int64s:
        if not self._tables or len(self._tables[0].cells) < len(moves.totals):
            self._tables = [new_table(len(moves.totals)) for _ in range(self._team)]
        blocks = -(-self._level.size >> sweep.round_bits)
        if blocks != len(self._slots.nodes):
            shared = min(blocks, 8 * self._team) if self._team > 1 else 1
            tasks = max(blocks // _BLOCKS_A_TASK, shared)
            self._slots = _new_slots(blocks, tasks)
        counters = new_counters()
        counters[NEXT_TASK] = counters[TASKS_DONE] = first_phase * len(self._slots.ends)
        work = partial(
            run_phases, self._level, moves, sweep, self._slots, first_phase + phases, counters
        )
        self._as_team(work, self._tables)
        return counters

    def run(self, moves: Moves, sweep: Sweep) -> tuple[int, int]:
        counters = self._run(moves, sweep, 0, STEPS << sweep.round_bits)
        return int(counters[FIRST_TALLY]), int(counters[SECOND_TALLY])

    def _used_slots(self) -> Integers:
        ends = self._slots.ends
        return row_entries(len(self._slots.nodes) * np.arange(len(ends)) // len(ends), ends)[1]

    def propose(self, moves: Moves, sweep: Sweep, turn: int) -> Proposals:
        self._run(moves, sweep, STEPS * turn, 1)
        used = self._used_slots()
        return Proposals(self._slots.nodes[used], self._slots.communities[used])

    def review(self, moves: Moves, sweep: Sweep, turn: int, origins: Int32s) -> int:
        self._slots.communities[self._used_slots()] = origins
        return int(self._run(moves, sweep, STEPS * turn + 2, 1)[SECOND_TALLY])
