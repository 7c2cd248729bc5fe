"""Files of labels that are not tables: Pajek's partitions, and a community on each line."""

import re

import numpy as np
import pyarrow as pa

from cpu_fallback.contracts.arrays import Ids, Int64s
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.labels import encode
from gpu_bipolar._io.labels.given import GivenLabels, check_no_overlap, in_order
from gpu_bipolar._io.node_data.id_columns import KnownIds, count_distinct
from gpu_bipolar._io.options import WHITESPACE
from gpu_bipolar._io.tables.ragged import Ragged, is_number, number_cells, split_rows

_PAJEK = re.compile(rb"(?:\s*(?:%|\*partition)[^\r\n]*+)*+\s*\*vertices[ \t]+(\d+)[^\r\n]*", re.I)
_EMPTY_CELL = re.compile(rb"([,;\t])\1+[^,;\s]")  # before a filled one, as only a table has
# Origin of both: guesses.
_PROBED_BYTES = 1 << 16
_MOSTLY = 0.9


def _pajek_ids(size: int, known: KnownIds | None) -> Ids | None:
    """Vertices count from 1. If the graph's ids are not such numbers, its order stands for them."""
    ids = np.arange(1, size + 1)
    if known is None or known.count_in(pa.array(ids)) == len(known.ids):
        return ids
    return None


def pajek_partition(name: str, text: bytes, known: KnownIds | None) -> GivenLabels | None:
    """Read a .clu file: the number of vertices, then the class of each."""
    head = _PAJEK.match(text)
    if not head:
        return None
    first_line = text.count(b"\n", 0, head.end()) + 1
    rows = split_rows(name, text[head.end() :], first_line=first_line).without_blanks()
    size = int(head[1])
    if len(rows.cells) != size:
        raise InputError(
            f"{name} announces {size:,} vertices and has {len(rows.cells):,} values; a partition "
            "has one number for each"
        )
    labels = in_order(name, rows.numbers(rows.cells, rows.owners()))
    return labels._replace(ids=_pajek_ids(size, known), from_text=True)


def _rows(name: str, text: bytes) -> Ragged:
    marks = (mark for mark in "\t,;" if mark.encode() in text[:_PROBED_BYTES])
    return split_rows(name, text, next(marks, WHITESPACE)).without_blanks()


def _lists_nodes(rows: Ragged, known: KnownIds | None) -> bool:
    """Tell rows in which every cell is a node from those of a table."""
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


def groups_by_line(name: str, text: bytes, known: KnownIds | None) -> tuple[Ids, Int64s] | None:
    """Read the members of one group from each line, as SNAP and MCL write them.

    Give each member and its group; None if the text is a table.
    """
    end = text.find(b"\n", _PROBED_BYTES)
    if end > 0 and not _lists_nodes(_rows(name, text[:end]), known):
        return None
    if _EMPTY_CELL.search(text, 0, _PROBED_BYTES):
        return None
    rows = _rows(name, text)
    if not _lists_nodes(rows, known):
        return None
    distinct, (codes,) = number_cells(name, rows.cells)
    return distinct[codes], rows.owners().astype(np.int64)


def community_lines(name: str, text: bytes, known: KnownIds | None) -> GivenLabels | None:
    found = groups_by_line(name, text, known)
    if found is None:
        return None
    members, labels = found
    check_no_overlap(name, members, encode(name, members))
    return GivenLabels(members, labels, from_text=True, ordered=False, numbers=labels)
