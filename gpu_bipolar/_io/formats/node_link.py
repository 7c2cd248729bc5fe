"""JSON and JSON Lines. Graphs are those of NetworkX, D3, Cytoscape, Graphology and VOSviewer."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.node_ids import object_array, plain
from gpu_bipolar._io.content import invalid, too_deep
from gpu_bipolar._io.formats.results import as_node, saved_in_json
from gpu_bipolar._io.opened import ByAttribute, EdgeList, Items, number_names
from gpu_bipolar._io.options import ReadOptions
from gpu_bipolar._io.tables.ids import number_objects

_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"), ("source_id", "target_id"))
_LISTS = ("links", "edges")
_GRAPH_KEYS = {*_LISTS, "nodes", "adjacency", "elements", "graph", "network"}
_JSON_LINES = re.compile(rb"\s*[\[{][^\r\n]*[\]}]\s*[\r\n]\s*[\[{]")


def _parse(name: str, text: bytes) -> Any:
    try:
        if _JSON_LINES.match(text):
            with suppress(ValueError):  # It may be one document after all.
                return [json.loads(line) for line in text.splitlines() if line.strip()]
        return json.loads(text)
    except RecursionError:
        raise too_deep(name) from None
    except ValueError as error:
        raise invalid(name, "JSON", f"{error}. It may be damaged or cut short") from error


def _edge_of_list(items: list[Any]) -> dict[str, Any]:
    """Read [source, target], which a weight or a dict of attributes may follow."""
    if len(items) not in (2, 3):
        raise ValueError(f"an edge has {len(items)} items")
    attributes: dict[str, Any] = {}
    if len(items) == 3:
        attributes = items[2] if isinstance(items[2], dict) else {"weight": items[2]}
    return {**attributes, "source": items[0], "target": items[1]}


def _record(item: Any) -> dict[str, Any]:
    """Flatten an element whose fields are wrapped, as Cytoscape and Graphology do."""
    if isinstance(item, list):
        return _edge_of_list(item)
    for wrapper in ("data", "attributes", "metadata"):
        if isinstance(item.get(wrapper), dict):
            outer = {key: value for key, value in item.items() if key != wrapper}
            return item[wrapper] | outer
    return item


def _is_graph(document: Any, keys: Sequence[tuple[str, str]]) -> bool:
    """Return whether a document lists nodes and edges, or edges under their usual names."""
    if isinstance(document, dict):
        return any(isinstance(document.get(k), list | dict) for k in _GRAPH_KEYS)
    first = document[0] if isinstance(document, list) and document else []
    if isinstance(first, dict):
        return isinstance(first.get("data"), dict) or any(set(pair) <= set(first) for pair in keys)
    return isinstance(document, list) and isinstance(first, list)


def _as_records(document: Any, keys: Sequence[tuple[str, str]]) -> Any:
    """Return edges by column, or the one edge of a single line, as a list of edges."""
    source = next((key for key, _ in keys if isinstance(document, dict) and key in document), None)
    if source is None or document.keys() & _LISTS:
        return document
    if not isinstance(document[source], list):
        return document if isinstance(document[source], dict) else [document]
    columns = {key: cells for key, cells in document.items() if isinstance(cells, list)}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _inner_graph(document: dict[str, Any]) -> dict[str, Any] | None:
    """Find the object in which Cytoscape, VOSviewer or the JSON Graph Format wraps the graph."""
    if "nodes" in document:
        return None
    for key in ("elements", "graph", "network"):
        inner = document.get(key)
        if isinstance(inner, dict) and inner.keys() & _LISTS:
            return inner
    return None


class _Elements(NamedTuple):
    nodes: list[Any]
    edges: list[dict[str, Any]]
    directed: bool


def _of_one_list(items: list[Any], directed: bool) -> _Elements:
    """Split Cytoscape's list, which holds both nodes and edges."""
    records = list(map(_record, items))
    nodes = [record for record in records if "source" not in record]
    edges = [record for record in records if "source" in record]
    return _Elements(nodes, edges, directed)


def _of_adjacency(nodes: list[Any], adjacency: list[Any]) -> _Elements:
    """An undirected edge is listed at both ends, so all count as directed."""
    edges = []
    for node, neighbours in zip(nodes, adjacency, strict=True):
        edges += [{"target": edge.pop("id"), **edge, "source": node["id"]} for edge in neighbours]
    return _Elements(nodes, edges, directed=True)


def _elements(document: Any) -> _Elements:
    """Find the nodes and the edges, in whichever dialect the document is."""
    if isinstance(document, list):
        is_cytoscape = bool(document) and "data" in document[0]
        document = {"elements" if is_cytoscape else "edges": document}
    directed = bool(document.get("directed", True))
    directed = directed and document.get("options", {}).get("type") != "undirected"
    if isinstance(document.get("elements"), list):
        return _of_one_list(document["elements"], directed)
    inner = _inner_graph(document)
    if inner is not None:
        return _elements({"directed": directed} | inner)
    nodes = document.get("nodes", document.get("items", []))
    if isinstance(nodes, dict):
        nodes = [{**(about or {}), "id": key} for key, about in nodes.items()]
    if "adjacency" in document:
        return _of_adjacency(nodes, document["adjacency"])
    keys = [key for key in _LISTS if key in document]
    if len(keys) != 1:
        raise ValueError("it needs one list of edges, named links or edges")
    return _Elements(nodes, list(map(_record, document[keys[0]])), directed)


