"""Bring communities up to date, with work and moves that follow the change in the data.

1. The nodes whose edges have changed move, if that gains clearly. New nodes move for any gain.
2. A community in which enough changes have added up is reclustered. A new run on its nodes proposes
   parts, which move like nodes. Then such communities may merge.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from cpu_fallback.components import components
from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Int64s, Integers
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.labels import Contingency, compacted, label_of_each
from gpu_bipolar._common.options import Options
from gpu_bipolar._common.pair_rules import PairRules
from gpu_bipolar._common.progress import timed
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._communities.connected import connected_parts, quotient
from gpu_bipolar._communities.host_moves import Choices, HostMover
from gpu_bipolar._communities.levels import LevelState, score_labels
from gpu_bipolar._communities.moving import Mover
from gpu_bipolar._communities.restarts import labels_of_run
from gpu_bipolar._communities.separating import first_state

# A gain is clear if it is this share of the mover's weight, or so many deviations of its edges.
# Origin: shares of 0.01, 0.03 and 0.1 were tried on the replay of `benchmarks.updates`. Lower ones
# keep closer to a new run's quality, for more moves. The deviations are the usual three.
_CLEAR_SHARE = 0.02
_CLEAR_DEVIATIONS = 3.0
_SURE_SHARE = 0.1  # Without checksums, it takes both this share and the deviations.
# A part may also leave if it has under this share of the edges that chance gives.
_LOOSE_SHARE = 0.5
# A community is reclustered once its changes are this share of its edges. A node counts with at
# most so many edges, since a checksum tells only that some have changed.
DUE_SHARE = 0.05
MOST_COUNTED_EDGES = 10
_MOST_MERGE_ROUNDS = 8  # Origin: a limit for rare inputs.


class Changes(NamedTuple):
    """By node, on the host."""

    is_new: Bools
    is_touched: Bools  # its edges have changed, or may have
    pending: Int64s  # changes since its community was last reclustered, with the present ones
    counted_edges: Int64s
    are_known: bool  # If not, every node counts as touched, and only a surer gain moves it.
    has_losses: bool  # some edge is gone, so a community may be in pieces


def score_on_host(problem: Problem, labels: Int32s) -> float:
    backend = problem.backend
    return score_labels(backend, problem.level, problem.objective, backend.upload(labels))


def quality_on_host(problem: Problem, labels: Int32s) -> float:
    return problem.objective.quality(score_on_host(problem, labels))


@dataclass
class Updater:
    """All labels that enter or leave it are on the host, and keep the rules, pins and sizes."""

    problem: Problem
    options: Options
    pinned: Int32s
    changes: Changes
    entries: int | None = None  # of M, if the problem holds only a part of it

    def __post_init__(self) -> None:
        self._backend = self.problem.backend
        state = first_state(self.problem, self.options.max_size)
        self._first = state._replace(pinned=self._backend.upload(self.pinned))
        self._mean_weight = self.problem.objective.magnitude / max(
            self.entries or len(self.problem.level.targets), 1
        )

    def _is_clear(self, is_new: Bools, choices: Choices) -> Bools:
        gains = choices.gains
        terms = choices.links, choices.penalties, choices.home_links, choices.home_penalties
        by_chance = _CLEAR_DEVIATIONS * np.sqrt(self._mean_weight * sum(map(np.abs, terms)))
        is_loose = choices.leaves & (choices.home_links < _LOOSE_SHARE * choices.home_penalties)
        if self.changes.are_known:
            least = np.minimum(by_chance, _CLEAR_SHARE * choices.strengths)
            least[is_loose] = 0
        else:
            least = np.maximum(by_chance, _SURE_SHARE * choices.strengths)
            least[is_loose] = by_chance[is_loose]
        least[is_new[choices.nodes]] = 0
        return gains > least

    def _restless(self, state: LevelState, labels: Int32s, nodes: Integers, key: int) -> Int32s:
        """Let the backend find those of many nodes that gain at all."""
        backend = self._backend
        start, communities = backend.renumber(backend.upload(labels), int(labels.max()) + 1)
        if self.problem.objective_name != "modularity":  # There, hardly any node is best alone.
            communities = 2 * state.level.size
        mover = Mover(state, self.problem.objective, current_tuning(), key, None, 1.0)
        return mover.restless(start, backend.upload(nodes.astype(np.int32)), communities)

    def _moved(
        self,
        state: LevelState,
        labels: Int32s,
        nodes: Integers,
        is_new: Bools,
        may_wake: Bools | None = None,
    ) -> Int32s:
        if not len(nodes):
            return labels
        key = derive_key(self.options.seed, state.level.size)
        if len(nodes) > current_tuning().screened_nodes:
            nodes = self._restless(state, labels, nodes, key)
        mover = HostMover(state, self.problem.objective, labels, self.options.max_size, key)
        mover.move(nodes, partial(self._is_clear, is_new), may_wake)
        return mover.labels

    @timed("move")
    def move_nodes(self, labels: Int32s, is_visited: Bools, *, wakes: bool = True) -> Int32s:
        """Move some nodes, and unless told otherwise those that their moves activate."""
        groups = self.problem.rules.groups
        state = self._first
        is_new = self.changes.is_new
        if groups is None or not is_visited.any():
            may_wake = None if wakes else is_visited
            return self._moved(state, labels, np.flatnonzero(is_visited), is_new, may_wake)
        state = state.contracted(self._backend.upload(groups), int(groups.max()) + 1)
        is_visited = _any_by(groups, is_visited)
        nodes = np.flatnonzero(is_visited)
        may_wake = None if wakes else is_visited
        moved = self._moved(
            state, label_of_each(groups, labels), nodes, ~_any_by(groups, ~is_new), may_wake
        )
        return moved[groups]

    def clearly_misplaced(self, labels: Int32s) -> Bools:
        return self.move_nodes(labels, self.changes.is_touched) != labels

    def due_nodes(self, labels: Int32s) -> Bools:
        """Mark the nodes whose communities are to be reclustered."""
        changed = np.flatnonzero(self.changes.pending != 0)
        edges = np.bincount(labels, self.changes.counted_edges)
        pending = np.bincount(labels[changed], self.changes.pending[changed], len(edges))
        is_due = (pending >= DUE_SHARE * edges) & (edges > 0)
        if not is_due.any():
            return np.zeros(len(labels), bool)
        return (is_due & _any_by(labels, self.changes.is_touched)).take(labels)

    def _proposed_parts(self, labels: Int32s, is_due: Bools) -> tuple[LevelState, Int32s]:
        """Return a level with a node for each part of a due community, and for each other one."""
        backend = self._backend
        size = len(labels)
        units = self.problem.rules.groups_among(size)
        units, count = compacted(np.where(is_due, units, size + labels))
        state = self._first
        if count < size:
            state = state.contracted(backend.upload(units), count)
        else:
            units = np.arange(size, dtype=np.int32)
        problem = replace(self.problem, level=state.level, rules=PairRules(None, state.apart))
        options = Options(method=self.options.method, seed=self.options.seed)
        proposed = backend.download(labels_of_run(problem, options))
        cells = proposed.astype(np.int64) << 32 | label_of_each(units, labels)
        parts = np.unique(cells, return_inverse=True)[1].astype(np.int32)
        return state.contracted(backend.upload(parts), int(parts.max()) + 1), parts[units]

    @timed("recluster")
    def recluster(self, labels: Int32s, is_due: Bools) -> Int32s:
        """Let the parts of the due communities move or leave, and then those communities merge."""
        if not is_due.any():
            return labels
        state, parts = self._proposed_parts(labels, is_due)
        homes = label_of_each(parts, labels)
        is_due = _any_by(parts, is_due)
        is_new = ~_any_by(parts, ~self.changes.is_new)
        for number in range(_MOST_MERGE_ROUNDS):
            homes = self._moved(state, homes, np.flatnonzero(is_due), is_new, may_wake=is_due)
            homes, count = compacted(homes)
            parts = homes[parts]
            if count == state.level.size and number:
                break
            state = state.contracted(self._backend.upload(homes), count)
            is_due = _any_by(homes, is_due)
            is_new = ~_any_by(homes, ~is_new)
            homes = np.arange(count, dtype=np.int32)
        return parts

    def _scores_by_community(self, labels: Int32s) -> tuple[Floats, Floats]:
        """Return each community's term of the objective, and the weight inside it."""
        graph = quotient(self._backend, self.problem.level, self._backend.upload(labels))
        inside = graph.inside()
        return inside - self.problem.objective.coupling(graph.masses, graph.masses), np.abs(inside)

    def with_sure_gains(self, labels: Int32s, proposed: Integers) -> Int32s:
        """Take from a new run each split, merge or exchange that gains much per moved node."""
        after = proposed.astype(np.int32)
        count = int(labels.max()) + 1
        events = components(count + int(after.max()) + 1, np.array([labels, count + after]))
        (before, weights), (new, new_weights) = map(self._scores_by_community, (labels, after))
        gains = np.bincount(events, np.append(-before, new))
        table = Contingency.of(labels, after)
        # The smaller part of a split moves, and so does the smaller part of a merger.
        staying = np.zeros(len(events))
        np.maximum.at(
            staying, np.append(table.rows, count + table.columns), np.tile(table.counts, 2)
        )
        kept = np.minimum(
            *(
                np.bincount(events[side], staying[side])
                for side in (slice(count), slice(count, None))
            )
        )
        moved_share = 1 - kept / np.bincount(events[labels])
        stakes = moved_share * np.bincount(events, np.append(weights, new_weights)) / 2
        is_taken = gains > _SURE_SHARE * stakes
        return compacted(np.where(is_taken[events[labels]], count + after, labels))[0]

    def connected(self, labels: Int32s, is_unsettled: Bools) -> Int32s:
        """Split those communities into their connected parts that have an unsettled node."""
        if not is_unsettled.any():
            return labels
        backend = self._backend
        on_backend = backend.upload(labels)
        levels = [self.problem.level]
        parts = connected_parts(backend, levels, on_backend, self._first.pinned, self.problem.rules)
        is_checked = _any_by(labels, is_unsettled)[labels]
        return compacted(np.where(is_checked, backend.download(parts), len(labels) + labels))[0]


def _any_by(groups: Integers, flags: Bools) -> Bools:
    by_group = np.zeros(groups.max() + 1, bool)
    by_group[groups[flags]] = True
    return by_group


def updated(updater: Updater, start: Int32s) -> tuple[Int32s, Bools]:
    """Update the communities of `cluster`; also mark the nodes whose community was reclustered."""
    changes = updater.changes
    if not changes.is_touched.any():
        return start, changes.is_touched
    labels = updater.move_nodes(start, changes.is_touched)
    is_due = updater.due_nodes(labels)
    has_losses = changes.has_losses or bool(((labels != start) & ~changes.is_new).any())
    if is_due.any():
        labels = updater.move_nodes(updater.recluster(labels, is_due), is_due)
    options = updater.options
    # Leiden's communities are connected, unless polish has placed their nodes.
    if options.method == "leiden" and not options.polish:
        if has_losses or is_due.any():
            labels = updater.connected(labels, np.ones(len(labels), bool))
    elif changes.has_losses and changes.are_known and not options.polish:
        labels = updater.connected(labels, changes.is_touched)
    return compacted(labels)[0], is_due
