"""Moves of a few nodes, chosen on the host from their rows alone.

The backends' sweeps visit whole levels. These serve where the work should follow the number of
nodes, and where a move needs more than a gain: that it breaks no pair, or that the gain is clear.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Floats, Int32s, Integers
from cpu_fallback.contracts.matrices import Level
from cpu_fallback.contracts.rules import derive_key, mix
from cpu_fallback.rows import (
    admitted,
    best_of_rows,
    neighbourhoods,
    offsets_of,
    segment_sums,
    sum_by_pair,
)
from gpu_bipolar._aggregation.objective import Objective
from gpu_bipolar._common.pair_rules import NOTHING_APART, Apart, are_among
from gpu_bipolar._communities.levels import LevelState

# The host holds the rows of at most so many nodes at a time, and about so many entries.
_NODES_PER_BATCH = 1 << 15
_ENTRIES_PER_BATCH = 1 << 19
_SUB_ROUNDS = 8
_MOST_SWEEPS = 12
# A move activates a neighbour that has this share of its strength in their edge.
_ACTIVATING_SHARE = 0.1


class Choices(NamedTuple):
    """By node: its best other community, and the terms of the score there and at home."""

    nodes: Integers
    targets: Integers
    links: Floats  # -inf for a node that has no other community to join
    penalties: Floats
    home_links: Floats
    home_penalties: Floats
    strengths: Floats  # the absolute weight of its row
    leaves: Bools  # it would be alone

    @property
    def gains(self) -> Floats:
        return (self.links - self.penalties) - (self.home_links - self.home_penalties)


def any_gain(choices: Choices) -> Bools:
    return choices.gains > 0


def _transfer(
    totals: Integers, amounts: Integers | int, givers: Integers, takers: Integers
) -> None:
    np.subtract.at(totals, givers, amounts)
    np.add.at(totals, takers, amounts)


class HostMover:
    """Holds the labels of one level. Node i may found the empty community ``count + i``."""

    def __init__(
        self,
        state: LevelState,
        objective: Objective,
        labels: Int32s,
        max_size: int | None,
        key: int,
    ) -> None:
        backend = state.backend
        size = state.level.size
        self.labels = labels.astype(np.int32)
        self._state = state
        self._objective = objective
        self._key = key
        fitting = _ENTRIES_PER_BATCH * size // max(len(state.level.targets), 1)
        self._batch = max(min(fitting, _NODES_PER_BATCH), 1)
        self._count = int(labels.max()) + 1
        totals = backend.sum_masses(state.level.masses, backend.upload(self.labels), self._count)
        self._masses, totals, pinned = backend.download_all(
            [state.level.masses, totals, state.pinned]
        )
        self._totals = np.zeros((self._count + size, totals.shape[1]), np.int64)
        self._totals[: self._count] = totals
        self._members = np.bincount(self.labels, minlength=len(self._totals))
        self.is_pinned = np.zeros(size, bool)
        self.is_pinned[pinned] = True
        self._was_visited = np.zeros(size, bool)
        self._apart = NOTHING_APART  # the pairs of those nodes
        self._room = None
        if max_size is not None:
            self._sizes = backend.download(state.sizes)
            filled = np.bincount(self.labels, self._sizes, len(self._totals))
            self._room = max_size - filled.astype(np.int64)

    def _penalties(self, nodes: Integers, totals: Integers) -> Floats:
        return self._objective.coupling(
            self._masses.take(nodes, 0).astype(float), totals.astype(float)
        )

    def _are_allowed(self, nodes: Integers, targets: Integers, apart: Apart) -> Bools:
        is_allowed = np.ones(len(nodes), bool)
        if self._room is not None:
            is_allowed &= self._room[targets] >= self._sizes[nodes]
        if len(apart):
            ends = apart.ends
            forbidden = np.sort((ends << 32 | self.labels.take(ends[::-1])).ravel())
            is_allowed &= ~are_among(nodes << 32 | targets, forbidden)
        return is_allowed

    def _choose(self, rows: Level, places: Integers, nodes: Integers, apart: Apart) -> Choices:
        """Score the options of some nodes, whose rows are at those places."""
        owners, neighbours, weights, edges = neighbourhoods(rows, places)
        lengths = rows.ends[places] - rows.starts[places]
        bounds = offsets_of(lengths)
        homes = self.labels[nodes]
        options = self.labels.take(neighbours)
        is_home = options == np.repeat(homes, lengths)
        outside = np.flatnonzero(~is_home)
        is_home &= neighbours != np.repeat(nodes.astype(np.int32), lengths)
        home_links = segment_sums(weights * is_home, bounds).astype(float)
        home_penalties = self._penalties(nodes, self._totals[homes] - self._masses[nodes])
        strengths = segment_sums(np.abs(weights), bounds).astype(float)

        owners, options, links, edges = sum_by_pair(
            owners.take(outside), options.take(outside), weights.take(outside), edges.take(outside)
        )
        penalties = self._penalties(nodes.take(owners), self._totals.take(options, 0))
        # Being alone scores 0, so a community that scores less is no option.
        kept = np.flatnonzero(edges & (links >= penalties))
        kept = kept[self._are_allowed(nodes[owners[kept]], options[kept], apart)]
        winners = kept[best_of_rows(owners[kept], links[kept] - penalties[kept])]
        choosing = owners[winners]
        targets = homes.astype(np.int64)
        targets[choosing] = options[winners]
        best_links = np.full(len(nodes), -np.inf)
        best_links[choosing] = links[winners]
        best_penalties = np.zeros(len(nodes))
        best_penalties[choosing] = penalties[winners]

        spare = self._count + nodes
        leaves = (best_links < best_penalties) & (self._members[spare] == 0)
        leaves &= self._members[homes] > 1
        targets[leaves] = spare[leaves]
        best_links[leaves] = 0
        best_penalties[leaves] = 0
        return Choices(
            nodes,
            targets,
            best_links,
            best_penalties,
            home_links,
            home_penalties,
            strengths,
            leaves,
        )

    def choices_of(self, nodes: Integers, apart: Apart) -> Choices:
        """Score the options of some ascending nodes, a batch at a time."""
        found = []
        for batch in np.array_split(nodes.astype(np.int64), len(nodes) // self._batch + 1):
            rows = self._state.backend.fetch_rows(self._state.level, batch)
            found.append(self._choose(rows, np.arange(len(batch)), batch, self._of(batch, apart)))
        return Choices(*map(np.concatenate, zip(*found, strict=True)))

    def _of(self, nodes: Integers, apart: Apart) -> Apart:
        if not len(apart):
            return apart
        is_chosen = np.zeros(len(self.labels), bool)
        is_chosen[nodes] = True
        return apart.touching(is_chosen)

    def _relocate(self, nodes: Integers, targets: Integers) -> None:
        origins = self.labels[nodes]
        self.labels[nodes] = targets
        _transfer(self._members, 1, origins, targets)
        _transfer(self._totals, self._masses[nodes], origins, targets)
        if self._room is not None:
            _transfer(self._room, self._sizes[nodes], targets, origins)

    def isolate(self, nodes: Integers) -> Integers:
        """Put some ascending nodes alone, and return the neighbours that this activates."""
        self._relocate(nodes, self._count + nodes)
        rows = self._state.backend.fetch_rows(self._state.level, nodes)
        return self._woken(rows, np.arange(len(nodes)), nodes)

    def _woken(self, rows: Level, places: Integers, movers: Integers) -> Integers:
        owners, neighbours, weights, _ = neighbourhoods(rows, places)
        is_woken = np.abs(weights) >= _ACTIVATING_SHARE * self._masses[neighbours, 0]
        # A friend that is left behind, or an enemy that is joined, may now want to go.
        is_woken &= (self.labels[neighbours] == self.labels[movers][owners]) == (weights < 0)
        return neighbours[is_woken]

    def _sub_round(
        self,
        rows: Level,
        places: Integers,
        nodes: Integers,
        apart: Apart,
        accepts: Callable[[Choices], Bools],
    ) -> Integers:
        """Move the nodes that still want to, all at once. Give those to visit again."""
        apart = self._of(nodes, apart)
        choices = self._choose(rows, places, nodes, apart)
        wanting = np.flatnonzero(accepts(choices))
        moving = wanting[
            apart.compatible(nodes[wanting], choices.targets[wanting], len(self.labels))
        ]
        if self._room is not None:
            targets = choices.targets[moving]
            moving = moving[admitted(targets, self._sizes[nodes[moving]], self._room[targets])]
        self._relocate(nodes[moving], choices.targets[moving])
        return np.append(nodes[wanting], self._woken(rows, places[moving], nodes[moving]))

    def _sweep(self, nodes: Integers, key: int, accepts: Callable[[Choices], Bools]) -> Integers:
        # Most sweeps visit no new node, and spare this pass over the pairs.
        if not self._was_visited[nodes].all():
            self._was_visited[nodes] = True
            self._apart = self._state.apart.touching(self._was_visited)
        wanting = nodes[accepts(self.choices_of(nodes, self._apart))]
        apart = self._of(wanting, self._apart)
        again = [wanting[:0]]
        for batch in np.array_split(wanting, len(wanting) // self._batch + 1):
            if not len(batch):
                continue
            rows = self._state.backend.fetch_rows(self._state.level, batch)
            order = np.argsort(mix(batch.astype(np.uint64) + np.uint64(key)))
            for places in np.array_split(order, min(len(batch), _SUB_ROUNDS)):
                again.append(self._sub_round(rows, places, batch[places], apart, accepts))
        return np.concatenate(again)

    def move(
        self,
        nodes: Integers,
        accepts: Callable[[Choices], Bools] = any_gain,
        may_wake: Bools | None = None,
    ) -> None:
        """Move some nodes, and those that their moves activate, while `accepts` allows any move."""
        for number in range(_MOST_SWEEPS):
            nodes = np.unique(nodes[~self.is_pinned[nodes]]).astype(np.int64)
            if may_wake is not None:
                nodes = nodes[may_wake[nodes]]
            if not len(nodes):
                return
            nodes = self._sweep(nodes, derive_key(self._key, number), accepts)
