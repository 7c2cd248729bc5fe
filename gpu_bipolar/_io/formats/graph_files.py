"""GraphML and GEXF through NetworkX; GML and Pajek through igraph."""

import importlib
import io
import re
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from cpu_fallback.arrays import Ids
from gpu_bipolar._common.errors import InputError, missing_extra
from gpu_bipolar._common.foreign import GraphObject
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import Network, Pairs, join_pairs
from gpu_bipolar._io.content import line_number
from gpu_bipolar._io.objects import from_igraph, from_networkx
from gpu_bipolar._io.options import Column
from gpu_bipolar._io.tables.ids import typed_ids


def _parser(package: str, kind: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise missing_extra(f"reading {kind}", package, "formats") from error


def _first_unique(*candidates: Sequence[Any]) -> Ids:
    """Give the first list of names that tells all nodes apart, or else the last."""
    for names in candidates:
        if all(name not in (None, "") for name in names) and len(set(names)) == len(names):
            break
    spelled = [str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()
               for name in names]  # fmt: skip
    if len(set(spelled)) < len(spelled):
        spelled = list(map(str, names))
    return typed_ids(pa.array(spelled, pa.string()))


def parse_xml(name: str, text: bytes, kind: str) -> Any:
    """Give the NetworkX graph of a GraphML or GEXF document."""
    networkx = _parser("networkx", kind)
    if b"<!ENTITY" in text:
        raise InputError(f"{name} defines XML entities, which can expand without end; remove them")
    text = re.sub(rb"\A\s*<\?xml[^>]*>", b"", text)  # it is UTF-8 by now, whatever it declares
    if len(re.findall(rb"<graph[\s>]", text)) > 1:
        raise InputError(f"{name} holds several or nested graphs; save one flat graph to a file")
    if kind == "gexf":
        # Nodes and edges are alike in all versions, but the parser knows only some namespaces.
        text = re.sub(
            rb"http://(www\.)?gexf\.net/1\.\d(draft)?", b"http://www.gexf.net/1.2draft", text
        )
        # Without ids, parallel edges cannot overwrite each other.
        text = re.sub(rb"""(<edge\s(?:[^<>]*?\s)??)id=("[^"]*"|'[^']*')""", rb"\1", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            if kind == "gexf":
                return networkx.read_gexf(io.BytesIO(text))
            return networkx.read_graphml(io.BytesIO(text))
    except (networkx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{name} is not valid {kind}: {error}") from error


def read_xml(name: str, text: bytes, kind: str, weight: Column | None) -> Network:
    graph = parse_xml(name, text, kind)
    if defaults := graph.graph.get("edge_default"):
        for *_, data in graph.edges(data=True):
            data.update(defaults | data)
    ids = list(graph)
    # igraph numbers nodes n0, n1, … and keeps their names in an attribute.
    numbered = ids == [f"n{place}" for place in range(len(ids))]
    names = [node for _, node in graph.nodes(data="name")] if numbered else ids
    network = from_networkx(name, graph, weight)
    details = network.details | {"format": kind}
    return replace(network, _ids=_first_unique(names, ids), _from_text=True, details=details)


def _parse_with_igraph(name: str, text: bytes, kind: str) -> Any:
    igraph = _parser("igraph", kind)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder) / "graph"
        file.write_bytes(text + b"\n")
        try:
            return (igraph.Graph.Read_GML if kind == "gml" else igraph.Graph.Read_Pajek)(str(file))
        except (igraph.InternalError, NotImplementedError, ValueError) as error:
            reason = re.sub(r"^Error at \S+: ", "", str(error))
            raise InputError(f"{name} is not valid {kind}: {reason}") from error


def _attribute(graph: GraphObject, key: str) -> list[Any]:
    values = graph.vs[key] if key in graph.vertex_attributes() else [None] * graph.vcount()
    return [None if value != value else value for value in values]


def _unescaped(name: Any) -> Any:
    """Undo the numeric entities in which GML holds letters beyond ASCII."""
    if not isinstance(name, str):
        return name
    return re.sub(r"&#(\d{1,6});", lambda match: chr(int(match[1])), name)


def _from_parsed(name: str, graph: GraphObject, kind: str, weight: Column | None) -> Network:
    numbers = _attribute(graph, "id") if kind == "gml" else range(1, graph.vcount() + 1)
    labels = [[*map(_unescaped, _attribute(graph, key))] for key in ("label", "name", "id")]
    ids = _first_unique(*labels[: 2 if kind == "gml" else 3], numbers, range(graph.vcount()))
    if "name" in graph.vertex_attributes():
        del graph.vs["name"]
    for key in graph.edge_attributes():  # the parser fills a missing attribute with NaN
        graph.es[key] = [None if value != value else value for value in graph.es[key]]
    network = from_igraph(name, graph, weight)
    return replace(network, _ids=ids, _from_text=True, details=network.details | {"format": kind})


def read_gml(name: str, text: bytes, weight: Column | None) -> Network:
    network = _from_parsed(name, _parse_with_igraph(name, text, "gml"), "gml", weight)
    # After parsing, a NaN looks like an edge without the attribute.
    key = re.escape(network.details["weight"] or "").encode()
    if key and (found := re.search(rb"\b" + key + rb"\s+[-+]?(?i:nan)\b", text)):
        line = line_number(text, found.start())
        raise InputError(f"{name}, line {line}: a weight is NaN; give it a finite number")
    return network


def read_pajek(name: str, text: bytes, weight: Column | None) -> Network:
    text = re.sub(rb"(?m)^[ \t]+", b"", re.sub(rb"\r\n?", b"\n", text))
    counts = re.findall(rb"(?im)^\*vertices\s+(\d{1,30})", text)
    if len(counts) != 1:
        raise InputError(
            f"{name} has {len(counts)} *Vertices lines; save one network to a .net file"
        )
    check_node_count(name, int(counts[0]))
    if int(counts[0]) > max(len(text), 10**6):
        raise InputError(f"{name} declares {int(counts[0]):,} nodes in {len(text):,} bytes")
    # The parser gives one direction to the whole file, so arcs and edges are read apart.
    head, *sections = re.split(rb"(?im)^(?=\*(?:arcs|edges|matrix))", text)
    parts = [
        _from_parsed(name, _parse_with_igraph(name, head + section, "pajek"), "pajek", weight)
        for section in [part for part in sections if part.partition(b"\n")[2].strip()] or [b""]
    ]
    if len(parts) == 1:
        return parts[0]
    undirected = all(part._undirected for part in parts)
    listed = [part._pairs() for part in parts]
    for part in [] if undirected else parts:
        rows, columns, weights = part._pairs()
        back = (rows != columns) & part._undirected
        listed.append(Pairs(columns[back], rows[back], weights[back]))
    pairs = join_pairs(listed)
    return replace(parts[0], _entries=pairs, _undirected=undirected)
