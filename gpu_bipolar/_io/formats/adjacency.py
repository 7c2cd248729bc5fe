"""Adjacency lists, and edge lists whose rows differ in length as theirs do."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.formats.sif import looks_like_sif, read_sif
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.delimited import UnevenRows
from gpu_bipolar._io.tables.ragged import Ragged, is_number, named_edges, split_rows
from gpu_bipolar._io.tables.table import Cells, Table


def _filled(rows: Ragged) -> Ragged:
    return rows.select(rows.widths > 0)


def _adjacency(rows: Ragged) -> EdgeList:
    heads, (owners, tails) = rows.column(0), rows.tails(1)
    heads = pc.utf8_rtrim(heads, ":") if pc.all(pc.ends_with(heads, ":")).as_py() else heads
    return named_edges(rows.name, "adjlist", heads, heads.take(owners), tails)


def read_adjacency_list(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    head = re.sub(rb"(?m)^\s*[#%].*", b"", text[: 1 << 16])
    marks = (mark for mark in "\t;," if mark.encode() in head and (mark != "\t" or b" " in head))
    delimiter = options.delimiter or next(marks, WHITESPACE)
    if delimiter == "\t" and not re.search(rb"[^\d\s]", head):
        delimiter = WHITESPACE
    return _adjacency(_filled(split_rows(name, text, delimiter)))


def _share_of_heads(rows: Ragged, cells: Cells) -> float:
    return pc.mean(pc.is_in(cells, rows.column(0))).as_py() or 0.0


def _shown(rows: Ragged, row: int) -> str:
    return " ".join(rows.cells[rows.offsets[row] : rows.offsets[row + 1]][:6].to_pylist())


def read_uneven(
    name: str, text: bytes, options: ReadOptions, fault: UnevenRows
) -> EdgeList | Table:
    """Read rows of unequal length on the evidence, or raise the fault that a table found."""
    layout = fault.layout
    if layout.header is not None or layout.has_hashtags or text.count(b'"') % 2:
        raise fault
    rows = _filled(split_rows(name, text, layout.delimiter))
    widths, heads, (_, tails) = rows.widths, rows.column(0), rows.tails(1)
    listed_once = pc.count_distinct(heads).as_py() == len(heads)
    all_listed = listed_once and _share_of_heads(rows, tails) == 1
    if options.format == "auto" and set(widths) != {2, 3}:
        if all_listed or (
            listed_once and len(set(widths)) > 3 and _share_of_heads(rows, tails) > 0.5
        ):
            return _adjacency(rows)
        if looks_like_sif(rows):
            return read_sif(name, text, options)
    if set(widths) != {2, 3} or not is_number(rows.select(widths == 3).column(2)).all():
        raise fault
    weights = rows.column(2, "1")
    if options.format == "auto":
        thirds = rows.select(widths == 3).column(2)
        could_be_nodes = (
            listed_once
            and pc.all(pc.is_in(thirds, pa.concat_arrays([heads, rows.column(1)]))).as_py()
        )
        # A single odd row is more likely damaged than meant.
        if could_be_nodes or min(np.count_nonzero(widths == width) for width in (2, 3)) < 2:
            raise InputError(
                f"{fault}. If a row such as '{_shown(rows, int(widths.argmax()))}' is an edge and "
                "its "
                "weight, and a missing weight is 1, set --format edges"
            )
    columns = [pa.chunked_array([c.cast(pa.string())]) for c in (heads, rows.column(1), weights)]
    details: dict[str, object] = {"rows_without_weight": int(np.count_nonzero(widths == 2))}
    return Table(name, columns, None, True, options.decimal, details=details)


def check_not_neighbours(table: Table) -> None:
    """Refuse rows of equal length in which every cell is a node that has a row of its own."""
    if table.header or len(table.columns) < 4 or table.length <= len(table.columns):
        return
    first = table.columns[0]
    if (
        len(set(sample := table.sample(0, 200))) < len(sample)
        or pc.count_distinct(first).as_py() < table.length
    ):
        return
    others = table.columns[1:]
    if all(
        pc.all(pc.is_in(c, first.combine_chunks())).as_py() and pc.count_distinct(c).as_py() > 2
        for c in others
    ):
        raise InputError(
            f"{table.name} could list each node's neighbours, as in "
            f"{table.preview(range(len(table.columns))[:6])}, "
            f"or the weighted edges {table.preview([0, 1, 2])}. Set `format` (--format adjlist, or "
            "edges)"
        )
