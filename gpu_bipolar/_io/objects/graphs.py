"""Graphs of NetworkX, igraph and NetworKit."""

from itertools import chain

import numpy as np

from cpu_fallback.contracts.arrays import Ids
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.foreign import GraphLike, GraphObject, library_of
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.edge_list import ByAttribute, EdgeList, marked_sides


def from_networkx(name: str, graph: GraphObject) -> EdgeList:
    places = {node: place for place, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    rows = np.array([places[edge[0]] for edge in edges], np.int32)
    columns = np.array([places[edge[1]] for edge in edges], np.int32)
    attributes = ByAttribute([edge[2] for edge in edges])
    ids = object_array(list(places))
    sides = marked_sides(mark for _, mark in graph.nodes(data="bipartite"))
    return EdgeList(
        name,
        "graph",
        ids,
        rows,
        columns,
        attributes,
        graph.is_directed(),
        from_text=False,
        sides=sides,
    )


def igraph_ids(name: str, graph: GraphObject) -> Ids:
    # igraph keeps the nodes of a graph that it took from NetworkX in _nx_name.
    for key in ("_nx_name", "name"):
        if key in graph.vertex_attributes():
            if len(set(graph.vs[key])) == graph.vcount():
                return object_array(graph.vs[key])
            warn(f"{name}: its vertex names are not unique, so the vertex indices are its ids")
    return np.arange(graph.vcount())


def igraph_edges(name: str, graph: GraphObject, ids: Ids) -> EdgeList:
    ends = np.fromiter(chain.from_iterable(graph.get_edgelist()), np.int32, 2 * graph.ecount())
    attributes = {
        key: graph.es[key] for key in graph.edge_attributes() if key != "_nx_multiedge_key"
    }
    marks = [key for key in ("type", "bipartite") if key in graph.vertex_attributes()]
    sides = marked_sides(graph.vs[marks[0]]) if marks else None
    return EdgeList(
        name,
        "graph",
        ids,
        ends[::2],
        ends[1::2],
        attributes,
        graph.is_directed(),
        from_text=False,
        sides=sides,
    )


def from_networkit(name: str, graph: GraphObject) -> EdgeList:
    ids = np.fromiter(graph.iterNodes(), np.int64)  # removed nodes leave gaps
    edges = np.fromiter(graph.iterEdgesWeights(), [("u", np.int64), ("v", np.int64), ("w", float)])
    rows, columns = (np.searchsorted(ids, edges[end]).astype(np.int32) for end in "uv")
    if graph.isWeighted():
        attributes = {"weight": edges["w"].copy()}
    else:
        attributes = {}
    return EdgeList(
        name, "graph", ids, rows, columns, attributes, graph.isDirected(), from_text=False
    )


def from_graph(name: str, value: GraphLike) -> EdgeList | None:
    """Read a graph object, if the value is one."""
    libraries = library_of(value)
    if "networkit" in libraries and hasattr(value, "iterEdgesWeights"):
        return from_networkit(name, value)
    if "networkx" in libraries and hasattr(value, "is_directed"):
        return from_networkx(name, value)
    if "igraph" in libraries and hasattr(value, "is_directed"):
        return igraph_edges(name, value, igraph_ids(name, value))
    return None
