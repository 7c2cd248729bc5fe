"""A graph or a source as it was given, before it is aligned with the others."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from cpu_fallback.contracts.arrays import (
    Bools,
    Floats,
    Ids,
    Integers,
    each_array,
    to_host,
)
from cpu_fallback.contracts.matrices import Csr, Pending, Resident
from cpu_fallback.rows import as_scipy, from_scipy, run_starts
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.node_ids import plain
from gpu_bipolar._common.public_names import PublicType

NO_MATRIX = Csr(np.zeros(1, np.int64), np.empty(0, np.int32), np.empty(0))


def check_indices(name: str, indices: Integers, bound: int) -> None:
    for extreme in (int(indices.min()), int(indices.max())) if len(indices) else ():
        if not 0 <= extreme < bound:
            raise InputError(f"{name} is damaged: it has row or column index {extreme}")


def check_offsets(name: str, matrix: Any, lines: int) -> None:
    offsets = matrix.indptr
    stored = min(len(matrix.indices), len(matrix.data))
    is_bounded = len(offsets) == lines + 1 and offsets[0] == 0 and offsets[-1] <= stored
    if not is_bounded or (offsets[1:] < offsets[:-1]).any():
        raise InputError(f"{name} is damaged: its row offsets do not ascend within its data")


def check_sparse(name: str, matrix: Any) -> None:
    """Refuse a sparse matrix whose arrays disagree, since kernels would read past them."""
    if not sparse.issparse(matrix):
        return
    if matrix.format == "coo":
        for indices, bound in zip(matrix.coords, matrix.shape, strict=True):
            check_indices(name, indices, bound)
    elif matrix.format in ("csr", "csc", "bsr") and matrix.ndim == 2:
        height, width = getattr(matrix, "blocksize", (1, 1))
        lines, bound = matrix.shape[0] // height, matrix.shape[1] // width
        if matrix.format == "csc":
            lines, bound = bound, lines
        check_offsets(name, matrix, lines)
        check_indices(name, matrix.indices[: matrix.indptr[-1]], bound)


# By node of a two-mode network: 0 for a row, 1 for a column, -1 if it is neither or unknown.
Sides: TypeAlias = NDArray[np.int8]


def two_sides(rows: int, size: int) -> Sides:
    return (np.arange(size) >= rows).astype(np.int8)


class Pairs(NamedTuple):
    """Entries in any order, repeats allowed."""

    rows: Integers
    columns: Integers
    weights: Floats

    def to_csr(self, size: int, width: int | None = None) -> Csr:
        """Sum repeats, to the same bits whatever their order. `width` is for a block of rows."""
        rows, columns, weights = self
        matrix = sparse.csr_array((weights, (rows, columns)), shape=(size, width or size))
        return self._with_exact_sums(from_scipy(matrix))

    def summed(self, in_order: Csr) -> Csr:
        """Sum repeats as `to_csr` does, given these entries in sorted rows. It overwrites them."""
        matrix = as_scipy(in_order)
        matrix.sum_duplicates()
        return self._with_exact_sums(from_scipy(matrix))

    def _with_exact_sums(self, summed: Csr) -> Csr:
        rows, columns, weights = self
        if len(weights) - len(summed.values) < 2 or _adds_exactly(weights):
            return summed
        # The order matters only from three terms on, so only such rows are summed again.
        lengths = np.diff(summed.offsets)
        doubtful = np.bincount(rows, minlength=summed.size) - lengths > 1
        again = np.flatnonzero(doubtful[rows])
        keys = rows[again].astype(np.int64) << 32 | columns[again]
        terms = weights[again]
        order = np.lexsort((terms, keys))
        with np.errstate(over="ignore", invalid="ignore"):  # reported with its pair later
            sums = np.add.reduceat(terms[order], run_starts(keys[order]))
        summed.values[np.repeat(doubtful, lengths)] = sums
        return summed


NO_PAIRS = Pairs(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))


def join_pairs(parts: Sequence[Pairs]) -> Pairs:
    return Pairs(*map(np.concatenate, zip(*parts, strict=True)))


def _adds_exactly(weights: Floats) -> bool:
    small = np.abs(weights).max() < 2**53 / len(weights)
    return bool(small and (weights == np.rint(weights)).all())


def pairs_of(matrix: Csr) -> Pairs:
    offsets, indices, values = each_array(to_host, matrix)
    return Pairs(
        np.repeat(np.arange(matrix.size, dtype=np.int32), np.diff(offsets)), indices, values
    )


def fetched(data: Resident) -> Pairs | Csr:
    """Return the entries on the host, as they would be had they been given there."""
    pattern = list(map(to_host, data.pattern))
    values = data.values
    if isinstance(values, float):
        values = np.full(data.count, values)
    else:
        values = to_host(values)
    values = values.astype(float, copy=False)
    if data.layout == "dense":
        rows, columns = np.nonzero(values)
        return Pairs(rows, columns, values[rows, columns])
    if data.layout == "csr":
        return Csr(pattern[0].astype(np.int64), pattern[1].astype(np.int32), values)
    if data.layout == "rows":
        return pairs_of(Csr(pattern[0], pattern[1], values))
    if data.ids is not None:
        pattern = [np.searchsorted(data.ids, ends.astype(np.int64)) for ends in pattern]
    kept: Bools | slice
    if data.halved:
        kept = pattern[0] <= pattern[1]
    else:
        kept = slice(None)
    return Pairs(pattern[0][kept].astype(np.int32), pattern[1][kept].astype(np.int32), values[kept])


def placed(pairs: Pairs, positions: Integers | None, loop_factor: float) -> Pairs:
    """Move entries to their nodes' positions, and scale the loops."""
    rows, columns, weights = pairs
    if loop_factor != 1:
        is_loop = rows == columns
        if is_loop.any():
            weights = np.where(is_loop, weights * loop_factor, weights)
    if positions is not None:
        rows = positions.astype(np.int32)[rows]
        columns = positions.astype(np.int32)[columns]
    return Pairs(rows, columns, weights)


