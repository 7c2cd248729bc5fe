"""GraphML and GEXF, through Expat."""

import re
from itertools import islice
from typing import TypeAlias
from xml.parsers import expat

import numpy as np

from gpu_bipolar._common.errors import InputError
from gpu_bipolar._io.content import DEEPEST, invalid, too_deep
from gpu_bipolar._io.opened import ByAttribute, EdgeList, number_names
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import spelled_ids

Tag: TypeAlias = dict[str, str]
_MOST_DEFAULTS = 100  # Each is copied to every element, so a file could ask for any memory.


class _Document:
    """What the two formats share: nodes, edges, and attributes declared by id."""

    def __init__(self, name: str, kind: str) -> None:
        self.name = name
        self.kind = kind
        self.path: list[str] = []
        self.nodes: dict[str, str | None] = {}  # to their names
        self.node_records: dict[str, dict[str, object]] = {}
        self.node_defaults: dict[str, object] = {}
        self.ends: list[str] = []
        self.directed: list[bool] = []
        self.records: list[dict[str, object]] = []
        self.titles: dict[tuple[str, str], str] = {}  # by owner and id
        self.defaults: dict[str, object] = {}
        self.graphs = 0
        self.directed_by_default = False
        self.node = self.owner = self.key = ""
        self.letters: list[str] = []

    def _declare(self, tag: Tag) -> None:
        self.key = tag.get("attr.name") or tag.get("title") or tag["id"]
        for owner in ("node", "edge") if self.owner == "all" else [self.owner]:
            self.titles[owner, tag["id"]] = self.key

    def _store(self, owner: str, key: str, value: str) -> None:
        title = self.titles.get((owner, key), key)
        if owner == "edge" and value.strip():
            # A value that changes over time is no single number, and fails only if it is used.
            record = self.records[-1]
            changes = record.get(title, value) != value and self.kind == "gexf"
            record[title] = "several values over time" if changes else value
        elif owner == "node" and title == "name":
            self.nodes[self.node] = value
        elif owner == "node" and value.strip():
            self.node_records.setdefault(self.node, {})[title] = value

    def _add_edge(self, tag: Tag) -> None:
        self.ends += tag["source"], tag["target"]
        direction = tag.get("directed")
        if not direction and self.kind == "gexf":
            direction = tag.get("type")
        if direction:
            self.directed.append(direction in ("true", "1", "directed"))
        else:
            self.directed.append(self.directed_by_default)
        self.records.append({key: tag[key] for key in ("weight", "kind") if key in tag})

    def _start_member(self, element: str, tag: Tag) -> None:
        """Take a child of the graph, or of GEXF's lists of nodes and edges."""
        if element == "node":
            self.node = tag["id"]
            self.nodes.setdefault(self.node, None)
        elif element == "edge":
            self._add_edge(tag)
        elif element == "hyperedge":
            raise InputError(f"{self.name} has hyperedges; give them as groups of a measure")

    def start(self, element: str, tag: Tag) -> None:
        element = element.rpartition(":")[2]
        is_member = bool(self.path) and self.path[-1] in ("graph", "nodes", "edges")
        self.path.append(element)
        if len(self.path) > DEEPEST:
            raise too_deep(self.name)
        if is_member:
            self._start_member(element, tag)
        if element in ("data", "default"):
            self.letters.clear()
            self.key = tag.get("key", self.key)
        elif element == "attvalue" and len(self.path) > 2:
            self._store(self.path[-3], tag.get("for") or tag["id"], tag.get("value", ""))
        elif element == "attributes":
            self.owner = tag.get("class", "")
        elif element in ("key", "attribute") and "data" not in self.path:
            if element == "key":
                self.owner = tag.get("for", "all")
            self._declare(tag)
        elif element == "graph" and "data" not in self.path:
            self.graphs += 1
            self.directed_by_default = (
                tag.get("edgedefault", tag.get("defaultedgetype")) == "directed"
            )

    def end(self, _: str) -> None:
        element = self.path.pop()
        if element == "data" and self.path:
            self._store(self.path[-1], self.key, "".join(self.letters))
        elif element == "default" and "".join(self.letters).strip():
            if self.owner in ("edge", "all"):
                self.defaults[self.key] = "".join(self.letters)
            if self.owner in ("node", "all") and len(self.node_defaults) < _MOST_DEFAULTS:
                self.node_defaults[self.key] = "".join(self.letters)


def _read_xml_graph(kind: str, name: str, text: bytes, options: ReadOptions) -> EdgeList:
    if b"<!ENTITY" in text:
        raise InputError(f"{name} defines XML entities, which can expand without end; remove them")
    document = _Document(name, kind)
    parser = expat.ParserCreate("utf-8")  # whatever it declares
    parser.buffer_text = True
    parser.StartElementHandler = document.start
    parser.EndElementHandler = document.end
    parser.CharacterDataHandler = document.letters.append
    try:
        parser.Parse(re.sub(rb"\A\s*<\?xml[^>]*>", b"", text), True)
    except (expat.ExpatError, IndexError) as error:
        raise invalid(name, kind, error) from error
    except KeyError as error:
        raise invalid(name, kind, f"line {parser.CurrentLineNumber} lacks {error}") from error
    if document.graphs != 1:
        raise InputError(
            f"{name} holds no graph, or several or nested graphs; save one flat graph to a file"
        )
    ids, ends = number_names(document.ends, document.nodes)
    # igraph numbers nodes n0, n1, … and keeps their names in an attribute.
    numbered = ids == [f"n{place}" for place in range(len(ids))]
    names = list(map(document.nodes.get, ids)) if numbered else ids
    defaults = dict(islice(document.defaults.items(), _MOST_DEFAULTS))
    records = [defaults | record for record in document.records] if defaults else document.records
    directed = np.array(document.directed, bool)
    edges = EdgeList(
        name, kind, spelled_ids(names, ids), ends[::2], ends[1::2], ByAttribute(records), directed
    )
    if options.about_nodes:
        described = [document.node_defaults | document.node_records.get(node, {}) for node in ids]
        edges.node_attributes = ByAttribute(described)
    return edges


def read_graphml(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    return _read_xml_graph("graphml", name, text, options)


def read_gexf(name: str, text: bytes, options: ReadOptions) -> EdgeList:
    return _read_xml_graph("gexf", name, text, options)
