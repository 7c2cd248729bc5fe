"""Contraction of a level, shared among threads."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.arrays import Bools, Int32s, Int64s
from cpu_fallback.numba_kernels.support import (
    FIRST_TALLY,
    NEXT_TASK,
    TASKS_DONE,
    atomic_add,
    helper,
    index,
    kernel,
    wait_for_tasks,
)
from cpu_fallback.numba_kernels.table import EDGE, Table, add_row, new_table, prefetch_rows
from cpu_fallback.structures import Level

_HELD_ENTRIES = 1 << 11


class Workspace(NamedTuple):
    """A thread's own buffers. It writes many rows at once, or threads would share cache lines."""

    table: Table
    targets: Int32s
    weights: Int64s


def new_workspace(communities: int) -> Workspace:
    room = _HELD_ENTRIES + communities
    return Workspace(new_table(communities), np.empty(room, np.int32), np.empty(room, np.int64))


@kernel
def sum_masses(masses: Int64s, labels: Int32s, totals: Int64s) -> None:
    for column in range(masses.shape[1]):
        for node in range(len(labels)):
            totals[index(labels[node]), column] += masses[node, column]


@kernel
def group_members(labels: Int32s, bounds: Int64s, members: Bools) -> None:
    """Sort nodes by label. `bounds` comes as zeros, two more than there are labels."""
    for node in range(len(labels)):
        bounds[labels[node] + 2] += 1
    for label in range(2, len(bounds)):
        bounds[label] += bounds[label - 1]
    for node in range(len(labels)):
        members[bounds[labels[node] + 1]] = node
        bounds[labels[node] + 1] += 1


@helper
def _hold_row(workspace: Workspace, count: int, held: int) -> None:
    """Empty the table behind the `held` entries of earlier rows."""
    for position in range(count):
        other = np.int64(workspace.table.found[index(position)])
        cell = workspace.table.cells[index(other)]
        workspace.table.cells[index(other)] = 0
        workspace.targets[index(held + position)] = other if cell & EDGE else ~other
        workspace.weights[index(held + position)] = cell >> 2


@helper
def _write_rows(
    workspace: Workspace, held: int, first: int, last: int, coarse: Level, counters: Int64s
) -> None:
    """Put the held rows, those of some consecutive communities, where there is room."""
    room = atomic_add(counters, FIRST_TALLY, held)
    for position in range(held):
        coarse.targets[index(room + position)] = workspace.targets[index(position)]
    for position in range(held):
        coarse.weights[index(room + position)] = workspace.weights[index(position)]
    for community in range(first, last):
        coarse.starts[community] += room
        coarse.ends[community] += room


@kernel
def contract_rows(
    level: Level,
    labels: Int32s,
    bounds: Int64s,
    members: Bools,
    step: int,
    coarse: Level,
    counters: Int64s,
    workspace: Workspace,
) -> None:
    """Take `step` communities at a time, until the rows of all are written."""
    while True:
        first = atomic_add(counters, NEXT_TASK, step)
        last = min(first + step, len(coarse.starts))
        if first >= last:
            break
        end, written, held = bounds[last], first, 0
        for community in range(first, last):
            count = 0
            for position in range(bounds[community], bounds[community + 1]):
                prefetch_rows(level, labels, members, position, end)
                count = add_row(level, labels, np.int64(members[position]), workspace.table, count)
            _hold_row(workspace, count, held)
            coarse.starts[community], coarse.ends[community] = held, held + count
            held += count
            if held >= _HELD_ENTRIES or community + 1 == last:
                _write_rows(workspace, held, written, community + 1, coarse, counters)
                written, held = community + 1, 0
        atomic_add(counters, TASKS_DONE, last - first)
    wait_for_tasks(counters, len(coarse.starts))
