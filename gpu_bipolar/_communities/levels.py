"""One level of a run, and the nested partitions that a run gives."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s, Int64s
from cpu_fallback.contracts.backend import Backend, LabelKernels
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.moves import UNLIMITED
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.pair_rules import NOTHING_APART, Apart

NO_PINS = np.empty(0, np.int32)


class LevelState(NamedTuple):
    """A level, the backend that holds it, and the limits on its nodes."""

    backend: Backend
    level: Level
    pinned: Int32s  # the nodes that may not move
    sizes: Int64s  # the first level's nodes in each node; empty unless there is a largest size
    apart: Apart = NOTHING_APART

    def contracted(self, labels: Int32s, count: int) -> "LevelState":
        """Return the next level, with a node for each of `count` communities."""
        backend = self.backend
        sizes = self.sizes
        if len(sizes):
            sizes = backend.sum_masses(sizes.reshape(-1, 1), labels, count).ravel()
        level = backend.contract(self.level, labels, count)
        apart = self.apart
        if len(apart):
            apart = apart.renamed(backend.download(labels))
        return LevelState(backend, level, backend.compose(labels, self.pinned), sizes, apart)

    def on_best_backend(self) -> "LevelState":
        """Hand a small level from a GPU to the host. Any other stays where it is."""
        backend = self.backend
        host = backend.backend_for(self.level)
        if host is backend:
            return self
        sizes = UNLIMITED
        if len(self.sizes):
            sizes = backend.download(self.sizes)
        pinned = backend.download(self.pinned)
        return LevelState(host, backend.fetch(self.level), pinned, sizes, self.apart)


@dataclass
class Hierarchy:
    """Nested partitions: each map sends the nodes of a level to those of the next.

    After the last of them, nodes may have moved again. The result is then `refined`.
    """

    maps: list[Int32s] = field(default_factory=list)
    score: float = 0.0  # of the result
    last: LevelState | None = None  # whose nodes are the last communities, if it is at hand
    refined: Int32s | None = None

    def labels(self, backend: LabelKernels, size: int) -> Int32s:
        """Return the resulting community of each of the first level's `size` nodes."""
        if self.refined is not None:
            return self.refined
        if not self.maps:
            return backend.singletons(size)
        return reduce(backend.compose, self.maps[::-1])

    def converted(self, convert: Callable[[Int32s], Int32s]) -> "Hierarchy":
        """Bring the arrays to or from a device."""
        refined = None if self.refined is None else convert(self.refined)
        return Hierarchy(list(map(convert, self.maps)), self.score, refined=refined)

    def count(self, size: int) -> int:
        """Count the resulting communities."""
        if self.refined is not None:
            return len(np.unique(self.refined))
        if not self.maps:
            return size
        return int(self.maps[-1].max()) + 1


def score_labels(backend: Backend, level: Level, objective: Objective, labels: Int32s) -> float:
    """Evaluate the objective's quadratic form on a partition, in one pass over the entries."""
    if not len(labels):
        return objective.score(backend, level)
    sums = backend.inside_weights(level, labels).sum(), labels.max()
    inside, last_label = map(int, backend.download_all(sums))
    totals = backend.sum_masses(level.masses, labels, last_label + 1)
    return inside - objective.penalty(backend, totals)
