"""Every file format: how it is known, what reads it, and which options apply to it."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any, Literal, NamedTuple, TypeAlias

# What `format` may be: a meaning, or a key of FORMATS. A type checker needs them written out.
Format: TypeAlias = Literal[
    "auto", "edges", "matrix", "parquet", "arrow", "mtx", "npz", "npy", "xlsx",
    "graphml", "gml", "gexf", "pajek", "two-mode", "bipartite", "adjlist", "metis", "dl", "dot",
    "json", "sif", "multinet", "mat",
]  # fmt: skip
# These say what a table means, not how it is stored.
MEANINGS = ("auto", "edges", "bipartite", "matrix", "two-mode")

TIME_OPTIONS = ("time", "since", "until")
COLUMN_OPTIONS = ("format", "source", "target", "weight", "layer", *TIME_OPTIONS)
TEXT_OPTIONS = (*COLUMN_OPTIONS, "delimiter", "header", "encoding", "decimal")
_GRAPH_OPTIONS = ("format", "encoding", "weight", "layer", *TIME_OPTIONS)
_ROW_OPTIONS = (*_GRAPH_OPTIONS, "delimiter")

_COMMENTS = rb"(?:\s*[#%][^\r\n]*+)*+\s*"
_C_COMMENTS = rb"(?:\s*+(?:(?:#|//)[^\r\n]*+|/\*(?:[^*]|\*(?!/))*+\*/))*+\s*"


class FileFormat(NamedTuple):
    # "module:function" in this package, which is imported on first use. It takes the name for
    # messages, the bytes and the `ReadOptions`. It returns what the opener does.
    reader: str
    options: tuple[str, ...]  # any other is refused
    start: bytes | None = None  # a pattern that the content starts with; in text, in any case
    endings: tuple[str, ...] = ()  # of a file's name; they count only if the content cannot tell
    is_binary: bool = False  # otherwise the reader gets UTF-8
    # Its rows could be those of an edge list, so a user who names columns overrules the guess.
    resembles_table: bool = False


def load_reader(reader: str) -> Callable[..., Any]:
    return resolve_name(f"{__package__}.{reader}")


# The first whose start matches is taken. Text that none matches is a delimited table.
FORMATS = {
    "parquet": FileFormat("formats.parquet:read_parquet", COLUMN_OPTIONS, rb"PAR1", is_binary=True),
    "arrow": FileFormat("formats.parquet:read_ipc", COLUMN_OPTIONS, rb"ARROW1\0", is_binary=True),
    "npy": FileFormat(
        "formats.matrix_files:read_array", COLUMN_OPTIONS, rb"\x93NUMPY", is_binary=True
    ),
    "mat": FileFormat(
        "formats.matrix_files:read_mat",
        ("format", "sheet"),
        rb"MATLAB \d\.\d MAT-file",
        is_binary=True,
    ),
    # These two are zip archives, which are known by their members.
    "npz": FileFormat("formats.matrix_files:read_array", COLUMN_OPTIONS, is_binary=True),
    "xlsx": FileFormat(
        "files:read_workbook", (*COLUMN_OPTIONS, "header", "decimal", "sheet"), is_binary=True
    ),
    "mtx": FileFormat(
        "formats.matrix_files:read_matrix_market",
        ("format", "encoding"),
        rb"\s*[^\r\n]{0,16}%\s*matrixmarket",
    ),
    "graphml": FileFormat(
        "formats.xml_graphs:read_graphml", _GRAPH_OPTIONS, rb"\s*<.*?<?graphml[\s>]"
    ),
    "gexf": FileFormat("formats.xml_graphs:read_gexf", _GRAPH_OPTIONS, rb"\s*<.*?<?gexf[\s>]"),
    "pajek": FileFormat(
        "formats.pajek:read_pajek", _GRAPH_OPTIONS, _COMMENTS + rb"\*(network|vertices|partition)\s"
    ),
    "gml": FileFormat(
        "formats.gml_and_dot:read_gml",
        _GRAPH_OPTIONS,
        _COMMENTS + rb"((creator|version)\s[^\r\n]*+\s*+)*+graph\s*\[",
    ),
    "dl": FileFormat(
        "formats.ucinet:read_dl", _GRAPH_OPTIONS, rb"\s*dl[\s,]+(n|nr|nm|format)\b\s*[=\s]"
    ),
    "json": FileFormat(
        "formats.node_link:read_json",
        (*COLUMN_OPTIONS, "encoding"),
        _C_COMMENTS + rb"""(\{\s*"|\[\s*([\[{"]|-?[\d.]+\s*,[^\]]*(\]\s*)?\Z))""",
    ),
    "dot": FileFormat(
        "formats.gml_and_dot:read_dot",
        _GRAPH_OPTIONS,
        _C_COMMENTS + rb"""(strict\s+)?(di)?graph\b\s*+("[^"]*"|[^\s,{]*+)\s*\{""",
    ),
    "multinet": FileFormat(
        "formats.attributed_rows:read_multinet",
        _GRAPH_OPTIONS,
        rb"(\s*--[^\r\n]*+)*+\s*#(type\s+multi|version\s+\d\.\d\s+#"
        rb"|(layers|actors|actor attributes)\s*[\r\n][^\r\n]*,"
        rb"|edges\s+[^\r\n,]+,[^\r\n,]+,[a-z][^\r\n,]*[\r\n])",
        endings=("mpx",),
    ),
    # NetworkX's edge lists. It is always known by its content, so `format` does not offer it.
    "edge dicts": FileFormat(
        "formats.attributed_rows:read_edge_dicts",
        _ROW_OPTIONS,
        _COMMENTS + rb"""[^\r\n{"]+\{('[^\r\n]*)?\}[ \t]*([\r\n]|\Z)""",
    ),
    "metis": FileFormat(
        "formats.adjacency:read_metis", _GRAPH_OPTIONS, endings=("metis",), resembles_table=True
    ),
    "sif": FileFormat(
        "formats.adjacency:read_sif", _ROW_OPTIONS, endings=("sif",), resembles_table=True
    ),
    "adjlist": FileFormat(
        "formats.adjacency:read_adjacency_list",
        _ROW_OPTIONS,
        endings=("adjlist", "adj"),
        resembles_table=True,
    ),
}

# Readers of text about nodes, which are tried first. Each returns None for any other text.
NODE_READERS = (
    "formats.results:read_saved_text",
    "formats.partitions:read_pajek_partition",
    "formats.partitions:read_infomap",
    "formats.partitions:read_member_lines",
    "formats.vectors:read_svmlight",
    "formats.vectors:read_word2vec",
)

# Text that is refused by name, since as a table it would be nonsense.
UNSUPPORTED = {
    "XML or HTML": rb"\s*<(\?xml|!doctype|html)",
    "DIMACS": rb"(c\b[^\r\n]*+\s*+)*+p\s+\w+\s+\d+\s+\d+",
}
