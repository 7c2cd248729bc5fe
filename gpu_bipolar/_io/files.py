"""Tell a file's format from its content, and read it."""

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.network import Network
from gpu_bipolar._io.content import as_utf8, read_content, zip_members
from gpu_bipolar._io.formats import graph_files, matrix_files, table_files
from gpu_bipolar._io.objects import from_matrix
from gpu_bipolar._io.options import COLUMN_OPTIONS, TEXT_OPTIONS, ReadOptions
from gpu_bipolar._io.tables.delimited import parse_text
from gpu_bipolar._io.tables.frames import table_of
from gpu_bipolar._io.tables.table import Table, from_arrow

_UNTYPED = ("auto", "edges", "matrix")  # these say what a table means, not how it is stored
_COMMENTS = rb"(?:\s*[#%][^\r\n]*+)*+\s*"
_TEXT_SIGNS = {
    "mtx": rb"\s*[^\r\n]{0,16}%matrixmarket",
    "graphml": rb"\s*<.*?<?graphml[\s>]",
    "gexf": rb"\s*<.*?<?gexf[\s>]",
    "pajek": _COMMENTS + rb"\*(network|vertices)\s",
    "gml": _COMMENTS + rb"""((creator|version)\s[^\r\n]*\s*)*graph\s*\[""",
    "UCINET DL": rb"\s*dl[\s,]+(n|nr|nm|format)\b\s*[=\s]",
    "JSON": rb"""(?:\s*(?:#|//)[^\r\n]*+)*+\s*(\{\s*"|\[\s*[\[{"])""",
    "Graphviz DOT": rb"\s*(strict\s+)?(di)?graph\b[^\r\n,]*\s*\{",
    "XML or HTML": rb"\s*<(\?xml|!doctype|html)",
    "DIMACS": rb"(c\b[^\r\n]*\s*)*p\s+\w+\s+\d+\s+\d+",
}


def _unsupported(name: str, kind: str) -> InputError:
    return InputError(
        f"{name} is in the {kind} format, which is not supported. Export it as a CSV edge list; "
        "if it is one already, set `format` (--format edges)"
    )


def binary_format(name: str, content: bytes) -> str | None:
    for magic, kind in ((b"PAR1", "parquet"), (b"ARROW1\0", "arrow"), (b"\x93NUMPY", "npy")):
        if content.startswith(magic):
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


def _is_metis(path: str, text: bytes) -> bool:
    """Tell a line "n m", followed by n lines of neighbours."""
    head = re.match(_COMMENTS + rb"(\d{1,12})[ \t]+(\d{1,12})([ \t]+[01]{1,3})?[ \t]*[\r\n]", text)
    if head is None or re.search(r"\.metis\b", path, re.I):
        return bool(head)
    if re.search(r"\.graph\b", path, re.I) is None and len(text) > 1 << 20:
        return False
    body = text[head.end() :].strip()
    nodes, edges = int(head[1]), int(head[2])
    if len(body.splitlines()) != nodes or nodes < 3:
        return False
    named = ".graph" in path.lower()
    words = body.split()
    return named or (
        len(words) == 2 * edges and set(words) == {b"%d" % (n + 1) for n in range(nodes)}
    )


def _text_format(name: str, path: str, text: bytes) -> str:
    head = text[: 1 << 16]
    for kind, sign in _TEXT_SIGNS.items():
        if re.match(sign, head, re.I | re.S):
            if kind.islower():
                return kind
            raise _unsupported(name, kind)
    if _is_metis(path, text):
        raise _unsupported(name, "METIS")
    return "edges"


def _read_text(
    name: str, path: str, content: bytes, options: ReadOptions, known: Collection[str]
) -> Table | Network:
    text, encoding = as_utf8(name, content, options.encoding)
    kind = _text_format(name, path, text) if options.format == "auto" else options.format
    if kind in _UNTYPED:
        options.allow_only(name, "delimited text", TEXT_OPTIONS)
        table = parse_text(name, text, options, known)
        table.details["encoding"] = encoding
        return table
    options.allow_only(name, kind, ["format", "encoding", *([] if kind == "mtx" else ["weight"])])
    if kind == "mtx":
        return matrix_files.read_matrix_market(name, text)
    if kind in ("graphml", "gexf"):
        return graph_files.read_xml(name, text, kind, options.weight)
    read = graph_files.read_gml if kind == "gml" else graph_files.read_pajek
    return read(name, text, options.weight)


def read_file(
    name: str, path: str, options: ReadOptions, known: Collection[str] = ()
) -> Table | Network:
    """Read a file as far as its format alone allows. `known` names columns of a header."""
    folder = Path(path).expanduser()
    if path != "-" and folder.is_dir() and any(folder.rglob("*.parquet")):
        options.allow_only(name, "parquet", COLUMN_OPTIONS)
        return from_arrow(name, table_files.read_arrow(name, str(folder), "parquet"))
    return read_bytes(name, path, read_content(name, path), options, known)


def read_bytes(
    name: str, path: str, content: bytes, options: ReadOptions, known: Collection[str]
) -> Table | Network:
    kind = binary_format(name, content)
    if options.format not in _UNTYPED and (kind or "text") != (
        options.format if options.format in ("parquet", "arrow", "npy", "npz", "xlsx") else "text"
    ):
        raise InputError(f"{name} holds {kind or 'text'}, not {options.format}; drop `format`")
    if kind is None:
        return _read_text(name, path, content, options, known)
    if kind == "xlsx":
        options.allow_only(name, kind, [*COLUMN_OPTIONS, "header", "decimal", "sheet"])
        table = parse_text(name, *table_files.workbook_as_text(name, content, options), known)
        del table.details["delimiter"]
    elif kind in ("parquet", "arrow"):
        options.allow_only(name, kind, COLUMN_OPTIONS)
        table = from_arrow(name, table_files.read_arrow(name, content, kind))
    else:
        array = matrix_files.read_array(name, content)
        if not (options.format == "edges" and isinstance(array, np.ndarray)):
            options.allow_only(name, "a matrix", ["format"])
            return replace(from_matrix(name, array), details={"format": kind})
        options.allow_only(name, kind, COLUMN_OPTIONS)
        table = table_of(name, array)
    table.details["format"] = kind
    return table
