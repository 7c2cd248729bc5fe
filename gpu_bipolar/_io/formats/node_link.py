"""Graphs in JSON: node-link as NetworkX and D3 write it, adjacency, Cytoscape and plain lists."""

import json
from typing import Any, cast

from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.content import DEEPEST, invalid, too_deep
from gpu_bipolar._io.edge_list import ByAttribute, EdgeList, number_names
from gpu_bipolar._io.options import ReadOptions

_ENDS = (("source", "target"), ("from", "to"), ("src", "dst"))
_LISTS = ("links", "edges")


def parse_json(name: str, text: bytes) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise too_deep(name) from None
    except ValueError as error:
        raise invalid(name, "JSON", error) from error


def as_node(value: object, depth: int = 0) -> object:
    """JSON has lists where the ids were tuples."""
    if depth > DEEPEST:
        raise ValueError("an id is nested too deeply")
    return tuple(as_node(item, depth + 1) for item in value) if isinstance(value, list) else value


def _record(item: Any) -> dict[str, Any]:
    """Flatten an element whose fields are wrapped, as Cytoscape and Graphology do."""
    if isinstance(item, list):
        if len(item) not in (2, 3):
            raise ValueError(f"an edge has {len(item)} items")
        more = (
            item[2]
            if item[2:] and isinstance(item[2], dict)
            else {"weight": item[2]}
            if item[2:]
            else {}
        )
        return {**more, "source": item[0], "target": item[1]}
    wrapped = [
        item[key] for key in ("data", "attributes", "metadata") if isinstance(item.get(key), dict)
    ]
    return (
        {**wrapped[0], **{k: v for k, v in item.items() if v is not wrapped[0]}}
        if wrapped
        else item
    )


def _elements(document: Any) -> tuple[list[Any], list[dict[str, Any]], bool]:
    """Give the nodes, the edges, and whether those are directed."""
    if isinstance(document, dict) and any(isinstance(document.get(a), list) for a, _ in _ENDS):
        columns = {key: own for key, own in document.items() if isinstance(own, list)}
        rows_by_column = zip(*columns.values(), strict=True)
        document = {"edges": [dict(zip(columns, row, strict=True)) for row in rows_by_column]}
    if isinstance(document, list):
        document = (
            {"elements": document} if document and "data" in document[0] else {"edges": document}
        )
    directed = (
        document.get("directed", True) and document.get("options", {}).get("type") != "undirected"
    )
    if "elements" in document and isinstance(items := document["elements"], list):
        records = list(map(_record, items))
        return (
            [r for r in records if "source" not in r],
            [r for r in records if "source" in r],
            directed,
        )
    for key in ("elements", "graph"):
        if (
            isinstance(inner := document.get(key), dict)
            and inner.keys() & _LISTS
            and "nodes" not in document
        ):
            return _elements({"directed": directed} | inner)
    nodes = document.get("nodes", [])
    nodes = [{"id": key} for key in nodes] if isinstance(nodes, dict) else nodes
    if "adjacency" in document:  # it lists an undirected edge at both ends
        rows = zip(nodes, document["adjacency"], strict=True)
        edges = [{**e, "source": node["id"], "target": e["id"]} for node, own in rows for e in own]
        return nodes, edges, True
    if len(keys := [key for key in _LISTS if key in document]) != 1:
        raise ValueError("it needs one list of edges, named links or edges")
    return nodes, list(map(_record, document[keys[0]])), bool(directed)


def _edge_list(name: str, document: Any) -> EdgeList:
    nodes, edges, directed = _elements(document)
    nodes = [_record(node) if isinstance(node, dict) else {"id": node} for node in nodes]
    keys = next((pair for pair in _ENDS if edges and pair[0] in edges[0]), _ENDS[0])
    # After a layout, D3 has put the nodes themselves in place of their ids.
    ends = [edge[key] for edge in edges for key in keys]
    ends = [as_node(end["id"] if isinstance(end, dict) else end) for end in ends]
    columns = [[as_node(node.get(key)) for node in nodes] for key in ("id", "key", "name", "label")]
    distinct = [own for own in columns if None not in own and len(set(own)) == len(own)]
    if None in ends:
        raise ValueError("an edge lacks an end")
    # Cytoscape's ids are text, even where its edges name them by numbers.
    used = set(ends)
    spelled = {str(end): end for end in used}
    respelled = [[spelled.get(str(node), node) for node in own] for own in distinct[:1]]
    known = next((own for own in (*distinct, *respelled) if used <= set(own)), None)
    if known is None and nodes and all(type(end) is int and 0 <= end < len(nodes) for end in ends):
        # Old D3 names the ends by their places in the list of nodes.
        known = distinct[0] if distinct else list(range(len(nodes)))
        if any(type(node) is int for node in known) and known != list(range(len(nodes))):
            raise ValueError("its ends could be ids or places in the list of nodes; make them ids")
        ends = [known[cast(int, end)] for end in ends]
    if known is None and nodes and not distinct:
        raise ValueError("its nodes need distinct ids")
    ids, places = number_names(ends, known or (distinct[0] if distinct else ()))
    if nodes and len(ids) > len(nodes):
        warn(
            f"{name}: its edges name {len(ids) - len(nodes):,} nodes that it does not list, such "
            f"as {ids[len(nodes)]!r}"
        )
    attributes = ByAttribute(
        [{key: v for key, v in edge.items() if key not in keys} for edge in edges]
    )
    return EdgeList(
        name,
        "json",
        object_array(ids),
        places[::2],
        places[1::2],
        attributes,
        directed,
        from_text=False,
    )


def read_json(name: str, text: bytes, _: ReadOptions) -> EdgeList:
    document = parse_json(name, text)
    try:
        return _edge_list(name, document)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        problem = f"an element lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(
            f"{name} is JSON, but not a graph of nodes and links: {problem}"
        ) from error
