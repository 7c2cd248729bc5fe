"""The threaded kernels that turn lists of edges and matrices into a level."""

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from cpu_fallback.components import stray_nodes
from cpu_fallback.contracts.arrays import Floats, Int32s, Int64s, Integers, Item, Result, each_array
from cpu_fallback.contracts.matrices import (
    Blend,
    Combined,
    Csr,
    Edges,
    Formula,
    Level,
    MatrixStats,
)
from cpu_fallback.contracts.programs import trace
from cpu_fallback.numba_kernels import combine, numbering, sorting, two_way, union_find
from cpu_fallback.numba_kernels import labels as label_kernels
from cpu_fallback.numba_kernels import matrices as matrix_kernels
from cpu_fallback.numba_kernels.lanes import LANES
from cpu_fallback.numba_kernels.support import read_only
from cpu_fallback.numba_kernels.thread_pool import ThreadPool
from cpu_fallback.numpy_kernels.backend import NumpyBackend
from cpu_fallback.numpy_kernels.matrices import join_pieces
from cpu_fallback.rows import pieces

# These only share out the work, and change no result. Origin: set by hand on two cores.
_CACHED_PIECE = 1 << 16  # entries of a task that passes over them several times
_STREAMED_PIECE = 1 << 18  # and of one that passes once
_IDS_A_ROUND = 1 << 19  # are looked up on all threads, before one adds the new ones
_SAMPLED_EDGES = 2  # of each node, in the search for connected parts


def _streamed(values: Floats) -> list[Floats]:
    starts = range(0, max(len(values), 1), _STREAMED_PIECE)
    return [values[start : start + _STREAMED_PIECE] for start in starts]


class KnownLoops(NamedTuple):
    """The loops of the last level that was checked or built, which spare `loop_weight` a pass."""

    targets: Callable[[], object]  # a weak reference, by which the level is known
    weight: int


def _contiguous(matrix: Csr) -> Csr:
    offsets = np.ascontiguousarray(matrix.offsets, np.int64)
    indices = np.ascontiguousarray(matrix.indices, np.int32)
    return each_array(read_only, Csr(offsets, indices, np.ascontiguousarray(matrix.values, float)))


