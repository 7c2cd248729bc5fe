"""Vectorised work on the rows of sparse matrices, and their conversion to and from SciPy."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import (
    AnyArray,
    ArrayModule,
    Bools,
    Element,
    Floats,
    Int64s,
    Integers,
)
from cpu_fallback.contracts.matrices import Csr, Level

# Temporaries of this many entries stay in the cache.
PIECE = 1 << 17


def pieces(offsets: Integers, entries: int = PIECE) -> Iterator[tuple[int, int]]:
    """Cut rows into ranges of about `entries` entries."""
    if offsets[-1] <= entries:
        return pairwise(range(0, len(offsets), max(len(offsets) - 1, 1)))
    cuts = np.searchsorted(offsets, np.arange(entries, offsets[-1], entries))
    return pairwise(sorted({0, *cuts.tolist(), len(offsets) - 1}))


def offsets_of(lengths: Integers) -> Integers:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def run_starts(ordered: AnyArray) -> Integers:
    """Find where each run of equal values begins."""
    first = np.ones(len(ordered), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=first[1:])
    return np.flatnonzero(first)


def segment_sums(values: Integers, offsets: Integers) -> Integers:
    """Sum integers between offsets; unlike reduceat, an empty segment gives zero."""
    return np.diff(offsets_of(values)[offsets])


def admitted(targets: Integers, sizes: Integers, room: Integers) -> Bools:
    """Let each target take its items in order, until one does not fit. All arrays are by item."""
    order = np.argsort(targets, kind="stable")
    running = offsets_of(sizes[order])
    firsts = run_starts(targets[order])
    earlier_targets = np.repeat(running[firsts], np.diff(firsts, append=len(targets)))
    taken = np.empty(len(targets), np.int64)
    taken[order] = running[1:] - earlier_targets
    return taken <= room


def row_entries(starts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """Return the row number and the position of every entry of these rows."""
    lengths = ends - starts
    owners = np.repeat(np.arange(len(lengths)), lengths)
    return owners, np.arange(len(owners)) + (ends - np.cumsum(lengths))[owners]


def neighbourhoods(level: Level, nodes: Integers) -> tuple[Integers, Integers, Integers, Bools]:
    """Return owner (an index into `nodes`), neighbour, weight and is-an-edge of each entry."""
    owners, positions = row_entries(level.starts[nodes], level.ends[nodes])
    targets = level.targets[positions]
    weights = level.weights.take(positions, mode="clip")  # there may be just one
    return owners, targets ^ (targets >> 31), weights, targets >= 0


def _sorted_with_order(keys: Integers, *, is_stable: bool) -> tuple[Integers, Integers]:
    """Sort keys that are not negative, and return the places that they came from."""
    place_bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + place_bits > 63:
        order = np.argsort(keys, kind="stable" if is_stable else None)
        return keys.take(order), order
    # Sorting values is several times as fast as argsort, so each key carries its place.
    packed = keys << place_bits
    packed |= np.arange(len(keys))
    packed.sort()
    return packed >> place_bits, packed & ((1 << place_bits) - 1)


def sum_by_pair(
    rows: Integers, columns: Integers, weights: NDArray[Element], edges: Bools
) -> tuple[Integers, Integers, NDArray[Element], Bools]:
    """Sum the weights and OR the flags of equal pairs; the result is sorted."""
    bits = int(columns.max(initial=0)).bit_length()
    keys = (rows.astype(np.int64, copy=False) << bits) | columns
    keys, order = _sorted_with_order(keys, is_stable=weights.dtype.kind == "f")
    first = run_starts(keys)
    keys = keys.take(first)
    sums = np.add.reduceat(weights.take(order), first)
    flags = np.logical_or.reduceat(edges.take(order), first)
    return keys >> bits, keys & ((1 << bits) - 1), sums, flags


def best_of_rows(rows: Integers, scores: Floats) -> Integers:
    """Find the first largest score of each run of equal rows."""
    first = run_starts(rows)
    tops = np.repeat(np.maximum.reduceat(scores, first), np.diff(first, append=len(rows)))
    best = np.flatnonzero(scores == tops)
    return best[run_starts(rows[best])]


def entries_of(matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
    owners, positions = row_entries(matrix.offsets[nodes], matrix.offsets[nodes + 1])
    return nodes[owners], matrix.indices[positions], matrix.values[positions]


def _joined_weights(xp: ArrayModule, levels: Sequence[Level], shifts: Sequence[int]) -> Int64s:
    """Return a weight for every entry, also where a level has one for all."""
    weights = xp.empty(shifts[-1] + len(levels[-1].targets), xp.int64)
    for level, first in zip(levels, shifts, strict=True):
        weights[first : first + len(level.targets)] = level.weights
    return weights


def stacked(xp: ArrayModule, levels: Sequence[Level]) -> Level:
    """Put the layers' rows one under the other, with a column of degrees for each."""
    if len(levels) == 1:
        return levels[0]
    shifts = np.cumsum([0, *(len(level.targets) for level in levels[:-1])]).tolist()
    return Level(
        xp.concatenate([level.starts + at for level, at in zip(levels, shifts, strict=True)]),
        xp.concatenate([level.ends + at for level, at in zip(levels, shifts, strict=True)]),
        xp.concatenate([level.targets for level in levels]),
        _joined_weights(xp, levels, shifts),
        xp.ascontiguousarray(xp.concatenate([level.masses for level in levels], axis=1)),
    )


def as_scipy(matrix: Csr, width: int | None = None) -> sparse.csr_array:
    # SciPy would widen the indices to the type of the offsets.
    narrow = len(matrix.indices) < 2**31
    offsets: Integers = matrix.offsets
    if narrow:
        offsets = offsets.astype(np.int32)
    shape = matrix.size, matrix.size if width is None else width
    return sparse.csr_array((matrix.values, matrix.indices, offsets), shape)


def from_scipy(matrix: sparse.csr_array) -> Csr:
    stored = matrix.indptr[-1]
    return Csr(
        np.ascontiguousarray(matrix.indptr, np.int64),
        np.ascontiguousarray(matrix.indices[:stored], np.int32),
        np.ascontiguousarray(matrix.data[:stored], np.float64),
    )
