"""Counting sorts of entries, from which lists of edges become matrices, and matrices transposed.

Entries are first dealt into buckets of consecutive rows. Each bucket is then sorted on its own,
within the cache. Writing each entry straight to its row would miss the cache twice.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.numba_kernels.support import helper, index, kernel

# Origin of these: set by hand on `benchmarks.sources`. They change no result.
_ENTRIES_A_BUCKET = 1 << 14
_MOST_BUCKETS = 1 << 10
_DIGIT_BITS = 11
_MOST_ROW_BITS = 16  # A row's number within its bucket has two bytes.
_PLACE_BITS = 32


class Buckets(NamedTuple):
    """A matrix in the making."""

    matrix: Csr
    rows: NDArray[np.uint16]  # of each entry, counted from its bucket's first
    bounds: Int64s  # of the buckets' entries
    row_bits: int  # A bucket has 2**row_bits rows.


def new_buckets(size: int, entries: int) -> Buckets:
    wanted = min(entries // _ENTRIES_A_BUCKET + 1, _MOST_BUCKETS)
    row_bits = min((size // wanted).bit_length(), _MOST_ROW_BITS)
    matrix = Csr(np.zeros(size + 1, np.int64), np.empty(entries, np.int32), np.empty(entries))
    bounds = np.empty(-(-size >> row_bits) + 1, np.int64)
    return Buckets(matrix, np.empty(entries, np.uint16), bounds, row_bits)


class Scratch(NamedTuple):
    keys: Int64s  # two rows, each of an entry's index and then its place in the bucket
    values: Floats
    counts: Int64s


def new_scratch(entries: int, row_bits: int) -> Scratch:
    counts = np.empty(1 << max(row_bits, _DIGIT_BITS), np.int64)
    return Scratch(np.empty((2, entries), np.int64), np.empty(entries), counts)


@kernel
def count_buckets(rows: Int32s, first: int, last: int, row_bits: int, counts: Int64s) -> None:
    for entry in range(first, last):
        counts[index(rows[index(entry)] >> row_bits)] += 1


@kernel
def counts_to_cursors(counts: Int64s, bounds: Int64s) -> None:
    """Turn each task's row of counts into the places of its first entries, and fill the bounds."""
    place = 0
    for bucket in range(counts.shape[1]):
        bounds[bucket] = place
        for task in range(len(counts)):
            count = counts[task, bucket]
            counts[task, bucket] = place
            place += count
    bounds[len(bounds) - 1] = place


@kernel
def deal(
    rows: Int32s,
    columns: Int32s,
    values: Floats,
    first: int,
    last: int,
    cursors: Int64s,
    buckets: Buckets,
    factor: int,
    mark: int,
) -> None:
    """Append some entries to their buckets, with the index ``factor * column + mark``."""
    mask = (1 << buckets.row_bits) - 1
    for entry in range(first, last):
        row = rows[index(entry)]
        bucket = index(row >> buckets.row_bits)
        place = index(cursors[bucket])
        cursors[bucket] += 1
        buckets.rows[place] = row & mask
        buckets.matrix.indices[place] = factor * columns[index(entry)] + mark
        buckets.matrix.values[place] = values[index(entry)]


@helper
def _counts_to_starts(counts: Int64s, length: int) -> None:
    start = 0
    for at in range(length):
        count = counts[at]
        counts[at] = start
        start += count


@helper
def _sort_by_digit(keys: Int64s, length: int, shift: int, counts: Int64s, result: Int64s) -> None:
    mask = (1 << _DIGIT_BITS) - 1
    for digit in range(mask + 1):
        counts[digit] = 0
    for at in range(length):
        counts[index(keys[at] >> shift & mask)] += 1
    _counts_to_starts(counts, mask + 1)
    for at in range(length):
        key = keys[at]
        slot = index(key >> shift & mask)
        result[index(counts[slot])] = key
        counts[slot] += 1


@kernel
def sort_buckets(
    buckets: Buckets, first: int, last: int, index_bits: int, scratch: Scratch
) -> None:
    """Sort some buckets by row, and then by so many bits of the index. Fill their rows' ends.

    Equal entries keep their order.
    """
    matrix = buckets.matrix
    keys, values, counts = scratch
    for bucket in range(first, last):
        base = buckets.bounds[bucket]
        length = buckets.bounds[bucket + 1] - base
        for at in range(length):
            keys[0, at] = np.int64(matrix.indices[index(base + at)]) << _PLACE_BITS | at
            values[at] = matrix.values[index(base + at)]
        current = 0
        for shift in range(_PLACE_BITS, _PLACE_BITS + index_bits, _DIGIT_BITS):
            _sort_by_digit(keys[current], length, shift, counts, keys[1 - current])
            current = 1 - current

        first_row = bucket << buckets.row_bits
        row_count = min(1 << buckets.row_bits, len(matrix.offsets) - 1 - first_row)
        for row in range(row_count):
            counts[row] = 0
        for at in range(length):
            counts[buckets.rows[index(base + at)]] += 1
        _counts_to_starts(counts, row_count)
        for at in range(length):
            key = keys[index(current), at]
            row = buckets.rows[index(base + np.uint32(key))]
            place = index(base + counts[row])
            counts[row] += 1
            matrix.indices[place] = key >> _PLACE_BITS
            matrix.values[place] = values[np.uint32(key)]
        for row in range(row_count):
            matrix.offsets[first_row + row + 1] = base + counts[row]


@kernel
def rows_of_entries(offsets: Int64s, first: int, last: int, rows: Int32s) -> None:
    for row in range(first, last):
        for entry in range(offsets[row], offsets[row + 1]):
            rows[index(entry)] = np.int32(row)
