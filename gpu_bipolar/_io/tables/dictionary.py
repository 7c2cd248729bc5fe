"""Find the distinct values of Arrow columns, on all cores, and their order."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers, Words
from cpu_fallback.contracts.rules import GOLDEN
from cpu_fallback.rows import offsets_of
from gpu_bipolar._common.machine import in_parallel
from gpu_bipolar._io.tables.table import Cells, is_text

# Origin: set by hand on `benchmarks.reading`, so that each hash table fits the cache.
_ROWS_PER_BATCH = 1 << 17
_BUCKET_BITS = 6


class _Batch(NamedTuple):
    """Some rows of a column, ordered by bucket."""

    values: Cells
    order: Int32s
    bounds: Int64s


def _text_keys(cells: Cells) -> Words:
    """Sum up each text by a few of its bytes. Equal texts get equal keys."""
    _, offsets, letters = cells.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    starts = bounds[:-1]
    lengths = np.diff(bounds)
    keys = lengths.astype(np.uint64)
    if lengths.any():
        codes = np.frombuffer(letters, np.uint8)
        for place in (lengths >> 2, lengths >> 1, np.maximum(lengths - 2, 0), lengths - 1):
            keys = keys << np.uint64(8) | codes.take(starts + place, mode="clip")
    return keys * (lengths > 0)


def _bucketed(rows: pa.ChunkedArray, bits: int) -> _Batch:
    # Copied first: in old PyArrow, casting a slice takes time for all rows before it too.
    cells = pa.concat_arrays(rows.chunks)
    if is_text(cells):
        cells = cells.cast(pa.large_string())
    keys = _text_keys(cells) if is_text(cells) else cells.to_numpy().view(np.uint64)
    buckets = (keys * GOLDEN >> np.uint64(56)).astype(np.uint8) >> (8 - bits)
    order = np.argsort(buckets, kind="stable").astype(np.int32)
    return _Batch(cells.take(order), order, offsets_of(np.bincount(buckets, minlength=1 << bits)))


def encode_columns(columns: Sequence[Cells]) -> tuple[Cells, list[Integers]]:
    """Return the distinct values of columns of text or int64, and each column as codes into them.

    Values are first dealt into buckets. Each bucket has its own hash table, which fits the
    cache and needs no merging with the others.
    """
    codes = [np.empty(len(column), np.int32) for column in columns]
    spans = [
        (at, slice(start, start + _ROWS_PER_BATCH))
        for at, column in enumerate(columns)
        for start in range(0, len(column), _ROWS_PER_BATCH)
    ]
    if not spans:
        return columns[0].combine_chunks(), codes
    bits = _BUCKET_BITS if len(spans) > len(columns) else 0
    batches = in_parallel(lambda span: _bucketed(columns[span[0]][span[1]], bits), spans)

    def encode_bucket(bucket: int) -> tuple[Cells, list[Integers]]:
        parts = [b.values[b.bounds[bucket] : b.bounds[bucket + 1]] for b in batches]
        encoded = pa.concat_arrays(parts).dictionary_encode()
        cuts = np.cumsum([len(part) for part in parts])
        return encoded.dictionary, np.split(encoded.indices.to_numpy(), cuts)

    distinct, found = zip(*in_parallel(encode_bucket, range(1 << bits)), strict=True)
    firsts = offsets_of(np.array([len(values) for values in distinct])).tolist()

    def restore_order(number: int) -> None:
        at, rows = spans[number]
        parts = [bucket[number] + first for bucket, first in zip(found, firsts, strict=False)]
        codes[at][rows][batches[number].order] = np.concatenate(parts)

    in_parallel(restore_order, range(len(spans)))
    return pa.concat_arrays(distinct), codes


def text_order(names: Cells) -> Integers:
    """Return what Arrow's `sort_indices` does for distinct texts, mostly by sorting whole numbers.

    A number holds the eight bytes after those that all texts share.
    """
    if len(names) < _ROWS_PER_BATCH:
        return pc.sort_indices(names).to_numpy()
    cells = names.cast(pa.large_binary())
    extremes = list(pc.min_max(cells).as_py().values())
    shared = len(os.path.commonprefix(extremes))  # noqa: RUF071
    _, offsets, letters = cells.buffers()
    bounds = np.frombuffer(offsets, np.int64, len(cells) + 1, 8 * cells.offset)
    codes = np.frombuffer(letters, np.uint8)
    keys = np.zeros(len(cells), np.uint64)
    for place in range(shared, shared + keys.itemsize):
        positions = bounds[:-1] + place
        keys <<= np.uint64(8)
        keys |= codes.take(positions, mode="clip") * (positions < bounds[1:])
    order = np.argsort(keys)
    is_repeat = np.diff(keys[order]) == 0
    is_undecided = np.append(is_repeat, False) | np.append(False, is_repeat)
    undecided = order[is_undecided]
    order[is_undecided] = undecided[pc.sort_indices(cells.take(undecided)).to_numpy()]
    return order
