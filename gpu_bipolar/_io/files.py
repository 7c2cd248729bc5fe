"""From a file to a table, a list of edges or a network, by its format."""

from collections.abc import Collection
from dataclasses import replace
from typing import TypeAlias

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.locations import is_folder, shown
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.content import as_utf8, read_content
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.formats.arrow import Content, open_local_parquet
from gpu_bipolar._io.formats.parquet_folder import ParquetFolder
from gpu_bipolar._io.guessing.file_format import (
    COUNTED_EDGES,
    COUNTED_SIDES,
    binary_format,
    text_format,
)
from gpu_bipolar._io.guessing.long_delimiters import ONE_BYTE, guess_long_delimiter, with_one_byte
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import COLUMN_OPTIONS, FORMATS
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.text_tables import read_delimited, without_size_line

Opened: TypeAlias = Table | EdgeList | Network


def _read_as(kind: str, name: str, content: Content, options: ReadOptions) -> Opened:
    entry = FORMATS[kind]
    options.allow_only(name, kind, entry.options)
    return entry.load_reader()(name, content, options)


def _read_text(name: str, path: str, content: bytes, options: ReadOptions) -> Opened:
    text, encoding = as_utf8(name, content, options.encoding)
    kind = text_format(name, path, text, options)
    delimiter = options.delimiter
    if delimiter is None and kind not in FORMATS:
        delimiter = guess_long_delimiter(text)
    if delimiter and len(delimiter.encode()) > 1:
        text = with_one_byte(name, text, delimiter)
        options = replace(options, delimiter=ONE_BYTE)
    if kind in FORMATS:
        return _read_as(kind, name, text, options)
    if kind in (COUNTED_EDGES, COUNTED_SIDES):
        text = without_size_line(name, text)
    opened = read_delimited(name, text, options)
    if isinstance(opened, Table):
        opened.details["encoding"] = encoding
        if options.delimiter == ONE_BYTE:
            opened.details["delimiter"] = delimiter
        if kind == COUNTED_SIDES:
            opened.details["two_mode"] = True
    return opened


def _check_format(name: str, found: str | None, asked: str) -> None:
    """Refuse a `format` that the content belies. `found` is a binary format, or None for text."""
    if asked not in FORMATS:
        return
    expected = asked if FORMATS[asked].is_binary else None
    if found != expected:
        raise InputError(f"{name} holds {found or 'text'}, not {asked}; drop `format`")


def read_bytes(
    name: str, path: str, content: bytes, options: ReadOptions, known: Collection[str]
) -> Opened:
    """Do as `read_file`, with content that has been read and unpacked."""
    options = replace(options, known_names=known)
    kind = binary_format(name, content)
    _check_format(name, kind, options.format)
    if kind is None:
        return _read_text(name, path, content, options)
    return _read_as(kind, name, content, options)


def read_file(name: str, path: str, options: ReadOptions, known: Collection[str] = ()) -> Opened:
    """Read a file as far as its format alone allows. `known` names columns of a header."""
    if path != "-" and is_folder(path):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        folder = ParquetFolder.open(name, path)
        return folder.read(folder.parts)
    file = open_local_parquet(path)
    if file is not None:
        with file:
            _check_format(name, "parquet", options.format)
            return _read_as("parquet", name, file, options)
    return read_bytes(name, shown(path), read_content(name, path), options, known)
