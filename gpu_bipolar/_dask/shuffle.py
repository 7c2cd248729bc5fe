"""Entries on their way to the shard that owns their row.

A shard's rows are cut into slabs, and joined a slab at a time, which bounds the temporaries.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import (
    AnyArray,
    Floats,
    Int32s,
    Int64s,
    Integers,
    each_array,
    to_host,
)
from cpu_fallback.contracts.matrices import Combined, Csr, Level
from cpu_fallback.rows import offsets_of, pieces, row_entries, run_starts
from gpu_bipolar._common.network import Pairs, join_pairs
from gpu_bipolar._dask.shards import as_csr
from gpu_bipolar._dask.worker import WorkerConfig

# Origin of these: set by hand, to bound the workers' memory in `benchmarks.sharding`.
BUCKETS = 1 << 14  # ranges of nodes whose entries are counted, to balance the shards
_SLABS = 16  # of a shard, at most
_SLAB_ENTRIES = 1 << 17  # about the least


class Parcel(NamedTuple):
    """What one sender has for one shard, in the order of its slabs."""

    pairs: Pairs
    bounds: Integers

    def slabs(self) -> list[Pairs]:
        return [each_array(itemgetter(slice(*span)), self.pairs) for span in pairwise(self.bounds)]


def balanced_bounds(offsets: Integers, count: int) -> Integers:
    """Cut rows into `count` blocks of about equally many entries."""
    inner = np.searchsorted(offsets, np.arange(1, count) * (offsets[-1] / count))
    return np.concatenate([[0], inner, [len(offsets) - 1]])


def bucket_width(size: int) -> int:
    return size // BUCKETS + 1


def cut_rows(entries: Integers, size: int, shards: int) -> Integers:
    """Return a row for each shard, with the bounds of its slabs. `entries` are by bucket."""
    slabs = min(int(entries.sum()) // (shards * _SLAB_ENTRIES) + 1, _SLABS)
    cuts = balanced_bounds(offsets_of(entries), shards * slabs) * bucket_width(size)
    return np.minimum(cuts, size)[np.arange(shards)[:, None] * slabs + np.arange(slabs + 1)]


def _slab_of(rows: Integers, cuts: Integers) -> Integers:
    """Number the slabs of all shards in one sequence."""
    firsts = cuts[:, :-1].ravel()
    return (np.searchsorted(firsts, rows, side="right") - 1).astype(np.min_scalar_type(len(firsts)))


def _into_parcels(
    blocks: Iterable[Pairs], counts: Integers, cuts: Integers, values: np.dtype
) -> list[Parcel]:
    """Sort entries into parcels a block at a time. `counts` tells what each slab will get."""
    parcels = []
    for of_shard in counts.reshape(len(cuts), -1):
        arrays = (np.empty(of_shard.sum(), kind) for kind in (np.int32, np.int32, values))
        parcels.append(Parcel(Pairs(*arrays), offsets_of(of_shard)))
    slabs = [slab for parcel in parcels for slab in parcel.slabs()]
    filled = np.zeros_like(counts)
    for block in blocks:
        owners = _slab_of(block.rows, cuts)
        order = np.argsort(owners, kind="stable")
        sizes = np.bincount(owners, minlength=len(slabs))
        ends = offsets_of(sizes)
        for at in np.flatnonzero(sizes):
            for whole, column in zip(slabs[at], block, strict=True):
                whole[filled[at] : filled[at] + sizes[at]] = column[order[ends[at] : ends[at + 1]]]
        filled += sizes
    return parcels


def _blocks(length: int) -> list[slice]:
    step = length // _SLABS + _SLAB_ENTRIES
    return [slice(start, start + step) for start in range(0, max(length, 1), step)]


def _counts(rows: Integers, cuts: Integers) -> Integers:
    slabs = cuts[:, 1:].size
    counts = [
        np.bincount(_slab_of(rows[span], cuts), minlength=slabs) for span in _blocks(len(rows))
    ]
    return np.sum(counts, axis=0)


def split_by_row(pairs: Pairs, cuts: Integers) -> list[Parcel]:
    blocks = (each_array(itemgetter(span), pairs) for span in _blocks(len(pairs.rows)))
    return _into_parcels(blocks, _counts(pairs.rows, cuts), cuts, pairs.weights.dtype)


def split_transposed(shard: Csr | Combined, cuts: Integers) -> list[Parcel]:
    offsets, columns, values = each_array(to_host, as_csr(shard))

    def transposed(span: slice) -> Pairs:
        positions = np.arange(*span.indices(len(columns)))
        return Pairs(columns[span], np.searchsorted(offsets, positions, "right") - 1, values[span])

    blocks = map(transposed, _blocks(len(columns)))
    return _into_parcels(blocks, _counts(columns, cuts), cuts, values.dtype)


def split_level(level: Level, cuts: Integers) -> list[Parcel]:
    """The columns keep their edge flags, and the weights stay integers."""
    starts, ends, targets, weights, _ = each_array(to_host, level)

    def entries(rows: tuple[int, int]) -> Pairs:
        owners, positions = row_entries(starts[slice(*rows)], ends[slice(*rows)])
        integers: Any = weights[positions]
        return Pairs(owners + rows[0], targets[positions], integers)

    offsets = offsets_of(ends - starts)
    blocks = map(entries, pieces(offsets, len(targets) // _SLABS + _SLAB_ENTRIES))
    return _into_parcels(blocks, np.diff(offsets[cuts]).ravel(), cuts, weights.dtype)


def _joined(
    parcels: Sequence[Parcel],
    cuts: Integers,
    size: int,
    merge: Callable[[Pairs, int], tuple[Integers, Int32s, AnyArray]],
) -> tuple[Int64s, Int32s, AnyArray]:
    """`merge(pairs, height)` gives a slab's row lengths and entries; its rows count from 0."""
    # Pages that are never written cost no memory.
    room = sum(len(parcel.pairs.rows) for parcel in parcels)
    columns = np.empty(room, np.int32)
    values = np.empty(room, parcels[0].pairs.weights.dtype)
    offsets = np.zeros(size + 1, np.int64)
    used = 0
    for (first, last), *slabs in zip(
        pairwise(cuts.tolist()), *map(Parcel.slabs, parcels), strict=True
    ):
        pairs = join_pairs(slabs)
        if len(pairs.rows):
            pairs.rows[:] -= first
            offsets[first + 1 : last + 1], targets, weights = merge(pairs, last - first)
            end = used + len(targets)
            columns[used:end] = targets
            values[used:end] = weights
            used = end
    return np.cumsum(offsets, out=offsets), columns[:used], values[:used]


