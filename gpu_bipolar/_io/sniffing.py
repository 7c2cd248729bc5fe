"""Tell a file's format from its content. Its name counts only where the content cannot tell."""

import re

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import zip_members
from gpu_bipolar._io.formats.matrix_market import size_line
from gpu_bipolar._io.formats.metis import looks_like_metis

_COMMENTS = rb"(?:\s*[#%][^\r\n]*+)*+\s*"
_C_COMMENTS = rb"(?:\s*+(?:(?:#|//)[^\r\n]*+|/\*(?:[^*]|\*(?!/))*+\*/))*+\s*"
_SIGNS = {
    "mtx": rb"\s*[^\r\n]{0,16}%\s*matrixmarket",
    "graphml": rb"\s*<.*?<?graphml[\s>]",
    "gexf": rb"\s*<.*?<?gexf[\s>]",
    "pajek": _COMMENTS + rb"\*(network|vertices|partition)\s",
    "gml": _COMMENTS + rb"""((creator|version)\s[^\r\n]*+\s*+)*+graph\s*\[""",
    "dl": rb"\s*dl[\s,]+(n|nr|nm|format)\b\s*[=\s]",
    "json": _C_COMMENTS + rb"""(\{\s*"|\[\s*[\[{"])""",
    "dot": _C_COMMENTS + rb"""(strict\s+)?(di)?graph\b\s*+("[^"]*"|[^\s,{]*+)\s*\{""",
    "multinet": (
        rb"(\s*--[^\r\n]*+)*+\s*#(type\s+multi|version\s+\d\.\d\s+#"
        rb"|(layers|actors|actor attributes)\s*[\r\n][^\r\n]*,"
        rb"|edges\s+[^\r\n,]+,[^\r\n,]+,[a-z][^\r\n,]*[\r\n])"
    ),
    "edge dicts": _COMMENTS + rb"""[^\r\n{"]+\{('[^\r\n]*)?\}[ \t]*([\r\n]|\Z)""",
    "XML or HTML": rb"\s*<(\?xml|!doctype|html)",
    "DIMACS": rb"(c\b[^\r\n]*+\s*+)*+p\s+\w+\s+\d+\s+\d+",
}
_ENDINGS = {
    "sif": "sif",
    "adjlist": "adjlist",
    "adj": "adjlist",
    "mpx": "multinet",
    "metis": "metis",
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
    if re.match(rb"MATLAB \d\.\d MAT-file", content):
        return "mat"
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


def text_format(name: str, path: str, text: bytes) -> str:
    head = text[: 1 << 16]
    for kind, sign in _SIGNS.items():
        if re.match(sign, head, re.I | re.S):
            if kind.islower():
                return kind
            raise _unsupported(name, kind)
    ending = re.sub(r"\.(gz|bz2|xz|zst|zip|txt)$", "", path.lower()).rpartition(".")[2]
    if looks_like_metis(text):
        return "metis"
    if (sizes := size_line(text)) is not None:
        return "mtx" if sizes[3] else "counted edges"
    return _ENDINGS.get(ending, "edges")
