"""Edge tables on a GPU, and Parquet files that go there while later rows are being read.

The usual rules choose the columns, from samples of them.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from cpu_fallback.contracts.arrays import ArrayModule, DeviceArray, Floats
from cpu_fallback.contracts.matrices import Resident
from gpu_bipolar._backends.gpu import check_gpu
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError, InputError, quiet, warn
from gpu_bipolar._common.foreign import GraphLike, library_of
from gpu_bipolar._common.locations import is_folder
from gpu_bipolar._common.machine import usable_cores
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.progress import report
from gpu_bipolar._io.columns.edges import (
    choose_ends,
    may_be_two_numberings,
    read_weights,
    warn_of_two_numberings,
)
from gpu_bipolar._io.columns.profile import SAMPLED_ROWS
from gpu_bipolar._io.formats.parquet import ParquetFolder
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS
from gpu_bipolar._io.tables.table import Table, from_arrow, is_saved_index
from gpu_bipolar._io.vocabulary import end_columns, named_weights
from gpu_bipolar.cuda.devices import import_cupy, open_gpu, reading_on
from gpu_bipolar.cuda.edges import Assembler
from gpu_bipolar.cuda.staging import Staging

# Arrow's batches have 2**17 rows, and its row groups 2**20, so each core can have a group in hand.
_BATCHES_AHEAD_PER_CORE = 8
# The GPU spares the CPU the numbering and sorting too, which cost so many runs of Louvain.
# Origin: 1.7 on one thread and 3.9 on 16, for 18 M edges with 64-bit ids.
_READING_EFFORT = 2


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
    """Return whether the index, or the name of the columns, holds more than row numbers."""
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
    header = None if titles == list(range(len(titles))) else list(map(str, titles))
    if _axes_hold_data(value) and not end_columns(header or []):
        return None  # as after groupby or pivot; the rules for pandas frames apply
    return DeviceTable(name, [_as_array(value[title]) for title in titles], header)


def _is_whole(column: Any) -> bool:
    """Return whether a column holds ids that fit 64 bits with a sign."""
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
    weights, details = read_weights(table, options, ends, [], [])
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


def _holds_numbers(field: pa.Field) -> bool:
    return pa.types.is_integer(field.type) or field.type in (pa.float32(), pa.float64())


def _suits_the_device(schema: pa.Schema, options: ReadOptions) -> bool:
    """Return whether a table is surely an edge list, with numeric endpoints and weights."""
    names = [title for title in schema.names if not is_saved_index(title)]
    if len(names) < 2 or not (len(names) == 2 or is_named_edge_list(names, options)):
        return False
    ends: Sequence[int] = end_columns(names) or (0, 1)
    if options.source:
        ends = [at for at, title in enumerate(names) if title == options.source]
    needed = [*ends, *named_weights(names)]
    return all(_holds_numbers(schema.field(names[at])) for at in needed)


def _streamed(cupy: ArrayModule, name: str, found: Any, rows: int) -> DeviceTable:
    """Put the columns of numbers on the device. Any others stay on the host."""
    names = [title for title in found.schema.names if not is_saved_index(title)]
    schema = pa.schema(map(found.schema.field, names))
    on_device = {
        at: cupy.empty(rows, field.type.to_pandas_dtype())
        for at, field in enumerate(schema)
        if _holds_numbers(field)
    }
    others = [at for at in range(len(schema)) if at not in on_device]
    kept = []
    done = 0
    with Staging(cupy) as staging:
        ahead = _BATCHES_AHEAD_PER_CORE * usable_cores()
        for batch in found.to_batches(columns=names, batch_readahead=ahead):
            start, done = done, done + len(batch)
            if done > rows:
                break
            for at, column in on_device.items():
                staging.write(batch.column(at).to_numpy(), column[start:done])  # Nulls raise here.
            kept.append(batch.select(others))
    if done != rows:
        raise InputError(f"{name} has changed while it was read")
    on_host = from_arrow(name, pa.Table.from_batches(kept))
    columns = on_device | dict(zip(others, on_host.columns, strict=True))
    return DeviceTable(name, [columns[at] for at in range(len(schema))], schema.names)


def _open(name: str, path: str) -> tuple[Any, dict[str, object]]:
    """Return a folder or a local file as a dataset, and the details that its reading records."""
    from pyarrow import dataset  # It takes long to import.

    if is_folder(path):
        return ParquetFolder.open(name, path).as_dataset(), {}
    file = str(Path(path).expanduser().absolute())
    return dataset.dataset([file], format="parquet"), {"format": "parquet"}


def read_on_gpu(
    name: str, path: str, options: ReadOptions, placement: Placement, effort: int
) -> Network | None:
    """Read a Parquet file or folder for a job that costs `effort` runs of Louvain.

    Return None if the job will not use a GPU, or if the host must read the table. The host then
    also reports whatever is wrong with it.
    """
    if options.format not in ("auto", "edges") or options.expects_two_modes or options.is_timed:
        return None
    if placement.managed_memory:  # The job may be larger than the card.
        return None
    with suppress(pa.ArrowException, OSError, MemoryError, InputError, BackendError):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        found, details = _open(name, path)
        rows = found.count_rows()
        if not (rows and _suits_the_device(found.schema, options)):
            return None
        if not placement.expects_gpu(2 * rows * (effort + _READING_EFFORT)):
            return None
        with open_gpu(placement.device) as backend:
            check_gpu(backend.xp)
            report("reading", name)
            table = replace(_streamed(backend.xp, name, found, rows), details=details)
            return edges_on_device(table, options, is_from_file=True)
    return None
