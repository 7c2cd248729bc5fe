"""The CUDA backend: thin launchers over CuPy arrays."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import reduce
from typing import cast

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.arrays import ArrayModule, Bools, Element, Floats, Int32s, Integers
from cpu_fallback.games import Chains, Game, Request
from cpu_fallback.protocol import Backend, Drawer
from cpu_fallback.rows import row_entries
from cpu_fallback.structures import (
    CLASSES,
    Blend,
    BlockModel,
    Combined,
    Csr,
    Draws,
    Edges,
    Facts,
    Formula,
    Level,
    each_array,
)
from gpu_bipolar._common.foreign import DeviceArray
from gpu_bipolar.cuda.launch import (
    WARP,
    WARP_DEGREE,
    Kernels,
    level_arguments,
    offsets_on_device,
    program,
)
from gpu_bipolar.cuda.sweeper import Sweeper
from gpu_bipolar.cuda.tracing import trace

SMALL_LEVEL = 1 << 16  # nodes and entries; the host finishes such a level in fewer launches' time


class CudaBackend:
    """See ``cpu_fallback.protocol.Backend`` for what each kernel does."""

    name = "cuda"

    def __init__(self, cupy: ArrayModule, host: Callable[[int], Backend], small_level: int) -> None:
        self.xp = cupy
        self._host, self._small_level = host, small_level
        self._held = ExitStack()
        self._matrices = Kernels(cupy, program("matrices"))
        self._contraction = Kernels(cupy, program("contract"))

    def close(self) -> None:
        self._held.close()

    def free_memory(self) -> int:
        pooled = self.xp.get_default_memory_pool()
        free = self.xp.cuda.Device().mem_info[0] + pooled.free_bytes()
        limit = pooled.get_limit()
        return int(min(free, limit - pooled.used_bytes()) if limit else free)

    def upload(self, array: NDArray[Element]) -> NDArray[Element]:
        # asarray also fetches an array from another GPU.
        return self.xp.ascontiguousarray(self.xp.asarray(array))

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
        self._matrices.launch("inspect", len(matrix.values), matrix, matrix.size, findings)
        disorder, checksum = findings.get()
        return Facts(*self.extremes(matrix.values), not disorder, not checksum)

    def extremes(self, values: Floats) -> tuple[float, float]:
        return (float(values.min()), float(values.max())) if len(values) else (0.0, 0.0)

    def transpose(self, matrix: Csr) -> Csr:
        xp = self.xp
        order = xp.argsort(matrix.indices)  # stable, so the new rows come out sorted
        rows = xp.empty(len(order), xp.int32)
        self._matrices.launch(
            "rows_of_entries", len(order), matrix.offsets, matrix.size, order, len(order), rows
        )
        offsets = xp.searchsorted(matrix.indices[order], xp.arange(matrix.size + 1, dtype=xp.int32))
        return Csr(offsets, rows, matrix.values[order])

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
            [*(cast(DeviceArray, a).data.ptr for a in matrix), base] for matrix, base in placed
        ]
        shared = (
            xp.asarray(np.array(sources, np.uint64).view(np.int64)),
            (matrices[0].size, count, formula.missing),
            xp.asarray(np.array(traced.constants, float)),
        )
        kept, fired = xp.empty(count, xp.uint8), xp.zeros(1, xp.uint8)
        kernels.launch("mark_pairs", count, shared, kept, fired)
        before = offsets_on_device(xp, kept)
        stored = int(before[-1])
        indices, outputs = (
            xp.empty(stored, xp.int32),
            xp.empty((traced.outputs, stored), xp.float64),
        )
        kernels.launch("write_pairs", count, shared, before, indices, outputs)
        offsets = reduce(xp.add, (before[m.offsets + base] - before[base] for m, base in placed))
        return Combined(
            offsets, indices, [outputs[n] for n in range(traced.outputs)], bool(fired[0])
        )

    def limb_sums(self, values: Floats, scale: float) -> Integers:
        sums = self.xp.zeros(4, self.xp.int64)
        self._matrices.launch("limb_sums", len(values), values, len(values), scale, sums)
        return sums.get()

    def quantise(self, pairs: Combined, blend: Blend, edges: Edges = "graph") -> Level:
        xp, (graph, positive, negative) = self.xp, pairs.outputs
        size, entries = len(pairs.offsets) - 1, len(graph)
        made = (
            pairs.indices if edges == "all" else xp.empty(entries, xp.int32),
            xp.empty(entries, xp.int64),
            xp.zeros((size, 2), xp.int64),
        )
        sides = positive, len(positive), negative, len(negative)
        self._matrices.launch(
            "quantise", entries, pairs[:2], size, graph, sides, blend, edges == "positive", made
        )
        return Level(pairs.offsets[:-1], pairs.offsets[1:], *made)

    def sum_masses(self, masses: Integers, labels: Integers, count: int) -> Integers:
        size, width = masses.shape
        totals = self.xp.zeros((count, width), self.xp.int64)
        self._contraction.launch("sum_masses", size * width, masses, width, labels, size, totals)
        return totals

    def renumber(self, labels: Int32s, bound: int) -> tuple[Int32s, int]:
        ranks = offsets_on_device(self.xp, self.census(labels, bound)[0] > 0)
        return self.compose(ranks.astype(self.xp.int32), labels), int(ranks[-1])

    def compose(self, coarser: Int32s, finer: Int32s) -> Int32s:
        return coarser[finer]

    def census(self, labels: Int32s, count: int) -> Int32s:
        found = self.xp.zeros((2, count), self.xp.int32)
        found[1] = len(labels)
        self._contraction.launch("census", len(labels), labels, len(labels), count, found)
        return found

    def sweeper(self, level: Level) -> Sweeper:
        return Sweeper(self.xp, level)

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        xp, entries = self.xp, len(level.targets)
        work = self.sum_masses((level.ends - level.starts).reshape(-1, 1), labels, count)[:, 0]
        bounds = offsets_on_device(xp, xp.minimum(work + work // 2, count))
        slots = int(bounds[-1])
        tables = bounds, xp.full(slots, -1, xp.int32), xp.zeros(slots, xp.int64)
        lengths = xp.zeros(count, xp.int64)
        self._contraction.launch(
            "fill_tables", entries, level_arguments(level), entries, labels, count, tables, lengths
        )
        offsets = offsets_on_device(xp, lengths)
        stored = int(offsets[-1])
        rows = xp.empty(stored, xp.int32), xp.empty(stored, xp.int64)
        self._contraction.launch("pack_tables", count * WARP, tables, count, offsets, rows)
        return Level(offsets[:-1], offsets[1:], *rows, self.sum_masses(level.masses, labels, count))

    def _sum_entries(self, kernel: str, level: Level) -> int:
        total, entries = self.xp.zeros(1, self.xp.int64), len(level.targets)
        self._contraction.launch(kernel, entries, level_arguments(level), entries, total)
        return int(total[0])

    def loop_weight(self, level: Level) -> int:
        return self._sum_entries("loop_weight", level)

    def checksum(self, level: Level) -> int:
        return self._sum_entries("checksum", level) % 2**64

    def drawer(self, stack: Level, traits: Level) -> Drawer:
        xp, (size, layers) = self.xp, stack.masses.shape
        kernels = Kernels(xp, program("polish"))
        # A node with traits may also meet the open communities.
        met = (stack.ends - stack.starts).reshape(layers, size).sum(axis=0) + CLASSES * bool(
            traits.size
        )
        bounds = offsets_on_device(xp, xp.where(met < WARP_DEGREE, 0, met + met // 2))
        slots = int(bounds[-1])
        tables = bounds, xp.empty(slots, xp.int32), xp.empty(slots, xp.int64)

        def draw(nodes: Int32s, labels: Int32s, model: BlockModel, key: int) -> Draws:
            count = len(nodes)
            draws = Draws(
                xp.empty(count, xp.int32),
                xp.empty(count, xp.uint8),
                xp.empty((count, layers), xp.int64),
                xp.zeros((layers, CLASSES, CLASSES), xp.int64),
            )
            inputs = level_arguments(stack), traits[:4], traits.size, nodes, count, labels
            rules = len(model.prior), model, key
            kernels.launch("draw_communities", count * WARP, inputs, rules, tables, draws)
            return draws

        return draw

    def _sampler(self, source: str) -> Kernels:
        marked = "#define USER_MEASURE" if source else ""
        return Kernels(self.xp, program("shapley", before=marked, after=source))

    def permutation_keys(self, key: int, first: int, count: int, size: int) -> Integers:
        keys = self.xp.empty((count, size), self.xp.int64)
        self._sampler("").launch("permutation_keys", count * size, key, first, count, size, keys)
        return keys

    def accumulate(self, game: Game, chains: Chains, request: Request, sums: Floats) -> None:
        pairs, count, kernels = len(request.firsts), len(chains.ranks), self._sampler(game.source)
        shared = self.xp.empty((count, game.size + 1), self.xp.float64)
        rules = game.size, game.total, game.kind, game.parameter, game.data
        inputs = chains, count, len(chains.cuts), rules, shared
        kernels.launch("share_values", count * (game.size + 1), inputs)
        sizes = len(request.masses), len(request.boosts), pairs
        kernels.launch("accumulate", pairs, inputs, request, sizes, sums)

    def evaluate_coalitions(self, game: Game, coalitions: Bools) -> Floats:
        """Evaluate a user's device function on host coalitions."""
        values = self.xp.empty(len(coalitions), self.xp.float64)
        outside, data = self.upload((~coalitions).astype(np.int32)), self.upload(game.data)
        self._sampler(game.source).launch(
            "evaluate_coalitions", len(values), outside, len(values), game.size, data, values
        )
        return values.get()
