"""Graphviz's DOT, through its own parser."""

import re
from contextlib import closing

import numpy as np

from gpu_bipolar._io.content import DEEPEST, import_parser, invalid, too_deep
from gpu_bipolar._io.opened import EdgeList, number_names
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids
from gpu_bipolar._io.vocabulary import WEIGHT_NAMES, simplify

_NOT_SYNTAX = re.compile(rb'"(?:[^"\\]|\\.)*+"|//[^\n]*|/\*.*?(?:\*/|\Z)|^#[^\n]*', re.S | re.M)
# These only say how to draw an edge.
_DRAWING = {"penwidth", "len", "minlen", "arrowsize", "fontsize", "labelfontsize", "width", "pos"}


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
