"""The layers of a state: symmetric matrices, and the pairs that have changed since."""

from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import Bools, Bytes, Floats, Ids, Int64s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.matrices import Csr, Formula
from cpu_fallback.rows import offsets_of, row_entries
from gpu_bipolar._inputs.align import padded
from gpu_bipolar._inputs.multiplex import Layer, Role
from gpu_bipolar._inputs.symmetrise import checked

# The bits of `directions` say that a list had the pair as (row, column), and as (column, row).
_BOTH_WAYS = 3
# The sum of both directions, and which of them are stored.
_BOTH_DIRECTIONS = Formula(lambda _, x: ([x[0] + x[1], x[2] + x[3] * 2.0], None))


class PairWeights(NamedTuple):
    """Entries of a symmetric layer, sorted. One that has neither weight nor direction is absent."""

    keys: Int64s  # row << 32 | column
    weights: Floats
    # The two directions of a list are averaged, so a later row must know which there were.
    directions: Bytes

    @property
    def rows(self) -> Int64s:
        return self.keys >> 32

    @property
    def columns(self) -> Int64s:
        return self.keys & 0xFFFFFFFF

    @property
    def is_present(self) -> Bools:
        return (self.weights != 0) | (self.directions != 0)

    def where(self, chosen: Bools | Integers) -> "PairWeights":
        return PairWeights(self.keys[chosen], self.weights[chosen], self.directions[chosen])

    def overlaid(self, newer: "PairWeights") -> "PairWeights":
        """Return the entries of both. Where both have a pair, the newer one counts."""
        both = PairWeights(
            np.append(self.keys, newer.keys),
            np.append(self.weights, newer.weights),
            np.append(self.directions, newer.directions),
        )
        order = np.argsort(both.keys, kind="stable")
        return both.where(order[np.diff(both.keys[order], append=-1) != 0])

    def plus(self, added: "PairWeights") -> "PairWeights":
        """Add entries for the same pairs, as if all their rows had been in one input."""
        directions = self.directions | added.directions
        totals = sum(one.weights * _count(one.directions) for one in (self, added))
        is_listed = ((self.directions > 0) | (self.weights == 0)) & (added.directions > 0)
        weights = np.where(is_listed, totals / _count(directions), self.weights + added.weights)
        return PairWeights(self.keys, weights, directions * is_listed)


NO_CHANGES = PairWeights(np.empty(0, np.int64), np.empty(0), np.empty(0, np.uint8))


def _count(directions: Bytes) -> Floats:
    return 1.0 + (directions == _BOTH_WAYS)


def symmetric_form(backend: Backend, layer: Layer, nodes: Ids) -> tuple[Csr, Bytes]:
    """Return the matrix that `symmetrise` would make of a layer, and each entry's directions."""
    matrix, _ = checked(backend, layer, nodes)
    mirrored = backend.transpose(matrix)
    ones = np.ones(len(matrix.values))
    marks = matrix._replace(values=ones), mirrored._replace(values=ones)
    both = backend.combine([matrix, mirrored, *marks], _BOTH_DIRECTIONS)
    weights = both.outputs[0]
    directions = both.outputs[1].astype(np.uint8)
    if layer.rule == "listed":
        np.divide(weights, 2, out=weights, where=directions == _BOTH_WAYS)
    else:
        directions[:] = 0
        weights *= 0.5 if layer.rule == "mean" else 1.0
    return Csr(both.offsets, both.indices, weights), directions


def _search(matrix: Csr, rows: Integers, columns: Integers) -> tuple[Integers, Bools]:
    """Bisect each row for a column. Return where it is or belongs, and whether it is there."""
    low = matrix.offsets[np.minimum(rows, matrix.size)]
    ends = matrix.offsets[np.minimum(rows + 1, matrix.size)]
    high = ends.copy()
    searching = np.flatnonzero(low < high)
    while len(searching):
        middle = (low[searching] + high[searching]) >> 1
        is_further = matrix.indices[middle] < columns[searching]
        low[searching[is_further]] = middle[is_further] + 1
        high[searching[~is_further]] = middle[~is_further]
        searching = searching[low[searching] < high[searching]]
    is_there = low < ends
    is_there[is_there] = matrix.indices[low[is_there]] == columns[is_there]
    return low, is_there


