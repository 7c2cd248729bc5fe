"""GML through igraph, and DOT through Graphviz."""

import re
import tempfile
import warnings
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._io.content import DEEPEST, import_parser, invalid, line_number, too_deep
from gpu_bipolar._io.objects.graphs import igraph_edges
from gpu_bipolar._io.opened import EdgeList, number_names
from gpu_bipolar._io.options import Column, ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids
from gpu_bipolar._io.vocabulary import PLAIN_NUMBER, WEIGHT_NAMES, simplify

_TOKEN = re.compile(rb'"[^"]*"|[\[\]]|^[ \t]*#[^\n]*|[^\s\[\]"]+', re.M)
_NUMBER = re.compile(rf"{PLAIN_NUMBER}|[-+]?(?i:nan|inf)".encode())
_WORDS_APART = bytes.maketrans(b"[]", b"  ")
_MOST_NAMES = 200  # igraph keeps a column for each attribute name, with a cell for every element
_STRUCTURE = b"graph directed node edge id label name source target".split()
_NOT_SYNTAX = re.compile(rb'"(?:[^"\\]|\\.)*+"|//[^\n]*|/\*.*?(?:\*/|\Z)|^#[^\n]*', re.S | re.M)
# These only say how to draw an edge.
_DRAWING = {"penwidth", "len", "minlen", "arrowsize", "fontsize", "labelfontsize", "width", "pos"}


def _letter(code: int) -> str:
    if 0xD800 <= code < 0xE000:
        return "\ufffd"
    return chr(code)


def _attribute(graph: GraphObject, key: str) -> list[object]:
    values = graph.vs[key] if key in graph.vertex_attributes() else [None] * graph.vcount()
    return [None if value != value else value for value in values]


def _unescaped(name: object) -> object:
    """Undo the numeric entities in which GML holds letters beyond ASCII."""
    if not isinstance(name, str):
        return name
    return re.sub(r"&#(\d{1,6});", lambda match: _letter(int(match[1])), name)


class _Tidier:
    """Keeps only what is needed, and quotes the words that some writers leave bare."""

    def __init__(self, name: str, weight: Column | None) -> None:
        self._name = name
        self._wanted = {*WEIGHT_NAMES, simplify(weight), "layer"}
        self._kept: list[bytes] = []
        self._depth = 0
        self._skipped_from: int | None = None  # the depth of the list that is being left out
        self._numbers: dict[bytes, bytes] = {}  # for ids that are words

    def _open(self, key: bytes) -> None:
        is_needed = (key, self._depth) in ((b"graph", 0), (b"node", 1), (b"edge", 1))
        if self._skipped_from is None and is_needed:
            self._kept += key, b"["
        elif self._skipped_from is None:
            self._skipped_from = self._depth
        self._depth += 1
        if self._depth > DEEPEST:
            raise too_deep(self._name)

    def _close(self) -> None:
        self._depth -= 1
        if self._skipped_from is None:
            self._kept.append(b"]")
        elif self._skipped_from == self._depth:
            self._skipped_from = None

    def _add(self, key: bytes, value: bytes) -> None:
        if self._skipped_from is not None:
            return
        if key not in _STRUCTURE and simplify(key.decode()) not in self._wanted:
            return
        if not (value.startswith(b'"') or _NUMBER.fullmatch(value)):
            value = b'"%s"' % value
        if key in (b"id", b"source", b"target") and value.startswith(b'"'):
            # igraph takes only numbers as ids, so the word becomes the node's name.
            if key == b"id":
                self._kept += b"name", value
            value = self._numbers.setdefault(value, b"%d" % -(len(self._numbers) + 1))
        self._kept += key, value

    def tidy(self, text: bytes) -> bytes:
        key = b""
        for token in _TOKEN.findall(text):
            if token.lstrip().startswith(b"#"):
                continue
            if token == b"]":
                self._close()
            elif token == b"[":
                self._open(key)
            elif key:
                self._add(key, token)
            else:
                key = token
                continue
            key = b""
        return b"\n".join(self._kept)


def _parse_gml(text: bytes) -> GraphObject:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder) / "graph"
        file.write_bytes(text + b"\n")
        return import_parser("igraph", "gml").Graph.Read_GML(str(file))


def _with_plain_spaces(text: bytes) -> bytes:
    """Outside quotes, the parser would take a no-break space for part of a word."""
    no_break = "\xa0".encode()
    if no_break not in text:
        return text
    parts = text.split(b'"')
    parts[::2] = [part.replace(no_break, b" ") for part in parts[::2]]
    return b'"'.join(parts)


