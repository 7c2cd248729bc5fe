"""Merge the rows of several matrices and evaluate a formula on them, in one pass."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts import programs
from cpu_fallback.contracts.arrays import Bytes, Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.contracts.programs import NO_PROBE, Program
from cpu_fallback.numba_kernels.support import (
    bit_length,
    float_at,
    helper,
    index,
    int32_at,
    int64_at,
    kernel,
    pick,
)

# Rows are merged until they have so many pairs. The program then runs on strips of this length,
# which stay in the first cache. Origin: set by hand on `benchmarks.sources`; it changes no result.
STRIP = 256
_FEWEST_SLOTS = 1 << 11  # of the same origin
_GOLDEN_32 = 0x9E3779B1

# The columns of the table of addresses, which has a row for each matrix.
_OFFSETS = 0
_INDICES = 1
_VALUES = 2


def addresses_of(matrices: Sequence[Csr]) -> Int64s:
    """List where the arrays are. They must be contiguous, and outlive the table."""
    return np.array([[array.ctypes.data for array in matrix] for matrix in matrices], np.int64)


class Workspace(NamedTuple):
    """The buffers of one thread."""

    # A hash table of one row's pairs: (1 + place) << 32 | column. It is all zero between rows.
    table: Int64s
    slots: Int64s  # of the merged pairs
    columns: Int32s  # of the merged pairs
    inputs: Floats  # a row for each matrix; `missing` where no pair is
    registers: Floats  # a strip for each step of the program
    is_kept: Bytes  # by merged pair


def new_workspace(
    program: Program, matrices: int, size: int, longest: int, missing: float
) -> Workspace:
    """`longest` bounds the pairs of a merged row."""
    room = longest + 2 * STRIP
    registers = np.zeros((len(program.steps), STRIP))
    is_constant = program.steps[:, 0] == programs.CONSTANT
    registers[is_constant] = program.constants[:, None]
    return Workspace(
        np.zeros(max(_FEWEST_SLOTS, 2 << longest.bit_length()), np.int64),
        np.empty(room, np.int64),
        np.empty(room, np.int32),
        np.full((matrices, room), missing),
        registers,
        np.empty(room, np.uint8),
    )


class Piece(NamedTuple):
    """The kept pairs of some consecutive rows. The arrays have a spare element."""

    ends: Int64s  # of each row
    columns: Int32s
    outputs: Floats  # a row for each stored output


@helper
def _merge_unsorted(addresses: Int64s, row: int, work: Workspace, count: int) -> int:
    """Add one row's pairs after `count` others, each where it first occurs; give the new count."""
    entries = 0
    for matrix in range(len(addresses)):
        offsets = addresses[matrix, _OFFSETS]
        entries += int64_at(offsets, row + 1) - int64_at(offsets, row)
    # A short row uses only the start of the table, which stays in the first cache.
    slots = min(max(_FEWEST_SLOTS, 4 << bit_length(index(entries))), len(work.table))
    shift = index(33 - bit_length(index(slots)))
    start = count
    for matrix in range(len(addresses)):
        offsets = addresses[matrix, _OFFSETS]
        indices = addresses[matrix, _INDICES]
        values = addresses[matrix, _VALUES]
        for entry in range(int64_at(offsets, row), int64_at(offsets, row + 1)):
            column = int32_at(indices, entry)
            slot = index(np.uint32(column * _GOLDEN_32)) >> shift
            held = work.table[slot]
            while (held != 0) & (np.int32(held) != column):
                slot = (slot + index(1)) & index(slots - 1)
                held = work.table[slot]
            # No branch on whether the pair is new: it could not be predicted.
            work.columns[index(count)] = column
            work.slots[index(count)] = slot
            count += held == 0
            place = pick(held == 0, count, held >> 32)
            work.table[slot] = place << 32 | column
            work.inputs[index(matrix), index(place - 1)] = float_at(values, entry)
    for place in range(start, count):
        work.table[index(work.slots[index(place)])] = 0
    return count


@helper
def _merge_two(addresses: Int64s, row: int, work: Workspace, count: int) -> int:
    """Do so for two matrices, in the order of the columns."""
    left = int64_at(addresses[0, _OFFSETS], row)
    left_end = int64_at(addresses[0, _OFFSETS], row + 1)
    right = int64_at(addresses[1, _OFFSETS], row)
    right_end = int64_at(addresses[1, _OFFSETS], row + 1)
    left_indices = addresses[0, _INDICES]
    right_indices = addresses[1, _INDICES]
    left_values = addresses[0, _VALUES]
    right_values = addresses[1, _VALUES]
    spare = len(work.columns) - 1  # takes the value that is not yet due
    while left < left_end and right < right_end:
        ours = int32_at(left_indices, left)
        theirs = int32_at(right_indices, right)
        work.columns[index(count)] = min(ours, theirs)
        work.inputs[0, index(pick(ours <= theirs, count, spare))] = float_at(left_values, left)
        work.inputs[1, index(pick(theirs <= ours, count, spare))] = float_at(right_values, right)
        count += 1
        left += ours <= theirs
        right += theirs <= ours
    # One of the two has ended.
    matrix = np.int64(left == left_end)
    for entry in range(pick(matrix == 0, left, right), pick(matrix == 0, left_end, right_end)):
        work.columns[index(count)] = int32_at(addresses[matrix, _INDICES], entry)
        work.inputs[index(matrix), index(count)] = float_at(addresses[matrix, _VALUES], entry)
        count += 1
    return count


