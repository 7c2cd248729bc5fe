"""Parquet and Arrow files, and a folder of Parquet files as one table."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, groupby
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa

from cpu_fallback.rows import offsets_of
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.locations import Store, is_folder, is_url, reaching, retried, store_of
from gpu_bipolar._common.machine import in_parallel, usable_memory
from gpu_bipolar._io.content import too_large
from gpu_bipolar._io.formats.results import saved_in_parquet
from gpu_bipolar._io.opened import Items
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import FORMATS
from gpu_bipolar._io.tables.table import Table, from_arrow

_TABLE_ADVICE = "so some of its files may be removed ones. Export it as plain Parquet"
# Entries that show a folder not to be one table of all its files.
_NOT_PLAIN = {
    "_delta_log": f"is a Delta Lake table, {_TABLE_ADVICE}",
    ".hoodie": f"is a Hudi table, {_TABLE_ADVICE}",
    "_temporary": "still has _temporary, so its writer has not finished. Let it, or delete that",
}
_BYTES_PER_CELL = 8

Content: TypeAlias = "bytes | pa.NativeFile"


class Part(NamedTuple):
    """One row group."""

    file: str
    stamp: tuple[int | None, int | None]  # the file's size and time when it was listed
    keys: Any  # the expression that gives the columns which its folders' names hold
    group: int
    first_row: int
    rows: int


def _stamp(store: Store, file: str) -> tuple[int | None, int | None]:
    info = store.system.get_file_info(file)
    return info.size, info.mtime_ns


def _parts_of(store: Store, file: Any) -> list[Part]:
    stamp = _stamp(store, file.path)
    groups = file.row_groups
    firsts = offsets_of(np.array([group.num_rows for group in groups], np.int64))
    return [
        Part(file.path, stamp, file.partition_expression, group.id, int(first), group.num_rows)
        for group, first in zip(groups, firsts, strict=False)
    ]


@dataclass(frozen=True)
class ParquetFolder:
    name: str
    store: Store
    schema: pa.Schema  # of all files together
    parts: Sequence[Part]

    @classmethod
    def _list(cls, name: str, store: Store) -> "ParquetFolder":
        from pyarrow import dataset

        for entry in store.names() if store.is_folder() else ():
            if entry in _NOT_PLAIN:
                raise InputError(f"{name} {_NOT_PLAIN[entry]}")
        found = dataset.dataset(store.path, None, "parquet", store.system, "hive")
        files = list(found.get_fragments())
        if not files:
            raise InputError(f"{name} is a folder without Parquet files; check the path")
        parts = list(chain.from_iterable(in_parallel(partial(_parts_of, store), files)))
        # Arrow would take the first file's columns, and drop those of the others.
        schemas = [found.schema, *(file.physical_schema for file in files)]
        return cls(name, store, pa.unify_schemas(schemas, promote_options="permissive"), parts)

    @classmethod
    def open(cls, name: str, path: FilePath) -> "ParquetFolder":
        try:
            with reaching(path):
                return retried(partial(cls._list, name, store_of(path)))
        except OSError as error:
            raise InputError(
                f"cannot read {name} as a folder of Parquet files: {error.strerror}"
            ) from None

    def as_dataset(self) -> Any:
        from pyarrow import dataset

        return dataset.dataset(self.store.path, self.schema, "parquet", self.store.system, "hive")

    def _file_name(self, part: Part) -> str:
        return part.file.removeprefix(self.store.path).lstrip("/")

    def _read_once(self, parts: Sequence[Part]) -> pa.Table:
        from pyarrow import dataset

        first = parts[0]
        groups = [part.group for part in parts]
        try:
            file = dataset.ParquetFileFormat().make_fragment(
                first.file, self.store.system, first.keys, row_groups=groups
            )
            return file.to_table(schema=self.schema)
        finally:  # a changed file may also have failed to read
            if _stamp(self.store, first.file) != first.stamp:
                raise InputError(
                    f"{self.name}: {self._file_name(first)} has changed since the job began; "
                    "run it again on files that stay as they are"
                )

    def _read_file(self, parts: Sequence[Part]) -> pa.Table:
        return retried(partial(self._read_once, parts))

    def read(self, parts: Sequence[Part]) -> Table:
        by_file = [list(of_file) for _, of_file in groupby(parts, attrgetter("file"))]
        try:
            tables = in_parallel(self._read_file, by_file)
        except (pa.ArrowException, OSError) as error:
            raise InputError(f"cannot read {self.name} as Parquet files: {error}") from None
        bounds = offsets_of(np.array([part.rows for part in parts], np.int64))

        def name_row(row: int) -> str:
            at = int(np.searchsorted(bounds, row, side="right")) - 1
            return f"{self._file_name(parts[at])}, row {parts[at].first_row + row - bounds[at] + 1}"

        whole = pa.concat_tables(tables or [self.schema.empty_table()])
        return replace(from_arrow(self.name, whole), name_row=name_row)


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
        if file.metadata.num_rows * file.metadata.num_columns * _BYTES_PER_CELL > usable_memory():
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
