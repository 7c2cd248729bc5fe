"""Build the symmetric matrix of a list of edges at once, without the directed one.

Each edge is put in the rows of both its ends. Until `merge_repeats`, the index of an entry is
twice its column, plus one if the edge was listed the other way round.
"""

from typing import NamedTuple

from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.numba_kernels.support import index, kernel

_HALVES_EXACTLY_FROM = 1e-300


class Terms(NamedTuple):
    """The listed values of those pairs whose value is not simply that of their one edge."""

    places: Int64s  # in the merged matrix
    directions: Int32s  # 1 if listed the other way round
    values: Floats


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
