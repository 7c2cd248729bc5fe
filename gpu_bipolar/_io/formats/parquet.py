"""Parquet and Arrow files, and a folder of Parquet files as one table."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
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
# It takes the metadata of a row group, and the columns that the names of its folders give.
_RowGroupTest: TypeAlias = Callable[[Any, dict[str, Any]], bool]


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


def _period_test(schema: pa.Schema, options: ReadOptions) -> _RowGroupTest:
    """Return a test of whether a row group may have rows of the period."""
    title = None
    if options.bounds:  # This spares other jobs the import.
        from gpu_bipolar._io.values.times import may_be_in_period, time_title

        title = time_title(schema.names, options)
    if title is None:
        return lambda *_: True

    def is_in_period(group: Any, keys: dict[str, Any]) -> bool:
        extremes = [keys.get(title)] * 2
        for column in map(group.column, range(group.num_columns)):
            found = column.statistics if column.path_in_schema == title else None
            # Rows without a time are read, so that they are reported.
            if found is not None and found.has_min_max and found.null_count == 0:
                extremes = [found.min, found.max]
        return None in extremes or may_be_in_period(pa.chunked_array([extremes]), options)

    return is_in_period


def _parts_of(store: Store, is_in_period: _RowGroupTest, file: Any) -> list[Part]:
    from pyarrow import dataset

    keys = dataset.get_partition_keys(file.partition_expression)
    stamp = _stamp(store, file.path)
    groups = file.row_groups
    firsts = offsets_of(np.array([group.num_rows for group in groups], np.int64))
    return [
        Part(file.path, stamp, file.partition_expression, group.id, int(first), group.num_rows)
        for group, first in zip(groups, firsts, strict=False)
        if is_in_period(group.metadata, keys)
    ]


@dataclass(frozen=True)
class ParquetFolder:
    name: str
    store: Store
    schema: pa.Schema  # of all files together
    parts: Sequence[Part]

    @classmethod
    def _list(cls, name: str, store: Store, options: ReadOptions) -> "ParquetFolder":
        from pyarrow import dataset

        for entry in store.names() if store.is_folder() else ():
            if entry in _NOT_PLAIN:
                raise InputError(f"{name} {_NOT_PLAIN[entry]}")
        found = dataset.dataset(store.path, None, "parquet", store.system, "hive")
        files = list(found.get_fragments())
        if not files:
            raise InputError(f"{name} is a folder without Parquet files; check the path")
        parts_of = partial(_parts_of, store, _period_test(found.schema, options))
        parts = list(chain.from_iterable(in_parallel(parts_of, files)))
        # Arrow would take the first file's columns, and drop those of the others.
        schemas = [found.schema, *(file.physical_schema for file in files)]
        schema = pa.unify_schemas(schemas, promote_options="permissive")
        needed = [schema.field(at) for at in options.needed_columns(schema.names)]
        return cls(name, store, pa.schema(needed, schema.metadata), parts)

    @classmethod
    def open(cls, name: str, path: FilePath, options: ReadOptions | None = None) -> "ParquetFolder":
        """List the row groups and the columns that the options may need."""
        try:
            with reaching(path):
                return retried(partial(cls._list, name, store_of(path), options or ReadOptions()))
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
        with reaching(self.name):
            return retried(partial(self._read_once, parts))

    def read(self, parts: Sequence[Part]) -> Table:
        by_file = [list(of_file) for _, of_file in groupby(parts, attrgetter("file"))]
        try:
            tables = in_parallel(self._read_file, by_file)
        except OSError as error:
            raise InputError(
                f"cannot read {self.name} as Parquet files: {error.strerror}"
            ) from None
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


@contextmanager
def _decoding(name: str, content: Content, kind: str) -> Iterator["pa.NativeFile"]:
    try:
        yield pa.BufferReader(content) if isinstance(content, bytes) else content
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a valid {kind} file: {error}") from error


def read_parquet(name: str, content: Content, options: ReadOptions) -> Table | Items:
    """Read the row groups and the columns that the options may need."""
    from pyarrow import parquet

    with _decoding(name, content, "parquet") as stream:
        file = parquet.ParquetFile(stream)
        schema = file.schema_arrow
        groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
        is_in_period = _period_test(schema, options)
        chosen = [at for at, group in enumerate(groups) if is_in_period(group, {})]
        sizes = np.array([group.num_rows for group in groups], np.int64)
        titles = [schema.names[at] for at in options.needed_columns(schema.names)]
        if sizes[chosen].sum() * len(titles) * _BYTES_PER_CELL > usable_memory():
            raise too_large(name, usable_memory())
        table = file.read_row_groups(chosen, titles if len(titles) < len(schema) else None)
    bounds = offsets_of(sizes[chosen])

    def name_row(row: int) -> str:
        at = int(np.searchsorted(bounds, row, side="right")) - 1
        return f"row {sizes[: chosen[at]].sum() + row - bounds[at] + 1}"

    saved = saved_in_parquet(name, table, options)
    details: dict[str, object] = {"format": "parquet"}
    return saved or replace(from_arrow(name, table), name_row=name_row, details=details)


def read_ipc(name: str, content: bytes, _: ReadOptions) -> Table:
    with _decoding(name, content, "arrow") as stream:
        table = pa.ipc.open_file(stream).read_all()
    return replace(from_arrow(name, table), details={"format": "arrow"})