@helper
def _run_step(operation: int, left: Floats, right: Floats, result: Floats, length: int) -> None:
    if operation == programs.ADD:
        for at in range(length):
            result[at] = left[at] + right[at]
    elif operation == programs.SUBTRACT:
        for at in range(length):
            result[at] = left[at] - right[at]
    elif operation == programs.MULTIPLY:
        for at in range(length):
            result[at] = left[at] * right[at]
    elif operation == programs.DIVIDE:
        for at in range(length):
            result[at] = left[at] / right[at]
    elif operation == programs.MINIMUM:
        for at in range(length):
            takes_right = (right[at] < left[at]) | np.isnan(left[at])
            result[at] = right[at] if takes_right else left[at]
    elif operation == programs.MAXIMUM:
        for at in range(length):
            takes_right = (right[at] > left[at]) | np.isnan(left[at])
            result[at] = right[at] if takes_right else left[at]
    elif operation == programs.NEGATE:
        for at in range(length):
            result[at] = -left[at]
    elif operation == programs.ROOT:
        for at in range(length):
            result[at] = np.sqrt(left[at])


@helper
def _run_strip(program: Program, work: Workspace, start: int, length: int, missing: float) -> bool:
    """Evaluate some merged pairs, mark those to keep, and tell whether the probe fired."""
    registers = work.registers
    for step in range(len(program.steps)):
        operation = program.steps[step, 0]
        result = registers[step]
        if operation == programs.INPUT:
            given = work.inputs[step, start:]
            for at in range(length):
                result[at] = given[at]
                given[at] = missing
        elif operation != programs.CONSTANT:
            left = registers[program.steps[step, 1]]
            right = registers[program.steps[step, 2]]
            _run_step(operation, left, right, result, length)
    is_kept = work.is_kept[start:]
    for at in range(length):
        is_kept[at] = 0
    for step in program.outputs:
        output = registers[step]
        for at in range(length):
            is_kept[at] |= output[at] != 0
    has_fired = False
    if program.probe != NO_PROBE:
        probe = registers[program.probe]
        for at in range(length):
            has_fired |= probe[at] != 0
    return has_fired


@helper
def _append_kept(source: Floats, is_kept: Bytes, length: int, target: Floats, end: int) -> int:
    for at in range(length):
        target[index(end)] = source[at]
        end += is_kept[at]
    return end


@helper
def _evaluate(
    program: Program, work: Workspace, count: int, missing: float, piece: Piece, end: int
) -> bool:
    """Evaluate all merged pairs, and append the kept ones to the piece from `end` on."""
    skipped = len(program.outputs) - len(piece.outputs)
    has_fired = False
    for start in range(0, count, STRIP):
        length = min(STRIP, count - start)
        has_fired |= _run_strip(program, work, start, length, missing)
        is_kept = work.is_kept[start:]
        for output in range(len(piece.outputs)):
            values = work.registers[program.outputs[skipped + output]]
            _append_kept(values, is_kept, length, piece.outputs[output], end)
        end = _append_kept(work.columns[start:], is_kept, length, piece.columns, end)
    return has_fired


@kernel
def combine_rows(
    addresses: Int64s,
    program: Program,
    missing: float,
    sorts_two: bool,
    first: int,
    work: Workspace,
    piece: Piece,
) -> bool:
    """Fill a piece with the rows from `first` on; tell whether the probe fired.

    If the piece has fewer outputs than the program, the first is left out.
    """
    has_fired = False
    end = 0
    row = 0
    while row < len(piece.ends):
        first_merged = row
        count = 0
        while row < len(piece.ends) and count < STRIP:
            if sorts_two:
                count = _merge_two(addresses, first + row, work, count)
            else:
                count = _merge_unsorted(addresses, first + row, work, count)
            piece.ends[row] = count
            row += 1
        has_fired |= _evaluate(program, work, count, missing, piece, end)
        # Count the rows' ends anew, in kept pairs.
        start = 0
        for merged in range(first_merged, row):
            stop = piece.ends[merged]
            for place in range(start, stop):
                end += work.is_kept[index(place)]
            piece.ends[merged] = end
            start = stop
    return has_fired
