"""Update a state from the rows near its changes, and keep its totals exact."""

from dataclasses import dataclass, field

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Int64s, Integers
from cpu_fallback.contracts.matrices import Csr
from cpu_fallback.rows import neighbourhoods, run_starts
from gpu_bipolar._common.labels import compacted
from gpu_bipolar._communities.updating import (
    DUE_SHARE,
    MOST_COUNTED_EDGES,
    Changes,
    Updater,
    updated,
)
from gpu_bipolar._results.aligning import match_communities
from gpu_bipolar._results.events import lineage_of
from gpu_bipolar._state.contents import Totals
from gpu_bipolar._state.layers import StoredLayer
from gpu_bipolar._state.region import FixedTheta, Region, region_of

_MOST_ROUNDS = 4  # Each visits the neighbours of the nodes that the last one moved.
# Communities that lost an edge are read whole, to see if they fell apart: the smallest first, up to
# so many nodes and one more for each touched node.
_CHECKED_NODES = 1 << 12
_NEVER_DUE = 1 << 40  # the edges that a pinned rest counts as


@dataclass
class NearbyUpdate:
    theta: FixedTheta
    has_unchecked_pieces: bool = False  # A community lost an edge, and was too large to read.
    _origins: list[Int64s] = field(default_factory=list)  # rows of nodes that moved, and from where

    def __post_init__(self) -> None:
        self._state = self.theta.state
        self._known = len(self._state.slots)  # The nodes from here on are new.
        self._was_alive = self._state.totals.sizes > 0

    def _add_slots(self, count: int) -> Int32s:
        totals = self._state.totals
        grown = (
            np.concatenate([part, np.zeros((count, *part.shape[1:]), np.int64)]) for part in totals
        )
        self._state.totals = Totals(*grown)
        self._state.totals.ids[len(totals.ids) :] = -1
        return np.arange(len(totals.ids), len(totals.ids) + count, dtype=np.int32)

    def _admit_new_nodes(self) -> None:
        """Put each new node alone."""
        state = self._state
        slots = self._add_slots(len(state.nodes) - self._known)
        if len(slots):
            state.totals.sizes[slots] = state.totals.counted[slots] = 1
            state.slots = np.append(state.slots, slots)

    def _tally(self, before: list[StoredLayer], keys: Int64s) -> tuple[Integers, Integers]:
        """Bring the totals up to date. Return the touched nodes, and the slots that lost weight."""
        state = self._state
        starts = run_starts(keys >> 32)
        touched = keys[starts] >> 32
        offsets = np.append(starts, len(keys))
        columns = (keys & 0xFFFFFFFF).astype(np.int32)
        homes = state.slots[touched]
        inside = []
        for sign, layers in ((-1, before), (1, state.layers)):
            rows = [Csr(offsets, columns, layer.at(keys).weights) for layer in layers]
            level = self.theta.rows_of_m(rows)
            owners, neighbours, weights, _ = neighbourhoods(level, np.arange(level.size))
            inside.append(np.zeros(len(touched), np.int64))
            np.add.at(inside[-1], owners, weights * (state.slots[neighbours] == homes[owners]))
            np.add.at(state.totals.masses[:, :2], homes, sign * level.masses)
        state.facts.inside += int((inside[1] - inside[0]).sum())
        state.facts.changed_weight += float(np.abs(weights).sum(dtype=float))
        np.add.at(state.totals.pending, homes, np.minimum(np.diff(offsets), MOST_COUNTED_EDGES))
        return touched, np.unique(homes[inside[1] < inside[0]])

    def _with_whole_communities(self, touched: Integers, weakened: Integers) -> Integers:
        """Add the members of the communities that are due, or that may have fallen apart."""
        totals = self._state.totals
        is_whole = np.zeros(len(totals.ids), bool)
        homes = self._state.slots[touched]
        is_whole[homes] = totals.pending[homes] >= DUE_SHARE * totals.counted[homes]
        weakened = weakened[np.argsort(totals.sizes[weakened], kind="stable")]
        is_affordable = np.cumsum(totals.sizes[weakened]) <= _CHECKED_NODES + len(touched)
        is_whole[weakened[is_affordable]] = True
        self.has_unchecked_pieces |= not is_whole[weakened].all()
        if np.array_equal(
            totals.sizes[is_whole], np.bincount(homes, minlength=len(is_whole))[is_whole]
        ):
            return touched  # This spares a pass over all nodes.
        return np.union1d(touched, np.flatnonzero(is_whole.take(self._state.slots)))

    def _changes(self, region: Region, touched: Integers, has_losses: bool) -> Changes:
        """Describe the region so that only a community which lies whole in it can be due."""
        totals = self._state.totals
        count = len(region.free)
        counted = np.full(len(region.slots), _NEVER_DUE)
        counted[:count] = np.minimum(region.rows.ends - region.rows.starts, MOST_COUNTED_EDGES)
        is_due = totals.pending[region.slots] >= DUE_SHARE * totals.counted[region.slots]
        is_new, is_touched = np.zeros((2, len(counted)), bool)
        is_new[:count] = region.free >= self._known
        is_touched[np.searchsorted(region.free, touched)] = True
        pending = np.where(counted == _NEVER_DUE, 0, counted * is_due)
        return Changes(is_new, is_touched, pending, counted, True, has_losses)

    def _slots_for(self, region: Region, labels: Int32s) -> Int32s:
        """Return each community's slot. The rest of an earlier community keeps its own."""
        count = len(region.free)
        slots = np.full(labels.max() + 1, -1, np.int32)
        slots[labels[count:]] = region.slots[count:]
        is_open = (slots[labels] < 0) & ~np.isin(region.slots, region.slots[count:])
        is_open &= self._state.totals.ids[region.slots] >= 0
        if is_open.any():
            matches = match_communities(labels[is_open], region.slots[is_open], len(slots))
            slots[matches >= 0] = matches[matches >= 0]
        slots[slots < 0] = self._add_slots(int(np.count_nonzero(slots < 0)))
        return slots

    def _adopt(self, region: Region, slots: Int32s, counted: Int64s, was_due: Bools) -> Integers:
        """Move the region's nodes in the state. Return the places of those that moved."""
        state = self._state
        totals = state.totals
        backend = self.theta.backend
        moved = np.flatnonzero(slots != region.slots)
        if len(moved):
            level = region.problem.level
            before, after = (backend.inside_weights(level, one) for one in (region.slots, slots))
            state.facts.inside += int((after - before).sum())
        for sign, places in ((-1, region.slots[moved]), (1, slots[moved])):
            np.add.at(totals.masses, places, sign * region.masses[moved])
            np.add.at(totals.counted, places, sign * counted[moved])
        np.maximum(totals.counted, totals.sizes, out=totals.counted)
        totals.pending[slots[was_due]] = 0
        state.slots[region.free[moved]] = slots[moved]
        self._origins.append(np.array([region.free[moved], region.slots[moved]]))
        return moved

    def _round(self, touched: Integers, weakened: Integers) -> tuple[Integers, Integers]:
        """Run the updater around some nodes. Return what the next round is to look at."""
        region = region_of(self.theta, self._with_whole_communities(touched, weakened))
        changes = self._changes(region, touched, bool(len(weakened)))
        pinned = np.arange(len(region.free), len(region.slots), dtype=np.int32)
        options = self._state.options
        updater = Updater(region.problem, options, pinned, changes, self.theta.scales.entries)
        labels, was_due = updated(updater, compacted(region.slots)[0])
        slots = self._slots_for(region, labels)[labels]
        moved = self._adopt(region, slots, changes.counted_edges, was_due)
        owners, neighbours, _, _ = neighbourhoods(region.rows, moved)
        is_left_behind = self._state.slots[neighbours] == region.slots[moved][owners]
        active = np.unique(neighbours[is_left_behind]).astype(np.int64)
        return active, np.unique(self._state.slots[active])

    def _name_communities(self) -> None:
        """Number the new communities, and record what happened in the state's result."""
        state = self._state
        ids, sizes = state.totals.ids, state.totals.sizes
        result = state.facts.result
        born = np.flatnonzero((ids < 0) & (sizes > 0))
        born = born[np.argsort(-sizes[born], kind="stable")]
        ids[born] = result["unused_id"] + np.arange(len(born))
        earlier = len(self._was_alive)
        deaths = np.sort(ids[:earlier][self._was_alive & (sizes[:earlier] == 0)]).tolist()

        nodes, origins = np.hstack([np.empty((2, 0), np.int64), *self._origins])
        nodes, firsts = np.unique(nodes, return_index=True)
        new_nodes = np.arange(self._known, len(state.slots))
        state.reslotted = np.unique(np.concatenate([state.reslotted, nodes, new_nodes]))
        has_moved = (nodes < self._known) & (state.slots[nodes] != origins[firsts])
        state.moves = np.array([nodes[has_moved], ids[origins[firsts][has_moved]]])
        births = dict(zip(ids[born].tolist(), sizes[born].tolist(), strict=True))
        lineage = lineage_of(state.moves[1], ids[state.slots[state.moves[0]]], births, deaths)
        result |= {"births": list(births), "deaths": deaths, "lineage": lineage}
        result |= {"unused_id": result["unused_id"] + len(born), "quality": self.theta.quality()}

    def run(self, before: list[StoredLayer], keys: Int64s) -> int:
        """Follow the change of some sorted pairs. Return the number of their nodes."""
        self._admit_new_nodes()
        touched = weakened = keys
        if len(keys):
            touched, weakened = self._tally(before, keys)
        count = len(touched)
        for _ in range(_MOST_ROUNDS):
            if len(touched):
                touched, weakened = self._round(touched, weakened)
        self.has_unchecked_pieces |= bool(len(weakened))
        self._name_communities()
        return count
