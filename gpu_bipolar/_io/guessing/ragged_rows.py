"""Decide whether rows of unequal length are an edge list, an adjacency list or SIF."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.formats.adjacency import adjacency_edges, read_sif
from gpu_bipolar._io.opened import EdgeList
from gpu_bipolar._io.options import WHITESPACE, ReadOptions
from gpu_bipolar._io.tables.delimited import UnevenRows
from gpu_bipolar._io.tables.ragged import Ragged, is_number, split_rows
from gpu_bipolar._io.tables.table import Cells, Table


def _share_of_heads(rows: Ragged, cells: Cells) -> float:
    return pc.mean(pc.is_in(cells, rows.column(0))).as_py() or 0.0


def _shown(rows: Ragged, row: int) -> str:
    return " ".join(rows.cells[rows.offsets[row] : rows.offsets[row + 1]][:6].to_pylist())


def check_not_neighbours(table: Table) -> None:
    """Refuse rows of equal length in which every cell is a node that has a row of its own."""
    if table.header or len(table.columns) < 4 or table.length <= len(table.columns):
        return
    first = table.columns[0]
    sample = table.sample(0, 200)
    if len(set(sample)) < len(sample) or pc.count_distinct(first).as_py() < table.length:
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


def looks_like_sif(rows: Ragged) -> bool:
    """Return whether the second column has a few words that are not nodes, between two of nodes."""
    has_targets = rows.widths > 2
    if (rows.widths == 2).any() or np.count_nonzero(has_targets) < 3:
        return False
    kinds = rows.select(has_targets).column(1).unique()
    if is_number(kinds).any() or 2 * len(kinds) > has_targets.sum():
        return False
    targets = rows.tails(2)[1]
    nodes = pa.concat_arrays([rows.column(0), targets])
    if pc.any(pc.is_in(nodes, kinds)).as_py():
        return False
    return bool(pc.any(pc.is_in(targets, rows.column(0))).as_py())


def _heads_are_distinct(rows: Ragged) -> bool:
    return bool(pc.count_distinct(rows.column(0)).as_py() == len(rows.widths))


def _looks_like_adjacency(rows: Ragged) -> bool:
    """Each node has one row, and so has every neighbour; or most have, if lengths vary widely."""
    if not _heads_are_distinct(rows):
        return False
    with_rows = _share_of_heads(rows, rows.tails(1)[1])
    return with_rows == 1 or (len(set(rows.widths)) > 3 and with_rows > 0.5)


def _check_thirds_are_weights(rows: Ragged, fault: UnevenRows) -> None:
    """Refuse rows of two and three fields, if the third could be a node or damage."""
    thirds = rows.select(rows.widths == 3).column(2)
    nodes = pa.concat_arrays([rows.column(0), rows.column(1)])
    could_be_nodes = _heads_are_distinct(rows) and pc.all(pc.is_in(thirds, nodes)).as_py()
    # A single odd row is more likely damaged than meant.
    is_one_odd = min(np.count_nonzero(rows.widths == width) for width in (2, 3)) < 2
    if could_be_nodes or is_one_odd:
        raise InputError(
            f"{fault}. If a row such as '{_shown(rows, int(rows.widths.argmax()))}' is an edge and "
            "its weight, and a missing weight is 1, set --format edges"
        )


def read_uneven(
    name: str, text: bytes, options: ReadOptions, fault: UnevenRows
) -> EdgeList | Table:
    """Read rows of unequal length on the evidence, or raise the fault that a table found."""
    layout = fault.layout
    if layout.header is not None or layout.has_hashtags or text.count(b'"') % 2:
        raise fault
    rows = split_rows(name, text, layout.delimiter).without_blanks()
    is_guessing = options.format == "auto"
    if set(rows.widths) != {2, 3}:
        if is_guessing and _looks_like_adjacency(rows):
            return adjacency_edges(rows)
        if is_guessing and looks_like_sif(rows):
            return read_sif(name, text, options)
        raise fault
    if not is_number(rows.select(rows.widths == 3).column(2)).all():
        raise fault
    if is_guessing:
        _check_thirds_are_weights(rows, fault)
    cells = rows.column(0), rows.column(1), rows.column(2, "1")
    columns = [pa.chunked_array([column.cast(pa.string())]) for column in cells]
    details: dict[str, object] = {"rows_without_weight": int(np.count_nonzero(rows.widths == 2))}
    return Table(name, columns, None, True, options.decimal, details=details)


def is_sif_table(name: str, text: bytes, table: Table) -> bool:
    """Return whether a table is SIF whose rows all have one target."""
    if table.header is not None or len(table.columns) != 3 or table.looks_numeric(2):
        return False
    first_lines = text[: text.rfind(b"\n", 0, 1 << 20) + 1]
    delimiter = "\t" if b"\t" in text else WHITESPACE
    return looks_like_sif(split_rows(name, first_lines, delimiter).without_blanks())