class NumbaMatrices(NumpyBackend):
    """See `MatrixKernels` in ``cpu_fallback.contracts.backend``.

    Readers also use it, to number ids and to sort lists of edges.
    """

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPool(threads)
        self._loops = KnownLoops(lambda: None, 0)

    def close(self) -> None:
        self._pool.shutdown()

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return self._pool.each(work, items)

    def inspect(self, matrix: Csr) -> MatrixStats:
        if not len(matrix.values):
            return super().inspect(matrix)
        indices = matrix.indices
        matrix = each_array(read_only, matrix)

        def inspect_rows(rows: tuple[int, int]) -> tuple[float, float, bool, bool, int]:
            room = matrix.offsets[rows[1]] - matrix.offsets[rows[0]] + LANES
            stats: tuple[float, float, bool, bool, int]
            stats = matrix_kernels.inspect_rows(matrix, *rows, np.empty(room, np.int32))
            return stats

        parts = self.each(inspect_rows, pieces(matrix.offsets, _CACHED_PIECE))
        smallest, largest, canonical, looped, checksums = zip(*parts, strict=True)
        if not any(looped):
            self._loops = KnownLoops(weakref.ref(indices), 0)
        if any(map(math.isnan, smallest + largest)):
            smallest = largest = (math.nan,)
        return MatrixStats(min(smallest), max(largest), all(canonical), sum(checksums) % 2**64 == 0)

    def row_checksums(self, matrix: Csr, keys: Int64s) -> Int64s:
        checksums = np.empty(matrix.size, np.int64)
        arrays = _contiguous(matrix), keys.astype(np.int32), checksums
        self.each(
            lambda rows: matrix_kernels.row_checksums(*arrays, *rows),
            pieces(matrix.offsets, _STREAMED_PIECE),
        )
        return checksums

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        parents = np.arange(len(labels), dtype=np.int32)
        parts = np.empty_like(parents)
        labels = read_only(labels)
        union_find.unite_links(parents, *np.ascontiguousarray(links, np.int32))
        # A few edges of each node join most of its community. Only the rest need all of theirs.
        levels = [each_array(read_only, level) for level in levels if level.size]
        for level in levels[:1]:
            everyone = np.arange(len(labels), dtype=np.int32)
            union_find.unite_inside(parents, level, labels, everyone, _SAMPLED_EDGES)
        for level in levels:
            union_find.number_parts(parents, parts)
            stray = stray_nodes(parts, labels)
            union_find.unite_inside(parents, level, labels, stray, len(level.targets))
        union_find.number_parts(parents, parts)
        return parts

    def extremes(self, values: Floats) -> tuple[float, float]:
        parts = _streamed(values)
        lows, highs = zip(*self.each(super().extremes, parts), strict=True)
        return min(lows), max(highs)

    def _align(
        self, matrices: Sequence[Csr], first: int, last: int, missing: float
    ) -> tuple[Int64s, Int32s, Floats]:
        matrices = [each_array(read_only, matrix) for matrix in matrices]
        offsets = np.zeros(last - first + 1, np.int64)
        merged = np.empty(0, np.int32)
        for matrix in matrices:
            room = offsets[-1] + matrix.offsets[last] - matrix.offsets[first]
            united = np.zeros_like(offsets), np.empty(room + matrix_kernels.STRIDE, np.int32)
            matrix_kernels.merge_rows(offsets, merged, matrix, first, *united)
            offsets, merged = united
        values = np.full((len(matrices), offsets[-1]), missing)
        for row, matrix in zip(values, matrices, strict=True):
            matrix_kernels.spread_rows(offsets, merged, matrix, first, row)
        return offsets, merged[: offsets[-1]], values

    def limb_sums(self, values: Floats, scale: float) -> Int64s:
        parts = _streamed(read_only(values))
        return np.array(self.each(lambda part: matrix_kernels.limb_sums(part, scale), parts)).sum(0)

    def _codes_of(self, ids: Int64s, table: numbering.IdTable) -> Int32s:
        ids = read_only(np.ascontiguousarray(ids, np.int64))
        codes = np.empty(len(ids), np.int32)

        def look_up(start: int) -> Integers:
            span = slice(start, start + _CACHED_PIECE)
            numbering.look_up(table.slots, ids[span], codes[span])
            return start + np.flatnonzero(codes[span] == numbering.UNKNOWN)

        for first in range(0, len(ids), _IDS_A_ROUND):
            starts = range(first, min(first + _IDS_A_ROUND, len(ids)), _CACHED_PIECE)
            unknown = np.concatenate(self.each(look_up, starts))
            codes[unknown] = table.add(ids[unknown])
        return codes

    def number_integers(
        self, columns: Sequence[Int64s], table: numbering.IdTable
    ) -> tuple[Int64s, list[Integers]]:
        """Give the sorted distinct ids of some columns, and each column as places among them."""
        codes = [self._codes_of(column, table) for column in columns]
        ids, numbers = table.in_order()
        is_used = np.zeros(len(ids), bool)
        self.each(lambda column: label_kernels.mark(column, is_used), codes)
        kept = np.flatnonzero(is_used[numbers])
        ranks = np.empty(len(ids), np.int32)
        ranks[numbers[kept]] = np.arange(len(kept))
        self.each(lambda column: label_kernels.compose(ranks, column, column), codes)
        return ids[kept], [*codes]

    def _sort(
        self,
        rows: Integers,
        columns: Integers,
        values: Floats,
        size: int,
        *,
        by_column: bool = True,
        both_ways: bool = False,
    ) -> Csr:
        """Sort entries by row and, unless told otherwise, by column. Others keep their order.

        With `both_ways`, each entry also goes to the row of its other end; see `two_way`.
        """
        ends = [read_only(np.ascontiguousarray(end, np.int32)) for end in (rows, columns)]
        values = read_only(np.ascontiguousarray(values, float))
        directions = 2 if both_ways else 1
        parts = min(-(-self.threads // directions), len(rows) // _CACHED_PIECE + 1)
        spans = pairwise(len(rows) * part // parts for part in range(parts + 1))
        tasks = list(product(range(directions), spans))
        buckets = sorting.new_buckets(size, directions * len(rows))
        cursors = np.zeros((len(tasks), len(buckets.bounds) - 1), np.int64)
        index_bits = (directions * size).bit_length() if by_column else 0

        def count(task: int) -> None:
            direction, span = tasks[task]
            sorting.count_buckets(ends[direction], *span, buckets.row_bits, cursors[task])

        def deal(task: int) -> None:
            direction, span = tasks[task]
            listed = ends[direction], ends[1 - direction], values
            sorting.deal(*listed, *span, cursors[task], buckets, directions, direction)

        def sort(span: tuple[int, int]) -> None:
            largest = np.diff(buckets.bounds[span[0] : span[1] + 1]).max()
            scratch = sorting.new_scratch(largest, buckets.row_bits)
            sorting.sort_buckets(buckets, *span, index_bits, scratch)

        self.each(count, range(len(tasks)))
        sorting.counts_to_cursors(cursors, buckets.bounds)
        self.each(deal, range(len(tasks)))
        self.each(sort, pieces(buckets.bounds, _STREAMED_PIECE))
        return buckets.matrix

    def transpose(self, matrix: Csr) -> Csr:
        offsets = _contiguous(matrix).offsets
        rows = np.empty(len(matrix.indices), np.int32)
        self.each(
            lambda span: sorting.rows_of_entries(offsets, *span, rows),
            pieces(offsets, _STREAMED_PIECE),
        )
        return self._sort(matrix.indices, rows, matrix.values, matrix.size, by_column=False)

    def sort_entries(self, rows: Integers, columns: Integers, values: Floats, size: int) -> Csr:
        """Sort entries by row and column. Repeats stay apart."""
        return self._sort(rows, columns, values, size)

    def sort_both_ways(
        self, rows: Integers, columns: Integers, values: Floats, size: int, most_terms: int
    ) -> tuple[Csr, two_way.Terms] | None:
        """Give the canonical matrix that has each edge in both directions, and the terms of the
        pairs whose values are still to be found. None if there are too many terms.
        """
        matrix = self._sort(rows, columns, values, size, both_ways=True)
        terms = two_way.Terms(
            np.empty(most_terms, np.int64), np.empty(most_terms, np.int32), np.empty(most_terms)
        )
        count = two_way.merge_repeats(matrix, terms)
        if count < 0:
            return None
        kept = matrix.offsets[-1]
        merged = Csr(matrix.offsets, matrix.indices[:kept], matrix.values[:kept])
        return merged, each_array(lambda column: column[:count], terms)

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        if formula.needs_host or (len(matrices) > 2 and not formula.any_order):
            return super().combine(matrices, formula)
        matrices = list(map(_contiguous, matrices))
        addresses = combine.addresses_of(matrices)
        program = trace(formula, len(matrices))
        sorts_two = len(matrices) == 2 and not formula.any_order
        omits_graph = formula.any_order and program.outputs[0] == 0
        stored_outputs = len(program.outputs) - int(omits_graph)
        bounds = reduce(np.add, (matrix.offsets for matrix in matrices))
        size = matrices[0].size
        longest = min(int(np.diff(bounds).max(initial=0)), size)
        of_thread = threading.local()

        def combine_rows(first: int, last: int) -> Combined:
            if not vars(of_thread):
                of_thread.work = combine.new_workspace(
                    program, len(matrices), size, longest, formula.missing
                )
            offsets = np.zeros(last - first + 1, np.int64)
            room = bounds[last] - bounds[first] + 1
            piece = combine.Piece(
                offsets[1:], np.empty(room, np.int32), np.empty((stored_outputs, room))
            )
            has_fired = combine.combine_rows(
                addresses, program, formula.missing, sorts_two, first, of_thread.work, piece
            )
            kept = offsets[-1]
            return Combined(offsets, piece.columns[:kept], list(piece.outputs[:, :kept]), has_fired)

        pairs = join_pieces(combine_rows, bounds, stored_outputs, _STREAMED_PIECE, self.each)
        if not omits_graph:
            return pairs
        return pairs._replace(outputs=[np.empty(0), *pairs.outputs], graph=matrices[0])

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        entries = len(pairs.indices)
        values, positive, negative = map(read_only, pairs.outputs)
        union = each_array(read_only, Csr(pairs.offsets, pairs.indices, values))
        targets = np.empty(0, np.int32)
        if edges != "all":
            targets = pairs.indices if pairs.may_overwrite else np.empty(entries, np.int32)
        spent = [output for output in pairs.outputs if pairs.may_overwrite and len(output)]
        weights = spent[0].view(np.int64) if spent else np.empty(entries, np.int64)
        masses = np.empty((union.size, 2), np.int64)
        level = Level(union.offsets[:-1], union.offsets[1:], targets, weights, masses)
        inputs = union, pairs.graph or union, positive, negative, blend, edges == "positive", level
        self.each(
            lambda rows: matrix_kernels.quantise_rows(*inputs, *rows),
            pieces(union.offsets, _CACHED_PIECE),
        )
        if edges == "all":
            level = level._replace(targets=pairs.indices)
        if self._loops.targets() is pairs.indices:  # `inspect` found no loop
            self._loops = KnownLoops(weakref.ref(level.targets), 0)
        return level
