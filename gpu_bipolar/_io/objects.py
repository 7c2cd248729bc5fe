"""Matrices, graphs and data frames of other libraries, none of which is imported here."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cpu_fallback.arrays import Ids, Integers
from cpu_fallback.scipy_csr import from_scipy
from gpu_bipolar._common.errors import InputError, warn
from gpu_bipolar._common.foreign import DataFrame, GraphLike, GraphObject
from gpu_bipolar._common.machine import check_node_count
from gpu_bipolar._common.network import Network, Pairs
from gpu_bipolar._common.node_ids import object_array
from gpu_bipolar._io.options import Column


def check_matrix(name: str, matrix: GraphLike) -> None:
    if len(matrix.shape) != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(
            f"{name} has shape {matrix.shape}, and a matrix must be square. "
            'For rows of edges, use gpu_bipolar.read(rows, format="edges")'
        )
    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {matrix.dtype} values; convert them to real numbers")
    check_node_count(name, matrix.shape[0])


def from_matrix(name: str, matrix: GraphLike, ids: Ids | None = None) -> Network:
    check_matrix(name, matrix)
    if not sparse.issparse(matrix):
        dense = np.asarray(np.ma.filled(matrix, 0))
        rows, columns = np.nonzero(dense)
        entries = Pairs(rows, columns, dense[rows, columns].astype(float)).to_csr(len(dense))
    elif matrix.format == "csr":
        offsets, stored = matrix.indptr, min(len(matrix.indices), len(matrix.data))
        if offsets[0] or offsets[-1] > stored or (offsets[1:] < offsets[:-1]).any():
            raise InputError(f"{name} is damaged: its row offsets do not ascend within its data")
        entries = from_scipy(matrix)
    elif matrix.format == "csc":
        # Every rule treats X and its transpose alike.
        return from_matrix(name, matrix.T, ids)
    else:
        listed = matrix.tocoo()
        entries = Pairs(listed.row, listed.col, listed.data.astype(float)).to_csr(matrix.shape[0])
    return Network(name, entries, ids, _is_matrix=True, details={"format": "matrix"})


def _weight_attribute(name: str, present: Iterable[str], choice: str | int | None) -> str | None:
    attributes = {str(attribute).casefold(): attribute for attribute in present}
    if choice is None:
        return next(
            (attributes[key] for key in ("weight", "value", "sign") if key in attributes), None
        )
    if choice != "none" and str(choice).casefold() not in attributes:
        raise InputError(
            f"{name} has no edge attribute {choice!r}; it has {', '.join(attributes) or 'none'}"
        )
    return None if choice == "none" else attributes[str(choice).casefold()]


def _graph_network(
    name: str,
    ids: Ids,
    ends: Integers,
    values: Sequence[Any],
    attribute: str | None,
    directed: bool,
) -> Network:
    """Build from an (edges, 2) array; an edge without the attribute weighs 1."""
    weights = np.ones(len(ends))
    if attribute is not None:
        try:
            weights = np.array([1.0 if value is None else value for value in values], float)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name}: edge attribute {attribute!r} does not hold numbers ({error}); "
                "choose another with `weight` (--weight), or none"
            ) from error
    pairs = Pairs(ends[:, 0], ends[:, 1], weights)
    details = {"format": "graph", "directed": directed, "weight": attribute}
    return Network(name, pairs, ids, _undirected=not directed, details=details)


def from_networkx(name: str, graph: GraphObject, weight: Column | None) -> Network:
    places = {node: place for place, node in enumerate(graph)}
    edges = list(graph.edges(data=True))
    attribute = _weight_attribute(name, {key for *_, data in edges for key in data}, weight)
    ends = np.array([(places[u], places[v]) for u, v, _ in edges], np.int32).reshape(-1, 2)
    values = [data.get(attribute) for *_, data in edges]
    return _graph_network(
        name, object_array(list(places)), ends, values, attribute, graph.is_directed()
    )


def from_igraph(name: str, graph: GraphObject, weight: Column | None) -> Network:
    ids = np.arange(graph.vcount())
    if "name" in graph.vertex_attributes():
        if len(set(graph.vs["name"])) == graph.vcount():
            ids = object_array(graph.vs["name"])
        else:
            warn(f"{name}: its vertex names are not unique, so the vertex indices are its ids")
    attribute = _weight_attribute(name, graph.edge_attributes(), weight)
    ends = np.array(graph.get_edgelist(), np.int32).reshape(-1, 2)
    values = graph.es[attribute] if attribute else []
    return _graph_network(name, ids, ends, values, attribute, graph.is_directed())


def is_square_frame(name: str, frame: DataFrame) -> bool:
    """Tell a pandas matrix, whose row labels are its column labels, from an edge table."""
    size = len(frame)
    if size != frame.shape[1] or not size:
        return False
    if sorted(map(str, frame.index)) != sorted(map(str, frame.columns)):
        return False
    if size in (2, 3) and list(frame.columns) == list(range(size)) and not frame.equals(frame.T):
        raise InputError(
            f"{name} could be a {size}×{size} matrix or a list of {size} edges. Name its columns, "
            'or use gpu_bipolar.read(frame, format="matrix")'
        )
    return True


def from_square_frame(name: str, frame: DataFrame) -> Network:
    rows, columns = (list(map(str, labels)) for labels in (frame.index, frame.columns))
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
        raise InputError(f"{name}: a matrix needs the same distinct labels on rows and columns")
    places = {label: place for place, label in enumerate(columns)}
    try:
        values = frame.iloc[:, [places[row] for row in rows]].to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name}: a matrix must hold only numbers ({error})") from error
    return from_matrix(name, values, object_array(frame.index.tolist()))
