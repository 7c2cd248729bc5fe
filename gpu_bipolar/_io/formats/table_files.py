"""Parquet, Arrow and Excel files."""

import csv
import io
import warnings
import zipfile
from dataclasses import replace
from typing import Any

import pyarrow as pa

from gpu_bipolar._common.errors import InputError, missing_extra
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._io.content import expansion_limit, too_large
from gpu_bipolar._io.options import ReadOptions

_BYTES_A_CELL = 8


def read_arrow(name: str, content: bytes | str, kind: str) -> pa.Table:
    """Read the bytes of a Parquet or Arrow file, or the path of a folder of Parquet parts."""
    from pyarrow import parquet

    try:
        if kind == "arrow":
            return pa.ipc.open_file(pa.BufferReader(content)).read_all()
        if isinstance(content, str):
            return parquet.read_table(content)
        file = parquet.ParquetFile(pa.BufferReader(content))
        if file.metadata.num_rows * file.metadata.num_columns * _BYTES_A_CELL > usable_memory():
            raise too_large(name, usable_memory())
        return file.read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{name} is not a valid {kind} file: {error}") from error


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else repr(value)
    return "" if value is None else str(value)


def _choose_sheet(name: str, book: Any, wanted: str | None) -> Any:
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # the declared size may be wrong, or huge
    if wanted is not None:
        sheets = [sheet for sheet in book.worksheets if sheet.title.casefold() == wanted.casefold()]
    else:
        # A sheet of notes has no two cells side by side.
        sheets = [
            sheet
            for sheet in book.worksheets
            if any(len(row) - row.count(None) > 1 for row in sheet.values)
        ] or book.worksheets[:1]
    if len(sheets) != 1:
        raise InputError(
            f"{name} has the sheets {', '.join(book.sheetnames)}; name one with `sheet` (--sheet)"
        )
    return sheets[0]


def workbook_as_text(name: str, content: bytes, options: ReadOptions) -> tuple[bytes, ReadOptions]:
    """Turn a sheet into CSV, so that titles and headers are found as in any other file."""
    try:
        import openpyxl
    except ImportError as error:
        raise missing_extra("reading .xlsx", "openpyxl", "formats") from error
    text, limit = io.StringIO(), expansion_limit(len(content))
    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            rows, cells = [], 0
            for row in _choose_sheet(name, book, options.sheet).values:
                rows.append(list(map(_cell, row)))
                cells = max(cells, len(row))
                if cells * len(rows) > limit:
                    raise too_large(name, limit)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, SyntaxError, OSError) as error:
        raise InputError(f"{name} is not a valid .xlsx workbook: {error}") from error
    csv.writer(text).writerows(row + [""] * (cells - len(row)) for row in rows)
    return text.getvalue().encode(), replace(options, delimiter=",")
