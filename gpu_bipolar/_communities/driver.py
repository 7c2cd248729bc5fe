"""The one driver: the levels of Duo Louvain, refined or not, over any backend.

References
----------
Blondel, Guillaume, Lambiotte and Lefebvre (2008). Fast unfolding of communities in large networks.
Journal of Statistical Mechanics: Theory and Experiment, P10008.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.progress import timed
from gpu_bipolar._common.tuning import Tuning
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.levels import Hierarchy, LevelState, score_labels
from gpu_bipolar._communities.moving import Mover
from gpu_bipolar._communities.separating import kept_apart


class Descent(NamedTuple):
    """The settings of one way from the first level to the last."""

    key: int  # decides the order of the nodes
    tolerance: float  # see `Mover.move`
    refining: bool = False
    is_draft: bool = False  # Later passes mend it, so its quick sweeps may lose.


@dataclass(frozen=True)
class _Grouping:
    """How the nodes of one level become those of the next."""

    labels: Int32s
    count: int
    # After refinement: for each new node, the community that it starts in.
    parents: Int32s | None = None


@dataclass(frozen=True)
class Driver:
    """Runs from one first level. Labels that enter or leave it are arrays of its backend."""

    first: LevelState
    objective: Objective
    stage: Stage
    max_size: int | None
    tuning: Tuning

    @property
    def backend(self) -> Backend:
        return self.first.backend

    def labels_of(self, hierarchy: Hierarchy) -> Int32s:
        return hierarchy.labels(self.backend, self.first.level.size)

    def mover(self, state: LevelState, key: int) -> Mover:
        cost = self.tuning.sweep_cost(state.level) / self.tuning.sweep_cost(self.first.level)
        return Mover(state, self.objective, self.tuning, key, self.max_size, cost)

    def descend(
        self,
        descent: Descent,
        start: Int32s | None,
        kept_levels: dict[int, LevelState] | None = None,
    ) -> Hierarchy:
        """Move, refine and contract, until a level has nothing to merge.

        The levels that `ascend` is to move again are added to `kept_levels`, by their depth.
        """
        maps: list[Int32s] = []
        state = self.first
        if start is not None:
            start = start.copy()  # The sweeps change it.
        affordable = math.inf
        while state.level.size:
            grouping, coarser = self._coarsen(state, len(maps), descent, start)
            if coarser is state:
                break
            cost = self.tuning.sweep_cost(state.level)
            if kept_levels is not None and cost <= affordable:
                kept_levels[len(maps)] = state
                if not self.tuning.is_small(self.first.level):
                    affordable = self.tuning.kept_level_share * cost
            maps.append(self.backend.upload(grouping.labels))
            state = coarser.on_best_backend()
            start = grouping.parents
        return Hierarchy(maps, self._score(state), state)

    def ascend(self, descent: Descent, found: Hierarchy, levels: dict[int, LevelState]) -> Int32s:
        """Carry the last communities back to the first level, and move the nodes again on the way.

        Only the given levels are moved. `levels` is emptied, which frees each in turn. The labels
        may have gaps.
        """
        assert found.last is not None
        last_depth = len(found.maps) - 1
        if last_depth in levels and self.tuning.is_small(levels[last_depth].level):
            del levels[last_depth]  # Its own sweeps have only just settled it.
        labels = found.maps[-1].copy() if last_depth in levels else found.maps[-1]
        grouping = _Grouping(labels, found.last.level.size)
        for depth in range(last_depth, -1, -1):
            if depth in levels:
                grouping = self._move_again(levels.pop(depth), depth, descent, grouping)
            labels = self.backend.upload(grouping.labels)
            if depth:
                finer = self.backend.compose(labels, found.maps[depth - 1])
                grouping = _Grouping(finer, grouping.count)
        return labels

    def _coarsen(
        self, state: LevelState, depth: int, descent: Descent, start: Int32s | None
    ) -> tuple[_Grouping, LevelState]:
        """Group a level's nodes and contract them. Quick sweeps that gain nothing are replaced."""
        is_quick = start is None and self._may_be_quick(state.level, descent)
        is_checked = is_quick and not descent.is_draft
        to_beat = self._score(state) if is_checked else -math.inf
        grouping = self._move_and_refine(state, depth, descent, start, is_quick=is_quick)
        coarser = self._contract(state, grouping)
        if is_checked and self._score(coarser) <= to_beat:
            grouping = self._move_and_refine(state, depth, descent, start, is_redo=True)
            coarser = self._contract(state, grouping)
        return grouping, coarser

    def _may_be_quick(self, level: Level, descent: Descent) -> bool:
        """Return whether a level's singletons may be grouped without checking the gain."""
        if not self.tuning.quick_coarsening or descent.refining:
            return False
        if self.tuning.is_small(level) or len(level.targets) <= level.size:
            return False  # Few nodes will move, so checking is cheap.
        return not self.tuning.is_dense(level)  # Too many nodes would join one community at once.

    def _move_and_refine(
        self,
        state: LevelState,
        depth: int,
        descent: Descent,
        start: Int32s | None,
        *,
        is_quick: bool = False,
        is_redo: bool = False,
    ) -> _Grouping:
        """Group the nodes of the level at that depth, or take the outcome from the checkpoint."""
        key = derive_key(descent.key, depth)
        # A node can be best off alone if it starts in a community, or the better ones are full.
        may_leave = descent.refining or start is not None or self.max_size is not None
        bound = 2 * state.level.size if may_leave else state.level.size

        def compute() -> _Grouping:
            with timed("move"):
                mover = self.mover(state, key)
                if is_quick:
                    mean_weight = self.objective.magnitude / len(self.first.level.targets)
                    labels = mover.coarsen(bound, mean_weight)
                else:
                    # The level may have gone to the host.
                    first = None if start is None else state.backend.upload(start)
                    labels = mover.move(first, bound, descent.tolerance)
                communities = self._numbered(mover, labels, bound)
            if not descent.refining or communities.count == state.level.size:
                return communities
            with timed("refine"):
                return _refine(mover, communities.labels)

        name = f"level{depth}-{key:016x}"
        if is_redo:
            name += "-careful"  # as stored checkpoints spell it
        return self._kept(name, state, compute)

    def _move_again(
        self, state: LevelState, depth: int, descent: Descent, start: _Grouping
    ) -> _Grouping:
        """Improve the communities that a level has inherited from the coarser ones."""
        key = derive_key(descent.key, depth, 1)
        bound = start.count if self.max_size is None else 2 * state.level.size

        @timed("move")
        def compute() -> _Grouping:
            mover = self.mover(state, key)
            labels = state.backend.upload(start.labels)  # The level may have gone to the host.
            labels = mover.move(labels, bound, descent.tolerance)
            if bound == start.count and not len(state.apart):
                return _Grouping(labels, bound)
            return self._numbered(mover, labels, bound)

        return self._kept(f"again{depth}-{key:016x}", state, compute)

    def _numbered(self, mover: Mover, labels: Int32s, bound: int) -> _Grouping:
        """Separate the pairs of `cannot_link`, and number the communities without gaps."""
        backend = mover.state.backend
        size = mover.state.level.size
        labels, count = backend.renumber(labels, bound)
        if len(mover.state.apart):
            on_host = backend.download(labels)
            separated = kept_apart(mover.state, self.objective, on_host, self.max_size, mover.key)
            if separated is not on_host:
                labels, count = backend.renumber(backend.upload(separated), count + size)
        return _Grouping(labels, count)

    def _contract(self, state: LevelState, grouping: _Grouping) -> LevelState:
        """Return the next level, or this one itself if no nodes have merged."""
        if grouping.count == state.level.size:
            return state
        with timed("contract"):
            return state.contracted(grouping.labels, grouping.count)

    def _score(self, state: LevelState) -> float:
        with timed("quality"):
            return self.objective.score(state.backend, state.level)

    def _kept(self, name: str, state: LevelState, compute: Callable[[], _Grouping]) -> _Grouping:
        """Load a level's grouping from the checkpoint, or compute and save it."""
        if self.stage.folder is None:
            return compute()

        def as_arrays() -> list[Int32s]:
            grouping = compute()
            return [array for array in (grouping.labels, grouping.parents) if array is not None]

        kept = self.stage.keep(name, as_arrays, lambda kept: len(kept[0]) == state.level.size)
        labels, *parents = (state.backend.upload(array.astype(np.int32)) for array in kept)
        return _Grouping(labels, int(labels.max()) + 1, *parents)


