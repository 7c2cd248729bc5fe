"""GML, through igraph."""

import re
import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._io.content import DEEPEST, import_parser, invalid, line_number, too_deep
from gpu_bipolar._io.edge_list import EdgeList
from gpu_bipolar._io.objects.graphs import igraph_edges
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids
from gpu_bipolar._io.vocabulary import WEIGHT_NAMES, simplify

_TOKEN = re.compile(rb'"[^"]*"|[\[\]]|^[ \t]*#[^\n]*|[^\s\[\]"]+', re.M)
_NUMBER = re.compile(rb"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?(?i:nan|inf)")
_WORDS_APART = bytes.maketrans(b"[]", b"  ")
_MOST_NAMES = 200  # igraph keeps a column for each attribute name, with a cell for every element
_STRUCTURE = {
    b"graph",
    b"directed",
    b"node",
    b"edge",
    b"id",
    b"label",
    b"name",
    b"source",
    b"target",
}


def _letter(code: int) -> str:
    return "\ufffd" if 0xD800 <= code < 0xE000 else chr(code)


def _attribute(graph: GraphObject, key: str) -> list[object]:
    values = graph.vs[key] if key in graph.vertex_attributes() else [None] * graph.vcount()
    return [None if value != value else value for value in values]


def _unescaped(name: object) -> object:
    """Undo the numeric entities in which GML holds letters beyond ASCII."""
    if not isinstance(name, str):
        return name
    return re.sub(r"&#(\d{1,6});", lambda match: _letter(int(match[1])), name)


def _tidied(name: str, text: bytes, weight: Column | None) -> bytes:
    """Keep only what is needed, and quote the words that some writers leave bare."""
    wanted = {*WEIGHT_NAMES, simplify(weight), "layer"}
    kept: list[bytes] = []
    key, depth, skipped_from = None, 0, None
    numbers: dict[bytes, bytes] = {}  # for ids that are words
    for token in _TOKEN.findall(text):
        if token.lstrip().startswith(b"#"):
            continue
        if token == b"]":
            kept += [token] * (skipped_from is None)
            key, depth = None, depth - 1
            skipped_from = None if skipped_from == depth else skipped_from
        elif key is None and token != b"[":
            key = token
        elif token == b"[":
            if skipped_from is None and (key, depth) not in (
                (b"graph", 0),
                (b"node", 1),
                (b"edge", 1),
            ):
                skipped_from = depth
            kept += [key or b"", token] * (skipped_from is None)
            key, depth = None, depth + 1
            if depth > DEEPEST:
                raise too_deep(name)
        else:
            assert key
            if skipped_from is None and (key in _STRUCTURE or simplify(key.decode()) in wanted):
                value = (
                    token if token.startswith(b'"') or _NUMBER.fullmatch(token) else b'"%s"' % token
                )
                if key in (b"id", b"source", b"target") and value.startswith(b'"'):
                    kept += [b"name", value] * (key == b"id")
                    value = numbers.setdefault(value, b"%d" % -(len(numbers) + 1))
                kept += key, value
            key = None
    return b"\n".join(kept)


def _parse(text: bytes) -> GraphObject:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder) / "graph"
        file.write_bytes(text + b"\n")
        return import_parser("igraph", "gml").Graph.Read_GML(str(file))


def read_gml(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    faults = (
        import_parser("igraph", "gml").InternalError,
        NotImplementedError,
        ValueError,
        MemoryError,
    )
    if "\xa0".encode() in text:  # the parser would take it for part of a word
        parts = text.split(b'"')
        parts[::2] = [part.replace("\xa0".encode(), b" ") for part in parts[::2]]
        text = b'"'.join(parts)
    unquoted = b" ".join(text.split(b'"')[::2])
    if unquoted.count(b"graph") > 1 and len(re.findall(rb"graph\s*\[", unquoted)) > 1:
        raise InputError(f"{name} holds several graphs; save one to a file")
    graph = None
    words = set(unquoted.translate(_WORDS_APART).split())
    if sum(word[0] > ord("9") for word in words) <= _MOST_NAMES:
        with suppress(*faults):
            graph = _parse(text)
    try:
        graph = _parse(_tidied(name, text, options.weight)) if graph is None else graph
    except InputError:
        raise
    except faults as error:
        raise invalid(name, "gml", re.sub(r"^Error at \S+: ", "", str(error))) from error
    labels = [list(map(_unescaped, _attribute(graph, key))) for key in ("label", "name")]
    edges = igraph_edges(
        name, graph, spelled_ids(*labels, _attribute(graph, "id"), range(graph.vcount()))
    )
    # The parser fills a missing attribute with NaN, so a NaN in the file must be found there.
    keys = b"|".join(
        re.escape(key.encode())
        for key in edges.attributes
        if simplify(key) in (*WEIGHT_NAMES, simplify(options.weight))
    )
    if (
        keys
        and options.weight != "none"
        and b"nan" in text.lower()
        and (found := re.search(rb"\b(" + keys + rb")\s+[-+]?(?i:nan)\b", text))
    ):
        line = line_number(text, found.start())
        raise InputError(f"{name}, line {line}: a weight is NaN; give it a finite number")
    attributes = {
        key: [None if v != v or v == "" else v for v in own]
        for key, own in edges.attributes.items()
    }
    return replace(edges, kind="gml", attributes=attributes, from_text=True)
