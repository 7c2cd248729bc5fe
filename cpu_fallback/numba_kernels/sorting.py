"""Counting sorts of entries, from which lists of edges become matrices, and matrices transposed."""

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.numba_kernels.support import index, kernel, prefetch

# An entry's cursor is fetched twice so many entries ahead, and its place so many.
# Origin: set by hand on `benchmarks.sources`. It changes no result.
_AHEAD = 16


@kernel
def count_keys(keys: Int32s, first: int, last: int, counts: Int64s) -> None:
    for entry in range(first, last):
        prefetch(counts, keys[index(min(entry + 2 * _AHEAD, last - 1))])
        counts[index(keys[index(entry)])] += 1


@kernel
def counts_to_cursors(counts: Int64s, offsets: Int64s) -> None:
    """Turn each task's row of counts into the places of its first entries, and fill the offsets."""
    place = 0
    for key in range(counts.shape[1]):
        offsets[key] = place
        for task in range(len(counts)):
            count = counts[task, key]
            counts[task, key] = place
            place += count
    offsets[len(offsets) - 1] = place


@kernel
def scatter(
    keys: Int32s,
    others: Int32s,
    values: Floats,
    first: int,
    last: int,
    cursors: Int64s,
    result: Csr,
    factor: int,
    mark: int,
) -> None:
    """Append some entries to the rows that their keys name, as ``factor * other + mark``."""
    for entry in range(first, last):
        prefetch(cursors, keys[index(min(entry + 2 * _AHEAD, last - 1))])
        coming = cursors[index(keys[index(min(entry + _AHEAD, last - 1))])]
        prefetch(result.indices, coming)
        prefetch(result.values, coming)
        key = index(keys[index(entry)])
        place = cursors[key]
        cursors[key] = place + 1
        result.indices[index(place)] = factor * others[index(entry)] + mark
        result.values[index(place)] = values[index(entry)]


@kernel
def rows_of_entries(offsets: Int64s, first: int, last: int, rows: Int32s) -> None:
    for row in range(first, last):
        for entry in range(offsets[row], offsets[row + 1]):
            rows[index(entry)] = np.int32(row)
