"""Tell a file's format from its content. Its name counts only where the content cannot tell."""

import re

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import zip_members
from gpu_bipolar._io.guessing.counted_rows import looks_like_metis, size_line, two_mode_size_line
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.registry import FORMATS, UNSUPPORTED

COUNTED_EDGES = "counted edges"  # an edge list whose first row counts the nodes and the edges
COUNTED_SIDES = "counted sides"  # and one whose first row counts two sides, then the edges
_JSON_RECORDS = re.compile(rb'\s*(\[\s*)?\{\s*"')
_HEAD_BYTES = 1 << 16


def _unsupported(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is in the {kind} format, which is not supported. Export it as a CSV edge list; "
        "if it is one already, set `format` (--format edges)"
    )


def binary_format(name: str, content: bytes) -> str | None:
    """Give None for text, and refuse archives and old workbooks."""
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
    sizes = size_line(text)
    if sizes is not None:
        if sizes[3]:
            return "mtx"
        return COUNTED_EDGES
    if two_mode_size_line(text):
        return COUNTED_SIDES
    ending = re.sub(r"\.(gz|bz2|xz|zst|zip|txt)$", "", path.lower()).rpartition(".")[2]
    return next((kind for kind, entry in FORMATS.items() if ending in entry.endings), "edges")


def text_format(name: str, path: str, text: bytes, options: ReadOptions) -> str:
    """Give a key of FORMATS, COUNTED_EDGES, COUNTED_SIDES, or a meaning for a delimited table."""
    if options.format == "bipartite" and two_mode_size_line(text):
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
    wants_table = options.about_nodes or options.source or options.target
    resembles_table = kind not in FORMATS or FORMATS[kind].resembles_table
    if wants_table and resembles_table:
        return "edges"
    return kind
