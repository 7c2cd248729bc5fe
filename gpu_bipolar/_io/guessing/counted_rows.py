"""Tell a first line that counts what follows from a first edge."""

import re

import numpy as np

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import count_lines
from gpu_bipolar._io.formats.matrix_market import SIZE_LINE
from gpu_bipolar._io.formats.metis import METIS_HEAD, read_metis
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ragged import split_rows

_LONGEST_ROW = 1000  # bytes of an entry, on average. It spares most files a count of their lines.


def _width_and_largest_id(body: bytes, entries: int) -> tuple[int, float] | None:
    """Describe so many rows of two or three numbers; None if the text is anything else."""
    rows = split_rows("", body).without_blanks()
    if len(rows.widths) != entries or not 2 <= rows.widths.min() == rows.widths.max() <= 3:
        return None
    try:
        return rows.widths[0], max(rows.numbers(rows.column(at)).max() for at in (0, 1))
    except InputError:
        return None


def size_line(text: bytes) -> re.Match[bytes] | None:
    """Find a first row of "nodes edges" or of "rows columns entries" that the rows bear out."""
    head = SIZE_LINE.match(text)
    if not head:
        return None
    *sizes, entries = (int(number) for number in head.groups() if number)
    size = max(sizes)
    if entries < 3 or len(text) < 4 * entries:
        return None
    if not 0 <= count_lines(text, head.end()) - entries <= 2:
        return None
    described = _width_and_largest_id(text[head.end() :], entries)
    if described is None:
        return None
    width, largest = described
    # As an edge, it would have another length than the rest, be a loop, or name an unknown node.
    if len(sizes) == 2:
        is_odd_edge = head[1] == head[2]
    else:
        is_odd_edge = entries > size
    if width == len(sizes) + 1 and not is_odd_edge:
        return None
    if not size - 1 - size // 10 <= largest <= size:
        return None
    return head


def looks_like_metis(text: bytes) -> bool:
    """Tell by the counts, and by every edge being listed at both its ends."""
    head = METIS_HEAD.match(text)
    if not head or int(head[1]) < 3:
        return False
    extra_lines = count_lines(text, head.end()) - int(head[1])
    if not -2 <= extra_lines <= 2 + text.count(b"%"):
        return False
    try:
        listed = read_metis("", text, ReadOptions())
    except InputError:
        return False
    rows = listed.rows.astype(np.int64)
    columns = listed.columns.astype(np.int64)
    forth = np.sort(rows << 32 | columns)
    back = np.sort(columns << 32 | rows)
    return bool(len(forth)) and np.array_equal(forth, back)


def two_mode_size_line(text: bytes) -> re.Match[bytes] | None:
    """Find a first row of "rows columns entries", above entries whose ends count from 0."""
    head = SIZE_LINE.match(text)
    if not (head and head[3]):
        return None
    *sizes, entries = map(int, head.groups())
    if entries < 3 or sizes[0] == sizes[1] or len(text) > _LONGEST_ROW * entries:
        return None
    if not 0 <= count_lines(text, head.end()) - entries <= 2:
        return None
    rows = split_rows("", text[head.end() :]).without_blanks()
    if len(rows.widths) != entries or rows.widths.min() < 2:
        return None
    try:
        ends = [rows.numbers(rows.column(at)) for at in (0, 1)]
    except InputError:
        return None
    # As an edge, it would name two nodes just beyond those of each side.
    fits = all(
        size - 1 - size // 10 <= end.max() <= size for size, end in zip(sizes, ends, strict=True)
    )
    return head if fits else None