def _parse_or_tidy(name: str, text: bytes, weight: Column | None) -> GraphObject:
    """Let igraph try the text as it is, and then a tidied copy."""
    igraph = import_parser("igraph", "gml")
    faults = igraph.InternalError, NotImplementedError, ValueError, MemoryError
    unquoted = b" ".join(text.split(b'"')[::2])
    if unquoted.count(b"graph") > 1 and len(re.findall(rb"graph\s*\[", unquoted)) > 1:
        raise InputError(f"{name} holds several graphs; save one to a file")
    words = set(unquoted.translate(_WORDS_APART).split())
    if sum(word[0] > ord("9") for word in words) <= _MOST_NAMES:
        with suppress(*faults):
            return _parse_gml(text)
    tidied = _Tidier(name, weight).tidy(text)
    try:
        return _parse_gml(tidied)
    except faults as error:
        raise invalid(name, "gml", re.sub(r"^Error at \S+: ", "", str(error))) from error


def _refuse_nan_weights(name: str, text: bytes, edges: EdgeList, weight: Column | None) -> None:
    """The parser fills a missing attribute with NaN, so a NaN in the file must be found there."""
    keys = [key for key in edges.attributes if simplify(key) in (*WEIGHT_NAMES, simplify(weight))]
    if not keys or weight == "none" or b"nan" not in text.lower():
        return
    any_key = b"|".join(re.escape(key.encode()) for key in keys)
    found = re.search(rb"\b(" + any_key + rb")\s+[-+]?(?i:nan)\b", text)
    if found:
        line = line_number(text, found.start())
        raise InputError(f"{name}, line {line}: a weight is NaN; give it a finite number")


def read_gml(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    text = _with_plain_spaces(text)
    graph = _parse_or_tidy(name, text, options.weight)
    labels = [list(map(_unescaped, _attribute(graph, key))) for key in ("label", "name")]
    ids = spelled_ids(*labels, _attribute(graph, "id"), range(graph.vcount()))
    edges = igraph_edges(name, graph, ids)
    _refuse_nan_weights(name, text, edges, options.weight)
    attributes = {
        key: [None if value != value or value == "" else value for value in values]
        for key, values in edges.attributes.items()
    }
    if options.about_nodes:
        keys = [key for key in graph.vertex_attributes() if key not in ("id", "label", "name")]
        edges.node_attributes = {key: graph.vs[key] for key in keys}
    return replace(edges, kind="gml", attributes=attributes, from_text=True)


def _check_braces(name: str, text: bytes) -> None:
    """The parser stops without an error after the first graph, and where its stack is full."""
    codes = np.frombuffer(_NOT_SYNTAX.sub(b" ", text).strip(b" \t\r\n;"), np.uint8)
    depths = np.cumsum((codes == ord("{")).astype(np.int32) - (codes == ord("}")))
    if depths.max(initial=0) > DEEPEST:
        raise too_deep(name)
    if (codes == ord('"')).any():
        raise invalid(name, "DOT", "a quote is never closed")
    if np.flatnonzero((codes == ord("}")) & (depths == 0)).tolist() != [len(codes) - 1]:
        raise invalid(name, "DOT", "it must hold one graph, and end with its closing brace")


def read_dot(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    graphviz = import_parser("pygraphviz", "DOT")
    _check_braces(name, text)
    try:
        # It is UTF-8 by now, whatever it declares.
        graph = graphviz.AGraph(
            string=re.sub(r"(?i)\bcharset(?=\s*=)", "former_charset", text.decode())
        )
    except (graphviz.DotError, UnicodeError) as error:
        raise invalid(name, "DOT", "Graphviz cannot parse it") from error
    with closing(graph):
        edges = graph.edges()
        keys = [key for key in graph.edge_attr if key not in _DRAWING or key == options.weight]
        wanted = [key for key in keys if simplify(key) in (*WEIGHT_NAMES, simplify(options.weight))]
        attributes = {
            key: [edge.attr[key] or None for edge in edges]
            for key in dict.fromkeys([*wanted, *keys[:20]])
        }
        names, ends = number_names(
            (str(end) for edge in edges for end in edge), map(str, graph.nodes())
        )
        return EdgeList(
            name, "dot", spelled_ids(names), ends[::2], ends[1::2], attributes, graph.is_directed()
        )
