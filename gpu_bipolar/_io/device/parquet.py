"""Parquet edge tables, whose columns of numbers go to the GPU while later rows are being read."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
from pyarrow import dataset

from cpu_fallback.contracts.arrays import ArrayModule
from gpu_bipolar._backends.gpu import check_gpu
from gpu_bipolar._backends.placement import Placement
from gpu_bipolar._common.errors import BackendError, InputError
from gpu_bipolar._common.locations import is_folder
from gpu_bipolar._common.machine import usable_cores
from gpu_bipolar._common.network import Network
from gpu_bipolar._common.progress import report
from gpu_bipolar._io.device.tables import DeviceTable, edges_on_device, is_named_edge_list
from gpu_bipolar._io.formats.parquet_folder import ParquetFolder
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS
from gpu_bipolar._io.tables.table import from_arrow, is_saved_index
from gpu_bipolar._io.vocabulary import end_columns, named_weights
from gpu_bipolar.cuda.devices import open_gpu
from gpu_bipolar.cuda.staging import Staging

# Arrow's batches have 2**17 rows, and its row groups 2**20, so each core can have a group in hand.
_BATCHES_AHEAD_PER_CORE = 8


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


def _streamed(cupy: ArrayModule, name: str, found: dataset.Dataset, rows: int) -> DeviceTable:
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


def _open(name: str, path: str) -> tuple[dataset.Dataset, dict[str, object]]:
    """Return a folder or a local file as a dataset, and the details that its reading records."""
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
    if options.format not in ("auto", "edges") or options.expects_two_modes:
        return None
    if placement.managed_memory:  # The job may be larger than the card.
        return None
    with suppress(pa.ArrowException, OSError, MemoryError, InputError, BackendError):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        found, details = _open(name, path)
        rows = found.count_rows()
        if not (rows and _suits_the_device(found.schema, options)):
            return None
        if not placement.expects_gpu(2 * rows * effort):
            return None
        with open_gpu(placement.device) as backend:
            check_gpu(backend.xp)
            report("reading", name)
            table = replace(_streamed(backend.xp, name, found, rows), details=details)
            return edges_on_device(table, options, is_from_file=True)
    return None