def _ends_of(edges: list[dict[str, Any]], keys: tuple[str, str]) -> list[Any]:
    """List the source and then the target of each edge."""
    ends = [edge[key] for edge in edges for key in keys]
    # After a layout, D3 has put the nodes themselves in place of their ids.
    ends = [as_node(end["id"] if isinstance(end, dict) else end) for end in ends]
    if None in ends:
        raise ValueError("an edge lacks an end")
    return ends


def _possible_ids(nodes: list[Any]) -> list[list[Any]]:
    """Return the values of each usual field that tells all nodes apart."""
    records = [_record(node) if isinstance(node, dict) else {"id": node} for node in nodes]
    possible = []
    for key in ("id", "key", "name", "label"):
        ids = [as_node(record.get(key)) for record in records]
        if None not in ids and len(set(ids)) == len(ids):
            possible.append(ids)
    return possible


def _ids_used_by(ends: list[Any], possible: list[list[Any]]) -> list[Any] | None:
    """Find the field of the nodes that the edges refer to."""
    used = set(ends)
    # Cytoscape's ids are text, even where its edges name them by numbers.
    spelled = {str(end): end for end in used}
    respelled = [[spelled.get(str(node), node) for node in ids] for ids in possible[:1]]
    return next((ids for ids in (*possible, *respelled) if used <= set(ids)), None)


def _ends_by_place(ends: list[int], ids: list[Any]) -> list[Any]:
    """Old D3 names the ends by their places in the list of nodes."""
    if any(type(node) is int for node in ids) and ids != list(range(len(ids))):
        raise ValueError("its endpoints could be ids or places in the list of nodes; make them ids")
    return [ids[end] for end in ends]


def _match_ends(nodes: list[Any], ends: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return the ids of the listed nodes, and the ends as such ids."""
    possible = _possible_ids(nodes)
    ids = _ids_used_by(ends, possible)
    if ids is not None:
        return ids, ends
    if nodes and all(type(end) is int and 0 <= end < len(nodes) for end in ends):
        ids = possible[0] if possible else list(range(len(nodes)))
        return ids, _ends_by_place(ends, ids)
    if not possible:
        raise ValueError("its nodes need distinct ids")
    return possible[0], ends


def _edge_list(name: str, document: Any, names: Sequence[tuple[str, str]]) -> EdgeList:
    nodes, edges, directed = _elements(document)
    keys = next((pair for pair in names if edges and pair[0] in edges[0]), names[0])
    listed, ends = _match_ends(nodes, _ends_of(edges, keys))
    if nodes:
        known, places = number_names(ends, listed)
        ids = object_array(known)
    else:
        ids, (places,) = number_objects(name, [ends])
    if nodes and len(ids) > len(nodes):
        warn(
            f"{name}: its edges name {len(ids) - len(nodes):,} nodes that it does not list, such "
            f"as {plain(ids[len(nodes)])!r}"
        )
    records = [{key: value for key, value in edge.items() if key not in keys} for edge in edges]
    attributes = ByAttribute(records)
    return EdgeList(name, "json", ids, places[::2], places[1::2], attributes, directed, False)


def _node_records(document: Any) -> Any:
    """Return the nodes of a graph, the communities of CDlib, or else the document."""
    if isinstance(document, dict) and isinstance(document.get("communities"), list):
        return document["communities"]
    if not (isinstance(document, dict) and _is_graph(document, _ENDS)):
        return document
    nodes = document.get("nodes")
    with suppress(ValueError):  # It may have nodes and no edges.
        nodes = _elements(document).nodes
    if not (isinstance(nodes, list) and nodes and all(isinstance(node, dict) for node in nodes)):
        return document
    records = list(map(_record, nodes))
    if "codelength" in document:  # Infomap gives each node its path in the tree of modules.
        return [{"id": r["id"], "name": r["name"], "module": r["path"][0]} for r in records]
    if "id" in records[0] or "key" not in records[0]:
        return records
    return {record["key"]: {k: v for k, v in record.items() if k != "key"} for record in records}


def read_json(name: str, text: bytes, options: ReadOptions) -> EdgeList | Items:
    document = _parse(name, text)
    names = [(str(options.source), str(options.target))] if options.source else _ENDS
    try:
        if options.about_nodes:
            return saved_in_json(name, document, options) or Items(name, _node_records(document))
        document = _as_records(document, names)
        if options.format != "bipartite" and not options.columns and _is_graph(document, names):
            return _edge_list(name, document, names)
        return Items(name, document)
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        problem = f"an element lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{name} is JSON, but not a graph of nodes and links: {problem}"
        ) from error
