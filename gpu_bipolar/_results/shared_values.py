"""The values of a table of events that hold a community together."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from cpu_fallback.contracts.arrays import Bools, Floats, Integers
from gpu_bipolar._results.cohesion import by_centrality
from gpu_bipolar._results.record import Record

_NAMED_VALUES = 3


class _Cells(NamedTuple):
    """Each pair of a value and a community in which at least two nodes have it."""

    sources: Integers
    values: Integers
    communities: Integers
    inside: Integers  # the nodes there that have the value
    holders: Integers  # all nodes that have it

    @property
    def weights(self) -> Floats:
        """The weight that the value gives to the pairs inside the community."""
        return self.inside * (self.inside - 1.0) / (self.holders - 1) / 2

    def where(self, chosen: Bools | Integers) -> "_Cells":
        return _Cells(*(column[chosen] for column in self))


def _cells(part: Record, labels: Integers) -> _Cells:
    found = []
    for at, (_, shared, places) in enumerate(part._shared):
        holders = shared.holders
        entries = np.ones(holders.nnz, np.int32), labels[places[holders.indices]], holders.indptr
        table = sparse.csr_array(entries, (holders.shape[0], labels.max(initial=0) + 1), copy=True)
        table.sum_duplicates()
        cells = table.tocoo()
        sizes = np.diff(holders.indptr)[cells.row]
        columns = np.array([np.full(cells.nnz, at), cells.row, cells.col, cells.data, sizes])
        found.append(columns[:, cells.data > 1])
    return _Cells(*np.hstack(found))


class Bonds:
    """How the shared values join the members of each community."""

    def __init__(self, part: Record, labels: Integers) -> None:
        self._shared = part._shared
        self._cells = _cells(part, labels)
        self._count = int(labels.max(initial=-1)) + 1

    def weights(self) -> Floats:
        """Return by community the weight that all values give to its pairs."""
        return np.bincount(self._cells.communities, self._cells.weights, self._count).astype(float)

    def names(self, wanted: Integers) -> list[list[str]]:
        """Name the values that give most weight to each of some communities."""
        cells = self._cells.where(np.isin(self._cells.communities, wanted))
        order, ranks = by_centrality(cells.communities, cells.weights)
        cells = cells.where(order[ranks < _NAMED_VALUES])
        titles = np.empty(len(cells.values), object)
        for at, (name, shared, _) in enumerate(self._shared):
            values = shared.values.take(cells.values[cells.sources == at]).tolist()
            titles[cells.sources == at] = [f"{name} = {value}" for value in values]
        names: dict[int, list[str]] = {community: [] for community in wanted.tolist()}
        counts = cells.communities.tolist(), cells.inside.tolist(), cells.holders.tolist()
        for title, community, inside, holders in zip(titles, *counts, strict=True):
            names[community].append(f"{title}: {inside:,} here and {holders - inside:,} elsewhere")
        return list(names.values())


def values_shared_with(
    part: Record, source: str, node: int, is_there: Bools
) -> list[tuple[object, int]] | None:
    """List a node's values that some nodes have too, and how many. None for another source."""
    for name, shared, places in part._shared:
        if name == source:
            is_own = places == node
            values = np.flatnonzero(shared.holders @ is_own)
            holders = shared.holders[values]
            partners = holders @ (is_there[places] & ~is_own).astype(np.int64)
            order = np.argsort(-partners / (np.diff(holders.indptr) - 1), kind="stable")
            order = order[partners[order] > 0][:_NAMED_VALUES]
            named = shared.values.take(values[order]).tolist()
            return list(zip(named, partners[order].tolist(), strict=True))
    return None
