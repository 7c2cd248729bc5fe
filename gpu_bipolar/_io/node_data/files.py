"""Bring a file of node data to a table or a matrix."""

import json
import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.foreign import FilePath, GraphLike
from gpu_bipolar._common.locations import ending, is_folder, shown
from gpu_bipolar._io.content import as_utf8, count_lines, read_content
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.files import read_bytes
from gpu_bipolar._io.formats.matrix_market import parse_matrix_market
from gpu_bipolar._io.formats.node_link import parse_json
from gpu_bipolar._io.formats.numpy_arrays import read_array
from gpu_bipolar._io.guessing.file_format import binary_format
from gpu_bipolar._io.guessing.header import are_numbers
from gpu_bipolar._io.load import is_path, load_table, name_of
from gpu_bipolar._io.node_data.holders import keyed_table, node_table_of, with_saved_index
from gpu_bipolar._io.node_data.id_columns import KnownIds, count_distinct, holders_of
from gpu_bipolar._io.node_data.svmlight import read_svmlight
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.several import parts_of
from gpu_bipolar._io.tables.table import NUMBER, Table, as_list, is_text
from gpu_bipolar._io.vocabulary import NODE_NAMES, simplify

_PROBED_ROWS = 1000  # Origin: a guess.
_WORD2VEC = re.compile(rb"\s*(\d+) (\d+)[ \t]*[\r\n]+([^\r\n]+)")
_JSON = re.compile(rb'\s*(\{\s*"|\[\s*[\[{])')


def _row_is_unlike_the_rest(table: Table, row: list[str]) -> bool:
    """Tell a first row of words that never recur, above a column whose other values all do."""
    below = [as_list(column[1:_PROBED_ROWS]) for column in table.columns]
    if any(map(NUMBER.fullmatch, row)) or any(map(list.__contains__, below, row)):
        return False
    return any(3 * len(set(cells)) <= len(cells) for cells in below)


def _first_row_is_header(table: Table, known: KnownIds | None, wanted: Collection[str]) -> bool:
    """Decide on a first row that was taken as data."""
    row = [str(column[0].as_py() or "") for column in table.columns]
    if set(map(simplify, row)) & set(wanted):
        return True
    counting = list(map(str, range(len(row))))
    if len(row) > 2 and counting in (row, [*row[1:], counting[-1]]):
        # pandas numbers the columns that have no names, and R those of a matrix.
        second = [str(column[1].as_py()) for column in table.columns[1:]]
        return simplify(row[0]) in NODE_NAMES or not all(cell.isdecimal() for cell in second)
    if known is None:
        if not _row_is_unlike_the_rest(table, row):
            return False
        warn(
            f"{table.name}: the first row ({', '.join(row[:3])}) was taken as column names; "
            "`header` (--header or --no-header) settles it"
        )
        return True
    holders = holders_of(table, known, list(range(len(row))))
    if not holders or known.count_among([row[holders[0]]]):
        return False
    lacks_numbers = not are_numbers([row[holders[0]]]) and table.looks_numeric(holders[0])
    knows_all_others = known.count_in(table.columns[holders[0]]) == table.length - 1
    has_name = simplify(row[holders[0]]) in NODE_NAMES
    is_unique = all(count_distinct(c[1:]) < count_distinct(c) for c in table.columns)
    return has_name or lacks_numbers or (knows_all_others and is_unique and _are_words(row))


def _are_words(row: list[str]) -> bool:
    return not any(map(NUMBER.fullmatch, row))


def _header_is_a_node(table: Table, known: KnownIds | None) -> bool:
    """Decide on a first row that was taken as a header."""
    if known is None or not table.header or not known.count_among(list(table.header[:1])):
        return False
    return table.header[0] not in as_list(table.columns[0]) and bool(holders_of(table, known, [0]))


def read_node_table(
    name: str,
    path: str,
    content: bytes,
    options: ReadOptions,
    known: KnownIds | None,
    names: Collection[str] = NODE_NAMES,
    wanted: Collection[str] = (),
) -> Table:
    """Read a table with a row for each node, or a graph's node attributes.

    A header is known by `names`, and surely by the `wanted` ones.
    """
    with quiet() as doubts:  # They may be about a first row that is settled below.
        opened = read_bytes(name, path, content, options, (*names, *wanted))
    if isinstance(opened, EdgeList) and opened.node_attributes:
        table = keyed_table(name, opened.ids, opened.node_attributes)
        return replace(table, from_text=opened.from_text)
    if not isinstance(opened, Table):
        raise InputError(f"{name} is a graph with no node data; give a row for each node")
    is_open = options.header is None and opened.from_text and opened.length > 1
    if is_open and all(map(is_text, opened.columns)):
        if opened.header is None:
            is_wrong = _first_row_is_header(opened, known, wanted)
        else:
            is_wrong = _header_is_a_node(opened, known)
        if is_wrong:
            options = replace(options, header=opened.header is None)
            return read_node_table(name, path, content, options, known, names, wanted)
    for doubt in doubts:
        if "taken as an edge" not in doubt:
            warn(doubt)
    return with_saved_index(opened)


