"""Arrays of labels: numbering and comparing them."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Bools, Floats, Ids, Int32s, Int64s, Integers
from cpu_fallback.contracts.backend import LabelKernels
from cpu_fallback.numpy_kernels.backend import HOST
from cpu_fallback.rows import offsets_of, run_starts
from gpu_bipolar._common.errors import InputError


class LabelledNodes:
    """What every result has. The reader of labels knows a result by this class."""

    labels: Int64s
    nodes: Ids


def largest_first(labels: Integers) -> Integers:
    """Renumber by falling size; equal sizes keep the order of their first nodes."""
    sizes = np.bincount(labels)
    first = np.full(len(sizes), len(labels))
    np.minimum.at(first, labels, np.arange(len(labels)))
    ranks = np.empty(len(sizes), np.int64)
    ranks[np.lexsort((first, -sizes))] = np.arange(len(sizes))
    return ranks[labels]


def encode(name: str, values: AnyArray) -> Integers:
    """Number values of any type from 0."""
    if values.dtype.kind == "i" and len(values):
        numbers = values.astype(np.int64, copy=False)
        if 0 <= numbers.min() <= numbers.max() < len(numbers):  # This spares a sort.
            return (np.cumsum(np.bincount(numbers) > 0) - 1).take(numbers)
    if values.dtype != object:
        return np.unique(values, return_inverse=True)[1]
    codes: dict[Hashable, int] = {}
    try:
        return np.array([codes.setdefault(value, len(codes)) for value in values], np.int64)
    except TypeError as error:
        raise InputError(f"{name} must hold one hashable label for each node ({error})") from error


def ranked(labels: Integers) -> tuple[Integers, Integers]:
    """Return labels from 0 with the largest first, and the given label of each such community."""
    ranks = largest_first(encode("labels", labels))
    ids = np.empty(ranks.max(initial=-1) + 1, np.int64)
    ids[ranks] = labels
    return ranks, ids


def pair_count(sizes: Integers) -> float:
    """Count the ordered pairs within groups of these sizes."""
    return float(int((sizes * (sizes - 1)).sum()))


class Contingency(NamedTuple):
    """The cells of two labellings' contingency table that are not empty, sorted; on the host."""

    keys: Int64s  # first << 32 | second
    counts: Int64s

    @classmethod
    def of(cls, first: Integers, second: Integers, backend: LabelKernels = HOST) -> "Contingency":
        return cls(*backend.contingency(first, second))

    @property
    def rows(self) -> Int64s:
        return self.keys >> 32

    @property
    def columns(self) -> Int64s:
        return self.keys & 0xFFFFFFFF

    @property
    def row_sums(self) -> Int64s:
        return np.bincount(self.rows, self.counts).astype(np.int64)

    @property
    def column_sums(self) -> Int64s:
        return np.bincount(self.columns, self.counts).astype(np.int64)

    def adjusted_rand_index(self) -> float:
        apart = pair_count(self.row_sums), pair_count(self.column_sums)
        size = int(self.counts.sum())
        chance = apart[0] * apart[1] / max(size * (size - 1.0), 1.0)
        room = sum(apart) / 2 - chance
        if not room:
            return 1.0
        return (pair_count(self.counts) - chance) / room

    def normalised_mutual_information(self) -> float:
        apart = entropy(self.row_sums) + entropy(self.column_sums)
        if apart == 0:
            return 1.0
        return min(max(2 * (apart - entropy(self.counts)) / apart, 0.0), 1.0)

    def jaccard_indices(self) -> Floats:
        """Return the Jaccard index of each cell's two communities."""
        together = self.row_sums[self.rows] + self.column_sums[self.columns]
        return self.counts / (together - self.counts)


def are_the_same(first: Integers, second: Integers) -> bool:
    """Return whether two labellings on the host differ only in their numbers."""
    return np.array_equal(largest_first(first), largest_first(second))


def common_parts(backend: LabelKernels, first: Int32s, second: Int32s) -> Int32s:
    """Return the intersections of two labellings' communities, largest first."""
    keys, _ = backend.contingency(first, second)
    return by_size(backend, backend.find_cells(first, second, keys))


