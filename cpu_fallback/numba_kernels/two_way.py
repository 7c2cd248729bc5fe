"""Build the symmetric matrix of a list of edges at once, without the directed one.

Each edge is put in the rows of both its ends. Until `merge_repeats`, the index of an entry is
twice its column, plus one if the edge was listed the other way round.
"""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.numba_kernels.support import helper, index, kernel, pick

_RUN = 32  # entries that are sorted by counting. Origin: set by hand; it changes no result.
_PLACE_BITS = 32
_HALVES_EXACTLY_FROM = 1e-300


class Terms(NamedTuple):
    """The listed values of those pairs whose value is not simply that of their one edge."""

    places: Int64s  # in the merged matrix
    directions: Int32s  # 1 if listed the other way round
    values: Floats


@helper
def _sort_run(keys: Int64s, start: int, end: int, result: Int64s) -> None:
    """Place each of some distinct keys by counting the smaller ones, which needs no branch."""
    for at in range(start, end):
        key = keys[index(at)]
        place = start
        for other in range(start, start + _RUN):
            place += keys[index(other)] < key
        result[index(place)] = key


@helper
def _merge_runs(keys: Int64s, start: int, middle: int, end: int, result: Int64s) -> None:
    left = start
    right = middle
    for place in range(start, end):
        takes_left = (right == end) | ((left < middle) & (keys[index(left)] < keys[index(right)]))
        result[index(place)] = keys[index(pick(takes_left, left, right))]
        left += takes_left
        right += not takes_left


def new_scratch(longest: int) -> tuple[Int64s, Floats]:
    return np.empty((2, longest + _RUN), np.int64), np.empty(longest)


@kernel
def sort_rows(matrix: Csr, first: int, last: int, keys: Int64s, values: Floats) -> None:
    """Sort some rows by index, in place. The last two arguments are scratch."""
    for row in range(first, last):
        base = matrix.offsets[row]
        length = matrix.offsets[row + 1] - base
        for at in range(length):
            keys[1, at] = np.int64(matrix.indices[index(base + at)]) << _PLACE_BITS | at
            values[at] = matrix.values[index(base + at)]
        for at in range(_RUN):
            keys[1, index(length + at)] = np.iinfo(np.int64).max
        for start in range(0, length, _RUN):
            _sort_run(keys[1], start, min(start + _RUN, length), keys[0])
        current = 0
        width = _RUN
        while width < length:
            for start in range(0, length, 2 * width):
                middle = min(start + width, length)
                end = min(middle + width, length)
                _merge_runs(keys[current], start, middle, end, keys[1 - current])
            current = 1 - current
            width *= 2
        for at in range(length):
            key = keys[index(current), at]
            matrix.indices[index(base + at)] = key >> _PLACE_BITS
            matrix.values[index(base + at)] = values[np.uint32(key)]


@kernel
def merge_repeats(matrix: Csr, terms: Terms) -> int:
    """Leave one entry a pair in sorted rows, in place. Count the terms; -1 if they do not fit."""
    indices = matrix.indices
    count = 0
    kept = 0
    entry = 0
    for row in range(1, len(matrix.offsets)):
        row_end = matrix.offsets[row]
        while entry < row_end:
            column = indices[index(entry)] >> 1
            end = entry + 1
            while end < row_end and indices[index(end)] >> 1 == column:
                end += 1
            value = matrix.values[index(entry)]
            if end > entry + 1 or abs(value) < _HALVES_EXACTLY_FROM:
                if count + end - entry > len(terms.places):
                    return -1
                for term in range(entry, end):
                    terms.places[count] = kept
                    terms.directions[count] = indices[term] & 1
                    terms.values[count] = matrix.values[term]
                    count += 1
            indices[index(kept)] = column
            matrix.values[index(kept)] = value
            kept += 1
            entry = end
        matrix.offsets[row] = kept
    return count