def _word2vec(name: str, text: bytes, options: ReadOptions) -> Table | None:
    """Read the text of word2vec and node2vec: the counts, then an id and a vector on each line."""
    head = _WORD2VEC.match(text)
    if not head or len(head[3].split()) != int(head[2]) + 1 or int(head[2]) < 2:
        return None
    options.allow_only(name, "word2vec text", ["encoding"])
    layout = ReadOptions(delimiter=WHITESPACE, header=False)
    # Blank lines keep the numbers of the others.
    table = read_node_table(name, "", b"\n" + text[head.start(3) :], layout, None)
    if table.length != int(head[1]):
        warn(f"{name} announces {int(head[1]):,} vectors, and has {table.length:,}")
    return replace(table, keyed=True)


def json_lines(text: bytes) -> list[Any] | None:
    """Parse a record on each line; None for other text."""
    if count_lines(text, 0) > 1 and re.match(rb"\s*\{[^\r\n]*\}\s*[\r\n]\s*\{", text):
        with suppress(ValueError, RecursionError):
            return [json.loads(line) for line in text.splitlines() if line.strip()]
    return None


def of_json(name: str, document: Any, known: KnownIds | None) -> GraphLike:
    """Give a dict, records or the nodes of a node-link graph as a table, and rows as they are."""
    is_graph = isinstance(document, dict) and document.keys() & {"links", "edges", "adjacency"}
    if is_graph and isinstance(document.get("nodes"), list):
        document = document["nodes"]
    table = node_table_of(name, document, known)
    if table is None:
        return document
    return replace(table, from_text=True)  # Keys are text, whatever the ids were.


def parse_node_file(
    name: str,
    path: FilePath,
    content: bytes,
    options: ReadOptions,
    known: KnownIds | None,
    names: Collection[str] = NODE_NAMES,
    wanted: Collection[str] = (),
) -> GraphLike:
    """Give a table or a matrix."""
    kind = binary_format(name, content)
    if kind in ("npy", "npz"):
        return read_array(name, content)
    if b"%matrixmarket" in content[:64].lower():
        return parse_matrix_market(name, content)
    if kind is None:
        content = as_utf8(name, content, options.encoding)[0]
        if _JSON.match(content):
            options.allow_only(name, "JSON", ["encoding"])
            return of_json(name, json_lines(content) or parse_json(name, content), known)
        vectors = read_svmlight(name, content, options, known, wanted)
        vectors = vectors or _word2vec(name, content, options)
        if vectors is not None:
            return vectors
        options = replace(options, encoding=None)
    return read_node_table(name, shown(path), content, options, known, names, wanted)


def _is_surely_a_path(item: object) -> bool:
    """A list may also hold a word or an address for each node, and those are never opened."""
    if isinstance(item, str):
        return bool(ending(item)) and os.path.isfile(item)  # noqa: PTH113
    return isinstance(item, os.PathLike)


def node_file_paths(value: GraphLike) -> list[FilePath]:
    """Give the files that a path, a pattern or a list names. A list of words names none."""
    if is_path(value):
        return parts_of(value) or [value]
    if isinstance(value, list | tuple) and all(map(_is_surely_a_path, value)):
        return parts_of(value) or []
    return []


def _stacked(name: str, parts: list[GraphLike]) -> Table:
    """Give the rows of several tables that have the same columns."""
    first = parts[0]
    for part in parts:
        is_alike = isinstance(part, Table) and part.header == first.header
        if not (is_alike and len(part.columns) == len(first.columns)):
            raise InputError(
                f"{name}: the parts of one table of nodes must be tables with the same columns; "
                "join them into one file"
            )
    if any(isinstance(column, np.ndarray) for part in parts for column in part.columns):
        raise InputError(f"{name}: parts with nested values cannot be joined; give one file")
    numbered = list(map(str, range(len(first.columns))))
    try:
        whole = pa.concat_tables(
            [pa.table(part.columns, numbered) for part in parts], promote_options="permissive"
        )
    except pa.ArrowException as error:
        raise InputError(f"{name}: a column differs in type between the parts ({error})") from None
    starts = np.cumsum([0, *(part.length for part in parts)])

    def name_row(row: int) -> str:
        at = np.searchsorted(starts, row, "right") - 1
        return f"{parts[at].place_of(row - starts[at])} of {parts[at].name}"

    return replace(first, name=name, columns=whole.columns, name_row=name_row)


def open_node_files(
    name: str,
    paths: list[FilePath],
    options: ReadOptions,
    known: KnownIds | None,
    names: Collection[str] = NODE_NAMES,
    wanted: Collection[str] = (),
) -> GraphLike:
    """Give the matrix of a file, or the table of one or more files or folders."""

    def opened(path: FilePath) -> GraphLike:
        if path != "-" and is_folder(path):
            return with_saved_index(load_table(path, options, names))
        part_name = name_of(path, name)
        content = read_content(part_name, os.fsdecode(path))
        return parse_node_file(part_name, path, content, options, known, names, wanted)

    if len(paths) == 1:
        return opened(paths[0])
    return _stacked(name, list(map(opened, paths)))
