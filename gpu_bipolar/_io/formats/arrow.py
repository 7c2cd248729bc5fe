"""Parquet and Arrow files."""

import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._io.content import too_large
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.table import Table, from_arrow

_BYTES_A_CELL = 8


def read_arrow(name: str, content: bytes, kind: str) -> pa.Table:
    """Read the bytes of a Parquet or Arrow file."""
    from pyarrow import parquet

    try:
        if kind == "arrow":
            return pa.ipc.open_file(pa.BufferReader(content)).read_all()
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows * file.metadata.num_columns * _BYTES_A_CELL > usable_memory():
            raise too_large(name, usable_memory())
        return file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a valid {kind} file: {error}") from error


def _as_table(name: str, content: bytes, kind: str) -> Table:
    table = from_arrow(name, read_arrow(name, content, kind))
    table.details["format"] = kind
    return table


def read_parquet(name: str, content: bytes, _: ReadOptions) -> Table:
    return _as_table(name, content, "parquet")


def read_ipc(name: str, content: bytes, _: ReadOptions) -> Table:
    return _as_table(name, content, "arrow")
