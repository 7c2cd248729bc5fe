"""The one driver: Duo Louvain and its Leiden variant, over any backend."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.numpy_rows import neighbourhoods
from cpu_fallback.schedule import derive_key
from cpu_fallback.structures import Array, Level
from gpu_bipolar._backends import Backend, level_on_host
from gpu_bipolar._moving import Mover
from gpu_bipolar._objective import Objective
from gpu_bipolar._progress import timed

_PASS_TOLERANCE = 1e-3  # Leiden stops when a pass gains less than this share of the weight
_MOST_PASSES = 20


@dataclass
class Hierarchy:
    """Nested partitions: each map sends the nodes of a level to those of the next."""

    maps: list[Array] = field(default_factory=list)
    score: float = 0.0

    def labels(self, size: int) -> Array:
        labels = self.maps[-1] if self.maps else np.arange(size, dtype=np.int32)
        for finer in self.maps[-2::-1]:
            labels = labels[finer]
        return labels


def renumber(xp: Any, labels: Array, bound: int) -> tuple[Array, int]:
    """Close the gaps in labels below `bound`, and count the distinct ones."""
    used = xp.zeros(bound + 1, xp.int32)
    used[1:][labels] = 1
    ranks = xp.cumsum(used, dtype=xp.int32)
    return ranks[labels], int(ranks[-1])


def score_singletons(backend: Backend, level: Level, objective: Objective) -> float:
    return objective.score(backend.loop_weight(level), backend.download(level.masses))


def score_labels(backend: Backend, level: Level, objective: Objective, labels: Array) -> float:
    """Score labels 0…k-1, given on the host."""
    if len(labels):
        on_backend = backend.upload(labels.astype(np.int32))
        level = backend.contract(level, on_backend, int(labels.max()) + 1)
    return score_singletons(backend, level, objective)


def connected_parts(backend: Backend, level: Level, labels: Array) -> Array:
    """Split each community into its components in A. Labels come and go on the host."""
    rows, columns, _, edges = neighbourhoods(level_on_host(backend, level), np.arange(level.size))
    kept = edges & (labels[rows] == labels[columns])
    pairs = (np.ones(np.count_nonzero(kept), bool), (rows[kept], columns[kept]))
    inside = sparse.coo_array(pairs, shape=(level.size, level.size))
    return sparse.csgraph.connected_components(inside, directed=False)[1].astype(np.int32)


def _refine(mover: Mover, communities: Array) -> tuple[Array, int, Array | None]:
    """Give connected parts of the communities, their number, and the community of each."""
    backend, level = mover.backend, mover.level
    parts, count = renumber(backend.xp, mover.refine(communities), level.size)
    if count == level.size:
        # No merge gains on its own, yet the level must shrink.
        parts = connected_parts(backend, level, backend.download(communities))
        return backend.upload(parts), int(parts.max()) + 1, None
    parents = backend.xp.empty(count, backend.xp.int32)
    parents[parts] = communities
    return parts, count, parents


def _descend(
    backend: Backend,
    level: Level,
    objective: Objective,
    key: int,
    start: Array | None,
    pinned: Array,
    leiden: bool,
) -> Hierarchy:
    """Move and contract until a level has nothing to merge."""
    found = Hierarchy()
    while level.size:
        chosen = backend.backend_for(level)
        if chosen is not backend:
            level, backend = level_on_host(backend, level), chosen
        level_key = derive_key(key, len(found.maps))
        mover = Mover(backend, level, objective, level_key, backend.upload(pinned))
        with timed("move"):
            labels = mover.move(None if start is None else backend.upload(start), may_leave=leiden)
            labels, count = renumber(backend.xp, labels, (1 + leiden) * level.size)
        start = None
        if leiden and count < level.size:
            with timed("refine"):
                labels, count, parents = _refine(mover, labels)
                start = None if parents is None else backend.download(parents)
        if count == level.size:
            break
        with timed("contract"):
            level = backend.contract(level, labels, count)
        found.maps.append(backend.download(labels))
        pinned = found.maps[-1][pinned]
    found.score = score_singletons(backend, level, objective)
    return found


def optimise(
    backend: Backend,
    level: Level,
    objective: Objective,
    seed: int,
    *,
    leiden: bool = False,
    initial: Array | None = None,
    pinned: Array | None = None,
) -> Hierarchy:
    """Run Algorithm 2, or passes of Leiden. `initial` and `pinned` are host arrays."""
    pinned = np.empty(0, np.int64) if pinned is None else pinned
    best = _descend(backend, level, objective, derive_key(seed, 0), initial, pinned, leiden)
    for number in range(1, _MOST_PASSES if leiden else 0):
        start = best.labels(level.size)
        found = _descend(backend, level, objective, derive_key(seed, number), start, pinned, True)
        gain = found.score - best.score
        if gain > 0:
            best = found
        if gain <= _PASS_TOLERANCE * objective.magnitude:
            break
    return best
