"""Open a file or a folder, by its format."""

from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.locations import is_folder, shown
from gpu_bipolar._io.content import as_utf8, check_line_lengths, detected_encoding, read_content
from gpu_bipolar._io.formats.adjacency import read_sif
from gpu_bipolar._io.formats.excel import workbook_as_text
from gpu_bipolar._io.formats.matrix_files import SIZE_LINE
from gpu_bipolar._io.formats.parquet import Content, ParquetFolder, open_local_parquet
from gpu_bipolar._io.guessing.file_format import (
    COUNTED_EDGES,
    COUNTED_SIDES,
    binary_format,
    text_format,
)
from gpu_bipolar._io.guessing.header import has_wrong_header
from gpu_bipolar._io.guessing.layout import (
    ONE_BYTE,
    find_layout,
    guess_long_delimiter,
    splits_all_rows,
    with_one_byte,
)
from gpu_bipolar._io.guessing.ragged_rows import check_not_neighbours, is_sif_table, read_uneven
from gpu_bipolar._io.opened import EdgeList, Items, Matrix
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import (
    COLUMN_OPTIONS,
    FORMATS,
    NODE_READERS,
    TEXT_OPTIONS,
    load_reader,
)
from gpu_bipolar._io.tables.delimited import UnevenRows, parse_delimited, without_totals
from gpu_bipolar._io.tables.table import Table

_Opened: TypeAlias = Table | Matrix | EdgeList | Items


def _read_as(kind: str, name: str, content: Content, options: ReadOptions) -> _Opened:
    entry = FORMATS[kind]
    options.allow_only(name, kind, entry.options)
    return load_reader(entry.reader)(name, content, options)


def _parse(name: str, text: bytes, options: ReadOptions) -> Table:
    """Parse delimited text. Where ids are known, they may correct the guess about its header."""
    check_line_lengths(name, text)
    with quiet() as doubts:
        table = parse_delimited(name, text, find_layout(name, text, options), options.decimal)
    is_open = options.header is None or "header" in options.tentative
    if options.about_nodes and is_open and has_wrong_header(table, options.about_nodes):
        return _parse(name, text, replace(options, header=not table.header, tentative=()))
    for doubt in doubts:
        warn(doubt)
    return without_totals(table)


def read_workbook(name: str, content: bytes, options: ReadOptions) -> Table:
    table = _parse(name, *workbook_as_text(name, content, options))
    del table.details["delimiter"]
    table.details["format"] = "xlsx"
    return table


def _without_size_line(name: str, text: bytes) -> bytes:
    """Drop the first row of an edge list, which is known to count the nodes and the edges."""
    sizes = SIZE_LINE.match(text)
    assert sizes is not None
    counts = [int(number) for number in sizes.groups() if number]
    warn(
        f"{name}: the first row ({' '.join(map(str, counts))}) counts the nodes and edges, "
        "and was skipped. If it is an edge, set `format` (--format edges)"
    )
    return text[: sizes.start(1)] + text[sizes.end(len(counts)) :]


def _read_despite(
    fault: UnevenRows, name: str, text: bytes, options: ReadOptions
) -> Table | EdgeList:
    """Try rows of unequal length as another kind of graph file."""
    if options.columns:
        raise InputError(str(fault)) from None
    if options.about_nodes:
        raise InputError(f"{fault}; for a list of tags, join them in one cell, as a|b") from None
    fault = UnevenRows(
        fault.layout,
        f"{fault}; for rows of a node and its neighbours, set `format` (--format adjlist)",
    )
    if options.format in ("auto", "edges"):
        with suppress(UnevenRows):
            return read_uneven(name, text, options, fault)
    raise InputError(str(fault)) from None


def _read_delimited(name: str, text: bytes, options: ReadOptions) -> Table | EdgeList:
    options.allow_only(name, "delimited text", TEXT_OPTIONS)
    try:
        with quiet() as doubts:  # they are about a table, which this may turn out not to be
            table = _parse(name, text, options)
    except UnevenRows as fault:
        return _read_despite(fault, name, text, options)
    if options.format == "auto" and not (options.wants_table or options.layer):
        if is_sif_table(name, text, table):
            return read_sif(name, text, options)
        check_not_neighbours(table)
    for doubt in doubts:
        warn(doubt)
    return table


def _read_text(name: str, path: str, content: bytes, options: ReadOptions) -> _Opened:
    is_unicode = "encoding" in options.tentative and detected_encoding(content).startswith("utf")
    text, encoding = as_utf8(name, content, None if is_unicode else options.encoding)
    for reader in NODE_READERS if options.about_nodes else ():
        opened = load_reader(reader)(name, text, options)
        if opened is not None:
            options.allow_only(name, "no delimited text", ["encoding"])
            return opened
    kind = text_format(name, path, text, options)
    delimiter = options.delimiter
    if delimiter and "delimiter" in options.tentative and not splits_all_rows(text, delimiter):
        delimiter = None
    if delimiter is None and kind not in FORMATS:
        delimiter = guess_long_delimiter(text)
    options = replace(options, delimiter=delimiter)
    if delimiter and len(delimiter.encode()) > 1:
        text = with_one_byte(name, text, delimiter)
        options = replace(options, delimiter=ONE_BYTE)
    if kind in FORMATS:
        return _read_as(kind, name, text, options)
    if kind in (COUNTED_EDGES, COUNTED_SIDES):
        text = _without_size_line(name, text)
    table = _read_delimited(name, text, options)
    if isinstance(table, Table):
        table.details["encoding"] = encoding
        if options.delimiter == ONE_BYTE:
            table.details["delimiter"] = delimiter
        if kind == COUNTED_SIDES:
            table.details["two_mode"] = True
    return table


def _check_format(name: str, found: str | None, asked: str) -> None:
    """Refuse a `format` that the content belies. `found` is a binary format, or None for text."""
    if asked not in FORMATS:
        return
    expected = asked if FORMATS[asked].is_binary else None
    if found != expected:
        raise InputError(f"{name} holds {found or 'text'}, not {asked}; drop `format`")


def read_file(name: str, path: str, options: ReadOptions) -> _Opened:
    if path != "-" and is_folder(path):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        folder = ParquetFolder.open(name, path, options)
        return folder.read(folder.parts)
    file = open_local_parquet(path)
    if file is not None:
        with file:
            _check_format(name, "parquet", options.format)
            return _read_as("parquet", name, file, options)
    content = read_content(name, path)
    kind = binary_format(name, content)
    _check_format(name, kind, options.format)
    if kind is None:
        return _read_text(name, shown(path), content, options)
    return _read_as(kind, name, content, options)
