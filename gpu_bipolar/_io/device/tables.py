"""Edge tables on a GPU. The usual rules choose the columns, from samples of them."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import DeviceArray, Floats
from cpu_fallback.contracts.resident import Resident
from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.columns.edges import read_weights
from gpu_bipolar._io.columns.endpoints import (
    choose_ends,
    may_be_two_numberings,
    warn_of_two_numberings,
)
from gpu_bipolar._io.columns.profile import SAMPLED_ROWS
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import end_columns
from gpu_bipolar.cuda.devices import import_cupy, reading_on
from gpu_bipolar.cuda.edges import Assembler


class _NeedsHost(Exception):
    """The table has what only the host can read, or can explain."""


def _is_array(column: object) -> bool:
    return "cupy" in library_of(column)


def _is_arrow(column: object) -> bool:
    return "pyarrow" in library_of(column)


def _as_array(series: GraphLike) -> DeviceArray:
    """View a cuDF column as a CuPy array, if it holds plain numbers and no nulls."""
    plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iuf"
    if plain and not getattr(series, "has_nulls", False):
        return import_cupy().asarray(series)
    return series


class DeviceTable(Table):
    """Its columns are CuPy arrays, or else cuDF Series or Arrow columns."""

    @property
    def device(self) -> int | None:
        return next((column.device.id for column in self.columns if _is_array(column)), None)

    def sample(self, number: int, count: int) -> list[object]:
        column = self.columns[number]
        step = self.length // count + 1
        if _is_array(column):
            return column[::step].get().tolist()
        if _is_arrow(column):
            return super().sample(number, count)
        return column.take(np.arange(0, self.length, step)).to_arrow().to_pylist()

    def distinct(self, number: int) -> list[object]:
        column = self.columns[number]
        if _is_arrow(column):
            return super().distinct(number)
        if not _is_array(column):
            raise _NeedsHost
        return [column.min().item(), column.max().item(), *self.sample(number, SAMPLED_ROWS)]

    def preview(self, columns: Sequence[int]) -> str:
        raise _NeedsHost

    def looks_numeric(self, number: int) -> bool:
        if _is_arrow(self.columns[number]):
            return super().looks_numeric(number)
        self.numbers(number)
        return True

    def numbers(self, number: int, advice: str = "") -> Floats:
        if not _is_array(self.columns[number]):
            raise _NeedsHost
        return self.columns[number]


def _axes_hold_data(frame: GraphLike) -> bool:
    """Tell an index, or a name of the columns, that is more than the numbers of the rows."""
    index = frame.index
    if index.nlevels > 1 or index.name is not None or frame.columns.name is not None:
        return True
    return getattr(index.dtype, "kind", "O") not in "iu"


def table_on_device(name: str, value: GraphLike) -> DeviceTable | None:
    if getattr(value, "ndim", 2) != 2:
        return None
    if _is_array(value):
        columns = [value[:, at] for at in range(value.shape[1])]
        if value.dtype.kind not in "iuf":
            return None
        return DeviceTable(name, columns, None)
    if "cudf" not in library_of(value):
        return None
    titles = list(value.columns)
    if titles == list(range(len(titles))):
        header = None
    else:
        header = list(map(str, titles))
    if _axes_hold_data(value) and not end_columns(header or []):
        return None  # as after groupby or pivot; the rules for pandas frames apply
    return DeviceTable(name, [_as_array(value[title]) for title in titles], header)


def _is_whole(column: Any) -> bool:
    """Tell whether a column holds ids that fit 64 bits with a sign."""
    if not _is_array(column):
        return False
    if column.dtype.kind == "f":
        whole = (column == column.round()) & (abs(column) < 2.0**53)
        return len(np.flatnonzero(whole)) == len(column)
    return column.dtype != np.uint64 or int(column.astype(np.int64).min()) >= 0


def _network(
    table: DeviceTable, options: ReadOptions, more: list[Any], *, is_from_file: bool
) -> Network:
    ends = choose_ends(table, options, [])
    weights, details = read_weights(table, options, ends, [])
    pattern = tuple(table.columns[at] for at in ends)
    assembler = Assembler(import_cupy())
    if weights is None:
        values = 1.0
        smallest = 1.0
        largest = 1.0
    else:
        values, smallest, largest = assembler.unless_equal(weights)
    if not (all(map(_is_whole, [*pattern, *more])) and np.isfinite([smallest, largest]).all()):
        raise _NeedsHost
    ids = assembler.ids_of([*pattern, *more])
    if options.format == "auto" and may_be_two_numberings(table, ends):
        rows, columns = (assembler.positions_in(ids, column) for column in pattern)
        warn_of_two_numberings(table, ends, ids, rows, columns)
        del rows, columns
    two_way = assembler.seems_two_way(pattern, listed=True)
    entries = Resident("edges", pattern, values, len(ids), table.length, table.device, ids, two_way)
    entries = replace(entries, smallest=smallest)
    if is_from_file:  # No one else holds its columns, so a more compact form frees them.
        entries = assembler.in_rows(entries)
    return Network(table.name, entries, ids, _sorted_ids=True, details=details)


def is_named_edge_list(header: Sequence[str], options: ReadOptions) -> bool:
    """Return whether an option or the column names say that a table lists edges."""
    return bool(options.format == "edges" or options.source or end_columns(header))


def edges_on_device(
    table: DeviceTable | None,
    options: ReadOptions,
    vertices: GraphLike = None,
    *,
    is_from_file: bool = False,
) -> Network | None:
    """Read an edge list with whole numbers as ids; None for any other table."""
    if table is None or not table.length or table.device is None:
        return None
    named = is_named_edge_list(table.header or [], options)
    width = len(table.columns)
    if not named and (width > 3 or table.length <= width):  # it could be a matrix
        return None
    more = [] if vertices is None else [_as_array(vertices)]
    # The host repeats an error in the words that it always has.
    with suppress(_NeedsHost, InputError, MemoryError), reading_on(table.device):
        with quiet() as doubts:
            network = _network(table, options, more, is_from_file=is_from_file)
        for doubt in doubts:
            warn(doubt)
        return network
    return None
