"""Passes over ranges of rows that turn the sources into a level."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import LIMB, Blend, Csr, Level
from cpu_fallback.numba_kernels.lanes import LANES, spread, store
from cpu_fallback.numba_kernels.support import bits_float, float_bits, helper, index, kernel, mix

STRIDE = 8
_INFINITY = 0x7FF << 52


@helper
def _rank(bits: int) -> int:
    """Map the bits of floats to integers in the same order, and back. NaNs are outermost."""
    return int(bits ^ ((bits >> 63) & (2**63 - 1)))


@kernel
def inspect_rows(
    matrix: Csr, first: int, last: int, rows: Int32s
) -> tuple[float, float, bool, bool, np.uint64]:
    """Give the extremes, whether the rows are canonical and have a loop, and a checksum.

    The checksums of all rows cancel if X equals X'. With each entry's row noted in `rows`, which
    is padded, the loops over entries are vectorised however short the rows.
    """
    base = matrix.offsets[first]
    count = len(rows) - LANES
    for row in range(first, last):
        at = matrix.offsets[index(row)] - base
        end = matrix.offsets[index(row + 1)] - base
        store(rows, at, spread(row))
        while at + LANES < end:
            at += LANES
            store(rows, at, spread(row))
    low = _rank(_INFINITY)
    high = ~_rank(_INFINITY)
    disorder = 0
    looped = 0
    checksum = index(0)
    for entry in range(count):
        bits = np.int64(float_bits(matrix.values[index(base + entry)]))
        low = min(low, _rank(bits))
        high = max(high, _rank(bits))
        row = int(np.int64(rows[entry]))
        column = int(np.int64(matrix.indices[index(base + entry)]))
        disorder |= (column < 0) | (column >= len(matrix.offsets) - 1)
        looped |= row == column
        pair = index((min(row, column) << 32) | max(row, column))
        noise = mix(mix(pair) + index(bits))
        checksum += (noise if column > row else index(0)) - (noise if column < row else index(0))
    falls = np.int32(0)
    for entry in range(1, count):
        lower = matrix.indices[index(base + entry)] <= matrix.indices[index(base + entry - 1)]
        falls |= lower & (rows[entry] == rows[entry - 1])
    return (
        bits_float(_rank(low)),
        bits_float(_rank(high)),
        not (disorder or falls),
        looped != 0,
        checksum,
    )


@kernel
def merge_rows(
    offsets: Int64s, indices: Int32s, matrix: Csr, first: int, new_offsets: Int64s, merged: Int32s
) -> None:
    """Unite a pattern with the rows of `matrix` from `first` on."""
    count = 0
    for row in range(len(offsets) - 1):
        left = offsets[row]
        left_end = offsets[row + 1]
        right = matrix.offsets[first + row]
        right_end = matrix.offsets[first + row + 1]
        while left < left_end and right < right_end:
            ours = indices[index(left)]
            theirs = matrix.indices[index(right)]
            merged[index(count)] = min(ours, theirs)
            count += 1
            left += ours <= theirs
            right += theirs <= ours
        for entry in range(left, left_end):
            merged[index(count)] = indices[index(entry)]
            count += 1
        for entry in range(right, right_end):
            merged[index(count)] = matrix.indices[index(entry)]
            count += 1
        new_offsets[row + 1] = count


@kernel
def spread_rows(offsets: Int64s, indices: Int32s, matrix: Csr, first: int, values: Floats) -> None:
    """Write a matrix's values on a pattern that contains its own."""
    for row in range(len(offsets) - 1):
        position = index(offsets[row])
        for entry in range(matrix.offsets[first + row], matrix.offsets[first + row + 1]):
            column = matrix.indices[index(entry)]
            # Counting several at once has no branch to mispredict; `indices` is padded for it.
            smaller = index(STRIDE)
            while smaller == index(STRIDE):
                smaller = index(0)
                for ahead in range(STRIDE):
                    inside = position + index(ahead) < index(offsets[row + 1])
                    smaller += index(inside & (indices[position + index(ahead)] < column))
                position += smaller
            values[position] = matrix.values[index(entry)]


@kernel
def limb_sums(values: Floats, scale: float) -> tuple[int, int, int, int]:
    high_sum = low_sum = negative_high = negative_low = 0
    for entry in range(len(values)):
        scaled = abs(values[entry] * scale)
        high = np.int32(scaled)
        low = np.int32((scaled - high) * LIMB)
        negative = values[entry] < 0
        high_sum += int(high)
        low_sum += int(low)
        negative_high += int(high) if negative else 0
        negative_low += int(low) if negative else 0
    return high_sum - negative_high, low_sum - negative_low, negative_high, negative_low


@kernel
def quantise_rows(
    pairs: Csr,
    graph: Csr,
    positive: Floats,
    negative: Floats,
    blend: Blend,
    widen: bool,
    level: Level,
    first: int,
    last: int,
) -> None:
    """Fill the weights, the masses and, unless they are empty, the targets.

    The graph's values are those of `pairs`, or if it has none are looked up in `graph`. Each
    entry is read before it is written, so the level may share memory with the input.
    """
    looks_up = len(pairs.values) == 0
    for row in range(first, last):
        attracting = repelling = 0
        in_graph = graph.offsets[row]
        graph_end = graph.offsets[row + 1] if looks_up else in_graph
        for position in range(pairs.offsets[row], pairs.offsets[row + 1]):
            entry = index(position)
            column = pairs.indices[entry]
            value = 0.0 if looks_up else pairs.values[entry]
            while in_graph < graph_end:
                in_graph += 1
                if graph.indices[index(in_graph - 1)] == column:
                    value = graph.values[index(in_graph - 1)]
                    break
            attraction = blend.attract * max(value, 0.0)
            repulsion = blend.repel * max(-value, 0.0)
            is_edge = value > 0
            if len(positive):
                is_edge |= widen & (positive[entry] > 0)
                attraction += blend.positive * positive[entry]
            if len(negative):
                repulsion += blend.negative * negative[entry]
            plus = int(np.rint(attraction))
            minus = int(np.rint(repulsion))
            level.weights[entry] = plus - minus
            if len(level.targets):
                level.targets[entry] = column ^ -int(not is_edge)
            attracting += plus
            repelling += minus
        level.masses[row, 0] = attracting
        level.masses[row, 1] = repelling


@kernel
def row_checksums(matrix: Csr, keys: Int32s, checksums: Int64s, first: int, last: int) -> None:
    """The keys have 32 bits, so that more of them stay in the cache."""
    high_half = np.uint64(0xFFFFFFFF00000000)
    for row in range(first, last):
        total = np.uint64(0)
        for entry in range(matrix.offsets[index(row)], matrix.offsets[index(row + 1)]):
            value = matrix.values[index(entry)]
            key = np.uint64(np.uint32(keys[index(matrix.indices[index(entry)])]))
            term = mix(float_bits(value) & high_half | key) & high_half | np.uint64(1)
            total += term * np.uint64(value != 0)
        checksums[index(row)] = total
