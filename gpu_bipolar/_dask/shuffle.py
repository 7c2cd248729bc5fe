"""Entries on their way to the shard that owns their row.

A shard's rows are cut into slabs, and joined a slab at a time, which bounds the temporaries.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import TypeAlias, cast

import numpy as np

from cpu_fallback.arrays import AnyArray, Floats, Int32s, Int64s, Integers
from cpu_fallback.rows import entries_of, offsets_of, pieces, row_entries, run_starts
from cpu_fallback.structures import Combined, Csr, Level, each_array
from gpu_bipolar._common.network import NO_PAIRS, Pairs, join_pairs, to_host
from gpu_bipolar._dask.shards import Site, as_csr

BUCKETS = 1 << 14  # ranges of nodes whose entries are counted, to balance the shards
_SLABS, _SLAB_ENTRIES = 16, 1 << 17  # at most so many a shard, of at least about this size

Parcel: TypeAlias = list[Pairs]  # what one sender has for each slab of a shard


def balanced_bounds(offsets: Integers, count: int) -> Integers:
    """Cut rows into `count` blocks of about equally many entries."""
    inner = np.searchsorted(offsets, np.arange(1, count) * (offsets[-1] / count))
    return np.concatenate([[0], inner, [len(offsets) - 1]])


def bucket_width(size: int) -> int:
    return size // BUCKETS + 1


def cut_rows(entries: Integers, size: int, shards: int) -> Integers:
    """Give a row for each shard, with the bounds of its slabs. `entries` are by bucket."""
    slabs = min(int(entries.sum()) // (shards * _SLAB_ENTRIES) + 1, _SLABS)
    cuts = balanced_bounds(offsets_of(entries), shards * slabs) * bucket_width(size)
    return np.minimum(cuts, size)[np.arange(shards)[:, None] * slabs + np.arange(slabs + 1)]


def bounds_of(cuts: Integers) -> Integers:
    return np.append(cuts[:, 0], cuts[-1, -1])


def _parcels(slabs: list[Pairs], cuts: Integers) -> list[Parcel]:
    count = cuts.shape[1] - 1
    return [slabs[at : at + count] for at in range(0, len(slabs), count)]


def _by_slab(pairs: Pairs, cuts: Integers) -> list[Pairs]:
    firsts = cuts[:, :-1].ravel()
    owners = (np.searchsorted(firsts, pairs.rows, side="right") - 1).astype(
        np.min_scalar_type(len(firsts))
    )
    order = np.argsort(owners, kind="stable")
    ends = offsets_of(np.bincount(owners, minlength=len(firsts)))
    return [each_array(itemgetter(order[a:b]), pairs) for a, b in pairwise(ends)]


def split_by_row(pairs: Pairs, cuts: Integers) -> list[Parcel]:
    return _parcels(_by_slab(pairs, cuts), cuts)


def split_transposed(shard: Csr | Combined, cuts: Integers) -> list[Parcel]:
    matrix, firsts = each_array(to_host, as_csr(shard)), cuts[:, :-1].ravel()
    blocks = list(pieces(matrix.offsets, len(matrix.values) // _SLABS + _SLAB_ENTRIES))
    # Counted first, so that each block's entries go straight to their places.
    counts = np.zeros(len(firsts), np.int64)
    for first, last in blocks:
        columns = matrix.indices[matrix.offsets[first] : matrix.offsets[last]]
        counts += np.bincount(np.searchsorted(firsts, columns, "right") - 1, minlength=len(firsts))
    slabs = [each_array(lambda own, n=count: np.empty(n, own.dtype), NO_PAIRS) for count in counts]
    filled = np.zeros_like(counts)
    for first, last in blocks:
        used = first + np.flatnonzero(
            matrix.offsets[first:last] != matrix.offsets[first + 1 : last + 1]
        )
        rows, columns, values = entries_of(matrix, used)
        for at, part in enumerate(_by_slab(Pairs(columns, rows, values), cuts)):
            for whole, own in zip(slabs[at], part, strict=True):
                whole[filled[at] : filled[at] + len(own)] = own
            filled[at] += len(part.rows)
    return _parcels(slabs, cuts)


def split_level(level: Level, cuts: Integers) -> list[Parcel]:
    """The columns keep their edge flags, and the weights stay integers."""
    starts, ends, targets, weights, _ = each_array(to_host, level)
    slabs = []
    for first, last in zip(cuts[:, :-1].ravel(), cuts[:, 1:].ravel(), strict=True):
        owners, positions = row_entries(starts[first:last], ends[first:last])
        rows = (owners + first).astype(np.int32)
        slabs.append(Pairs(rows, targets[positions], cast(Floats, weights[positions])))
    return _parcels(slabs, cuts)


def _joined(
    parcels: Sequence[Parcel],
    cuts: Integers,
    size: int,
    merge: Callable[[Pairs, int], tuple[Integers, Int32s, AnyArray]],
) -> tuple[Int64s, Int32s, AnyArray]:
    """`merge(pairs, height)` gives a slab's row lengths and entries; its rows count from 0."""
    # Pages that are never written cost no memory.
    room = sum(len(slab.rows) for parcel in parcels for slab in parcel)
    columns, values = np.empty(room, np.int32), np.empty(room, parcels[0][0].weights.dtype)
    offsets, used = np.zeros(size + 1, np.int64), 0
    for (first, last), *slabs in zip(pairwise(cuts.tolist()), *parcels, strict=True):
        if len((pairs := join_pairs(slabs)).rows):
            pairs.rows[:] -= first
            offsets[first + 1 : last + 1], targets, weights = merge(pairs, last - first)
            end = used + len(targets)
            columns[used:end], values[used:end], used = targets, weights, end
    return np.cumsum(offsets, out=offsets), columns[:used], values[:used]


def join_matrix(parcels: Sequence[Parcel], cuts: Integers, size: int) -> Csr:
    def merge(pairs: Pairs, height: int) -> tuple[Integers, Int32s, Floats]:
        offsets, columns, values = pairs.to_csr(height, size)
        return np.diff(offsets), columns, values

    return Csr(*_joined(parcels, cuts, size, merge))  # type: ignore[arg-type]


def _merge_rows(
    site: Site, size: int, pairs: Pairs, height: int
) -> tuple[Integers, Int32s, Int64s]:
    """Merge the senders' parts of the same rows, as if each were a node of that community."""
    backend, firsts = site.open(), run_starts(pairs.rows)
    offsets = np.concatenate([np.zeros(size, np.int64), firsts, [len(pairs.rows)]])
    labels = np.concatenate([np.arange(size, dtype=np.int32), pairs.rows[firsts]])
    arrays = offsets[:-1], offsets[1:], *pairs[1:], np.zeros((len(labels), 1), np.int64)
    stacked = Level(*map(backend.upload, arrays))
    merged = backend.fetch(backend.contract(stacked, backend.upload(labels), size))
    starts, ends = merged.starts[:height], merged.ends[:height]
    positions = row_entries(starts, ends)[1]
    return ends - starts, merged.targets[positions], merged.weights[positions]


def join_level(parcels: Sequence[Parcel], cuts: Integers, size: int, site: Site) -> Level:
    offsets, targets, weights = _joined(parcels, cuts, size, partial(_merge_rows, site, size))
    return Level(
        offsets[:-1], offsets[1:], targets, cast(Int64s, weights), np.empty((0, 1), np.int64)
    )
