"""Excel workbooks, through calamine."""

import csv
import io
import re
import zipfile
import zlib
from dataclasses import replace
from functools import reduce
from typing import Any

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.machine import usable_memory
from gpu_bipolar._io.content import import_parser, too_large
from gpu_bipolar._io.options import ReadOptions

_BYTES_PER_CELL = 32  # in calamine, which holds the whole rectangle around a sheet's cells


def _cell(value: object) -> object:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def _check_sheets(name: str, content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for sheet in (archive.read(m) for m in archive.namelist() if m.endswith(".xml")):
            if b"sheetData" not in sheet:
                continue
            columns = re.findall(rb""" r=["']([A-Z]{2,})""", sheet)
            letters = max(columns, key=lambda letters: (len(letters), letters), default=b"Z")
            width = reduce(lambda total, letter: 26 * total + letter - 64, letters[:5], 0)
            far_rows = re.findall(rb""" r=["'][A-Z]*(\d{7,12})""", sheet)
            height = max(map(int, far_rows), default=0) or _last_row(sheet)
            limit = usable_memory() // 3
            if _BYTES_PER_CELL * width * height > limit:
                raise too_large(name, limit)
            errors = sheet.count(b' t="e"')
            if errors:
                warn(f"{name}: {errors:,} cells hold an error such as #N/A, and were read as empty")


def _last_row(sheet: bytes) -> int:
    """Bound the rows by the longest row number; all of them need not be parsed for that."""
    found = (n for n in (6, 5, 4) if re.search(rb""" r=["'][A-Z]*\d{%d}""" % n, sheet))
    return 10 ** next(found, 3)


def _rows(name: str, book: Any, wanted: str | None) -> list[list[object]]:
    titles = [t for t in book.sheet_names if wanted is None or t.casefold() == wanted.casefold()]
    sheets = [book.get_sheet_by_name(title).to_python() for title in titles]
    if wanted is None:  # a sheet of notes has no two cells side by side
        tables = [rows for rows in sheets if any(len(row) - row.count("") > 1 for row in rows)]
        sheets = tables or sheets[:1]
    if len(sheets) != 1:
        raise InputError(
            f"{name} has the sheets {', '.join(book.sheet_names)}; name one with `sheet` (--sheet)"
        )
    return sheets[0]


def workbook_as_text(name: str, content: bytes, options: ReadOptions) -> tuple[bytes, ReadOptions]:
    """Turn a sheet into CSV, so that titles and headers are found as in any other file."""
    calamine = import_parser("python_calamine", ".xlsx", "python-calamine")
    try:
        _check_sheets(name, content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        is_for_another = "sheet" in options.tentative and options.sheet not in book.sheet_names
        rows = _rows(name, book, None if is_for_another else options.sheet)
    except (calamine.CalamineError, zipfile.BadZipFile, zlib.error, NotImplementedError) as error:
        raise InputError(f"{name} is not a valid .xlsx workbook: {error}") from error
    text = io.StringIO()
    csv.writer(text).writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(), replace(options, delimiter=",")
