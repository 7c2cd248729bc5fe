"""The one driver: the levels of Duo Louvain, refined or not, over any backend.

References
----------
Blondel, Guillaume, Lambiotte and Lefebvre (2008). Fast unfolding of communities in large networks.
Journal of Statistical Mechanics: Theory and Experiment, P10008.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Int32s
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.schedule import derive_key
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.checkpoint import Stage
from gpu_bipolar._common.progress import timed
from gpu_bipolar._communities.connected import connected_parts
from gpu_bipolar._communities.levels import Hierarchy, LevelState
from gpu_bipolar._communities.moving import Mover
from gpu_bipolar._communities.parting import kept_apart
from gpu_bipolar._communities.tuning import Tuning


class Descent(NamedTuple):
    """The settings of one way from the first level to the last."""

    key: int  # decides the order of the nodes
    tolerance: float  # see `Mover.move`
    refining: bool = False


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
    leiden: bool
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
        visited_levels: list[LevelState] | None = None,
    ) -> Hierarchy:
        """Move, refine and contract, until a level has nothing to merge.

        Each level that is contracted is also added to `visited_levels`.
        """
        maps: list[Int32s] = []
        state = self.first
        while state.level.size:
            skip_review = self._may_skip_review(state.level, start, descent)
            to_beat = self._score_to_beat(state, skip_review)
            grouping = self._move_and_refine(state, len(maps), descent, start, skip_review)
            coarser = self._contract(state, grouping)
            if coarser is not state and to_beat is not None and self._score(coarser) <= to_beat:
                grouping = self._move_and_refine(state, len(maps), descent, start, is_redo=True)
                coarser = self._contract(state, grouping)
            if coarser is state:
                break
            maps.append(self.backend.upload(grouping.labels))
            if visited_levels is not None:
                visited_levels.append(state)
            state = coarser.on_best_backend()
            start = grouping.parents
        return Hierarchy(maps, self._score(state), state)

    def _may_skip_review(self, level: Level, start: Int32s | None, descent: Descent) -> bool:
        """Tell whether a level's first sweeps may run without checking their gain."""
        if not self.tuning.skip_review:
            return False
        if start is not None or descent.refining:
            return False  # There is already a partition, which must not get worse.
        if self.tuning.is_small(level) or len(level.targets) <= level.size:
            return False  # Few nodes will move, so checking is cheap.
        # On a dense level, too many nodes join one community at once. Leiden refines later.
        return self.leiden or not self.tuning.is_dense(level)

    def _score_to_beat(self, state: LevelState, skip_review: bool) -> float | None:
        """Give the score that the next level must exceed, or this one is redone with reviews."""
        if not skip_review:
            return None  # Reviewed sweeps cannot lose.
        if self.leiden:
            return None  # Its later passes mend the draft.
        return self._score(state)

    def _move_and_refine(
        self,
        state: LevelState,
        depth: int,
        descent: Descent,
        start: Int32s | None,
        skip_review: bool = False,
        *,
        is_redo: bool = False,
    ) -> _Grouping:
        """Group the nodes of the level at that depth, or take the outcome from the checkpoint."""
        key = derive_key(descent.key, depth)

        def compute() -> _Grouping:
            with timed("move"):
                mover = self.mover(state, key)
                communities = self._move(mover, start, descent.tolerance, skip_review)
            if not descent.refining or communities.count == state.level.size:
                return communities
            with timed("refine"):
                return _refine(mover, communities.labels)

        name = f"level{depth}-{key:016x}"
        if is_redo:
            name += "-careful"  # as stored checkpoints spell it
        return self._kept(name, state, compute)

    def _move(
        self, mover: Mover, start: Int32s | None, tolerance: float, skip_review: bool
    ) -> _Grouping:
        """Run phase 1, and number the communities without gaps."""
        backend = mover.state.backend
        size = mover.state.level.size
        if start is not None:
            start = backend.upload(start)  # the level may have gone to the host
        # A node can be best off alone if it starts in a community, or the better ones are full.
        may_leave = self.leiden or start is not None or self.max_size is not None
        labels = mover.move(start, tolerance, may_leave=may_leave, skip_review=skip_review)
        labels, count = backend.renumber(labels, 2 * size if may_leave else size)
        if len(mover.state.apart):
            on_host = backend.download(labels)
            parted = kept_apart(mover.state, self.objective, on_host, self.max_size, mover.key)
            if parted is not on_host:
                labels, count = backend.renumber(backend.upload(parted), count + size)
        return _Grouping(labels, count)

    def _contract(self, state: LevelState, grouping: _Grouping) -> LevelState:
        """Give the next level, or this one itself if no nodes have merged."""
        if grouping.count == state.level.size:
            return state
        with timed("contract"):
            return state.contracted(grouping.labels, grouping.count)

    def _score(self, state: LevelState) -> float:
        with timed("quality"):
            return self.objective.score(state.backend, state.level)

    def _kept(self, name: str, state: LevelState, compute: Callable[[], _Grouping]) -> _Grouping:
        """Load a level's grouping from the checkpoint, or compute and save it."""
        backend = state.backend
        kept = self.stage.load(name)
        # An earlier release may have come by another way, to a level of another size.
        if kept is not None and len(kept[0]) == state.level.size:
            labels, *parents = (backend.upload(array.astype(np.int32)) for array in kept)
            return _Grouping(labels, int(kept[0].max()) + 1, *parents)
        grouping = compute()
        if self.stage.folder is not None:
            arrays = (grouping.labels, grouping.parents)
            self.stage.save(
                name, [backend.download(array) for array in arrays if array is not None]
            )
        return grouping


def _refine(mover: Mover, communities: Int32s) -> _Grouping:
    """Split the communities into connected parts, which become the next level's nodes."""
    backend, level, pinned, *_ = mover.state
    parts, count = backend.renumber(mover.refine(communities), level.size)
    if count == level.size:
        # No merge gains on its own, yet the level must shrink.
        parts = connected_parts(backend, [level], communities, pinned)
        return _Grouping(parts, int(parts.max()) + 1)
    first_nodes = backend.census(parts, count)[1]
    return _Grouping(parts, count, backend.compose(communities, first_nodes))


def louvain(driver: Driver, key: int, start: Int32s | None) -> Hierarchy:
    """Run Algorithm 2. On a small graph, a level ends only when no node can gain."""
    tolerance = driver.tuning.louvain_tolerance
    if driver.tuning.is_small(driver.first.level):
        tolerance = 0.0
    return driver.descend(Descent(derive_key(key, 0), tolerance), start)
