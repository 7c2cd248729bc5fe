"""Pairs that must, or must not, share a community. All arrays are on the host."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Int32s, Int64s, Integers
from cpu_fallback.rows import best_of_rows, run_starts

_CELLS_PER_PAIR = 16  # The table then takes no more bytes than the pairs.


def pair_keys(first: Integers, second: Integers) -> Int64s:
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def are_among(keys: Int64s, ordered: Int64s) -> Bools:
    if not len(ordered):
        return np.zeros(len(keys), bool)
    return ordered.take(np.searchsorted(ordered, keys), mode="clip") == keys


@dataclass(frozen=True)
class Apart:
    """Pairs of nodes, or of communities, that may not be joined."""

    ends: Int64s  # two rows; NumPy would copy narrower ones for each use as an index

    def __len__(self) -> int:
        return self.ends.shape[1]

    def renamed(self, labels: Integers) -> "Apart":
        """Return the pairs of communities that these pairs of nodes keep apart."""
        ends = labels.astype(np.int64, copy=False).take(self.ends)
        count = int(labels.max(initial=0)) + 1
        if count * count > _CELLS_PER_PAIR * len(self):
            return Apart(ends)
        # Among few communities most pairs repeat, and a small table finds the distinct ones.
        is_listed = np.zeros(count * count, bool)
        is_listed[np.minimum(*ends) * count + np.maximum(*ends)] = True
        return Apart(np.array(np.divmod(np.flatnonzero(is_listed), count)))

    def broken(self, labels: Integers) -> Int64s:
        """Return the pairs that share a community."""
        first, second = labels.take(self.ends)
        return self.ends.take(np.flatnonzero(first == second), 1)

    def touching(self, is_chosen: Bools) -> "Apart":
        first, second = is_chosen.take(self.ends)
        return Apart(self.ends.take(np.flatnonzero(first | second), 1))

    @cached_property
    def _keys(self) -> Int64s:
        return np.sort(pair_keys(*self.ends))

    def forbids(self, first: Integers, second: Integers) -> Bools:
        return are_among(pair_keys(first, second), self._keys)

    def compatible(self, movers: Integers, targets: Integers, size: int) -> Bools:
        """Mark the moves that may be made at once: of a pair with one target, only the earlier."""
        is_kept = np.ones(len(movers), bool)
        if len(self):
            places = np.full(size, -1, np.int32)
            places[movers] = np.arange(len(movers))
            first, second = places.take(self.ends)
            both = (first >= 0) & (second >= 0)
            first = first[both]
            second = second[both]
            is_kept[np.maximum(first, second)[targets[first] == targets[second]]] = False
        return is_kept


NO_PAIRS = np.empty((2, 0), np.int32)
NOTHING_APART = Apart(NO_PAIRS.astype(np.int64))


class PairRules(NamedTuple):
    """`must_link` and `cannot_link` on the nodes of one level."""

    groups: Int32s | None = None  # by node, numbered by first node; those of one group are linked
    apart: Apart = NOTHING_APART

    @property
    def are_given(self) -> bool:
        return self.groups is not None or len(self.apart) > 0

    def groups_among(self, size: int) -> Int32s:
        """Return `groups`, or each node alone."""
        return np.arange(size, dtype=np.int32) if self.groups is None else self.groups

    def as_arrays(self) -> list[Integers]:
        """Return what a checkpoint knows the rules by; nothing if there are none."""
        if not self.are_given:
            return []
        return [self.links(), self.apart.ends]

    def links(self) -> Int32s:
        """Return two rows of ends that connect each group."""
        if self.groups is None:
            return NO_PAIRS
        nodes = np.arange(len(self.groups), dtype=np.int32)
        firsts = np.empty(self.groups.max() + 1, np.int32)
        firsts[self.groups[::-1]] = nodes[::-1]
        linked = np.flatnonzero(firsts[self.groups] != nodes)
        return np.array([linked, firsts[self.groups[linked]]], np.int32)

    def hold_in(self, labels: Integers) -> bool:
        first, second = labels.take(self.links())
        return bool((first == second).all()) and not self.apart.broken(labels).size

    def with_whole_groups(self, labels: Int32s, priorities: Integers) -> Int32s:
        """Relabel each split group with the label whose members' priorities add up to most."""
        if self.groups is None:
            return labels
        first, second = self.links()
        is_split = np.zeros(self.groups.max() + 1, bool)
        is_split[self.groups[first[labels[first] != labels[second]]]] = True
        nodes = np.flatnonzero(is_split[self.groups])
        if not len(nodes):
            return labels
        keys = self.groups[nodes].astype(np.int64) << 32 | labels[nodes]
        order = np.argsort(keys)
        starts = run_starts(keys[order])
        cells = keys[order[starts]]
        votes = np.add.reduceat(priorities[nodes[order]].astype(np.int64), starts)
        winners = cells[best_of_rows(cells >> 32, votes.astype(float))]
        chosen = np.empty(len(is_split), np.int32)
        chosen[winners >> 32] = winners & 0xFFFFFFFF
        labels = labels.copy()
        labels[nodes] = chosen[self.groups[nodes]]
        return labels

    def without_breaches(self, before: Int32s, after: Int32s, priorities: Integers) -> Int32s:
        """Undo the moves that break a rule. All rules must hold `before`."""
        after = self.with_whole_groups(after, priorities).copy()
        while True:
            first, second = self.apart.broken(after)
            if not len(first):
                return after
            returning = np.where(after[first] != before[first], first, second)
            if self.groups is not None:
                returning = np.flatnonzero(np.isin(self.groups, self.groups[returning]))
            after[returning] = before[returning]


NO_RULES = PairRules()
