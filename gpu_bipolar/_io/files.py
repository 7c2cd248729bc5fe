"""From a file to a table, a list of edges or a network, by its format."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from gpu_bipolar._common.errors import InputError, quiet, warn
from gpu_bipolar._common.locations import is_folder, shown
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.content import as_utf8, read_content
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.formats.adjacency import check_not_neighbours, read_adjacency_list, read_uneven
from gpu_bipolar._io.formats.arrow import read_arrow
from gpu_bipolar._io.formats.dot import read_dot
from gpu_bipolar._io.formats.edge_dicts import read_edge_dicts
from gpu_bipolar._io.formats.excel import workbook_as_text
from gpu_bipolar._io.formats.gml import read_gml
from gpu_bipolar._io.formats.matlab import read_mat
from gpu_bipolar._io.formats.matrix_market import read_matrix_market, size_line
from gpu_bipolar._io.formats.metis import read_metis
from gpu_bipolar._io.formats.multinet import read_multinet
from gpu_bipolar._io.formats.node_link import read_json
from gpu_bipolar._io.formats.numpy_arrays import read_array
from gpu_bipolar._io.formats.pajek import read_pajek
from gpu_bipolar._io.formats.parquet_folder import ParquetFolder
from gpu_bipolar._io.formats.sif import looks_like_sif, read_sif
from gpu_bipolar._io.formats.ucinet import read_dl
from gpu_bipolar._io.formats.xml_graphs import read_xml_graph
from gpu_bipolar._io.objects.frames import table_of
from gpu_bipolar._io.objects.matrices import matrix_network
from gpu_bipolar._io.options import COLUMN_OPTIONS, MEANINGS, TEXT_OPTIONS, WHITESPACE, ReadOptions
from gpu_bipolar._io.sniffing import binary_format, text_format
from gpu_bipolar._io.tables.delimited import UnevenRows, parse_text
from gpu_bipolar._io.tables.ragged import split_rows
from gpu_bipolar._io.tables.table import Table, from_arrow

Opened: TypeAlias = Table | EdgeList | Network

_WEIGHTED = ("weight", "layer")
# For each format of text: its reader, and the options that apply beside `format` and `encoding`.
_READERS: dict[str, tuple[Callable[[str, bytes, ReadOptions], Opened], Sequence[str]]] = {
    "mtx": (read_matrix_market, ()),
    "graphml": (partial(read_xml_graph, "graphml"), _WEIGHTED),
    "gexf": (partial(read_xml_graph, "gexf"), _WEIGHTED),
    "gml": (read_gml, _WEIGHTED),
    "pajek": (read_pajek, _WEIGHTED),
    "dl": (read_dl, _WEIGHTED),
    "dot": (read_dot, _WEIGHTED),
    "json": (read_json, _WEIGHTED),
    "metis": (read_metis, _WEIGHTED),
    "multinet": (read_multinet, _WEIGHTED),
    "sif": (read_sif, (*_WEIGHTED, "delimiter")),
    "adjlist": (read_adjacency_list, (*_WEIGHTED, "delimiter")),
    "edge dicts": (read_edge_dicts, (*_WEIGHTED, "delimiter")),
}


def _read_table(name: str, text: bytes, options: ReadOptions, known: Collection[str]) -> Opened:
    options.allow_only(name, "delimited text", TEXT_OPTIONS)
    guessing = options.format == "auto" and not (
        known or options.source or options.target or options.layer
    )
    try:
        with quiet() as doubts:
            table = parse_text(name, text, options, known)
    except UnevenRows as fault:
        try:
            if known or options.format not in ("auto", "edges"):
                raise
            return read_uneven(name, text, options, fault)
        except UnevenRows:
            raise InputError(str(fault)) from None
    if guessing and table.header is None and len(table.columns) == 3 and not table.looks_numeric(2):
        rows = split_rows(
            name, text[: text.rfind(b"\n", 0, 1 << 20) + 1], "\t" if b"\t" in text else WHITESPACE
        )
        if looks_like_sif(rows.select(rows.widths > 0)):
            return read_sif(name, text, options)
    if guessing:
        check_not_neighbours(table)
    for doubt in doubts:
        warn(doubt)
    return table


def _read_text(
    name: str, path: str, content: bytes, options: ReadOptions, known: Collection[str]
) -> Opened:
    text, encoding = as_utf8(name, content, options.encoding)
    kind: str = options.format
    if kind == "auto":
        kind = text_format(name, path, text)
        # Who names the columns, or wants a table, has seen more than a guess can.
        guessed = kind in ("sif", "adjlist", "counted edges", "metis")
        kind = "edges" if guessed and (known or options.source or options.target) else kind
    elif kind == "two-mode" and text_format(name, path, text) == "mtx":
        kind = "mtx"
    if kind == "counted edges" and (sizes := size_line(text)):
        warn(
            f"{name}: the first row ({int(sizes[1])} {int(sizes[2])}) counts the nodes and edges, "
            "and "
            "was skipped. If it is an edge, set `format` (--format edges)"
        )
        text = text[: sizes.start(1)] + text[sizes.end(2) :]
    if kind in _READERS:
        read, allowed = _READERS[kind]
        options.allow_only(name, kind, ["format", "encoding", *allowed])
        return read(name, text, options)
    opened = _read_table(name, text, options, known)
    if isinstance(opened, Table):
        opened.details["encoding"] = encoding
    return opened


def read_file(name: str, path: str, options: ReadOptions, known: Collection[str] = ()) -> Opened:
    """Read a file as far as its format alone allows. `known` names columns of a header."""
    if path != "-" and is_folder(path):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        folder = ParquetFolder.open(name, path)
        return folder.read(folder.parts)
    return read_bytes(name, shown(path), read_content(name, path), options, known)


def read_bytes(
    name: str, path: str, content: bytes, options: ReadOptions, known: Collection[str]
) -> Opened:
    kind = binary_format(name, content)
    if options.format not in MEANINGS and kind != (
        None if options.format in _READERS else options.format
    ):
        raise InputError(f"{name} holds {kind or 'text'}, not {options.format}; drop `format`")
    if kind is None:
        return _read_text(name, path, content, options, known)
    if kind == "mat":
        options.allow_only(name, kind, ["format", "sheet"])
        return read_mat(name, content, options)
    if kind == "xlsx":
        options.allow_only(name, kind, [*COLUMN_OPTIONS, "header", "decimal", "sheet"])
        table = parse_text(name, *workbook_as_text(name, content, options), known)
        del table.details["delimiter"]
    elif kind in ("parquet", "arrow"):
        options.allow_only(name, kind, COLUMN_OPTIONS)
        table = from_arrow(name, read_arrow(name, content, kind))
    else:
        array = read_array(name, content)
        if not (options.format in ("edges", "bipartite") and isinstance(array, np.ndarray)):
            options.allow_only(name, "a matrix", ["format"])
            return replace(matrix_network(name, array, options), details={"format": kind})
        options.allow_only(name, kind, COLUMN_OPTIONS)
        table = table_of(name, array)
    table.details["format"] = kind
    return table
