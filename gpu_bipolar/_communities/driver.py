"""The one driver: Duo Louvain and its Leiden variant, over any backend."""

import math
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter

import numpy as np

from cpu_fallback.arrays import ArrayModule, Integers
from cpu_fallback.protocol import Backend
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import Level
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.moving import Mover

_PASS_TOLERANCE = 5e-3  # Leiden stops when a pass gains less than this share of the weight
_MOST_PASSES = 20


@dataclass
class Hierarchy:
    """Nested partitions: each map sends the nodes of a level to those of the next."""

    maps: list[Integers] = field(default_factory=list)
    score: float = 0.0

    def labels(self, size: int) -> Integers:
        labels = self.maps[-1] if self.maps else np.arange(size, dtype=np.int32)
        for finer in self.maps[-2::-1]:
            labels = labels[finer]
        return labels

    def count(self, size: int) -> int:
        return int(self.maps[-1].max()) + 1 if self.maps else size


def renumber(xp: ArrayModule, labels: Integers, bound: int) -> tuple[Integers, int]:
    """Close the gaps in labels below `bound`, and count the distinct ones."""
    labels = labels.astype(xp.int64)  # NumPy would convert the index twice
    used, ranks = xp.zeros(bound, bool), xp.empty(bound, xp.int32)
    used[labels] = True
    distinct = xp.flatnonzero(used)
    ranks[distinct] = xp.arange(len(distinct), dtype=xp.int32)
    return ranks[labels], len(distinct)


def score_singletons(backend: Backend, level: Level, objective: Objective) -> float:
    return objective.score(backend.loop_weight(level), backend.download(level.masses))


def score_labels(backend: Backend, level: Level, objective: Objective, labels: Integers) -> float:
    """Score labels 0…k-1, given on the host."""
    if len(labels):
        on_backend = backend.upload(labels.astype(np.int32))
        level = backend.contract(level, on_backend, int(labels.max()) + 1)
    return score_singletons(backend, level, objective)


def _refine(mover: Mover, communities: Integers) -> list[Integers]:
    """Give connected parts of the communities and, unless they are final, the community of each."""
    backend, level = mover.backend, mover.level
    parts, count = renumber(backend.xp, mover.refine(communities), level.size)
    if count == level.size:
        # No merge gains on its own, yet the level must shrink.
        parts = connected_parts(
            backend, [level], *map(backend.download, (communities, mover.pinned))
        )
        return [backend.upload(parts)]
    parents = backend.xp.empty(count, backend.xp.int32)
    parents[parts] = communities
    return [parts, parents]


@dataclass(frozen=True)
class Driver:
    backend: Backend
    objective: Objective
    leiden: bool
    pinned: Integers  # on the host, like all labels that enter or leave the driver
    stage: Stage

    def _merge(self, mover: Mover, start: Integers | None, refining: bool) -> list[Integers]:
        """Give the nodes of the next level and, if refining, the communities they start in."""
        backend, size = mover.backend, mover.level.size
        with timed("move"):
            start = None if start is None else backend.upload(start)
            labels = mover.move(start, leiden=self.leiden)
            labels, count = renumber(backend.xp, labels, (1 + self.leiden) * size)
        with timed("refine"):
            found = _refine(mover, labels) if refining and count < size else [labels]
        return list(map(backend.download, found))

    def descend(self, level: Level, key: int, start: Integers | None, refining: bool) -> Hierarchy:
        """Move and contract until a level has nothing to merge."""
        found, backend, pinned = Hierarchy(), self.backend, self.pinned
        while level.size:
            level_key = derive_key(key, len(found.maps))
            drafting = self.leiden and not refining and not found.maps
            mover = Mover(
                backend, level, self.objective, level_key, backend.upload(pinned), drafting
            )
            step = f"level{len(found.maps)}-{level_key:016x}"
            merge = partial(self._merge, mover, start, refining)
            labels, *parents = self.stage.remember(step, merge)
            if (count := int(labels.max()) + 1) == level.size:
                break
            del mover, merge  # their buffers are as large as the level
            with timed("contract"):
                level = backend.contract(level, backend.upload(labels), count)
            found.maps.append(labels)
            start, pinned = parents[0] if parents else None, labels[pinned]
            if (successor := backend.backend_for(level)) is not backend:
                level, backend = backend.fetch(level), successor
        with timed("quality"):
            found.score = score_singletons(backend, level, self.objective)
        return found

    def optimise(self, level: Level, key: int, start: Integers | None) -> Hierarchy:
        """Run Algorithm 2, or passes of Leiden while they gain."""
        if not self.leiden:
            return self.descend(level, derive_key(key, 0), start, refining=False)
        previous = -math.inf
        if start is None:
            # Refining a first draft costs more than it gains. Being unrefined, the draft may
            # hold a community in pieces, so it is never the result.
            draft = self.descend(level, derive_key(key, 0), None, refining=False)
            start, previous = draft.labels(level.size), draft.score
        best = self.descend(level, derive_key(key, 1), start, refining=True)
        for number in range(2, _MOST_PASSES):
            if abs(best.score - previous) <= _PASS_TOLERANCE * self.objective.magnitude:
                break
            previous, start = best.score, best.labels(level.size)
            found = self.descend(level, derive_key(key, number), start, refining=True)
            best = max(best, found, key=attrgetter("score"))
        return best