def join_matrix(cuts: Integers, size: int, parcels: Sequence[Parcel]) -> Csr:
    def merge(pairs: Pairs, height: int) -> tuple[Integers, Int32s, Floats]:
        offsets, columns, values = pairs.to_csr(height, size)
        return np.diff(offsets), columns, values

    return Csr(*_joined(parcels, cuts, size, merge))  # type: ignore[arg-type]


def _merge_rows(
    config: WorkerConfig, size: int, pairs: Pairs, height: int
) -> tuple[Integers, Int32s, Int64s]:
    """Merge the senders' parts of the same rows, as if each were a node of that community."""
    backend = config.open()
    firsts = run_starts(pairs.rows)
    offsets = np.concatenate([np.zeros(size, np.int64), firsts, [len(pairs.rows)]])
    labels = np.concatenate([np.arange(size, dtype=np.int32), pairs.rows[firsts]])
    arrays = offsets[:-1], offsets[1:], *pairs[1:], np.zeros((len(labels), 1), np.int64)
    stacked = Level(*map(backend.upload, arrays))
    merged = backend.fetch(backend.contract(stacked, backend.upload(labels), size))
    starts = merged.starts[:height]
    ends = merged.ends[:height]
    positions = row_entries(starts, ends)[1]
    return ends - starts, merged.targets[positions], merged.weights[positions]


def join_level(cuts: Integers, size: int, config: WorkerConfig, parcels: Sequence[Parcel]) -> Level:
    offsets, targets, weights = _joined(parcels, cuts, size, partial(_merge_rows, config, size))
    return Level(
        offsets[:-1], offsets[1:], targets, weights.view(np.int64), np.empty((0, 1), np.int64)
    )
