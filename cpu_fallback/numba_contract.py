"""Contraction of a level, shared among threads."""

import numpy as np

from cpu_fallback.numba_support import FIRST_TALLY, NEXT_TASK, atomic_add, index, kernel
from cpu_fallback.numba_table import EDGE, Table, add_row, prefetch_rows
from cpu_fallback.structures import Array, Level


@kernel
def sum_masses(masses: Array, labels: Array, totals: Array) -> None:
    for column in range(masses.shape[1]):
        for node in range(len(labels)):
            totals[index(labels[node]), column] += masses[node, column]


@kernel
def group_members(labels: Array, bounds: Array, members: Array) -> None:
    """Sort nodes by label. `bounds` comes as zeros, two more than there are labels."""
    for node in range(len(labels)):
        bounds[labels[node] + 2] += 1
    for label in range(2, len(bounds)):
        bounds[label] += bounds[label - 1]
    for node in range(len(labels)):
        members[bounds[labels[node] + 1]] = node
        bounds[labels[node] + 1] += 1


@kernel
def contract_rows(
    level: Level,
    labels: Array,
    bounds: Array,
    members: Array,
    step: int,
    coarse: Level,
    board: Array,
    table: Table,
) -> None:
    """Take `step` communities at a time, and write their rows where there is room."""
    while True:
        first = atomic_add(board, NEXT_TASK, step)
        last = min(first + step, len(coarse.starts))
        if first >= last:
            break
        end = bounds[last]
        for community in range(first, last):
            count = 0
            for position in range(bounds[community], bounds[community + 1]):
                prefetch_rows(level, labels, members, position, end)
                count = add_row(level, labels, np.int64(members[position]), table, count)
            room = atomic_add(board, FIRST_TALLY, count)
            coarse.starts[community], coarse.ends[community] = room, room + count
            for position in range(count):
                other = np.int64(table.found[position])
                cell = table.cells[index(other)]
                table.cells[index(other)] = 0
                coarse.targets[index(room + position)] = other if cell & EDGE else ~other
                coarse.weights[index(room + position)] = cell >> 2
