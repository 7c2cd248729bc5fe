"""The one driver: the levels of Duo Louvain, refined or not, over any backend."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from cpu_fallback.arrays import Int32s
from cpu_fallback.protocol import Backend
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import Level
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.idle import packed, padded
from gpu_bipolar._communities.moving import Mover, Stop, is_dense, is_lively, is_small


@dataclass
class Hierarchy:
    """Nested partitions: each map sends the nodes of a level to those of the next."""

    maps: list[Int32s] = field(default_factory=list)
    score: float = 0.0

    def labels(self, backend: Backend, size: int) -> Int32s:
        if not self.maps:
            return backend.xp.arange(size, dtype=backend.xp.int32)
        return reduce(backend.compose, self.maps[::-1])

    def converted(self, convert: Callable[[Int32s], Int32s]) -> "Hierarchy":
        return Hierarchy(list(map(convert, self.maps)), self.score)

    def count(self, size: int) -> int:
        return int(self.maps[-1].max()) + 1 if self.maps else size


def _refine(mover: Mover, communities: Int32s) -> list[Int32s]:
    """Give connected parts of the communities and, unless they are final, the community of each."""
    backend, level = mover.backend, mover.level
    parts, count = backend.renumber(mover.refine(communities), level.size)
    if count == level.size:
        # No merge gains on its own, yet the level must shrink.
        return [connected_parts(backend, [level], communities, mover.pinned)]
    return [parts, backend.compose(communities, backend.census(parts, count)[1])]


def share_of(level: Level, finest: Level) -> float:
    """Compare the costs of two levels' sweeps. A sweep need only gain in proportion to its cost."""
    return (len(level.targets) + 3 * level.size) / (len(finest.targets) + 3 * finest.size)


def score_labels(backend: Backend, level: Level, objective: Objective, labels: Int32s) -> float:
    if len(labels):
        level = backend.contract(level, labels, int(labels.max()) + 1)
    return objective.score(backend, level)


@dataclass(frozen=True)
class Driver:
    """Labels that enter or leave it are arrays of its backend."""

    backend: Backend
    objective: Objective
    leiden: bool
    stage: Stage
    max_size: int | None = None

    def mover(self, stop: Stop, key: int, share: float) -> Mover:
        return Mover(stop, self.objective, key, self.max_size, share)

    def _merge(
        self,
        stop: Stop,
        key: int,
        share: float,
        start: Int32s | None,
        tolerance: float,
        refining: bool,
        hasty: bool,
    ) -> list[Int32s]:
        """Give the nodes of the next level and, if refining, the communities they start in."""
        backend, level = stop.backend, stop.level
        with timed("move"):
            mover = self.mover(stop, key, share)
            # A node can be best off alone if it starts in a community, or the better ones are full.
            may_leave = self.leiden or start is not None or self.max_size is not None
            labels = mover.move(start, tolerance, may_leave=may_leave, hasty=hasty)
            labels, count = backend.renumber(labels, (1 + may_leave) * level.size)
        if not refining or count == level.size:
            return [labels]
        with timed("refine"):
            return _refine(mover, labels)

    def _step(self, name: str, stop: Stop, *how: Any) -> list[Int32s]:
        """Merge, or take the outcome from the checkpoint."""
        # An earlier release may have come by another way, to a level of another size.
        if (kept := self.stage.load(name)) is not None and len(kept[0]) == stop.level.size:
            return [stop.backend.upload(array.astype(np.int32)) for array in kept]
        found = self._merge(stop, *how)
        if self.stage.folder is not None:
            self.stage.save(name, list(map(stop.backend.download, found)))
        return found

    def _score(self, stop: Stop) -> float:
        with timed("quality"):
            return self.objective.score(stop.backend, stop.level)

    def descend(
        self,
        first: Stop,
        key: int,
        start: Int32s | None,
        tolerance: float,
        *,
        refining: bool = False,
        trail: list[Stop] | None = None,
    ) -> Hierarchy:
        """Move and contract until a level has nothing to merge. `trail` gathers the levels."""
        maps: list[Int32s] = []
        stop, score, careful = first, None, False
        idle, banked = 0, 0.0  # the nodes that the level leaves out, and the score that it misses
        while size := stop.level.size:
            backend, level_key = stop.backend, derive_key(key, len(maps))
            hasty = start is None and not (refining or careful) and is_lively(stop.level)
            hasty = hasty and (self.leiden or not is_dense(stop.level))
            share = share_of(stop.level, first.level)
            enough = 0.0 if is_small(first.level) and not self.leiden else tolerance
            name = f"level{len(maps)}-{level_key:016x}" + "-careful" * careful
            if (checked := hasty and not self.leiden) and score is None:  # not Leiden's draft
                score = self._score(stop)
            labels, *parents = self._step(
                name, stop, level_key, share, start, enough, refining, hasty
            )
            if (count := int(labels.max()) + 1) == size:
                break
            with timed("contract"):
                after = stop.merged(labels, count)
            later = self._score(after) if checked else None
            if careful := later is not None and score is not None and later <= score:
                continue
            score = later
            if trail is not None:
                trail.append(stop)
            labels = padded(backend, labels, count, idle)
            stop, start = after, parents[0] if parents else None
            if (lean := packed(stop, start)) is not None:
                banked += self._score(stop) - self._score(lean.stop)
                labels = backend.compose(padded(backend, lean.places, count, idle), labels)
                idle += count - lean.stop.level.size
                stop, start, score = lean.stop, lean.start, None
            maps.append(self.backend.upload(labels))
            if (successor := backend.backend_for(stop.level)) is not backend:
                stop = stop.handed_to(successor)
                start = None if start is None else backend.download(start)
        return Hierarchy(maps, banked + (self._score(stop) if score is None else score))
