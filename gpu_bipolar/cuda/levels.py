"""The launches that pass over the entries of a level."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import DeviceArray, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import NO_MASSES, Level
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.contracts.polish import Chain, ChainInputs, LabelSampler
from cpu_fallback.rows import offsets_of, row_entries, stacked
from gpu_bipolar.cuda.chain import CudaChain
from gpu_bipolar.cuda.contraction import contract
from gpu_bipolar.cuda.labels import CudaLabels
from gpu_bipolar.cuda.launch import level_arguments
from gpu_bipolar.cuda.polish import CudaLabelSampler
from gpu_bipolar.cuda.sweeper import CudaSweeper
from gpu_bipolar.cuda.values import Coded, table_and_codes


class CudaLevels(CudaLabels):
    """See `LevelKernels` in ``cpu_fallback.contracts.backend``."""

    def fetch(self, level: Level) -> Level:
        weights: DeviceArray = level.weights
        if not isinstance(weights, Coded):
            return Level(*self.download_all(level))
        *arrays, codes = self.download_all([*level._replace(weights=weights.table), weights.codes])
        fetched = Level(*arrays)
        return fetched._replace(weights=fetched.weights[codes])

    def fetch_rows(self, level: Level, nodes: Integers) -> Level:
        wanted = self.upload(nodes.astype(np.int64))
        starts, ends = self.download_all([level.starts[wanted], level.ends[wanted]])
        positions = self.upload(row_entries(starts, ends)[1])
        weights = level.weights
        if len(table_and_codes(weights)[0]) > 1:
            weights = weights[positions]
        targets, weights = self.download_all([level.targets[positions], weights])
        offsets = offsets_of(ends - starts)
        return Level(offsets[:-1], offsets[1:], targets, weights, NO_MASSES)

    def sweeper(self, level: Level) -> SteppedSweeper:
        return CudaSweeper(self, self._moves, level, self._degree_survey.of(level))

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
        return CudaLabelSampler(self.xp, stacked(self.xp, layers), traits)

    def chain(self, inputs: ChainInputs, start: Int32s, pinned: Integers) -> Chain:
        return CudaChain(self, inputs, start, pinned)
