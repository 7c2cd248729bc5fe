"""Passes over the entries of a level, in NumPy."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cpu_fallback.components import connected
from cpu_fallback.contracts.arrays import (
    Int32s,
    Integers,
)
from cpu_fallback.contracts.matrices import NO_MASSES, Level
from cpu_fallback.contracts.polish import Chain, ChainInputs, LabelSampler
from cpu_fallback.contracts.rules import mix
from cpu_fallback.numpy_kernels import polish
from cpu_fallback.numpy_kernels.chain import HostChain
from cpu_fallback.numpy_kernels.labels import NumpyLabels
from cpu_fallback.rows import (
    neighbourhoods,
    offsets_of,
    pieces,
    segment_sums,
    stacked,
    sum_by_pair,
)


class NumpyLevels(NumpyLabels):
    """See `LevelKernels` in ``cpu_fallback.contracts.backend``."""

    def fetch(self, level: Level) -> Level:
        return level

    def fetch_rows(self, level: Level, nodes: Integers) -> Level:
        return level._replace(starts=level.starts[nodes], ends=level.ends[nodes], masses=NO_MASSES)

    def contract(self, level: Level, labels: Integers, count: int) -> Level:
        members = np.argsort(labels, kind="stable")
        bounds = offsets_of(np.bincount(labels, minlength=count))
        lengths = []
        targets = []
        weights = []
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
            is_inside = labels[neighbours] == labels[first + owners]
            bounds = offsets[first : last + 1] - offsets[first]
            inside[first:last] = segment_sums(weights * is_inside, bounds)
        return inside

    def connected(self, levels: Sequence[Level], labels: Int32s, links: Int32s) -> Int32s:
        return connected(levels, labels, links)

    def checksum(self, level: Level) -> int:
        def of_rows(rows: tuple[int, int]) -> int:
            owners, neighbours, weights, edges = neighbourhoods(level, np.arange(*rows))
            pairs = (owners + rows[0]) << 32 | neighbours.astype(np.int64) << 1 | edges
            return int(mix(mix(pairs.view(np.uint64)) + weights.view(np.uint64)).sum())

        return sum(map(of_rows, pieces(offsets_of(level.ends - level.starts)))) % 2**64

    def label_sampler(self, layers: Sequence[Level], traits: Level) -> LabelSampler:
        return partial(polish.draw, stacked(np, layers), traits)

    def chain(self, inputs: ChainInputs, start: Int32s, pinned: Integers) -> Chain:
        return HostChain(self, inputs, start, pinned)
