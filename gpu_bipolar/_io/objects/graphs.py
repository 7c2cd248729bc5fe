"""Graphs of NetworkX, igraph, NetworKit, PyTorch Geometric and AnnData."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np

from cpu_fallback.contracts.arrays import Ids, Integers
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import GraphLike, GraphObject, as_local, is_frame, library_of
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.opened import ByAttribute, EdgeList, Matrix, marked_sides
from gpu_bipolar._io.options import NodeHints

_USUAL_GRAPH = "connectivities"


def from_networkx(name: str, graph: GraphObject) -> EdgeList:
    places = {node: place for place, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    rows = np.array([places[edge[0]] for edge in edges], np.int32)
    columns = np.array([places[edge[1]] for edge in edges], np.int32)
    attributes = ByAttribute([edge[2] for edge in edges])
    ids = object_array(list(places))
    sides = marked_sides(mark for _, mark in graph.nodes(data="bipartite"))
    directed = graph.is_directed()
    return EdgeList(name, "graph", ids, rows, columns, attributes, directed, False, sides=sides)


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
    rows, columns, directed = ends[::2], ends[1::2], graph.is_directed()
    return EdgeList(name, "graph", ids, rows, columns, attributes, directed, False, sides=sides)


def _from_igraph(name: str, graph: GraphObject) -> EdgeList:
    return igraph_edges(name, graph, igraph_ids(name, graph))


def _from_networkit(name: str, graph: GraphObject) -> EdgeList:
    ids = np.fromiter(graph.iterNodes(), np.int64)  # removed nodes leave gaps
    edges = np.fromiter(graph.iterEdgesWeights(), [("u", np.int64), ("v", np.int64), ("w", float)])
    rows, columns = (np.searchsorted(ids, edges[end]).astype(np.int32) for end in "uv")
    attributes = {"weight": edges["w"].copy()} if graph.isWeighted() else {}
    return EdgeList(
        name, "graph", ids, rows, columns, attributes, graph.isDirected(), from_text=False
    )


def is_edge_index(array: GraphLike) -> bool:
    """Return whether an array's two rows could hold the sources and the targets."""
    is_dense = isinstance(array, np.ndarray) and array.ndim == 2
    return is_dense and array.dtype.kind in "iu" and len(array) == 2 < array.shape[1]


def of_edge_index(name: str, ends: Integers, size: int | None = None) -> EdgeList:
    """Read the sources and targets of PyTorch Geometric, whose nodes count from 0."""
    least = int(ends.max(initial=-1)) + 1
    if ends.min(initial=0) < 0 or (size is not None and size < least):
        raise InputError(f"{name}: its edge index names nodes below 0 or beyond num_nodes")
    check_node_count(name, size or least)
    rows, columns = ends.astype(np.int32)
    return EdgeList(name, "edge index", np.arange(size or least), rows, columns, from_text=False)


def _from_geometric(name: str, data: GraphObject) -> EdgeList:
    if not hasattr(data.edge_index, "shape"):
        raise InputError(f"{name} has no edge_index; give the edges")
    edges = of_edge_index(name, as_local(data.edge_index), getattr(data, "num_nodes", None))
    attributes = {}
    for key in ("edge_weight", "edge_attr", "edge_type"):
        values = as_local(getattr(data, key, None))
        if values is not None and values.size == len(edges.rows):
            attributes["weight" if key == "edge_weight" else key] = values.ravel()
        elif values is not None:
            warn(f"{name}: {key} has several numbers per edge, and was left out; set edge_weight")
    return replace(edges, attributes=attributes)


def stored_graph(adata: GraphObject, key: str) -> GraphLike:
    if key not in adata.obsp:
        raise InputError(
            f"adata.obsp has no {key!r}, only {', '.join(adata.obsp) or 'nothing'}; "
            "scanpy.pp.neighbors makes a graph"
        )
    return adata.obsp[key]


def neighbours_key(adata: GraphObject, neighbors_key: str | None) -> str:
    """Return the key in `obsp` of the graph that `scanpy.pp.neighbors` has made."""
    if neighbors_key in (None, "neighbors"):
        named = adata.uns.get("neighbors", {}).get("connectivities_key", _USUAL_GRAPH)
        if _USUAL_GRAPH not in adata.obsp:
            return named
        if named != _USUAL_GRAPH and named in adata.obsp:
            warn(
                f"obsp[{_USUAL_GRAPH!r}] is the graph, although uns['neighbors'] names {named!r}. "
                "Releases of scanpy differ here; `obsp` settles it"
            )
        return _USUAL_GRAPH
    about = adata.uns.get(neighbors_key)
    if not (isinstance(about, Mapping) and "connectivities_key" in about):
        raise InputError(
            f"adata.uns has no {neighbors_key!r} that names a graph; scanpy.pp.neighbors makes it"
        )
    return about["connectivities_key"]


def _from_anndata(name: str, adata: GraphObject) -> Matrix:
    if not adata.obs_names.is_unique:
        raise InputError(f"{name} has repeated obs_names; call its obs_names_make_unique()")
    graph = as_local(stored_graph(adata, neighbours_key(adata, None)))
    return Matrix(name, graph, adata.obs_names.to_numpy(object))


def _node_data_of(name: str, graph: GraphObject, hints: NodeHints) -> GraphLike:
    libraries = library_of(graph)
    if "anndata" in libraries:
        raise InputError(
            f"{name} is an AnnData object, which holds several tables. Give one: adata.obs, "
            "adata.to_df(), or a matrix such as adata.obsm['X_pca']"
        )
    if "networkx" in libraries:
        return graph.nodes
    if "igraph" in libraries:
        ids = igraph_ids(name, graph)
        columns = {key: graph.vs[key] for key in graph.vertex_attributes() if key != "_nx_name"}
        if columns.get("name") == ids.tolist():
            del columns["name"]
        none = np.empty(0, np.int32)
        return EdgeList(name, "graph", ids, none, none, from_text=False, node_attributes=columns)
    key = "y" if hints.holds_groups else "x"  # as PyTorch Geometric names them
    if getattr(graph, key, None) is None:
        raise InputError(f"{name} is a graph with no node data; give a row for each node")
    return getattr(graph, key)


def open_graph(name: str, value: GraphLike, hints: NodeHints | None) -> GraphLike:
    """Return the edges of a graph object, or with `hints` its node data. None for other values."""
    libraries = library_of(value)
    read: Callable[[str, GraphObject], EdgeList | Matrix]
    if "networkit" in libraries and hasattr(value, "iterEdgesWeights"):
        read = _from_networkit
    elif "networkx" in libraries and hasattr(value, "is_directed"):
        read = from_networkx
    elif "igraph" in libraries and hasattr(value, "is_directed"):
        read = _from_igraph
    elif "anndata" in libraries and hasattr(value, "obsp"):
        read = _from_anndata
    elif not is_frame(value) and hasattr(value, "edge_index"):
        read = _from_geometric
    else:
        return None
    return read(name, value) if hints is None else _node_data_of(name, value, hints)
