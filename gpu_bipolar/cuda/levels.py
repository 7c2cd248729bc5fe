"""The launches that pass over the entries of a level."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import NO_MASSES, Level
from cpu_fallback.contracts.moves import SteppedSweeper
from cpu_fallback.contracts.polish import Chain, ChainInputs, LabelSampler
from cpu_fallback.rows import offsets_of, row_entries, stacked
from gpu_bipolar.cuda.labels import CudaLabels
from gpu_bipolar.cuda.launch import (
    WARP,
    Coded,
    Kernels,
    accumulated,
    level_arguments,
    table_and_codes,
)
from gpu_bipolar.cuda.polish import CudaChain, CudaLabelSampler
from gpu_bipolar.cuda.sweeper import CudaSweeper

# Origin: chosen for memory. No other value was timed.
_ENTRIES_PER_SLOT = 3  # so the tables of a batch take a third of the bytes of a weighted level
_CODED_ENTRIES_PER_SLOT = 6  # so three unweighted layers stay within 24 bytes per edge
_FEWEST_SLOTS = 1 << 12
_UNCOUNTED_SLOTS = 1 << 15  # so many are allocated without waiting to learn how many are needed


def contract(
    cupy: ArrayModule, kernels: Kernels, level: Level, labels: Int32s, masses: Int64s
) -> Level:
    """Fill a table for each community, and pack the tables into rows.

    If the tables would be large, communities take turns: once to count, and once to write.
    """
    count = len(masses)
    entries = len(level.targets)
    rows = level_arguments(level), entries, labels
    bounds = cupy.zeros(count + 1, "int64")
    offsets = cupy.zeros(count + 1, "int64")
    kernels.launch("count_outgoing", entries, rows, bounds[1:])
    kernels.launch("size_tables", count, bounds[1:], count)
    bounds = accumulated(cupy, bounds)
    divisor = _CODED_ENTRIES_PER_SLOT if isinstance(level.weights, Coded) else _ENTRIES_PER_SLOT
    room = max(entries // divisor, count, _FEWEST_SLOTS)
    slots = min(count * count, 3 * (entries + count) // 2)  # at most
    if slots <= _UNCOUNTED_SLOTS:
        room = max(room, slots)
    elif slots > room:
        slots = int(bounds[-1])
    # The last table of a batch may run over by as many slots as there are communities.
    held = min(slots, room + count)
    tables = cupy.empty(held, "int32"), cupy.empty(held, "int64")
    if slots == held:
        batches = [(0, slots)]
    else:
        batches = [(at, at + room) for at in range(0, slots, room)]

    def fill(batch: tuple[int, int], *, counting: bool) -> None:
        kernels.launch("clear_tables", held, tables, held)
        kernels.launch(
            "fill_tables", entries, rows, bounds, batch, tables, count, counting, offsets[1:]
        )

    for batch in batches:
        fill(batch, counting=True)
    offsets = accumulated(cupy, offsets)
    stored = int(offsets[-1])
    packed = cupy.empty(stored, "int32"), cupy.empty(stored, "int64")
    for batch in batches[::-1]:
        if batch != batches[-1]:
            fill(batch, counting=False)
        kernels.launch("pack_tables", count * WARP, bounds, batch, tables, count, offsets, packed)
    return Level(offsets[:-1], offsets[1:], *packed, masses)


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