def _patched(matrix: Csr, rows: Integers, columns: Integers, values: Floats) -> Csr:
    """Set some sorted entries of a matrix, whose values may be overwritten."""
    places, is_there = _search(matrix, rows, columns)
    matrix.values[places[is_there]] = values[is_there]
    is_new = ~is_there
    return Csr(
        matrix.offsets + offsets_of(np.bincount(rows[is_new], minlength=matrix.size)),
        np.insert(matrix.indices, places[is_new], columns[is_new]),
        np.insert(matrix.values, places[is_new], values[is_new]),
    )


class StoredLayer(NamedTuple):
    name: str
    role: Role
    matrix: Csr  # as of the last compaction. It is mapped from files, and read only where needed.
    directions: Bytes
    changes: PairWeights = NO_CHANGES

    def at(self, keys: Int64s) -> PairWeights:
        """Return the present entries for some sorted pairs."""
        found = PairWeights(keys, np.zeros(len(keys)), np.zeros(len(keys), np.uint8))
        places, is_there = _search(self.matrix, found.rows, found.columns)
        found.weights[is_there] = self.matrix.values[places[is_there]]
        found.directions[is_there] = self.directions[places[is_there]]
        if len(self.changes.keys):
            places = np.searchsorted(self.changes.keys[:-1], keys)
            is_there = self.changes.keys[places] == keys
            found.weights[is_there] = self.changes.weights[places[is_there]]
            found.directions[is_there] = self.changes.directions[places[is_there]]
        return found

    def with_changes(self, changes: PairWeights) -> "StoredLayer":
        return self._replace(changes=self.changes.overlaid(changes))

    def rows(self, nodes: Integers) -> Csr:
        """Return the present rows of some ascending nodes. A removed pair may be a zero."""
        offsets, indices, values = self.matrix
        starts, ends = (offsets[np.minimum(at, self.matrix.size)] for at in (nodes, nodes + 1))
        places = row_entries(starts, ends)[1]
        stored = Csr(offsets_of(ends - starts), indices.take(places), values.take(places))
        owners, places = row_entries(
            *np.searchsorted(self.changes.keys, [nodes << 32, nodes + 1 << 32])
        )
        changes = self.changes.where(places)
        return _patched(stored, owners, changes.columns, changes.weights)

    def compacted(self, is_kept: Bools) -> "StoredLayer":
        """Write the changes into the matrix, and keep only the marked nodes."""
        offsets, indices, values = padded(self.matrix, len(is_kept))
        pairs = self.changes.rows, self.changes.columns
        matrix = _patched(Csr(offsets, indices, values.copy()), *pairs, self.changes.weights)
        marks = Csr(offsets, indices, self.directions.copy())  # type: ignore[arg-type]
        directions = _patched(marks, *pairs, self.changes.directions).values  # type: ignore[arg-type]
        stays = (matrix.values != 0) | (directions != 0)
        if not is_kept.all():
            stays &= is_kept[matrix.indices] & np.repeat(is_kept, np.diff(matrix.offsets))
            matrix = matrix._replace(
                indices=(np.cumsum(is_kept, dtype=np.int32) - 1)[matrix.indices]
            )
        gone = np.flatnonzero(~stays)
        offsets = (matrix.offsets - np.searchsorted(gone, matrix.offsets))[np.append(is_kept, True)]
        matrix = Csr(offsets, matrix.indices[stays], matrix.values[stays])
        return StoredLayer(self.name, self.role, matrix, directions[stays].astype(np.uint8))
