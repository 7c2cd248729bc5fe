"""Parquet and Arrow files."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import pyarrow as pa

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.locations import is_folder, is_url
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._io.content import too_large
from gpu_bipolar._io.formats.results import saved_in_parquet
from gpu_bipolar._io.opened import Items
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import FORMATS
from gpu_bipolar._io.tables.table import Table, from_arrow

_BYTES_A_CELL = 8

Content: TypeAlias = "bytes | pa.NativeFile"


def open_local_parquet(path: str) -> "pa.NativeFile | None":
    """Open a plain Parquet file, whose parts Arrow then reads on all cores. None for any other."""
    start = FORMATS["parquet"].start
    local = Path(path).expanduser()
    with suppress(OSError):  # The general reader reports it.
        if path != "-" and not is_url(path) and local.is_file():
            file = pa.OSFile(os.fsencode(local))
            if start and file.read(len(start)) == start:
                return file
            file.close()
    return None


def is_parquet(path: str) -> bool:
    """Return whether a path is a plain Parquet file, or a folder, which must hold such files."""
    file = open_local_parquet(path)
    if file is None:
        return path != "-" and is_folder(path)
    file.close()
    return True


def _read_arrow(name: str, content: Content, kind: str) -> pa.Table:
    """Read the bytes of a Parquet or Arrow file, or an open one."""
    from pyarrow import parquet

    if isinstance(content, bytes):
        content = pa.BufferReader(content)
    try:
        if kind == "arrow":
            return pa.ipc.open_file(content).read_all()
        file = parquet.ParquetFile(content)
        if file.metadata.num_rows * file.metadata.num_columns * _BYTES_A_CELL > usable_memory():
            raise too_large(name, usable_memory())
        return file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a valid {kind} file: {error}") from error


def read_parquet(name: str, content: Content, options: ReadOptions) -> Table | Items:
    table = _read_arrow(name, content, "parquet")
    saved = saved_in_parquet(name, table, options)
    return saved or replace(from_arrow(name, table), details={"format": "parquet"})


def read_ipc(name: str, content: bytes, _: ReadOptions) -> Table:
    return replace(
        from_arrow(name, _read_arrow(name, content, "arrow")), details={"format": "arrow"}
    )