def parents_of(backend: LabelKernels, coarse: Int32s, fine: Int32s) -> Int32s:
    """Return on the host, for each fine community, the coarse one that holds it."""
    first_nodes = backend.census(fine, int(fine.max()) + 1)[1]
    return backend.download(backend.compose(coarse, first_nodes))


def best_matches(backend: LabelKernels, first: Int32s, second: Int32s) -> Floats:
    """Return on the host each first community's highest Jaccard index with a second one."""
    table = Contingency.of(first, second, backend)
    return np.maximum.reduceat(table.jaccard_indices(), run_starts(table.rows))


def agreement(backend: LabelKernels, first: Int32s, second: Int32s) -> Floats:
    """Return for each node the Jaccard index of its two communities."""
    table = Contingency.of(first, second, backend)
    cells = backend.find_cells(first, second, table.keys)
    return backend.upload(table.jaccard_indices()).take(cells)


def entropy(sizes: Integers) -> float:
    shares = np.sort(sizes[sizes > 0]) / sizes.sum()
    return float(-(shares * np.log(shares)).sum())


def normalised_mutual_information(first: Integers, second: Integers) -> float:
    return Contingency.of(first, second).normalised_mutual_information()


def adjusted_rand_index(first: Int32s, second: Int32s, backend: LabelKernels = HOST) -> float:
    return Contingency.of(first, second, backend).adjusted_rand_index()


def renamed(labels: Integers, old: Integers, new: Integers) -> Integers:
    """Carry labels over from one numbering of the nodes' communities to another.

    A community that was split goes by its lowest new label. One that is gone, like -1, gives -1.
    """
    names = np.full(max(old.max(initial=0), labels.max(initial=0)) + 2, len(new))
    np.minimum.at(names, old, new)
    return np.where(names == len(new), -1, names)[labels]


def sizes_of(backend: LabelKernels, labels: Int32s) -> Integers:
    """Count each community's nodes. Only the counts come to the host."""
    return backend.count_members(labels)[0].astype(np.int64)


def pinned_communities(backend: LabelKernels, labels: Int32s, pinned: Int32s, count: int) -> Bools:
    """Mark on the host the communities that hold a pinned node."""
    is_pinned = np.zeros(count, bool)
    is_pinned[backend.download(backend.compose(labels, backend.upload(pinned)))] = True
    return is_pinned


def relabelled(backend: LabelKernels, names: Integers, labels: Int32s) -> Int32s:
    """Return ``names[labels]``, for names on the host and labels on a backend."""
    return backend.compose(backend.upload(names.astype(np.int32)), labels)


def by_size(backend: LabelKernels, labels: Int32s) -> Int32s:
    """Renumber labels on a backend by falling size, as `largest_first` does on the host."""
    sizes, firsts = backend.count_members(labels)
    count = len(sizes)
    ranks = np.empty(count, np.int32)
    ranks[np.argsort(firsts - (sizes.astype(np.int64) << 32))] = np.arange(count)
    return relabelled(backend, ranks, labels)


def as_sets(nodes: Ids, labels: Integers) -> list[set[Any]]:
    ordered = nodes[np.argsort(labels, kind="stable")].tolist()
    return [set(ordered[a:b]) for a, b in pairwise(offsets_of(np.bincount(labels)).tolist())]


def compacted(labels: Integers) -> tuple[Int32s, int]:
    """Close the gaps in labels on the host, and count them."""
    return HOST.renumber(labels.astype(np.int32, copy=False), int(labels.max(initial=0)) + 1)


def selection(is_chosen: Bools) -> Bools | slice:
    """Return an index for the marked items, which makes no copy where all are marked."""
    return slice(None) if is_chosen.all() else is_chosen


def label_of_each(groups: Integers, labels: Int32s) -> Int32s:
    """Return the label of each group, whose nodes all have the same."""
    by_group = np.zeros(groups.max() + 1, np.int32)
    by_group[groups] = labels
    return by_group