def _refine(mover: Mover, communities: Int32s) -> _Grouping:
    """Split the communities into connected parts, which become the next level's nodes."""
    backend, level, pinned, *_ = mover.state
    parts, count = backend.renumber(mover.refine(communities), level.size)
    if count == level.size:
        # No merge gains on its own, yet the level must shrink.
        parts = connected_parts(backend, [level], communities, pinned)
        return _Grouping(parts, int(parts.max()) + 1)
    parents = backend.xp.empty(count, "int32")
    parents[parts] = communities  # All nodes of a part are in the same one.
    return _Grouping(parts, count, parents)


def louvain(driver: Driver, key: int, start: Int32s | None) -> Hierarchy:
    """Run Algorithm 2. Above 64 nodes, then go back through the levels, as a V-cycle does.

    On a small graph, a level ends only when no node can gain.
    """
    is_small = driver.tuning.is_small(driver.first.level)
    descent = Descent(derive_key(key, 0), 0.0 if is_small else driver.tuning.louvain_tolerance)
    levels: dict[int, LevelState] = {}
    found = driver.descend(descent, start, levels)
    if not found.maps or driver.tuning.is_sequential(driver.first.level):
        return found
    refined = driver.ascend(descent, found, levels)
    with timed("quality"):
        score = score_labels(driver.backend, driver.first.level, driver.objective, refined)
    if score <= found.score:  # Separating the pairs of `cannot_link` can lose.
        return found
    return replace(found, score=score, refined=refined)
