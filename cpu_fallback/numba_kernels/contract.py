"""Contraction of a level, shared among threads."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.numba_kernels.support import (
    FALSE,
    FIRST_TALLY,
    NEXT_TASK,
    SECOND_TALLY,
    TASKS_DONE,
    TRUE,
    atomic_add,
    helper,
    index,
    kernel,
    pick,
    wait_for_tasks,
)
from cpu_fallback.numba_kernels.table import (
    EDGE,
    Table,
    add_row,
    has_uniform_weights,
    is_far,
    loop_of,
    neighbour_of,
    new_table,
    prefetch_rows,
    weight_mask,
)

_HELD_ENTRIES = 1 << 11  # Origin: set by hand on two cores. It changes no label.


class Workspace(NamedTuple):
    """A thread's own buffers. It writes many rows at once, or threads would share cache lines."""

    table: Table
    targets: Int32s
    weights: Int64s


def new_workspace(communities: int) -> Workspace:
    room = _HELD_ENTRIES + communities
    return Workspace(new_table(communities), np.empty(room, np.int32), np.empty(room, np.int64))


@kernel
def group_members(labels: Int32s, bounds: Int64s, members: Int32s) -> None:
    """Sort nodes by label. `bounds` comes as zeros, two more than there are labels."""
    for node in range(len(labels)):
        bounds[index(labels[node] + 2)] += 1
    for label in range(2, len(bounds)):
        bounds[label] += bounds[label - 1]
    for node in range(len(labels)):
        members[index(bounds[index(labels[node] + 1)])] = node
        bounds[index(labels[node] + 1)] += 1


@helper
def _hold_row(workspace: Workspace, count: int, held: int, is_uniform: bool) -> None:
    """Empty the table behind the `held` entries of earlier rows."""
    for position in range(count):
        other = np.int64(workspace.table.found[index(position)])
        cell = workspace.table.cells[index(other)]
        workspace.table.cells[index(other)] = 0
        workspace.targets[index(held + position)] = pick(
            is_uniform | (cell & EDGE != 0), other, ~other
        )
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
    members: Int32s,
    step: int,
    coarse: Level,
    counters: Int64s,
    workspace: Workspace,
) -> None:
    """Take `step` communities at a time, until all rows are written. Tally entries and loops."""
    is_uniform = has_uniform_weights(level)
    far = is_far(level)
    while True:
        first = atomic_add(counters, NEXT_TASK, step)
        last = min(first + step, len(coarse.starts))
        if first >= last:
            break
        end = bounds[last]
        written = first
        held = 0
        loops = 0
        for community in range(first, last):
            count = 0
            for position in range(bounds[index(community)], bounds[index(community + 1)]):
                prefetch_rows(level, labels, members, position, end, far)
                node = np.int64(members[index(position)])
                if is_uniform:
                    count = add_row(level, labels, node, workspace.table, count, TRUE)
                else:
                    count = add_row(level, labels, node, workspace.table, count, FALSE)
            loops += workspace.table.cells[index(community)] >> 2
            _hold_row(workspace, count, held, is_uniform)
            coarse.starts[community] = held
            coarse.ends[community] = held + count
            held += count
            if held >= _HELD_ENTRIES or community + 1 == last:
                _write_rows(workspace, held, written, community + 1, coarse, counters)
                written = community + 1
                held = 0
        atomic_add(counters, SECOND_TALLY, loops)
        atomic_add(counters, TASKS_DONE, last - first)
    wait_for_tasks(counters, len(coarse.starts))


@kernel
def loop_weight(level: Level, first: int, last: int) -> int:
    weight = 0
    for row in range(first, last):
        weight += loop_of(level, row)
    return weight


@kernel
def inside_weights(level: Level, labels: Int32s, inside: Int64s, first: int, last: int) -> None:
    mask = weight_mask(level)
    for node in range(first, last):
        home = labels[index(node)]
        weight = 0
        for entry in range(level.starts[index(node)], level.ends[index(node)]):
            met = labels[neighbour_of(level.targets[index(entry)], FALSE)]
            weight += level.weights[index(entry) & mask] * (met == home)
        inside[index(node)] = weight
