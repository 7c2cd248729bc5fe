"""The CUDA backend: thin launchers over CuPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import cast

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import ArrayModule, Element, Floats, Int32s, Int64s, Integers
from cpu_fallback.derived import DerivedKernels
from cpu_fallback.protocol import Backend, Drawer
from cpu_fallback.rows import row_entries, stacked
from cpu_fallback.scipy_csr import from_scipy
from cpu_fallback.structures import (
    CLASSES,
    Blend,
    BlockModel,
    Combined,
    Csr,
    Draws,
    Edges,
    Facts,
    Form,
    Formula,
    Level,
    Rows,
    each_array,
)
from gpu_bipolar._common.foreign import DeviceArray
from gpu_bipolar._common.resident import Pending
from gpu_bipolar.cuda.contraction import contract
from gpu_bipolar.cuda.edges import Assembler
from gpu_bipolar.cuda.launch import (
    BLOCK,
    WARP,
    WARP_DEGREE,
    Kernels,
    accumulated,
    level_arguments,
    mask_of,
    new_marks,
    program,
)
from gpu_bipolar.cuda.sampling import Sampler
from gpu_bipolar.cuda.sweeper import Sweeper
from gpu_bipolar.cuda.tracing import trace

SMALL_LEVEL = 1 << 16  # nodes and entries; the host finishes such a level in fewer launches' time
_LEAST_ELSEWHERE = 1 << 28  # bytes taken to be free in a pool that is not CuPy's, such as RMM's


class CudaBackend(Sampler, DerivedKernels):
    """See ``cpu_fallback.protocol.Backend`` for what each kernel does."""

    name = "cuda"

    def __init__(self, cupy: ArrayModule, host: Callable[[int], Backend], small_level: int) -> None:
        self.xp = cupy
        self._host, self._small_level = host, small_level
        self._held = ExitStack()
        self._core, self._assembler = Kernels(cupy, program("core")), Assembler(cupy)

    def close(self) -> None:
        self._held.close()

    @property
    def owns_pool(self) -> bool:
        """Whether memory comes from CuPy's pool. What RMM or managed memory can give is unknown."""
        return bool(self.xp.cuda.get_allocator() == self.xp.get_default_memory_pool().malloc)

    def free_memory(self) -> int:
        free, pool = self.xp.cuda.Device().mem_info[0], self.xp.get_default_memory_pool()
        if not self.owns_pool:
            return int(max(free, _LEAST_ELSEWHERE))
        free, limit = free + pool.free_bytes(), pool.get_limit()
        return int(min(free, limit - pool.used_bytes()) if limit else free)

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        array = self._assembler.fetched(array)
        return array if array.strides == (0,) else self.xp.ascontiguousarray(array)

    def upload_matrix(self, matrix: Csr) -> Csr:
        values = matrix.values
        if mask_of(values) and (smallest := float(values.min())) == float(values.max()):
            values = self._assembler.uniform(smallest, len(values))
        return each_array(self.upload, matrix._replace(values=values))

    def assemble(self, pending: Pending) -> Csr:
        xp, data, typed = self.xp, pending.data, self._assembler.typed
        ends, values = data.pattern, data.values
        if data.layout == "dense":
            ends = xp.nonzero(values := self._assembler.fetched(values))
            values = values[ends]
            if len(values) and (smallest := float(values.min())) == float(values.max()):
                values = smallest
        elif data.layout == "csr":
            offsets, indices = typed(ends[0], "int64"), typed(ends[1], "int32")
            if pending.positions is None and pending.size == data.size:
                uniform = isinstance(values, float)
                own = (
                    self._assembler.uniform(values, data.count)
                    if uniform
                    else typed(values, "float64")
                )
                if self.inspect(matrix := Csr(offsets, indices, own)).canonical:
                    return matrix
            ends = xp.empty(data.count, xp.int32), indices
            rows = offsets, data.size, offsets, False, data.count, ends[0]
            self._core.launch("rows_of_entries", data.count, rows)
        return self._assembler.from_edges((ends[0], ends[1]), values, pending)

    def mirror(self, matrix: Csr, rule: Formula) -> Csr:
        if len(matrix.values) and not mask_of(matrix.values):
            # If the values stay equal, sorting the pairs is all there is to do.
            value = float(matrix.values[0])
            directions = [np.array([value, value]), np.array([rule.missing, value])]
            one_way, two_way = rule.evaluate(np, directions)[0][0].tolist()
            offsets, indices = self._assembler.both_directions(matrix)
            if one_way and (one_way == two_way or len(indices) == 2 * len(matrix.indices)):
                return Csr(offsets, indices, self._assembler.uniform(one_way, len(indices)))
            del offsets, indices
        return self.combine([matrix, self.transpose(matrix)], rule).first_output()

    def download(self, array: NDArray[Element]) -> NDArray[Element]:
        return cast(DeviceArray, array).get()

    def fetch(self, level: Level) -> Level:
        return each_array(self.download, level)

    def rows_of(self, matrix: Csr, nodes: Integers) -> tuple[Integers, Integers, Floats]:
        starts, ends = (self.download(matrix.offsets[self.upload(at)]) for at in (nodes, nodes + 1))
        owners, positions = row_entries(starts, ends)
        wanted = self.upload(positions)
        return (
            nodes[owners],
            self.download(matrix.indices[wanted]),
            self.download(matrix.values[wanted]),
        )

    def _host_backend(self, entries: int) -> Backend:
        return self._held.enter_context(closing(self._host(entries)))

    def backend_for(self, level: Level) -> Backend:
        work = level.size + len(level.targets)
        return self._host_backend(work) if work <= self._small_level else self

    def inspect(self, matrix: Csr) -> Facts:
        findings = self.xp.zeros(2, self.xp.int64)
        self._core.launch(
            "inspect", len(matrix.values), matrix, mask_of(matrix.values), matrix.size, findings
        )
        disorder, checksum = findings.get()
        return Facts(*self.extremes(matrix.values), not disorder, not checksum)

    def extremes(self, values: Floats) -> tuple[float, float]:
        values = values if mask_of(values) else values[:1]
        return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)

    def transpose(self, matrix: Csr) -> Csr:
        xp = self.xp
        order = xp.argsort(matrix.indices)  # stable, so the new rows come out sorted
        rows = xp.empty(len(order), xp.int32)
        self._core.launch(
            "rows_of_entries",
            len(order),
            matrix.offsets,
            matrix.size,
            order,
            True,
            len(order),
            rows,
        )
        offsets = xp.searchsorted(matrix.indices[order], xp.arange(matrix.size + 1, dtype=xp.int32))
        return Csr(offsets, rows, matrix.values[order] if mask_of(matrix.values) else matrix.values)

    def _combine_on_host(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        host = self._host_backend(sum(len(matrix.values) for matrix in matrices))
        pairs = host.combine([each_array(self.download, matrix) for matrix in matrices], formula)
        outputs = list(map(self.upload, pairs.outputs))
        offsets, indices = self.upload(pairs.offsets), self.upload(pairs.indices)
        return Combined(offsets, indices, outputs, pairs.probe_fired)

    def combine(self, matrices: Sequence[Csr], formula: Formula) -> Combined:
        if formula.needs_host:
            return self._combine_on_host(matrices, formula)
        xp, traced = self.xp, trace(formula, len(matrices))
        kernels = Kernels(xp, program("combine", before=traced.code))
        *bases, count = np.cumsum([0, *(len(matrix.values) for matrix in matrices)]).tolist()
        placed = list(zip(matrices, bases, strict=True))
        sources = [
            [*(cast(DeviceArray, a).data.ptr for a in matrix), mask_of(matrix.values) % 2**64, base]
            for matrix, base in placed
        ]
        shared = (
            xp.asarray(np.array(sources, np.uint64).view(np.int64)),
            (matrices[0].size, count, formula.missing),
            xp.asarray(np.array(traced.constants, float)),
        )
        kept, fired, size = new_marks(xp, count), xp.zeros(1, xp.uint8), matrices[0].size
        kernels.launch("mark_pairs", count, shared, kept, fired)
        stored = kept.total(xp)
        offsets, indices = xp.empty(size + 1, xp.int64), xp.empty(stored, xp.int32)
        outputs = xp.empty((traced.outputs, stored), xp.float64)
        kernels.launch("write_pairs", max(count, size + 1), shared, kept, offsets, indices, outputs)
        return Combined(
            offsets, indices, [outputs[n] for n in range(traced.outputs)], bool(fired[0])
        )

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        sums = self.xp.zeros(4, self.xp.int64)
        self._core.launch("limb_sums", len(values), values, len(values), scale, sums)
        return sums.get()

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        xp, (graph, positive, negative) = self.xp, pairs.outputs
        size, entries, graph = len(pairs.offsets) - 1, len(graph), xp.ascontiguousarray(graph)
        made = (
            pairs.indices if edges == "all" else xp.empty(entries, xp.int32),
            xp.empty(entries, xp.int64),
            xp.zeros((size, 2), xp.int64),
        )
        sides = positive, len(positive), negative, len(negative)
        self._core.launch(
            "quantise", entries, pairs[:2], size, graph, sides, blend, edges == "positive", made
        )
        return Level(pairs.offsets[:-1], pairs.offsets[1:], *made)

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        size, width = masses.shape
        totals = self.xp.zeros((count, width), self.xp.int64)
        self._core.launch("sum_masses", size * width, masses, width, labels, size, totals)
        return totals

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        ranks = self.xp.zeros(bound + 1, self.xp.int32)
        self._core.launch("mark_used", len(labels), labels, len(labels), ranks[1:])
        return self.compose(accumulated(self.xp, ranks), labels), int(ranks[-1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        composed = self.xp.empty(len(finer), self.xp.int32)
        self._core.launch("compose", len(finer), coarser, finer, len(finer), composed)
        return composed

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = self.xp.zeros((2, count), self.xp.int32)
        self._core.launch("census", len(labels), labels, len(labels), count, found)
        self._core.launch("count_back", count, found[1], count, len(labels))
        return found

    def penalty(self, totals: Int64s, form: Form) -> int:
        (count, width), total = totals.shape, self.xp.zeros(1, self.xp.int64)
        self._core.launch("sum_penalties", count, totals, width, count, form, total)
        return int(total[0])

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        size, count = len(labels), links.shape[1]
        parents, roots = self.xp.arange(size, dtype=self.xp.int32), self.xp.empty(size, "int32")
        self._core.launch("unite_pairs", count, self.upload(links), count, parents)
        for level in levels:
            entries = len(level.targets)
            rows = level_arguments(level), entries, labels
            self._core.launch("unite_inside", entries, rows, parents)
        self._core.launch("find_roots", size, parents, size, roots)
        return self.renumber(roots, size)[0]

    def multiplier(self, vectors: Rows) -> Callable[[Int32s], Floats]:
        size, width = vectors.shape
        kernels, dense = Kernels(self.xp, program("products")), isinstance(vectors, np.ndarray)
        if dense:
            held: tuple[object, ...] = self.upload(np.ascontiguousarray(vectors.T)), size, width
        else:
            both = map(from_scipy, (vectors, vectors.T.tocsr()))
            held = *(each_array(self.upload, matrix) for matrix in both), size

        def multiply(rows: Int32s) -> Floats:
            products = self.xp.zeros((len(rows), size), self.xp.float64)
            name, threads = ("dense_products", size) if dense else ("sparse_products", BLOCK)
            kernels.launch(name, len(rows) * threads, held, rows, len(rows), products)
            return products

        return multiply

    def sweeper(self, level: Level) -> Sweeper:
        return Sweeper(self.xp, self._core, level)

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        masses = self.sum_masses(level.masses, labels, count)
        return contract(self.xp, self._core, level, labels, masses)

    def _sum_entries(self, kernel: str, level: Level) -> int:
        total, entries = self.xp.zeros(1, self.xp.int64), len(level.targets)
        self._core.launch(kernel, entries, level_arguments(level), entries, total)
        return int(total[0])

    def loop_weight(self, level: Level) -> int:
        return self._sum_entries("loop_weight", level)

    def inside_weights(self, level: Level, labels: Int32s) -> Int64s:
        inside = self.xp.zeros(level.size, self.xp.int64)
        entries = len(level.targets)
        rows = level_arguments(level), entries, labels
        self._core.launch("inside_weights", entries, rows, inside)
        return inside

    def checksum(self, level: Level) -> int:
        return self._sum_entries("checksum", level) % 2**64

    def drawer(self, layers: Sequence[Level], traits: Level) -> Drawer:
        stack = stacked(self.xp, layers)
        xp, (size, width) = self.xp, stack.masses.shape
        kernels = Kernels(xp, program("polish"))
        # A node with traits may also meet the open communities.
        met = sum((stack.ends - stack.starts).reshape(width, size)) + CLASSES * bool(traits.size)
        bounds = xp.zeros(size + 1, xp.int64)
        bounds[1:] = xp.where(met < WARP_DEGREE, 0, met + met // 2)
        slots = int(accumulated(xp, bounds)[-1])
        tables = bounds, xp.empty(slots, xp.int32), xp.empty(slots, xp.int64)

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            count = len(nodes)
            draws = Draws(
                xp.empty(count, xp.int32),
                xp.empty(count, xp.uint8),
                xp.empty((count, width), xp.int64),
                xp.zeros((width, CLASSES, CLASSES), xp.int64),
            )
            inputs = level_arguments(stack), traits[:4], traits.size, nodes, count, labels
            rules = len(model.prior), model, key
            kernels.launch("draw_communities", count * WARP, inputs, rules, tables, draws)
            return draws

        return draw
