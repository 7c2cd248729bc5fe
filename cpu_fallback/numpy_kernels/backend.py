"""The backend that needs only NumPy and SciPy."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from functools import partial, reduce

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import ArrayModule, Element, Floats, Int32s, Integers, Item, Result
from cpu_fallback.components import connected
from cpu_fallback.derived import DerivedKernels
from cpu_fallback.games import Chains, Game, Request
from cpu_fallback.numpy_kernels import moves, polish, shapley
from cpu_fallback.protocol import Drawer, Sweeper
from cpu_fallback.rows import (
    PIECE,
    entries_of,
    neighbourhoods,
    offsets_of,
    pieces,
    run_starts,
    segment_sums,
    stacked,
    sum_by_pair,
)
from cpu_fallback.schedule import mix
from cpu_fallback.scipy_csr import as_scipy, from_scipy
from cpu_fallback.structures import (
    LIMB,
    Blend,
    Combined,
    Csr,
    Edges,
    Facts,
    Form,
    Formula,
    Level,
    Rows,
    each_array,
)


def _pair_keys(matrix: Csr, first: int, last: int) -> Integers:
    offsets = matrix.offsets[first : last + 1]
    rows = np.repeat(np.arange(last - first, dtype=np.int64) << 32, np.diff(offsets))
    return rows | matrix.indices[offsets[0] : offsets[-1]]


class NumpyBackend(DerivedKernels):
    """See ``cpu_fallback.protocol.Backend`` for what each kernel does."""

    name = "numpy"
    xp: ArrayModule = np

    def close(self) -> None:
        """Nothing is held."""

    def free_memory(self) -> int:
        # Larger batches only leave the cache.
        return 1 << 28

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        return array if isinstance(array, np.ndarray) else array.get()

    def upload_matrix(self, matrix: Csr) -> Csr:
        return each_array(self.upload, matrix)

    def download(self, array: NDArray[Element]) -> NDArray[Element]:
        return array

    def fetch(self, level: Level) -> Level:
        return level

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        return entries_of(matrix, nodes)

    def backend_for(self, level: Level) -> "NumpyBackend":
        return self

    def each(self, work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        return [work(item) for item in items]

    def inspect(self, matrix: Csr) -> Facts:
        if not len(matrix.values):
            return Facts(0.0, 0.0, True, True)
        canonical = bool(
            0 <= matrix.indices.min() <= matrix.indices.max() < matrix.size
            and as_scipy(matrix).has_canonical_format
        )
        equal: Callable[..., bool] = np.array_equal
        symmetric = canonical and all(map(equal, matrix, self.transpose(matrix)))
        return Facts(*self.extremes(matrix.values), canonical, symmetric)

    def extremes(self, values: Floats) -> tuple[float, float]:
        return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)

    def transpose(self, matrix: Csr) -> Csr:
        return from_scipy(as_scipy(matrix).tocsc())

    def mirror(self, matrix: Csr, rule: Formula) -> Csr:
        return self.combine([matrix, self.transpose(matrix)], rule).first_output()

    def _align(
        self, matrices: Sequence[Csr], first: int, last: int, missing: float
    ) -> tuple[Integers, Integers, Floats]:
        """Give the union of some rows: its offsets, its indices and each matrix's values."""
        keys = [_pair_keys(matrix, first, last) for matrix in matrices]
        union = np.sort(np.concatenate(keys), kind="stable")
        union = union[run_starts(union)]
        values = np.full((len(matrices), len(union)), missing)
        for row, matrix, own in zip(values, matrices, keys, strict=True):
            stored = slice(matrix.offsets[first], matrix.offsets[last])
            row[np.searchsorted(union, own)] = matrix.values[stored]
        offsets = np.searchsorted(union, np.arange(last - first + 1, dtype=np.int64) << 32)
        return offsets, union.astype(np.int32), values

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        ranges = list(pieces(reduce(np.add, (matrix.offsets for matrix in matrices)), PIECE // 2))
        # Pages that are never written cost no memory.
        room = sum(len(matrix.values) for matrix in matrices)
        offsets = np.zeros(matrices[0].size + 1, np.int64)
        indices = np.empty(room, np.int32)
        outputs = [np.empty(room) for _ in range(formula.count_outputs(len(matrices)))]
        # Each range learns from the one before it where to write.
        starts: list[Future[int]] = [Future() for _ in range(len(ranges) + 1)]
        starts[0].set_result(0)

        def combine_rows(number: int) -> bool:
            (first, last), end = ranges[number], 0
            try:
                bounds, columns, values = self._align(matrices, first, last, formula.missing)
                results, probe = formula.evaluate(np, list(values))
                kept = np.flatnonzero(reduce(np.logical_or, [own != 0 for own in results]))
                start = starts[number].result()
                end = start + len(kept)
            finally:
                starts[number + 1].set_result(end)
            offsets[first + 1 : last + 1] = start + np.searchsorted(kept, bounds[1:])
            columns.take(kept, out=indices[start:end], mode="clip")
            for whole, own in zip(outputs, results, strict=True):
                own.take(kept, out=whole[start:end], mode="clip")
            return probe is not None and bool(probe.any())

        # A user's function need not be safe to call from several threads.
        fired = list((map if formula.needs_host else self.each)(combine_rows, range(len(ranges))))
        stored = offsets[-1]
        return Combined(offsets, indices[:stored], [own[:stored] for own in outputs], any(fired))

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        sums = np.zeros(4, np.int64)
        for start in range(0, len(values), PIECE):
            scaled = values[start : start + PIECE] * scale
            for side, part in enumerate((scaled[scaled > 0], -scaled[scaled < 0])):
                high = part.astype(np.int64)
                sums[2 * side] += high.sum()
                sums[2 * side + 1] += ((part - high) * LIMB).astype(np.int64).sum()
        return sums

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
            sides = np.rint([attraction, repulsion]).astype(np.int64)
            weights[span] = sides[0] - sides[1]
            for column, side in enumerate(sides):
                masses[first:last, column] = segment_sums(side, offsets - offsets[0])
        targets = pairs.indices
        if edges != "all":
            widened = edges == "positive" and len(positive) > 0
            targets = np.where((graph > 0) | (widened and positive > 0), targets, ~targets)
        return Level(pairs.offsets[:-1], pairs.offsets[1:], targets, weights, masses)

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        totals = np.zeros((count, masses.shape[1]), np.int64)
        for column in range(masses.shape[1]):
            np.add.at(totals[:, column], labels, masses[:, column])
        return totals

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        used = np.zeros(bound, bool)
        used[labels] = True
        ranks = np.cumsum(used, dtype=np.int32) - np.int32(1)
        return ranks[labels], int(np.count_nonzero(used))

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        return coarser.take(finer)

    def census(self, labels: Int32s, count: int) -> Int32s:
        firsts = np.full(count, len(labels), np.int32)
        np.minimum.at(firsts, labels, np.arange(len(labels), dtype=np.int32))
        return np.array([np.bincount(labels, minlength=count), firsts], np.int32)

    def penalty(self, totals: Integers, form: Form) -> int:
        total = 0
        for start in range(0, len(totals), PIECE):
            first = totals[start : start + PIECE, 0].astype(float)
            penalties = form.b00 * first**2
            if form.b01 or form.b11:
                second = totals[start : start + PIECE, -1].astype(float)
                penalties = penalties + 2 * form.b01 * first * second + form.b11 * second**2
            total += int(np.rint(penalties * form.unit).astype(np.int64).sum())
        return total

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        return connected(levels, labels, links)

    def multiplier(self, vectors: Rows) -> Callable[[Int32s], Floats]:
        if isinstance(vectors, np.ndarray):
            return lambda rows: vectors[rows] @ vectors.T
        others = vectors.T.tocsr()
        return lambda rows: (vectors[rows] @ others).toarray()

    def sweeper(self, level: Level) -> Sweeper:
        return moves.Sweeper(level)

    def drawer(self, layers: Sequence[Level], traits: Level) -> Drawer:
        return partial(polish.draw, stacked(np, layers), traits)

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        members = np.argsort(labels, kind="stable")
        bounds = offsets_of(np.bincount(labels, minlength=count))
        lengths, targets, weights = [], [], []
        for first, last in pieces(offsets_of((level.ends - level.starts)[members])[bounds]):
            nodes = members[bounds[first] : bounds[last]]
            owners, neighbours, links, edges = neighbourhoods(level, nodes)
            rows, columns, links, edges = sum_by_pair(
                labels[nodes][owners], labels[neighbours], links, edges
            )
            lengths.append(np.bincount(rows - first, minlength=last - first))
            targets.append(np.where(edges, columns, ~columns).astype(np.int32))
            weights.append(links)
        offsets = offsets_of(np.concatenate(lengths))
        masses = self.sum_masses(level.masses, labels, count)
        return Level(
            offsets[:-1], offsets[1:], np.concatenate(targets), np.concatenate(weights), masses
        )

    def loop_weight(self, level: Level) -> int:
        weight = 0
        for first, last in pieces(offsets_of(level.ends - level.starts)):
            owners, neighbours, links, _ = neighbourhoods(level, np.arange(first, last))
            weight += int(links[neighbours == owners + first].sum())
        return weight

    def inside_weights(self, level: Level, labels: Int32s) -> Integers:
        inside = np.zeros(level.size, np.int64)
        offsets = offsets_of(level.ends - level.starts)
        for first, last in pieces(offsets):
            owners, neighbours, weights, _ = neighbourhoods(level, np.arange(first, last))
            alike = labels[neighbours] == labels[first + owners]
            bounds = offsets[first : last + 1] - offsets[first]
            inside[first:last] = segment_sums(weights * alike, bounds)
        return inside

    def checksum(self, level: Level) -> int:
        def of_rows(rows: tuple[int, int]) -> int:
            owners, neighbours, weights, edges = neighbourhoods(level, np.arange(*rows))
            pairs = (owners + rows[0]) << 32 | neighbours.astype(np.int64) << 1 | edges
            return int(mix(mix(pairs.view(np.uint64)) + weights.view(np.uint64)).sum())

        return sum(self.each(of_rows, pieces(offsets_of(level.ends - level.starts)))) % 2**64

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Integers:
        return shapley.permutation_keys(key, first, count, size)

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        shapley.accumulate(game, chains, request, sums)


HOST = NumpyBackend()  # for small work on the host, whatever backend runs the job
