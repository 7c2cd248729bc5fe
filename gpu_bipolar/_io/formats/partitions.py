"""Files of labels that are not tables: Pajek's, Infomap's, and a group on each line."""

import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cpu_fallback.contracts.arrays import Floats, Ids, Int64s, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.node_ids import examples, object_array
from gpu_bipolar._io.columns.ids import count_distinct
from gpu_bipolar._io.known_ids import KnownIds
from gpu_bipolar._io.opened import Items, Matrix
from gpu_bipolar._io.options import NodeHints, ReadOptions
from gpu_bipolar._io.tables.ragged import Ragged, is_number, number_cells, row_delimiter, split_rows
from gpu_bipolar._io.tables.table import Table
from gpu_bipolar._io.vocabulary import simplify

_PAJEK = re.compile(rb"(?:\s*(?:%|\*partition)[^\r\n]*+)*+\s*\*vertices[ \t]+(\d+)[^\r\n]*", re.I)
_EMPTY_CELL = re.compile(rb"([,;\t])\1+[^,;\s]")  # before a filled one, as only a table has
_INFOMAP_CLU = re.compile(rb"(?:#[^\r\n]*\s+)*?# *node(?:_id)? (?:module|cluster) flow:?\s")
_INFOMAP_TREE = re.compile(rb'(?:(?:#|path,flow,)[^\r\n]*\s+)*+(?=\d+(?::\d+)+[ ,][-+.\de]+[ ,]")')
_TREE_ROW = r'^(?P<module>\d+)[:\d]+[ ,]\S+?[ ,]"(?P<name>.*)"(?:.*[ ,](?P<id>\d+))?\s*$'
_GRADE = re.compile(r"\d*[.,]\d+|.*%")
_PROBED_BYTES = 1 << 16
_MOSTLY = 0.9


class MemberLines(NamedTuple):
    ids: Ids
    members: Integers  # places among the ids
    groups: Int64s  # of each member


def _by_vertex(name: str, numbers: Int64s, labels: Floats, hints: NodeHints) -> Table | Matrix:
    """Vertices count from 1. If the graph's ids are not such numbers, its order stands for them."""
    known = hints.known
    if known is not None and len(numbers) and numbers.min() > 0:
        found = known.count_in(numbers)
        is_positional = numbers.max() == len(known.ids) or not found
        if found < len(numbers) and is_positional and numbers.max() <= 2 * len(numbers):
            in_order = np.full(numbers.max(), np.nan)
            in_order[numbers - 1] = labels
            return Matrix(name, in_order)
    columns = [pa.chunked_array([numbers]), pa.chunked_array([labels])]
    return Table(name, columns, ["vertex", "module"], from_text=True, keyed=True)


def read_pajek_partition(name: str, text: bytes, options: ReadOptions) -> Table | Matrix | None:
    """Read a .clu file: the number of vertices, then the class of each."""
    head = _PAJEK.match(text)
    if not (head and options.about_nodes):
        return None
    first_line = text.count(b"\n", 0, head.end()) + 1
    rows = split_rows(name, text[head.end() :], first_line=first_line).without_blanks()
    size = int(head[1])
    if len(rows.cells) != size:
        raise InputError(
            f"{name} announces {size:,} vertices and has {len(rows.cells):,} values; a partition "
            "has one number for each"
        )
    labels = rows.numbers(rows.cells, rows.owners())
    return _by_vertex(name, np.arange(1, size + 1), labels, options.about_nodes)


def _of_tree(name: str, text: bytes, hints: NodeHints) -> Table:
    """Take the top module of each path, and the nodes' names unless the graph has their ids."""
    lines = split_rows(name, text.partition(b"\n*")[0].replace(b'"', b"\x1e"), "\x1f")
    lines = lines.without_blanks()
    rows = pc.extract_regex(pc.replace_substring(lines.cells, "\x1e", '"'), _TREE_ROW)
    if rows.null_count:
        raise lines.error(pc.index(rows.is_null(), True).as_py(), "it is no row of a tree")
    modules, names, ids = (pa.chunked_array([c.cast(pa.string())]) for c in rows.flatten())
    if hints.known is not None and hints.known.count_in(ids) > hints.known.count_in(names):
        names = ids
    return Table(name, [names, modules], ["node", "module"], from_text=True, keyed=True)


def read_infomap(name: str, text: bytes, options: ReadOptions) -> Table | Matrix | None:
    """Read Infomap's .tree, .ftree, .csv and .clu."""
    hints = options.about_nodes
    assert hints is not None
    tree = _INFOMAP_TREE.match(text)
    if tree:
        return _of_tree(name, b"\n" * tree[0].count(b"\n") + text[tree.end() :], hints)
    if not _INFOMAP_CLU.match(text):
        return None
    rows = split_rows(name, text).without_blanks()
    numbers = rows.numbers(rows.column(0)).astype(np.int64)
    opened = _by_vertex(name, numbers, rows.numbers(rows.column(1)), hints)
    if isinstance(opened, Table) or hints.ids is None:
        return opened
    names = list(map(str, hints.ids))
    if names == sorted(names):  # An edge list has its nodes in this order.
        warn(
            f"{name} has vertex numbers, which were taken as places among the nodes "
            f"({examples(object_array(names))}). If Infomap had another order, give its .tree file"
        )
    return opened


def _rows(name: str, text: bytes) -> Ragged:
    return split_rows(name, text, row_delimiter(text)).without_blanks()


def _lists_nodes(rows: Ragged, known: KnownIds | None) -> bool:
    """Return whether every cell of these rows is a node, unlike those of a table."""
    if rows.widths.max(initial=0) < 3:
        return False
    distinct = count_distinct(rows.cells)
    is_ragged = np.bincount(rows.widths).max() < _MOSTLY * len(rows.widths)
    if known is not None:
        are_nodes = known.count_in(rows.cells) >= _MOSTLY * distinct
    else:
        are_nodes = bool(is_number(rows.cells).all())
    if distinct == len(rows.cells):
        return bool(
            are_nodes or (known is None and (is_ragged or rows.widths[0] > len(rows.widths)))
        )
    return bool(are_nodes and is_ragged and rows.widths.max() > 3)  # They overlap.


def read_member_lines(name: str, text: bytes, options: ReadOptions) -> Items | None:
    """Read the members of one group from each line, as SNAP and MCL write them."""
    hints = options.about_nodes
    if not (hints and hints.holds_groups) or options.stated(["delimiter", "header", "decimal"]):
        return None
    if re.match(rb"\s*([{\[<]|%%)", text) or _EMPTY_CELL.search(text, 0, _PROBED_BYTES):
        return None  # It is JSON, XML, Matrix Market or a table.
    end = text.find(b"\n", _PROBED_BYTES)
    if end > 0 and not _lists_nodes(_rows(name, text[:end]), hints.known):
        return None
    rows = _rows(name, text)
    if not _lists_nodes(rows, hints.known):
        return None
    # The names of columns, or grades, show that a few rows are a table after all.
    first_line = rows.cells[: rows.offsets[1]].to_pylist()
    if any(simplify(cell) in hints.names or _GRADE.fullmatch(cell) for cell in first_line):
        return None
    ids, (codes,) = number_cells(name, rows.cells)
    return Items(name, MemberLines(ids, codes, rows.owners().astype(np.int64)))
