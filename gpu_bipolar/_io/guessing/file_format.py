"""Find a file's format from its content. Its name counts only where the content cannot tell."""

import re
from contextlib import suppress

import numpy as np

from cpu_fallback.contracts.arrays import Floats
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import count_lines, zip_members
from gpu_bipolar._io.formats.adjacency import METIS_HEAD, read_metis
from gpu_bipolar._io.formats.matrix_files import SIZE_LINE
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import FORMATS, UNSUPPORTED
from gpu_bipolar._io.tables.ragged import Ragged, split_rows

_LONGEST_ROW = 1000  # bytes of an entry, on average. It spares most files a count of their lines.
COUNTED_EDGES = "counted edges"  # an edge list whose first row counts the nodes and the edges
COUNTED_SIDES = "counted sides"  # and one whose first row counts two sides, then the edges
_JSON_RECORDS = re.compile(rb'\s*(\[\s*)?\{\s*"')
_HEAD_BYTES = 1 << 16


def looks_like_metis(text: bytes) -> bool:
    """Return whether the counts fit, and every edge is listed at both its endpoints."""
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


def _counted_rows(text: bytes, head: re.Match[bytes], entries: int) -> tuple[Ragged, Floats] | None:
    """Return the rows below a line of counts, and each side's largest id, if they are so many."""
    if entries < 3 or not 4 * entries <= len(text) <= _LONGEST_ROW * entries + head.end():
        return None
    if not 0 <= count_lines(text, head.end()) - entries <= 2:
        return None
    rows = split_rows("", text[head.end() :]).without_blanks()
    with suppress(InputError):
        if len(rows.widths) == entries:
            return rows, np.array([rows.numbers(rows.column(at)).max() for at in (0, 1)])
    return None


def _is_near(size: int, largest: float) -> bool:
    return size - 1 - size // 10 <= largest <= size


def counted_format(text: bytes) -> str | None:
    """Name the format whose first row counts the nodes, or two sides, and then the edges."""
    head = SIZE_LINE.match(text)
    *sizes, entries = [int(number) for number in head.groups() if number] if head else [0]
    found = head and _counted_rows(text, head, entries)
    if not found:
        return None
    rows, largest = found
    # As an edge, it would have another length than the rest, be a loop, or name an unknown node.
    is_odd_edge = sizes[0] == sizes[1] if len(sizes) == 2 else entries > sizes[0]
    is_odd_edge |= rows.widths[0] != len(sizes) + 1
    is_even = rows.widths.min() == rows.widths.max() <= 3
    if is_even and is_odd_edge and _is_near(max(sizes), largest.max()):
        return "mtx" if len(sizes) == 2 else COUNTED_EDGES
    are_two_sides = len(set(sizes)) == 2 and all(map(_is_near, sizes, largest))
    return COUNTED_SIDES if are_two_sides else None


def _unsupported(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is in the {kind} format, which is not supported. Export it as a CSV edge list; "
        "if it is one already, set `format` (--format edges)"
    )


def binary_format(name: str, content: bytes) -> str | None:
    """Return None for text, and refuse archives and old workbooks."""
    for kind, entry in FORMATS.items():
        if entry.is_binary and entry.start and re.match(entry.start, content):
            return kind
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise _unsupported(name, "old or encrypted Excel (.xls)")
    if content[257:262] == b"ustar":
        raise InputError(f"{name} is a tar archive; unpack it and name the file inside")
    if not content.startswith(b"PK\x03\x04"):
        return None
    members = zip_members(name, content)
    if "xl/workbook.xml" in members:
        return "xlsx"
    if all(member.endswith(".npy") for member in members):
        return "npz"
    raise InputError(
        f"{name} is a zip archive of {', '.join(members[:4])}; unpack it and name one file, "
        "or save a spreadsheet as .xlsx"
    )


def _guess_text_format(name: str, path: str, text: bytes) -> str:
    """Go by the start of the text, then by its counts, and last by the file's ending."""
    head = text[:_HEAD_BYTES]
    for kind, entry in FORMATS.items():
        if not entry.is_binary and entry.start and re.match(entry.start, head, re.I | re.S):
            return kind
    for kind, start in UNSUPPORTED.items():
        if re.match(start, head, re.I | re.S):
            raise _unsupported(name, kind)
    if looks_like_metis(text):
        return "metis"
    counted = counted_format(text)
    if counted is not None:
        return counted
    ending = re.sub(r"\.(gz|bz2|xz|zst|zip|txt)$", "", path.lower()).rpartition(".")[2]
    return next((kind for kind, entry in FORMATS.items() if ending in entry.endings), "edges")


def text_format(name: str, path: str, text: bytes, options: ReadOptions) -> str:
    """Return a key of FORMATS, COUNTED_EDGES, COUNTED_SIDES, or a meaning for a delimited table."""
    if options.format == "bipartite" and counted_format(text) == COUNTED_SIDES:
        return COUNTED_SIDES
    if options.format in ("edges", "bipartite") and _JSON_RECORDS.match(text):
        return "json"
    if options.format not in ("auto", "two-mode"):
        return options.format
    kind = _guess_text_format(name, path, text)
    if options.format == "two-mode":
        if kind == "mtx":
            return "mtx"
        return "two-mode"
    # Who names the columns, or wants a table, has seen more than a guess can.
    resembles_table = kind not in FORMATS or FORMATS[kind].resembles_table
    if options.wants_table and resembles_table:
        return "edges"
    return kind
