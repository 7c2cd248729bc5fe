"""Passes over matrices of real values, in NumPy and SciPy."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np

from cpu_fallback.contracts.arrays import (
    Floats,
    Integers,
    each_array,
)
from cpu_fallback.contracts.matrices import (
    LIMB,
    Blend,
    Combined,
    Csr,
    Edges,
    Formula,
    Level,
    MatrixStats,
    Pending,
)
from cpu_fallback.numpy_kernels.store import HostArrays
from cpu_fallback.rows import (
    PIECE,
    as_scipy,
    entries_of,
    from_scipy,
    pieces,
    run_starts,
    segment_sums,
)


def _pair_keys(matrix: Csr, first: int, last: int) -> Integers:
    """Return `row << 32 | column` for the entries of some rows, which are counted from `first`."""
    offsets = matrix.offsets[first : last + 1]
    rows = np.repeat(np.arange(last - first, dtype=np.int64) << 32, np.diff(offsets))
    return rows | matrix.indices[offsets[0] : offsets[-1]]


class NumpyMatrices(HostArrays):
    """See `MatrixKernels` in ``cpu_fallback.contracts.backend``."""

    def assemble(self, pending: Pending) -> Csr | None:
        return None

    def upload_matrix(self, matrix: Csr) -> Csr:
        return each_array(self.upload, matrix)

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        return entries_of(matrix, nodes)

    def inspect(self, matrix: Csr) -> MatrixStats:
        if not len(matrix.values):
            return MatrixStats(0.0, 0.0, True, True)
        canonical = bool(
            0 <= matrix.indices.min() <= matrix.indices.max() < matrix.size
            and as_scipy(matrix).has_canonical_format
        )
        equal: Callable[..., bool] = np.array_equal
        symmetric = canonical and all(map(equal, matrix, self.transpose(matrix)))
        return MatrixStats(*self.extremes(matrix.values), canonical, symmetric)

    def extremes(self, values: Floats) -> tuple[float, float]:
        if len(values):
            return float(values.min()), float(values.max())
        return 0.0, 0.0

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        sums = np.zeros(4, np.int64)
        for start in range(0, len(values), PIECE):
            scaled = values[start : start + PIECE] * scale
            for sign, part in enumerate((scaled[scaled > 0], -scaled[scaled < 0])):
                high = part.astype(np.int64)
                sums[2 * sign] += high.sum()
                sums[2 * sign + 1] += ((part - high) * LIMB).astype(np.int64).sum()
        return sums

    def transpose(self, matrix: Csr) -> Csr:
        return from_scipy(as_scipy(matrix).tocsc())

    def mirror(self, matrix: Csr, rule: Formula) -> Csr:
        return self.combine([matrix, self.transpose(matrix)], rule).first_output()

    def _align(
        self, matrices: Sequence[Csr], first: int, last: int, missing: float
    ) -> tuple[Integers, Integers, Sequence[Floats]]:
        """Return the union of some rows: its offsets, its indices and each matrix's values."""
        keys = [_pair_keys(matrix, first, last) for matrix in matrices]
        union = np.sort(np.concatenate(keys), kind="stable")
        union = union[run_starts(union)]
        values = np.full((len(matrices), len(union)), missing)
        for row, matrix, matrix_keys in zip(values, matrices, keys, strict=True):
            stored = slice(matrix.offsets[first], matrix.offsets[last])
            row[np.searchsorted(union, matrix_keys)] = matrix.values[stored]
        offsets = np.searchsorted(union, np.arange(last - first + 1, dtype=np.int64) << 32)
        return offsets, union.astype(np.int32), list(values)

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        bounds = reduce(np.add, (matrix.offsets for matrix in matrices))
        offsets = np.zeros(len(bounds), np.int64)
        # Pages that are never written cost no memory.
        indices = np.empty(bounds[-1], np.int32)
        outputs = [np.empty(bounds[-1]) for _ in range(formula.count_outputs(len(matrices)))]
        has_fired = False
        for first, last in pieces(bounds, PIECE // 2):
            rows, columns, values = self._align(matrices, first, last, formula.missing)
            results, probe = formula.evaluate(np, values)
            has_fired |= probe is not None and bool(probe.any())
            kept = np.flatnonzero(reduce(np.logical_or, [result != 0 for result in results]))
            offsets[first : last + 1] = offsets[first] + np.searchsorted(kept, rows)
            for whole, part in zip([indices, *outputs], [columns, *results], strict=True):
                whole[offsets[first] : offsets[last]] = part.take(kept)
        stored = slice(offsets[-1])
        return Combined(offsets, indices[stored], [whole[stored] for whole in outputs], has_fired)

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        graph, positive, negative = pairs.outputs
        weights = np.empty(len(graph), np.int64)
        masses = np.empty((len(pairs.offsets) - 1, 2), np.int64)
        for first, last in pieces(pairs.offsets):
            offsets = pairs.offsets[first : last + 1]
            span = slice(offsets[0], offsets[-1])
            attraction = blend.attract * np.maximum(graph[span], 0)
            repulsion = blend.repel * np.maximum(-graph[span], 0)
            if len(positive):
                attraction += blend.positive * positive[span]
            if len(negative):
                repulsion += blend.negative * negative[span]
            by_sign = np.rint([attraction, repulsion]).astype(np.int64)
            weights[span] = by_sign[0] - by_sign[1]
            for column, rounded in enumerate(by_sign):
                masses[first:last, column] = segment_sums(rounded, offsets - offsets[0])
        targets = pairs.indices
        if edges != "all":
            widened = edges == "positive" and len(positive) > 0
            targets = np.where((graph > 0) | (widened and positive > 0), targets, ~targets)
        return Level(pairs.offsets[:-1], pairs.offsets[1:], targets, weights, masses)