def built_on_host(pending: Pending) -> Csr:
    entries = fetched(pending.data)
    if isinstance(entries, Csr):
        if pending.positions is None and entries.size == pending.size:
            return entries
        entries = pairs_of(entries)
    return placed(entries, pending.positions, pending.loop_factor).to_csr(pending.size)


class SharedValues(NamedTuple):
    """The values of a column of events by which a source joins its nodes."""

    holders: sparse.csr_array  # a row for each value, and a column for each node
    values: Any  # an array of NumPy or Arrow


@dataclass(repr=False, eq=False)
class Network(metaclass=PublicType):
    """A graph or a source that `read` has loaded; pass it on in place of the file.

    Attributes
    ----------
    name : str
        How messages refer to it.
    nodes : numpy.ndarray
        Its node ids.
    details : dict
        What was understood: format, columns and so on.
    """

    name: str
    _entries: Pairs | Csr | Resident
    _ids: Ids | None  # None for a bare matrix
    _is_matrix: bool = False  # otherwise its entries are listed edges
    _undirected: bool = False  # every listed edge stands for both directions
    _from_text: bool = False  # ids match by spelling, since the file gave them no type
    _sorted_ids: bool = False  # the order of the nodes is ours, not the user's
    _row_numbers: bool = False  # the ids only count the rows of a matrix, from 1
    details: dict[str, Any] = field(default_factory=dict)
    _sides: Sides | None = field(default=None, kw_only=True)  # if its file or object tells them
    _warnings: tuple[str, ...] = field(default=(), kw_only=True)  # from reading it
    _origin: str | None = field(default=None, kw_only=True)  # a call that reads it again
    _table: str | None = field(default=None, kw_only=True)  # the same for all layers of one table
    _features: Any = field(default=None, kw_only=True)  # whose neighbours it holds; never pickled
    _shared: SharedValues | None = field(default=None, kw_only=True)  # never pickled either
    _is_revised: bool = field(default=False, kw_only=True)  # Earlier releases found other edges.

    @property
    def nodes(self) -> Ids:
        return np.arange(self._size) if self._ids is None else self._ids

    @property
    def _size(self) -> int:
        """Count the nodes, without listing those of a matrix."""
        if self._ids is None:
            assert not isinstance(self._entries, Pairs)
            return self._entries.size
        return len(self._ids)

    def _pairs(self) -> Pairs:
        entries = self._host_entries()
        if isinstance(entries, Pairs):
            return entries
        check_indices(self.name, entries.indices, entries.size)
        return pairs_of(entries)

    def _host_entries(self) -> Pairs | Csr:
        if isinstance(self._entries, Resident):
            return fetched(self._entries)
        return self._entries

    def __getstate__(self) -> dict[str, object]:
        entries = self._host_entries()._asdict()
        return self.__dict__ | {"_entries": entries, "_features": None, "_shared": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        entries = state["_entries"]
        if isinstance(entries, dict):
            entries = {name: to_host(array) for name, array in entries.items()}
            if "rows" in entries:
                self._entries = Pairs(**entries)
            else:
                self._entries = Csr(**entries)

    @property
    def _entry_count(self) -> int:
        if isinstance(self._entries, Resident):
            return self._entries.count
        return len(self._entries[2])

    def __repr__(self) -> str:
        return f"<Network {self.name!r}: {len(self.nodes):,} nodes, {self._entry_count:,} entries>"


def check_weights(name: str, pairs: Pairs, nodes: Ids, *, unsigned: bool) -> None:
    """Refuse the first weight that cannot be used, naming its pair."""
    weights = pairs.weights
    if not len(weights):
        return
    low = weights.min()
    high = weights.max()
    if np.isfinite(low) and np.isfinite(high) and (low >= 0 or not unsigned):
        return
    wrong = np.flatnonzero(~np.isfinite(weights) | ((weights < 0) & unsigned))[0]
    pair = (plain(nodes[pairs.rows[wrong]]), plain(nodes[pairs.columns[wrong]]))
    if not np.isfinite(weights[wrong]):
        if np.isnan(weights[wrong]):
            value = "NaN"
        else:
            value = f"{weights[wrong]} (infinite)"
        raise InputError(
            f"{name}: the weight of {pair!r} is {value}; give it a finite number or remove it"
        )
    raise InputError(
        f"{name}: the weight of {pair!r} is negative ({weights[wrong]:g}). Give strengths as "
        "positive numbers, or pass a source that has both signs as `signed` (--signed)"
    )
