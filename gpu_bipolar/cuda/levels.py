"""The launches that pass over the entries of a level."""

from collections.abc import Sequence

from cpu_fallback.contracts.arrays import Int32s, Int64s, Integers, each_array
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.contracts.polish import CLASSES, BlockModel, Draws, LabelSampler
from cpu_fallback.rows import stacked
from gpu_bipolar.cuda.contraction import contract
from gpu_bipolar.cuda.labels import CudaLabels
from gpu_bipolar.cuda.launch import (
    WARP,
    WARP_DEGREE,
    Kernels,
    accumulated,
    level_arguments,
    program,
)
from gpu_bipolar.cuda.sweeper import CudaSweeper


class CudaLevels(CudaLabels):
    """See `LevelKernels` in ``cpu_fallback.contracts.backend``."""

    def fetch(self, level: Level) -> Level:
        return each_array(self.download, level)

    def sweeper(self, level: Level) -> SteppedSweeper:
        return CudaSweeper(self, self._core, level)

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        masses = self.sum_masses(level.masses, labels, count)
        return contract(self.xp, self._core, level, labels, masses)

    def _sum_entries(self, kernel: str, level: Level) -> int:
        total = self.xp.zeros(1, self.xp.int64)
        entries = len(level.targets)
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

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        size = len(labels)
        count = links.shape[1]
        parents = self.xp.arange(size, dtype=self.xp.int32)
        roots = self.xp.empty(size, "int32")
        self._core.launch("unite_pairs", count, self.upload(links), count, parents)
        for level in levels:
            entries = len(level.targets)
            rows = level_arguments(level), entries, labels
            self._core.launch("unite_inside", entries, rows, parents)
        self._core.launch("find_roots", size, parents, size, roots)
        return self.renumber(roots, size)[0]

    def checksum(self, level: Level) -> int:
        return self._sum_entries("checksum", level) % 2**64

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        stack = stacked(self.xp, layers)
        xp = self.xp
        size, width = stack.masses.shape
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
